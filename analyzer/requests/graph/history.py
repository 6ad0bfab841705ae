"""The requests of a graph over time, end to end: its incidents, and the stretches that are replayed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls import causes
from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.incidents import find_incident_bins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.parts import Part, choose_windows
from analyzer.requests.calls.timeline import Timeline, active_span, build_timeline
from analyzer.requests.estimator.traffic import Traffic, join
from analyzer.requests.graph.calls import ANSWERED, FAILED, TIMED_OUT, Graph
from analyzer.requests.system.parts import Conditions
from analyzer.requests.system.steps import Steps
from analyzer.results.requests import Incident
from analyzer.trace.clocks import WallClock
from analyzer.trace.spans import NONE, Spans, linked_values

_ONSET = 10
"""The onset of an incident is one in this many of its lost attempts, plus this many."""


class Stretches(NamedTuple):
    """The whole traces of some stretches of a recording.

    For the fit there is room between the stretches, so that none overlaps the next. A replay runs them end to
    end.
    """

    spans: Spans
    attempts: np.ndarray
    """The row of each of their attempts in the whole graph."""
    weight: np.ndarray
    """How many times each visit counts, apart from sampling."""
    parts: list[Part]
    """One for each stretch, with an empty log."""
    starts: np.ndarray
    """When each stretch starts, in the times of `spans`."""
    ends: np.ndarray

    @property
    def whole(self) -> bool:
        """Whether they are the whole recording."""
        return len(self.parts) == 1 and self.parts[0].weight == 1

    def replay_times(self, times: np.ndarray) -> np.ndarray:
        """Return times of `spans` as times of a replay. The last stretch has no end."""
        lengths = self.ends - self.starts
        stretch = self._stretch_at(times)
        within = np.clip(times - self.starts[stretch], 0, np.r_[lengths[:-1], np.inf][stretch])
        return np.asarray((lengths.cumsum() - lengths)[stretch] + within)

    def conditions(self, conditions: Conditions) -> Conditions:
        """Return conditions that are in the times of `spans` in the times of a replay."""

        def retimed(steps: Steps) -> Steps:
            if len(steps.time) == 1:
                return steps if steps.time[0] == 0 else Steps.constant(steps.value[0])
            time = np.r_[0.0, self.replay_times(steps.time[1:])]
            has_length = np.r_[time[1:] > time[:-1], True]
            return Steps(time[has_length], steps.value[has_length])

        return Conditions(*map(retimed, conditions))

    def traffic(self, log: Log) -> Traffic:
        """Return the traffic to replay for a log that is in the times of `spans`."""
        stretch = self._stretch_at(log.opened)
        logs = (log.take(stretch == number).since(start) for number, start in enumerate(self.starts))
        return join([part._replace(log=part_log) for part, part_log in zip(self.parts, logs, strict=True)])

    def _stretch_at(self, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.starts.searchsorted(times, "right") - 1, 0)


def single_attempts(
    *,
    start: np.ndarray,
    end: np.ndarray,
    ending: np.ndarray,
    edge: np.ndarray,
    weight: np.ndarray,
    denied: np.ndarray,
) -> Log:
    """Return a log in which each request is one attempt."""
    none = np.full(len(start), NONE)
    return Log(
        start=start,
        end=end,
        ending=ending.astype(np.int8),
        reply=end,
        edge=edge,
        server=none,
        number=np.zeros_like(none),
        opened=start,
        previous=none,
        weight=weight,
        denied=denied,
    )


class RequestHistory:
    def __init__(self, graph: Graph, clock: WallClock | None) -> None:
        self._graph = graph
        visits = graph.visits
        roots = np.flatnonzero(visits.entry)
        root_of_attempt = graph.root[graph.attempts.visit]

        def per_request(which: np.ndarray | None) -> np.ndarray:
            return np.bincount(root_of_attempt, which, len(graph.root))[roots]

        denied = visits.denied[roots]
        met_timeout = (per_request(graph.attempts.ending == TIMED_OUT) > 0) & ~denied
        self.log = single_attempts(
            start=visits.start[roots],
            end=visits.end[roots],
            ending=np.select([visits.ending[roots] == ANSWERED, met_timeout], [ANSWERED, TIMED_OUT], FAILED),
            edge=np.zeros_like(roots),
            weight=visits.weight[roots],
            denied=denied,
        )
        """The requests. One that was lost after any timeout within its trace has timed out."""
        self.timeline = self._timeline(attempts=1 + per_request(~graph.first))
        """Its attempts are each request and the retries within it."""
        self._cost_timeline = self._timeline(attempts=1 + per_request(None))
        """Its attempts are all that a replay would have to simulate."""
        self._incident_bins = find_incident_bins(self.timeline)
        self.incidents = causes.explain(
            self.timeline, self._incident_bins, self._between, origin=0.0, clock=clock
        )

    def _timeline(self, attempts: np.ndarray) -> Timeline:
        log = self.log
        requests = EndedRequests(
            opened=log.start,
            latency=log.latency,
            answered=log.answered,
            edge=log.edge,
            weight=log.weight,
            attempts=attempts,
            denied=log.denied,
        )
        span = active_span(log.start, log.weight, log.answered, first=log.start[0], last=log.start[-1])
        return build_timeline([requests], *span, count=log.count, aside=np.zeros(1, bool))

    def _between(self, since: float, until: float) -> Log:
        return self.log.take(slice(*self.log.start.searchsorted([since, until])))

    def origin_of(self, incident: Incident) -> int:
        """Return the edge on which the incident began, or NONE if the entries failed by themselves.

        That is the edge of most of its first attempts that were lost with no lost call beneath them.
        """
        graph = self._graph
        attempts = graph.attempts
        lost = (attempts.ending == TIMED_OUT) | (attempts.ending == FAILED)
        visit_lost_a_call = np.bincount(attempts.visit[lost], minlength=len(graph.root)) > 0
        root = graph.root[attempts.visit]
        opened = graph.visits.start[root]
        in_incident = (opened >= incident.start) & (opened <= incident.end)
        request_was_lost = graph.visits.ending[root] != ANSWERED
        is_deepest = ~linked_values(visit_lost_a_call, graph.served_by, False)
        rows = np.flatnonzero(lost & in_incident & request_was_lost & is_deepest)
        onset = rows[: len(rows) // _ONSET + _ONSET]
        return int(np.bincount(graph.edge[onset]).argmax()) if len(onset) else NONE

    def stretches(self) -> Stretches:
        """Return the stretches to fit and replay. A short recording is one stretch."""
        graph = self._graph
        timeline = self._cost_timeline
        visits = graph.visits
        attempts = graph.attempts
        opened = visits.start[graph.root]
        visit_shift = np.full(len(opened), np.nan)
        weight = np.zeros(len(opened))
        parts: list[Part] = []
        starts = []
        ends = []
        last_end = 0.0
        for window in choose_windows(timeline, self._incident_bins):
            start = timeline.time(window.first)
            counted_from = timeline.time(window.low)
            end = timeline.end if window.high == len(timeline.requests) else timeline.time(window.high)
            rows = np.flatnonzero((opened >= start) & (opened < end))
            if not len(rows):
                continue
            # The shift is in whole seconds, so that rounding keeps the order of events.
            shift = np.ceil(last_end - start) if parts else -max(np.floor(start), 0.0)
            visit_shift[rows] = shift
            weight[rows] = window.weight * (opened[rows] >= counted_from)
            last_end = max(visits.end[rows].max(), end) + shift
            starts.append(start + shift)
            ends.append(end + shift)
            part = Part(
                log=self.log.take(slice(0)),
                start=start,
                counted_from=counted_from - start,
                counted_until=end - start,
                weight=window.weight,
            )
            parts.append(part)
        kept = ~np.isnan(visit_shift)
        attempt_shift = visit_shift[attempts.visit]
        shifted = replace(
            graph.spans,
            visits=visits._replace(start=visits.start + visit_shift, end=visits.end + visit_shift),
            attempts=attempts._replace(
                start=attempts.start + attempt_shift, end=attempts.end + attempt_shift
            ),
        )
        return Stretches(
            spans=shifted.trees(kept),
            attempts=np.flatnonzero(kept[attempts.visit]),
            weight=weight[kept],
            parts=parts,
            starts=np.array(starts),
            ends=np.array(ends),
        )
