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
from analyzer.cli.arguments import build_parser
from analyzer.cli.streams import BAD_INPUT, Streams
from analyzer.support import files, progress
from analyzer.support.errors import explain


def main(arguments: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Run a command, and return its exit status."""
    try:
        given = build_parser().parse_args(arguments)
    except SystemExit as stop:  # After --help, --version or a mistake of usage.
        return int(stop.code or 0)
    streams = Streams()
    progress.install(streams)
    try:
        from analyzer.cli.commands import COMMANDS
        from analyzer.cli.compiling import compile_ahead

        if own_process and getattr(given, "files", None):
            compile_ahead(Path(given.files[0]))
        return COMMANDS[given.command](given, streams)
    except BrokenPipeError:
        return 128 + 13  # What a shell reports of a program that SIGPIPE ended.
    except Exception as error:
        streams.error(explain(error, getattr(given, "files", [getattr(given, "file", given.command)])[0]))
        return BAD_INPUT
    finally:
        streams.close()
        progress.install(progress.Display())


def run() -> NoReturn:
    """The process. It ends without Python's teardown, which waits for threads and takes a tenth of a
    second."""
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
    """An exception would not do: the compiler and thread pools delay or swallow it."""
    files.discard_partial()
    with contextlib.suppress(OSError):
        os.write(2, b"\r\x1b[2K\x1b[?25hStopped.\n" if os.isatty(2) else b"Stopped.\n")
    os._exit(128 + number)
