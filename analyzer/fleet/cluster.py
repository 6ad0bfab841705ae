"""Runs the analyses on a Dask cluster. No call to Dask is trusted to return."""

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
_ASK_EVERY, _LOOK_EVERY, _CLOSE_SECONDS = 1.0, 0.02, 1.0
_MOST_FETCHES = 16
_NAMES = ("analyzer.fleet.build:BUILD", "analyzer.version:__version__")
"""What a copy says of itself. Early releases have only the second. `resolve_name`, which reads them, comes
with Python, so it runs where this package is missing."""

Result = Analysis | InputError


def run_on_cluster(files: Sequence[Path], job: Job, address: str) -> Iterator[Result]:
    """The workers must see each file at the path that it has here. If the cluster fails on the way, the
    results that have come are kept, and one and the same error stands for each of the others."""
    if stream := next((path for path in (*files, *job.more_parts) if is_stream(path)), None):
        raise InputError(stream, "a worker cannot read this stream; save its content to a file first")
    cluster = _Cluster(address)
    done: dict[int, Result] = {}
    given = 0
    try:
        cluster.check_scheduler()
        cluster.check_workers()
        try:
            with progress.task("Analysing", len(files)) as advance:
                for number, result in cluster.analyse(files, job):
                    advance(1)
                    done[number] = result
                    while given in done:
                        yield done.pop(given)
                        given += 1
        except InputError as error:
            kept = f"{given + len(done):,} of {len(files):,} traces were finished, and their results are kept"
            failure = InputError(address, f"{error.cause}. {kept}" if given or done else error.cause)
            yield from (done.get(number, failure) for number in range(given, len(files)))
    finally:
        cluster.close()


def _analyse(path: Path, job: Job, build: str) -> Result:
    if build != BUILD:  # A worker that has just joined may get a trace before it is checked.
        raise ImportError(f"its ipa-analyzer is {BUILD}")
    return analyse_file(path, job)


@dataclass
class _Sealed:
    """Unpickling it runs the analysis. A task that named this package would kill a worker that lacks it on
    arrival, unseen by us. A call of `pickle.loads` fails there like any other task."""

    path: Path
    job: Job

    def __reduce__(self) -> tuple[Any, ...]:
        return _analyse, (self.path, self.job, BUILD)


def _started(call: Callable[[], Any]) -> Future[Any]:
    """In a thread that nothing waits for, unlike those of a pool."""
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error if isinstance(error, Exception) else CancelledError())

    threading.Thread(target=work, daemon=True).start()
    return outcome


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    return _started(call).result(seconds)


def _brief(error: BaseException) -> str:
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
        self.address, self.checked = address, set[str]()
        try:
            # Dask's own limit is for a refusal, and passes first. It has none for silence.
            self.client = _within(
                _ANSWER_SECONDS, lambda: Client(address, timeout=0.8 * _ANSWER_SECONDS, set_as_default=False)
            )
        except TimeoutError:
            cause = (
                f"no Dask scheduler answered there within {_ANSWER_SECONDS:g} s; check the address and port"
            )
            raise InputError(address, cause) from None
        except Exception as error:
            raise InputError(address, f"cannot reach a Dask scheduler there: {_brief(error)}") from None

    def close(self) -> None:
        with suppress(Exception):
            _within(_CLOSE_SECONDS, self.client.close)

    def ask(self, call: Callable[[], Any]) -> Any:
        try:
            return _within(_ANSWER_SECONDS, call)
        except TimeoutError:
            raise InputError(
                self.address, f"the scheduler has not answered for {_ANSWER_SECONDS:g} s"
            ) from None
        except Exception as error:
            raise self.lost() from error

    def lost(self) -> InputError:
        return InputError(self.address, "the connection to the scheduler was lost")

    def mismatch(self, who: str, found: object) -> InputError:
        has = f"has ipa-analyzer {found}" if isinstance(found, str) else "cannot import ipa-analyzer"
        advice = f"install this copy, {BUILD}, on the scheduler and all workers, and restart them"
        return InputError(self.address, f"{who} {has}; {advice}")

    def check_scheduler(self) -> None:
        """Dask wants the same software there as here, since it may unpack what passes through."""

        def read() -> str | None:
            for name in _NAMES:
                with suppress(ImportError, AttributeError):
                    return str(self.client.run_on_scheduler(resolve_name, name))
            return None

        if (found := self.ask(read)) != BUILD:
            raise self.mismatch("the scheduler", found)

    def check_workers(self) -> None:
        """Those that are new. This also shows that the scheduler lives."""
        workers = set(self.ask(self.client.nthreads))
        if not workers:
            progress.notice("The scheduler has no workers yet. Waiting for one.")

        def read(name: str, asked: list[str]) -> dict[str, Any]:
            """A worker that is stuck or gone is the scheduler's to deal with."""
            with suppress(Exception):
                return dict(
                    _within(
                        _ANSWER_SECONDS / 2,
                        lambda: self.client.run(resolve_name, name, workers=asked, on_error="return"),
                    )
                )
            return {}

        new = sorted(workers - self.checked)
        for worker, found in read(_NAMES[0], new).items() if new else ():
            if found == BUILD:
                self.checked.add(worker)
            elif isinstance(found, str):
                raise self.mismatch(f"the worker {worker}", found)
            elif isinstance(found, ImportError | AttributeError):
                raise self.mismatch(f"the worker {worker}", read(_NAMES[1], [worker]).get(worker))

    def analyse(self, files: Sequence[Path], job: Job) -> Iterator[tuple[int, Result]]:
        """Each result is fetched as soon as it is ready, so that it outlives the cluster."""
        tasks = [pickle.dumps(_Sealed(path.absolute(), job)) for path in files]
        futures = dict(
            enumerate(self.ask(lambda: self.client.map(pickle.loads, tasks, key="analyse", pure=False)))
        )
        coming: dict[int, Future[Any]] = {}
        asked = time.monotonic()
        while futures or coming:
            ready = (number for number, future in futures.items() if future.done())
            for number in list(islice(ready, _MOST_FETCHES - len(coming))):
                coming[number] = _started(futures.pop(number).result)
            for number in [number for number, one in coming.items() if one.done()]:
                yield number, self.result(coming.pop(number), files[number])
            if (futures or coming) and time.monotonic() - asked > _ASK_EVERY:
                self.check_workers()
                asked = time.monotonic()
            time.sleep(_LOOK_EVERY)

    def result(self, fetched: Future[Any], path: Path) -> Result:
        if error := fetched.exception():
            if isinstance(error, CancelledError):
                raise self.lost()
            self.check_workers()  # If the cluster is sound, the file is at fault: it may kill each worker.
            return InputError(path, f"the cluster could not analyse it: {_brief(error)}")
        found = fetched.result()
        if isinstance(found, InputError):
            return InputError(path, found.cause, found.place)
        return replace(found, file=str(path))
