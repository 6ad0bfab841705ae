"""The commands and their flags. argparse, because richer parsers take as long to import as --help may
take."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from analyzer.deploy import TOOLS
from analyzer.support.units import parse_duration
from analyzer.version import __version__

_INPUT = "a log of requests, a table, a capture or a trace (Parquet); - for standard input"
_FORCE = "give numbers even if the verdict is unsupported"
_NODE_VALUE, _NODE_TIME = "[NODE=]VALUE", "[NODE=]TIME"


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.2 or 20%") from None


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _for_node(text: str) -> tuple[str, str]:
    node, equals, value = text.rpartition("=")
    return node if equals else "*", value


def _yes_or_no(text: str) -> tuple[str, bool]:
    name, answer = _for_node(text)
    if answer not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{answer!r} is neither yes nor no")
    return name, answer == "yes"


def _column(text: str) -> tuple[str, str]:
    ours, equals, theirs = text.partition("=")
    if not (ours and equals and theirs):
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=THEIRS, such as node=client_ip")
    return ours, theirs


def _per_node(add: Callable[..., Any], flag: str, metavar: str, text: str) -> None:
    add(flag, action="append", type=_for_node, default=[], metavar=metavar, help=text)


def _switch(add: Callable[..., Any], flag: str, text: str) -> None:
    add(flag, action="store_true", help=text)


def _output(add: Callable[..., Any]) -> None:
    add("-o", "--output", type=Path, required=True, metavar="OUT.parquet", help="the file to write")


def _join(add: Callable[..., Any]) -> None:
    _switch(add, "--join", "the files are the rotated parts of one log or capture")


def _one_trace(add: Callable[..., Any]) -> None:
    add("files", nargs="+", type=Path, metavar="FILE", help=_INPUT)
    _join(add)


def _view(add: Callable[..., Any]) -> None:
    _switch(add, "--json", "print JSON instead of the report")
    add("--top", type=_count, default=12, metavar="N", help="rows of a table to show; 0 for all (default 12)")


def _importing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("captures").add_argument
    add(
        "--flow",
        action="append",
        default=[],
        metavar="PATTERN",
        help="keep the flows whose name matches, as in '10.0.0.1:*'; may be repeated",
    )
    add("--group", choices=("flow", "host"), default="flow", help="what a node is (default flow)")
    add = parser.add_argument_group("logs and tables").add_argument
    add(
        "--format",
        metavar="NAME",
        help="the tool that wrote the log, as in nginx or k6, or table (default: told from the content)",
    )
    add("--log-format", metavar="TEXT", help="nginx's log_format, as one string with its $variables")
    add(
        "--column",
        action="append",
        type=_column,
        default=[],
        metavar="OURS=THEIRS",
        help="the table's name for a column, as in node=client_ip; may be repeated",
    )
    add("--time-unit", metavar="UNIT", help="of times that are plain numbers: s, ms, us or ns")
    add("--encoding", metavar="NAME", help="of the text, as in cp1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add = parser.add_argument_group(
        "endpoints and samples", "NAME may be a glob. These may be repeated."
    ).add_argument
    for flag, metavar, text in (
        ("--only", "NAME", "keep only this endpoint or client, as in 'GET /orders/*'"),
        ("--exclude", "NAME", "leave it out"),
        ("--route", "TEMPLATE", "name a route that is not found alone, as in '/users/{name}'"),
        ("--answered", "STATUS", "count a status as an answer, as in 404 or 4xx"),
    ):
        add(flag, action="append", default=[], metavar=metavar, help=text)
    add("--sample-rate", type=_share, metavar="SHARE", help="of the requests that the log kept, as in 10%%")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "stretch", "A clock time, or a duration from the trace's first row."
    ).add_argument
    add("--from", dest="since", metavar="TIME", help="start here, as in 30s or 14:25")
    add("--to", dest="until", metavar="TIME", help="end here, as in 2min or 2026-03-02T14:30Z")
    about = "What the trace was recorded with. These beat its metadata and inference, and may be repeated."
    add = parser.add_argument_group("parameters", about).add_argument
    _per_node(add, "--timeout", _NODE_TIME, "as in 60ms for all nodes, or a=60ms")
    _per_node(add, "--ramp", _NODE_VALUE, "growth of the sending rate, in bytes/s per second")
    _per_node(add, "--floor", _NODE_VALUE, "the sending rate after a timeout, in bytes/s")
    _per_node(add, "--backoff", _NODE_VALUE, "the share of its rate that a node keeps, on top of its floor")
    _per_node(add, "--cost", _NODE_VALUE, "the capacity that one byte of the node uses")
    add(
        "--base-delay", type=_duration, metavar="TIME", help="the part of the round trip that is not queueing"
    )
    add("--current-min-timeout", type=_duration, metavar="TIME", help="TCP's minimum timeout (default 200ms)")
    add("--buffer", metavar="BYTES", help="what the link's queue holds")
    add("--workers", type=_count, metavar="N", help="requests that the server works on at once")
    add(
        "--drops-expired",
        choices=("yes", "no"),
        help="whether queued work that has timed out is skipped: by the server in a log of requests, or by "
        "the link in a flow trace",
    )
    add(
        "--model",
        choices=("flow", "requests", "tcp"),
        help="the kind of traffic (default: told from the trace)",
    )
    _importing(parser)


def _analyze(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help=f"{_INPUT}; or a folder or glob of them")
    _join(add)
    _view(add)
    add("--html", type=Path, metavar="OUT", help="also write a web page; for several traces, name a folder")
    _switch(add, "--no-replay", "leave out the expected slope, which is quicker")
    _switch(add, "--jacobian", "show how each timeout moves each node's goodput")
    _switch(add, "--events", "list the rebuilt events")
    _switch(add, "--force", _FORCE)
    add = parser.add_argument_group("many traces").add_argument
    add("--summary", type=Path, metavar="OUT.parquet", help="write a row for each trace and node")
    _switch(add, "--pool", "the traces are runs of one system: also give their mean derivatives")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    _reading(parser)


def _events(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _one_trace(add)
    _output(add)
    _switch(add, "--force", _FORCE)
    _reading(parser)


def _whatif(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _one_trace(add)
    _switch(add, "--sweep", "draw goodput against timeout; the default if no change is given")
    _changes(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = "--timeout states BEFORE's timeouts. The flags of whatif state AFTER's settings."
    add("files", nargs=2, type=Path, metavar="FILE", help="the logs of requests or traces: before, and after")
    _switch(add, "--join", "each is a folder or a quoted glob, of the rotated parts of one log")
    add("--html", type=Path, metavar="OUT", help="also write a web page")
    _changes(parser)


def _changes(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _per_node(add, "--set", _NODE_TIME, "a new timeout, as in a=48ms; may be repeated")
    add("--scale", type=float, metavar="FACTOR", help="multiply the other timeouts, as in 0.8")
    add("--min-timeout", type=_duration, metavar="TIME", help="a new minimum timeout, as in 400ms")
    _switch(add, "--force", _FORCE)
    _view(add)
    add = parser.add_argument_group("requests").add_argument
    _per_node(add, "--attempts", "[NODE=]N", "the most attempts at a request, the first included")
    _per_node(add, "--retry-wait", _NODE_TIME, "the wait before a first retry; with jitter, the longest")
    add("--retry-budget", type=_share, metavar="SHARE", help="retries allowed, as in 10%% of requests")
    add("--load", type=float, metavar="FACTOR", help="multiply the demand, as in 1.25")
    _per_node(add, "--hedge", "[NAME=]TIME", "send a second attempt this long after the first")
    _per_node(add, "--deadline", "[NAME=]TIME", "a limit on a request across its attempts")
    add(
        "--cancel",
        action="append",
        type=_yes_or_no,
        default=[],
        metavar="[SERVICE=]yes|no",
        help="whether work stops once its caller has left",
    )
    _per_node(add, "--set-workers", "[SERVICE=]N", "another number of workers, for each back end")
    _reading(parser)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _one_trace(add)
    _per_node(add, "--lower", _NODE_TIME, "the shortest timeout allowed (default half of today's)")
    _per_node(add, "--upper", _NODE_TIME, "the longest timeout allowed (default twice today's)")
    add("--min-share", type=_share, metavar="SHARE", help="of goodput that each node must get, as in 20%%")
    add("--deadline", type=_duration, metavar="TIME", help="count the requests answered within this time")
    add("--config", choices=TOOLS, metavar="TOOL", help=f"print the advice for one of {', '.join(TOOLS)}")
    _switch(add, "--common", "give all nodes one timeout")
    _switch(add, "--selfish", "also show where timeouts settle if each node follows only its own goodput")
    _switch(add, "--force", _FORCE)
    _view(add)
    _reading(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SCENARIO.toml")
    _output(parser.add_argument)
    parser.add_argument("--seed", type=_count, help="in place of the scenario's")


def _check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="RULES.toml")
    parser.add_argument("--junit", type=Path, metavar="OUT", help="also write JUnit XML")
    _switch(parser.add_argument, "--json", "print JSON instead of the report")


def _convert(parser: argparse.ArgumentParser) -> None:
    _one_trace(parser.add_argument)
    _output(parser.add_argument)
    _switch(parser.add_argument, "--json", "print JSON instead of the report")
    _importing(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    kinds = "a log of requests, a TCP capture, or an event log of senders that ramp up and back off"
    parser.add_argument("sample", choices=("requests", "tcp", "flow"), help=kinds)
    _view(parser.add_argument)


_COMMANDS = {
    "demo": (_demo, "requests|tcp|flow", "analyse a sample that comes with the package"),
    "analyze": (_analyze, "FILE...", "say what each timeout does to goodput, and how far to trust that"),
    "whatif": (_whatif, "FILE", "predict the outcome of other timeouts"),
    "tune": (_tune, "FILE", "recommend timeouts"),
    "compare": (_compare, "BEFORE AFTER", "say what a change did, and whether its prediction came true"),
    "events": (_events, "FILE -o OUT.parquet", "write the rebuilt events and their time derivatives"),
    "convert": (_convert, "FILE... -o OUT.parquet", "merge captures and tables into one trace"),
    "simulate": (_simulate, "SCENARIO.toml -o OUT.parquet", "write a synthetic trace"),
    "check": (_check, "RULES.toml", "test traces and scenarios against limits, for CI"),
}


def build_parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a later flag shares its start.
    parser = argparse.ArgumentParser(
        prog="ipa-analyzer",
        description="Reads one recorded trace and says what each sender's timeout does to goodput, what to "
        "change it to, and how far to trust that.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input or usage. COMMAND --help lists its flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ipa-analyzer {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (fill, operands, text) in _COMMANDS.items():
        usage, description = f"%(prog)s {operands} [flags]", f"{text[0].upper()}{text[1:]}."
        fill(commands.add_parser(name, help=text, usage=usage, description=description, allow_abbrev=False))
    return parser
