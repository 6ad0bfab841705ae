"""A packet simulator: paced nodes with a timer on each packet, behind one first-come-first-served queue.

A node sends whenever the integral of its rate has grown by a packet (even pacing), or by an exponential
amount (Poisson pacing). It backs off at the deadline of a late packet, and ramps again from its next timely
ACK. A packet's fate is known when it joins the queue, so only those two turns need scheduling.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.system import Capacity, Jumps, Packets, System, TooManyEventsError
from analyzer.flow.simulators.extended_packets import run_extended, send_extended
from analyzer.flow.simulators.ledger import SENT, Ledger, empty_ledger
from analyzer.support import limits
from analyzer.support.jit import borrowing_kernel, inline

_CHUNK = 2**20
_TURNS = 32  # A node with this many turns ahead of it ignores further chatter until one has passed.
_NODE = np.dtype(
    [
        (name, "f8")
        for name in ("timeout", "ramp", "floor", "backoff", "cost", "size", "rate", "growth", "since")
    ]
    + [("credit_needed", "f8"), ("send_time", "f8"), ("next_time", "f8"), ("turn_time", "f8", _TURNS)]
    # Even turns start a timeout period and odd ones end it.
    + [(name, "i8") for name in ("turns_taken", "turns_known", "jump", "jump_stop", "seq")]
    + [("poisson", "?")],
    align=True,
)
_LINK = np.dtype(
    [(name, "f8") for name in ("free", "base_delay", "burst", "jitter", "loss")] + [("piece", "i8")]
)


class _Run(NamedTuple):
    nodes: np.ndarray
    heap: np.ndarray
    """Node indices, as a binary heap on `next_time`."""
    link: np.ndarray
    capacity: Capacity
    jumps: Jumps
    """Sorted by node, and then by time."""
    start: float
    end: float
    ledger: Ledger


def run_packets(system: System, packets: Packets, seed: int, blocks: int = 1) -> Ledger:
    if not system.extras.plain:
        return run_extended(system, packets, seed, blocks)
    rng = np.random.default_rng(seed)
    run = _prepare(system, packets, rng, blocks)
    for _ in range(limits.SIMULATED_EVENTS // _CHUNK):
        if _simulate(run, rng, np.empty(0, SENT), _CHUNK) < _CHUNK:
            return run.ledger
    raise TooManyEventsError(f"the run has more packets than the limit of {limits.SIMULATED_EVENTS:,}")


def send_packets(system: System, packets: Packets, seed: int) -> Iterator[np.ndarray]:
    """Chunks of `SENT` records in sending order."""
    if not system.extras.plain:
        sent = send_extended(system, packets, seed)
        yield from (sent[first : first + _CHUNK // 8] for first in range(0, len(sent), _CHUNK // 8))
        return
    rng = np.random.default_rng(seed)
    run = _prepare(system, packets, rng, 1)
    while count := _simulate(run, rng, log := np.empty(_CHUNK // 8, SENT), len(log)):
        yield log[:count]


def _prepare(system: System, packets: Packets, rng: np.random.Generator, blocks: int) -> _Run:
    count = len(system.start_rate)
    nodes = np.zeros(count, _NODE)
    for name, column in system.policies._asdict().items():
        nodes[name] = column
    nodes["size"], nodes["poisson"] = packets.size, packets.poisson
    nodes["rate"], nodes["growth"] = system.start_rate, system.policies.ramp
    nodes["since"] = nodes["next_time"] = system.start
    nodes["send_time"] = np.inf
    nodes["credit_needed"] = packets.size * rng.random(count)
    order = np.argsort(system.jumps.node, kind="stable")
    jumps = Jumps(*(column[order] for column in system.jumps))
    nodes["jump"] = jumps.node.searchsorted(np.arange(count))
    nodes["jump_stop"] = jumps.node.searchsorted(np.arange(count), "right")
    link = np.array(
        [(system.start, system.base_delay, packets.burst, packets.jitter, packets.loss, 0)], _LINK
    )
    ledger = empty_ledger(blocks, count)
    return _Run(
        nodes, np.arange(count), link, system.capacity, jumps, float(system.start), float(system.end), ledger
    )


@inline
def _serve(link: Any, times: np.ndarray, rates: np.ndarray, now: float, work: float) -> float:
    """When a packet that arrives now leaves the queue."""
    piece, last = link["piece"], len(times) - 1
    free = link["free"]
    if free < now:
        while piece < last and times[piece + 1] <= now:
            piece += 1
        free = max(free, now - link["burst"] / rates[piece]) if rates[piece] > 0 else now
    while piece < last and work > rates[piece] * (times[piece + 1] - free):
        work -= rates[piece] * (times[piece + 1] - free)
        piece += 1
        free = times[piece]
    link["free"], link["piece"] = free + work / rates[piece] if rates[piece] > 0 else np.inf, piece
    return max(link["free"], now)


@inline
def _next_turn(node: Any) -> float:
    return (
        node["turn_time"][node["turns_taken"] % _TURNS]
        if node["turns_taken"] < node["turns_known"]
        else np.inf
    )


@inline
def _note_fate(node: Any, late: bool, time: float) -> None:
    """Schedule a turn at `time` if this packet's fate differs from the last one's."""
    known = node["turns_known"]
    if late != (known % 2 == 1) and known - node["turns_taken"] < _TURNS:
        node["turn_time"][known % _TURNS] = (
            max(time, node["turn_time"][(known - 1) % _TURNS]) if known else time
        )
        node["turns_known"] = known + 1


@inline
def _take_turn(node: Any) -> None:
    if node["turns_taken"] % 2 == 0:
        node["rate"], node["growth"] = node["floor"] + node["backoff"] * node["rate"], 0.0
    else:
        node["growth"] = node["ramp"]
    node["turns_taken"] += 1


@inline
def _sift_down(heap: np.ndarray, nodes: np.ndarray) -> None:
    moved, at = heap[0], 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap):
            child += nodes[heap[child + 1]]["next_time"] < nodes[heap[child]]["next_time"]
        if nodes[heap[child]]["next_time"] >= nodes[moved]["next_time"]:
            break
        heap[at], at = heap[child], child
    heap[at] = moved


@borrowing_kernel
def _simulate(run: _Run, rng: np.random.Generator, log: np.ndarray, most: int) -> int:
    """Go on for at most `most` packets, of which `log` takes as many as fit, and return their number."""
    nodes, heap, link, jumps, ledger = run.nodes, run.heap, run.link[0], run.jumps, run.ledger
    times, rates = run.capacity
    blocks_per_second = len(ledger.sent) / (run.end - run.start)
    count = 0
    while count < most and nodes[heap[0]]["next_time"] < run.end:
        index = heap[0]
        node = nodes[index]
        now = node["next_time"]
        block = min(int((now - run.start) * blocks_per_second), len(ledger.sent) - 1)
        span = now - node["since"]
        node["credit_needed"] -= (node["rate"] + node["growth"] * span / 2) * span
        node["rate"] += node["growth"] * span
        node["since"] = now

        if now == node["send_time"]:
            acked = np.inf
            if link["loss"] == 0 or rng.random() >= link["loss"]:
                acked = _serve(link, times, rates, now, node["cost"] * node["size"]) + link["base_delay"]
                acked += link["jitter"] * rng.random() if link["jitter"] else 0.0
            deadline = now + node["timeout"]
            _note_fate(node, acked > deadline, min(acked, deadline))
            ledger.sent[block, index] += node["size"]
            if acked > deadline and deadline <= run.end:
                ledger.late[block, index] += node["size"]
            if count < len(log):
                entry = log[count]
                entry["time"], entry["node"], entry["seq"], entry["acked"] = now, index, node["seq"], acked
            count += 1
            node["seq"] += 1
            node["credit_needed"] = node["size"] * (rng.standard_exponential() if node["poisson"] else 1.0)
        elif now == _next_turn(node):
            ledger.periods[block, index] += node["turns_taken"] % 2 == 0
            _take_turn(node)
        elif node["jump"] < node["jump_stop"] and jumps.time[node["jump"]] <= now:
            node["rate"] = jumps.rate[node["jump"]]
            node["jump"] += 1

        needed = max(node["credit_needed"], 0.0)
        pace = node["rate"] + (node["rate"] ** 2 + 2 * node["growth"] * needed) ** 0.5
        node["send_time"] = now + 2 * needed / pace if pace > 0 else np.inf
        jump_time = max(jumps.time[node["jump"]], now) if node["jump"] < node["jump_stop"] else np.inf
        node["next_time"] = min(node["send_time"], _next_turn(node), jump_time)
        _sift_down(heap, nodes)
    return count
