"""The HTTP Archive that a browser saves. Nothing is taken from its headers, cookies or bodies."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from analyzer.importers.logs.cells import CACHED, failure, reply
from analyzer.importers.logs.description import ONLY_FINAL, Field, Format
from analyzer.importers.logs.documents import JsonDocuments, Record, at, each
from analyzer.importers.tables.requests import WEBSOCKETS

_PHASES = ("blocked", "dns", "connect", "send", "wait", "receive")
"""`ssl` is a part of `connect`."""


def _entries(document: Any) -> Iterator[Record]:
    for entry in each(document, "log", "entries"):
        phases = [str(at(entry, "timings", phase)) for phase in _PHASES]
        known = [float(phase) for phase in phases if re.fullmatch(r"[0-9]+(\.[0-9]*)?", phase)]
        time = entry.get("time")
        yield {
            "startedDateTime": entry.get("startedDateTime"),
            "time": time if time not in (None, -1, "-1") else sum(known) if known else None,
            "status": at(entry, "response", "status"),
            "_error": at(entry, "response", "_error")
            or at(entry, "response", "_failureText")
            or entry.get("_error"),
            "bodySize": at(entry, "response", "bodySize"),
            "cached": entry.get("_fromCache")
            or entry.get("_servedFromCache")
            or at(entry, "response", "_fetchType") in ("Memory Cache", "Disk Cache")
            or None,
            "method": at(entry, "request", "method"),
            "url": at(entry, "request", "url"),
        }


_ERROR, _CODE = pl.col("_error"), pl.col("status")
FORMATS = (
    Format(
        key="har",
        name="HAR",
        signature=r'^\s*\{\s*"log"\s*:\s*\{(?=[\s\S]*?"(?:entries|startedDateTime|creator)"\s*:)',
        reader=JsonDocuments(_entries, "entry"),
        columns={
            "start": Field("startedDateTime"),
            "latency": Field("time", "ms"),
            "status": Field(
                pl.when(_ERROR.is_not_null() | (_CODE == "0"))
                .then(failure(_CODE, _ERROR))
                .otherwise(reply(_CODE))
            ),
            "size": Field("bodySize"),
            "method": Field("method"),
            "endpoint": Field("url"),
            "server": Field(pl.col("url").str.extract(r"^\w+://(?:[^/?#]*@)?([^/?#@]{1,300})(?:[/?#]|$)")),
        },
        left_out={
            CACHED: pl.col("cached").is_not_null() | pl.col("url").str.contains("^(?:data|blob):"),
            WEBSOCKETS: pl.col("url").str.contains("^wss?:"),
        },
        blind_spots=(
            "Some browsers leave out requests that got no reply.",
            ONLY_FINAL,
        ),
        record="save all requests as HAR from the browser's network panel",
    ),
)
