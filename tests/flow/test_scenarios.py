import numpy as np
import pytest

import analyzer
from analyzer import InputError
from tests.flow.systems import scenario, simulated, three_nodes


@pytest.mark.parametrize("law", ["uniform", "lognormal", "pareto", "on_off"])
def test_each_law_has_the_mean_asked_for(law):
    link = {"kind": "random", "law": law, "mean": 100, "spread": 0.3, "hold": 0.01}
    assert scenario(three_nodes(500, capacity=link)).system.capacity.mean(0, 500) == pytest.approx(
        100, rel=0.02
    )


def test_a_mahimahi_link_loops(tmp_path):
    (tmp_path / "link").write_text("10\n20\n20\n200\n")
    link = {"kind": "mahimahi", "file": str(tmp_path / "link"), "window": "100ms"}
    rates = scenario(three_nodes(0.4, capacity=link)).system.capacity.rate
    np.testing.assert_allclose(rates, [45_000, 15_000, 45_000, 15_000])


def test_the_seed_decides_the_trace(samples, tmp_path):
    for name, seed in (("first", 5), ("again", 5), ("other", 6)):
        analyzer.simulate(samples / "three_senders.toml", tmp_path / name, seed=seed)
    assert (
        (tmp_path / "first").read_bytes()
        == (tmp_path / "again").read_bytes()
        != (tmp_path / "other").read_bytes()
    )


@pytest.mark.parametrize("name", ["three_senders", "heavy_tail"])
def test_the_samples_are_what_their_scenarios_make(samples, tmp_path, name):
    analyzer.simulate(samples / f"{name}.toml", tmp_path / "made")
    made, kept = (
        analyzer.analyze(file, replay=False) for file in (tmp_path / "made", samples / f"{name}.parquet")
    )
    assert made.goodput.per_node == pytest.approx(kept.goodput.per_node, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "format version 3 is later"),
        ({"duration": "soon"}, "duration: 'soon' is not valid"),
        ({"duration": float("nan")}, "duration: nan is not a finite number"),
        ({"durration": 3}, "'durration' was unexpected"),
        ({"base_delay": "70ms"}, r"nodes\[1\].timeout: it must be longer than the base delay"),
        ({"capacity": {"kind": "scheduled", "steps": [[1, 5]]}}, "capacity.steps: the times must start at 0"),
        ({"capacity": {"kind": "random", "mean": 5, "hold": 1e-9}}, "more often than the limit"),
        ({"packets": {"size": 1e-3}}, "past the limit of 200,000,000"),
        (
            {"nodes": [{"name": "n", "count": 10**7, "timeout": 1, "ramp": 1, "floor": 1}]},
            "more nodes than the limit",
        ),
    ],
)
def test_a_bad_scenario_is_refused_by_place_and_cause(change, message):
    with pytest.raises(InputError, match=message):
        simulated(three_nodes() | change)
