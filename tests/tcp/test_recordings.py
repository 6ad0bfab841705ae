"""Recordings of real Linux that come with the project, against their reruns."""

import json
from statistics import mean

import pytest

import analyzer
from analyzer.tcp.prediction import predict
from tests.conftest import RECORDINGS

FOLDER = RECORDINGS / "tcp"


def real_change(link, minimum):
    """The share by which the reruns at this minimum delivered more than those at 200 ms."""
    runs = json.loads((FOLDER / f"{link}.json").read_text())["runs"]
    today, changed = (
        mean(run["goodput"] for run in runs if run["minimums"] == [seconds]) for seconds in (0.2, minimum)
    )
    return changed / today - 1


def test_a_clear_slope_brings_advice_that_the_reruns_bear_out():
    found = analyzer.analyze(FOLDER / "alone.0.pcap.gz")
    advised = found.audit.recommendation.predicted
    low, high = (goodput / found.goodput.total - 1 for goodput in advised.mean_goodput_range)
    assert found.slope.together.high < 0
    assert 0 < low < real_change("alone", found.audit.recommended_min_timeout) < high


def test_a_paced_stream_catches_up_after_a_wait():
    found = analyzer.analyze(FOLDER / "video.0.pcap.gz")
    assert found.slope.together.low < found.slope.together.value == 0
    assert found.audit.exchanges is None  # Those of iperf3's control connection do not count.
    for minimum in (0.05, 0.1, 0.4, 0.8):
        after = predict(found.audit, min_timeout=minimum).predicted
        real = found.goodput.total * (1 + real_change("video", minimum))
        assert after.low <= real <= after.high, minimum


def test_segments_that_a_small_window_cuts_short_show_no_paced_stream():
    assert analyzer.analyze(FOLDER / "small_window.pcap.gz").audit.evidence.bulk.sum() == 1


def test_a_minimum_that_the_timers_blur_lowers_the_verdict_until_it_is_stated():
    read = analyzer.analyze(FOLDER / "far.7.pcap.gz").verdict
    assert read.level == "caution"
    assert "--current-min-timeout" in read.reasons[0]
    assert analyzer.analyze(FOLDER / "far.7.pcap.gz", current_min_timeout="100ms").verdict.level == "trusted"


@pytest.mark.parametrize("question", [analyzer.analyze, analyzer.tune])
def test_a_converted_capture_gives_the_same_report(tmp_path, question):
    analyzer.convert([FOLDER / "alone.0.pcap.gz"], tmp_path / "trace")
    direct, converted = (
        question(file).to_dict() for file in (FOLDER / "alone.0.pcap.gz", tmp_path / "trace")
    )
    assert converted | {"file": ""} == direct | {"file": ""}
