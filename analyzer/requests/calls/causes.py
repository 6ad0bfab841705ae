"""What set an incident off, and whether it was a storm, as far as the log itself shows."""

from collections.abc import Callable, Sequence

import numpy as np

from analyzer.requests.calls.incidents import FEWEST_LOST, IncidentBins, reaches_end
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.timeline import Timeline
from analyzer.results.requests import Cause, Incident
from analyzer.trace.clocks import Clock

_EXPLAINED = 50
"""Past so many incidents, the causes of the least costly are not looked for."""
_AROUND, _AROUND_TIMEOUTS = 1200, 20
"""An incident is compared with so many requests before it, or those of so many timeouts if they are more."""
_ONSET = 40
"""The fewest requests from which the demand at its start or its end is read."""
_MOST_ATTEMPTS = 100_000
"""Of each stretch that is read."""
_SURGE, _ABOVE_USUAL, _FELL = 1.25, 1.15, 0.75
"""Factors on demand: a sudden rise, a level above the log's calm, and a fall."""
_SIGMAS = 3.0
_DEAD, _ALIVE = 0.9, 0.3
"""A back end is dead if it left this share of its attempts unanswered, while the others left under that."""
DEAD_ENDPOINT = 0.02
"""An endpoint never answers if it answers under this share of its requests."""

Between = Callable[[float, float], Log]
"""Gives the attempts of the requests that were opened from one time to another."""


def explain(
    timeline: Timeline,
    spans: Sequence[IncidentBins],
    between: Between,
    *,
    origin: float,
    clock: Clock | None,
    servers: Sequence[str] = (),
) -> tuple[Incident, ...]:
    """The incident of each span, with times that count from `origin`."""
    costs = np.array([timeline.unanswered[span.bins].sum() for span in spans])
    least = np.sort(costs)[-_EXPLAINED:].min(initial=np.inf)
    calm = np.ones(len(timeline.requests), bool)
    for span in spans:
        calm[span.bins] = False
    usual = _Demand(timeline.requests[calm], timeline.width)
    incidents = []
    for place, (span, cost) in enumerate(zip(spans, costs, strict=True)):
        ongoing, start = reaches_end(timeline, span), timeline.time(span.low)
        cause, backend, storm = None, None, span.outage and ongoing
        if cost >= least:
            onset = _Onset(timeline, span, spans[place - 1].high if place else 0, between)
            cause = onset.cause(usual)
            backend = onset.dead_backend if cause == "dead back end" else None
            storm = (
                span.outage and onset.is_overload(cause) and (ongoing or onset.ended_as_demand_fell(cause))
            )
        incident = Incident(
            start=max(start - origin, 0.0),
            end=timeline.time(span.high) - origin,
            clock=clock and clock.at(start).isoformat(timespec="seconds"),
            requests=round(timeline.requests[span.bins].sum()),
            unanswered=round(cost),
            outage=span.outage,
            storm=storm,
            ongoing=ongoing,
            cause=cause,
            backend=None if backend is None else servers[backend],
        )
        incidents.append(incident)
    return tuple(incidents)


class _Onset:
    """An incident beside the calm before it, which lasted from the bin `calm_since`."""

    def __init__(self, timeline: Timeline, span: IncidentBins, calm_since: int, between: Between) -> None:
        self._timeline, self._span = timeline, span
        self._start, self._end = start, end = timeline.time(span.low), timeline.time(span.high)
        gap = (timeline.end - timeline.start) / timeline.requests.sum()
        affordable = _MOST_ATTEMPTS * (end - start) / timeline.attempts[span.bins].sum()
        self._during = during = between(start, min(end, start + affordable))
        timeout = float(np.median(during.latency[during.timed_out])) if during.timed_out.any() else 0.0
        self._reach = min(max(_AROUND * gap, _AROUND_TIMEOUTS * timeout), _MOST_ATTEMPTS * gap)
        # A queue builds up for a while before the first request is lost.
        self._lead = lead = min(max(2 * timeout, _ONSET * gap), self._reach / 2)
        self._log = between(start - self._reach, start + min(lead, affordable))
        self._before = self._demand(max(start - self._reach, timeline.time(calm_since)), start - lead)
        self._rising = self._demand(start - lead, start + lead)
        self.dead_backend = next(iter(_dead(during, during.server).tolist()), None)

    def cause(self, usual: "_Demand") -> Cause | None:
        busy = self._rising.exceeds(usual, _ABOVE_USUAL) and self._kept_answering()
        surge = self._rising.exceeds(self._before, _SURGE) or busy
        failures = self._during.failed.sum()
        if 2 * self._during.denied.sum() > failures > self._during.timed_out.sum():
            return "errors"
        if surge:
            return "more demand"
        if self.dead_backend is not None:
            return "dead back end"
        if failures > self._during.timed_out.sum() and not self._slowed():
            return "errors"
        return "slow server" if self._before.count else None

    def is_overload(self, cause: Cause | None) -> bool:
        """Whether attempts were lost as the server fell behind, and not to errors or to a dead part."""
        during = self._during
        only_some_endpoints = cause is None and len(_dead(during, during.edge)) > 0
        waited = during.timed_out.any() or self._slowed()
        return cause not in ("dead back end", "errors") and waited and not only_some_endpoints

    def ended_as_demand_fell(self, cause: Cause | None) -> bool:
        """A burst that is lost and then stops is no storm, unless retries had kept the server behind."""
        timeline, bins, end = self._timeline, self._span.bins, self._end - self._lead
        late = self._demand(max(self._start, end - self._reach / 2), end)
        after = self._demand(end, self._end + self._reach / 6)
        if cause == "more demand":
            retried = timeline.attempts[bins].sum() > _SURGE * timeline.everything[bins].sum()
            return bool(retried) and self._before.exceeds(after, 1 / _FELL)
        return late.exceeds(after, 1 / _FELL) or self._before.exceeds(after, 1 / _FELL)

    def _demand(self, since: float, until: float) -> "_Demand":
        timeline = self._timeline
        return _Demand(timeline.requests[timeline.place(since) : timeline.place(until)], timeline.width)

    def _kept_answering(self) -> bool:
        """Whether answers came as often while the queue grew as before. A server that slows gives fewer."""
        log, low, high = self._log, self._start - self._lead / 2, self._start + self._lead / 2
        ends, weight = log.end[log.answered], log.weight[log.answered]
        since = max(self._start - self._reach + self._lead, self._timeline.start)
        before = weight[(ends >= since) & (ends < low)].sum() / max(low - since, 1e-9)
        return bool(weight[(ends >= low) & (ends < high)].sum() / self._lead >= 0.9 * before)

    def _slowed(self) -> bool:
        """A full queue rejects quickly too, but what it lets in is slow."""
        before = self._log.latency[self._log.answered & (self._log.opened < self._start)]
        during = self._during.latency[self._during.answered]
        return bool(len(before) and len(during) and np.median(during) > 2 * np.median(before))


def dead_parts(tried: np.ndarray, unanswered: np.ndarray) -> np.ndarray:
    """The back ends, or endpoints, that answered almost nothing while the others did. It takes the attempts
    of each, and those of them that timed out or failed."""
    dead = (tried >= FEWEST_LOST) & (unanswered >= _DEAD * tried)
    return np.flatnonzero(dead & (unanswered[~dead].sum() < _ALIVE * tried[~dead].sum()))


def never_answered(log: Log, part: np.ndarray) -> np.ndarray:
    """The endpoints that answered next to nothing, while the attempts beside theirs were mostly answered.
    `part` is each attempt's."""
    tried, answers = np.bincount(part), np.bincount(part, log.answered)
    silent = (tried >= FEWEST_LOST) & (answers < DEAD_ENDPOINT * tried)
    others = np.flatnonzero(~silent[part])
    if not len(others):
        return np.zeros(0, int)
    beside = others[others.searchsorted(np.arange(log.count)).clip(max=len(others) - 1)]
    return np.flatnonzero(silent & (np.bincount(part, log.answered[beside]) > _ALIVE * tried))


def _dead(log: Log, part: np.ndarray) -> np.ndarray:
    """`part` is each attempt's back end or edge, or negative."""
    known, lost = part >= 0, log.timed_out | (log.failed & ~log.denied)
    counted = (lost | log.answered, lost)
    return dead_parts(*(np.bincount(part[known], (log.weight * which)[known]) for which in counted))


class _Demand:
    """The requests opened in some bins of the timeline."""

    def __init__(self, bins: np.ndarray, width: float) -> None:
        self.count, self.seconds = float(bins.sum()), len(bins) * width
        self.noise = float(np.square(np.diff(bins)).sum() / 2 / max(self.count, 1))
        """The variance of a count over its mean: 1 for a Poisson process, and more in a sampled log."""

    def exceeds(self, other: "_Demand", factor: float) -> bool:
        """By that factor, and by more than chance."""
        if not (self.seconds and other.seconds):
            return False
        rate, others = self.count / self.seconds, other.count / other.seconds
        pooled = (self.count + other.count) / (self.seconds + other.seconds)
        error = np.sqrt(pooled * max(self.noise, other.noise, 1) * (1 / self.seconds + 1 / other.seconds))
        return bool(rate >= factor * others and rate - others > _SIGMAS * error)
