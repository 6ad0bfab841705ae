"""Turns parsed flags into the API's arguments."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from analyzer.fleet.files import find_files
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters

if TYPE_CHECKING:
    from analyzer.api import ReadingArguments


def one_trace(args: Namespace) -> list[Path] | Path:
    """Return the source of a command that takes one trace: a file, or with --join its parts."""
    if args.join:
        return find_files([str(file) for file in args.files])
    if len(args.files) > 1:
        raise InputError(
            args.files[1], f"{args.command} takes one trace; if the files are its parts, pass --join"
        )
    return Path(args.files[0])


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(
        flows=tuple(args.flow),
        group=args.group,
        columns=dict(args.column),
        time_unit=args.time_unit,
        encoding=args.encoding,
        decimal=args.decimal,
        date_order=args.date_order,
        format=args.format,
        log_format=args.log_format,
        join=args.join,
        only=tuple(args.only),
        exclude=tuple(args.exclude),
        routes=tuple(args.route),
        answered=tuple(args.answered),
        sample_rate=args.sample_rate,
    )


def reading(args: Namespace) -> "ReadingArguments":
    """Return the keywords that every function of the API takes to read a trace."""
    names = (
        "timeout",
        "ramp",
        "floor",
        "backoff",
        "cost",
        "workers",
        "control",
        "window",
        "timer",
        "timer_backoff",
    )
    per_node = {name: dict(getattr(args, name)) or None for name in names}
    arguments: ReadingArguments = {
        "parameters": Parameters(
            **per_node,
            base_delay=args.base_delay,
            buffer=args.buffer,
            drops_expired=args.drops_expired and args.drops_expired == "yes",
        ),
        "model": args.model,
        "options": read_options(args),
        "since": args.since,
        "until": args.until,
    }
    if args.current_min_timeout is not None:
        arguments["current_min_timeout"] = args.current_min_timeout
    return arguments
