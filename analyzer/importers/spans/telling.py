"""Tells by its content whether a file holds spans, and in which format."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from analyzer.importers.compression import read_chunks
from analyzer.importers.logs.catalogue import SPAN_KEYS
from analyzer.importers.logs.wrappers import unwrapped
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.header import top_rows
from analyzer.importers.tables.json_records import first_records, is_json
from analyzer.importers.tables.layout import OF_A_TOOL, plain_name
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.text import HEAD_BYTES, Text, as_utf8
from analyzer.support.errors import InputError

ZSTD = b"\x28\xb5\x2f\xfd"

_EXPORT = rb"\n[\x80-\xff]{0,4}[\x01-\x7f](?=[\n\x12\x1a])[^\x12]{0,999}\x12"
"""How an export starts in protobuf: with a resource's length, any of its fields, and soon a second field."""
_FRAMED = re.compile(rb'[\0-\t][\0-\xff]{3}(?:%s|\{"resourceSpans|%s)' % (re.escape(ZSTD), _EXPORT))
_UNIT = "(ns|nanos?|us|micros?|ms|millis?|s|seconds)?"
_COLUMNS = {
    "trace": "(context)?traceid",
    "id": "(context)?spanid",
    "parent": "parent(span)?id",
    "name": "(span|operation)name|name|operation",
    "service": "(resource)?service(name)?",
    "pod": "pod(name)?",
    "kind": "(span)?kind",
    "start": f"(timestamp|start(time)?)(unix)?{_UNIT}",
    "end": f"end(time)?(unix)?{_UNIT}",
    "latency": f"duration{_UNIT}",
    "status": "statuscode|status|haserror|error",
    "message": "status(message|description)",
    "state": "tracestate",
    "attributes": "(span)?attributes|tags",
    "resource": "resourceattributes",
    "events": "eventsattributes",
}
"""A table's columns, by their names in lower case with nothing between the words."""
_OF_REQUESTS = re.compile("timedout|timeout.*|attempt|requestid")
"""A table with such a column is a log of requests that also names their spans."""


class Form(NamedTuple):
    key: str
    name: str
    keys: tuple[str, ...] = ()
    """The top of such a file has all of these JSON keys."""


OTLP = Form("otlp", "OTLP JSON", ("resourceSpans|scopeSpans|instrumentationLibrarySpans",))
JAEGER = Form("jaeger", "Jaeger JSON", ("spanID", "operationName"))
ZIPKIN = Form("zipkin", "Zipkin JSON", ("traceId", "id", "localEndpoint"))
PYTHON = Form("spans", "OpenTelemetry's console output", ("context", "span_id", "parent_id", "start_time"))
GO = PYTHON._replace(keys=("SpanContext", "SpanKind", "StartTime"))
PRINTED = PYTHON._replace(keys=())
FRAMED, PROTOBUF = Form("otlp", "OTLP from the Collector's file exporter"), Form("otlp", "OTLP protobuf")
TABLE = Form("spans", "a table of spans")


def asked_for(options: ReadOptions) -> str:
    return (options.format or "").lower().replace("opentelemetry", "otlp")


def may_be_table(options: ReadOptions) -> bool:
    """`--column` names the roles of a table of requests."""
    return asked_for(options) in SPAN_KEYS or not (options.format or options.columns)


def form_of(path: Path, options: ReadOptions) -> Form | None:
    key = asked_for(options)
    if options.log_format or (key and key not in SPAN_KEYS):
        return None
    try:
        first = next(chunks := content(path, HEAD_BYTES)[1], b"")
        if _FRAMED.match(first) or re.match(_EXPORT, first):
            return FRAMED if _FRAMED.match(first) else PROTOBUF
        text = text_of(chain([first], chunks), Sheet(str(path), options, OF_A_TOOL))
    except InputError:
        return None
    for form in (OTLP, JAEGER, ZIPKIN, PYTHON, GO):
        if all(re.search(rf'"(?:{name})"\s*:', text.head) for name in form.keys):
            return form
    if re.search(r"^Activity\.TraceId: |^  traceId: '\w+',\n(?s:.*?)^  duration: \d", text.head, re.M):
        return PRINTED
    if may_be_table(options) and re.search("(?i)span.?id", text.head) and columns_of(names_in(text)):
        return TABLE
    return {"otlp": OTLP, "jaeger": JAEGER, "zipkin": ZIPKIN, "spans": TABLE}.get(key.partition("-")[0])


def text_of(chunks: Iterator[bytes], file: Sheet) -> Text:
    return unwrapped(Text(as_utf8(chunks, file), file))


def content(
    path: Path, size: int, advance: Callable[[float], None] | None = None
) -> tuple[int, Iterator[bytes]]:
    """How many NUL bytes come first, as they do when a file is emptied under its writer; and all that
    follows."""
    chunks, count = read_chunks(path, size, advance), 0
    for chunk in chunks:
        if rest := chunk.lstrip(b"\0"):
            count += len(chunk) - len(rest)
            rest += next(chunks, b"") if count else b""
            # The length of a frame, and a letter in UTF-16, start with zeros of their own.
            own = [zeros for zeros in range(min(count, 3) + 1) if _FRAMED.match(bytes(zeros) + rest[:2000])]
            kept = own[-1] if own else count * (count < 4)
            return count - kept, chain([bytes(kept) + rest], chunks)
        count += len(chunk)
    return count, iter(())


def columns_of(names: Sequence[str]) -> dict[str, str] | None:
    """The column for each role, or None if this is no table of spans."""
    plain = {name: plain_name(name) for name in names}
    found = {
        role: name
        for role, pattern in _COLUMNS.items()
        for name in reversed(names)
        if re.fullmatch(pattern, plain[name])
    }
    whole = found.keys() >= {"trace", "id", "parent", "name", "start"}
    whole &= bool(found.keys() & {"service", "pod", "resource"} and found.keys() & {"end", "latency"})
    return found if whole and not any(map(_OF_REQUESTS.fullmatch, plain.values())) else None


def names_in(text: Text) -> list[str]:
    """The names of a table's columns. In JSON, the keys within a map of attributes are none."""
    if is_json(text.head):
        return list(dict.fromkeys(key for record in first_records(text) for key in record))
    rows = top_rows(text, lambda name: re.fullmatch(_COLUMNS["id"], plain_name(name)))
    return next((row.fields for row in rows if row.known), [])
