"""hey, a load tester for HTTP."""

import polars as pl

from analyzer.importers.logs.cells import reply
from analyzer.importers.logs.description import Field, Format, Refusal, has_columns
from analyzer.importers.logs.readers import Delimited

_RECORD = "run a current hey with -o csv"
_NO_TIMEOUTS = (
    "hey leaves timeouts, and all other requests that got no reply, out of its CSV, so the log cannot show "
    "that there were none."
)

FORMATS = (
    Format(
        key="hey",
        name="hey CSV",
        signature=has_columns("(?i:response.time)", "(?i:DNS.{1,3}dialup)"),
        reader=Delimited("response-time"),
        columns={
            "start": Field("offset", "s"),
            "latency": Field("response-time", "s"),
            "status": Field(reply(pl.col("status-code"))),
        },
        metadata={"timeouts_shown": False},
        warnings=(_NO_TIMEOUTS,),
        blind_spots=(_NO_TIMEOUTS,),
        record=_RECORD,
    ),
    Refusal(
        "a summary of hey or ghz",
        r"\A\s*Summary:\n(?:.*\n){1,2}?\s+Slowest:",
        f"it holds only totals; {_RECORD}, or ghz with --format json",
    ),
)
