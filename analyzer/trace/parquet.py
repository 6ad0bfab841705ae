"""Traces as Parquet files, read and written batch by batch."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.files import atomic
from analyzer.trace.causes import LAST_CAUSE_OF_VERSION_1, Cause
from analyzer.trace.columns import COLUMNS, NAME_COLUMNS, OF_VERSION_3, trace_from_columns
from analyzer.trace.metadata import KEY, Metadata, format_metadata, parse_metadata
from analyzer.trace.rows import LAST_EVENT_OF_VERSION_1, NO_NODE, NO_SEQ, Event, Rows
from analyzer.trace.trace import BATCH_ROWS, Trace

MAGIC = b"PAR1"
WORD_COLUMNS = ("event", "cause", *NAME_COLUMNS)
_FEW_NODES = 1000
"""Each row group stores its whole dictionary, so with more names than this it keeps only those in use."""
_ROW_BYTES = 40
"""What a row takes once it is decoded."""
_WORDS = pa.dictionary(pa.int32(), pa.string())
_ENCODINGS = {"time": "BYTE_STREAM_SPLIT", "seq": "DELTA_BINARY_PACKED", "retry_of": "PLAIN"}
"""With these, LZ4 packs a trace as tightly as Zstandard packs plain columns, and sooner."""
_TYPES = {
    "time": pa.float64(),
    "event": _WORDS,
    "node": _WORDS,
    "seq": pa.int64(),
    "size": pa.float64(),
    "value": pa.float64(),
    "retry_of": pa.int64(),
    "cause": _WORDS,
    "server": _WORDS,
    "endpoint": _WORDS,
    "weight": pa.float64(),
}


@contextmanager
def parquet_errors(path: Path) -> Iterator[None]:
    """Turn Arrow's errors into ours."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        detail = " ".join(str(error).split())[:200]
        if "CRC checksum" in detail:
            raise InputError(path, "the Parquet file is damaged: a page fails its checksum") from None
        raise InputError(path, f"the Parquet file is cut short or damaged ({detail})") from None


def open_parquet(path: Path, dictionaries: Sequence[str] = ()) -> pq.ParquetFile:
    """Open any Parquet file for streaming, unless it would expand past the limit."""
    with parquet_errors(path):
        file = pq.ParquetFile(
            pa.OSFile(bytes(path)),
            read_dictionary=dictionaries,
            pre_buffer=False,
            buffer_size=2**20,
            page_checksum_verification=True,
        )
        footer = file.metadata
        stored = sum(footer.row_group(group).total_byte_size for group in range(footer.num_row_groups))
    expanded = max(stored, _ROW_BYTES * footer.num_rows)
    if expanded > max(limits.FREE_EXPANSION_BYTES, limits.EXPANSION * path.stat().st_size):
        raise InputError(path, f"it expands by more than the limit of {limits.EXPANSION:,} times")
    return file


def read_parquet(path: Path) -> Trace:
    with parquet_errors(path):
        file = open_parquet(path)
        schema = file.schema_arrow
        entries = file.metadata.metadata or {}
    words = [name for name in WORD_COLUMNS if name in schema.names]

    def read(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with parquet_errors(path):
            yield from open_parquet(path, words).iter_batches(BATCH_ROWS, columns=columns, use_threads=False)

    metadata = parse_metadata(entries.get(KEY), str(path))
    origin, skipped, warnings = (metadata.pop(key, None) for key in ("origin", "skipped", "warnings"))
    trace = trace_from_columns(read, schema, str(path), metadata)
    return replace(
        trace,
        origin=trace.origin or origin or 0.0,
        skipped=skipped or {},
        warnings=(*(warnings or ()), *trace.warnings),
    )


def provenance(trace: Trace) -> Metadata:
    """Return what an importer found, as metadata that `read_parquet` gives back."""
    entries = {"origin": trace.origin, "skipped": dict(trace.skipped), "warnings": list(trace.warnings)}
    return {key: value for key, value in entries.items() if value}


def write_table(table: pa.Table, path: Path) -> None:
    """Write any table atomically."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        pq.write_table(table, file, compression="zstd")


class TraceWriter:
    """Appends rows to a trace file. `metadata` may be changed until the file is closed."""

    def __init__(
        self, writer: pq.ParquetWriter, metadata: Metadata, names: Mapping[str, Sequence[str]]
    ) -> None:
        self._writer = writer
        names = {
            "event": [event.name.lower() for event in Event],
            "cause": [cause.name.lower() for cause in Cause],
            **names,
        }
        self._dictionaries = {column: pa.array(words, pa.string()) for column, words in names.items()}
        self.metadata = metadata
        self._nodes: Sequence[str] = ()
        self._node_names = pa.array([], pa.string())

    def write(self, rows: Rows, nodes: Sequence[str]) -> None:
        if len(rows.time):
            self.append(self.prepare(rows, nodes))

    def prepare(self, rows: Rows, nodes: Sequence[str]) -> pa.RecordBatch:
        """Return the rows as a batch for `append`. Another thread may do this ahead of time."""
        if nodes is not self._nodes or len(nodes) != len(self._node_names):
            self._nodes = nodes
            self._node_names = pa.array(nodes, pa.string())
        newer = rows.event.max() > LAST_EVENT_OF_VERSION_1 or rows.cause.max() > LAST_CAUSE_OF_VERSION_1
        schema = self._writer.schema
        if rows.event.max() == Event.CANCEL or not set(OF_VERSION_3).isdisjoint(schema.names):
            self.metadata["format"] = 3
        elif newer or "server" in schema.names:
            self.metadata["format"] = max(self.metadata.get("format", 1), 2)
        return pa.record_batch(
            [
                _arrow_column(rows, name, self._dictionaries.get(name, self._node_names))
                for name in schema.names
            ],
            schema=schema,
        )

    def append(self, batch: pa.RecordBatch) -> None:
        self._writer.write_batch(batch, row_group_size=4 * BATCH_ROWS)


@contextmanager
def trace_writer(
    path: Path,
    metadata: Metadata,
    columns: Sequence[str] = COLUMNS,
    servers: Sequence[str] = (),
    endpoints: Sequence[str] = (),
) -> Iterator[TraceWriter]:
    """Write a trace atomically. It is of the earliest version that can hold it."""
    names = {"server": servers, "endpoint": endpoints}
    used = {**names, "weight": "sample_rate" in metadata}
    columns = [name for name in columns if used.get(name, True)]
    with (
        atomic(path) as temporary,
        pq.ParquetWriter(
            pa.OSFile(bytes(temporary), "wb"),
            pa.schema([pa.field(name, _TYPES[name], name not in ("time", "event")) for name in columns]),
            compression="lz4",
            column_encoding={name: _ENCODINGS[name] for name in columns if name in _ENCODINGS},
            use_dictionary=[name for name in columns if name not in _ENCODINGS],
            max_rows_per_page=BATCH_ROWS,
            write_batch_size=BATCH_ROWS // 2,
            write_statistics=["time"],
            store_schema=False,  # So that other readers see plain strings.
        ) as file,
    ):
        writer = TraceWriter(file, dict(metadata), names)
        yield writer
        file.add_key_value_metadata({KEY: format_metadata(writer.metadata)})


def _arrow_column(rows: Rows, name: str, words: pa.Array) -> pa.Array:
    values = getattr(rows, name)
    if name == "event":
        return _words(values, words, None)
    if name in NAME_COLUMNS:
        given = values != NO_NODE
        if len(words) > _FEW_NODES:
            used = np.zeros(len(words), bool)
            used[values] = True
            values = (used.cumsum(dtype=np.int32) - 1)[values]
            words = words.filter(used)
        return _words(values, words, given)
    if name == "cause":
        return _words(values, words, values != int(Cause.NONE))
    if name in ("size", "weight"):
        return _array(values, rows.event == int(Event.TX))
    if name == "value":
        return _array(values, values == values)
    return _array(values, None if name == "time" else values != NO_SEQ)


def _array(values: np.ndarray, given: np.ndarray | None) -> pa.Array:
    """Return an array that is null where not `given`. NumPy packs the bits far quicker than `pa.array`
    does."""
    bits = None if given is None else pa.py_buffer(np.packbits(given, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [bits, data])


def _words(indices: np.ndarray, words: pa.Array, given: np.ndarray | None) -> pa.Array:
    codes = _array(indices.astype(np.int32, copy=False), given)
    return pa.DictionaryArray.from_arrays(codes, words, safe=False)
