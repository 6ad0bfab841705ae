"""The caller's side: timers, retries, deadlines, budgets, hedges, breakers and pools.

Each step returns the step that follows at once, or `NOTHING`.
"""

from typing import Any

import numpy as np

from analyzer.requests.engine.state import (
    ABORT,
    ARRIVE,
    CLOSE,
    END,
    HEDGE,
    JOIN,
    LINKS,
    NEXT,
    NOTHING,
    OPEN,
    RETRIES,
    SEND,
    SLOTS,
    THINK,
    WAIT,
    EngineState,
    enqueue,
    free_call,
    random_bits,
    retire,
    schedule,
    uniform,
)
from analyzer.requests.system.parts import Cancels
from analyzer.support.jit import inline
from analyzer.trace.spans import Ending

ANSWERED, TIMED_OUT, FAILED, CANCELLED = map(int, Ending)
_ABORTS = int(Cancels.RUNNING)


@inline
def send(state: EngineState, call_place: int, now: float) -> tuple[int, int]:
    """Start an attempt of the call. Return the next step and the attempt's place."""
    call = state.calls[call_place]
    counts = state.counts[0]
    edge = state.edges[call.edge]
    shared = state.edges[edge.owner]
    owner = state.callers[edge.owner]
    if call.sent == 0:
        call.deadline = min(call.deadline, now + edge.deadline)
        owner.tokens = min(owner.tokens + shared.budget, shared.most_tokens)
        state.callers[call.edge].calls += 1
        if edge.attempts > 1 and now + edge.hedge < call.deadline:
            schedule(state.agenda, counts, now + edge.hedge, HEDGE, call_place, call.generation)
    place = counts.free_attempt
    if place < 0:
        place = counts.attempts
        counts.attempts += 1
    else:
        counts.free_attempt = state.attempts[place].link
    attempt = state.attempts[place]
    attempt.expires = min(now + edge.timeout, call.deadline)
    attempt.due = np.inf
    attempt.key = random_bits(0, call.key, call.sent * SLOTS + LINKS)
    attempt.request = call.request
    attempt.row = counts.sent
    attempt.call = call_place
    attempt.edge = call.edge
    attempt.replica = attempt.child = attempt.missed = -1
    attempt.awaited = True
    attempt.admitted = attempt.refused = attempt.probe = attempt.begun = attempt.doomed = False
    if len(state.rows):
        row = state.rows[attempt.row]
        row.start = now
        row.request = call.request
        row.previous = call.row
        row.parent = call.parent_row
        row.edge = call.edge
        row.operation = call.operation
        row.number = call.sent
        row.replica = -1
        row.began = row.left = np.nan
    call.row = attempt.row
    call.earlier = call.latest
    call.latest = place
    call.sent, counts.sent = call.sent + 1, counts.sent + 1
    if owner.streak >= shared.trips:
        if now < owner.closed_until or owner.probing:
            attempt.refused = True
            attempt.due = -np.inf
            return END + FAILED, place
        attempt.probe = owner.probing = True
    if owner.out >= shared.pool:
        enqueue(state.attempts, owner, place)
        return NOTHING, place
    attempt.admitted = True
    owner.out += 1
    return ARRIVE, place


@inline
def set_timer(state: EngineState, place: int, now: float) -> None:
    """Plan the attempt's timeout, unless it is sure to end before that, as most in a calm system are."""
    attempt = state.attempts[place]
    cut = now + state.edges[attempt.edge].cutoff
    time, ending = (cut, FAILED) if cut < attempt.expires else (attempt.expires, TIMED_OUT)
    if time <= attempt.due and time < np.inf:
        schedule(state.agenda, state.counts[0], max(time, now), END + ending, place, attempt.generation)


@inline
def _may_add(call: Any, shared: Any, owner: Any) -> bool:
    """Whether the limits on retries allow this call another attempt, which is then counted."""
    if owner.tokens < 1 or owner.retrying >= shared.most_retrying:
        return False
    owner.tokens -= 1
    owner.retrying += 1
    call.retrying = True
    return True


@inline
def hedge(state: EngineState, place: int) -> int:
    """Return SEND if the call's first attempt is still out, and its limits allow a second."""
    call = state.calls[place]
    owner = state.edges[call.edge].owner
    alone = call.sent == 1 and call.latest >= 0
    return SEND if alone and _may_add(call, state.edges[owner], state.callers[owner]) else NOTHING


@inline
def stop_waiting(state: EngineState, place: int, ending: int, now: float) -> None:
    """End the attempt for its caller. Update the caller's pool and breaker, and abort it if its server
    does."""
    attempt = state.attempts[place]
    counts = state.counts[0]
    owned = state.edges[attempt.edge].owner
    shared = state.edges[owned]
    owner = state.callers[owned]
    attempt.awaited = False
    state.callers[attempt.edge].endings[ending] += 1
    if len(state.rows):
        state.rows[attempt.row].end = now
        state.rows[attempt.row].ending = ending
    if attempt.replica >= 0:
        state.hosts[attempt.replica].in_flight -= 1
    if attempt.served and state.services[attempt.service].cancels == _ABORTS:
        schedule(state.agenda, counts, now, ABORT, place, attempt.generation)
    # Once a breaker is open, only its probe counts.
    if attempt.probe or (owner.streak < shared.trips and not attempt.refused):
        owner.probing = False
        if ending != CANCELLED:
            owner.streak = (owner.streak + 1) * (ending != ANSWERED)
            owner.closed_until = now + shared.rests
    if attempt.admitted:
        owner.out -= 1
        while owner.head >= 0 and owner.out < shared.pool:
            first = owner.head
            other = state.attempts[first]
            owner.head = other.link
            other.listed = False
            if other.awaited:
                other.admitted = True
                owner.out += 1
                schedule(state.agenda, counts, now, ARRIVE, first, other.generation)
            retire(other, counts, first)
    retire(attempt, counts, place)


@inline
def decide(state: EngineState, call_place: int, place: int, ending: int, refused: bool, now: float) -> int:
    """Return what the call does now that its attempt at `place` has ended. A retry goes on the agenda."""
    call = state.calls[call_place]
    counts = state.counts[0]
    edge = state.edges[call.edge]
    owner = state.callers[edge.owner]
    if call.latest == place:
        call.latest = call.earlier
    call.earlier = -1
    call.ending = ending
    call.timeouts += ending == TIMED_OUT
    call.failures += ending == FAILED
    if ending == ANSWERED:
        return CLOSE
    if call.latest >= 0:
        return NOTHING
    owner.retrying -= call.retrying
    call.retrying = False
    slot = (call.sent - 1) * SLOTS
    chance = edge.after_timeout if ending == TIMED_OUT else edge.after_failure
    chance *= state.replicas[call.replica].retried if call.replica >= 0 else 1.0
    if refused or call.sent >= edge.attempts or uniform(counts.seed, call.key, slot + RETRIES) >= chance:
        return CLOSE
    longest = min(edge.wait * edge.growth ** float(call.sent - 1), edge.longest_wait)
    again = now + longest * (1 - edge.jitter * uniform(counts.seed, call.key, slot + WAIT))
    if again >= call.deadline or not _may_add(call, state.edges[edge.owner], owner):
        return CLOSE
    schedule(state.agenda, counts, again, SEND, call_place, call.generation)
    return NOTHING


@inline
def close(state: EngineState, place: int, now: float) -> None:
    """End a call, cancel what it has in flight, and tell whoever waits for it."""
    call = state.calls[place]
    counts = state.counts[0]
    edge = state.edges[call.edge]
    call.is_open = False
    state.callers[edge.owner].retrying -= call.retrying
    state.callers[call.edge].answered_calls += call.ending == ANSWERED
    for twin in (call.latest, call.earlier):
        if twin >= 0:
            state.attempts[twin].call = -1
            schedule(state.agenda, counts, now, END + CANCELLED, twin, state.attempts[twin].generation)
    if call.parent >= 0:  # It frees its calls at the end of its stage.
        parent = state.attempts[call.parent]
        parent.doomed |= call.ending != ANSWERED and not call.optional
        schedule(state.agenda, counts, now, JOIN, call.parent, parent.generation)
        return
    if call.entered:
        request = state.requests[call.request]
        counts.closed += 1
        request.opened = call.opened
        request.end = now
        request.ending = call.ending
        request.attempts = call.sent
        request.timeouts = call.timeouts
        request.failures = call.failures
        if edge.think >= 0 and call.opened >= edge.arrives:
            spread = 1.0 if edge.steady_think else -np.log(1 - uniform(counts.seed, call.key, THINK))
            if now + edge.think * spread < edge.leaves:
                link = edge.first_next + int(uniform(counts.seed, call.key, NEXT) * edge.nexts)
                state.requests[counts.requests].edge = state.links[link].edge if edge.nexts else call.edge
                schedule(state.agenda, counts, now + edge.think * spread, OPEN, counts.requests, 0)
                counts.requests += 1
    free_call(call, counts, place)
