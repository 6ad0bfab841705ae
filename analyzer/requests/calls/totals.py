"""Counts and latencies of a log of requests. They need no model."""

from collections.abc import Sequence

import numpy as np

from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.results.requests import NodeRequests
from analyzer.trace.spans import Ending

_MOST_SAMPLES = 2**21
"""Quantiles are exact up to so many rows."""


class ThinnedRows:
    """Keeps all rows of some columns, or of a longer log every second, every fourth and so on."""

    def __init__(self) -> None:
        self._pieces: list[list[np.ndarray]] = []
        self._stride = 1
        self._seen = 0
        self._kept = 0

    def add(self, *columns: np.ndarray) -> None:
        picked = slice(-self._seen % self._stride, None, self._stride)
        self._pieces.append([column[picked].copy() for column in columns])
        self._seen += len(columns[0])
        self._kept += len(self._pieces[-1][0])
        if self._kept > _MOST_SAMPLES:
            self._pieces = [[column[::2].copy() for column in self.columns()]]
            self._stride *= 2
            self._kept = len(self._pieces[0][0])

    def columns(self) -> list[np.ndarray]:
        self._pieces = [list(map(np.concatenate, zip(*self._pieces, strict=True)))]
        return self._pieces[0]


class GrowingSums:
    """A table of sums with a few columns, and with as many rows as have been added to."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._cells: np.ndarray = np.zeros(0)

    def add(self, row: np.ndarray, column: np.ndarray | int, amount: np.ndarray | None = None) -> None:
        sums = np.bincount(row.astype(np.int64) * self._columns + column, amount, len(self._cells))
        self._cells = sums + np.pad(self._cells, (0, len(sums) - len(self._cells)))

    def rows(self, count: int) -> np.ndarray:
        padded = np.pad(self._cells, (0, count * self._columns - len(self._cells)))
        return padded.reshape(count, self._columns)


class RequestTotals:
    """Sums a log by edge. Counts are of its rows. Shares and quantiles are of the traffic behind them."""

    def __init__(self, is_sampled: bool) -> None:
        self._is_sampled = is_sampled
        self._attempts_by_ending = GrowingSums(len(Ending))
        self._attempts_by_denied = GrowingSums(2)
        self._requests_by_answered = GrowingSums(2)
        self._weighted_by_answered = GrowingSums(2)
        self._weighted_attempts = GrowingSums(1)
        self._request_latencies = ThinnedRows()
        self._answer_latencies = ThinnedRows()

    def add_attempts(self, batch: Log) -> None:
        self._attempts_by_ending.add(batch.edge, batch.ending)
        self._attempts_by_denied.add(batch.edge, batch.denied)
        answered = batch.answered
        self._answer_latencies.add(*(column[answered] for column in self._latency_columns(batch)))

    def add_requests(self, ended: EndedRequests) -> None:
        self._requests_by_answered.add(ended.edge, ended.answered)
        self._request_latencies.add(*self._latency_columns(ended))
        if self._is_sampled:
            self._weighted_by_answered.add(ended.edge, ended.answered, ended.weight)
            self._weighted_attempts.add(ended.edge, 0, ended.weight * ended.attempts)

    def by_group(self, group_of_edge: np.ndarray, count: int) -> list[NodeRequests]:
        """Return the totals of each of `count` groups of edges. An edge in none has a negative group."""
        group_of_edge = np.where(group_of_edge < 0, count, group_of_edge).astype(
            np.int16 if count < 2**15 else np.int32
        )

        def summed(table: GrowingSums) -> np.ndarray:
            columns = table.rows(len(group_of_edge)).T
            return np.stack([np.bincount(group_of_edge, column, count + 1) for column in columns], axis=1)

        endings = summed(self._attempts_by_ending)
        client_errors = summed(self._attempts_by_denied)[:, 1]
        rows = summed(self._requests_by_answered)
        requests = summed(self._weighted_by_answered) if self._is_sampled else rows
        attempts = (summed(self._weighted_attempts) if self._is_sampled else endings).sum(axis=1).tolist()
        of_requests = _quantiles(self._request_latencies, group_of_edge, count, (0.5, 0.99))
        of_answers = _quantiles(self._answer_latencies, group_of_edge, count, (0.5,))
        return [
            NodeRequests(
                count=int(rows[group].sum()),
                attempts=int(endings[group].sum()),
                timeouts=int(endings[group, Ending.TIMED_OUT]),
                failures=int(endings[group, Ending.FAILED]),
                cancelled=int(endings[group, Ending.CANCELLED]),
                client_errors=int(client_errors[group]),
                success=answered / (unanswered + answered) if unanswered + answered else None,
                attempts_per_request=attempts[group] / (unanswered + answered)
                if unanswered + answered
                else None,
                median=of_requests[group][0],
                p99=of_requests[group][1],
                answered_median=of_answers[group][0],
            )
            for group, (unanswered, answered) in enumerate(requests[:count].tolist())
        ]

    def _latency_columns(self, rows: Log | EndedRequests) -> list[np.ndarray]:
        return [rows.edge, rows.latency, rows.weight] if self._is_sampled else [rows.edge, rows.latency]


def _quantiles(
    sample: ThinnedRows, group_of_edge: np.ndarray, count: int, levels: Sequence[float]
) -> list[list[float | None]]:
    """Return each group's latency at each level, or None for a group with no rows."""
    edge, latency, *weight = sample.columns()

    def of_rows(rows: np.ndarray) -> list[float | None]:
        if not len(values := latency[rows]):
            return [None] * len(levels)
        if not weight:
            return list(np.quantile(values, levels, overwrite_input=True).tolist())
        order = np.argsort(values)
        cumulative = weight[0][rows][order].cumsum()
        return list(values[order[cumulative.searchsorted(cumulative[-1] * np.array(levels))]].tolist())

    by_group = [(group_of_edge == 0)[edge]] if count == 1 else indices_by_key(group_of_edge[edge], count)
    return list(map(of_rows, by_group))
