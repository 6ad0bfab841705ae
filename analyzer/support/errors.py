"""The one error that bad input raises."""

import os
import re

from analyzer.support.memory import memory_cap
from analyzer.support.secrets import without_secrets

_OUT_OF_MEMORY = re.compile(r"(?i)alloc|memory|thread|shared object|map segment|^ImportError|^Panic|'plr'")
"""Matches the errors of libraries that run out of memory without raising MemoryError."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place and the cause."""

    def __init__(self, source: object, cause: str, place: str | None = None) -> None:
        super().__init__(str(source), cause, place)
        self.source = str(source)
        self.cause = cause
        self.place = place

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.place, self.cause) if part)


def quoted(value: object, most: int = 60) -> str:
    """Return the repr of a value from the input, without secrets and cut to `most` characters."""
    text = without_secrets(repr(without_secrets(value) if isinstance(value, str) else value))
    return text if len(text) <= most else text[: most - 3] + "..."


def explain(error: BaseException, source: object) -> InputError:
    """Return any failure as an InputError about `source`, so that no user sees a traceback."""
    if isinstance(error, InputError):
        return error
    if os.environ.get("IPA_ANALYZER_DEBUG"):
        raise error
    cap = memory_cap()
    if cap and (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(repr(error))):
        return InputError(source, f"out of memory: {cap}; raise that cap")
    if isinstance(error, MemoryError):
        return InputError(
            source, "out of memory; sort the trace by time, or pick a time range with --from and --to"
        )
    if isinstance(error, OSError):
        return InputError(error.filename or source, (error.strerror or str(error)).lower())
    detail = f"{type(error).__name__}: {without_secrets(str(error))}"
    return InputError(source, f"internal error ({detail}); IPA_ANALYZER_DEBUG=1 shows where")
