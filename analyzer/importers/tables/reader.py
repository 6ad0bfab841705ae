"""Takes the sheets of one table, in one file or in several, through to a trace."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import polars as pl
import pyarrow as pa

from analyzer.importers.attempts.log import AttemptLog
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.events import event_rows
from analyzer.importers.tables.frames import TypedTable
from analyzer.importers.tables.layout import check_options
from analyzer.importers.tables.requests import read_attempts
from analyzer.importers.tables.sheet import Notes, Sheet, UnsettledError, forgiving
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.support.units import show_skipped
from analyzer.trace.columns import trace_from_table
from analyzer.trace.dataset import Dataset
from analyzer.trace.metadata import KEY, parse_metadata
from analyzer.trace.trace import BATCH_ROWS, Trace

Sheets = Callable[[bool, Callable[[float], None]], Iterator[Sheet]]
"""Gives the sheets, one for each file if told to keep them whole, and tells how far it is."""


def read_sheets(
    sheets: Sheets, name: str, options: ReadOptions, total: float, several_files: bool = False
) -> Trace:
    def attempt(whole: bool) -> Trace:
        log, events = AttemptLog(name, several_files, options), _EventLog(name, several_files)
        with progress.task("Reading", total) as advance:
            for sheet in prefetch(sheets(whole, advance)):
                if sheet.cells.is_empty():
                    if sheet.whole and not several_files:
                        raise InputError(sheet.name, _no_rows(sheet))
                    log.notes.absorb(sheet.notes, f"{sheet.name}: " * several_files)
                    continue
                kinds.add(sheet.layout.events)
                if len(kinds) > 1:
                    raise InputError(sheet.name, "rows of events and of requests are not parts of one trace")
                if sheet.layout.events:
                    events.add(*forgiving(sheet, event_rows))
                else:
                    sheet, found = forgiving(sheet, read_attempts)
                    log.add(sheet, *found)
        return events.trace() if True in kinds else log.trace()

    check_options(options, name)
    kinds: set[bool] = set()
    try:
        return attempt(whole=False)
    except UnsettledError:
        return attempt(whole=True)


def read_dataset(dataset: Dataset, options: ReadOptions) -> Trace:
    # As dictionaries, a long value that is repeated takes its memory once.
    flat = [field.name for field in dataset.schema if not pa.types.is_nested(field.type)]
    table = TypedTable(lambda names: dataset.batches(names, flat), dataset.schema, dataset.intervals)
    sheets = partial(table.sheets, dataset.name, options, dataset.metadata)
    return read_sheets(sheets, dataset.name, options, dataset.rows)


def read_frame(frame: pa.Table, name: str, options: ReadOptions) -> Trace:
    """Read a table in memory. Messages call it `name`."""
    metadata = parse_metadata((frame.schema.metadata or {}).get(KEY), name)
    table = TypedTable(lambda names: frame.select(names).to_batches(BATCH_ROWS), frame.schema)
    return read_sheets(partial(table.sheets, name, options, metadata), name, options, frame.num_rows)


def _no_rows(sheet: Sheet) -> str:
    cause = sheet.layout.if_empty or "the table has column names but no rows"
    return "".join([cause, *(f". {text}"[:-1] for text in show_skipped(sheet.notes.skipped))])


class _EventLog:
    """A table of events is held whole."""

    def __init__(self, name: str, several_files: bool) -> None:
        self._name, self._several_files = name, several_files
        self._notes = Notes()
        self._frames: list[pl.DataFrame] = []
        self._files: list[tuple[str, str]] = []

    def add(self, sheet: Sheet, rows: pl.DataFrame) -> None:
        prefix = f"{sheet.name}: " * self._several_files
        if self._frames and rows["time"].dtype != self._frames[0]["time"].dtype:
            raise InputError(sheet.name, "its times are not written as those of the files before it are")
        if self._several_files:
            rows = rows.with_columns(pl.col(pl.Enum).cast(pl.String))
        self._notes.absorb(sheet.notes, prefix)
        self._frames.append(rows.with_columns(file=pl.lit(len(self._files), pl.Int32)))
        self._files.append((prefix, sheet.noun))
        self._metadata = sheet.metadata

    def trace(self) -> Trace:
        rows = pl.concat(self._frames, how="diagonal")
        if rows["time"].dtype == pl.Datetime and (first := rows["time"].arg_min()):
            # Dates are counted from the first row, which must not depend on the table's order.
            rows = pl.concat([rows.slice(first, 1), rows.head(first), rows.slice(first + 1)])
        names, files, lines = self._files, rows["file"].to_numpy(), rows["line"].to_numpy()
        trace = trace_from_table(
            rows.drop("line", "file").rechunk().to_arrow(),
            self._name,
            lambda row: f"{''.join(names[files[row]])} {lines[row]:,}",
        )
        notes = self._notes
        metadata = {key: value for key, value in self._metadata.items() if (key, value) != ("utc_offset", 0)}
        return replace(trace, metadata=metadata, skipped=dict(notes.skipped), warnings=notes.warnings)
