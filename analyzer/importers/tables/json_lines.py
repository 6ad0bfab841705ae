"""JSON Lines. Polars parses the regular blocks, and the `json` module the rest."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.layout import MOST_COLUMNS, find_layout, is_of_interest, words_of
from analyzer.importers.tables.sheet import Sheet, UnsettledError, in_sheets, trimmed
from analyzer.importers.tables.text import Text
from analyzer.support import documents, limits
from analyzer.support.errors import InputError

Keys = tuple[str, ...]
"""The way to a value through nested objects."""

_KEY = r'"[^"]*"\s*:'
_VALUE = r'"(?:[^"\\]|\\.)*"\s*[,\]}]'
_SAFE_DEPTH = 200
"""A tool's line may have many brackets and little depth, as with lists of headers. So many do no harm."""
_NO_TEXT = pl.lit(None, pl.String)
_SAMPLE, _FEW_KEYS, _MOST_LOOKS = 20, 300, 10
_MOST_FAULTS = 0.01
"""The share of a table's lines that may be unreadable."""


class _BadLineError(InputError):
    pass


def read_json_lines(text: Text, whole: bool) -> Iterator[Sheet]:
    """Any line may bring a new key, so each sheet's layout is chosen after its last."""
    file, parser = text.file, Parser(text.file)
    frames = (parser.parse(parser.learn_keys(parser.screen(rows))) for rows in split_records(text))
    for sheet in in_sheets(frames, file, whole):
        spellings: dict[tuple[str, ...], list[Keys]] = {}
        for keys in parser.seen:
            spellings.setdefault(words_of(".".join(keys)), []).append(keys)
        groups = list(spellings.values())
        try:
            sheet.layout = sheet.settle(
                "layout", find_layout([".".join(each[0]) for each in groups], file.name, file.options)
            )
        except InputError:
            if sheet.whole:
                raise
            raise UnsettledError from None
        if sheet.layout.events and not sheet.whole:
            raise UnsettledError
        found = {keys: name for keys, name in parser.wanted.items() if name in sheet.cells.columns}
        cells = {
            role: pl.coalesce(*(found[keys] for keys in groups[column.position] if keys in found), _NO_TEXT)
            for role, column in sheet.layout.columns.items()
        }
        sheet.cells = sheet.cells.select("line", **cells)
        yield sheet


class Parser:
    """A tool's log may hold lines that are not JSON, and a table a few. They are counted."""

    def __init__(self, sheet: Sheet, wanted: Mapping[Keys, str] | None = None) -> None:
        self.sheet = sheet
        self.tokens: set[str] = set()
        self.seen: dict[Keys, None] = {}
        self.wanted = dict(wanted or {})
        """The values of interest, each with the name of its column in the parsed frames."""
        self.records = self.faults = 0

    def screen(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Polars recurses without a limit, so a line that could be too deep is checked first."""
        self.records += len(rows)
        text = pl.col("text")
        brackets = text.str.count_matches("{", literal=True) + text.str.count_matches("[", literal=True)
        for row in rows.filter(
            brackets > (_SAFE_DEPTH if self.sheet.layout.tool else limits.NESTING)
        ).iter_rows():
            with suppress(_BadLineError):
                self.load(*row)
        odd = rows.filter(~(text.str.starts_with("{") & text.str.ends_with("}")))
        for row in odd.iter_rows():
            self.tolerate(*row)
        return rows.filter(~pl.col("line").is_in(odd["line"].implode())) if len(odd) else rows

    def parse(self, rows: pl.DataFrame) -> pl.DataFrame:
        frame = self.parse_regular(rows)
        frame = self.parse_irregular(rows) if frame is None else frame
        return frame.with_columns(trimmed(pl.exclude("line")))

    def tolerate(self, line: int, text: str) -> dict[str, Any] | None:
        try:
            return self.load(line, text)
        except _BadLineError as error:
            self.faults += text.startswith("{")  # Other lines are a program's own words, or a title.
            if not self.sheet.layout.tool and self.faults > _MOST_FAULTS * self.records:
                raise InputError(error.source, error.cause, error.place) from None
            self.sheet.notes.unreadable([line])
            return None

    def load(self, line: int, text: str) -> dict[str, Any]:
        place = f"line {line:,}"
        try:
            record = documents.parse(text, "JSON", self.sheet.name, place)
        except InputError as error:  # The parser's own line number counts from this record.
            kind = _BadLineError if error.cause.startswith("not valid") else InputError
            raise kind(error.source, error.cause.replace(": line 1 column", " at column"), place) from None
        if not isinstance(record, dict):
            raise _BadLineError(self.sheet.name, "it is not a JSON object", place)
        return record

    def learn_keys(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Look into the first line that has each new key, and give the rows back."""
        self.look_into(rows.head(_SAMPLE))
        rest = rows.slice(_SAMPLE)
        if len(rest) and len(self.tokens) < _FEW_KEYS:
            known = "|".join(pl.escape_regex(token) for token in sorted(self.tokens)) or "$"
            rest = rest.filter(~pl.col("text").str.contains(rf'^(?:[^"]|{known}|{_VALUE})*$'))
        self.look_into(rest)
        return rows

    def look_into(self, rows: pl.DataFrame, faults: int = 0) -> None:
        tokens = rows["text"].str.extract_all(_KEY)
        new = set(tokens.explode().drop_nulls().unique()) - self.tokens
        if not new:
            return
        self.tokens |= new
        if len(self.tokens) > MOST_COLUMNS:
            raise InputError(self.sheet.name, f"more keys than the limit of {MOST_COLUMNS:,}")
        firsts = (
            rows.select(row=pl.int_range(pl.len()), token=tokens)
            .explode("token")
            .filter(pl.col("token").is_in(new))
            .group_by("token")
            .agg(pl.col("row").min())
        )
        for row in rows[firsts["row"].unique().sort()].iter_rows():
            try:
                record = self.load(*row)
            except _BadLineError:  # It is counted when it is parsed. Its keys may be in other lines.
                self.tokens -= new
                record = {}
                if (faults := faults + 1) <= _MOST_LOOKS:
                    return self.look_into(rows.filter(pl.col("line") != row[0]), faults)
            for keys in leaves(record):
                if keys not in self.seen:
                    self.seen[keys] = None
                    if is_of_interest(".".join(keys), self.sheet.options):
                        self.wanted[keys] = str(len(self.wanted))
            if len(self.seen) > MOST_COLUMNS:
                raise InputError(self.sheet.name, f"more keys than the limit of {MOST_COLUMNS:,}")

    def parse_regular(self, rows: pl.DataFrame) -> pl.DataFrame | None:
        if rows.is_empty() or not self.wanted:
            return None
        try:
            frame = pl.read_ndjson(
                rows["text"].str.join("\n").cast(pl.Binary)[0], schema=_schema(list(self.wanted))
            )
            columns = [_nested(frame, keys).alias(name) for keys, name in self.wanted.items()]
            return pl.DataFrame([rows["line"], *columns]) if len(frame) == len(rows) else None
        except pl.exceptions.PolarsError:
            return None

    def parse_irregular(self, rows: pl.DataFrame) -> pl.DataFrame:
        """For NaN and Infinity, for keys whose shape changes, and to find the line at fault."""
        loaded = [self.tolerate(*row) for row in rows.iter_rows()]
        records = [record for record in loaded if record is not None]
        rows = rows.filter(pl.Series([record is not None for record in loaded], dtype=pl.Boolean))
        columns = [
            pl.Series(name, [_cell(record, keys) for record in records], pl.String)
            for keys, name in self.wanted.items()
        ]
        return pl.DataFrame([rows["line"], *columns])


def leaves(record: dict[str, Any], above: Keys = ()) -> Iterator[Keys]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from leaves(value, (*above, key))
        elif key.isprintable():
            yield (*above, key)


def _schema(wanted: list[Keys]) -> dict[str, Any]:
    below: dict[str, list[Keys]] = {}
    for first, *rest in wanted:
        below.setdefault(first, []).append(tuple(rest))
    return {key: pl.String if () in rests else pl.Struct(_schema(rests)) for key, rests in below.items()}


def _nested(frame: pl.DataFrame, keys: Keys) -> pl.Series:
    column = frame[keys[0]]
    for key in keys[1:]:
        if column.dtype != pl.Struct:
            raise pl.exceptions.SchemaError(key)
        column = column.struct.unnest()[key]
    return column


def _cell(value: Any, keys: Keys) -> str | None:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return None if value is None else json.dumps(value)
