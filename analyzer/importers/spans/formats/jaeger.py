"""Jaeger's traces: from its API, saved from its UI, or as Elasticsearch stores their spans."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import msgspec
import numpy as np

from analyzer.importers.spans.batch import (
    MESSAGES,
    NO_TIME,
    Batch,
    column,
    integers,
    of_mappings,
    replica_of,
    texts,
)

Microseconds = Annotated[int, msgspec.Meta(gt=-(2**62) // 1000, lt=2**62 // 1000)]


class _Tag(msgspec.Struct, gc=False):
    key: str = ""
    value: Any = None


class _Tagged(msgspec.Struct, gc=False):
    tags: list[_Tag] | None = None
    tag: dict[str, Any] | None = None
    """Elasticsearch's form, with @ for each dot of a key."""


class _Process(_Tagged, gc=False):
    serviceName: str | None = None


class _Reference(msgspec.Struct, gc=False):
    traceID: str = ""
    spanID: str | None = None
    refType: str | None = None


class _Log(msgspec.Struct, gc=False):
    fields: list[_Tag] | None = None


class _Document(_Tagged, gc=False):
    """A span, a trace, or what wraps either."""

    traceID: str | None = None
    spanID: str | None = None
    parentSpanID: str | None = None
    operationName: str | None = None
    references: list[_Reference] | None = None
    startTime: Microseconds = NO_TIME
    duration: Microseconds | None = None
    logs: msgspec.Raw = msgspec.Raw(b"[]")
    processID: str | None = None
    process: _Process | None = None
    spans: "list[_Document] | None" = None
    processes: dict[str, _Process] | None = None
    data: "list[_Document] | _Document | None" = None


DECODER = msgspec.json.Decoder(_Document, strict=False)
_LOGS = msgspec.json.Decoder(list[_Log])


def _tags(owner: _Tagged) -> dict[str, Any]:
    tags = {tag.key: tag.value for tag in owner.tags or ()}
    return tags | {key.replace("@", "."): value for key, value in owner.tag.items()} if owner.tag else tags


def _named(process: _Process | None) -> tuple[str | None, str | None]:
    return (process.serviceName, replica_of(_tags(process))) if process else (None, None)


def _spans(documents: Sequence[_Document]) -> Iterator[tuple[_Document, tuple[str | None, str | None]]]:
    """Each with its service and its replica."""
    for document in documents:
        if document.spans:
            known = {key: _named(process) for key, process in (document.processes or {}).items()}
            for span in document.spans:
                yield span, known.get(span.processID or "") or _named(span.process)
        elif document.spanID:
            yield document, _named(document.process)
        elif inner := document.data:
            yield from _spans(inner if isinstance(inner, list) else [inner])


def _parent(span: _Document) -> str | None:
    """A reference into another trace is a link, as from a message's consumer to its producer."""
    trace = (span.traceID or "").lstrip("0")
    references = [each for each in span.references or () if each.traceID.lstrip("0") in ("", trace)]
    own = next((each for each in references if each.refType == "CHILD_OF"), next(iter(references), None))
    return own.spanID if own else span.parentSpanID


def _messages(span: _Document) -> list[object]:
    try:
        logs = _LOGS.decode(span.logs)
    except msgspec.DecodeError:
        return []
    return [field.value for log in logs for field in log.fields or () if field.key in MESSAGES]


def in_microseconds(starts: list[int], lengths: list[int | None]) -> dict[str, np.ndarray]:
    start, known = 1000 * integers(starts), np.array([length is not None for length in lengths], bool)
    end = start + 1000 * integers(length or 0 for length in lengths)
    return {"start": start, "end": np.where(known & (start != NO_TIME), end, NO_TIME)}


def batch(documents: Sequence[_Document]) -> Batch:
    found = list(_spans(documents))
    spans = [span for span, _ in found]
    times = in_microseconds([span.startTime for span in spans], [span.duration for span in spans])
    return Batch(
        trace=column(spans, "traceID"),
        id=column(spans, "spanID"),
        parent=texts(map(_parent, spans)),
        name=column(spans, "operationName"),
        service=texts(service for _, (service, _) in found),
        replica=texts(replica for _, (_, replica) in found),
        kind=np.zeros(len(spans), np.int64),
        start=times["start"],
        end=times["end"],
        failed=np.zeros(len(spans), bool),
        attributes=of_mappings(list(map(_tags, spans))),
        messages=lambda row: _messages(spans[row]),
    )
