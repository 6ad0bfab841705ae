"""Reads --from and --to, which may be durations or clock times."""

import re
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.clocks import WallClock
from analyzer.trace.trace import Trace

Moment = float | str | datetime | time | None

_SLACK = timedelta(minutes=1)
"""People round: --from 08:00 is accepted for a log that starts at 08:00:20."""


def read_time_range(trace: Trace, since: Moment, until: Moment) -> tuple[float | None, float | None]:
    """Return --from and --to as seconds after the trace's first row, or None for one that was not given."""
    flags = {"--from": _parse(since, "--from", trace.name), "--to": _parse(until, "--to", trace.name)}
    seconds = {flag: value for flag, value in flags.items() if isinstance(value, float)}
    if clock_times := {flag: value for flag, value in flags.items() if isinstance(value, datetime | time)}:
        clock = trace.clock
        if clock is None:
            cause = "the trace has no clock times; give the time after its first row, as in 30s"
            raise InputError(trace.name, cause, next(iter(clock_times)))
        batch_ends = [float(rows.time[index]) for rows in trace.batches() for index in (0, -1)]
        first, last = clock.at(batch_ends[0]), clock.at(batch_ends[-1])
        for flag, value in clock_times.items():
            earliest = first + timedelta(seconds=seconds.get("--from", 0))
            moment = _on_the_clock(value, clock, earliest - _SLACK, last + _SLACK)
            if not first - _SLACK <= moment <= last + _SLACK:
                span = " to ".join(end.isoformat(timespec="seconds") for end in (first, last))
                cause = f"{value.isoformat()} is outside the log, which runs from {span}"
                raise InputError(trace.name, cause, flag)
            seconds[flag] = max((moment - first).total_seconds(), 0.0)
    return seconds.get("--from"), seconds.get("--to")


def _parse(value: Moment, flag: str, source: str) -> Moment:
    """Return the value as seconds, as a time of day, or as a date and time."""
    if value is None or isinstance(value, datetime | time):
        return value
    with suppress(ValueError):
        return parse_duration(value)
    text = str(value).strip().upper()
    with suppress(ValueError):
        if re.match(r"\d:", text):
            text = f"0{text}"
        return time.fromisoformat(text) if re.match(r"\d\d:", text) else datetime.fromisoformat(text)
    cause = (
        "is not a duration of zero or more, such as 30s, nor a time, such as 14:25 or 2026-03-02T14:25:00Z"
    )
    raise InputError(source, f"{quoted(value)} {cause}", flag)


def _on_the_clock(value: datetime | time, clock: WallClock, earliest: datetime, latest: datetime) -> datetime:
    """Return the value as a date and time that compares with the log's.

    A value with no zone is in the log's zone. A time of day is its first occurrence between `earliest` and
    `latest`, or else the one nearest to them.
    """
    if isinstance(value, time):
        days = [earliest.date() + timedelta(days=offset) for offset in range(-1, 3)]
        moments = [_on_the_clock(datetime.combine(day, value), clock, earliest, latest) for day in days]
        return min(moments, key=lambda moment: max(earliest - moment, moment - latest, timedelta()))
    if value.tzinfo is None:
        return value.replace(tzinfo=earliest.tzinfo)
    return value if clock.utc_offset is not None else value.astimezone(UTC).replace(tzinfo=None)
