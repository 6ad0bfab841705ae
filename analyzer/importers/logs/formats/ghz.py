"""ghz, a load tester for gRPC."""

from collections.abc import Iterator
from typing import Any

from analyzer.importers.logs.description import RETRIES_UNMARKED, LogFormat, UnreadFormat, has_keys
from analyzer.importers.logs.documents import JsonDocuments
from analyzer.importers.tables.json_lines import objects_at, value_at

_HOW_TO_RECORD = "run ghz with --format json"


def _calls(report: Any) -> Iterator[dict[str, Any]]:
    """Yield each call of a report, with the options that hold for all of them."""
    options = {key: value_at(report, "options", key) for key in ("timeout", "call")}
    return ({**call, **options} for call in objects_at(report, "details"))


FORMATS = (
    LogFormat(
        key="ghz",
        name="ghz JSON",
        signature=has_keys("endReason|statusCodeDistribution")
        + "|"
        + has_keys("details", "latency", "timestamp", "average|options"),
        reader=JsonDocuments(_calls, "call"),
        columns={
            "end": "timestamp",
            "latency": "latency",
            "status": "status",
            "endpoint": "call",
            "timeout": "timeout",
        },
        units={"latency": "ns", "timeout": "ns"},
        blind_spots=("Calls that the end of the run cut off show as failed.", RETRIES_UNMARKED),
        how_to_record=_HOW_TO_RECORD,
    ),
    UnreadFormat("ghz's CSV", r"\A\s*duration \(ms\),status,error$", f"it has no times; {_HOW_TO_RECORD}"),
)
