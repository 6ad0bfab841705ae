"""Splits JSON text into records: one on each line, or spread over the lines of an array."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice

import polars as pl

from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import BLOCK_BYTES, REMARKS, Block
from analyzer.support import limits
from analyzer.support.errors import InputError

_HEAD = 2**16
_REMARK = "|".join(map(re.escape, REMARKS))
_BETWEEN = re.compile(rf"(?:[\s\[\],\x1e]+|(?:{_REMARK}).*)*+")
"""What may lie between records."""
_SCHEMA = {"line": pl.Int64, "text": pl.String}


def is_json(text: str) -> bool:
    return bool(re.match(r'\{\s*["}]', text[_next_record(text, 0) :][:_HEAD]))


def split_records(
    blocks: Iterator[Block], sheet: Sheet, longest: int | None = None
) -> Iterator[pl.DataFrame]:
    """Frames with each record's first `line`, and its `text` on one line."""
    first = next(blocks)
    text = first.text
    start = _next_record(text, 0)
    line = text[start : text.find("\n", start)].rstrip()
    spread = not line.endswith("}") or "[" in text[:start].rpartition("\n")[2]
    if sheet.layout.tool and (not is_json(text) or text[start + len(line) :].lstrip().startswith("{")):
        spread = False  # Its first line is something else, or is damaged.
    blocks = chain([first], blocks)
    return _spread(blocks, sheet, longest or limits.RECORD_BYTES) if spread else _one_a_line(blocks, sheet)


def too_deep(sheet: Sheet, line: int) -> InputError:
    most = "about 1,000" if sheet.layout.tool else limits.NESTING
    return InputError(sheet.name, f"nested deeper than the limit of {most} levels", f"line {line:,}")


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
            except RecursionError:
                raise too_deep(sheet, block.line) from None
            except ValueError:
                sheet.note_cut(block.line)
                rows = rows.clear()
        yield rows


def _spread(blocks: Iterator[Block], sheet: Sheet, longest: int) -> Iterator[pl.DataFrame]:
    decoder, rest, line, count = json.JSONDecoder(), "", 0, 0
    for block in blocks:
        while len(block.data) < len(rest) and (more := list(islice(blocks, len(rest) // BLOCK_BYTES + 1))):
            # A long record is tried again only once there is twice as much of it.
            block = Block(b"".join(each.data for each in (block, *more)), block.line, 0, more[-1].open_ended)
        text, line, rows, position = rest + block.text, line or block.line, [], 0
        while (start := _next_record(text, position)) < len(text):
            try:
                end = decoder.raw_decode(text, start)[1]
            except RecursionError:
                raise too_deep(sheet, line) from None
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
        if max([len(rest), *(len(record) for _, record in rows)]) > longest:
            cause = f"the record is longer than the limit of {longest >> 20} MiB"
            raise InputError(sheet.name, cause, f"line {line:,}")
        yield pl.DataFrame(rows, _SCHEMA, orient="row")
    if rest and not count:
        raise InputError(sheet.name, "the file ends inside its first JSON record", f"line {line:,}")
    if rest:
        sheet.note_cut(line)
