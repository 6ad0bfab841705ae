"""Takes off what a container runtime or a log store has put around each line of a log."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import msgspec
import polars as pl

from analyzer.importers.logs import catalogue
from analyzer.importers.logs.readers import Delimited
from analyzer.importers.tables.header import split_top_lines
from analyzer.importers.tables.json_lines import leaf_paths
from analyzer.importers.tables.json_records import decode_text, first_records, is_json
from analyzer.importers.tables.layout import TOOL_LAYOUT, find_layout
from analyzer.importers.tables.text import TextStream, top_lines
from analyzer.support.errors import InputError

_STAMP = r"[0-9]{4}-[0-9-]{5}T[0-9:.]+(?:Z|[+-][0-9:]{5})"
_CRI_OR_KUBECTL = rf"^(?:{_STAMP} std(?:out|err) [FP] |\[pod/[^\] ]+\] (?:{_STAMP} )?)"
_STERN = r"(?:[a-z0-9-]+ )?[a-z0-9.-]+-[a-z0-9]+ [a-z][a-z0-9-]* "
_COMPOSE = r"[A-Za-z0-9_.-]+ +\| "
_AMBIGUOUS_PREFIX = rf"^(?:{_STERN}|{_COMPOSE})?(?:{_STAMP} (?:\{{[a-z_][^}}]*\}} +|\{{\}} +)?)?"
"""A container's name, a time and logcli's labels. These might also be a log's own first fields."""
_LINE_FIELD = re.compile(r"(?i)@?(?:log|line|message|content|body|_raw|_source|(?:text|json).?payload)")
"""The names of the field or the column that holds the line."""
_LOOKS_LIKE_A_LINE = re.compile(r'\d\d:\d\d:\d\d|\d{10}|^\{\s*"')
_LOKI_RESPONSE = r'[^\[]*"resultType"\s*:\s*"streams"'
_SEARCHED_CHARACTERS = 2**14
_MOST_LAYERS = 4
"""Such as CRI's prefix, in Fluent Bit's JSON, in Elasticsearch's hits."""

InnerLines = Iterator[pl.DataFrame]
"""The `text` of each inner line with its line feed, and the `line` of the file that it comes from."""


def unwrapped(text: TextStream) -> TextStream:
    """Return the log within any wrappers. Its lines keep the numbers that they have in the file."""
    for _ in range(_MOST_LAYERS):
        lines = _lines_after_prefix(text) or (
            _lines_in_json(text) if is_json(text.head) else _lines_in_column(text)
        )
        if not lines:
            break
        text = TextStream(_as_bytes(lines), text.file)
    return text


def _as_bytes(frames: InnerLines) -> Iterator[bytes]:
    """Yield the inner text, with an empty line for each line of the file that holds none of it."""
    last_line = 0
    for frame in filter(len, frames):
        gaps = (frame["line"] - frame["line"].shift(fill_value=last_line) - 1).clip(0)
        last_line = frame["line"][-1]
        lines = frame["text"]
        if gaps.sum():
            lines = pl.select(pl.lit("\n").repeat_by(gaps).list.join("") + lines).to_series()
        yield lines.str.join("").cast(pl.Binary)[0].replace(b"\r", b"")


def _are_log_lines(cells: Sequence[str], headers: Sequence[str], text: TextStream) -> bool:
    """Return whether the cells are the lines of a log, and not remarks in a table with these headers."""
    if catalogue.recognise("\n".join(cells)):
        return True
    if catalogue.recognise(text.head):
        return False
    try:
        find_layout(headers, text.file.name, text.file.options)
    except InputError:
        return 2 * sum(bool(_LOOKS_LIKE_A_LINE.search(cell)) for cell in cells) > len(cells)
    return False


def _lines_after_prefix(text: TextStream) -> InnerLines | None:
    top = list(filter(None, top_lines(text.head)))
    for prefix in (_CRI_OR_KUBECTL, _AMBIGUOUS_PREFIX):
        inner = [re.sub(prefix, "", line, count=1) for line in top]
        if 2 * sum(map(str.__ne__, top, inner)) > len(top):
            is_known = is_json(inner_head := "\n".join(inner)) or catalogue.recognise(inner_head)
            if prefix == _CRI_OR_KUBECTL or (is_known and not text.file.options.log_format):
                return _without_prefix(text, prefix)
    return None


def _without_prefix(text: TextStream, prefix: str) -> InnerLines:
    line = pl.col("text")
    for block in text.blocks():
        # CRI splits a long line, and marks all its parts but the last with P.
        is_partial = line.str.contains(r"^[^ ]+ std[a-z]{3} P ") | block.is_unterminated
        line_end = pl.when(is_partial).then(pl.lit("")).otherwise(pl.lit("\n"))
        yield block.rows().with_columns(line.str.replace(prefix, "") + line_end)


def _lines_in_column(text: TextStream) -> InnerLines | None:
    candidates = split_top_lines(text, _LINE_FIELD.fullmatch)
    if not (header := next((line for line in candidates if line.known_names), None)):
        return None
    # The rows are split as the header is, whatever separators the lines within them hold.
    rows = [line.fields for line in split_top_lines(text, bool, header.separator) if line.line > header.line]
    for position, name in enumerate(header.fields):
        cells = [fields[position] for fields in rows if position < len(fields)]
        if _LINE_FIELD.fullmatch(name) and _are_log_lines(cells, header.fields, text):
            outer = copy(text)
            outer.file = replace(text.file, layout=TOOL_LAYOUT)
            frames = Delimited(name).frames(outer, [])
            return (frame.select("line", text=pl.col(name).fill_null("") + "\n") for frame in frames)
    return None


def _lines_in_json(text: TextStream) -> InnerLines | None:
    if re.match(_LOKI_RESPONSE, text.head):
        return _lines_in_field(text, "values", list[list[Any]], _loki_lines)
    if not any(
        map(_LINE_FIELD.fullmatch, set(re.findall(r'"([@\w]+)"\s*:', text.head[:_SEARCHED_CHARACTERS])))
    ):
        return None
    records = first_records(text)
    headers = list({".".join(path) for record in records for path in leaf_paths(record)})
    for key in filter(_LINE_FIELD.fullmatch, dict.fromkeys(key for record in records for key in record)):
        lines = [record[key] for record in records if isinstance(record.get(key), str)]
        objects = [json.dumps(record[key]) for record in records if isinstance(record.get(key), dict)]
        if lines and _are_log_lines(lines, headers, text):
            # Docker keeps each line's feed, and leaves it off the parts of a long line.
            is_docker = "stream" in headers and "\n" in "".join(lines)
            return _lines_in_field(text, key, str, str, line_end="" if is_docker else "\n")
        if objects and (key == "_source" or _are_log_lines(objects, headers, text)):
            return _lines_in_field(text, key, msgspec.Raw, lambda raw: str(raw, "utf-8") if raw else "")
    return None


def _loki_lines(values: list[list[Any]]) -> str:
    """Return the lines of one of Loki's streams, whose values are pairs of a time and a line."""
    return "\n".join(str(pair[1]).rstrip() for pair in values if len(pair) > 1)


def _lines_in_field(
    text: TextStream, key: str, field_type: Any, as_text: Callable[[Any], str], line_end: str = "\n"
) -> InnerLines:
    """Yield the text under `key` in each record. A record that lacks the key gives an empty line."""
    wrapper = msgspec.defstruct("Wrapper", [("inner", field_type, "")], rename={"inner": key}, gc=False)
    for batch in decode_text(text, msgspec.json.Decoder(wrapper).decode):
        inner = [as_text(record.inner) for record in batch.values]
        frame = pl.DataFrame({"line": batch.lines, "text": inner}, {"line": pl.Int64, "text": pl.String})
        yield frame.with_columns(pl.col("text").str.strip_suffix(line_end) + line_end)
