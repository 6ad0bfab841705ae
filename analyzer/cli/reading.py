"""From parsed flags to the API's arguments."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from analyzer.fleet.files import find_files
from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters

if TYPE_CHECKING:
    from analyzer.api import ReadingArguments


def one_trace(given: Namespace) -> list[Path] | Path:
    """The source of a command that takes one trace."""
    if given.join:
        return find_files([str(file) for file in given.files])
    if len(given.files) > 1:
        raise InputError(
            given.files[1], f"{given.command} takes one trace; if the files are its parts, pass --join"
        )
    return Path(given.files[0])


def read_options(given: Namespace) -> ReadOptions:
    return ReadOptions(
        flows=tuple(given.flow),
        group=given.group,
        columns=dict(given.column),
        time_unit=given.time_unit,
        encoding=given.encoding,
        decimal=given.decimal,
        date_order=given.date_order,
        format=given.format,
        log_format=given.log_format,
        join=given.join,
        only=tuple(given.only),
        exclude=tuple(given.exclude),
        routes=tuple(given.route),
        answered=tuple(given.answered),
        sample_rate=given.sample_rate,
    )


def reading(given: Namespace) -> "ReadingArguments":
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
    per_node = {name: dict(getattr(given, name)) or None for name in names}
    arguments: ReadingArguments = {
        "parameters": Parameters(
            **per_node,
            base_delay=given.base_delay,
            buffer=given.buffer,
            drops_expired=given.drops_expired and given.drops_expired == "yes",
        ),
        "model": given.model,
        "options": read_options(given),
        "since": given.since,
        "until": given.until,
    }
    if given.current_min_timeout is not None:
        arguments["current_min_timeout"] = given.current_min_timeout
    return arguments
