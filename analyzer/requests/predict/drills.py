"""Tries settings on the log's own trouble, and on *drills*: trouble that the log may lack."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.predict.guarding import Guard
from analyzer.requests.predict.measures import Measures
from analyzer.requests.predict.replay import Choices, Forecast, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import Drill, DrillKind
from analyzer.support.threads import parallel_map

MORE_LOAD, LOST = 1.2, 0.02
KINDS: tuple[DrillKind, ...] = ("log", "lost", "load", "pause", "dead")
_WEIGHTS = dict(zip(KINDS, (1.0, 0.5, 0.15, 0.15, 0.1), strict=True))
"""What each counts for. Some attempts are lost on most days, and the other drills are rare."""
MOST_STORM = 0.05
_STORM = 0.1
"""What a storm counts for besides the requests that it loses in the run, since it goes on after it."""
TRIFLE = 0.0005
"""A share of the requests that is not worth a change."""
_MOST_NOISE = 0.005
_GAIN_IN_A_DRILL = 0.01
"""The share of requests for which more load is worth its risk, in trouble that the log never had."""
_GAIN_WITHOUT_FIT = 0.05


class Effort(NamedTuple):
    kinds: Sequence[DrillKind]
    share: float
    """Of the replayer's runs, for the log. A drill gets at most a third of them."""


class Trials:
    """No run is made twice."""

    def __init__(self, replayer: Replayer, deadline: np.ndarray, pause: float, answer: float) -> None:
        """`answer` is the usual time of one."""
        self.guard = Guard(replayer, deadline, answer, MORE_LOAD)
        self.replayer, self._deadline = replayer, deadline
        self.sizes = dict(zip(KINDS, (0.0, LOST, MORE_LOAD, pause, pause), strict=True))
        self._done: dict[tuple[bytes, str, int], tuple[Measures, Choices]] = {}

    def forecasts(self, settings: Sequence[Settings], kind: DrillKind, share: float) -> list[Forecast]:
        field = {"lost": "loses", "load": "load", "pause": "pause", "dead": "outage"}.get(kind)
        drilled = {one.key(): one._replace(**{field: self.sizes[kind]}) if field else one for one in settings}  # type: ignore[arg-type]
        places = range(self.replayer.runs_for(min(share, 1 / 3) if field else share))
        new = [
            (key, kind, place) for key in drilled for place in places if (key, kind, place) not in self._done
        ]
        found = parallel_map(lambda one: self.replayer.measures(one[2], drilled[one[0]], self._deadline), new)
        self._done.update(zip(new, found, strict=True))
        keys = (one.key() for one in settings)
        return [
            Forecast(*zip(*(self._done[key, kind, place] for place in places), strict=True)) for key in keys
        ]

    def scores(self, settings: Sequence[Settings], effort: Effort) -> np.ndarray:
        """The share answered in time, less the storms, weighed over the trials."""
        return np.asarray(
            sum(
                _WEIGHTS[kind]
                * np.array([_worth(one).mean() for one in self.forecasts(settings, kind, effort.share)])
                for kind in effort.kinds
            )
        )

    def lead(self, one: Settings, other: Settings, effort: Effort) -> tuple[float, float]:
        """In score, and what chance could make of it."""
        weights, (leads, noises) = (
            [_WEIGHTS[kind] for kind in effort.kinds],
            np.array(list(self._leads(one, other, effort))).T,
        )
        return float(leads @ weights), float(np.linalg.norm(noises * weights))

    def is_worse(self, one: Settings, other: Settings, effort: Effort) -> bool:
        """On any trial, beyond noise."""
        return any(lead < -max(noise, TRIFLE) for lead, noise in self._leads(one, other, effort))

    def is_sound(self, settings: Settings, effort: Effort) -> bool:
        """Whether the settings are nowhere worse than today's, and worth any load that they add."""
        if self.guard.adds_load(settings) and not self._is_worth_more_load(settings, effort.share):
            return False
        return not (
            self.is_worse(settings, self.replayer.today, effort) or self.guard.forbids(settings, True)
        )

    def _is_worth_more_load(self, settings: Settings, share: float) -> bool:
        """Whether the settings gain on the log's own trouble, or clearly in a drill. Where no model fits the
        log, only a large gain on its own trouble will do."""
        gains = (gain for gain, _ in self._leads(settings, self.replayer.today, Effort(KINDS, share)))
        on_log = next(gains)
        if not self.replayer.fits:
            return on_log >= _GAIN_WITHOUT_FIT
        return on_log > TRIFLE or any(gain >= _GAIN_IN_A_DRILL for gain in gains)

    def drills(self, advised: Settings, share: float) -> tuple[Drill, ...]:
        found = []
        for kind in KINDS:
            both = self.forecasts([self.replayer.today, advised], kind, share)
            means = (one.mean(name) for name in ("within_deadline", "storm") for one in both)
            found.append(Drill(kind, self.sizes[kind], *means))
        return tuple(found)

    def _leads(self, one: Settings, other: Settings, effort: Effort) -> Iterator[tuple[float, float]]:
        """The runs are paired, but one storm among few runs must not pass for noise: it is capped."""
        for kind in effort.kinds:
            leads = np.subtract(*map(_worth, self.forecasts([one, other], kind, effort.share)))
            noise = 2 * leads.std() / np.sqrt(len(leads) - 1) if len(leads) > 1 else np.inf
            yield float(leads.mean()), min(float(noise), _MOST_NOISE)


def _worth(forecast: Forecast) -> np.ndarray:
    return forecast.column("within_deadline") - _STORM * forecast.column("storm")
