"""Runs the analysis of each trace. One bad file does not lose the rest."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from analyzer.assess import Reading, fit, flow_study
from analyzer.common.model import Depth
from analyzer.importers import open_trace
from analyzer.importers.ahead import HeadStart
from analyzer.importers.stored import dataset_parts, is_stream
from analyzer.results.analysis import Analysis
from analyzer.support import progress
from analyzer.support.errors import InputError, explain
from analyzer.support.threads import parallel_map

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Job:
    """What to do with each trace."""

    reading: Reading
    depth: Depth
    events: bool = False
    more_parts: tuple[Path, ...] = ()
    """The files that are joined to the first."""


def analyse_file(path: Path, job: Job, started: HeadStart | None = None) -> Analysis | InputError:
    """The function that runs for each trace, here or on a worker."""
    if os.path.isdir(path) and not dataset_parts(path):
        return InputError(path, "this folder holds no file that could be a trace")
    try:
        trace = (
            started.trace()
            if started
            else open_trace([path, *job.more_parts] if job.more_parts else path, job.reading.options)
        )
        result = fit(trace, job.reading).analyze(job.depth)
        if job.events:
            from analyzer.flow.events import event_frame  # It imports polars, which is slow.

            events = event_frame(flow_study(trace, job.reading), job.depth.force)
            return replace(result, _pictures=replace(result._pictures, events=events))
        return result
    except Exception as error:
        return explain(error, path)


def run_here(files: Sequence[Path], job: Job, started: HeadStart | None) -> Iterator[Analysis | InputError]:
    if len(files) == 1:
        yield analyse_file(files[0], job, started)
        return
    with progress.task("Analysing", len(files)) as advance:
        for result in parallel_map(lambda path: analyse_file(path, job), files):
            advance(1)
            yield result


def run_on_cluster(files: Sequence[Path], job: Job, address: str) -> Iterator[Analysis | InputError]:
    """The workers must see each file at the path that it has here."""
    if stream := next((path for path in (*files, *job.more_parts) if is_stream(path)), None):
        raise InputError(stream, "a worker cannot read this stream; save its content to a file first")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler", "this needs Dask: install the extra 'cluster'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(address, f"cannot reach a Dask scheduler there: {error}") from None
    with client, progress.task("Analysing", len(files)) as advance:
        if not client.scheduler_info()["workers"]:
            progress.notice("The scheduler has no workers yet. Waiting for one.")
        futures = [client.submit(analyse_file, path.absolute(), job, pure=False) for path in files]
        for path, future in zip(files, futures, strict=True):
            try:
                result = future.result()
            except Exception as error:  # For instance, the file killed every worker that tried it.
                result = InputError(path, f"the cluster could not analyse it: {error}")
            advance(1)
            if isinstance(result, InputError):
                yield InputError(path, result.cause, result.place)
            else:
                yield replace(result, file=str(path))
