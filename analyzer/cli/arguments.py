"""The commands and their flags. argparse, because richer parsers take as long to import as --help may
take."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from analyzer.common.tools import TOOLS
from analyzer.support.units import parse_duration
from analyzer.version import __version__

_INPUT = "a log of requests, spans, a table, a capture or a trace (Parquet); - for standard input"
_FORCE = "give numbers even if the verdict is unsupported"
_NODE_VALUE, _NODE_KIND, _NAME_TIME = "[NODE=]VALUE", "[NODE=]KIND", "[NAME=]TIME"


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
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=THEIRS, such as client=client_ip")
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


class _Groups:
    """The sections of a command's help, by the kind of traffic. Each attribute adds a flag to one."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        def group(title: str, about: str | None = None) -> Callable[..., Any]:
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


def _importing(add: _Groups) -> None:
    for flag, metavar, text in (
        ("--only", "NAME", "keep only this endpoint or client, as in 'GET /orders/*'"),
        ("--exclude", "NAME", "leave it out"),
        ("--route", "TEMPLATE", "name a route that is not found alone, as in '/users/{name}'"),
        ("--answered", "STATUS", "count a status as an answer, as in 404 or 4xx"),
    ):
        add.requests(flag, action="append", default=[], metavar=metavar, help=text)
    add.requests("--sample-rate", type=_share, metavar="SHARE", help="of the requests kept, as in 10%%")
    add.logs(
        "--format",
        metavar="NAME",
        help="the tool that wrote the log, as in nginx or k6, or table; or a capture's protocol, as in tcp "
        "or sip (default: told from the content)",
    )
    add.logs("--log-format", metavar="TEXT", help="nginx's log_format or Apache's LogFormat, as one string")
    add.logs(
        "--column",
        action="append",
        type=_column,
        default=[],
        metavar="OURS=THEIRS",
        help="the table's name for a column, as in client=client_ip; may be repeated",
    )
    add.logs("--time-unit", metavar="UNIT", help="of times that are plain numbers: s, ms, us or ns")
    add.logs("--encoding", metavar="NAME", help="of the text, as in shift_jis")
    add.logs("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")
    add.logs("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add.tcp(
        "--flow",
        action="append",
        default=[],
        metavar="PATTERN",
        help="keep the flows whose name matches, as in '10.0.0.1:*'; may be repeated",
    )
    add.tcp("--group", choices=("flow", "host"), default="flow", help="what a sender is (default flow)")


def _reading(add: _Groups) -> None:
    """What the trace was recorded with. These beat its metadata and inference."""
    add.any("--from", dest="since", metavar="TIME", help="start here: 14:25, or 30s after the first row")
    add.any("--to", dest="until", metavar="TIME", help="end here, as in 2min or 2026-03-02T14:30Z")
    _per_node(add.any, "--timeout", _NAME_TIME, "the timeout while it was recorded, as in 2s or web=500ms")
    add.any(
        "--model",
        choices=("requests", "tcp", "flow"),
        help="the kind of traffic (default: told from the trace)",
    )
    _per_node(add.requests, "--workers", "[SERVICE=]N", "requests that the server works on at once")
    add.requests(
        "--drops-expired",
        choices=("yes", "no"),
        help="whether the server, or the senders' link, skips queued work that has timed out",
    )
    add.tcp(
        "--current-min-timeout",
        type=_duration,
        metavar="TIME",
        help="while recorded (default: as the timers show)",
    )
    _per_node(
        add.flow,
        "--control",
        _NODE_KIND,
        "what decides when it sends: rate, a fixed or growing window, or none",
    )
    _per_node(add.flow, "--window", _NODE_VALUE, "messages in a fixed window, or the limit of a growing one")
    _per_node(
        add.flow, "--timer", _NODE_KIND, "fixed or random; or adaptive or added, with the timeout as minimum"
    )
    _per_node(add.flow, "--timer-backoff", _NODE_VALUE, "the factor from one timer of a message to its next")
    _per_node(add.flow, "--ramp", _NODE_VALUE, "growth of the sending rate, in bytes/s per second")
    _per_node(add.flow, "--floor", _NODE_VALUE, "the sending rate after a timeout, in bytes/s")
    _per_node(add.flow, "--backoff", _NODE_VALUE, "the share of its rate that it keeps, on top of its floor")
    _per_node(add.flow, "--cost", _NODE_VALUE, "the capacity that one of its bytes uses")
    add.flow("--base-delay", type=_duration, metavar="TIME", help="the round trip without queueing")
    add.flow("--buffer", metavar="BYTES", help="what the link's queue holds")
    _importing(add)


def _analyze(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    add.any("files", nargs="+", metavar="FILE", help=f"{_INPUT}; or a folder or glob of them")
    _join(add.any)
    _view(add.any)
    add.any("--html", type=Path, metavar="OUT", help="also write a web page; for several traces, a folder")
    _switch(add.any, "--no-replay", "simulate nothing, which is quicker but gives no headroom or advice")
    _switch(add.any, "--force", _FORCE)
    _switch(add.flow, "--jacobian", "show how each timeout moves each node's goodput")
    _switch(add.flow, "--events", "list the rebuilt events")
    _switch(add.flow, "--pool", "the traces are runs of one system: also give their mean derivatives")
    many = parser.add_argument_group("many traces").add_argument
    many("--summary", type=Path, metavar="OUT.parquet", help="write a row for each trace and node")
    many("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    _reading(add)


def _events(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _one_trace(add.any)
    _output(add.any)
    _switch(add.any, "--force", _FORCE)
    _reading(add)


def _whatif(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _one_trace(add.any)
    _switch(add.any, "--sweep", "draw the outcome against the timeout; the default if no change is given")
    _changes(add)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    parser.epilog = "--timeout states BEFORE's timeouts. The flags of whatif state AFTER's settings."
    add.any("files", nargs=2, type=Path, metavar="FILE", help="logs of requests or traces: before, and after")
    _switch(add.any, "--join", "each is a folder or a quoted glob, of the rotated parts of one log")
    add.any("--html", type=Path, metavar="OUT", help="also write a web page")
    _changes(add)


def _changes(add: _Groups) -> None:
    _per_node(add.any, "--set", _NAME_TIME, "a new timeout, as in web=800ms; may be repeated")
    add.any("--scale", type=float, metavar="FACTOR", help="multiply the other timeouts, as in 0.8")
    _switch(add.any, "--force", _FORCE)
    _view(add.any)
    _per_node(add.requests, "--attempts", "[NAME=]N", "the most attempts at a request, the first included")
    _per_node(
        add.requests, "--retry-wait", _NAME_TIME, "the wait before a first retry; with jitter, the most"
    )
    add.requests(
        "--retry-budget", type=_share, metavar="SHARE", help="retries allowed, as in 10%% of requests"
    )
    add.requests("--load", type=float, metavar="FACTOR", help="multiply the demand, as in 1.25")
    _per_node(add.requests, "--hedge", _NAME_TIME, "send a second attempt this long after the first")
    _per_node(add.requests, "--deadline", _NAME_TIME, "a limit on a request across its attempts")
    add.requests(
        "--cancel",
        action="append",
        type=_yes_or_no,
        default=[],
        metavar="[SERVICE=]yes|no",
        help="whether work stops once its caller has left",
    )
    _per_node(add.requests, "--set-workers", "[SERVICE=]N", "another number of workers, for each replica")
    add.tcp("--min-timeout", type=_duration, metavar="TIME", help="a new minimum timeout, as in 400ms")
    _reading(add)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = _Groups(parser)
    _one_trace(add.any)
    _per_node(add.any, "--lower", _NAME_TIME, "the shortest timeout allowed")
    _per_node(add.any, "--upper", _NAME_TIME, "the longest (default: the deadline, or else twice today's)")
    _switch(add.any, "--common", "give all one timeout")
    _switch(add.any, "--force", _FORCE)
    _view(add.any)
    add.requests("--deadline", type=_duration, metavar="TIME", help="count the requests answered within this")
    add.requests("--config", choices=TOOLS, metavar="TOOL", help=f"print the advice for {', '.join(TOOLS)}")
    add.flow("--min-share", type=_share, metavar="SHARE", help="of goodput that each must get, as in 20%%")
    _switch(add.flow, "--selfish", "also show where timeouts settle if each follows only its own goodput")
    _reading(add)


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
    _importing(_Groups(parser))


def _demo(parser: argparse.ArgumentParser) -> None:
    kinds = (
        "a TCP capture (default), a log of requests, distributed traces, or senders that ramp and back off"
    )
    parser.add_argument(
        "sample", nargs="?", default="tcp", choices=("tcp", "requests", "graph", "flow"), help=kinds
    )
    _view(parser.add_argument)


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
    for name, (fill, operands, text) in _COMMANDS.items():
        usage, description = f"%(prog)s {operands} [flags]", f"{text[0].upper()}{text[1:]}."
        fill(commands.add_parser(name, help=text, usage=usage, description=description, allow_abbrev=False))
    return parser
