"""Fits a fluid log. The log gives the nodes' changes, and the queue follows from them."""

from dataclasses import replace

import numpy as np

from analyzer.common.tally import NodeTotals
from analyzer.common.timeline import BINS, RoundTripTimeline
from analyzer.flow.fit.given import GivenParameters, jumps_of
from analyzer.flow.fit.result import Diagnostics, FlowFit
from analyzer.flow.model import queue
from analyzer.flow.model.extended.run import run_extended
from analyzer.flow.model.extended.state import FluidEvent, RunOptions
from analyzer.flow.model.path import ChangeKind, Changes, FlowPath, order_by_node
from analyzer.flow.model.system import Capacity, FlowSystem, RatePolicies
from analyzer.support.errors import InputError, quoted
from analyzer.trace.rows import Event, Rows, concatenate
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_FLUID = "It has no tx rows, so it is read as a fluid log"
_GRID_POINTS = 4 * BINS
"""The round trip is sampled at so many even times for the charts, and at every change."""
_MOST_TOTALS = 2**20
"""Blocks times nodes that the extended model keeps totals for."""


def fit_fluid_log(trace: Trace, given: GivenParameters, since: float | None, until: float | None) -> FlowFit:
    """Return the fit between `since` and `until`. The path itself always starts at the first row."""
    whole = Stretch(trace, judge_gaps=False)
    rows = concatenate(list(whole))
    start = whole.start + (since or 0.0)
    end = min(whole.end, whole.start + (np.inf if until is None else until))
    if end <= start:
        raise InputError(trace.name, "no time lies between --from and --to, which count from the first row")
    if (rows.event == Event.ACK).any():
        raise InputError(trace.name, "it has ack rows but no tx rows")
    capacity = rows.take(rows.event == Event.CAPACITY)
    if not len(capacity.time) or capacity.time[0] > whole.start:
        raise InputError(trace.name, f"{_FLUID}, which must open with a capacity row")
    changes = _changes(trace, rows, whole.start)
    system = FlowSystem(
        start=whole.start,
        end=whole.end,
        policies=_policies(trace, given, changes),
        base_delay=given.base_delay or 0.0,
        capacity=Capacity(capacity.time, capacity.value),
        start_rate=_start_rates(trace, rows),
        jumps=changes.jumps(),
        extras=replace(
            given.extras,
            demand=jumps_of(rows, Event.DEMAND),
            node_capacity=jumps_of(rows, Event.NODE_CAPACITY),
        ),
    )
    if conflict := system.extras.fluid_conflict():
        raise InputError(trace.name, f"{_FLUID}, but {conflict}")
    path = FlowPath(system, changes, np.empty(0), np.empty(0))
    if system.extras.needs_extended_model:
        timeline, amounts, mismatch = _by_extended_model(path, start, end)
    else:
        busy_start, busy_end = queue.busy_periods(path)
        path = replace(path, busy_start=busy_start, busy_end=busy_end)
        timeline = _timeline(path, start, end)
        amounts = path.sent_and_late(start, end)
        mismatch = _mismatch(path, np.nanmax(timeline.longest))
    longest = np.nanmax(timeline.longest) + (system.delays - system.base_delay)
    opened = path.periods.node[(path.periods.start >= start) & (path.periods.start <= end)]
    return FlowFit(
        name=trace.name,
        nodes=trace.nodes,
        origin=whole.start,
        start=start,
        end=end,
        path=path,
        sources=given.sources_with(timeout="unknown", floor="unknown"),
        totals=NodeTotals(*amounts, np.bincount(opened, minlength=len(trace.nodes)), longest),
        timeline=timeline,
        diagnostics=Diagnostics(mismatch=mismatch),
        skipped={**trace.skipped, **whole.skipped},
        warnings=trace.warnings + given.warnings,
    )


def _start_rates(trace: Trace, rows: Rows) -> np.ndarray:
    opening = rows.take((rows.event == Event.RATE) & (rows.time == rows.time[0]))
    rates = np.full(len(trace.nodes), np.nan)
    rates[opening.node] = opening.value
    if not len(rates) or np.isnan(rates).any():
        lacking = f", and {quoted(trace.nodes[np.isnan(rates).argmax()])} has none" if len(rates) else ""
        raise InputError(trace.name, f"{_FLUID}, which must open with a rate row for each node{lacking}")
    return rates


def _changes(trace: Trace, rows: Rows, start: float) -> Changes:
    transitions = (rows.event == Event.TIMEOUT) | (rows.event == Event.RECOVER)
    _check_alternation(trace, rows.take(transitions))
    rows = rows.take(transitions | ((rows.event == Event.RATE) & (rows.time > start)))
    kinds = [rows.event == Event.TIMEOUT, rows.event == Event.RECOVER]
    kind = np.select(kinds, [ChangeKind.TIMEOUT_START, ChangeKind.TIMEOUT_END], ChangeKind.RATE_JUMP).astype(
        np.int64
    )
    return Changes(
        time=rows.time,
        node=rows.node.astype(np.int64),
        kind=kind,
        rate=rows.value,
        crossing=kind != ChangeKind.RATE_JUMP,
        chatter=np.zeros(len(kind), bool),
    )


def _check_alternation(trace: Trace, transitions: Rows) -> None:
    """Refuse the log unless each node's `timeout` and `recover` rows alternate."""
    transitions = transitions.take(order_by_node(transitions.node))
    rank = np.arange(len(transitions.node)) - transitions.node.searchsorted(transitions.node)
    wrong = (transitions.event == Event.TIMEOUT) != (rank % 2 == 0)
    if wrong.any():
        first = int(wrong.argmax())
        fault = (
            "times out again before it recovers" if rank[first] % 2 else "recovers with no timeout before it"
        )
        cause = f"node {quoted(trace.nodes[transitions.node[first]])} {fault}"
        raise InputError(trace.name, cause, f"the row at time {transitions.time[first]:.12g}")


def _policies(trace: Trace, given: GivenParameters, changes: Changes) -> RatePolicies:
    timeout, ramp, floor, backoff, cost = given.policies
    times_out = np.bincount(changes.node[changes.crossing], minlength=len(trace.nodes)) > 0
    for name, lacking in [
        ("ramp", np.isnan(ramp)),
        ("timeout", np.isnan(timeout) & times_out),
        ("floor", np.isnan(floor) & times_out),
    ]:
        if lacking.any():
            cause = f"a fluid log needs its {name}; put it in the metadata, or give --{name}"
            raise InputError(trace.name, cause, f"node {quoted(trace.nodes[lacking.argmax()])}")
    return RatePolicies(
        timeout=np.nan_to_num(timeout, nan=np.inf),
        ramp=ramp,
        floor=np.nan_to_num(floor),
        backoff=np.nan_to_num(backoff),
        cost=np.nan_to_num(cost, nan=1.0),
    )


def _timeline(path: FlowPath, start: float, end: float) -> RoundTripTimeline:
    """Return the round trips and traffic, sampled on a fine grid and at every change, where the peaks are."""
    system = path.system
    times = np.unique(np.clip(np.r_[np.linspace(start, end, _GRID_POINTS), path.changes.time], start, end))
    sent = np.r_[0.0, np.diff(times) * path.total_rate((times[1:] + times[:-1]) / 2)[0]]
    timeline = RoundTripTimeline(start)
    timeline.add(times, queue.wait(path, times) + system.base_delay, sent)
    return timeline


def _by_extended_model(
    path: FlowPath, start: float, end: float
) -> tuple[RoundTripTimeline, tuple[np.ndarray, np.ndarray], float]:
    """Return the timeline, each node's bytes sent and late, and the mismatch."""
    edges = np.linspace(start, end, int(np.clip(_MOST_TOTALS // path.system.node_count, 2, _GRID_POINTS)))
    run = run_extended(path.system, RunOptions(edges, observed=path.changes, logged=True))
    samples = run.of_kind(FluidEvent.SAMPLE)
    heads = np.maximum.accumulate(samples["time"].real - samples["wait"])
    times = np.unique(np.clip(np.r_[np.linspace(start, end, _GRID_POINTS), heads], start, end))
    sent = np.interp(times, edges, np.r_[0.0, np.cumsum(run.totals.sent.real.sum(axis=1))])
    round_trips = np.interp(times, heads, samples["wait"]) + path.system.base_delay
    timeline = RoundTripTimeline(start)
    timeline.add(times, round_trips, np.diff(sent, prepend=0.0))
    amounts = run.totals.sent.real.sum(axis=0), run.totals.late.real.sum(axis=0)
    return timeline, amounts, run.mismatch / max(len(path.changes.time), 1)


def _mismatch(path: FlowPath, longest_round_trip: float) -> float:
    """Return the largest relative miss between the log's crossings and those that the parameters imply.

    At a crossing, the queue found at τ − θ should just have been served by τ − d. A node with no crossing
    should have no round trip above its timeout.
    """
    system = path.system
    crossings = path.changes.take(path.changes.crossing)
    timeout = system.policies.timeout[crossings.node]
    lookback = crossings.time - timeout
    left = crossings.time - system.delays[crossings.node]
    served = system.capacity.served_by(left) - system.capacity.served_by(lookback)
    rate = np.maximum(path.total_rate(lookback)[0], system.capacity.at(left))
    gap = np.abs(queue.content(path, lookback) - served)
    error = gap / np.maximum(np.maximum(rate * timeout, gap), np.finfo(float).tiny)
    never_crossed = np.delete(system.policies.timeout - (system.delays - system.base_delay), crossings.node)
    missed = (longest_round_trip - system.base_delay) / never_crossed - 1
    return float(np.r_[error, missed, 0.0].max())
