"""What changes during a run, and the agenda of what is to happen.

Calls and attempts are records that are used again once they are done with. An entry of the agenda names its
record by place and generation, so one that has become pointless needs no removal: it is passed over.
"""

from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.engine.heap import push
from analyzer.requests.system.parts import RecordType
from analyzer.support.jit import borrowing_kernel, inline, record_type

# The steps that an entry of the agenda may name.
NOTHING = 0
OPEN = 1  # A request enters.
HEDGE = 2  # A call's hedge is due,
SEND = 3  # it sends an attempt,
DROP = 4  # its parent no longer needs it,
CLOSE = 5  # or it ends.
DUE = 6  # A replica that slices its time finishes its next attempt.
ARRIVE = 7  # An attempt reaches its service,
ASK = 8  # asks for a worker,
BEGIN = 9  # begins the work of a stage,
WORKED = 10  # has done that work,
JOIN = 11  # hears from one of the stage's calls,
PROCEED = 12  # has heard from all,
EXPIRE = 13  # has waited too long in the queue,
ABORT = 14  # or is stopped since its caller left.
END = 15  # END plus an `Ending`: its caller stops waiting for it.

STEP_BITS = 5
PLACE_BITS = 30
"""An entry packs its step, its record's place and that record's generation into one integer."""

CALL = record_type(
    opened="f8",
    deadline="f8",
    key="i8",  # Of its random numbers.
    generation="i8",
    request="i8",
    plan="i8",  # This and the next three are of its latest attempt.
    row="i8",
    replica="i4",
    lock="f4",
    link="i4",  # The next call of its parent's stage, or the next free record.
    parent="i4",  # The attempt that waits for it, or -1.
    parent_row="i4",
    edge="i4",
    operation="i4",
    sent="i4",
    timeouts="i4",
    failures="i4",
    ending="i4",
    latest="i4",  # Its attempts in flight, or -1.
    earlier="i4",
    is_open="?",
    entered="?",  # Whether it is a request's own.
    optional="?",
    retrying="?",
)
ATTEMPT = record_type(
    expires="f8",
    due="f8",  # When it will end, if that is certain.
    scale="f8",
    key="i8",
    generation="i8",
    request="i8",
    stage="i8",
    row="i8",
    lock="f4",
    link="i4",  # The next in its queue, or the next free record.
    call="i4",  # -1 once it is cancelled.
    edge="i4",
    service="i4",
    replica="i4",
    child="i4",  # The first call of its stage.
    pending="i4",
    missed="i4",  # The key that it did not find in a cache, or -1.
    awaited="?",  # By its caller.
    served="?",  # Whether a replica is still at it.
    listed="?",  # In a queue.
    admitted="?",  # To its caller's pool.
    refused="?",  # By its caller's breaker.
    probe="?",
    begun="?",
    holding="?",  # A worker, or a share of them.
    doomed="?",  # A call that it needs went unanswered.
)
REQUEST = record_type(
    opened="f8", end="f8", edge="i4", ending="i4", attempts="i4", timeouts="i4", failures="i4"
)
ROW = record_type(
    start="f8",
    end="f8",
    began="f8",  # When its replica began and stopped work on it. NaN if it never did.
    left="f8",
    request="i8",
    previous="i8",  # The row of the attempt before it in its call, or -1.
    parent="i4",  # The row of the attempt that made its call, or -1.
    edge="i4",
    operation="i4",
    replica="i4",  # -1 if it reached none.
    number="i4",
    ending="i1",
    outcome="i1",  # The `Ending` on the replica's side.
)
CALLER = RecordType(
    tokens=("f8", 0.0),
    closed_until=("f8", 0.0),
    streak=("i8", 0),
    retrying=("i8", 0),
    out=("i8", 0),
    head=("i4", -1),
    tail=("i4", -1),
    probing=("?", False),
    calls=("i8", 0),
    answered_calls=("i8", 0),
    endings=("(4,)i8", 0),  # Of its attempts.
)
REPLICA_STATE = RecordType(
    period=("i8", 0),
    in_flight=("i8", 0),
    busy=("i8", 0),
    waiting=("i8", 0),
    turn=("i8", 0),  # Of the service whose first replica it is.
    level=("f8", 0.0),  # Of that service's rate limit: a leaky bucket's, and when it was last read.
    drained=("f8", 0.0),
    head=("i4", -1),
    tail=("i4", -1),
    heap=("i8", 0),  # This and the rest are for time slicing.
    entries=("i8", 0),
    generation=("i8", 0),
    clock=("f8", 0.0),
    attained=("f8", 0.0),
)
PERIOD = record_type(
    time="f8", work="f8", speed="f8", fails="f8", loses="f8", locks="f8", absent="f8", unlocked="f8"
)
"""Of a replica's conditions. `work` is what one worker could have done by `time`."""
COUNTS = RecordType(
    **dict.fromkeys(
        ("seed", "begun", "requests", "closed", "agenda", "calls", "attempts", "sent", "fullest"), ("i8", 0)
    ),
    free_call=("i8", -1),
    free_attempt=("i8", -1),
)


class EngineState(NamedTuple):
    """The arrays of a `System`, and then those that a run writes."""

    first_start: np.ndarray
    first_edge: np.ndarray
    edges: np.ndarray
    services: np.ndarray
    replicas: np.ndarray
    periods: np.ndarray
    operations: np.ndarray
    plans: np.ndarray
    stages: np.ndarray
    links: np.ndarray
    shares: np.ndarray
    counts: np.ndarray
    callers: np.ndarray
    """For each edge, as `hosts` are for each replica."""
    hosts: np.ndarray
    filled: np.ndarray
    """When each key of each cache was last filled."""
    agenda: np.ndarray
    calls: np.ndarray
    attempts: np.ndarray
    heaps: np.ndarray
    """A row for each replica that slices its time."""
    requests: np.ndarray
    rows: np.ndarray
    """Empty unless each attempt is to be recorded."""


@inline
def schedule(agenda: np.ndarray, counts: Any, time: float, step: int, place: int, generation: int) -> None:
    """Put a step on the agenda."""
    counts.agenda = push(agenda, counts.agenda, time, (generation << PLACE_BITS | place) << STEP_BITS | step)


@inline
def enqueue(attempts: np.ndarray, queue: Any, place: int) -> None:
    """Append an attempt to the queue of a replica, or of a caller's pool."""
    attempts[place].listed = True
    attempts[place].link = -1
    if queue.head < 0:
        queue.head = place
    else:
        attempts[queue.tail].link = place
    queue.tail = place


@inline
def retire(attempt: Any, counts: Any, place: int) -> None:
    """Free an attempt's record if nothing needs it any more."""
    if not (attempt.awaited or attempt.served or attempt.listed):
        attempt.generation += 1
        attempt.link = counts.free_attempt
        counts.free_attempt = place


@inline
def free_call(call: Any, counts: Any, place: int) -> None:
    call.generation += 1
    call.link = counts.free_call
    counts.free_call = place


@inline
def new_call(calls: np.ndarray, counts: Any, edge: int, operation: int, key: int, now: float) -> int:
    """Return the place of a fresh call."""
    place = counts.free_call
    if place < 0:
        place = counts.calls
        counts.calls += 1
    else:
        counts.free_call = calls[place].link
    call = calls[place]
    call.opened = now
    call.deadline = np.inf
    call.key = key
    call.edge = edge
    call.operation = operation
    call.sent = call.timeouts = call.failures = 0
    call.row = call.replica = call.parent = call.parent_row = call.latest = call.earlier = call.plan = -1
    call.is_open = True
    call.entered = False
    call.optional = False
    call.retrying = False
    return place


# What each of an attempt's random numbers decides. The first nine repeat for each attempt of a call.
PLAN, SAME, FAILS, FAILS_AGAIN, ROUTE, SWITCH, RETRIES, WAIT, LOST, SLOTS = range(10)
HEEDS, SECOND, LOCK, SAME_LOCK, LINKS = range(1000, 1005)
KEY = 4096
NEXT = 4097
THINK = 4098


@borrowing_kernel
def random_bits(seed: int, key: int, slot: int) -> int:
    """Return 53 random bits, by SplitMix64. They are the same for a call whatever the settings, so that runs
    differ by their settings alone."""
    bits = np.uint64(seed) + (np.uint64(key) * np.uint64(4099) + np.uint64(slot)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))  # type: ignore[return-value]


@inline
def uniform(seed: int, key: int, slot: int) -> float:
    return random_bits(seed, key, slot) * 2.0**-53
