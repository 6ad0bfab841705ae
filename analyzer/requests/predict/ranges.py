"""From replays to values with ranges, for one rerun with the same demand.

A model is not its system, and its replays at today's settings lie a little off the log. That gap is carried
over to a value, so that no change gives back the log. The range holds the replays both with and without it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from analyzer.requests.predict.measures import Measures
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.results.base import Interval

_MODEL_ERROR = 0.1
"""Each end of a range moves out by this share of the trouble that it stands for: the requests lost (in a
storm, those answered), or the retries. For p99 it is half of this."""
_NEAR = 0.15
"""A p99 leaps from one attempt's length to two, so a greater gap says nothing of another setting's."""

Measure = Callable[[Measures], float | np.ndarray]


class Ranges:
    """Each method takes what to measure of a run, as one number or several, and the same of the whole log.
    What no run shows is NaN."""

    def __init__(self, replayer: Replayer) -> None:
        self.replayer = replayer

    @cached_property
    def today(self) -> Forecast:
        return self.replayer.forecast([self.replayer.today])[0]

    def shares(self, forecast: Forecast, of: Measure, real: object, requests: object) -> list[Interval]:
        """Of so many `requests`, those that went well."""
        seen = np.array(real, float, ndmin=1)
        lost = self._quantiles(forecast, lambda run: 1 - of(run), 1 - seen)
        if not self.replayer.observed.storm:  # Losses that no replay explains may stay, whatever is set.
            unexplained = np.min([np.atleast_1d(of(run)) for run in self.today.runs], axis=0) - seen
            lost[2] = np.fmax(lost[2], unexplained)
        value, high, low = (1 - lost).clip(0, 1)
        few = 3 / np.maximum(np.array(requests, float), 1)
        low, high = (
            one + side * (_MODEL_ERROR * np.minimum(one, 1 - one) + few)
            for one, side in ((low, -1), (high, 1))
        )
        return _intervals(value, np.maximum(low, 0), np.minimum(high, 1))

    def amounts(self, forecast: Forecast, of: Measure, real: object, least: float = 0.0) -> list[Interval]:
        """Of trouble, of which there is none at `least`."""
        found = self._quantiles(forecast, lambda run: of(run) - least, np.array(real, float, ndmin=1) - least)
        return _intervals(*(least + found.clip(0) * np.array([[1], [1 - _MODEL_ERROR], [1 + _MODEL_ERROR]])))

    def p99s(self, forecast: Forecast, of: Measure, real: object) -> list[Interval]:
        found = self._quantiles(forecast, of, np.array(real, float, ndmin=1), _NEAR)
        return _intervals(*(found * np.array([[1], [1 - _MODEL_ERROR / 2], [1 + _MODEL_ERROR / 2]])))

    def _quantiles(
        self, forecast: Forecast, of: Measure, real: np.ndarray, near: float = np.inf
    ) -> np.ndarray:
        """The value is that of one run, since the mean of a storm and of a recovery happens in none."""
        values, today = (
            np.array([np.atleast_1d(of(run)) for run in one.runs]) for one in (forecast, self.today)
        )
        stormed = self.replayer.observed.storm
        alike, moved = (one.column("storm") == stormed for one in (self.today, forecast))
        anchored = values
        if 2 * alike.sum() > len(alike):
            usual = np.quantile(today[alike], 0.5, axis=0, method="higher") + 1e-12
            gap = np.nan_to_num(real - usual) * (abs(real - usual) <= near * usual)
            anchored = values + gap * np.minimum((values + 1e-12) / usual, 1) * moved[:, None]
        value = np.quantile(anchored, 0.5, axis=0, method="higher")
        value = np.where(np.isnan(real), value, real) if forecast is self.today else value
        # Accounts that storm today are set aside, so those of a sample lean towards spare room.
        harms = forecast.mean("success") < self.today.mean("success")
        worst = 1.0 if harms and self.replayer.model.traffic.sampled else 0.975
        low, high = np.quantile(np.array([values, anchored]), (0.025, worst), axis=1)
        return np.array([value, np.minimum(low.min(axis=0), value), np.maximum(high.max(axis=0), value)])


def _intervals(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Interval]:
    return [Interval(*row) for row in np.array([value, low, high]).T.tolist()]
