"""The flow model with the paper's assumptions lifted."""

import numpy as np
import pytest

import analyzer
from analyzer.flow.simulators.differences import finite_jacobian
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import run_packets
from tests.flow.systems import FEATURES, random_fluid, scenario, simulated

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
    for seed in range(20):
        document = extended(seed, extensions)
        system, found = scenario(document).system, analyzer.analyze(simulated(document), replay=False)
        np.testing.assert_allclose(found.goodput.per_node, run_fluid(system).good[0] / 15, atol=1e-8)
        differences = finite_jacobian(system)
        if not np.isnan(differences).any():
            compared += bool(differences.any())
            atol = 1e-5 * max(np.abs(differences).max(), 1)
            np.testing.assert_allclose(found.ipa.jacobian, differences, rtol=0, atol=atol, err_msg=seed)
    assert compared >= 14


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


@pytest.mark.parametrize("feature", FEATURES)
def test_a_buffer_that_never_fills_changes_nothing(feature):
    for seed in range(3):
        document = random_fluid(seed, {feature})
        roomy = document | {"queue": {"buffer": 1e6}}
        plain, found = (analyzer.analyze(simulated(one), replay=False) for one in (document, roomy))
        np.testing.assert_allclose(found.goodput.per_node, plain.goodput.per_node, rtol=1e-7)
        np.testing.assert_allclose(found.ipa.jacobian, plain.ipa.jacobian, rtol=1e-5, atol=1e-5)
