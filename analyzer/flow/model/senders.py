"""The settings of real senders, and the rules by which their windows and timers move.

A sender has a demand, a control and a timer. The paper's has endless demand, a rate, and a fixed timer. The
simulator and the fit to a log share the rules in this file.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from analyzer.support.jit import inline

ENDLESS_RESENDS = 1000
"""The resends of a sender that never gives a message up."""
NO_KIND = -1
"""The kind of a message in a protocol that has only one."""
SAME_INSTANT = 1e-3
"""Timers that fire within so many seconds were found in one sweep, and cut the window once."""
_LEAST_THRESHOLD = 2.0
"""The smallest slow-start threshold, in messages, as in TCP and KCP."""
_MEAN_GAIN = 1 / 8
_DEVIATION_GAIN = 1 / 4
_DEVIATIONS = 4
"""The two gains and this factor are those of RFC 6298, which KCP uses too."""


class Control(IntEnum):
    """What decides when a new message is sent."""

    RATE = 0
    """The paper's ramp and back-off."""
    FIXED = 1
    """A window of constant size."""
    GROWING = 2
    """A window that grows with each answer, and is cut at a timeout."""
    NONE = 3
    """Each message is sent as it arrives."""


class Timer(IntEnum):
    """What a node's timeout means."""

    FIXED = 0
    ADAPTIVE = 1
    """The timer follows the round trips, and the timeout is its floor."""
    ADDED = 2
    """The timer is the smoothed round trip plus at least the timeout, as in Linux."""


SENDER_DEFAULTS: dict[str, Any] = {
    "control": int(Control.RATE),
    "window": np.inf,  # In messages: the size of a fixed window, or the limit of a growing one.
    "start_window": 1.0,
    "start_threshold": 0.0,  # The size up to which it starts by gaining a whole message with each answer.
    "growth": 1.0,  # Messages that a growing window gains in each round trip.
    "growth_per_answer": 0.0,  # What it gains with each answer, on top of that.
    "rounds_up": False,  # Whether it is rounded up once it has gained a message, and so grows by two.
    "cut": 0.5,  # The share of it that is left after a timeout. At least one message is.
    "slow_start": 0.0,  # The share of it up to which it then gains a whole message with each answer.
    "cuts_once": True,  # Whether timeouts of messages sent before the last cut are passed over.
    "from_oldest": False,  # Whether the window counts from the oldest unanswered message.
    "fast_resend": 0,  # Answers to later packets after which a lost one is sent again; 0 for never.
    "pause": 0.0,  # Mean seconds from room in the window to the message that fills it.
    "late_answer_counts": False,  # Whether an answer after the timeout still ends its message.
    "timer": int(Timer.FIXED),
    "timer_scale": 1.0,  # A factor on every first timer, such as the 9/8 of KCP's normal mode.
    "random_factor": 1.0,  # A message's first timer is drawn from 1 to this many times its length.
    "tick": 0.0,  # Seconds between the sender's looks at its timers.
    "timer_backoff": 1.0,  # The factor from one timer of a message to its next.
    "max_timer": np.inf,  # Seconds at which that growth stops.
}
"""A sender's settings, by their names in scenarios, metadata and reports."""
WINDOW_SETTINGS = ("window", "from_oldest", "pause")
START_SETTINGS = ("start_window", "start_threshold")
GROWING_SETTINGS = (
    *START_SETTINGS,
    "growth",
    "growth_per_answer",
    "rounds_up",
    "cut",
    "slow_start",
    "cuts_once",
)
USUAL_RANDOM_FACTOR = 1.5
"""RFC 7252's, for a timer that is said to be random and no more."""

SENDER = np.dtype([(name, type(value)) for name, value in SENDER_DEFAULTS.items()], align=True)
WINDOW_STATE = [(name, "f8") for name in ("allowed", "earned", "threshold", "cut_time")]
TIMER_STATE = [("smoothed", "f8"), ("deviation", "f8")]
"""These two list the fields that the rules below need in a node's record, beside those of `SENDER`."""


class MessageArrivals(NamedTuple):
    """Messages that come from outside, in time order."""

    time: np.ndarray = np.empty(0)
    node: np.ndarray = np.empty(0, np.int64)
    size: np.ndarray = np.empty(0)
    kind: np.ndarray = np.empty(0, np.int64)
    """An index into the system's kinds of message, or `NO_KIND`."""


MESSAGE_KIND = np.dtype(
    [(name, "f8") for name in ("size", "delay", "share", "untimed")] + [("follows", "i8"), ("one_way", "?")],
    align=True,
)
"""A message that `follows` a kind is sent `delay` after the answers to a `share` of that kind, as SIP's BYE
follows an INVITE. One that is `one_way` has no answer and no timer. `untimed` is the share that the sender
does not repeat though they are overdue, since something that the log does not show has ended them."""


def default_senders(count: int) -> np.ndarray:
    return np.full(count, np.array(tuple(SENDER_DEFAULTS.values()), SENDER))


def parse_settings(table: dict[str, Any]) -> dict[str, Any]:
    """Return the settings in a node's table of a scenario or of metadata, as values for a `SENDER` record."""
    settings = {name: value for name, value in table.items() if name in SENDER_DEFAULTS and value is not None}
    if "control" in settings:
        settings["control"] = Control[settings["control"].upper()]
    if "timer" in settings:  # A random timer is a fixed one with a random factor.
        settings["timer"] = Timer[settings["timer"].replace("random", "fixed").upper()]
    return settings


def format_settings(sender: np.void) -> dict[str, Any]:
    """Return a `SENDER` record as a table of settings, with None for a limit that is infinite."""
    table = {name: None if sender[name] == np.inf else sender[name].item() for name in SENDER_DEFAULTS}
    random = sender["timer"] == Timer.FIXED and sender["random_factor"] > 1
    timer = "random" if random else Timer(sender["timer"]).name.lower()
    return table | {"control": Control(sender["control"]).name.lower(), "timer": timer}


@inline
def _set_window(node: Any, size: float) -> None:
    size = np.floor(size) if node["rounds_up"] else size
    node["allowed"] = node["earned"] = max(min(size, node["window"]), 1.0)


@inline
def grow_window(node: Any) -> None:
    """Grow the window for an answer that moved it on."""
    if node["allowed"] + 1 <= node["threshold"]:
        _set_window(node, node["allowed"] + 1)
        return
    node["earned"] += node["growth"] / node["earned"] + node["growth_per_answer"]
    if not node["rounds_up"]:
        _set_window(node, node["earned"])
    elif node["earned"] >= node["allowed"] + 1:
        node["allowed"] = min(np.ceil(node["earned"]), node["window"])


@inline
def cut_window(node: Any, now: float, sent: float) -> None:
    """Cut the window for the timeout of a packet that was sent at `sent`."""
    if now < node["cut_time"] + SAME_INSTANT or (node["cuts_once"] and sent < node["cut_time"]):
        return
    node["threshold"] = max(node["slow_start"] * node["allowed"], _LEAST_THRESHOLD * (node["slow_start"] > 0))
    _set_window(node, node["cut"] * node["allowed"])
    node["cut_time"] = now


@inline
def halve_window(node: Any, now: float, sent: float) -> None:
    """Halve the window for a fast resend, and add the answers that showed the loss, as they have left the
    network."""
    if sent >= node["cut_time"]:
        node["threshold"] = max(node["allowed"] / 2, _LEAST_THRESHOLD)
        _set_window(node, node["threshold"] + node["fast_resend"])
        node["cut_time"] = now


@inline
def update_round_trip(node: Any, round_trip: float) -> None:
    """Update the smoothed round trip and its deviation."""
    if node["smoothed"] == 0:
        node["smoothed"] = round_trip
        node["deviation"] = round_trip / 2
    else:
        node["deviation"] += _DEVIATION_GAIN * (abs(round_trip - node["smoothed"]) - node["deviation"])
        node["smoothed"] += _MEAN_GAIN * (round_trip - node["smoothed"])


def first_timer(kind: Any, timeout: Any, smoothed: Any, deviation: Any) -> Any:
    """Return a new message's timer before its scale and its random factor. It takes numbers or arrays."""
    margin = _DEVIATIONS * deviation * (kind != Timer.FIXED.value)
    base = smoothed * (kind == Timer.ADAPTIVE.value)
    return np.maximum(timeout, base + margin) + smoothed * (kind == Timer.ADDED.value)


first_timer_step = inline(first_timer)
