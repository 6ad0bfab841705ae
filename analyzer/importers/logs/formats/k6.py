"""Grafana k6. A row is one sample of a metric, and only the duration's stand for requests."""

import polars as pl

from analyzer.importers.logs.cells import ANSWERED, TIMED_OUT, failure, first_of, is_true, reply
from analyzer.importers.logs.description import (
    ONLY_FINAL,
    Field,
    Format,
    Reader,
    Refusal,
    has_columns,
    has_keys,
)
from analyzer.importers.logs.readers import Delimited, JsonLines
from analyzer.importers.tables.sheet import Sheet, Spot

_RECORD = "run k6 with --out json=results.json"
_DROPPED = "dropped_iterations"
_TIMEOUT_CODES = ["1050", "1211"]
"""Of the request, and of dialling."""


def _format(
    name: str, signature: str, reader: Reader, metric: str, time: str, value: str, tags: str
) -> Format:
    code, error, expected = pl.col(f"{tags}status"), pl.col(f"{tags}error"), f"{tags}expected_response"
    of_grpc = first_of((code == "0", ANSWERED), (code == "4", TIMED_OUT), "failed " + code)
    status = first_of(
        (pl.col(metric) == "grpc_req_duration", of_grpc),
        (pl.col(f"{tags}error_code").is_in(_TIMEOUT_CODES), TIMED_OUT),
        (is_true(expected), ANSWERED),
        (pl.col(expected).is_not_null() | error.is_not_null(), failure(code, error)),
        reply(code),
    )

    def without_dropped(rows: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
        if len(dropped := rows.filter(pl.col(metric) == _DROPPED)):
            count = int(dropped[value].cast(pl.Float64, strict=False).clip(0, 1e9).fill_nan(0).sum())
            text = (
                "tells of dropped iterations: k6 had no free user for them, so the log shows less demand "
                "than was meant; raise maxVUs"
            )
            sheet.notes.add(text, Spot(f"line {dropped['line'][0]:,}", len(dropped)))
            sheet.notes.skipped["iterations that k6 dropped"] += count
        return rows.filter(pl.col(metric) != _DROPPED)

    return Format(
        key="k6",
        name=name,
        signature=signature,
        reader=reader,
        keep=pl.col(metric).is_in(["http_req_duration", "grpc_req_duration", _DROPPED])
        & pl.col("type").ne_missing("Metric"),
        columns={
            "end": Field(time),
            "latency": Field(value, "ms"),
            "status": Field(status),
            "method": Field(pl.when(pl.col(metric) == "http_req_duration").then(f"{tags}method")),
            "endpoint": Field(pl.coalesce(f"{tags}name", f"{tags}url")),
            "client": Field(pl.col(f"{tags}scenario").fill_null("default")),
        },
        reshape=without_dropped,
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
