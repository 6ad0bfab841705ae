"""Spans in version 2 of Zipkin's JSON: a list of spans, or a list of traces."""

from collections.abc import Iterator
from typing import Any

from analyzer.importers.logs.description import Field, has_keys
from analyzer.importers.logs.documents import at, each
from analyzer.importers.logs.spans import Span, tracer


def _spans(document: Any) -> Iterator[Span]:
    for trace in document if isinstance(document, list) else [document]:
        for span in each(trace):
            tags = span["tags"] if isinstance(span.get("tags"), dict) else {}
            yield Span(
                str(span.get("kind")).lower(),
                at(span, "localEndpoint", "serviceName"),
                span.get("timestamp"),
                span.get("duration"),
                (span.get("traceId"), span.get("parentId"), span.get("name")),
                tags,
                tags.get("error", "false") not in ("false", False),
                [note.get("value") for note in each(span, "annotations")],
                at(span, "remoteEndpoint", "serviceName"),
            )


FORMATS = tracer(
    "zipkin",
    "Zipkin JSON",
    has_keys("traceId", "id", "localEndpoint"),
    _spans,
    {"latency": Field("length", "us")},
)
