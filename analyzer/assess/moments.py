"""--from and --to as seconds after a trace's first row, from durations or from clock times."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.clocks import Clock
from analyzer.trace.trace import Trace

Moment = float | str | datetime | time | None

_SLACK = timedelta(minutes=1)
"""People round: a log that starts at 08:00:20 has 08:00."""


def read_moments(trace: Trace, since: Moment, until: Moment) -> tuple[float | None, float | None]:
    flags = {"--from": _parsed(since, "--from", trace.name), "--to": _parsed(until, "--to", trace.name)}
    seconds = {flag: value for flag, value in flags.items() if isinstance(value, float)}
    if clock_times := {flag: value for flag, value in flags.items() if isinstance(value, datetime | time)}:
        if (clock := trace.clock) is None:
            cause = "the trace has no clock times; give the time after its first row, as in 30s"
            raise InputError(trace.name, cause, next(iter(clock_times)))
        ends = [float(rows.time[at]) for rows in trace.batches() for at in (0, -1)]
        first, last = clock.at(ends[0]), clock.at(ends[-1])
        for flag, value in clock_times.items():
            earliest = first + timedelta(seconds=seconds["--from"]) if "--from" in seconds else first
            moment = _placed(value, clock, earliest - _SLACK, last + _SLACK)
            if not first - _SLACK <= moment <= last + _SLACK:
                span = " to ".join(each.isoformat(timespec="seconds") for each in (first, last))
                raise InputError(
                    trace.name, f"{value.isoformat()} is outside the log, which runs from {span}", flag
                )
            seconds[flag] = max((moment - first).total_seconds(), 0.0)
    return seconds.get("--from"), seconds.get("--to")


def _parsed(value: Moment, flag: str, source: str) -> Moment:
    if value is None or isinstance(value, datetime | time):
        return value
    with suppress(ValueError):
        return parse_duration(value)
    text = str(value).strip().upper()
    with suppress(ValueError):
        if of_day := re.match(r"\d\d?:", text):
            return time.fromisoformat("0" * (3 - of_day.end()) + text)
        return datetime.fromisoformat(text)
    cause = (
        "is not a duration of zero or more, such as 30s, nor a time, such as 14:25 or 2026-03-02T14:25:00Z"
    )
    raise InputError(source, f"{quoted(value)} {cause}", flag)


def _placed(value: datetime | time, clock: Clock, earliest: datetime, latest: datetime) -> datetime:
    """With no zone it is in the log's. A time of day is the first in the log, or else the nearest."""
    if isinstance(value, time):
        days = [earliest.date() + timedelta(days) for days in range(-1, 3)]
        moments = [_placed(datetime.combine(day, value), clock, earliest, latest) for day in days]
        return min(moments, key=lambda moment: max(earliest - moment, moment - latest, timedelta()))
    if value.tzinfo is None:
        return value.replace(tzinfo=earliest.tzinfo)
    return value if clock.utc_offset is not None else value.astimezone(UTC).replace(tzinfo=None)
