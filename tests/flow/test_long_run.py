"""Long-run IPA, against the slope of reruns."""

import json

import numpy as np
import pytest

import analyzer
from analyzer.flow.ipa.recursion import contributions, forward
from analyzer.flow.ipa.tape import record
from analyzer.flow.simulators.fluid import run_fluid
from benchmarks import many_nodes
from tests.flow.systems import FEATURES, random_fluid, rebuild_scenario, scenario, simulated, three_nodes


def long_run(document):
    return analyzer.analyze(simulated(document), replay=False).ipa.long_run


def slope_of_reruns(document):
    """Return the slopes across ±10% of each timeout, and of a factor on all, in one long rerun."""
    system = scenario(document | {"duration": 5000, "seed": 999}).system
    timeouts = system.policies.timeout

    def across(step):
        up, down = (run_fluid(system.with_timeouts(timeouts + sign * step)).good.sum() for sign in (1, -1))
        return (up - down) / 2 / system.duration

    return np.array([across(step) / step.sum() for step in 0.1 * np.diag(timeouts)]), across(
        0.1 * timeouts
    ) / 0.1


def drawn(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 6))
    nodes = [
        {
            "name": f"n{index}",
            "timeout": rng.uniform(0.05, 0.12),
            "ramp": rng.uniform(5e5, 15e5) / count,
            "floor": rng.uniform(5e4, 15e4) / count,
        }
        for index in range(count)
    ]
    return three_nodes(300, seed=seed) | {"kind": "fluid", "nodes": nodes}


@pytest.mark.long
def test_random_systems_have_the_slope_of_reruns():
    together, holding = [], []
    for seed in range(90):
        found, (gradient, joint) = long_run(drawn(seed)), slope_of_reruns(drawn(seed))
        together.append(abs(found.together.value / joint - 1))
        assert found.holds == (found.doubt is None)
        if found.holds:
            holding.append(np.linalg.norm(found.gradient - gradient) / np.linalg.norm(gradient))
    assert np.median(together) <= 0.1
    assert np.mean(together) <= 0.12
    assert len(holding) >= 36
    assert np.median(holding) <= 0.1
    assert np.mean(holding) <= 0.15
    assert np.count_nonzero(np.array(holding) > 0.5) <= len(holding) / 20


def test_on_a_steady_link_it_is_the_derivative_of_one_cycle():
    document = drawn(3) | {"capacity": {"kind": "steady", "rate": 5e5}}
    document["nodes"] = [document["nodes"][0] | {"ramp": 1e6}]
    found, (_, joint) = long_run(document), slope_of_reruns(document)
    assert found.together.value == pytest.approx(joint, rel=0.01)
    assert (found.holds, found.grazing) == (True, 0)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_adjoint_with_a_clock_equals_the_forward_form(feature):
    path = rebuild_scenario(random_fluid(2, {feature})).path
    recorded = record(path, 0, 25)
    tape = recorded.tape
    tape.read_clock[recorded.busy_read[1::2]] = -0.3
    gradient = np.bincount(tape.steps["node"], contributions(tape, 7.0), tape.nodes)
    runs = [forward(tape, node) for node in range(tape.nodes)]
    assert any(run.clock.any() for run in runs)
    np.testing.assert_allclose(
        gradient, [25 * run.goodput.sum() + 7 * run.clock[-1] for run in runs], rtol=1e-8, atol=1e-8
    )


def test_the_extended_model_agrees_with_the_tape():
    document = drawn(5) | {"duration": 100, "base_delay": 0.01}
    plain, roomy = long_run(document), long_run(document | {"queue": {"buffer": 1e9}})
    assert roomy.together.value == pytest.approx(plain.together.value, rel=0.03)
    assert roomy.grazing == pytest.approx(plain.grazing, abs=0.03)


def test_a_timeout_that_round_trips_graze_does_not_hold():
    found = long_run(three_nodes(300) | {"kind": "fluid"})
    assert found.grazing > 0.1
    assert "peak near a timeout" in found.doubt


def test_packets_of_nodes_with_a_back_off_factor_get_a_slope_and_no_long_run_figure(few_replays):
    document = three_nodes(60, seed=3, each={"backoff": 0.24})
    found = analyzer.analyze(simulated(document))
    assert found.ipa.long_run is None
    assert "several times in a row" in found.notes[0]
    truth = many_nodes.true_slopes(document, np.ones((1, 3)), 1000).sum()
    assert found.slope.together.low < truth < found.slope.together.high
    assert long_run(document | {"kind": "fluid"}) is not None


@pytest.mark.parametrize("seed", [10, 1001])
def test_the_interval_holds_where_an_erratic_link_brings_the_derivative_near_zero(seed):
    document = many_nodes.erratic_system(seed)
    together = long_run(document).together
    truth = many_nodes.true_slopes(document, np.ones((1, len(document["nodes"]))), 2000).sum()
    assert together.low < truth < together.high


def test_the_real_sample_has_the_slope_of_its_replays(samples, few_replays):
    found = analyzer.analyze(samples / "udp_real.parquet")
    together = found.ipa.long_run.together
    assert together.low < found.slope.together.value < together.high < 0


@pytest.mark.parametrize("name", ["udp_1", "udp_2"])
def test_real_recordings_have_the_slope_of_real_reruns(reference_data, name):
    reruns = json.loads((reference_data / "kernel" / "expected.json").read_text())[name]["reruns"]
    shorter, longer = (
        next(one["goodput"] for one in reruns if one["timeout"]["b"] == b) for b in (0.064, 0.096)
    )
    found = analyzer.analyze(reference_data / "kernel" / f"{name}.parquet", replay=False).ipa.long_run
    assert found.together.value == pytest.approx((longer - shorter) / 0.4, rel=0.1)
