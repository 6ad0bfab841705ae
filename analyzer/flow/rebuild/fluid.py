"""The path of a fluid log. The log gives the nodes' changes; the queue follows from them."""

from dataclasses import replace

import numpy as np

from analyzer.common.tally import Totals
from analyzer.common.timeline import BINS, Timeline
from analyzer.flow.model import queue
from analyzer.flow.model.following import follow_system
from analyzer.flow.model.path import Changes, FlowPath, Kind, order_by_node
from analyzer.flow.model.streams import Happening, Task
from analyzer.flow.model.system import Capacity, Policies, System
from analyzer.flow.rebuild.given import Given, jumps_of
from analyzer.flow.rebuild.rebuilt import Evidence, Rebuilt
from analyzer.support.errors import InputError, quoted
from analyzer.trace.rows import Event, Rows, concatenate
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_FLUID = "It has no tx rows, so it is read as a fluid log"


def rebuild_fluid(trace: Trace, given: Given, since: float | None, until: float | None) -> Rebuilt:
    whole = Stretch(trace, judge_gaps=False)
    rows = concatenate(list(whole))
    start, end = (
        whole.start + (since or 0.0),
        min(whole.end, whole.start + (np.inf if until is None else until)),
    )
    if end <= start:
        raise InputError(trace.name, "no time lies between --from and --to, which count from the first row")
    if (rows.event == Event.ACK).any():
        raise InputError(trace.name, "it has ack rows but no tx rows")
    capacity = rows.take(rows.event == Event.CAPACITY)
    if not len(capacity.time) or capacity.time[0] > whole.start:
        raise InputError(trace.name, f"{_FLUID}, which must open with a capacity row")
    changes = _changes(trace, rows, whole.start)
    policies = _policies(trace, given, changes)
    system = System(
        whole.start,
        whole.end,
        policies,
        given.base_delay or 0.0,
        Capacity(capacity.time, capacity.value),
        _start_rates(trace, rows),
        changes.jumps(),
        replace(
            given.extras,
            demand=jumps_of(rows, Event.DEMAND),
            node_capacity=jumps_of(rows, Event.NODE_CAPACITY),
        ),
    )
    if clash := system.extras.fluid_clash():
        raise InputError(trace.name, f"{_FLUID}, but {clash}")
    path = FlowPath(system, changes, np.empty(0), np.empty(0))
    if system.extras.shapes_flow:
        timeline, amounts, mismatch = _follow(path, start, end)
    else:
        busy_start, busy_end = queue.busy_periods(path)
        path = replace(path, busy_start=busy_start, busy_end=busy_end)
        timeline, amounts = _timeline(path, start, end), path.sent_and_late(start, end)
        mismatch = _mismatch(path, np.nanmax(timeline.longest))
    longest = np.nanmax(timeline.longest) + (system.delays - system.base_delay)
    opened = path.periods.node[(path.periods.start >= start) & (path.periods.start <= end)]
    totals = Totals(*amounts, np.bincount(opened, minlength=len(trace.nodes)), longest)
    return Rebuilt(
        trace.name,
        trace.nodes,
        whole.start,
        start,
        end,
        path,
        given.sources_with(timeout="unknown", floor="unknown"),
        totals,
        timeline,
        Evidence(mismatch=mismatch),
        {**trace.skipped, **whole.skipped},
        trace.warnings + given.warnings,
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
    marks = (rows.event == Event.TIMEOUT) | (rows.event == Event.RECOVER)
    _check_alternation(trace, rows.take(marks))
    rows = rows.take(marks | ((rows.event == Event.RATE) & (rows.time > start)))
    kinds = [rows.event == Event.TIMEOUT, rows.event == Event.RECOVER]
    kind = np.select(kinds, [Kind.TIMEOUT_START, Kind.TIMEOUT_END], Kind.RATE_JUMP).astype(np.int64)
    return Changes(
        rows.time,
        rows.node.astype(np.int64),
        kind,
        rows.value,
        kind != Kind.RATE_JUMP,
        np.zeros(len(kind), bool),
    )


def _check_alternation(trace: Trace, marks: Rows) -> None:
    marks = marks.take(order_by_node(marks.node))
    rank = np.arange(len(marks.node)) - marks.node.searchsorted(marks.node)
    wrong = (marks.event == Event.TIMEOUT) != (rank % 2 == 0)
    if wrong.any():
        first = int(wrong.argmax())
        deed = (
            "times out again before it recovers" if rank[first] % 2 else "recovers with no timeout before it"
        )
        cause = f"node {quoted(trace.nodes[marks.node[first]])} {deed}"
        raise InputError(trace.name, cause, f"the row at time {marks.time[first]:.12g}")


def _policies(trace: Trace, given: Given, changes: Changes) -> Policies:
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
    return Policies(
        np.nan_to_num(timeout, nan=np.inf),
        ramp,
        np.nan_to_num(floor),
        np.nan_to_num(backoff),
        np.nan_to_num(cost, nan=1.0),
    )


def _timeline(path: FlowPath, start: float, end: float) -> Timeline:
    """Sampled on a fine grid and at every change, where the round trip has its peaks."""
    system = path.system
    times = np.unique(np.clip(np.r_[np.linspace(start, end, 4 * BINS), path.changes.time], start, end))
    sent = np.r_[0.0, np.diff(times) * path.total_rate((times[1:] + times[:-1]) / 2)[0]]
    timeline = Timeline(start)
    timeline.add(times, queue.wait(path, times) + system.base_delay, sent)
    return timeline


def _follow(
    path: FlowPath, start: float, end: float
) -> tuple[Timeline, tuple[np.ndarray, np.ndarray], float]:
    """The timeline, the bytes sent and late, and the mismatch, from the extended model."""
    edges = np.linspace(start, end, int(np.clip(2**20 // len(path.system.start_rate), 2, 4 * BINS)))
    found = follow_system(path.system, Task(edges, observed=path.changes, logged=True))
    samples, books = found.of_kind(Happening.SAMPLE), found.books
    heads = np.maximum.accumulate(samples["time"].real - samples["wait"])
    times = np.unique(np.clip(np.r_[np.linspace(start, end, 4 * BINS), heads], start, end))
    sent = np.interp(times, edges, np.r_[0.0, np.cumsum(books.sent.real.sum(axis=1))])
    timeline = Timeline(start)
    timeline.add(
        times, np.interp(times, heads, samples["wait"]) + path.system.base_delay, np.diff(sent, prepend=0.0)
    )
    amounts = books.sent.real.sum(axis=0), books.late.real.sum(axis=0)
    return timeline, amounts, found.mismatch / max(len(path.changes.time), 1)


def _mismatch(path: FlowPath, longest_round_trip: float) -> float:
    """At a crossing, the queue found at τ − θ has just been served by τ − d."""
    system, crossings = path.system, path.changes.take(path.changes.crossing)
    timeout = system.policies.timeout[crossings.node]
    lookback = crossings.time - timeout
    left = crossings.time - system.delays[crossings.node]
    served = system.capacity.served_by(left) - system.capacity.served_by(lookback)
    rate = np.maximum(path.total_rate(lookback)[0], system.capacity.at(left))
    gap = np.abs(queue.content(path, lookback) - served)
    error = gap / np.maximum(np.maximum(rate * timeout, gap), np.finfo(float).tiny)
    silent = np.delete(system.policies.timeout - (system.delays - system.base_delay), crossings.node)
    missed = (longest_round_trip - system.base_delay) / silent - 1
    return float(np.r_[error, missed, 0.0].max())
