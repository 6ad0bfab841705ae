"""No log is called safer than it is, however long, sampled or oddly ended."""

import json

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.assess import Reading, fit
from analyzer.common.model import Change, RequestChanges
from tests.requests.logs import rows_of, service_log

DAY = {"duration": 4000, "rate": 16, "speed": [(1500, 12, 0.001)]}


def unanswered(table):
    return 1 - (table["outcome"] == "ok").sum() / table["request_id"].n_unique()


def predicted(model, timeouts=None, **retries):
    return model.what_if(Change(timeouts, retries=RequestChanges(**retries)), False).predicted


@pytest.fixture(scope="module")
def day():
    return service_log(**DAY)


def test_a_long_log_is_answered_for_whole(day):
    model = fit(day, Reading())
    assert not model._model._reading.whole
    requests = model._model.requests
    assert [incident.start for incident in requests.incidents] == approx([1500], abs=30)
    first_attempts = day.filter(pl.col("attempt") == 1)
    assert sorted(endpoint.count for endpoint in requests.endpoints.values()) == sorted(
        first_attempts["path"].value_counts()["count"]
    )
    for same in (predicted(model), predicted(model, 1.0, attempts=2)):
        assert (1 - same.requests.success.value, same.timeouts) == (
            approx(unanswered(day)),
            (day["outcome"] == "timeout").sum(),
        )
    found = predicted(model, 0.3, attempts=1).requests.success.value
    assert 1 - found == approx(unanswered(service_log(**DAY, timeout=0.3, attempts=1, seed=2)), rel=0.15)


def test_a_sample_is_never_trusted_and_its_range_reaches_the_storm(day):
    troubled = pl.col("request_id").is_in(day.filter(pl.col("outcome") != "ok")["request_id"].implode())
    rows = pl.concat([day, rows_of(np.arange(0, 4000, 0.5), 0.002, "/healthz")]).sort("start_s")
    sample = rows.filter(troubled | (pl.int_range(pl.len()) % 10 == 0))
    model = fit(sample.with_columns(sample_rate=pl.when(troubled).then(1).otherwise(10)), Reading())
    assert [incident.start for incident in model._model.requests.incidents] == approx([1500], abs=30)
    found = model.what_if(Change(None, retries=RequestChanges(attempts=4)), False)
    assert unanswered(service_log(**DAY | {"duration": 1700}, attempts=4)) > 0.1
    assert found.verdict.level == "caution"
    assert found.predicted.requests.storm > 0.05
    assert found.predicted.requests.success.low < 0.6


def test_an_outage_is_not_safe_even_without_replay():
    found = analyzer.analyze(service_log(speed=[(100, 15, 0.001)], attempts=1), replay=False)
    assert (found.requests.safe, found.verdict.level) == ("no", "caution")


def test_a_log_with_hardly_any_answer_is_not_safe():
    found = analyzer.analyze(rows_of(np.arange(8), 1.0, "/a", "timeout"))
    assert (found.requests.safe, found.verdict.level) == ("no", "unsupported")


def test_a_log_that_ends_in_a_storm_gets_advice():
    storm = {"duration": 150, "speed": [(60, 6, 0.2)]}
    found = analyzer.tune(service_log(**storm, attempts=4), deadline=5)
    (timeout,), (attempts,) = found.timeout, found.attempts
    real = 1 - unanswered(service_log(**storm, attempts=attempts, timeout=timeout))
    assert found.observed.requests.success.value < 0.5 < 0.9 < real
    assert found.predicted.requests.success.low <= real <= found.predicted.requests.success.high


def test_no_timeout_wins_back_what_a_dead_back_end_loses():
    alive = service_log(100, timeout=0.45).with_columns(server=pl.lit("a"))
    dead = rows_of(np.arange(0, 100, 0.5), 0.45, "/items/1", "timeout").with_columns(server=pl.lit("b"))
    found = analyzer.whatif(pl.concat([alive, dead]).sort("start_s"), scale=5).predicted.requests
    assert found.success.value == approx(2000 / 2200, abs=0.002)


@pytest.mark.usefixtures("fewest_replays")
def test_a_thousand_attempts_give_a_possible_deadline():
    starts = np.random.default_rng(0).uniform(0, 0.05, 1000).cumsum()
    endless = rows_of(starts, 0.001, "/items/1", "refused", "stuck", np.arange(1, 1001))
    found = analyzer.analyze(pl.concat([service_log(40, timeout=0.45), endless]).sort("start_s"))
    assert max(found.requests.advice.deadline) < 1000


@pytest.mark.usefixtures("fewest_replays")
def test_a_deadline_that_nothing_meets_gets_no_advice(samples):
    found = analyzer.tune(samples / "checkout.csv.gz", deadline="1ms")
    assert found.predicted is None
    assert "No setting can meet a deadline of 1 ms" in found.verdict.reasons[0]


@pytest.mark.long
def test_the_reference_day(reference_data):
    folder = reference_data / "incidents"
    real = json.loads((folder / "day.json").read_text())
    for name in ("day", "day_sampled"):
        model, errors = fit(folder / f"{name}.csv.gz", Reading()), []
        assert [one.start for one in model._model.requests.incidents] == approx([3100, 6500], abs=30)
        for run in real["reruns"].values():
            found = predicted(model, **run["change"]).requests.success
            assert found.low <= 1 - run["unanswered"] <= found.high
            errors.append(abs((1 - found.value) / run["unanswered"] - 1))
        if name == "day":
            assert {key: one.count for key, one in model._model.requests.endpoints.items()} == real[
                "requests"
            ]
            assert np.median(errors) <= 0.15
            assert np.mean(errors) <= 0.15
            assert max(errors) <= 0.4
