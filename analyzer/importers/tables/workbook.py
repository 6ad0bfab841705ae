"""An xlsx workbook, as the text of its first sheet that holds a table."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from analyzer.importers.stored import open_zip
from analyzer.importers.tables.header import find_header
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import Text
from analyzer.support.errors import InputError, quoted

_MOST_ROWS = 2**20
"""As in Excel."""
_BATCH_ROWS = 20_000
_PROLOG = re.compile(rb"(?s)(?:\xef\xbb\xbf)?(?:\s|<\?.*?\?>|<!--.*?-->)*+<[A-Za-z_]")


def workbook_chunks(path: Path, file: Sheet, advance: Callable[[float], None]) -> Iterator[bytes]:
    """CSV with a line for each row, so that a line's number is the row's."""
    import openpyxl

    _refuse_entities(path)
    try:
        with path.open("rb") as stream:
            with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            done = 0
            for chunk in _table(book.worksheets, file):
                advance(stream.tell() - done)
                done = stream.tell()
                yield chunk
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets its parsers' errors through as they are.
        raise InputError(path, f"the workbook is damaged ({type(error).__name__})") from None


def _refuse_entities(path: Path) -> None:
    """Entities can only be declared above the first element."""
    with open_zip(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as content:
                head = content.read(2**16)
            if head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(
                b"<"
            ) and not _PROLOG.match(head):
                raise InputError(path, "its XML has a DOCTYPE or is not UTF-8; save it as CSV")


def _table(pages: list[Any], file: Sheet) -> Iterator[bytes]:
    refusal = None
    for page in pages:
        chunks = _chunks(page, file)
        if not (first := next(chunks, b"")).strip():
            continue
        try:
            if len(pages) > 1:
                find_header(Text(iter([first]), file))
        except InputError as error:
            refusal = refusal or error
            continue
        if len(pages) > 1:
            file.notes.add(f"of the workbook's {len(pages)} sheets, only {quoted(page.title)} is read")
        return chain([first], chunks)
    raise refusal or InputError(file.name, "the workbook is empty")


def _chunks(page: Any, file: Sheet) -> Iterator[bytes]:
    page.reset_dimensions()  # Some programs state a wrong size.
    rows, count = page.iter_rows(values_only=True), 0
    while batch := list(islice(rows, _BATCH_ROWS)):
        if (count := count + len(batch)) > _MOST_ROWS:
            raise InputError(file.name, f"the sheet has more rows than the limit of {_MOST_ROWS:,}")
        width = max(map(len, batch))
        cells = ([*map(_text, row), *[""] * (width - len(row))] for row in batch)
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells)
        yield text.getvalue().encode(errors="replace")


def _text(value: object) -> str:
    if isinstance(value, float) and len(repr(value).partition(".")[2]) == 3:
        return f"{value!r}0"  # Or it might be taken for thousands.
    return "" if value is None else str(value).replace("\n", " ").replace("\r", " ")
