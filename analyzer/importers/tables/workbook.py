"""An xlsx workbook, as the CSV text of its first sheet that holds a table."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from analyzer.importers.stored import open_zip
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.header import find_header
from analyzer.importers.tables.text import TextStream
from analyzer.support.errors import InputError, quoted

_MOST_ROWS = 2**20
"""Excel has this limit too."""
_BATCH_ROWS = 20_000
_HARMLESS_PROLOG = re.compile(rb"(?s)(?:\xef\xbb\xbf)?(?:\s|<\?.*?\?>|<!--.*?-->)*+<[A-Za-z_]")
"""UTF-8 with no DOCTYPE before the first element, which is the only place to declare an entity."""


def workbook_as_csv(path: Path, file: InputFile, advance: Callable[[float], None]) -> Iterator[bytes]:
    """Yield CSV with a line for each row, so that a line's number is the row's."""
    import openpyxl

    _refuse_entities(path)
    try:
        with path.open("rb") as stream:
            with warnings.catch_warnings(action="ignore"):  # It warns of styles and extensions that it drops.
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            position = 0
            for data in _first_table(book.worksheets, file):
                advance(stream.tell() - position)
                position = stream.tell()
                yield data
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets its parsers' errors through as they are.
        raise InputError(path, f"the workbook is damaged ({type(error).__name__})") from None


def _refuse_entities(path: Path) -> None:
    with open_zip(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as content:
                head = content.read(2**16)
            is_xml = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")
            if is_xml and not _HARMLESS_PROLOG.match(head):
                raise InputError(path, "its XML has a DOCTYPE or is not UTF-8; save it as CSV")


def _first_table(sheets: list[Any], file: InputFile) -> Iterator[bytes]:
    refusal = None
    for sheet in sheets:
        pieces = _sheet_as_csv(sheet, file)
        if not (first := next(pieces, b"")).strip():
            continue
        if len(sheets) > 1:
            try:
                find_header(TextStream(iter([first]), file))
            except InputError as error:
                refusal = refusal or error
                continue
            file.notes.warn(f"of the workbook's {len(sheets)} sheets, only {quoted(sheet.title)} is read")
        return chain([first], pieces)
    raise refusal or InputError(file.name, "the workbook is empty")


def _sheet_as_csv(sheet: Any, file: InputFile) -> Iterator[bytes]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    rows = sheet.iter_rows(values_only=True)
    count = 0
    while batch := list(islice(rows, _BATCH_ROWS)):
        if (count := count + len(batch)) > _MOST_ROWS:
            raise InputError(file.name, f"the sheet has more rows than the limit of {_MOST_ROWS:,}")
        width = max(map(len, batch))
        padded = ([*map(_cell_text, row), *[""] * (width - len(row))] for row in batch)
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(padded)
        yield text.getvalue().encode(errors="replace")


def _cell_text(value: object) -> str:
    if isinstance(value, float) and len(repr(value).partition(".")[2]) == 3:
        return f"{value!r}0"  # With just three decimals, the point might be taken to group thousands.
    return "" if value is None else str(value).replace("\n", " ").replace("\r", " ")
