import numpy as np
import polars as pl
import pytest

import analyzer
from tests.flow.systems import frame_of, simulated, three_nodes

pytestmark = pytest.mark.usefixtures("few_replays")


def verdict(source, **arguments):
    found = analyzer.analyze(source, **arguments).verdict
    return found.level, " ".join(found.reasons)


def test_a_sound_trace_is_trusted(samples):
    assert verdict(samples / "udp_real.parquet") == ("trusted", "")


def test_the_whole_real_recording_is_trusted(reference_data):
    assert verdict(reference_data / "kernel" / "udp_1.parquet") == ("trusted", "")


def test_two_cycles_are_caution():
    level, reasons = verdict(simulated(three_nodes(2)))
    assert level == "caution"
    assert "only 2 cycles" in reasons


@pytest.mark.parametrize("late_acks", [True, False])
def test_separate_queues_are_unsupported(late_acks):
    parts = []
    for index in range(3):
        document = three_nodes(40, seed=index, log={"late_acks": late_acks})
        parts.append(frame_of(document | {"nodes": document["nodes"][index : index + 1]}))
    level, reasons = verdict(pl.concat(parts))
    assert level == "unsupported"
    assert "do not share one" in reasons


@pytest.mark.parametrize("late_acks", [True, False])
def test_random_loss_is_unsupported_and_has_no_derivatives_unless_forced(late_acks):
    trace = simulated(three_nodes(40, packets={"loss": 0.01}, log={"late_acks": late_acks}))
    found = analyzer.analyze(trace)
    assert found.verdict.level == "unsupported"
    assert "from loss and not from delay" in found.verdict.reasons[0]
    assert (found.ipa, found.slope, found.advice) == (None, None, None)
    assert found.goodput.total > 0
    assert sum(found.audit.timeouts) == sum(found.counts.timeouts)
    assert analyzer.analyze(trace, force=True).slope is not None
    assert analyzer.tune(trace).predicted is None
    assert analyzer.whatif(trace, {"a": "50ms"}).predicted is None


def test_a_buffer_that_overflows_within_timeout_periods_is_not_trusted():
    frame = frame_of(three_nodes(40))
    sent = pl.col("time").min().over("node", "seq")
    dropped = (pl.col("event") == "ack") & (pl.col("time") - sent > 0.12)
    level, reasons = verdict(frame.filter(~dropped))
    assert level != "trusted"
    assert "were lost, and not just late" in reasons


def test_nodes_with_another_policy_are_unsupported():
    """Their rates jump at random, and the log does not say so."""
    rng, document = np.random.default_rng(0), three_nodes(40)
    for node in document["nodes"]:
        node["jumps"] = rng.uniform(0, [40, 400_000], (150, 2)).tolist()
    level, reasons = verdict(frame_of(document).filter(pl.col("event") != "rate"))
    assert level == "unsupported"
    assert "do not just ramp up and back off" in reasons


def test_a_replay_that_misses_the_trace_is_not_trusted():
    """The log's own capacity rows overstate the link by half."""
    frame = frame_of(three_nodes(60, log={"capacity": True})).with_columns(pl.col("value") * 1.5)
    level, reasons = verdict(frame)
    assert level == "unsupported"
    assert "A replay at today's timeouts misses" in reasons


@pytest.mark.parametrize(
    ("tick", "expected"), [(0.001, "trusted"), (0.004, "caution"), (0.02, "unsupported")]
)
def test_a_coarse_clock_lowers_the_verdict(tick, expected):
    frame = frame_of(three_nodes(30, 0.02)).with_columns((pl.col("time") / tick).floor() * tick + 1.7e9)
    level, reasons = verdict(frame)
    assert level == expected
    assert (f"clock ticks every {1000 * tick:g} ms" in reasons) == (level != "trusted")


@pytest.mark.parametrize(
    ("tables", "tick", "expected"),
    [
        ({}, 1e-9, "trusted"),
        ({}, 0.001, "caution"),
        ({"packets": {"jitter": 0.001}}, 1e-9, "caution"),
        ({"log": {"capacity": True}}, 0.001, "trusted"),
    ],
    ids=["measured", "hidden by the clock", "hidden by jitter", "logged"],
)
def test_an_erratic_link_is_trusted_only_if_its_capacity_shows(tables, tick, expected):
    erratic = {"kind": "random", "mean": 500_000, "law": "lognormal", "spread": 0.5, "hold": 0.1}
    frame = frame_of(three_nodes(60, 0.02, erratic, **tables))
    level, reasons = verdict(frame.with_columns((pl.col("time") / tick).round() * tick))
    assert level == expected
    assert ("hid its capacity" in reasons) == (level != "trusted")


def test_a_log_without_acks_is_unsupported():
    level, reasons = verdict(frame_of(three_nodes(5)).filter(pl.col("event") != "ack"))
    assert level == "unsupported"
    assert "ever acknowledged" in reasons
