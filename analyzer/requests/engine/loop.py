"""The engine's loop. It takes the next entry of the agenda, and runs the steps that follow from it at once.

Those stand in the order in which one leads to another, so each is compiled into the loop in one place.
"""

from analyzer.requests.engine import callers, servers
from analyzer.requests.engine.callers import CANCELLED
from analyzer.requests.engine.heap import pop
from analyzer.requests.engine.state import (
    ABORT,
    ARRIVE,
    ASK,
    BEGIN,
    CLOSE,
    DROP,
    DUE,
    END,
    EXPIRE,
    HEDGE,
    JOIN,
    NOTHING,
    OPEN,
    PLACE_BITS,
    PROCEED,
    SEND,
    STEP_BITS,
    WORKED,
    EngineState,
    new_call,
)
from analyzer.support.jit import borrowing_kernel, inline


@inline
def _applies(state: EngineState, step: int, place: int, generation: int) -> bool:
    """Whether an entry of the agenda still applies to the record that it names."""
    if step > DUE:
        attempt = state.attempts[place]
        wanted = attempt.awaited if step >= END or step == ARRIVE else attempt.served
        return wanted and attempt.generation == generation
    if step == DUE:
        return state.hosts[place].generation == generation
    return step == OPEN or (state.calls[place].generation == generation and state.calls[place].is_open)


@borrowing_kernel
def run(state: EngineState, margin: int, most: int) -> bool:
    """Return True once the run is over. It returns False early if it has sent the `most` attempts, or an
    array has under `margin` places left, and can then be called again."""
    counts = state.counts[0]
    agenda = state.agenda
    room = min(len(agenda), len(state.calls), len(state.attempts), state.heaps.shape[1]) - margin
    while counts.agenda or counts.begun < len(state.first_start):
        if counts.closed == counts.requests and not len(state.rows):
            break  # After a storm much work is left, which only the rows would show.
        used = max(counts.agenda, counts.calls, counts.attempts, counts.fullest)
        if used > room or counts.sent >= most or counts.requests >= len(state.requests):
            return False
        place = counts.begun
        if place < len(state.first_start) and (not counts.agenda or state.first_start[place] < agenda[0].key):
            now = state.first_start[place]
            step = OPEN
            counts.begun = place + 1
            state.requests[place].edge = state.first_edge[place]
        else:
            now = agenda[0].key
            entry = agenda[0].value
            step = entry & (1 << STEP_BITS) - 1
            place = entry >> STEP_BITS & (1 << PLACE_BITS) - 1
            counts.agenda = pop(agenda, counts.agenda)
            if not _applies(state, step, place, entry >> STEP_BITS + PLACE_BITS):
                continue

        if step == OPEN:
            request = place
            edge = state.requests[place].edge
            step = SEND
            place = new_call(state.calls, counts, edge, state.edges[edge].operation, request, now)
            state.calls[place].request = request
            state.calls[place].entered = True
        elif step == HEDGE:
            step = callers.hedge(state, place)
        elif step == DUE:
            step, place = servers.depart(state, place, now)
        elif step == JOIN:
            state.attempts[place].pending -= 1
            step = NOTHING if state.attempts[place].pending else PROCEED
        sent = step == SEND
        if sent:
            step, place = callers.send(state, place, now)
        if step == ARRIVE:
            step = servers.arrive(state, place, now)
        elif WORKED <= step <= ABORT:
            step = _advance(state, step, place, now)
        if step == ASK:
            step = servers.ask(state, place, now)
        if step == BEGIN:
            servers.begin(state, place, now)
        if sent:
            callers.set_timer(state, place, now)
        if step >= END:
            call_place = state.attempts[place].call
            refused = state.attempts[place].refused
            ending = step - END if call_place >= 0 else CANCELLED
            callers.stop_waiting(state, place, ending, now)
            if call_place >= 0:
                step = callers.decide(state, call_place, place, ending, refused, now)
                place = call_place
        elif step == DROP:
            step = CLOSE
            state.calls[place].ending = CANCELLED
        if step == CLOSE:
            callers.close(state, place, now)
    return True


@inline
def _advance(state: EngineState, step: int, place: int, now: float) -> int:
    """Move the attempt along its plan, from the end of a stage's work or of its calls, and return its next
    step. One that is aborted, or has waited too long, leaves the plan."""
    attempt = state.attempts[place]
    stage = state.stages[attempt.stage]
    service = state.services[attempt.service]
    if step == EXPIRE:
        if attempt.begun or attempt.holding:
            return NOTHING
        attempt.doomed = True
        return servers.finish(state, place, False, now)
    if step == WORKED:
        step = servers.start_calls(state, place, now)
    over = step == ABORT or (step == PROCEED and (stage.last or stage.fails or attempt.doomed))
    if attempt.holding and (over or service.sliced or not service.holds):
        servers.release_worker(state, place, now)
    if step == NOTHING:
        return NOTHING
    servers.drop_calls(state, place, now)
    if over:
        return servers.finish(state, place, step == ABORT, now)
    attempt.stage += 1
    return BEGIN if attempt.holding else ASK
