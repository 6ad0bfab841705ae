"""hey, a load tester for HTTP."""

import polars as pl

from analyzer.importers.logs.cells import relayed_status
from analyzer.importers.logs.description import LogFormat, UnreadFormat, has_columns
from analyzer.importers.logs.readers import Delimited

_HOW_TO_RECORD = "run a current hey with -o csv"
_NO_TIMEOUTS = (
    "hey leaves timeouts, and all other requests that got no reply, out of its CSV, so the log cannot show "
    "that there were none."
)

FORMATS = (
    LogFormat(
        key="hey",
        name="hey CSV",
        signature=has_columns("(?i:response.time)", "(?i:DNS.{1,3}dialup)"),
        reader=Delimited("response-time"),
        columns={
            "start": "offset",
            "latency": "response-time",
            "status": relayed_status(pl.col("status-code")),
        },
        units={"start": "s", "latency": "s"},
        metadata={"timeouts_shown": False},
        warnings=(_NO_TIMEOUTS,),
        blind_spots=(_NO_TIMEOUTS,),
        how_to_record=_HOW_TO_RECORD,
    ),
    UnreadFormat(
        "a summary of hey or ghz",
        r"\A\s*Summary:\n(?:.*\n){1,2}?\s+Slowest:",
        f"it holds only totals; {_HOW_TO_RECORD}, or ghz with --format json",
    ),
)
