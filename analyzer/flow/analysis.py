"""From a study to the report of `analyze`."""

from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.model import Depth
from analyzer.common.tally import CLOSE, goodput_of, round_trip_of
from analyzer.common.verdict import judge
from analyzer.flow import verdict
from analyzer.flow.ipa import derivatives, extended
from analyzer.flow.long_run import long_run_of
from analyzer.flow.outcomes import about, interval, sweep
from analyzer.flow.pictures import draw
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.slope import MOST_NODES_MOVED, choose_moved, expected_slope, first_step
from analyzer.flow.study import Study, within_limits
from analyzer.results.analysis import Analysis, ParameterValues
from analyzer.results.base import Interval, matrix, number
from analyzer.results.derivatives import Advice, Ipa, Slope, Tangent
from analyzer.results.prediction import SweepPoint
from analyzer.support.plain import Numbers, numbers
from analyzer.support.units import plural

MANY_NODES = 64
"""Above this, the Jacobian is left out unless asked for, and only the most important timeouts are moved."""
MOST_JACOBIAN_NODES = 4_000


def analyse(study: Study, depth: Depth) -> Analysis:
    rebuilt, count = study.rebuilt, len(study.rebuilt.nodes)
    replay, force, jacobian, detail = depth.replay, depth.force, depth.jacobian, depth.detail
    round_trip = round_trip_of(rebuilt.totals.longest_round_trip, rebuilt.timeouts)
    notes: list[str] = []
    with_jacobian = count <= MANY_NODES if jacobian is None else jacobian and count <= MOST_JACOBIAN_NODES
    ipa = _ipa(study, with_jacobian, notes) if study.supported or force else None
    slope: Slope | None = None
    advice = None
    points: tuple[SweepPoint, ...] = ()
    if ipa is not None and replay and rebuilt.cycles:
        with within_limits(rebuilt.name):
            forecaster = study.forecaster()
            if study.supported or force:
                slope, advice = _replayed(forecaster, ipa, with_jacobian, notes)
                points = sweep(forecaster, np.ones(count, bool)) if detail else ()
            else:
                ipa = None
    elif ipa is not None and replay:
        slope = _flat_slope(rebuilt, round_trip.closest, with_jacobian)
    elif ipa is not None and rebuilt.cycles:
        notes.append("Without replay, the verdict lacks its test of the whole model.")
    parameters = _parameters(rebuilt)
    allowed_only = len(rebuilt.path.system.extras.demand.time) > 0  # The path has φ, and not what was sent.
    pictures = draw(
        rebuilt,
        capacity=parameters.capacity is not None,
        node_rates=detail and study.supported and not allowed_only,
    )
    if ipa is not None and not with_jacobian and jacobian is not False:
        limit = (
            f"{MOST_JACOBIAN_NODES:,} nodes"
            if jacobian
            else f"{MANY_NODES} nodes, unless --jacobian is given"
        )
        notes.append(f"The Jacobian is left out above {limit}.")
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
        verdict=judge(study.findings),
        audit=study.audit,
        notes=tuple(notes),
        _pictures=replace(pictures, sweep=points),
    )


def _replayed(
    forecaster: Forecaster, ipa: Ipa, jacobian: bool, notes: list[str]
) -> tuple[Slope, Advice | None]:
    rebuilt, count = forecaster.rebuilt, len(forecaster.rebuilt.nodes)
    moved = choose_moved(rebuilt, MOST_NODES_MOVED if count > MANY_NODES else count)
    if count > MANY_NODES:
        notes.append(
            f"With over {MANY_NODES} nodes, timeouts were moved all together, and one by one only for the "
            f"{len(moved)} nodes that lost most bytes to timeouts."
        )
    slopes = forecaster.slopes(moved)
    step = first_step(forecaster, slopes)
    return expected_slope(rebuilt, slopes, ipa, jacobian), step and Advice(
        numbers(step.timeouts), Interval(*step.bounds(step.gain))
    )


def _ipa(study: Study, jacobian: bool, notes: list[str]) -> Ipa:
    rebuilt = study.rebuilt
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


def _flat_slope(rebuilt: Rebuilt, closest: float | None, jacobian: bool) -> Slope | None:
    """With no timeouts the slope is zero, if timeouts a tenth shorter would not have fired either."""
    if closest is None or closest >= CLOSE:
        return None
    zeros: Numbers = numbers(np.where(np.isfinite(rebuilt.timeouts), 0.0, np.nan))
    rows = (zeros,) * len(zeros) if jacobian else None
    return Slope(zeros, zeros, zeros, zeros, zeros, zeros, zeros, rows, interval((0.0, 0.0)), None)


def _parameters(rebuilt: Rebuilt) -> ParameterValues:
    system, sources = rebuilt.path.system, rebuilt.sources
    values: dict[str, Any] = {
        name: numbers(np.where(np.array(sources[name]) == "unknown", np.nan, column))
        for name, column in system.policies._asdict().items()
    }
    measured = rebuilt.hidden is None or not rebuilt.hidden.mask.all()
    one_queue = rebuilt.evidence.disorder <= verdict.SEPARATE_QUEUES
    extras = system.extras
    more: dict[str, Any] = {
        "node_base_delay": None if extras.delay is None else numbers(system.delays),
        "max_rate": None if extras.max_rate is None else numbers(extras.max_rate),
        "resends": None if extras.resends is None else tuple(extras.resends.tolist()),
        "buffer": number(extras.buffer),
        "drops_expired": extras.drops_expired if extras.drops_expired or "drops_expired" in sources else None,
        "slowdown": extras.slowdown or None,
    }
    found = {name: sources.get(name, ("inferred",))[0] for name, value in more.items() if value is not None}
    return ParameterValues(
        **values,
        **more,
        base_delay=system.base_delay if sources["base_delay"] != ("unknown",) else None,
        capacity=number(system.capacity.mean(rebuilt.start, rebuilt.end)) if measured and one_queue else None,
        source={**sources, "base_delay": sources["base_delay"][0], **found},
    )
