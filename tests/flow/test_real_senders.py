"""Captures and logs of stock software, against its real reruns at other timeouts."""

import json
from pathlib import Path

import numpy as np
import pytest

import analyzer
from benchmarks.real_senders import Recorded

RECORDINGS = Path(__file__).parents[1] / "recordings" / "udp"


@pytest.mark.parametrize(
    ("file", "control", "timer", "within"),
    [
        ("kcp_fast.pcap.gz", "growing", "adaptive", 0.05),
        ("kcp_open.pcap.gz", "fixed", "adaptive", 0.07),  # Its own repeats differ by 5%.
    ],
)
def test_kcp_in_other_modes(file, control, timer, within):
    recorded = Recorded(RECORDINGS, file)
    parameters, base = recorded.found.parameters, recorded.expected["base"]
    assert (set(parameters.control), set(parameters.timer)) == ({control}, {timer})
    assert parameters.timeout == pytest.approx(np.array(base["timeouts_ms"]) / 1000, rel=0.02)
    assert recorded.worst_miss() < within


@pytest.mark.parametrize("name", ["coap_crowd", "sip_storm"])
def test_a_collapse_is_told_and_doubling_is_advised(cli, few_replays, name):
    done = cli("analyze", RECORDINGS / f"{name}.pcap.gz")
    assert "The link collapsed from" in done.words
    assert "and did not recover" in done.words
    assert f"Set every timeout to {'1.6 s' if name == 'coap_crowd' else '80'}" in done.words
    assert max(map(len, done.out.splitlines()[1:])) <= 80
    result = analyzer.whatif(RECORDINGS / f"{name}.pcap.gz", scale=2)
    assert result.predicted.timeouts < 0.05 * result.observed.timeouts


def test_no_share_of_a_vanished_goodput_is_headlined(cli):
    done = cli("analyze", RECORDINGS / "sip_storm.pcap.gz", "--no-replay")
    assert "goodput should change by +" in done.words
    assert "%" not in done.words.split("should change by")[1].split("(")[0]


def test_the_derivatives_are_on_the_first_screen(cli, few_replays):
    first_screen = cli("analyze", RECORDINGS / "kcp_fast.pcap.gz").out.splitlines()[:20]
    assert "What a longer timeout would do" in first_screen
    assert any(line.split()[:2] == ["all", "10%"] for line in first_screen)


def test_a_lone_sender_that_waits_for_each_answer_gains_from_a_shorter_timeout():
    found = analyzer.analyze(RECORDINGS / "tftp.pcap.gz")
    assert found.verdict.level == "caution"
    assert found.slope.together.value < 0
    assert sum(found.audit.needed.count) == 3


def test_tune_and_check_answer_for_a_capture(cli, few_replays, tmp_path):
    tuned = analyzer.tune(RECORDINGS / "kcp_open.pcap.gz", common=True)
    assert max(tuned.timeout) < 0.2
    assert tuned.gain.low > 0
    rules = tmp_path / "rules.toml"
    file = json.dumps(str(RECORDINGS / "kcp_open.pcap.gz"))
    rules.write_text(f'[[rules]]\nname = "kcp"\ntrace = {file}\nverdict = "trusted"\nmax_elasticity = 0.01\n')
    done = cli("check", rules)
    assert done.status == 1
    assert "the largest elasticity" in done.words


@pytest.mark.parametrize("file", ["kcp_fixed.pcap.gz", "simpy_aimd.parquet"])
def test_slopes_and_predictions_of_growing_windows(reference_data, few_replays, file):
    recorded, kcp = Recorded(reference_data / "network", file), file.startswith("kcp")
    found, real = recorded.found, recorded.real_slope()
    assert found.verdict.level == "trusted"
    assert found.slope.together.value == pytest.approx(real, rel=0.5 if kcp else 0.35)
    assert 0 < found.ipa.long_run.together.low < real < found.ipa.long_run.together.high
    if not kcp:
        assert recorded.worst_miss() < 0.02
        return
    base = recorded.expected["base"]
    assert recorded.worst_miss() < 0.05
    for factors, run in recorded.reruns():
        if np.ptp(factors):
            gain = recorded.predict(factors).per_node[0] - found.goodput.per_node[0]
            assert gain == pytest.approx(
                run["node_paper_goodput"][0] - base["node_paper_goodput"][0], rel=1 / 3
            )


def test_stock_kcps_drops_are_a_full_buffers(reference_data, few_replays):
    recorded = Recorded(reference_data / "network", "kcp_stock.parquet")
    found = recorded.found
    assert (found.verdict.level, found.parameters.timer) == ("trusted", ("adaptive",) * 3)
    assert found.parameters.buffer == pytest.approx(
        40_000 * 1000 / 1066, rel=0.05
    )  # Of payload, without headers.
    assert recorded.worst_miss() < 0.05


def test_coap_at_the_edge_of_a_collapse(reference_data):
    recorded = Recorded(reference_data / "network", "coap.parquet")
    found = recorded.found
    assert (found.parameters.senders[0].window, found.parameters.timer) == (8, ("random",) * 3)
    assert found.slope.together.low > 0
    assert found.ipa.long_run.together.low > 0
    assert recorded.worst_miss() < 0.12


def test_sips_collapse_ends_when_t1_is_doubled(reference_data, few_replays):
    recorded = Recorded(reference_data / "network", "sip.pcap.gz")
    assert recorded.found.collapse.lasting
    assert recorded.found.slope.together.low > 0
    assert recorded.predict(2.0).late.sum() < 0.01 * recorded.predict(1.0).late.sum()


def test_a_prediction_at_the_edge_of_a_collapse_spans_both_fates():
    result = analyzer.whatif(RECORDINGS / "coap_crowd.pcap.gz", scale=1.25)
    assert "at the edge of a collapse" in " ".join(result.verdict.reasons)
    # The real rerun stayed collapsed. It completed 19 more messages, each in place of a resend.
    assert result.gain.low < 2 * 19 * 309 / 30 < result.gain.high
