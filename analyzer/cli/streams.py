"""Results go to stdout; progress, warnings and errors to stderr."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TextIO

from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.files import printable, reason
from analyzer.support.units import show_skipped

if TYPE_CHECKING:
    from rich.progress import Progress

    from analyzer.report.common.blocks import Block

DONE, CHECK_FAILED, BAD_INPUT = 0, 1, 2
_QUIET_SECONDS = 1.0
"""Work that ends sooner shows no bar."""


def _ascii_only(stream: TextIO) -> bool:
    """Whether to write only ASCII. Python treats the C locale as UTF-8, but its terminal may not."""
    locale = os.environ.get("LC_ALL") or os.environ.get("LANG")
    return locale in ("C", "POSIX") or not (stream.encoding or "").lower().startswith("utf")


def _write(stream: TextIO, text: str) -> None:
    stream.write(text.encode("ascii" if _ascii_only(stream) else "utf-8", "backslashreplace").decode())
    stream.flush()


class Streams(progress.Display):
    """Writes to both streams from any thread, and first clears the progress bar."""

    def __init__(self) -> None:
        self._notices: set[str] = set()
        self._lock = threading.RLock()
        self._bar: Progress | None = None
        self._in_task = False
        self._began = time.monotonic()

    def show(self, blocks: Iterable["Block"]) -> None:
        from analyzer.report.drawing.terminal import render

        self.result(render(blocks, sys.stdout, _ascii_only(sys.stdout)))

    def json(self, document: Mapping[str, Any]) -> None:
        self.result(json.dumps(document, allow_nan=False) + "\n")

    def result(self, text: str) -> None:
        with self._lock:
            self._clear_bar()
            try:
                _write(sys.stdout, text)
            except BrokenPipeError:
                raise
            except OSError as error:
                raise InputError("standard output", f"cannot write it: {reason(error)}") from None

    def warn(self, source: object, warnings: Iterable[str], skipped: Mapping[str, int]) -> None:
        """Print the warnings, and the counts of skipped rows whose reason no warning states."""
        warnings = list(warnings)
        stated = " ".join(warnings).lower()
        unstated = {why: count for why, count in skipped.items() if why.lower() not in stated}
        for text in [*warnings, *show_skipped(unstated)]:
            self._say(f"warning: {source}: {text}")

    def error(self, error: InputError) -> None:
        self._say(f"error: {error}")

    def notice(self, text: str) -> None:
        """Print the text, unless it was printed before."""
        with self._lock:
            if text not in self._notices:
                self._notices.add(text)
                self._say(text)

    @contextmanager
    def task(self, label: str, total: float | None) -> Iterator[Callable[[float], None]]:
        """Only the outermost task has a bar."""
        with self._lock:
            has_bar = not self._in_task and sys.stderr.isatty()
            if has_bar:
                self._in_task = True
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done
            done += amount
            if has_bar and time.monotonic() - self._began > _QUIET_SECONDS:
                self._draw_bar(label, done, total)

        try:
            yield advance
        finally:
            if has_bar:
                self._in_task = False

    def close(self) -> None:
        with self._lock:
            self._clear_bar()

    def _say(self, text: str) -> None:
        with self._lock, suppress(OSError):  # If stderr fails, there is nowhere to complain.
            self._clear_bar()
            _write(sys.stderr, printable(text) + "\n")

    def _draw_bar(self, label: str, done: float, total: float | None) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

        with self._lock:
            if self._bar is None:
                columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
                self._bar = Progress(
                    *columns,
                    console=Console(stderr=True),
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                )
                self._bar.add_task(printable(label))
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], description=printable(label), completed=done, total=total)

    def _clear_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
