"""Access logs of Envoy, and of Istio, which adds fields in the middle of Envoy's line and at its end."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import (
    CACHED,
    CLIENT_LEFT,
    INCOMPLETE,
    TIMED_OUT,
    failure,
    first_of,
    given,
    is_tunnel,
    reply,
)
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, has_keys
from analyzer.importers.logs.readers import JsonLines, Pattern
from analyzer.importers.tables.outcomes import says_timeout
from analyzer.importers.tables.requests import WEBSOCKETS

_LINE = (
    r'\[(?P<start_time>\d{4}-[^\]]+)\] "(?P<method>[^ ]+) (?P<path>[^ ]+) [^ "]+" (?P<response_code>\d+) '
    r"(?P<response_flags>[A-Za-z,-]+) "
    r'(?:(?P<response_code_details>[^ "]+) [^ "]+ )?(?:"[^"]*" )*\d+ (?P<bytes_sent>\d+) '
    r"(?P<duration>\d+) [\d-]+ "
    r'"(?P<x_forwarded_for>[^"]*)" ".*?" "(?P<request_id>[^" ]*)" "(?P<authority>[^" ]*)" '
    r'"(?P<upstream_host>[^" ]*)"'
    r"(?: (?P<upstream_cluster>[^ ]+))?"
)


def _flag(flags: str) -> pl.Expr:
    return pl.col("response_flags").str.contains(rf"\b(?:{flags})\b")


_CODE, _DETAILS = pl.col("response_code"), pl.col("response_code_details")
_TRIES = ("upstream_request_attempt_count", "attempt_count", "upstream_attempts", "attempts")
_STATUS = first_of(
    (_flag("UT|SI|DT|UMSDR") | says_timeout(_DETAILS), TIMED_OUT),
    (_flag("DC|DR"), CLIENT_LEFT),
    (_flag("UH|UF|UO|NR|URX|NC|LH|LR|UR|UC|FI|RL|UAEX|RLSE|DPE|UPE|OM|DF|DO"), failure(_CODE)),
    (pl.col("response_flags").is_not_null(), reply(_CODE)),
    _CODE,
)
_JSON = Format(
    key="envoy",
    name="Envoy or Istio JSON",
    signature=has_keys("start_time", "response_flags", "duration"),
    reader=JsonLines(),
    keep=pl.col("start_time").is_not_null(),
    left_out={
        "TCP connections": given("method").is_null() & (_CODE == "0") & ~_flag("DC|DR"),
        WEBSOCKETS: is_tunnel(_CODE, pl.col("method")),
        CACHED: _flag("RFCF") | (_DETAILS == "cache.response_from_cache_filter"),
        "internal redirects, which the next line includes": _DETAILS == "internal_redirect",
        INCOMPLETE: _DETAILS.str.contains("^request_(?:overall|header)_timeout")
        | (_CODE.is_in(["400", "408"]) & _flag("DPE|SI") & given("upstream_host").is_null()),
    },
    columns={
        "start": Field("start_time"),
        "latency": Field("duration", "ms"),
        "status": Field(_STATUS),
        "grpc_status": Field(given("grpc_status")),
        "size": Field("bytes_sent"),
        "client": Field(given("upstream_cluster").fill_null("envoy")),
        "method": Field(given("method")),
        "endpoint": Field(given("path")),
        "server": Field("upstream_host"),
        "request_id": Field("request_id"),
        "tries": Field(pl.coalesce(map(given, _TRIES))),
    },
    shared_ids=True,
    backoff=0.025,
    blind_spots=(
        "Envoy's own retries show only if the log is JSON and has upstream_request_attempt_count.",
        SERVER_SIDE,
    ),
    record="log START_TIME, DURATION, RESPONSE_CODE and RESPONSE_FLAGS, as the default format does",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Envoy or Istio access log",
        signature=r'\[\d{4}-\d\d-\d\dT[^\]]{8,30}\] "[^"]*" \d+ [A-Za-z,-]+ ',
        reader=Pattern(_LINE),
    ),
)
