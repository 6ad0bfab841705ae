"""Sets the extended model's rates after an event: of timeouts, of sending, and of service."""

from typing import Any

import numpy as np

from analyzer.flow.model.extended.compiling import step
from analyzer.flow.model.extended.roots import NEVER, ROUNDING, LinkSharing
from analyzer.flow.model.extended.state import NONE, STOPPED_CAPACITY, FluidEvent, FluidState

_LEAST_SPEED = 1e3 * STOPPED_CAPACITY
"""A head that would move slower than this belongs to a stopped link, and stands still."""


@step
def rate_at(piece: Any, time: complex) -> complex:
    return piece["rate"] + piece["growth"] * (time - piece["time"])


@step
def piece_end(pieces: np.ndarray, index: int) -> complex:
    following = pieces[index]["next"]
    return pieces[following]["time"] if following != NONE else NEVER


@step
def log_event(state: FluidState, kind: int, node: int) -> None:
    """Append the event to the log, with the queue and the longest wait, if a log is kept."""
    link = state.link[0]
    if link["logged"] < len(state.log):
        entry = state.log[link["logged"]]
        entry["time"] = link["now"]
        entry["kind"] = kind
        entry["node"] = node
        entry["queued"] = max(link["queued"].real, 0.0)
        for stream in state.streams:
            entry["wait"] = max(entry["wait"], (link["now"] - stream["head"]).real)
        link["logged"] += 1


@step
def switch_policy(state: FluidState, node: int, backs_off: bool) -> None:
    """Start or end the node's timeout period: the paper's policies π₁ and π₂."""
    stream = state.streams[node]
    if stream["backed_off"] == backs_off:
        return
    stream["backed_off"] = backs_off
    if backs_off:
        stream["allowed"] = stream["floor"] + stream["backoff"] * stream["allowed"]
        state.totals.periods[state.link[0]["block"], node] += 1
    log_event(state, FluidEvent.TIMEOUT_START.value if backs_off else FluidEvent.TIMEOUT_END.value, node)


@step
def set_timeout_rates(state: FluidState) -> None:
    """Set each γ: all that was sent one timeout ago if that is late, or else the part of it that was lost."""
    link = state.link[0]
    pieces = state.pieces
    for index, stream in enumerate(state.streams):
        span = state.buffer_spans[stream["lag_span"]]
        then = link["now"] - stream["timeout"]
        while not stream["timing_out"] and piece_end(pieces, stream["lag_piece"]).real <= then.real:
            stream["lag_piece"] = pieces[stream["lag_piece"]]["next"]
        piece = pieces[stream["lag_piece"]]
        share = 1 + 0j if stream["late"] else 0j
        if span["full"] and not stream["late"] and rate_at(span, then).real > span["capacity"]:
            share = 1 - span["capacity"] / rate_at(span, then)
        stream["retry"] = share * rate_at(piece, then)
        stream["retry_growth"] = share.real * piece["growth"]
        if stream["timing_out"] != (stream["late"] or span["full"]):
            stream["timing_out"] = not stream["timing_out"]
            if stream["timing_out"]:
                stream["opened"] = link["now"]
            else:
                stream["closed"] = link["now"]
            if index == stream["node"] and not link["follows_log"]:
                switch_policy(state, index, stream["timing_out"])


@step
def set_sending_rates(state: FluidState) -> None:
    """Set each α, by the paper's equations for ψ and α."""
    for index, stream in enumerate(state.streams):
        rate = 0j
        growth = 0.0
        if stream["fed_by"] != NONE:
            rate = state.streams[stream["fed_by"]]["retry"]
            growth = state.streams[stream["fed_by"]]["retry_growth"]
        if index == stream["node"]:  # Only first attempts are paced.
            stream["allowed_growth"] = 0.0 if stream["backed_off"] else stream["ramp"]
            if stream["allowed"].real >= stream["max_rate"]:
                stream["allowed"] = stream["max_rate"]
                stream["allowed_growth"] = 0.0
            if stream["demand"] < np.inf:
                rate += stream["demand"]
                stream["excess"] = rate - stream["allowed"]
                stream["excess_growth"] = growth - stream["allowed_growth"]
                if abs(stream["excess"].real) <= ROUNDING * rate.real:
                    stream["excess"] = complex(0.0, stream["excess"].imag)
                if stream["excess"].real > 0 and not stream["backlogged"]:
                    stream["backlogged"] = True
                    log_event(state, FluidEvent.BACKLOG_START.value, index)
            if stream["backlogged"]:
                rate = stream["allowed"]
                growth = stream["allowed_growth"]
        stream["rate"] = rate
        stream["growth"] = growth
        _extend_history(state, stream)


@step
def _extend_history(state: FluidState, stream: Any) -> None:
    """Add a piece to the stream's history, if its rate has jumped or its growth has changed."""
    link = state.link[0]
    last = state.pieces[stream["last_piece"]]
    tolerance = ROUNDING * (abs(stream["rate"].real) + ROUNDING * link["largest_capacity"])
    jumps = abs((stream["rate"] - rate_at(last, link["now"])).real) > tolerance
    if jumps or stream["growth"] != last["growth"]:
        piece = state.pieces[link["pieces"]]
        piece["time"] = link["now"]
        piece["rate"] = stream["rate"]
        piece["growth"] = stream["growth"]
        piece["next"] = NONE
        piece["jumps"] = jumps
        last["next"] = stream["last_piece"] = link["pieces"]
        link["pieces"] += 1


@step
def share_link(state: FluidState) -> LinkSharing:
    """Return how the link is shared, by the paper's Theorem 1 or its Remark 1."""
    link = state.link[0]
    idle = 1 + 0j
    load = total_rate = 0j
    crowding = load_growth = total_growth = 0.0
    busy = False
    for stream in state.streams:
        node_capacity = state.streams[stream["node"]]["node_capacity"]
        capacity = node_capacity if node_capacity else link["capacity"] / stream["cost"]
        if link["proportional"]:
            weight = 1 / link["largest_capacity"]
            stream["speed"] = capacity * weight if capacity * weight > _LEAST_SPEED else 0.0
        else:
            weight = 1 / capacity
            stream["speed"] = 1.0
        total_rate += stream["cost"] * stream["rate"]
        total_growth += stream["cost"] * stream["growth"]
        if stream["waiting"]:
            busy = True
            piece = state.pieces[stream["head_piece"]]
            load += weight * rate_at(piece, stream["head"])
            load_growth += weight * stream["speed"] * piece["growth"]
        else:
            stream["head_piece"] = stream["last_piece"]
            idle -= stream["rate"] / capacity
            crowding += stream["growth"] / capacity
    _update_buffer(state, total_rate, total_growth)
    if not busy:
        link["head_span"] = link["last_span"]
        link["queued"] = 0j
    elif state.buffer_spans[link["head_span"]]["full"]:  # A full buffer admitted only what the link served.
        load = complex(state.buffer_spans[link["head_span"]]["capacity"] / link["capacity"])
        load_growth = 0.0
    return LinkSharing(
        idle=idle,
        crowding=crowding,
        load=load,
        load_growth=load_growth,
        busy=busy,
        net_inflow=total_rate - link["capacity"],
        net_growth=total_growth,
    )


@step
def _update_buffer(state: FluidState, total_rate: complex, total_growth: float) -> None:
    """End an overflow if the rate has fallen, and add a buffer span if the share that is lost has changed."""
    link = state.link[0]
    if link["full"] and total_rate.real < link["capacity"]:
        link["full"] = False
        log_event(state, FluidEvent.OVERFLOW_END.value, NONE)
    last = state.buffer_spans[link["last_span"]]
    same_rate = abs((rate_at(last, link["now"]) - total_rate).real) <= ROUNDING * total_rate.real
    unchanged = same_rate and last["growth"] == total_growth and last["capacity"] == link["capacity"]
    if link["full"] != last["full"] or (link["full"] and not unchanged):
        link["last_span"] += 1
        span = state.buffer_spans[link["last_span"]]
        span["time"] = link["now"]
        span["rate"] = total_rate
        span["growth"] = total_growth
        span["capacity"] = link["capacity"]
        span["full"] = link["full"]
