"""Takes off what a container runtime or a log store has put around each line of a log."""

import json
import re
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import msgspec
import polars as pl

from analyzer.importers.logs import catalogue
from analyzer.importers.logs.readers import Delimited
from analyzer.importers.tables.header import top_rows
from analyzer.importers.tables.json_lines import leaves
from analyzer.importers.tables.json_records import decoded, first_records, is_json
from analyzer.importers.tables.layout import OF_A_TOOL, find_layout
from analyzer.importers.tables.text import Text, top_lines
from analyzer.support.errors import InputError

_STAMP = r"[0-9]{4}-[0-9-]{5}T[0-9:.]+(?:Z|[+-][0-9:]{5})"
_SURE_PREFIX = rf"^(?:{_STAMP} std(?:out|err) [FP] |\[pod/[^\] ]+\] (?:{_STAMP} )?)"
"""That of CRI, and of kubectl."""
_STERN, _COMPOSE = r"(?:[a-z0-9-]+ )?[a-z0-9.-]+-[a-z0-9]+ [a-z][a-z0-9-]* ", r"[A-Za-z0-9_.-]+ +\| "
_LIKELY_PREFIX = rf"^(?:{_STERN}|{_COMPOSE})?(?:{_STAMP} (?:\{{[a-z_][^}}]*\}} +|\{{\}} +)?)?"
"""With a time, and with logcli's labels. These might also be a log's own first fields."""
_FIELD = re.compile(r"(?i)@?(?:log|line|message|content|body|_raw|_source|(?:text|json).?payload)")
"""The names of the field or the column that holds the line."""
_HAS_A_TIME = re.compile(r'\d\d:\d\d:\d\d|\d{10}|^\{\s*"')
_LOKI = r'[^\[]*"resultType"\s*:\s*"streams"'
"""The answer of its API, in which a stream's `values` are pairs of a time and a line."""
_MOST_LAYERS = 4
"""Such as CRI's prefix, in Fluent Bit's JSON, in Elasticsearch's hits."""

Lines = Iterator[pl.DataFrame]
"""The `text` of each inner line with its line feed, and the `line` of the file that it comes from."""


def unwrapped(text: Text) -> Text:
    """The log within any wrappers. Its lines keep the numbers that they have in the file."""
    for _ in range(_MOST_LAYERS):
        if not (lines := _after_prefix(text) or (_in_json if is_json(text.head) else _in_column)(text)):
            break
        text = Text(_joined(lines), text.file)
    return text


def _joined(frames: Lines) -> Iterator[bytes]:
    done = 0
    for frame in filter(len, frames):
        gaps = (frame["line"] - frame["line"].shift(fill_value=done) - 1).clip(0)
        lines, done = frame["text"], frame["line"][-1]
        if gaps.sum():
            lines = pl.select(pl.lit("\n").repeat_by(gaps).list.join("") + lines).to_series()
        yield lines.str.join("").cast(pl.Binary)[0].replace(b"\r", b"")


def _holds_a_log(cells: Sequence[str], beside: Sequence[str], text: Text) -> bool:
    """Whether some cells are the lines of a log, rather than remarks in a table with these other columns."""
    if catalogue.recognise("\n".join(cells)):
        return True
    if catalogue.recognise(text.head):
        return False
    try:
        return not find_layout(beside, text.file.name, text.file.options)
    except InputError:
        return 2 * sum(bool(_HAS_A_TIME.search(cell)) for cell in cells) > len(cells)


def _after_prefix(text: Text) -> Lines | None:
    top = list(filter(None, top_lines(text.head)))
    for prefix in (_SURE_PREFIX, _LIKELY_PREFIX):
        inner = [re.sub(prefix, "", line, count=1) for line in top]
        if 2 * sum(map(str.__ne__, top, inner)) > len(top):
            known = is_json(within := "\n".join(inner)) or catalogue.recognise(within)
            if prefix == _SURE_PREFIX or (known and not text.file.options.log_format):
                return _stripped(text, prefix)
    return None


def _stripped(text: Text, prefix: str) -> Lines:
    line = pl.col("text")
    for block in text.blocks():
        # CRI splits a long line, and marks all parts but the last with P.
        unfinished = line.str.contains(r"^[^ ]+ std[a-z]{3} P ") | block.open_ended
        ending = pl.when(unfinished).then(pl.lit("")).otherwise(pl.lit("\n"))
        yield block.rows().with_columns(line.str.replace(prefix, "") + ending)


def _in_column(text: Text) -> Lines | None:
    rows = top_rows(text, _FIELD.fullmatch)
    if not (header := next((row for row in rows if row.known), None)):
        return None
    # The other rows are split as the header is, whatever the lines within them hold.
    below = [row.fields for row in top_rows(text, bool, header.separator) if row.line > header.line]
    for at, name in enumerate(header.fields):
        cells = [fields[at] for fields in below if at < len(fields)]
        if _FIELD.fullmatch(name) and _holds_a_log(cells, header.fields, text):
            outer = copy(text)
            outer.file = replace(text.file, layout=OF_A_TOOL)
            frames = Delimited(name).frames(outer, [])
            return (frame.select("line", text=pl.col(name).fill_null("") + "\n") for frame in frames)
    return None


def _in_json(text: Text) -> Lines | None:
    if re.match(_LOKI, text.head):
        return _field(text, "values", list[list[Any]], "\n")
    if not any(map(_FIELD.fullmatch, set(re.findall(r'"([@\w]+)"\s*:', text.head[: 2**14])))):
        return None
    records = first_records(text)
    names = list({".".join(keys) for record in records for keys in leaves(record)})
    for key in filter(_FIELD.fullmatch, dict.fromkeys(key for record in records for key in record)):
        lines = [record[key] for record in records if isinstance(record.get(key), str)]
        objects = [json.dumps(record[key]) for record in records if isinstance(record.get(key), dict)]
        if lines and _holds_a_log(lines, names, text):
            # Docker keeps each line's feed, and leaves it off the parts of a long line.
            return _field(text, key, str, "" if "stream" in names and "\n" in "".join(lines) else "\n")
        if objects and (key == "_source" or _holds_a_log(objects, names, text)):
            return _field(text, key, msgspec.Raw, "\n")
    return None


def _field(text: Text, key: str, kind: Any, ending: str) -> Lines:
    """Records that lack the key are passed over."""
    wrapper = msgspec.defstruct("Wrapper", [("inner", kind, "")], rename={"inner": key}, gc=False)
    for lines, records in decoded(text, msgspec.json.Decoder(wrapper).decode):
        inner = [record.inner for record in records]
        if kind is msgspec.Raw:
            inner = [str(each, "utf-8") if each else "" for each in inner]
        elif kind is not str:
            inner = ["\n".join(str(pair[1]).rstrip() for pair in each if len(pair) > 1) for each in inner]
        frame = pl.DataFrame({"line": lines, "text": inner}, {"line": pl.Int64, "text": pl.String})
        yield frame.with_columns(pl.col("text").str.strip_suffix(ending) + ending)
