"""When a timed-out request's timer fired, and whether a reply came after it.

Logs differ: the end of such a request is the moment the client gave up, or the arrival of a late reply.
"""

import polars as pl

from analyzer.importers.tables.sheet import Sheet

ROUNDING = 1e-6
"""Seconds by which the difference of two times since 1970 may be off."""
_LATENESS = 0.05
"""A client notices its timeout within this share of the timer."""
_PILE = 5
"""Giving up makes a pile at the timer: this many times more ends just above it than replies just below."""
_SILENT_SHARE = 0.1
"""If this share of the timed-out requests has no end, the log leaves it empty whenever nothing came."""

_LATENCY, _TIMED_OUT, _TIMER = pl.col("latency"), pl.col("timed_out"), pl.col("timer")
_IN_TIME = ~_TIMED_OUT & ~pl.col("failed")
_LONGEST_IN_TIME = _LATENCY.filter(_IN_TIME).max()
_SHORTEST_TIMED_OUT = _LATENCY.filter(_TIMED_OUT).min()


def resolve_endings(sheet: Sheet, requests: pl.DataFrame, role: str) -> pl.DataFrame:
    """Add `answered`, and make `timer` the length of each timer that fired and null for the others.

    `requests` has `client`, `latency`, `timed_out`, `failed` and `timer`, a row for each of the sheet's.
    `role` is that of the column that the latencies come from.
    """
    ended = requests["timed_out"] & requests["latency"].is_not_null()
    late = sheet.layout.ending == "reply"
    if sheet.layout.ending is None and ended.any():
        late = _ends_are_replies(requests)
        gave_up, reply = "the moment the client gave up", "a reply that came after the timeout"
        taken, other, flag = (reply, gave_up, "gave_up") if late else (gave_up, reply, "reply")
        sheet.warn(
            ended, role, f"timed out and is read as {taken}; if it is {other}, pass {sheet.flag(flag, role)}"
        )
    # No timer fires after the end that the log gives its request.
    known = pl.when(_LATENCY < _TIMER - ROUNDING).then(_LATENCY).otherwise(_TIMER)
    known = known if late else known.fill_null(_LATENCY)
    requests = requests.with_columns(
        timer=pl.when(_TIMED_OUT).then(known),
        answered=_LATENCY.is_not_null() & (_IN_TIME | (_TIMED_OUT & late)),
    )
    unknown = requests["timed_out"] & requests["timer"].is_null()
    if unknown.any():
        between = pl.min_horizontal(
            pl.mean_horizontal(_LONGEST_IN_TIME, _SHORTEST_TIMED_OUT), _SHORTEST_TIMED_OUT
        )
        between = pl.when(_SHORTEST_TIMED_OUT.is_null()).then(_LONGEST_IN_TIME).otherwise(between)
        estimate = pl.coalesce(_TIMER, between.over("client"), between)
        requests = requests.with_columns(timer=pl.when(_TIMED_OUT).then(estimate))
        advice = (
            "add a column for the timer's length, such as timeout_ms, or name it with --column timeout=NAME"
        )
        sheet.refuse(
            unknown & requests["timer"].is_null(), role, f"does not show when the timer fired; {advice}"
        )
        how = "it is put just after the client's slowest reply in time"
        sheet.warn(unknown, role, f"does not show when the timer fired, so {how}; {advice}")
    return requests


def _ends_are_replies(requests: pl.DataFrame) -> bool:
    """One program wrote the table, so all its clients vote, each by its number of timeouts."""
    if requests.select(_LATENCY.filter(_TIMED_OUT).is_null().mean()).item() >= _SILENT_SHARE:
        return True
    timer = pl.coalesce(_TIMER, _SHORTEST_TIMED_OUT.over("client"))
    excess = pl.col("excess")
    typical = excess.filter(_TIMED_OUT).median()
    clients = (
        requests.with_columns(excess=_LATENCY / timer - 1)
        .group_by("client")
        .agg(
            timeouts=_TIMED_OUT.sum(),
            typical=typical,
            just_below=(_IN_TIME & (excess < 0) & (excess > -2 * typical)).sum(),
            # Replies in time that took longer than most timeouts did show that the timer varies.
            overlap=(_IN_TIME & (excess > typical)).any(),
        )
        .filter(pl.col("timeouts") > 0)
    )
    piled = (pl.col("typical") <= _LATENESS) & (pl.col("just_below") * _PILE < pl.col("timeouts"))
    gave_up = clients.filter(piled | pl.col("overlap"))["timeouts"].sum()
    return 2 * gave_up < clients["timeouts"].sum()
