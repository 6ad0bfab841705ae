"""Answers `analyze` with the flow model."""

from dataclasses import replace
from functools import partial

import numpy as np

from analyzer.common.model import AnalysisDepth
from analyzer.common.tally import NEAR_TIMEOUT, goodput_of, round_trip_of
from analyzer.common.verdict import judge
from analyzer.flow.charts import chart_data
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.ipa_results import ipa_of
from analyzer.flow.outcomes import input_fields, interval, sweep
from analyzer.flow.parameters import parameters_of
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.replay.slopes import GROUPS, MOST_SINGLES, measure_slopes
from analyzer.flow.slope import expected_slope, first_step
from analyzer.flow.study import Study, within_limits
from analyzer.results.analysis import Analysis, Collapse
from analyzer.results.base import Interval
from analyzer.results.derivatives import Advice, Slope
from analyzer.results.prediction import SweepPoint
from analyzer.support.plain import numbers

MANY_NODES = 64
"""Above this, the Jacobian is left out unless asked for."""
MOST_JACOBIAN_NODES = 4_000


def analyse(study: Study, depth: AnalysisDepth) -> Analysis:
    fit = study.fit
    count = len(fit.nodes)
    round_trip = round_trip_of(fit.totals.longest_round_trip, fit.timeouts)
    notes: list[str] = []
    jacobian = depth.jacobian is not False and count <= (
        MOST_JACOBIAN_NODES if depth.jacobian else MANY_NODES
    )
    ipa = ipa_of(study, jacobian, notes) if study.answers(depth.force) else None
    slope = advice = quarters = None
    points: tuple[SweepPoint, ...] = ()
    if ipa is not None and depth.replay and fit.cycles:
        with within_limits(fit.name):
            forecaster = study.forecaster()
            if study.answers(depth.force):
                slopes = measure_slopes(forecaster, jacobian)
                slope = expected_slope(fit, slopes, ipa)
                step = first_step(forecaster, slopes)
                advice = step and Advice(numbers(step.timeouts), step.gain_interval)
                quarters = {nodes: interval(estimate) for nodes, estimate in slopes.quarters.items()}
                points = sweep(forecaster, np.ones(count, bool)) if depth.detail else ()
            else:  # The replay of today's timeouts did not reproduce the trace.
                ipa = None
    elif ipa is not None and depth.replay:
        slope = _flat_slope(fit, round_trip.closest, jacobian)
    elif ipa is not None and fit.cycles:
        notes.append("Without replay, the verdict lacks its test of the whole model.")
    if quarters:
        notes.append(
            f"With over {MOST_SINGLES} nodes, neighbours in timeout were replayed together, in {GROUPS} "
            "groups. A node's slope is its part of its group's."
        )
    if ipa is not None and not jacobian and depth.jacobian:
        notes.append(f"The Jacobian is left out above {MOST_JACOBIAN_NODES:,} nodes.")
    elif ipa is not None and not jacobian and depth.jacobian is None:
        notes.append(f"The Jacobian is left out above {MANY_NODES} nodes, unless --jacobian is given.")

    parameters = parameters_of(fit)
    # With demand the path has the rates φ that were allowed, and real senders have none.
    has_rates = not len(fit.path.system.extras.demand.time) and fit.sender_path is None
    charts = chart_data(
        fit, capacity=parameters.capacity is not None, node_rates=study.supported and has_rates
    )
    sweep_later = partial(_sweep_all, fit) if slope and fit.cycles and not depth.detail else None
    return Analysis(
        **input_fields(fit),
        kind="fluid" if fit.packets is None else "packet",
        duration=fit.duration,
        parameters=parameters,
        counts=fit.totals.counts(study.audit),
        goodput=goodput_of(fit.goodput),
        round_trip=round_trip,
        ipa=ipa,
        slope=slope,
        advice=advice,
        delivered_bytes=round(fit.delivered.sum()),
        collapse=_collapse(fit),
        verdict=judge(study.findings),
        audit=study.audit,
        notes=tuple(notes),
        _pictures=replace(charts, sweep=points, replay_sweep=sweep_later, quarters=quarters),
    )


def _sweep_all(fit: FlowFit) -> tuple[SweepPoint, ...]:
    with within_limits(fit.name):
        return sweep(Forecaster(fit), np.ones(len(fit.nodes), bool))


def _collapse(fit: FlowFit) -> Collapse | None:
    if fit.sender_path is None or (span := fit.sender_path.collapse()) is None:
        return None
    start, end = span
    return Collapse(start - fit.origin, end - fit.origin, lasting=end == fit.end)


def _flat_slope(fit: FlowFit, closest: float | None, jacobian: bool) -> Slope | None:
    """Return a slope of 0 for a trace with no timeouts, or None if timeouts a tenth shorter would fire."""
    if closest is None or closest >= NEAR_TIMEOUT:
        return None
    zeros = numbers(np.where(np.isfinite(fit.timeouts), 0.0, np.nan))
    return Slope(
        gradient=zeros,
        low=zeros,
        high=zeros,
        elasticity=zeros,
        local=zeros,
        local_low=zeros,
        local_high=zeros,
        jacobian=(zeros,) * len(zeros) if jacobian else None,
        together=Interval(0.0, 0.0, 0.0),
        disagreement=None,
    )
