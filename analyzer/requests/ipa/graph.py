"""IPA on a graph: the derivatives by every edge's timeout, in backward passes over the recorded traces.

Each event follows one earlier event, its *cause*, by a duration or by a timeout: a join follows the last
answer, and the start of work follows the attempt or the span that freed a worker. So the cost of delaying an
event can be propagated back from cause to cause, and each timer that fired collects it. For latency that is
the exact pathwise derivative.

Counts change in jumps, so they are smoothed: an attempt whose answer came close to its timer stands for the
chance that a small delay makes it time out. The cost of that includes the retries that it starts, and the
delay that their work causes in turn, so the pass is repeated until it converges.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.estimator.callers import HANDOVER
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.graph.services import FittedServices
from analyzer.requests.system.parts import NO_LIMIT, Cancels
from analyzer.support.jit import kernel
from analyzer.trace.spans import NONE, linked_values

_BANDWIDTH = 0.3
"""Answers within this share of the timeout, on either side, count as close to it."""
_MOST_PASSES = 12
_CONVERGED = 0.02
"""The passes end when the gradient changes by less than this share."""
_MOST_STRETCH = 20.0
"""The most by which a delay grows as work passes into a slow spell."""
_ROUNDING = 1e-7
_FAR_TIMEOUT_WEIGHT = 1e-6
"""A timeout whose answer was not close shows what a timeout costs only on an edge that has no close ones."""


class Gradient(NamedTuple):
    """Derivatives by each edge's timeout, per second."""

    latency: np.ndarray
    """Of the mean over all requests."""
    success: np.ndarray
    timeouts: np.ndarray
    """Of the timeouts on all edges together."""
    settled: bool
    """If false, retries fed an overload without end, and `success` and `timeouts` leave that feedback out."""


class _EventGraph:
    """Each event's cause. The events are the attempts' starts and ends, then the spans' starts and ends."""

    def __init__(self, graph: Graph, handling: FailureHandling, services: FittedServices) -> None:
        attempts = graph.attempts
        spans = services.server_spans
        stages = services.stages
        attempt_count = len(graph.edge)
        # The number of the first event of each kind. Attempts' starts come first, from 0.
        self.attempt_ends = attempt_count
        self.span_starts = 2 * attempt_count
        self.span_ends = 2 * attempt_count + len(spans.start)
        self.count = self.span_ends + len(spans.start)
        span_of_attempt = np.full(attempt_count + 1, NONE)
        span_of_attempt[spans.attempt] = np.arange(len(spans.start))
        self.span_of_attempt = span_of_attempt[:-1]
        self.timer_fired = handling.ending == TIMED_OUT
        self.freed_by = _freed_by(services)

        # A stage starts with its span, or when the last call of the stage before it has ended.
        stage_of_call = np.repeat(np.arange(len(stages.span)), stages.calls)
        decisive = graph.decisive[stages.made]
        by_end = np.argsort(attempts.end[decisive], kind="stable")
        awaited = np.full(len(stages.span) + 1, NONE)
        awaited[stage_of_call[by_end] + 1] = decisive[by_end]
        stage_cause = np.where(
            awaited[:-1] == NONE, self.span_starts + stages.span, self.attempt_ends + awaited[:-1]
        )
        last_stage = np.r_[stages.first[1:], len(stages.span)] - 1

        is_hedge = attempts.start < linked_values(attempts.end, attempts.previous, 0.0) - HANDOVER
        repeats = np.where(is_hedge, attempts.previous, self.attempt_ends + attempts.previous)
        of_attempt_starts = np.where(graph.first, self.span_starts + attempts.visit, repeats)
        of_attempt_starts[stages.made] = stage_cause[stage_of_call]
        got_reply = (self.span_of_attempt != NONE) & (
            (handling.ending == ANSWERED) | (handling.ending == FAILED)
        )
        of_attempt_ends = np.select(
            [handling.with_caller, got_reply],
            [self.attempt_ends + graph.outer, self.span_ends + self.span_of_attempt],
            default=np.arange(attempt_count),
        )
        of_span_starts = np.where(self.freed_by == NONE, spans.attempt, self.span_ends + self.freed_by)
        was_stopped = spans.cut & (spans.attempt != NONE)
        of_span_ends = np.where(was_stopped, self.attempt_ends + spans.attempt, stage_cause[last_stage])
        cause = np.r_[of_attempt_starts, of_attempt_ends, of_span_starts, of_span_ends]

        stretch = np.clip(services.stretch, 0, _MOST_STRETCH)
        factor = np.ones(self.count)
        factor[stages.made] = stretch[stage_of_call]
        factor[self.span_ends :] = np.where(was_stopped, 1, stretch[last_stage])
        order = _effects_before_causes(cause.astype(np.int32))
        self._steps = order, cause[order], factor[order]

    def propagate_back(self, cost: np.ndarray) -> None:
        """Add to the cost of delaying each event that of all the events which it would delay."""
        _propagate_back(cost, *self._steps)

    def of_attempt_ends(self, cost: np.ndarray) -> np.ndarray:
        return cost[self.attempt_ends : self.span_starts]


def _freed_by(services: FittedServices) -> np.ndarray:
    """Return for each span that waited the span whose worker it took, and `NONE` for the others."""
    spans = services.server_spans
    began = services.began
    freed_by = np.full(len(began), NONE)
    for service, members in zip(
        services.fits, indices_by_key(spans.service, len(services.fits)), strict=True
    ):
        if service.workers >= NO_LIMIT:
            continue
        members = members[~np.isnan(began[members])]
        for of_replica in indices_by_key(
            spans.replica[members], int(spans.replica[members].max(initial=0)) + 1
        ):
            if len(rows := members[of_replica]) > 1:
                rows = rows[np.argsort(spans.end[rows], kind="stable")]
                ends = spans.end[rows]
                nearest = ((ends[1:] + ends[:-1]) / 2).searchsorted(began[rows])
                waited = np.minimum(began[rows], ends[nearest]) > spans.arrived[rows] + _ROUNDING
                freed_by[rows] = np.where(
                    waited & (ends[nearest] < began[rows] + HANDOVER), rows[nearest], NONE
                )
    return freed_by


@kernel
def _effects_before_causes(cause: np.ndarray) -> np.ndarray:
    """Return the events that have a cause, each before it. Cycles due to rounding are left out."""
    pending_effects = np.zeros(len(cause), np.int32)
    for event in range(len(cause)):
        if cause[event] != NONE:
            pending_effects[cause[event]] += 1
    order = np.empty(len(cause), np.int64)
    count = 0
    for first in range(len(cause)):
        event = first
        while pending_effects[event] == 0 and cause[event] != NONE:
            order[count] = event
            count += 1
            pending_effects[event] = -1
            event = cause[event]
            pending_effects[event] -= 1
    return order[:count]


@kernel
def _propagate_back(cost: np.ndarray, order: np.ndarray, cause: np.ndarray, factor: np.ndarray) -> None:
    for step, event in enumerate(order):
        if cost[event]:
            cost[cause[step]] += cost[event] * factor[step]


@kernel
def _costs_of_timing_out(
    direct: np.ndarray,
    of_sending: np.ndarray,
    outer: np.ndarray,
    retry: np.ndarray,
    ends_with_outer: np.ndarray,
    decides_outer: np.ndarray,
) -> np.ndarray:
    """Return what each attempt costs by going unanswered: directly, by its retries, and by its outer attempt.

    `of_sending` is what each costs by being sent at all. That of its inner attempts is added to it in place.
    """
    cost = direct.copy()
    of_retries = np.zeros(len(direct))
    for attempt in range(len(direct) - 1, -1, -1):
        if retry[attempt] != NONE:
            of_retries[attempt] = of_retries[retry[attempt]] + of_sending[retry[attempt]]
        if outer[attempt] != NONE:
            of_sending[outer[attempt]] += of_sending[attempt]
            cost[outer[attempt]] += cost[attempt] * ends_with_outer[attempt]
    for attempt in range(len(direct)):
        cost[attempt] += of_retries[attempt] + (cost[outer[attempt]] if decides_outer[attempt] else 0.0)
    return cost


class _CountSmoother:
    """Differentiates counts, by a kernel estimate of the density of answers at each edge's timeout."""

    def __init__(
        self,
        graph: Graph,
        handling: FailureHandling,
        services: FittedServices,
        events: _EventGraph,
        weight: np.ndarray,
    ) -> None:
        """`weight` is how many times each attempt counts."""
        self._graph = graph
        self._handling = handling
        self._events = events
        self._weight = weight
        attempts = graph.attempts
        spans = services.server_spans
        fired = events.timer_fired
        callee = graph.callee[graph.edge]
        timeout = handling.policies.edges["timeout"][graph.edge]
        delay = np.array([service.delay for service in services.fits])[callee]
        reply = np.where(
            fired, linked_values(spans.end, events.span_of_attempt, np.nan) + delay, attempts.end
        )
        distance = (reply - attempts.start - timeout) / (_BANDWIDTH * timeout)
        shows_reply = (handling.ending == ANSWERED) | (
            fired & linked_values(~spans.cut & spans.whole, events.span_of_attempt, False)
        )
        # Where work stops with its caller, late answers are censored. A one-sided kernel then extrapolates
        # the density of the others to the timer. Elsewhere the kernel is Epanechnikov's.
        is_censored = ((handling.cancels == Cancels.RUNNING) | graph.lacks_spans)[callee]
        is_close = shows_reply & (np.abs(distance) < 1) & ~(is_censored & fired)
        height = np.where(is_censored, 4 - 6 * np.abs(distance), 0.75 * (1 - distance**2))
        self._close = np.flatnonzero(is_close)
        self._density = (height / (_BANDWIDTH * timeout))[is_close]
        self._typicality = np.where(is_censored, 1.0, np.where(is_close, height, _FAR_TIMEOUT_WEIGHT)) * fired
        """How well each timeout shows what one more would cost on its edge."""
        self._worker_time = np.nan_to_num(spans.end - services.began)
        self._time_in_retries = attempts.end[graph.decisive] - attempts.end

        visit = attempts.visit
        is_needed_loss = graph.lost & graph.waited_for & ~(handling.optional[graph.edge] > 0.5)
        needed_losses = np.bincount(visit[is_needed_loss & graph.first], minlength=len(spans.end))
        self.fails_its_visit = is_needed_loss & (needed_losses[visit] == 1)
        outer_failed = linked_values(handling.ending, graph.outer, ANSWERED) == FAILED
        outer_timed_out = linked_values(attempts.ending, graph.outer, ANSWERED) == TIMED_OUT
        would_be_in_time = spans.end[visit] - self._time_in_retries < linked_values(
            attempts.end, graph.outer, np.nan
        )
        made_outer_late = outer_timed_out & would_be_in_time & ~handling.with_caller
        self._decides_outer = (self.fails_its_visit & outer_failed) | made_outer_late

    def gradient(
        self, always: np.ndarray, if_lost: np.ndarray, by_default: np.ndarray, total: float
    ) -> tuple[np.ndarray, bool]:
        """Return the gradient of a count, and whether it converged.

        Each attempt adds `always` to the count, and `if_lost` by going unanswered. `by_default` is what a
        timeout adds on an edge that had none. No timeout can change the count by more than its `total`.
        """
        graph = self._graph
        events = self._events
        close = self._close
        close_span = events.span_of_attempt[close]
        close_reply = np.where(close_span == NONE, events.attempt_ends + close, events.span_ends + close_span)
        everyone = np.ones(len(always), bool)
        waiters = np.flatnonzero(events.freed_by != NONE)
        cost_of_holding: np.ndarray = np.zeros(len(self._worker_time))  # For each second of a span's worker.
        gradients = []
        for _ in range(_MOST_PASSES):
            timeout_cost = _costs_of_timing_out(
                direct=always + if_lost + self._time_in_retries * cost_of_holding[graph.attempts.visit],
                of_sending=always
                + linked_values(cost_of_holding * self._worker_time, events.span_of_attempt, 0.0),
                outer=graph.outer,
                retry=graph.following,
                ends_with_outer=self._handling.with_caller,
                decides_outer=self._decides_outer,
            ).clip(-total, total)
            by_edge = ratio(
                graph.per_edge(everyone, timeout_cost * self._typicality),
                graph.per_edge(everyone, self._typicality),
            )
            rate = self._density * np.where(np.isnan(by_edge), by_default, by_edge)[graph.edge[close]]
            cost = np.zeros(events.count)
            cost[close] -= rate
            cost[close_reply] += rate
            events.propagate_back(cost)
            by_later_timers = graph.per_edge(events.timer_fired, events.of_attempt_ends(cost) * self._weight)
            by_saved_answers = np.bincount(graph.edge[close], rate * self._weight[close], len(graph.names))
            gradients.append(latest := by_later_timers - by_saved_answers)
            if (
                len(gradients) > 1
                and np.abs(latest - gradients[-2]).sum() <= _CONVERGED * np.abs(latest).sum()
            ):
                return latest, True
            cost_of_holding = np.bincount(
                events.freed_by[waiters], cost[events.span_starts + waiters], len(cost_of_holding)
            )
        return gradients[0], False


def differentiate(
    graph: Graph, handling: FailureHandling, services: FittedServices, weight: np.ndarray
) -> Gradient:
    """Return the derivatives by each edge's timeout. `weight` is each visit's weight before sampling."""
    events = _EventGraph(graph, handling, services)
    attempts = graph.attempts
    weight = weight * graph.visits.weight
    entries = np.flatnonzero(graph.visits.entry)
    requests = max(weight[entries].sum(), 1)
    cost = np.zeros(events.count)
    cost[events.span_ends + entries] = weight[entries] / requests
    events.propagate_back(cost)
    latency = graph.per_edge(events.timer_fired, events.of_attempt_ends(cost))

    smoother = _CountSmoother(graph, handling, services, events, weight[attempts.visit])
    nothing = np.zeros(len(graph.edge))
    timed_out = (attempts.ending == TIMED_OUT).astype(float)
    timeouts, timeouts_converged = smoother.gradient(
        always=timed_out, if_lost=nothing, by_default=np.ones(len(latency)), total=max(timed_out.sum(), 1)
    )
    unanswered = graph.visits.entry & (graph.visits.ending != ANSWERED)
    timeout_is_fatal = (handling.policies.edges["attempts"] == 1) & ~(handling.optional > 0.5)
    losses, losses_converged = smoother.gradient(
        always=nothing,
        if_lost=(smoother.fails_its_visit & unanswered[attempts.visit]).astype(float),
        by_default=timeout_is_fatal.astype(float),
        total=max(unanswered.sum(), 1),
    )
    return Gradient(latency, -losses / requests, timeouts, timeouts_converged and losses_converged)
