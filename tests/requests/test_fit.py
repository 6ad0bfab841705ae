"""What a client's log shows of a system whose truth is known."""

import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.assess import Reading, fit
from analyzer.common.model import AnalysisDepth, Change
from tests.requests.systems import BURSTS, PAUSES, SPELLS, scenario, table_of

TAIL = {"kind": "no_queue", "service": 0.03, "slow_share": 0.05, "slow": [1, 3]}
KINDS = {
    "one worker": (
        scenario({"service": 0.012, "spells": PAUSES}),
        {"kind": "workers", "workers": 1, "drops_expired": None},
    ),
    "a pool": (
        scenario({"workers": 6, "service": 0.1, "spells": SPELLS}, {"timeout": 1.5}),
        {"kind": "workers", "workers": 6, "queue": None},
    ),
    "dead work dropped": (
        scenario({"workers": 2, "service": 0.045, "drops_expired": True}, bursts=BURSTS),
        {"workers": 2, "drops_expired": True},
    ),
    "dead work done": (
        scenario(
            {"workers": 2, "service": 0.03, "spells": SPELLS},
            {"timeout": 0.3, "attempts": 1, "rate": 20},
            {"name": "batch", "timeout": 5, "rate": 10},
        ),
        {"workers": 2, "drops_expired": False},
    ),
    "time slicing": (
        scenario({"kind": "sliced", "service": 0.013}, bursts=BURSTS),
        {"kind": "sliced", "workers": 1},
    ),
    "a bounded queue": (
        scenario({"workers": 3, "service": 0.06, "queue": 12, "spells": SPELLS}),
        {"workers": 3, "queue": approx(12, abs=1)},
    ),
    "slow attempts": (
        scenario(TAIL),
        {"kind": "no_queue", "workers": None, "slow_again": approx(0, abs=0.1)},
    ),
    "slow requests": (
        scenario(TAIL | {"slow_again": 1}),
        {"kind": "no_queue", "slow_again": approx(1, abs=0.1)},
    ),
    "no queue, with pauses": (
        scenario({"kind": "no_queue", "service": 0.05, "spells": PAUSES}),
        {"kind": "no_queue", "slow_spells": 4},
    ),
    "back ends": (
        scenario({"backends": 3, "workers": 2, "service": 0.08, "spells": PAUSES}),
        {"backends": 3, "workers": 6},
    ),
}


def fitted(made, **arguments):
    return analyzer.analyze(made.trace(), replay=False, **arguments).requests


@pytest.mark.parametrize("name", KINDS)
def test_the_kind_of_server(name, monkeypatch):
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", 16)  # The verdict reads no more.
    made, expected = KINDS[name]
    model = fit(made.trace(), Reading())
    found = model.analyze(AnalysisDepth(replay=False))
    verdict = model.what_if(Change(None), force=False).verdict
    assert {key: getattr(found.requests.server, key) for key in expected} == expected
    assert (found.model, found.requests.clients.users[0]) == ("requests", None)
    assert verdict.level == "trusted", verdict.reasons


def test_time_on_the_network_is_no_work():
    server = fitted(scenario({"workers": 2, "service": 0.04, "delay": 0.1}, duration=200)).server
    assert (server.workers, server.service) == (2, approx(0.04, rel=0.05))


@pytest.mark.parametrize(("wait", "growth", "jitter"), [(0.3, 1, 0), (0.2, 2, 0), (0.4, 2, 1), (0.4, 3, 0.5)])
def test_retry_waits(wait, growth, jitter):
    node = {"attempts": 4, "retry_wait": wait, "retry_growth": growth, "retry_jitter": jitter}
    clients = fitted(scenario({"kind": "no_queue", "service": 0.01, "failure_share": 0.3}, node)).clients
    assert (clients.attempts, clients.attempts_known) == ((4,), (True,))
    assert (*clients.retry_wait, *clients.retry_growth, *clients.retry_jitter) == approx(
        (wait, growth, jitter), rel=0.08
    )


def test_the_most_attempts_is_a_lower_bound_until_a_request_runs_out():
    clients = fitted(scenario(TAIL | {"slow_share": 0.005}, {"attempts": 5})).clients
    assert (clients.attempts, clients.attempts_known) == ((2,), (False,))


def test_a_closed_loop():
    clients = fitted(
        scenario({"workers": 2, "service": 0.03, "spells": SPELLS}, {"users": 25, "think": 0.7})
    ).clients
    assert (*clients.users, *clients.think) == approx((25, 0.7), rel=0.15)


def test_evenly_paced_requests_are_no_closed_loop():
    latency = table_of(scenario({"kind": "no_queue", "service": 0.05, "sigma": 1}, {"timeout": 99})).select(
        latency_s=pl.col("end_s") - pl.col("start_s")
    )
    paced = latency.with_columns(start_s=pl.int_range(pl.len()) * 0.04, outcome=pl.lit("ok"))
    assert analyzer.analyze(paced, replay=False).requests.clients.users == (None,)


def test_flags_beat_inference():
    server = fitted(
        KINDS["one worker"][0], force=True, parameters=analyzer.Parameters(workers=2, drops_expired=True)
    ).server
    assert (server.workers, server.drops_expired) == (2, True)
