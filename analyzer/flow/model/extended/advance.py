"""Moves the extended model's state up to its next event, and applies that event."""

import cmath
from typing import Any

from analyzer.flow.model.extended.compiling import step
from analyzer.flow.model.extended.rates import log_event, rate_at, switch_policy
from analyzer.flow.model.extended.roots import LinkSharing
from analyzer.flow.model.extended.state import COMPLEX_STEP, NONE, FluidEvent, FluidState

_SERIES_BELOW = 1e-3
"""Below this, x − log(1 + x) would cancel to noise, so its Taylor series is used."""


@step
def advance(state: FluidState, sharing: LinkSharing, h: complex, s: complex) -> None:
    """Let h seconds pass, in which the heads of the queue move by s."""
    link = state.link[0]
    for stream in state.streams:
        node = stream["node"]
        state.totals.sent[link["block"], node] += (stream["rate"] + stream["growth"] * h / 2) * h
        state.totals.late[link["block"], node] += _bytes_timed_out(state, stream, h)
        stream["allowed"] += stream["allowed_growth"] * h
        if stream["backlogged"]:
            stream["backlog"] += (stream["excess"] + stream["excess_growth"] * h / 2) * h
        stream["head"] = stream["head"] + stream["speed"] * s if stream["waiting"] else link["now"] + h
        if stream["timing_out"] != state.streams[node]["backed_off"]:
            link["mismatch"] += h.real / stream["timeout"].real
    if sharing.busy and not link["full"]:
        link["queued"] += (sharing.net_inflow + sharing.net_growth * h / 2) * h
    link["now"] += h


@step
def _bytes_timed_out(state: FluidState, stream: Any, h: complex) -> complex:
    """Return the integral of the stream's γ over the next h seconds."""
    piece = state.pieces[stream["lag_piece"]]
    span = state.buffer_spans[stream["lag_span"]]
    then = state.link[0]["now"] - stream["timeout"]
    rate = rate_at(piece, then)
    sent = (rate + piece["growth"] * h / 2) * h
    if stream["late"]:
        return sent
    if not span["full"]:
        return 0j
    # A full buffer admits the share B / α, which integrates to a logarithm.
    total_rate = rate_at(span, then)
    x = span["growth"] * h / total_rate
    if abs(x.real) < _SERIES_BELOW:
        remainder = 1 / 2 - x / 3 + x * x / 4 - x**3 / 5
    else:
        remainder = (x - cmath.log(1 + x)) / (x * x)
    weighted_rate = rate * (1 - x * remainder) + piece["growth"] * h * remainder
    return sent - span["capacity"] * h / total_rate * weighted_rate


@step
def apply_exogenous(state: FluidState) -> None:
    """Apply the next of the events that were fixed in advance."""
    link = state.link[0]
    event = state.exogenous[link["next_exogenous"]]
    link["next_exogenous"] += 1
    kind = event["kind"]
    node = event["node"]
    if kind <= FluidEvent.TIMEOUT_END:
        switch_policy(state, node, kind == FluidEvent.TIMEOUT_START)
    elif kind == FluidEvent.BLOCK_END:
        for stream in state.streams:  # The perturbation is on from the first edge.
            stream["timeout"] = complex(stream["timeout"].real, COMPLEX_STEP * stream["direction"])
        state.totals.ends[link["block"]] = link["now"]
        link["block"] += 1
    else:
        log_event(state, kind, node)
        if node == NONE:
            link["capacity"] = event["rate"]
        elif kind == FluidEvent.CAPACITY_JUMP:
            state.streams[node]["node_capacity"] = event["rate"]
        elif kind == FluidEvent.DEMAND_JUMP:
            state.streams[node]["demand"] = event["rate"]
        else:
            state.streams[node]["allowed"] = event["rate"]


@step
def apply_endogenous(state: FluidState, kind: int, index: int) -> None:
    """Apply an event that the model itself brought about, in stream `index`."""
    link = state.link[0]
    stream = state.streams[index]
    node = stream["node"]
    is_logged = kind < FluidEvent.WAIT_EXCEEDS_TIMEOUT
    if kind in (FluidEvent.BUSY_START.value, FluidEvent.BUSY_END.value):
        node = node if link["proportional"] else NONE
        _set_waiting(state, stream["speed"], stream["head"], kind == FluidEvent.BUSY_START)
    elif kind == FluidEvent.HEAD_RATE_JUMP:
        stream["head_piece"] = state.pieces[stream["head_piece"]]["next"]
        is_logged = state.pieces[stream["head_piece"]]["jumps"]
    elif kind == FluidEvent.RETRY_RATE_JUMP:
        stream["lag_piece"] = state.pieces[stream["lag_piece"]]["next"]
        is_logged = state.pieces[stream["lag_piece"]]["jumps"]
    elif kind in (FluidEvent.WAIT_EXCEEDS_TIMEOUT.value, FluidEvent.WAIT_WITHIN_TIMEOUT.value):
        stream["overdue"] = kind == FluidEvent.WAIT_EXCEEDS_TIMEOUT
    elif kind in (FluidEvent.LATE_START.value, FluidEvent.LATE_END.value):
        stream["late"] = kind == FluidEvent.LATE_START
    elif kind in (FluidEvent.BACKLOG_START.value, FluidEvent.BACKLOG_END.value):
        stream["backlogged"] = kind == FluidEvent.BACKLOG_START
        stream["backlog"] = 0j
    elif kind == FluidEvent.RATE_LIMIT:
        stream["allowed"] = stream["max_rate"]
    elif kind == FluidEvent.OVERFLOW_START:
        link["full"] = True
        link["queued"] = link["buffer"]
        node = NONE
    elif kind == FluidEvent.HEAD_MEETS_BUFFER_SPAN:
        link["head_span"] += 1
    elif kind == FluidEvent.LAG_MEETS_BUFFER_SPAN:
        stream["lag_span"] += 1
    if is_logged:
        log_event(state, kind, node)


@step
def _set_waiting(state: FluidState, speed: float, head: complex, starts: bool) -> None:
    """Make all streams that are no faster than `speed` wait, or release those that share this `head`."""
    for stream in state.streams:
        if starts:
            stream["waiting"] |= stream["speed"] <= speed
        elif stream["speed"] == speed and stream["head"] == head:
            stream["waiting"] = False
            stream["head"] = state.link[0]["now"]
