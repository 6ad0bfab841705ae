"""Times whole processes beside their peers, in turns, and prints a Markdown table.

python benchmarks/speed.py [start] [first] [rows] [nodes] [capture] [flows] [fleet] [--keep FOLDER]

It writes about 3 GB of inputs to a temporary folder. With --keep they stay in FOLDER, and are made only once.
The part `capture` needs tcptrace, and `fleet` needs Dask.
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
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
SAMPLE = HERE.parent / "sample_traces" / "udp_real.parquet"
OURS = [sys.executable, "-m", "analyzer"]
PACKET_ROWS_PER_SECOND = 1650
"""The least that the scenario of `simulated_trace` writes in a packet log."""
FLUID_ROWS_PER_SECOND = 2.5
"""The same in a fluid log, for each node and for the link."""
FRAMES_PER_SHORT_FLOW = 21
FLEET_TRACES = 8
QUIET = subprocess.DEVNULL


class Usage(NamedTuple):
    seconds: float
    mebibytes: float
    processor: float
    """Seconds on all cores together, which other work on the machine changes less."""


Row = tuple[str, ...]
"""The cells of one line of the table."""


def run(command: list[object], **environment: str) -> Usage:
    """Run a command, and return its time and memory. Exit if it fails."""
    started = time.perf_counter()
    child = subprocess.Popen([*map(str, command)], stdout=QUIET, stderr=QUIET, env=os.environ | environment)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"{command} failed")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(time.perf_counter() - started, peak, usage.ru_utime + usage.ru_stime)


def race(*commands: list[object], rounds: int = 3) -> list[Usage]:
    """Run the commands in turns, and return the usage of each. The median drops a cold first run."""
    return summarised([[run(command) for command in commands] for _ in range(rounds)])


def summarised(rounds: list[list[Usage]]) -> list[Usage]:
    """Return each command's median times and memory over the rounds."""
    by_command = zip(*rounds, strict=True)
    return [Usage(*map(statistics.median, zip(*usages, strict=True))) for usages in by_command]


def against(work: str, ours: Usage, peer_name: str, peer: Usage) -> Row:
    """Return the table's line for our work beside a peer's."""
    return (
        work,
        f"{ours.seconds:.2f} s",
        f"{ours.mebibytes:,.0f} MiB",
        f"{peer_name}: {peer.seconds:.2f} s",
        f"{ours.seconds / peer.seconds:.2f}× (CPU {ours.processor / peer.processor:.2f}×)",
    )


def simulated_trace(folder: Path, rows: int, nodes: int = 3, kind: str = "packet") -> Path:
    """Return an event log of about so many rows, which is made unless the folder has it.

    A packet log is cut to just that length. Like a user's, it is written by polars, with no metadata.
    """
    file = folder / f"{kind}-{rows}-{nodes}.parquet"
    if file.exists():
        return file
    rows_per_second = PACKET_ROWS_PER_SECOND if kind == "packet" else FLUID_ROWS_PER_SECOND * (nodes + 1)
    lines = [
        f'kind = "{kind}"',
        f"duration = {rows / rows_per_second}",
        "packets = {size = 500}",
        "log = {metadata = false}",
        'capacity = {kind = "random", mean = 500_000, hold = 0.5}',
    ]
    for node in range(nodes):
        place = node / (nodes - 1)
        lines += ["[[nodes]]", f'name = "n{node}"', f"timeout = {0.06 + 0.04 * place}"]
        lines += [f"ramp = {(900_000 + 600_000 * place) / nodes}", f"floor = {120_000 / nodes}"]
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        scenario, simulated, rewritten = (Path(scratch, name) for name in ("scenario.toml", "whole", "cut"))
        scenario.write_text("\n".join(lines))
        run([*OURS, "simulate", scenario, "-o", simulated])
        if kind == "fluid":
            return simulated.rename(file)
        cut = f"import polars, sys; polars.scan_parquet(sys.argv[1]).head({rows}).sink_parquet(sys.argv[2])"
        run([sys.executable, "-c", cut, simulated, rewritten])
        return rewritten.rename(file)


def built_capture(folder: Path, frames: int, flows: int) -> Path:
    """Return a capture of TCP, which is made unless the folder has it."""
    file = folder / f"{frames}-frames-{flows}-flows.pcap"
    if not file.exists():
        unfinished = file.with_suffix(".partial")
        run([sys.executable, HERE / "make_capture.py", unfinished, frames, flows])
        unfinished.rename(file)
    return file


def start(folder: Path) -> Iterator[Row]:
    helped, bare_python = race([*OURS, "--help"], [sys.executable, "-c", ""], rounds=5)
    yield against("`--help`", helped, "bare Python", bare_python)


def first(folder: Path) -> Iterator[Row]:
    """Each first run has an empty cache of kernels, and is set against the very next run."""
    for name in ("tcp_stall.pcap.gz", "udp_real.parquet", "checkout.csv.gz"):
        command = [*OURS, "analyze", SAMPLE.with_name(name)]
        with tempfile.TemporaryDirectory(dir=folder) as cache:
            cold = run(command, NUMBA_CACHE_DIR=cache)
            warm = run(command, NUMBA_CACHE_DIR=cache)
        yield against(f"first `analyze` of `{name}`", cold, "a later run", warm)


def rows(folder: Path) -> Iterator[Row]:
    for millions, flags in ((10, []), (100, ["--no-replay"])):
        file = simulated_trace(folder, millions * 10**6)
        read = [sys.executable, "-c", "import polars, sys; polars.read_parquet(sys.argv[1])", file]
        ours, peer = race([*OURS, "analyze", file, *flags], read)
        command = " ".join(["analyze", *flags])
        yield against(f"`{command}`, {millions} million rows", ours, "`polars.read_parquet`", peer)


def nodes(folder: Path) -> Iterator[Row]:
    for kind, count in (("fluid", 10**6), ("packet", 10**7)):
        files = [simulated_trace(folder, count, nodes, kind) for nodes in (1000, 10)]
        many, few = race(*([*OURS, "analyze", file, "--no-replay", "--force", "--json"] for file in files))
        yield against(f"gradient, 1,000 nodes, a {kind} log of {count:,} rows", many, "10 nodes", few)


def capture(folder: Path) -> Iterator[Row]:
    file = built_capture(folder, frames=10**7, flows=100)
    converted, analysed, peer = race(
        [*OURS, "convert", file, "-o", folder / "converted"],
        [*OURS, "analyze", file],
        ["tcptrace", "-n", "-l", "-r", file],
    )
    yield against("`convert`, 10 million frames of TCP", converted, "`tcptrace -n -l -r`", peer)
    yield against("`analyze`, 10 million frames of TCP", analysed, "`tcptrace -n -l -r`", peer)


def flows(folder: Path) -> Iterator[Row]:
    files = [built_capture(folder, FRAMES_PER_SHORT_FLOW * count, count) for count in (100_000, 25_000)]
    many, few = race(*([*OURS, "analyze", file] for file in files))
    yield against("`analyze`, a capture of 100,000 short flows", many, "25,000 flows", few)


def fleet(folder: Path) -> Iterator[Row]:
    """Each worker is held to a core of its own, since one analysis would use them all."""
    traces = folder / "fleet"
    traces.mkdir(exist_ok=True)
    for number in range(FLEET_TRACES):
        shutil.copy(simulated_trace(folder, 200_000), traces / f"{number}.parquet")
    address_file = folder / "scheduler.json"
    address_file.unlink(missing_ok=True)
    local = ["--scheduler-file", address_file, "--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def dask(*arguments: object) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "dask", *map(str, [*arguments, *local])]
            process = stack.enter_context(subprocess.Popen(command, stderr=QUIET))
            stack.callback(process.terminate)
            return process

        scheduler = dask("scheduler", "--port", 0)
        while scheduler.poll() is None and not (
            address_file.exists() and address_file.read_text()[-1:] == "}"
        ):
            time.sleep(0.1)
        address = json.loads(address_file.read_text())["address"]
        usages = []
        for core in sorted(os.sched_getaffinity(0))[:2]:
            os.sched_setaffinity(dask("worker", "--nthreads", 1, "--no-nanny").pid, {core})
            usages += race([*OURS, "analyze", traces, "--json", "--scheduler", address])
    one, two = usages
    cells = against(f"{FLEET_TRACES} traces on 2 Dask workers", two, "one worker", one)
    yield *cells[:-1], f"{two.seconds / one.seconds:.2f}×"  # The workers' CPU time is not seen from here.


def main(about: str, *parts: Callable[[Path], Iterator[Row]]) -> None:
    """Print the table of the parts that the command line names, or of all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the inputs there, for the next run")
    given = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Time | Peak memory | Peer | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in given.parts or by_name:
            for cells in by_name[name](folder):
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(__doc__, start, first, rows, nodes, capture, flows, fleet)
