"""What each service does when its caller leaves or a call fails, and which timeouts were an edge's own."""

from dataclasses import dataclass, replace

import numpy as np

from analyzer.common.arrays import quantiles, ratio
from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.policy_fit import fit_policies
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.naming import is_repeatable
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.trace.spans import NONE, linked_values
from analyzer.trace.timers import find_modes, round_setting

UNKNOWN = -1
"""It stands in for a member of `Cancels` where the traces do not show one."""
_MOSTLY = 0.7
"""A service is taken to behave in some way if it did so in over this share of the cases."""
_ALWAYS = 0.95
"""An edge that retried this share of the time is taken to retry always."""
_FEWEST_CASES = 3
_EARLY_SHARE = 0.1
"""A timer may seem to fire early by this share of its length."""
_EARLY_SECONDS = 0.004
"""It may seem early by this many seconds more, since spans start a little after their timers."""
_MODE_WIDTH = 0.025
"""The width of a mode of timeouts on a busy host, as a share of its length."""
_LEAST_MODE_SHARE = 0.3
"""A timer's mode holds at least this share of an edge's timeouts."""
_SHARPNESS = 6
"""It also holds this many times as many timeouts as lie just before it."""
_LONGEST_ANSWER_QUANTILE = 0.995
"""This quantile stands for an edge's longest answer, since a few spans end after their timer."""


@dataclass(frozen=True, kw_only=True)
class FailureHandling:
    inherits_deadline: np.ndarray
    """For each service, whether its calls time out when its caller's timer fires."""
    cancels: np.ndarray
    """For each service, a member of `Cancels`, or UNKNOWN."""
    optional: np.ndarray
    """For each edge, the share of its lost calls that the caller did without, or NaN if it lost none."""
    ending: np.ndarray
    """For each attempt, how it ended. It has timed out only if its edge's own timer fired."""
    with_caller: np.ndarray
    """For each attempt, whether it was cut off because the outer caller left."""
    policies: Policies

    @property
    def is_optional(self) -> np.ndarray:
        """For each edge, whether its caller mostly did without the calls that it lost."""
        return np.asarray(self.optional > 0.5)

    def of_part(self, attempts: np.ndarray) -> "FailureHandling":
        """Return the handling for a part of the graph that has only these attempts."""
        return replace(self, ending=self.ending[attempts], with_caller=self.with_caller[attempts])


def find_handling(graph: Graph, stated: np.ndarray, drops_expired: bool | None = None) -> FailureHandling:
    """Return what the spans show. `stated` is each edge's timeout, or NaN."""
    attempts = graph.attempts
    left = graph.caller_left[attempts.visit]
    reaction = graph.reaction_time[attempts.visit]
    unanswered = attempts.ending != ANSWERED
    timed_out = attempts.ending == TIMED_OUT

    # Of the attempts that were open when the outer caller left, which ended for that reason?
    was_open = (attempts.start < left - reaction / 10) & (attempts.end > left - reaction)
    met_own_timer = _met_own_timer(graph, was_open & timed_out, left)
    cut_off = was_open & unanswered & (attempts.end < left + reaction) & ~met_own_timer
    began_later = attempts.start > left + reaction
    stops_calls = ratio(graph.per_caller(cut_off), graph.per_caller(was_open | began_later)) > _MOSTLY
    mostly_as_timeouts = 2 * graph.per_caller(cut_off & timed_out) > graph.per_caller(cut_off)
    ended_just_then = np.abs(attempts.end - left) < reaction
    with_caller = unanswered & ~met_own_timer & ended_just_then & stops_calls[graph.caller[graph.edge]]

    ending = np.where(with_caller, CANCELLED, attempts.ending).astype(np.int8)
    timeouts = _find_timeouts(graph, ending, stated)
    # An error that speaks of a timeout before the edge's timer is due was passed up by the callee.
    was_due = graph.length >= timeouts[graph.edge] * (1 - _EARLY_SHARE) - _EARLY_SECONDS
    ending[(ending == TIMED_OUT) & ~was_due] = FAILED

    cancels = _find_cancels(graph, attempts.visit[met_own_timer])
    if drops_expired is not None:
        cancels[cancels == UNKNOWN] = Cancels.WAITING if drops_expired else Cancels.NOTHING
    return FailureHandling(
        inherits_deadline=stops_calls & mostly_as_timeouts,
        cancels=cancels,
        optional=_optional_share(graph),
        ending=ending,
        with_caller=with_caller,
        policies=_fit_edge_policies(graph, ending, timeouts),
    )


def expired_in_queue(graph: Graph) -> np.ndarray:
    """Return which attempts timed out with no span, behind one that was slow too. An attempt that did so
    behind a quick one was lost on the way."""
    callee = graph.callee[graph.edge]
    order = np.argsort(callee, kind="stable")
    length_of_previous = np.zeros(len(order))
    length_of_previous[order[1:]] = graph.length[order[:-1]]
    never_began = (graph.attempts.ending == TIMED_OUT) & (graph.served_by == NONE)
    expired = never_began & (length_of_previous > graph.length / 2)
    # Some lost attempts follow a slow one by chance.
    mostly_expired = 2 * graph.per_callee(expired) > graph.per_callee(never_began)
    return np.asarray(expired & mostly_expired[callee])


def _met_own_timer(graph: Graph, timed_out_late: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return which of the attempts that timed out after the outer caller had `left` did so by their own
    timer.

    Hops often have equal timers, which then fire together. But an edge's own timer keeps to one length more
    closely than to the moment at which the outer caller left.
    """

    def interquartile_range(values: np.ndarray) -> np.ndarray:
        high, low = quantiles(
            graph.edge[timed_out_late], values[timed_out_late], len(graph.names), 0.75, 0.25
        )
        return np.asarray(high - low)

    keeps_to_length = 2 * interquartile_range(graph.length) < interquartile_range(graph.attempts.end - left)
    has_own_timer = keeps_to_length & (graph.per_edge(timed_out_late) >= _FEWEST_CASES)
    return np.asarray(timed_out_late & has_own_timer[graph.edge])


def _find_timeouts(graph: Graph, ending: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Return each edge's timeout: the `stated` one, or else the one that its attempts show, or else NaN."""
    timeouts = stated.copy()
    to_find = np.flatnonzero(np.isnan(stated) & (graph.per_edge(ending == TIMED_OUT) > 0))
    rows_by_edge = indices_by_key(graph.edge, len(stated)) if len(to_find) else []
    for edge in to_find:
        rows = rows_by_edge[edge]
        length = graph.length[rows]
        timeouts[edge] = _timer(np.sort(length[ending[rows] == TIMED_OUT]), length[ending[rows] == ANSWERED])
    return timeouts


def _timer(timed_out: np.ndarray, answered: np.ndarray) -> float:
    """Return the timer that the sorted lengths of an edge's `timed_out` attempts show, or NaN.

    A timer shows as a mode beyond all answers. It may have a tail behind it, but has nothing just before it.
    """
    longest_answer = np.quantile(answered, _LONGEST_ANSWER_QUANTILE) if len(answered) else 0.0
    beyond_answers = timed_out[timed_out * (1 + _EARLY_SHARE) + _EARLY_SECONDS >= longest_answer]
    modes = find_modes(beyond_answers, _MODE_WIDTH, fewest=0, share=_LEAST_MODE_SHARE)
    if not modes or modes[0].size < min(len(beyond_answers), 2):
        return np.nan
    mode = modes[0]
    margin = _EARLY_SECONDS / 2 + _MODE_WIDTH * mode.early
    mode_begins = mode.early - margin
    width = 2 * margin + _EARLY_SECONDS
    just_before = timed_out.searchsorted(mode_begins) - timed_out.searchsorted(mode_begins - width)
    return round_setting(mode.early) if mode.size >= _SHARPNESS * just_before else np.nan


def _fit_edge_policies(graph: Graph, ending: np.ndarray, timeouts: np.ndarray) -> Policies:
    """Return the edges' policies: those that a log of one hop would show, corrected by what spans add."""
    attempts = graph.attempts
    count = len(timeouts)
    is_write = np.array([not is_repeatable(name) for name in graph.spans.operations])
    policies = fit_policies(
        graph.log(ending).since(attempts.start[0]),
        timeouts=timeouts,
        metadata=[{}] * count,
        linked=True,
        client=np.arange(count),
        repeatable=graph.per_edge(is_write[attempts.operation]) == 0,
    )
    edges = policies.edges
    edges["timeout"] = timeouts

    # The edges of a graph belong to different programs, so one's retries say little about another's.
    most = np.ones(count, np.int64)
    np.maximum.at(most, graph.edge[~graph.first], graph.number[~graph.first] + 1)
    edges["attempts"] = most
    attempts_left = most[graph.edge] - (graph.number + 1)
    retried = graph.following != NONE
    outer_caller_stayed = np.isinf(graph.caller_left[attempts.visit])
    could_retry = (attempts_left > 0) & (retried | outer_caller_stayed)
    for name, kind in (("after_timeout", TIMED_OUT), ("after_failure", FAILED)):
        eligible = could_retry & (ending == kind)
        share = ratio(graph.per_edge(eligible & retried), graph.per_edge(eligible))
        edges[name] = np.where((share < _ALWAYS) & (edges["most_retrying"] == NO_LIMIT), share, 1.0)

    # What looks like a breaker or a proxy's timer is the callee's own trouble or timer, which the graph has.
    edges["trips"] = NO_LIMIT
    edges["cutoff"][~graph.lacks_spans[graph.callee]] = np.inf
    ran_out = graph.lost & (ending != CANCELLED) & (attempts_left == 0)
    return replace(policies, attempts_known=graph.per_edge(ran_out) > 0)


def _find_cancels(graph: Graph, waited_for_timer: np.ndarray) -> np.ndarray:
    """Return for each service what it does with a visit whose caller has left, or UNKNOWN.

    The visits that `waited_for_timer` ended by a timer of their own, so they are no sign of stopping.
    """
    visits = graph.visits
    left = graph.caller_left
    reaction = graph.reaction_time
    was_running = (visits.start < left) & (visits.end > left - reaction / 10)
    running = graph.per_service(was_running)
    may_have_stopped = was_running.copy()
    may_have_stopped[waited_for_timer] = False
    stopped_in_error = may_have_stopped & (visits.end < left + 2 * reaction) & (visits.ending != ANSWERED)
    stopped_at_once = may_have_stopped & (visits.end < left + reaction / 2)
    aborts = ratio(graph.per_service(stopped_in_error), running) > _MOSTLY
    aborts |= (running >= _FEWEST_CASES) & (ratio(graph.per_service(stopped_at_once), running) > _MOSTLY)

    # A service skips if clearly more attempts expired without a span than missing spans can explain.
    begun_after_leaving = graph.per_service(visits.start > left + reaction)
    answered = graph.attempts.ending == ANSWERED
    missing_share = ratio(graph.per_callee(answered & (graph.served_by == NONE)), graph.per_callee(answered))
    explained = 2 + 2 * missing_share * graph.per_callee(graph.attempts.ending == TIMED_OUT)
    skips = (begun_after_leaving == 0) & (graph.per_callee(expired_in_queue(graph)) > explained)

    works_on = (running > 0) | (begun_after_leaving > 0)
    cancels = np.select(
        [aborts, skips, works_on], [Cancels.RUNNING, Cancels.WAITING, Cancels.NOTHING], UNKNOWN
    )
    return np.where(graph.lacks_spans, UNKNOWN, cancels)


def _optional_share(graph: Graph) -> np.ndarray:
    """Return for each edge the share of its lost calls after which the caller still answered, or NaN."""
    visit = graph.attempts.visit
    visit_ending = graph.visits.ending[visit]
    outer_failed = linked_values(graph.attempts.ending, graph.outer, ANSWERED) == FAILED
    lost = graph.first & graph.lost & (visit_ending != CANCELLED) & graph.waited_for
    done_without = lost & (visit_ending == ANSWERED) & ~outer_failed
    # Where a visit lost several calls, its failure is not held against one that it does without elsewhere.
    only_loss = lost & (np.bincount(visit[lost], minlength=len(graph.service))[visit] == 1)
    share = ratio(graph.per_edge(done_without), graph.per_edge(done_without | only_loss))
    return np.where(np.isnan(share) & (graph.per_edge(lost) > 0), 0.0, share)
