"""Systems beyond the paper's model are fitted from their packets, or else spanned, or else refused."""

import json
import re

import polars as pl
import pytest

import analyzer
from analyzer import Parameters
from benchmarks import misfits
from tests.flow.systems import RAMPS, frame_of, rerun, simulated, three_nodes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EXTRAS = ("node_base_delay", "max_rate", "resends", "buffer", "drops_expired", "slowdown")


def system(each=None, queue=None, late_acks=True, **packets):
    document = three_nodes(
        40, packets={"size": 1000, **packets}, log={"late_acks": late_acks}, queue=queue or {}
    )
    for key, values in (each or {}).items():
        for node, value in zip(document["nodes"], values, strict=True):
            node[key] = value
    return document


CASES = {
    "plain": (system(), {}),
    "rough": (system(late_acks=False, pacing="poisson", jitter="1ms"), {}),
    "delays": (system({"base_delay": (0.01, 0.002, 0.02)}), {"node_base_delay": (0.01, 0.002, 0.02)}),
    "limits": (system({"max_rate": (2e5, 2.5e5, 3e5)}), {"max_rate": (2e5, 2.5e5, 3e5)}),
    "resends": (system({"resends": (1, 0, 2)}), {"resends": (1, 0, 2)}),
    "buffer": (system(queue={"buffer": 35_000}), {"buffer": 35_000}),
    "buffer, no late ACKs": (system(queue={"buffer": 25_000}, late_acks=False), {"buffer": 25_000}),
    "buffer and resends": (
        system({"resends": (1, 1, 1)}, {"buffer": 35_000}),
        {"buffer": 35_000, "resends": (1, 1, 1)},
    ),
    "skips": (system(queue={"drops_expired": True}), {"drops_expired": True}),
    "skips, no late ACKs": (system(queue={"drops_expired": True}, late_acks=False), {"drops_expired": True}),
    "slows": (system(queue={"slowdown": 0.01}), {"slowdown": 0.01}),
}


def truth(document, timeouts):
    return rerun(document, timeouts, [document["seed"]]).sum()


@pytest.mark.parametrize("case", CASES)
def test_what_the_log_shows_is_fitted_and_predicts_a_rerun(case, few_replays):
    document, known = CASES[case]
    trace = simulated(document)
    values = analyzer.analyze(trace, replay=False).parameters
    assert {name for name in EXTRAS if getattr(values, name) is not None} == set(known)
    for name, expected in known.items():
        assert getattr(values, name) == pytest.approx(expected, rel=0.04)
        assert values.source[name] == "inferred"
    assert values.ramp == pytest.approx(RAMPS, rel=0.1)
    found = analyzer.whatif(trace, scale=0.65)
    assert found.verdict.level == "trusted"
    assert found.predicted.low <= truth(document, found.timeout) <= found.predicted.high


@pytest.mark.parametrize("rows", [30_000, 100_000])
def test_the_seams_of_joined_logs_add_nothing_to_the_model(rows):
    """Each seam leaves packets unanswered, and rates that fall without a timeout."""
    log = frame_of(three_nodes(60)).head(rows)
    time, seq = log["time"].max() + 0.001, log["seq"].max() + 1
    joined = pl.concat(
        log.with_columns(pl.col("time") + n * time, pl.col("seq") + n * seq) for n in range(10)
    )
    values = analyzer.analyze(joined, replay=False).parameters
    assert {name for name in EXTRAS if getattr(values, name) is not None} == set()
    assert values.backoff == (0, 0, 0)
    assert values.ramp == pytest.approx(RAMPS, rel=0.01)


def test_a_buffer_that_never_filled_is_spanned_until_it_is_given(few_replays):
    document = system(queue={"buffer": 85_000})
    trace = simulated(document)
    near, far = (analyzer.whatif(trace, scale=scale) for scale in (1.1, 1.8))
    assert (near.verdict.level, far.verdict.level) == ("trusted", "caution")
    assert "Give --buffer" in far.verdict.reasons[0]
    assert far.predicted.goodput * 1.2 < truth(document, far.timeout) <= far.predicted.high
    told = analyzer.whatif(trace, scale=1.8, parameters=Parameters(buffer=85_000))
    phases = [system({"start_rate": [2e4 * n] * 3}, document["queue"]) for n in range(10)]
    expected = sum(truth(phase, far.timeout) for phase in phases) / len(phases)
    assert told.predicted.goodput == pytest.approx(expected, rel=0.05)
    assert told.gain.high - told.gain.low < (far.gain.high - far.gain.low) / 2


def test_a_sender_that_the_log_does_not_show_is_replayed_or_refused(few_replays):
    document = system()
    frame = frame_of(document)
    found = analyzer.whatif(frame.filter(pl.col("node") != "a"), scale=0.65)
    assert found.verdict.level == "caution"
    timeout = re.search(r"It backs off at round trips of about ([\d.]+) ms", found.verdict.reasons[0])[1]
    assert float(timeout) == pytest.approx(60, rel=0.1)
    real = rerun(document, [0.06, *found.timeout], [1])[1:].sum()
    assert found.predicted.low <= real <= found.predicted.high
    assert found.predicted.goodput == pytest.approx(real, rel=0.15)
    alone = analyzer.whatif(frame.filter(pl.col("node") == "a"), scale=0.65)
    assert (alone.verdict.level, alone.predicted) == ("unsupported", None)


def test_steady_traffic_that_the_log_does_not_show_leaves_a_narrow_interval(few_replays):
    document = system()
    document["nodes"][0] |= {"ramp": 0, "floor": 100_000}
    found = analyzer.whatif(frame_of(document).filter(pl.col("node") != "a"), scale=0.65)
    assert "It kept its rate" in found.verdict.reasons[0]
    real = rerun(document, [0.06, *found.timeout], [1])[1:].sum()
    assert 0 < found.gain.low <= real - found.observed.goodput <= found.gain.high


@pytest.mark.parametrize("seed", [100, 104])
def test_without_late_acks_a_sender_that_the_log_does_not_show_is_still_spanned(few_replays, seed):
    hidden = misfits.draw("hidden sender", seed)
    assert not hidden.late_acks
    predicted = analyzer.whatif(hidden.log(), scale=0.65).predicted
    assert predicted.low <= hidden.scaled(0.65).goodput(repeats=1) <= predicted.high


def test_senders_that_back_off_in_another_way_get_no_answer_from_the_audit():
    """Halfway through, their ramps become much steeper."""
    first, second = (
        frame_of(one).filter(pl.col("event") != "end") for one in (system(), system({"ramp": (3e6,) * 3}))
    )
    found = analyzer.whatif(
        pl.concat([first, second.with_columns(pl.col("time") + 40, pl.col("seq") + 10**6)]), scale=1.6
    )
    assert (found.method, found.predicted) == ("replay", None)


@pytest.mark.long
def test_real_reruns_through_a_shallow_buffer(reference_data):
    file = reference_data / "kernel" / "udp_shallow.parquet"
    assert analyzer.analyze(file, replay=False).parameters.buffer == 60 * 200
    for real in json.loads(file.with_suffix(".json").read_text())["reruns"]:
        assert analyzer.whatif(file, real["timeout"]).predicted.goodput == pytest.approx(
            real["goodput"], rel=0.04
        )


@pytest.mark.parametrize(
    ("name", "scale", "real"),
    [
        ("rate_cap", 1.8, 83_400),
        ("rate_cap", 0.6, 134_500),
        ("retry_once", 1.8, -27_600),
        ("drops_expired", 1.8, 100_700),
        ("slows_under_load", 1.8, 17_700),
    ],
)
@pytest.mark.long
def test_logs_of_an_independent_simulator(reference_data, name, scale, real):
    found = analyzer.whatif(reference_data / "misfit" / f"{name}.parquet", scale=scale)
    assert found.predicted.goodput == pytest.approx(real, abs=3000)
