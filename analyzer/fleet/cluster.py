"""Runs the analyses on a Dask cluster. Any call to Dask may hang, so each has a time limit."""

import logging
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from analyzer.fleet.build import BUILD
from analyzer.fleet.run import Job, analyse_file
from analyzer.importers.stored import is_stream
from analyzer.results.analysis import Analysis
from analyzer.support import progress
from analyzer.support.errors import InputError

_ANSWER_SECONDS = 10.0
"""The scheduler has this long to answer, at the start and at any time after."""
_ASK_EVERY = 1.0
"""Seconds between checks that the scheduler lives, and that new workers have this package."""
_POLL_SECONDS = 0.02
_CLOSE_SECONDS = 1.0
_MOST_FETCHES = 16
"""Results that are fetched at once. Each takes a thread."""
_BUILD_NAME = "analyzer.fleet.build:BUILD"
"""It is read remotely with `resolve_name`, which also runs where this package is missing."""

Result = Analysis | InputError


def run_on_cluster(files: Sequence[Path], job: Job, address: str) -> Iterator[Result]:
    """Yield the result of each file, in order. The workers must see each file at the path that it has here.

    If the cluster fails, finished results are still yielded, and one error object stands for all the others.
    """
    if stream := next((path for path in (*files, *job.more_parts) if is_stream(path)), None):
        raise InputError(stream, "a worker cannot read this stream; save its content to a file first")
    cluster = _Cluster(address)
    done: dict[int, Result] = {}
    yielded = 0
    try:
        cluster.check_scheduler()
        cluster.check_workers()
        try:
            with progress.task("Analysing", len(files)) as advance:
                for number, result in cluster.analyse(files, job):
                    advance(1)
                    done[number] = result
                    while yielded in done:
                        yield done.pop(yielded)
                        yielded += 1
        except InputError as error:
            kept = (
                f"{yielded + len(done):,} of {len(files):,} traces were finished, and their results are kept"
            )
            failure = InputError(address, f"{error.cause}. {kept}" if yielded or done else error.cause)
            yield from (done.get(number, failure) for number in range(yielded, len(files)))
    finally:
        cluster.close()


def _analyse(path: Path, job: Job, build: str) -> Result:
    if build != BUILD:  # A worker that has just joined may get a trace before it is checked.
        raise ImportError(f"its ipa-analyzer is {BUILD}")
    return analyse_file(path, job)


@dataclass
class _PickledTask:
    """An analysis that runs when it is unpickled.

    A task that named this package would kill a worker that lacks it on arrival, and we would not learn why.
    A call of `pickle.loads` fails there like any other task.
    """

    path: Path
    job: Job

    def __reduce__(self) -> tuple[Any, ...]:
        return _analyse, (self.path, self.job, BUILD)


def _in_background(call: Callable[[], Any]) -> Future[Any]:
    """Start the call in a daemon thread, and return its future. A pool's thread would hold up the exit."""
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error if isinstance(error, Exception) else CancelledError())

    threading.Thread(target=work, daemon=True).start()
    return outcome


def _with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    return _in_background(call).result(seconds)


def _first_line(error: BaseException) -> str:
    return (str(error).strip().partition("\n")[0] or type(error).__name__)[:200]


class _Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler", "this needs Dask: install the extra 'cluster'") from None
        # Dask logs a traceback for each lost connection, also after it is closed. We say it once.
        for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        warnings.filterwarnings("ignore", module=r"distributed\.")
        self.address = address
        self.checked: set[str] = set()
        try:
            # Dask's own timeout covers a refused connection, and is set to end first. Ours covers silence.
            self.client = _with_timeout(
                _ANSWER_SECONDS, lambda: Client(address, timeout=0.8 * _ANSWER_SECONDS, set_as_default=False)
            )
        except TimeoutError:
            cause = (
                f"no Dask scheduler answered there within {_ANSWER_SECONDS:g} s; check the address and port"
            )
            raise InputError(address, cause) from None
        except Exception as error:
            raise InputError(address, f"cannot reach a Dask scheduler there: {_first_line(error)}") from None

    def close(self) -> None:
        with suppress(Exception):
            _with_timeout(_CLOSE_SECONDS, self.client.close)

    def ask(self, call: Callable[[], Any]) -> Any:
        """Return the result of a call to the scheduler. Raise an InputError if it hangs or fails."""
        try:
            return _with_timeout(_ANSWER_SECONDS, call)
        except TimeoutError:
            raise InputError(
                self.address, f"the scheduler has not answered for {_ANSWER_SECONDS:g} s"
            ) from None
        except Exception as error:
            raise self.lost() from error

    def lost(self) -> InputError:
        return InputError(self.address, "the connection to the scheduler was lost")

    def mismatch(self, who: str, build: object) -> InputError:
        has = f"has ipa-analyzer {build}" if isinstance(build, str) else "cannot import this ipa-analyzer"
        advice = f"install this copy, {BUILD}, on the scheduler and all workers, and restart them"
        return InputError(self.address, f"{who} {has}; {advice}")

    def check_scheduler(self) -> None:
        """Refuse a scheduler with another copy of this package. It may unpickle what passes through it."""

        def read_build() -> str | None:
            with suppress(ImportError, AttributeError):
                return str(self.client.run_on_scheduler(resolve_name, _BUILD_NAME))
            return None

        if (build := self.ask(read_build)) != BUILD:
            raise self.mismatch("the scheduler", build)

    def check_workers(self) -> None:
        """Refuse new workers with another copy of this package. This also shows that the scheduler lives."""
        workers = set(self.ask(self.client.nthreads))
        if not workers:
            progress.notice("The scheduler has no workers yet. Waiting for one.")
        builds: dict[str, Any] = {}
        if new := sorted(workers - self.checked):
            with suppress(Exception):  # The scheduler deals with a worker that is stuck or gone.
                builds = _with_timeout(
                    _ANSWER_SECONDS / 2,
                    lambda: self.client.run(resolve_name, _BUILD_NAME, workers=new, on_error="return"),
                )
        for worker, build in builds.items():
            if build == BUILD:
                self.checked.add(worker)
            elif isinstance(build, str | ImportError | AttributeError):
                raise self.mismatch(f"the worker {worker}", build)

    def analyse(self, files: Sequence[Path], job: Job) -> Iterator[tuple[int, Result]]:
        """Yield each file's index and result as soon as it is ready, so that it outlives the cluster."""
        tasks = [pickle.dumps(_PickledTask(path.absolute(), job)) for path in files]
        futures = dict(
            enumerate(self.ask(lambda: self.client.map(pickle.loads, tasks, key="analyse", pure=False)))
        )
        fetching: dict[int, Future[Any]] = {}
        last_check = time.monotonic()
        while futures or fetching:
            ready = (number for number, future in futures.items() if future.done())
            for number in list(islice(ready, _MOST_FETCHES - len(fetching))):
                fetching[number] = _in_background(futures.pop(number).result)
            for number in [number for number, fetch in fetching.items() if fetch.done()]:
                yield number, self.result(fetching.pop(number), files[number])
            if (futures or fetching) and time.monotonic() - last_check > _ASK_EVERY:
                self.check_workers()
                last_check = time.monotonic()
            time.sleep(_POLL_SECONDS)

    def result(self, fetched: Future[Any], path: Path) -> Result:
        if error := fetched.exception():
            if isinstance(error, CancelledError):
                raise self.lost()
            self.check_workers()  # If the cluster is sound, the file is at fault: it may kill each worker.
            return InputError(path, f"the cluster could not analyse it: {_first_line(error)}")
        result = fetched.result()  # It names the file by its absolute path, and not as the user did.
        if isinstance(result, InputError):
            return InputError(path, result.cause, result.place)
        return replace(result, file=str(path))
