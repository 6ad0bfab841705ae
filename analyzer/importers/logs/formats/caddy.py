"""Caddy's access log, as JSON or in its form for a console."""

import re
from dataclasses import replace
from statistics import median

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, FAILED, first_of, is_tunnel, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.tables.requests import WEBSOCKETS
from analyzer.importers.tables.sheet import Sheet, Spot

_CONSOLE = (
    r"^(?P<ts>[^\t]+)\t[^\t]+\t[^\t]+\t(?P<msg>handled request)\t"
    r'(?:.*?"method": "(?P<method>[^"]*)", "host": "[^"]*", "uri": "(?P<uri>[^"]*)")?'
    r'.*"duration": "?(?P<duration>[^",]+)"?, '
    r'"size": (?P<size>\d+), "status": (?P<status>\d+)(?:.*"(?P<relayed>Via|Date)": \[)?'
)
_CODE, _METHOD = pl.col("status"), pl.coalesce("request.method", "method")
_MOST_MILLISECONDS = 50_000


def _note_silence(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    if len(lines := rows.filter(pl.col("status") == "0")["line"]):
        text = "has the status 0, which is read as an empty answer, but may be a client that timed out"
        sheet.notes.add(text, Spot(f"line {lines[0]:,}", len(lines)))
    return rows


def _status(aborted: pl.Expr) -> pl.Expr:
    """Caddy's own 504 has none of the headers of a reply that it passes on."""
    relayed = pl.coalesce("resp_headers.Via", "resp_headers.Date", "relayed").is_not_null()
    cut_off = aborted & _CODE.str.starts_with("2")
    return first_of((_CODE == "0", ANSWERED), (cut_off, FAILED), (relayed, reply(_CODE)), _CODE)


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    """Seconds have fractions, and are 0 only for an aborted response. Other units are whole."""
    numbers = re.findall(r'"duration": ?([\d.e+-]+)[,}]', head)
    if not all(map(str.isdigit, numbers)) or not (
        lengths := [int(each[:20]) for each in numbers if each != "0"]
    ):
        return form
    unit = "ns" if median(lengths) > _MOST_MILLISECONDS else "ms"
    promised = pl.col("resp_headers.Content-Length").str.extract(r"(\d+)").cast(pl.Int64, strict=False)
    sent = pl.col("size").cast(pl.Int64, strict=False)
    aborted = (pl.col("duration") == "0") & sent.is_between(1, promised - 1)
    columns = {**form.columns, "latency": Field("duration", unit), "status": Field(_status(aborted))}
    warning = f"its whole durations are read as {unit}; if they are seconds, pass --column latency=duration:s"
    return replace(form, columns=columns, warnings=() if "latency" in file.options.columns else (warning,))


_JSON = Format(
    key="caddy",
    name="Caddy JSON",
    signature=r'"msg"\s*:\s*"handled request"',
    reader=JsonLines(),
    keep=pl.col("msg") == "handled request",
    columns={
        "end": Field("ts"),
        "latency": Field("duration", "s"),
        "status": Field(_status(pl.col("duration") == "0")),
        "method": Field(_METHOD),
        "endpoint": Field(pl.coalesce("request.uri", "uri")),
        "size": Field("size"),
    },
    left_out={WEBSOCKETS: is_tunnel(_CODE, _METHOD)},
    adapt=_adapt,
    reshape=_note_silence,
    needs=("status",),
    blind_spots=(
        "A status of 0 counts as an empty answer, but the client may have left.",
        "Caddy's own retries have no lines.",
        SERVER_SIDE,
    ),
    record="add the directive log to the site, with format json",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Caddy console log",
        signature=r"\thandled request\t\{",
        reader=Pattern(_CONSOLE, others=r"^[^\t]+\t[^\t]*(?:INFO|WARN|ERROR|DEBUG|info|warn|error|debug)"),
    ),
)
