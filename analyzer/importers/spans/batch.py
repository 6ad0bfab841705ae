"""Spans as any format gives them, column by column, with only the attributes that are of use."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import polars as pl

NO_TIME = 0
MESSAGE_KEYS = (
    *("error", "error.type", "error.kind", "error.message", "error.object", "exception.type"),
    *("exception.message", "otel.status_description", "message", "event"),
)
"""The attributes of a span, or of its events, that may say what went wrong."""
REPLICA_KEYS = ("service.instance.id", "k8s.pod.name", "node_id", "host.name", "hostname", "ip")
ATTRIBUTE_ROLES = {
    "status": ("http.response.status_code", "http.status_code"),
    "spring_status": ("status",),
    "grpc": ("rpc.grpc.status_code", "rpc.response.status_code", "rpc.status_code", "grpc.status_code"),
    "method": ("http.request.method", "http.method"),
    "route": ("http.route", "url.template"),
    "url": ("url.full", "http.url", "url.path", "http.target", "http.path"),
    "statement": ("db.query.text", "db.statement"),
    "host": ("upstream_address", "server.address", "net.peer.name", "peer.hostname"),
    "port": ("server.port", "net.peer.port"),
    "peer": ("peer.service", "service.peer.name", "upstream_cluster.name", "upstream_cluster"),
    "system": ("rpc.service", "db.system.name", "db.system", "messaging.system"),
    "previous_tries": ("previous-rpc-attempts", "grpc.previous-rpc-attempts"),
    "flags": ("response_flags",),
    "canceled": ("canceled",),
    "error": ("error",),
    "error_type": ("error.type",),
    "error_text": (
        "otel.status_description",
        "error.message",
        "exception.message",
        "error.object",
        "message",
    ),
    "error_kind": ("error.kind", "exception.type", "exception"),
    "code": ("otel.status_code",),
    "tagged_kind": ("span.kind",),
    "instance": REPLICA_KEYS[:3],
    "tagged_state": ("w3c.tracestate",),
    "sampler": ("sampler.type",),
    "sampler_share": ("sampler.param",),
    "one_in": ("SampleRate", "sample_rate"),
}
"""The attributes that are read. For each role, the first that a span has counts."""
KEY_NUMBERS = {key: number for number, key in enumerate(chain.from_iterable(ATTRIBUTE_ROLES.values()), 1)}


class SpanKind(IntEnum):
    """These have OpenTelemetry's numbers."""

    UNKNOWN = 0
    INTERNAL = 1
    SERVER = 2
    CLIENT = 3
    PRODUCER = 4
    CONSUMER = 5


KIND_SPELLINGS: dict[Any, int] = {
    spelling: int(kind)
    for kind in SpanKind
    for name in (kind.name, f"SPAN_KIND_{kind.name}", f"SpanKind.{kind.name}")
    for spelling in (name, name.lower(), name.title(), int(kind), str(int(kind)))
}


class SpanAttributes(NamedTuple):
    """The attributes of many spans, with an entry for each."""

    span: np.ndarray
    key: np.ndarray
    """A value of `KEY_NUMBERS`."""
    value: pl.Series


@dataclass(kw_only=True)
class SpanBatch:
    trace: pl.Series
    id: pl.Series
    parent: pl.Series
    name: pl.Series
    service: pl.Series
    replica: pl.Series
    kind: np.ndarray
    start: np.ndarray
    """Nanoseconds since 1970, or `NO_TIME`, as is `end`."""
    end: np.ndarray
    failed: np.ndarray
    attributes: SpanAttributes
    messages_of: Callable[[int], Iterable[object]]
    """Gives what a span's status and events say. It is called only for the spans that failed."""
    trace_state: pl.Series | None = None
    peer: pl.Series | None = None


def select_attributes(
    counts: Iterable[int], keys: Iterable[str], values_at: Callable[[list[int]], list[str | None]]
) -> SpanAttributes:
    """Return the attributes of use, from how many each span has, all their keys, and a getter of values."""
    numbers = np.frombuffer(bytes(map(KEY_NUMBERS.get, keys, repeat(0))), np.uint8)
    wanted = np.flatnonzero(numbers)
    per_span = integers(counts)
    span = np.repeat(np.arange(len(per_span)), per_span)
    return SpanAttributes(span[wanted], numbers[wanted], strings(values_at(wanted.tolist())))


def attributes_of_dicts(per_span: Sequence[dict[str, Any]]) -> SpanAttributes:
    values = list(chain.from_iterable(map(dict.values, per_span)))
    keys = chain.from_iterable(per_span)
    return select_attributes(
        map(len, per_span), keys, lambda wanted: [scalar_text(values[index]) for index in wanted]
    )


def scalar_text(value: object) -> str | None:
    return None if value is None or isinstance(value, dict | list) else str(value)


def strings(values: Iterable[str | None]) -> pl.Series:
    return pl.Series(values if isinstance(values, list) else list(values), dtype=pl.String)


def string_field(objects: Sequence[Any], name: str) -> pl.Series:
    return strings(map(attrgetter(name), objects))


def integers(values: Iterable[int]) -> np.ndarray:
    return np.fromiter(values, np.int64)


def replica_of(resource: dict[str, Any]) -> str | None:
    return next((scalar_text(resource[key]) for key in REPLICA_KEYS if resource.get(key)), None)
