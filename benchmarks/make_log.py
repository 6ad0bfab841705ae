"""Writes a log of attempts in the order of their ends. One in twenty times out and is retried.

python benchmarks/make_log.py jsonl|nginx|cri|docker|cloudwatch|elasticsearch COUNT FILE

The last four are nginx's lines within a platform's wrapper.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

RATE = 1000
"""Requests a second."""
TIMEOUTS = {"batch": 1.0, "web": 0.6}
RETRY_WAIT = 0.05
WRAPPER_TIME = "2026-09-21T14:13:20.000000000Z"
NGINX_LINE = (
    '198.51.100.7 - - [{date}] "GET /api/items?id={id} HTTP/1.1" {status} 1000 "-" '
    '"Mozilla/5.0 (X11; Linux x86_64)" msec={msec} rt={rt} ua="10.0.0.1:80" us="{status}" urt="{rt}"'
)


def draw_attempts(count: int) -> pl.DataFrame:
    random = np.random.default_rng(0)
    starts = 1.79e9 + np.cumsum(random.exponential(1 / RATE, count))
    rows = pl.DataFrame({"start": starts, "id": random.integers(10**11, 10**12, count)})
    rows = rows.with_columns(client=pl.Series(list(TIMEOUTS)).gather(rows["id"] % 2))
    attempts = []
    for number in (1, 2, 3):
        timeout = rows["client"].replace_strict(TIMEOUTS).to_numpy()
        timed_out = random.random(len(rows)) < 0.05
        reply_time = np.minimum(random.lognormal(-3, 0.7, len(rows)), 0.99 * timeout)
        latency = np.where(timed_out, timeout + random.exponential(0.001, len(rows)), reply_time)
        rows = rows.with_columns(
            end=rows["start"] + latency, latency=latency, timed_out=timed_out, attempt=number
        )
        attempts.append(rows)
        rows = rows.filter("timed_out").with_columns(start=pl.col("end") + RETRY_WAIT)
    return pl.concat(attempts).sort("end").head(count)


def write_json_lines(attempts: pl.DataFrame, file: Path) -> None:
    attempts.select(
        pl.col("start", "end").round(6),
        "client",
        "attempt",
        request_id=pl.format("r{}", "id"),
        outcome=pl.when("timed_out").then(pl.lit("timeout")).otherwise(pl.lit("ok")),
    ).write_ndjson(file)


def write_nginx(attempts: pl.DataFrame, wrapper: str, file: Path) -> None:
    lines = attempts.select(
        "id",
        date=pl.from_epoch(pl.col("end").cast(int)).dt.strftime("%d/%b/%Y:%H:%M:%S +0000"),
        status=pl.when("timed_out").then(504).otherwise(200),
        msec=pl.col("end").cast(pl.Decimal(20, 3)),
        rt=pl.col("latency").cast(pl.Decimal(20, 3)),
    ).select(message=pl.format(NGINX_LINE))
    message = pl.col("message")
    time = pl.lit(WRAPPER_TIME)
    if wrapper == "cloudwatch":
        lines.select(message, timestamp=time).write_csv(file)
    elif wrapper == "docker":
        lines.select(log=message + "\n", stream=pl.lit("stdout"), time=time).write_ndjson(file)
    elif wrapper == "elasticsearch":
        lines.select(_id=pl.lit("a"), _source=pl.struct(message, time=time)).write_ndjson(file)
    else:
        prefix = f"{WRAPPER_TIME} stdout F " if wrapper == "cri" else ""
        lines.select(prefix + message).write_csv(file, include_header=False, quote_style="never")


if __name__ == "__main__":
    kind, count, path = sys.argv[1:]
    if kind == "jsonl":
        write_json_lines(draw_attempts(int(count)), Path(path))
    else:
        write_nginx(draw_attempts(int(count)), kind, Path(path))
