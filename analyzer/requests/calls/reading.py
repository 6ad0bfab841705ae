"""Reads a log of requests once, in bounded memory, for its totals, its incidents and the parts to replay."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analyzer.requests.calls import causes
from analyzer.requests.calls.aside import find_aside
from analyzer.requests.calls.batches import LogBatches, stated_timeouts
from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.incidents import find_incident_bins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.parts import Part, Window, choose_windows
from analyzer.requests.calls.spooled import SpooledLog
from analyzer.requests.calls.timeline import Timeline, active_span, build_timeline
from analyzer.requests.calls.totals import GrowingSums, RequestTotals, ThinnedRows
from analyzer.results.requests import Endpoint
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.support.spool import Spool
from analyzer.trace.spans import Ending
from analyzer.trace.stretch import Stretch


class LogSummary:
    """All that a log shows without a model."""

    def __init__(self, stretch: Stretch, parameters: Parameters) -> None:
        trace = stretch.trace
        self.stretch = stretch
        self.timeouts = stated_timeouts(trace, parameters)
        self._totals = RequestTotals(is_sampled=trace.sample_rate is not None)
        self._endings_by_server = GrowingSums(len(Ending))
        attempts = SpooledLog(trace.name)
        requests = _SpooledRequests(trace.name)
        batches = LogBatches(stretch, self.timeouts)
        for ended in self._count_attempts(batches, attempts):
            if len(ended.opened):
                self._totals.add_requests(ended)
                requests.add(ended)
        if not requests.count:
            raise InputError(trace.name, "no attempt that has an end lies in the stretch that is analysed")
        self.messages = batches.messages
        self.tally = batches.tally
        self.overdue = batches.overdue
        self.skipped = batches.skipped
        self.unmatched_share = batches.unmatched.total() / stretch.rows
        self.edges = batches.edges.finish()
        self.stated = self.timeouts.of_edges(self.edges)
        """Each edge's timeout, or NaN."""
        self._endpoint_kinds = (
            find_aside(attempts.preview(), self.edges.endpoint, trace.endpoints) if trace.endpoints else []
        )
        self.aside = [
            self._endpoint_kinds[number] if number >= 0 else None for number in self.edges.endpoint.tolist()
        ]
        """For each edge, what it is if it takes no worker."""
        is_aside = np.array(self.aside, bool)
        self.timeline = requests.timeline(is_aside)
        """It leaves out strays at the start and a quiet end, as the parts do."""

        def ordinary_attempts(since: float, until: float) -> Log:
            log = attempts.between(since, until)
            return log.take(~is_aside[log.edge])

        spans = find_incident_bins(self.timeline)
        self.incidents = causes.explain(
            self.timeline,
            spans,
            ordinary_attempts,
            origin=stretch.origin,
            clock=trace.clock,
            servers=trace.servers,
        )
        self.parts = [self._part(window, attempts) for window in choose_windows(self.timeline, spans)]

    @property
    def whole(self) -> bool:
        """Whether one part holds all of the log."""
        return len(self.parts) == 1 and self.parts[0].weight == 1

    def fields(self) -> dict[str, Any]:
        """Return the fields of `Requests` that were measured."""
        trace = self.stretch.trace
        is_aside = np.array(self.aside, bool)
        (overall,) = self._totals.by_group(np.zeros(len(is_aside), int), 1)
        clients = (
            [overall] if len(trace.nodes) == 1 else self._totals.by_group(self.edges.client, len(trace.nodes))
        )
        endpoints = (
            self._totals.by_group(self.edges.endpoint, len(trace.endpoints)) if trace.endpoints else []
        )
        endings = self._endings_by_server.rows(len(trace.servers) + 1)[1:]
        lost = endings[:, Ending.TIMED_OUT] + endings[:, Ending.FAILED]
        dead_servers = causes.dead_parts(lost + endings[:, Ending.ANSWERED], lost)
        seconds = self.timeline.end - self.timeline.start
        return vars(overall) | {
            "per_node": dict(zip(trace.nodes, clients, strict=True)),
            "endpoints": {
                name: Endpoint(**vars(counts), aside=kind)
                for name, counts, kind in zip(trace.endpoints, endpoints, self._endpoint_kinds, strict=True)
                if counts.attempts
            },
            "ordinary": self._totals.by_group(np.where(is_aside, -1, 0), 1)[0] if is_aside.any() else None,
            "incidents": self.incidents,
            "dead_backends": tuple(trace.servers[server] for server in dead_servers),
            "sample_rate": trace.sample_rate,
            "looks_sampled": bool(trace.metadata.get("looks_sampled")),
            "rate": float(self.timeline.all_requests.sum() / seconds) if seconds > 1e-6 else None,
        }

    def _count_attempts(self, batches: LogBatches, spool: SpooledLog) -> Iterator[EndedRequests]:
        """Count and spool each batch, and yield the requests as they end."""
        for batch, ended in batches:
            spool.add(batch)
            self._totals.add_attempts(batch)
            if self.stretch.trace.servers:
                ending = np.where(batch.denied, Ending.ANSWERED, batch.ending)
                self._endings_by_server.add(batch.server.astype(int) + 1, ending, batch.weight)
            yield ended
            yield batches.joiner.ended_by(float(batch.start[-1]))
        yield batches.joiner.ended_by()

    def _part(self, window: Window, attempts: SpooledLog) -> Part:
        timeline = self.timeline
        until = timeline.end if window.high == len(timeline.requests) else timeline.time(window.high)
        log = attempts.between(timeline.time(window.first), until)
        start = float(log.start[0])
        return Part(
            log.since(start), start, max(timeline.time(window.low) - start, 0.0), until - start, window.weight
        )


class _SpooledRequests:
    """Keeps the requests until the log's extent is known, which the bins of its timeline depend on."""

    def __init__(self, source: str) -> None:
        self.count = 0
        self._spool = Spool(source)
        self._sample = ThinnedRows()
        self._first = np.inf
        self._last = -np.inf

    def add(self, ended: EndedRequests) -> None:
        self.count += len(ended.opened)
        self._spool.append(ended._asdict())
        self._sample.add(ended.opened, ended.weight, ended.answered)
        self._first = min(self._first, float(ended.opened.min()))
        self._last = max(self._last, float(ended.opened.max()))

    def timeline(self, is_aside: np.ndarray) -> Timeline:
        batches = (EndedRequests(**self._spool[number]) for number in range(len(self._spool)))
        since, until = active_span(*self._sample.columns(), first=self._first, last=self._last)
        return build_timeline(batches, since, until, count=self.count, aside=is_aside)
