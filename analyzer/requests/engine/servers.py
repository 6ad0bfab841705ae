"""The services' side: queues, workers, time slicing, and the stages of a plan.

Each step returns the step that follows at once, or `NOTHING`. With time slicing all attempts advance at one
pace, so one number, the work *attained* by an attempt that never leaves, tells when each will be finished.
"""

from typing import Any

import numpy as np

from analyzer.requests.engine.balancer import route
from analyzer.requests.engine.callers import ANSWERED, CANCELLED, FAILED
from analyzer.requests.engine.heap import pop, push
from analyzer.requests.engine.periods import time_of, work_by
from analyzer.requests.engine.state import (
    ASK,
    BEGIN,
    DROP,
    DUE,
    END,
    EXPIRE,
    FAILS,
    FAILS_AGAIN,
    JOIN,
    KEY,
    LOCK,
    LOST,
    NOTHING,
    PLACE_BITS,
    PLAN,
    PROCEED,
    SAME,
    SAME_LOCK,
    SEND,
    SLOTS,
    WORKED,
    EngineState,
    enqueue,
    free_call,
    new_call,
    random_bits,
    retire,
    schedule,
    uniform,
)
from analyzer.requests.system.parts import Cancels
from analyzer.support.jit import borrowing_kernel, inline

_WORKS_ON = int(Cancels.NOTHING)


@inline
def _is_over_limit(service: Any, bucket: Any, now: float) -> bool:
    """Whether the rate limit refuses an attempt now. If not, the attempt is counted."""
    if service.rate_limit == np.inf:
        return False
    bucket.level = max(bucket.level - (now - bucket.drained) * service.rate_limit, 0.0)
    bucket.drained = now
    over = bucket.level + 1 > service.burst
    bucket.level += not over
    return over


@inline
def _hits(state: EngineState, place: int, key: int, now: float) -> bool:
    """Whether its service's cache answers the attempt. `key` is its call's, so a retry asks for the same."""
    attempt = state.attempts[place]
    service = state.services[attempt.service]
    entry = service.first_key + int(uniform(state.counts[0].seed, key, KEY) ** service.skew * service.keys)
    filled = state.filled[entry]
    if filled + service.ttl <= now or filled < service.flushed <= now:
        attempt.missed = entry
        return False
    if now + service.hit_latency < attempt.expires:
        attempt.due = now + service.hit_latency
        schedule(state.agenda, state.counts[0], attempt.due, END + ANSWERED, place, attempt.generation)
    return True


@inline
def _refuse(state: EngineState, place: int, now: float) -> None:
    attempt = state.attempts[place]
    time = min(now + state.services[attempt.service].failure_latency, attempt.expires)
    attempt.due = -np.inf
    schedule(state.agenda, state.counts[0], time, END + FAILED, place, attempt.generation)


@inline
def arrive(state: EngineState, place: int, now: float) -> int:
    """Route the attempt and draw its work. It is then lost, refused, answered from a cache, or let in."""
    attempt = state.attempts[place]
    if attempt.call < 0 or attempt.expires <= now:
        return NOTHING
    call = state.calls[attempt.call]
    seed = state.counts[0].seed
    operation = state.operations[call.operation]
    slot = (call.sent - 1) * SLOTS
    key = call.key
    service = state.services[operation.service]
    fresh = call.plan < 0
    replica = service.first_replica
    if service.replicas > 1:
        replica = route(service, state.hosts, state.periods, state.shares, call, seed, now)
    if fresh or uniform(seed, key, slot + SAME) >= service.slow_again:
        call.plan = operation.first_plan + int(uniform(seed, key, slot + PLAN) * operation.plans)
    if fresh or uniform(seed, key, slot + SAME_LOCK) >= service.locked_again:
        call.lock = uniform(seed, key, slot + LOCK)
    call.replica = attempt.replica = replica
    attempt.service = operation.service
    attempt.stage = state.plans[call.plan]
    attempt.lock = call.lock
    host = state.hosts[replica]
    size = state.replicas[replica]
    host.in_flight += 1
    attempt.scale = size.scale * operation.scale
    if len(state.rows):
        state.rows[attempt.row].replica = replica
    work_by(state.periods, host, now)
    period = state.periods[host.period]
    error = period.fails * operation.frailty if period.fails < 1 else 1.0
    fails = call.failures > 0 and uniform(seed, key, slot + FAILS_AGAIN) < service.fails_again
    if error + operation.fails > 0:
        fails = fails or uniform(seed, key, slot + FAILS) < error + operation.fails
    loses = period.loses + state.edges[attempt.edge].loses + operation.loses
    if not fails and loses > 0 and uniform(seed, key, slot + LOST) < loses:
        return NOTHING
    fails = fails or _is_over_limit(service, state.hosts[service.first_replica], now)
    if not fails and operation.cached and _hits(state, place, key, now):
        return NOTHING
    if fails or host.busy + host.waiting >= size.workers + size.queue:
        _refuse(state, place, now)
        return NOTHING
    attempt.served = True
    return ASK


@inline
def ask(state: EngineState, place: int, now: float) -> int:
    """Give the attempt a worker, or else put it in the queue."""
    attempt = state.attempts[place]
    host = state.hosts[attempt.replica]
    if host.busy >= state.replicas[attempt.replica].workers and not state.services[attempt.service].sliced:
        host.waiting += 1
        enqueue(state.attempts, host, place)
        patience = state.services[attempt.service].queue_timeout
        if patience < np.inf:
            schedule(state.agenda, state.counts[0], now + patience, EXPIRE, place, attempt.generation)
        return NOTHING
    if state.services[attempt.service].sliced:
        return BEGIN
    host.busy += 1
    attempt.holding = True
    return BEGIN


@borrowing_kernel
def _reslice(
    periods: np.ndarray,
    heap: np.ndarray,
    host: Any,
    workers: int,
    more: int,
    work: float,
    key: int,
    now: float,
) -> float:
    """Add an attempt to those that share the workers (`more` is 1), or take one away (-1). Return when the
    next will be finished."""
    clock = work_by(periods, host, now)
    host.attained += (clock - host.clock) * min(1.0, workers / max(host.busy, 1))
    host.clock = clock
    host.busy += more
    host.generation += 1
    if more > 0:
        host.entries = push(heap, host.entries, host.attained + work, key)
    if not host.entries:
        return np.inf
    left = (heap[0].key - host.attained) * max(1.0, host.busy / workers)
    return max(time_of(periods, host.period, clock + left), now)


@inline
def _share(state: EngineState, replica: int, more: int, work: float, key: int, now: float) -> None:
    """Call `_reslice`, and plan the replica's next end of work."""
    host = state.hosts[replica]
    counts = state.counts[0]
    workers = state.replicas[replica].workers
    due = _reslice(state.periods, state.heaps[host.heap], host, workers, more, work, key, now)
    counts.fullest = max(counts.fullest, host.entries)
    if due < np.inf:
        schedule(state.agenda, counts, due, DUE, replica, host.generation)


@inline
def begin(state: EngineState, place: int, now: float) -> None:
    """Start the work of the attempt's stage, and plan its end."""
    attempt = state.attempts[place]
    stage = state.stages[attempt.stage]
    size = state.replicas[attempt.replica]
    host = state.hosts[attempt.replica]
    work = stage.work * attempt.scale
    first = not attempt.begun
    attempt.begun = True
    if first and len(state.rows):
        state.rows[attempt.row].began = now
    if state.services[attempt.service].sliced:
        attempt.holding = True
        _share(state, attempt.replica, 1, work, attempt.generation << PLACE_BITS | place, now)
        return
    clock = work_by(state.periods, host, now)
    if first and attempt.lock < state.periods[host.period].locks:
        clock = state.periods[host.period].unlocked
    done = max(time_of(state.periods, host.period, clock + work), now)
    if stage.last and not stage.links:
        attempt.due = done + stage.idle + size.delay
    schedule(state.agenda, state.counts[0], done, WORKED, place, attempt.generation)


@inline
def depart(state: EngineState, replica: int, now: float) -> tuple[int, int]:
    """Return the step and the place of the attempt that a time-sliced replica has just finished. One that was
    aborted meanwhile has no step."""
    host = state.hosts[replica]
    key = state.heaps[host.heap, 0].value
    host.entries = pop(state.heaps[host.heap], host.entries)
    place = key & (1 << PLACE_BITS) - 1
    if state.attempts[place].generation == key >> PLACE_BITS and state.attempts[place].holding:
        return WORKED, place
    _share(state, replica, 0, 0.0, 0, now)
    return NOTHING, place


@inline
def release_worker(state: EngineState, place: int, now: float) -> None:
    """Hand the attempt's worker to the next in the queue that the service does not skip."""
    attempt = state.attempts[place]
    counts = state.counts[0]
    host = state.hosts[attempt.replica]
    service = state.services[attempt.service]
    attempt.holding = False
    if service.sliced:
        _share(state, attempt.replica, -1, 0.0, 0, now)
        return
    while host.head >= 0:
        first = host.head
        other = state.attempts[first]
        host.head = other.link
        host.waiting -= other.served
        other.listed = False
        if other.served and (other.awaited or other.begun or service.cancels == _WORKS_ON):
            other.holding = True
            schedule(state.agenda, counts, now, BEGIN, first, other.generation)
            return
        other.served = False
        retire(other, counts, first)
    host.busy -= 1


@inline
def start_calls(state: EngineState, place: int, now: float) -> int:
    """Start the calls and the idle time that follow the work of a stage."""
    attempt = state.attempts[place]
    counts = state.counts[0]
    stage = state.stages[attempt.stage]
    attempt.pending = stage.links + (stage.idle > 0)
    if stage.idle > 0:
        schedule(state.agenda, counts, now + stage.idle, JOIN, place, attempt.generation)
    for index in range(stage.first_link, stage.first_link + stage.links):
        link = state.links[index]
        call_place = new_call(
            state.calls, counts, link.edge, link.operation, random_bits(0, attempt.key, index), now
        )
        call = state.calls[call_place]
        call.request = attempt.request
        call.parent = place
        call.parent_row = attempt.row
        call.optional = link.optional
        call.link = attempt.child
        attempt.child = call_place
        if state.services[attempt.service].inherits:
            call.deadline = attempt.expires
        schedule(state.agenda, counts, now, SEND, call_place, call.generation)
    return NOTHING if attempt.pending else PROCEED


@inline
def drop_calls(state: EngineState, place: int, now: float) -> None:
    """Free the stage's calls that are over, and drop the others."""
    attempt = state.attempts[place]
    counts = state.counts[0]
    while attempt.child >= 0:
        call_place = attempt.child
        call = state.calls[call_place]
        attempt.child = call.link
        call.parent = -1
        if call.is_open:
            schedule(state.agenda, counts, now, DROP, call_place, call.generation)
        else:
            free_call(call, counts, call_place)


@inline
def finish(state: EngineState, place: int, aborted: bool, now: float) -> int:
    """End the attempt at its replica, which answers if the caller still waits."""
    attempt = state.attempts[place]
    counts = state.counts[0]
    failed = attempt.doomed or state.stages[attempt.stage].fails
    ending = CANCELLED if aborted else FAILED if failed else ANSWERED
    delay = state.replicas[attempt.replica].delay
    attempt.served = False
    state.hosts[attempt.replica].waiting -= attempt.listed
    if attempt.begun and len(state.rows):
        state.rows[attempt.row].left = now
        state.rows[attempt.row].outcome = ending
    if not attempt.awaited:
        retire(attempt, counts, place)
    elif now + delay < attempt.expires:
        if attempt.missed >= 0 and ending == ANSWERED:
            state.filled[attempt.missed] = now
        if delay == 0:
            return END + ending
        schedule(state.agenda, counts, now + delay, END + ending, place, attempt.generation)
    return NOTHING
