"""What each command does. Each imports only what it needs."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analyzer.cli.demo import demo
from analyzer.cli.reading import one_trace, read_options, reading
from analyzer.cli.streams import CHECK_FAILED, DONE, Streams
from analyzer.fleet.files import find_files
from analyzer.support.documents import FORMAT
from analyzer.support.errors import InputError
from analyzer.support.files import check_output, printable, write_text
from analyzer.support.units import plural, show_bytes

if TYPE_CHECKING:
    from analyzer.results.prediction import Tuning, WhatIf


def _analyze(given: Namespace, streams: Streams) -> int:
    from analyzer.importers.ahead import head_start

    alone = len(given.files) == 1 and not given.scheduler and not given.join
    started = head_start(Path(given.files[0]), read_options(given)) if alone else None
    from analyzer.cli.analyze import analyze

    return analyze(given, streams, started)


def _events(given: Namespace, streams: Streams) -> int:
    from analyzer.assess import Reading, list_events
    from analyzer.trace.parquet import write_table

    source = one_trace(given)
    check_output(given.output, source if isinstance(source, list) else [source])
    frame, warnings, skipped = list_events(source, Reading(**reading(given)), given.force)
    streams.warn(given.files[0], warnings, dict(skipped))
    write_table(frame.to_arrow(), given.output)
    return _wrote(given, streams, plural(len(frame), "event"))


def _changes(given: Namespace) -> dict[str, Any]:
    """Those that were given, as keywords of `whatif` and `compare`."""
    changes = {name: getattr(given, name) for name in ("scale", "min_timeout", "retry_budget", "load")}
    for name in ("attempts", "retry_wait", "hedge", "deadline", "cancel", "set_workers"):
        changes[name] = dict(getattr(given, name)) or None
    changes["timeouts"] = dict(given.set) or None
    return {name: value for name, value in changes.items() if value is not None}


def _whatif(given: Namespace, streams: Streams) -> int:
    from analyzer import api

    changes = _changes(given)
    sweep = given.sweep or not changes
    result = api.whatif(one_trace(given), **changes, sweep=sweep, force=given.force, **reading(given))
    return _prediction(result, given, streams)


def _compare(given: Namespace, streams: Streams) -> int:
    from analyzer import api
    from analyzer.report.comparison import describe_comparison

    sides = [find_files([str(file)]) if given.join else [file] for file in given.files]
    if given.html:
        check_output(given.html, [*sides[0], *sides[1]])
    before, after = (files if given.join else files[0] for files in sides)
    result = api.compare(before, after, **_changes(given), force=given.force, **reading(given))
    for side in (result.before, result.after):
        streams.warn(side.file, side.warnings, side.skipped)
    if given.html:
        from analyzer.report.page import render_comparison

        write_text(given.html, render_comparison(result))
    if given.json:
        streams.json(result.to_dict())
    else:
        streams.show(describe_comparison(result, given.top))
    return DONE


def _tune(given: Namespace, streams: Streams) -> int:
    from analyzer import api

    result = api.tune(
        one_trace(given),
        lower=dict(given.lower) or None,
        upper=dict(given.upper) or None,
        min_share=given.min_share,
        common=given.common,
        deadline=given.deadline,
        selfish=given.selfish,
        force=given.force,
        config=given.config,
        **reading(given),
    )
    if not given.config or given.json:
        return _prediction(result, given, streams)
    streams.warn(result.file, result.warnings, result.skipped)
    if result.config is None:
        reasons = " ".join(result.verdict.reasons)
        raise InputError(result.file, f"the log cannot support any advice. {reasons}", "--config")
    streams.result(result.config)
    if given.config == "grpc":  # JSON has no comments.
        streams.warn(result.file, result.config_notes, {})
    return DONE


def _prediction(result: "WhatIf | Tuning", given: Namespace, streams: Streams) -> int:
    from analyzer.report.describe import describe_prediction

    streams.warn(result.file, result.warnings, result.skipped)
    if given.json:
        streams.json(result.to_dict())
    else:
        streams.show(describe_prediction(result, given.top))
    return DONE


def _simulate(given: Namespace, streams: Streams) -> int:
    from analyzer import api

    return _wrote(given, streams, plural(api.simulate(given.file, given.output, seed=given.seed), "row"))


def _check(given: Namespace, streams: Streams) -> int:
    from analyzer import api
    from analyzer.gate.rules import named_files
    from analyzer.report.checks import describe_checks, junit_xml

    if given.junit:
        check_output(given.junit, named_files(given.file))
    report = api.check(given.file)
    streams.warn(given.file, report.warnings, {})
    if given.junit:
        write_text(given.junit, junit_xml(report))
    if given.json:
        streams.json(report.to_dict())
    else:
        streams.show(describe_checks(report))
    return DONE if report.passed else CHECK_FAILED


def _convert(given: Namespace, streams: Streams) -> int:
    from analyzer.importers.convert import convert

    files = find_files([str(file) for file in given.files]) if given.join else given.files
    done = convert(files, given.output, read_options(given))
    streams.warn(given.files[0] if len(given.files) == 1 else "inputs", done.warnings, done.skipped)
    if given.json:
        streams.json({"format": FORMAT, **done.to_dict()})
        return DONE
    if done.frames:
        streams.result(f"Read {plural(done.frames, 'frame')}, with {plural(done.duplicates, 'duplicate')}.\n")
    content = (
        f"{plural(done.transmissions, 'transmission')}, {show_bytes(done.bytes)}, "
        f"{plural(done.nodes, 'node')}"
    )
    return _wrote(given, streams, f"{plural(done.rows, 'row')} ({content})")


def _wrote(given: Namespace, streams: Streams, what: str) -> int:
    streams.result(f"Wrote {what} to {printable(str(given.output))}.\n")
    return DONE


COMMANDS: dict[str, Callable[[Namespace, Streams], int]] = {
    "demo": demo,
    "analyze": _analyze,
    "events": _events,
    "whatif": _whatif,
    "tune": _tune,
    "compare": _compare,
    "simulate": _simulate,
    "check": _check,
    "convert": _convert,
}
