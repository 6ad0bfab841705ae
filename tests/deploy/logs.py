"""Small logs of a service that is never busy, but loses some attempts."""

import numpy as np
import polars as pl

SITE = {"GET /quick": (0.3, 3), "GET /report": (0.6, 3), "POST /orders": (0.6, 1)}
"""Each endpoint's timeout and attempts."""


def lossy_log(file, endpoints=SITE, servers=3, lost=0.3, errors=0.0, count=300):
    random, rows = np.random.default_rng(1), []
    for request, start in enumerate(np.sort(random.uniform(0, 200, count))):
        endpoint = list(endpoints)[request % len(endpoints)]
        timeout, attempts = endpoints[endpoint]
        for attempt in range(attempts):
            outcome = random.choice(["timeout", "error", "ok"], p=[lost, errors, 1 - lost - errors])
            end = start + (timeout if outcome == "timeout" else random.uniform(0.2, 0.8) * timeout)
            rows.append((start, end, request, attempt + 1, outcome, endpoint, f"s{random.integers(servers)}"))
            if outcome == "ok":
                break
            start = end + 0.001
    names = ["start_s", "end_s", "request_id", "attempt", "outcome", "endpoint", "server"]
    pl.DataFrame(rows, names, orient="row").write_csv(file)
    return file
