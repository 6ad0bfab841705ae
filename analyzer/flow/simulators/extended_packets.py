"""The packet simulator for systems with `Extras`.

Here a packet's fate can depend on those sent after it, so it is settled only when its service starts. That
takes about three times as long as `packets.py`. A node backs off when a timer fires, and ramps again from
the next timely ACK that reaches it. Packet number i is held in slot i of a ring, modulo its length.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.steps import step
from analyzer.flow.model.system import Packets, System, TooManyEventsError
from analyzer.flow.simulators.ledger import SENT, Ledger, empty_ledger
from analyzer.support import limits
from analyzer.support.jit import kernel

_FIRST_RING = 2**12
_NONE = -1
_RING_FULL, _TOO_MANY = -1, -2
_NODE = np.dtype(
    [(name, "f8") for name in ("timeout", "ramp", "floor", "backoff", "cost", "size", "delay", "max_rate")]
    + [(name, "f8") for name in ("rate", "growth", "since", "credit_needed", "demand", "backlog")]
    + [(name, "f8") for name in ("send_time", "limit_time", "recover_time", "wake_time")]
    # `head` and `speed` are u_n and B_n, where the link is shared in proportion.
    + [(name, "f8") for name in ("head", "speed", "work")]
    # `timer` is its oldest packet that may yet time out, and `queued` its oldest that waits.
    + [(name, "i8") for name in ("resends", "seq", "timer", "queued", "last", "piece", "last_piece")]
    + [(name, "i8") for name in ("jump", "jump_stop")]
    + [("poisson", "?"), ("backed_off", "?")],
    align=True,
)
_PACKET = np.dtype(
    [("sent", "f8"), ("acked", "f8")]
    + [(name, "i8") for name in ("node", "seq", "next", "resends_left")]
    + [("waiting", "?")],
    align=True,
)
_LINK = np.dtype(
    [(name, "f8") for name in ("free", "waiting_work", "serving_work", "burst", "jitter", "loss")]
    + [(name, "f8") for name in ("buffer", "slowdown", "longest_timeout", "start", "end")]
    # Packet numbers: the next to be sent, the next to be served, and the oldest in the ring.
    + [(name, "i8") for name in ("count", "head", "oldest", "waiting")]
    + [("proportional", "?"), ("drops_expired", "?")],
    align=True,
)
_JUMP = np.dtype([("time", "f8"), ("node", "i8"), ("rate", "f8"), ("of_demand", "?")], align=True)


class _Run(NamedTuple):
    nodes: np.ndarray
    link: np.ndarray
    ring: np.ndarray
    capacity_time: np.ndarray
    """The link's steps, and then those of each node that has its own."""
    capacity_rate: np.ndarray
    jumps: np.ndarray
    ledger: Ledger
    log: np.ndarray


def run_extended(system: System, packets: Packets, seed: int, blocks: int) -> Ledger:
    return _run(system, packets, seed, blocks, 0, limits.SIMULATED_EVENTS)[0].ledger


def send_extended(system: System, packets: Packets, seed: int) -> np.ndarray:
    """All `SENT` records, in sending order."""
    count = _run(system, packets, seed, 1, 0, limits.FLUID_EVENTS)[1]
    return _run(system, packets, seed, 1, count, limits.FLUID_EVENTS)[0].log


def _run(
    system: System, packets: Packets, seed: int, blocks: int, logged: int, most: int
) -> tuple[_Run, int]:
    ring = _FIRST_RING
    while ring < 8 * limits.FLUID_EVENTS:
        rng = np.random.default_rng(seed)
        run = _prepare(system, packets, rng, blocks, ring, logged)
        if (count := _simulate(run, rng, most)) >= 0:
            return run, count
        if count == _TOO_MANY:
            raise TooManyEventsError(f"the run has more packets than the limit of {most:,}")
        ring *= 8
    raise TooManyEventsError(f"more packets are in flight than the limit of {limits.FLUID_EVENTS:,}")


def _prepare(
    system: System, packets: Packets, rng: np.random.Generator, blocks: int, ring: int, logged: int
) -> _Run:
    count, extras, timeouts = len(system.start_rate), system.extras, system.policies.timeout
    nodes, every = np.zeros(count, _NODE), np.arange(count)
    for name, column in system.policies._asdict().items():
        nodes[name] = column
    nodes["size"], nodes["poisson"], nodes["delay"] = packets.size, packets.poisson, system.delays
    nodes["max_rate"], nodes["resends"] = system.max_rate, system.resends
    nodes["rate"], nodes["growth"] = np.minimum(system.start_rate, system.max_rate), system.policies.ramp
    nodes["since"] = nodes["wake_time"] = nodes["head"] = system.start
    nodes["send_time"] = nodes["limit_time"] = nodes["recover_time"] = nodes["demand"] = np.inf
    nodes["timer"] = nodes["queued"] = nodes["last"] = _NONE
    nodes["credit_needed"] = packets.size * rng.random(count)

    jumps = np.zeros(len(system.jumps.time) + len(extras.demand.time), _JUMP)
    jumps["time"], jumps["node"], jumps["rate"] = map(
        np.concatenate, zip(system.jumps, extras.demand, strict=True)
    )
    jumps["of_demand"][len(system.jumps.time) :] = True
    jumps = jumps[np.lexsort((jumps["time"], jumps["node"]))]
    nodes["jump"], nodes["jump_stop"] = (
        jumps["node"].searchsorted(every, side) for side in ("left", "right")
    )

    order, shared = np.argsort(extras.node_capacity.node, kind="stable"), len(system.capacity.time)
    owner = extras.node_capacity.node[order]
    first, stop = owner.searchsorted(every), owner.searchsorted(every, "right")
    nodes["piece"], nodes["last_piece"] = np.where(
        stop > first, [shared + first, shared + stop - 1], [[0], [shared - 1]]
    )
    nodes["work"] = packets.size * np.where(stop > first, 1.0, system.policies.cost)

    link = np.zeros(1, _LINK)
    link["free"], link["start"], link["end"] = system.start, system.start, system.end
    link["burst"], link["jitter"], link["loss"] = packets.burst, packets.jitter, packets.loss
    for name in ("buffer", "slowdown", "proportional", "drops_expired"):
        link[name] = getattr(extras, name)
    link["longest_timeout"] = timeouts[np.isfinite(timeouts)].max(initial=0.0)
    return _Run(
        nodes,
        link,
        np.empty(ring, _PACKET),
        np.r_[system.capacity.time, extras.node_capacity.time[order]],
        np.r_[system.capacity.rate, extras.node_capacity.rate[order]],
        jumps,
        empty_ledger(blocks, count),
        np.empty(logged, SENT),
    )


@step
def _capacity(node: Any, times: np.ndarray, rates: np.ndarray, now: float) -> float:
    while node["piece"] < node["last_piece"] and times[node["piece"] + 1] <= now:
        node["piece"] += 1
    return rates[node["piece"]]


@step
def _finish(node: Any, times: np.ndarray, rates: np.ndarray, start: float, work: float) -> float:
    """When a service ends. The node's piece of the capacity must hold at its start."""
    piece = node["piece"]
    while piece < node["last_piece"] and work > rates[piece] * (times[piece + 1] - start):
        work -= rates[piece] * (times[piece + 1] - start)
        piece += 1
        start = times[piece]
    return start + work / rates[piece] if rates[piece] > 0 else np.inf


@step
def _next_in_proportion(
    nodes: np.ndarray, ring: np.ndarray, times: np.ndarray, rates: np.ndarray, now: float
) -> int:
    """Remark 1: each node's head moves at its own capacity. Return the first packet that one reaches."""
    mask, chosen, least = len(ring) - 1, _NONE, np.inf
    for node in nodes:
        node["speed"] = _capacity(node, times, rates, now) * node["size"] / node["work"]
        while node["queued"] != _NONE and not ring[node["queued"] & mask]["waiting"]:
            node["queued"] = ring[node["queued"] & mask]["next"]
        if node["queued"] != _NONE:
            way = max(ring[node["queued"] & mask]["sent"] - node["head"], 0.0) / max(node["speed"], 1e-100)
            if way < least:
                chosen, least = node["queued"], way
    for node in nodes:
        node["head"] = min(node["head"] + node["speed"] * least, max(now, ring[chosen & mask]["sent"]))
    nodes[ring[chosen & mask]["node"]]["queued"] = ring[chosen & mask]["next"]
    return chosen


@step
def _serve(link: Any, node: Any, packet: Any, times: np.ndarray, rates: np.ndarray) -> float:
    """Start a packet's service, and return when it leaves."""
    packet["waiting"] = False
    link["waiting"] -= 1
    link["waiting_work"] -= node["size"] * node["cost"]
    if link["drops_expired"] and link["free"] > packet["sent"] + node["timeout"]:
        return np.inf
    rate = _capacity(node, times, rates, max(link["free"], packet["sent"]))
    start = max(link["free"], packet["sent"] - (link["burst"] / rate if rate > 0 else 0.0))
    link["free"] = _finish(node, times, rates, start, node["work"] * (1 + link["slowdown"] * link["waiting"]))
    link["serving_work"] = node["size"] * node["cost"]
    return max(link["free"], packet["sent"])


@step
def _send(
    link: Any, node: Any, index: int, ring: np.ndarray, now: float, resends_left: int, lost: bool
) -> None:
    number, mask, work = link["count"], len(ring) - 1, node["size"] * node["cost"]
    backlog = link["waiting_work"] + (link["serving_work"] if link["free"] > now else 0.0)
    packet = ring[number & mask]
    packet["sent"], packet["acked"], packet["node"], packet["seq"] = now, np.inf, index, node["seq"]
    packet["next"], packet["resends_left"] = _NONE, resends_left
    packet["waiting"] = not lost and backlog + work <= link["buffer"] * (1 + 1e-9)
    if node["last"] >= link["oldest"]:
        ring[node["last"] & mask]["next"] = number
    if node["timer"] == _NONE and node["timeout"] < np.inf:
        node["timer"] = number
    if packet["waiting"]:
        link["waiting"] += 1
        link["waiting_work"] += work
        node["queued"] = number if node["queued"] == _NONE else node["queued"]
    node["last"], node["seq"], link["count"] = number, node["seq"] + 1, number + 1


@step
def _back_off(node: Any, ring: np.ndarray, now: float) -> None:
    """Drop the rate, and look for a timely ACK that is already on its way."""
    node["rate"] = min(node["floor"] + node["backoff"] * node["rate"], node["max_rate"])
    node["growth"], node["backed_off"], node["recover_time"] = 0.0, True, np.inf
    number = node["timer"]
    while number != _NONE and node["recover_time"] == np.inf:
        packet = ring[number & (len(ring) - 1)]
        if now < packet["acked"] <= packet["sent"] + node["timeout"]:
            node["recover_time"] = packet["acked"]
        number = _NONE if packet["waiting"] else packet["next"]


@step
def _deadline(node: Any, ring: np.ndarray) -> float:
    """When the node's next timer may fire."""
    while node["timer"] != _NONE:
        packet = ring[node["timer"] & (len(ring) - 1)]
        if packet["acked"] > packet["sent"] + node["timeout"]:
            return packet["sent"] + node["timeout"]
        node["timer"] = packet["next"]
    return np.inf


@step
def _advance(node: Any, now: float) -> None:
    span = now - node["since"]
    node["credit_needed"] = max(
        node["credit_needed"] - (node["rate"] + node["growth"] * span / 2) * span, 0.0
    )
    node["rate"] += node["growth"] * span
    node["backlog"] += node["demand"] * span if node["demand"] < np.inf else 0.0
    node["since"] = now
    if now == node["limit_time"]:
        node["rate"], node["growth"] = node["max_rate"], 0.0
    if now == node["recover_time"]:
        node["growth"], node["backed_off"], node["recover_time"] = node["ramp"], False, np.inf


@step
def _plan(node: Any, now: float) -> None:
    """The next packet goes when the rate allows it, and the node has its bytes."""
    pace = node["rate"] + (node["rate"] ** 2 + 2 * node["growth"] * node["credit_needed"]) ** 0.5
    wait = 2 * node["credit_needed"] / pace if pace > 0 else np.inf
    if node["backlog"] < node["size"]:
        wait = max(wait, (node["size"] - node["backlog"]) / node["demand"])
    node["send_time"] = now + wait
    room = max(node["max_rate"] - node["rate"], 0.0)
    node["limit_time"] = now + room / node["growth"] if node["growth"] > 0 else np.inf


@step
def _retire(link: Any, ring: np.ndarray, log: np.ndarray, until: float) -> None:
    """Free the slots of packets whose story is over."""
    while link["oldest"] < link["count"]:
        packet = ring[link["oldest"] & (len(ring) - 1)]
        if until < np.inf and (packet["waiting"] or packet["sent"] + link["longest_timeout"] >= until):
            break
        if link["oldest"] < len(log):
            entry = log[link["oldest"]]
            entry["time"], entry["node"] = packet["sent"], packet["node"]
            entry["seq"], entry["acked"] = packet["seq"], packet["acked"]
        link["oldest"] += 1


@kernel
def _simulate(run: _Run, rng: np.random.Generator, most: int) -> int:
    """Return the number of packets sent. An entry of the agenda counts only if it is its node's
    `wake_time`."""
    nodes, link, ring, jumps, log = run.nodes, run.link[0], run.ring, run.jumps, run.log
    times, rates, (sent, late, periods) = run.capacity_time, run.capacity_rate, run.ledger
    agenda = [(link["start"], index) for index in range(len(nodes))]
    mask, blocks_per_second = len(ring) - 1, len(sent) / (link["end"] - link["start"])
    while True:
        now, index = agenda[0]
        if link["waiting"] and link["free"] <= min(now, link["end"]):
            if link["proportional"]:
                link["head"] = _next_in_proportion(nodes, ring, times, rates, link["free"])
            else:
                link["head"] = max(link["head"], link["oldest"])
                while not ring[link["head"] & mask]["waiting"]:
                    link["head"] += 1
            packet = ring[link["head"] & mask]
            node = nodes[packet["node"]]
            acked = _serve(link, node, packet, times, rates) + node["delay"]
            packet["acked"] = acked = acked + (link["jitter"] * rng.random() if link["jitter"] else 0.0)
            if (
                node["backed_off"]
                and acked <= packet["sent"] + node["timeout"]
                and acked < node["recover_time"]
            ):
                node["recover_time"] = max(acked, node["since"])
                if node["recover_time"] < node["wake_time"]:
                    node["wake_time"] = node["recover_time"]
                    heapq.heappush(agenda, (node["wake_time"], packet["node"]))
            continue
        if now >= link["end"]:
            _retire(link, ring, log, np.inf)
            return link["count"]
        node = nodes[index]
        if now != node["wake_time"]:
            heapq.heappop(agenda)
            continue
        _retire(link, ring, log, now)
        if link["count"] - link["oldest"] > mask or link["count"] >= most:
            return _TOO_MANY if link["count"] >= most else _RING_FULL

        block = min(int((now - link["start"]) * blocks_per_second), len(sent) - 1)
        _advance(node, now)
        resends_left = _NONE
        if _deadline(node, ring) <= now:
            packet = ring[node["timer"] & mask]
            node["timer"], resends_left = packet["next"], packet["resends_left"] - 1
            late[block, index] += node["size"]
            node["backlog"] += node["size"] * (node["resends"] == 0 and node["demand"] < np.inf)
            if not node["backed_off"]:
                periods[block, index] += 1
                _back_off(node, ring, now)
        elif node["jump"] < node["jump_stop"] and jumps[node["jump"]]["time"] <= now:
            jump = jumps[node["jump"]]
            if jump["of_demand"]:
                node["demand"] = jump["rate"]
            else:
                node["rate"] = min(jump["rate"], node["max_rate"])
            node["jump"] += 1
        elif now == node["send_time"]:
            resends_left = node["resends"]
            node["backlog"] = max(node["backlog"] - node["size"], 0.0)
            node["credit_needed"] = node["size"] * (rng.standard_exponential() if node["poisson"] else 1.0)
        if resends_left >= 0:
            _send(
                link, node, index, ring, now, resends_left, link["loss"] > 0 and rng.random() < link["loss"]
            )
            sent[block, index] += node["size"]

        _plan(node, now)
        jump_time = max(jumps[node["jump"]]["time"], now) if node["jump"] < node["jump_stop"] else np.inf
        wake = min(node["send_time"], node["limit_time"], node["recover_time"], jump_time)
        node["wake_time"] = min(wake, _deadline(node, ring))
        heapq.heapreplace(agenda, (node["wake_time"], index))
