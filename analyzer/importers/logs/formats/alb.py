"""Access logs of AWS's Application Load Balancer, as stored or as exported from Athena."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import INCOMPLETE, first_of, given, reply
from analyzer.importers.logs.description import SERVER_SIDE, Field, Format, Refusal, has_columns
from analyzer.importers.logs.readers import Delimited, Pattern
from analyzer.importers.tables.requests import WEBSOCKETS

_DATE = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_LINE = (
    rf"^(?P<type>[a-z0-9]+) (?P<time>{_DATE}) (?P<elb>[^ ]+) (?P<client_ip>[^ ]+):\d+ (?P<target_ip>[^ "
    rf"]+) (?:[^ ]+ ){{3}}"
    rf"(?P<elb_status_code>[^ ]+) (?P<target_status_code>[^ ]+) [^ ]+ (?P<sent_bytes>[^ ]+) "
    rf'"(?P<request_verb>[^ "]*) ?(?:[a-z]+://[^/ ]*)?(?P<request_url>[^ ]*).*" [\d-]+ '
    rf"(?P<request_creation_time>{_DATE}) "
)
_CODE = pl.col("elb_status_code")
_PASSED_ON = pl.col("target_status_code") == _CODE

_TEXT = Format(
    key="alb",
    name="AWS ALB access log",
    signature=rf"^(?:https?|h2|grpcs|wss?) {_DATE} [^ ]+ [^ ]+:\d+ ",
    reader=Pattern(_LINE),
    left_out={
        WEBSOCKETS: pl.col("type").is_in(["ws", "wss"]),
        INCOMPLETE: (_CODE == "408") & given("target_status_code").is_null(),
    },
    # The three processing times are all -1 on a timeout.
    columns={
        "start": Field("request_creation_time"),
        "end": Field("time"),
        "status": Field(first_of((_PASSED_ON, reply(_CODE)), given("elb_status_code").fill_null("0"))),
        "size": Field("sent_bytes"),
        "method": Field(given("request_verb")),
        "endpoint": Field(given("request_url")),
        "server": Field("target_ip"),
    },
    blind_spots=(
        SERVER_SIDE,
        "Each of the balancer's nodes writes its own files; pass them all, with --join.",
    ),
    record="turn on access logs, and keep the columns time, request_creation_time and elb_status_code",
)
FORMATS = (
    _TEXT,
    replace(
        _TEXT,
        name="AWS ALB log from Athena",
        signature=has_columns("(?i:elb.?status.?code)", "(?i:request.?creation.?time)"),
        reader=Delimited("elb_status_code"),
    ),
    Refusal(
        "the log of a Classic Load Balancer",
        rf"\A{_DATE} [^ ]+ [^ ]+:\d+ [^ ]+ (?:-?[\d.]+ ){{3}}",
        "it does not show how long a timeout took; use the clients' own log",
    ),
)
