"""What a format's file says of its tool's log."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.outcomes import says_timeout
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import Text

ANSWERED, TIMED_OUT, CLIENT_LEFT, FAILED = map(pl.lit, ("ok", "timeout", "client left", "failed"))
"""What a format may give as a `status`, besides HTTP's."""

INCOMPLETE = "requests that never arrived whole"
CACHED = "answers from a cache"

ONLY_FINAL = "A request's retries are not marked, so each row counts as a request."
COUNTED = "The proxy's own retries are only counted, so their times are estimated."
SERVER_SIDE = "It is written at the proxy, so it shows neither the clients' own timeouts nor their retries."


class Reader(Protocol):
    @property
    def start(self) -> str:
        """A pattern for the first letter of such a text, which picks among a tool's formats."""

    def frames(self, text: Text, wanted: Sequence[str], file: Sheet) -> Iterator[pl.DataFrame]:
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
    adapt: Callable[["Format", str, ReadOptions, object], "Format"] | None = None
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


def has_all(*patterns: str) -> str:
    """A signature: one line holds all of these, in any order."""
    return "^" + "".join(f"(?=.*?{pattern})" for pattern in patterns)


def has_keys(*keys: str) -> str:
    """A signature: one JSON object holds all of these keys, on its line or on the next few."""
    return r"\A" + "".join(rf'(?=[\s\S]*?"(?:{key})"\s*:)' for key in keys)


def has_columns(*names: str) -> str:
    """A signature: one line has all of these as fields."""
    return has_all(*(rf'(?<![^,;|\t\n])[ "]*(?:{name})[ "]*(?![^,;|\t\n])' for name in names))


def given(name: str) -> pl.Expr:
    """A field, with null for the dash that stands for none."""
    return pl.when(pl.col(name) != "-").then(name)


def is_true(name: str) -> pl.Expr:
    return pl.col(name).str.to_lowercase().is_in(["true", "1", "yes", "wahr", "vrai"])


def is_tunnel(status: pl.Expr, method: pl.Expr) -> pl.Expr:
    """A WebSocket, however it ended. Over HTTP/2 it starts with CONNECT."""
    return (status == "101") | ((method == "CONNECT") & (status == "200"))


def reply(status: pl.Expr) -> pl.Expr:
    """An HTTP status that somebody else sent, so that a 504 tells of their timer and not of this log's."""
    return (
        pl.when(status.is_in(["408", "460", "499", "504", "524"])).then("failed " + status).otherwise(status)
    )


def failure(status: pl.Expr, message: pl.Expr | None = None) -> pl.Expr:
    """For an attempt that did not succeed: the reply that it got, or else what the error's `message` says."""
    unanswered = (
        FAILED if message is None else pl.when(says_timeout(message)).then(TIMED_OUT).otherwise(FAILED)
    )
    return pl.when(status.str.contains(r"^[45]\d\d$")).then(reply(status)).otherwise(unanswered)
