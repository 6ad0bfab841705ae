"""The state of the extended flow model, as records that the kernel changes in place.

A *stream* is a node's first attempts, or one round of its resends. What times out joins the demand of the
same stream, as in the paper, or is sent at once by the next round's stream.

Quantities that a timeout moves are complex numbers. The real part is the value, and the imaginary part is
`COMPLEX_STEP` times its derivative along one direction in the timeouts (the complex-step method). Decisions
look at real parts only, so the order of events is held, as IPA requires, and no difference is ever taken.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.path import ChangeKind, Changes
from analyzer.flow.model.system import FlowSystem

COMPLEX_STEP = 1e-100
NONE = -1
STOPPED_CAPACITY = 1e-12
"""A capacity of 0 is taken as this share of the largest, so that nothing is divided by 0."""
LOG_ENTRIES_PER_PIECE = 8
"""How much longer the log is than the arrays of pieces. Most events add no piece, and each is logged."""


class FluidEvent(IntEnum):
    """The kinds of event. The first three equal those of `ChangeKind`. From `WAIT_EXCEEDS_TIMEOUT` on they
    are internal, and users do not see them."""

    TIMEOUT_START = 0
    TIMEOUT_END = 1
    RATE_JUMP = 2
    DEMAND_JUMP = 3
    CAPACITY_JUMP = 4
    BUSY_START = 5
    BUSY_END = 6
    OVERFLOW_START = 7
    OVERFLOW_END = 8
    BACKLOG_START = 9
    BACKLOG_END = 10
    RATE_LIMIT = 11
    HEAD_RATE_JUMP = 12
    RETRY_RATE_JUMP = 13
    WAIT_EXCEEDS_TIMEOUT = 14
    WAIT_WITHIN_TIMEOUT = 15
    LATE_START = 16
    """The node learns, one base delay later, that the wait exceeded its timeout."""
    LATE_END = 17
    HEAD_MEETS_BUFFER_SPAN = 18
    LAG_MEETS_BUFFER_SPAN = 19
    BLOCK_END = 20
    CLOCK_SET = 21
    EXOGENOUS = 22
    SAMPLE = 23


def _record(complex_: str = "", real: str = "", integer: str = "", flags: str = "") -> np.dtype:
    """Return a record type. Each argument lists the names of the fields of one type."""
    types = (("c16", complex_), ("f8", real), ("i8", integer), ("?", flags))
    return np.dtype([(name, code) for code, names in types for name in names.split()], align=True)


STREAM = _record(
    # The paper's θ, φ, z, α, γ, ψ − φ and u; and when the last timeout period opened and closed.
    complex_="timeout allowed backlog rate retry excess head opened closed",
    real="ramp floor backoff cost delay max_rate demand direction node_capacity speed "
    "allowed_growth growth retry_growth excess_growth",
    # Indices of the pieces at the stream's head, one timeout ago, and now; and of the buffer span one
    # timeout ago.
    integer="node fed_by head_piece lag_piece last_piece lag_span",
    # `overdue`: the wait is past the timeout. `late`: the node has learnt so. `timing_out`: late, or lost.
    flags="waiting overdue late timing_out backed_off backlogged",
)
PIECE = _record(complex_="time rate", real="growth", integer="next", flags="jumps")
"""From `time` on, a stream's rate grew linearly. `jumps` says whether the rate jumped at that time."""
BUFFER_SPAN = _record(complex_="time rate", real="growth capacity", flags="full")
"""From `time` on, the buffer was full or not, with this total rate and capacity."""
LINK = _record(
    complex_="now queued",
    # `clock` is T' times `COMPLEX_STEP`. `mismatch` is how long log and model disagreed, in timeouts.
    real="capacity largest_capacity buffer clock mismatch",
    integer="next_exogenous pieces last_span head_span block logged",
    flags="proportional full follows_log long_run",
)
EXOGENOUS = _record(real="time rate", integer="kind node")
LOG = _record(complex_="time", real="wait queued", integer="kind node")


class BlockTotals(NamedTuple):
    """Totals by block of time (rows) and node (columns). Row 0 is all that came before the first edge."""

    sent: np.ndarray
    late: np.ndarray
    periods: np.ndarray
    ends: np.ndarray
    """When each block ended. In long-run IPA, the imaginary parts hold T'."""


class FluidState(NamedTuple):
    streams: np.ndarray
    link: np.ndarray
    pieces: np.ndarray
    buffer_spans: np.ndarray
    exogenous: np.ndarray
    totals: BlockTotals
    log: np.ndarray


class RunOptions(NamedTuple):
    edges: np.ndarray
    """The edges of the blocks of time. The perturbation begins at the first, and the run ends at the last."""
    direction: np.ndarray | None = None
    """The direction in the timeouts along which derivatives are taken."""
    observed: Changes | None = None
    """If given, nodes back off and recover at these times, and the model only finds how the times move."""
    long_run: bool = False
    logged: bool = False


def initial_state(system: FlowSystem, options: RunOptions, room: int) -> FluidState:
    """Return the state at the system's start, with `room` for so many pieces and buffer spans."""
    streams = _streams(system, options.direction)
    exogenous = _exogenous_events(system, options)
    is_capacity = exogenous["kind"] == FluidEvent.CAPACITY_JUMP
    largest = exogenous["rate"][is_capacity].max() or 1.0
    exogenous["rate"][is_capacity] = np.maximum(exogenous["rate"][is_capacity], STOPPED_CAPACITY * largest)

    link = np.zeros(1, LINK)
    link["now"] = system.start
    link["capacity"] = link["largest_capacity"] = largest
    link["pieces"] = len(streams)
    link["buffer"] = system.extras.buffer
    link["proportional"] = system.extras.proportional
    link["follows_log"] = options.observed is not None
    link["long_run"] = options.long_run

    pieces = np.zeros(len(streams) + room, PIECE)
    pieces["time"][: len(streams)] = system.start
    pieces["next"][: len(streams)] = NONE
    shape = (len(options.edges), system.node_count)
    totals = BlockTotals(
        sent=np.zeros(shape, complex),
        late=np.zeros(shape, complex),
        periods=np.zeros(shape),
        ends=np.zeros(len(options.edges), complex),
    )
    return FluidState(
        streams=streams,
        link=link,
        pieces=pieces,
        buffer_spans=np.zeros(room, BUFFER_SPAN),
        exogenous=exogenous,
        totals=totals,
        log=np.zeros(LOG_ENTRIES_PER_PIECE * room if options.logged else 0, LOG),
    )


def _streams(system: FlowSystem, direction: np.ndarray | None) -> np.ndarray:
    """Return the streams of first attempts, in the order of the nodes, and then those of resends."""
    count = system.node_count
    node = np.r_[np.arange(count), np.repeat(np.arange(count), system.resends)]
    index = np.arange(len(node))
    streams = np.zeros(len(node), STREAM)
    for name, column in system.policies._asdict().items():
        streams[name] = column[node]
    # A timeout beyond the run is as good as none, and keeps the arithmetic finite.
    streams["timeout"] = np.minimum(system.policies.timeout, 2 * system.duration + system.delays)[node]
    streams["direction"] = 0.0 if direction is None else direction[node]
    streams["node"] = node
    streams["delay"] = system.delays[node]
    streams["max_rate"] = system.max_rate[node]
    streams["allowed"] = system.start_rate[node]
    streams["demand"] = np.inf
    streams["backlogged"] = True
    is_later_round = (index > count) & (np.roll(node, 1) == node)
    streams["fed_by"] = np.where(is_later_round, index - 1, node)
    streams["fed_by"][:count][system.resends > 0] = NONE
    streams["head"] = system.start
    streams["opened"] = streams["closed"] = -np.inf
    streams["head_piece"] = streams["lag_piece"] = streams["last_piece"] = index
    return streams


def _exogenous_events(system: FlowSystem, options: RunOptions) -> np.ndarray:
    """Return all the events that are fixed in advance, in time order."""
    groups: list[tuple[Any, ...]] = [
        (system.capacity.time, system.capacity.rate, FluidEvent.CAPACITY_JUMP, NONE)
    ]
    for jumps, kind in (
        (system.extras.node_capacity, FluidEvent.CAPACITY_JUMP),
        (system.extras.demand, FluidEvent.DEMAND_JUMP),
        (system.jumps, FluidEvent.RATE_JUMP),
    ):
        groups.append((jumps.time, jumps.rate, kind, jumps.node))
    if options.observed is not None:
        transitions = options.observed.take(options.observed.kind != ChangeKind.RATE_JUMP)
        groups.append((transitions.time, 0.0, transitions.kind, transitions.node))
    groups.append((options.edges, 0.0, FluidEvent.BLOCK_END, NONE))
    events = np.zeros(sum(len(group[0]) for group in groups), EXOGENOUS)
    for column, name in enumerate(("time", "rate", "kind", "node")):
        events[name] = np.concatenate([np.broadcast_to(group[column], len(group[0])) for group in groups])
    events = events[np.argsort(events["time"], kind="stable")]
    events["time"] = np.maximum(events["time"], system.start)
    return events
