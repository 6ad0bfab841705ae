"""Tables whose columns have types: Parquet files, and frames in memory."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.tables import scales
from analyzer.importers.tables.layout import find_layout
from analyzer.importers.tables.sheet import Sheet, in_sheets, trimmed
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace import clocks
from analyzer.trace.columns import ReadColumns, is_uuid

_DAY = 86_400 * 10**9


def typed_sheets(
    read: ReadColumns,
    schema: pa.Schema,
    intervals: Collection[str],
    file: Sheet,
    whole: bool,
    advance: Callable[[float], None],
) -> Iterator[Sheet]:
    """`intervals` names the columns of Parquet's INTERVAL type."""
    file.layout = find_layout(schema.names, file.name, file.options)
    columns = {
        role: column
        for role, column in file.layout.columns.items()
        if not (column.optional and pa.types.is_nested(schema.field(column.position).type))
    }
    file.layout = replace(file.layout, columns=columns)

    def frames() -> Iterator[pl.DataFrame]:
        line = 1
        for batch in read(sorted({column.header for column in columns.values()})):
            arrays = {role: batch[column.header] for role, column in columns.items()}
            for role, array in arrays.items():
                if columns[role].header in intervals:
                    arrays[role] = _durations(array, file.name, columns[role].header)
                elif role in ("time", "start", "end") and array.type == pa.float32():
                    _check_float32(file, role, array)
            cells = pl.DataFrame(
                [
                    _series(array, file.name, columns[role].header).alias(role)
                    for role, array in arrays.items()
                ]
            )
            cells = cells.with_columns(trimmed(pl.col(pl.String)), line=pl.int_range(line, line + len(cells)))
            yield cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
            line += batch.num_rows
            advance(batch.num_rows)

    return in_sheets(frames(), file, whole)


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
        raise InputError(
            source, f"it holds {quoted(str(column.type))}, not text, numbers or times", place
        ) from None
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
