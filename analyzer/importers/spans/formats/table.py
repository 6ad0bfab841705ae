"""Tables with a row for each span, as ClickHouse exports them: CSV, JSON lines, Parquet, or a frame."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv

from analyzer.importers.spans.batch import KEYS, KINDS, NO_TIME, REPLICA, Attributes, Batch, text, texts
from analyzer.importers.spans.telling import header_of
from analyzer.importers.tables import scales
from analyzer.importers.tables.sheet import Notes
from analyzer.importers.tables.text import Text
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

DECODER = msgspec.json.Decoder(dict[str, Any])


class _Stream(io.RawIOBase):
    def __init__(self, source: Text) -> None:
        self._blocks, self._rest = source.blocks(), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._rest and (block := next(self._blocks, None)):
            self._rest = memoryview(block.data)
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def delimited(source: Text, name: str, notes: Notes) -> Iterator[pl.DataFrame]:
    names, separator = header_of(source.head)

    def leave_out(row: Any) -> str:
        notes.unreadable([row.number or 0], "row")
        return "skip"

    try:
        yield from map(
            pl.DataFrame,
            pyarrow.csv.open_csv(
                io.BufferedReader(_Stream(source)),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=limits.RECORD_BYTES),
                pyarrow.csv.ParseOptions(
                    delimiter=separator, newlines_in_values=True, invalid_row_handler=leave_out
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ),
        )
    except (pa.ArrowException, pl.exceptions.PolarsError):
        raise InputError(
            name, "this table of spans is damaged: a quote never ends, or a name repeats"
        ) from None


def of_records(records: Sequence[dict[str, Any]], names: Sequence[str]) -> pl.DataFrame:
    def cell(value: object) -> str | None:
        return msgspec.json.encode(value).decode() if isinstance(value, dict | list) else text(value)

    return pl.DataFrame({name: texts(cell(record.get(name)) for record in records) for name in names})


def moments(cells: pl.Series) -> np.ndarray:
    """Nanoseconds since 1970, or NO_TIME, from dates or from numbers, whose unit shows in their size."""
    if cells.dtype == pl.Datetime:
        return cells.dt.epoch("ns").fill_null(NO_TIME).to_numpy()
    cell = pl.col("cell")
    whole, rough = cell.cast(pl.Int64, strict=False), cell.cast(pl.Float64, strict=False)
    unit = pl.when(rough < 9e9).then(10**9).when(rough < 9e12).then(10**6).when(rough < 9e15).then(1000)
    factor = unit.otherwise(1).cast(pl.Int64)
    number = pl.when(rough >= 0).then(
        pl.coalesce(whole * factor, (rough * factor).cast(pl.Int64, strict=False))
    )
    zoned = cell.str.replace(" ", "T").str.replace(r"\s*(Z|UTC)$|(:\d\d:\d\d(?:\.\d+)?)$", "${2}+00:00")
    date = zoned.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="ns", strict=False).dt.epoch("ns")
    frame = pl.DataFrame({"cell": cells.cast(pl.String).str.strip_chars()})
    found = frame.select(number).to_series()
    return (
        (found.fill_null(frame.select(date).to_series()) if found.has_nulls() else found)
        .fill_null(0)
        .to_numpy()
    )


def _lengths(cells: pl.Series, columns: dict[str, str], unit: str | None, source: str) -> pl.Series:
    if cells.dtype == pl.Duration:
        return cells.dt.total_nanoseconds()
    named = re.sub("[^a-z]", "", cells.name.lower()).removeprefix("duration")
    unit = {"nan": "ns", "mic": "us", "mil": "ms", "sec": "s"}.get(named[:3], named) or unit
    if not unit and columns["start"] != "Timestamp":  # ClickHouse's exporter counts nanoseconds.
        raise InputError(
            source, "it has no unit; pass --time-unit ns (or us, ms, s)", f"column {quoted(cells.name)}"
        )
    seconds = cells.cast(pl.Float64, strict=False) * scales.TIME[(unit or "ns").lower()]
    return (seconds.set(seconds.abs() > 1e9, None) * 1e9).round().cast(pl.Int64, strict=False)


def _pairs(cells: pl.Series) -> pl.DataFrame:
    """The `owner`, `key` and `value` of each entry of a column of maps, typed or written out."""
    if cells.dtype.is_nested():
        maps = cells.to_arrow().to_pylist()
        cells = texts(msgspec.json.encode(_as_dict(each), enc_hook=str).decode() for each in maps)
    entry = r"""['"]([\w.-]+)['"]\s*:\s*(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([\w.+-]+))"""
    found = pl.DataFrame({"pair": cells.cast(pl.String).str.extract_all(entry)}).with_row_index("owner")
    found = (
        found.explode("pair")
        .drop_nulls()
        .with_columns(pl.col("pair").str.extract_groups(entry))
        .unnest("pair")
    )
    return found.select(
        "owner", key="1", value=pl.coalesce("2", "3", "4").str.replace_all("\\/", "/", literal=True)
    )


def _as_dict(entries: Any) -> Any:
    if isinstance(entries, list) and all(
        isinstance(each, tuple) or "key" in (each or ()) for each in entries
    ):
        return dict(each if isinstance(each, tuple) else (each["key"], each.get("value")) for each in entries)
    return [_as_dict(each) for each in entries] if isinstance(entries, list) else entries


def _first(pairs: pl.DataFrame, keys: Sequence[str], count: int) -> pl.Series:
    found = pl.repeat(None, count, dtype=pl.String, eager=True)
    for key in keys:
        own = pairs.filter(key=key).unique("owner")
        owners = pl.DataFrame({"owner": pl.int_range(count, dtype=pl.UInt32, eager=True)})
        found = found.fill_null(owners.join(own, "owner", "left", maintain_order="left")["value"])
    return found


def batch(frame: pl.DataFrame, columns: dict[str, str], unit: str | None, source: str) -> Batch:
    count, nothing = len(frame), pl.repeat(None, len(frame), dtype=pl.String, eager=True)

    def words(role: str) -> pl.Series:
        cells = frame[columns[role]] if role in columns else nothing
        if cells.dtype == pl.Binary and role in ("trace", "id", "parent"):
            return cells.bin.encode("hex")
        return nothing if cells.dtype.is_nested() else cells.cast(pl.String, strict=False).replace("", None)

    def pairs(role: str) -> pl.DataFrame:
        return _pairs(frame[columns[role]] if role in columns else nothing)

    start = moments(frame[columns["start"]])
    if "end" in columns:
        end = moments(frame[columns["end"]])
    else:
        end = (
            (_lengths(frame[columns["length"]], columns, unit, source) + pl.Series(start))
            .fill_null(NO_TIME)
            .to_numpy()
        )
    # An attribute may also have a column of its own.
    own = [
        pl.DataFrame({"value": frame[name].cast(pl.String).replace("", None)})
        .with_row_index("owner")
        .select("owner", key=pl.lit(key), value="value")
        for name in frame.columns
        if (key := re.sub(r"^(attributes|tags?)\.", "", name)) in KEYS and not frame[name].dtype.is_nested()
    ]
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
        .replace_strict({key: kind for key, kind in KINDS.items() if isinstance(key, str)}, default=0)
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
