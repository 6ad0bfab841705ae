"""From parsed flags to the API's arguments."""

from argparse import Namespace

from analyzer.api import ReadingArguments
from analyzer.importers.options import ReadOptions
from analyzer.support.parameters import Parameters


def read_options(given: Namespace) -> ReadOptions:
    return ReadOptions(
        flows=tuple(given.flow),
        group=given.group,
        columns=dict(given.column),
        time_unit=given.time_unit,
        encoding=given.encoding,
        decimal=given.decimal,
        date_order=given.date_order,
    )


def reading(given: Namespace) -> ReadingArguments:
    names = ("timeout", "ramp", "floor", "backoff", "cost")
    per_node = {name: dict(getattr(given, name)) or None for name in names}
    arguments = ReadingArguments(
        parameters=Parameters(
            **per_node,
            base_delay=given.base_delay,
            buffer=given.buffer,
            workers=given.workers,
            drops_expired=given.drops_expired and given.drops_expired == "yes",
        ),
        model=given.model,
        options=read_options(given),
        since=given.since,
        until=given.until,
    )
    if given.current_min_timeout is not None:
        arguments["current_min_timeout"] = given.current_min_timeout
    return arguments
