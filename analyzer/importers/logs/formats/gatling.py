"""Gatling's simulation.log. The fields before a request's times differ from version to version."""

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure_status, first_case
from analyzer.importers.logs.description import LogFormat, UnreadFormat
from analyzer.importers.logs.readers import LinePattern

_HOW_TO_RECORD = "use a version of Gatling that writes text, as 3.9 does, or write a CSV row for each request"
_MESSAGE = pl.col("message")
_FOUND_STATUS = _MESSAGE.str.extract(r"^status\..*found (\d{3})\b")

FORMATS = (
    LogFormat(
        key="gatling",
        name="Gatling simulation.log",
        signature=r"(?:^|\t)(?:RUN\t.{0,999}\d{13}\t|REQUEST\t.{0,999}\t\d{13}\t(?:OK|KO)\b)",
        reader=LinePattern(
            r"(?:^|\t)REQUEST\t(?:[^\t]*\t)*?(?P<name>[^\t]*)\t(?P<start>\d{13})\t"
            r"(?:\d{13}\t\d{13}\t)?(?P<end>\d{13})\t(?P<result>OK|KO)\t?(?P<message>[^\t]*)",
            other_lines=r"(?:^|\t)(?:RUN|USER|GROUP|ERROR|ASSERTION)\b",
        ),
        columns={
            "start": "start",
            "endpoint": "name",
            "end": "end",
            "status": first_case(
                (pl.col("result") == "OK", ANSWERED), failure_status(_FOUND_STATUS, _MESSAGE)
            ),
        },
        blind_spots=("A redirect or a retry counts as a request of its own.",),
        how_to_record=_HOW_TO_RECORD,
    ),
    UnreadFormat("Gatling's binary simulation.log", rb"\A\0\0\0\0[\x05-\x20]\d+\.\d+\.\d", _HOW_TO_RECORD),
)
