"""Turns replays into values with ranges, for one rerun with the same demand.

A model is not its system, so its replays at today's settings lie a little off the log. That gap is carried
over to each value, so that a prediction for no change gives back the log. The range holds the replays both
with and without that correction.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.results.base import Interval

_MODEL_ERROR = 0.1
"""Each end of a range moves out by this share of the trouble that it stands for: the requests lost (in a
storm, those answered), or the retries. For p99 it moves by half as much."""
_LARGEST_P99_GAP = 0.15
"""As a share of the replays' p99. A p99 leaps from one attempt's length to two, so a greater gap says nothing
about other settings."""
_UNSEEN_EVENTS = 3
"""An event that n requests never met may still have a chance of 3 / n (the rule of three)."""

Statistic = Callable[[Forecast], np.ndarray]
"""Gives a row for each run, with one number or several."""


class Ranges:
    """Each method takes a statistic of the runs, and its `observed` value in the whole log. It returns an
    interval for each of the statistic's columns, which is NaN where no run shows one."""

    def __init__(self, replayer: Replayer, today: Forecast, in_time: float | None = None) -> None:
        """If the forecasts are judged against a deadline, `in_time` is the log's share answered within it."""
        self.replayer = replayer
        self.today = today
        self.in_time = in_time

    def shares(
        self, forecast: Forecast, statistic: Statistic, observed: ArrayLike, requests: ArrayLike
    ) -> list[Interval]:
        """Return the shares of so many `requests` that went well."""
        seen = np.array(observed, float, ndmin=1)
        lost, least_lost, most_lost = self._quantiles(forecast, lambda runs: 1 - statistic(runs), 1 - seen)
        if not self.replayer.observed.storm:  # Losses that no replay explains may stay, whatever is set.
            most_lost = np.fmax(most_lost, statistic(self.today).min(axis=0) - seen)
        value, low, high = (1 - np.array([lost, most_lost, least_lost])).clip(0, 1)
        unseen = _UNSEEN_EVENTS / np.maximum(np.array(requests, float), 1)
        low = low - _MODEL_ERROR * np.minimum(low, 1 - low) - unseen
        high = high + _MODEL_ERROR * np.minimum(high, 1 - high) + unseen
        return _intervals(value, np.maximum(low, 0), np.minimum(high, 1))

    def amounts(
        self, forecast: Forecast, statistic: Statistic, observed: ArrayLike, baseline: float = 0.0
    ) -> list[Interval]:
        """Return amounts that grow with trouble, such as timeouts. With no trouble they are at `baseline`."""
        seen = np.array(observed, float, ndmin=1) - baseline
        value, low, high = self._quantiles(forecast, lambda runs: statistic(runs) - baseline, seen).clip(0)
        return _intervals(
            baseline + value, baseline + low * (1 - _MODEL_ERROR), baseline + high * (1 + _MODEL_ERROR)
        )

    def p99s(self, forecast: Forecast, statistic: Statistic, observed: ArrayLike) -> list[Interval]:
        seen = np.array(observed, float, ndmin=1)
        value, low, high = self._quantiles(forecast, statistic, seen, _LARGEST_P99_GAP)
        return _intervals(value, low * (1 - _MODEL_ERROR / 2), high * (1 + _MODEL_ERROR / 2))

    def _quantiles(
        self, forecast: Forecast, statistic: Statistic, observed: np.ndarray, largest_gap: float = np.inf
    ) -> np.ndarray:
        """Return three rows: the median, and the low and high ends. The median is the value of one run, since
        the mean of a storm and of a recovery happens in none."""
        values = statistic(forecast).reshape(len(forecast.runs), -1)
        corrected = values + self._correction(forecast, values, statistic, observed, largest_gap)
        median = np.quantile(corrected, 0.5, axis=0, method="higher")
        if forecast is self.today:
            median = np.where(np.isnan(observed), median, observed)
        # Hypotheses that storm today are discarded, so those of a sample lean towards spare room.
        harms = forecast.mean("success") < self.today.mean("success")
        worst = 1.0 if harms and self.replayer.model.traffic.sampled else 0.975
        low, high = np.quantile(np.array([values, corrected]), (0.025, worst), axis=1)
        return np.array([median, np.minimum(low.min(axis=0), median), np.maximum(high.max(axis=0), median)])

    def _correction(
        self,
        forecast: Forecast,
        values: np.ndarray,
        statistic: Statistic,
        observed: np.ndarray,
        largest_gap: float,
    ) -> np.ndarray:
        """Return what to add to each run's `values`: today's gap between the log and its replays, scaled down
        where the run has less trouble than today. It applies only to runs that end as the log did, in a storm
        or out of one."""
        stormed = self.replayer.observed.storm
        like_log = self.today.column("storm") == stormed
        if 2 * like_log.sum() <= len(like_log):
            return np.zeros_like(values)
        today = statistic(self.today).reshape(len(like_log), -1)
        usual = np.quantile(today[like_log], 0.5, axis=0, method="higher") + 1e-12
        gap = np.nan_to_num(observed - usual) * (abs(observed - usual) <= largest_gap * usual)
        ends_like_log = forecast.column("storm") == stormed
        return np.asarray(gap * np.minimum((values + 1e-12) / usual, 1) * ends_like_log[:, None])


def _intervals(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Interval]:
    return [Interval(*row) for row in np.array([value, low, high]).T.tolist()]
