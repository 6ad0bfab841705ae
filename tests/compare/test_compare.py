import json

import jsonschema
import polars as pl
import pytest

import analyzer
from analyzer.comparing import noise
from analyzer.comparing.measures import PredictedRanges
from analyzer.results.base import Interval
from analyzer.results.comparison import Measured
from analyzer.support import documents
from tests.conftest import HOSTILE, RECORDINGS
from tests.deploy.logs import lossy_log
from tests.report.test_page import Page

SYSTEMS = RECORDINGS / "systems"
BEFORE, AFTER = SYSTEMS / "storefront.csv.gz", SYSTEMS / "storefront.timeout_x2.csv.gz"


def with_errors(file):
    """A fifth of the answers are turned into errors."""
    broken = (pl.col("outcome") == "ok") & (pl.int_range(pl.len()) % 5 == 0)
    return pl.read_csv(file).with_columns(outcome=pl.when(broken).then(pl.lit("error")).otherwise("outcome"))


@pytest.fixture(scope="module")
def doubled():
    return analyzer.compare(BEFORE, AFTER)


def test_real_doubled_timeouts_are_read_and_their_prediction_comes_true(doubled):
    health, products = (doubled.settings[name] for name in ("GET /health", "GET /products/{id}"))
    assert (health.old_timeout, health.timeout) == pytest.approx((0.5, 1.0), rel=0.02)
    assert (health.source, products.source) == ("log", "at least")
    assert 0.8 < products.timeout < 1.6
    assert doubled.load == pytest.approx(1, abs=0.01)
    assert (doubled.before.success, doubled.after.success) == pytest.approx((0.9471, 1), abs=1e-3)
    assert doubled.came_true is True
    assert [doubled.differences[name].success for name in ("GET /products/{id}", "POST /orders")] == [
        "better",
        "noise",
    ]


def test_the_result_has_its_json_frame_and_notebook_forms(doubled):
    jsonschema.validate(doubled.to_dict(), documents.schema("compare-report"))
    assert {"before", "after", "settings", "load", "predicted", "came_true"} <= set(doubled.to_dict())
    assert doubled.to_polars()["after_count"].sum() == doubled.after.count
    assert "It came true" in doubled._repr_html_()
    assert len(doubled.plot().axes) == 2


@pytest.mark.usefixtures("fewest_replays")
def test_errors_belie_the_prediction_and_names_stay_text(cli, tmp_path):
    names = dict(zip(("GET /search", "POST /orders", "GET /health"), HOSTILE, strict=True))
    files, page = [tmp_path / "<b>.parquet", tmp_path / "after.parquet"], tmp_path / "page.html"
    for file, rows in zip(files, (pl.read_csv(BEFORE), with_errors(AFTER)), strict=True):
        rows.with_columns(pl.col("endpoint").replace(names)).write_parquet(file)
    done = cli("compare", *files, "--scale", "2", "--html", page)
    found = Page(page.read_text(encoding="utf-8"))
    assert (done.status, "\x1b" in done.out) == (0, False)
    assert not {"script", "b"} & set(found.tags)
    for text in (done.words, found.text):
        assert "It did not come true: the run was worse than that." in text
        assert "Errors rose from 0% to" in text
        assert HOSTILE[0] in text


def test_a_real_hedge_is_read_and_its_loss_is_no_noise():
    found = analyzer.compare(SYSTEMS / "aborting.csv.gz", SYSTEMS / "aborting.hedge.csv.gz")
    assert found.settings["api"].attempts == 2
    assert found.settings["api"].others["hedge"] == pytest.approx(0.35, rel=0.05)
    assert (found.total.success, found.total.p99) == ("worse", "better")


@pytest.mark.usefixtures("fewest_replays")
def test_less_load_is_read_and_no_setting_is_invented():
    rows = pl.read_csv(BEFORE)
    found = analyzer.compare(rows, rows.filter(pl.col("request_id") % 4 > 0))
    assert found.load == pytest.approx(0.75, abs=0.01)
    assert all(
        (new.timeout, new.attempts) == (new.old_timeout, new.old_attempts) for new in found.settings.values()
    )


@pytest.mark.usefixtures("fewest_replays")
def test_without_a_prediction_the_measures_remain(cli, tmp_path):
    pl.read_csv(BEFORE).head(20).write_csv(file := tmp_path / "short.csv")
    found = json.loads(cli("compare", file, AFTER, "--json").out)
    assert (found["predicted"], found["came_true"], found["after"]["count"]) == (None, None, 3383)
    assert "cannot support a prediction" in cli("compare", file, file).words


def test_what_is_no_log_of_requests_is_refused(cli, samples):
    done = cli("compare", samples / "tcp_stall.pcap.gz", AFTER)
    assert done.status == 2
    assert "compare takes logs of requests" in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("count", "after", "predicted", "trend"),
    [
        (10_000, 0.96, (0.93, 0.97), "noise"),
        (10_000, 0.98, (0.93, 0.97), "better"),
        (10_000, 0.96, (0.955, 0.99), "better"),
        (10_000, 0.94, (0.955, 0.99), "noise"),
        (10_000, 0.90, (0.93, 0.97), "worse"),
        (40, 0.90, (0.93, 0.97), "noise"),
    ],
)
def test_a_difference_must_pass_both_the_replays_and_chance(count, after, predicted, trend):
    sides = [
        Measured(count=count, attempts=count, timeouts=0, failures=0, success=share, median=1, p99=1)
        for share in (0.95, after)
    ]
    rerun, promised = (
        PredictedRanges(Interval(0.95, 0.93, 0.97)),
        PredictedRanges(Interval(predicted[0], *predicted)),
    )
    assert noise.success_trend(*sides, rerun, promised) == trend


@pytest.mark.parametrize(
    ("before", "after", "trend"),
    [(0.97, 0.96, "noise"), (0.999, 0.96, "worse"), (0.96, 0.999, "better"), (0.6, 0.5, "worse")],
)
def test_without_replays_noise_allows_for_losses_in_bursts(before, after, trend):
    """A binomial test alone would call each of these real."""
    sides = [
        Measured(
            count=50_000,
            attempts=50_000,
            timeouts=round(50_000 * (1 - share)),
            failures=0,
            success=share,
            median=1,
            p99=1,
        )
        for share in (before, after)
    ]
    assert noise.success_trend(*sides, PredictedRanges(), PredictedRanges()) == trend
    assert noise.attempts_trend("timeouts", *sides, PredictedRanges()) == trend


def changed_sample(samples, folder, **columns):
    """The sample is so near a storm that its range spans 15% to 100%."""
    pl.read_csv(samples / "checkout.csv.gz").with_columns(**columns).write_csv(after := folder / "after.csv")
    return samples / "checkout.csv.gz", after


def test_a_collapse_into_errors_is_no_noise_and_belies_a_range_that_holds_it(cli, samples, tmp_path):
    outcome = pl.when(pl.int_range(pl.len()) % 10 < 7).then(pl.lit("error")).otherwise("outcome")
    found = json.loads(cli("compare", *changed_sample(samples, tmp_path, outcome=outcome), "--json").out)
    assert found["total"]["predicted"]["low"] < found["after"]["success"] < 0.3
    assert (found["total"]["success"], found["total"]["failures"], found["came_true"]) == (
        "worse",
        "worse",
        False,
    )
    assert not any(new["changed"] for new in found["settings"].values())


@pytest.mark.usefixtures("few_replays")
def test_a_range_too_wide_to_tell_leaves_it_undecided(cli, samples, tmp_path):
    words = cli("compare", *changed_sample(samples, tmp_path)).words
    assert "92.6% to 92.6% (within noise)" in words
    assert "too wide to tell whether it came true" in words


@pytest.mark.parametrize(
    ("count", "p99", "trend"), [(3000, 4.0, "worse"), (3000, 1.4, "noise"), (50, 4.0, "noise")]
)
def test_a_far_longer_p99_is_no_noise_however_wide_the_range(count, p99, trend):
    sides = [
        Measured(count=count, attempts=count, timeouts=0, failures=0, success=1, median=1, p99=each)
        for each in (1.1, p99)
    ]
    wide = PredictedRanges(p99=Interval(1.1, 1.0, 5.0))
    assert noise.p99_trend(*sides, wide, wide) == trend


@pytest.mark.usefixtures("fewest_replays")
def test_attempts_have_changed_only_if_requests_ran_out_of_them(tmp_path):
    calm, lossy, fewer = (
        lossy_log(tmp_path / f"{lost}{attempts}.csv", {"GET /a": (0.3, attempts)}, lost=lost, count=250)
        for lost, attempts in ((0.01, 4), (0.5, 4), (0.5, 2))
    )
    for pair in ((calm, lossy), (lossy, calm)):
        new = analyzer.compare(*pair).settings["GET /a"]
        assert (new.old_attempts, new.attempts, new.changed) == (4, 4, False)
    new = analyzer.compare(lossy, fewer).settings["GET /a"]
    assert (new.old_attempts, new.attempts, new.changed) == (4, 2, True)


def test_the_reference_pool(reference_data, request):
    before, after = (reference_data / "requests" / f"pool{run}.csv.gz" for run in ("", ".timeout_x2"))
    assert analyzer.compare(before, after).came_true is True
    request.getfixturevalue("fewest_replays")  # A fifth of the answers lost is far outside any range.
    assert analyzer.compare(before, with_errors(after)).came_true is False
