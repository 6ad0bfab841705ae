"""Access logs of AWS's Application Load Balancer, as stored or as exported from Athena."""

from dataclasses import replace

import polars as pl

from analyzer.importers.logs.cells import INCOMPLETE, first_case, relayed_status, unless_dash
from analyzer.importers.logs.description import SERVER_SIDE, LogFormat, UnreadFormat, has_columns
from analyzer.importers.logs.readers import Delimited, LinePattern
from analyzer.importers.tables.requests import WEBSOCKETS

_DATE = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_LINE = (
    rf"^(?P<type>[a-z0-9]+) (?P<time>{_DATE}) (?P<elb>[^ ]+) (?P<client_ip>[^ ]+):\d+ "
    rf"(?P<target_ip>[^ ]+) (?:[^ ]+ ){{3}}"
    rf"(?P<elb_status_code>[^ ]+) (?P<target_status_code>[^ ]+) [^ ]+ (?P<sent_bytes>[^ ]+) "
    rf'"(?P<request_verb>[^ "]*) ?(?:[a-z]+://[^/ ]*)?(?P<request_url>[^ ]*).*" [\d-]+ '
    rf"(?P<request_creation_time>{_DATE}) "
)
_HTTP_STATUS = pl.col("elb_status_code")
_IS_RELAYED = pl.col("target_status_code") == _HTTP_STATUS

_TEXT = LogFormat(
    key="alb",
    name="AWS ALB access log",
    signature=rf"^(?:https?|h2|grpcs|wss?) {_DATE} [^ ]+ [^ ]+:\d+ ",
    reader=LinePattern(_LINE),
    left_out={
        WEBSOCKETS: pl.col("type").is_in(["ws", "wss"]),
        INCOMPLETE: (_HTTP_STATUS == "408") & unless_dash("target_status_code").is_null(),
    },
    upstream=unless_dash("target_ip"),
    # The three processing times are all -1 on a timeout, so the two timestamps are used.
    columns={
        "start": "request_creation_time",
        "end": "time",
        "status": first_case(
            (_IS_RELAYED, relayed_status(_HTTP_STATUS)), unless_dash("elb_status_code").fill_null("0")
        ),
        "size": "sent_bytes",
        "method": unless_dash("request_verb"),
        "endpoint": unless_dash("request_url"),
        "server": "target_ip",
    },
    blind_spots=(
        SERVER_SIDE,
        "Each of the balancer's nodes writes its own files; pass them all, with --join.",
    ),
    how_to_record="turn on access logs, and keep the columns time, request_creation_time and elb_status_code",
)
FORMATS = (
    _TEXT,
    replace(
        _TEXT,
        name="AWS ALB log from Athena",
        signature=has_columns("(?i:elb.?status.?code)", "(?i:request.?creation.?time)"),
        reader=Delimited("elb_status_code"),
    ),
    UnreadFormat(
        "the log of a Classic Load Balancer",
        rf"\A{_DATE} [^ ]+ [^ ]+:\d+ [^ ]+ (?:-?[\d.]+ ){{3}}",
        "it does not show how long a timeout took; use the clients' own log",
    ),
)
