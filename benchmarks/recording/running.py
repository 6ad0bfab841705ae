"""Starts programs and stops them, and runs many recordings at once."""

import asyncio
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from plan import DURATION, Table

HERE = Path(__file__).parent
AT_ONCE = int(os.environ.get("AT_ONCE", 5))
TRIES = 3
TICK = 0.05
"""Seconds between the timers that measure how busy the machine is."""
START_UP = 60.0
"""Seconds in which a server must begin to listen."""
MOST_LATENESS = {"p99": 0.015, "most": 0.1}
"""A run whose timers fire later than these seconds is made again."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def stop(child: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()


def start(
    stack: ExitStack, command: list[Any], port: int, settings: Table | None = None, **popen_options: Any
) -> int:
    """Wait until the program listens, and return its group of processes, which ends with the stack."""
    child = subprocess.Popen(
        [str(word) for word in command],
        env=os.environ | {"SERVER": json.dumps(settings)},
        process_group=0,
        **{"cwd": HERE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | popen_options,
    )
    stack.callback(stop, child)
    limit = time.time() + START_UP
    while child.poll() is None and time.time() < limit:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return child.pid
        time.sleep(0.2)
    raise RuntimeError(f"{command} does not listen on port {port}")


def gunicorn(server: Table, module: str) -> list[Any]:
    size = "--threads" if server.get("threads") else "--workers"
    bind = f"127.0.0.1:{server['port']}"
    return [sys.executable, "-m", "gunicorn", size, server["workers"], "--bind", bind, module]


def set_zero(folder: Path) -> float:
    """Tell the servers, once they all listen, when the demand starts. Return that time."""
    zero = time.time() + 3
    (folder / "zero").write_text(str(zero))
    return zero


async def until(moment: float) -> None:
    await asyncio.sleep(moment - time.time())


async def pause(group: int, since: float, end: float) -> None:
    for moment, number in ((since, signal.SIGSTOP), (end, signal.SIGCONT)):
        await until(moment)
        os.killpg(group, number)


async def timed(jobs: Iterable[Awaitable[None]], zero: float) -> Table:
    """Run the jobs, and return how late a timer beside them fired."""
    running = asyncio.gather(*jobs)
    late = []
    for tick in range(round(DURATION / TICK)):
        await until(zero + tick * TICK)
        late.append(time.time() - zero - tick * TICK)
    await running
    return {"p99": round(statistics.quantiles(late, n=100)[-1], 4), "most": round(max(late), 4)}


def unspoiled(record: Callable[..., Table], *job: Any) -> Table:
    """Record in a process of its own, and again if a busy machine made the timers late."""
    for _ in range(TRIES):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as process:
            run = process.submit(record, *job).result()
        if all(run["lateness"][key] <= most for key, most in MOST_LATENESS.items()):
            return run
        print(job[0], "was spoiled by late timers:", run["lateness"], flush=True)
    return run | {"spoiled": True}


def record_all(record: Callable[..., Table], jobs: list[tuple[Any, ...]]) -> Iterator[Table]:
    with ThreadPoolExecutor(AT_ONCE) as pool:
        futures = []
        for number, job in enumerate(jobs):
            futures.append(pool.submit(unspoiled, record, *job))
            if number < AT_ONCE:  # Starting takes much of a core.
                time.sleep(min(DURATION / AT_ONCE, 8))
        yield from (future.result() for future in futures)


def read_expected(folder: Path) -> Table:
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "expected.json"
    return json.loads(file.read_text()) if file.exists() else {}
