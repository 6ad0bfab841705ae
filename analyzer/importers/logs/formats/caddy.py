"""Caddy's access log, as JSON or in its form for a console."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import ANSWERED, SERVER_SIDE, Field, Format
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.tables.sheet import Sheet, Spot

_CONSOLE = (
    r"^(?P<ts>[^\t]+)\t[^\t]+\t[^\t]+\t(?P<msg>handled request)\t"
    r'(?:.*?"method": "(?P<method>[^"]*)", "host": "[^"]*", "uri": "(?P<uri>[^"]*)")?'
    r'.*"duration": "?(?P<duration>[^",]+)"?, '
    r'"size": (?P<size>\d+), "status": (?P<status>\d+)'
)


def _note_silence(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    if len(lines := rows.filter(pl.col("status") == "0")["line"]):
        text = (
            "has the status 0, which is read as an empty answer, but may be a client that timed out and left"
        )
        sheet.notes.add(text, Spot(f"line {lines[0]:,}", len(lines)))
    return rows


_JSON = Format(
    key="caddy",
    name="Caddy JSON",
    signature=r'"msg"\s*:\s*"handled request"',
    reader=JsonLines(),
    keep=pl.col("msg") == "handled request",
    columns={
        "end": Field("ts"),
        "latency": Field("duration", "s"),
        "status": Field(pl.when(pl.col("status") == "0").then(ANSWERED).otherwise("status")),
        "method": Field(pl.coalesce("request.method", "method")),
        "endpoint": Field(pl.coalesce("request.uri", "uri")),
        "size": Field("size"),
    },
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
