"""Tells what a text file is by its content: a tool's log, or a table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import polars as pl

from analyzer.importers.compression import read_chunks
from analyzer.importers.logs import catalogue
from analyzer.importers.logs.description import Refusal
from analyzer.importers.logs.reader import read_log
from analyzer.importers.logs.wrappers import unwrapped
from analyzer.importers.options import ReadOptions
from analyzer.importers.stored import is_workbook
from analyzer.importers.tables import text as texts
from analyzer.importers.tables.delimited import read_delimited
from analyzer.importers.tables.json_lines import read_json_lines
from analyzer.importers.tables.json_records import is_json
from analyzer.importers.tables.layout import NO_LAYOUT, Column, names_role
from analyzer.importers.tables.reader import read_sheets
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.workbook import workbook_chunks
from analyzer.trace.dataset import partition_of
from analyzer.trace.trace import Trace


def read_texts(parts: Sequence[Path], folders: Sequence[Path], name: str, options: ReadOptions) -> Trace:
    """The parts of one log or table. Any may lie below one of `folders`, as in client=a/part-00000.csv."""

    def sheets(whole: bool, advance: Callable[[float], None]) -> Iterator[Sheet]:
        for path in parts:
            for sheet in _sheets(path, options, whole, advance):
                yield _with_client(sheet, partition_of(path, folders))

    return read_sheets(sheets, name, options, sum(path.stat().st_size for path in parts), len(parts) > 1)


def _sheets(
    path: Path, options: ReadOptions, whole: bool, advance: Callable[[float], None]
) -> Iterator[Sheet]:
    file = Sheet(str(path), options, NO_LAYOUT)
    if is_workbook(path):
        utf8 = workbook_chunks(path, file, advance)
        file.noun = "row"
    else:
        chunks = read_chunks(path, texts.BLOCK_BYTES, advance)
        if isinstance(binary := catalogue.recognise(first := next(chunks, b"")), Refusal):
            raise binary.error(file.name)
        utf8 = texts.as_utf8(chain([first], chunks), file)
    text = unwrapped(texts.Text(utf8, file))
    if form := catalogue.choose(text.head, file):
        return read_log(form, partial(form.reader.frames, text), file, whole)
    return (read_json_lines if is_json(text.head) else read_delimited)(text, whole)


def _with_client(sheet: Sheet, partition: dict[str, str | None]) -> Sheet:
    key = next((key for key in partition if names_role(key, "client")), None)
    if key and not sheet.layout.events and not sheet.has("client") and "client" not in sheet.options.columns:
        sheet.layout = replace(sheet.layout, columns={**sheet.layout.columns, "client": Column(-1, key)})
        sheet.cells = sheet.cells.with_columns(client=pl.lit(partition[key], pl.String))
    return sheet
