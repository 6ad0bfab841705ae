"""Finds the extended model's next event, as the earliest of all candidates."""

from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.extended.compiling import allocating_step, step
from analyzer.flow.model.extended.rates import piece_end
from analyzer.flow.model.extended.roots import NEVER, ROUNDING, LinkSharing, intersect, time_to_reach
from analyzer.flow.model.extended.state import NONE, FluidEvent, FluidState


class NextEvent(NamedTuple):
    h: complex
    """Seconds until it."""
    s: complex
    """How far the heads of the queue move until then."""
    kind: int
    stream: int


@allocating_step
def find_next(state: FluidState, sharing: LinkSharing, agenda: list[Any]) -> NextEvent:
    """Return the next event. Of simultaneous events, those fixed in advance come first."""
    link = state.link[0]
    event = state.exogenous[link["next_exogenous"]]
    due = complex(event["time"], link["clock"])
    if event["kind"] <= FluidEvent.TIMEOUT_END:
        due = _observed_transition_time(state, sharing, agenda, event)
    best = NextEvent(NEVER, NEVER, NONE, NONE)
    best = _or_after(best, sharing, due - link["now"], FluidEvent.EXOGENOUS.value, NONE)
    time, _, shift, index, kind = agenda[0]
    best = _or_after(best, sharing, complex(time, shift) - link["now"], kind, index)
    best = _next_of_link(state, sharing, best)
    for index in range(len(state.streams)):
        best = _next_of_stream(state, index, sharing, best)
    return best


@step
def _or_at(
    best: NextEvent, sharing: LinkSharing, line: tuple[float, float, complex], kind: int, stream: int
) -> NextEvent:
    """Return the event at which a h + b s reaches c, for the `line` (a, b, c), if it comes before `best`."""
    a, b, c = line
    if b == 0 and c.real > a * best.h.real:
        return best
    h, s = intersect(sharing, a, b, c)
    is_earlier = h.real < best.h.real or (h.real == best.h.real and s.real < best.s.real)
    return NextEvent(h, s, kind, stream) if is_earlier else best


@step
def _or_after(best: NextEvent, sharing: LinkSharing, seconds: complex, kind: int, stream: int) -> NextEvent:
    """Return the event that is due in so many seconds, if it comes before `best`."""
    return _or_at(best, sharing, (1.0, 0.0, seconds), kind, stream)


@step
def _next_of_link(state: FluidState, sharing: LinkSharing, best: NextEvent) -> NextEvent:
    """Return the earliest of `best` and the events of the queue as a whole."""
    link = state.link[0]
    streams = state.streams
    slowest = NONE  # Of the streams that do not wait, the slowest is the next to start waiting.
    for index, stream in enumerate(streams):
        has_traffic = sharing.load.real > 0 or stream["rate"].real > 0 or stream["growth"] > 0
        is_slowest = slowest == NONE or stream["speed"] < streams[slowest]["speed"]
        if has_traffic and is_slowest and not stream["waiting"]:
            slowest = index
    if slowest != NONE:
        speed = streams[slowest]["speed"] if sharing.busy else 1.0
        spare = speed * sharing.idle - sharing.load
        overloaded = spare.real < -ROUNDING
        line = (1.0, 0.0, 0j) if overloaded else (speed * sharing.crowding, sharing.load_growth, spare)
        best = _or_at(best, sharing, line, FluidEvent.BUSY_START.value, slowest)
    if sharing.busy and not link["full"] and link["buffer"] < np.inf:
        filled = time_to_reach(link["buffer"] - link["queued"], sharing.net_inflow, sharing.net_growth)
        best = _or_after(best, sharing, filled, FluidEvent.OVERFLOW_START.value, NONE)
    if link["head_span"] < link["last_span"]:
        distance = state.buffer_spans[link["head_span"] + 1]["time"] - streams[0]["head"]
        best = _or_at(best, sharing, (0.0, 1.0, distance), FluidEvent.HEAD_MEETS_BUFFER_SPAN.value, NONE)
    return best


@step
def _next_of_stream(state: FluidState, index: int, sharing: LinkSharing, best: NextEvent) -> NextEvent:
    """Return the earliest of `best` and the events of one stream."""
    link = state.link[0]
    stream = state.streams[index]
    then = link["now"] - stream["timeout"]
    if stream["waiting"]:
        speed = stream["speed"]
        wait = link["now"] - stream["head"]
        slack = stream["timeout"] - stream["delay"] - wait
        distance = piece_end(state.pieces, stream["head_piece"]) - stream["head"]
        best = _or_at(best, sharing, (0.0, speed, distance), FluidEvent.HEAD_RATE_JUMP.value, index)
        if stream["overdue"]:
            best = _or_at(best, sharing, (-1.0, speed, -slack), FluidEvent.WAIT_WITHIN_TIMEOUT.value, index)
        else:
            best = _or_at(best, sharing, (1.0, -speed, slack), FluidEvent.WAIT_EXCEEDS_TIMEOUT.value, index)
            best = _or_at(best, sharing, (-1.0, speed, wait), FluidEvent.BUSY_END.value, index)
    if stream["timing_out"]:
        seconds = piece_end(state.pieces, stream["lag_piece"]) - then
        best = _or_after(best, sharing, seconds, FluidEvent.RETRY_RATE_JUMP.value, index)
    if stream["lag_span"] < link["last_span"]:
        seconds = state.buffer_spans[stream["lag_span"] + 1]["time"] - then
        best = _or_after(best, sharing, seconds, FluidEvent.LAG_MEETS_BUFFER_SPAN.value, index)
    if stream["max_rate"] < np.inf:
        line = (stream["allowed_growth"], 0.0, stream["max_rate"] - stream["allowed"])
        best = _or_at(best, sharing, line, FluidEvent.RATE_LIMIT.value, index)
    if stream["demand"] < np.inf and stream["backlogged"]:
        emptied = time_to_reach(stream["backlog"], -stream["excess"], -stream["excess_growth"])
        best = _or_after(best, sharing, emptied, FluidEvent.BACKLOG_END.value, index)
    elif stream["demand"] < np.inf:
        line = (stream["excess_growth"], 0.0, -stream["excess"])
        best = _or_at(best, sharing, line, FluidEvent.BACKLOG_START.value, index)
    return best


@allocating_step
def _observed_transition_time(
    state: FluidState, sharing: LinkSharing, agenda: list[Any], event: Any
) -> complex:
    """Return the logged time at which a timeout period starts or ends, with the derivative of the model's
    nearest such transition, whether that is past or still ahead."""
    link = state.link[0]
    stream = state.streams[event["node"]]
    starts = event["kind"] == FluidEvent.TIMEOUT_START
    candidates = [stream["opened"] if starts else stream["closed"]]
    for due, _, shift, index, kind in agenda:
        if index == event["node"] and (kind == FluidEvent.LATE_START) == starts:
            candidates.append(complex(due, shift))
    if stream["waiting"] and stream["overdue"] != starts:
        sign = 1.0 if starts else -1.0
        slack = stream["timeout"] - stream["delay"] - link["now"] + stream["head"]
        seconds = intersect(sharing, sign, -sign * stream["speed"], sign * slack)[0]
        candidates.append(link["now"] + seconds + stream["delay"])
    spans = state.buffer_spans
    for index in range(stream["lag_span"] + 1, link["last_span"] + 1):
        if spans[index]["full"] == starts and spans[index - 1]["full"] != starts:
            candidates.append(spans[index]["time"] + stream["timeout"])
    time = event["time"]
    nearest = complex(time + stream["timeout"].real, link["clock"])  # One that is further off does not count.
    for candidate in candidates:
        if abs(candidate.real - time) < abs(nearest.real - time):
            nearest = candidate
    return complex(time, nearest.imag)
