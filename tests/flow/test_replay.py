"""The expected slope, whatif and tune, against reruns of the true system."""

import itertools
import json

import numpy as np
import pytest

import analyzer
from analyzer import InputError
from analyzer.flow.replay import replayer
from analyzer.flow.simulators.fluid import run_fluid
from tests.flow.systems import TIMEOUTS, rerun, scenario, simulated, three_nodes

SYSTEM = three_nodes(120, packets={"size": 1000})
SHORT = SYSTEM | {"duration": 60}
TODAY = np.array(TIMEOUTS)


@pytest.fixture(scope="module")
def trace():
    return simulated(SYSTEM)


@pytest.fixture(scope="module")
def analysis(trace):
    return analyzer.analyze(trace)


@pytest.fixture(scope="module")
def tuned():
    return analyzer.tune(simulated(SHORT), selfish=True)


def test_the_interval_holds_the_true_slope_and_the_advice_gains(analysis):
    found = analysis
    steps = 0.1 * np.diag(TODAY)
    truth = np.array(
        [(rerun(SYSTEM, TODAY + one) - rerun(SYSTEM, TODAY - one)).sum() / (2 * one.sum()) for one in steps]
    )
    assert np.all((found.slope.low <= truth) & (truth <= found.slope.high))
    assert np.linalg.norm(found.slope.gradient - truth) <= 0.2 * np.linalg.norm(truth)
    assert "Act on the expected slope" in found.slope.disagreement
    gain = (rerun(SYSTEM, found.advice.timeout) - rerun(SYSTEM, TODAY)).sum()
    assert 0 < found.advice.gain.low <= gain <= found.advice.gain.high


def test_replays_give_the_same_answer_each_time(trace, few_replays):
    assert analyzer.analyze(trace, until=20) == analyzer.analyze(trace, until=20)


def test_a_clear_slope_is_acted_on_though_no_single_replay_is_sure():
    nodes = [
        {"name": name, "timeout": timeout, "ramp": ramp, "floor": 30_000}
        for name, timeout, ramp in zip("abc", (0.08, 0.12, 0.16), (2e5, 2e5, 1e5), strict=True)
    ]
    document = three_nodes(60) | {"kind": "fluid", "nodes": nodes, "log": {}}
    found = analyzer.analyze(simulated(document))
    assert found.slope.together.high < 0
    assert found.advice.timeout == pytest.approx(0.9 * np.array(found.parameters.timeout))
    system = scenario(document | {"duration": 20_000}).system
    today, advised = (
        run_fluid(system.with_timeouts(np.array(timeouts))).good.sum() / system.duration
        for timeouts in (found.parameters.timeout, found.advice.timeout)
    )
    assert 0 < found.advice.gain.low <= advised - today <= found.advice.gain.high


def test_a_shorter_trace_has_a_wider_interval(trace, analysis):
    short = analyzer.analyze(trace, until=20).slope
    whole = analysis.slope
    assert np.subtract(short.high, short.low).sum() > 1.5 * np.subtract(whole.high, whole.low).sum()


def test_windows_of_a_long_trace_give_the_slope_of_the_whole(monkeypatch, few_replays):
    long = simulated(SYSTEM | {"duration": 900})
    whole = analyzer.analyze(long).slope
    monkeypatch.setattr(replayer, "_STEPS_PER_SETTING", 100_000)
    part = analyzer.analyze(long)
    assert part.verdict.level == "trusted"
    assert np.all(np.less(part.slope.low, whole.gradient) & np.less(whole.gradient, part.slope.high))
    assert np.subtract(part.slope.high, part.slope.low).sum() > np.subtract(whole.high, whole.low).sum()


@pytest.mark.long
def test_slopes_of_an_independent_simulator(reference_data):
    errors, held = [], []
    for name, known in json.loads((reference_data / "packet" / "expected.json").read_text()).items():
        slope, truth = (
            analyzer.analyze(reference_data / "packet" / f"{name}.parquet").slope,
            np.array(known["slope"]),
        )
        errors.append(np.linalg.norm(slope.gradient - truth) / np.linalg.norm(truth))
        held.extend((slope.low <= truth) & (truth <= slope.high))
    assert max(errors) <= 0.2
    assert np.mean(held) >= 0.85


@pytest.mark.parametrize("name", ["udp_1", "udp_2"])
@pytest.mark.long
def test_whatif_predicts_real_reruns(reference_data, name):
    for real in json.loads((reference_data / "kernel" / "expected.json").read_text())[name]["reruns"]:
        found = analyzer.whatif(reference_data / "kernel" / f"{name}.parquet", real["timeout"])
        assert found.predicted.goodput == pytest.approx(real["goodput"], rel=0.015)


def test_whatif_combines_its_changes_and_sweeps(trace, few_replays):
    found = analyzer.whatif(trace, {"c": "90ms"}, min_timeout="70ms", scale=0.9, sweep=True)
    assert found.timeout == pytest.approx([0.063, 0.072, 0.09])
    assert found.predicted.low <= rerun(SYSTEM, found.timeout).sum() <= found.predicted.high
    assert sum(found.predicted.share) == pytest.approx(1)
    assert [found.sweep[index].scale for index in (0, 5, -1)] == [0.5, 1, 2]
    assert found.sweep[5].predicted.goodput == pytest.approx(found.observed.goodput)
    assert found.to_polars()["timeout"].to_list() == list(found.timeout)


def test_whatif_declines_the_traps(trace, few_replays):
    endless = analyzer.whatif(trace, "1h")
    assert (endless.verdict.level, endless.predicted) == ("unsupported", None)
    assert "packet times" in " ".join(analyzer.whatif(trace, {"a": "3ms"}).verdict.reasons)
    with pytest.raises(InputError, match="--scale"):
        analyzer.whatif(trace, scale=0)


def test_tune_delivers_what_it_predicts_and_rivals_a_grid(tuned):
    assert np.all((tuned.timeout >= TODAY / 2 - 1e-9) & (tuned.timeout <= 2 * TODAY + 1e-9))
    today, real = (rerun(SYSTEM, timeouts).sum() for timeouts in (TODAY, tuned.timeout))
    assert real == pytest.approx(tuned.predicted.goodput, rel=0.05)
    grid = [TODAY * factors for factors in itertools.product(2.0 ** np.linspace(-1, 1, 5), repeat=3)]
    best = max(grid, key=lambda timeouts: rerun(SYSTEM, timeouts, range(1)).sum())
    assert real - today >= 0.9 * (rerun(SYSTEM, best).sum() - today)


def test_selfish_nodes_cost_the_total(tuned):
    assert np.all(np.array(tuned.selfish.timeout) > TODAY)
    true_cost = (rerun(SYSTEM, tuned.timeout) - rerun(SYSTEM, tuned.selfish.timeout)).sum()
    assert tuned.selfish.cost == pytest.approx(true_cost, rel=0.1)


def test_tune_keeps_to_shares_bounds_and_one_timeout(tuned, few_replays):
    trace = simulated(SHORT)
    assert min(tuned.predicted.share) < 0.25
    fair = rerun(SYSTEM, analyzer.tune(trace, min_share=0.28).timeout)
    assert fair.min() / fair.sum() > 0.27
    (common,) = set(analyzer.tune(trace, common=True, lower="70ms", upper="90ms").timeout)
    assert 0.07 <= common <= 0.09


def test_wide_bounds_do_not_lead_tune_into_a_trap(few_replays):
    found = analyzer.tune(simulated(SHORT), common=True, lower="1us", upper="10h")
    assert 4 * 0.002 * 0.8 <= found.timeout[0] <= SHORT["duration"] / 20
    assert found.predicted.goodput < 500_000
    assert len(found.notes) >= 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"min_share": 0.5}, "--min-share"), ({"lower": 0.2, "upper": 0.1}, "--lower is above --upper")],
)
def test_impossible_goals_are_refused(trace, arguments, message):
    with pytest.raises(InputError, match=message):
        analyzer.tune(trace, **arguments)


def test_many_nodes_leave_out_the_jacobian_and_say_so(few_replays):
    crowd = {"name": "n", "count": 100, "timeout": 0.1, "ramp": 10_000, "floor": 1000}
    trace = simulated(three_nodes(25, packets={"size": 200}) | {"nodes": [crowd]})
    found = analyzer.analyze(trace)
    assert found.ipa.jacobian is found.slope.jacobian is None
    assert None not in found.slope.gradient + found.slope.local + found.ipa.long_run.local
    assert found.slope.together.high < 0
    assert len(found.notes) == 2
    asked = analyzer.analyze(trace, jacobian=True, replay=False).ipa
    np.testing.assert_allclose(np.sum(asked.jacobian, axis=0), asked.gradient, rtol=1e-6)
