"""What a format's file says of its tool's log."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import polars as pl

from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import Text
from analyzer.support.errors import InputError

ONLY_FINAL = "A request's retries are not marked, so each row counts as a request."
COUNTED = "The proxy's own retries are only counted, so their times are estimated."
SERVER_SIDE = "It is written at the proxy, so it shows neither the clients' own timeouts nor their retries."


class Reader(Protocol):
    @property
    def start(self) -> str:
        """A pattern for the first letter of such a text, which picks among a tool's formats."""

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Each record's `line`, and as text those `wanted` fields that the file has."""


class Field(NamedTuple):
    """Where a role's cells come from: a field's name, or an expression on fields."""

    source: str | pl.Expr
    unit: str | None = None
    """Of a duration. That of a time since 1970 shows in its size."""

    @property
    def cells(self) -> pl.Expr:
        return pl.col(self.source) if isinstance(self.source, str) else self.source


@dataclass(frozen=True, kw_only=True)
class Format:
    key: str
    """For `--format`. A tool's formats share it."""
    name: str
    signature: str | None
    """A pattern that the top of such a file holds, with ^ at each line. None if only `--format` picks it."""
    reader: Reader
    columns: Mapping[str, Field]
    """By the roles of a table of requests."""
    blind_spots: tuple[str, ...]
    record: str
    """How to record a log that can be analysed."""
    keep: pl.Expr | None = None
    """Which records are of requests."""
    left_out: Mapping[str, pl.Expr] = field(default_factory=dict)
    """Those that are no attempts all the same, by the reason that they are counted under."""
    reshape: Callable[[pl.DataFrame, Sheet], pl.DataFrame] | None = None
    """For what takes more than a row at a time. It may add `shift`, the seconds to add to a row's time, and
    what `attempts.hidden` reads."""
    needs: tuple[str, ...] = ()
    """The fields that only `reshape` reads."""
    adapt: Callable[["Format", str, Sheet], "Format"] | None = None
    """Fits the description to the start of the file, to the flags, or to both."""
    shared_ids: bool = False
    """Requests that are no retries of one another may have the same id."""
    backoff: float = 0.0
    """Seconds: the default base of the waits between the tool's own retries."""
    metadata: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    if_empty: str | None = None


class Refusal(NamedTuple):
    """A format that we know and do not read."""

    name: str
    signature: str | bytes
    why: str
    """With what to record instead."""

    def error(self, source: str) -> InputError:
        return InputError(source, f"this is {self.name}, which is not read: {self.why}")


def has_all(*patterns: str) -> str:
    """A signature: one line holds all of these, in any order."""
    return "^" + "".join(f"(?=.*?{pattern})" for pattern in patterns)


def has_keys(*keys: str) -> str:
    """A signature: one JSON object holds all of these keys, on its line or on the next few."""
    return r"\A" + "".join(rf'(?=[\s\S]*?"(?:{key})"\s*:)' for key in keys)


def has_columns(*names: str) -> str:
    """A signature: one line has all of these as fields."""
    return has_all(*(rf'(?<![^,;|\t\n])[ "]*(?:{name})[ "]*(?![^,;|\t\n])' for name in names))
