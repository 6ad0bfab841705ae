import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings

import analyzer
from analyzer.flow.ipa.derivatives import differentiate
from analyzer.flow.ipa.events import event_sequence
from analyzer.flow.simulators.differences import finite_jacobian
from analyzer.flow.simulators.logs import simulate_trace
from tests.flow.systems import (
    FEATURES,
    fluid_documents,
    random_fluid,
    rebuild,
    rebuild_scenario,
    scenario,
    simulated,
)


def derivatives(document):
    fit = rebuild_scenario(document)
    return differentiate(fit.path, fit.start, fit.end, jacobian=True)


def agrees_with_differences(document):
    """None where the order of events changes."""
    differences = finite_jacobian(scenario(document).system)
    if np.isnan(differences).any():
        return None
    return np.abs(derivatives(document).jacobian - differences).max() <= 1e-5 * max(
        np.abs(differences).max(), 1
    )


@given(fluid_documents)
def test_ipa_equals_finite_differences(document):
    agrees = agrees_with_differences(document)
    assume(agrees is not None)
    assert agrees


@pytest.mark.parametrize("feature", FEATURES)
def test_each_generalisation_equals_finite_differences(feature):
    outcomes = [agrees_with_differences(random_fluid(seed, {feature})) for seed in range(12)]
    assert False not in outcomes
    assert outcomes.count(None) <= 1


@given(fluid_documents)
def test_the_adjoint_equals_the_forward_form(document):
    found = derivatives(document)
    np.testing.assert_allclose(
        found.gradient, found.jacobian.sum(axis=0), atol=1e-9 * np.abs(found.jacobian).max()
    )
    np.testing.assert_array_equal(found.local, found.jacobian.diagonal())


def one_node(**node):
    nodes = [{"name": "a", "timeout": 0.2, "ramp": 4, "floor": 2, "start_rate": 10, **node}]
    return {"kind": "fluid", "duration": 1.3, "capacity": {"kind": "steady", "rate": 10}, "nodes": nodes}


def test_a_case_solved_on_paper():
    """The rate starts at B = 10 and ramps at r = 4, so what is sent at u waits r u² / 2B.

    That reaches θ = 0.2 at u = 1, with u' = B / (r u) = 2.5. The node backs off at τ = u + θ = 1.2, so τ' =
    3.5, from α = 14.8 to 2. The trace ends at T = 1.3, when all sent from u to T − θ = 1.1 has timed out. G =
    A(τ) + 2 (T − τ) − 2 (A(1.1) − A(1)) = 14.88 + 0.2 − 2 · 1.42 = 12.24. G' = (14.8 − 2) τ' − 2 (−α(1.1) −
    α(1) u') = 44.8 + 2 (14.4 + 35) = 143.6.
    """
    found = analyzer.analyze(simulated(one_node()), replay=False)
    assert found.goodput.total == pytest.approx(12.24 / 1.3, rel=1e-12)
    assert found.ipa.gradient[0] == pytest.approx(143.6 / 1.3, rel=1e-12)
    assert found.ipa.elasticity[0] == pytest.approx(143.6 * 0.2 / 12.24, rel=1e-12)
    events = analyzer.events(simulated(one_node()))
    assert events.columns[:3] == ["time", "event", "node"]
    assert events.filter(event="timeout_start").row(0)[:4] == (
        pytest.approx(1.2),
        "timeout_start",
        "a",
        pytest.approx(3.5),
    )


def test_a_busy_period_that_a_timeout_opens():
    """An outside jump drains the queue. The timeout that then arrives raises the rate to a floor above B."""
    document = one_node(timeout=1.0, floor=14, start_rate=30, ramp=0.1, jumps=[[0.32, 0.0]])
    document |= {"duration": 6, "base_delay": 0.8}
    path = rebuild_scenario(document).path
    assert np.isin(path.busy_start, path.periods.start).any()
    assert agrees_with_differences(document)


@settings(max_examples=30)
@given(fluid_documents)
def test_event_time_derivatives_equal_finite_differences(document):
    base = scenario(document)
    timeouts, step = base.system.policies.timeout, 1e-8

    def events(move):
        moved = base.system.with_timeouts(timeouts + move * (np.arange(len(timeouts)) == 0))
        found = event_sequence(rebuild(simulate_trace(replace(base, system=moved))).path, np.array([0]))
        order = np.lexsort((found.time, found.node, found.event.astype(str)))
        return found.event[order].tolist(), found.time[order], found.shift[order, 0]

    (names, _, shift), up, down = events(0), events(step), events(-step)
    assume(
        len(set(timeouts)) == len(timeouts)
        and names == up[0] == down[0]
        and np.abs(shift).max(initial=0) < 1e4
    )
    np.testing.assert_allclose(shift, (up[1] - down[1]) / (2 * step), rtol=1e-3, atol=1e-3)


def test_a_nearly_tangent_crossing_is_named():
    """The queue grows at 1% of the capacity, so the round trip creeps up to the timeout."""
    found = analyzer.analyze(simulated(one_node(ramp=0, start_rate=10.1) | {"duration": 21}), replay=False)
    (tangent,) = found.ipa.tangents
    assert (tangent.node, tangent.event) == ("a", "timeout_start")
    assert (tangent.time, tangent.gap) == pytest.approx((20.2, 0.1 / 10.1))


def test_each_window_is_the_derivative_of_that_stretch():
    trace = simulated(random_fluid(3, set()) | {"duration": 200})
    windows = analyzer.analyze(trace, replay=False).ipa.windows
    assert len(windows) == 8
    assert windows[2] == pytest.approx(analyzer.analyze(trace, replay=False, since=50, until=75).ipa.gradient)


def test_fluid_logs_of_an_independent_simulator(reference_data):
    for name, known in json.loads((reference_data / "fluid" / "expected.json").read_text()).items():
        file = reference_data / "fluid" / f"{name}.parquet"
        found, events = analyzer.analyze(file, replay=False), analyzer.events(file)
        np.testing.assert_allclose(found.goodput.per_node, known["goodput"], rtol=1e-6, err_msg=name)
        np.testing.assert_allclose(found.ipa.jacobian, known["jacobian"], rtol=1e-6, atol=1e-9, err_msg=name)
        for event in ("busy_start", "busy_end"):
            times = events.filter(pl.col("event") == event)["time"]
            np.testing.assert_allclose(times, known[f"{event}s"], atol=1e-9, err_msg=name)
