"""What set an incident off, and whether it was a storm, as far as the log itself shows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from analyzer.requests.calls.incidents import LASTS, MOST, Span, reaches_end
from analyzer.requests.calls.log import Log
from analyzer.requests.calls.timeline import Timeline
from analyzer.results.requests import Cause

_AROUND = 60.0
"""Seconds before and after an incident that it is compared with."""
_MOST_ATTEMPTS = 100_000
"""Of each such stretch."""
_SURGE, _ABOVE_USUAL, _FELL = 1.25, 1.15, 0.75
"""Factors on demand: a sudden rise, a level above the log's calm, and a fall."""
_SIGMAS, _FEW = 3.0, 5
_BACKLOG = 0.2
"""As a share of the timeout. It is also about the share by which the backlog made the incident longer."""
DEAD, _ALIVE = 0.9, 0.3
"""A back end is dead if it left this share of its attempts unanswered, while the others left under that."""


Between = Callable[[float, float], Log]


def explain(timeline: Timeline, span: Span, spans: Sequence[Span], between: Between | None) -> dict[str, Any]:
    """Fields of its `Incident`, with a back end as its number. `between` gives the attempts of a stretch;
    without it, no cause is looked for."""
    ongoing = reaches_end(timeline, span[1])
    outage = _worst_share(timeline, span, ongoing) >= MOST
    found = {
        "requests": round(timeline.requests[slice(*span)].sum()),
        "unanswered": round(timeline.unanswered[slice(*span)].sum()),
        "outage": outage,
        "ongoing": ongoing,
    }
    if between is None:
        return found | {"storm": outage and ongoing, "cause": None, "backend": None}
    course = _Course(timeline, span, spans, between)
    cause = course.cause()
    storm = outage and cause not in ("dead back end", "errors") and (ongoing or course.fed_itself(cause))
    return found | {"storm": storm, "cause": cause, "backend": course.dead}


class _Course:
    """An incident beside what came before and after it."""

    def __init__(self, timeline: Timeline, span: Span, spans: Sequence[Span], between: Between) -> None:
        self._timeline, self._span, self._spans, self._between = timeline, span, spans, between
        self._start, self._end = start, end = timeline.time(span[0]), timeline.time(span[1])
        self._reach = min(_AROUND, _MOST_ATTEMPTS * (end - start) / timeline.attempts[slice(*span)].sum())
        self._onset = between(start - self._reach, min(end, start + self._reach))
        self._during = during = self._onset.take(self._onset.opened >= start)
        self._timeout = float(np.median(during.latency[during.timed_out])) if during.timed_out.any() else 0.0
        # A queue builds up for a while before the first request is lost.
        self._lead = lead = min(max(2 * self._timeout, 2.0), self._reach / 2)
        earlier = max([start - _AROUND, *(timeline.time(high) for _, high in spans if high <= span[0])])
        self._before = _demand(timeline, earlier, start - lead)
        self._rising = _demand(timeline, start - lead, start + lead)
        known = during.take(during.server >= 0)
        lost = known.timed_out | known.failed
        dead = dead_backends(
            *(np.bincount(known.server, known.weight * one) for one in (lost | known.answered, lost))
        )
        self.dead = int(dead[0]) if len(dead) else None

    def cause(self) -> Cause | None:
        if self.dead is not None:
            return "dead back end"
        timeline, calm = self._timeline, np.ones(len(self._timeline.requests), bool)
        for span in self._spans:
            calm[slice(*span)] = False
        busy = self._rising.exceeds(_Demand(timeline.requests[calm], timeline.width), _ABOVE_USUAL)
        if self._rising.exceeds(self._before, _SURGE) or (busy and self._kept_answering()):
            return "more demand"
        if self._during.failed.sum() > self._during.timed_out.sum() and not self._slowed():
            return "errors"
        return "slow server" if self._before.count else None

    def fed_itself(self, cause: Cause | None) -> bool:
        timeline, own, end = self._timeline, slice(*self._span), self._end - self._lead
        late = _demand(timeline, max(self._start, end - 3 * LASTS), end)
        if cause == "more demand" and self._rising.exceeds(late, _SURGE):
            return True
        retried = timeline.attempts[own].sum() > _SURGE * timeline.everything[own].sum()
        after = _demand(timeline, end, self._end + LASTS)
        fell = late.exceeds(after, 1 / _FELL) or self._before.exceeds(after, 1 / _FELL)
        # Without retries, a pause and its backlog look just like a longer pause.
        return bool((fell and (retried or cause != "more demand")) or (retried and self._drained_slowly()))

    def _kept_answering(self) -> bool:
        """Whether answers came as often while the queue grew as before. A server that slows gives fewer."""
        log, low, high = self._onset, self._start - self._lead / 2, self._start + self._lead / 2
        ends, weight = log.end[log.answered], log.weight[log.answered]
        since = max(self._start - self._reach + self._lead, self._timeline.start)
        before = weight[(ends >= since) & (ends < low)].sum() / max(low - since, 1e-9)
        return bool(weight[(ends >= low) & (ends < high)].sum() / self._lead >= 0.9 * before)

    def _slowed(self) -> bool:
        """A full queue rejects quickly too, but what it lets in is slow."""
        log, early = self._onset, self._onset.opened < self._start
        before, during = (log.latency[log.answered & side] for side in (early, ~early))
        return bool(len(before) and len(during) and np.median(during) > 2 * np.median(before))

    def _drained_slowly(self) -> bool:
        """A server that was only away answers promptly once it is back. If attempts sent after the first new
        answer still wait, it has been working through a backlog that nobody waited for."""
        log = self._between(max(self._start, self._end - self._reach), self._end + self._reach)
        turn = int(np.cumsum(log.weight * np.where(log.answered, -1, 1)).argmax())
        answers = np.sort(log.end[turn:][log.answered[turn:]])
        if not self._timeout or len(answers) < 2 * _FEW:
            return False
        first, last = log.start.searchsorted(answers[0] + np.array([0, self._timeout / 4]))
        soon, usual = (
            log.latency[first : max(last, first + _FEW)],
            np.quantile(log.latency[log.answered], 0.25),
        )
        return bool(len(soon) and np.median(soon) - usual > _BACKLOG * self._timeout)


def dead_backends(tried: np.ndarray, unanswered: np.ndarray) -> np.ndarray:
    """From each back end's attempts, and those of them that timed out or failed."""
    dead = (tried >= 10) & (unanswered >= DEAD * tried)
    return np.flatnonzero(dead & (unanswered[~dead].sum() < _ALIVE * tried[~dead].sum()))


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


def _demand(timeline: Timeline, since: float, until: float) -> _Demand:
    return _Demand(timeline.requests[timeline.place(since) : timeline.place(until)], timeline.width)


def _worst_share(timeline: Timeline, span: Span, ongoing: bool) -> float:
    """Of requests unanswered, in its worst `LASTS` seconds. A briefer one that passed is made up to that with
    calm."""
    wanted = max(round(LASTS / timeline.width), 1)
    size = min(wanted, span[1] - span[0])
    asked, lost = (np.r_[0, one[slice(*span)].cumsum()] for one in (timeline.requests, timeline.unanswered))
    asked, lost = asked[size:] - asked[:-size], lost[size:] - lost[:-size]
    worst = float((lost / np.maximum(asked, max(asked.mean() / 2, 1))).max())
    return worst if ongoing else worst * size / wanted
