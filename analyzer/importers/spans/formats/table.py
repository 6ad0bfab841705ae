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
from analyzer.importers.spans import telling
from analyzer.importers.spans.batch import KEYS, KINDS, NO_TIME, REPLICA, Attributes, Batch, text, texts
from analyzer.importers.tables.json_records import decoded, is_json
from analyzer.importers.tables.layout import Column, plain_name
from analyzer.importers.tables.sheet import Notes, Sheet, UnsettledError, forgiving, in_sheets
from analyzer.importers.tables.text import Text
from analyzer.importers.tables.times import read_durations, read_nanoseconds
from analyzer.support.errors import InputError

_DECODER = msgspec.json.Decoder(dict[str, Any])
_BATCH_ROWS = 2**15
_LONGEST = 1e9
"""Seconds. A start plus this fits in 64 bits of nanoseconds."""


def text_batches(source: Text) -> Iterator[Batch]:
    def cell(value: object) -> str | None:
        return msgspec.json.encode(value).decode() if isinstance(value, dict | list) else text(value)

    columns = _columns(telling.names_in(source), source.file)
    if not is_json(source.head):
        return _batches(Delimited(columns["id"]).frames(source, list(columns.values())), columns, source.file)
    frames = (
        pl.DataFrame(
            {name: texts(cell(row.get(name)) for row in rows) for name in columns.values()}
            | {"line": pl.Series(lines)}
        )
        for lines, rows in decoded(source, _DECODER.decode)
    )
    return _batches(frames, columns, source.file)


def typed_batches(batches: Iterable[pa.RecordBatch], names: Sequence[str], file: Sheet) -> Iterator[Batch]:
    def frames() -> Iterator[pl.DataFrame]:
        line = 1
        for frame in map(pl.DataFrame, batches):
            yield frame.cast({pl.Categorical: pl.String}).with_columns(line=line + pl.int_range(pl.len()))
            line += len(frame)

    return _batches(frames(), _columns(names, file), file)


def _columns(names: Sequence[str], file: Sheet) -> dict[str, str]:
    """The column for each role, and for each attribute that has a column of its own as `tag.KEY`."""
    if (columns := telling.columns_of(names)) is None:
        cause = "a table of spans needs columns for the trace's, the span's and the parent's id, the name"
        raise InputError(file.name, f"{cause}, the service, the start, and the end or the duration")
    keys = {re.sub(r"^(attributes|tags?)\.", "", name): name for name in names}
    return columns | {f"tag.{key}": name for key, name in keys.items() if key in KEYS}


def _batches(frames: Iterable[pl.DataFrame], columns: dict[str, str], file: Sheet) -> Iterator[Batch]:
    """Dates and numbers are read as in any table, and a row in which they cannot be is counted."""
    named = plain_name(columns.get("latency", "")).removeprefix("duration")
    unit = {"nan": "ns", "mic": "us", "mil": "ms", "sec": "s"}.get(named[:3], named) or file.options.time_unit
    clickhouse = [plain_name(columns[role]) for role in ("start", "name")] == ["timestamp", "spanname"]
    times: dict[str, Column] = {
        role: Column(0, columns[role]) for role in ("start", "end") if role in columns
    }
    if "end" not in columns:
        times["latency"] = Column(0, columns["latency"], unit or ("ns" if clickhouse else None))
    file.layout = replace(file.layout, columns=times)
    for sheet in in_sheets((frame.select("line", **columns) for frame in filter(len, frames)), file, False):
        if sheet.cells.is_empty():
            return
        try:
            sheet, (start, end) = forgiving(replace(sheet, notes=Notes()), _times)
        except UnsettledError:
            cause = "its dates or its numbers can be read in two ways; pass --date-order or --decimal"
            raise InputError(file.name, cause) from None
        file.notes.absorb(sheet.notes)
        for first in range(0, len(start), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            yield _batch(sheet.cells[rows], start[rows], end[rows])


def _times(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    start = read_nanoseconds(sheet, "start")
    if sheet.has("end"):
        end = read_nanoseconds(sheet, "end")
    else:
        lengths = read_durations(sheet, "latency")
        unknown = (lengths.values > 0) & lengths.assumed
        sheet.ask(unknown, "latency", "has no unit; pass --time-unit ns (or us, ms, s)")
        sheet.refuse(lengths.values.abs() > _LONGEST, "latency", "is more than 30 years")
        end = start + (lengths.values * 1e9).round().cast(pl.Int64)
    return start.fill_null(NO_TIME).to_numpy(), end.fill_null(NO_TIME).to_numpy()


def _pairs(cells: pl.Series) -> pl.DataFrame:
    """The `owner`, `key` and `value` of each entry of a column of maps, typed or written out."""
    if cells.dtype.is_nested():
        maps = cells.to_arrow().to_pylist()
        cells = texts(msgspec.json.encode(_as_dict(each), enc_hook=str).decode() for each in maps)
    entry = r"""['"]([\w.-]+)['"]\s*:\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([\w.+-]+))"""
    found = pl.DataFrame({"pair": cells.cast(pl.String).str.extract_all(entry)}).with_row_index("owner")
    found = found.explode("pair").drop_nulls().with_columns(pl.col("pair").str.extract_groups(entry))
    value = pl.coalesce("2", "3", "4").str.replace_all("\\/", "/", literal=True)
    return found.unnest("pair").select("owner", key="1", value=value)


def _as_dict(entries: Any) -> Any:
    if isinstance(entries, list) and all(
        isinstance(each, tuple) or "key" in (each or ()) for each in entries
    ):
        return dict(each if isinstance(each, tuple) else (each["key"], each.get("value")) for each in entries)
    return [_as_dict(each) for each in entries] if isinstance(entries, list) else entries


def _first(pairs: pl.DataFrame, keys: Sequence[str], count: int) -> pl.Series:
    """For each of `count` owners, the value of the first of the keys that it has."""
    found = pl.repeat(None, count, dtype=pl.String, eager=True)
    for key in reversed(keys):
        own = pairs.filter(key=key).unique("owner", keep="first").sort("owner")
        found = found.scatter(own["owner"], own["value"])
    return found


def _batch(frame: pl.DataFrame, start: np.ndarray, end: np.ndarray) -> Batch:
    count, nothing = len(frame), pl.repeat(None, len(frame), dtype=pl.String, eager=True)

    def words(role: str) -> pl.Series:
        cells = frame.get_column(role, default=nothing)
        if cells.dtype == pl.Binary and role in ("trace", "id", "parent"):
            return cells.bin.encode("hex")
        return nothing if cells.dtype.is_nested() else cells.cast(pl.String, strict=False).replace("", None)

    def pairs(role: str) -> pl.DataFrame:
        return _pairs(frame.get_column(role, default=nothing))

    tags = {name[4:]: words(name) for name in frame.columns if name.startswith("tag.")}
    own = [pl.DataFrame({"key": key, "value": cells}).with_row_index("owner") for key, cells in tags.items()]
    found = pl.concat([pairs("attributes"), *own]).filter(pl.col("key").is_in(list(KEYS))).drop_nulls()
    resource, message, status = pairs("resource"), words("message"), words("status")
    events = _first(pairs("events"), ("exception.type", "exception.message"), count)
    # A deployment's pods are named after it, with two parts more.
    deployment = words("pod").str.replace(r"-[0-9a-z]{5,10}-[0-9a-z]{5}$|-\d+$", "")
    return Batch(
        trace=words("trace"),
        id=words("id"),
        parent=words("parent"),
        name=words("name"),
        service=words("service").fill_null(_first(resource, ["service.name"], count)).fill_null(deployment),
        replica=words("pod").fill_null(_first(resource, REPLICA, count)),
        kind=words("kind")
        .replace_strict({str(key): kind for key, kind in KINDS.items()}, default=0)
        .to_numpy(),
        start=start,
        end=end,
        failed=status.str.contains(r"(?i)error|timeout|^(2|true|[45]\d\d)$").fill_null(False).to_numpy(),
        attributes=Attributes(
            found["owner"].to_numpy(),
            found["key"].replace_strict(KEYS, return_dtype=pl.UInt8).to_numpy(),
            found["value"],
        ),
        messages=lambda row: (status[row], message[row], events[row]),
        state=words("state"),
    )
