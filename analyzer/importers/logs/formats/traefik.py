"""Traefik's access log, as JSON or as text."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import given
from analyzer.importers.logs.description import COUNTED, SERVER_SIDE, Field, Format, has_keys
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.tables.requests import WEBSOCKETS

_LINE = (
    r"\[(?P<StartUTC>\d\d/[A-Za-z]{3}/\d{4}:[^\]]+)\] "
    r'"(?:(?P<RequestMethod>[A-Z]+) (?P<RequestPath>[^ "]+))?.*" '
    r"(?P<DownstreamStatus>\d+|-) "
    r"(?P<DownstreamContentSize>\d+|-) "
    r'".*" \d+ "?(?P<RouterName>[^" ]*)"? "?(?P<ServiceAddr>[^" ]*)"? (?P<Duration>\d+ms)\s*$'
)

_JSON = Format(
    key="traefik",
    name="Traefik JSON",
    signature=has_keys("DownstreamStatus", "Duration"),
    reader=JsonLines(),
    keep=pl.col("Duration").is_not_null(),
    columns={
        "start": Field(pl.coalesce("StartUTC", "StartLocal")),
        "latency": Field("Duration", "ns"),
        "status": Field("DownstreamStatus"),
        "size": Field("DownstreamContentSize"),
        "client": Field(pl.coalesce("ServiceName", given("RouterName"), pl.lit("traefik"))),
        "method": Field("RequestMethod"),
        "endpoint": Field("RequestPath"),
        "server": Field("ServiceAddr"),
        "tries": Field(pl.col("RetryAttempts").cast(pl.Int64, strict=False) + 1),
    },
    left_out={WEBSOCKETS: pl.col("DownstreamStatus").is_in(["0", "-"])},
    blind_spots=(COUNTED, SERVER_SIDE),
    record="set accessLog.format to json, and keep the fields StartUTC, Duration and DownstreamStatus",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Traefik access log",
        signature=r'\] "[^\n]{0,9000}" \d+ "?[^" \n]*"? "?[^" \n]*"? \d+ms\s*$',
        reader=Pattern(_LINE),
    ),
)
