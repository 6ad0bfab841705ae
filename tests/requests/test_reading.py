"""Counts and latencies, which need no model."""

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.requests.calls import parts, totals
from analyzer.trace import attempts
from tests.requests.systems import SPELLS, scenario, table_of

MADE = scenario(
    {"workers": 2, "service": 0.03, "queue": 30, "spells": SPELLS},
    {"attempts": 4, "rate": 20, "timeout": 0.4},
    {"name": "batch", "rate": 15},
)


@pytest.mark.parametrize("batch", [64, 2**17])
def test_the_totals_equal_a_plain_grouping(monkeypatch, batch):
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", batch)
    table = table_of(MADE)
    found = analyzer.analyze(MADE.trace(), replay=False).requests
    for own, rows in ((found, table), (found.per_node["api"], table.filter(client="api"))):
        requests = rows.group_by("request_id").agg(
            took=pl.col("end_s").max() - pl.col("start_s").min(), ok=(pl.col("outcome") == "ok").any()
        )
        answers = rows.filter(outcome="ok")
        assert (own.count, own.attempts) == (len(requests), len(rows))
        assert (own.timeouts, own.failures) == tuple(
            len(rows.filter(outcome=one)) for one in ("timeout", "rejected")
        )
        assert min(own.timeouts, own.failures) > 0
        assert (own.success, own.median, own.p99) == approx(
            (requests["ok"].mean(), *np.quantile(requests["took"], (0.5, 0.99)))
        )
        assert own.answered_median == approx((answers["end_s"] - answers["start_s"]).median())


def test_a_long_log_is_counted_whole_and_replayed_in_weighted_stretches(monkeypatch):
    made = scenario(
        {"workers": 2, "service": 0.025, "spells": SPELLS}, {"timeout": 0.5, "attempts": 1}, duration=600
    )
    whole = analyzer.whatif(made.trace(), scale=0.6)
    for module, name, value in (
        (parts, "WHOLE_ATTEMPTS", 5000),
        (parts, "_ONE_INCIDENT", 5000),
        (parts, "_INCIDENT_ATTEMPTS", 12_000),
        (parts, "_CALM_ATTEMPTS", 20_000),
        (attempts, "BATCH_ATTEMPTS", 4096),
        (totals, "_MOST_SAMPLES", 8000),
    ):
        monkeypatch.setattr(module, name, value)
    part = analyzer.whatif(made.trace(), scale=0.6)
    assert "weighted to stand for all" in part.notes[0]
    assert part.observed.requests.success == whole.observed.requests.success
    assert part.observed.requests.p99.value == approx(whole.observed.requests.p99.value, rel=0.02)
    assert part.predicted.requests.success.value == approx(whole.predicted.requests.success.value, abs=0.015)


def test_a_retry_of_no_attempt_is_counted_and_kept():
    rows = {
        "time": [0.0, 1.0, 2.0, 2.1, 3.0],
        "event": ["tx", "timeout", "tx", "ack", "tx"],
        "seq": [0, 0, 1, 1, 2],
    }
    frame = pl.DataFrame(rows | {"node": "a", "retry_of": [None, None, 77, None, None]})
    found = analyzer.analyze(frame, model="requests")
    assert (found.requests.count, found.requests.success) == (2, 0.5)
    assert list(found.skipped.values()) == [1]
    assert "earlier attempt is missing" in found.warnings[0]


def test_a_log_too_short_for_a_model_keeps_its_counts(cli, tmp_path):
    table_of(MADE).head(20).write_csv(tmp_path / "log.csv")
    found = analyzer.analyze(tmp_path / "log.csv")
    assert (found.model, found.verdict.level, found.requests.count, found.requests.server) == (
        None,
        "unsupported",
        20,
        None,
    )
    assert "too few to show how the server works" in cli("analyze", tmp_path / "log.csv").words
    assert analyzer.whatif(tmp_path / "log.csv", scale=2).predicted is None
    assert analyzer.tune(tmp_path / "log.csv").predicted is None


def test_a_log_without_ids_says_what_it_assumed():
    found = analyzer.analyze(table_of(MADE).drop("request_id", "attempt"), replay=False)
    assert (found.requests.linked_by, found.requests.attempts_per_request) == ("none", 1)
    assert any("each row is taken for a request" in reason for reason in found.verdict.reasons)


def test_answers_after_a_stated_timeout_count_as_timed_out():
    table = table_of(scenario({"workers": 2, "service": 0.03, "spells": SPELLS}, {"timeout": 99}))
    found = analyzer.analyze(table, replay=False, parameters=analyzer.Parameters(timeout=0.5))
    assert found.requests.timeouts == ((table["end_s"] - table["start_s"]) > 0.525).sum() > 0


def test_stamps_of_whole_seconds_show_no_queue():
    table = table_of(scenario({"workers": 2, "service": 0.03}, {"timeout": 99}))
    coarse = table.select(
        "outcome", start_s=pl.col("start_s").floor(), latency_s=pl.col("end_s") - pl.col("start_s")
    )
    found = analyzer.analyze(coarse)
    assert (found.requests.server.kind, found.verdict.level) == ("no_queue", "caution")
    assert "step by 1 s" in found.verdict.reasons[0]
