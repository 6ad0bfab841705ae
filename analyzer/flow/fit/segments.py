"""Cuts each node's sending into segments, from one change of its policy to the next.

A timeout period starts when the timer of the node's first late packet fires, and ends at its next timely ACK.
Both lie ahead of the packet that shows them, so each node's segments form a linked list, with a cursor on the
one that its packets now fall in.
"""

from typing import Any

import numpy as np

from analyzer.flow.fit.unanswered import OVERTAKEN
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.model.system import Jumps
from analyzer.support.jit import borrowing_kernel, inline, with_room
from analyzer.trace.attempts import NO_ATTEMPTS, Attempts

OPENING = -1
"""The kind of a node's first segment."""

SEGMENT = np.dtype(
    [(name, "i8") for name in ("node", "kind", "next", "packets")]
    # The moment is the sum of size times time since the start. `rate` belongs to a jump.
    + [(name, "f8") for name in ("start", "end", "rate", "bytes", "moment")]
    # `inherited`: the node's very first packet was late. `lost`: the opening packet was, by all signs, lost.
    + [(name, "?") for name in ("inherited", "lost")],
    align=True,
)
Segments = dict[str, np.ndarray]
"""A column for each field of `SEGMENT`."""

_RUN = 4
"""Pacing is told from the time that each run of so many packets takes."""
_UNEVEN = 0.25
"""Two runs in a row are uneven if their times differ by more than this share of their sum."""
_POISSON = 0.25
"""Under Poisson pacing 49% of the pairs are uneven, and under even pacing only those around a change. Above
this share, a node counts as Poisson."""
_NODE = np.dtype(
    [(name, "i8") for name in ("current", "last", "seen", "pairs", "uneven_pairs")]
    + [(name, "f8") for name in ("run_start", "run_bytes", "last_pace")]
    + [("late", "?")],
    align=True,
)


class Segmenter:
    def __init__(self, nodes: int, start: float) -> None:
        self._nodes = np.zeros(nodes, _NODE)
        self._nodes["current"] = self._nodes["last"] = np.arange(nodes)
        self._segments = np.zeros(nodes, SEGMENT)
        self._count = nodes
        self._jumps_done = 0
        self._segments["node"] = np.arange(nodes)
        self._segments["start"] = start
        self._segments["kind"] = OPENING
        self._segments["next"] = -1

    def add(self, attempts: Attempts, jumps: Jumps, paced: np.ndarray) -> None:
        """Add a batch. `jumps` are all those read so far, and only `paced` attempts count towards a node's
        rate."""
        due = int(jumps.time.searchsorted(attempts.sent[-1] if len(attempts.sent) else np.inf, "right"))
        jumps = Jumps(*(column[self._jumps_done : due] for column in jumps))
        self._jumps_done = due
        self._segments = with_room(self._segments, self._count + len(attempts.sent) + len(jumps.time))
        self._count = _cut(attempts, paced, jumps, self._nodes, self._segments, self._count)

    def finish(self, end: float, jumps: Jumps) -> Segments:
        """Return each node's first segment, by node, and then the other segments in time order."""
        self.add(NO_ATTEMPTS, jumps, np.empty(0, bool))
        segments = self._segments[: self._count]
        nodes = len(self._nodes)
        start = segments["start"].copy()
        segments["end"] = np.minimum(np.r_[start, end][segments["next"]], end)
        later = nodes + np.argsort(start[nodes:], kind="stable")[: np.count_nonzero(start[nodes:] <= end)]
        order = np.r_[np.arange(nodes), later]
        return {name: segments[name][order] for name in SEGMENT.names or () if name != "next"}

    def poisson(self) -> np.ndarray:
        """Return, for each node, whether its pacing is nearer to Poisson than to even."""
        return self._nodes["uneven_pairs"] > _POISSON * self._nodes["pairs"]


def rate_in_timeouts(segments: Segments) -> float:
    """Return the bytes sent in timeout periods, over what the nodes' mean rates outside them would have
    sent."""
    node = segments["node"]
    span = segments["end"] - segments["start"]
    inside = segments["kind"] == ChangeKind.TIMEOUT_START
    sent, time = (np.bincount(node, column * ~inside) for column in (segments["bytes"], span))
    usual = (sent / np.maximum(time, np.finfo(float).eps))[node[inside]] @ span[inside]
    return float(segments["bytes"][inside].sum() / usual) if usual > 0 else 1.0


@inline
def _insert(segments: np.ndarray, count: int, after: int, kind: int, start: float) -> Any:
    """Link a new segment in slot `count`, behind the segment `after`, and return it."""
    segment = segments[count]
    previous = segments[after]
    segment["node"] = previous["node"]
    segment["kind"] = kind
    segment["start"] = max(start, previous["start"])
    segment["next"] = previous["next"]
    previous["next"] = count
    return segment


@inline
def _advance(node: Any, segments: np.ndarray, now: float) -> None:
    """Move the node's cursor on to the segment that holds `now`."""
    following = segments[node["current"]]["next"]
    while following >= 0 and segments[following]["start"] <= now:
        node["current"] = following
        following = segments[following]["next"]


@inline
def _track_pacing(node: Any, now: float, size: float) -> None:
    node["run_bytes"] += size
    if node["seen"] % _RUN == 0:
        pace = (now - node["run_start"]) / node["run_bytes"] if node["run_bytes"] > 0 else 0.0
        if node["seen"] > _RUN:
            node["pairs"] += 1
            node["uneven_pairs"] += abs(pace - node["last_pace"]) > _UNEVEN * (pace + node["last_pace"])
        node["run_start"] = now
        node["run_bytes"] = 0.0
        node["last_pace"] = pace


@borrowing_kernel
def _cut(
    attempts: Attempts, paced: np.ndarray, jumps: Jumps, nodes: np.ndarray, segments: np.ndarray, count: int
) -> int:
    """Add the attempts and jumps to the first `count` segments, and return how many there are then."""
    jump = 0
    for index in range(len(attempts.sent) + 1):
        now = attempts.sent[index] if index < len(attempts.sent) else np.inf
        while jump < len(jumps.time) and jumps.time[jump] <= now:
            node = nodes[jumps.node[jump]]
            _advance(node, segments, jumps.time[jump])
            segment = _insert(segments, count, node["current"], ChangeKind.RATE_JUMP.value, jumps.time[jump])
            segment["rate"] = jumps.rate[jump]
            if node["last"] == node["current"]:
                node["last"] = count
            count = count + 1
            jump = jump + 1
        if index == len(attempts.sent):
            break

        node = nodes[attempts.node[index]]
        size = attempts.size[index]
        acked = attempts.acked[index]
        _advance(node, segments, now)
        segment = segments[node["current"]]
        if paced[index]:
            segment["packets"] += 1
            segment["bytes"] += size
            segment["moment"] += size * (now - segment["start"])
            _track_pacing(node, now, size)

        late = not np.isnan(attempts.fired[index])
        if late != node["late"] and (late or not np.isnan(acked)):
            kind = ChangeKind.TIMEOUT_START.value if late else ChangeKind.TIMEOUT_END.value
            segment = _insert(segments, count, node["last"], kind, attempts.fired[index] if late else acked)
            if late:
                overtaken = (
                    attempts.next_ack[index] < attempts.fired[index] - OVERTAKEN * attempts.timer[index]
                )
                segment["inherited"] = node["seen"] == 0
                segment["lost"] = overtaken and np.isnan(acked)
            node["late"] = late
            node["last"] = count
            count = count + 1
        node["seen"] += paced[index]
    return count
