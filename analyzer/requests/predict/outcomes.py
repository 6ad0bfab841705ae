"""Turns forecasts for one hop into results: for the whole log, by client and by endpoint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.requests.calls.log import Edges
from analyzer.requests.predict.measures import ANSWERED, REQUESTS, TIMEOUTS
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
        """`size` is each client's mean size of a request."""
        self._whole = whole
        self._edges = edges
        self._endpoint_names = endpoints
        self._size = size
        self._duration = duration

    def observed(self, storm: float, within_deadline: float | None = None) -> Outcome:
        """Return the log's own outcome."""
        whole = self._whole
        clients = list(whole.per_node.values())
        requests = RequestsOutcome(
            success=exactly(whole.success),
            attempts_per_request=exactly(whole.attempts_per_request),
            p99=exactly(whole.p99),
            storm=storm,
            success_per_node=tuple(client.success for client in clients),
            within_deadline=None if within_deadline is None else exactly(within_deadline),
            endpoints={
                name: EndpointOutcome(exactly(endpoint.success), exactly(endpoint.p99))
                for name, endpoint in whole.endpoints.items()
            },
        )
        timeouts = column(clients, "timeouts")
        unanswered = timeouts + column(clients, "failures") + column(clients, "cancelled")
        return self._outcome(column(clients, "attempts") - unanswered, timeouts, requests, np.empty(0))

    def end_to_end(self, ranges: Ranges, forecast: Forecast) -> RequestsOutcome:
        """Return the prediction for all requests together, which is all that a chart needs."""
        return overall(ranges, forecast, self._whole)

    def predicted(self, ranges: Ranges, forecast: Forecast) -> Outcome:
        whole = self._whole
        clients = list(whole.per_node.values())

        def by_client(runs: Forecast, row: int) -> np.ndarray:
            return runs.counts(row, self._edges.client, len(clients))

        success = ranges.shares(
            forecast,
            lambda runs: runs.answered(self._edges.client, len(clients)),
            column(clients, "success"),
            forecast.runs[0].requests,
        )
        requests = replace(
            overall(ranges, forecast, whole),
            success_per_node=numbers(_values(success)),
            endpoints=self._endpoints(ranges, forecast),
        )
        # In a sampled log the counts are of rows, and predictions of the whole traffic.
        observed = self._sampled_timeouts(ranges) if whole.sample_rate else column(clients, "timeouts")
        timeouts = ranges.amounts(forecast, lambda runs: by_client(runs, TIMEOUTS), observed)
        answered = np.median(by_client(forecast, REQUESTS), axis=0) * np.nan_to_num(_values(success))
        goodputs = (by_client(forecast, ANSWERED) - by_client(forecast, TIMEOUTS)) @ self._size
        ends = np.quantile(goodputs, (0.025, 0.975)) / self._duration
        return self._outcome(answered, _values(timeouts), requests, ends)

    def _sampled_timeouts(self, ranges: Ranges) -> np.ndarray:
        """Return each client's timeouts in the whole traffic, of which the log is a sample."""
        return np.bincount(self._edges.client, ranges.replayer.observed.per_edge[TIMEOUTS], len(self._size))

    def _endpoints(self, ranges: Ranges, forecast: Forecast) -> dict[str, EndpointOutcome]:
        """Return the prediction for each endpoint that the replays have."""
        names = self._endpoint_names
        if not names:
            return {}
        observed = [self._whole.endpoints.get(name) for name in names]

        def p99s(runs: Forecast) -> np.ndarray:
            # The first group is of requests that name no endpoint, and the last endpoints may have none.
            padded = np.pad(runs.column("group_p99"), ((0, 0), (0, len(names))), constant_values=np.nan)
            return padded[:, 1 : len(names) + 1]

        successes = ranges.shares(
            forecast,
            lambda runs: runs.answered(self._edges.endpoint, len(names)),
            column(observed, "success"),
            column(observed, "count"),
        )
        found = zip(names, successes, ranges.p99s(forecast, p99s, column(observed, "p99")), strict=True)
        return {
            name: EndpointOutcome(success, p99)
            for name, success, p99 in found
            if not np.isnan(success.value + p99.value)
        }

    def _outcome(
        self, answered: np.ndarray, timeouts: np.ndarray, requests: RequestsOutcome, ends: np.ndarray
    ) -> Outcome:
        """Return the outcome of these counts by client. The range of goodput holds the `ends`."""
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


def overall(ranges: Ranges, forecast: Forecast, whole: Requests) -> RequestsOutcome:
    """Return the prediction for all the requests, of which the log's are `whole`."""
    count = min(forecast.runs[0].requests, whole.count / (whole.sample_rate or 1))
    (success,) = ranges.shares(forecast, lambda runs: runs.column("success"), whole.success or 0.0, count)
    (attempts,) = ranges.amounts(
        forecast, lambda runs: runs.column("attempts_per_request"), whole.attempts_per_request or 1.0, 1.0
    )
    (p99,) = ranges.p99s(forecast, lambda runs: runs.column("p99"), whole.p99 or np.nan)
    in_time = None
    if ranges.in_time is not None:
        (in_time,) = ranges.shares(
            forecast, lambda runs: runs.column("within_deadline"), ranges.in_time, count
        )
    return RequestsOutcome(success, attempts, p99, forecast.mean("storm"), (), in_time)


def _values(intervals: Sequence[Interval]) -> np.ndarray:
    return np.array([interval.value for interval in intervals])


def column(items: Sequence[object], name: str) -> Any:
    """Return one field of each item, with NaN where the item or its field is None."""
    return np.array([item and getattr(item, name) for item in items], float)


def exactly(value: float | None) -> Interval:
    """Return a measured value as an interval with no width."""
    return Interval(*[float(value or 0.0)] * 3)
