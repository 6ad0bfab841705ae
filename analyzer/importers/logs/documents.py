"""The readers of logs whose records lie inside larger documents of JSON or XML."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple
from xml.parsers.expat import ErrorString, ExpatError, ParserCreate

import polars as pl

from analyzer.importers.tables.json_lines import frame_of
from analyzer.importers.tables.json_records import decode_text
from analyzer.importers.tables.text import TextStream
from analyzer.support import limits
from analyzer.support.errors import InputError

_BATCH_RECORDS = 2**14
_IGNORED_XML = re.compile(
    rb"<\?xml[^>\n]*\?>|"  # A declaration, since several runs may be appended to one file.
    rb"&#(?:x0*(?:[0-8bcef]|1[0-9a-f]|d[89a-f]..|fff[ef])|0*(?:[0-8]|1[124-9]|2\d|3[01]));|"
    rb"[\0-\10\13\14\16-\37]",  # Characters that tools write though XML forbids them, escaped or not.
    re.I,
)


class JsonDocuments(NamedTuple):
    """Reads one document, or several in a row. A record's `line` is its number among the records."""

    records_in: Callable[[Any], Iterable[Mapping[str, object]]]
    noun: str
    """What messages call a record."""
    text_start: str = r"[{\[]"

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        text.file.noun = self.noun
        documents = chain.from_iterable(batch.values for batch in decode_text(text, json.loads))
        return _as_frames(enumerate(chain.from_iterable(map(self.records_in, documents)), 1), wanted)


def _as_frames(records: Iterator[tuple[int, Any]], wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
    while batch := list(islice(records, _BATCH_RECORDS)):
        yield frame_of(batch, {tuple(name.split(".")): name for name in wanted})


@dataclass
class XmlElement:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["XmlElement"] = field(default_factory=list)


class Xml(NamedTuple):
    """Reads the attributes of the elements that have one of the `tags`. The root need not be closed."""

    tags: tuple[str, ...]
    attempts_in: Callable[[XmlElement], Iterable[XmlElement]]
    """Gives the elements that are attempts, among an outermost one and those that it holds."""
    text_start: str = "<"

    def frames(self, text: TextStream, wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        elements = chain.from_iterable(map(self.attempts_in, self._outermost_elements(text)))
        return _as_frames(((element.line, element.attributes) for element in elements), wanted)

    def _outermost_elements(self, text: TextStream) -> Iterator[XmlElement]:
        file = text.file
        parser = ParserCreate("utf-8")
        closed: list[XmlElement] = []
        still_open: list[XmlElement] = []
        lines_above = text.first.line - 1
        depth = 0

        def on_start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal depth
            line = lines_above + parser.CurrentLineNumber
            if (depth := depth + 1) > limits.LOG_NESTING:
                cause = f"nested deeper than the limit of {limits.LOG_NESTING} levels"
                raise InputError(file.name, cause, f"line {line:,}")
            if tag in self.tags:
                still_open.append(XmlElement(tag, attributes, line))

        def on_end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            if tag in self.tags:
                element = still_open.pop()
                (still_open[-1].children if still_open else closed).append(element)

        parser.StartElementHandler = on_start
        parser.EndElementHandler = on_end
        # Inside an element of our own no DOCTYPE is valid, so no entity is declared, expanded or fetched.
        parser.Parse(b"<log>")
        for block in text.blocks(limits.DOCUMENT_BYTES):
            try:
                parser.Parse(_IGNORED_XML.sub(b"", block.data))
            except ExpatError as error:
                line = lines_above + error.lineno
                if not block.is_unterminated:
                    has_doctype = b"<!DOCTYPE" in block.data.split(b"\n")[max(line - block.line, 0)]
                    cause = "it has a DOCTYPE, which is not read" if has_doctype else ErrorString(error.code)
                    raise InputError(file.name, f"not valid XML: {cause}", f"line {line:,}") from None
            yield from closed
            closed.clear()
        if still_open or (block.is_unterminated and not block.data.rstrip().endswith(b">")):
            file.skip_cut_line(still_open[0].line if still_open else block.line)
