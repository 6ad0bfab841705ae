"""Spans in version 2 of Zipkin's JSON: a list of spans, or a list of traces."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from analyzer.importers.spans.batch import (
    KIND_SPELLINGS,
    NO_TIME,
    SpanBatch,
    attributes_of_dicts,
    integers,
    string_field,
    strings,
)
from analyzer.importers.spans.formats.jaeger import Microseconds, start_and_end


class _ZipkinEndpoint(msgspec.Struct, rename="camel", gc=False):
    service_name: str | None = None
    ipv4: str | None = None
    ipv6: str | None = None


class _ZipkinAnnotation(msgspec.Struct, gc=False):
    value: Any = None


class _ZipkinSpan(msgspec.Struct, rename="camel", gc=False):
    trace_id: str | None = None
    id: str | None = None
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: Microseconds | None = None
    duration: Microseconds | None = None
    local_endpoint: _ZipkinEndpoint | None = None
    remote_endpoint: _ZipkinEndpoint | None = None
    tags: dict[str, Any] | None = None
    annotations: list[_ZipkinAnnotation] | None = None


DECODER = msgspec.json.Decoder(_ZipkinSpan, strict=False)
_NO_ENDPOINT = _ZipkinEndpoint()


def batch(spans: Sequence[_ZipkinSpan]) -> SpanBatch:
    local = [span.local_endpoint or _NO_ENDPOINT for span in spans]
    start, end = start_and_end(
        [span.timestamp or NO_TIME for span in spans], [span.duration for span in spans]
    )
    return SpanBatch(
        trace=string_field(spans, "trace_id"),
        id=string_field(spans, "id"),
        parent=string_field(spans, "parent_id"),
        name=string_field(spans, "name"),
        service=string_field(local, "service_name"),
        replica=strings(endpoint.ipv4 or endpoint.ipv6 for endpoint in local),
        kind=integers(KIND_SPELLINGS.get(span.kind, 0) for span in spans),
        start=start,
        end=end,
        failed=np.zeros(len(spans), bool),
        attributes=attributes_of_dicts([span.tags or {} for span in spans]),
        messages_of=lambda row: (note.value for note in spans[row].annotations or ()),
        peer=string_field([span.remote_endpoint or _NO_ENDPOINT for span in spans], "service_name"),
    )
