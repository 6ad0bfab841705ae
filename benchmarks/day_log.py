"""Writes a day's log of one service: 50 endpoints on a pool of workers, with 10 incidents.

python benchmarks/day_log.py COUNT FILE
"""

import heapq
import sys
from pathlib import Path

import numba
import numpy as np
import polars as pl

ENDPOINTS = 50
RATE = 115.0
"""Requests a second, so that ten million last a day."""
WORKERS = 16
UTILISATION = 0.55
TIMEOUT = 2.0
INCIDENTS = 10
INCIDENT_SECONDS = 30.0
INCIDENT_SPEED = 0.25
ROWS_PER_WRITE = 10**6
PREFIXES = ("", "saved-", "open-", "old-", "my-")
NOUNS = ("items", "orders", "carts", "users", "offers", "bills", "notes", "lists", "pages", "files")


@numba.njit
def serve(arrivals: np.ndarray, work: np.ndarray, period: float) -> np.ndarray:
    """Return each attempt's request, number, start and latency. One that times out is sent once more."""
    free_at = [0.0] * WORKERS
    to_retry = np.empty(len(arrivals), np.int64)
    rows = np.empty((2 * len(arrivals), 4))
    sent = resent = timed_out = 0
    while sent < len(arrivals) or resent < timed_out:
        is_retry = resent < timed_out and (
            sent == len(arrivals) or arrivals[to_retry[resent]] + TIMEOUT < arrivals[sent]
        )
        request = to_retry[resent] if is_retry else sent
        start = arrivals[request] + is_retry * TIMEOUT
        served_from = max(start, free_at[0])
        in_incident = 0 <= served_from % period - period / 2 < INCIDENT_SECONDS
        end = served_from + work[request, int(is_retry)] / (INCIDENT_SPEED if in_incident else 1)
        if served_from < start + TIMEOUT:  # Otherwise its client has left, and the server skips it.
            heapq.heapreplace(free_at, min(end, start + TIMEOUT))
        rows[sent + resent] = float(request), 1.0 + is_retry, start, min(end - start, TIMEOUT + 1e-9)
        if end - start >= TIMEOUT and not is_retry:
            to_retry[timed_out] = request
            timed_out += 1
        resent += is_retry
        sent += not is_retry
    return rows[: sent + resent]


def as_table(rows: np.ndarray, endpoint_of_request: np.ndarray) -> pl.DataFrame:
    """Return the log's lines. A third of the endpoints have an id in their path, and a third have a query."""
    request, number, start, latency = rows.T
    request = request.astype(int)
    endpoint = pl.Series(endpoint_of_request[request])
    key = pl.Series(request * 7919 % 10**6).cast(pl.String)
    names = pl.Series([prefix + noun for prefix in PREFIXES for noun in NOUNS])
    tail = pl.when(endpoint % 3 == 0).then("/" + key).when(endpoint % 3 == 1).then("?page=" + key)
    return pl.DataFrame(
        {
            "start_time": pl.Series(((1.79e9 + start) * 1000).astype(int)).cast(pl.Datetime("ms")),
            "method": np.where(endpoint % 5 == 4, "POST", "GET"),
            "path": "/api/" + names.gather(endpoint) + pl.select(tail).to_series().fill_null(""),
            "status": np.where(latency >= TIMEOUT, 504, 200),
            "duration_ms": (latency * 1000).round(1),
            "request_id": request,
            "attempt": number.astype(int),
        }
    )


def write(count: int, file: Path) -> None:
    random = np.random.default_rng(0)
    shares = 1 / np.arange(3, ENDPOINTS + 3)
    shares /= shares.sum()
    mean_work = random.permutation(np.geomspace(0.01, 0.3, ENDPOINTS))
    mean_work *= UTILISATION * WORKERS / RATE / (shares @ mean_work)
    arrivals = np.cumsum(random.exponential(1 / RATE, count))
    endpoint = random.choice(ENDPOINTS, count, p=shares)
    work = mean_work[endpoint, None] * random.lognormal(-0.125, 0.5, (count, 2))
    rows = serve(arrivals, work, arrivals[-1] / INCIDENTS)[:count]
    _, _, start, latency = rows.T
    rows = rows[np.argsort(start + latency)]
    with file.open("wb") as out:
        for first in range(0, count, ROWS_PER_WRITE):
            table = as_table(rows[first : first + ROWS_PER_WRITE], endpoint)
            table.write_csv(out, include_header=first == 0, datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ")


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
