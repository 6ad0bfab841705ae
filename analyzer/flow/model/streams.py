"""The state of the extended flow model, as the records that `extended.py` changes in place.

A *stream* is a node's first attempts, or one round of its resends. What times out joins the demand of the
same stream, as in the paper, or is sent at once by the next round's.

Quantities that a timeout moves are complex numbers. The real part is the value, and the imaginary part is
`TINY` times its derivative along one direction in the timeouts (the complex-step method). Decisions look at
real parts only, so the order of events is held, as IPA requires, and no difference is ever taken.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from analyzer.flow.model.path import Changes, Kind
from analyzer.flow.model.system import System

TINY = 1e-100
NONE = -1
STOPPED = 1e-12
"""A capacity of 0 is taken as this share of the largest, so that nothing is divided by 0."""


class Happening(IntEnum):
    """The first three are those of `Kind`. From `WAIT_PASSES` on they are bookkeeping, and no events."""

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
    WAIT_PASSES = 14
    WAIT_RETURNS = 15
    LATE_START = 16
    LATE_END = 17
    HEAD_MEETS_LOSS = 18
    LAG_MEETS_LOSS = 19
    BLOCK_END = 20
    CLOCK_SET = 21
    OUTSIDE = 22
    SAMPLE = 23


def _record(complex_: str, real: str = "", whole: str = "", flags: str = "") -> np.dtype:
    kinds = (("c16", complex_), ("f8", real), ("i8", whole), ("?", flags))
    return np.dtype([(name, code) for code, names in kinds for name in names.split()], align=True)


STREAM = _record(
    # θ, φ, z, α, γ, ψ − φ, u; and when its last timeout period opened and closed.
    "timeout allowed backlog rate retry excess head opened closed",
    "ramp floor backoff cost delay max_rate demand direction own_capacity capacity speed "
    "allowed_growth growth retry_growth excess_growth",
    # Cursors into its pieces: at its head, one timeout ago, and now; and into the losses, one timeout ago.
    "node fed_by head_piece lag_piece last_piece lag_loss",
    # `over`: the wait is past the timeout. `late`: the node can tell. `timing_out`: late, or lost.
    "waiting over late timing_out backed_off backlogged",
)
PIECE = _record("time rate", "growth", "next", "leaps")
"""From `time` on, a stream sent at a rate that grew evenly. `leaps` if it jumped there."""
LOSS = _record("time rate", "growth capacity", flags="full")
"""From `time` on the buffer was full, or not, while the total rate and the capacity were these."""
LINK = _record(
    "now queued",
    # `clock` is T' times `TINY`. `mismatch` is the time, in timeouts, for which log and model disagreed.
    "capacity largest buffer clock mismatch",
    "outside pieces last_loss head_loss block logged",
    "proportional full guided long_run",
)
OUTSIDE = _record("", "time rate", "kind node")
LOG = _record("time", "wait queued", "kind node")


class Books(NamedTuple):
    """By block of time (rows) and node (columns). The first block is all that came before the first edge."""

    sent: np.ndarray
    late: np.ndarray
    periods: np.ndarray
    ends: np.ndarray
    """Of the blocks. In the long run, the imaginary parts hold T'."""


class Run(NamedTuple):
    streams: np.ndarray
    link: np.ndarray
    pieces: np.ndarray
    losses: np.ndarray
    outside: np.ndarray
    books: Books
    log: np.ndarray


class Task(NamedTuple):
    """What to run a system for."""

    edges: np.ndarray
    """Of the blocks. The perturbation begins at the first, and the run ends at the last."""
    direction: np.ndarray | None = None
    """In the timeouts."""
    observed: Changes | None = None
    """If given, nodes back off and recover when these say, and the model only tells how those times move."""
    long_run: bool = False
    logged: bool = False


def prepare(system: System, task: Task, room: int) -> Run:
    """`room` is how many pieces and losses the run may come to."""
    streams, outside = _streams(system, task.direction), _outside(system, task)
    capacities = outside["kind"] == Happening.CAPACITY_JUMP
    link = np.zeros(1, LINK)
    link["largest"] = largest = outside["rate"][capacities].max() or 1.0
    outside["rate"][capacities] = np.maximum(outside["rate"][capacities], STOPPED * largest)
    link["now"], link["capacity"], link["pieces"] = system.start, largest, len(streams)
    link["buffer"], link["proportional"] = system.extras.buffer, system.extras.proportional
    link["guided"], link["long_run"] = task.observed is not None, task.long_run
    pieces = np.zeros(len(streams) + room, PIECE)
    pieces["time"][: len(streams)], pieces["next"][: len(streams)] = system.start, NONE
    shape = (len(task.edges), len(system.start_rate))
    books = Books(
        np.zeros(shape, complex), np.zeros(shape, complex), np.zeros(shape), np.zeros(shape[0], complex)
    )
    return Run(
        streams, link, pieces, np.zeros(room, LOSS), outside, books, np.zeros(8 * room * task.logged, LOG)
    )


def _streams(system: System, direction: np.ndarray | None) -> np.ndarray:
    """First attempts, in the order of the nodes, and then each node's rounds of resends."""
    count, resends = len(system.start_rate), system.resends
    node = np.r_[np.arange(count), np.repeat(np.arange(count), resends)]
    streams, index = np.zeros(len(node), STREAM), np.arange(len(node))
    for name, column in system.policies._asdict().items():
        streams[name] = column[node]
    # A timeout beyond the run is as good as none, and keeps the arithmetic finite.
    streams["timeout"] = np.minimum(system.policies.timeout, 2 * system.duration + system.delays)[node]
    streams["direction"] = 0.0 if direction is None else direction[node]
    streams["node"], streams["delay"], streams["max_rate"] = node, system.delays[node], system.max_rate[node]
    streams["allowed"], streams["demand"], streams["backlogged"] = system.start_rate[node], np.inf, True
    later_round = (index > count) & (np.roll(node, 1) == node)
    streams["fed_by"] = np.where(later_round, index - 1, node)
    streams["fed_by"][:count][resends > 0] = NONE
    streams["head"], streams["opened"], streams["closed"] = system.start, -np.inf, -np.inf
    streams["head_piece"] = streams["lag_piece"] = streams["last_piece"] = index
    return streams


def _outside(system: System, task: Task) -> np.ndarray:
    """All that is fixed in advance, in time order."""
    groups: list[tuple[Any, ...]] = [
        (system.capacity.time, system.capacity.rate, Happening.CAPACITY_JUMP, NONE),
        *(
            (jumps.time, jumps.rate, kind, jumps.node)
            for jumps, kind in (
                (system.extras.node_capacity, Happening.CAPACITY_JUMP),
                (system.extras.demand, Happening.DEMAND_JUMP),
                (system.jumps, Happening.RATE_JUMP),
            )
        ),
    ]
    if task.observed is not None:
        turns = task.observed.take(task.observed.kind != Kind.RATE_JUMP)
        groups.append((turns.time, 0.0, turns.kind, turns.node))
    groups.append((task.edges, 0.0, Happening.BLOCK_END, NONE))
    outside = np.zeros(sum(len(group[0]) for group in groups), OUTSIDE)
    for column, name in enumerate(("time", "rate", "kind", "node")):
        outside[name] = np.concatenate([np.broadcast_to(group[column], len(group[0])) for group in groups])
    outside = outside[np.argsort(outside["time"], kind="stable")]
    outside["time"] = np.maximum(outside["time"], system.start)
    return outside
