"""The simulator's loop: clients that time out and retry. Each kind of server brings its own two steps.

`arrive` takes an attempt and returns when it will be finished, or `REJECTED`, or `LATER`. In the last case
the server sets its `due`, and `depart` is called at that time and returns the attempt's ticket.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.log import Ending
from analyzer.requests.engine.steps import LATER, REJECTED, Clocks, pop, push, uniform
from analyzer.requests.system.parts import SERVICE_POINTS, Routing
from analyzer.support.jit import assembled, inline, record_type

REQUEST = record_type(
    opened="f8",
    started="f8",  # Its latest attempt.
    end="f8",
    service="f8",
    client="i4",
    backend="i4",
    attempts="i4",
    timeouts="i4",
    failures="i4",
    ending="i4",  # Of its latest attempt. In flight, how it will end if nothing else comes first.
    in_flight="?",
)
ATTEMPT = record_type(start="f8", end="f8", request="i8", backend="i4", ending="i4")
OUT_OF_ROOM = -1
_SERVICE, _SAME, _FAILS, _FAILS_AGAIN, _ROUTE, _SWITCH, _RETRIES, _WAIT, _LOST, _SLOTS = range(10)
"""What each of an attempt's random numbers decides."""
_NUMBER_BITS = 16
"""A ticket names an attempt by its request and its number. An event's ticket for a start has number 0."""


class Inputs(NamedTuple):
    seed: int
    first_start: np.ndarray
    first_client: np.ndarray
    services: np.ndarray
    slow_again: float
    regime_time: np.ndarray
    failure_chance: np.ndarray
    """From each of those times on, as is the next."""
    loss_chance: np.ndarray
    fails_again: float
    failure_latency: float
    routing: int
    shares: np.ndarray
    switches: float


class State(NamedTuple):
    clients: np.ndarray
    backends: np.ndarray
    events: np.ndarray
    heaps: np.ndarray
    """A row for each back end, as is `queues`, for the server's own use."""
    queues: np.ndarray
    requests: np.ndarray
    attempts: np.ndarray
    """Empty unless each attempt is to be recorded."""


arrive: Any = None
depart: Any = None


def loop_with(name: str, arrive: Callable[..., float], depart: Callable[..., int]) -> Callable[..., int]:
    return assembled(_run, f"run_{name}", arrive=arrive, depart=depart)


@inline
def _route(given: Inputs, backends: np.ndarray, request: Any, index: int, turn: int) -> int:
    count, slot = len(backends), request.attempts * _SLOTS
    avoided = (
        request.backend
        if request.attempts and uniform(given.seed, index, slot + _SWITCH) < given.switches
        else -1
    )
    chosen = turn % count
    if given.routing == Routing.RANDOM.value:
        chosen, draw = 0, uniform(given.seed, index, slot + _ROUTE)
        while chosen < count - 1 and given.shares[request.client, chosen] <= draw:
            chosen += 1
    if chosen == avoided:
        chosen = (chosen + 1) % count
    if given.routing == Routing.LEAST_BUSY.value:
        for other in range(count):
            if other != avoided and backends[other].in_flight < backends[chosen].in_flight:
                chosen = other
    return chosen


@inline
def _fails(given: Inputs, request: Any, index: int, chance: float) -> bool:
    slot = request.attempts * _SLOTS
    if request.failures and uniform(given.seed, index, slot + _FAILS_AGAIN) < given.fails_again:
        return True
    return chance > 0 and uniform(given.seed, index, slot + _FAILS) < chance


@inline
def _wait(seed: int, client: Any, request: Any, index: int) -> float:
    """Before the request's next attempt. Negative if there is none."""
    slot = (request.attempts - 1) * _SLOTS
    chance = client.after_timeout if request.ending == Ending.TIMED_OUT.value else client.after_failure
    if request.ending == Ending.ANSWERED.value or request.attempts >= client.attempts:
        return -1.0
    if client.tokens < 1 or uniform(seed, index, slot + _RETRIES) >= chance:
        return -1.0
    client.tokens -= 1
    longest = min(client.wait * client.growth ** float(request.attempts - 1), client.longest_wait)
    return longest * (1 - client.jitter * uniform(seed, index, slot + _WAIT))


def _run(given: Inputs, clocks: Clocks, state: State) -> int:
    """Return the number of requests, or `OUT_OF_ROOM`. Of equal times, a server's departure comes first."""
    backends, events, requests = state.backends, state.events, state.requests
    made, firsts = len(given.first_start), len(given.first_start)
    begun = pending = sent = recorded = regime = 0
    while begun < firsts or pending:
        now, index, number = np.inf, -1, 0
        if pending:
            now, index, number = events[0].key, events[0].value >> _NUMBER_BITS, events[0].value & 0xFFFF
        is_first = begun < firsts and given.first_start[begun] < now
        if is_first:
            now, index, number = given.first_start[begun], begun, 0
        soonest = 0
        for other in range(1, len(backends)):
            if backends[other].due < backends[soonest].due:
                soonest = other
        if pending + 1 >= len(events) or sent >= state.queues.shape[1] or made >= len(requests):
            return OUT_OF_ROOM

        backend = backends[soonest]
        if backend.due <= now:
            answered = backend.due + backend.delay
            ticket = depart(backend, clocks, state.heaps[soonest])
            request = requests[ticket >> _NUMBER_BITS]
            if request.in_flight and request.attempts == ticket & 0xFFFF and answered < request.end:
                request.end, request.ending = answered, Ending.ANSWERED.value
                pending = push(events, pending, answered, ticket)
            continue

        request = requests[index]
        if is_first:
            request.client, request.attempts, begun = given.first_client[begun], 0, begun + 1
        else:
            pending = pop(events, pending)
        client = state.clients[request.client]
        if number == 0:  # An attempt starts.
            if request.attempts == 0:
                request.opened, request.timeouts, request.failures, request.backend = now, 0, 0, 0
                client.tokens = min(client.tokens + client.budget, client.most_tokens)
            if len(backends) > 1:
                request.backend = _route(given, backends, request, index, sent)
            backend, slot = backends[request.backend], request.attempts * _SLOTS
            if request.attempts == 0 or uniform(given.seed, index, slot + _SAME) >= given.slow_again:
                point = int(uniform(given.seed, index, slot + _SERVICE) * SERVICE_POINTS)
                request.service = given.services[client.service, point]
            while regime + 1 < len(given.regime_time) and given.regime_time[regime + 1] <= now:
                regime += 1
            lost = (
                given.loss_chance[regime] > 0
                and uniform(given.seed, index, slot + _LOST) < given.loss_chance[regime]
            )
            fails = _fails(given, request, index, given.failure_chance[regime])
            request.attempts, request.in_flight, sent = request.attempts + 1, True, sent + 1
            ticket, deadline, done = (
                index << _NUMBER_BITS | request.attempts,
                now + client.timeout,
                REJECTED if fails else LATER,
            )
            if not (fails or lost):
                heap, queue = state.heaps[request.backend], state.queues[request.backend]
                done = arrive(
                    backend, clocks, heap, queue, now, deadline, request.service * backend.scale, ticket
                )
            request.end, request.ending = deadline, Ending.TIMED_OUT.value
            if done == REJECTED:
                request.end, request.ending = min(now + given.failure_latency, deadline), Ending.FAILED.value
            elif done != LATER and done + backend.delay < deadline:
                request.end, request.ending = done + backend.delay, Ending.ANSWERED.value
            request.started, backend.in_flight = now, backend.in_flight + 1
            pending = push(events, pending, request.end, ticket)
        elif request.in_flight and request.attempts == number:  # It ends.
            request.in_flight = False
            request.timeouts += request.ending == Ending.TIMED_OUT.value
            request.failures += request.ending == Ending.FAILED.value
            backends[request.backend].in_flight -= 1
            if len(state.attempts):
                record, recorded = state.attempts[recorded], recorded + 1
                record.start, record.end, record.request = request.started, now, index
                record.backend, record.ending = request.backend, request.ending
            wait = _wait(given.seed, client, request, index)
            if wait >= 0:
                pending = push(events, pending, now + wait, index << _NUMBER_BITS)
            elif client.think >= 0:
                spread = 1.0 if client.steady_think else -np.log(1 - uniform(given.seed, index, 4098))
                if now + client.think * spread < client.leaves:
                    requests[made].client, requests[made].attempts = request.client, 0
                    pending, made = (
                        push(events, pending, now + client.think * spread, made << _NUMBER_BITS),
                        made + 1,
                    )
    return made
