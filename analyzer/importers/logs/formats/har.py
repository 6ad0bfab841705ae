"""The HTTP Archive that a browser saves. Nothing is taken from its headers, cookies or bodies."""

import polars as pl

from analyzer.importers.logs.cells import CACHED, failure, first_of, reply
from analyzer.importers.logs.description import ONLY_FINAL, Field, Format
from analyzer.importers.logs.documents import JsonDocuments, each
from analyzer.importers.tables.requests import WEBSOCKETS

_PHASES = ("blocked", "dns", "connect", "send", "wait", "receive")
"""`ssl` is a part of `connect`. One that did not happen has -1."""
_LENGTHS = pl.concat_list(pl.col(f"timings.{phase}").cast(pl.Float64, strict=False) for phase in _PHASES)
_SUM = pl.when(_LENGTHS.list.max() >= 0).then(_LENGTHS.list.eval(pl.element().clip(0)).list.sum())
_CODE, _URL = pl.col("response.status"), pl.col("request.url")
_ERROR = pl.coalesce("response._error", "response._failureText", "_error")
_STATUS = first_of((_ERROR.is_not_null() | (_CODE == "0"), failure(_CODE, _ERROR)), reply(_CODE))
_CACHE = pl.concat_str("_fromCache", "_servedFromCache", "response._fetchType", ignore_nulls=True)

FORMATS = (
    Format(
        key="har",
        name="HAR",
        signature=r'^\s*\{\s*"log"\s*:\s*\{(?=[\s\S]*?"(?:entries|startedDateTime|creator)"\s*:)',
        reader=JsonDocuments(lambda document: each(document, "log", "entries"), "entry"),
        columns={
            "start": Field("startedDateTime"),
            "latency": Field(first_of((pl.col("time") != "-1", pl.col("time")), _SUM.cast(pl.String)), "ms"),
            "status": Field(_STATUS),
            "size": Field("response.bodySize"),
            "method": Field("request.method"),
            "endpoint": Field(_URL),
            "server": Field(_URL.str.extract(r"^\w+://(?:[^/?#]*@)?([^/?#@]{1,300})(?:[/?#]|$)")),
        },
        left_out={
            CACHED: _CACHE.str.contains("(?i)disk|memory|true") | _URL.str.contains("^(?:data|blob):"),
            WEBSOCKETS: _URL.str.contains("^wss?:"),
        },
        blind_spots=("Some browsers leave out requests that got no reply.", ONLY_FINAL),
        record="save all requests as HAR from the browser's network panel",
    ),
)
