"""ghz, a load tester for gRPC."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from analyzer.importers.logs.description import ONLY_FINAL, Field, Format, Refusal, has_keys
from analyzer.importers.logs.documents import JsonDocuments, Record, each
from analyzer.importers.tables.json_lines import at

_RECORD = "run ghz with --format json"


def _calls(report: Any) -> Iterator[Record]:
    options = {key: at(report, "options", key) for key in ("timeout", "call")}
    return ({**call, **options} for call in each(report, "details"))


FORMATS = (
    Format(
        key="ghz",
        name="ghz JSON",
        signature=has_keys("endReason|statusCodeDistribution")
        + "|"
        + has_keys("details", "latency", "timestamp", "average|options"),
        reader=JsonDocuments(_calls, "call"),
        columns={
            "end": Field("timestamp"),
            "latency": Field("latency", "ns"),
            "status": Field(pl.col("status")),
            "endpoint": Field("call"),
            "timeout": Field("timeout", "ns"),
        },
        blind_spots=("Calls that the end of the run cut off show as failed.", ONLY_FINAL),
        record=_RECORD,
    ),
    Refusal("ghz's CSV", r"\A\s*duration \(ms\),status,error$", f"it has no times; {_RECORD}"),
)
