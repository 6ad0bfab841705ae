"""vegeta, a load tester for HTTP."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import failure, reply
from analyzer.importers.logs.description import ONLY_FINAL, Field, Format, Refusal, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines

_RECORD = "pass the results of vegeta attack through vegeta encode"
_HEADER = "timestamp,code,latency,bytes_out,bytes_in,error,body,attack,seq,method,url"
"""The one that its CSV lacks."""
_CODE, _ERROR = pl.col("code"), pl.col("error")

_JSON = Format(
    key="vegeta",
    name="vegeta JSON",
    signature=has_keys("code", "timestamp", "latency", "bytes_out", "bytes_in"),
    reader=JsonLines(),
    columns={
        "start": Field("timestamp"),
        "latency": Field("latency", "ns"),
        "status": Field(pl.when(_ERROR.is_not_null()).then(failure(_CODE, _ERROR)).otherwise(reply(_CODE))),
        "size": Field("bytes_in"),
        "method": Field("method"),
        "endpoint": Field("url"),
        "client": Field(pl.col("attack").fill_null("vegeta")),
    },
    blind_spots=("A timed-out request may last longer than its timer.", ONLY_FINAL),
    record=_RECORD,
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="vegeta CSV",
        signature=r'\A\s*"?\d{19}"?([,;\t|])(?:"?\d+"?\1){4}',
        reader=Delimited("timestamp", lambda _: _HEADER.split(",")),
    ),
    Refusal("vegeta's binary output", rb"(?s)\A.{1,12}\x06Result.{0,60}\x04Code.{0,20}Timestamp", _RECORD),
    Refusal(
        "a report of vegeta",
        r"^Requests +\[total, rate|" + has_keys("latencies", "status_codes"),
        f"it holds only totals; {_RECORD}",
    ),
)
