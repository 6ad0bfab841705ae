"""Writes a day's log of one service: 50 endpoints on a pool of workers, with 10 incidents.

python benchmarks/day_log.py COUNT FILE
"""

import heapq
import sys
from pathlib import Path

import numba
import numpy as np
import polars as pl

ENDPOINTS, INCIDENTS = 50, 10
RATE, WORKERS, TIMEOUT = 115.0, 16, 2.0
"""Requests a second, so that ten million last a day."""
INCIDENT_SECONDS, INCIDENT_SPEED = 30.0, 0.25
PIECE = 10**6


@numba.njit
def serve(arrivals: np.ndarray, work: np.ndarray, period: float) -> np.ndarray:
    """Each attempt's request, number, start and length. One that times out is sent once more."""
    free, again = [0.0] * WORKERS, np.empty(len(arrivals), np.int64)
    rows, new, resent, failed = np.empty((2 * len(arrivals), 4)), 0, 0, 0
    while new < len(arrivals) or resent < failed:
        retry = resent < failed and (
            new == len(arrivals) or arrivals[again[resent]] + TIMEOUT < arrivals[new]
        )
        request = again[resent] if retry else new
        start = arrivals[request] + retry * TIMEOUT
        begin = max(start, free[0])
        slow = 0 <= begin % period - period / 2 < INCIDENT_SECONDS
        end = begin + work[request, int(retry)] / (INCIDENT_SPEED if slow else 1)
        if begin < start + TIMEOUT:  # Else its client has left, and the server skips it.
            heapq.heapreplace(free, min(end, start + TIMEOUT))
        rows[new + resent] = float(request), 1.0 + retry, start, min(end - start, TIMEOUT + 1e-9)
        if end - start >= TIMEOUT and not retry:
            again[failed], failed = request, failed + 1
        new, resent = new + (not retry), resent + retry
    return rows[: new + resent]


def write(count: int, file: Path) -> None:
    random = np.random.default_rng(0)
    shares, means = 1 / np.arange(3, ENDPOINTS + 3), random.permutation(np.geomspace(0.01, 0.3, ENDPOINTS))
    shares /= shares.sum()
    means *= 0.55 * WORKERS / RATE / (shares @ means)
    arrivals = np.cumsum(random.exponential(1 / RATE, count))
    endpoint = random.choice(ENDPOINTS, count, p=shares)
    work = means[endpoint, None] * random.lognormal(-0.125, 0.5, (count, 2))
    rows = serve(arrivals, work, arrivals[-1] / INCIDENTS)[:count]
    rows = rows[np.argsort(rows[:, 2] + rows[:, 3])]
    nouns = [
        first + second
        for first in ("", "saved-", "open-", "old-", "my-")
        for second in (
            "items",
            "orders",
            "carts",
            "users",
            "offers",
            "bills",
            "notes",
            "lists",
            "pages",
            "files",
        )
    ]
    with file.open("wb") as out:
        for first in range(0, count, PIECE):
            request, number, start, took = rows[first : first + PIECE].T
            request = request.astype(int)
            which, key = pl.Series(endpoint[request]), pl.Series(request * 7919 % 10**6).cast(pl.String)
            tails = pl.select(
                pl.when(which % 3 == 0)
                .then("/" + key)
                .when(which % 3 == 1)
                .then("?page=" + key)
                .otherwise(pl.lit(""))
            ).to_series()
            pl.DataFrame(
                {
                    "start_time": pl.Series(((1.79e9 + start) * 1000).astype(int)).cast(pl.Datetime("ms")),
                    "method": np.where(which % 5 == 4, "POST", "GET"),
                    "path": "/api/" + pl.Series(nouns).gather(which) + tails,
                    "status": np.where(took >= TIMEOUT, 504, 200),
                    "duration_ms": (took * 1000).round(1),
                    "request_id": request,
                    "attempt": number.astype(int),
                }
            ).write_csv(out, include_header=not first, datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ")


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
