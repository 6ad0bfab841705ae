"""Logs with known trouble, from a queue that is simulated here and shares nothing with the engine."""

import heapq

import numpy as np
import polars as pl

from analyzer.assess import Reading as Asked
from analyzer.assess import open_source
from analyzer.requests.calls.reading import LogSummary
from analyzer.support.parameters import Parameters
from analyzer.trace.stretch import Stretch

MORNING = 1_790_064_000
"""2026-09-22T08:00:00Z"""
ROUTES = {"/items/1": (0.7, 0.05), "/search": (0.3, 0.2)}
"""Share and mean work. With 20 requests a second, they keep 4 workers half busy."""


def during(*stretches):
    """A factor over time, from (start, length, factor)."""
    return lambda time: next((factor for start, length, factor in stretches if 0 <= time - start < length), 1)


def service_log(duration=300, rate=20, speed=(), demand=(), attempts=2, timeout=1.0, workers=4, seed=1):
    """The workers serve in order of arrival, and do not notice that a client has left."""
    random, pace, load = np.random.default_rng(seed), during(*speed), during(*demand)
    most = max([1, *(factor for *_, factor in demand)])
    starts = np.sort(random.uniform(0, duration, int(most * rate * duration)))
    starts = [start for start in starts.tolist() if random.random() * most < load(start)]
    paths = random.choice(list(ROUTES), len(starts), p=[share for share, _ in ROUTES.values()])
    agenda, free, rows = [(start, request, 1) for request, start in enumerate(starts)], [0.0] * workers, []
    while agenda:
        start, request, attempt = heapq.heappop(agenda)
        done, work = max(start, free[0]), ROUTES[paths[request]][1] * random.gamma(4, 1 / 4)
        while work > 1e-9:
            step = min(work / pace(done), 0.25)
            done, work = done + step, work - step * pace(done)
        heapq.heapreplace(free, done)
        answered = done - start <= timeout
        rows.append((start, min(done - start, timeout), paths[request], f"r{request}", attempt, answered))
        if not answered and attempt < attempts:
            heapq.heappush(agenda, (start + timeout + 0.001, request, attempt + 1))
    start, latency, path, request, attempt, answered = map(np.array, zip(*rows, strict=True))
    return rows_of(start, latency, path, np.where(answered, "ok", "timeout"), request, attempt)


def rows_of(start, latency, path, outcome="ok", request=None, attempt=1):
    request = [f"{path}{time}" for time in start] if request is None else request
    columns = {"start_s": MORNING + np.asarray(start, float), "latency_s": latency, "path": path}
    return pl.DataFrame(columns | {"outcome": outcome, "request_id": request, "attempt": attempt}).cast(
        {"attempt": pl.Int64}
    )


def read(*tables, **parameters):
    trace = open_source(pl.concat(tables).sort("start_s"), Asked())
    return LogSummary(Stretch(trace), Parameters(**parameters))
