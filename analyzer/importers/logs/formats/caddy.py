"""Caddy's access log, as JSON or in its form for a console."""

import re
from dataclasses import replace
from statistics import median

import polars as pl

from analyzer.importers.logs.cells import (
    ANSWERED,
    CLIENT_LEFT,
    FAILED,
    first_case,
    is_websocket,
    relayed_status,
)
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat
from analyzer.importers.logs.readers import JsonLines, LinePattern
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.requests import WEBSOCKETS
from analyzer.importers.tables.units import TIME

_CONSOLE = (
    r"^(?P<ts>[^\t]+)\t[^\t]+\t[^\t]+\t(?P<msg>handled request)\t"
    r'(?:.*?"method": "(?P<method>[^"]*)", "host": "[^"]*", "uri": "(?P<uri>[^"]*)")?'
    r'.*"duration": "?(?P<duration>[^",]+)"?, '
    r'"size": (?P<size>\d+), "status": (?P<status>\d+)(?:.*"(?P<relayed>Via|Date)": \[)?'
)
_HTTP_STATUS = pl.col("status")
_METHOD = pl.coalesce("request.method", "method")
_DURATION = pl.col("duration")
_MOST_MILLISECONDS = 50_000
"""Whole durations with a larger median are in nanoseconds."""
_SLOWEST_EMPTY_ANSWER = 0.05
"""Seconds. The status 0 means that nothing was written: no handler matched, which takes no time, or the
client left while it waited."""


def _status(unit: str, aborted: pl.Expr) -> pl.Expr:
    """Return how a request ended. `unit` is that of the durations that name none."""
    cell_unit = _DURATION.str.extract(r"([nµum]?s)$").fill_null(unit).replace_strict(TIME, default=None)
    seconds = _DURATION.str.extract(r"^([\d.e+-]+)").cast(pl.Float64, strict=False) * cell_unit
    # Caddy's own 504 has none of the headers of a reply that it relays.
    is_relayed = pl.coalesce("resp_headers.Via", "resp_headers.Date", "relayed").is_not_null()
    return first_case(
        (_HTTP_STATUS == "0", first_case((seconds <= _SLOWEST_EMPTY_ANSWER, ANSWERED), CLIENT_LEFT)),
        (aborted & _HTTP_STATUS.str.starts_with("2"), FAILED),
        (is_relayed, relayed_status(_HTTP_STATUS)),
        _HTTP_STATUS,
    )


def _adapt(log_format: LogFormat, head: str, file: InputFile) -> LogFormat:
    """Find the unit of durations. Seconds have fractions, and are 0 only for an aborted response."""
    numbers = [number for number in re.findall(r'"duration": ?([\d.e+-]+)[,}]', head) if number != "0"]
    if not numbers or not all(map(str.isdigit, numbers)):
        return log_format
    unit = "ns" if median(map(float, numbers)) > _MOST_MILLISECONDS else "ms"
    promised = pl.col("resp_headers.Content-Length").str.extract(r"(\d+)").cast(pl.Int64, strict=False)
    sent = pl.col("size").cast(pl.Int64, strict=False)
    aborted = (_DURATION == "0") & sent.is_between(1, promised - 1)
    warning = f"its whole durations are read as {unit}; if they are seconds, pass --column latency=duration:s"
    return replace(
        log_format,
        columns={**log_format.columns, "status": _status(unit, aborted)},
        units={"latency": unit},
        warnings=() if "latency" in file.options.columns else (warning,),
    )


_JSON = LogFormat(
    key="caddy",
    name="Caddy JSON",
    signature=r'"msg"\s*:\s*"handled request"',
    reader=JsonLines(),
    is_request=pl.col("msg") == "handled request",
    columns={
        "end": "ts",
        "latency": "duration",
        "status": _status("s", aborted=_DURATION == "0"),
        "method": _METHOD,
        "endpoint": pl.coalesce("request.uri", "uri"),
        "size": "size",
    },
    units={"latency": "s"},
    left_out={WEBSOCKETS: is_websocket(_HTTP_STATUS, _METHOD)},
    adapt=_adapt,
    blind_spots=("Caddy's own retries have no lines.", SERVER_SIDE),
    how_to_record="add the directive log to the site, with format json",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Caddy console log",
        signature=r"\thandled request\t\{",
        reader=LinePattern(
            _CONSOLE, other_lines=r"^[^\t]+\t[^\t]*(?:INFO|WARN|ERROR|DEBUG|info|warn|error|debug)"
        ),
    ),
)
