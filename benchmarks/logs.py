"""Times the work on logs of requests beside its peers, in turns, and prints a Markdown table.

python benchmarks/logs.py [service] [day] [lines] [wrapped] [--keep FOLDER]

It writes 2 GB of inputs to a temporary folder. With --keep they stay in FOLDER, and are made only once.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from speed import HERE, OURS, SAMPLE, Row, against, main, race, run

LINES = 10**6
WRAPPERS = {
    "cri": "CRI",
    "docker": "Docker's JSON",
    "cloudwatch": "CloudWatch's CSV",
    "elasticsearch": "Elasticsearch's hits",
}
READ_ONLY = (
    "import sys; from analyzer.importers import ReadOptions, open_trace; from analyzer.cli import runtime\n"
    "runtime.configure()\n"
    "for rows in open_trace(sys.argv[1], ReadOptions()).batches(): pass"
)
"""A program that goes from the file to the rows that a model gets."""


def made_once(file: Path, script: str, *arguments: object) -> Path:
    """Return the file, which a script here writes unless it exists.

    It is written by another process, since a child's peak of memory starts at its parent's.
    """
    if not file.exists():
        unfinished = file.with_suffix(".partial")
        run([sys.executable, HERE / script, *arguments, unfinished])
        unfinished.rename(file)
    return file


def log_file(folder: Path, kind: str) -> Path:
    return made_once(folder / f"{LINES}.{kind}", "make_log.py", kind, LINES)


def in_polars(call: str, file: Path) -> list[object]:
    return [sys.executable, "-c", f"import polars, sys; file = sys.argv[1]; polars.{call}", file]


def service(folder: Path) -> Iterator[Row]:
    file = SAMPLE.with_name("checkout.csv.gz")
    whole, without_replays = race([*OURS, "analyze", file], [*OURS, "analyze", file, "--no-replay"])
    yield against(f"`analyze` of `{file.name}`, with headroom", whole, "`--no-replay`", without_replays)


def day(folder: Path) -> Iterator[Row]:
    file = made_once(folder / "day.csv", "day_log.py", 10**7)
    ours, peer = race([*OURS, "analyze", file], in_polars("read_csv(file)", file))
    work = "`analyze`, a day's log: 10 million lines with 50 endpoints and 10 incidents"
    yield against(work, ours, "`polars.read_csv`", peer)


def lines(folder: Path) -> Iterator[Row]:
    for kind, name, reader, options in (
        ("nginx", "nginx's text", "read_csv", "separator=' ', has_header=False, quote_char=None"),
        ("jsonl", "JSON Lines", "read_ndjson", ""),
    ):
        file = log_file(folder, kind)
        ours, peer = race(
            [*OURS, "analyze", file, "--no-replay"], in_polars(f"{reader}(file, {options})", file)
        )
        yield against(f"`analyze --no-replay`, a million lines of {name}", ours, f"`polars.{reader}`", peer)


def wrapped(folder: Path) -> Iterator[Row]:
    files = [log_file(folder, kind) for kind in ("nginx", *WRAPPERS)]
    bare, *others = race(*([sys.executable, "-c", READ_ONLY, file] for file in files))
    for name, usage in zip(WRAPPERS.values(), others, strict=True):
        yield against(f"reading a million lines of nginx within {name}", usage, "the bare log", bare)


if __name__ == "__main__":
    main(__doc__, service, day, lines, wrapped)
