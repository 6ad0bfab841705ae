"""Parquet files that are the parts of one table, as Spark, Hive and DuckDB write them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from analyzer.support.errors import InputError, quoted
from analyzer.trace.columns import trace_from_columns
from analyzer.trace.metadata import KEY, parse_metadata
from analyzer.trace.parquet import WORD_COLUMNS, open_parquet, parquet_errors, read_parquet
from analyzer.trace.trace import BATCH_ROWS, Trace

_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_IMPORTED = {"origin", "traffic", "protocol", "skipped", "warnings"}
"""Metadata of a trace that `convert` made, which has a clock and seqs of its own."""


def partition_of(path: Path, folders: Sequence[Path]) -> dict[str, str | None]:
    """Return the columns that a part's place below one of `folders` gives, as in node=a/part-0.parquet."""
    below = next((path.relative_to(top).parts[:-1] for top in folders if path.is_relative_to(top)), ())
    pairs = (unquote(name).partition("=") for name in below)
    return {key: None if value in _NO_VALUE else value for key, _, value in pairs}


class Dataset:
    def __init__(self, parts: Sequence[Path], folders: Sequence[Path], name: str) -> None:
        self.name = name
        self.rows = 0
        self._parts = [(path, partition_of(path, folders)) for path in parts]
        self.intervals: set[str] = set()
        """Columns of Parquet's INTERVAL type, which Arrow gives as bytes."""
        schemas = []
        entries = []
        for path, partition in self._parts:
            with parquet_errors(path):
                file = open_parquet(path)
                stored = file.schema_arrow
                added = [(key, pa.string()) for key in partition if key not in stored.names]
                schemas.append(pa.schema([*stored, *added]))
                entries.append((file.metadata.metadata or {}).get(KEY))
                self.intervals.update(
                    column.path for column in file.schema if column.converted_type == "INTERVAL"
                )
                self.rows += file.metadata.num_rows
        self.schema = schemas[0] if len(schemas) == 1 else _common_schema(schemas, name)
        self._entries = entries

    @property
    def metadata(self) -> dict:
        return parse_metadata(self._entries[0], self.name)

    @property
    def alike(self) -> bool:
        """Whether, as traces, the parts share one clock, one numbering and one description."""
        same = len(set(self._entries)) == 1
        return len(self._parts) == 1 or (same and _IMPORTED.isdisjoint(self.metadata))

    def trace(self) -> Trace:
        if len(self._parts) == 1 and not self._parts[0][1]:
            return read_parquet(self._parts[0][0])
        return trace_from_columns(
            lambda columns: self.batches(columns, WORD_COLUMNS), self.schema, self.name, self.metadata
        )

    def batches(self, columns: Sequence[str], dictionaries: Sequence[str]) -> Iterator[pa.RecordBatch]:
        for path, partition in self._parts:
            with parquet_errors(path):
                stored = [name for name in columns if name in open_parquet(path).schema_arrow.names]
                file = open_parquet(path, [name for name in stored if name in dictionaries])
                for batch in file.iter_batches(BATCH_ROWS, columns=stored, use_threads=False):
                    arrays = [self._column(batch, name, partition.get(name)) for name in columns]
                    yield pa.record_batch(arrays, names=list(columns))

    def _column(self, batch: pa.RecordBatch, name: str, constant: str | None) -> pa.Array:
        kind = self.schema.field(name).type
        if name in batch.schema.names:
            return batch[name] if pa.types.is_dictionary(batch[name].type) else batch[name].cast(kind)
        if constant is None:
            return pa.nulls(batch.num_rows, kind)
        return pa.DictionaryArray.from_arrays(np.zeros(batch.num_rows, np.int32), [constant])


def _common_schema(schemas: Sequence[pa.Schema], name: str) -> pa.Schema:
    """Return one schema that holds the columns of all the parts."""

    def plain(field: pa.Field) -> pa.Field:
        return field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field

    try:
        return pa.unify_schemas(
            [pa.schema(map(plain, schema)) for schema in schemas], promote_options="permissive"
        )
    except pa.ArrowException as error:
        raise InputError(
            name, f"its parts do not have the same columns ({quoted(str(error), 160)})"
        ) from None
