"""OpenTelemetry's protocol as JSON, from the Collector's file exporter, Tempo, or Java's logging exporter."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import Annotated, Any

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.spans.batch import (
    KIND_SPELLINGS,
    MESSAGE_KEYS,
    SpanBatch,
    integers,
    replica_of,
    scalar_text,
    select_attributes,
    string_field,
    strings,
)

_Nanoseconds = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_ERROR_CODES = frozenset((2, "2", "STATUS_CODE_ERROR"))


class _OtlpMessage(msgspec.Struct, rename="camel", gc=False, frozen=True):
    """Only the fields that are named are decoded, which is what makes reading fast."""


class _AnyValue(_OtlpMessage, gc=False, frozen=True):
    string_value: str | None = None
    int_value: str | int | None = None
    bool_value: bool | None = None
    double_value: float | str | None = None


class _KeyValue(_OtlpMessage, gc=False, frozen=True):
    key: str = ""
    value: _AnyValue = _AnyValue()


class _WithAttributes(_OtlpMessage, gc=False, frozen=True):
    attributes: tuple[_KeyValue, ...] = ()


class _OtlpStatus(_OtlpMessage, gc=False, frozen=True):
    code: int | str = 0
    message: str | None = None


class _OtlpSpan(_OtlpMessage, gc=False, frozen=True):
    trace_id: str | None = None
    span_id: str | None = None
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str = 0
    start_time_unix_nano: _Nanoseconds = 0
    end_time_unix_nano: _Nanoseconds = 0
    attributes: tuple[_KeyValue, ...] = ()
    status: _OtlpStatus = _OtlpStatus()
    events: msgspec.Raw = msgspec.Raw(b"[]")
    trace_state: str | None = None


class _ScopeSpans(_OtlpMessage, gc=False, frozen=True):
    spans: tuple[_OtlpSpan, ...] = ()


class _OtlpExport(_OtlpMessage, gc=False, frozen=True):
    """An export, or the spans of one resource in it."""

    resource_spans: "tuple[_OtlpExport, ...]" = ()
    batches: "tuple[_OtlpExport, ...]" = ()
    result: "_OtlpExport | None" = None
    trace: "_OtlpExport | None" = None
    resource: _WithAttributes = _WithAttributes()
    scope_spans: tuple[_ScopeSpans, ...] = ()
    instrumentation_library_spans: tuple[_ScopeSpans, ...] = ()


DECODER = msgspec.json.Decoder(_OtlpExport, strict=False)
_EVENTS_DECODER = msgspec.json.Decoder(tuple[_WithAttributes, ...], strict=False)


def _resource_spans(exports: Sequence[_OtlpExport]) -> Iterator[_OtlpExport]:
    for export in exports:
        if export.scope_spans or export.instrumentation_library_spans:
            yield export
        yield from _resource_spans([*export.resource_spans, *export.batches])
        yield from _resource_spans([inner for inner in (export.result, export.trace) if inner])


def _bool_or_double(value: _AnyValue) -> str | None:
    return scalar_text(value.bool_value if value.double_value is None else value.double_value)


def _attribute_texts(attributes: Iterable[_KeyValue]) -> list[str | None]:
    return [
        value.string_value or (_bool_or_double(value) if value.int_value is None else str(value.int_value))
        for value in map(attrgetter("value"), attributes)
    ]


def _events(span: _OtlpSpan) -> Sequence[_WithAttributes]:
    try:
        return _EVENTS_DECODER.decode(span.events)
    except msgspec.DecodeError:
        return ()


def services_and_replicas(
    resources: Sequence[dict[str, Any]], span_counts: Sequence[int]
) -> dict[str, pl.Series]:
    """Return the `service` and the `replica` of each span, from how many spans each resource has."""
    resource_of_span = np.repeat(np.arange(len(span_counts)), span_counts)
    services = strings(scalar_text(resource.get("service.name")) for resource in resources)
    replicas = strings(map(replica_of, resources))
    return {"service": services.gather(resource_of_span), "replica": replicas.gather(resource_of_span)}


def batch(exports: Sequence[_OtlpExport]) -> SpanBatch:
    groups = [
        (group.resource, group.scope_spans + group.instrumentation_library_spans)
        for group in _resource_spans(exports)
    ]
    return batch_of_resources(
        groups, read_ids=string_field, read_values=_attribute_texts, read_events=_events
    )


def batch_of_resources(
    groups: Sequence[tuple[Any, Iterable[Any]]],
    read_ids: Callable[[Sequence[Any], str], pl.Series],
    read_values: Callable[[Iterable[Any]], list[str | None]],
    read_events: Callable[[Any], Iterable[Any]],
) -> SpanBatch:
    """Return the spans of resources, each with its scopes. JSON and protobuf differ only in the functions."""

    def messages_of(row: int) -> list[str | None]:
        attributes = chain.from_iterable(event.attributes for event in read_events(spans[row]))
        return [
            spans[row].status.message,
            *read_values(pair for pair in attributes if pair.key in MESSAGE_KEYS),
        ]

    def nanoseconds(name: str) -> np.ndarray:
        return (np.fromiter(map(attrgetter(name), spans), np.uint64) % 2**63).astype(np.int64)

    def as_dict(attributes: Sequence[Any]) -> dict[str, str | None]:
        return dict(zip([pair.key for pair in attributes], read_values(attributes), strict=True))

    by_resource = [list(chain.from_iterable(scope.spans for scope in scopes)) for _, scopes in groups]
    resources = [as_dict(resource.attributes) for resource, _ in groups]
    spans = list(chain.from_iterable(by_resource))
    by_span = [span.attributes[:] for span in spans]
    pairs = list(chain.from_iterable(by_span))
    return SpanBatch(
        trace=read_ids(spans, "trace_id"),
        id=read_ids(spans, "span_id"),
        parent=read_ids(spans, "parent_span_id"),
        name=string_field(spans, "name"),
        **services_and_replicas(resources, list(map(len, by_resource))),
        kind=integers(map(KIND_SPELLINGS.get, map(attrgetter("kind"), spans), repeat(0))),
        start=nanoseconds("start_time_unix_nano"),
        end=nanoseconds("end_time_unix_nano"),
        failed=np.array([span.status.code in _ERROR_CODES for span in spans], bool),
        attributes=select_attributes(
            map(len, by_span),
            [pair.key for pair in pairs],
            lambda wanted: read_values(map(pairs.__getitem__, wanted)),
        ),
        messages_of=messages_of,
        trace_state=string_field(spans, "trace_state"),
    )
