"""Caddy's access log, as JSON or in its form for a console."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.description import ANSWERED, SERVER_SIDE, Field, Format
from analyzer.importers.logs.readers import JsonLines, Pattern

_CONSOLE = (
    r'^(?P<ts>[^\t]+)\t[^\t]+\t[^\t]+\t(?P<msg>handled request)\t.*"duration": "?(?P<duration>[^",]+)"?, '
    r'"size": (?P<size>\d+), "status": (?P<status>\d+)'
)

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
        "size": Field("size"),
    },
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
