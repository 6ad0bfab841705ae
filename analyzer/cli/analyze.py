"""The command `analyze`, for one trace or many."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from analyzer.assess import Reading
from analyzer.cli.reading import reading
from analyzer.cli.streams import BAD_INPUT, DONE, Streams
from analyzer.common.model import AnalysisDepth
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


def analyze(args: Namespace, streams: Streams, started: HeadStart | None) -> int:
    """Analyse and report each trace, and return the exit status. `started` may be reading the only one."""
    files = find_files(args.files)
    if args.summary:
        check_output(args.summary, files)
    if args.html and not args.html.is_dir():
        check_output(args.html, files)
    traces, more_parts = (files[:1], files[1:]) if args.join else (files, [])
    pages = _pages(args.html, traces) if args.html else {}
    job = Job(
        Reading(**reading(args)),
        AnalysisDepth(
            replay=not args.no_replay, force=args.force, jacobian=args.jacobian or None, detail=bool(pages)
        ),
        events=args.events,
        more_parts=tuple(path.absolute() if args.scheduler else path for path in more_parts),
    )
    if args.scheduler:
        from analyzer.fleet.cluster import run_on_cluster

        results = run_on_cluster(traces, job, args.scheduler)
    else:
        results = run_here(traces, job, started)
    last_error = None
    summaries = []
    to_pool = []
    for number, (path, result) in enumerate(zip(traces, results, strict=True)):
        if args.summary:
            from analyzer.fleet.summary import summary_rows

            summaries.append(summary_rows(path, result))
        if isinstance(result, InputError):
            if result is not last_error:  # A failed cluster gives one error for all unfinished traces.
                streams.error(result)
            last_error = result
            if args.json and len(traces) > 1:
                streams.json({"format": FORMAT, "file": str(path), "error": str(result)})
            continue
        if number and not args.json:
            streams.result("\n")
        _report(result, pages.get(path), args, streams)
        if args.pool:
            to_pool.append(replace(result, audit=None, _pictures=Pictures()))  # Those are large.
    if args.summary:
        from analyzer.fleet.summary import write_summary

        write_summary(summaries, args.summary)
    if args.pool and args.json:
        streams.json(pool(to_pool).to_dict())
    elif args.pool:
        streams.show(describe_pooled(pool(to_pool), args.top))
    return BAD_INPUT if last_error else DONE


def _report(analysis: Analysis, page: Path | None, args: Namespace, streams: Streams) -> None:
    streams.warn(analysis.file, analysis.warnings, analysis.skipped)
    if page:
        from analyzer.report.page import render_page

        write_text(page, render_page(analysis))
    if args.json:
        streams.json(analysis.to_dict())
    else:
        streams.show(describe_analysis(analysis, View(args.top, args.jacobian)))


def _pages(target: Path, files: Sequence[Path]) -> dict[Path, Path]:
    """Return the path of each trace's page. No page takes the name of another, or of an input."""
    if not target.is_dir():
        if len(files) > 1:
            raise InputError(target, "for several traces, --html must name a folder that exists")
        return {files[0]: target}
    taken = {file.resolve() for file in files}
    pages = {}
    for file in files:
        page = target / f"{file.name}.html"
        copies = count(2)
        while page.resolve() in taken:
            page = target / f"{file.name}.{next(copies)}.html"
        check_output(page, [file])
        pages[file] = page
        taken.add(page.resolve())
    return pages
