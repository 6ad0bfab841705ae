"""The events that move each node's window, and how far a policy's window is from what was in flight."""

import numpy as np

from analyzer.flow.model.senders import SENDER, WINDOW_STATE, cut_window, grow_window, halve_window
from analyzer.flow.senders.messages import NONE, MessageLog
from analyzer.support.jit import borrowing_kernel

_ANSWER, _CLOSE, _TIMEOUT, _FAST_RESEND, SEND = range(5)
"""An `_ANSWER` moves the window on. A `_CLOSE` only frees a place in it. Ties are sorted in this order."""
_EVENT = np.dtype(
    [
        ("time", "f8"),
        ("sent", "f8"),
        ("node", "i8"),
        ("what", "i8"),
        ("in_flight", "i8"),
        ("ends_burst", "?"),
    ],
    align=True,
)
"""`in_flight` is counted after the event. A send that `ends_burst` should have filled the window."""
_STATE = np.dtype(WINDOW_STATE + [(name, SENDER[name]) for name in SENDER.names or ()], align=True)

WindowEvents = dict[bool, np.ndarray]
"""The events for each value of the setting `from_oldest`, by node and then in time order."""


def window_events(log: MessageLog) -> WindowEvents:
    return {from_oldest: _events(log, from_oldest) for from_oldest in (False, True)}


def as_counted_by(events: WindowEvents, senders: np.ndarray) -> np.ndarray:
    """Return each node's events, in the way that its window counts what is in flight."""
    return np.concatenate([part[senders["from_oldest"][part["node"]] == key] for key, part in events.items()])


def window_errors(events: np.ndarray, senders: np.ndarray) -> np.ndarray:
    """Return two sums for each node, over its bursts: of the messages by which a growing window with these
    settings missed those in flight, and of those in flight."""
    nodes = np.zeros(len(senders), _STATE)
    nodes[list(SENDER.names or ())] = senders
    sums = np.zeros((2, len(senders)))
    _move_windows(events, nodes, sums)
    return sums


def _events(log: MessageLog, from_oldest: bool) -> np.ndarray:
    attempts = log.attempts
    opens = np.flatnonzero(log.opens)
    opens = opens[np.argsort(attempts.node[opens], kind="stable")]
    freed = ended = log.ended[opens]
    if from_oldest:
        edges = np.flatnonzero(np.diff(attempts.node[opens])) + 1
        freed = np.concatenate([np.maximum.accumulate(part) for part in np.split(ended, edges)])
    moves_window = (freed == ended) & (log.answered[opens] < np.inf)
    fired = np.flatnonzero(log.fired)
    fast = np.flatnonzero((log.previous != NONE) & ~log.fired[log.previous])
    packets = np.r_[opens, opens, fired, log.previous[fast]]
    events = np.zeros(len(packets), _EVENT)
    events["time"] = np.r_[attempts.sent[opens], freed, attempts.fired[fired], attempts.sent[fast]]
    events["what"] = np.r_[
        np.full(len(opens), SEND),
        np.where(moves_window, _ANSWER, _CLOSE),
        np.full(len(fired), _TIMEOUT),
        np.full(len(fast), _FAST_RESEND),
    ]
    events["node"] = attempts.node[packets]
    events["sent"] = attempts.sent[packets]
    events = events[np.lexsort((events["what"], events["time"], events["node"]))]
    sends = events["what"] == SEND
    events["in_flight"] = np.cumsum(sends.astype(np.int64) - (events["what"] <= _CLOSE))
    events["ends_burst"] = sends & ~np.roll(sends, -1)
    return events


@borrowing_kernel
def _move_windows(events: np.ndarray, nodes: np.ndarray, sums: np.ndarray) -> None:
    for node in nodes:
        node["allowed"] = node["earned"] = node["start_window"]
        node["threshold"] = node["start_threshold"]
        node["cut_time"] = -np.inf
    for event in events:
        node = nodes[event["node"]]
        if event["what"] == _ANSWER:
            grow_window(node)
        elif event["what"] == _TIMEOUT:
            cut_window(node, event["time"], event["sent"])
        elif event["what"] == _FAST_RESEND:
            halve_window(node, event["time"], event["sent"])
        elif event["ends_burst"]:
            sums[0, event["node"]] += abs(np.floor(node["allowed"]) - event["in_flight"])
            sums[1, event["node"]] += event["in_flight"]
