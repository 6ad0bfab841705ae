"""The packet simulator's future events, as a binary heap on their time in an array of fixed length."""

import numpy as np

from analyzer.support.jit import inline

ENTRY = np.dtype([("time", "f8"), ("what", "i4"), ("node", "i4"), ("ticket", "i8")])
"""The heap starts at index 1. The `ticket` of entry 0 is the number of entries."""

WAKE, TIMER, ANSWER, FILL_WINDOW, FAST_RESEND, FOLLOW = range(6)
"""A ticket is a packet's number; for `FOLLOW` it is a kind of message, and else it is unused."""


@inline
def length(agenda: np.ndarray) -> int:
    return agenda[0]["ticket"]


@inline
def next_time(agenda: np.ndarray) -> float:
    return agenda[1]["time"] if length(agenda) else np.inf


@inline
def schedule(agenda: np.ndarray, time: float, what: int, node: int, ticket: int) -> None:
    """Add an event to the heap."""
    agenda[0]["ticket"] += 1
    slot = length(agenda)
    while slot > 1 and agenda[slot // 2]["time"] > time:
        agenda[slot] = agenda[slot // 2]
        slot //= 2
    entry = agenda[slot]
    entry["time"] = time
    entry["what"] = what
    entry["node"] = node
    entry["ticket"] = ticket


@inline
def take_next(agenda: np.ndarray) -> tuple[int, int, int]:
    """Remove the first entry, and return its `what`, `node` and `ticket`."""
    first = agenda[1]["what"], agenda[1]["node"], agenda[1]["ticket"]
    last = length(agenda)
    agenda[0]["ticket"] -= 1
    slot = 1
    while 2 * slot < last:
        child = 2 * slot
        child += child + 1 < last and agenda[child + 1]["time"] < agenda[child]["time"]
        if agenda[child]["time"] >= agenda[last]["time"]:
            break
        agenda[slot] = agenda[child]
        slot = child
    agenda[slot] = agenda[last]
    return first
