"""Simulating, analysing and pooling without files."""

import copy
import json
import tomllib

import numpy as np
import pytest

import analyzer
from tests.flow.systems import three_nodes

FLUID = three_nodes(40) | {"kind": "fluid", "log": {}}


def report(result):
    return result.to_dict() | {"file": None}


@pytest.mark.parametrize("name", ["three_senders.toml", "service.toml"])
def test_a_trace_in_memory_is_the_one_that_would_be_written(samples, tmp_path, name):
    document = tomllib.loads((samples / name).read_text()) | {"duration": np.float32(20)}
    trace = analyzer.simulate(document, seed=np.int64(3), timeouts="300ms")
    rows = analyzer.simulate(document, tmp_path / "written", seed=3, timeouts=[0.3] * len(trace.nodes))
    assert analyzer.convert(trace, tmp_path / "converted").rows == rows
    found, written = (analyzer.analyze(each, replay=False) for each in (trace, tmp_path / "written"))
    assert report(found) == report(written)
    assert found.parameters.timeout == pytest.approx([0.3] * len(trace.nodes))


def test_lists_follow_the_nodes_of_the_results_and_the_scenario_is_not_changed():
    document = FLUID | {"nodes": (FLUID["nodes"][2], FLUID["nodes"][0] | {"count": 2})}
    before = copy.deepcopy(document)
    trace = analyzer.simulate(document, timeouts=np.array([0.05, 0.07, 0.09]))
    found = analyzer.analyze(trace, replay=False)
    assert (found.nodes, found.parameters.timeout) == (("a1", "a2", "c"), (0.05, 0.07, 0.09))
    assert found.parameters.source["ramp"] == ("metadata",) * 3
    assert document == before
    assert analyzer.simulate(document, timeouts={"a2": 1}).metadata["nodes"]["a1"]["timeout"] == 0.06
    assert analyzer.whatif(trace, ["60ms", 0.07, 0.08]) == analyzer.whatif(trace, {"a1": 0.06, "c": 0.08})
    assert analyzer.tune(trace, lower=np.full(3, 0.05), upper=(0.05, 0.05, 0.06)).timeout[:2] == (0.05, 0.05)
    assert analyzer.events(trace).height


@pytest.mark.parametrize(
    ("change", "timeouts", "cause"),
    [
        ({}, [0.1, 0.1], "it has 2 values, and needs one for each of"),
        ({}, np.array([0.1, np.nan, 0.1]), "is not a duration"),
        ({}, np.ones((3, 1)), "is not a duration"),
        ({}, {"d": 1}, "no node is named 'd'"),
        ({"base_delay": 0.05}, 0.04, "longer than the base delay"),
        ({"duration": {1}}, None, "cannot hold a set"),
        ({"duration": np.inf}, None, "duration"),
    ],
)
def test_a_mistake_is_named(change, timeouts, cause):
    with pytest.raises(analyzer.InputError, match=cause):
        analyzer.simulate(FLUID | change, timeouts=timeouts)


def test_pool_is_the_mean_and_the_same_as_the_flag(cli, tmp_path):
    runs = [analyzer.analyze(analyzer.simulate(FLUID, seed=seed), replay=False) for seed in range(3)]
    for seed in range(3):
        analyzer.simulate(FLUID, tmp_path / f"{seed}.parquet", seed=seed)
    pooled = analyzer.pool(iter(runs))
    assert pooled.to_dict() == json.loads(
        cli("analyze", tmp_path, "--pool", "--no-replay", "--json").out.splitlines()[-1]
    )
    for mean, column in ((pooled.ipa, "ipa_gradient"), (pooled.ipa.long_run, "ipa_long_run_gradient")):
        assert mean.gradient == pytest.approx(np.mean([run.to_polars()[column] for run in runs], axis=0))
