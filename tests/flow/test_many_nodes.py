"""Each node's derivatives, for many nodes and for the distributed case, and the state along the path."""

import numpy as np
import polars as pl
import pytest

import analyzer
from analyzer.flow.replay.orders import piece_length, reorder
from analyzer.flow.simulators.packets import run_packets
from benchmarks import many_nodes
from tests.flow.systems import FLOOR, scenario, simulated, three_nodes

FLUID = three_nodes(40) | {"kind": "fluid", "log": {}}


def test_each_of_ten_nodes_has_the_slope_of_reruns():
    found = many_nodes.score(many_nodes.random_system(0, 10, 10), seconds=5000)
    assert found.error <= 0.15
    assert found.held >= 0.85
    assert found.together_held


def test_the_quarters_of_sixty_nodes_have_the_slope_of_reruns(few_replays):
    found = many_nodes.score(many_nodes.random_system(0, 60, 60), quarters=True, seconds=2000)
    assert found.error <= 0.25
    assert found.together_held


def test_the_jacobian_of_grouped_nodes_adds_up(few_replays):
    slope = analyzer.analyze(simulated(many_nodes.random_system(0, 30, 30) | {"duration": 30})).slope
    np.testing.assert_allclose(np.sum(slope.jacobian, axis=0), slope.gradient, rtol=1e-6)
    np.testing.assert_allclose(np.diagonal(slope.jacobian), slope.local, rtol=1e-6)


def test_the_report_gives_the_quarters_their_own_intervals(cli, few_replays, tmp_path):
    analyzer.simulate(many_nodes.random_system(0, 30, 30), tmp_path / "trace")
    rows = [line.split() for line in cli("analyze", tmp_path / "trace").out.splitlines() if " ms to " in line]
    rows = [row for row in rows if row[1] == "at"]
    assert [int(row[0]) for row in rows] == [8, 7, 8, 7]
    value, low, high = (np.array([float(row[place][:-1]) for row in rows]) for place in (8, 9, 11))
    assert np.all((low < value) & (value < high))
    assert high[value.argmin()] < 0


def test_pooled_own_slopes_are_those_of_reruns(few_replays):
    assert many_nodes.pooled_local_error(many_nodes.random_system(0, 3, 3)) <= 0.15


@pytest.mark.parametrize("queue", [{}, {"buffer": 1e9}])
def test_own_long_run_derivatives_are_those_of_reruns_and_pool(queue):
    nodes = [node | {"timeout": 0.08 + 0.012 * place} for place, node in enumerate(FLUID["nodes"][1:])]
    document = FLUID | {"nodes": [node | {"ramp": 1.5e6} for node in nodes]}
    runs = [
        analyzer.analyze(simulated(document | {"seed": seed, "queue": queue}), replay=False)
        for seed in (1, 2)
    ]
    mean = analyzer.pool(runs).ipa.long_run
    truth = many_nodes.true_slopes(document, np.eye(2), 2000) / runs[0].parameters.timeout
    assert many_nodes.distance(mean.jacobian, truth) <= 0.2
    np.testing.assert_allclose(np.diagonal(mean.jacobian), mean.local)
    np.testing.assert_allclose(np.sum(mean.jacobian, axis=0), mean.gradient, rtol=1e-6)


def test_a_new_order_keeps_what_the_link_serves_and_its_memory():
    system = scenario(FLUID | {"duration": 200}).system
    shuffled = reorder(system, 10, piece_length(system, 10, 1.0), np.random.default_rng(0)).capacity
    assert shuffled.mean(0, 200) == pytest.approx(system.capacity.mean(0, 200))
    assert np.mean(shuffled.at(np.arange(200)) == system.capacity.at(np.arange(200))) < 0.2
    waves = [[time / 10, 5e5 + 2e5 * np.sin(time / 100)] for time in range(2000)]
    smooth = scenario(FLUID | {"duration": 200, "capacity": {"kind": "scheduled", "steps": waves}}).system
    assert piece_length(smooth, 10, 1.0) is None


@pytest.mark.parametrize("queue", [{}, {"buffer": 1e9}])
def test_events_have_the_state_of_the_path(queue):
    events = analyzer.events(simulated(FLUID | {"capacity": {"kind": "steady", "rate": 5e5}, "queue": queue}))
    starts = events.filter(event="timeout_start", node="b")
    assert starts.height > 10
    np.testing.assert_allclose(starts["wait"], 0.08)
    np.testing.assert_allclose(starts["rate[b]"], FLOOR)
    np.testing.assert_allclose(events.filter(event="busy_end")["queue"], 0, atol=1e-3)
    filling = events.filter(event="busy_start").select(pl.sum_horizontal(pl.col(r"^rate\[.*$")))
    np.testing.assert_allclose(filling, 5e5)
    # What is queued now is served next, so its last byte waits for as long as the link needs for it.
    heads = events.filter(event="head_rate_jump", node="a")
    drops = events.filter(event="timeout_start", node="a").head(heads.height)
    np.testing.assert_allclose(heads["wait"], drops["queue"] / 5e5)


def test_an_answer_that_overtakes_a_deadline_does_not_stop_the_backing_off():
    run = scenario(
        many_nodes.erratic_system(4) | {"duration": 600, "packets": {"size": 1000, "jitter": 0.02}}
    )
    assert run_packets(run.system, run.packets, 1).sent.sum() / 600 < 2 * 500_000
