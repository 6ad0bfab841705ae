"""How a file of `formats/` describes a tool's log."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import polars as pl

from analyzer.importers.tables.chunk import Chunk, InputFile
from analyzer.importers.tables.text import TextStream
from analyzer.support.errors import InputError

# Blind spots that several formats have.
RETRIES_UNMARKED = "A request's retries are not marked, so each row counts as a request."
RETRIES_COUNTED = "The proxy's own retries are only counted, so their times are estimated."
SERVER_SIDE = "It is written at the proxy, so it shows neither the clients' own timeouts nor their retries."


class FieldReader(Protocol):
    @property
    def text_start(self) -> str:
        """A pattern for the first character of such a text. It picks among a tool's formats."""

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Yield each record's `line`, and as text those `wanted` fields that the file has."""


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    key: str
    """Its value for --format, which all the formats of a tool share."""
    name: str
    signature: str
    """A pattern that the top of such a file holds. In it, ^ matches at each line."""
    reader: FieldReader
    columns: Mapping[str, str | pl.Expr]
    """For each role of a table of requests, a field's name or an expression on fields."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit of each role that is a duration. That of a time since 1970 shows in its size."""
    blind_spots: tuple[str, ...]
    """What such a log cannot show, in sentences for the report."""
    how_to_record: str
    is_request: pl.Expr | None = None
    """Which records are of requests. The others are passed over without being counted."""
    left_out: Mapping[str, pl.Expr] = field(default_factory=dict)
    """The requests that are no attempts at the server, by the reason that they are counted under."""
    upstream: pl.Expr | None = None
    """For a proxy: a value that is null unless the request was passed on."""
    reshape: Callable[[pl.DataFrame, Chunk], pl.DataFrame] | None = None
    """A step that needs more than one row at a time. It may add `shift`, the seconds to add to a row's
    timestamp, and the columns that `split_counted_retries` reads."""
    reshape_fields: tuple[str, ...] = ()
    """The fields that `reshape` reads."""
    adapt: Callable[["LogFormat", str, InputFile], "LogFormat"] | None = None
    """Returns the description fitted to the start of a file, and to the flags."""
    ids_repeat: bool = False
    """Whether requests that are no retries of one another may have the same id."""
    backoff: float = 0.0
    """The default base, in seconds, of the waits between the tool's own retries."""
    metadata: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    message_if_empty: str | None = None


class UnreadFormat(NamedTuple):
    """A format that is recognised only to be refused by name."""

    name: str
    signature: str | bytes
    reason: str
    """Why it is of no use, and what to record instead."""

    def error(self, source: str) -> InputError:
        return InputError(source, f"this is {self.name}, which is not read: {self.reason}")


def has_keys(*keys: str) -> str:
    """Return the signature of JSON that has all of these keys near its top. Each is a pattern."""
    return r"\A" + "".join(rf'(?=[\s\S]*?"(?:{key})"\s*:)' for key in keys)


def has_columns(*names: str) -> str:
    """Return the signature of a line that has all of these fields, in any order. Each is a pattern."""
    return "^" + "".join(rf'(?=.*?(?<![^,;|\t\n])[ "]*(?:{name})[ "]*(?![^,;|\t\n]))' for name in names)
