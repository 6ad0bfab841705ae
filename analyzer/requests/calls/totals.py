"""Counts and latencies of a log of requests. They need no model."""

from collections.abc import Sequence

import numpy as np

from analyzer.requests.calls.chains import EndedRequests
from analyzer.requests.calls.log import Log, groups
from analyzer.results.requests import NodeRequests
from analyzer.trace.spans import Ending

_MOST_SAMPLES = 2**21


class ThinnedRows:
    """All rows of some columns, or in a longer log every second, fourth or eighth."""

    def __init__(self) -> None:
        self._parts: list[list[np.ndarray]] = []
        self._stride, self._seen, self._kept = 1, 0, 0

    def add(self, *columns: np.ndarray) -> None:
        picked = slice(-self._seen % self._stride, None, self._stride)
        self._parts.append([column[picked].copy() for column in columns])
        self._seen, self._kept = self._seen + len(columns[0]), self._kept + len(self._parts[-1][0])
        if self._kept > _MOST_SAMPLES:
            self._parts, self._stride = [[column[::2].copy() for column in self.columns()]], 2 * self._stride
            self._kept = len(self._parts[0][0])

    def columns(self) -> list[np.ndarray]:
        self._parts = [list(map(np.concatenate, zip(*self._parts, strict=True)))]
        return self._parts[0]


class GrowingSums:
    """Sums in a few columns, with as many rows as have been named."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._cells: np.ndarray = np.zeros(0)

    def add(self, row: np.ndarray, column: np.ndarray, amount: np.ndarray | None = None) -> None:
        sums = np.bincount(row.astype(np.int64) * self._columns + column, amount, len(self._cells))
        self._cells = sums + np.pad(self._cells, (0, len(sums) - len(self._cells)))

    def rows(self, count: int) -> np.ndarray:
        return np.pad(self._cells, (0, count * self._columns - len(self._cells))).reshape(
            count, self._columns
        )


class Totals:
    """By edge."""

    def __init__(self, sampled: bool) -> None:
        self._sampled = sampled
        self._endings, self._rows, self._whole = GrowingSums(len(Ending)), GrowingSums(2), GrowingSums(3)
        self._denied = GrowingSums(2)
        self._requests, self._answers = ThinnedRows(), ThinnedRows()

    def add_attempts(self, batch: Log) -> None:
        self._endings.add(batch.edge, batch.ending)
        self._denied.add(batch.edge, batch.denied)
        answered = batch.answered
        self._answers.add(*(one[answered] for one in (batch.edge, batch.latency, *self._weights(batch))))

    def add_requests(self, ended: EndedRequests) -> None:
        self._rows.add(ended.edge, ended.answered)
        self._requests.add(ended.edge, ended.latency, *self._weights(ended))
        if self._sampled:
            self._whole.add(ended.edge, ended.answered, ended.weight)
            self._whole.add(ended.edge, np.array(2), ended.weight * ended.attempts)

    def by(self, group_of: np.ndarray, count: int) -> list[NodeRequests]:
        """For each group from 0 to `count`. `group_of` gives each edge's, or a negative number for none."""
        group_of = np.where(group_of < 0, count, group_of).astype(np.int16 if count < 2**15 else np.int32)
        endings, rows, whole, denied = (
            np.stack([np.bincount(group_of, one, count + 1) for one in table.rows(len(group_of)).T], axis=1)
            for table in (self._endings, self._rows, self._whole, self._denied)
        )
        if not self._sampled:
            whole = np.c_[rows, endings.sum(axis=1)]
        requests = _quantiles(self._requests, group_of, count, (0.5, 0.99))
        answers = _quantiles(self._answers, group_of, count, (0.5,))
        return [
            _summary(
                endings[one], rows[one], whole[one], [*requests[one], *answers[one]], int(denied[one, 1])
            )
            for one in range(count)
        ]

    def _weights(self, rows: Log | EndedRequests) -> list[np.ndarray]:
        return [rows.weight] if self._sampled else []


def _quantiles(
    sample: ThinnedRows, group_of: np.ndarray, count: int, levels: Sequence[float]
) -> list[list[float | None]]:
    edge, latency, *weight = sample.columns()

    def of(own: np.ndarray) -> list[float | None]:
        if not len(values := latency[own]):
            return [None] * len(levels)
        if not weight:
            return list(np.quantile(values, levels, overwrite_input=True).tolist())
        order = np.argsort(values)
        so_far = weight[0][own][order].cumsum()
        return list(values[order[so_far.searchsorted(so_far[-1] * np.array(levels))]].tolist())

    return [of(own) for own in ([(group_of == 0)[edge]] if count == 1 else groups(group_of[edge], count))]


def _summary(
    endings: np.ndarray, rows: np.ndarray, whole: np.ndarray, latencies: Sequence[float | None], denied: int
) -> NodeRequests:
    (unanswered, answered, attempts), (median, p99, answered_median) = whole.tolist(), latencies
    requests = unanswered + answered
    return NodeRequests(
        count=int(rows.sum()),
        attempts=int(endings.sum()),
        timeouts=int(endings[Ending.TIMED_OUT]),
        failures=int(endings[Ending.FAILED]),
        cancelled=int(endings[Ending.CANCELLED]),
        client_errors=denied,
        success=answered / requests if requests else None,
        attempts_per_request=attempts / requests if requests else None,
        median=median,
        p99=p99,
        answered_median=answered_median,
    )
