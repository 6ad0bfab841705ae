"""Runs a function in other processes, for work that holds the GIL.

`multiprocessing` will not do for a library: it runs the caller's main module again unless that is guarded,
and a Dask worker may not use it. These workers run only this module, and take pickles on standard input. They
end when that closes, so none outlives its parent.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from queue import SimpleQueue
from typing import IO, TypeVar, cast

from analyzer.support.threads import cores

_FEWEST_JOBS = 8
"""With fewer jobs, starting the workers would take longer than they save."""
_MOST_WORKERS = 4
"""Each takes about 200 MiB, and the parent cannot split a file quickly enough for more."""

Job = TypeVar("Job")
Result = TypeVar("Result")


def map_in_processes(function: Callable[[Job], Result], jobs: Iterator[Job]) -> Generator[Result, None, None]:
    """Yield the result of each job, in order. The function, the jobs and the results must be picklable."""
    first_jobs = deque(islice(jobs, _FEWEST_JOBS))
    is_worthwhile = len(first_jobs) == _FEWEST_JOBS and cores() > 1
    jobs = chain((first_jobs.popleft() for _ in range(len(first_jobs))), jobs)  # Keeps no job that is done.
    is_embedded = not Path(sys.executable or "").name.lower().startswith("python")
    if is_embedded or not is_worthwhile:
        yield from map(function, jobs)
        return
    workers = [_start_worker() for _ in range(min(cores(), _MOST_WORKERS))]
    idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run_in_worker(job: Job) -> Result:
        worker = idle.get()
        try:
            _send((function, job), cast(IO[bytes], worker.stdin))
            return cast(Result, pickle.load(cast(IO[bytes], worker.stdout)))
        finally:
            idle.put(worker)

    def result_of(job: Job, future: Future[Result]) -> Result:
        # A worker ends at its first error. Doing the job here then raises that error, or else succeeds.
        return function(job) if future.exception() else future.result()

    threads = ThreadPoolExecutor(len(workers))
    running: deque[tuple[Job, Future[Result]]] = deque()
    try:
        for job in jobs:
            running.append((job, threads.submit(run_in_worker, job)))
            if len(running) > 2 * len(workers):
                yield result_of(*running.popleft())
        while running:
            yield result_of(*running.popleft())
    finally:
        for worker in workers:
            worker.kill()
        threads.shutdown(cancel_futures=True)
        for worker in workers:
            with suppress(BrokenPipeError), worker:  # Closes its pipes, and waits for it.
                pass


def _start_worker() -> subprocess.Popen[bytes]:
    environment = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "POLARS_MAX_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | environment,
    )


def _send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _serve() -> None:
    gc.disable()  # A job makes millions of objects and no cycles.
    while True:
        function, job = pickle.load(sys.stdin.buffer)
        _send(function(job), sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
