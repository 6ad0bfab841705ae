"""Tables whose columns have types: Parquet files, and frames in memory."""

from pathlib import Path

import polars as pl
import pyarrow as pa

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import Layout, find_layout
from analyzer.importers.tables.sheet import Sheet, trimmed
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.trace.metadata import KEY, parse_metadata
from analyzer.trace.parquet import open_parquet, parquet_errors


def parquet_sheet(path: Path, options: ReadOptions) -> Sheet:
    with parquet_errors(path):
        file = open_parquet(path)
        schema, entries = file.schema_arrow, file.metadata.metadata or {}
        layout = find_layout(schema.names, str(path), options)
        names = sorted({column.header for column in layout.columns.values()})
        # As dictionaries, a long value that is repeated takes its memory once.
        flat = [field.name for field in schema if field.name in names and not pa.types.is_nested(field.type)]
        table = open_parquet(path, flat).read(names)
    return _sheet(table, layout, entries.get(KEY), str(path), options)


def frame_sheet(table: pa.Table, name: str, options: ReadOptions) -> Sheet:
    layout = find_layout(table.schema.names, name, options)
    return _sheet(table, layout, (table.schema.metadata or {}).get(KEY), name, options)


def _sheet(table: pa.Table, layout: Layout, entry: bytes | None, name: str, options: ReadOptions) -> Sheet:
    columns = [
        _series(table[column.header], name, column.header).alias(role)
        for role, column in layout.columns.items()
    ]
    cells = pl.DataFrame(columns).with_columns(trimmed(pl.col(pl.String)))
    cells = cells.with_columns(line=pl.int_range(1, pl.len() + 1))
    cells = cells.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
    return Sheet(name, options, layout, cells, noun="row", metadata=parse_metadata(entry, name))


def _series(column: pa.ChunkedArray, source: str, header: str) -> pl.Series:
    """Text, numbers, booleans, timestamps or durations."""
    place = f"column {quoted(header)}"
    try:
        chunks = column.chunks or [pa.array([], column.type)]
        return pl.concat([_plain(chunk) for chunk in chunks])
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
        values = values.str.head(limits.NAME_LENGTH + 1) if values.dtype == pl.String else values
        return values.gather(pl.Series(array.indices))
    if types.is_nested(kind) or types.is_interval(kind):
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
