"""Spans as a format gives them, and what their attributes say, as rows of the one table of spans."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.tables.outcomes import says_timeout
from analyzer.support.secrets import CREDENTIALS

NO_TIME = 0
MESSAGES = (
    *("error", "error.type", "error.kind", "error.message", "error.object", "exception.type"),
    *("exception.message", "otel.status_description", "message", "event"),
)
"""The attributes of a span, or of its events, that may say what went wrong."""
REPLICA = ("service.instance.id", "k8s.pod.name", "node_id", "host.name", "hostname", "ip")

_GRPC = (
    "OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS PERMISSION_DENIED "
    "RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE "
    "DATA_LOSS UNAUTHENTICATED"
)
"""In the order of their codes."""
_GRPC_CLIENT_ERRORS = (3, 5, 6, 7, 9, 11, 12, 16)
_PASS_WITH_TIME = (409, 423, 425, 429)
"""These 4xx find no fault with the request, so a retry may be answered."""
_ROLES = {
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
    "tries": ("previous-rpc-attempts", "grpc.previous-rpc-attempts"),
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
    "instance": REPLICA[:3],
    "tagged_state": ("w3c.tracestate",),
    "sampler": ("sampler.type",),
    "share": ("sampler.param",),
    "one_in": ("SampleRate", "sample_rate"),
}
"""The attributes that are read. For each role, the first that a span has counts."""
KEYS = {key: number for number, key in enumerate(chain.from_iterable(_ROLES.values()), 1)}


class Kind(IntEnum):
    """With OpenTelemetry's numbers."""

    UNKNOWN = 0
    INTERNAL = 1
    SERVER = 2
    CLIENT = 3
    PRODUCER = 4
    CONSUMER = 5


class Said(IntEnum):
    """How a span says that it ended. Where its parts disagree, the lowest holds."""

    TIMED_OUT = 0
    GATEWAY_TIMEOUT = 1
    """Such as HTTP's 504: a timer fired, but further on."""
    CANCELLED = 2
    NO_REPLY = 3
    DENIED = 4
    """A client error, such as a 404. A retry would get the same."""
    FAILED = 5
    STATUS = 6
    """It was answered, with an HTTP status."""
    NO_STATUS = 7
    """It is of HTTP, and has neither a status nor an error."""
    NOTHING = 8


KINDS: dict[Any, int] = {
    word: int(kind)
    for kind in Kind
    for name in (kind.name, f"SPAN_KIND_{kind.name}", f"SpanKind.{kind.name}")
    for word in (name, name.lower(), name.title(), int(kind), str(int(kind)))
}


class Attributes(NamedTuple):
    """Those of `KEYS`, of many spans."""

    owner: np.ndarray
    key: np.ndarray
    value: pl.Series


def attributes(
    counts: Iterable[int], keys: Iterable[str], values: Callable[[list[int]], list[str | None]]
) -> Attributes:
    """From how many each span has, all their keys, and the means to get the values at some places."""
    key = np.frombuffer(bytes(map(KEYS.get, keys, repeat(0))), np.uint8)
    each, wanted = np.fromiter(counts, np.int64), np.flatnonzero(key)
    owner = np.repeat(np.arange(len(each)), each)[wanted]
    return Attributes(owner, key[wanted], texts(values(wanted.tolist())))


def of_mappings(mappings: Sequence[dict[str, Any]]) -> Attributes:
    values = list(chain.from_iterable(map(dict.values, mappings)))
    keys = chain.from_iterable(mappings)
    return attributes(map(len, mappings), keys, lambda places: [text(values[at]) for at in places])


def text(value: object) -> str | None:
    return None if value is None or isinstance(value, dict | list) else str(value)


def texts(values: Iterable[str | None]) -> pl.Series:
    return pl.Series(values if isinstance(values, list) else list(values), dtype=pl.String)


def column(spans: Sequence[Any], name: str) -> pl.Series:
    return texts(map(attrgetter(name), spans))


def integers(values: Iterable[int]) -> np.ndarray:
    return np.fromiter(values, np.int64)


def replica_of(resource: dict[str, Any]) -> str | None:
    return next((text(resource[key]) for key in REPLICA if resource.get(key)), None)


@dataclass(kw_only=True)
class Batch:
    trace: pl.Series
    id: pl.Series
    parent: pl.Series
    name: pl.Series
    service: pl.Series
    replica: pl.Series
    kind: np.ndarray
    start: np.ndarray
    """Nanoseconds since 1970, or NO_TIME, as is `end`."""
    end: np.ndarray
    failed: np.ndarray
    attributes: Attributes
    messages: Callable[[int], Iterable[object]]
    """What a span's status and events say. It is asked only of those that failed."""
    state: pl.Series | None = None
    """W3C's tracestate."""
    peer: pl.Series | None = None


def as_rows(batch: Batch, answered: Collection[str]) -> pl.DataFrame:
    """Of the attributes' values, only names, addresses and paths are kept."""
    nothing = pl.lit(None, pl.String)
    given = {name: getattr(batch, name) for name in ("trace", "id", "parent", "name", "service", "replica")}
    given |= {name: getattr(batch, name) for name in ("kind", "start", "end", "failed")}
    frame = pl.DataFrame(given).with_columns(
        **_by_role(batch.attributes, len(batch.start)),
        state=nothing if batch.state is None else batch.state,
        remote=nothing if batch.peer is None else batch.peer,
    )
    # Spring's tag has a name that anybody may use, so only HTTP's statuses and its words for none count.
    spring = pl.col("spring_status")
    frame = frame.with_columns(
        status=pl.coalesce("status", spring.str.extract(r"^([1-5]\d\d)$")),
        failed=pl.col("failed")
        | spring.is_in(["CLIENT_ERROR", "IO_ERROR"]).fill_null(False)
        | (pl.col("code") == "ERROR").fill_null(False)
        | pl.col("error_type").is_not_null()
        | ~pl.col("error").is_in(["false", "False", "0"]).fill_null(True),
    )
    frame = _with_messages(frame, batch)
    numbers = {kind.name.lower(): int(kind) for kind in Kind}
    kind = pl.col("tagged_kind").replace_strict(numbers, default=pl.col("kind"), return_dtype=pl.Int8)
    host, port = pl.col("host"), pl.col("port")
    url = pl.col("url").str.replace(CREDENTIALS, "://").str.split("?").list.first()
    is_try = pl.col("tries").is_not_null() | pl.col("name").str.starts_with("Attempt.")
    rows = frame.lazy().select(
        *(_hashed(name) for name in ("trace", "id", "parent")),
        "name",
        "service",
        "start",
        "end",
        "method",
        "route",
        "system",
        "timer",
        "several",
        kind=pl.when(is_try & (kind <= int(Kind.INTERNAL)))
        .then(int(Kind.CLIENT))
        .otherwise(kind)
        .cast(pl.Int8),
        replica=pl.coalesce("instance", "replica"),
        url=url,
        statement=pl.col("statement").hash(),
        address=pl.when(port.is_null() | host.str.contains(":", literal=True))
        .then(host)
        .otherwise(host + ":" + port),
        peer=pl.coalesce("peer", "remote"),
        said=_said(answered),
        weight=_weight(),
    )
    return rows.collect()


def _by_role(found: Attributes, count: int) -> dict[str, pl.Series | pl.Expr]:
    present = np.bincount(found.key, minlength=len(KEYS) + 1) > 0
    values = pl.concat([found.value, texts([None])])
    columns: dict[str, pl.Series | pl.Expr] = dict.fromkeys(_ROLES, pl.lit(None, pl.String))
    for role, keys in _ROLES.items():
        if numbers := [KEYS[key] for key in reversed(keys) if present[KEYS[key]]]:
            place = np.full(count, len(found.key))
            for number in numbers:
                at = np.flatnonzero(found.key == number)
                place[found.owner[at]] = at
            columns[role] = values.gather(place)
    return columns


def _with_messages(frame: pl.DataFrame, batch: Batch) -> pl.DataFrame:
    rows = frame["failed"].arg_true()
    own = texts(" , ".join(str(each) for each in batch.messages(row) if each) for row in rows)
    tagged = pl.concat_str("^error(_type|_kind|_text)?$", separator=" , ", ignore_nulls=True)
    message = pl.col("message")
    failures = frame[rows].select(message=(tagged + " , " + own).str.normalize("NFKC"))
    told = failures.select(
        late=says_timeout(message),
        left=message.str.contains("(?i)cancell?ed|AbortError"),
        # urllib3 retries inside one span, and names the timer of each try.
        several=message.str.contains("Max retries exceeded", literal=True),
        timer=message.str.extract(r"read timeout=([\d.]+)").cast(pl.Float32, strict=False),
    )
    blank = told.clear(len(frame))
    return frame.with_columns(blank[column.name].scatter(rows, column) for column in told)


def _hashed(name: str) -> pl.Expr:
    """0 for no id. Ids may come with 0x before them, and without their leading zeros."""
    digits = pl.col(name).str.strip_chars_start("0x")
    return pl.when(digits.is_in(["", "root", "null", "None"]).not_()).then(digits.hash() | 1).otherwise(0)


def _said(answered: Collection[str]) -> pl.Expr:
    status, grpc, flags = pl.col("status").cast(pl.Int32, strict=False), pl.col("grpc"), pl.col("flags")
    names = [word.upper() for word in answered]
    names += [str(code) for code, word in enumerate(_GRPC.split()) if word in names]
    pattern = "|".join(re.escape(word).replace("X", "[X0-9]") for word in names)
    named = pl.col("status", "grpc").str.contains(f"^(?:{pattern})$")
    accepted = pl.any_horizontal(named) if names else pl.lit(False)
    grpc_denied = [word for code in _GRPC_CLIENT_ERRORS for word in (str(code), _GRPC.split()[code])]
    denied = (status.is_between(400, 499) & ~status.is_in(_PASS_WITH_TIME)) | grpc.is_in(grpc_denied)
    rules = (
        (
            flags.str.contains(r"\b(?:UT|SI|DT|UMSDR)\b") | grpc.is_in(["4", "DEADLINE_EXCEEDED"]),
            Said.TIMED_OUT,
        ),
        (accepted, Said.STATUS),
        (status.is_in([408, 504, 524]), Said.GATEWAY_TIMEOUT),
        (pl.col("late"), Said.TIMED_OUT),
        (pl.col("left") | grpc.is_in(["1", "CANCELLED"]) | status.is_in([460, 499]), Said.CANCELLED),
        (flags.str.contains(r"\bDC\b") | pl.col("canceled").is_in(["true", "True"]), Said.CANCELLED),
        (status == 0, Said.NO_REPLY),
        (denied, Said.DENIED),
        (pl.col("failed") | (status >= 400) | ~grpc.is_in(["0", "OK"]), Said.FAILED),
        (status.is_not_null(), Said.STATUS),
        (pl.col("method").is_not_null() & grpc.is_null(), Said.NO_STATUS),
    )
    fitting = (pl.when(test).then(int(said)) for test, said in rules)
    return pl.coalesce(*fitting, int(Said.NOTHING)).cast(pl.Int8)


def _weight() -> pl.Expr:
    """OpenTelemetry keeps a trace whose 56 random bits reach the threshold `th`. Jaeger names its share."""
    digits = pl.coalesce("state", "tagged_state").str.extract(r"\bot\W+(?:[^,]*;)?th:([0-9a-f]{1,14})\b")
    threshold = digits.str.pad_end(14, "0").str.to_integer(base=16)
    share = pl.when(pl.col("sampler") == "probabilistic").then(pl.col("share").cast(pl.Float64, strict=False))
    one_in = pl.col("one_in").cast(pl.Float64, strict=False)
    weight = pl.coalesce(2.0**56 / (2**56 - threshold), 1 / share, one_in)
    return pl.when(weight.is_between(1, 1e9)).then(weight)
