"""The packet simulator's queue: which packets it lets in, which it serves next, and when each leaves."""

from typing import Any

import numpy as np

from analyzer.flow.simulators.state import NONE
from analyzer.support.jit import inline

_ROUNDING = 1e-9
"""A packet that overfills the buffer by this share fits all the same."""
_LEAST_SPEED = 1e-100
"""Stands for a capacity of 0, so that some node is always chosen."""


@inline
def has_room(link: Any, work: float, now: float) -> bool:
    backlog = link["waiting_work"] + (link["serving_work"] if link["free"] > now else 0.0)
    return backlog + work <= link["buffer"] * (1 + _ROUNDING)


@inline
def enqueue(link: Any, node: Any, ring: np.ndarray, number: int) -> None:
    packet = ring[number & (len(ring) - 1)]
    packet["waiting"] = True
    link["waiting"] += 1
    link["waiting_work"] += packet["size"] * node["cost"]
    if link["proportional"]:
        packet["next_queued"] = NONE
        if node["first_queued"] == NONE:
            node["first_queued"] = number
        else:
            ring[node["last_queued"] & (len(ring) - 1)]["next_queued"] = number
        node["last_queued"] = number


@inline
def next_in_order(link: Any, ring: np.ndarray) -> int:
    """Return the number of the packet that has waited longest."""
    link["head"] = max(link["head"], link["oldest"])
    while not ring[link["head"] & (len(ring) - 1)]["waiting"]:
        link["head"] += 1
    return link["head"]


@inline
def next_in_proportion(
    nodes: np.ndarray, ring: np.ndarray, times: np.ndarray, rates: np.ndarray, now: float
) -> int:
    """Return the first packet that a node's head reaches, when each head moves at its node's capacity (the
    paper's Remark 1)."""
    mask = len(ring) - 1
    chosen = NONE
    soonest = np.inf
    for node in nodes:
        node["speed"] = _capacity(node, times, rates, now) / node["byte_work"]
        if node["first_queued"] != NONE:
            ahead = max(ring[node["first_queued"] & mask]["sent"] - node["head"], 0.0)
            seconds = ahead / max(node["speed"], _LEAST_SPEED)
            if seconds < soonest:
                chosen = node["first_queued"]
                soonest = seconds
    packet = ring[chosen & mask]
    for node in nodes:
        node["head"] = min(node["head"] + node["speed"] * soonest, max(now, packet["sent"]))
    nodes[packet["node"]]["first_queued"] = packet["next_queued"]
    return chosen


@inline
def serve(link: Any, node: Any, packet: Any, times: np.ndarray, rates: np.ndarray) -> float:
    """Start a packet's service, and return when it leaves. One that is skipped never does."""
    packet["waiting"] = False
    link["waiting"] -= 1
    link["waiting_work"] -= packet["size"] * node["cost"]
    if link["drops_expired"] and link["free"] > packet["deadline"]:
        return np.inf
    rate = _capacity(node, times, rates, max(link["free"], packet["sent"]))
    start = max(link["free"], packet["sent"] - (link["burst"] / rate if rate > 0 else 0.0))
    work = packet["size"] * node["byte_work"] * (1 + link["slowdown"] * link["waiting"])
    link["free"] = _finish(node, times, rates, start, work)
    link["serving_work"] = packet["size"] * node["cost"]
    return max(link["free"], packet["sent"])


@inline
def _capacity(node: Any, times: np.ndarray, rates: np.ndarray, now: float) -> float:
    """Return the node's capacity at `now`, and move its piece of the capacity on to that time."""
    while node["piece"] < node["last_piece"] and times[node["piece"] + 1] <= now:
        node["piece"] += 1
    return rates[node["piece"]]


@inline
def _finish(node: Any, times: np.ndarray, rates: np.ndarray, start: float, work: float) -> float:
    """Return when a service ends. The node's piece of the capacity must hold at its start."""
    piece = node["piece"]
    while piece < node["last_piece"] and work > rates[piece] * (times[piece + 1] - start):
        work -= rates[piece] * (times[piece + 1] - start)
        piece += 1
        start = times[piece]
    return start + work / rates[piece] if rates[piece] > 0 else np.inf
