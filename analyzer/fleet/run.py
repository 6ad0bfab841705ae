"""Runs the analysis of each trace. One bad file does not lose the rest."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from analyzer.assess import Reading, fit, list_events, open_source
from analyzer.assess.flags import refuse_unused
from analyzer.common.model import AnalysisDepth
from analyzer.importers.ahead import HeadStart
from analyzer.importers.stored import dataset_parts
from analyzer.results.analysis import Analysis
from analyzer.support import progress
from analyzer.support.errors import InputError, explain
from analyzer.support.threads import parallel_map


@dataclass(frozen=True)
class Job:
    """What to do with each trace."""

    reading: Reading
    depth: AnalysisDepth
    events: bool = False
    more_parts: tuple[Path, ...] = ()
    """The files that are joined to the first."""


def analyse_file(path: Path, job: Job, started: HeadStart | None = None) -> Analysis | InputError:
    """Return the analysis of one trace, or its error. This runs here or on a worker."""
    if os.path.isdir(path) and not dataset_parts(path):
        return InputError(path, "this folder holds no file that could be a trace")
    try:
        source = [path, *job.more_parts] if job.more_parts else path
        trace = started.result() if started else open_source(source, job.reading)
        model = fit(trace, job.reading)
        refuse_unused(trace.name, model.name, {"events": job.events or None})
        result = model.analyze(job.depth)
        events = list_events(trace, job.reading, job.depth.force).frame if job.events else None
        # The sweep's replay holds the whole rebuilt trace, which a worker should not send back.
        return replace(result, _pictures=replace(result._pictures, events=events, replay_sweep=None))
    except Exception as error:
        return explain(error, path)


def run_here(files: Sequence[Path], job: Job, started: HeadStart | None) -> Iterator[Analysis | InputError]:
    """Yield the result of each file in order, working on as many at once as there are cores."""
    if len(files) == 1:
        yield analyse_file(files[0], job, started)
        return
    with progress.task("Analysing", len(files)) as advance:
        for result in parallel_map(lambda path: analyse_file(path, job), files):
            advance(1)
            yield result
