"""The flags that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from analyzer.cli import values

INPUT = "a log of requests, spans, a table, a capture or a trace (Parquet); - for standard input"
FORCE = "give numbers even if the verdict is unsupported"
_NODE_VALUE, _NODE_KIND, NAME_TIME = "[NODE=]VALUE", "[NODE=]KIND", "[NAME=]TIME"
DEFAULT_TOP = 12

AddFlag = Callable[..., Any]
"""The `add_argument` of a parser, or of a section of its help."""


def named_flag(add: AddFlag, flag: str, metavar: str, text: str) -> None:
    """Add a flag of the form `[NAME=]VALUE`, which may be repeated."""
    add(flag, action="append", type=values.named_value, default=[], metavar=metavar, help=text)


def switch(add: AddFlag, flag: str, text: str) -> None:
    add(flag, action="store_true", help=text)


def output_flag(add: AddFlag) -> None:
    add("-o", "--output", type=Path, required=True, metavar="OUT.parquet", help="the file to write")


def join_flag(add: AddFlag) -> None:
    switch(add, "--join", "the files are the rotated parts of one log or capture")


def trace_operand(add: AddFlag) -> None:
    add("files", nargs="+", type=Path, metavar="FILE", help=INPUT)
    join_flag(add)


def view_flags(add: AddFlag) -> None:
    switch(add, "--json", "print JSON instead of the report")
    add(
        "--top",
        type=values.count,
        metavar="N",
        help=f"rows of a table to show; 0 for all (default {DEFAULT_TOP})",
    )


class Groups:
    """The sections of a command's help, by the kind of traffic. Each attribute adds a flag to one."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        def group(title: str, about: str | None = None) -> AddFlag:
            return parser.add_argument_group(title, about).add_argument

        self.any = parser.add_argument
        self.requests = group(
            "requests and call graphs",
            "NAME is an endpoint, a client or an edge CALLER:CALLEE, and may be a glob. A flag with a "
            "NAME may be repeated.",
        )
        self.logs = group("reading logs and tables")
        self.tcp = group("TCP captures")
        self.flow = group("senders that share a link", "A NODE is one sender.")


def import_flags(add: Groups) -> None:
    for flag, metavar, text in (
        ("--only", "NAME", "keep only this endpoint or client, as in 'GET /orders/*'"),
        ("--exclude", "NAME", "leave out this endpoint or client"),
        ("--route", "TEMPLATE", "name a route that is not found automatically, as in '/users/{name}'"),
        ("--answered", "STATUS", "count a status as an answer, as in 404 or 4xx"),
    ):
        add.requests(flag, action="append", default=[], metavar=metavar, help=text)
    add.requests(
        "--sample-rate",
        type=values.share,
        metavar="SHARE",
        help="the share of requests that the log kept, as in 10%%",
    )
    add.logs(
        "--format",
        metavar="NAME",
        help="the tool that wrote the log, as in nginx or k6, or table; or a capture's protocol, as in tcp "
        "or sip (default: detected)",
    )
    add.logs("--log-format", metavar="TEXT", help="nginx's log_format or Apache's LogFormat, as one string")
    add.logs(
        "--column",
        action="append",
        type=values.column,
        default=[],
        metavar="OURS=THEIRS",
        help="the table's name for a column, as in client=client_ip; may be repeated",
    )
    add.logs("--time-unit", metavar="UNIT", help="the unit of times that are plain numbers: s, ms, us or ns")
    add.logs("--encoding", metavar="NAME", help="the text's encoding, as in shift_jis")
    add.logs("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add.logs("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add.tcp(
        "--flow",
        action="append",
        default=[],
        metavar="PATTERN",
        help="keep the flows whose name matches, as in '10.0.0.1:*'; may be repeated",
    )
    add.tcp(
        "--group", choices=("flow", "host"), default="flow", help="what counts as one sender (default flow)"
    )


def recording_flags(add: Groups) -> None:
    """Add the flags that state what the trace was recorded with. They override metadata and inference."""
    add.any("--from", dest="since", metavar="TIME", help="start here: 14:25, or 30s after the first row")
    add.any("--to", dest="until", metavar="TIME", help="end here, as in 2min or 2026-03-02T14:30Z")
    named_flag(add.any, "--timeout", NAME_TIME, "the timeout while it was recorded, as in 2s or web=500ms")
    add.any(
        "--model",
        choices=("requests", "tcp", "flow"),
        help="the kind of traffic (default: detected)",
    )
    named_flag(add.requests, "--workers", "[SERVICE=]N", "requests that the server works on at once")
    add.requests(
        "--drops-expired",
        choices=("yes", "no"),
        help="whether the server, or the senders' link, skips queued work that has timed out",
    )
    add.tcp(
        "--current-min-timeout",
        type=values.duration,
        metavar="TIME",
        help="the minimum timeout during the capture (default: measured from its timers)",
    )
    named_flag(
        add.flow,
        "--control",
        _NODE_KIND,
        "what decides when a node sends: rate, a fixed or growing window, or none",
    )
    named_flag(add.flow, "--window", _NODE_VALUE, "messages in a fixed window, or the limit of a growing one")
    named_flag(
        add.flow,
        "--timer",
        _NODE_KIND,
        "the kind of timer: fixed or random; or adaptive or added, whose minimum is the timeout",
    )
    named_flag(add.flow, "--timer-backoff", _NODE_VALUE, "the factor from one timer of a message to its next")
    named_flag(add.flow, "--ramp", _NODE_VALUE, "growth of the sending rate, in bytes/s per second")
    named_flag(add.flow, "--floor", _NODE_VALUE, "the sending rate after a timeout, in bytes/s")
    named_flag(
        add.flow,
        "--backoff",
        _NODE_VALUE,
        "the share of its rate that a node keeps at a timeout, on top of its floor",
    )
    named_flag(add.flow, "--cost", _NODE_VALUE, "the capacity that one of a node's bytes uses")
    add.flow("--base-delay", type=values.duration, metavar="TIME", help="the round trip without queueing")
    add.flow("--buffer", metavar="BYTES", help="the size of the link's queue")
    import_flags(add)


def change_flags(add: Groups) -> None:
    named_flag(add.any, "--set", NAME_TIME, "a new timeout, as in web=800ms; may be repeated")
    add.any("--scale", type=float, metavar="FACTOR", help="multiply the other timeouts, as in 0.8")
    switch(add.any, "--force", FORCE)
    view_flags(add.any)
    named_flag(
        add.requests, "--attempts", "[NAME=]N", "the limit on attempts for a request, the first included"
    )
    named_flag(
        add.requests, "--retry-wait", NAME_TIME, "the wait before a first retry; with jitter, the longest"
    )
    add.requests(
        "--retry-budget", type=values.share, metavar="SHARE", help="retries allowed, as in 10%% of requests"
    )
    add.requests("--load", type=float, metavar="FACTOR", help="multiply the demand, as in 1.25")
    named_flag(add.requests, "--hedge", NAME_TIME, "send a second attempt this long after the first")
    named_flag(add.requests, "--deadline", NAME_TIME, "a limit on a request across its attempts")
    add.requests(
        "--cancel",
        action="append",
        type=values.yes_or_no,
        default=[],
        metavar="[SERVICE=]yes|no",
        help="whether work stops once its caller has left",
    )
    named_flag(add.requests, "--set-workers", "[SERVICE=]N", "a new number of workers for each replica")
    add.tcp("--min-timeout", type=values.duration, metavar="TIME", help="a new minimum timeout, as in 400ms")
    recording_flags(add)
