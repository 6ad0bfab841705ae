"""Cloudflare's HTTP requests, from Logpush."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, TIMED_OUT, first_of, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, has_columns, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.sheet import Sheet

_START, _END, _FIRST_BYTE = "EdgeStartTimestamp", "EdgeEndTimestamp", "EdgeTimeToFirstByteMs"
_CODE = pl.col("EdgeResponseStatus")
_STATUS = first_of((_CODE.is_in(["522", "524"]), TIMED_OUT), (_CODE == "504", reply(_CODE)), _CODE)
"""Its own timers give 522, for connecting, and 524. A 504 is the origin's."""


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    """The time to the first byte is what the timer bounds, and the stamps may be in whole seconds."""
    role, field = ("latency", Field(_FIRST_BYTE, "ms")) if _FIRST_BYTE in head else ("end", Field(_END))
    return replace(form, columns={**form.columns, role: field})


_JSON = Format(
    key="cloudflare",
    name="Cloudflare log",
    signature=has_keys(_START),
    reader=JsonLines(),
    columns={
        "start": Field(_START),
        "status": Field(_STATUS),
        "size": Field("EdgeResponseBytes"),
        "method": Field("ClientRequestMethod"),
        "endpoint": Field(pl.coalesce("ClientRequestPath", "ClientRequestURI")),
        "server": Field("OriginIP"),
    },
    left_out={CACHED: pl.col("CacheCacheStatus").is_in(["hit", "updating"])},
    adapt=_adapt,
    blind_spots=("Cloudflare's own retries have no lines.", SERVER_SIDE),
    record=f"push the fields {_START}, {_FIRST_BYTE} and EdgeResponseStatus",
)
_CSV = replace(_JSON, signature=has_columns("(?i:Edge.?Start.?Timestamp)"), reader=Delimited(_START))
FORMATS = (_JSON, _CSV)
