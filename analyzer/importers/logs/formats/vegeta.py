"""vegeta, a load tester for HTTP."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import failure_status, relayed_status
from analyzer.importers.logs.description import RETRIES_UNMARKED, LogFormat, UnreadFormat, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines

_HOW_TO_RECORD = "pass the results of vegeta attack through vegeta encode"
_HEADER = "timestamp,code,latency,bytes_out,bytes_in,error,body,attack,seq,method,url"
"""Its CSV has these columns, but no header."""
_HTTP_STATUS = pl.col("code")
_ERROR = pl.col("error")

_JSON = LogFormat(
    key="vegeta",
    name="vegeta JSON",
    signature=has_keys("code", "timestamp", "latency", "bytes_out", "bytes_in"),
    reader=JsonLines(),
    columns={
        "start": "timestamp",
        "latency": "latency",
        "status": pl.when(_ERROR.is_not_null())
        .then(failure_status(_HTTP_STATUS, _ERROR))
        .otherwise(relayed_status(_HTTP_STATUS)),
        "size": "bytes_in",
        "method": "method",
        "endpoint": "url",
        "client": pl.col("attack").fill_null("vegeta"),
    },
    units={"latency": "ns"},
    blind_spots=("A timed-out request may last longer than its timer.", RETRIES_UNMARKED),
    how_to_record=_HOW_TO_RECORD,
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="vegeta CSV",
        signature=r'\A\s*"?\d{19}"?([,;\t|])(?:"?\d+"?\1){4}',
        reader=Delimited("timestamp", lambda _: _HEADER.split(",")),
    ),
    UnreadFormat(
        "vegeta's binary output", rb"(?s)\A.{1,12}\x06Result.{0,60}\x04Code.{0,20}Timestamp", _HOW_TO_RECORD
    ),
    UnreadFormat(
        "a report of vegeta",
        r"^Requests +\[total, rate|" + has_keys("latencies", "status_codes"),
        f"it holds only totals; {_HOW_TO_RECORD}",
    ),
)
