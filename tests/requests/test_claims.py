"""No more is claimed than the log shows."""

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.requests.naming import is_repeatable
from tests.requests.logs import rows_of, service_log

pytestmark = pytest.mark.usefixtures("few_replays")


def test_latency_that_wanders_under_even_demand_shows_no_limit():
    starts, random = np.arange(0, 200, 1 / 12), np.random.default_rng(0)
    wander = np.convolve(random.normal(0, 0.05, len(starts)), np.ones(20) / 20**0.5, "same")
    found = analyzer.whatif(
        rows_of(starts, 0.3 + wander + random.normal(0, 0.003, len(starts)), "/a"), load=1.67
    )
    assert found.predicted.requests.success.value == approx(1, abs=0.01)
    assert found.verdict.level == "caution"


def test_a_calm_log_gets_no_retries_that_a_pause_would_turn_into_a_storm():
    calm = {"duration": 60, "rate": 80, "workers": 20}
    found = analyzer.tune(
        service_log(**calm, timeout=30), deadline=3, parameters=analyzer.Parameters(timeout=30)
    )
    setting = found.advice["/items/{id}"].advised
    paused = service_log(**calm, speed=[(20, 2, 0.001)], timeout=setting.timeout, attempts=setting.attempts)
    assert (paused["outcome"] == "ok").sum() / paused["request_id"].n_unique() > 0.99
    assert found.drills
    assert all(drill.advised > drill.today - 0.005 for drill in found.drills)


def test_a_deadline_forces_no_advice_that_is_worse_on_a_drill(reference_data):
    log, options = reference_data / "harm" / "calm_50pct.csv.gz", analyzer.ReadOptions(time_unit="s")
    found = analyzer.tune(log, deadline=3, parameters=analyzer.Parameters(timeout=30), options=options)
    assert all(drill.advised > drill.today - 0.005 for drill in found.drills)


def test_steady_client_errors_are_no_storm_and_get_no_retry(tmp_path):
    denied = pl.Series(np.random.default_rng(0).random(1200) < 0.7)
    table = service_log(60, attempts=1).head(1200)
    table = table.with_columns(outcome=pl.when(denied.head(len(table))).then(403).otherwise(200))
    table.write_csv(tmp_path / "log.csv")
    analyzer.convert(tmp_path / "log.csv", tmp_path / "log.parquet")
    found = analyzer.analyze(tmp_path / "log.parquet").requests
    assert (found.storm, found.incidents, found.safe) == (0, (), "unsure")
    assert found.advice.predicted.success.value == approx(found.success, abs=0.01)
    assert {each.advised.attempts for each in found.advice.settings.values()} == {1}


def test_a_log_that_no_model_fits_still_gets_an_answer():
    found = analyzer.whatif(service_log(60), scale=2, parameters=analyzer.Parameters(workers=1, timeout=1))
    assert found.verdict.level == "caution"
    assert found.predicted.requests.success.high > 0.99


def test_where_timeouts_cannot_help_the_first_screen_says_what_would(cli, tmp_path):
    service_log(60, rate=48, attempts=1).write_csv(tmp_path / "log.csv")
    first_screen = " ".join(cli("analyze", tmp_path / "log.csv").out.splitlines()[:24])
    assert "Timeouts alone cannot save" in first_screen
    assert "Give each replica 6 workers" in first_screen


def test_no_client_borrows_the_attempts_of_another():
    retrying = service_log(60, speed=[(20, 4, 0.001)], attempts=3).with_columns(client=pl.lit("web"))
    calm = rows_of(np.arange(0, 15, 0.2), 0.05, "/items/1").with_columns(client=pl.lit("jobs"))
    found = analyzer.analyze(pl.concat([retrying, calm]).sort("start_s"), replay=False)
    assert dict(zip(found.nodes, found.requests.clients.attempts, strict=True)) == {"web": 3, "jobs": 1}


def test_a_label_that_holds_post_anywhere_is_not_repeatable():
    writes = ["POST /a", "Step 2: POST /api/checkout", "/cart (post)", "login_POST", "Orders/CreateOrder"]
    reads = ["GET /posts/{id}", "/blog/post", "Step 1: GET /api/items", "Stock/GetLevel"]
    assert [name for name in writes + reads if is_repeatable(name)] == reads
