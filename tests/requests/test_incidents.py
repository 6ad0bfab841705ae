"""What a log shows with no model: incidents, causes, endpoints set aside, hedges, samples and parts."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

from analyzer.requests.calls import parts
from analyzer.trace import attempts
from tests.requests.logs import MORNING, read, rows_of, service_log

PAUSE = (100, 15, 0.001)
CALM = service_log()
SINCE = pl.col("start_s") - MORNING


def failing(table, which, outcome="refused"):
    return table.with_columns(outcome=pl.when(which).then(pl.lit(outcome)).otherwise("outcome"))


def weighted(reading):
    """Requests and unanswered requests, as the parts give them."""
    sums = np.zeros(2)
    for part in reading.parts:
        first, answered, _ = part.log.requests()
        weight = part.weight * part.log.weight[first] * part.counted[first]
        sums += weight.sum(), weight[~answered].sum()
    return sums


@pytest.mark.parametrize(
    ("trouble", "cause", "storm", "ongoing"),
    [
        ({"speed": [PAUSE], "attempts": 1}, "slow server", False, False),
        ({"speed": [PAUSE], "rate": 17}, "slow server", False, False),
        ({"speed": [PAUSE], "workers": 2000}, "slow server", False, False),
        ({"speed": [(100, 15, 0.2)], "attempts": 4}, "slow server", True, True),
        ({"demand": [(100, 15, 4)], "attempts": 1}, "more demand", False, False),
        ({"speed": [PAUSE], "attempts": 3, "demand": [(160, 140, 0.25)]}, "slow server", True, False),
    ],
)
def test_an_incident_has_its_time_cost_and_cause(trouble, cause, storm, ongoing):
    reading = read(service_log(**trouble))
    (found,), totals = reading.incidents, reading.fields()
    assert (found.cause, found.storm, found.ongoing, found.outage) == (cause, storm, ongoing, True)
    assert found.start == approx(100, abs=3)
    assert found.clock[:18] in ("2026-09-22T08:01:3", "2026-09-22T08:01:4")
    assert found.unanswered == approx(totals["count"] * (1 - totals["success"]), rel=0.02)


def test_each_brief_spell_is_an_incident():
    starts = range(20, 280, 30)
    found = read(service_log(speed=[(start, 3, 0.001) for start in starts], attempts=1)).incidents
    assert [incident.start for incident in found] == approx(list(starts), abs=1)


@pytest.mark.parametrize(("pace", "repeats"), [(0.01, 1), (3000, 1), (1, 12)])
def test_the_pace_and_the_length_of_a_log_change_no_incident(pace, repeats):
    def incidents(table):
        return [
            (round(each.unanswered, -1), each.outage, each.storm, each.cause)
            for each in read(table).incidents
        ]

    table = service_log(100, speed=[(20, 2, 0.001), (60, 7.9, 0.001)], attempts=1)
    copies = [
        table.with_columns(
            start_s=MORNING + (SINCE + 100 * copy) * pace,
            latency_s=pl.col("latency_s") * pace,
            request_id=pl.col("request_id") + f"-{copy}",
        )
        for copy in range(repeats)
    ]
    assert len(incidents(table)) == 2
    assert incidents(pl.concat(copies)) == incidents(table) * repeats


def test_client_errors_make_an_incident_only_in_a_burst_and_never_an_outage():
    most = pl.Series(np.random.default_rng(0).random(len(CALM)) < 0.7)
    steady = read(failing(CALM, most, "403"))
    assert (steady.incidents, steady.fields()["client_errors"]) == ((), most.sum())
    (burst,) = read(failing(CALM, SINCE.is_between(100, 130), "401")).incidents
    assert (burst.cause, burst.outage, burst.storm) == ("errors", False, False)


def test_errors_that_smoulder_are_an_incident_and_steady_ones_are_not():
    tenth = pl.int_range(pl.len()) % 10 == 0
    assert read(failing(CALM, tenth)).incidents == ()
    (found,) = read(failing(CALM, tenth & SINCE.is_between(100, 180))).incidents
    assert (found.start, found.end) == approx((100, 180), abs=5)
    assert (found.cause, found.outage, found.storm) == ("errors", False, False)


def test_a_dead_back_end_is_named():
    table = CALM.with_columns(server=np.resize(["a", "b", "c"], len(CALM)))
    (found,) = read(failing(table, (pl.col("server") == "b") & SINCE.is_between(100, 160))).incidents
    assert (found.cause, found.backend, found.storm) == ("dead back end", "b", False)
    assert read(failing(table, pl.col("server") == "b")).fields()["dead_backends"] == ("b",)


@pytest.mark.parametrize("starts", [[360], [310, 900], np.arange(302, 700, 2), [-200]])
def test_a_quiet_end_changes_no_part_and_hides_no_storm(starts):
    storm = service_log(speed=[(200, 15, 0.2)], attempts=4)
    plain, padded = read(storm), read(storm, rows_of(starts, 0.05, "/search"))
    assert padded.parts[0].log.count == plain.parts[0].log.count
    assert padded.parts[0].counted_until == approx(plain.parts[0].counted_until)
    assert [(one.storm, one.ongoing) for one in padded.incidents] == [(True, True)]


def test_endpoints_that_take_no_worker_are_told_by_behaviour():
    random, starts = np.random.default_rng(1), np.arange(0.5, 300, 2.0)
    found = read(
        service_log(speed=[PAUSE], attempts=1),
        rows_of(starts, 0.002, "/probe"),
        rows_of(starts + 0.1, np.minimum(random.exponential(60, len(starts)), 30), "/inbox"),
        rows_of(starts + 0.2, random.exponential(90, len(starts)), "/ws"),
        rows_of(starts[::20] + 0.3, random.uniform(10, 20, 8), "/report"),
        rows_of(starts + 0.4, np.where((starts > 100) & (starts < 125), 0.9, 0.002), "/healthz"),
        rows_of(starts + 0.5, 0.08, "/events"),
    ).fields()
    aside = {name: one.aside for name, one in found["endpoints"].items() if one.aside}
    assert aside == {"/probe": "health check", "/inbox": "long poll", "/ws": "stream"}
    assert found["ordinary"].p99 <= 1.0 < 30 <= found["p99"]


@pytest.mark.parametrize("batch", [4, 2**17])
def test_a_hedged_request_counts_once_and_ends_with_its_first_answer(monkeypatch, batch):
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", batch)
    twins = [  # Each one's latency and outcome. The second starts 0.1 s after the first.
        (0.3, "ok", 0.2, "cancelled"),
        (0.3, "cancelled", 0.2, "ok"),
        (0.9, "ok", 0.2, "ok"),
        (0.3, "ok", 1.0, "timeout"),
        (1.0, "timeout", 1.0, "timeout"),
    ] * 10
    rows = [
        rows_of([2 * at, 2 * at + 0.1], list(twin[::2]), "/a", list(twin[1::2]), f"r{at}", [1, 2])
        for at, twin in enumerate(twins)
    ]
    reading = read(*rows)
    found, (_, answered, latency) = reading.fields(), reading.parts[0].log.requests()
    counts = [found[name] for name in ("count", "attempts", "timeouts", "failures", "cancelled")]
    assert (counts, found["success"], found["median"]) == ([50, 100, 30, 0, 20], 0.8, approx(0.3, abs=1e-5))
    assert answered.tolist() == [True, True, True, True, False] * 10
    assert latency == approx([0.3, 0.3, 0.3, 0.3, 1.1] * 10, abs=1e-5)


def test_a_sample_counts_rows_and_speaks_for_the_whole_traffic():
    table = service_log(speed=[PAUSE], attempts=1)
    calm = pl.col("outcome") == "ok"
    kept = table.filter(~calm | (pl.int_range(pl.len()) % 10 == 0))
    whole, sample = read(table).fields(), read(kept.with_columns(sample_rate=1 + 9 * calm)).fields()
    assert sample["count"] == len(kept)
    assert 1 - sample["success"] == approx(1 - whole["success"], rel=0.05)
    assert sample["median"] == approx(whole["median"], rel=0.15)
    assert sample["incidents"][0].unanswered == approx(whole["incidents"][0].unanswered, rel=0.02)


def test_a_stated_timeout_goes_by_endpoint():
    reading = read(CALM, timeout={"*": 5, "/search": 0.3})
    names = [reading.stretch.trace.endpoints[one] for one in reading.edges.endpoint]
    assert dict(zip(names, reading.stated, strict=True)) == {"/items/{id}": 5, "/search": 0.3}
    late = CALM.filter(pl.col("path") == "/search", pl.col("latency_s") > 0.315)
    assert reading.fields()["timeouts"] == len(late) > 0


@pytest.mark.parametrize(
    "speed",
    [[], [(900, 15, 0.001)], [(start, 12, 0.001) for start in range(150, 2900, 200)], [(500, 1500, 0.2)]],
)
def test_the_parts_of_a_long_log_stand_for_all_of_it(monkeypatch, speed):
    for name in ("WHOLE_ATTEMPTS", "_INCIDENT_ATTEMPTS", "_ONE_INCIDENT", "_CALM_ATTEMPTS"):
        monkeypatch.setattr(parts, name, getattr(parts, name) // 10)
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", 4096)
    monkeypatch.setattr("analyzer.support.spool.MEMORY_BYTES", 100_000)
    reading = read(service_log(3000, 10, speed, [(2000, 300, 1.5)], attempts=1, workers=3))
    totals, found = reading.fields(), reading.parts
    requests, lost = weighted(reading)
    assert len(reading.incidents) == len(speed)
    assert requests == approx(totals["count"])
    assert lost == approx(totals["count"] * (1 - totals["success"]), rel=0.03, abs=10)
    assert sum(part.log.count for part in found) < 13_000
    assert all(one.start + one.counted_until <= other.start for one, other in pairwise(found))
    if not speed:
        assert any(2000 <= part.start + part.counted_from - reading.stretch.origin < 2300 for part in found)
