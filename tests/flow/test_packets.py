"""From a packet log to parameters and a path."""

import json

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer import Parameters
from analyzer.trace import attempts
from tests.flow.systems import (
    FLOOR,
    RAMPS,
    TIMEOUTS,
    frame_of,
    rebuild_scenario,
    scenario,
    simulated,
    three_nodes,
)

RATE = Parameters(control="rate")


def analyze(source, **arguments):
    return analyzer.analyze(source, replay=False, **arguments)


@pytest.mark.parametrize(
    ("variant", "delay"),
    [
        ({}, 0.0),
        ({}, 0.03),
        ({"packets": {"pacing": "poisson"}}, 0.01),
        ({"packets": {"jitter": "1ms"}}, 0.02),
        ({"packets": {"burst": 2000}}, 0.0),
        ({"log": {"late_acks": False}}, 0.02),
        ({"log": {"capacity": True}}, 0.0),
        ({"each": {"jumps": [[20, 200_000], [41, 1000]]}}, 0.0),
    ],
    ids=str,
)
def test_parameters_are_inferred(variant, delay):
    found = analyze(simulated(three_nodes(90, delay, **variant)))
    values = found.parameters
    assert values.timeout == pytest.approx(np.add(TIMEOUTS, delay), rel=1e-3)
    assert values.ramp == pytest.approx(RAMPS, rel=0.05)
    assert values.floor == pytest.approx([FLOOR] * 3, rel=0.1)
    assert values.backoff == (0, 0, 0)
    assert values.base_delay == pytest.approx(delay, abs=0.001)
    assert values.capacity == pytest.approx(500_000, rel=0.06)
    assert found.verdict.level == "trusted"


def test_back_off_and_cost_are_inferred():
    document = three_nodes(90, each={"backoff": 0.3})
    document["nodes"][1]["cost"] = 2
    values = analyze(simulated(document)).parameters
    assert values.backoff == pytest.approx([0.3] * 3, abs=0.01)
    assert values.cost == pytest.approx([1, 2, 1], rel=0.03)


@pytest.mark.parametrize("pacing", ["even", "poisson"])
@pytest.mark.parametrize("blur", ["rounded to a packet time", "one node's ACKs delayed"])
def test_blurred_times_do_not_pass_for_costs(pacing, blur):
    frame = frame_of(three_nodes(40, 0.01, packets={"pacing": pacing}))
    delayed = pl.col("time") + 0.0005 * ((pl.col("event") == "ack") & pl.col("node").eq_missing("a"))
    values = analyze(
        frame.with_columns(pl.col("time").round(3) if "rounded" in blur else delayed).sort("time", "node")
    ).parameters
    assert values.cost == (1, 1, 1)
    assert values.capacity == pytest.approx(500_000, rel=0.06)


def test_a_real_request_log_in_milliseconds_gives_the_same_slope(samples, few_replays):
    rows = pl.read_parquet(samples / "udp_real.parquet")
    sent, answered = (
        rows.filter(event="tx"),
        rows.filter(pl.col("event") != "tx").unique(["node", "seq"], keep="first"),
    )
    requests = sent.join(answered, on=["node", "seq"], suffix="_end").select(
        client="node",
        start_ms=(1000 * pl.col("time")).round(),
        latency_ms=(1000 * (pl.col("time_end") - pl.col("time"))).round(),
        bytes="size",
        timed_out=pl.col("event_end") == "timeout",
    )
    coarse, exact = analyzer.analyze(requests), analyzer.analyze(rows).slope
    assert coarse.parameters.cost == (1, 1, 1)
    assert np.all(np.less(exact.low, coarse.slope.gradient) & np.less(coarse.slope.gradient, exact.high))


def test_a_rate_jump_after_the_last_packet_counts():
    """At a rate of 0 in a timeout period, no ACK ever comes to end it."""
    found = analyze(simulated(three_nodes(90, each={"jumps": [[41, 0]]})))
    assert found.parameters.ramp == pytest.approx(RAMPS, rel=0.01)


def test_capacity_is_recovered():
    document = three_nodes(30)
    times = np.linspace(1, 29, 5000)
    error = rebuild_scenario(document).path.system.capacity.at(times) / scenario(document).system.capacity.at(
        times
    )
    assert np.quantile(np.abs(error - 1), 0.9) < 0.01


def gradient_errors(seed, base_delay):
    """Return the relative errors of the gradient from packets of 500 and of 50 bytes."""

    def gradient(kind, size):
        document = three_nodes(8.5, base_delay, seed=seed, packets={"size": size}) | {"kind": kind}
        return np.array(analyze(simulated(document), force=True, parameters=RATE).ipa.gradient)

    exact = gradient("fluid", 500)
    return [np.linalg.norm(gradient("packet", size) - exact) / np.linalg.norm(exact) for size in (500, 50)]


@pytest.mark.parametrize("base_delay", [0.0, 0.02])
def test_the_packet_gradient_converges_to_the_fluid_one(base_delay):
    """50-byte packets make 75,000 of them, over nine or ten cycles."""
    coarse, fine = np.transpose([gradient_errors(seed, base_delay) for seed in range(9)])
    assert np.median(fine) <= 0.03
    assert np.median(fine) < np.median(coarse) / 2
    assert np.mean(fine) <= 0.03


def test_a_log_that_starts_and_ends_in_mid_flight():
    frame = frame_of(three_nodes(60))
    first = frame.filter(event="timeout")["time"][500]
    found = analyze(frame.filter(pl.col("time").is_between(first, 55.3)))
    assert found.skipped["ack rows with no earlier tx"] > 0
    assert found.parameters.ramp == pytest.approx(RAMPS, rel=0.01)
    assert found.verdict.level == "trusted"


def test_neither_row_order_nor_batches_change_the_result(monkeypatch):
    frame = frame_of(three_nodes(30))
    whole = analyze(frame)
    assert analyze(frame.sample(fraction=1, shuffle=True, seed=0)) == whole
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", 4096)
    pieces = analyze(frame)
    assert pieces.counts == whole.counts
    assert pieces.ipa.gradient == pytest.approx(whole.ipa.gradient, rel=1e-3)


def test_a_flag_beats_metadata_which_beats_inference():
    trace = simulated(three_nodes(10, log={"metadata": True}))
    del trace.metadata["nodes"]["c"]
    values = analyze(trace, parameters=Parameters(ramp={"a": 310_000})).parameters
    assert values.source["ramp"] == ("flag", "metadata", "inferred")
    assert values.ramp[:2] == (310_000, 400_000)


def test_a_log_without_timeout_rows_takes_them_from_the_given_timeouts():
    frame = frame_of(three_nodes(20))
    given = Parameters(timeout=dict(zip("abc", TIMEOUTS, strict=True)))
    found = analyze(frame.filter(pl.col("event") != "timeout"), parameters=given)
    assert found.counts == analyze(frame).counts
    assert "no timeout rows" in found.warnings[0]


def test_no_timeouts_give_zero_derivatives_and_say_how_close_it_was():
    quiet = three_nodes(10, 0.02, {"kind": "steady", "rate": 500_000}, {"ramp": 0}, log={"metadata": True})
    found = analyzer.analyze(simulated(quiet))
    assert found.ipa.gradient == found.slope.gradient == (0, 0, 0)
    assert found.round_trip.closest == pytest.approx(found.round_trip.longest[0] / 0.08)
    assert 0.26 < found.round_trip.closest < 0.29


def test_the_parameters_of_the_real_sample(samples):
    values = analyze(samples / "udp_real.parquet").parameters
    assert values.timeout == pytest.approx([0.06, 0.08, 0.1], rel=0.03)
    assert values.ramp == pytest.approx([120_000, 160_000, 200_000], rel=0.03)
    assert values.floor == pytest.approx([16_000] * 3, rel=0.03)


@pytest.mark.parametrize("name", ["udp_1", "udp_2"])
def test_real_udp_recordings(reference_data, name):
    known = json.loads((reference_data / "kernel" / "expected.json").read_text())[name]["recorded"]
    found = analyze(reference_data / "kernel" / f"{name}.parquet")
    assert found.parameters.timeout == pytest.approx([0.06, 0.08, 0.1], rel=0.03)
    assert found.parameters.ramp == pytest.approx([120_000, 160_000, 200_000], rel=0.03)
    assert found.parameters.floor == pytest.approx([16_000] * 3, rel=0.03)
    assert found.goodput.total == pytest.approx(known["goodput"], rel=0.002)
    assert sum(found.counts.timeouts) == known["timeouts"]


def test_packet_logs_of_an_independent_simulator(reference_data):
    for name, known in json.loads((reference_data / "packet" / "expected.json").read_text()).items():
        values = analyze(reference_data / "packet" / f"{name}.parquet").parameters
        for parameter in ("timeout", "ramp", "floor"):
            assert getattr(values, parameter) == pytest.approx(known[parameter], rel=0.1), name
        assert values.base_delay == pytest.approx(known["base_delay"], abs=0.002), name
