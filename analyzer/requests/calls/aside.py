"""Finds the endpoints that take no worker, and so are set aside: health checks, long polls and streams."""

import re
from collections.abc import Sequence

import numpy as np

from analyzer.requests.calls.log import Log, in_flight, indices_by_key
from analyzer.results.requests import Aside

_HEALTH_NAME = re.compile(
    r"health|\b(ping|ready|readyz|readiness|live|livez|liveness|alive|heartbeat)\b", re.I
)
_STREAM_NAME = re.compile(
    r"\b(ws|wss|websockets?|sockets?|sockjs|sse|streams?|streaming|cable|signalr)\b", re.I
)
_FEWEST_ATTEMPTS = 5

# Long polls and streams. The first two are multiples of the other endpoints' median latency.
_HELD_OPEN = 50.0
_SURELY_HELD_OPEN = 200.0  # No work is expected to take this long.
_FEWEST_OPEN = 3  # Each waiting client keeps one request open, so several are open at any time.
_AT_LIMIT_SHARE = 0.25  # A poll has a time limit if this share of its answers is near their 95th percentile.
_NEAR_LIMIT = 0.98
_STREAM_SPREAD = 2.5  # A stream's 95th percentile is at least so many times its median.

# Health checks. The first two are multiples of the other endpoints' median latency.
_SLOWEST_CHECK = 0.5
_SHORTEST_PERIOD = 5.0
_MOST_PROBERS = 4
_PERIOD_TOLERANCE = 0.1
_PERIODIC_SHARE = 0.8
_DELAYED = 5.0  # An attempt was delayed if it took so many times its endpoint's median, and the others'.
_FEWEST_DELAYED = 3
_DELAYED_SHARE = 0.3


def find_aside(log: Log, endpoint_of_edge: np.ndarray, names: Sequence[str]) -> list[Aside | None]:
    """Return each endpoint's kind, or None for ordinary work. `log` need not be the whole log."""
    endpoint_of = endpoint_of_edge[log.edge]
    attempts_of = indices_by_key(endpoint_of, len(names))
    counts = np.array(list(map(len, attempts_of)))
    frequent = np.flatnonzero(counts >= _FEWEST_ATTEMPTS).tolist()
    kinds: list[Aside | None] = [None] * len(names)
    if len(frequent) < 2:
        return kinds
    latency = log.latency
    medians = np.zeros(len(names) + 1)
    for endpoint in frequent:
        answers = attempts_of[endpoint][log.answered[attempts_of[endpoint]]]
        medians[endpoint] = np.median(
            latency[answers if len(answers) >= _FEWEST_ATTEMPTS else attempts_of[endpoint]]
        )

    def median_of_others(endpoint: int) -> float:
        others = [other for other in frequent if other != endpoint and not kinds[other]]
        others = [other for other in others if not _HEALTH_NAME.search(names[other])] or others
        others.sort(key=medians.__getitem__)
        cumulative = counts[others].cumsum()
        return float(medians[others[cumulative.searchsorted(cumulative[-1] / 2)]]) if others else np.nan

    for endpoint in sorted(frequent, key=medians.__getitem__, reverse=True):
        kinds[endpoint] = _kind_if_held_open(
            log, attempts_of[endpoint], names[endpoint], median_of_others(endpoint)
        )
    is_work = ~np.isin(endpoint_of, [endpoint for endpoint in frequent if kinds[endpoint]])
    for endpoint in frequent:
        if kinds[endpoint] or not medians[endpoint] <= _SLOWEST_CHECK * (usual := median_of_others(endpoint)):
            continue
        checks = attempts_of[endpoint]
        others = np.flatnonzero(is_work & (endpoint_of != endpoint))
        is_probed = _is_periodic(log.start[checks], _SHORTEST_PERIOD * usual) and not _is_periodic(
            log.start[others], 0.0
        )
        delayed = ~log.answered | (latency > _DELAYED * np.maximum(medians[endpoint_of], usual))
        if (is_probed or _HEALTH_NAME.search(names[endpoint])) and not _shares_queue(checks, others, delayed):
            kinds[endpoint] = "health check"
    # Some endpoint must be the service's work.
    return [None] * len(names) if all(kinds[endpoint] for endpoint in frequent) else kinds


def _kind_if_held_open(log: Log, attempts: np.ndarray, name: str, others_median: float) -> Aside | None:
    """Return "long poll" or "stream" if these attempts are one, and None if they are slow work.

    They are held open if they end at a fixed limit, or if more of them are open than of all other endpoints.
    The name only decides which of the two words is used.
    """
    latency = log.latency[attempts]
    median = float(np.median(latency))
    answers = latency[log.answered[attempts]]
    if not median >= _HELD_OPEN * others_median or len(answers) < _FEWEST_ATTEMPTS:
        return None
    if np.mean(answers > _NEAR_LIMIT * np.quantile(answers, 0.95)) > _AT_LIMIT_SHARE:
        return "stream" if _STREAM_NAME.search(name) else "long poll"
    weight = log.weight[attempts]
    mean_open = np.mean(in_flight(log.start[attempts], log.end[attempts], log.start[attempts]) * weight)
    dominates = mean_open >= _FEWEST_OPEN and 2 * latency @ weight >= log.latency @ log.weight
    if not dominates or median < _SURELY_HELD_OPEN * others_median:
        return None
    return (
        "stream"
        if _STREAM_NAME.search(name) or np.quantile(latency, 0.95) >= _STREAM_SPREAD * median
        else "long poll"
    )


def _is_periodic(starts: np.ndarray, shortest_period: float) -> bool:
    """Return whether the attempts come by a timer, from one prober or a few."""
    for probers in range(1, min(_MOST_PROBERS, len(starts) // _FEWEST_ATTEMPTS) + 1):
        gaps = starts[probers:] - starts[:-probers]
        period = np.median(gaps)
        if (
            period >= shortest_period
            and np.mean(np.abs(gaps - period) < _PERIOD_TOLERANCE * period) > _PERIODIC_SHARE
        ):
            return True
    return False


def _shares_queue(attempts: np.ndarray, others: np.ndarray, delayed: np.ndarray) -> bool:
    """Return whether the attempts were delayed when their neighbours on both sides were, as in one queue."""
    if len(others) < 2:
        return False
    following = others.searchsorted(attempts).clip(1, len(others) - 1)
    among_delayed = attempts[delayed[others[following - 1]] & delayed[others[following]]]
    return len(among_delayed) >= _FEWEST_DELAYED and bool(delayed[among_delayed].mean() > _DELAYED_SHARE)
