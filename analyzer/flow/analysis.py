"""From a study to the report of `analyze`."""

from dataclasses import replace

import numpy as np

from analyzer.flow import by_audit, verdict
from analyzer.flow.ipa.derivatives import differentiate
from analyzer.flow.outcomes import interval, sweep
from analyzer.flow.pictures import draw
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.slope import MOST_NODES_MOVED, choose_moved, expected_slope, first_step
from analyzer.flow.study import Study, within_limits
from analyzer.results.analysis import (
    Advice,
    Analysis,
    Counts,
    Goodput,
    Ipa,
    ParameterValues,
    RoundTrip,
    Slope,
    Tangent,
)
from analyzer.results.base import matrix, number, shares
from analyzer.results.prediction import SweepPoint
from analyzer.support.plain import Numbers, numbers

MANY_NODES = 64
"""Above this, the Jacobian is left out unless asked for, and only the most important timeouts are moved."""
MOST_JACOBIAN_NODES = 4_000


def analyse(
    study: Study, *, replay: bool, force: bool, jacobian: bool | None, detail: bool = False
) -> Analysis:
    """With `detail`, also prepare what only the HTML page draws."""
    rebuilt, count = study.rebuilt, len(study.rebuilt.nodes)
    notes: list[str] = []
    with_jacobian = count <= MANY_NODES if jacobian is None else jacobian and count <= MOST_JACOBIAN_NODES
    ipa = _ipa(rebuilt, with_jacobian, notes) if study.supported or force else None
    slope: Slope | None = None
    advice = None
    points: tuple[SweepPoint, ...] = ()
    if ipa is not None and replay and rebuilt.cycles:
        with within_limits(rebuilt.name):
            forecaster = study.forecaster()
            if study.supported or force:
                slope, advice = _replayed(forecaster, ipa, with_jacobian, notes)
                points = sweep(forecaster, np.ones(count, bool)) if detail and not rebuilt.tcp else ()
            else:
                ipa = None
    elif ipa is not None and replay:
        slope = _flat_slope(study, with_jacobian)
    elif ipa is not None and rebuilt.cycles:
        notes.append("Without replay, the verdict lacks its test of the whole model.")
    if detail and rebuilt.tcp and study.audit is not None and study.audit.recommendation is not None:
        points = by_audit.sweep(study)
    parameters = _parameters(study)
    pictures = draw(
        rebuilt,
        capacity=parameters.capacity is not None,
        node_rates=detail and study.supported and not rebuilt.tcp,
    )
    if ipa is not None and not with_jacobian and jacobian is not False:
        limit = (
            f"{MOST_JACOBIAN_NODES:,} nodes"
            if jacobian
            else f"{MANY_NODES} nodes, unless --jacobian is given"
        )
        notes.append(f"The Jacobian is left out above {limit}.")
    return Analysis(
        rebuilt.name,
        "tcp" if rebuilt.tcp else "fluid" if rebuilt.packets is None else "packet",
        rebuilt.nodes,
        rebuilt.duration,
        parameters,
        _counts(study),
        _goodput(study),
        _round_trip(study),
        ipa,
        slope,
        advice,
        verdict.judge(study.findings),
        study.audit,
        rebuilt.skipped,
        rebuilt.warnings,
        tuple(notes),
        replace(pictures, sweep=points),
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
        numbers(step.timeouts), interval(step.gain)
    )


def _goodput(study: Study) -> Goodput:
    goodput = study.rebuilt.goodput
    if study.rebuilt.tcp and study.audit is not None:  # TCP repeats much that never timed out.
        delivered = np.array(study.audit.delivered_bytes, np.float64) / study.rebuilt.duration
        goodput = np.where(np.isnan(delivered), goodput, delivered)
    return Goodput(float(goodput.sum()), tuple(goodput.tolist()), shares(goodput))


def _ipa(rebuilt: Rebuilt, jacobian: bool, notes: list[str]) -> Ipa:
    found = differentiate(rebuilt.path, rebuilt.start, rebuilt.end, jacobian)
    if not np.isfinite(found.gradient).all():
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
    )


def _round_trip(study: Study) -> RoundTrip:
    longest, timeouts = study.rebuilt.totals.longest_round_trip, study.rebuilt.timeouts
    if study.rebuilt.tcp and study.audit is not None:  # The audit leaves out ACKs that waited for a repair.
        longest, timeouts = (
            np.array(one, np.float64) for one in (study.audit.round_trip_max, study.audit.timer)
        )
    known = np.isfinite(timeouts) & (timeouts > 0)
    return RoundTrip(
        numbers(longest), number(np.fmax.reduce(longest[known] / timeouts[known], initial=np.nan))
    )


def _flat_slope(study: Study, jacobian: bool) -> Slope | None:
    """With no timeouts the slope is zero, if timeouts a tenth shorter would not have fired either."""
    rebuilt, closest = study.rebuilt, _round_trip(study).closest
    if closest is None or closest >= 0.9:
        return None
    zeros: Numbers = numbers(np.where(np.isfinite(rebuilt.timeouts), 0.0, np.nan))
    rows = (zeros,) * len(zeros) if jacobian else None
    return Slope(zeros, zeros, zeros, zeros, zeros, zeros, zeros, rows, interval((0.0, 0.0)), None)


def _parameters(study: Study) -> ParameterValues:
    rebuilt = study.rebuilt
    system, sources = rebuilt.path.system, dict(rebuilt.sources)
    if rebuilt.tcp:  # A window has no ramp and no floor.
        for name in ("ramp", "floor", "backoff"):
            sources[name] = tuple("unknown" if source == "inferred" else source for source in sources[name])
    values = {
        name: numbers(np.where(np.array(sources[name]) == "unknown", np.nan, column))
        for name, column in system.policies._asdict().items()
    }
    if rebuilt.tcp and study.audit is not None:  # The audit takes the back-off out of the timers.
        triples = zip(values["timeout"], study.audit.timer, sources["timeout"], strict=True)
        values["timeout"] = tuple(timer if source == "inferred" else fit for fit, timer, source in triples)
    measured = rebuilt.hidden is None or not rebuilt.hidden.mask.all()
    one_queue = rebuilt.evidence.disorder <= verdict.SEPARATE_QUEUES
    return ParameterValues(
        **values,
        base_delay=system.base_delay if sources["base_delay"] != ("unknown",) else None,
        capacity=number(system.capacity.mean(rebuilt.start, rebuilt.end))
        if measured and one_queue and not rebuilt.tcp
        else None,
        source={**sources, "base_delay": sources["base_delay"][0]},
    )


def _counts(study: Study) -> Counts:
    totals = study.rebuilt.totals

    def whole(counts: np.ndarray | None) -> tuple[int, ...] | None:
        return None if counts is None else tuple(counts.tolist())

    def sizes(amounts: np.ndarray) -> tuple[float, ...]:
        return tuple(int(amount) if amount.is_integer() else amount for amount in amounts.tolist())

    return Counts(
        whole(totals.transmissions),
        sizes(totals.sent),
        whole(totals.retransmissions),
        whole(totals.timeouts),
        None if study.audit is None else study.audit.spurious.count,
        tuple(totals.periods.tolist()),
        sizes(totals.late),
    )
