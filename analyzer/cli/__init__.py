"""The command line. Nothing slow is imported until the arguments are parsed."""

import contextlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from types import FrameType
from typing import NoReturn

from analyzer.cli import runtime
from analyzer.cli.arguments import parse_arguments
from analyzer.cli.streams import BAD_INPUT, Streams
from analyzer.support import files, progress
from analyzer.support.errors import explain

_ERASE_BAR = b"\r\x1b[2K\x1b[?25h"
"""Clears the terminal's line, and shows the cursor again."""


def main(arguments: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Run a command, and return its exit status. With `own_process`, it may compile in a second process."""
    try:
        args = parse_arguments(arguments)
    except SystemExit as stop:  # After --help, --version or a usage error.
        return int(stop.code or 0)
    streams = Streams()
    progress.install(streams)
    try:
        from analyzer.cli.commands import COMMANDS
        from analyzer.cli.compiling import compile_ahead

        if own_process and "files" in args:
            compile_ahead(Path(args.files[0]))
        return COMMANDS[args.command](args, streams)
    except BrokenPipeError:
        return 128 + 13  # What a shell reports of a program that SIGPIPE ended.
    except Exception as error:
        source = args.files[0] if "files" in args else getattr(args, "file", args.command)
        streams.error(explain(error, source))
        return BAD_INPUT
    finally:
        streams.close()
        progress.install(progress.Display())


def run() -> NoReturn:
    """Run the command and exit, skipping Python's teardown, which waits for threads and takes 0.1 s."""
    runtime.configure()
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The caller closed it.
            setattr(sys, name, io.StringIO())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    status = main(own_process=True)
    files.discard_partial()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)


def _stop(number: int, _: FrameType | None) -> NoReturn:
    """Exit at once on a signal. The compiler and thread pools would delay or swallow an exception."""
    files.discard_partial()
    with contextlib.suppress(OSError):
        os.write(2, (_ERASE_BAR if os.isatty(2) else b"") + b"Stopped.\n")
    os._exit(128 + number)
