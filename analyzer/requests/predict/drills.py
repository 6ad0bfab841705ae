"""Tries settings on the recorded traffic, and on *drills*: trouble that the log may lack."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.predict.guarding import Guard
from analyzer.requests.predict.measures import Measures
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.samples import Choices
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import Drill, DrillKind
from analyzer.support.threads import parallel_map

_WEIGHTS: dict[DrillKind, float] = {"log": 1.0, "lost": 0.5, "load": 0.15, "pause": 0.15, "dead": 0.1}
"""What each trial counts for. Some attempts are lost on most days, and the other drills are rare."""
KINDS = tuple(_WEIGHTS)
_MORE_LOAD = 1.2
_LOST = 0.02
_DRILL_RUNS = 1 / 4
"""A drill gets at most this share of the replayer's runs."""
_STORM_COST = 0.1
"""What a storm counts for besides the requests that it loses in the run, since it goes on after it."""
TRIFLE = 0.0005
"""A share of the requests that is not worth a change."""
_MOST_NOISE = 0.005
"""The noise of a gain is capped, so that one storm among few runs does not pass for chance."""
_GAIN_IN_A_DRILL = 0.01
"""The share of requests for which more load is worth its risk, in trouble that the log never had."""
_GAIN_WITHOUT_FIT = 0.05


class Effort(NamedTuple):
    kinds: Sequence[DrillKind]
    share: float
    """Of the replayer's runs."""


class Trials:
    """Compares settings by their replays. No run is made twice."""

    def __init__(self, replayer: Replayer, deadline: np.ndarray, pause: float, usual_answer: float) -> None:
        self.replayer = replayer
        self.guard = Guard(replayer, deadline, usual_answer, _MORE_LOAD)
        self._deadline = deadline
        self._sizes = {"log": 0.0, "lost": _LOST, "load": _MORE_LOAD, "pause": pause, "dead": pause}
        self._done: dict[tuple[bytes, DrillKind, int], tuple[Measures, Choices]] = {}

    def forecasts(self, settings: Sequence[Settings], kind: DrillKind, share: float) -> list[Forecast]:
        keys = [tried.key() for tried in settings]
        drilled = {key: self._with_trouble(tried, kind) for key, tried in zip(keys, settings, strict=True)}
        places = range(self.replayer.runs_for(share if kind == "log" else min(share, _DRILL_RUNS)))
        wanted = ((key, kind, place) for key in drilled for place in places)

        def replay(job: tuple[bytes, DrillKind, int]) -> tuple[Measures, Choices]:
            key, _, place = job
            return self.replayer.measures(place, drilled[key], self._deadline)

        if new := [job for job in wanted if job not in self._done]:
            self._done.update(zip(new, parallel_map(replay, new), strict=True))
        by_key = ([self._done[key, kind, place] for place in places] for key in keys)
        return [Forecast(*zip(*runs, strict=True)) for runs in by_key]

    def scores(self, settings: Sequence[Settings], effort: Effort) -> np.ndarray:
        """Return each one's share answered in time, less its storms, weighted over the trials."""
        scores = np.zeros(len(settings))
        for kind in effort.kinds:
            forecasts = self.forecasts(settings, kind, effort.share)
            scores += [_WEIGHTS[kind] * _worth(forecast).mean() for forecast in forecasts]
        return scores

    def gain(self, new: Settings, old: Settings, effort: Effort) -> tuple[float, float]:
        """Return the gain in score, and the gain that chance alone could make."""
        weights = np.array([_WEIGHTS[kind] for kind in effort.kinds])
        gains, noises = np.array(list(self._gains(new, old, effort))).T
        return float(gains @ weights), float(np.linalg.norm(noises * weights))

    def is_worse(self, new: Settings, old: Settings, effort: Effort) -> bool:
        """Whether the new settings lose on any trial, beyond noise."""
        return any(gain < -max(noise, TRIFLE) for gain, noise in self._gains(new, old, effort))

    def is_sound(self, settings: Settings, effort: Effort) -> bool:
        """Whether the settings are nowhere worse than today's, and worth any load that they add."""
        if self.is_worse(settings, self.replayer.today, effort):
            return False
        if self.guard.adds_load(settings) and not self._is_worth_more_load(settings, effort.share):
            return False
        return not self.guard.forbids(settings, thorough=True)

    def drills(self, advised: Settings, share: float) -> tuple[Drill, ...]:
        """Return how today's settings and the advised ones do in each trial."""
        drills = []
        for kind in KINDS:
            before, after = self.forecasts([self.replayer.today, advised], kind, share)
            in_time = before.mean("within_deadline"), after.mean("within_deadline")
            drills.append(Drill(kind, self._sizes[kind], *in_time, before.mean("storm"), after.mean("storm")))
        return tuple(drills)

    def _with_trouble(self, settings: Settings, kind: DrillKind) -> Settings:
        size = self._sizes[kind]
        match kind:
            case "lost":
                return settings._replace(loses=size)
            case "load":
                return settings._replace(load=size)
            case "pause":
                return settings._replace(pause=size)
            case "dead":
                return settings._replace(outage=size)
        return settings

    def _is_worth_more_load(self, settings: Settings, share: float) -> bool:
        """Whether the settings gain on the recorded traffic, or clearly in a drill. Where no model fits the
        log, only a large gain on the recorded traffic will do."""
        gains = (gain for gain, _ in self._gains(settings, self.replayer.today, Effort(KINDS, share)))
        on_log = next(gains)
        if not self.replayer.fits:
            return on_log >= _GAIN_WITHOUT_FIT
        return on_log > TRIFLE or any(gain >= _GAIN_IN_A_DRILL for gain in gains)

    def _gains(self, new: Settings, old: Settings, effort: Effort) -> Iterator[tuple[float, float]]:
        """Yield each trial's mean gain over paired runs, and twice its standard error."""
        for kind in effort.kinds:
            after, before = self.forecasts([new, old], kind, effort.share)
            gains = _worth(after) - _worth(before)
            noise = 2 * gains.std() / np.sqrt(len(gains) - 1) if len(gains) > 1 else np.inf
            yield float(gains.mean()), min(float(noise), _MOST_NOISE)


def _worth(forecast: Forecast) -> np.ndarray:
    return forecast.column("within_deadline") - _STORM_COST * forecast.column("storm")
