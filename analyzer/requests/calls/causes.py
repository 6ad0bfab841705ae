"""Finds what set an incident off, and whether it was a storm, as far as the log itself shows."""

from collections.abc import Callable, Sequence

import numpy as np

from analyzer.requests.calls.incidents import FEWEST_LOST, IncidentBins, reaches_end
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.timeline import Timeline
from analyzer.results.requests import Cause, Incident
from analyzer.trace.clocks import WallClock

_MOST_EXPLAINED = 50
"""Past so many incidents, the causes of the least costly are not looked for."""
# An incident is compared with so many requests before it, or with those of so many timeouts if that is more.
_BASELINE_REQUESTS = 1200
_BASELINE_TIMEOUTS = 20
_ONSET_REQUESTS = 40
"""The demand at an incident's start or end is measured over at least so many requests."""
_MOST_ATTEMPTS = 100_000
"""No stretch with more is read back from the log."""
# Factors on demand: a sudden rise, a level above the log's calm, and a fall.
_SURGE = 1.25
_ABOVE_USUAL = 1.15
_FALL = 0.75
_SIGNIFICANT = 3.0
"""A difference in demand counts from this many standard errors."""
_STEADY_THROUGHPUT = 0.9
_SLOWED = 2
"""A server has slowed if its median answer takes more than so many times as long as before."""
# A back end is dead if it left the first share of its attempts unanswered, and the others under the second.
_DEAD_LOSS = 0.9
_ALIVE_LOSS = 0.3
DEAD_ENDPOINT_SUCCESS = 0.02
"""An endpoint never answers if it answers under this share of its requests."""

AttemptsBetween = Callable[[float, float], Log]
"""Gives the attempts of the requests that were opened from one time to another."""


def explain(
    timeline: Timeline,
    spans: Sequence[IncidentBins],
    between: AttemptsBetween,
    *,
    origin: float,
    clock: WallClock | None,
    servers: Sequence[str] = (),
) -> tuple[Incident, ...]:
    """Return the incident of each span of bins, with times that count from `origin`."""
    costs = np.array([timeline.unanswered[span.bins].sum() for span in spans])
    least_explained_cost = np.sort(costs)[-_MOST_EXPLAINED:].min(initial=np.inf)
    is_calm = np.ones(len(timeline.requests), bool)
    for span in spans:
        is_calm[span.bins] = False
    usual_demand = _ArrivalRate(timeline.requests[is_calm], timeline.width)
    incidents = []
    calm_since = 0
    for span, cost in zip(spans, costs, strict=True):
        start = timeline.time(span.low)
        ongoing = reaches_end(timeline, span)
        storm = span.outage and ongoing
        cause = backend = None
        if cost >= least_explained_cost:
            onset = _IncidentOnset(timeline, span, calm_since, between)
            cause = onset.cause(usual_demand)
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
        calm_since = span.high
    return tuple(incidents)


class _IncidentOnset:
    """Compares an incident with the calm before it, which lasted from the bin `calm_since`."""

    def __init__(
        self, timeline: Timeline, span: IncidentBins, calm_since: int, between: AttemptsBetween
    ) -> None:
        self._timeline = timeline
        self._span = span
        self._start = start = timeline.time(span.low)
        self._end = end = timeline.time(span.high)
        mean_gap = (timeline.end - timeline.start) / timeline.requests.sum()
        readable_seconds = _MOST_ATTEMPTS * (end - start) / timeline.attempts[span.bins].sum()
        self._during = during = between(start, min(end, start + readable_seconds))
        timeout = float(np.median(during.latency[during.timed_out])) if during.timed_out.any() else 0.0
        baseline = max(_BASELINE_REQUESTS * mean_gap, _BASELINE_TIMEOUTS * timeout)
        self._baseline_seconds = baseline = min(baseline, _MOST_ATTEMPTS * mean_gap)
        # A queue builds up for a while before the first request is lost.
        self._build_up = build_up = min(max(2 * timeout, _ONSET_REQUESTS * mean_gap), baseline / 2)
        self._around_start = between(start - baseline, start + min(build_up, readable_seconds))
        self._demand_before = self._demand(max(start - baseline, timeline.time(calm_since)), start - build_up)
        self._demand_at_start = self._demand(start - build_up, start + build_up)
        self.dead_backend = next(iter(_dead_in_log(during, during.server).tolist()), None)

    def cause(self, usual_demand: "_ArrivalRate") -> Cause | None:
        failures = self._during.failed.sum()
        mostly_failed = failures > self._during.timed_out.sum()
        if mostly_failed and 2 * self._during.denied.sum() > failures:
            return "errors"
        is_busy = self._demand_at_start.exceeds(usual_demand, _ABOVE_USUAL) and self._kept_answering()
        if is_busy or self._demand_at_start.exceeds(self._demand_before, _SURGE):
            return "more demand"
        if self.dead_backend is not None:
            return "dead back end"
        if mostly_failed and not self._slowed():
            return "errors"
        return "slow server" if self._demand_before.count else None

    def is_overload(self, cause: Cause | None) -> bool:
        """Return whether attempts were lost as the server fell behind, and not to errors or a dead part."""
        only_some_endpoints = cause is None and len(_dead_in_log(self._during, self._during.edge)) > 0
        attempts_waited = self._during.timed_out.any() or self._slowed()
        return cause not in ("dead back end", "errors") and attempts_waited and not only_some_endpoints

    def ended_as_demand_fell(self, cause: Cause | None) -> bool:
        """Return whether it took a fall in demand to end the incident, as it does to end a storm."""
        recovery = self._end - self._build_up
        after = self._demand(recovery, self._end + self._baseline_seconds / 6)
        fell_below_calm = self._demand_before.exceeds(after, 1 / _FALL)
        if cause == "more demand":  # A burst that stops is no storm, unless retries kept the server behind.
            bins = self._span.bins
            retried = self._timeline.attempts[bins].sum() > _SURGE * self._timeline.all_requests[bins].sum()
            return bool(retried) and fell_below_calm
        near_end = self._demand(max(self._start, recovery - self._baseline_seconds / 2), recovery)
        return fell_below_calm or near_end.exceeds(after, 1 / _FALL)

    def _demand(self, since: float, until: float) -> "_ArrivalRate":
        timeline = self._timeline
        return _ArrivalRate(
            timeline.requests[timeline.bin_at(since) : timeline.bin_at(until)], timeline.width
        )

    def _kept_answering(self) -> bool:
        """Return whether answers kept their rate while the queue grew. A slower server gives fewer."""
        log = self._around_start

        def throughput(since: float, until: float) -> float:
            inside = log.answered & (log.end >= since) & (log.end < until)
            return float(log.weight[inside].sum() / max(until - since, 1e-9))

        calm_start = max(self._start - self._baseline_seconds + self._build_up, self._timeline.start)
        onset = self._start - self._build_up / 2
        return throughput(onset, onset + self._build_up) >= _STEADY_THROUGHPUT * throughput(calm_start, onset)

    def _slowed(self) -> bool:
        """Return whether the answers were slow. A full queue rejects quickly too, but serves slowly."""
        log = self._around_start
        before = log.latency[log.answered & (log.opened < self._start)]
        during = self._during.latency[self._during.answered]
        return bool(len(before) and len(during) and np.median(during) > _SLOWED * np.median(before))


def dead_parts(attempts: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return the back ends or endpoints that lost nearly all their attempts, while the others did not."""
    is_dead = (attempts >= FEWEST_LOST) & (lost >= _DEAD_LOSS * attempts)
    others_are_alive = lost[~is_dead].sum() < _ALIVE_LOSS * attempts[~is_dead].sum()
    return np.flatnonzero(is_dead & others_are_alive)


def never_answered(log: Log, endpoint: np.ndarray) -> np.ndarray:
    """Return the endpoints that answered next to nothing, while the attempts beside theirs got answers."""
    attempts = np.bincount(endpoint)
    is_silent = (attempts >= FEWEST_LOST) & (
        np.bincount(endpoint, log.answered) < DEAD_ENDPOINT_SUCCESS * attempts
    )
    if not len(others := np.flatnonzero(~is_silent[endpoint])):
        return np.zeros(0, int)
    neighbour = others[others.searchsorted(np.arange(log.count)).clip(max=len(others) - 1)]
    return np.flatnonzero(
        is_silent & (np.bincount(endpoint, log.answered[neighbour]) > _ALIVE_LOSS * attempts)
    )


def _dead_in_log(log: Log, part: np.ndarray) -> np.ndarray:
    """Return `dead_parts`. `part` is each attempt's back end or edge, or negative if unknown."""
    known = part >= 0
    lost = log.timed_out | (log.failed & ~log.denied)
    attempts = np.bincount(part[known], (log.weight * (lost | log.answered))[known])
    return dead_parts(attempts, np.bincount(part[known], (log.weight * lost)[known]))


class _ArrivalRate:
    """The requests that were opened in some bins of the timeline."""

    def __init__(self, bins: np.ndarray, width: float) -> None:
        self.count = float(bins.sum())
        self.seconds = len(bins) * width
        self.dispersion = float(np.square(np.diff(bins)).sum() / 2 / max(self.count, 1))
        """The variance of a count over its mean: 1 for a Poisson process, and more in a sampled log."""

    def exceeds(self, other: "_ArrivalRate", factor: float) -> bool:
        """Return whether this rate is higher by that factor, and by more than chance explains."""
        if not (self.seconds and other.seconds):
            return False
        rate = self.count / self.seconds
        other_rate = other.count / other.seconds
        pooled_rate = (self.count + other.count) / (self.seconds + other.seconds)
        variance = (
            pooled_rate * max(self.dispersion, other.dispersion, 1) * (1 / self.seconds + 1 / other.seconds)
        )
        return bool(rate >= factor * other_rate and rate - other_rate > _SIGNIFICANT * np.sqrt(variance))
