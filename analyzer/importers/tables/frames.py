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
from analyzer.importers.tables import scales
from analyzer.importers.tables.layout import NO_LAYOUT, find_layout
from analyzer.importers.tables.sheet import Sheet, in_sheets, trimmed
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace import clocks
from analyzer.trace.columns import ReadColumns, is_uuid
from analyzer.trace.metadata import Metadata

_DAY = 86_400 * 10**9


class TypedTable(NamedTuple):
    read: ReadColumns
    schema: pa.Schema
    intervals: Collection[str] = ()
    """The columns of Parquet's INTERVAL type."""

    def sheets(
        self,
        name: str,
        options: ReadOptions,
        metadata: Metadata,
        whole: bool,
        advance: Callable[[float], None],
    ) -> Iterator[Sheet]:
        """It may hold a tool's log, as when Athena or pandas saved one."""
        file = Sheet(name, options, NO_LAYOUT, noun="row", metadata=dict(metadata))
        flat = [field.name for field in self.schema if not pa.types.is_nested(field.type)]
        form = catalogue.choose(",".join(flat), file)
        if form and isinstance(form.reader, Delimited):

            def as_text(wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
                headers = {field: flat[at] for field, at in positions_of(wanted, flat).items()}
                frames = self._frames(headers, file, advance)
                return (frame.with_columns(pl.exclude("line").cast(pl.String)) for frame in frames)

            return read_log(form, as_text, file, whole)
        layout = find_layout(self.schema.names, name, options)
        columns = {
            role: own for role, own in layout.columns.items() if own.header in flat or not own.optional
        }
        file.layout = replace(layout, columns=columns)
        headers = {role: column.header for role, column in columns.items()}
        return in_sheets(self._frames(headers, file, advance), file, whole)

    def _frames(
        self, headers: dict[str, str], file: Sheet, advance: Callable[[float], None]
    ) -> Iterator[pl.DataFrame]:
        """The columns with these `headers`, each under its key, and `line`."""
        line = 1
        for batch in self.read(sorted(set(headers.values()))):
            columns, end = {}, line + batch.num_rows
            for role, header in headers.items():
                array = batch[header]
                array = _durations(array, file.name, header) if header in self.intervals else array
                if role in ("time", "start", "end") and file.has(role) and array.type == pa.float32():
                    _check_float32(file, role, array)
                columns[role] = _series(array, file.name, header)
            cells = pl.DataFrame(columns).with_columns(trimmed(pl.col(pl.String)), line=np.arange(line, end))
            yield cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
            line = end
            advance(batch.num_rows)


def _check_float32(file: Sheet, role: str, array: pa.Array) -> None:
    column = file.layout.columns[role]
    unit = scales.TIME[(column.unit or file.options.time_unit or "s").lower()]
    step = unit * clocks.float32_step(np.abs(array.drop_null().to_numpy()).max(initial=0))
    if step >= clocks.USELESS_STEP:
        raise InputError(file.name, f"it is {clocks.too_coarse(step)}", f"column {quoted(column.header)}")
    if step >= clocks.NOTICED_STEP:
        file.notes.add(f"column {quoted(column.header)} is {clocks.too_coarse(step)}")


def _durations(array: pa.Array, source: str, header: str) -> pa.Array:
    """An INTERVAL is its months, days and milliseconds, in four bytes each."""
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    parts = np.frombuffer(array.fill_null(bytes(12)).buffers()[1], "<u4", 3 * (array.offset + len(array)))
    months, days, milliseconds = parts.reshape(-1, 3)[array.offset :].astype(np.int64).T
    if months.any() or (days > 10_000).any():
        raise InputError(source, "it holds an interval of months or years", f"column {quoted(header)}")
    absent = array.is_null().to_numpy(zero_copy_only=False)
    return pa.array(days * _DAY + milliseconds * 10**6, pa.duration("ns"), mask=absent)


def _series(column: pa.Array, source: str, header: str) -> pl.Series:
    """Text, numbers, booleans, timestamps or durations."""
    place = f"column {quoted(header)}"
    try:
        return _plain(column)
    except TypeError:
        cause = f"it holds {quoted(str(column.type))}, not text, numbers or times"
        raise InputError(source, cause, place) from None
    except (pa.ArrowException, pl.exceptions.PolarsError) as error:
        raise InputError(source, f"its values cannot be read ({quoted(str(error), 120)})", place) from None


def _plain(array: pa.Array) -> pl.Series:
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        array.validate(full=True)
        values = _plain(array.dictionary)
        if values.dtype == pl.String:  # The cause of an error often comes last.
            ends = values.str.head(limits.NAME_LENGTH) + " " + values.str.tail(limits.NAME_LENGTH)
            values = ends.zip_with(values.str.len_chars() > 2 * limits.NAME_LENGTH, values)
        return values.gather(pl.Series(array.indices))
    if is_uuid(kind):
        digits = pl.Series(getattr(array, "storage", array).cast(pa.large_binary())).bin.encode("hex")
        return digits.str.replace("^(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    if types.is_interval(kind):
        parts = np.frombuffer(array.buffers()[1], "<i4, <i4, <i8", array.offset + len(array))[array.offset :]
        absent = array.is_null().to_numpy(zero_copy_only=False)
        if parts["f0"][~absent].any():
            raise TypeError
        return pl.Series(pa.array(parts["f1"] * np.int64(_DAY) + parts["f2"], pa.duration("ns"), mask=absent))
    if types.is_nested(kind):
        raise TypeError
    if types.is_timestamp(kind):  # The zone's name does not change the instants.
        array = array.cast(pa.timestamp("ns", kind.tz and "UTC"))
    elif types.is_duration(kind):
        array = array.cast(pa.duration("ns"))
    elif types.is_floating(kind) or types.is_decimal(kind):
        array = array.cast(pa.float64(), safe=False)
    elif not (types.is_integer(kind) or types.is_boolean(kind)):
        array = array.cast(pa.large_string())
        array.validate(full=True)
    return pl.Series(array)
