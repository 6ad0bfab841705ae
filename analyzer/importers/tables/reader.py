"""Tells a table's format by its content, and takes it through to a trace."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa

from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.delimited import read_delimited
from analyzer.importers.tables.events import event_rows
from analyzer.importers.tables.frames import frame_sheet, parquet_sheet
from analyzer.importers.tables.json_lines import read_json_lines
from analyzer.importers.tables.json_records import is_json
from analyzer.importers.tables.layout import check_options
from analyzer.importers.tables.requests import request_rows
from analyzer.importers.tables.sheet import CellError, Sheet
from analyzer.importers.tables.text import read_blocks
from analyzer.support.errors import InputError
from analyzer.support.files import read_head
from analyzer.trace.columns import trace_from_table
from analyzer.trace.parquet import MAGIC
from analyzer.trace.trace import Trace


def read_table(path: Path, options: ReadOptions) -> Trace:
    """Read any file that is not a capture."""
    check_options(options, str(path))
    if read_head(path, len(MAGIC)) == MAGIC:
        return _trace(parquet_sheet(path, options))
    cuts: list[str] = []
    blocks = read_blocks(path, options.encoding, cuts.append)
    first = next((block for block in blocks if not block.text.isspace()), None)
    if first is None:
        raise InputError(path, cuts[0] if cuts else "the file is empty")
    read = read_json_lines if is_json(first.text) else read_delimited
    sheet = read(chain([first], blocks), str(path), options)
    sheet.warnings += [f"{cut}; the whole lines before the break are used" for cut in cuts]
    return _trace(sheet)


def read_frame(table: pa.Table, name: str, options: ReadOptions) -> Trace:
    """Read a table in memory. Messages call it `name`."""
    check_options(options, name)
    return _trace(frame_sheet(table, name, options))


def _trace(sheet: Sheet) -> Trace:
    if sheet.cells.is_empty():
        raise InputError(sheet.name, "the table has column names but no rows")
    whole = replace(sheet, skipped=sheet.skipped.copy(), warnings=sheet.warnings.copy())
    try:
        table, lines = event_rows(sheet) if sheet.layout.events else request_rows(sheet)
    except CellError as error:
        if error.line != sheet.open_line or len(whole.cells) == 1:
            raise
        whole.cells = whole.cells.filter(pl.col("line") != error.line)
        whole.note_cut(error.line)
        return _trace(whole)
    noun = sheet.noun  # The trace must not keep the sheet's cells alive.
    trace = trace_from_table(table, sheet.name, lambda row: f"{noun} {lines[row]:,}")
    return replace(
        trace, metadata=sheet.metadata, skipped=dict(sheet.skipped), warnings=tuple(sheet.warnings)
    )
