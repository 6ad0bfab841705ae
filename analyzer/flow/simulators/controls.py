"""Decides when a simulated node sends a new message: by its rate, or by its window.

A rate sends whenever its integral has grown by a packet (even pacing), or by an exponential amount (Poisson
pacing). It backs off when a timer fires, and ramps again from the next timely answer.
"""

from typing import Any

import numpy as np

from analyzer.flow.simulators.state import NONE
from analyzer.support.jit import inline


@inline
def advance_rate(node: Any, now: float) -> None:
    """Bring the node's rate, credit and backlog up to `now`."""
    span = now - node["since"]
    earned = (node["rate"] + node["ramp_now"] * span / 2) * span
    node["credit_needed"] = max(node["credit_needed"] - earned, 0.0)
    node["rate"] += node["ramp_now"] * span
    node["backlog"] += node["demand"] * span if node["demand"] < np.inf else 0.0
    node["since"] = now
    if now == node["limit_time"]:
        node["rate"] = node["max_rate"]
        node["ramp_now"] = 0.0


@inline
def back_off_rate(node: Any) -> None:
    node["rate"] = min(node["floor"] + node["backoff"] * node["rate"], node["max_rate"])
    node["ramp_now"] = 0.0


@inline
def plan_rate(node: Any, now: float) -> float:
    """Return when the node next acts. A packet goes when the rate allows it, and the node has its bytes."""
    start_plus_end_rate = (
        node["rate"] + (node["rate"] ** 2 + 2 * node["ramp_now"] * node["credit_needed"]) ** 0.5
    )
    wait = 2 * node["credit_needed"] / start_plus_end_rate if start_plus_end_rate > 0 else np.inf
    if node["backlog"] < node["size"] and node["demand"] < np.inf:
        wait = max(wait, (node["size"] - node["backlog"]) / node["demand"])
    node["send_time"] = now + wait
    if node["max_rate"] < np.inf:
        room = max(node["max_rate"] - node["rate"], 0.0)
        node["limit_time"] = now + room / node["ramp_now"] if node["ramp_now"] > 0 else np.inf
    return min(node["send_time"], node["limit_time"])


@inline
def open_message(node: Any, ring: np.ndarray, number: int) -> None:
    """Count a first copy as in flight, and append it to the node's list of open messages."""
    packet = ring[number & (len(ring) - 1)]
    packet["open"] = True
    packet["ordinal"] = node["opened"]
    packet["next_open"] = NONE
    if node["first_open"] == NONE:
        node["first_open"] = number
    else:
        ring[node["last_open"] & (len(ring) - 1)]["next_open"] = number
    node["last_open"] = number
    node["opened"] += 1
    node["open"] += 1


@inline
def close_message(node: Any, ring: np.ndarray, number: int) -> bool:
    """Take a message out of flight, and return whether that moved the window on."""
    mask = len(ring) - 1
    was_oldest = number == node["first_open"]
    ring[number & mask]["open"] = False
    node["open"] -= 1
    while node["first_open"] != NONE and not ring[node["first_open"] & mask]["open"]:
        node["first_open"] = ring[node["first_open"] & mask]["next_open"]
    return was_oldest or not node["from_oldest"]


@inline
def window_room(node: Any, ring: np.ndarray) -> float:
    """Return how many more messages the node has ready and may send. It may be a fraction."""
    used = node["open"]
    if node["from_oldest"] and used:
        used = node["opened"] - ring[node["first_open"] & (len(ring) - 1)]["ordinal"]
    return min(min(node["allowed"], node["window"]) - used, node["backlog"] / node["size"])
