"""Access logs of Envoy, and of Istio, which adds fields in the middle of Envoy's line and at its end."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import (
    CACHED,
    CLIENT_LEFT,
    INCOMPLETE,
    TIMED_OUT,
    failure_status,
    first_case,
    is_websocket,
    relayed_status,
    unless_dash,
)
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat, has_keys
from analyzer.importers.logs.readers import JsonLines, LinePattern
from analyzer.importers.tables.requests import WEBSOCKETS
from analyzer.importers.tables.statuses import ENVOY_TIMEOUT_FLAGS, says_timeout

_LINE = (
    r'\[(?P<start_time>\d{4}-[^\]]+)\] "(?P<method>[^ ]+) (?P<path>[^ ]+) [^ "]+" (?P<response_code>\d+) '
    r"(?P<response_flags>[A-Za-z,-]+) "
    r'(?:(?P<response_code_details>[^ "]+) [^ "]+ )?(?:"[^"]*" )*\d+ (?P<bytes_sent>\d+) '
    r"(?P<duration>\d+) [\d-]+ "
    r'"(?P<x_forwarded_for>[^"]*)" ".*?" "(?P<request_id>[^" ]*)" "(?P<authority>[^" ]*)" '
    r'"(?P<upstream_host>[^" ]*)"'
    r"(?: (?P<upstream_cluster>[^ ]+))?"
)


def _has_flag(flags: str) -> pl.Expr:
    return pl.col("response_flags").str.contains(rf"\b(?:{flags})\b")


_HTTP_STATUS = pl.col("response_code")
_DETAILS = pl.col("response_code_details")
_ATTEMPT_COUNT_FIELDS = ("upstream_request_attempt_count", "attempt_count", "upstream_attempts", "attempts")
_STATUS = first_case(
    (_has_flag(ENVOY_TIMEOUT_FLAGS) | says_timeout(_DETAILS), TIMED_OUT),
    (_has_flag("DC|DR"), CLIENT_LEFT),
    (
        _has_flag("UH|UF|UO|NR|URX|NC|LH|LR|UR|UC|FI|RL|UAEX|RLSE|DPE|UPE|OM|DF|DO"),
        failure_status(_HTTP_STATUS),
    ),
    (pl.col("response_flags").is_not_null(), relayed_status(_HTTP_STATUS)),
    _HTTP_STATUS,
)
_JSON = LogFormat(
    key="envoy",
    name="Envoy or Istio JSON",
    signature=has_keys("start_time", "response_flags", "duration"),
    reader=JsonLines(),
    is_request=pl.col("start_time").is_not_null(),
    left_out={
        "TCP connections": unless_dash("method").is_null() & (_HTTP_STATUS == "0") & ~_has_flag("DC|DR"),
        WEBSOCKETS: is_websocket(_HTTP_STATUS, pl.col("method")),
        CACHED: _has_flag("RFCF") | (_DETAILS == "cache.response_from_cache_filter"),
        "internal redirects, which the next line includes": _DETAILS == "internal_redirect",
        INCOMPLETE: _DETAILS.str.contains("^request_(?:overall|header)_timeout")
        | (_HTTP_STATUS.is_in(["400", "408"]) & _has_flag("DPE|SI") & unless_dash("upstream_host").is_null()),
    },
    columns={
        "start": "start_time",
        "latency": "duration",
        "status": _STATUS,
        "grpc_status": unless_dash("grpc_status"),
        "size": "bytes_sent",
        "client": unless_dash("upstream_cluster").fill_null("envoy"),
        "method": unless_dash("method"),
        "endpoint": unless_dash("path"),
        "server": "upstream_host",
        "request_id": "request_id",
        "tries": pl.coalesce(map(unless_dash, _ATTEMPT_COUNT_FIELDS)),
    },
    units={"latency": "ms"},
    upstream=pl.coalesce(unless_dash("upstream_host"), unless_dash("upstream_cluster")),
    ids_repeat=True,
    backoff=0.025,
    blind_spots=(
        "Envoy's own retries show only if the log is JSON and has upstream_request_attempt_count.",
        SERVER_SIDE,
    ),
    how_to_record="log START_TIME, DURATION, RESPONSE_CODE and RESPONSE_FLAGS, as the default format does",
)
FORMATS = (
    _JSON,
    replace(
        _JSON,
        name="Envoy or Istio access log",
        signature=r'\[\d{4}-\d\d-\d\dT[^\]]{8,30}\] "[^"]*" \d+ [A-Za-z,-]+ ',
        reader=LinePattern(_LINE),
    ),
)
