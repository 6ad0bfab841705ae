"""What OpenTelemetry's console exporters print: JSON in Python and Go, and text in .NET and Node.js."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.logs.documents import each
from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.batch import KINDS, MESSAGES, NO_TIME, Batch, integers, of_mappings, text, texts
from analyzer.importers.spans.formats.otlp import of_resources
from analyzer.importers.tables.json_lines import at
from analyzer.importers.tables.layout import OF_A_TOOL, Column
from analyzer.importers.tables.sheet import Sheet, forgiving
from analyzer.importers.tables.text import Text
from analyzer.importers.tables.times import read_nanoseconds
from analyzer.support.errors import InputError

DECODER = msgspec.json.Decoder(dict[str, Any])


class _Span(NamedTuple):
    trace: object
    id: object
    parent: object
    name: object
    kind: object
    start: object
    end: object
    """None if it has a `length`."""
    status: object
    attributes: dict[str, Any]
    resource: dict[str, Any]
    messages: list[object]
    state: object = None
    length: float = 0.0


def _mapping(owner: Any, *keys: str) -> dict[str, Any]:
    found = at(owner, *keys)
    return found if isinstance(found, dict) else {}


def _python(span: dict[str, Any]) -> _Span:
    events = [at(event, "attributes", key) for event in each(span, "events") for key in MESSAGES]
    return _Span(
        trace=at(span, "context", "trace_id"),
        id=at(span, "context", "span_id"),
        parent=span.get("parent_id"),
        name=span.get("name"),
        kind=span.get("kind"),
        start=span.get("start_time"),
        end=span.get("end_time"),
        status=at(span, "status", "status_code"),
        attributes=_mapping(span, "attributes"),
        resource=_mapping(span, "resource", "attributes") or _mapping(span, "resource"),
        messages=[at(span, "status", "description"), *events],
        state=str(at(span, "context", "trace_state")).replace(", value=", "="),
    )


def _pairs(owner: Any, key: str) -> dict[str, Any]:
    return {str(pair.get("Key")): at(pair, "Value", "Value") for pair in each(owner, key)}


def _go(span: dict[str, Any]) -> _Span:
    events = [_pairs(event, "Attributes").get(key) for event in each(span, "Events") for key in MESSAGES]
    return _Span(
        trace=at(span, "SpanContext", "TraceID"),
        id=at(span, "SpanContext", "SpanID"),
        parent=at(span, "Parent", "SpanID"),
        name=span.get("Name"),
        kind=span.get("SpanKind"),
        start=span.get("StartTime"),
        end=span.get("EndTime"),
        status=at(span, "Status", "Code"),
        attributes=_pairs(span, "Attributes"),
        resource=_pairs(span, "Resource"),
        messages=[at(span, "Status", "Description"), *events],
        state=at(span, "SpanContext", "TraceState"),
    )


def batch(documents: Sequence[dict[str, Any]]) -> Batch:
    """A program's own lines of JSON may lie between the spans."""
    spans = [each for each in documents if "SpanContext" in each or "context" in each]
    return _batch([_go(span) if "SpanContext" in span else _python(span) for span in spans])


def _dotnet(record: str) -> _Span:
    fields = dict(re.findall(r"^Activity\.(\w+): *(.*)", record, re.M))
    own, _, resource = record.partition("\nResource associated with Activity")
    tags = dict(re.findall(r"^ +([\w.-]+) ?: (.*)", own, re.M))
    duration = fields.get("Duration", "").strip()
    clock = re.fullmatch(r"(?:(\d{1,4})\.)?(\d\d):(\d\d):(\d\d(?:\.\d+)?)", duration)
    parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True) if clock else ()
    status = dict(re.findall(r"^(?:Activity\.)?Status(Code|Description) *: *(.*)", own, re.M))
    return _Span(
        trace=fields.get("TraceId"),
        id=fields.get("SpanId"),
        parent=fields.get("ParentSpanId"),
        name=fields.get("DisplayName"),
        kind=fields.get("Kind"),
        start=fields.get("StartTime") if clock else None,
        end=None,
        status=status.get("Code"),
        attributes=tags,
        resource=dict(re.findall(r"^ +([\w.-]+): (.*)", resource, re.M)),
        messages=[status.get("Description")],
        state=fields.get("TraceState"),
        length=sum(float(part) * seconds for part, seconds in parts),
    )


def _entries(source: str) -> dict[str, str]:
    """The plain values of a JavaScript object, at any depth."""
    found = re.findall(r"""'?([\w.-]+)'?: (?:'([^'\n]*)'|"([^"\n]*)"|([\d.]+|true|false))""", source)
    return {key: single or double or bare for key, single, double, bare in reversed(found)}


def _node(record: str) -> _Span:
    fields = dict(re.findall(r"^  (\w+): (.*(?:\n(?:   .*|  [\]}].*))*)", record, re.M))
    plain = _entries("\n".join(f"{key}: {value}" for key, value in fields.items() if value[:1] not in "{["))
    status, events = _entries(fields.get("status", "")), _entries(fields.get("events", ""))
    length = re.fullmatch(r"\d{1,15}(\.\d+)?", plain.get("duration", ""))
    return _Span(
        trace=plain.get("traceId"),
        id=plain.get("id"),
        parent=plain.get("parentId") or _entries(fields.get("parentSpanContext", "")).get("spanId"),
        name=plain.get("name"),
        kind={str(kind - 1): kind for kind in range(1, 6)}.get(
            plain.get("kind", "")
        ),  # Its kinds count from 0.
        start=plain.get("timestamp") if length else None,
        end=None,
        status="error" if status.get("code") == "2" else None,
        attributes=_entries(fields.get("attributes", "")),
        resource=_entries(fields.get("resource", "")),
        messages=[status.get("message"), *map(events.get, MESSAGES)],
        length=float(length[0]) / 1e6 if length else 0.0,
    )


def text_batches(source: Text) -> Iterator[Batch]:
    dotnet = "Activity.TraceId:" in source.head
    begins, read = (r"^(?=Activity\.TraceId:)", _dotnet) if dotnet else (r"^(?=\{$)", _node)
    rest = ""
    for block in source.blocks():
        *records, rest = re.split(begins, rest + block.text, flags=re.M)
        yield _batch([span for span in map(read, records) if span.trace])
    yield _batch([span for span in [read(rest)] if span.trace])


def _moments(cells: pl.Series) -> np.ndarray:
    """Nanoseconds since 1970. A span with NO_TIME is left out and counted later."""
    layout, moments = replace(OF_A_TOOL, columns={"time": Column(0, "time")}), np.full(len(cells), NO_TIME)
    sheet = Sheet("", ReadOptions(), layout, cells.str.strip_chars().to_frame("time").with_row_index("line"))
    with suppress(InputError):
        sheet, times = forgiving(sheet, lambda sheet: read_nanoseconds(sheet, "time"))
        moments[sheet.cells["line"].to_numpy()] = times.fill_null(NO_TIME).to_numpy()
    return moments


def _batch(spans: Sequence[_Span]) -> Batch:
    def field(name: str) -> pl.Series:
        return texts(text(getattr(span, name)) for span in spans)

    start, open_ended = _moments(field("start")), field("end").is_null().to_numpy()
    lengths = integers(round(span.length * 1e9) for span in spans)
    return Batch(
        trace=field("trace"),
        id=field("id"),
        parent=field("parent"),
        name=field("name"),
        **of_resources([span.resource for span in spans], [1] * len(spans)),
        kind=integers(KINDS.get(str(span.kind).strip(), 0) for span in spans),
        start=start,
        end=np.where(open_ended & (lengths > 0), start + lengths, _moments(field("end"))),
        failed=np.array([str(span.status).strip().lower() == "error" for span in spans], bool),
        attributes=of_mappings([span.attributes for span in spans]),
        messages=lambda row: spans[row].messages,
        state=field("state"),
    )
