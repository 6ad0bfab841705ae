"""The flow and TCP models against real reruns. recordings/README.md says how those were made."""

import json

import pytest

import analyzer
from analyzer.assess import Reading, fit
from analyzer.common.model import Change
from benchmarks.tcp_accuracy import TOLERANCE
from tests.conftest import RECORDINGS, ROOT

EXPECTED = json.loads((RECORDINGS / "kernel" / "expected.json").read_text())
CAPTURES = {"tcp_stall": ROOT / "sample_traces", "tcp_loss": RECORDINGS / "kernel"}
REPEAT = 0.005
"""By so much the goodput of the UDP senders changed when nothing else did."""


def test_the_flow_model_predicts_the_gain_of_each_real_rerun(samples, few_replays):
    model, real = fit(samples / "udp_real.parquet", Reading()), EXPECTED["udp_real"]
    for rerun in real["reruns"]:
        found = model.what_if(Change(rerun["timeout"]), force=False)
        gain = rerun["goodput"] / real["recorded"]["goodput"] - 1
        value, low, high = (end / found.observed.goodput for end in vars(found.gain).values())
        assert low - REPEAT <= gain <= high + REPEAT
        assert value == pytest.approx(gain, rel=0.5, abs=REPEAT)


@pytest.mark.parametrize("name", CAPTURES)
def test_the_tcp_audit_agrees_with_the_kernel_and_with_real_reruns(name):
    capture, real = CAPTURES[name] / f"{name}.pcap.gz", EXPECTED[name]
    share, number = TOLERANCE[name]
    for rerun in real["reruns"]:
        found = analyzer.whatif(capture, min_timeout=rerun["min_timeout"])
        assert found.observed.timeouts == pytest.approx(real["recorded"]["timeouts"], rel=0.05)
        assert found.predicted.timeouts == pytest.approx(rerun["timeouts"], rel=share, abs=number)
    gain = found.predicted.delivered_bytes - found.observed.delivered_bytes
    assert 1 / 1.5 <= gain / (rerun["delivered_bytes"] - real["recorded"]["delivered_bytes"]) <= 1.5
