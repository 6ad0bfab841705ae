"""Tells by its content whether a file holds spans, and in which format. It imports no reader."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from analyzer.importers.compression import read_chunks
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.text import HEAD_BYTES, Text
from analyzer.support.errors import InputError

ZSTD = b"\x28\xb5\x2f\xfd"
KEYS = tuple(key + only for key in ("otlp", "jaeger", "zipkin", "spans") for only in ("", "-server", "-all"))
"""For `--format`."""

_LENGTH = rb"[\x80-\xff]{0,4}[\x01-\x7f]"
_EXPORT = (rb"\n" + _LENGTH) * 4 + rb"[\w.-]+\x12"
"""How an export starts in protobuf: with the key of the first attribute of its first resource."""
_FRAMED = re.compile(rb'[\0-\x1f][\0-\xff]{3}(?:%s|\{"resourceSpans|%s)' % (re.escape(ZSTD), _EXPORT))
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
    "length": f"duration{_UNIT}",
    "status": "statuscode|status|haserror|error",
    "message": "status(message|description)",
    "state": "tracestate",
    "attributes": "(span)?attributes|tags",
    "resource": "resourceattributes",
    "events": "eventsattributes",
}
"""A table's columns, by their names in lower case with nothing but letters."""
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
    return asked_for(options) in KEYS or not (options.format or options.columns)


def form_of(path: Path, options: ReadOptions) -> Form | None:
    key = asked_for(options)
    if options.log_format or (key and key not in KEYS):
        return None
    try:
        first = next(content(path, HEAD_BYTES)[1], b"")
        if _FRAMED.match(first) or re.match(_EXPORT, first):
            return FRAMED if _FRAMED.match(first) else PROTOBUF
        head = Text(iter([first]), path, options.encoding).head
    except InputError:
        return None
    for form in (OTLP, JAEGER, ZIPKIN, PYTHON, GO):
        if all(re.search(rf'"(?:{name})"\s*:', head) for name in form.keys):
            return form
    if re.search(r"^Activity\.TraceId: |^  traceId: '\w+',\n(?s:.*?)^  duration: \d", head, re.M):
        return PRINTED
    if may_be_table(options) and columns_of(header_of(head)[0]):
        return TABLE
    return {"otlp": OTLP, "jaeger": JAEGER, "zipkin": ZIPKIN, "spans": TABLE}.get(key.partition("-")[0])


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
            own = [zeros for zeros in range(min(count, 3) + 1) if _FRAMED.match(bytes(zeros) + rest[:200])]
            kept = own[0] if own else count * (count < 4)
            return count - kept, chain([bytes(kept) + rest], chunks)
        count += len(chunk)
    return count, iter(())


def columns_of(names: Sequence[str]) -> dict[str, str] | None:
    """The column for each role, or None if this is no table of spans."""
    plain = {name: re.sub("[^a-z]", "", name.lower()) for name in names}
    found = {
        role: name
        for role, pattern in _COLUMNS.items()
        for name in reversed(names)
        if re.fullmatch(pattern, plain[name])
    }
    whole = found.keys() >= {"trace", "id", "parent", "name", "start"}
    whole &= bool(found.keys() & {"service", "pod", "resource"} and found.keys() & {"end", "length"})
    return found if whole and not any(map(_OF_REQUESTS.fullmatch, plain.values())) else None


def header_of(head: str) -> tuple[list[str], str]:
    """The names of a text's columns, and their separator: none for JSON."""
    line = head.lstrip().partition("\n")[0]
    if line.startswith("{"):
        return list(dict.fromkeys(re.findall(r'"([^"\\]+)"\s*:', line))), ""
    separator = max(",\t;|", key=line.count)
    return next(csv.reader([line[: csv.field_size_limit() - 1]], delimiter=separator), []), separator
