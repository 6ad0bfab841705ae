"""The extended model's loop of events, and the function that runs it on a system."""

import heapq
from typing import NamedTuple

import numpy as np

from analyzer.flow.model.extended.advance import advance, apply_endogenous, apply_exogenous
from analyzer.flow.model.extended.next_event import find_next
from analyzer.flow.model.extended.rates import log_event, set_sending_rates, set_timeout_rates, share_link
from analyzer.flow.model.extended.state import (
    LOG_ENTRIES_PER_PIECE,
    NONE,
    BlockTotals,
    FluidEvent,
    FluidState,
    RunOptions,
    initial_state,
)
from analyzer.flow.model.path import Changes
from analyzer.flow.model.system import FlowSystem, TooManyEventsError
from analyzer.support import limits
from analyzer.support.jit import kernel

_DONE, _OUT_OF_ROOM, _TOO_MANY_EVENTS = range(3)
_FIRST_ROOM = 2**13
"""Pieces that the first try has room for. A run that needs more starts again with four times as many."""
_STREAMS_AT_FULL_LIMIT = 16
"""Each event looks at every stream, so with more streams than this, fewer events are allowed."""
_LEAST_RAMPING = 0.25
"""A busy period sets the long-run clock only if the total rate grows at this share of all ramps or more."""


class ExtendedRun(NamedTuple):
    totals: BlockTotals
    """These leave out the time before the first edge, except that `ends` starts with that edge."""
    log: np.ndarray
    mismatch: float

    def of_kind(self, *kinds: FluidEvent) -> np.ndarray:
        return self.log[np.isin(self.log["kind"], kinds)]

    def changes(self) -> Changes:
        """Return the starts and ends of the timeout periods."""
        events = self.of_kind(FluidEvent.TIMEOUT_START, FluidEvent.TIMEOUT_END)
        return Changes.of_crossings(events["time"].real.copy(), events["node"].copy(), events["kind"].copy())


def run_extended(system: FlowSystem, options: RunOptions) -> ExtendedRun:
    """Run the system up to the last edge, or raise `TooManyEventsError`."""
    streams = system.node_count + int(system.resends.sum())
    most_events = min(limits.FLUID_EVENTS, _STREAMS_AT_FULL_LIMIT * limits.FLUID_EVENTS // streams)
    room = _FIRST_ROOM + 2 * streams + (0 if options.observed is None else 4 * len(options.observed.time))
    while True:
        state = initial_state(system, options, room)
        status = _run_events(state, most_events)
        if status == _DONE:
            sent, late, periods, ends = state.totals
            link = state.link[0]
            totals = BlockTotals(sent[1:], late[1:], periods[1:], ends)
            return ExtendedRun(totals, state.log[: link["logged"]], link["mismatch"])
        if status == _TOO_MANY_EVENTS or room > most_events // LOG_ENTRIES_PER_PIECE:
            raise TooManyEventsError(f"the run has more events than the limit of {most_events:,}")
        room *= 4


@kernel
def _run_events(state: FluidState, most_events: int) -> int:
    """Take one event after another, and return why that stopped."""
    link = state.link[0]
    streams = state.streams
    # When each stream will learn of a crossing: (time, tie-breaker, the time's derivative, stream, kind).
    agenda = [(np.inf, 0, 0.0, NONE, 0)]
    total_ramp = 0.0
    for stream in streams[: state.totals.sent.shape[1]]:
        total_ramp += stream["cost"] * stream["ramp"]
    for count in range(most_events):
        used = max(link["pieces"] - len(streams), link["last_span"], link["logged"] // LOG_ENTRIES_PER_PIECE)
        if used + len(streams) + 2 >= len(state.buffer_spans):
            return _OUT_OF_ROOM
        set_timeout_rates(state)
        set_sending_rates(state)
        sharing = share_link(state)
        log_event(state, FluidEvent.SAMPLE.value, NONE)
        h, s, kind, index = find_next(state, sharing, agenda)

        starts_cycle = kind == FluidEvent.BUSY_START and not sharing.busy
        if link["long_run"] and starts_cycle and sharing.net_growth > _LEAST_RAMPING * total_ramp:
            advance(state, sharing, complex(h.real, sharing.idle.imag / sharing.crowding), s)
            link["clock"] = link["now"].imag
            log_event(state, FluidEvent.CLOCK_SET.value, NONE)
        else:
            advance(state, sharing, h, s)
        if kind == FluidEvent.EXOGENOUS:
            apply_exogenous(state)
            if link["block"] == len(state.totals.ends):
                return _DONE
            continue
        apply_endogenous(state, kind, index)
        if kind in (FluidEvent.WAIT_EXCEEDS_TIMEOUT.value, FluidEvent.WAIT_WITHIN_TIMEOUT.value):
            due = link["now"] + streams[index]["delay"]
            news = FluidEvent.LATE_START if streams[index]["overdue"] else FluidEvent.LATE_END
            heapq.heappush(agenda, (due.real, count, due.imag, index, news.value))
        elif kind in (FluidEvent.LATE_START.value, FluidEvent.LATE_END.value):
            heapq.heappop(agenda)
    return _TOO_MANY_EVENTS
