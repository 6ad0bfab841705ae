"""The readers of logs whose records lie inside larger documents: JSON, and XML."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple
from xml.parsers.expat import ErrorString, ExpatError, ParserCreate

import polars as pl

from analyzer.importers.tables.json_lines import TRIMMED, at, frame_of
from analyzer.importers.tables.json_records import decoded
from analyzer.importers.tables.text import Text
from analyzer.support import limits
from analyzer.support.errors import InputError

Record = Mapping[str, object]

_BATCH = 2**14
_WRAPPING = re.compile(
    rb"<\?xml[^>\n]*\?>|&#(?:x0*(?:[0-8bcef]|1[0-9a-f]|d[89a-f]..|fff[ef])|0*(?:[0-8]|1[124-9]|2\d|3[01]));|[\0-\10\13\14\16-\37]",
    re.I,
)
"""Declarations, since runs may be appended; and characters that tools write though XML forbids them."""


def each(item: Any, *keys: str) -> list[dict[str, Any]]:
    """The objects under the keys: those of a list, or one alone."""
    found = at(item, *keys)
    return [one for one in (found if isinstance(found, list) else [found]) if isinstance(one, dict)]


class JsonDocuments(NamedTuple):
    """One document, or several in a row. A record's `line` is its number among the records."""

    records: Callable[[Any], Iterable[Record]]
    noun: str
    start: str = r"[{\[]"

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        text.file.noun = self.noun
        documents = (document for _, some in decoded(text, json.loads) for document in some)
        return _frames(enumerate(chain.from_iterable(map(self.records, documents)), 1), wanted)


def _frames(records: Iterator[tuple[int, Record]], wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
    while batch := list(islice(records, _BATCH)):
        yield frame_of(batch, {tuple(name.split(".")): name for name in wanted}).with_columns(TRIMMED)


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)


class Xml(NamedTuple):
    """Only attributes are read, and only of elements with one of the `tags`. The root need not be closed."""

    tags: tuple[str, ...]
    records: Callable[[Element], Iterable[Element]]
    """Those of an outermost element, or of what it holds, that are attempts."""
    start: str = "<"

    def frames(self, text: Text, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        elements = chain.from_iterable(map(self.records, self._outermost(text)))
        return _frames(((element.line, element.attributes) for element in elements), wanted)

    def _outermost(self, text: Text) -> Iterator[Element]:
        file, parser = text.file, ParserCreate("utf-8")
        done: list[Element] = []
        opened: list[Element] = []
        depth, above = 0, text.first.line - 1

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            line = above + parser.CurrentLineNumber
            if (depth := depth + 1) > limits.LOG_NESTING:
                cause = f"nested deeper than the limit of {limits.LOG_NESTING} levels"
                raise InputError(file.name, cause, f"line {line:,}")
            if tag in self.tags:
                opened.append(Element(tag, attributes, line))

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if tag in self.tags:
                element = opened.pop()
                (opened[-1].children if opened else done).append(element)

        parser.StartElementHandler, parser.EndElementHandler = start, end
        # Inside an element of our own no DOCTYPE is valid, so no entity is declared, expanded or fetched.
        parser.Parse(b"<log>")
        for block in text.blocks(limits.DOCUMENT_BYTES):
            try:
                parser.Parse(_WRAPPING.sub(b"", block.data))
            except ExpatError as error:
                line = above + error.lineno
                if not block.open_ended:
                    doctype = b"<!DOCTYPE" in block.data.split(b"\n")[max(line - block.line, 0)]
                    cause = "it has a DOCTYPE, which is not read" if doctype else ErrorString(error.code)
                    raise InputError(file.name, f"not valid XML: {cause}", f"line {line:,}") from None
            yield from done
            done.clear()
        if opened or (block.open_ended and not block.data.rstrip().endswith(b">")):
            file.note_cut(opened[0].line if opened else block.line)
