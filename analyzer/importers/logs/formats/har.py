"""The HTTP Archive that a browser saves. Nothing is taken from its headers, cookies or bodies."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from analyzer.importers.logs.description import FAILED, ONLY_FINAL, TIMED_OUT, Field, Format
from analyzer.importers.logs.documents import JsonDocuments, Record, at, each
from analyzer.importers.tables.outcomes import says_timeout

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
            "method": at(entry, "request", "method"),
            "url": at(entry, "request", "url"),
        }


_ERROR = pl.col("_error")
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
                pl.when(says_timeout(_ERROR))
                .then(TIMED_OUT)
                .when(_ERROR.is_not_null())
                .then(FAILED)
                .otherwise("status")
            ),
            "size": Field("bodySize"),
            "method": Field("method"),
            "endpoint": Field("url"),
            "server": Field(pl.col("url").str.extract(r"^\w+://(?:[^/?#]*@)?([^/?#@]{1,300})(?:[/?#]|$)")),
        },
        blind_spots=(
            "Some browsers leave out requests that got no reply, and one that a script gave up on "
            "shows as failed.",
            ONLY_FINAL,
        ),
        record="save all requests as HAR from the browser's network panel",
    ),
)
