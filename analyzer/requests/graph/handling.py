"""What each service does when a caller leaves or a call fails, and which timeouts were an edge's own."""

from dataclasses import dataclass, replace

import numpy as np

from analyzer.common.arrays import quantiles, ratio
from analyzer.requests.calls.log import groups
from analyzer.requests.estimator.policies import EdgeTraits, Policies, fit_policies
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.naming import is_repeatable
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.trace.spans import NONE, of
from analyzer.trace.timers import as_set, find_piles

UNKNOWN = -1
_MOSTLY, _ALWAYS, _FEWEST = 0.7, 0.95, 3
_EARLY, _JITTER = 0.1, 0.004
"""No timer fires so much before its length: by this share, and by these seconds."""
_WIDTH = 0.025
"""Of a pile of timeouts on a busy host, as a share of its length."""
_PILED, _SHARP = 0.3, 6
"""A pile has at least this share of an edge's timeouts, and so many times as many as lie just before it."""


@dataclass(frozen=True)
class FailureHandling:
    inherits: np.ndarray
    """For each service, whether its calls end when its caller's timer does."""
    cancels: np.ndarray
    """For each service, one of `Cancels`, or UNKNOWN."""
    optional: np.ndarray
    """For each edge, the share of its lost calls that the caller did without, or NaN."""
    ending: np.ndarray
    """For each attempt. Only one that met its edge's own timer has timed out."""
    with_caller: np.ndarray
    """For each attempt, whether it was cut off as its caller's caller left."""
    policies: Policies

    def of_part(self, attempts: np.ndarray) -> "FailureHandling":
        return replace(self, ending=self.ending[attempts], with_caller=self.with_caller[attempts])


def find_handling(graph: Graph, stated: np.ndarray, drops_expired: bool | None = None) -> FailureHandling:
    """`stated` is each edge's timeout, or NaN."""
    attempts, left = graph.attempts, graph.left[graph.attempts.visit]
    notice = graph.notice[attempts.visit]
    open_then = (attempts.start < left - notice / 10) & (attempts.end > left - notice)
    cut = open_then & (attempts.ending != ANSWERED) & (attempts.end < left + notice)
    own_timer = _met_own_timer(graph, open_then & (attempts.ending == TIMED_OUT), left)
    cut &= ~own_timer
    stops = (
        ratio(graph.per_caller(cut), graph.per_caller(open_then | (attempts.start > left + notice))) > _MOSTLY
    )
    inherits = stops & (2 * graph.per_caller(cut & (attempts.ending == TIMED_OUT)) > graph.per_caller(cut))
    with_caller = (
        (attempts.ending != ANSWERED)
        & ~own_timer
        & (np.abs(attempts.end - left) < notice)
        & stops[graph.caller[graph.edge]]
    )
    ending, timeouts = _own_endings(
        graph, np.where(with_caller, CANCELLED, attempts.ending).astype(np.int8), stated
    )
    cancels = _cancels(graph, attempts.visit[own_timer])
    if drops_expired is not None:
        cancels[cancels == UNKNOWN] = Cancels.WAITING if drops_expired else Cancels.NOTHING
    return FailureHandling(
        inherits, cancels, _optional(graph), ending, with_caller, _policies(graph, ending, timeouts)
    )


def _met_own_timer(graph: Graph, late: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Of the attempts that timed out `late`, after their caller's caller had `left`. Hops often have equal
    timers, which then fire together. But they keep to their length more closely than to that moment."""
    edge, count = graph.edge[late], len(graph.names)
    spreads = [
        np.subtract(*quantiles(edge, values[late], count, 0.75, 0.25))
        for values in (graph.length, graph.attempts.end - left)
    ]
    own = (2 * spreads[0] < spreads[1]) & (graph.per_edge(late) >= _FEWEST)
    return np.asarray(late & own[graph.edge])


def _own_endings(graph: Graph, ending: np.ndarray, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And each edge's timeout. An error that speaks of a timeout before that may be the callee's word."""
    timeouts = stated.copy()
    for edge, own in enumerate(groups(graph.edge, len(stated)) if (ending == TIMED_OUT).any() else ()):
        if len(late := own[ending[own] == TIMED_OUT]):
            if np.isnan(timeouts[edge]):
                timeouts[edge] = _timer(
                    np.sort(graph.length[late]), graph.length[own[ending[own] == ANSWERED]]
                )
            ending[late[~(graph.length[late] >= timeouts[edge] * (1 - _EARLY) - _JITTER)]] = FAILED
    return ending, timeouts


def _timer(lengths: np.ndarray, answers: np.ndarray) -> float:
    """A timer shows as a pile past all answers, with perhaps a tail behind it, but nothing just before it."""
    past = lengths * (1 + _EARLY) + _JITTER >= (np.quantile(answers, 0.995) if len(answers) else 0.0)
    piles = find_piles(lengths[past], _WIDTH, fewest=0, share=_PILED)
    if not piles or piles[0].size < min(past.sum(), 2):
        return np.nan
    margin = _JITTER / 2 + _WIDTH * piles[0].early
    before = np.diff(lengths.searchsorted(piles[0].early - margin - np.array([2 * margin + _JITTER, 0])))
    return as_set(piles[0].early) if piles[0].size >= _SHARP * before[0] else np.nan


def _policies(graph: Graph, ending: np.ndarray, stated: np.ndarray) -> Policies:
    attempts, origin = graph.attempts, graph.attempts.start[0]
    writes = np.array([not is_repeatable(name) for name in graph.spans.operations])
    traits = EdgeTraits(np.arange(len(stated)), graph.per_edge(writes[attempts.operation]) == 0)
    policies = fit_policies(graph.log(ending).since(origin), stated, [{}] * len(stated), True, traits)
    # The edges of a graph belong to different programs, so one's retries say little of another's.
    edges, most, retried = policies.edges, most_attempts(graph), graph.following != NONE
    could = (graph.number + 1 < most[graph.edge]) & (retried | np.isinf(graph.left[attempts.visit]))
    for name, kind in (("after_timeout", TIMED_OUT), ("after_failure", FAILED)):
        share = ratio(*(graph.per_edge(each & (ending == kind)) for each in (could & retried, could)))
        edges[name] = np.where((share < _ALWAYS) & (edges["most_retrying"] == NO_LIMIT), share, 1.0)
    # Errors of one length are a callee's own timer, and errors in a row its trouble. Both are in the graph.
    edges["attempts"], edges["timeout"], edges["trips"] = most, stated, NO_LIMIT
    edges["cutoff"][~graph.unseen[graph.callee]] = np.inf
    ran_out = graph.per_edge(graph.lost & (ending != CANCELLED) & (graph.number + 1 == most[graph.edge])) > 0
    return replace(policies, attempts_known=ran_out)


def most_attempts(graph: Graph) -> np.ndarray:
    most = np.ones(len(graph.names), np.int64)
    np.maximum.at(most, graph.edge[~graph.first], graph.number[~graph.first] + 1)
    return most


def _cancels(graph: Graph, waited_out: np.ndarray) -> np.ndarray:
    """The visits `waited_out` a timer of their own after their caller had left, whenever that ended them."""
    visits, attempts, left, count = graph.visits, graph.attempts, graph.left, len(graph.spans.services)
    notice, free = graph.notice, np.bincount(waited_out, minlength=len(left)) == 0

    def share(which: np.ndarray, among: np.ndarray) -> np.ndarray:
        return ratio(*(np.bincount(graph.service[each], minlength=count) for each in (which & among, among)))

    running = (visits.start < left) & (visits.end > left - notice / 10)
    stopped = share(free & (visits.end < left + 2 * notice) & (visits.ending != ANSWERED), running)
    quiet = share(free & (visits.end < left + notice / 2), running)
    begun_late = np.bincount(graph.service[visits.start > left + notice], minlength=count)
    never_begun = graph.per_callee(expired_in_queue(graph))
    unspanned = ratio(
        graph.per_callee((attempts.ending == ANSWERED) & (graph.served == NONE)),
        graph.per_callee(attempts.ending == ANSWERED),
    )
    skips = (begun_late == 0) & (
        never_begun > 2 + 2 * unspanned * graph.per_callee(attempts.ending == TIMED_OUT)
    )
    enough = np.bincount(graph.service[running], minlength=count) >= _FEWEST
    found = np.select(
        [(stopped > _MOSTLY) | (enough & (quiet > _MOSTLY)), skips, (stopped >= 0) | (begun_late > 0)],
        [Cancels.RUNNING, Cancels.WAITING, Cancels.NOTHING],
        UNKNOWN,
    )
    return np.where(graph.unseen, UNKNOWN, found)


def expired_in_queue(graph: Graph) -> np.ndarray:
    """Return which attempts timed out with no span, behind one that was slow too. An attempt that did so
    behind a quick one was lost on the way."""
    order = np.argsort(graph.callee[graph.edge], kind="stable")
    ahead = np.zeros(len(order))
    ahead[order[1:]] = graph.length[order[:-1]]
    unspanned = (graph.attempts.ending == TIMED_OUT) & (graph.served == NONE)
    expired = unspanned & (ahead > graph.length / 2)
    # Some lost attempts follow a slow one by chance.
    mostly = 2 * graph.per_callee(expired) > graph.per_callee(unspanned)
    return np.asarray(expired & mostly[graph.callee[graph.edge]])


def _optional(graph: Graph) -> np.ndarray:
    """A visit that ran to its end after a call was lost says whether it could do without."""
    owner = graph.attempts.visit
    ending = graph.visits.ending[owner]
    refused = of(graph.attempts.ending, graph.asked, ANSWERED) == FAILED
    lost = graph.first & graph.lost & (ending != CANCELLED) & graph.waited_for
    spared = lost & (ending == ANSWERED) & ~refused
    # Where a visit lost several calls, its failure is not held against one that is spared elsewhere.
    alone = np.bincount(owner[lost], minlength=len(graph.service))[owner] == 1
    share = ratio(graph.per_edge(spared), graph.per_edge(spared | (lost & alone)))
    return np.where(np.isnan(share) & (graph.per_edge(lost) > 0), 0.0, share)
