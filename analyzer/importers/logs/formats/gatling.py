"""Gatling's simulation.log. The fields before a request's times differ from version to version."""

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, failure, first_of
from analyzer.importers.logs.description import Field, Format, Refusal
from analyzer.importers.logs.readers import Pattern

_RECORD = "use a version of Gatling that writes text, as 3.9 does, or write a CSV row for each request"
_MESSAGE = pl.col("message")
_FOUND = _MESSAGE.str.extract(r"^status\..*found (\d{3})\b")

FORMATS = (
    Format(
        key="gatling",
        name="Gatling simulation.log",
        signature=r"(?:^|\t)(?:RUN\t.{0,999}\d{13}\t|REQUEST\t.{0,999}\t\d{13}\t(?:OK|KO)\b)",
        reader=Pattern(
            r"(?:^|\t)REQUEST\t(?:[^\t]*\t)*?(?P<name>[^\t]*)\t(?P<start>\d{13})\t(?:\d{13}\t\d{13}\t)?(?P<end>\d{13})\t(?P<result>OK|KO)\t?(?P<message>[^\t]*)",
            others=r"(?:^|\t)(?:RUN|USER|GROUP|ERROR|ASSERTION)\b",
        ),
        columns={
            "start": Field("start"),
            "endpoint": Field("name"),
            "end": Field("end"),
            "status": Field(first_of((pl.col("result") == "OK", ANSWERED), failure(_FOUND, _MESSAGE))),
        },
        blind_spots=("A redirect or a retry counts as a request of its own.",),
        record=_RECORD,
    ),
    Refusal("Gatling's binary simulation.log", rb"\A\0\0\0\0[\x05-\x20]\d+\.\d+\.\d", _RECORD),
)
