"""The services' side: balancers, queues, workers, time slicing, and the stages of a plan.

Each step returns the step that follows at once, or `NOTHING`. A replica runs on a clock of work, which is
slow in a slow spell and stands still in a pause. With time slicing all attempts advance at one pace, so one
number, the work *attained* by an attempt that never leaves, tells when each will be finished.
"""

from typing import Any

import numpy as np

from analyzer.requests.engine.callers import ANSWERED, CANCELLED, FAILED
from analyzer.requests.engine.heap import pop, push
from analyzer.requests.engine.state import (
    ASK,
    BEGIN,
    DROP,
    DUE,
    END,
    EXPIRE,
    FAILS,
    FAILS_AGAIN,
    HEEDS,
    JOIN,
    KEY,
    LOCK,
    LOST,
    NOTHING,
    PLACE_BITS,
    PLAN,
    PROCEED,
    ROUTE,
    SAME,
    SAME_LOCK,
    SECOND,
    SEND,
    SLOTS,
    SWITCH,
    WORKED,
    State,
    enlist,
    free_call,
    mixed,
    new_call,
    plan,
    retire,
    uniform,
)
from analyzer.requests.system.parts import Cancels, Routing
from analyzer.support.jit import borrowing_kernel, inline

_RANDOM, _IN_TURN, _LEAST_BUSY, _TWO_CHOICES = map(int, Routing)
_WORKS_ON = int(Cancels.NOTHING)
_ROUTE_TRIES = 8
"""For each replica, before a balancer that finds none present takes any."""


@inline
def _work_by(periods: np.ndarray, host: Any, now: float) -> float:
    """Also moves the host on to the period that holds `now`."""
    while periods[host.period + 1].time <= now:
        host.period += 1
    period = periods[host.period]
    return period.work + (now - period.time) * period.speed


@inline
def _time_of(periods: np.ndarray, place: int, work: float) -> float:
    """The earliest time that reaches it, from the period at `place` on."""
    while periods[place + 1].work < work:
        place += 1
    return periods[place].time + (work - periods[place].work) / max(periods[place].speed, 1e-12)


@inline
def _is_absent(periods: np.ndarray, host: Any, now: float) -> bool:
    _work_by(periods, host, now)
    return periods[host.period].absent > 0


@borrowing_kernel
def _route(
    service: Any, hosts: np.ndarray, periods: np.ndarray, shares: np.ndarray, call: Any, seed: int, now: float
) -> int:
    first, count, slot = service.first_replica, service.replicas, (call.sent - 1) * SLOTS
    avoids = call.replica >= 0 and uniform(seed, call.key, slot + SWITCH) < service.switches
    avoided = call.replica - first if avoids else -1
    chosen, routing, draw = 0, service.routing, uniform(seed, call.key, slot + ROUTE)
    for again in range(_ROUTE_TRIES * count):
        chosen = hosts[first].turn % count
        hosts[first].turn += 1
        if routing in (_RANDOM, _TWO_CHOICES):
            draw = uniform(seed + again, call.key, slot + ROUTE) if again else draw
            chosen = 0 if len(shares) else int(draw * count)
            while len(shares) and chosen < count - 1 and shares[call.edge, chosen] <= draw:
                chosen += 1
        if chosen == avoided and again < count:
            chosen = (chosen + 1) % count
        if not _is_absent(periods, hosts[first + chosen], now):
            break
    if routing >= _LEAST_BUSY and uniform(seed, call.key, slot + HEEDS) < service.heeds:
        second = int(uniform(seed, call.key, slot + SECOND) * count)
        for other in range(count) if routing == _LEAST_BUSY else range(second, second + 1):
            less_busy = hosts[first + other].in_flight < hosts[first + chosen].in_flight
            if less_busy and other != avoided and not _is_absent(periods, hosts[first + other], now):
                chosen = other
    return first + chosen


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
def _hits(state: State, place: int, key: int, now: float) -> bool:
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
        plan(state.agenda, state.counts[0], attempt.due, END + ANSWERED, place, attempt.generation)
    return True


@inline
def _refuse(state: State, place: int, now: float) -> None:
    attempt = state.attempts[place]
    time = min(now + state.services[attempt.service].failure_latency, attempt.expires)
    attempt.due = -np.inf
    plan(state.agenda, state.counts[0], time, END + FAILED, place, attempt.generation)


@inline
def arrive(state: State, place: int, now: float) -> int:
    attempt = state.attempts[place]
    if attempt.call < 0 or attempt.expires <= now:
        return NOTHING
    call, seed = state.calls[attempt.call], state.counts[0].seed
    operation, slot, key = state.operations[call.operation], (call.sent - 1) * SLOTS, call.key
    service, fresh = state.services[operation.service], call.plan < 0
    replica = service.first_replica
    if service.replicas > 1:
        replica = _route(service, state.hosts, state.periods, state.shares, call, seed, now)
    if fresh or uniform(seed, key, slot + SAME) >= service.slow_again:
        call.plan = operation.first_plan + int(uniform(seed, key, slot + PLAN) * operation.plans)
    if fresh or uniform(seed, key, slot + SAME_LOCK) >= service.locked_again:
        call.lock = uniform(seed, key, slot + LOCK)
    call.replica = attempt.replica = replica
    attempt.service, attempt.stage, attempt.lock = operation.service, state.plans[call.plan], call.lock
    host, size = state.hosts[replica], state.replicas[replica]
    host.in_flight, attempt.scale = host.in_flight + 1, size.scale * operation.scale
    if len(state.rows):
        state.rows[attempt.row].replica = replica
    _work_by(state.periods, host, now)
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
def ask(state: State, place: int, now: float) -> int:
    """For a worker."""
    attempt = state.attempts[place]
    host = state.hosts[attempt.replica]
    if host.busy >= state.replicas[attempt.replica].workers and not state.services[attempt.service].sliced:
        host.waiting += 1
        enlist(state.attempts, host, place)
        patience = state.services[attempt.service].queue_timeout
        if patience < np.inf:
            plan(state.agenda, state.counts[0], now + patience, EXPIRE, place, attempt.generation)
        return NOTHING
    if state.services[attempt.service].sliced:
        return BEGIN
    host.busy, attempt.holding = host.busy + 1, True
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
    """One attempt `more` or less shares the workers from now on. Return when the next will be finished."""
    clock = _work_by(periods, host, now)
    host.attained += (clock - host.clock) * min(1.0, workers / max(host.busy, 1))
    host.clock, host.busy, host.generation = clock, host.busy + more, host.generation + 1
    if more > 0:
        host.entries = push(heap, host.entries, host.attained + work, key)
    if not host.entries:
        return np.inf
    left = (heap[0].key - host.attained) * max(1.0, host.busy / workers)
    return max(_time_of(periods, host.period, clock + left), now)


@inline
def _share(state: State, replica: int, more: int, work: float, key: int, now: float) -> None:
    host, counts = state.hosts[replica], state.counts[0]
    workers = state.replicas[replica].workers
    due = _reslice(state.periods, state.heaps[host.heap], host, workers, more, work, key, now)
    counts.fullest = max(counts.fullest, host.entries)
    if due < np.inf:
        plan(state.agenda, counts, due, DUE, replica, host.generation)


@inline
def begin(state: State, place: int, now: float) -> None:
    """The work of a stage."""
    attempt = state.attempts[place]
    stage, size, host = (
        state.stages[attempt.stage],
        state.replicas[attempt.replica],
        state.hosts[attempt.replica],
    )
    work, first, attempt.begun = stage.work * attempt.scale, not attempt.begun, True
    if first and len(state.rows):
        state.rows[attempt.row].began = now
    if state.services[attempt.service].sliced:
        attempt.holding = True
        _share(state, attempt.replica, 1, work, attempt.generation << PLACE_BITS | place, now)
        return
    clock = _work_by(state.periods, host, now)
    if first and attempt.lock < state.periods[host.period].locks:
        clock = state.periods[host.period].unlocked
    done = max(_time_of(state.periods, host.period, clock + work), now)
    if stage.last and not stage.links:
        attempt.due = done + stage.idle + size.delay
    plan(state.agenda, state.counts[0], done, WORKED, place, attempt.generation)


@inline
def depart(state: State, replica: int, now: float) -> tuple[int, int]:
    """The next attempt of a replica that slices its time has had its work, unless it was aborted."""
    host = state.hosts[replica]
    key = state.heaps[host.heap, 0].value
    host.entries, place = pop(state.heaps[host.heap], host.entries), key & (1 << PLACE_BITS) - 1
    if state.attempts[place].generation == key >> PLACE_BITS and state.attempts[place].holding:
        return WORKED, place
    _share(state, replica, 0, 0.0, 0, now)
    return NOTHING, place


@inline
def let_go(state: State, place: int, now: float) -> None:
    """Of its worker, which goes to the next in the queue that the service still cares for."""
    attempt, counts = state.attempts[place], state.counts[0]
    host, service = state.hosts[attempt.replica], state.services[attempt.service]
    attempt.holding = False
    if service.sliced:
        _share(state, attempt.replica, -1, 0.0, 0, now)
        return
    while host.head >= 0:
        first = host.head
        other = state.attempts[first]
        host.head, host.waiting, other.listed = other.link, host.waiting - other.served, False
        if other.served and (other.awaited or other.begun or service.cancels == _WORKS_ON):
            other.holding = True
            plan(state.agenda, counts, now, BEGIN, first, other.generation)
            return
        other.served = False
        retire(other, counts, first)
    host.busy -= 1


@inline
def call_out(state: State, place: int, now: float) -> int:
    """After the work of a stage: its calls and its idle time."""
    attempt, counts = state.attempts[place], state.counts[0]
    stage = state.stages[attempt.stage]
    attempt.pending = stage.links + (stage.idle > 0)
    if stage.idle > 0:
        plan(state.agenda, counts, now + stage.idle, JOIN, place, attempt.generation)
    for index in range(stage.first_link, stage.first_link + stage.links):
        link = state.links[index]
        called = new_call(state.calls, counts, link.edge, link.operation, mixed(0, attempt.key, index), now)
        call = state.calls[called]
        call.request, call.parent, call.parent_row = attempt.request, place, attempt.row
        call.optional, call.link, attempt.child = link.optional, attempt.child, called
        if state.services[attempt.service].inherits:
            call.deadline = attempt.expires
        plan(state.agenda, counts, now, SEND, called, call.generation)
    return NOTHING if attempt.pending else PROCEED


@inline
def forget_calls(state: State, place: int, now: float) -> None:
    """Free those of the stage that are over, and drop the others."""
    attempt, counts = state.attempts[place], state.counts[0]
    while attempt.child >= 0:
        called = attempt.child
        call = state.calls[called]
        attempt.child, call.parent = call.link, -1
        if call.is_open:
            plan(state.agenda, counts, now, DROP, called, call.generation)
        else:
            free_call(call, counts, called)


@inline
def finish(state: State, place: int, aborted: bool, now: float) -> int:
    """The replica is done with it, and answers if the caller still waits."""
    attempt, counts = state.attempts[place], state.counts[0]
    failed = attempt.doomed or state.stages[attempt.stage].fails
    ending, delay = (
        CANCELLED if aborted else FAILED if failed else ANSWERED,
        state.replicas[attempt.replica].delay,
    )
    attempt.served = False
    state.hosts[attempt.replica].waiting -= attempt.listed
    if attempt.begun and len(state.rows):
        state.rows[attempt.row].left, state.rows[attempt.row].outcome = now, ending
    if not attempt.awaited:
        retire(attempt, counts, place)
    elif now + delay < attempt.expires:
        if attempt.missed >= 0 and ending == ANSWERED:
            state.filled[attempt.missed] = now
        if delay == 0:
            return END + ending
        plan(state.agenda, counts, now + delay, END + ending, place, attempt.generation)
    return NOTHING
