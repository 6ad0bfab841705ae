"""Decides how each attempt and each visit ended, and which attempts belong to one call."""

import numpy as np

from analyzer.importers.attempts.pairing import previous_attempts
from analyzer.importers.spans.batch import SpanKind
from analyzer.importers.spans.conventions import SpanOutcome
from analyzer.importers.spans.repair.table import (
    CLOCK_SLACK,
    CallDraft,
    RepairLog,
    count_links,
    inverse_links,
)
from analyzer.support.units import plural
from analyzer.trace.spans import NONE, Ending, Visibility, linked_values

_REACTION_TIME = 0.05
"""Seconds in which a service notices that its caller has left, or a caller cancels the loser of a hedge."""
_ENDING_OF_OUTCOME = np.where(
    np.array(SpanOutcome) <= SpanOutcome.FAILED, Ending.FAILED, Ending.ANSWERED
).astype(np.int8)
_ENDING_OF_OUTCOME[SpanOutcome.TIMED_OUT] = Ending.TIMED_OUT
_ENDING_OF_OUTCOME[SpanOutcome.CANCELLED] = Ending.CANCELLED


def decide_endings(draft: CallDraft) -> None:
    """Give the visits and the attempts their `ending`, and `denied` for a client error."""
    visits = draft.visits
    attempts = draft.attempts
    serving = draft.serving_visits()
    visits.ending = _ENDING_OF_OUTCOME[visits.outcome]
    attempts.ending = ending = _ENDING_OF_OUTCOME[attempts.outcome]
    # A 504 from a callee that has spans is that callee's failure. Otherwise it is the only sign of the timer.
    ending[(attempts.outcome == SpanOutcome.GATEWAY_TIMEOUT) & (serving == NONE)] = Ending.TIMED_OUT
    # Envoy marks the timeout of a whole route on its server span alone.
    cut_off = np.flatnonzero(
        (attempts.outcome == SpanOutcome.NO_REPLY) | (attempts.outcome == SpanOutcome.CANCELLED)
    )
    visit = attempts.visit[cut_off]
    ends_with_visit = np.abs(visits.end[visit] - attempts.end[cut_off]) < _REACTION_TIME
    ending[cut_off[ends_with_visit & (visits.outcome[visit] == SpanOutcome.TIMED_OUT)]] = Ending.TIMED_OUT
    # Where only the callee has a span, a timeout that it tells of is not its caller's.
    ending[(attempts.shown >= Visibility.IMPLIED) & (ending != Ending.ANSWERED)] = Ending.FAILED
    # One side of a call may give the status, and the other only say that it failed.
    visits.denied = visits.outcome == SpanOutcome.CLIENT_ERROR
    is_client_error = (attempts.outcome == SpanOutcome.CLIENT_ERROR) | linked_values(
        visits.denied, serving, False
    )
    attempts.denied = (ending == Ending.FAILED) & is_client_error


def link_retries(draft: CallDraft, log: RepairLog) -> None:
    """Give each attempt its `previous`, and correct the endings that depend on that."""
    attempts = draft.attempts
    attempts.previous = np.full(len(attempts), NONE)
    has_unanswered = count_links(attempts.visit[attempts.ending != Ending.ANSWERED], len(draft.visits)) > 0
    if len(rows := np.flatnonzero(has_unanswered[attempts.visit] & (attempts.shown != Visibility.DETACHED))):
        rows = rows[np.lexsort((attempts.start[rows], attempts.target[rows], attempts.visit[rows]))]
        tries = attempts.take(rows)
        starts_call = (tries.visit[1:] != tries.visit[:-1]) | (tries.target[1:] != tries.target[:-1])
        previous = previous_attempts(
            request=np.r_[0, starts_call].cumsum(),
            start=tries.start,
            end=tries.end,
            answered=tries.ending == Ending.ANSWERED,
            cancelled=tries.ending == Ending.CANCELLED,
            cancel_within=_REACTION_TIME,
        )
        attempts.previous[rows] = linked_values(rows, previous, NONE)
    _find_timeouts_among_cancellations(draft, log)
    _fail_visits_without_status(draft)


def _is_lost(ending: np.ndarray) -> np.ndarray:
    return np.asarray((ending == Ending.TIMED_OUT) | (ending == Ending.FAILED))


def _find_timeouts_among_cancellations(draft: CallDraft, log: RepairLog) -> None:
    """Make a timeout of each cancellation that nothing else explains, since a timer may show only so."""
    visits = draft.visits
    attempts = draft.attempts
    if not len(cancelled := np.flatnonzero(attempts.ending == Ending.CANCELLED)):
        return
    end = attempts.end[cancelled]
    visit = attempts.visit[cancelled]
    outer = visits.attempt[visit]
    outer_is_unanswered = linked_values(attempts.ending, outer, Ending.ANSWERED) != Ending.ANSWERED
    caller_left = outer_is_unanswered & (linked_values(attempts.end, outer, np.inf) < end + CLOCK_SLACK)
    caller_left |= (visits.ending[visit] == Ending.CANCELLED) & (visits.end[visit] < end + _REACTION_TIME)
    following = inverse_links(attempts.previous, len(attempts))
    was_hedged = linked_values(attempts.start, following[cancelled], np.inf) < end - CLOCK_SLACK
    was_hedged |= (
        linked_values(attempts.end, attempts.previous[cancelled], -np.inf)
        > attempts.start[cancelled] + CLOCK_SLACK
    )
    lost_calls = np.flatnonzero(_is_lost(attempts.ending) & (following == NONE))
    first_loss = np.full(len(visits), np.inf)
    np.minimum.at(first_loss, attempts.visit[lost_calls], attempts.end[lost_calls])
    sibling_failed = np.abs(end - first_loss[visit]) < _REACTION_TIME
    if len(timeouts := cancelled[~(caller_left | was_hedged | sibling_failed)]):
        attempts.ending[timeouts] = Ending.TIMED_OUT
        seen = f"{plural(len(timeouts), 'client span')} ended with no answer, and with a client that left"
        log.notes.warn(f"{seen}. That is read as a timeout, but it may have had another reason")


def _fail_visits_without_status(draft: CallDraft) -> None:
    """Fail a span around some calls when one of them is lost, if its service never gives a status.

    If all that such a span lost were client errors, its own failure is one too.
    """
    visits = draft.visits
    attempts = draft.attempts
    is_last = count_links(attempts.previous, len(attempts)) == 0
    hedged_an_answer = linked_values(attempts.ending, attempts.previous, Ending.FAILED) == Ending.ANSWERED
    is_lost = is_last & _is_lost(attempts.ending) & ~hedged_an_answer
    losses = count_links(attempts.visit[is_lost], len(visits))
    client_errors = count_links(attempts.visit[is_lost & attempts.denied], len(visits))
    gives_statuses = (
        count_links(visits.service[visits.outcome != SpanOutcome.UNSTATED], len(draft.table.services)) > 0
    )
    wraps_calls = (visits.kind != SpanKind.SERVER) & (visits.attempt == NONE)
    lacks_status = visits.is_invented | (wraps_calls & ~gives_statuses[visits.service])
    visits.ending[lacks_status & (losses > 0)] = Ending.FAILED
    only_client_errors = (losses > 0) & (client_errors == losses)
    visits.denied |= (lacks_status | wraps_calls) & (visits.ending == Ending.FAILED) & only_client_errors
