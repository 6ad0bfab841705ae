"""Predictions from one recording of real programs, against their real reruns."""

import json

import pytest

import analyzer
from benchmarks import graph_accuracy, requests_accuracy
from tests.conftest import RECORDINGS


def test_single_hops():
    folder = RECORDINGS / "systems"
    reruns = [*requests_accuracy.reruns(folder), *requests_accuracy.reruns(folder, "extra_runs")]
    found = requests_accuracy.summary(reruns)
    assert found["predicted"] == found["reruns"] == 27
    assert found["median error of success, points"] <= 1
    assert found["mean error of success, points"] <= 7
    assert found["median error of p99, %"] <= 10
    assert found["storms foreseen"] >= 0.75 * found["storms"] > 0
    assert found["false alarms"] <= 0.1 * (found["reruns"] - found["storms"])
    assert found["intervals that hold"] >= 0.85 * found["predicted"]
    assert found["worst miss of a trusted interval, points"] <= 5


def test_a_proxys_one_line_for_each_request_shows_its_attempts():
    real = json.loads((RECORDINGS / "systems" / "expected.json").read_text())["balanced"]["runs"]
    log = RECORDINGS / "systems" / "balanced.access.jsonl.gz"
    found = analyzer.whatif(log, scale=2)
    assert found.observed.timeouts == pytest.approx(real["base"]["total"]["timeouts"], rel=0.02)
    success = found.predicted.requests.success
    assert success.low <= real["timeout_x2"]["total"]["success_share"] <= success.high


@pytest.mark.parametrize(
    "kept", [True, pytest.param(False, marks=pytest.mark.long)], ids=["kept", "reference"]
)
def test_call_graphs(request, kept):
    folder = RECORDINGS if kept else request.getfixturevalue("reference_data")
    found = graph_accuracy.figures(list(graph_accuracy.reruns(folder / "chains")))
    assert found["With a prediction"] == found["Reruns"] > 0
    assert found["Share answered off by, median (points)"] <= 3
    assert found["mean"] <= 6
    assert found["p99 off by, median (%)"] <= 10
    assert found["foreseen"] >= 0.75 * found["Storms"]
    assert found["Ranges that hold"] >= 0.85 * found["Reruns"]
    assert found["their worst miss"] <= 5


@pytest.mark.long
def test_a_cache_a_rate_limit_autoscaling_and_a_message_queue(reference_data):
    found = requests_accuracy.summary(list(requests_accuracy.stock_reruns(reference_data / "stock")))
    assert found["predicted"] == found["reruns"] == 30
    assert found["intervals that hold"] >= 0.85 * found["reruns"]
    assert found["median error of success, points"] <= 2
    assert found["mean error of success, points"] <= 6


def test_a_quarter_of_the_traces_gives_ranges_that_hold(monkeypatch):
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", 32)
    found = graph_accuracy.figures(list(graph_accuracy.reruns(RECORDINGS / "chains", every=4)))
    assert found["With a prediction"] == found["Reruns"] > 0
    assert found["Worst miss (points)"] < 5


@pytest.mark.long
def test_a_load_test_that_no_model_fits_is_not_said_to_end_in_a_storm(reference_data):
    found = analyzer.whatif(reference_data / "troubled_public" / "gatling_refused_burst.log.gz", scale=1)
    assert found.verdict.level == "caution"
    assert found.predicted.requests.storm < 0.25
    assert found.predicted.requests.success.low > 0.25
