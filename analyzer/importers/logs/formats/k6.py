"""Grafana k6. A row is one sample of a metric, and only the duration's stand for requests."""

import polars as pl

from analyzer.importers.logs.description import (
    ANSWERED,
    FAILED,
    ONLY_FINAL,
    TIMED_OUT,
    Field,
    Format,
    Reader,
    Refusal,
    failure,
    has_columns,
    has_keys,
    is_true,
)
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.outcomes import says_timeout

_RECORD = "run k6 with --out json=results.json"
_TIMEOUT_CODES = ["1050", "1211"]
"""Of the request, and of dialling."""


def _format(
    name: str, signature: str, reader: Reader, metric: str, time: str, value: str, tags: str
) -> Format:
    code, error, expected = pl.col(f"{tags}status"), pl.col(f"{tags}error"), f"{tags}expected_response"
    status = (
        pl.when(pl.col(metric) == "grpc_req_duration")
        .then(pl.when(code == "0").then(ANSWERED).when(code == "4").then(TIMED_OUT).otherwise(FAILED))
        .when(pl.col(f"{tags}error_code").is_in(_TIMEOUT_CODES) | says_timeout(error))
        .then(TIMED_OUT)
        .when(is_true(expected))
        .then(ANSWERED)
        .when(pl.col(expected).is_not_null() | error.is_not_null())
        .then(failure(code))
        .otherwise(code)
    )
    return Format(
        key="k6",
        name=name,
        signature=signature,
        reader=reader,
        keep=pl.col(metric).is_in(["http_req_duration", "grpc_req_duration"])
        & pl.col("type").ne_missing("Metric"),
        columns={
            "end": Field(time),
            "latency": Field(value, "ms"),
            "status": Field(status),
            "method": Field(f"{tags}method"),
            "endpoint": Field(pl.coalesce(f"{tags}name", f"{tags}url")),
            "client": Field(pl.col(f"{tags}scenario").fill_null("default")),
        },
        blind_spots=(
            "A duration leaves out looking up the host and connecting, so a timeout there has no length.",
            ONLY_FINAL,
        ),
        record=_RECORD,
    )


FORMATS = (
    _format(
        "k6 CSV",
        has_columns("(?i:metric.?name)", "(?i:timestamp)", "(?i:metric.?value)"),
        Delimited("metric_name"),
        "metric_name",
        "timestamp",
        "metric_value",
        "",
    ),
    _format(
        "k6 JSON",
        has_keys("metric", "data") + r'[\s\S]*?"type"\s*:\s*"(?:Point|Metric)"',
        JsonLines(),
        "metric",
        "data.time",
        "data.value",
        "data.tags.",
    ),
    Refusal(
        "a summary of k6",
        has_keys("root_group|metrics", "http_req_duration|iteration_duration"),
        f"it holds only totals; {_RECORD}",
    ),
)
