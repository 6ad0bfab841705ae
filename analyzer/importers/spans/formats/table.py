"""Tables with a row for each span, as ClickHouse exports them: CSV, JSON lines, Parquet, or a frame."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.logs.readers import Delimited
from analyzer.importers.spans.batch import (
    KEY_NUMBERS,
    KIND_SPELLINGS,
    NO_TIME,
    REPLICA_KEYS,
    SpanAttributes,
    SpanBatch,
    scalar_text,
    strings,
)
from analyzer.importers.spans.detection import headers_of, span_columns
from analyzer.importers.tables.chunk import (
    Chunk,
    ChunksDisagreeError,
    InputFile,
    in_chunks,
    parse_skipping_bad_lines,
)
from analyzer.importers.tables.json_records import decode_text, is_json
from analyzer.importers.tables.layout import TableColumn
from analyzer.importers.tables.notes import ReadingNotes
from analyzer.importers.tables.roles import plain_name
from analyzer.importers.tables.text import TextStream
from analyzer.importers.tables.time_columns import LONGEST_DURATION, read_durations, read_nanoseconds
from analyzer.support.errors import InputError

_DECODER = msgspec.json.Decoder(dict[str, Any])
_BATCH_ROWS = 2**15
_MAP_ENTRY = r"""['"]([\w.-]+)['"]\s*:\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([\w.+-]+))"""
"""A key and its value, which is in single quotes, in double quotes or bare."""
_POD_SUFFIX = r"-[0-9a-z]{5,10}-[0-9a-z]{5}$|-\d+$"
"""What Kubernetes adds to the name of a deployment or a stateful set."""


def text_batches(text: TextStream) -> Iterator[SpanBatch]:
    def as_cell(value: object) -> str | None:
        return msgspec.json.encode(value).decode() if isinstance(value, dict | list) else scalar_text(value)

    def json_frames() -> Iterator[pl.DataFrame]:
        for records in decode_text(text, _DECODER.decode):
            cells = {
                name: strings(as_cell(row.get(name)) for row in records.values) for name in columns.values()
            }
            yield pl.DataFrame(cells | {"line": pl.Series(records.lines)})

    columns = _find_columns(headers_of(text), text.file)
    frames = (
        json_frames() if is_json(text.head) else Delimited(columns["id"]).frames(text, list(columns.values()))
    )
    return _batches(frames, columns, text.file)


def typed_batches(
    batches: Iterable[pa.RecordBatch], headers: Sequence[str], file: InputFile
) -> Iterator[SpanBatch]:
    def frames() -> Iterator[pl.DataFrame]:
        line = 1
        for frame in map(pl.DataFrame, batches):
            yield frame.cast({pl.Categorical: pl.String}).with_columns(line=line + pl.int_range(pl.len()))
            line += len(frame)

    return _batches(frames(), _find_columns(headers, file), file)


def _find_columns(headers: Sequence[str], file: InputFile) -> dict[str, str]:
    """Return the header for each role, and as `tag.KEY` for each attribute that has a column of its own."""
    if (columns := span_columns(headers)) is None:
        cause = "a table of spans needs columns for the trace's, the span's and the parent's id, the name"
        raise InputError(file.name, f"{cause}, the service, the start, and the end or the duration")
    keys = {re.sub(r"^(attributes|tags?)\.", "", header): header for header in headers}
    return columns | {f"tag.{key}": header for key, header in keys.items() if key in KEY_NUMBERS}


def _duration_unit(columns: dict[str, str], file: InputFile) -> str | None:
    suffix = plain_name(columns["latency"]).removeprefix("duration")
    in_header = {"nan": "ns", "mic": "us", "mil": "ms", "sec": "s"}.get(suffix[:3], suffix)
    is_clickhouse = (plain_name(columns["start"]), plain_name(columns["name"])) == ("timestamp", "spanname")
    return in_header or file.options.time_unit or ("ns" if is_clickhouse else None)


def _batches(frames: Iterable[pl.DataFrame], columns: dict[str, str], file: InputFile) -> Iterator[SpanBatch]:
    """Yield the spans. Dates and numbers are read as in any table, and a row where that fails is counted."""
    times: dict[str, TableColumn] = {
        role: TableColumn(0, columns[role]) for role in ("start", "end") if role in columns
    }
    if "end" not in columns:
        times["latency"] = TableColumn(0, columns["latency"], _duration_unit(columns, file))
    file.layout = replace(file.layout, columns=times)
    by_role = (frame.select("line", **columns) for frame in filter(len, frames))
    for chunk in in_chunks(by_role, file, single_chunk=False):
        if chunk.cells.is_empty():
            return
        try:
            chunk, (start, end) = parse_skipping_bad_lines(
                replace(chunk, notes=ReadingNotes()), _start_and_end
            )
        except ChunksDisagreeError:
            cause = "its dates or its numbers can be read in two ways; pass --date-order or --decimal"
            raise InputError(file.name, cause) from None
        file.notes.merge(chunk.notes)
        for first in range(0, len(start), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            yield _batch(chunk.cells[rows], start[rows], end[rows])


def _start_and_end(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    start = read_nanoseconds(chunk, "start")
    if chunk.has("end"):
        end = read_nanoseconds(chunk, "end")
    else:
        seconds, _, unit_is_assumed = read_durations(chunk, "latency")
        chunk.refuse_ambiguous(
            (seconds > 0) & unit_is_assumed, "latency", "has no unit; pass --time-unit ns (or us, ms, s)"
        )
        chunk.refuse(seconds.abs() > LONGEST_DURATION, "latency", "is more than 30 years")
        end = start + (seconds * 1e9).round().cast(pl.Int64)
    return start.fill_null(NO_TIME).to_numpy(), end.fill_null(NO_TIME).to_numpy()


def _map_entries(cells: pl.Series) -> pl.DataFrame:
    """Return the `span`, `key` and `value` of each entry in a column of maps, typed or written out."""
    if cells.dtype.is_nested():
        maps = map(_with_dicts, cells.to_arrow().to_pylist())
        cells = strings(msgspec.json.encode(entries, enc_hook=str).decode() for entries in maps)
    entries = pl.DataFrame({"entry": cells.cast(pl.String).str.extract_all(_MAP_ENTRY)}).with_row_index(
        "span"
    )
    entries = (
        entries.explode("entry").drop_nulls().with_columns(pl.col("entry").str.extract_groups(_MAP_ENTRY))
    )
    value = pl.coalesce("2", "3", "4").str.replace_all("\\/", "/", literal=True)
    return entries.unnest("entry").select("span", key="1", value=value)


def _with_dicts(cell: Any) -> Any:
    """Return a nested cell with a dictionary for each of Arrow's maps, which come as lists of pairs."""
    if not isinstance(cell, list):
        return cell
    if all(isinstance(item, tuple) or "key" in (item or ()) for item in cell):
        return dict(item if isinstance(item, tuple) else (item["key"], item.get("value")) for item in cell)
    return list(map(_with_dicts, cell))


def _first_value(entries: pl.DataFrame, keys: Sequence[str], spans: int) -> pl.Series:
    """Return for each span the value of the first of the keys that it has."""
    values = pl.repeat(None, spans, dtype=pl.String, eager=True)
    for key in reversed(keys):
        found = entries.filter(key=key).unique("span", keep="first").sort("span")
        values = values.scatter(found["span"], found["value"])
    return values


def _batch(frame: pl.DataFrame, start: np.ndarray, end: np.ndarray) -> SpanBatch:
    count = len(frame)
    nulls = pl.repeat(None, count, dtype=pl.String, eager=True)

    def text_of(role: str) -> pl.Series:
        cells = frame.get_column(role, default=nulls)
        if cells.dtype == pl.Binary and role in ("trace", "id", "parent"):
            return cells.bin.encode("hex")
        return nulls if cells.dtype.is_nested() else cells.cast(pl.String, strict=False).replace("", None)

    def entries_of(role: str) -> pl.DataFrame:
        return _map_entries(frame.get_column(role, default=nulls))

    tags = [
        pl.DataFrame({"key": name.removeprefix("tag."), "value": text_of(name)}).with_row_index("span")
        for name in frame.columns
        if name.startswith("tag.")
    ]
    attributes = (
        pl.concat([entries_of("attributes"), *tags])
        .filter(pl.col("key").is_in(list(KEY_NUMBERS)))
        .drop_nulls()
    )
    keys = attributes["key"].replace_strict(KEY_NUMBERS, return_dtype=pl.UInt8)
    resource = entries_of("resource")
    status = text_of("status")
    message = text_of("message")
    exception = _first_value(entries_of("events"), ("exception.type", "exception.message"), count)
    service = text_of("service").fill_null(_first_value(resource, ["service.name"], count))
    kinds = {str(spelling): kind for spelling, kind in KIND_SPELLINGS.items()}
    return SpanBatch(
        trace=text_of("trace"),
        id=text_of("id"),
        parent=text_of("parent"),
        name=text_of("name"),
        service=service.fill_null(text_of("pod").str.replace(_POD_SUFFIX, "")),
        replica=text_of("pod").fill_null(_first_value(resource, REPLICA_KEYS, count)),
        kind=text_of("kind").replace_strict(kinds, default=0).to_numpy(),
        start=start,
        end=end,
        failed=status.str.contains(r"(?i)error|timeout|^(2|true|[45]\d\d)$").fill_null(False).to_numpy(),
        attributes=SpanAttributes(attributes["span"].to_numpy(), keys.to_numpy(), attributes["value"]),
        messages_of=lambda row: (status[row], message[row], exception[row]),
        trace_state=text_of("state"),
    )
