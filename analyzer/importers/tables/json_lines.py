"""JSON Lines. Polars parses the regular blocks, and the `json` module the rest."""

import json
from collections.abc import Iterator
from typing import Any

import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.layout import MOST_COLUMNS, Layout, find_layout, is_of_interest, words_of
from analyzer.importers.tables.sheet import Sheet, trimmed
from analyzer.importers.tables.text import Block
from analyzer.support import documents, limits
from analyzer.support.errors import InputError, quoted

Keys = tuple[str, ...]
"""The way to a value through nested objects."""

_KEY = r'"[^"]*"\s*:'


def read_json_lines(blocks: Iterator[Block], source: str, options: ReadOptions) -> Sheet:
    """Any line may bring a new key, so the layout is chosen after the last."""
    sheet = Sheet(source, options, Layout(False, {}), pl.DataFrame())
    parser = _Parser(sheet)
    found = pl.concat([parser.parse(rows) for rows in split_records(blocks, sheet)], how="diagonal")
    spellings: dict[tuple[str, ...], list[Keys]] = {}
    for keys in parser.seen:
        spellings.setdefault(words_of(".".join(keys)), []).append(keys)
    groups = list(spellings.values())
    sheet.layout = find_layout([".".join(group[0]) for group in groups], source, options)
    cells = {
        role: pl.coalesce(parser.wanted[keys] for keys in groups[column.position] if keys in parser.wanted)
        for role, column in sheet.layout.columns.items()
    }
    sheet.cells = found.select("line", **cells)
    return sheet


class _Parser:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.tokens: set[str] = set()
        self.seen: dict[Keys, None] = {}
        self.wanted: dict[Keys, str] = {}
        """The values of interest, each with the name of its column in the parsed frames."""

    def parse(self, rows: pl.DataFrame) -> pl.DataFrame:
        # Polars recurses without a limit, so it sees no line that could be too deep until that is checked.
        for row in rows.filter(pl.col("text").str.count_matches(r"[\[{]") > limits.NESTING).iter_rows():
            self.load(*row)
        self.learn_keys(rows)
        frame = self.parse_regular(rows)
        frame = self.parse_irregular(rows) if frame is None else frame
        return frame.with_columns(trimmed(pl.exclude("line")))

    def load(self, line: int, text: str) -> dict[str, Any]:
        place = f"line {line:,}"
        try:
            record = documents.parse(text, "JSON", self.sheet.name, place)
        except InputError as error:  # The parser's own line number counts from this record.
            raise InputError(
                error.source, error.cause.replace(": line 1 column", " at column"), place
            ) from None
        if not isinstance(record, dict):
            raise InputError(self.sheet.name, f"{quoted(text)} is not a JSON object", place)
        return record

    def learn_keys(self, rows: pl.DataFrame) -> None:
        """Look into the first line that has each new key."""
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
            for keys in _leaves(self.load(*row)):
                if keys not in self.seen:
                    self.seen[keys] = None
                    if is_of_interest(".".join(keys), self.sheet.options):
                        self.wanted[keys] = str(len(self.wanted))
            if len(self.seen) > MOST_COLUMNS:
                raise InputError(self.sheet.name, f"more keys than the limit of {MOST_COLUMNS:,}")

    def parse_regular(self, rows: pl.DataFrame) -> pl.DataFrame | None:
        if not self.wanted:
            return rows.select("line")
        if rows.is_empty():
            return None
        try:
            frame = pl.read_ndjson(
                rows["text"].str.join("\n").cast(pl.Binary)[0], schema=_schema(list(self.wanted))
            )
            columns = [_nested(frame, keys).alias(name) for keys, name in self.wanted.items()]
            return pl.DataFrame([rows["line"], *columns])
        except pl.exceptions.PolarsError:
            return None

    def parse_irregular(self, rows: pl.DataFrame) -> pl.DataFrame:
        """For NaN and Infinity, for keys whose shape changes, and to find the line at fault."""
        records = [self.load(*row) for row in rows.iter_rows()]
        columns = [
            pl.Series(name, [_cell(record, keys) for record in records], pl.String)
            for keys, name in self.wanted.items()
        ]
        return pl.DataFrame([rows["line"], *columns])


def _leaves(record: dict[str, Any], above: Keys = ()) -> Iterator[Keys]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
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
