"""JSON Lines. Polars parses the regular blocks, and the `json` module the rest."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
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
TRIMMED = trimmed(pl.exclude("line"))
_NO_TEXT = pl.lit(None, pl.String)
_SAMPLE, _FEW_KEYS = 20, 300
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
            names = [".".join(group[0]) for group in groups]
            sheet.layout = sheet.settle("layout", find_layout(names, file.name, file.options))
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
        most = _SAFE_DEPTH if self.sheet.layout.tool else limits.NESTING
        for row in rows.filter(brackets > most).iter_rows():
            with suppress(_BadLineError):
                self.load(*row)
        odd = rows.filter(~(text.str.starts_with("{") & text.str.ends_with("}")))
        for row in odd.iter_rows():
            self.tolerate(*row)
        return rows.filter(~pl.col("line").is_in(odd["line"].implode())) if len(odd) else rows

    def parse(self, rows: pl.DataFrame) -> pl.DataFrame:
        # Polars fails on NaN and Infinity and on keys whose shape changes, and does not name a line at fault.
        if (frame := self.parse_regular(rows)) is None:
            loaded = [(line, self.tolerate(line, text)) for line, text in rows.iter_rows()]
            frame = frame_of([pair for pair in loaded if pair[1] is not None], self.wanted)
        return frame.with_columns(TRIMMED)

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
        """Look into the lines that have a new key, a few at a time, and give the rows back."""
        rest, count = rows, _SAMPLE
        while len(rest):
            for line, text in rest.head(count).iter_rows():
                with suppress(_BadLineError):  # It is counted when it is parsed.
                    self.seen |= dict.fromkeys(leaves(self.load(line, text)))
                    self.tokens.update(re.findall(_KEY, text))
            if len(self.seen) > MOST_COLUMNS:
                raise InputError(self.sheet.name, f"more keys than the limit of {MOST_COLUMNS:,}")
            rest, count = rest.slice(count), 2 * count
            if len(self.tokens) < _FEW_KEYS:  # A pattern is the quicker test, until it grows too large.
                known = "|".join(map(pl.escape_regex, sorted(self.tokens))) or "$"
                rest = rest.filter(~pl.col("text").str.contains(rf'^(?:[^"]|{known}|{_VALUE})*$'))
            else:
                is_new = ~pl.element().is_in(list(self.tokens))
                rest = rest.filter(pl.col("text").str.extract_all(_KEY).list.eval(is_new).list.any())
        for keys in self.seen:
            if is_of_interest(".".join(keys), self.sheet.options):
                self.wanted.setdefault(keys, str(len(self.wanted)))
        return rows

    def parse_regular(self, rows: pl.DataFrame) -> pl.DataFrame | None:
        if rows.is_empty() or not self.wanted:
            return None
        try:
            data = rows["text"].str.join("\n").cast(pl.Binary)[0]
            frame = pl.read_ndjson(data, schema=_schema(list(self.wanted)))
            columns = [_nested(frame, keys).alias(name) for keys, name in self.wanted.items()]
            return pl.DataFrame([rows["line"], *columns]) if len(frame) == len(rows) else None
        except pl.exceptions.PolarsError:
            return None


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


def at(item: Any, *keys: str) -> Any:
    """The value under the keys, or None where the document has another shape."""
    for key in keys:
        item = item.get(key) if isinstance(item, dict) else None
    return item


def frame_of(records: Sequence[tuple[int, Any]], wanted: Mapping[Keys, str]) -> pl.DataFrame:
    """Each record's `line`, and its `wanted` values as text."""
    cells = {name: [_cell(at(record, *keys)) for _, record in records] for keys, name in wanted.items()}
    schema = {"line": pl.Int64, **dict.fromkeys(cells, pl.String)}
    return pl.DataFrame({"line": [line for line, _ in records], **cells}, schema)


def _cell(value: object) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return None if value is None else json.dumps(value)
