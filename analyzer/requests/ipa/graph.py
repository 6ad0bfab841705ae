"""IPA on a graph: the derivatives by every edge's timeout, in backward passes over the recorded traces.

Each event follows one earlier event, its *cause*, by a duration or by a timeout: a join follows the last
answer, and the start of work follows the attempt or the span that freed a worker. So what a delay of an event
would cost can be handed back from cause to cause, and each timer that fired collects it. For latency that is
the exact pathwise derivative.

Counts change in jumps, so they are smoothed: an attempt whose answer came close to its timer stands for the
chance that a small delay turns it. What a turn costs includes the retries that it starts, and the delay that
their work causes in turn, so the pass is repeated until that settles.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.calls.log import groups
from analyzer.requests.estimator.callers import HANDOVER
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.graph.services import Services
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.support.jit import kernel
from analyzer.trace.spans import NONE, of

_WIDTH = 0.3
"""Answers within this share of the timeout, on either side, count as close to it."""
_MOST_PASSES, _SETTLED = 12, 0.02
_STEEPEST = 20.0
"""The most by which a delay grows as work passes into a slow spell."""


class Gradient(NamedTuple):
    """For each edge, per second of its timeout."""

    latency: np.ndarray
    """Of the mean over all requests."""
    success: np.ndarray
    timeouts: np.ndarray
    """Of those on all edges."""
    settled: bool
    """If false, retries fed an overload without end, and the last two leave that feedback out."""


class _Events:
    """They are numbered in four runs: the attempts' starts and ends, and the spans' beginnings and ends."""

    def __init__(self, graph: Graph, handling: FailureHandling, services: Services) -> None:
        attempts, server_spans, stages = graph.attempts, services.server_spans, services.stages
        count, size = len(graph.edge), len(server_spans.start)
        self.ends, self.begins, self.leaves = count, 2 * count, 2 * count + size
        self.span = np.full(count + 1, NONE)
        self.span[server_spans.attempt] = np.arange(size)
        self.span, self.fired = self.span[:-1], handling.ending == TIMED_OUT
        own, last = np.arange(count), np.r_[stages.first[1:], len(stages.span)] - 1

        stage_of = np.repeat(np.arange(len(stages.span)), stages.calls)
        decisive, joined = graph.decisive[stages.made], np.full(len(stages.span) + 1, NONE)
        order = np.argsort(attempts.end[decisive], kind="stable")
        joined[stage_of[order] + 1] = decisive[order]
        opens = np.where(joined[:-1] == NONE, self.begins + stages.span, self.ends + joined[:-1])
        stretch = np.clip(services.stretch, 0, _STEEPEST)

        hedge = attempts.start < of(attempts.end, attempts.previous, 0.0) - HANDOVER
        sent = np.where(graph.first, self.begins + attempts.visit, attempts.previous + self.ends * ~hedge)
        sent[stages.made] = opens[stage_of]
        replied = (self.span != NONE) & ((handling.ending == ANSWERED) | (handling.ending == FAILED))
        ended = np.select(
            [handling.with_caller, replied], [self.ends + graph.asked, self.leaves + self.span], own
        )
        self.freed_by = _freed_by(services)
        began = np.where(self.freed_by == NONE, server_spans.attempt, self.leaves + self.freed_by)
        stopped = server_spans.cut & (server_spans.attempt != NONE)
        cause = np.r_[sent, ended, began, np.where(stopped, self.ends + server_spans.attempt, opens[last])]
        self.count, factor = len(cause), np.ones(len(cause))
        factor[stages.made], factor[self.leaves :] = stretch[stage_of], np.where(stopped, 1, stretch[last])
        order = _effects_first(cause.astype(np.int32))
        self._steps = order, cause[order], factor[order]

    def hand_back(self, cost: np.ndarray) -> None:
        _hand_back(cost, *self._steps)


def _freed_by(services: Services) -> np.ndarray:
    """For each span that waited, the span whose worker it took."""
    server_spans, began = services.server_spans, services.began
    freed = np.full(len(began), NONE)
    for service, members in zip(services.each, groups(server_spans.service, len(services.each)), strict=True):
        replica = server_spans.replica[members]
        for places in groups(replica, int(replica.max(initial=0)) + 1) if service.workers < NO_LIMIT else ():
            own = members[places][~np.isnan(began[members[places]])]
            if len(own) > 1:
                own = own[np.argsort(server_spans.end[own], kind="stable")]
                ends = server_spans.end[own]
                nearest = ((ends[1:] + ends[:-1]) / 2).searchsorted(began[own])
                waited = (ends[nearest] > server_spans.arrived[own] + 1e-7) & (
                    ends[nearest] < began[own] + HANDOVER
                )
                freed[own] = np.where(
                    waited & (began[own] > server_spans.arrived[own] + 1e-7), own[nearest], NONE
                )
    return freed


@kernel
def _effects_first(cause: np.ndarray) -> np.ndarray:
    """The events that have a cause, each before its cause. Rounding may tie some in a circle: they are left
    out."""
    waiting, order, count = np.zeros(len(cause), np.int32), np.empty(len(cause), np.int64), 0
    for event in range(len(cause)):
        if cause[event] != NONE:
            waiting[cause[event]] += 1
    for first in range(len(cause)):
        event = first
        while waiting[event] == 0 and cause[event] != NONE:
            order[count], waiting[event], count = event, -1, count + 1
            event = cause[event]
            waiting[event] -= 1
    return order[:count]


@kernel
def _hand_back(cost: np.ndarray, order: np.ndarray, cause: np.ndarray, factor: np.ndarray) -> None:
    for step, event in enumerate(order):
        if cost[event]:
            cost[cause[step]] += cost[event] * factor[step]


@kernel
def _turns(
    own: np.ndarray,
    burden: np.ndarray,
    asked: np.ndarray,
    following: np.ndarray,
    along: np.ndarray,
    decides: np.ndarray,
) -> np.ndarray:
    """What each attempt costs by going unanswered: its `own` cost, its retries, and what it `decides` above
    it.

    `burden` is what each costs by being sent at all, and `along` marks those that end with the one above
    them.
    """
    value, later = own.copy(), np.zeros(len(own))
    for attempt in range(len(own) - 1, -1, -1):
        if following[attempt] != NONE:
            later[attempt] = later[following[attempt]] + burden[following[attempt]]
        if asked[attempt] != NONE:
            burden[asked[attempt]] += burden[attempt]
            value[asked[attempt]] += value[attempt] * along[attempt]
    for attempt in range(len(own)):
        value[attempt] += later[attempt] + (value[asked[attempt]] if decides[attempt] else 0.0)
    return value


class _Smoother:
    def __init__(
        self, graph: Graph, handling: FailureHandling, services: Services, events: _Events, counts: np.ndarray
    ) -> None:
        """`counts` is how many times each attempt counts."""
        self.graph, self.handling, self.events, self.counts = graph, handling, events, counts
        attempts, server_spans, fired = graph.attempts, services.server_spans, events.fired
        timeout = handling.policies.edges["timeout"][graph.edge]
        delay = np.array([service.delay for service in services.each])[graph.callee[graph.edge]]
        reply = np.where(fired, of(server_spans.end, events.span, np.nan) + delay, attempts.end)
        slack = (reply - attempts.start - timeout) / (_WIDTH * timeout)
        seen = (handling.ending == ANSWERED) | (
            fired & of(~server_spans.cut & server_spans.whole, events.span, False)
        )
        # Where work stops with the caller only the answers show, and their density is carried on to the
        # timer.
        blind = ((handling.cancels == Cancels.RUNNING) | graph.unseen)[graph.callee[graph.edge]]
        near = seen & (np.abs(slack) < 1) & ~(blind & fired)
        height = np.where(blind, 4 - 6 * np.abs(slack), 0.75 * (1 - slack**2))
        self.near = np.flatnonzero(near)
        self.density = (height / (_WIDTH * timeout))[near]
        self.typical = np.where(blind, 1.0, np.where(near, height, 1e-6)) * fired
        self.hold = np.nan_to_num(server_spans.end - services.began)
        self.saved = attempts.end[graph.decisive] - attempts.end
        owner, outer = attempts.visit, of(handling.ending, graph.asked, ANSWERED)
        needed = graph.lost & graph.waited_for & ~(handling.optional[graph.edge] > 0.5)
        self.dooms = needed & (
            np.bincount(owner[needed & graph.first], minlength=len(server_spans.end))[owner] == 1
        )
        in_time = server_spans.end[owner] - self.saved < of(attempts.end, graph.asked, np.nan)
        gave_up = of(attempts.ending, graph.asked, ANSWERED) == TIMED_OUT
        self.decides = (self.dooms & (outer == FAILED)) | (gave_up & in_time & ~handling.with_caller)

    def gradient(
        self, own: np.ndarray, turned: np.ndarray, unseen: np.ndarray, total: float
    ) -> tuple[np.ndarray, bool]:
        """Of a count to which each attempt adds `own`, or `turned` by its loss. `unseen` is what a timeout
        adds on
        an edge that had none. No turn can undo more than the `total`."""
        graph, events, near, count = self.graph, self.events, self.near, len(self.graph.names)
        everyone, waiters = np.ones(len(own), bool), np.flatnonzero(events.freed_by != NONE)
        release: np.ndarray = np.zeros(len(self.hold))
        found = []
        for _ in range(_MOST_PASSES):
            burden = own + of(release * self.hold, events.span, 0.0)
            direct = own + turned + self.saved * release[graph.attempts.visit]
            value = _turns(
                direct, burden, graph.asked, graph.following, self.handling.with_caller, self.decides
            )
            value = np.clip(value, -total, total)
            usual = ratio(
                graph.per_edge(everyone, value * self.typical), graph.per_edge(everyone, self.typical)
            )
            rate = self.density * np.where(np.isnan(usual), unseen, usual)[graph.edge[near]]
            cost, span = np.zeros(events.count), events.span[near]
            cost[near] -= rate
            cost[np.where(span == NONE, events.ends + near, events.leaves + span)] += rate
            events.hand_back(cost)
            found.append(
                graph.per_edge(events.fired, cost[events.ends : events.begins] * self.counts)
                - np.bincount(graph.edge[near], rate * self.counts[near], count)
            )
            if len(found) > 1 and np.abs(found[-1] - found[-2]).sum() <= _SETTLED * np.abs(found[-1]).sum():
                return found[-1], True
            release = np.bincount(events.freed_by[waiters], cost[events.begins + waiters], len(release))
        return found[0], False


def differentiate(
    graph: Graph, handling: FailureHandling, services: Services, weight: np.ndarray
) -> Gradient:
    """`weight` is how many times each visit counts, sampling aside."""
    events, weight = _Events(graph, handling, services), weight * graph.visits.weight
    entries, attempts = np.flatnonzero(graph.visits.entry), graph.attempts
    requests, counts = max(weight[entries].sum(), 1), weight[attempts.visit]
    cost = np.zeros(events.count)
    cost[events.leaves + entries] = weight[entries] / requests
    events.hand_back(cost)
    latency = graph.per_edge(events.fired, cost[events.ends : events.begins])

    smoother = _Smoother(graph, handling, services, events, counts)
    late = (attempts.ending == TIMED_OUT).astype(float)
    timeouts, settled = smoother.gradient(late, 0 * late, np.ones(len(latency)), max(late.sum(), 1))
    unanswered = graph.visits.entry & (graph.visits.ending != ANSWERED)
    fatal = (handling.policies.edges["attempts"] == 1) & ~(handling.optional > 0.5)
    turned = (smoother.dooms & unanswered[attempts.visit]).astype(float)
    lost, also = smoother.gradient(0 * late, turned, fatal.astype(float), max(unanswered.sum(), 1))
    return Gradient(latency, -lost / requests, timeouts, settled and also)
