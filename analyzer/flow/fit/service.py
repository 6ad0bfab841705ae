"""Recovers the link's capacity and its busy periods from the times at which packets left the queue.

While packets wait, the link serves at its capacity, so served work against time is B(t) integrated. That
curve is cut into the fewest straight *spans* that stay within the noise (the swinging-door method). While the
queue is empty, most links show only that B is at least what passed: such spans are censored.
"""

from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.fit.censoring import Censoring, fill_gaps
from analyzer.flow.fit.link import Link
from analyzer.flow.fit.unanswered import OVERTAKEN
from analyzer.flow.model.system import Capacity
from analyzer.support.jit import borrowing_kernel, inline
from analyzer.trace.attempts import Attempts

_CENSORED_PACKETS = 64
"""Packets in a censored span. Fewer would let a burst pass for the least capacity."""
_MEASURED_PACKETS = 6
"""Packet times that a backlog must last to be believed, on a link that does not clock lone packets."""
_BUSY_PACKETS = 8
"""A busy period with fewer packets, none late, is packets colliding: the flow model has no such period."""
_MEASURED_NOISES = 20
"""A backlog must last so many standard deviations of the noise on top, so that its rate is within 7%."""
_STALLED_PACKETS = 4
"""A packet that took so many packet times too long shows a busy link, even with nothing ahead of it."""

_SPAN = np.dtype([("end", "f8"), ("work", "f8"), ("serving", "f8"), ("measured", "?")])
_BUSY = np.dtype([("start", "f8"), ("end", "f8")])
_STATE = np.dtype(
    # The open span, and the least and most seconds per work that keep all its points within the noise.
    [(name, "f8") for name in ("end", "work", "serving", "least_pace", "most_pace")]
    # Packets since the last known departure that were served, but whose ACK is not in the log.
    + [(name, "f8") for name in ("unseen_work", "unseen_since", "unseen_until")]
    + [("busy_start", "f8")]
    + [(name, "i8") for name in ("packets", "busy_packets", "spans", "busy_periods", "lone_packets")]
    + [("measured", "?")],
    align=True,
)


class LinkService(NamedTuple):
    capacity: Capacity
    censoring: Censoring
    busy_start: np.ndarray
    busy_end: np.ndarray
    lone_packets: int
    """How many packets met an empty queue."""


class ServiceMeter:
    def __init__(self, link: Link, start: float) -> None:
        self._link = link
        self._start = start
        self._state = np.zeros(1, _STATE)
        self._state["end"] = self._state["busy_start"] = start
        self._spans = [np.empty(0, _SPAN)]
        self._busy = [np.empty(0, _BUSY)]

    def add(self, attempts: Attempts) -> None:
        spans = np.empty(2 * len(attempts.sent), _SPAN)
        busy = np.empty(len(attempts.sent), _BUSY)
        self._state["spans"] = self._state["busy_periods"] = 0
        _measure(attempts, self._link, self._state, spans, busy)
        self._spans.append(spans[: self._state["spans"][0]].copy())
        self._busy.append(busy[: self._state["busy_periods"][0]].copy())

    def finish(self) -> LinkService:
        state = self._state[0]
        link = self._link
        open_span = np.array([tuple(state[name] for name in _SPAN.names or ())], _SPAN)
        spans = np.concatenate([*self._spans, open_span])
        spans = spans[spans["serving"] > 0]
        if not len(spans):
            spans = np.array([(self._start, 0.0, 1.0, False)], _SPAN)
        censored = ~spans["measured"]
        if not link.clocks_lone_packets:
            backlog = np.cumsum(censored)
            enough = _MEASURED_PACKETS * link.packet_time + _MEASURED_NOISES * link.noise
            censored |= (np.bincount(backlog, spans["serving"] * ~censored) < enough)[backlog]
        # A token bucket, or a queue too short to see, lets a little more through than the capacity.
        least = np.maximum(spans["work"] - link.burst, 0.0) / (spans["serving"] + link.margin)
        rate = np.where(censored, least, spans["work"] / spans["serving"])
        busy = np.concatenate(self._busy)
        starts = busy["start"].copy()
        ends_busy = state["busy_packets"] >= _BUSY_PACKETS or state["unseen_until"] > state["end"]
        if ends_busy and state["busy_packets"] > 1:
            starts = np.r_[starts, state["busy_start"]]
        elif ends_busy:
            starts = np.r_[starts, max(state["unseen_since"], state["end"])]
        capacity, censoring = fill_gaps(np.r_[self._start, spans["end"]], rate, censored, link.packet_time)
        return LinkService(capacity, censoring, starts, busy["end"].copy(), int(state["lone_packets"]))


@inline
def _extend(
    state: Any, spans: np.ndarray, end: float, work: float, serving: float, measured: bool, tolerance: float
) -> None:
    """Add a point to the open span, or close that and open another."""
    total_work = state["work"] + work
    total_serving = state["serving"] + serving
    if state["measured"]:
        fits = (
            measured and state["least_pace"] * total_work <= total_serving <= state["most_pace"] * total_work
        )
    else:
        fits = not measured and state["packets"] < _CENSORED_PACKETS
    if not fits and state["serving"] > 0 and (serving > 0 or measured != state["measured"]):
        span = spans[state["spans"]]
        span["end"] = state["end"]
        span["work"] = state["work"]
        span["serving"] = state["serving"]
        span["measured"] = state["measured"]
        state["spans"] += 1
        total_work = work
        total_serving = serving
        state["packets"] = 0
    if not fits:
        state["least_pace"] = 0.0
        state["most_pace"] = np.inf
    if total_work > 0:
        state["least_pace"] = max(state["least_pace"], (total_serving - tolerance) / total_work)
        state["most_pace"] = min(state["most_pace"], (total_serving + tolerance) / total_work)
    state["end"] = end
    state["work"] = total_work
    state["serving"] = total_serving
    state["measured"] = measured
    state["packets"] += 1


@inline
def _open_busy_period(state: Any, busy: np.ndarray, ended: float, start: float) -> None:
    """Close the open busy period at `ended`, keep it if it had enough packets, and open one at `start`."""
    if state["busy_packets"] >= _BUSY_PACKETS:
        period = busy[state["busy_periods"]]
        period["start"] = state["busy_start"]
        period["end"] = ended
        state["busy_periods"] += 1
    state["busy_start"] = max(start, ended)
    state["busy_packets"] = 0


@borrowing_kernel
def _measure(attempts: Attempts, link: Link, states: np.ndarray, spans: np.ndarray, busy: np.ndarray) -> None:
    """Add a batch of served attempts, and write the spans and busy periods that it completes."""
    state = states[0]
    tolerance = max(link.packet_time / 2, 6 * link.noise)
    for index in range(len(attempts.sent)):
        sent = attempts.sent[index]
        acked = attempts.acked[index]
        fired = attempts.fired[index]
        work = attempts.size[index] * link.cost[attempts.node[index]]
        if np.isnan(acked):
            if not attempts.next_ack[index] < fired - OVERTAKEN * attempts.timer[index]:  # It was not lost.
                state["unseen_since"] = sent if state["unseen_work"] == 0 else state["unseen_since"]
                state["unseen_work"] += work
                if fired - link.base_delay > state["unseen_until"]:
                    state["unseen_until"] = fired - link.base_delay
            continue

        # Noise only ever delays an ACK, so no packet left after one that was sent later.
        link_free = state["end"]
        left = max(min(acked, attempts.next_ack[index]) - link.base_delay, link_free)
        unseen = state["unseen_work"] > 0
        arrived = state["unseen_since"] if unseen else sent
        work = work + state["unseen_work"] * link.serves_unseen
        state["unseen_work"] = 0.0
        late = not np.isnan(fired) or state["unseen_until"] > link_free
        stalled = left - sent > link.margin + _STALLED_PACKETS * link.packet_time
        waited = arrived + link.margin < link_free
        # After unseen packets, the link was surely busy throughout only if this one waited for them.
        unbroken = not unseen or (link.serves_unseen and (stalled or sent < state["unseen_until"]))

        if not waited:
            _open_busy_period(state, busy, link_free, arrived)
            state["lone_packets"] += 1
        state["busy_packets"] += _BUSY_PACKETS if late else 1
        if link.clocks_lone_packets:
            _extend(state, spans, left, work, left - max(link_free, arrived), unbroken, tolerance)
        elif arrived > link_free and (stalled or late):
            _extend(state, spans, min(arrived, left), 0.0, min(arrived, left) - link_free, False, tolerance)
            _extend(state, spans, left, work, left - min(arrived, left), unbroken, tolerance)
        else:
            _extend(state, spans, left, work, left - link_free, unbroken and (waited or stalled), tolerance)
        if not unbroken:
            _open_busy_period(state, busy, min(max(state["unseen_until"], link_free), left), sent)
