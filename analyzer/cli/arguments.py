"""The commands, each with its flags. This uses argparse, since richer parsers are too slow to import."""

import argparse
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from analyzer.cli import values
from analyzer.cli.shared_flags import (
    DEFAULT_TOP,
    FORCE,
    INPUT,
    NAME_TIME,
    Groups,
    change_flags,
    import_flags,
    join_flag,
    named_flag,
    output_flag,
    recording_flags,
    switch,
    trace_operand,
    view_flags,
)
from analyzer.common.tools import TOOLS
from analyzer.version import __version__

_CONFLICTS = {
    ("top", "json"): "the JSON always has every row",
    ("top", "config"): "a config has no tables",
    ("events", "json"): "the JSON has no events; the command events writes them to a file",
}
"""Pairs of flags of which the first would be ignored, with the reason."""


def _analyze(parser: argparse.ArgumentParser) -> None:
    add = Groups(parser)
    add.any("files", nargs="+", metavar="FILE", help=f"{INPUT}; or a folder or glob of them")
    join_flag(add.any)
    view_flags(add.any)
    add.any("--html", type=Path, metavar="OUT", help="also write a web page; for several traces, a folder")
    switch(add.any, "--no-replay", "simulate nothing, which is quicker but gives no headroom or advice")
    switch(add.any, "--force", FORCE)
    switch(add.flow, "--jacobian", "show how each timeout moves each node's goodput")
    switch(add.flow, "--events", "list the rebuilt events")
    switch(add.flow, "--pool", "the traces are runs of one system: also give their mean derivatives")
    many = parser.add_argument_group("many traces").add_argument
    many("--summary", type=Path, metavar="OUT.parquet", help="write a row for each trace and node")
    many("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    recording_flags(add)


def _events(parser: argparse.ArgumentParser) -> None:
    add = Groups(parser)
    trace_operand(add.any)
    output_flag(add.any)
    switch(add.any, "--force", FORCE)
    recording_flags(add)


def _whatif(parser: argparse.ArgumentParser) -> None:
    add = Groups(parser)
    trace_operand(add.any)
    switch(add.any, "--sweep", "draw the outcome against the timeout; the default if no change is given")
    change_flags(add)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = Groups(parser)
    parser.epilog = "--timeout states BEFORE's timeouts. The flags of whatif state AFTER's settings."
    add.any("files", nargs=2, type=Path, metavar="FILE", help="logs of requests or traces: before, and after")
    switch(add.any, "--join", "each is a folder or a quoted glob, of the rotated parts of one log")
    add.any("--html", type=Path, metavar="OUT", help="also write a web page")
    change_flags(add)


def _tune(parser: argparse.ArgumentParser) -> None:
    add = Groups(parser)
    trace_operand(add.any)
    named_flag(add.any, "--lower", NAME_TIME, "the shortest timeout allowed")
    named_flag(
        add.any,
        "--upper",
        NAME_TIME,
        "the longest timeout allowed (default: the deadline, or else twice today's)",
    )
    switch(add.any, "--common", "give all nodes the same timeout")
    switch(add.any, "--force", FORCE)
    view_flags(add.any)
    add.requests(
        "--deadline",
        type=values.duration,
        metavar="TIME",
        help="count only the requests answered within this time",
    )
    add.requests("--config", choices=TOOLS, metavar="TOOL", help=f"print the advice for {', '.join(TOOLS)}")
    add.flow(
        "--min-share",
        type=values.share,
        metavar="SHARE",
        help="the share of goodput that each node must get, as in 20%%",
    )
    switch(add.flow, "--selfish", "also show where timeouts settle if each node follows only its own goodput")
    recording_flags(add)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SCENARIO.toml")
    output_flag(parser.add_argument)
    parser.add_argument("--seed", type=values.count, help="the random seed, in place of the scenario's")


def _check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="RULES.toml")
    parser.add_argument("--junit", type=Path, metavar="OUT", help="also write JUnit XML")
    switch(parser.add_argument, "--json", "print JSON instead of the report")


def _convert(parser: argparse.ArgumentParser) -> None:
    trace_operand(parser.add_argument)
    output_flag(parser.add_argument)
    switch(parser.add_argument, "--json", "print JSON instead of the report")
    import_flags(Groups(parser))


def _demo(parser: argparse.ArgumentParser) -> None:
    kinds = (
        "a TCP capture (default), a log of requests, distributed traces, or senders that ramp and back off"
    )
    parser.add_argument(
        "sample", nargs="?", default="tcp", choices=("tcp", "requests", "graph", "flow"), help=kinds
    )
    view_flags(parser.add_argument)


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
        args.top = DEFAULT_TOP
    return args
