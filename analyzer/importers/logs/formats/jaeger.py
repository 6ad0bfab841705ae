"""Traces from Jaeger's API, or saved from its UI."""

from collections.abc import Iterator
from typing import Any

from analyzer.importers.logs.description import Field, has_keys
from analyzer.importers.logs.documents import at, each
from analyzer.importers.logs.spans import MESSAGES, Span, tracer


def _tags(owner: Any, key: str) -> dict[str, Any]:
    return {str(tag.get("key")): tag.get("value") for tag in each(owner, key)}


def _spans(document: Any) -> Iterator[Span]:
    for trace in each(document, "data") or each(document):
        for span in each(trace, "spans"):
            tags, logs = _tags(span, "tags"), [_tags(log, "fields") for log in each(span, "logs")]
            parents = [reference.get("spanID") for reference in each(span, "references")]
            process = span.get("process") or at(trace, "processes", str(span.get("processID")))
            yield Span(
                str(tags.get("span.kind")).lower(),
                at(process, "serviceName"),
                span.get("startTime"),
                span.get("duration"),
                (span.get("traceID"), parents[:1], span.get("operationName")),
                tags,
                tags.get("error") in (True, "true") or tags.get("otel.status_code") == "ERROR",
                [log.get(key) for log in logs for key in MESSAGES],
            )


FORMATS = tracer(
    "jaeger",
    "Jaeger JSON",
    has_keys("spans", "spanID", "operationName"),
    _spans,
    {"latency": Field("length", "us")},
)
