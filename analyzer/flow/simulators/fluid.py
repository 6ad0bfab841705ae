"""An exact, event-driven simulator of the flow model.

It advances in *sending* time u, and follows the waiting time w of the fluid sent at u. That fluid is late for
node n when w + d > θ_n, and the node learns so at u + θ_n. Each crossing therefore schedules a change that
lies ahead, and no history is needed. Between events w is a convex quadratic, so event times are its roots.

Of simultaneous events, those fixed in advance come first: a node's scheduled changes in the order they were
found, then outside jumps. Crossings of equal timeouts commute.
"""

import heapq
from typing import Any

import numpy as np

from analyzer.flow.model.extended.run import run_extended
from analyzer.flow.model.extended.state import RunOptions
from analyzer.flow.model.path import ChangeKind, Changes
from analyzer.flow.model.system import Capacity, FlowSystem, Jumps, TooManyEventsError
from analyzer.flow.simulators.totals import RunTotals, empty_totals
from analyzer.support import limits
from analyzer.support.jit import inline, kernel

_NODE = np.dtype(
    [(name, "f8") for name in ("timeout", "ramp", "floor", "backoff", "cost", "rate", "growth", "since")]
    + [("late", "?"), ("counting", "?")],
    align=True,
)
_LOG = np.dtype([("time", "f8"), ("node", "i8"), ("kind", "i8")])
_START = int(ChangeKind.TIMEOUT_START)
_END = int(ChangeKind.TIMEOUT_END)
_JUMP = int(ChangeKind.RATE_JUMP)
_STOP_COUNTING = 3  # What a node sends within one timeout of the end cannot time out in the run.


def run_fluid(system: FlowSystem, blocks: int = 1) -> RunTotals:
    """Return the totals of one run, in so many equal blocks of time."""
    if system.extras.needs_extended_model:
        edges = np.linspace(system.start, system.end, blocks + 1)
        sent, late, periods, _ = run_extended(system, RunOptions(edges)).totals
        return RunTotals(sent.real, late.real, periods, (sent - late).real)
    return _run(system, blocks, np.empty(0, _LOG))[0]


def fluid_changes(system: FlowSystem) -> Changes:
    """Return the starts and ends of the timeout periods of a run."""
    if system.extras.needs_extended_model:
        return run_extended(system, RunOptions(np.array([system.start, system.end]), logged=True)).changes()
    log = np.empty(_run(system, 1, np.empty(0, _LOG))[1], _LOG)
    _run(system, 1, log)
    return Changes.of_crossings(log["time"].copy(), log["node"].copy(), log["kind"].copy())


def _run(system: FlowSystem, blocks: int, log: np.ndarray) -> tuple[RunTotals, int]:
    """Return the totals and the number of changes. `log` takes as many of those as fit."""
    nodes = np.zeros(len(system.start_rate), _NODE)
    for name, column in system.policies._asdict().items():
        nodes[name] = column
    nodes["rate"] = system.start_rate
    nodes["growth"] = system.policies.ramp
    nodes["since"] = system.start
    nodes["counting"] = True
    tolerated_wait = system.policies.timeout - system.delays
    order = np.argsort(tolerated_wait, kind="stable")
    thresholds = np.r_[0.0, tolerated_wait[order], np.inf]
    totals = empty_totals(blocks, len(nodes))
    edges = np.linspace(system.start, system.end, blocks + 1)
    logged = _simulate(
        nodes, order, thresholds, system.capacity, system.jumps, edges, totals, log, limits.FLUID_EVENTS
    )
    if logged < 0:
        raise TooManyEventsError(f"the run has more events than the limit of {limits.FLUID_EVENTS:,}")
    return totals._replace(delivered=totals.sent - totals.late), logged


@inline
def _time_to_gain(amount: float, speed: float, acceleration: float) -> float:
    """Return the last h at which speed h + acceleration h² / 2 equals `amount`, for an amount of 0 or
    more."""
    if amount == np.inf:
        return np.inf
    root = (speed * speed + 2 * acceleration * max(amount, 0.0)) ** 0.5
    if speed > 0:
        return 2 * max(amount, 0.0) / (root + speed)
    return (root - speed) / acceleration if acceleration > 0 else np.inf


@inline
def _time_to_lose(amount: float, speed: float, acceleration: float) -> float:
    """Return the first h at which speed h + acceleration h² / 2 equals minus `amount`."""
    discriminant = speed * speed - 2 * acceleration * max(amount, 0.0)
    return 2 * max(amount, 0.0) / (discriminant**0.5 - speed) if speed < 0 and discriminant > 0 else np.inf


@kernel
def _settle(nodes: np.ndarray, index: int, now: float, totals: RunTotals, block: int) -> None:
    """Add to the totals what a node has sent since it was last settled."""
    node = nodes[index]
    span = now - node["since"]
    sent = (node["rate"] + node["growth"] * span / 2) * span
    totals.sent[block, index] += sent
    if node["late"] and node["counting"]:
        totals.late[block, index] += sent
    node["rate"] += node["growth"] * span
    node["since"] = now


@inline
def _change(node: Any, kind: int, new_rate: float) -> tuple[float, float]:
    """Apply the node's policy. Return what that adds to the total rate, and to its growth."""
    rate = node["rate"]
    growth = node["growth"]
    if kind == _START:
        node["rate"] = node["floor"] + node["backoff"] * rate
        node["growth"] = 0.0
    elif kind == _END:
        node["growth"] = node["ramp"]
    elif kind == _JUMP:
        node["rate"] = new_rate
    else:
        node["counting"] = False
    return node["cost"] * (node["rate"] - rate), node["cost"] * (node["growth"] - growth)


@kernel
def _simulate(
    nodes: np.ndarray,
    order: np.ndarray,
    thresholds: np.ndarray,
    capacity: Capacity,
    jumps: Jumps,
    edges: np.ndarray,
    totals: RunTotals,
    log: np.ndarray,
    most_events: int,
) -> int:
    """Return the number of changes, of which `log` takes as many as fit, or -1 past `most_events`.

    The nodes `order[:late]` are late, so w lies between `thresholds[late]` and `thresholds[late + 1]`. The
    fluid sent now will be served in the span `piece` of the capacity.
    """
    now = edges[0]
    end = edges[-1]
    rate = growth = wait = 0.0
    agenda = [(np.inf, 0, 0, 0)]
    for index in range(len(nodes)):
        rate += nodes[index]["cost"] * nodes[index]["rate"]
        growth += nodes[index]["cost"] * nodes[index]["growth"]
        heapq.heappush(agenda, (max(end - nodes[index]["timeout"], now), 0, index, _STOP_COUNTING))
    late = piece = jump = block = logged = 0
    while piece + 1 < len(capacity.time) and capacity.time[piece + 1] <= now:
        piece += 1
    for event in range(most_events):
        speed = capacity.rate[piece]
        piece_end = capacity.time[piece + 1] if piece + 1 < len(capacity.time) else np.inf
        jump_time = jumps.time[jump] if jump < len(jumps.time) else np.inf
        fixed = min(agenda[0][0], jump_time, edges[block + 1])

        # How long until each kind of event?
        to_fixed = fixed - now
        to_piece = to_up = to_down = to_busy = np.inf
        busy = wait > 0 or rate > speed or (rate == speed and growth > 0)
        if wait > thresholds[late + 1]:
            to_up = 0.0  # An outage made w jump.
        elif not busy:
            to_piece = piece_end - now
            to_busy = (speed - rate) / growth if growth > 0 else np.inf
        elif speed == 0:
            to_piece = 0.0 if wait < np.inf else np.inf
        else:
            to_piece = _time_to_gain(speed * (piece_end - now - wait), rate, growth)
            to_up = _time_to_gain(speed * (thresholds[late + 1] - wait), rate - speed, growth)
            to_down = _time_to_lose(speed * (wait - thresholds[late]), rate - speed, growth)
        step = max(min(to_fixed, to_piece, to_up, to_down, to_busy), 0.0)

        if busy and speed > 0:
            wait = max(wait + (rate - speed + growth * step / 2) * step / speed, thresholds[late])
            wait = min(wait, thresholds[late + 1]) if step > 0 else wait
        rate += growth * step
        now = fixed if to_fixed <= step else now + step

        if to_fixed <= step:
            if agenda[0][0] == fixed:
                _, _, index, kind = heapq.heappop(agenda)
                new_rate = 0.0
            elif jump_time == fixed:
                index = jumps.node[jump]
                kind = _JUMP
                new_rate = jumps.rate[jump]
                jump = jump + 1
            else:
                for index in range(len(nodes)):
                    _settle(nodes, index, now, totals, block)
                block += 1
                if block + 1 == len(edges):
                    return logged
                continue
            _settle(nodes, index, now, totals, block)
            rate_change, growth_change = _change(nodes[index], kind, new_rate)
            rate = max(rate + rate_change, 0.0)
            growth = max(growth + growth_change, 0.0)
            if kind <= _END:
                totals.periods[block, index] += kind == _START
                if logged < len(log):
                    log[logged]["time"] = now
                    log[logged]["node"] = index
                    log[logged]["kind"] = kind
                logged += 1
        elif to_piece <= step:
            wait = max(piece_end - now, thresholds[late]) if busy else 0.0
            piece += piece_end < np.inf
        elif to_busy <= step:
            rate = speed
        elif to_down <= step and late == 0:
            wait = 0.0
        else:
            rising = to_up <= step
            wait = max(wait, thresholds[late + 1]) if rising else thresholds[late]
            index = order[late if rising else late - 1]
            late += 1 if rising else -1
            _settle(nodes, index, now, totals, block)
            nodes[index]["late"] = rising
            heapq.heappush(agenda, (now + nodes[index]["timeout"], event, index, _START if rising else _END))
    return -1
