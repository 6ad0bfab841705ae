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
_SHORTEST = 2.0**-17
_OCTAVES = 30
_PER_OCTAVE = 32
"""The bins of the histograms of latency, within which a quantile is interpolated."""
_WAS_ANSWERED = int(Ending.ANSWERED)
_BINS = 64
"""Of the run's time. A storm fills an eighth of them."""
_FEWEST = 10
"""So few requests make no storm."""
_RETRIED = 1.2
_DEMAND_FALLS = 0.75
"""A collapse is a storm if it has so many attempts a request, and ends only when demand is at this share."""


class Scoring(NamedTuple):
    """How the requests of a log and of its replays are counted."""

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
    """Whether retries ran away, and were cut short."""

    @property
    def requests(self) -> float:
        return float(self.per_edge[REQUESTS].sum())


def measure(requests: np.ndarray, scoring: Scoring, deadline: np.ndarray | None = None) -> Measures:
    """Return the measures of `REQUEST` records. `deadline` is each edge's."""
    edges = len(scoring.group)
    groups = max(int(scoring.group.max()), 0) + 1
    per_edge = np.zeros((edges, 6))
    over_time = np.zeros((_BINS, 3))
    latencies = np.zeros((groups + 1, _PER_OCTAVE * _OCTAVES))
    limits = np.full(edges, np.inf) if deadline is None else deadline
    group = frozen(scoring.group.astype(np.int64))
    times, weights = map(frozen, scoring.weights)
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
    totals = per_edge.sum(axis=0)
    p99 = _p99(latencies)
    shares = totals / totals[REQUESTS] if totals[REQUESTS] else np.ones(6)
    return Measures(
        success=float(shares[ANSWERED]),
        attempts_per_request=float(shares[ATTEMPTS]),
        p99=float(p99[-1]) if p99[-1] > 0 else 0.0,
        storm=_is_storm(over_time, 0.0 if scoring.errors is None else scoring.errors),
        within_deadline=float(shares[IN_TIME]),
        per_edge=per_edge.T,
        group_p99=p99[:-1],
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
    """Add each request to the last three arrays. A row of `over_time` has requests, answers and attempts."""
    step = 0
    for request in requests:
        if group[request.edge] < 0:
            continue
        while step and times[step] > request.opened:
            step -= 1
        while step + 1 < len(times) and times[step + 1] <= request.opened:
            step += 1
        weight = weights[step]
        latency = request.end - request.opened
        answered = request.ending == _WAS_ANSWERED
        counts = per_edge[request.edge]
        counts[REQUESTS] += weight
        counts[ANSWERED] += weight * answered
        counts[IN_TIME] += weight * (answered and latency <= deadline[request.edge])
        counts[TIMEOUTS] += weight * request.timeouts
        counts[FAILURES] += weight * request.failures
        counts[ATTEMPTS] += weight * request.attempts
        moment = over_time[min(max(int(request.opened / duration * _BINS), 0), _BINS - 1)]
        moment[0] += 1
        moment[1] += answered
        moment[2] += request.attempts
        cell = int(min(np.log2(max(latency / _SHORTEST, 1.0)) * _PER_OCTAVE, latencies.shape[1] - 1))
        latencies[group[request.edge], cell] += weight
        latencies[-1, cell] += weight


def _p99(latencies: np.ndarray) -> np.ndarray:
    """Return the p99 of each row's histogram, or NaN for an empty one."""
    sums = latencies.cumsum(axis=1)
    rows = np.arange(len(latencies))
    wanted = 0.99 * sums[:, -1]
    cell = (sums >= wanted[:, None]).argmax(axis=1)
    beyond = ratio(sums[rows, cell] - wanted, latencies[rows, cell])
    return np.asarray(_SHORTEST * 2 ** ((cell + 1 - beyond) / _PER_OCTAVE))


def errors_over_time(failed: np.ndarray, opened: np.ndarray, duration: float) -> np.ndarray:
    """Return `Scoring.errors`, from the starts of the requests that met such an error, and of all."""
    errors, requests = (
        np.histogram(times.clip(0, duration), _BINS, (0, duration))[0] for times in (failed, opened)
    )
    return np.asarray(np.minimum(errors / np.maximum(requests, 1), 1))


def _is_storm(over_time: np.ndarray, errors: np.ndarray | float) -> bool:
    """Whether under half of the requests that errors spare are answered in the last eighth of the run. It is
    a storm too if that is so in an earlier eighth, amid retries, and until demand falls."""
    requests, answered, attempts = over_time.T
    eighth = _BINS // 8
    spared = requests * (1 - errors)
    if spared[-eighth:].sum() > max(2 * answered[-eighth:].sum(), _FEWEST):
        return True
    collapsed = 2 * answered < spared
    if np.count_nonzero(collapsed) < eighth:
        return False
    runs = np.flatnonzero(np.diff(collapsed, prepend=False, append=False)).reshape(-1, 2)
    return any(
        attempts[first:last].sum() > _RETRIED * requests[first:last].sum()
        and requests[last - 1 : last + 3].mean() < _DEMAND_FALLS * requests[first : first + eighth].mean()
        for first, last in runs
        if last - first >= eighth
    )


def as_requests(log: Log) -> np.ndarray:
    """Return the log's requests as `REQUEST` records."""
    first, answered, latency = log.requests()
    root = log.root
    requests = np.zeros(len(first), REQUEST)
    requests["opened"] = log.opened[first]
    requests["end"] = log.opened[first] + latency
    requests["edge"] = log.edge[first]
    requests["ending"] = np.where(answered, Ending.ANSWERED, Ending.TIMED_OUT)
    for name, counted in (("attempts", None), ("timeouts", log.timed_out), ("failures", log.failed)):
        requests[name] = np.bincount(root, counted, log.count)[first]
    return requests
