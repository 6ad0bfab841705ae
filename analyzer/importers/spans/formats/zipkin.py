"""Spans in version 2 of Zipkin's JSON: a list of spans, or a list of traces."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from analyzer.importers.spans.batch import KINDS, NO_TIME, Batch, column, integers, of_mappings, texts
from analyzer.importers.spans.formats.jaeger import Microseconds, in_microseconds


class _Endpoint(msgspec.Struct, rename="camel", gc=False):
    service_name: str | None = None
    ipv4: str | None = None
    ipv6: str | None = None


class _Annotation(msgspec.Struct, gc=False):
    value: Any = None


class _Span(msgspec.Struct, rename="camel", gc=False):
    trace_id: str | None = None
    id: str | None = None
    parent_id: str | None = None
    name: str | None = None
    kind: str | None = None
    timestamp: Microseconds | None = None
    duration: Microseconds | None = None
    local_endpoint: _Endpoint | None = None
    remote_endpoint: _Endpoint | None = None
    tags: dict[str, Any] | None = None
    annotations: list[_Annotation] | None = None


DECODER = msgspec.json.Decoder(_Span, strict=False)
_NOWHERE = _Endpoint()


def batch(spans: Sequence[_Span]) -> Batch:
    local = [span.local_endpoint or _NOWHERE for span in spans]
    times = in_microseconds([span.timestamp or NO_TIME for span in spans], [span.duration for span in spans])
    return Batch(
        trace=column(spans, "trace_id"),
        id=column(spans, "id"),
        parent=column(spans, "parent_id"),
        name=column(spans, "name"),
        service=column(local, "service_name"),
        replica=texts(each.ipv4 or each.ipv6 for each in local),
        kind=integers(KINDS.get(span.kind, 0) for span in spans),
        start=times["start"],
        end=times["end"],
        failed=np.zeros(len(spans), bool),
        attributes=of_mappings([span.tags or {} for span in spans]),
        messages=lambda row: (note.value for note in spans[row].annotations or ()),
        peer=column([span.remote_endpoint or _NOWHERE for span in spans], "service_name"),
    )
