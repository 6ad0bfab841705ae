"""Counts and latencies of a log of requests. They need no model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from analyzer.requests.calls.log import Ending, Log, groups
from analyzer.results.requests import NodeRequests

_MOST_SAMPLES = 2**21


class _Sample:
    """All latencies, or in a longer log every second, fourth or eighth."""

    def __init__(self) -> None:
        self._parts = [(np.empty(0, np.int32), np.empty(0))]
        self._stride, self._seen, self._kept = 1, 0, 0

    def add(self, client: np.ndarray, latency: np.ndarray) -> None:
        picked = slice(-self._seen % self._stride, None, self._stride)
        self._parts.append((client[picked].copy(), latency[picked].copy()))
        self._seen, self._kept = self._seen + len(client), self._kept + len(self._parts[-1][0])
        if self._kept > _MOST_SAMPLES:
            client, latency = self.columns()
            self._parts, self._stride = [(client[::2].copy(), latency[::2].copy())], 2 * self._stride
            self._kept = len(self._parts[0][0])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        client, latency = map(np.concatenate, zip(*self._parts, strict=True))
        return client, latency


class Totals:
    def __init__(self, clients: int) -> None:
        self.endings = np.zeros((clients, len(Ending)), np.int64)
        self.requests = np.zeros(clients, np.int64)
        self._requests, self._answers = _Sample(), _Sample()

    def add(self, batch: Log) -> None:
        cells = batch.edge.astype(np.int64) * len(Ending) + batch.ending
        self.endings += np.bincount(cells, minlength=self.endings.size).reshape(self.endings.shape)
        self.requests += np.bincount(batch.edge[batch.number == 0], minlength=len(self.requests))
        answered = batch.answered
        client = batch.edge[answered]
        self._answers.add(client, batch.latency[answered])
        self._requests.add(client, (batch.end - batch.opened)[answered])

    def add_unanswered(self, client: np.ndarray, latency: np.ndarray) -> None:
        self._requests.add(client, latency)

    def fields(self, nodes: Sequence[str]) -> dict[str, Any]:
        """Those of `Requests` that were measured."""
        (whose, latency), (whose_answer, answer) = self._requests.columns(), self._answers.columns()
        each = zip(groups(whose, len(nodes)), groups(whose_answer, len(nodes)), strict=True)
        per_node = {
            nodes[node]: _summary(self.requests[node], self.endings[node], latency[own], answer[answers])
            for node, (own, answers) in enumerate(each)
        }
        overall = _summary(self.requests.sum(), self.endings.sum(axis=0), latency, answer)
        return {**vars(overall), "per_node": per_node}


def _summary(
    requests: np.integer, endings: np.ndarray, latency: np.ndarray, answer: np.ndarray
) -> NodeRequests:
    count, (answered, timeouts, failures) = int(requests), endings.tolist()
    median, p99 = np.quantile(latency, (0.5, 0.99)).tolist() if len(latency) else (None, None)
    return NodeRequests(
        count=count,
        attempts=(attempts := answered + timeouts + failures),
        timeouts=timeouts,
        failures=failures,
        success=answered / count if count else None,
        attempts_per_request=attempts / count if count else None,
        median=median,
        p99=p99,
        answered_median=float(np.median(answer)) if len(answer) else None,
    )
