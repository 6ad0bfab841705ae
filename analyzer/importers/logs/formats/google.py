"""The request logs of Google Cloud's load balancers, from a sink, from gcloud, or downloaded as CSV."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, CLIENT_LEFT, FAILED, TIMED_OUT, first_case, relayed_status
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat, has_columns, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines

_LATENCY = "httpRequest.latency"
_HTTP_STATUS = pl.col("httpRequest.status").fill_null("0")
_DETAILS = pl.coalesce("jsonPayload.statusDetails", "jsonPayload.proxyStatus")
_STATUS = first_case(
    (_DETAILS.str.contains("client_(?:disconnected|timed_out)"), CLIENT_LEFT),
    (_DETAILS.str.contains("_timeout"), TIMED_OUT),  # The classic balancer answers these with a 502.
    (_DETAILS.str.contains("backend_.*after_partial_response"), FAILED),
    (_DETAILS == "response_sent_by_backend", relayed_status(_HTTP_STATUS)),
    _HTTP_STATUS,
)

_JSON = LogFormat(
    key="google",
    name="Google Cloud load balancer log",
    signature=has_keys("httpRequest", "latency", "insertId|logName|resource|statusDetails"),
    reader=JsonLines(),
    is_request=pl.col(_LATENCY).is_not_null(),
    columns={
        "start": "timestamp",
        "latency": _LATENCY,
        "status": _STATUS,
        "size": "httpRequest.responseSize",
        "client": pl.col("resource.labels.backend_service_name").fill_null("google"),
        "method": "httpRequest.requestMethod",
        "endpoint": "httpRequest.requestUrl",
        "server": "httpRequest.serverIp",
    },
    units={"latency": "s"},
    left_out={CACHED: _DETAILS == "response_from_cache"},
    blind_spots=("The balancer's own retries have no lines, and it may log only a sample.", SERVER_SIDE),
    how_to_record="turn on logging for the backend service, and keep timestamp, httpRequest and jsonPayload",
)
_CSV = replace(_JSON, signature=has_columns("(?i:http.?request.?latency)"), reader=Delimited(_LATENCY))
FORMATS = (_JSON, _CSV)
