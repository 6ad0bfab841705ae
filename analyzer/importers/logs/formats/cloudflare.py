"""Cloudflare's HTTP requests, from Logpush."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, TIMED_OUT, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, has_columns, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.sheet import Sheet

_CODE, _FIRST_BYTE = pl.col("EdgeResponseStatus"), "EdgeTimeToFirstByteMs"


def _adapt(form: Format, head: str, file: Sheet) -> Format:
    """The time to the first byte is what the timer bounds, and the stamps may be in whole seconds."""
    length = (
        {"latency": Field(_FIRST_BYTE, "ms")} if _FIRST_BYTE in head else {"end": Field("EdgeEndTimestamp")}
    )
    return replace(form, columns={**form.columns, **length})


_JSON = Format(
    key="cloudflare",
    name="Cloudflare log",
    signature=has_keys("EdgeStartTimestamp"),
    reader=JsonLines(),
    columns={
        "start": Field("EdgeStartTimestamp"),
        # Its own timers give 522, for connecting, and 524. A 504 is the origin's.
        "status": Field(
            pl.when(_CODE.is_in(["522", "524"]))
            .then(TIMED_OUT)
            .when(_CODE == "504")
            .then(reply(_CODE))
            .otherwise(_CODE)
        ),
        "size": Field("EdgeResponseBytes"),
        "method": Field("ClientRequestMethod"),
        "endpoint": Field(pl.coalesce("ClientRequestPath", "ClientRequestURI")),
        "server": Field("OriginIP"),
    },
    left_out={CACHED: pl.col("CacheCacheStatus").is_in(["hit", "updating"])},
    adapt=_adapt,
    blind_spots=("Cloudflare's own retries have no lines.", SERVER_SIDE),
    record=f"push the fields EdgeStartTimestamp, {_FIRST_BYTE} and EdgeResponseStatus",
)
FORMATS = (
    _JSON,
    replace(
        _JSON, signature=has_columns("(?i:Edge.?Start.?Timestamp)"), reader=Delimited("EdgeStartTimestamp")
    ),
)
