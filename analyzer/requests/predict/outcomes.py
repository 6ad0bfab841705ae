"""Forecasts for one hop as results, each for the whole log, by client and by endpoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from analyzer.requests.calls.log import Edges
from analyzer.requests.predict.measures import ANSWERED, REQUESTS, TIMEOUTS, Measures
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Forecast
from analyzer.results.base import Interval, shares
from analyzer.results.prediction import Outcome
from analyzer.results.requests import EndpointOutcome, Requests, RequestsOutcome
from analyzer.support.plain import numbers


class Outcomes:
    def __init__(
        self, whole: Requests, edges: Edges, endpoints: Sequence[str], size: np.ndarray, duration: float
    ) -> None:
        """`size` is each client's mean."""
        self._whole, self._edges, self._names, self._size, self._duration = (
            whole,
            edges,
            endpoints,
            size,
            duration,
        )

    def observed(self, storm: float, within_deadline: float | None = None) -> Outcome:
        whole, each = self._whole, self._whole.per_node.values()
        requests = RequestsOutcome(
            exactly(whole.success),
            exactly(whole.attempts_per_request),
            exactly(whole.p99),
            storm,
            tuple(one.success for one in each),
            None if within_deadline is None else exactly(within_deadline),
            {
                name: EndpointOutcome(exactly(one.success), exactly(one.p99))
                for name, one in whole.endpoints.items()
            },
        )
        answered = np.array(
            [one.attempts - one.timeouts - one.failures - one.cancelled for one in each], float
        )
        return self._outcome(answered, np.array([one.timeouts for one in each], float), requests, np.empty(0))

    def predicted(self, ranges: Ranges, forecast: Forecast, has_deadline: bool = False) -> Outcome:
        whole, nodes, edges = self._whole, list(self._whole.per_node.values()), self._edges
        runs, in_time = forecast.runs, None
        count = runs[0].requests
        (success,) = ranges.shares(forecast, lambda run: run.success, whole.success, count)
        (attempts,) = ranges.amounts(
            forecast, lambda run: run.attempts_per_request, whole.attempts_per_request, 1.0
        )
        (p99,) = ranges.p99s(forecast, lambda run: run.p99, whole.p99)
        if has_deadline:  # Without one, as in the log and its replays, all that is answered is in time.
            (in_time,) = ranges.shares(forecast, lambda run: run.within_deadline, whole.success, count)
        by_client = _values(
            ranges.shares(
                forecast, lambda run: run.by(edges.client, len(nodes)), column(nodes, "success"), count
            )
        )
        requests = RequestsOutcome(
            success,
            attempts,
            p99,
            forecast.mean("storm"),
            numbers(by_client),
            in_time,
            self._endpoints(ranges, forecast),
        )

        def of_clients(run: Measures, row: int) -> np.ndarray:
            return np.bincount(edges.client, run.per_edge[row], len(nodes))

        # In a sampled log the counts are of rows, and predictions of the whole traffic.
        real = self._sampled_timeouts(ranges) if whole.sample_rate else column(nodes, "timeouts")
        timeouts = ranges.amounts(forecast, lambda run: of_clients(run, TIMEOUTS), real)
        asked = np.median([of_clients(run, REQUESTS) for run in runs], axis=0)
        answered = asked * np.nan_to_num(by_client)
        goodputs = [(of_clients(run, ANSWERED) - of_clients(run, TIMEOUTS)) @ self._size for run in runs]
        ends = np.quantile(goodputs, (0.025, 0.975)) / self._duration
        return self._outcome(answered, _values(timeouts), requests, ends)

    def _sampled_timeouts(self, ranges: Ranges) -> np.ndarray:
        """Each client's, in the whole traffic."""
        return np.bincount(self._edges.client, ranges.replayer.observed.per_edge[TIMEOUTS], len(self._size))

    def _endpoints(self, ranges: Ranges, forecast: Forecast) -> dict[str, EndpointOutcome]:
        if not self._names:
            return {}
        each, count = [self._whole.endpoints.get(name) for name in self._names], len(self._names)
        success = ranges.shares(
            forecast,
            lambda run: run.by(self._edges.endpoint, count),
            column(each, "success"),
            column(each, "count"),
        )
        p99 = ranges.p99s(
            forecast, lambda run: np.r_[run.group_p99, [np.nan] * count][1 : count + 1], column(each, "p99")
        )
        found = zip(self._names, success, p99, strict=True)
        return {
            name: EndpointOutcome(one, other) for name, one, other in found if one.value + other.value >= 0
        }

    def _outcome(
        self, answered: np.ndarray, timeouts: np.ndarray, requests: RequestsOutcome, ends: np.ndarray
    ) -> Outcome:
        """The counts are by client. The goodput's range holds the `ends`."""
        per_node = (answered - timeouts) * self._size / self._duration
        goodput = float(per_node.sum())
        return Outcome(
            goodput,
            float(ends.min(initial=goodput)),
            float(ends.max(initial=goodput)),
            numbers(per_node),
            shares(per_node),
            round(timeouts.sum()),
            round(answered @ self._size),
            requests=requests,
        )


def _values(intervals: Sequence[Interval]) -> np.ndarray:
    return np.array([one.value for one in intervals])


def column(counts: Sequence[object], name: str) -> Any:
    return np.array([one and getattr(one, name) for one in counts], float)


def exactly(value: float | None) -> Interval:
    return Interval(*[float(value or 0.0)] * 3)
