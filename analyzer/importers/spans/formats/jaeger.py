"""Jaeger's traces: from its API, saved from its UI, or as Elasticsearch stores their spans."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import msgspec
import numpy as np

from analyzer.importers.spans.batch import (
    MESSAGE_KEYS,
    NO_TIME,
    SpanBatch,
    attributes_of_dicts,
    integers,
    replica_of,
    string_field,
    strings,
)

Microseconds = Annotated[int, msgspec.Meta(gt=-(2**62) // 1000, lt=2**62 // 1000)]


class _JaegerTag(msgspec.Struct, gc=False):
    key: str = ""
    value: Any = None


class _JaegerTagged(msgspec.Struct, gc=False):
    tags: list[_JaegerTag] | None = None
    tag: dict[str, Any] | None = None
    """Elasticsearch's form, with @ for each dot of a key."""


class _JaegerProcess(_JaegerTagged, gc=False):
    serviceName: str | None = None


class _JaegerReference(msgspec.Struct, gc=False):
    traceID: str = ""
    spanID: str | None = None
    refType: str | None = None


class _JaegerLog(msgspec.Struct, gc=False):
    fields: list[_JaegerTag] | None = None


class _JaegerDocument(_JaegerTagged, gc=False):
    """A span, a trace, or what wraps either."""

    traceID: str | None = None
    spanID: str | None = None
    parentSpanID: str | None = None
    operationName: str | None = None
    references: list[_JaegerReference] | None = None
    startTime: Microseconds = NO_TIME
    duration: Microseconds | None = None
    logs: msgspec.Raw = msgspec.Raw(b"[]")
    processID: str | None = None
    process: _JaegerProcess | None = None
    spans: "list[_JaegerDocument] | None" = None
    processes: dict[str, _JaegerProcess] | None = None
    data: "list[_JaegerDocument] | _JaegerDocument | None" = None


DECODER = msgspec.json.Decoder(_JaegerDocument, strict=False)
_LOGS_DECODER = msgspec.json.Decoder(list[_JaegerLog])


def _tags(owner: _JaegerTagged) -> dict[str, Any]:
    tags = {tag.key: tag.value for tag in owner.tags or ()}
    return tags | {key.replace("@", "."): value for key, value in owner.tag.items()} if owner.tag else tags


def _service_and_replica(process: _JaegerProcess | None) -> tuple[str | None, str | None]:
    return (process.serviceName, replica_of(_tags(process))) if process else (None, None)


def _spans_in(
    documents: Sequence[_JaegerDocument],
) -> Iterator[tuple[_JaegerDocument, tuple[str | None, str | None]]]:
    """Yield each span with its service and its replica."""
    for document in documents:
        if document.spans:
            known = {
                key: _service_and_replica(process) for key, process in (document.processes or {}).items()
            }
            for span in document.spans:
                yield span, known.get(span.processID or "") or _service_and_replica(span.process)
        elif document.spanID:
            yield document, _service_and_replica(document.process)
        elif inner := document.data:
            yield from _spans_in(inner if isinstance(inner, list) else [inner])


def _parent_id(span: _JaegerDocument) -> str | None:
    """Return the parent's id. A reference into another trace is only a link, as to a message's producer."""
    trace = (span.traceID or "").lstrip("0")
    local = [reference for reference in span.references or () if reference.traceID.lstrip("0") in ("", trace)]
    parents = [reference for reference in local if reference.refType == "CHILD_OF"] or local
    return parents[0].spanID if parents else span.parentSpanID


def _messages(span: _JaegerDocument) -> list[object]:
    try:
        logs = _LOGS_DECODER.decode(span.logs)
    except msgspec.DecodeError:
        return []
    return [field.value for log in logs for field in log.fields or () if field.key in MESSAGE_KEYS]


def start_and_end(starts: list[int], durations: list[int | None]) -> tuple[np.ndarray, np.ndarray]:
    """Return nanoseconds, from microseconds."""
    start = 1000 * integers(starts)
    has_duration = np.array([duration is not None for duration in durations], bool)
    end = start + 1000 * integers(duration or 0 for duration in durations)
    return start, np.where(has_duration & (start != NO_TIME), end, NO_TIME)


def batch(documents: Sequence[_JaegerDocument]) -> SpanBatch:
    found = list(_spans_in(documents))
    spans = [span for span, _ in found]
    start, end = start_and_end([span.startTime for span in spans], [span.duration for span in spans])
    return SpanBatch(
        trace=string_field(spans, "traceID"),
        id=string_field(spans, "spanID"),
        parent=strings(map(_parent_id, spans)),
        name=string_field(spans, "operationName"),
        service=strings(service for _, (service, _) in found),
        replica=strings(replica for _, (_, replica) in found),
        kind=np.zeros(len(spans), np.int64),
        start=start,
        end=end,
        failed=np.zeros(len(spans), bool),
        attributes=attributes_of_dicts(list(map(_tags, spans))),
        messages_of=lambda row: _messages(spans[row]),
    )
