"""The commands. Each imports only what it needs, and returns its exit status."""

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


def _analyze(args: Namespace, streams: Streams) -> int:
    from analyzer.importers.ahead import head_start

    # Start reading a single trace now, so that the imports below overlap with it.
    is_single = len(args.files) == 1 and not args.scheduler and not args.join
    started = head_start(Path(args.files[0]), read_options(args)) if is_single else None
    from analyzer.cli.analyze import analyze

    return analyze(args, streams, started)


def _events(args: Namespace, streams: Streams) -> int:
    from analyzer.assess import Reading, list_events
    from analyzer.trace.parquet import write_table

    source = one_trace(args)
    check_output(args.output, source if isinstance(source, list) else [source])
    frame, warnings, skipped = list_events(source, Reading(**reading(args)), args.force)
    streams.warn(args.files[0], warnings, dict(skipped))
    write_table(frame.to_arrow(), args.output)
    return _say_written(args, streams, plural(len(frame), "event"))


def _changes(args: Namespace) -> dict[str, Any]:
    """Return the changes that were given, as keywords of `whatif` and `compare`."""
    changes = {name: getattr(args, name) for name in ("scale", "min_timeout", "retry_budget", "load")}
    for name in ("attempts", "retry_wait", "hedge", "deadline", "cancel", "set_workers"):
        changes[name] = dict(getattr(args, name)) or None
    changes["timeouts"] = dict(args.set) or None
    return {name: value for name, value in changes.items() if value is not None}


def _whatif(args: Namespace, streams: Streams) -> int:
    from analyzer import api

    changes = _changes(args)
    sweep = args.sweep or not changes
    result = api.whatif(one_trace(args), **changes, sweep=sweep, force=args.force, **reading(args))
    return _show_prediction(result, args, streams)


def _compare(args: Namespace, streams: Streams) -> int:
    from analyzer import api
    from analyzer.report.comparison import describe_comparison

    sides = [find_files([str(file)]) if args.join else [file] for file in args.files]
    if args.html:
        check_output(args.html, [*sides[0], *sides[1]])
    before, after = (files if args.join else files[0] for files in sides)
    result = api.compare(before, after, **_changes(args), force=args.force, **reading(args))
    for side in (result.before, result.after):
        streams.warn(side.file, side.warnings, side.skipped)
    if args.html:
        from analyzer.report.page import render_comparison

        write_text(args.html, render_comparison(result))
    if args.json:
        streams.json(result.to_dict())
    else:
        streams.show(describe_comparison(result, args.top))
    return DONE


def _tune(args: Namespace, streams: Streams) -> int:
    from analyzer import api

    result = api.tune(
        one_trace(args),
        lower=dict(args.lower) or None,
        upper=dict(args.upper) or None,
        min_share=args.min_share,
        common=args.common,
        deadline=args.deadline,
        selfish=args.selfish,
        force=args.force,
        config=args.config,
        **reading(args),
    )
    if not args.config or args.json:
        return _show_prediction(result, args, streams)
    streams.warn(result.file, result.warnings, result.skipped)
    if result.config is None:
        reasons = " ".join(result.verdict.reasons)
        raise InputError(result.file, f"the log cannot support any advice. {reasons}", "--config")
    streams.result(result.config)
    if args.config == "grpc":  # JSON has no comments.
        streams.warn(result.file, result.config_notes, {})
    return DONE


def _show_prediction(result: "WhatIf | Tuning", args: Namespace, streams: Streams) -> int:
    from analyzer.report.describe import describe_prediction

    streams.warn(result.file, result.warnings, result.skipped)
    if args.json:
        streams.json(result.to_dict())
    else:
        streams.show(describe_prediction(result, args.top))
    return DONE


def _simulate(args: Namespace, streams: Streams) -> int:
    from analyzer import api

    return _say_written(args, streams, plural(api.simulate(args.file, args.output, seed=args.seed), "row"))


def _check(args: Namespace, streams: Streams) -> int:
    from analyzer import api
    from analyzer.gate.rules import named_files
    from analyzer.report.checks import describe_checks, junit_xml

    if args.junit:
        check_output(args.junit, named_files(args.file))
    report = api.check(args.file)
    streams.warn(args.file, report.warnings, {})
    if args.junit:
        write_text(args.junit, junit_xml(report))
    if args.json:
        streams.json(report.to_dict())
    else:
        streams.show(describe_checks(report))
    return DONE if report.passed else CHECK_FAILED


def _convert(args: Namespace, streams: Streams) -> int:
    from analyzer.importers.convert import convert

    files = find_files([str(file) for file in args.files]) if args.join else args.files
    conversion = convert(files, args.output, read_options(args))
    streams.warn(args.files[0] if len(args.files) == 1 else "inputs", conversion.warnings, conversion.skipped)
    if args.json:
        streams.json({"format": FORMAT, **conversion.to_dict()})
        return DONE
    if conversion.frames:
        streams.result(
            f"Read {plural(conversion.frames, 'frame')}, with {plural(conversion.duplicates, 'duplicate')}.\n"
        )
    content = (
        f"{plural(conversion.transmissions, 'transmission')}, {show_bytes(conversion.bytes)}, "
        f"{plural(conversion.nodes, 'node')}"
    )
    return _say_written(args, streams, f"{plural(conversion.rows, 'row')} ({content})")


def _say_written(args: Namespace, streams: Streams, what: str) -> int:
    streams.result(f"Wrote {what} to {printable(str(args.output))}.\n")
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
