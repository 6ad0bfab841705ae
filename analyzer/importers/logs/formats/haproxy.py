"""HAProxy's HTTP log."""

import polars as pl

from analyzer.importers.logs.cells import (
    CACHED,
    CLIENT_LEFT,
    INCOMPLETE,
    TIMED_OUT,
    failure_status,
    first_case,
    is_websocket,
    relayed_status,
)
from analyzer.importers.logs.description import RETRIES_COUNTED, SERVER_SIDE, LogFormat, UnreadFormat
from analyzer.importers.logs.readers import LinePattern
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.requests import WEBSOCKETS

_HOW_TO_RECORD = "set mode http and option httplog"
_START = (
    r"\[(?P<date>\d\d/[A-Za-z]{3}/\d{4}:[\d:.]+)\] (?P<frontend>[^ ]+) (?P<backend>[^ /]+)/(?P<server>[^ ]+) "
)
_LINE = (
    _START + r"(?P<reading>-?\d+)/(?P<queueing>-?\d+)/(?P<connecting>-?\d+)/-?\d+/\+?(?P<total>-?\d+) "
    r"(?P<status>-?\d+) \+?(?P<bytes>\d+) [^ ]+ [^ ]+ (?P<state>[^ ]{4}) "
    r"(?:(?:\d+/){4}(?P<moved>\+?)(?P<retries>\d+) \d+/\d+ (?:\{[^}]*\} )*"
    r'(?:"(?P<method>[A-Z]+) (?P<path>[^ "]+))?)?'
)
_OTHER_MESSAGES = r"\b(?:Proxy [^ ]+ (?:started|stopped)|Server [^ ]+ is |\[(?:NOTICE|WARNING|ALERT)\])"
_BEFORE_THE_LAST_TRY = ("reading", "queueing", "connecting")
_STATE = pl.col("state")
"""The session's state at its end. The first letter says who ended it, and the second in which phase."""
_HTTP_STATUS = pl.col("status")
_SERVER = pl.when(~pl.col("server").str.starts_with("<")).then("server")  # Not <NOSRV> or <STATS>.
_STATUS = first_case(
    (_STATE.str.starts_with("s"), TIMED_OUT),
    (_STATE.str.contains("^[Cc][QCHD]"), CLIENT_LEFT),
    (_STATE.str.contains("^[CSPRIDUK]"), failure_status(_HTTP_STATUS)),
    relayed_status(_HTTP_STATUS),
)


def _with_earlier_tries(lines: pl.DataFrame, chunk: Chunk) -> pl.DataFrame:
    """Add the time before the last try. If that try connected, it is in the time to queue and connect."""
    if not (lines["retries"] != "0").any():
        return lines
    reading, queueing, connecting = (pl.col(name).cast(pl.Float64) for name in _BEFORE_THE_LAST_TRY)
    before = pl.when(connecting >= 0).then((reading + queueing + connecting) / 1000)
    return lines.with_columns(before_last_try=before, same_server=pl.col("moved").is_null())


FORMATS = (
    LogFormat(
        key="haproxy",
        name="HAProxy HTTP log",
        signature=_LINE,
        reader=LinePattern(
            _LINE,
            other_lines=_OTHER_MESSAGES,
        ),
        columns={
            "start": "date",
            "latency": "total",
            "status": _STATUS,
            "size": "bytes",
            "method": "method",
            "endpoint": "path",
            "client": "backend",
            "server": _SERVER,
            "tries": pl.col("retries").cast(pl.Int64, strict=False) + 1,
        },
        units={"latency": "ms"},
        left_out={
            INCOMPLETE: _STATE.str.contains("^[Cc]R")
            | (_STATE.str.starts_with("c") & (_HTTP_STATUS == "408"))
            | (_STATE.str.starts_with("PR") & (_HTTP_STATUS == "400")),
            CACHED: pl.col("server") == "<CACHE>",
            WEBSOCKETS: is_websocket(_HTTP_STATUS, pl.col("method")),
        },
        upstream=_SERVER,
        reshape=_with_earlier_tries,
        reshape_fields=(*_BEFORE_THE_LAST_TRY, "moved"),
        blind_spots=(RETRIES_COUNTED, SERVER_SIDE),
        how_to_record=_HOW_TO_RECORD,
    ),
    UnreadFormat(
        "HAProxy's TCP log",
        _START + r"(?:-?\d+/){2}\+?\d+ \+?\d+ [^ ]{2} ",
        f"it shows connections and not requests; {_HOW_TO_RECORD}",
    ),
)
