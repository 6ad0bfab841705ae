"""The flow model with the paper's assumptions lifted."""

import json

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer import InputError
from analyzer.flow.simulators.differences import finite_jacobian
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.scenario import read_scenario
from tests.flow.systems import FEATURES, WANDERING, random_fluid, rerun, scenario, simulated, three_nodes

EXTENSIONS = (
    "delays",
    "max_rate",
    "demand",
    "resends",
    "buffer",
    "capacities",
    "proportional",
    "buffer max_rate delays",
    "demand resends max_rate",
    "demand capacities proportional delays",
)


def extended(seed, extensions, features=None):
    rng = np.random.default_rng([seed, 1])
    if features is None:
        features = {name for name in FEATURES if name != "equal_timeouts" and rng.random() < 0.3}
    document = random_fluid(seed, features) | {"duration": 15, "queue": {}}
    count = len(document["nodes"])

    def wandering(mean, **more):
        return {"kind": "random", "mean": mean, "spread": 0.6, "hold": 2, **more}

    for node in document["nodes"]:
        keys = {
            "delays": {"base_delay": rng.uniform(0, 0.7) * node["timeout"]},
            "max_rate": {"max_rate": rng.uniform(10, 16) / count},
            "demand": {
                "demand": wandering(rng.uniform(6, 11) / count, law=["uniform", "on_off"][seed % 3 == 0])
            },
            "resends": {"resends": int(rng.integers(1, 3))},
            "capacities": {"capacity": wandering(rng.uniform(6, 14))},
            "proportional": {"cost": rng.uniform(0.5, 2)},
        }
        for name in extensions.split():
            node |= keys.get(name, {})
    if "buffer" in extensions:
        document["queue"]["buffer"] = rng.uniform(2, 7)
    if "proportional" in extensions:
        document["queue"]["sharing"] = "proportional"
    return document


@pytest.mark.parametrize("extensions", EXTENSIONS)
def test_each_extension_equals_finite_differences(extensions):
    compared = 0
    for seed in range(12):
        document = extended(seed, extensions)
        system, found = scenario(document).system, analyzer.analyze(simulated(document), replay=False)
        np.testing.assert_allclose(found.goodput.per_node, run_fluid(system).good[0] / 15, atol=1e-8)
        differences = finite_jacobian(system)
        if not np.isnan(differences).any():
            compared += bool(differences.any())
            atol = 1e-5 * max(np.abs(differences).max(), 1)
            np.testing.assert_allclose(found.ipa.jacobian, differences, rtol=0, atol=atol, err_msg=seed)
    assert compared >= 9


@pytest.mark.parametrize("extensions", EXTENSIONS)
def test_tiny_packets_act_as_the_fluid_does(extensions):
    """The two simulators share no code."""
    errors = []
    for seed in range(7):
        document = extended(seed, extensions, set()) | {"duration": 8}
        fluid, one = (
            run_fluid(scenario(document).system),
            scenario(document | {"kind": "packet", "packets": {"size": 0.002}}),
        )
        packet = run_packets(one.system, one.packets, 0)
        errors.append(np.abs(np.subtract(packet[:2], fluid[:2])).max() / fluid.sent.max())
    assert np.median(errors) < 0.005
    assert np.mean(errors) < 0.005


@pytest.mark.parametrize("feature", FEATURES)
def test_a_buffer_that_never_fills_changes_nothing(feature):
    for seed in range(3):
        document = random_fluid(seed, {feature})
        roomy = document | {"queue": {"buffer": 1e6}}
        plain, found = (analyzer.analyze(simulated(one), replay=False) for one in (document, roomy))
        np.testing.assert_allclose(found.goodput.per_node, plain.goodput.per_node, rtol=1e-7)
        np.testing.assert_allclose(found.ipa.jacobian, plain.ipa.jacobian, rtol=1e-5, atol=1e-5)


def one_node(node=None, **more):
    keys = {"name": "a", "timeout": 0.5, "ramp": 0, "floor": 2, "start_rate": 20, **(node or {})}
    return {
        "kind": "fluid",
        "duration": 3,
        "capacity": {"kind": "steady", "rate": 10},
        "nodes": [keys],
        **more,
    }


def test_an_overflow_solved_on_paper():
    """At α = 20 and B = 10 a buffer of 2 is full at 0.2, where the wait is 0.2. Half of what follows is lost,
    so the node backs off at 0.2 + θ = 0.7, which ends the overflow, and recovers at 0.7 + θ. It sends 14 + 2
    · 2.3 and loses 10 θ, so G = 8.6, and G' = (20 − 2) − 2 · 10."""
    trace = simulated(one_node(queue={"buffer": 2}))
    found, events = analyzer.analyze(trace, replay=False), analyzer.events(trace)
    assert (found.goodput.total, found.ipa.gradient[0]) == pytest.approx((8.6 / 3, -2 / 3))
    assert (found.parameters.buffer, found.parameters.source["buffer"]) == (2, "metadata")
    known = {
        "overflow_start": (0.2, 0),
        "timeout_start": (0.7, 1),
        "overflow_end": (0.7, 1),
        "timeout_end": (1.2, 2),
    }
    for event, expected in known.items():
        time, _, _, shift = events.filter(event=event).row(0)[:4]
        assert (time, shift) == pytest.approx(expected)


def test_a_backlog_solved_on_paper():
    """Demand of 6 meets a limit of 4 for a second. The backlog of 2 then drains at 4 − 3."""
    demand = {"kind": "scheduled", "steps": [[0, 6], [1, 3]]}
    document = one_node({"demand": demand, "max_rate": 4, "start_rate": 4}) | {"duration": 4}
    events = analyzer.events(simulated(document))
    assert events.select("event", "time").rows() == [("demand_jump", 1), ("backlog_end", pytest.approx(3))]
    assert analyzer.analyze(simulated(document), replay=False).goodput.total == pytest.approx(15 / 4)


def test_a_stored_fluid_log_keeps_its_extensions_and_is_replayed(tmp_path):
    (tmp_path / "two.toml").write_text(
        'kind = "fluid"\nduration = 200\n[queue]\nsharing = "proportional"\n'
        '[capacity]\nkind = "random"\nmean = 10\n'
        '[[nodes]]\nname = "a"\ntimeout = 0.4\nramp = 2\nfloor = 1\ndemand = 4\nbase_delay = 0.1\n'
        '[[nodes]]\nname = "b"\ntimeout = 0.5\nramp = 3\nfloor = 1\nmax_rate = 15\ncapacity = 13\n'
    )
    analyzer.simulate(tmp_path / "two.toml", tmp_path / "two.parquet")
    assert json.loads(pl.read_parquet_metadata(tmp_path / "two.parquet")["ipa_analyzer"])["format"] == 2
    found, system = (
        analyzer.whatif(tmp_path / "two.parquet", scale=0.7),
        read_scenario(tmp_path / "two.toml").system,
    )
    truth = run_fluid(system.with_timeouts(found.timeout)).good.sum() / 200
    assert found.verdict.reasons == ()
    assert found.predicted.goodput == pytest.approx(truth, rel=0.02)


def test_a_fluid_log_with_the_wrong_buffer_is_unsupported():
    trace = simulated(extended(3, "buffer") | {"duration": 60, "queue": {"buffer": 2}})
    assert analyzer.analyze(trace, replay=False).verdict.level != "unsupported"
    wrong = analyzer.analyze(trace, replay=False, parameters=analyzer.Parameters(buffer=4))
    assert "do not follow from these parameters" in wrong.verdict.reasons[0]


@pytest.mark.parametrize(
    ("node", "queue", "message"),
    [
        ({"demand": 5}, {"buffer": 2}, "both a buffer and demand"),
        ({"capacity": 5}, {"buffer": 2}, "one capacity for all"),
        ({}, {"slowdown": 0.01}, "no packets to skip or to count"),
        ({"base_delay": 0.6}, {}, "longer than the base delay"),
        ({"demand": {"kind": "scheduled", "steps": [[1, 5]]}}, {}, r"nodes\[1\].demand.steps"),
    ],
)
def test_a_scenario_without_an_exact_solution_is_refused(node, queue, message):
    with pytest.raises(InputError, match=message):
        simulated(one_node(node, queue=queue))


@pytest.mark.parametrize(
    "more",
    [
        {"each": {"demand": 130_000}},
        {"each": {"capacity": WANDERING}},
        {"each": {"capacity": WANDERING}, "queue": {"sharing": "proportional"}},
    ],
    ids=["demand", "capacities", "proportional"],
)
def test_a_packet_log_that_states_its_demand_or_capacities_is_replayed(more):
    document = three_nodes(40, packets={"size": 1000}, log={"metadata": True, "capacity": True}, **more)
    found = analyzer.whatif(simulated(document), scale=0.7)
    truth = rerun(document, found.timeout, [document["seed"]]).sum()
    assert found.predicted.goodput == pytest.approx(truth, rel=0.05)
