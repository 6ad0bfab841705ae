"""The one error that bad input raises."""

import os
import re

from analyzer.support.memory import memory_cap
from analyzer.support.secrets import without_secrets

_STARVED = re.compile(r"(?i)alloc|memory|thread|shared object|map segment|^ImportError|^Panic|'plr'")
"""How libraries word it when they cannot load or go on for want of memory."""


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
    """A value from the input, made short and safe for a message."""
    text = without_secrets(repr(without_secrets(value) if isinstance(value, str) else value))
    return text if len(text) <= most else text[: most - 3] + "..."


def explain(error: BaseException, source: object) -> InputError:
    """Any failure as a message about `source`, so that no user meets a traceback."""
    if isinstance(error, InputError):
        return error
    if os.environ.get("IPA_ANALYZER_DEBUG"):
        raise error
    if (cap := memory_cap()) and (isinstance(error, MemoryError) or _STARVED.search(repr(error))):
        return InputError(source, f"out of memory: {cap}; raise that cap")
    if isinstance(error, MemoryError):
        return InputError(
            source, "out of memory; sort the trace by time, or pick a stretch with --from and --to"
        )
    if isinstance(error, OSError):
        return InputError(error.filename or source, (error.strerror or str(error)).lower())
    detail = f"{type(error).__name__}: {without_secrets(str(error))}"
    return InputError(source, f"internal error ({detail}); IPA_ANALYZER_DEBUG=1 shows where")
