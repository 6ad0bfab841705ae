"""Predictions from one log, against reruns of the system that made it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.requests.system.parts import Conditions
from analyzer.requests.system.scenario import build_scenario
from analyzer.requests.system.steps import Steps
from benchmarks import requests_accuracy as accuracy
from tests.requests.systems import PAUSES, SPELLS, rerun, scenario, table_of

SERVER = {"workers": 3, "service": 0.05, "spells": SPELLS | {"factor": 3}}
KNOWN = analyzer.Parameters(drops_expired=False)


@pytest.fixture(scope="module")
def trace():
    return scenario(SERVER).trace()


CHANGES = [
    ({"scale": 2}, {"timeout": 1.4}),
    ({"timeouts": "300ms"}, {"timeout": 0.3}),
    ({"attempts": 1}, {"attempts": 1}),
    ({"attempts": 6, "retry_wait": 0}, {"attempts": 6, "retry_wait": 0}),
    ({"retry_wait": "4s"}, {"retry_wait": 4}),
    ({"attempts": 6, "retry_budget": 0.1}, {"attempts": 6, "retry_budget": 0.1}),
    ({"load": 1.5}, {"rate": 45}),
    ({"load": 0.7}, {"rate": 21}),
]


def test_each_change_is_predicted(trace):
    held = []
    for change, node in CHANGES:
        real = rerun(scenario(SERVER, node))
        found = analyzer.whatif(trace, **change, parameters=KNOWN).predicted.requests
        assert ((found.storm >= 0.5), found.success.value) == (real.storm, approx(real.success, abs=0.05)), (
            change
        )
        held += [
            getattr(found, name).low <= getattr(real, name) <= getattr(found, name).high
            for name in ("success", "attempts_per_request", "p99")
        ]
    assert np.mean(held) >= 0.85


def test_a_calm_log_foresees_the_storm_and_names_what_it_cannot_tell():
    server = {"service": 0.018, "spells": PAUSES}
    calm = scenario(server, {"timeout": 3}).trace()
    assert analyzer.analyze(calm, replay=False).parameters.timeout == (None,)
    assert rerun(scenario(server, {"timeout": 0.3})).storm
    open_ended, settled = (
        analyzer.whatif(calm, 0.3, attempts=2, retry_wait=0.5, **given)
        for given in ({}, {"parameters": KNOWN})
    )
    assert open_ended.predicted.requests.success.low < 0.3 < 0.8 < open_ended.predicted.requests.success.high
    assert "--drops-expired" in " ".join(open_ended.verdict.reasons)
    assert (settled.predicted.requests.storm, settled.verdict.level) == (1, "caution")
    assert "does not show how the server behaves then" in settled.verdict.reasons[0]


def test_a_longer_timeout_may_save_none_or_all_of_an_unseen_tail():
    made = scenario({"kind": "no_queue", "service": 0.03, "slow_share": 0.1, "slow": [1, 3]}, {"attempts": 1})
    found = analyzer.whatif(made.trace(), scale=2)
    assert (found.predicted.requests.success.low, found.predicted.requests.success.high) == (
        approx(0.89, abs=0.02),
        1,
    )
    assert "longer timeout would show it" in " ".join(found.verdict.reasons)


@pytest.mark.long
def test_derivatives_and_headroom_against_reruns():
    errors = []
    for seed in (0, 6, 8, 12, 20):
        document = accuracy.random_system(seed)
        found = analyzer.analyze(
            build_scenario(document, Path("random")).trace(), replay=seed in (0, 8)
        ).requests
        errors.append(found.ipa.timeouts[0] / accuracy.true_slope(document) - 1)
        if found.headroom:
            assert found.headroom.load.value == approx(accuracy.true_headroom(document), rel=0.15)
    assert np.median(np.abs(errors)) < 0.2
    assert np.mean(np.abs(errors)) < 0.25


def test_without_a_queue_the_derivatives_are_the_density_at_the_timeout():
    """A fifth of the attempts take from 0 to 2 s, so 10% more of all come in time for each second."""
    server = {"kind": "no_queue", "service": 0.01, "slow_share": 0.2, "slow": [0, 2]}
    made = scenario(
        server,
        {"timeout": 1, "rate": 100},
        {"name": "once", "timeout": 1, "rate": 100, "attempts": 1},
        duration=600,
    )
    found = analyzer.analyze(made.trace(), replay=False).requests
    assert found.ipa.timeouts == approx((-60_000 * 0.1 * 1.2, -60_000 * 0.1), rel=0.12)
    assert found.ipa.success == approx((0.5 * 2 * 0.1 * 0.1, 0.5 * 0.1), rel=0.25)
    assert found.ipa.attempts_per_request == approx((-0.5 * 0.1, 0), rel=0.12)


def test_the_pause_that_starts_a_storm():
    made = scenario({"workers": 2, "service": 0.04}, {"timeout": 1, "attempts": 3}, log={"metadata": True})
    pause = analyzer.analyze(made.trace()).requests.headroom.pause.value
    for factor, storm in ((0.7, False), (1.4, True)):
        speed = Steps.constant(1).with_value(30, 30 + factor * pause, 0)
        paused = replace(made.system, conditions=(Conditions(speed),))
        assert rerun(replace(made, system=paused)).storm == storm


@pytest.mark.parametrize(
    "server",
    [SERVER, {"kind": "no_queue", "service": 0.03, "slow_share": 0.1, "slow": [2, 5], "failure_share": 0.05}],
    ids=["queue", "tail"],
)
@pytest.mark.long
def test_tune_rivals_a_grid(server):
    def answered(timeout, attempts):
        return rerun(
            scenario(server, {"timeout": timeout, "attempts": attempts}), np.array([1.5])
        ).within_deadline

    # A server that showed no limit may be near one, and gets more attempts only once its room is stated.
    stated = analyzer.Parameters(workers=200 if server.get("kind") == "no_queue" else None)
    found = analyzer.tune(scenario(server).trace(), deadline="1.5s", parameters=stated)
    best = max(answered(timeout, attempts) for timeout in (0.2, 0.4, 0.7, 1.5) for attempts in (1, 2, 4))
    assert answered(found.timeout[0], found.attempts[0]) > max(best - 0.005, answered(0.7, 2))
    assert found.predicted.requests.storm <= 0.05


@pytest.mark.usefixtures("few_replays")
def test_tune_says_which_deadline_it_took_and_keeps_to_bounds(trace):
    found = analyzer.tune(trace, upper="0.9s")
    assert [advised.deadline for advised in found.advice.values()] == approx([1.9], rel=0.03)
    assert "With no --deadline" in found.notes[0]
    assert (found.timeout, found.at_bound) == ((0.9,), ("upper",))


@pytest.mark.usefixtures("few_replays")
def test_a_server_of_no_known_kind_is_not_trusted():
    """It serves the latest arrival first."""
    generator, waiting, rows, now = np.random.default_rng(1), [], [], 0.0
    arrivals = list(generator.uniform(0, 90, 4000))
    arrivals.sort(reverse=True)
    while arrivals or waiting:
        now = now if waiting else max(now, arrivals[-1])
        while arrivals and arrivals[-1] <= now:
            waiting.append(arrivals.pop())
        start, now = waiting.pop(), now + 0.02 * generator.lognormal(0, 0.2)
        rows.append((start, min(now, start + 0.5), "ok" if now < start + 0.5 else "timeout", len(rows)))
    found = analyzer.analyze(pl.DataFrame(rows, ["start_s", "end_s", "outcome", "request_id"], orient="row"))
    assert found.verdict.level != "trusted"
    assert found.requests.count == 4000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("whatif --attempts 0", "--attempts: '0' is impossible"),
        ("whatif --attempts nobody=2", "no node is named 'nobody'"),
        ("whatif --load nan", "--load: nan is impossible"),
        ("whatif --retry-budget=-1", "--retry-budget"),
        ("whatif --retry-wait soon", "is not a duration"),
        ("tune --deadline 0", "--deadline"),
        ("tune --lower 2s --upper 1s", "--lower is above --upper"),
        ("analyze --workers 0", "--workers"),
        ("analyze --model tcp", "needs a capture"),
    ],
)
@pytest.mark.usefixtures("fewest_replays")
def test_bad_flags_are_refused_by_name(cli, samples, flags, cause):
    done = cli(*flags.split(), samples / "checkout.csv.gz")
    assert (done.status, cause in done.err, "checkout.csv.gz" in done.err) == (2, True, True), done.err


def test_other_traffic_refuses_the_flags_for_requests(cli, samples):
    for file in ("udp_real.parquet", "tcp_stall.pcap.gz"):
        assert "only to logs of requests" in cli("whatif", samples / file, "--load", 2).err


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("fewest_replays")
def test_odd_logs_are_answered_or_refused(cli, tmp_path, seed):
    generator = np.random.default_rng(seed)
    server = {
        "kind": ["workers", "sliced", "no_queue"][seed % 3],
        "service": generator.choice([1e-5, 0.02, 0.2]),
        "sigma": generator.choice([0, 2.0]),
    }
    server["failure_share"] = generator.choice([0, 0.9])
    table = table_of(
        scenario(server, {"rate": 8, "retry_wait": 0}, {"name": "rare", "rate": 0.05}, duration=40, seed=seed)
    )
    table.with_columns(pl.col("start_s", "end_s").round(int(generator.choice([0, 2, 6])))).write_csv(
        tmp_path / "log.csv"
    )
    for command in (["analyze", "--force"], ["whatif", "--force"], ["tune", "--force", "--common"]):
        assert cli(*command, tmp_path / "log.csv").status == 0
    assert json.loads(cli("analyze", tmp_path / "log.csv", "--json").out)["requests"]["attempts"] == len(
        table
    )


@pytest.mark.long
def test_real_services(reference_data):
    found = accuracy.summary(list(accuracy.reruns(reference_data / "requests")))
    assert found["predicted"] >= 0.9 * found["reruns"]
    assert found["median error of success, points"] <= 2
    assert found["mean error of success, points"] <= 6
    assert found["median error of p99, %"] <= 10
    assert found["storms foreseen"] >= 0.85 * found["storms"]
    assert found["false alarms"] <= 0.1 * (found["reruns"] - found["storms"])
    assert found["intervals that hold"] >= 0.85 * found["predicted"]
    assert found["median width, points"] <= 15
    assert found["worst miss of a trusted interval, points"] <= 10
    calm = accuracy.summary(list(accuracy.reruns(reference_data / "requests", "calm")))
    assert calm["intervals that hold"] >= 7
    assert calm["median error of success, points"] <= 5
    assert calm["mean error of success, points"] <= 10
