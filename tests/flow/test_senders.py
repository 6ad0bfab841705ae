"""Window senders and real timers: simulated, read back from their logs, and stated."""

import json

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.flow.simulators.packets import run_packets, send_packets
from analyzer.support.units import show_percent, show_rate
from benchmarks import senders as benchmark
from tests.flow.systems import WANDERING, frame_of, rerun, scenario, simulated, three_nodes

RESENDING = {"resends": 6, "late_answer_counts": True, "timer_backoff": 2}
AIMD = {"control": "growing", "timeout": 0.1}
KCP = RESENDING | {"control": "growing", "timeout": 0.2, "timer": "adaptive", "from_oldest": True}
KCP |= {"growth_per_answer": 1 / 16, "rounds_up": True, "cut": 0, "slow_start": 0.5, "cuts_once": False}
DEVICES = RESENDING | {"control": "fixed", "window": 15, "timeout": 0.1, "timer": "random"}
CALLS = RESENDING | {"control": "none", "demand": 130_000, "timeout": 0.1, "pacing": "poisson"}
STEADY = {"kind": "steady", "rate": 500_000}


def system(node, duration=15, count=3, capacity=WANDERING, **tables):
    document = {"kind": "packet", "duration": duration, "seed": 3, "base_delay": 0.02, "capacity": capacity}
    return document | {"nodes": [{"name": "n", "count": count, **node}], "log": {"metadata": False}} | tables


def packets_of(document):
    one = scenario(document)
    return np.concatenate(list(send_packets(one.system, one.packets, 0)))


def read(document, **parameters):
    return analyzer.analyze(simulated(document), replay=False, parameters=analyzer.Parameters(**parameters))


@pytest.mark.parametrize(
    ("window", "pause", "rate"), [(4, 0, 4000 / 0.022), (4, 0.1, 4000 / 0.122), (40, 0, 5e5)]
)
def test_a_fixed_window_obeys_littles_law(window, pause, rate):
    node = {"control": "fixed", "window": window, "pause": pause, "timeout": 1}
    one = scenario(system(node, 100, 1, STEADY))
    assert run_packets(one.system, one.packets, 0).delivered.sum() / 100 == pytest.approx(rate, rel=0.02)


def test_slow_senders_with_a_rate_are_not_taken_for_windows_of_one():
    nodes = [
        {"name": f"n{place}", "timeout": 0.06 + place / 2500, "ramp": 1000, "floor": 120}
        for place in range(100)
    ]
    link = {"kind": "random", "mean": 50_000, "hold": 0.5}
    found = read(system({}, 120, capacity=link, nodes=nodes, base_delay=0, packets={"size": 500}))
    assert found.parameters.senders is None
    assert np.median(found.parameters.ramp) == pytest.approx(1000, rel=0.25)


def test_timers_back_off_to_their_limit_and_the_message_is_given_up():
    node = CALLS | {"demand": 100, "pacing": "even", "resends": 4, "max_timer": 0.5}
    sent = packets_of(system(node, 20, 1, packets={"loss": 1}))[:5]
    assert sent["fired"] - sent["time"] == pytest.approx([0.1, 0.2, 0.4, 0.5, 0.5])
    assert sent["retry_of"].tolist() == [-1, 0, 1, 2, 3]


def test_a_window_that_counts_from_its_oldest_message_stalls_at_a_loss():
    node = RESENDING | {"control": "fixed", "window": 8, "timeout": 0.5}
    free, stalled = (
        len(packets_of(system(node | {"from_oldest": ordered}, 30, 1, packets={"loss": 0.01})))
        for ordered in (False, True)
    )
    # Each hundredth packet holds one place of eight, or all of them, for half a second.
    assert free / 30 == pytest.approx(8 / (0.022 + 0.005), rel=0.1)
    assert stalled / 30 == pytest.approx(100 / (100 * 0.022 / 8 + 0.5), rel=0.2)


def test_a_growing_window_is_read_from_its_log():
    found = read(system(AIMD | {"growth": 2, "cut": 0.7})).parameters
    sender = found.senders[0]
    assert (found.control, found.timer, found.ramp) == (("growing",) * 3, ("fixed",) * 3, (None,) * 3)
    assert (sender.growth, sender.cut) == (pytest.approx(2, abs=0.1), pytest.approx(0.7, abs=0.03))
    assert (sender.cuts_once, sender.late_answer_counts, sender.resends) == (True, False, 0)


def test_kcps_rules_and_a_full_buffer_are_read_from_a_log():
    found = read(system(KCP | {"timeout": 0.13}, queue={"buffer": 50_000})).parameters
    sender = found.senders[0]
    assert (found.timer, found.timeout) == (("adaptive",) * 3, pytest.approx((0.13,) * 3, rel=0.02))
    assert (sender.growth, sender.growth_per_answer) == (
        pytest.approx(1, abs=0.1),
        pytest.approx(1 / 16, abs=0.01),
    )
    assert sender.from_oldest
    assert sender.rounds_up
    assert sender.late_answer_counts
    assert (found.buffer, found.loss) == (pytest.approx(50_000, rel=0.05), pytest.approx(0, abs=1e-3))


@pytest.mark.parametrize("pause", [0, 0.01])
def test_devices_with_random_timers_are_read_from_their_log(pause):
    found = read(system(DEVICES | {"pause": pause}, packets={"loss": 0.02})).parameters
    sender = found.senders[0]
    assert (found.control, sender.window, sender.pause) == (
        ("fixed",) * 3,
        15,
        pytest.approx(pause, abs=0.002),
    )
    assert (found.timer, found.timeout) == (("random",) * 3, pytest.approx((0.1,) * 3, rel=0.03))
    assert (sender.random_factor, found.loss) == (1.5, pytest.approx(0.02, rel=0.25))


def test_a_timer_that_adds_its_minimum_is_told_from_one_with_a_floor():
    found = read(system(DEVICES | {"timer": "added", "window": 10}, packets={"loss": 0.02})).parameters
    assert (found.timer, found.timeout) == (("added",) * 3, pytest.approx((0.1,) * 3, rel=0.05))


def test_a_node_that_never_timed_out_is_assumed_to_be_like_the_others():
    document = system(DEVICES | {"window": 4}, packets={"loss": 0.005})
    document["nodes"].append(CALLS | {"name": "rare", "demand": 500, "pacing": "even"})
    found = read(document)
    assert (found.counts.timeouts[3], found.parameters.source["timeout"][3]) == (0, "default")
    assert found.parameters.timeout[3] == pytest.approx(0.1, rel=0.05)


def test_a_minimum_that_never_binds_is_called_a_bound():
    found = read(system(KCP | {"timeout": 0.005, "window": 12}, packets={"loss": 0.02}))
    assert "never came down to its minimum" in " ".join(found.verdict.reasons)


def test_a_collapse_is_found_and_its_end_foreseen(few_replays):
    fade = {"kind": "scheduled", "steps": [[0, 500_000], [5, 200_000], [5.3, 500_000]]}
    document = system(CALLS, 9, capacity=fade, queue={"buffer": 120_000})
    found = analyzer.analyze(simulated(document))
    assert (found.parameters.control, found.parameters.senders[0].timer_backoff) == (("none",) * 3, 2)
    assert (found.collapse.start, found.collapse.lasting) == (pytest.approx(5.2, abs=0.3), True)
    assert found.advice.timeout == pytest.approx((0.2,) * 3, rel=0.01)
    one = scenario(document)
    truth = run_packets(one.system.with_timeouts([0.2] * 3), one.packets, one.seed)
    predicted = analyzer.whatif(simulated(document), scale=2).predicted
    assert predicted.delivered_bytes == pytest.approx(truth.delivered.sum(), rel=0.03)


def test_delivered_bytes_count_each_message_once():
    one = scenario(system(DEVICES))
    totals = run_packets(one.system, one.packets, one.seed)
    assert totals.late.sum() > 0.05 * totals.sent.sum()
    found = read(system(DEVICES))
    assert found.delivered_bytes == sum(found.audit.delivered_bytes) == totals.delivered.sum()


@pytest.mark.parametrize("node", [AIMD, KCP, DEVICES], ids=["aimd", "kcp", "devices"])
def test_a_simulated_trace_states_its_senders(node, tmp_path):
    analyzer.simulate(system(node, 5, log={}), tmp_path / "run.parquet")
    found = analyzer.analyze(tmp_path / "run.parquet", replay=False).parameters
    assert set(found.source["control"] + found.source["timer"]) == {"metadata"}
    assert {key: value for key, value in vars(found.senders[0]).items() if key in node} == {
        key: value for key, value in node.items() if key != "timeout"
    }


def test_flags_beat_what_the_log_shows(cli, tmp_path):
    analyzer.simulate(system(DEVICES, 5), file := tmp_path / "run.parquet")
    flags = "--timer", "n1=adaptive", "--window", "n2=20", "--timer-backoff", "3", "--control", "n3=none"
    found = json.loads(cli("analyze", file, "--json", "--no-replay", *flags).out)["parameters"]
    assert (found["timer"][:2], found["control"][2]) == (["adaptive", "random"], "none")
    assert (found["senders"][1]["window"], found["senders"][0]["timer_backoff"]) == (20, 3)
    assert found["source"]["timer"] == ["flag", "inferred", "inferred"]
    as_rate = json.loads(cli("analyze", file, "--json", "--no-replay", "--control", "rate").out)
    assert as_rate["parameters"]["senders"] is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--control", "cubic"], "'cubic' is none of rate, fixed, growing, none"),
        (["--control", "fixed", "--ramp", "5"], "only to senders that keep a rate"),
        (["--control", "rate", "--timer", "random"], "does not apply to senders that keep a rate"),
        (["--control", "none", "--window", "4"], "has no window"),
        (["--window", "0"], "at least 1"),
    ],
)
def test_flags_that_cannot_hold_are_refused(cli, tmp_path, flags, cause):
    analyzer.simulate(system(AIMD, 2), file := tmp_path / "run.parquet")
    done = cli("analyze", file, *flags)
    assert done.status == 2
    assert cause in done.words + " ".join(done.err.split())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"nodes": [{"name": "n", "timeout": 1, "control": "fixed"}]}, "window"),
        (
            {"nodes": [{"name": "n", **DEVICES, "cut": 0.5}]},
            'does not apply to a node with control = "fixed"',
        ),
        ({"kind": "fluid", "log": {}}, "a fluid has no windows"),
    ],
)
def test_scenarios_that_cannot_hold_are_refused(change, cause):
    with pytest.raises(analyzer.InputError, match=cause):
        analyzer.simulate(system(AIMD) | change)


def test_events_move_by_the_timers_that_their_message_ran():
    events = analyzer.events(simulated(system(CALLS | {"demand": 20_000}, packets={"loss": 0.3})))
    own = events.filter(node="n1")
    assert set(own["event"]) == {"timeout"}
    assert set(own["d_time_d_timeout[n2]"]) == {0}
    assert set(own["d_time_d_timeout[n1]"].round()) >= {1, 3, 7}


def test_a_log_longer_than_its_first_sample_is_read_whole(monkeypatch):
    whole = read(system(AIMD, 8), control="growing")
    monkeypatch.setattr("analyzer.flow.fit.queueing._SAMPLE", 2000)
    assert read(system(AIMD, 8), control="growing").ipa == whole.ipa


def test_of_a_log_too_long_to_hold_a_typical_stretch_is_read(monkeypatch):
    monkeypatch.setattr("analyzer.flow.senders.long_logs.MOST_PACKETS", 6000)
    document = system(DEVICES | {"window": 5}, 60, packets={"loss": 0.02})
    part = read(document)
    assert 5000 < sum(part.counts.transmissions) < 6000
    assert "most like the whole" in part.warnings[0]
    assert "Only one stretch" not in " ".join(part.verdict.reasons)
    goodput = (
        frame_of(document)["event"].replace_strict({"tx": 1, "timeout": -2}, default=0).sum() * 1000 / 60
    )
    assert show_rate(goodput) in part.warnings[0]


def test_the_trouble_at_the_end_of_a_long_log_is_not_missed(monkeypatch):
    monkeypatch.setattr("analyzer.flow.senders.long_logs.MOST_PACKETS", 4000)
    slows_late = {"kind": "scheduled", "steps": [[0, 500_000], [24, 300_000]]}
    part = read(system(DEVICES | {"window": 12}, 30, capacity=slows_late))
    assert sum(part.counts.timeouts) > 20
    assert part.verdict.level == "caution"
    assert "Only one stretch of this long log" in part.verdict.reasons[0]


def test_a_window_that_is_seldom_full_is_spanned_until_it_is_ruled_out(few_replays):
    node = AIMD | RESENDING | {"demand": 115_000, "pacing": "poisson", "start_window": 20}
    document = system(node, 30, seed=1, packets={"loss": 0.002})
    found = analyzer.whatif(simulated(document), scale=0.5, parameters=analyzer.Parameters(timer="fixed"))
    assert found.verdict.level == "caution"
    assert "a window that they seldom fill" in " ".join(found.verdict.reasons)
    assert found.predicted.low < rerun(document, found.timeout, [1]).sum() < found.predicted.high
    told = analyzer.whatif(simulated(document), scale=0.9, parameters=analyzer.Parameters(control="none"))
    assert "seldom fill" not in " ".join(told.verdict.reasons + told.notes)


def test_the_intervals_of_windowless_senders_allow_for_the_end_of_a_collapse(few_replays):
    """The recording has a collapse that no small change ends. On other stretches of the link, some would."""
    case = benchmark.try_system(2031, scales=())
    assert [given.low <= truth <= given.high for given, truth in case.answers.values()] == [True, True]


@pytest.mark.parametrize("pacing", ["even", "poisson"])
def test_the_papers_senders_are_not_taken_for_windows(pacing):
    found = read(three_nodes(10, base_delay=0.02, packets={"pacing": pacing}))
    assert (found.parameters.control, found.parameters.senders) == (("rate",) * 3, None)


def test_metadata_that_says_no_resends_is_heeded(tmp_path):
    frame: pl.DataFrame = frame_of(three_nodes(10, each={"resends": 1}))
    assert analyzer.analyze(frame, replay=False).parameters.resends == (1, 1, 1)
    metadata = {"nodes": {"a": {"resends": 0}, "b": {"resends": 0}}}
    frame.write_parquet(file := tmp_path / "run.parquet", metadata={"ipa_analyzer": json.dumps(metadata)})
    assert analyzer.analyze(file, replay=False).parameters.resends == (0, 0, 1)


def test_events_are_refused_beside_json(cli, samples):
    assert "the command events" in cli("analyze", samples / "udp_real.parquet", "--events", "--json").err


def test_a_vast_share_is_not_spelled_out():
    assert [show_percent(share, sign=True) for share in (3e18, -3e18)] == [
        "over +100,000%",
        "under -100,000%",
    ]


def test_the_intervals_hold_on_simulated_senders(few_replays):
    cases = [benchmark.try_system(seed, scales=()) for seed in range(len(benchmark.FAMILIES))]
    assert all(case.read_rightly for case in cases)
    held = [given.low <= truth <= given.high for case in cases for given, truth in case.answers.values()]
    assert len(held) == 8
    assert sum(held) >= 7  # Nine in ten are promised.


@pytest.mark.parametrize("control", ["fixed", "growing", "none"])
def test_a_log_of_three_packets_gives_finite_numbers(few_replays, control):
    rows = [(0.0, "tx", "a", 0, 10), (0.03, "ack", "a", 0, None), (0.04, "tx", "a", 1, 10)]
    rows += [(0.14, "timeout", "a", 1, None), (0.14, "tx", "b", 0, 0)]
    frame = pl.DataFrame(rows, ["time", "event", "node", "seq", "size"], orient="row")
    found = analyzer.analyze(frame, parameters=analyzer.Parameters(control=control))
    assert "only 1 timeout" in " ".join(found.verdict.reasons)
    assert "NaN" not in json.dumps(found.to_dict())
