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
    State,
    enlist,
    free_call,
    mixed,
    plan,
    retire,
    uniform,
)
from analyzer.requests.system.parts import Cancels
from analyzer.support.jit import inline
from analyzer.trace.spans import Ending

ANSWERED, TIMED_OUT, FAILED, CANCELLED = map(int, Ending)
_ABORTS = int(Cancels.RUNNING)


@inline
def send(state: State, called: int, now: float) -> tuple[int, int]:
    """Start an attempt. Also return its place."""
    call, counts = state.calls[called], state.counts[0]
    edge = state.edges[call.edge]
    shared, owner = state.edges[edge.owner], state.callers[edge.owner]
    if call.sent == 0:
        call.deadline = min(call.deadline, now + edge.deadline)
        owner.tokens = min(owner.tokens + shared.budget, shared.most_tokens)
        state.callers[call.edge].calls += 1
        if edge.attempts > 1 and now + edge.hedge < call.deadline:
            plan(state.agenda, counts, now + edge.hedge, HEDGE, called, call.generation)
    place = counts.free_attempt
    if place < 0:
        place, counts.attempts = counts.attempts, counts.attempts + 1
    else:
        counts.free_attempt = state.attempts[place].link
    attempt = state.attempts[place]
    attempt.expires, attempt.due = min(now + edge.timeout, call.deadline), np.inf
    attempt.key = mixed(0, call.key, call.sent * SLOTS + LINKS)
    attempt.request, attempt.row, attempt.call, attempt.edge = call.request, counts.sent, called, call.edge
    attempt.replica = attempt.child = attempt.missed = -1
    attempt.awaited = True
    attempt.admitted = attempt.refused = attempt.probe = attempt.begun = attempt.doomed = False
    if len(state.rows):
        row = state.rows[attempt.row]
        row.start, row.request, row.previous, row.parent = now, call.request, call.row, call.parent_row
        row.edge, row.operation, row.number, row.replica = call.edge, call.operation, call.sent, -1
        row.began = row.left = np.nan
    call.row, call.earlier, call.latest = attempt.row, call.latest, place
    call.sent, counts.sent = call.sent + 1, counts.sent + 1
    if owner.streak >= shared.trips:
        if now < owner.closed_until or owner.probing:
            attempt.refused, attempt.due = True, -np.inf
            return END + FAILED, place
        attempt.probe = owner.probing = True
    if owner.out >= shared.pool:
        enlist(state.attempts, owner, place)
        return NOTHING, place
    attempt.admitted, owner.out = True, owner.out + 1
    return ARRIVE, place


@inline
def set_timer(state: State, place: int, now: float) -> None:
    """Most attempts of a calm system are sure to end in time, and need none."""
    attempt = state.attempts[place]
    cut = now + state.edges[attempt.edge].cutoff
    time, ending = (cut, FAILED) if cut < attempt.expires else (attempt.expires, TIMED_OUT)
    if time <= attempt.due and time < np.inf:
        plan(state.agenda, state.counts[0], max(time, now), END + ending, place, attempt.generation)


@inline
def _may_add(call: Any, shared: Any, owner: Any) -> bool:
    """Whether the limits on retries allow this call another attempt, which is then counted."""
    if owner.tokens < 1 or owner.retrying >= shared.most_retrying:
        return False
    owner.tokens, owner.retrying, call.retrying = owner.tokens - 1, owner.retrying + 1, True
    return True


@inline
def hedge(state: State, place: int) -> int:
    call = state.calls[place]
    owner = state.edges[call.edge].owner
    alone = call.sent == 1 and call.latest >= 0
    return SEND if alone and _may_add(call, state.edges[owner], state.callers[owner]) else NOTHING


@inline
def stop_waiting(state: State, place: int, ending: int, now: float) -> None:
    """What the end of an attempt does to the caller's pool and breaker, and to the replica."""
    attempt, counts = state.attempts[place], state.counts[0]
    owned = state.edges[attempt.edge].owner
    shared, owner = state.edges[owned], state.callers[owned]
    attempt.awaited = False
    state.callers[attempt.edge].endings[ending] += 1
    if len(state.rows):
        state.rows[attempt.row].end, state.rows[attempt.row].ending = now, ending
    if attempt.replica >= 0:
        state.hosts[attempt.replica].in_flight -= 1
    if attempt.served and state.services[attempt.service].cancels == _ABORTS:
        plan(state.agenda, counts, now, ABORT, place, attempt.generation)
    # Once a breaker is open, only its probe counts.
    if attempt.probe or (owner.streak < shared.trips and not attempt.refused):
        owner.probing = False
        if ending != CANCELLED:
            owner.streak, owner.closed_until = (owner.streak + 1) * (ending != ANSWERED), now + shared.rests
    if attempt.admitted:
        owner.out -= 1
        while owner.head >= 0 and owner.out < shared.pool:
            first = owner.head
            other = state.attempts[first]
            owner.head, other.listed = other.link, False
            if other.awaited:
                other.admitted, owner.out = True, owner.out + 1
                plan(state.agenda, counts, now, ARRIVE, first, other.generation)
            retire(other, counts, first)
    retire(attempt, counts, place)


@inline
def decide(state: State, called: int, place: int, ending: int, refused: bool, now: float) -> int:
    """What a call does when its attempt at `place` has ended."""
    call, counts = state.calls[called], state.counts[0]
    edge = state.edges[call.edge]
    owner = state.callers[edge.owner]
    if call.latest == place:
        call.latest = call.earlier
    call.earlier, call.ending = -1, ending
    call.timeouts, call.failures = call.timeouts + (ending == TIMED_OUT), call.failures + (ending == FAILED)
    if ending == ANSWERED:
        return CLOSE
    if call.latest >= 0:
        return NOTHING
    owner.retrying, call.retrying = owner.retrying - call.retrying, False
    slot, chance = (call.sent - 1) * SLOTS, edge.after_timeout if ending == TIMED_OUT else edge.after_failure
    chance *= state.replicas[call.replica].retried if call.replica >= 0 else 1.0
    if refused or call.sent >= edge.attempts or uniform(counts.seed, call.key, slot + RETRIES) >= chance:
        return CLOSE
    longest = min(edge.wait * edge.growth ** float(call.sent - 1), edge.longest_wait)
    again = now + longest * (1 - edge.jitter * uniform(counts.seed, call.key, slot + WAIT))
    if again >= call.deadline or not _may_add(call, state.edges[edge.owner], owner):
        return CLOSE
    plan(state.agenda, counts, again, SEND, called, call.generation)
    return NOTHING


@inline
def close(state: State, place: int, now: float) -> None:
    """End a call, cancel what it has in flight, and tell whoever waits for it."""
    call, counts = state.calls[place], state.counts[0]
    edge = state.edges[call.edge]
    call.is_open = False
    state.callers[edge.owner].retrying -= call.retrying
    state.callers[call.edge].answered_calls += call.ending == ANSWERED
    for twin in (call.latest, call.earlier):
        if twin >= 0:
            state.attempts[twin].call = -1
            plan(state.agenda, counts, now, END + CANCELLED, twin, state.attempts[twin].generation)
    if call.parent >= 0:  # It frees its calls at the end of its stage.
        parent = state.attempts[call.parent]
        parent.doomed |= call.ending != ANSWERED and not call.optional
        plan(state.agenda, counts, now, JOIN, call.parent, parent.generation)
        return
    if call.entered:
        request, counts.closed = state.requests[call.request], counts.closed + 1
        request.opened, request.end, request.ending = call.opened, now, call.ending
        request.attempts, request.timeouts, request.failures = call.sent, call.timeouts, call.failures
        if edge.think >= 0 and call.opened >= edge.arrives:
            spread = 1.0 if edge.steady_think else -np.log(1 - uniform(counts.seed, call.key, THINK))
            if now + edge.think * spread < edge.leaves:
                link = edge.first_next + int(uniform(counts.seed, call.key, NEXT) * edge.nexts)
                state.requests[counts.requests].edge = state.links[link].edge if edge.nexts else call.edge
                plan(state.agenda, counts, now + edge.think * spread, OPEN, counts.requests, 0)
                counts.requests += 1
    free_call(call, counts, place)
