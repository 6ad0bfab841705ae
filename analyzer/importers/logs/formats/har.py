"""The HTTP Archive that a browser saves. Nothing is taken from its headers, cookies or bodies."""

import polars as pl

from analyzer.importers.logs.cells import CACHED, failure_status, first_case, relayed_status
from analyzer.importers.logs.description import RETRIES_UNMARKED, LogFormat
from analyzer.importers.logs.documents import JsonDocuments
from analyzer.importers.tables.json_lines import objects_at
from analyzer.importers.tables.requests import WEBSOCKETS

_PHASES = ("blocked", "dns", "connect", "send", "wait", "receive")
"""`ssl` is a part of `connect`. A phase that did not happen has -1."""
_PHASE_TIMES = pl.concat_list(pl.col(f"timings.{phase}").cast(pl.Float64, strict=False) for phase in _PHASES)
_SUM_OF_PHASES = pl.when(_PHASE_TIMES.list.max() >= 0).then(
    _PHASE_TIMES.list.eval(pl.element().clip(0)).list.sum()
)
_HTTP_STATUS = pl.col("response.status")
_URL = pl.col("request.url")
_ERROR = pl.coalesce("response._error", "response._failureText", "_error")
_STATUS = first_case(
    (_ERROR.is_not_null() | (_HTTP_STATUS == "0"), failure_status(_HTTP_STATUS, _ERROR)),
    relayed_status(_HTTP_STATUS),
)
_CACHE = pl.concat_str("_fromCache", "_servedFromCache", "response._fetchType", ignore_nulls=True)

FORMATS = (
    LogFormat(
        key="har",
        name="HAR",
        signature=r'^\s*\{\s*"log"\s*:\s*\{(?=[\s\S]*?"(?:entries|startedDateTime|creator)"\s*:)',
        reader=JsonDocuments(lambda document: objects_at(document, "log", "entries"), "entry"),
        columns={
            "start": "startedDateTime",
            "latency": first_case((pl.col("time") != "-1", pl.col("time")), _SUM_OF_PHASES.cast(pl.String)),
            "status": _STATUS,
            "size": "response.bodySize",
            "method": "request.method",
            "endpoint": _URL,
            "server": _URL.str.extract(r"^\w+://(?:[^/?#]*@)?([^/?#@]{1,300})(?:[/?#]|$)"),
        },
        units={"latency": "ms"},
        left_out={
            CACHED: _CACHE.str.contains("(?i)disk|memory|true") | _URL.str.contains("^(?:data|blob):"),
            WEBSOCKETS: _URL.str.contains("^wss?:"),
        },
        blind_spots=("Some browsers leave out requests that got no reply.", RETRIES_UNMARKED),
        how_to_record="save all requests as HAR from the browser's network panel",
    ),
)
