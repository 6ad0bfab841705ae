"""The request logs of Google Cloud's load balancers, from a sink, from gcloud, or downloaded as CSV."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import CACHED, CLIENT_LEFT, FAILED, TIMED_OUT, first_of, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, has_columns, has_keys
from analyzer.importers.logs.readers import Delimited, JsonLines

_LATENCY, _CODE = "httpRequest.latency", pl.col("httpRequest.status").fill_null("0")
_DETAILS = pl.coalesce("jsonPayload.statusDetails", "jsonPayload.proxyStatus")
_STATUS = first_of(
    (_DETAILS.str.contains("client_(?:disconnected|timed_out)"), CLIENT_LEFT),
    (_DETAILS.str.contains("_timeout"), TIMED_OUT),  # The classic balancer answers these with a 502.
    (_DETAILS.str.contains("backend_.*after_partial_response"), FAILED),
    (_DETAILS == "response_sent_by_backend", reply(_CODE)),
    _CODE,
)

_JSON = Format(
    key="google",
    name="Google Cloud load balancer log",
    signature=has_keys("httpRequest", "latency", "insertId|logName|resource|statusDetails"),
    reader=JsonLines(),
    keep=pl.col(_LATENCY).is_not_null(),
    columns={
        "start": Field("timestamp"),
        "latency": Field(_LATENCY, "s"),
        "status": Field(_STATUS),
        "size": Field("httpRequest.responseSize"),
        "client": Field(pl.col("resource.labels.backend_service_name").fill_null("google")),
        "method": Field("httpRequest.requestMethod"),
        "endpoint": Field("httpRequest.requestUrl"),
        "server": Field("httpRequest.serverIp"),
    },
    left_out={CACHED: _DETAILS == "response_from_cache"},
    blind_spots=("The balancer's own retries have no lines, and it may log only a sample.", SERVER_SIDE),
    record="turn on logging for the backend service, and keep timestamp, httpRequest and jsonPayload",
)
_CSV = replace(_JSON, signature=has_columns("(?i:http.?request.?latency)"), reader=Delimited(_LATENCY))
FORMATS = (_JSON, _CSV)
