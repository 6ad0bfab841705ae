"""Grafana k6. A row is one sample of a metric, and only the samples of durations stand for requests."""

import polars as pl

from analyzer.importers.logs.cells import (
    ANSWERED,
    TIMED_OUT,
    failure_status,
    first_case,
    is_true,
    relayed_status,
)
from analyzer.importers.logs.description import (
    RETRIES_UNMARKED,
    FieldReader,
    LogFormat,
    UnreadFormat,
    has_columns,
    has_keys,
)
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.chunk import Chunk
from analyzer.importers.tables.notes import Occurrences

_HOW_TO_RECORD = "run k6 with --out json=results.json"
_DROPPED = "dropped_iterations"
_TIMEOUT_CODES = ["1050", "1211"]
"""The error codes for a timeout of the request, and of dialling."""


def _format(
    *, name: str, signature: str, reader: FieldReader, metric: str, time: str, value: str, tags: str
) -> LogFormat:
    """Describe one of k6's outputs, given its names for three fields and the prefix of its tags."""
    code = pl.col(f"{tags}status")
    error = pl.col(f"{tags}error")
    expected = f"{tags}expected_response"
    of_grpc = first_case((code == "0", ANSWERED), (code == "4", TIMED_OUT), "failed " + code)
    status = first_case(
        (pl.col(metric) == "grpc_req_duration", of_grpc),
        (pl.col(f"{tags}error_code").is_in(_TIMEOUT_CODES), TIMED_OUT),
        (is_true(expected), ANSWERED),
        (pl.col(expected).is_not_null() | error.is_not_null(), failure_status(code, error)),
        relayed_status(code),
    )

    def without_dropped(rows: pl.DataFrame, chunk: Chunk) -> pl.DataFrame:
        if len(dropped := rows.filter(pl.col(metric) == _DROPPED)):
            count = int(dropped[value].cast(pl.Float64, strict=False).clip(0, 1e9).fill_nan(0).sum())
            text = (
                "tells of dropped iterations: k6 had no free user for them, so the log shows less demand "
                "than was meant; raise maxVUs"
            )
            chunk.notes.warn(text, Occurrences(f"line {dropped['line'][0]:,}", len(dropped)))
            chunk.notes.skip("iterations that k6 dropped", count)
        return rows.filter(pl.col(metric) != _DROPPED)

    return LogFormat(
        key="k6",
        name=name,
        signature=signature,
        reader=reader,
        is_request=pl.col(metric).is_in(["http_req_duration", "grpc_req_duration", _DROPPED])
        & pl.col("type").ne_missing("Metric"),
        columns={
            "end": time,
            "latency": value,
            "status": status,
            "method": pl.when(pl.col(metric) == "http_req_duration").then(f"{tags}method"),
            "endpoint": pl.coalesce(f"{tags}name", f"{tags}url"),
            "client": pl.col(f"{tags}scenario").fill_null("default"),
        },
        units={"latency": "ms"},
        reshape=without_dropped,
        blind_spots=(
            "A duration leaves out looking up the host and connecting, so a timeout there has no length.",
            RETRIES_UNMARKED,
        ),
        how_to_record=_HOW_TO_RECORD,
    )


FORMATS = (
    _format(
        name="k6 CSV",
        signature=has_columns("(?i:metric.?name)", "(?i:timestamp)", "(?i:metric.?value)"),
        reader=Delimited("metric_name"),
        metric="metric_name",
        time="timestamp",
        value="metric_value",
        tags="",
    ),
    _format(
        name="k6 JSON",
        signature=has_keys("metric", "data") + r'[\s\S]*?"type"\s*:\s*"(?:Point|Metric)"',
        reader=JsonLines(),
        metric="metric",
        time="data.time",
        value="data.value",
        tags="data.tags.",
    ),
    UnreadFormat(
        "a summary of k6",
        has_keys("root_group|metrics", "http_req_duration|iteration_duration"),
        f"it holds only totals; {_HOW_TO_RECORD}",
    ),
)
