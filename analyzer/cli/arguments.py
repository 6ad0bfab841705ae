"""The commands and their flags. This uses argparse, since richer parsers are too slow to import."""

import argparse
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from analyzer.common.tools import TOOLS
from analyzer.support.units import parse_duration
from analyzer.version import __version__

_INPUT = "a log of requests, spans, a table, a capture or a trace (Parquet); - for standard input"
_FORCE = "give numbers even if the verdict is unsupported"
_NODE_VALUE, _NODE_KIND, _NAME_TIME = "[NODE=]VALUE", "[NODE=]KIND", "[NAME=]TIME"
_DEFAULT_TOP = 12
_CONFLICTS = {
    ("top", "json"): "the JSON always has every row",
    ("top", "config"): "a config has no tables",
    ("events", "json"): "the JSON has no events; the command events writes them to a file",
}
"""Pairs of flags of which the first would be ignored, with the reason."""

_AddFlag = Callable[..., Any]
"""The `add_argument` of a parser, or of a section of its help."""


def _parse_duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parse_share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.2 or 20%") from None


def _parse_count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _parse_named_value(text: str) -> tuple[str, str]:
    """Return the name and the value of `[NAME=]VALUE`. With no name it is for all nodes, as "*" is."""
    node, equals, value = text.rpartition("=")
    return node if equals else "*", value


def _parse_yes_or_no(text: str) -> tuple[str, bool]:
    name, answer = _parse_named_value(text)
    if answer not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{answer!r} is neither yes nor no")
    return name, answer == "yes"


def _parse_column(text: str) -> tuple[str, str]:
    ours, equals, theirs = text.partition("=")
    if not (ours and equals and theirs):
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=THEIRS, such as client=client_ip")
    return ours, theirs


def _named_flag(add: _AddFlag, flag: str, metavar: str, text: str) -> None:
    add(flag, action="append", type=_parse_named_value, default=[], metavar=metavar, help=text)


def _switch(add: _AddFlag, flag: str, text: str) -> None:
    add(flag, action="store_true", help=text)


def _output_flag(add: _AddFlag) -> None:
    add("-o", "--output", type=Path, required=True, metavar="OUT.parquet", help="the file to write")


def _join_flag(add: _AddFlag) -> None:
    _switch(add, "--join", "the files are the rotated parts of one log or capture")


def _trace_operand(add: _AddFlag) -> None:
    add("files", nargs="+", type=Path, metavar="FILE", help=_INPUT)
    _join_flag(add)


def _view_flags(add: _AddFlag) -> None:
    _switch(add, "--json", "print JSON instead of the report")
    add(
        "--top",
        type=_parse_count,
        metavar="N",
        help=f"rows of a table to show; 0 for all (default {_DEFAULT_TOP})",
    )


class _Groups:
    """The sections of a command's help, by the kind of traffic. Each attribute adds a flag to one."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        def group(title: str, about: str | None = None) -> _AddFlag:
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


def _import_flags(add: _Groups) -> None:
    for flag, metavar, text in (
        ("--only", "NAME", "keep only this endpoint or client, as in 'GET /orders/*'"),
        ("--exclude", "NAME", "leave out this endpoint or client"),
        ("--route", "TEMPLATE", "name a route that is not found automatically, as in '/users/{name}'"),
        ("--answered", "STATUS", "count a status as an answer, as in 404 or 4xx"),
    ):
        add.requests(flag, action="append", default=[], metavar=metavar, help=text)
    add.requests(
        "--sample-rate",
        type=_parse_share,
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
        type=_parse_column,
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


def _recording_flags(add: _Groups) -> None:
    """Add the flags that state what the trace was recorded with. They override metadata and inference."""
    add.any("--from", dest="since", metavar="TIME", help="start here: 14:25, or 30s after the first row")
    add.any("--to", dest="until", metavar="TIME", help="end here, as in 2min or 2026-03-02T14:30Z")
    _named_flag(add.any, "--timeout", _NAME_TIME, "the timeout while it was recorded, as in 2s or web=500ms")
    add.any(
        "--model",
        choices=("requests", "tcp", "flow"),
        help="the kind of traffic (default: detected)",
    )
    _named_flag(add.requests, "--workers", "[SERVICE=]N", "requests that the server works on at once")
    add.requests(
        "--drops-expired",
        choices=("yes", "no"),
        help="whether the server, or the senders' link, skips queued work that has timed out",
    )
    add.tcp(
        "--current-min-timeout",
        type=_parse_duration,
        metavar="TIME",
        help="the minimum timeout during the capture (default: measured from its timers)",
    )
    _named_flag(
        add.flow,
        "--control",
        _NODE_KIND,
        "what decides when a node sends: rate, a fixed or growing window, or none",
    )
    _named_flag(
        add.flow, "--window", _NODE_VALUE, "messages in a fixed window, or the limit of a growing one"
    )
    _named_flag(
        add.flow,
        "--timer",
        _NODE_KIND,
        "the kind of timer: fixed or random; or adaptive or added, whose minimum is the timeout",
    )
    _named_flag(
        add.flow, "--timer-backoff", _NODE_VALUE, "the factor from one timer of a message to its next"
    )
    _named_flag(add.flow, "--ramp", _NODE_VALUE, "growth of the sending rate, in bytes/s per second")
    _named_flag(add.flow, "--floor", _NODE_VALUE, "the sending rate after a timeout, in bytes/s")
    _named_flag(
        add.flow,
        "--backoff",
        _NODE_VALUE,
        "the share of its rate that a node keeps at a timeout, on top of its floor",
    )
    _named_flag(add.flow, "--cost", _NODE_VALUE, "the capacity that one of a node's bytes uses")
    add.flow("--base-delay", type=_parse_duration, metavar="TIME", help="the round trip without queueing")
    add.flow("--buffer", metavar="BYTES", help="the size of the link's queue")
    _import_flags(add)


def _analyze(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    add.any("files", nargs="+", metavar="FILE", help=f"{_INPUT}; or a folder or glob of them")
    _join_flag(add.any)
    _view_flags(add.any)
    add.any("--html", type=Path, metavar="OUT", help="also write a web page; for several traces, a folder")
    _switch(add.any, "--no-replay", "simulate nothing, which is quicker but gives no headroom or advice")
    _switch(add.any, "--force", _FORCE)
    _switch(add.flow, "--jacobian", "show how each timeout moves each node's goodput")
    _switch(add.flow, "--events", "list the rebuilt events")
    _switch(add.flow, "--pool", "the traces are runs of one system: also give their mean derivatives")
    many = parser.add_argument_group("many traces").add_argument
    many("--summary", type=Path, metavar="OUT.parquet", help="write a row for each trace and node")
    many("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    _recording_flags(add)


def _events(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _trace_operand(add.any)
    _output_flag(add.any)
    _switch(add.any, "--force", _FORCE)
    _recording_flags(add)


def _whatif(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _trace_operand(add.any)
    _switch(add.any, "--sweep", "draw the outcome against the timeout; the default if no change is given")
    _change_flags(add)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    parser.epilog = "--timeout states BEFORE's timeouts. The flags of whatif state AFTER's settings."
    add.any("files", nargs=2, type=Path, metavar="FILE", help="logs of requests or traces: before, and after")
    _switch(add.any, "--join", "each is a folder or a quoted glob, of the rotated parts of one log")
    add.any("--html", type=Path, metavar="OUT", help="also write a web page")
    _change_flags(add)


def _change_flags(add: _Groups) -> None:
    _named_flag(add.any, "--set", _NAME_TIME, "a new timeout, as in web=800ms; may be repeated")
    add.any("--scale", type=float, metavar="FACTOR", help="multiply the other timeouts, as in 0.8")
    _switch(add.any, "--force", _FORCE)
    _view_flags(add.any)
    _named_flag(
        add.requests, "--attempts", "[NAME=]N", "the limit on attempts for a request, the first included"
    )
    _named_flag(
        add.requests, "--retry-wait", _NAME_TIME, "the wait before a first retry; with jitter, the longest"
    )
    add.requests(
        "--retry-budget", type=_parse_share, metavar="SHARE", help="retries allowed, as in 10%% of requests"
    )
    add.requests("--load", type=float, metavar="FACTOR", help="multiply the demand, as in 1.25")
    _named_flag(add.requests, "--hedge", _NAME_TIME, "send a second attempt this long after the first")
    _named_flag(add.requests, "--deadline", _NAME_TIME, "a limit on a request across its attempts")
    add.requests(
        "--cancel",
        action="append",
        type=_parse_yes_or_no,
        default=[],
        metavar="[SERVICE=]yes|no",
        help="whether work stops once its caller has left",
    )
    _named_flag(add.requests, "--set-workers", "[SERVICE=]N", "a new number of workers for each replica")
    add.tcp("--min-timeout", type=_parse_duration, metavar="TIME", help="a new minimum timeout, as in 400ms")
    _recording_flags(add)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _trace_operand(add.any)
    _named_flag(add.any, "--lower", _NAME_TIME, "the shortest timeout allowed")
    _named_flag(
        add.any,
        "--upper",
        _NAME_TIME,
        "the longest timeout allowed (default: the deadline, or else twice today's)",
    )
    _switch(add.any, "--common", "give all nodes the same timeout")
    _switch(add.any, "--force", _FORCE)
    _view_flags(add.any)
    add.requests(
        "--deadline",
        type=_parse_duration,
        metavar="TIME",
        help="count only the requests answered within this time",
    )
    add.requests("--config", choices=TOOLS, metavar="TOOL", help=f"print the advice for {', '.join(TOOLS)}")
    add.flow(
        "--min-share",
        type=_parse_share,
        metavar="SHARE",
        help="the share of goodput that each node must get, as in 20%%",
    )
    _switch(
        add.flow, "--selfish", "also show where timeouts settle if each node follows only its own goodput"
    )
    _recording_flags(add)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SCENARIO.toml")
    _output_flag(parser.add_argument)
    parser.add_argument("--seed", type=_parse_count, help="the random seed, in place of the scenario's")


def _check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="RULES.toml")
    parser.add_argument("--junit", type=Path, metavar="OUT", help="also write JUnit XML")
    _switch(parser.add_argument, "--json", "print JSON instead of the report")


def _convert(parser: argparse.ArgumentParser) -> None:
    _trace_operand(parser.add_argument)
    _output_flag(parser.add_argument)
    _switch(parser.add_argument, "--json", "print JSON instead of the report")
    _import_flags(_Groups(parser))


def _demo(parser: argparse.ArgumentParser) -> None:
    kinds = (
        "a TCP capture (default), a log of requests, distributed traces, or senders that ramp and back off"
    )
    parser.add_argument(
        "sample", nargs="?", default="tcp", choices=("tcp", "requests", "graph", "flow"), help=kinds
    )
    _view_flags(parser.add_argument)


_COMMANDS = {
    "demo": (_demo, "[tcp|requests|graph|flow]", "analyse a sample that comes with the package"),
    "analyze": (_analyze, "FILE...", "say what happened, how safe it is, and what each timeout does"),
    "whatif": (_whatif, "FILE", "predict the outcome of other timeouts, retries or load"),
    "tune": (_tune, "FILE", "recommend timeouts and retries, and print their config"),
    "compare": (_compare, "BEFORE AFTER", "say what a change did, and whether its prediction came true"),
    "events": (_events, "FILE -o OUT.parquet", "write the rebuilt events and their time derivatives"),
    "convert": (_convert, "FILE... -o OUT.parquet", "merge captures and tables into one trace"),
    "simulate": (_simulate, "SCENARIO.toml -o OUT.parquet", "write a synthetic trace"),
    "check": (_check, "RULES.toml", "test traces and scenarios against limits, for CI"),
}


@cache
def build_parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a later flag shares its start.
    parser = argparse.ArgumentParser(
        prog="ipa-analyzer",
        description="Reads one recorded trace and says what each timeout does, what to change it "
        "to, and how far to trust that.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input or usage. COMMAND --help lists its flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ipa-analyzer {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (add_flags, operands, text) in _COMMANDS.items():
        usage = f"%(prog)s {operands} [flags]"
        description = f"{text[0].upper()}{text[1:]}."
        add_flags(
            commands.add_parser(name, help=text, usage=usage, description=description, allow_abbrev=False)
        )
    return parser


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the command and its flags. After a usage error, print it and raise SystemExit."""
    parser = build_parser()
    args = parser.parse_args(arguments)
    given = {name for name, value in vars(args).items() if value is not None and value is not False}
    for (ignored, other), reason in _CONFLICTS.items():
        if {ignored, other} <= given:
            parser.exit(2, f"error: --{ignored} cannot be used with --{other}: {reason}\n")
    if "top" not in given:
        args.top = _DEFAULT_TOP
    return args
