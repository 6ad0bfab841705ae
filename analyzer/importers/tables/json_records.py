"""Splits JSON text into records: one on each line, or the objects of a list, however they are indented."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.notes import ReadingNotes
from analyzer.importers.tables.text import COMMENT_STARTS, TOP_LINES, TextStream, is_byte, slices, top_lines
from analyzer.support import limits
from analyzer.support.errors import InputError

_LINE_PREFIX = r'^(?:[^{"\t\n]*[ \x1e])?'
"""What a logger or stern may put before a line's JSON."""
_SEARCH_RESULT = re.compile(
    r'\s*\{(?:\s*"(?:events|entries)"|[^\[]{0,999}"(?:hits"\s*:\s*\{[^\[]*"hits|streams",\s*"result)")\s*:\s*\['
)
"""How the answer of CloudWatch, Cloud Logging, Elasticsearch or Loki starts, up to its list of records."""
_SPAN_EXPORT = re.compile(r'\s*\{\s*(?:"trace"\s*:\s*\{\s*)?"(?:data|resourceSpans|batches)"\s*:\s*\[')
"""The same for Jaeger, the Collector and Tempo. One such document is split, to keep it out of memory."""


class DecodedRecords(NamedTuple):
    lines: list[int]
    values: list[Any]
    invalid: dict[int, str]
    """Why each other record could not be decoded, by its line."""


def is_json(head: str) -> bool:
    """Return whether a text starts as JSON does, or has it on most of its lines."""
    lines = [line for line in top_lines(head) if line.strip() and not line.startswith(COMMENT_STARTS)]
    if re.match(r'[\s\[\x1e]*\{\s*["}]', "".join(lines)):
        return True
    return 2 * sum(bool(re.match(_LINE_PREFIX + r'\{\s*"[^"].*\}\s*$', line)) for line in lines) > len(lines)


def split_records(text: TextStream, most_bytes: int | None = None) -> Iterator[pl.DataFrame]:
    """Yield frames with each record's first `line`, and its `text` on one line."""
    is_line_based = _is_line_based(text.first.data)
    envelope = _SEARCH_RESULT.match(text.head) or (None if is_line_based else _SPAN_EXPORT.match(text.head))
    if is_line_based and not envelope:  # Lines are quicker to split, and a damaged one costs no other.
        return _split_lines(text, most_bytes)
    depth = 1 + (envelope[0].count("{") - envelope[0].count("}") if envelope else 0)
    return _split_objects(text, depth, most_bytes or limits.RECORD_BYTES)


def decode_text(text: TextStream, decode: Callable[[str], Any]) -> Iterator[DecodedRecords]:
    """Yield the decoded records, some megabytes at a time. Those that cannot be decoded are counted."""
    frames = split_records(text, limits.DOCUMENT_BYTES)
    return counting_invalid((decode_records(frame, decode, text.file.name) for frame in frames), text.file)


def decode_records(records: pl.DataFrame, decode: Callable[[str], Any], source: str) -> DecodedRecords:
    """Decode one frame of `split_records`."""
    decoded = DecodedRecords([], [], {})
    for line, record in zip(records["line"].to_list(), records["text"].to_list(), strict=True):
        try:
            decoded.values.append(decode(record))
            decoded.lines.append(line)
        except (ValueError, msgspec.DecodeError) as error:
            # The library's message may quote a value, so only the path to it is passed on.
            path = re.search(r" - at `(\$[\w.\[\]]{0,200})`$", str(error))
            cause = f"{path[1]} is not what its format has there" if path else "not valid JSON, or cut short"
            decoded.invalid[line] = cause
        except RecursionError:
            cause = "nested deeper than the limit of about 1,000 levels"
            raise InputError(source, cause, f"line {line:,}") from None
    return decoded


def counting_invalid(batches: Iterable[DecodedRecords], file: InputFile) -> Iterator[DecodedRecords]:
    """Pass the batches on and count their invalid records. Refuse a file that has no others."""
    first_invalid = None
    any_valid = False
    for batch in batches:
        file.notes.skip_unreadable(list(batch.invalid))
        first_invalid = first_invalid or next(iter(batch.invalid.items()), None)
        any_valid |= bool(batch.lines)
        yield batch
    if first_invalid and not any_valid:
        line, cause = first_invalid
        raise InputError(file.name, cause, f"line {line:,}")


def first_records(text: TextStream) -> list[dict[str, Any]]:
    """Return the objects at the top of a text, which is left unread."""
    records: list[Any] = []
    with suppress(InputError, StopIteration):
        top = TextStream(iter([text.head.encode()]), replace(text.file, notes=ReadingNotes()))
        records = next(decode_text(top, json.loads)).values
    return [record for record in records[:TOP_LINES] if isinstance(record, dict)]


def _is_line_based(start: bytes) -> bool:
    """Return whether a line that holds one whole object comes before any that opens a list or an object."""
    for line in map(bytes.strip, start.split(b"\n", TOP_LINES)[:-1]):
        stays_open = line.startswith((b"{", b"[")) and line.endswith((b"{", b"["))
        holds_several = re.match(rb"\[[\[ ]*\{", line) or b'}{"' in line
        if stays_open or holds_several:
            return False
        if line.endswith((b"}", b"},")) and re.match(_LINE_PREFIX.encode() + rb"\{", line):
            return True
    return False


def _split_lines(text: TextStream, most_bytes: int | None) -> Iterator[pl.DataFrame]:
    line = pl.col("text")
    is_comment = pl.any_horizontal(line.str.starts_with(start) for start in COMMENT_STARTS)
    only_object = line.str.strip_chars_end("], \t\xa0").str.replace(r'^[^{"]+\{', "{")
    for block in text.blocks(most_bytes):
        rows = block.rows()
        if not (rows["text"].str.starts_with("{") & rows["text"].str.ends_with("}")).all():
            rows = rows.filter(~is_comment).with_columns(only_object).filter(line != "")
        if block.is_unterminated and len(rows) and _syntax_error(rows["text"][0]):
            text.file.skip_cut_line(block.line)
        else:
            yield rows


def _split_objects(text: TextStream, depth: int, most_bytes: int) -> Iterator[pl.DataFrame]:
    """Yield the objects at this depth of braces."""
    from analyzer.importers.tables.braces import SCANNER, find_objects  # It imports numba, which is slow.

    file = text.file
    scanner = np.zeros(1, SCANNER)
    any_complete = False
    unfinished: list[bytes] = []  # The start of the record that goes on in the next piece.
    for piece in text.pieces:
        bounds = find_objects(np.frombuffer(piece.data, np.uint8), depth, scanner)
        held_bytes = sum(map(len, unfinished))
        if not unfinished:
            line = piece.line
        is_within_record = bool(unfinished) and not len(bounds)
        longest = held_bytes + len(piece.data) if is_within_record else np.diff(bounds).max(initial=0)
        if longest > most_bytes:
            cause = f"the record is longer than the limit of {most_bytes >> 20} MiB"
            raise InputError(file.name, f"{cause}; export it in parts, and pass --join", f"line {line:,}")
        if is_within_record:
            unfinished.append(piece.data)
        if not len(bounds):
            continue
        data = b"".join([*unfinished, piece.data])
        bounds = np.r_[0, bounds + held_bytes] if unfinished else bounds
        lines = line + np.flatnonzero(is_byte(data, "\n")).searchsorted(bounds[::2])
        unfinished = [data[bounds[-1] :]] if len(bounds) % 2 else []
        line = int(lines[-1])
        records = slices(data.replace(b"\n", b" "), bounds)
        any_complete |= len(records) > 0
        yield pl.DataFrame({"line": lines[: len(records)], "text": records})
    error = _syntax_error(b"".join(unfinished).decode()) if unfinished else None
    if (
        error and "}" in error.doc[error.pos :] and not error.msg.startswith("Unterminated")
    ):  # So it is no cut.
        raise InputError(file.name, f"not valid JSON: {error.msg}", f"line {line + error.lineno - 1:,}")
    if scanner["depth"][0]:
        if not any_complete:
            raise InputError(file.name, "the file is cut short in its first JSON record", f"line {line:,}")
        file.skip_cut_line(line)


def _syntax_error(record: str) -> json.JSONDecodeError | None:
    try:
        with suppress(RecursionError):
            json.loads(record, parse_int=len)  # `int` would refuse a very long number.
    except json.JSONDecodeError as error:
        return error
    return None
