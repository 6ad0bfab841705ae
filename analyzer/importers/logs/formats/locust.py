"""Locust's log of single requests."""

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure_status, first_case
from analyzer.importers.logs.description import RETRIES_UNMARKED, LogFormat, UnreadFormat, has_columns
from analyzer.importers.logs.readers import Delimited

_HOW_TO_RECORD = "register Locust's CsvRequestLogger, which writes a row for each request"
_ERROR = pl.col("exception")

FORMATS = (
    LogFormat(
        key="locust",
        name="Locust CSV",
        signature=has_columns("timestamp", "request_type", "response_time_ms", "exception"),
        reader=Delimited("response_time_ms"),
        columns={
            "start": "timestamp",
            "latency": "response_time_ms",
            "status": first_case((_ERROR.is_null(), ANSWERED), failure_status(pl.col("status_code"), _ERROR)),
            "method": "request_type",
            "endpoint": "name",
            "size": "response_length",
        },
        units={"latency": "ms"},
        blind_spots=("A timeout shows only in the words of an exception.", RETRIES_UNMARKED),
        how_to_record=_HOW_TO_RECORD,
    ),
    UnreadFormat(
        "Locust's statistics",
        "|".join(
            (
                has_columns("Name", "Request Count|Total Request Count|# requests"),
                has_columns("Method", "Name", "Error", "Occurrences"),
            )
        ),
        f"--csv writes only totals; {_HOW_TO_RECORD}",
    ),
)
