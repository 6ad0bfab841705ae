"""From a study to the report of `analyze`."""

from dataclasses import replace
from functools import partial

import numpy as np

from analyzer.common.model import Depth
from analyzer.common.tally import CLOSE, goodput_of, round_trip_of
from analyzer.common.verdict import judge
from analyzer.flow.ipa import derivatives, extended, senders
from analyzer.flow.long_run import long_run_of
from analyzer.flow.outcomes import about, interval, sweep
from analyzer.flow.parameters import parameters_of
from analyzer.flow.pictures import draw
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.replay.slopes import GROUPS, MOST_SINGLES, Slopes, measure_slopes
from analyzer.flow.senders.recording import Recording
from analyzer.flow.slope import expected_slope, first_step
from analyzer.flow.study import Study, within_limits
from analyzer.results.analysis import Analysis, Collapse
from analyzer.results.base import Interval, matrix
from analyzer.results.derivatives import Advice, Ipa, LongRun, Slope, Tangent
from analyzer.results.prediction import SweepPoint
from analyzer.support.plain import Numbers, numbers
from analyzer.support.units import plural

MANY_NODES = 64
"""Above this, the Jacobian is left out unless asked for."""
MOST_JACOBIAN_NODES = 4_000


def analyse(study: Study, depth: Depth) -> Analysis:
    rebuilt, count = study.rebuilt, len(study.rebuilt.nodes)
    replay, force, jacobian, detail = depth.replay, depth.force, depth.jacobian, depth.detail
    round_trip = round_trip_of(rebuilt.totals.longest_round_trip, rebuilt.timeouts)
    notes: list[str] = []
    with_jacobian = count <= MANY_NODES if jacobian is None else jacobian and count <= MOST_JACOBIAN_NODES
    ipa = _ipa(study, with_jacobian, notes) if study.supported or force else None
    slope: Slope | None = None
    advice = quarters = None
    points: tuple[SweepPoint, ...] = ()
    if ipa is not None and replay and rebuilt.cycles:
        with within_limits(rebuilt.name):
            forecaster = study.forecaster()
            if study.supported or force:
                slopes = measure_slopes(forecaster, with_jacobian)
                slope, advice = expected_slope(rebuilt, slopes, ipa), _advice(forecaster, slopes)
                quarters = {nodes: interval(found) for nodes, found in slopes.quarters.items()}
                points = sweep(forecaster, np.ones(count, bool)) if detail else ()
            else:
                ipa = None
    elif ipa is not None and replay:
        slope = _flat_slope(rebuilt, round_trip.closest, with_jacobian)
    elif ipa is not None and rebuilt.cycles:
        notes.append("Without replay, the verdict lacks its test of the whole model.")
    if quarters:
        notes.append(
            f"With over {MOST_SINGLES} nodes, neighbours in timeout were replayed together, in {GROUPS} "
            "groups. A node's slope is its part of its group's."
        )
    parameters = parameters_of(rebuilt)
    # With demand the path has the rates φ that were allowed, and real senders have none.
    has_rates = not len(rebuilt.path.system.extras.demand.time) and rebuilt.recording is None
    pictures = draw(
        rebuilt,
        capacity=parameters.capacity is not None,
        node_rates=study.supported and has_rates,
    )
    if ipa is not None and not with_jacobian and jacobian is not False:
        limit = (
            f"{MOST_JACOBIAN_NODES:,} nodes"
            if jacobian
            else f"{MANY_NODES} nodes, unless --jacobian is given"
        )
        notes.append(f"The Jacobian is left out above {limit}.")
    later = partial(_sweep_all, rebuilt) if slope and rebuilt.cycles and not detail else None
    return Analysis(
        **about(rebuilt),
        kind="fluid" if rebuilt.packets is None else "packet",
        duration=rebuilt.duration,
        parameters=parameters,
        counts=rebuilt.totals.counts(study.audit),
        goodput=goodput_of(rebuilt.goodput),
        round_trip=round_trip,
        ipa=ipa,
        slope=slope,
        advice=advice,
        delivered_bytes=round(rebuilt.delivered.sum()),
        collapse=_collapse(rebuilt),
        verdict=judge(study.findings),
        audit=study.audit,
        notes=tuple(notes),
        _pictures=replace(pictures, sweep=points, replay_sweep=later, quarters=quarters),
    )


def _sweep_all(rebuilt: Rebuilt) -> tuple[SweepPoint, ...]:
    with within_limits(rebuilt.name):
        return sweep(Forecaster(rebuilt), np.ones(len(rebuilt.nodes), bool))


def _collapse(rebuilt: Rebuilt) -> Collapse | None:
    if rebuilt.recording is None or (found := rebuilt.recording.collapse()) is None:
        return None
    start, end = found
    return Collapse(start - rebuilt.origin, end - rebuilt.origin, lasting=end == rebuilt.end)


def _advice(forecaster: Forecaster, slopes: Slopes) -> Advice | None:
    step = first_step(forecaster, slopes)
    return step and Advice(numbers(step.timeouts), Interval(*step.bounds(step.gain)))


def _ipa(study: Study, jacobian: bool, notes: list[str]) -> Ipa:
    rebuilt = study.rebuilt
    if rebuilt.recording is not None:
        return _ipa_of_senders(study, rebuilt.recording, jacobian)
    method = extended if rebuilt.path.system.extras.shapes_flow else derivatives
    with within_limits(rebuilt.name):
        found = method.differentiate(rebuilt.path, rebuilt.start, rebuilt.end, jacobian)
    if rebuilt.path.system.extras.needs_packets:
        found = replace(found, lasting=None)
        notes.append(
            "IPA does not cover a queue that skips packets or slows under load. It takes the link's pace "
            "as it was, and gives no long-run figure. Replay covers both."
        )
    if found.unmoved:
        notes.append(
            f"To save time, IPA leaves out the timeouts of {plural(found.unmoved, 'node')}, unless "
            "--jacobian is given."
        )
    elif not np.isfinite(found.gradient).all():
        notes.append("The IPA derivative overflowed: a small change grows from cycle to cycle on this path.")
    if found.local is None:
        notes.append(
            "With so many nodes and events, local derivatives are left out unless --jacobian is given."
        )
    return Ipa(
        numbers(found.gradient),
        None if found.local is None else numbers(found.local),
        None if found.jacobian is None else matrix(found.jacobian),
        numbers(rebuilt.elasticity(found.gradient)),
        matrix(found.windows),
        found.tangent_count,
        tuple(
            Tangent(one.time - rebuilt.origin, rebuilt.nodes[one.node], one.event, one.gap)
            for one in found.tangents
        ),
        long_run_of(rebuilt, found.lasting, study.supported),
    )


def _ipa_of_senders(study: Study, recording: Recording, jacobian: bool) -> Ipa:
    """Their derivative is of the expected goodput, so it is the long run's as well."""
    rebuilt, found = study.rebuilt, senders.differentiate(recording, jacobian)
    value, reach = found.gradient
    doubt = None
    if not study.supported:
        doubt = "the trace does not fit the model"
    elif not np.linalg.norm(reach) <= np.linalg.norm(value):
        doubt = "the trace leaves too wide an interval"
    local, whole = numbers(found.local), None if found.jacobian is None else matrix(found.jacobian)
    bounds = numbers(value - reach), numbers(value + reach)
    lasting = LongRun(numbers(value), *bounds, found.together, 0.0, doubt is None, doubt, local, whole)
    return Ipa(
        numbers(value),
        local,
        whole,
        numbers(rebuilt.elasticity(value)),
        matrix(found.windows),
        0,
        (),
        lasting if rebuilt.cycles else None,
    )


def _flat_slope(rebuilt: Rebuilt, closest: float | None, jacobian: bool) -> Slope | None:
    """With no timeouts the slope is zero, if timeouts a tenth shorter would not have fired either."""
    if closest is None or closest >= CLOSE:
        return None
    zeros: Numbers = numbers(np.where(np.isfinite(rebuilt.timeouts), 0.0, np.nan))
    rows = (zeros,) * len(zeros) if jacobian else None
    return Slope(zeros, zeros, zeros, zeros, zeros, zeros, zeros, rows, interval((0.0, 0.0)), None)
