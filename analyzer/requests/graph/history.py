"""The requests of a graph over time, end to end: its incidents, and the stretches that are replayed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls import causes
from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.incidents import find_incident_bins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.parts import Part, choose_windows
from analyzer.requests.calls.timeline import active_span, build_timeline
from analyzer.requests.estimator.traffic import Traffic, join
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.system.parts import Conditions
from analyzer.requests.system.steps import Steps
from analyzer.results.requests import Incident
from analyzer.trace.clocks import Clock
from analyzer.trace.spans import NONE, Spans, of


class Stretches(NamedTuple):
    """Whole traces from some stretches. They are fitted with room between them, so that none overlaps the
    next, and replayed end to end."""

    spans: Spans
    attempts: np.ndarray
    """The place of each in the whole graph."""
    weight: np.ndarray
    """How many times each visit counts, sampling aside."""
    parts: list[Part]
    """With empty logs."""
    fitted: np.ndarray
    """When each part starts and ends, as in `spans`."""

    @property
    def whole(self) -> bool:
        return len(self.parts) == 1 and self.parts[0].weight == 1

    def replayed(self, times: np.ndarray) -> np.ndarray:
        """From times of `spans`. The last part runs on."""
        lengths = np.diff(self.fitted).ravel()
        part = np.maximum(self.fitted[:, 0].searchsorted(times, "right") - 1, 0)
        within = np.clip(times - self.fitted[part, 0], 0, np.r_[lengths[:-1], np.inf][part])
        return np.asarray((lengths.cumsum() - lengths)[part] + within)

    def conditions(self, conditions: Conditions) -> Conditions:
        """From times of `spans`."""

        def moved(steps: Steps) -> Steps:
            time = np.r_[0.0, self.replayed(steps.time[1:])]
            kept = np.r_[time[1:] > time[:-1], True]
            return Steps(time[kept], steps.value[kept])

        return Conditions(
            *(moved(steps) if len(steps.time) > 1 else Steps.constant(steps.value[0]) for steps in conditions)
        )

    def traffic(self, log: Log) -> Traffic:
        """Of a log in the times of `spans`."""
        place = np.maximum(self.fitted[:, 0].searchsorted(log.opened, "right") - 1, 0)
        return join(
            [
                part._replace(log=log.take(place == at).since(self.fitted[at, 0]))
                for at, part in enumerate(self.parts)
            ]
        )


def single_attempts(start: np.ndarray, end: np.ndarray, ending: np.ndarray, *more: np.ndarray) -> Log:
    """`more` are the edges and the weights."""
    none, (edge, weight) = np.full(len(start), NONE), more
    return Log(start, end, ending.astype(np.int8), end, edge, none, none + 1, start, none, weight, none > 0)


class RequestHistory:
    def __init__(self, graph: Graph, clock: Clock | None) -> None:
        self._graph, self._clock, visits = graph, clock, graph.visits
        roots, tree = np.flatnonzero(visits.entry), graph.root[graph.attempts.visit]
        made, again, late = (
            np.bincount(tree, each, len(graph.root))[roots]
            for each in (None, ~graph.first, graph.attempts.ending == TIMED_OUT)
        )
        start, weight, answered = visits.start[roots], visits.weight[roots], visits.ending[roots] == ANSWERED
        denied = visits.denied[roots]
        ending = np.select([answered, (late > 0) & ~denied], [ANSWERED, TIMED_OUT], FAILED)
        self.log = log = single_attempts(start, visits.end[roots], ending, 0 * roots, weight)._replace(
            denied=denied
        )
        """A request that was lost after any timeout within it has timed out."""
        span = active_span(start, weight, answered, first=start[0], last=start[-1])
        self._by_size, self.timeline = (
            build_timeline(
                [EndedRequests(start, log.latency, answered, log.edge, weight, 1 + more, log.denied)],
                *span,
                count=len(roots),
                aside=np.zeros(1, bool),
            )
            for more in (made, again)
        )
        self._incident_bins = find_incident_bins(self.timeline)
        self.incidents = causes.explain(
            self.timeline, self._incident_bins, self._between, origin=0.0, clock=clock
        )

    def _between(self, since: float, until: float) -> Log:
        return self.log.take(slice(*self.log.start.searchsorted([since, until])))

    def origin_of(self, incident: Incident) -> int:
        """The edge on which its trouble began: that of its first attempts which were lost with no lost call
        beneath them. NONE if the entries failed on their own."""
        graph, attempts = self._graph, self._graph.attempts
        lost = (attempts.ending == TIMED_OUT) | (attempts.ending == FAILED)
        passed_on = np.bincount(attempts.visit[lost], minlength=len(graph.root)) > 0
        root = graph.root[attempts.visit]
        opened = graph.visits.start[root]
        inside = (
            (opened >= incident.start) & (opened <= incident.end) & (graph.visits.ending[root] != ANSWERED)
        )
        own = np.flatnonzero(lost & inside & ~of(passed_on, graph.served, False))
        return int(np.bincount(graph.edge[own[: len(own) // 10 + 10]]).argmax()) if len(own) else NONE

    def stretches(self) -> Stretches:
        graph, timeline, empty = self._graph, self._by_size, self.log.take(slice(0))
        visits, attempts, parts = graph.visits, graph.attempts, list[Part]()
        opened, latest = visits.start[graph.root], 0.0
        shift, weight, fitted = np.full(len(opened), np.nan), np.zeros(len(opened)), []
        for window in choose_windows(timeline, self._incident_bins):
            first, low, high = map(timeline.time, window[:3])
            high = timeline.end if window.high == len(timeline.requests) else high
            if not len(own := np.flatnonzero((opened >= first) & (opened < high))):
                continue
            # Whole seconds, so that rounding keeps the order of events.
            moved = np.ceil(latest - first) if parts else -max(np.floor(first), 0.0)
            shift[own], weight[own] = moved, window.weight * (opened[own] >= low)
            latest = max(visits.end[own].max(), high) + moved
            parts.append(Part(empty, first, low - first, high - first, window.weight))
            fitted.append((first + moved, high + moved))
        kept = ~np.isnan(shift)
        sent, later = np.flatnonzero(kept[attempts.visit]), shift[attempts.visit]
        spans = replace(
            graph.spans,
            visits=visits._replace(start=visits.start + shift, end=visits.end + shift),
            attempts=attempts._replace(start=attempts.start + later, end=attempts.end + later),
        )
        return Stretches(spans.trees(kept), sent, weight[kept], parts, np.array(fitted))
