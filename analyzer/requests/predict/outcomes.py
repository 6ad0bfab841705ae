"""Forecasts as results, each for the whole log."""

import numpy as np

from analyzer.requests.predict.replay import Forecast, Measures
from analyzer.results.base import Interval, shares
from analyzer.results.prediction import Outcome
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.plain import numbers

_LEVELS = (0.5, 0.025, 0.975)
_MODEL_ERROR = 0.1
"""The model is not the system. Each end of an interval moves out by this share of the trouble that it stands
for: the requests lost (in a storm, those answered), or the retries. For p99 it is half of this."""


class Outcomes:
    def __init__(self, whole: Requests, size: np.ndarray, duration: float, stretch: Measures | None) -> None:
        """`size` is each client's mean. `stretch` is what was replayed, if that is not the whole log."""
        self._whole, self._size, self._duration, self._stretch = whole, size, duration, stretch
        self._scale = whole.count / max(stretch.requests, 1) if stretch else 1.0

    def observed(self, storm: float, within_deadline: float | None = None) -> Outcome:
        whole = self._whole
        each = whole.per_node.values()
        counts = np.array(
            [(one.attempts - one.timeouts - one.failures, one.timeouts) for one in each], float
        ).T
        requests = RequestsOutcome(
            _exactly(whole.success),
            _exactly(whole.attempts_per_request),
            _exactly(whole.p99),
            storm,
            tuple(one.success for one in each),
            None
            if within_deadline is None
            else _exactly(self._of_whole("success", np.array([within_deadline]))[0]),
        )
        return self._outcome(counts[None], requests)

    def predicted(self, forecast: Forecast, has_deadline: bool = False) -> Outcome:
        counts = np.array([run.per_client for run in forecast.runs])
        storm, rank = forecast.mean("storm"), np.argsort(forecast.column("success"), kind="stable")
        middle = forecast.runs[rank[len(rank) // 2]]
        requests = RequestsOutcome(
            self._share(forecast, "success"),
            self._interval(forecast, "attempts_per_request", "attempts_per_request", least=1.0),
            self._interval(forecast, "p99", "p99", error=_MODEL_ERROR / 2),
            storm,
            numbers(middle.success_per_client),
            self._share(forecast, "within_deadline") if has_deadline else None,
        )
        return self._outcome(counts[rank, :2] * self._scale, requests)

    def _outcome(self, counts: np.ndarray, requests: RequestsOutcome) -> Outcome:
        """`counts` are by run, from worst to best, by answered or timed out, and by client."""
        answered, timeouts = counts[len(counts) // 2]
        goodputs = (counts[:, 0] - counts[:, 1]) @ self._size / self._duration
        per_node = (answered - timeouts) * self._size / self._duration
        low, high = np.quantile(goodputs, _LEVELS[1:]).tolist()
        goodput = float(per_node.sum())
        return Outcome(
            goodput,
            min(low, goodput),
            max(high, goodput),
            numbers(per_node),
            shares(per_node),
            round(timeouts.sum()),
            round(answered @ self._size),
            requests=requests,
        )

    def _share(self, forecast: Forecast, name: str) -> Interval:
        value, low, high = self._quantiles(forecast, name, "success").clip(0, 1).tolist()
        few = 3 / max(forecast.runs[0].requests, 1)
        low, high = (
            one + side * (_MODEL_ERROR * min(one, 1 - one) + few) for one, side in ((low, -1), (high, 1))
        )
        return Interval(value, max(low, 0.0), min(high, 1.0))

    def _interval(
        self, forecast: Forecast, name: str, like: str, least: float = 0.0, error: float = _MODEL_ERROR
    ) -> Interval:
        value, low, high = (self._quantiles(forecast, name, like) - least).clip(0).tolist()
        return Interval(least + value, least + low * (1 - error), least + high * (1 + error))

    def _quantiles(self, forecast: Forecast, name: str, like: str) -> np.ndarray:
        """The median is that of one run, since the mean of a storm and of a recovery happens in none."""
        values = forecast.column(name)
        whole = np.where(forecast.column("storm") > 0, values, self._of_whole(like, values))
        both = np.quantile(np.c_[values, whole], _LEVELS[1:], axis=0)
        return np.array([np.quantile(whole, 0.5, method="lower"), both[0].min(), both[1].max()])

    def _of_whole(self, name: str, values: np.ndarray) -> np.ndarray:
        """From the stretch to the whole log, which had less trouble in the same proportion as it had
        today."""
        if self._stretch is None:
            return values
        best = 0.0 if name == "p99" else 1.0
        stretch, whole = getattr(self._stretch, name) - best, getattr(self._whole, name) - best
        return best + (values - best) * (whole / stretch if stretch else 1.0)


def _exactly(value: float | None) -> Interval:
    return Interval(*[float(value or 0.0)] * 3)
