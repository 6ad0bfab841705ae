"""Recognises by its content whether a file holds spans, and in which format."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from analyzer.importers.compression import read_chunks
from analyzer.importers.logs.catalogue import SPAN_KEYS
from analyzer.importers.logs.wrappers import unwrapped
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.header import split_top_lines
from analyzer.importers.tables.json_records import first_records, is_json
from analyzer.importers.tables.layout import TOOL_LAYOUT
from analyzer.importers.tables.roles import plain_name
from analyzer.importers.tables.text import HEAD_BYTES, TextStream, as_utf8
from analyzer.support.errors import InputError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

_PROTOBUF_START = rb"\n[\x80-\xff]{0,4}[\x01-\x7f](?=[\n\x12\x1a])[^\x12]{0,999}\x12"
"""How an export starts in protobuf: with a resource's length, any of its fields, and soon a second field."""
_FRAME_START = re.compile(
    rb'[\0-\t][\0-\xff]{3}(?:%s|\{"resourceSpans|%s)' % (re.escape(ZSTD_MAGIC), _PROTOBUF_START)
)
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
"""For each role in a table of spans, a pattern for its header's `plain_name`."""
_NEEDED_ROLES = ("trace", "id", "parent", "name", "start", "service|pod|resource", "end|latency")
_REQUEST_COLUMN = re.compile("timedout|timeout.*|attempt|requestid")
"""A table with such a column is a log of requests that also names their spans."""


class SpanFormat(NamedTuple):
    key: str
    """Its value for --format."""
    name: str
    json_keys: tuple[str, ...] = ()
    """The top of such a file has a key that matches each of these patterns."""


OTLP = SpanFormat("otlp", "OTLP JSON", ("resourceSpans|scopeSpans|instrumentationLibrarySpans",))
FRAMED = SpanFormat("otlp", "OTLP from the Collector's file exporter")
PROTOBUF = SpanFormat("otlp", "OTLP protobuf")
JAEGER = SpanFormat("jaeger", "Jaeger JSON", ("spanID", "operationName"))
ZIPKIN = SpanFormat("zipkin", "Zipkin JSON", ("traceId", "id", "localEndpoint"))
PRINTED = SpanFormat("spans", "OpenTelemetry's console output")
_PYTHON_CONSOLE = PRINTED._replace(json_keys=("context", "span_id", "parent_id", "start_time"))
_GO_CONSOLE = PRINTED._replace(json_keys=("SpanContext", "SpanKind", "StartTime"))
TABLE = SpanFormat("spans", "a table of spans")


def format_key(options: ReadOptions) -> str:
    return (options.format or "").lower().replace("opentelemetry", "otlp")


def may_be_span_table(options: ReadOptions) -> bool:
    """Return False if the flags say that a table is of requests, as --column does."""
    return format_key(options) in SPAN_KEYS or not (options.format or options.columns)


def detect_span_format(path: Path, options: ReadOptions) -> SpanFormat | None:
    """Return the format of the file's spans, or None if it holds none."""
    key = format_key(options)
    if options.log_format or (key and key not in SPAN_KEYS):
        return None
    try:
        _, pieces = read_after_nuls(path, HEAD_BYTES)
        first = next(pieces, b"")
        if _FRAME_START.match(first):
            return FRAMED
        if re.match(_PROTOBUF_START, first):
            return PROTOBUF
        text = open_text(chain([first], pieces), InputFile(str(path), options, TOOL_LAYOUT))
    except InputError:
        return None
    for candidate in (OTLP, JAEGER, ZIPKIN, _PYTHON_CONSOLE, _GO_CONSOLE):
        if all(re.search(rf'"(?:{name})"\s*:', text.head) for name in candidate.json_keys):
            return candidate
    if re.search(r"^Activity\.TraceId: |^  traceId: '\w+',\n(?s:.*?)^  duration: \d", text.head, re.M):
        return PRINTED
    if may_be_span_table(options) and re.search("(?i)span.?id", text.head) and span_columns(headers_of(text)):
        return TABLE
    return next(
        (named for named in (OTLP, JAEGER, ZIPKIN, TABLE) if named.key == key.partition("-")[0]), None
    )


def open_text(pieces: Iterator[bytes], file: InputFile) -> TextStream:
    return unwrapped(TextStream(as_utf8(pieces, file), file))


def read_after_nuls(
    path: Path, size: int, advance: Callable[[float], None] | None = None
) -> tuple[int, Iterator[bytes]]:
    """Return how many NULs start the file, as when it was emptied under its writer, and all that follows."""
    pieces = read_chunks(path, size, advance)
    nuls = 0
    for piece in pieces:
        rest = piece.lstrip(b"\0")
        nuls += len(piece) - len(rest)
        if rest:
            rest += next(pieces, b"") if nuls else b""
            # The length of a frame, and a character in UTF-16 or UTF-32, start with up to three zeros.
            of_frame = [
                zeros for zeros in range(min(nuls, 3) + 1) if _FRAME_START.match(bytes(zeros) + rest[:2000])
            ]
            kept = max(of_frame, default=nuls if nuls <= 3 else 0)
            return nuls - kept, chain([bytes(kept) + rest], pieces)
    return nuls, iter(())


def span_columns(headers: Sequence[str]) -> dict[str, str] | None:
    """Return the header for each role, or None if this is no table of spans."""
    names = {header: plain_name(header) for header in reversed(headers)}
    found = {
        role: header
        for role, pattern in _COLUMNS.items()
        for header in names
        if re.fullmatch(pattern, names[header])
    }
    has_all = all(found.keys() & set(choices.split("|")) for choices in _NEEDED_ROLES)
    return found if has_all and not any(map(_REQUEST_COLUMN.fullmatch, names.values())) else None


def headers_of(text: TextStream) -> list[str]:
    """Return the names of a table's columns. In JSON those are the keys at the top level."""
    if is_json(text.head):
        return list(dict.fromkeys(key for record in first_records(text) for key in record))
    lines = split_top_lines(text, lambda name: re.fullmatch(_COLUMNS["id"], plain_name(name)))
    return next((line.fields for line in lines if line.known_names), [])
