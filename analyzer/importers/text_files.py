"""Reads text files, each of which holds a tool's log or a plain table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import polars as pl

from analyzer.importers.compression import read_chunks
from analyzer.importers.logs import catalogue
from analyzer.importers.logs.description import UnreadFormat
from analyzer.importers.logs.reader import read_log
from analyzer.importers.logs.wrappers import unwrapped
from analyzer.importers.options import ReadOptions
from analyzer.importers.stored import is_workbook
from analyzer.importers.tables import text
from analyzer.importers.tables.chunk import Chunk, InputFile
from analyzer.importers.tables.delimited import read_delimited
from analyzer.importers.tables.json_lines import read_json_lines
from analyzer.importers.tables.json_records import is_json
from analyzer.importers.tables.layout import TableColumn, TableLayout
from analyzer.importers.tables.reader import read_table
from analyzer.importers.tables.roles import suggested_roles
from analyzer.importers.tables.workbook import workbook_as_csv
from analyzer.trace.dataset import partition_of
from analyzer.trace.trace import Trace


def read_text_files(parts: Sequence[Path], folders: Sequence[Path], name: str, options: ReadOptions) -> Trace:
    """Return the parts of one log as a trace. They may lie below `folders`, as in client=a/part-00000.csv."""

    def chunks(single_chunk: bool, advance: Callable[[float], None]) -> Iterator[Chunk]:
        for path in parts:
            for chunk in _read_file(path, options, single_chunk, advance):
                _add_client_from_partition(chunk, partition_of(path, folders))
                yield chunk

    size = sum(path.stat().st_size for path in parts)
    return read_table(chunks, name, options, size, several_files=len(parts) > 1)


def _read_file(
    path: Path, options: ReadOptions, single_chunk: bool, advance: Callable[[float], None]
) -> Iterator[Chunk]:
    file = InputFile(str(path), options, TableLayout())
    if is_workbook(path):
        file.noun = "row"
        utf8 = workbook_as_csv(path, file, advance)
    else:
        pieces = read_chunks(path, text.BLOCK_BYTES, advance)
        first = next(pieces, b"")
        if isinstance(binary_format := catalogue.recognise(first), UnreadFormat):
            raise binary_format.error(file.name)
        utf8 = text.as_utf8(chain([first], pieces), file)
    stream = unwrapped(text.TextStream(utf8, file))
    if log_format := catalogue.choose(stream.head, file):
        return read_log(log_format, partial(log_format.reader.frames, stream), file, single_chunk)
    return (read_json_lines if is_json(stream.head) else read_delimited)(stream, single_chunk)


def _add_client_from_partition(chunk: Chunk, partition: dict[str, str | None]) -> None:
    key = next((key for key in partition if "client" in suggested_roles(key)), None)
    if (
        key
        and not chunk.layout.has_events
        and not chunk.has("client")
        and "client" not in chunk.options.columns
    ):
        chunk.layout = replace(chunk.layout, columns={**chunk.layout.columns, "client": TableColumn(-1, key)})
        chunk.cells = chunk.cells.with_columns(client=pl.lit(partition[key], pl.String))
