"""Tables whose columns have types: Parquet files, and frames in memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.logs import catalogue
from analyzer.importers.logs.reader import read_log
from analyzer.importers.logs.readers import Delimited, positions_of
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables import units
from analyzer.importers.tables.chunk import Chunk, InputFile, in_chunks, trimmed
from analyzer.importers.tables.layout import TableLayout, find_layout
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace import clocks
from analyzer.trace.columns import ReadColumns, is_uuid
from analyzer.trace.metadata import Metadata

_DAY_NANOSECONDS = 86_400 * 10**9
_MOST_DAYS = 10_000
"""An interval of more days than this is no latency."""


class TypedTable(NamedTuple):
    read: ReadColumns
    schema: pa.Schema
    name: str
    options: ReadOptions
    metadata: Metadata
    intervals: Collection[str] = ()
    """The columns of Parquet's INTERVAL type."""

    def chunks(self, single_chunk: bool, advance: Callable[[float], None]) -> Iterator[Chunk]:
        """Yield the table's rows. It may hold a tool's log, as when Athena or pandas saved one."""
        file = InputFile(self.name, self.options, TableLayout(), noun="row", metadata=dict(self.metadata))
        flat = flat_columns(self.schema)
        log_format = catalogue.choose(",".join(flat), file)
        if log_format and isinstance(log_format.reader, Delimited):

            def read_as_text(fields: Sequence[str]) -> Iterator[pl.DataFrame]:
                headers = {field: flat[position] for field, position in positions_of(fields, flat).items()}
                frames = self._frames(headers, file, advance)
                return (frame.with_columns(pl.exclude("line").cast(pl.String)) for frame in frames)

            return read_log(log_format, read_as_text, file, single_chunk)
        layout = find_layout(self.schema.names, self.name, self.options)
        columns = {
            role: column
            for role, column in layout.columns.items()
            if column.header in flat or not column.optional
        }
        file.layout = replace(layout, columns=columns)
        headers = {role: column.header for role, column in columns.items()}
        return in_chunks(self._frames(headers, file, advance), file, single_chunk)

    def _frames(
        self, headers: dict[str, str], file: InputFile, advance: Callable[[float], None]
    ) -> Iterator[pl.DataFrame]:
        """Yield the columns with these `headers`, each under its key, and `line`."""
        line = 1
        for batch in self.read(sorted(set(headers.values()))):
            columns = {}
            for role, header in headers.items():
                array = batch[header]
                if header in self.intervals:
                    array = _parquet_intervals(array, file.name, header)
                if role in ("time", "start", "end") and file.has(role) and array.type == pa.float32():
                    _check_float32(file, role, array)
                columns[role] = _as_series(array, file.name, header)
            lines = np.arange(line, line + batch.num_rows)
            cells = pl.DataFrame(columns).with_columns(trimmed(pl.col(pl.String)), line=lines)
            yield cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
            line += batch.num_rows
            advance(batch.num_rows)


def flat_columns(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if not pa.types.is_nested(field.type)]


def _check_float32(file: InputFile, role: str, array: pa.Array) -> None:
    """Refuse or warn of times that are too large for float32 to hold precisely."""
    column = file.layout.columns[role]
    unit = units.TIME[(column.unit or file.options.time_unit or "s").lower()]
    step = unit * clocks.float32_step(np.abs(array.drop_null().to_numpy()).max(initial=0))
    if step >= clocks.USELESS_STEP:
        raise InputError(file.name, f"it is {clocks.too_coarse(step)}", f"column {quoted(column.header)}")
    if step >= clocks.NOTICED_STEP:
        file.notes.warn(f"column {quoted(column.header)} is {clocks.too_coarse(step)}")


def _parquet_intervals(array: pa.Array, source: str, header: str) -> pa.Array:
    """Return INTERVALs as durations. Each is stored as months, days and milliseconds, in four bytes each."""
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    parts = np.frombuffer(array.fill_null(bytes(12)).buffers()[1], "<u4", 3 * (array.offset + len(array)))
    months, days, milliseconds = parts.reshape(-1, 3)[array.offset :].astype(np.int64).T
    if months.any() or (days > _MOST_DAYS).any():
        raise InputError(source, "it holds an interval of months or years", f"column {quoted(header)}")
    is_null = array.is_null().to_numpy(zero_copy_only=False)
    return pa.array(days * _DAY_NANOSECONDS + milliseconds * 10**6, pa.duration("ns"), mask=is_null)


def _as_series(array: pa.Array, source: str, header: str) -> pl.Series:
    place = f"column {quoted(header)}"
    try:
        return _with_plain_type(array)
    except TypeError:
        cause = f"it holds {quoted(str(array.type))}, not text, numbers or times"
        raise InputError(source, cause, place) from None
    except (pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(source, f"its values cannot be read ({quoted(str(error), 120)})", place) from None


def _with_plain_type(array: pa.Array) -> pl.Series:
    """Return text, numbers, booleans, timestamps or durations. Raise `TypeError` for anything else."""
    dtype = array.type
    if pa.types.is_dictionary(dtype):
        array.validate(full=True)
        values = _with_plain_type(array.dictionary)
        if values.dtype == pl.String:  # A long text keeps both ends, since an error's cause often comes last.
            ends = values.str.head(limits.NAME_LENGTH) + " " + values.str.tail(limits.NAME_LENGTH)
            values = ends.zip_with(values.str.len_chars() > 2 * limits.NAME_LENGTH, values)
        return values.gather(pl.Series(array.indices))
    if is_uuid(dtype):
        digits = pl.Series(getattr(array, "storage", array).cast(pa.large_binary())).bin.encode("hex")
        return digits.str.replace("^(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    if pa.types.is_interval(dtype):
        fields = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])
        parts = np.frombuffer(array.buffers()[1], fields, array.offset + len(array))[array.offset :]
        is_null = array.is_null().to_numpy(zero_copy_only=False)
        if parts["months"][~is_null].any():
            raise TypeError
        nanoseconds = parts["days"] * np.int64(_DAY_NANOSECONDS) + parts["nanoseconds"]
        return pl.Series(pa.array(nanoseconds, pa.duration("ns"), mask=is_null))
    if pa.types.is_nested(dtype):
        raise TypeError
    if pa.types.is_timestamp(dtype):  # The zone's name does not change the instants.
        array = array.cast(pa.timestamp("ns", dtype.tz and "UTC"))
    elif pa.types.is_duration(dtype):
        array = array.cast(pa.duration("ns"))
    elif pa.types.is_floating(dtype) or pa.types.is_decimal(dtype):
        array = array.cast(pa.float64(), safe=False)
    elif not (pa.types.is_integer(dtype) or pa.types.is_boolean(dtype)):
        array = array.cast(pa.large_string())
        array.validate(full=True)
    return pl.Series(array)
