"""What is measured of a run, and of the log that it is set against."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.calls.log import Log
from analyzer.requests.engine.state import REQUEST
from analyzer.requests.system.steps import Steps
from analyzer.support.jit import borrowing_kernel, frozen
from analyzer.trace.spans import Ending

REQUESTS, ANSWERED, IN_TIME, TIMEOUTS, FAILURES, ATTEMPTS = range(6)
"""The rows of `Measures.per_edge`."""
_PER_OCTAVE, _SHORTEST, _OCTAVES = 32, 2.0**-17, 30
"""Of the histograms of latency, within whose bins a quantile is interpolated."""
_BINS = 64
"""Of the run's time. A storm fills an eighth of them."""
_FEWEST = 10
"""So few requests make no storm."""
_RETRIED, _FALLS = 1.2, 0.75
"""A collapse is a storm if it has so many attempts a request, and ends only when demand is at this share."""


class Scoring(NamedTuple):
    duration: float
    group: np.ndarray
    """For each edge, the endpoint or entry in whose p99 its requests count. If negative, they are only
    load."""
    weights: Steps = Steps.constant(1.0)
    """How many times a request counts, by when it opened."""
    valid: np.ndarray | None = None
    """For each edge, the share of its answers that are no client errors."""
    errors: np.ndarray | None = None
    """Over time, the share of requests that meet an error whatever the load. Those make no storm."""


class Observed(NamedTuple):
    requests: np.ndarray
    """As the engine's, in the order in which they opened."""
    attempts: int
    """Over all edges, as are those that were not answered and those that timed out."""
    unanswered: int
    timeouts: int


class Measures(NamedTuple):
    success: float
    attempts_per_request: float
    p99: float
    storm: bool
    within_deadline: float
    per_edge: np.ndarray
    """Weighted counts of the requests that entered over each edge."""
    group_p99: np.ndarray
    inner: np.ndarray | None = None
    """`Run.edges`, which counts all calls."""
    cut: bool = False

    @property
    def requests(self) -> float:
        return float(self.per_edge[REQUESTS].sum())


def measure(requests: np.ndarray, scoring: Scoring, deadline: np.ndarray | None = None) -> Measures:
    """`deadline` is each edge's."""
    edges, groups = len(scoring.group), max(int(scoring.group.max()), 0) + 1
    per_edge, over_time = np.zeros((edges, 6)), np.zeros((_BINS, 3))
    latencies = np.zeros((groups + 1, _PER_OCTAVE * _OCTAVES))
    limits = np.full(edges, np.inf) if deadline is None else deadline
    group, (times, weights) = frozen(scoring.group.astype(np.int64)), map(frozen, scoring.weights)
    _tally(
        frozen(requests),
        group,
        times,
        weights,
        frozen(limits),
        float(scoring.duration),
        per_edge,
        over_time,
        latencies,
    )
    if scoring.valid is not None:
        per_edge[:, FAILURES] += per_edge[:, ANSWERED] * (1 - scoring.valid)
        per_edge[:, [ANSWERED, IN_TIME]] *= scoring.valid[:, None]
    totals, p99 = per_edge.sum(axis=0), _p99(latencies)
    shares = totals / totals[REQUESTS] if totals[REQUESTS] else np.ones(6)
    return Measures(
        float(shares[ANSWERED]),
        float(shares[ATTEMPTS]),
        float(np.nan_to_num(p99[-1])),
        _is_storm(over_time, 0.0 if scoring.errors is None else scoring.errors),
        float(shares[IN_TIME]),
        per_edge.T,
        p99[:-1],
    )


@borrowing_kernel
def _tally(
    requests: np.ndarray,
    group: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    deadline: np.ndarray,
    duration: float,
    per_edge: np.ndarray,
    over_time: np.ndarray,
    latencies: np.ndarray,
) -> None:
    step = 0
    for request in requests:
        if group[request.edge] < 0:
            continue
        while step and times[step] > request.opened:
            step -= 1
        while step + 1 < len(times) and times[step + 1] <= request.opened:
            step += 1
        weight, latency, answered = weights[step], request.end - request.opened, request.ending == 0
        counts = per_edge[request.edge]
        counts[REQUESTS] += weight
        counts[ANSWERED] += weight * answered
        counts[IN_TIME] += weight * (answered and latency <= deadline[request.edge])
        counts[TIMEOUTS] += weight * request.timeouts
        counts[FAILURES] += weight * request.failures
        counts[ATTEMPTS] += weight * request.attempts
        moment = over_time[min(max(int(request.opened / duration * _BINS), 0), _BINS - 1)]
        moment[0], moment[1], moment[2] = moment[0] + 1, moment[1] + answered, moment[2] + request.attempts
        cell = int(min(np.log2(max(latency / _SHORTEST, 1.0)) * _PER_OCTAVE, latencies.shape[1] - 1))
        latencies[group[request.edge], cell] += weight
        latencies[-1, cell] += weight


def _p99(latencies: np.ndarray) -> np.ndarray:
    sums, rows = latencies.cumsum(axis=1), np.arange(len(latencies))
    wanted = 0.99 * sums[:, -1]
    cell = (sums >= wanted[:, None]).argmax(axis=1)
    return np.asarray(
        _SHORTEST * 2 ** ((cell + 1 - ratio(sums[rows, cell] - wanted, latencies[rows, cell])) / _PER_OCTAVE)
    )


def errors_over_time(failed: np.ndarray, opened: np.ndarray, duration: float) -> np.ndarray:
    """For `Scoring`, from when all requests were opened, and those that met such an error."""
    errors, requests = (
        np.histogram(times.clip(0, duration), _BINS, (0, duration))[0] for times in (failed, opened)
    )
    return np.asarray(np.minimum(errors / np.maximum(requests, 1), 1))


def _is_storm(over_time: np.ndarray, errors: np.ndarray | float) -> bool:
    """Of the requests that errors spare, under half are answered in the last eighth of the run. Or that is so
    in an earlier eighth, amid retries, and until demand falls."""
    requests, answered, attempts = over_time.T
    eighth, spared = _BINS // 8, requests * (1 - errors)
    if spared[-eighth:].sum() > max(2 * answered[-eighth:].sum(), _FEWEST):
        return True
    collapsed = 2 * answered < spared
    if np.count_nonzero(collapsed) < eighth:
        return False
    runs = np.flatnonzero(np.diff(collapsed, prepend=False, append=False)).reshape(-1, 2)
    return any(
        attempts[first:last].sum() > _RETRIED * requests[first:last].sum()
        and requests[last - 1 : last + 3].mean() < _FALLS * requests[first : first + eighth].mean()
        for first, last in runs
        if last - first >= eighth
    )


def as_requests(log: Log) -> np.ndarray:
    """The log's requests, for `measure`."""
    (first, answered, latency), root = log.requests(), log.root
    requests = np.zeros(len(first), REQUEST)
    requests["opened"], requests["edge"] = log.opened[first], log.edge[first]
    requests["end"], requests["ending"] = log.opened[first] + latency, np.where(answered, 0, Ending.TIMED_OUT)
    for name, counted in (("attempts", None), ("timeouts", log.timed_out), ("failures", log.failed)):
        requests[name] = np.bincount(root, counted, log.count)[first]
    return requests
