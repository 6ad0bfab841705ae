"""HAProxy's HTTP log."""

import polars as pl

from analyzer.importers.logs.cells import (
    CACHED,
    CLIENT_LEFT,
    INCOMPLETE,
    TIMED_OUT,
    failure,
    first_of,
    is_tunnel,
    reply,
)
from analyzer.importers.logs.description import COUNTED, SERVER_SIDE, Field, Format, Refusal
from analyzer.importers.logs.readers import Pattern
from analyzer.importers.tables.requests import WEBSOCKETS
from analyzer.importers.tables.sheet import Sheet

_RECORD = "set mode http and option httplog"
_START = (
    r"\[(?P<date>\d\d/[A-Za-z]{3}/\d{4}:[\d:.]+)\] (?P<frontend>[^ ]+) (?P<backend>[^ /]+)/(?P<server>[^ ]+) "
)
_LINE = (
    _START + r"(?P<reading>-?\d+)/(?P<queueing>-?\d+)/(?P<connecting>-?\d+)/-?\d+/\+?(?P<total>-?\d+) "
    r"(?P<status>-?\d+) \+?(?P<bytes>\d+) [^ ]+ [^ ]+ (?P<state>[^ ]{4}) "
    r"(?:(?:\d+/){4}(?P<moved>\+?)(?P<retries>\d+) \d+/\d+ (?:\{[^}]*\} )*"
    r'(?:"(?P<method>[A-Z]+) (?P<path>[^ "]+))?)?'
)
_BEFORE_THE_LAST_TRY = ("reading", "queueing", "connecting")
_STATE, _CODE = pl.col("state"), pl.col("status")
_STATUS = first_of(
    (_STATE.str.starts_with("s"), TIMED_OUT),
    (_STATE.str.contains("^[Cc][QCHD]"), CLIENT_LEFT),
    (_STATE.str.contains("^[CSPRIDUK]"), failure(_CODE)),
    reply(_CODE),
)


def _tries(lines: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """The time to queue and to connect includes all tries but the last, unless that one never connected."""
    if not (lines["retries"] != "0").any():
        return lines
    reading, queueing, connecting = (pl.col(name).cast(pl.Float64) for name in _BEFORE_THE_LAST_TRY)
    before = pl.when(connecting >= 0).then((reading + queueing + connecting) / 1000)
    return lines.with_columns(before=before, stays=pl.col("moved").is_null())


FORMATS = (
    Format(
        key="haproxy",
        name="HAProxy HTTP log",
        signature=_LINE,
        reader=Pattern(
            _LINE,
            others=r"\b(?:Proxy [^ ]+ (?:started|stopped)|Server [^ ]+ is |\[(?:NOTICE|WARNING|ALERT)\])",
        ),
        columns={
            "start": Field("date"),
            "latency": Field("total", "ms"),
            "status": Field(_STATUS),
            "size": Field("bytes"),
            "method": Field("method"),
            "endpoint": Field("path"),
            "client": Field("backend"),
            "server": Field(pl.when(~pl.col("server").str.starts_with("<")).then("server")),
            "tries": Field(pl.col("retries").cast(pl.Int64, strict=False) + 1),
        },
        left_out={
            INCOMPLETE: _STATE.str.contains("^[Cc]R")
            | (_STATE.str.starts_with("c") & (_CODE == "408"))
            | (_STATE.str.starts_with("PR") & (_CODE == "400")),
            CACHED: pl.col("server") == "<CACHE>",
            WEBSOCKETS: is_tunnel(_CODE, pl.col("method")),
        },
        reshape=_tries,
        needs=(*_BEFORE_THE_LAST_TRY, "moved"),
        blind_spots=(COUNTED, SERVER_SIDE),
        record=_RECORD,
    ),
    Refusal(
        "HAProxy's TCP log",
        _START + r"(?:-?\d+/){2}\+?\d+ \+?\d+ [^ ]{2} ",
        f"it shows connections and not requests; {_RECORD}",
    ),
)
