"""What a log of requests shows without a model, in bounded memory: its totals, its incidents, and the parts
that are fitted and replayed."""

from typing import Any

import numpy as np

from analyzer.requests.calls import causes
from analyzer.requests.calls.aside import find_aside
from analyzer.requests.calls.batches import Batches, stated_timeouts
from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.incidents import find_incident_bins
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.parts import Part, Window, choose_windows
from analyzer.requests.calls.spooled import SpooledLog
from analyzer.requests.calls.timeline import active_span, build_timeline
from analyzer.requests.calls.totals import GrowingSums, ThinnedRows, Totals
from analyzer.results.requests import Aside, Endpoint
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.support.spool import Spool
from analyzer.trace.spans import Ending
from analyzer.trace.stretch import Stretch


class Reading:
    def __init__(self, stretch: Stretch, parameters: Parameters) -> None:
        trace = stretch.trace
        self.stretch, self.timeouts = stretch, stated_timeouts(trace, parameters)
        self._totals, self._servers = Totals(trace.sample_rate is not None), GrowingSums(len(Ending))
        self._spooled, self._requests, self._openings = (
            SpooledLog(trace.name),
            Spool(trace.name),
            ThinnedRows(),
        )
        self._first, self._last = np.inf, -np.inf
        self._count = 0
        batches = Batches(stretch, self.timeouts)
        for batch, ended in batches:
            self._spooled.add(batch)
            self._totals.add_attempts(batch)
            if trace.servers:
                ending = np.where(batch.denied, Ending.ANSWERED, batch.ending)
                self._servers.add(batch.server.astype(int) + 1, ending, batch.weight)
            self._add(ended)
            self._add(batches.chains.settle(float(batch.start[-1])))
        self._add(batches.chains.settle())
        if not len(self._requests):
            raise InputError(trace.name, "no attempt that has an end lies in the stretch that is analysed")
        self.messages, self.tally, self.overdue = batches.messages, batches.tally, batches.overdue
        self.unmatched_share, self.skipped = batches.unmatched.total() / stretch.rows, batches.skipped

        self.edges = batches.edges.finish()
        self.stated = self.timeouts.of_edges(self.edges)
        """Each edge's timeout, or NaN."""
        self._aside: list[Aside | None] = []
        if trace.endpoints:
            self._aside = find_aside(self._spooled.preview(), self.edges.endpoint, trace.endpoints)
        self.aside = [self._aside[one] if one >= 0 else None for one in self.edges.endpoint.tolist()]
        """For each edge, what it is if it takes no worker."""
        self.timeline = build_timeline(
            (EndedRequests(**self._requests[number]) for number in range(len(self._requests))),
            *active_span(*self._openings.columns(), first=self._first, last=self._last),
            count=self._count,
            aside=np.array(self.aside, bool),
        )
        """It leaves out strays at the start and a quiet end, as the parts do."""
        spans = find_incident_bins(self.timeline)
        self.incidents = causes.explain(
            self.timeline,
            spans,
            self._between,
            origin=stretch.origin,
            clock=trace.clock,
            servers=trace.servers,
        )
        self.parts = [self._part(window) for window in choose_windows(self.timeline, spans)]
        del self._spooled, self._requests, self._openings

    @property
    def whole(self) -> bool:
        """Whether one part holds all of it."""
        return len(self.parts) == 1 and self.parts[0].weight == 1

    def fields(self) -> dict[str, Any]:
        """Those of `Requests` that were measured."""
        trace, totals, aside = self.stretch.trace, self._totals, np.array(self.aside, bool)
        (overall,) = totals.by(np.zeros(len(aside), int), 1)
        clients = [overall] if len(trace.nodes) == 1 else totals.by(self.edges.client, len(trace.nodes))
        endpoints = totals.by(self.edges.endpoint, len(trace.endpoints)) if trace.endpoints else []
        endings = self._servers.rows(len(trace.servers) + 1)[1:]
        lost = endings[:, Ending.TIMED_OUT] + endings[:, Ending.FAILED]
        dead = causes.dead_parts(lost + endings[:, Ending.ANSWERED], lost)
        seconds = self.timeline.end - self.timeline.start
        return vars(overall) | {
            "per_node": dict(zip(trace.nodes, clients, strict=True)),
            "endpoints": {
                name: Endpoint(**vars(counts), aside=kind)
                for name, counts, kind in zip(trace.endpoints, endpoints, self._aside, strict=True)
                if counts.attempts
            },
            "ordinary": totals.by(-aside.astype(int), 1)[0] if aside.any() else None,
            "incidents": self.incidents,
            "dead_backends": tuple(trace.servers[one] for one in dead),
            "sample_rate": trace.sample_rate,
            "looks_sampled": bool(trace.metadata.get("looks_sampled")),
            "rate": float(self.timeline.everything.sum() / seconds) if seconds > 1e-6 else None,
        }

    def _add(self, ended: EndedRequests) -> None:
        if len(ended.opened):
            self._totals.add_requests(ended)
            self._count += len(ended.opened)
            self._requests.append(ended._asdict())
            self._openings.add(ended.opened, ended.weight, ended.answered)
            self._first = min(self._first, float(ended.opened.min()))
            self._last = max(self._last, float(ended.opened.max()))

    def _between(self, since: float, until: float) -> Log:
        log = self._spooled.between(since, until)
        return log.take(~np.array(self.aside, bool)[log.edge])

    def _part(self, window: Window) -> Part:
        first, low, high = map(self.timeline.time, window[:3])
        high = self.timeline.end if window.high == len(self.timeline.requests) else high
        log = self._spooled.between(first, high)
        start = float(log.start[0])
        return Part(log.since(start), start, max(low - start, 0.0), high - start, window.weight)
