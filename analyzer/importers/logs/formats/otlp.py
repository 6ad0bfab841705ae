"""OpenTelemetry's spans, as its file exporter writes them."""

from collections.abc import Iterator
from typing import Any

from analyzer.importers.logs.description import Field, has_keys
from analyzer.importers.logs.documents import at, each
from analyzer.importers.logs.spans import MESSAGES, Span, tracer

_KINDS = {"2": "server", "3": "client", "SPAN_KIND_SERVER": "server", "SPAN_KIND_CLIENT": "client"}


def _attributes(owner: Any) -> dict[str, Any]:
    pairs = ((pair.get("key"), pair.get("value")) for pair in each(owner, "attributes"))
    return {str(key): next(iter(value.values()), None) for key, value in pairs if isinstance(value, dict)}


def _spans(document: Any) -> Iterator[Span]:
    for export in each(document):
        for resource in (
            each(export, "resourceSpans") + each(export, "batches") + each(export, "result", "resourceSpans")
        ):
            service = _attributes(resource.get("resource")).get("service.name")
            for scope in each(resource, "scopeSpans") + each(resource, "instrumentationLibrarySpans"):
                for span in each(scope, "spans"):
                    attributes = _attributes(span)
                    events = map(_attributes, each(span, "events"))
                    yield Span(
                        _KINDS.get(str(span.get("kind")), "other"),
                        service,
                        span.get("startTimeUnixNano"),
                        span.get("endTimeUnixNano"),
                        (span.get("traceId"), span.get("parentSpanId"), span.get("name")),
                        attributes,
                        at(span, "status", "code") in (2, "2", "STATUS_CODE_ERROR")
                        or "error.type" in attributes,
                        [
                            at(span, "status", "message"),
                            *(event.get(key) for event in events for key in MESSAGES),
                        ],
                    )


FORMATS = tracer(
    "otlp",
    "OTLP JSON",
    has_keys("resourceSpans|scopeSpans|instrumentationLibrarySpans"),
    _spans,
    {"end": Field("length")},
)
