"""Locust's log of single requests."""

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure, first_of
from analyzer.importers.logs.description import ONLY_FINAL, Field, Format, Refusal, has_columns
from analyzer.importers.logs.readers import Delimited

_RECORD = "register Locust's CsvRequestLogger, which writes a row for each request"
_ERROR = pl.col("exception")

FORMATS = (
    Format(
        key="locust",
        name="Locust CSV",
        signature=has_columns("timestamp", "request_type", "response_time_ms", "exception"),
        reader=Delimited("response_time_ms"),
        columns={
            "start": Field("timestamp"),
            "latency": Field("response_time_ms", "ms"),
            "status": Field(first_of((_ERROR.is_null(), ANSWERED), failure(pl.col("status_code"), _ERROR))),
            "method": Field("request_type"),
            "endpoint": Field("name"),
            "size": Field("response_length"),
        },
        blind_spots=("A timeout shows only in the words of an exception.", ONLY_FINAL),
        record=_RECORD,
    ),
    Refusal(
        "Locust's statistics",
        "|".join(
            (
                has_columns("Name", "Request Count|Total Request Count|# requests"),
                has_columns("Method", "Name", "Error", "Occurrences"),
            )
        ),
        f"--csv writes only totals; {_RECORD}",
    ),
)
