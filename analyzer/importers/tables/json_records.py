"""Splits JSON text into records: one on each line, or spread over the lines of an array."""

import json
import re
from collections.abc import Iterator
from itertools import chain

import polars as pl

from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import REMARKS, Block
from analyzer.support import limits
from analyzer.support.errors import InputError

_HEAD = 2**16
_REMARK = "|".join(map(re.escape, REMARKS))
_BETWEEN = re.compile(rf"(?:[\s\[\],\x1e]+|(?:{_REMARK}).*)*+")
"""What may lie between records."""
_SCHEMA = {"line": pl.Int64, "text": pl.String}


def is_json(text: str) -> bool:
    return bool(re.match(r'\{\s*["}]', text[_next_record(text, 0) :][:_HEAD]))


def split_records(blocks: Iterator[Block], sheet: Sheet) -> Iterator[pl.DataFrame]:
    """Frames with each record's first `line`, and its `text` on one line."""
    first = next(blocks)
    text = first.text
    start = _next_record(text, 0)
    line = text[start : text.find("\n", start)].rstrip()
    spread = not line.endswith("}") or "[" in text[:start].rpartition("\n")[2]
    if sheet.layout.tool and (not is_json(text) or text[start + len(line) :].lstrip().startswith("{")):
        spread = False  # Its first line is something else, or is damaged.
    return (_spread if spread else _one_a_line)(chain([first], blocks), sheet)


def _next_record(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def _one_a_line(blocks: Iterator[Block], sheet: Sheet) -> Iterator[pl.DataFrame]:
    text = pl.col("text").str.strip_chars_start("[\x1e \t\xa0").str.strip_chars_end("], \t\xa0")
    remark = pl.any_horizontal(pl.col("text").str.starts_with(start) for start in REMARKS)
    for block in blocks:
        rows = block.rows()
        if not (rows["text"].str.starts_with("{") & rows["text"].str.ends_with("}")).all():
            rows = rows.with_columns(text).filter(pl.col("text") != "", ~remark)
        if block.open_ended and len(rows):
            try:
                json.loads(rows["text"][0])
            except (ValueError, RecursionError):
                sheet.note_cut(block.line)
                rows = rows.clear()
        yield rows


def _spread(blocks: Iterator[Block], sheet: Sheet) -> Iterator[pl.DataFrame]:
    decoder, rest, line, count = json.JSONDecoder(), "", 0, 0
    for block in blocks:
        text, line, rows, position = rest + block.text, line or block.line, [], 0
        while (start := _next_record(text, position)) < len(text):
            try:
                end = decoder.raw_decode(text, start)[1]
            except RecursionError:
                cause = f"nested deeper than the limit of {limits.NESTING} levels"
                raise InputError(sheet.name, cause, f"line {line:,}") from None
            except ValueError as error:
                at = getattr(error, "pos", start)
                if text[at:].count("\n") > 1 or not (block.open_ended or not text[at:].strip()):
                    cause = f"not valid JSON: {getattr(error, 'msg', 'a number is too long')}"
                    line += text.count("\n", position, at)
                    raise InputError(sheet.name, cause, f"line {line:,}") from None
                break  # The record goes on in the next block, or is cut.
            line += text.count("\n", position, start)
            rows.append((line, text[start:end].replace("\n", " ")))
            line, position = line + text.count("\n", start, end), end
        rest, line, count = text[start:], line + text.count("\n", position, start), count + len(rows)
        if len(rest) > limits.RECORD_BYTES:
            cause = f"the record is longer than the limit of {limits.RECORD_BYTES >> 20} MiB"
            raise InputError(sheet.name, cause, f"line {line:,}")
        yield pl.DataFrame(rows, _SCHEMA, orient="row")
    if rest and not count:
        raise InputError(sheet.name, "the file ends inside its first JSON record", f"line {line:,}")
    if rest:
        sheet.note_cut(line)
