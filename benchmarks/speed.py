"""Times whole processes beside their peers, in turns, and prints a Markdown table.

python benchmarks/speed.py [start] [first] [rows] [scale] [nodes] [capture] [tcp] [flows] [fleet]
    [--keep FOLDER]

It writes 2 GB of inputs to a temporary folder. With --keep they stay in FOLDER, for the next run.
"""

import argparse
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
SAMPLE = HERE.parent / "sample_traces" / "udp_real.parquet"
OURS = [sys.executable, "-m", "analyzer"]
PACKET_ROWS_PER_SECOND, FLUID_ROWS_PER_SECOND = 1650, 2.5
"""At least, of the scenario below. The second is for each node, and for the link."""
FLEET, QUIET = 24, subprocess.DEVNULL


class Usage(NamedTuple):
    seconds: float
    mebibytes: float
    processor: float
    """Seconds on all cores together, which other work on the machine changes less."""


Row = tuple[str, Usage, str, str, str]
"""The work, our usage, the peer's time, the ratio, and the target."""


def run(command: list[object], **environment: str) -> Usage:
    start = time.perf_counter()
    child = subprocess.Popen([*map(str, command)], stdout=QUIET, stderr=QUIET, env=os.environ | environment)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"{command} failed")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(time.perf_counter() - start, peak, usage.ru_utime + usage.ru_stime)


def race(*commands: list[object], rounds: int = 5) -> list[Usage]:
    """A first round, which is not counted, warms the caches."""
    return summarised([[run(command) for command in commands] for _ in range(rounds + 1)][1:])


def summarised(runs: list[list[Usage]]) -> list[Usage]:
    """Median times and highest peaks, of each place in the rounds."""
    columns = (zip(*column, strict=True) for column in zip(*runs, strict=True))
    return [
        Usage(statistics.median(wall), max(peak), statistics.median(busy)) for wall, peak, busy in columns
    ]


def against(work: str, ours: Usage, name: str, peer: Usage, target: str) -> Row:
    ratios = f"{ours.seconds / peer.seconds:.2f}× (CPU {ours.processor / peer.processor:.2f}×)"
    return work, ours, f"{name}: {peer.seconds:.2f} s", ratios, target


def trace(folder: Path, rows: int, nodes: int = 3, kind: str = "packet") -> Path:
    """A fluid log has about so many rows. A packet log is cut to just so many; it has no metadata, and polars
    writes it, as it might a user's."""
    file = folder / f"{kind}-{rows}-{nodes}.parquet"
    if not file.exists():
        rows_per_second = PACKET_ROWS_PER_SECOND if kind == "packet" else FLUID_ROWS_PER_SECOND * (nodes + 1)
        text = (
            f'kind = "{kind}"\nduration = {rows / rows_per_second}\npackets = {{size = 500}}\nlog = '
            f"{{metadata = false}}\n"
        )
        text += 'capacity = {kind = "random", mean = 500_000, hold = 0.5}\n'
        for node in range(nodes):
            place = node / (nodes - 1)
            text += f'[[nodes]]\nname = "n{node}"\ntimeout = {0.06 + 0.04 * place}\n'
            text += f"ramp = {(900_000 + 600_000 * place) / nodes}\nfloor = {120_000 / nodes}\n"
        (folder / "scenario.toml").write_text(text)
        run([*OURS, "simulate", folder / "scenario.toml", "-o", made := folder / "simulated"])
        if kind == "packet":
            rewrite = (
                "import polars as pl, sys; "
                f"pl.scan_parquet(sys.argv[1]).head({rows}).sink_parquet(sys.argv[2])"
            )
            run([sys.executable, "-c", rewrite, made, made := folder / "rewritten"])
        made.rename(file)
    return file


def start(folder: Path) -> Iterator[Row]:
    helped, sample, bare = race([*OURS, "--help"], [*OURS, "analyze", SAMPLE], [sys.executable, "-c", ""])
    yield against("`--help`", helped, "bare Python", bare, "0.3 s")
    yield "`analyze` on the sample", sample, "", "", "2 s"


def first(folder: Path) -> Iterator[Row]:
    """Each first run has an empty cache, and is set against the very next one."""
    for name in ("checkout.csv.gz", "shop.otlp.jsonl.gz", "tcp_stall.pcap.gz", "udp_real.parquet"):
        pairs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory(dir=folder) as empty:
                pairs.append(
                    [run([*OURS, "analyze", SAMPLE.with_name(name)], NUMBA_CACHE_DIR=empty) for _ in "12"]
                )
        cold, later = summarised(pairs)
        yield against(f"first `analyze` of `{name}`", cold, "a later run", later, "12×")


def rows(folder: Path) -> Iterator[Row]:
    file = trace(folder, 10**7)
    read = [sys.executable, "-c", "import polars, sys; polars.read_parquet(sys.argv[1])", file]
    plain, replayed, peer = race([*OURS, "analyze", file, "--no-replay"], [*OURS, "analyze", file], read)
    yield against("`analyze --no-replay`, 10 million rows", plain, "`polars.read_parquet`", peer, "1.5×")
    yield against("`analyze`, 10 million rows", replayed, "`polars.read_parquet`", peer, "2.5×")


def scale(folder: Path) -> Iterator[Row]:
    for flags in (["--no-replay"], []):
        large, small = race(
            *([*OURS, "analyze", trace(folder, count), *flags] for count in (10**8, 10**7)), rounds=3
        )
        work = f"`{' '.join(['analyze', *flags])}`, 100 million rows"
        yield against(work, large, "10 million", small, "11×, 1 GiB")


def nodes(folder: Path) -> Iterator[Row]:
    for kind, count in (("fluid", 10**6), ("packet", 10**7)):
        files = [trace(folder, count, nodes, kind) for nodes in (1000, 10)]
        many, few = race(
            *([*OURS, "analyze", file, "--no-replay", "--force", "--json"] for file in files), rounds=7
        )
        yield against(f"gradient, 1,000 nodes, a {kind} log of {count:,} rows", many, "10 nodes", few, "3×")


def large_capture(folder: Path) -> Path:
    file = folder.absolute() / "capture.pcap"
    if not file.exists():
        run([sys.executable, HERE / "make_capture.py", file, 10**7, 100])
    return file


def capture(folder: Path) -> Iterator[Row]:
    file = large_capture(folder)
    ours, work = [*OURS, "convert", file, "-o", folder / "converted"], "`convert`, 10 million frames"
    if shutil.which("tcptrace"):
        mine, peer = race(ours, ["tcptrace", "-n", "-l", "-r", file], rounds=7)
        yield against(work, mine, "`tcptrace -n -l -r`", peer, "0.6×, 1 GiB")
    else:
        yield work, race(ours, rounds=3)[0], "tcptrace is not installed", "", "0.6×, 1 GiB"


def tcp(folder: Path) -> Iterator[Row]:
    """Against the checkout that the variable BEFORE names, or else against `convert`, which only reads."""
    file = large_capture(folder)
    if before := os.environ.get("BEFORE"):
        name, peer, target = "before", ["env", "-C", before, *OURS, "analyze", file], "1.5×, 1 GiB"
    else:
        name, peer, target = "`convert`", [*OURS, "convert", file, "-o", folder / "converted"], "1 GiB"
    mine, other = race([*OURS, "analyze", file], peer, rounds=3)
    yield against("`analyze`, 10 million frames of TCP", mine, name, other, target)


def flows(folder: Path) -> Iterator[Row]:
    files = {count: folder / f"{count}-flows.pcap" for count in (100_000, 25_000)}
    for count, file in files.items():
        run([sys.executable, HERE / "make_capture.py", file, 21 * count, count])
    many, few = race(*([*OURS, "analyze", file] for file in files.values()), rounds=3)
    yield against("`analyze`, a capture of 100,000 short flows", many, "25,000 flows", few, "4×")


def fleet(folder: Path) -> Iterator[Row]:
    """Each worker is held to a core of its own, since one analysis would use them all."""
    if not (find_spec("distributed") and hasattr(os, "sched_setaffinity")):
        return
    (traces := folder / "fleet").mkdir(exist_ok=True)
    for number in range(FLEET):
        shutil.copy(trace(folder, 200_000), traces / f"{number}.parquet")
    (notice := folder / "scheduler.json").unlink(missing_ok=True)
    local = ["--scheduler-file", notice, "--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def dask(*arguments: object) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "dask", *map(str, [*arguments, *local])]
            stack.callback(
                (started := stack.enter_context(subprocess.Popen(command, stderr=QUIET))).terminate
            )
            return started

        scheduler = dask("scheduler", "--port", 0)
        while scheduler.poll() is None and not (notice.exists() and notice.read_text().endswith("}")):
            time.sleep(0.1)
        command = [
            *OURS,
            "analyze",
            traces,
            "--json",
            "--scheduler",
            json.loads(notice.read_text())["address"],
        ]
        timed = []
        for count, core in enumerate(sorted(os.sched_getaffinity(0))[:8], 1):
            os.sched_setaffinity(dask("worker", "--nthreads", 1, "--no-nanny").pid, {core})
            timed += race(command, rounds=3)
            if count > 1:
                work, ratio = f"{FLEET} traces on {count} Dask workers", timed[-1].seconds / timed[0].seconds
                yield work, timed[-1], f"one worker: {timed[0].seconds:.2f} s", f"{ratio:.2f}×", ""


def main(about: str, *each: Callable[[Path], Iterator[Row]]) -> None:
    parts, parser = {one.__name__: one for one in each}, argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Time | Peak memory | Peer | Ratio | Target |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for part in given.parts or parts:
            for work, ours, *rest in parts[part](folder):
                print(
                    f"| {work} | {ours.seconds:.2f} s | {ours.mebibytes:,.0f} MiB | {' | '.join(rest)} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(__doc__, start, first, rows, scale, nodes, capture, tcp, flows, fleet)
