"""What OpenTelemetry's console exporters print: JSON in Python and Go, and text in .NET and Node.js."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.batch import (
    KIND_SPELLINGS,
    MESSAGE_KEYS,
    NO_TIME,
    SpanBatch,
    attributes_of_dicts,
    integers,
    scalar_text,
    strings,
)
from analyzer.importers.spans.formats.otlp import services_and_replicas
from analyzer.importers.tables.chunk import InputFile, parse_skipping_bad_lines
from analyzer.importers.tables.json_lines import objects_at, value_at
from analyzer.importers.tables.layout import TOOL_LAYOUT, TableColumn
from analyzer.importers.tables.text import TextStream
from analyzer.importers.tables.time_columns import read_nanoseconds
from analyzer.support.errors import InputError

DECODER = msgspec.json.Decoder(dict[str, Any])
_NODE_KINDS = {str(kind - 1): kind for kind in range(1, 6)}
"""Node.js numbers the kinds of spans from 0."""


class _ConsoleSpan(NamedTuple):
    trace: object
    id: object
    parent: object
    name: object
    kind: object
    start: object
    end: object
    """None if it has a `duration`, which is in seconds."""
    status: object
    attributes: dict[str, Any]
    resource: dict[str, Any]
    messages: list[object]
    state: object = None
    duration: float = 0.0


def _object_at(owner: Any, *keys: str) -> dict[str, Any]:
    found = value_at(owner, *keys)
    return found if isinstance(found, dict) else {}


def _parse_python(span: dict[str, Any]) -> _ConsoleSpan:
    events = [
        value_at(event, "attributes", key) for event in objects_at(span, "events") for key in MESSAGE_KEYS
    ]
    return _ConsoleSpan(
        trace=value_at(span, "context", "trace_id"),
        id=value_at(span, "context", "span_id"),
        parent=span.get("parent_id"),
        name=span.get("name"),
        kind=span.get("kind"),
        start=span.get("start_time"),
        end=span.get("end_time"),
        status=value_at(span, "status", "status_code"),
        attributes=_object_at(span, "attributes"),
        resource=_object_at(span, "resource", "attributes") or _object_at(span, "resource"),
        messages=[value_at(span, "status", "description"), *events],
        state=str(value_at(span, "context", "trace_state")).replace(", value=", "="),
    )


def _go_attributes(owner: Any, key: str) -> dict[str, Any]:
    return {str(pair.get("Key")): value_at(pair, "Value", "Value") for pair in objects_at(owner, key)}


def _parse_go(span: dict[str, Any]) -> _ConsoleSpan:
    events = [
        _go_attributes(event, "Attributes").get(key)
        for event in objects_at(span, "Events")
        for key in MESSAGE_KEYS
    ]
    return _ConsoleSpan(
        trace=value_at(span, "SpanContext", "TraceID"),
        id=value_at(span, "SpanContext", "SpanID"),
        parent=value_at(span, "Parent", "SpanID"),
        name=span.get("Name"),
        kind=span.get("SpanKind"),
        start=span.get("StartTime"),
        end=span.get("EndTime"),
        status=value_at(span, "Status", "Code"),
        attributes=_go_attributes(span, "Attributes"),
        resource=_go_attributes(span, "Resource"),
        messages=[value_at(span, "Status", "Description"), *events],
        state=value_at(span, "SpanContext", "TraceState"),
    )


def batch(documents: Sequence[dict[str, Any]]) -> SpanBatch:
    """Return the spans among the documents. A program's own lines of JSON may lie between them."""
    spans = [document for document in documents if "SpanContext" in document or "context" in document]
    return _batch([_parse_go(span) if "SpanContext" in span else _parse_python(span) for span in spans])


def _parse_dotnet(record: str) -> _ConsoleSpan:
    fields = dict(re.findall(r"^Activity\.(\w+): *(.*)", record, re.M))
    activity, _, resource = record.partition("\nResource associated with Activity")
    tags = dict(re.findall(r"^ +([\w.-]+) ?: (.*)", activity, re.M))
    duration = fields.get("Duration", "").strip()
    clock = re.fullmatch(r"(?:(\d{1,4})\.)?(\d\d):(\d\d):(\d\d(?:\.\d+)?)", duration)
    parts = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True) if clock else ()
    status = dict(re.findall(r"^(?:Activity\.)?Status(Code|Description) *: *(.*)", activity, re.M))
    return _ConsoleSpan(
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
        duration=sum(float(part) * seconds for part, seconds in parts),
    )


def _javascript_values(source: str) -> dict[str, str]:
    """Return the plain values of a JavaScript object, at any depth."""
    found = re.findall(r"""'?([\w.-]+)'?: (?:'([^'\n]*)'|"([^"\n]*)"|([\d.]+|true|false))""", source)
    return {key: single or double or bare for key, single, double, bare in reversed(found)}


def _parse_node(record: str) -> _ConsoleSpan:
    fields = dict(re.findall(r"^  (\w+): (.*(?:\n(?:   .*|  [\]}].*))*)", record, re.M))
    plain = _javascript_values(
        "\n".join(f"{key}: {value}" for key, value in fields.items() if value[:1] not in "{[")
    )
    status = _javascript_values(fields.get("status", ""))
    events = _javascript_values(fields.get("events", ""))
    microseconds = re.fullmatch(r"\d{1,15}(\.\d+)?", plain.get("duration", ""))
    return _ConsoleSpan(
        trace=plain.get("traceId"),
        id=plain.get("id"),
        parent=plain.get("parentId") or _javascript_values(fields.get("parentSpanContext", "")).get("spanId"),
        name=plain.get("name"),
        kind=_NODE_KINDS.get(plain.get("kind", "")),
        start=plain.get("timestamp") if microseconds else None,
        end=None,
        status="error" if status.get("code") == "2" else None,
        attributes=_javascript_values(fields.get("attributes", "")),
        resource=_javascript_values(fields.get("resource", "")),
        messages=[status.get("message"), *map(events.get, MESSAGE_KEYS)],
        duration=float(microseconds[0]) / 1e6 if microseconds else 0.0,
    )


def text_batches(text: TextStream) -> Iterator[SpanBatch]:
    is_dotnet = "Activity.TraceId:" in text.head
    record_start = r"^(?=Activity\.TraceId:)" if is_dotnet else r"^(?=\{$)"
    parse = _parse_dotnet if is_dotnet else _parse_node
    unfinished = ""
    for block in text.blocks():
        *records, unfinished = re.split(record_start, unfinished + block.text, flags=re.M)
        yield _batch([span for span in map(parse, records) if span.trace])
    yield _batch([span for span in [parse(unfinished)] if span.trace])


def _nanoseconds(cells: pl.Series) -> np.ndarray:
    """Return nanoseconds since 1970, or `NO_TIME` for a cell that cannot be read. Repair counts those."""
    file = InputFile("", ReadOptions(), replace(TOOL_LAYOUT, columns={"time": TableColumn(0, "time")}))
    chunk = file.chunk(cells.str.strip_chars().to_frame("time").with_row_index("line"))
    nanoseconds = np.full(len(cells), NO_TIME)
    with suppress(InputError):
        chunk, times = parse_skipping_bad_lines(chunk, lambda chunk: read_nanoseconds(chunk, "time"))
        nanoseconds[chunk.cells["line"].to_numpy()] = times.fill_null(NO_TIME).to_numpy()
    return nanoseconds


def _batch(spans: Sequence[_ConsoleSpan]) -> SpanBatch:
    def field(name: str) -> pl.Series:
        return strings(scalar_text(getattr(span, name)) for span in spans)

    start = _nanoseconds(field("start"))
    duration = integers(round(span.duration * 1e9) for span in spans)
    has_duration = field("end").is_null().to_numpy() & (duration > 0)
    return SpanBatch(
        trace=field("trace"),
        id=field("id"),
        parent=field("parent"),
        name=field("name"),
        **services_and_replicas([span.resource for span in spans], [1] * len(spans)),
        kind=integers(KIND_SPELLINGS.get(str(span.kind).strip(), 0) for span in spans),
        start=start,
        end=np.where(has_duration, start + duration, _nanoseconds(field("end"))),
        failed=np.array([str(span.status).strip().lower() == "error" for span in spans], bool),
        attributes=attributes_of_dicts([span.attributes for span in spans]),
        messages_of=lambda row: spans[row].messages,
        trace_state=field("state"),
    )
