"""Makes a trace of the chunks of one table, which may lie in several files."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl
import pyarrow as pa

from analyzer.importers.attempts.builder import build_trace
from analyzer.importers.attempts.collector import AttemptCollector
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.chunk import Chunk, ChunksDisagreeError, parse_skipping_bad_lines
from analyzer.importers.tables.events import read_events
from analyzer.importers.tables.layout import check_options
from analyzer.importers.tables.notes import ReadingNotes
from analyzer.importers.tables.requests import read_attempts
from analyzer.importers.tables.typed import TypedTable, flat_columns
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.support.units import show_skipped
from analyzer.trace.columns import trace_from_table
from analyzer.trace.dataset import Dataset
from analyzer.trace.metadata import KEY, parse_metadata
from analyzer.trace.trace import BATCH_ROWS, Trace

ReadChunks = Callable[[bool, Callable[[float], None]], Iterator[Chunk]]
"""Takes whether each file must be a single chunk, and a function to report its progress to."""


def read_table(
    read: ReadChunks, name: str, options: ReadOptions, size: float, several_files: bool = False
) -> Trace:
    """Return the table as a trace. `size` is the total of the progress that `read` reports."""
    check_options(options, name)
    try:
        with progress.task("Reading", size) as advance:
            collector = _collect(read(False, advance), name, options, several_files)
    except ChunksDisagreeError:
        with progress.task("Reading", size) as advance:
            collector = _collect(read(True, advance), name, options, several_files)
    return collector.trace() if isinstance(collector, _EventCollector) else build_trace(collector)


def read_dataset(dataset: Dataset, options: ReadOptions) -> Trace:
    flat = flat_columns(dataset.schema)  # Read as dictionaries, a repeated value takes its memory once.
    table = TypedTable(
        lambda names: dataset.batches(names, flat),
        dataset.schema,
        dataset.name,
        options,
        dataset.metadata,
        dataset.intervals,
    )
    return read_table(table.chunks, dataset.name, options, dataset.rows)


def read_frame(frame: pa.Table, name: str, options: ReadOptions) -> Trace:
    """Return a table in memory as a trace. Messages call it `name`."""
    metadata = parse_metadata((frame.schema.metadata or {}).get(KEY), name)
    table = TypedTable(
        lambda names: frame.select(names).to_batches(BATCH_ROWS), frame.schema, name, options, metadata
    )
    return read_table(table.chunks, name, options, frame.num_rows)


def with_skipped(cause: str, notes: ReadingNotes) -> str:
    """Return why a file is refused as empty, followed by what was skipped in it."""
    return ". ".join([cause, *(sentence.removesuffix(".") for sentence in show_skipped(notes.skipped))])


def _collect(
    chunks: Iterator[Chunk], name: str, options: ReadOptions, several_files: bool
) -> "AttemptCollector | _EventCollector":
    attempts = AttemptCollector(name, options, several_files)
    events = _EventCollector(name, several_files)
    kinds: set[bool] = set()
    for chunk in prefetch(chunks):
        if chunk.cells.is_empty():
            if chunk.is_whole_file and not several_files:
                raise InputError(chunk.name, with_skipped(chunk.layout.message_if_empty, chunk.notes))
            attempts.merge_notes(chunk)
            continue
        kinds.add(chunk.layout.has_events)
        if len(kinds) > 1:
            raise InputError(chunk.name, "rows of events and of requests are not parts of one trace")
        if chunk.layout.has_events:
            events.add(*parse_skipping_bad_lines(chunk, read_events))
        else:
            parsed, (rows, end_role) = parse_skipping_bad_lines(chunk, read_attempts)
            attempts.add(parsed, rows, end_role)
    return events if True in kinds else attempts


class _EventCollector:
    """Holds a table of events whole. Each of its files is one chunk."""

    def __init__(self, name: str, several_files: bool) -> None:
        self._name = name
        self._several_files = several_files
        self._notes = ReadingNotes()
        self._frames: list[pl.DataFrame] = []
        self._place_prefixes: list[str] = []

    def add(self, chunk: Chunk, rows: pl.DataFrame) -> None:
        prefix = f"{chunk.name}: " if self._several_files else ""
        if self._frames and rows["time"].dtype != self._frames[0]["time"].dtype:
            raise InputError(chunk.name, "its times are not written as those of the files before it are")
        if self._several_files:
            rows = rows.with_columns(pl.col(pl.Enum).cast(pl.String))
        self._notes.merge(chunk.notes, prefix)
        self._frames.append(rows.with_columns(file=pl.lit(len(self._frames), pl.Int32)))
        self._place_prefixes.append(prefix + chunk.noun)
        self._metadata = chunk.metadata

    def trace(self) -> Trace:
        rows = pl.concat(self._frames, how="diagonal")
        if rows["time"].dtype == pl.Datetime and (earliest := rows["time"].arg_min()):
            # Dates are counted from the first row, which must not depend on the table's order.
            rows = pl.concat([rows.slice(earliest, 1), rows.head(earliest), rows.slice(earliest + 1)])
        prefixes = self._place_prefixes
        files = rows["file"].to_numpy()
        lines = rows["line"].to_numpy()
        table = rows.drop("line", "file").rechunk().to_arrow()
        trace = trace_from_table(table, self._name, lambda row: f"{prefixes[files[row]]} {lines[row]:,}")
        metadata = {key: value for key, value in self._metadata.items() if (key, value) != ("utc_offset", 0)}
        return replace(
            trace, metadata=metadata, skipped=dict(self._notes.skipped), warnings=self._notes.warnings
        )
