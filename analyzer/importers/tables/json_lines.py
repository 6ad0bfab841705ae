"""Tables in JSON Lines. Polars parses the regular blocks, and the `json` module the rest."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from analyzer.importers.tables.chunk import Chunk, ChunksDisagreeError, InputFile, in_chunks, trimmed
from analyzer.importers.tables.json_records import split_records
from analyzer.importers.tables.layout import find_layout, may_have_role
from analyzer.importers.tables.roles import MOST_COLUMNS, words_of
from analyzer.importers.tables.text import TextStream
from analyzer.support import documents, limits
from analyzer.support.errors import InputError

KeyPath = tuple[str, ...]
"""The keys that lead to a value through nested objects."""

_KEY = r'"[^"]*"\s*:'
_STRING_VALUE = r'"(?:[^"\\]|\\.)*"\s*[,\]}]'
_HARMLESS_BRACKETS = 200
"""A tool's line may have many brackets and little depth, as with lists of headers. So many do no harm."""
_FIRST_SAMPLE_LINES = 20
_MOST_KEYS_IN_PATTERN = 300
"""Up to so many known keys, one pattern of them all is the quickest way to find a line with a new key."""
_MOST_INVALID_SHARE = 0.01
"""The share of a table's lines that may be invalid JSON."""


class _InvalidLineError(InputError):
    pass


def read_json_lines(text: TextStream, single_chunk: bool) -> Iterator[Chunk]:
    """Yield the table's rows. Any line may bring a new key, so a chunk's layout is chosen after its last."""
    file = text.file
    parser = JsonLineParser(file)
    frames = (parser.parse(records, learn_keys=True) for records in split_records(text))
    for chunk in in_chunks(frames, file, single_chunk):
        by_words: dict[tuple[str, ...], list[KeyPath]] = {}  # clientId and client_id are one column.
        for path in parser.seen_paths:
            by_words.setdefault(words_of(".".join(path)), []).append(path)
        spellings = list(by_words.values())
        try:
            headers = [".".join(paths[0]) for paths in spellings]
            chunk.layout = chunk.decide("layout", find_layout(headers, file.name, file.options))
        except InputError:
            if chunk.is_whole_file:
                raise
            raise ChunksDisagreeError from None
        if chunk.layout.has_events and not chunk.is_whole_file:
            raise ChunksDisagreeError
        parsed = {path: name for path, name in parser.wanted.items() if name in chunk.cells}
        cells = {}
        for role, column in chunk.layout.columns.items():
            names = [parsed[path] for path in spellings[column.position] if path in parsed]
            cells[role] = pl.coalesce(*names, pl.lit(None, pl.String))
        chunk.cells = chunk.cells.select("line", **cells)
        yield chunk


class JsonLineParser:
    """Takes values out of records. It skips invalid lines: any number in a tool's log, a few in a table."""

    def __init__(self, file: InputFile, wanted: Mapping[KeyPath, str] | None = None) -> None:
        self.wanted = dict(wanted or {})
        """The values to take, each with the name of its column in the parsed frames."""
        self.seen_paths: dict[KeyPath, None] = {}
        self._file = file
        self._seen_keys: set[str] = set()
        self._records = 0
        self._invalid_records = 0

    def parse(self, records: pl.DataFrame, learn_keys: bool = False) -> pl.DataFrame:
        """Return each record's `line`, and its wanted values as text. `learn_keys` wants any with a role."""
        records = self._only_objects(records)
        if learn_keys:
            self._learn_keys(records)
        if (frame := self._parse_regular(records)) is not None:
            return frame.with_columns(trimmed(pl.exclude("line")))
        loaded = [(line, self._load_or_skip(line, text)) for line, text in records.iter_rows()]
        return frame_of([(line, record) for line, record in loaded if record is not None], self.wanted)

    def _only_objects(self, records: pl.DataFrame) -> pl.DataFrame:
        """Return the records that look like objects. Refuse any that is too deep, as polars has no limit."""
        self._records += len(records)
        text = pl.col("text")
        brackets = text.str.count_matches("{", literal=True) + text.str.count_matches("[", literal=True)
        harmless = _HARMLESS_BRACKETS if self._file.layout.is_tool_log else limits.NESTING
        for record in records.filter(brackets > harmless).iter_rows():
            with suppress(_InvalidLineError):
                self._load(*record)
        others = records.filter(~(text.str.starts_with("{") & text.str.ends_with("}")))
        for record in others.iter_rows():
            self._load_or_skip(*record)
        return records.filter(~pl.col("line").is_in(others["line"].implode())) if len(others) else records

    def _load_or_skip(self, line: int, text: str) -> dict[str, Any] | None:
        try:
            return self._load(line, text)
        except _InvalidLineError as error:
            self._invalid_records += text.startswith(
                "{"
            )  # Other lines are a program's own words, or a title.
            if (
                not self._file.layout.is_tool_log
                and self._invalid_records > _MOST_INVALID_SHARE * self._records
            ):
                raise InputError(error.source, error.cause, error.place) from None
            self._file.notes.skip_unreadable([line])
            return None

    def _load(self, line: int, text: str) -> dict[str, Any]:
        place = f"line {line:,}"
        try:
            record = documents.parse(text, "JSON", self._file.name, place)
        except InputError as error:  # The parser's own line number counts from this record.
            kind = _InvalidLineError if error.cause.startswith("not valid") else InputError
            raise kind(error.source, error.cause.replace(": line 1 column", " at column"), place) from None
        if not isinstance(record, dict):
            raise _InvalidLineError(self._file.name, "it is not a JSON object", place)
        return record

    def _learn_keys(self, records: pl.DataFrame) -> None:
        """Load a few records, keep only the others that have a new key, and repeat with twice as many."""
        count = _FIRST_SAMPLE_LINES
        while len(records):
            for line, text in records.head(count).iter_rows():
                with suppress(_InvalidLineError):  # It is counted when it is parsed.
                    self.seen_paths |= dict.fromkeys(leaf_paths(self._load(line, text)))
                    self._seen_keys.update(re.findall(_KEY, text))
            if len(self.seen_paths) > MOST_COLUMNS:
                raise InputError(self._file.name, f"more keys than the limit of {MOST_COLUMNS:,}")
            records = records.slice(count).filter(self._has_new_key(pl.col("text")))
            count *= 2
        for path in self.seen_paths:
            if may_have_role(".".join(path), self._file.options):
                self.wanted.setdefault(path, str(len(self.wanted)))

    def _has_new_key(self, text: pl.Expr) -> pl.Expr:
        if len(self._seen_keys) < _MOST_KEYS_IN_PATTERN:
            known = "|".join(map(pl.escape_regex, sorted(self._seen_keys))) or "$"
            return ~text.str.contains(rf'^(?:[^"]|{known}|{_STRING_VALUE})*$')
        return text.str.extract_all(_KEY).list.eval(~pl.element().is_in(list(self._seen_keys))).list.any()

    def _parse_regular(self, records: pl.DataFrame) -> pl.DataFrame | None:
        """Return None where polars fails: on invalid lines, on NaN, and on keys whose shape changes."""
        if records.is_empty() or not self.wanted:
            return None
        try:
            data = records["text"].str.join("\n").cast(pl.Binary)[0]
            frame = pl.read_ndjson(data, schema=_schema(list(self.wanted)))
            columns = [_nested_column(frame, path).alias(name) for path, name in self.wanted.items()]
            return pl.DataFrame([records["line"], *columns]) if len(frame) == len(records) else None
        except pl.exceptions.PolarsError:
            return None


def leaf_paths(record: dict[str, Any], above: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield the path of each value in the record that is not itself an object."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from leaf_paths(value, (*above, key))
        elif key.isprintable():
            yield (*above, key)


def _schema(paths: list[KeyPath]) -> dict[str, Any]:
    below: dict[str, list[KeyPath]] = {}
    for first, *rest in paths:
        below.setdefault(first, []).append(tuple(rest))
    return {key: pl.String if () in rests else pl.Struct(_schema(rests)) for key, rests in below.items()}


def _nested_column(frame: pl.DataFrame, path: KeyPath) -> pl.Series:
    column = frame[path[0]]
    for key in path[1:]:
        if column.dtype != pl.Struct:
            raise pl.exceptions.SchemaError(key)
        column = column.struct.unnest()[key]
    return column


def value_at(document: Any, *keys: str) -> Any:
    """Return the value under the keys, or None where the document has another shape."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document


def objects_at(document: Any, *keys: str) -> list[dict[str, Any]]:
    """Return the objects under the keys: those of a list, or a single one."""
    found = value_at(document, *keys)
    return [item for item in (found if isinstance(found, list) else [found]) if isinstance(item, dict)]


def frame_of(records: Sequence[tuple[int, Any]], wanted: Mapping[KeyPath, str]) -> pl.DataFrame:
    """Return each loaded record's `line`, and its `wanted` values as trimmed text."""
    cells = {
        name: [_as_text(value_at(record, *path)) for _, record in records] for path, name in wanted.items()
    }
    schema = {"line": pl.Int64, **dict.fromkeys(cells, pl.String)}
    frame = pl.DataFrame({"line": [line for line, _ in records], **cells}, schema)
    return frame.with_columns(trimmed(pl.exclude("line")))


def _as_text(value: object) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # JSON can spell half of a surrogate pair.
    return None if value is None else json.dumps(value)
