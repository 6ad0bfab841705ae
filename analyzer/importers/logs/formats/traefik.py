"""Traefik's access log, as JSON or as text."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import unless_dash
from analyzer.importers.logs.description import RETRIES_COUNTED, SERVER_SIDE, LogFormat, has_keys
from analyzer.importers.logs.readers import JsonLines, LinePattern
from analyzer.importers.tables.requests import WEBSOCKETS

_LINE = (
    r"\[(?P<StartUTC>\d\d/[A-Za-z]{3}/\d{4}:[^\]]+)\] "
    r'"(?:(?P<RequestMethod>[A-Z]+) (?P<RequestPath>[^ "]+))?.*" '
    r"(?P<DownstreamStatus>\d+|-) "
    r"(?P<DownstreamContentSize>\d+|-) "
    r'".*" \d+ "?(?P<RouterName>[^" ]*)"? "?(?P<ServiceAddr>[^" ]*)"? (?P<Duration>\d+ms)\s*$'
)

_JSON = LogFormat(
    key="traefik",
    name="Traefik JSON",
    signature=has_keys("DownstreamStatus", "Duration"),
    reader=JsonLines(),
    is_request=pl.col("Duration").is_not_null(),
    columns={
        "start": pl.coalesce("StartUTC", "StartLocal"),
        "latency": "Duration",
        "status": "DownstreamStatus",
        "size": "DownstreamContentSize",
        "client": pl.coalesce("ServiceName", unless_dash("RouterName"), pl.lit("traefik")),
        "method": "RequestMethod",
        "endpoint": "RequestPath",
        "server": "ServiceAddr",
        "tries": pl.col("RetryAttempts").cast(pl.Int64, strict=False) + 1,
    },
    units={"latency": "ns"},
    left_out={WEBSOCKETS: pl.col("DownstreamStatus").is_in(["0", "-"])},
    upstream=unless_dash("ServiceAddr"),
    blind_spots=(RETRIES_COUNTED, SERVER_SIDE),
    how_to_record="set accessLog.format to json, and keep the fields StartUTC, Duration and DownstreamStatus",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Traefik access log",
        signature=r'\] "[^\n]{0,9000}" \d+ "?[^" \n]*"? "?[^" \n]*"? \d+ms\s*$',
        reader=LinePattern(_LINE),
    ),
)
