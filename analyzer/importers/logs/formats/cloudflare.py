"""Cloudflare's HTTP requests, from Logpush."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, TIMED_OUT, first_case, relayed_status
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat, has_columns, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.chunk import InputFile

_START = "EdgeStartTimestamp"
_FIRST_BYTE = "EdgeTimeToFirstByteMs"
_HTTP_STATUS = pl.col("EdgeResponseStatus")
_STATUS = first_case(
    (_HTTP_STATUS.is_in(["522", "524"]), TIMED_OUT),
    (_HTTP_STATUS == "504", relayed_status(_HTTP_STATUS)),
    _HTTP_STATUS,
)
"""Its own timers give 522, for connecting, and 524. A 504 is the origin's."""


def _adapt(log_format: LogFormat, head: str, file: InputFile) -> LogFormat:
    """Prefer the time to the first byte: it is what the timer bounds, and stamps may be in whole seconds."""
    end = {"latency": _FIRST_BYTE} if _FIRST_BYTE in head else {"end": "EdgeEndTimestamp"}
    return replace(log_format, columns={**log_format.columns, **end})


_JSON = LogFormat(
    key="cloudflare",
    name="Cloudflare log",
    signature=has_keys(_START),
    reader=JsonLines(),
    columns={
        "start": _START,
        "status": _STATUS,
        "size": "EdgeResponseBytes",
        "method": "ClientRequestMethod",
        "endpoint": pl.coalesce("ClientRequestPath", "ClientRequestURI"),
        "server": "OriginIP",
    },
    units={"latency": "ms"},
    left_out={CACHED: pl.col("CacheCacheStatus").is_in(["hit", "updating"])},
    adapt=_adapt,
    blind_spots=("Cloudflare's own retries have no lines.", SERVER_SIDE),
    how_to_record=f"push the fields {_START}, {_FIRST_BYTE} and EdgeResponseStatus",
)
_CSV = replace(_JSON, signature=has_columns("(?i:Edge.?Start.?Timestamp)"), reader=Delimited(_START))
FORMATS = (_JSON, _CSV)
