"""Splits JSON text into records: one on each line, or the objects of a list, however they are indented."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.tables.sheet import Notes, Sheet
from analyzer.importers.tables.text import REMARKS, TOP_LINES, Text, matches, slices, top_lines
from analyzer.support import limits
from analyzer.support.errors import InputError

_PREFIX = r'^(?:[^{"\t\n]*[ \x1e])?'
"""What a logger or stern may put before a line's JSON."""
_ANSWER = re.compile(
    r'\s*\{(?:\s*"(?:events|entries)"|[^\[]{0,999}"(?:hits"\s*:\s*\{[^\[]*"hits|streams",\s*"result)")\s*:\s*\['
)
"""How the answer of CloudWatch, Cloud Logging, Elasticsearch or Loki starts, up to its list of records."""
_SPANS = re.compile(r'\s*\{\s*(?:"trace"\s*:\s*\{\s*)?"(?:data|resourceSpans|batches)"\s*:\s*\[')
"""The same for Jaeger, the Collector and Tempo. One such document is split, to keep it out of memory."""
_TEXT = pl.col("text")


def is_json(head: str) -> bool:
    """Whether a text starts as JSON does, or has it on most of its lines."""
    lines = [line for line in top_lines(head) if line.strip() and not line.startswith(REMARKS)]
    if re.match(r'[\s\[\x1e]*\{\s*["}]', "".join(lines)):
        return True
    return 2 * sum(bool(re.match(_PREFIX + r'\{\s*"[^"].*\}\s*$', line)) for line in lines) > len(lines)


def split_records(text: Text, longest: int | None = None) -> Iterator[pl.DataFrame]:
    """Frames with each record's first `line`, and its `text` on one line."""
    spread = not _is_in_lines(text.first.data)
    around = _ANSWER.match(text.head) or (_SPANS.match(text.head) if spread else None)
    if not spread and not around:  # Lines are quicker to split, and one that is damaged costs no other.
        return _one_a_line(text, longest)
    depth = 1 + (around[0].count("{") - around[0].count("}") if around else 0)
    return _objects(text, depth, longest or limits.RECORD_BYTES)


def decoded(text: Text, decode: Callable[[str], Any]) -> Iterator[tuple[list[int], list[Any]]]:
    """The records' lines and values, some megabytes at a time. Those that cannot be decoded are counted."""
    fault, any_read = None, False
    for rows in split_records(text, limits.DOCUMENT_BYTES):
        lines, values = [], []
        for line, record in zip(rows["line"].to_list(), rows["text"].to_list(), strict=True):
            try:
                values.append(decode(record))
                lines.append(line)
            except (ValueError, msgspec.DecodeError) as error:
                fault = fault or _invalid(error, text.file, line)
                text.file.notes.unreadable([line])
            except RecursionError:
                cause = "nested deeper than the limit of about 1,000 levels"
                raise InputError(text.file.name, cause, f"line {line:,}") from None
        any_read |= bool(values)
        yield lines, values
    if fault and not any_read:
        raise fault


def first_records(text: Text) -> list[dict[str, Any]]:
    """The objects at the top of a text, which is left unread."""
    records: list[Any] = []
    with suppress(InputError):
        top = Text(iter([text.head.encode()]), replace(text.file, notes=Notes()))
        records = next(decoded(top, json.loads), ([], []))[1]
    return [record for record in records[:TOP_LINES] if isinstance(record, dict)]


def _invalid(error: Exception, file: Sheet, line: int) -> InputError:
    """The library's message may quote a value, so only the path to it is passed on."""
    path = re.search(r" - at `(\$[\w.\[\]]{0,200})`$", str(error))
    cause = f"{path[1]} is not what its format has there" if path else "not valid JSON, or cut short"
    return InputError(file.name, cause, f"line {line:,}")


def _is_in_lines(start: bytes) -> bool:
    """Whether a line that holds one whole object comes before any that opens a list or an object."""
    for line in map(bytes.strip, start.split(b"\n", TOP_LINES)[:-1]):
        opens = line.startswith((b"{", b"[")) and line.endswith((b"{", b"["))
        if opens or re.match(rb"\[[\[ ]*\{", line) or b'}{"' in line:
            return False
        if line.endswith((b"}", b"},")) and re.match(_PREFIX.encode() + rb"\{", line):
            return True
    return False


def _one_a_line(text: Text, longest: int | None) -> Iterator[pl.DataFrame]:
    remark = pl.any_horizontal(_TEXT.str.starts_with(start) for start in REMARKS)
    bare = _TEXT.str.strip_chars_end("], \t\xa0").str.replace(r'^[^{"]+\{', "{")
    for block in text.blocks(longest):
        rows = block.rows()
        if not (rows["text"].str.starts_with("{") & rows["text"].str.ends_with("}")).all():
            rows = rows.filter(~remark).with_columns(bare).filter(_TEXT != "")
        if block.open_ended and len(rows) and _fault_in(rows["text"][0]):
            text.file.note_cut(block.line)
        else:
            yield rows


def _objects(text: Text, depth: int, longest: int) -> Iterator[pl.DataFrame]:
    """Those at this `depth` of braces."""
    from analyzer.importers.tables.braces import find_objects  # It imports numba, which is slow.

    file, state, any_whole = text.file, np.zeros(3, np.int64), False
    begun: list[bytes] = []  # The record that goes on in the next piece.
    for piece in text.pieces:
        bounds, held = find_objects(np.frombuffer(piece.data, np.uint8), depth, state), sum(map(len, begun))
        if not begun:
            line = piece.line
        if (
            held + len(piece.data) if begun and not len(bounds) else np.diff(bounds).max(initial=0)
        ) > longest:
            cause = f"the record is longer than the limit of {longest >> 20} MiB"
            raise InputError(file.name, f"{cause}; export it in parts, and pass --join", f"line {line:,}")
        if not len(bounds):
            begun += [piece.data] * bool(begun)
            continue
        data = b"".join([*begun, piece.data])
        bounds = np.concatenate([np.zeros(int(bool(begun)), np.int64), bounds + held])
        lines = line + np.flatnonzero(matches(data, "\n")).searchsorted(bounds[::2])
        begun, line = [data[bounds[-1] :]] if len(bounds) % 2 else [], int(lines[-1])
        records = slices(data.replace(b"\n", b" "), bounds)
        any_whole |= len(records) > 0
        yield pl.DataFrame({"line": lines[: len(records)], "text": records})
    fault = _fault_in(b"".join(begun).decode()) if begun else None
    if fault and "}" in fault.doc[fault.pos :] and not fault.msg.startswith("Unterminated"):
        raise InputError(file.name, f"not valid JSON: {fault.msg}", f"line {line + fault.lineno - 1:,}")
    if state[0] and not any_whole:
        raise InputError(file.name, "the file is cut short in its first JSON record", f"line {line:,}")
    if state[0]:
        file.note_cut(line)


def _fault_in(record: str) -> json.JSONDecodeError | None:
    try:
        with suppress(RecursionError):
            json.loads(record, parse_int=len)
    except json.JSONDecodeError as error:
        return error
    return None
