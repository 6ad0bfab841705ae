"""The command `analyze`, for one trace or many."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from analyzer.assess import Reading
from analyzer.cli.reading import reading
from analyzer.cli.streams import BAD_INPUT, DONE, Streams
from analyzer.common.model import Depth
from analyzer.fleet.files import find_files
from analyzer.fleet.pool import pool
from analyzer.fleet.run import Job, run_here
from analyzer.importers.ahead import HeadStart
from analyzer.report.common.blocks import View
from analyzer.report.common.derivatives import describe_pooled
from analyzer.report.describe import describe_analysis
from analyzer.results.analysis import Analysis
from analyzer.results.pictures import Pictures
from analyzer.support.documents import FORMAT
from analyzer.support.errors import InputError
from analyzer.support.files import check_output, write_text


def analyze(given: Namespace, streams: Streams, started: HeadStart | None) -> int:
    if given.events and given.json:
        raise InputError("--events", "the JSON has no events; the command events writes them to a file")
    files = find_files(given.files)
    for output in (given.summary, given.html if given.html and not given.html.is_dir() else None):
        if output:
            check_output(output, files)
    files, rest = (files[:1], files[1:]) if given.join else (files, [])
    pages = _pages(given.html, files) if given.html else {}
    job = Job(
        Reading(**reading(given)),
        Depth(not given.no_replay, given.force, given.jacobian or None, detail=bool(pages)),
        events=given.events,
        more_parts=tuple(path.absolute() if given.scheduler else path for path in rest),
    )
    if given.scheduler:
        from analyzer.fleet.cluster import run_on_cluster

        results = run_on_cluster(files, job, given.scheduler)
    else:
        results = run_here(files, job, started)
    last_error = None
    status, rows, analyses = DONE, [], []
    for number, (path, result) in enumerate(zip(files, results, strict=True)):
        if given.summary:
            from analyzer.fleet.summary import summary_rows

            rows.append(summary_rows(path, result))
        if isinstance(result, InputError):
            status = BAD_INPUT
            if result is not last_error:  # A cluster's failure stands for each trace that it left.
                streams.error(last_error := result)
            if given.json and len(files) > 1:
                streams.json({"format": FORMAT, "file": str(path), "error": str(result)})
            continue
        if number and not given.json:
            streams.result("\n")
        _report(result, pages.get(path), given, streams)
        if given.pool:
            analyses.append(replace(result, audit=None, _pictures=Pictures()))
    if given.summary:
        from analyzer.fleet.summary import write_summary

        write_summary(rows, given.summary)
    if given.pool and given.json:
        streams.json(pool(analyses).to_dict())
    elif given.pool:
        streams.show(describe_pooled(pool(analyses), given.top))
    return status


def _report(analysis: Analysis, page: Path | None, given: Namespace, streams: Streams) -> None:
    streams.warn(analysis.file, analysis.warnings, analysis.skipped)
    if page:
        from analyzer.report.page import render_page

        write_text(page, render_page(analysis))
    if given.json:
        streams.json(analysis.to_dict())
    else:
        streams.show(describe_analysis(analysis, View(given.top, given.jacobian)))


def _pages(target: Path, files: Sequence[Path]) -> dict[Path, Path]:
    """Where each trace's page goes. No page takes the name of another, or of an input."""
    if not target.is_dir():
        if len(files) > 1:
            raise InputError(target, "for several traces, --html must name a folder that exists")
        check_output(target, files)
        return {files[0]: target}
    taken, uses = {file.resolve() for file in files}, Counter[str]()
    pages = {}
    for file in files:
        while file not in pages:
            uses[file.name] += 1
            page = target / f"{file.name}{f'.{uses[file.name]}' if uses[file.name] > 1 else ''}.html"
            if page.resolve() not in taken:
                check_output(page, [file])
                pages[file] = page
                taken.add(page.resolve())
    return pages
