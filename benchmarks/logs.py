"""Times the reading of logs of requests beside polars, in turns, and prints a Markdown table.

python benchmarks/logs.py [service] [day] [attempts] [lines] [wrapped] [--keep FOLDER]

It writes 4 GB of inputs to a temporary folder. With --keep they stay in FOLDER, for the next run.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from speed import HERE, OURS, SAMPLE, Row, against, main, race, run

RATE = 1000
"""Requests a second."""
TIMERS = {"batch": 1.0, "web": 0.6}
PIECE = 10**6
STAMP = "2026-09-21T14:13:20.000000000Z"
READ_CSV = "import polars, sys; polars.read_csv(sys.argv[1])"
READ = (
    "import sys; from analyzer.importers import ReadOptions, open_trace; from analyzer.cli import runtime\n"
    "runtime.configure()\n"
    "for rows in open_trace(sys.argv[1], ReadOptions()).batches(): pass"
)
"""From the file to the rows that a model gets."""


def write(kind: str, count: int, file: Path) -> None:
    """Attempts in the order of their ends. One in twenty times out, and a request has up to three."""
    import numpy as np
    import polars as pl

    random, clock, left = np.random.default_rng(0), 1.79e9, count
    with file.open("wb") as out:
        while left:
            starts = clock + np.cumsum(random.exponential(1 / RATE, min(left, PIECE)))
            clock = starts[-1] + 5
            rows = pl.DataFrame({"start": starts, "id": random.integers(10**11, 10**12, len(starts))})
            rows = rows.with_columns(client=pl.Series(list(TIMERS)).gather(rows["id"] % 2))
            attempts = []
            for number in (1, 2, 3):
                timers = rows["client"].replace_strict(TIMERS).to_numpy()
                late = random.random(len(rows)) < 0.05
                quick = np.minimum(random.lognormal(-3, 0.7, len(rows)), 0.99 * timers)
                took = np.where(late, timers + random.exponential(0.001, len(rows)), quick)
                rows = rows.with_columns(end=rows["start"] + took, took=took, late=late, attempt=number)
                attempts.append(rows)
                rows = rows.filter("late").with_columns(start=pl.col("end") + 0.05)
            rows = pl.concat(attempts).sort("end").head(left)
            outcome = pl.when("late").then(pl.lit("timeout")).otherwise(pl.lit("ok"))
            table = rows.select(
                "start", "end", "client", "attempt", request_id=pl.format("r{}", "id"), outcome=outcome
            )
            if kind == "csv":
                table.write_csv(out, include_header=left == count, float_precision=6)
            elif kind == "jsonl":
                table.with_columns(pl.col("start", "end").round(6)).write_ndjson(out)
            else:
                ended, status = pl.from_epoch(pl.col("end").cast(int)), 200 + 304 * pl.col("late").cast(int)
                fields = {
                    "date": ended.dt.strftime("%d/%b/%Y:%H:%M:%S +0000"),
                    "id": pl.col("id"),
                    "status": status,
                    "msec": pl.col("end").cast(pl.Decimal(20, 3)),
                    "rt": pl.col("took").cast(pl.Decimal(20, 3)),
                }
                line = (
                    '198.51.100.7 - - [{date}] "GET /api/items?id={id} HTTP/1.1" {status} 1000 "-" '
                    '"Mozilla/5.0 (X11; Linux x86_64)" msec={msec} rt={rt} ua="10.0.0.1:80" '
                    'us="{status}" urt="{rt}"'
                )
                lines = rows.select(**fields).select(message=pl.format(line))
                message, time = pl.col("message"), pl.lit(STAMP)
                if kind == "cloudwatch":
                    lines.select(message, timestamp=time).write_csv(out, include_header=left == count)
                elif kind == "docker":
                    lines.select(log=message + "\n", stream=pl.lit("stdout"), time=time).write_ndjson(out)
                elif kind == "elasticsearch":
                    lines.select(_id=pl.lit("a"), _source=pl.struct(message, time=time)).write_ndjson(out)
                else:
                    prefix = f"{STAMP} stdout F " if kind == "cri" else ""
                    lines.select(prefix + message).write_csv(out, include_header=False, quote_style="never")
            left -= len(rows)


def log(folder: Path, kind: str, count: int) -> Path:
    """Another process writes it, since a child's peak of memory starts at its parent's."""
    file = folder / f"{count}.{kind}"
    if not file.exists():
        run([sys.executable, __file__, "--write", kind, count, made := folder / "unfinished"])
        made.rename(file)
    return file


def service(_: Path) -> Iterator[Row]:
    file = SAMPLE.with_name("checkout.csv.gz")
    whole, counted = race([*OURS, "analyze", file], [*OURS, "analyze", file, "--no-replay"])
    yield against(f"`analyze` of `{file.name}`, with headroom", whole, "`--no-replay`", counted, "5 s")


def attempts(folder: Path) -> Iterator[Row]:
    large, small = (log(folder, "csv", count) for count in (10**7, 10**6))
    polars = [sys.executable, "-c", READ_CSV, large]
    read, whole, tenth, peer = race(
        [sys.executable, "-c", READ, large],
        [*OURS, "analyze", large],
        [*OURS, "analyze", small],
        polars,
        rounds=3,
    )
    yield against("reading alone, 10 million attempts as CSV", read, "`polars.read_csv`", peer, "")
    yield against("`analyze`, the same", whole, "`polars.read_csv`", peer, "6×, 1 GiB")
    yield against("the same", whole, f"1 million, in {tenth.mebibytes:,.0f} MiB", tenth, "11×")


def lines(folder: Path) -> Iterator[Row]:
    for kind, name in (("nginx", "nginx's text"), ("jsonl", "JSON Lines")):
        small, large = race(
            *([*OURS, "analyze", log(folder, kind, count), "--no-replay"] for count in (10**6, 10**7)),
            rounds=3,
        )
        yield f"`analyze --no-replay`, a million lines of {name}", small, "", "", "5 s, 1 GiB"
        yield against("the same, 10 million lines", large, "1 million", small, "11×")


def wrapped(folder: Path) -> Iterator[Row]:
    names = {
        "cri": "CRI",
        "docker": "Docker",
        "cloudwatch": "CloudWatch's CSV",
        "elasticsearch": "Elasticsearch",
    }
    commands = ([sys.executable, "-c", READ, log(folder, kind, 10**6)] for kind in ("nginx", *names))
    bare, *others = race(*commands, rounds=3)
    for name, usage in zip(names.values(), others, strict=True):
        peer = f"bare, in {bare.mebibytes:,.0f} MiB"
        yield against(
            f"reading a million lines of nginx from {name}", usage, peer, bare, "2×, the same memory"
        )


def day(folder: Path) -> Iterator[Row]:
    if not (file := folder / "day.csv").exists():
        run([sys.executable, HERE / "day_log.py", 10**7, made := folder / "unfinished"])
        made.rename(file)
    whole, peer = race([*OURS, "analyze", file], [sys.executable, "-c", READ_CSV, file], rounds=3)
    work = "`analyze`, 10 million lines with 50 endpoints and 10 incidents"
    yield against(work, whole, "`polars.read_csv`", peer, "6×, 1 GiB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write(sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
    else:
        main(__doc__, service, day, attempts, lines, wrapped)
