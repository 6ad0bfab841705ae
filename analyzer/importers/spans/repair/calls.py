"""How each attempt and each visit ended, and which attempts belong to one call."""

import numpy as np

from analyzer.importers.attempts.pairing import repeated_attempts
from analyzer.importers.spans.batch import Kind, Said
from analyzer.importers.spans.repair.table import SLACK, Draft, Repairs, tally
from analyzer.support.units import plural
from analyzer.trace.spans import NONE, Ending, Shown, of

_NOTICE = 0.05
"""Seconds in which a service notices that its caller has left, or a caller cancels a twin."""
_ENDINGS = np.array([Ending.FAILED if said <= Said.FAILED else Ending.ANSWERED for said in Said], np.int8)
_ENDINGS[[Said.TIMED_OUT, Said.CANCELLED]] = Ending.TIMED_OUT, Ending.CANCELLED
_ANSWERED, _CANCELLED = int(Ending.ANSWERED), int(Ending.CANCELLED)


def settle_endings(draft: Draft) -> None:
    visits, attempts, served = draft.visits, draft.attempts, draft.served()
    visits.ending, ending = _ENDINGS[visits.said], _ENDINGS[attempts.said]
    # A 504 from a callee that has spans is that callee's failure. Else it is all that shows of the timer.
    ending[(attempts.said == Said.GATEWAY_TIMEOUT) & (served == NONE)] = Ending.TIMED_OUT
    # Envoy marks the timeout of a whole route on its server span alone.
    rows = np.flatnonzero((attempts.said == Said.NO_REPLY) | (attempts.said == Said.CANCELLED))
    owner = attempts.visit[rows]
    with_owner = np.abs(visits.end[owner] - attempts.end[rows]) < _NOTICE
    ending[rows[with_owner & (visits.said[owner] == Said.TIMED_OUT)]] = Ending.TIMED_OUT
    # What a callee's span says of a timeout is not of its caller's timer.
    ending[(attempts.shown >= Shown.IMPLIED) & (ending != Ending.ANSWERED)] = Ending.FAILED
    attempts.ending = ending
    # One side of a call may give the status, and the other only say that it failed.
    visits.denied = visits.said == Said.DENIED
    attempts.denied = (ending == Ending.FAILED) & (
        (attempts.said == Said.DENIED) | of(visits.denied, served, False)
    )


def link(draft: Draft, repairs: Repairs) -> np.ndarray:
    """For each attempt the one that it repeats, or NONE."""
    attempts, previous = draft.attempts, np.full(len(draft.attempts), NONE)
    troubled = tally(attempts.visit[attempts.ending != Ending.ANSWERED], len(draft.visits)) > 0
    rows = np.flatnonzero(troubled[attempts.visit] & (attempts.shown != Shown.DETACHED))
    if len(rows):
        rows = rows[np.lexsort((attempts.start[rows], attempts.target[rows], attempts.visit[rows]))]
        own = attempts.take(rows)
        family = np.r_[0, (own.visit[1:] != own.visit[:-1]) | (own.target[1:] != own.target[:-1])].cumsum()
        won, cancelled = own.ending == _ANSWERED, own.ending == _CANCELLED
        previous[rows] = of(
            rows, repeated_attempts(family, own.start, own.end, won, cancelled, _NOTICE), NONE
        )
    _explain_cancellations(draft, previous, repairs)
    _fail_silent_visits(draft, previous)
    return previous


def _explain_cancellations(draft: Draft, previous: np.ndarray, repairs: Repairs) -> None:
    """A timer may show only as a cancellation. It is none if the caller's caller left, or a sibling
    decided."""
    visits, attempts = draft.visits, draft.attempts
    if not len(rows := np.flatnonzero(attempts.ending == Ending.CANCELLED)):
        return
    end, owner = attempts.end[rows], attempts.visit[rows]
    asked = visits.attempt[owner]
    unanswered = of(attempts.ending, asked, 0) != Ending.ANSWERED
    left = unanswered & (of(attempts.end, asked, np.inf) < end + SLACK)
    left |= (visits.ending[owner] == Ending.CANCELLED) & (visits.end[owner] < end + _NOTICE)
    following = np.full(len(attempts) + 1, NONE)
    following[previous] = np.arange(len(attempts))
    twins = of(attempts.start, following[rows], np.inf) < end - SLACK
    twins |= of(attempts.end, previous[rows], -np.inf) > attempts.start[rows] + SLACK
    failed = np.flatnonzero((attempts.ending % _CANCELLED != 0) & (following[:-1] == NONE))
    broke = np.full(len(visits), np.inf)
    np.minimum.at(broke, attempts.visit[failed], attempts.end[failed])
    timers = rows[~(left | twins | (np.abs(end - broke[owner]) < _NOTICE))]
    attempts.ending[timers] = Ending.TIMED_OUT
    if len(timers):
        seen = f"{plural(len(timers), 'client span')} ended with no answer, and with a client that left"
        repairs.notes.add(f"{seen}. That is read as a timeout, but it may have had another reason")


def _fail_silent_visits(draft: Draft, previous: np.ndarray) -> None:
    """A span around some calls, which never has a status, fails when one of them does. If all that it
    lost were client errors, so is its own failure."""
    visits, attempts = draft.visits, draft.attempts
    last = tally(previous, len(attempts)) == 0
    lost = last & (attempts.ending % _CANCELLED != 0) & (of(attempts.ending, previous, 1) != _ANSWERED)
    speaks = tally(visits.service[visits.said != Said.NOTHING], len(draft.table.services)) > 0
    around_calls = (visits.kind != Kind.SERVER) & (visits.attempt == NONE)
    silent = visits.made_up | (around_calls & ~speaks[visits.service])
    losses, denials = (tally(attempts.visit[which], len(visits)) for which in (lost, lost & attempts.denied))
    visits.ending[silent & (losses > 0)] = Ending.FAILED
    visits.denied |= (
        (silent | around_calls) & (visits.ending == Ending.FAILED) & (losses > 0) & (denials == losses)
    )
