"""Compiles on the other cores the kernels that a first run will need, and leaves them in the cache.

Only the command line does so: a library should start no process. Workers start only if the cache is empty or
lacks a kernel of a plan, so later runs have none. Whatever goes wrong with one, the kernel is compiled here.
"""

import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from analyzer.support.compiling import plans
from analyzer.support.threads import cores

if TYPE_CHECKING:
    from subprocess import Popen

_MOST_WORKERS = 3
"""The largest kernel is about a quarter of the work, so more would gain nothing."""
_PATIENCE_SECONDS = 30.0
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; from analyzer.support.compiling import worker; worker.serve()"
)


class Crew:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.processes: list[Popen[str]] = []
        self.plans: list[plans.Plan] = []
        self.called: list[str] = []
        self.taken: set[str] = set()
        self.at_workers: set[str] = set()
        self.started = self.stopped = self.filling_in = False

    def start(self, missing: str | None = None) -> None:
        import subprocess

        with suppress(Exception):  # There may be no memory for a process, or no interpreter to run.
            self.plans = self.plans or list(plans.read().values())
            if missing and not any(missing in plan for plan in self.plans):
                return
            self.started = True
            for _ in range(min(cores() - 1, _MOST_WORKERS)):
                process = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                )
                self.processes.append(process)
                threading.Thread(target=self.feed, args=(process,), daemon=True).start()

    def waiting(self) -> list[tuple[str, plans.Entry]]:
        """The kernels still to come in every plan that fits the calls so far, the smallest first."""
        fitting = self.plans
        for name in self.called:
            fitting = [plan for plan in fitting if name in plan] or fitting
        if not (fitting and self.called):
            return []
        order = list(fitting[0])
        first = min((order.index(name) for name in self.called if name in order), default=len(order))
        sure = [name for name in order[first:] if all(name in plan for plan in fitting)]
        entries = [(name, fitting[0][name]) for name in sure if name not in self.taken]
        return sorted(entries, key=lambda pair: pair[1]["size"])

    def feed(self, process: "Popen[str]") -> None:
        assert process.stdin is not None
        assert process.stdout is not None
        alive = bool(process.stdout.readline())
        while alive:
            with self.changed:
                self.changed.wait_for(lambda: self.stopped or self.waiting())
                if self.stopped:
                    break
                name, entry = self.waiting()[-1]
                self.taken.add(name)
                self.at_workers.add(name)
            alive = False
            with suppress(OSError, ValueError):
                print(json.dumps([name, entry]), file=process.stdin, flush=True)
                alive = bool(process.stdout.readline())
            with self.changed:
                self.at_workers.discard(name)
                self.changed.notify_all()
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                pipe.close()

    def wait_for(self, name: str) -> None:
        """Only the thread that holds numba's lock comes here."""
        while not self.filling_in:
            with self.changed:
                if not (self.started or self.stopped):
                    self.start(name)
                if name not in self.at_workers:
                    return
                if not (waiting := self.waiting()):
                    self.changed.wait_for(lambda: name not in self.at_workers, _PATIENCE_SECONDS)
                    return
                self.taken.add(waiting[0][0])
            self.filling_in = True
            plans.compile_ahead(*waiting[0])
            self.filling_in = False

    def stop(self) -> None:
        with self.changed:
            self.stopped = True
            self.changed.notify_all()
        for process in self.processes:
            process.kill()
            process.wait()


_crew: Crew | None = None


@contextmanager
def allowed(kernels_expected: bool) -> Iterator[None]:
    global _crew
    if cores() < 2 or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        yield
        return
    _crew = crew = Crew()
    try:
        if kernels_expected and _cache_is_empty():  # They can then import numba while this process does.
            crew.start()
        yield
    finally:
        _crew = None
        crew.stop()


def _cache_is_empty() -> bool:
    """Whether that is plain without numba, which takes a while to import."""
    given = os.environ.get("NUMBA_CACHE_DIR")
    folder, files = (Path(given), "*/*.nbc") if given else (Path(__file__).parents[2], "*/__pycache__/*.nbc")
    with suppress(OSError):
        return os.access(folder if folder.exists() else folder.parent, os.W_OK) and not any(
            folder.glob(files)
        )
    return False


def note_call(name: str) -> None:
    """This kernel is needed now, so no worker is to begin it."""
    if (crew := _crew) and not crew.filling_in:
        with crew.changed:
            crew.called.append(name)
            crew.taken.add(name)
            crew.changed.notify_all()


def wait_for(name: str) -> bool:
    """The cache lacks this kernel. While a worker is at it, compile others. Says whether to look again."""
    if crew := _crew:
        crew.wait_for(name)
    return crew is not None
