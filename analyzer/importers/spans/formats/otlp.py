"""OpenTelemetry's protocol as JSON: the Collector's file exporter, Tempo's API, and Java's logging
exporter."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import Annotated, Any

import msgspec
import numpy as np
import polars as pl

from analyzer.importers.spans.batch import (
    KINDS,
    MESSAGES,
    Batch,
    attributes,
    column,
    integers,
    replica_of,
    text,
    texts,
)

_Nanoseconds = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_ERROR = frozenset((2, "2", "STATUS_CODE_ERROR"))


class _Message(msgspec.Struct, rename="camel", gc=False, frozen=True):
    """Only the fields that are named are decoded, which is what makes reading fast."""


class _Value(_Message, gc=False, frozen=True):
    string_value: str | None = None
    int_value: str | int | None = None
    bool_value: bool | None = None
    double_value: float | str | None = None


class _Pair(_Message, gc=False, frozen=True):
    key: str = ""
    value: _Value = _Value()


class _Described(_Message, gc=False, frozen=True):
    attributes: tuple[_Pair, ...] = ()


class _Status(_Message, gc=False, frozen=True):
    code: int | str = 0
    message: str | None = None


class _Span(_Message, gc=False, frozen=True):
    trace_id: str | None = None
    span_id: str | None = None
    parent_span_id: str | None = None
    name: str | None = None
    kind: int | str = 0
    start_time_unix_nano: _Nanoseconds = 0
    end_time_unix_nano: _Nanoseconds = 0
    attributes: tuple[_Pair, ...] = ()
    status: _Status = _Status()
    events: msgspec.Raw = msgspec.Raw(b"[]")
    trace_state: str | None = None


class _Scope(_Message, gc=False, frozen=True):
    spans: tuple[_Span, ...] = ()


class _Export(_Message, gc=False, frozen=True):
    """An export, or the spans of one resource in it."""

    resource_spans: "tuple[_Export, ...]" = ()
    batches: "tuple[_Export, ...]" = ()
    result: "_Export | None" = None
    trace: "_Export | None" = None
    resource: _Described = _Described()
    scope_spans: tuple[_Scope, ...] = ()
    instrumentation_library_spans: tuple[_Scope, ...] = ()


DECODER = msgspec.json.Decoder(_Export, strict=False)
_EVENTS = msgspec.json.Decoder(tuple[_Described, ...], strict=False)


def _resources(exports: Sequence[_Export]) -> Iterator[_Export]:
    for export in exports:
        if export.scope_spans or export.instrumentation_library_spans:
            yield export
        yield from _resources([*export.resource_spans, *export.batches])
        yield from _resources([inner for inner in (export.result, export.trace) if inner])


def _other(value: _Value) -> str | None:
    return text(value.bool_value if value.double_value is None else value.double_value)


def _values(pairs: Iterable[_Pair]) -> list[str | None]:
    return [
        value.string_value or (_other(value) if value.int_value is None else str(value.int_value))
        for value in map(attrgetter("value"), pairs)
    ]


def _events(span: _Span) -> Sequence[_Described]:
    try:
        return _EVENTS.decode(span.events)
    except msgspec.DecodeError:
        return ()


def of_resources(resources: Sequence[dict[str, Any]], counts: Sequence[int]) -> dict[str, pl.Series]:
    """The service and the replica of each span, from how many spans each resource has."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return {
        "service": texts(text(each.get("service.name")) for each in resources).gather(owner),
        "replica": texts(map(replica_of, resources)).gather(owner),
    }


def batch(exports: Sequence[_Export]) -> Batch:
    owners = [
        (own.resource, own.scope_spans + own.instrumentation_library_spans) for own in _resources(exports)
    ]
    return batch_of(owners, column, _values, _events)


def batch_of(
    owners: Sequence[tuple[Any, Iterable[Any]]],
    ids: Callable[[Sequence[Any], str], pl.Series],
    values: Callable[[Iterable[Any]], list[str | None]],
    events: Callable[[Any], Iterable[Any]],
) -> Batch:
    """From resources with their scopes, in JSON or protobuf. The two differ in what the functions read."""

    def messages(row: int) -> list[str | None]:
        pairs = (pair for event in events(spans[row]) for pair in event.attributes if pair.key in MESSAGES)
        return [spans[row].status.message, *values(pairs)]

    def moments(name: str) -> np.ndarray:
        return (np.fromiter(map(attrgetter(name), spans), np.uint64) % 2**63).astype(np.int64)

    groups = [list(chain.from_iterable(scope.spans for scope in scopes)) for _, scopes in owners]
    described = (resource.attributes for resource, _ in owners)
    resources = [dict(zip([pair.key for pair in own], values(own), strict=True)) for own in described]
    spans = list(chain.from_iterable(groups))
    lists = [span.attributes[:] for span in spans]
    pairs = list(chain.from_iterable(lists))
    return Batch(
        trace=ids(spans, "trace_id"),
        id=ids(spans, "span_id"),
        parent=ids(spans, "parent_span_id"),
        name=column(spans, "name"),
        **of_resources(resources, list(map(len, groups))),
        kind=integers(map(KINDS.get, map(attrgetter("kind"), spans), repeat(0))),
        start=moments("start_time_unix_nano"),
        end=moments("end_time_unix_nano"),
        failed=np.array([span.status.code in _ERROR for span in spans], bool),
        attributes=attributes(
            map(len, lists),
            [pair.key for pair in pairs],
            lambda places: values(map(pairs.__getitem__, places)),
        ),
        messages=messages,
        state=column(spans, "trace_state"),
    )
