"""What the tracers share: which spans are attempts, and what their attributes say."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import polars as pl

from analyzer.importers.logs.description import ANSWERED, TIMED_OUT, Field, Format, failure
from analyzer.importers.logs.documents import JsonDocuments, Record
from analyzer.importers.tables.outcomes import says_timeout

MESSAGES = (
    "error",
    "error.type",
    "error.kind",
    "error.message",
    "error.object",
    "exception.type",
    "exception.message",
    "otel.status_description",
    "message",
    "event",
)
"""The attributes of a span, or of its events, that may say what went wrong."""
_STATUS = ("http.response.status_code", "http.status_code")
_HOST = ("server.address", "net.peer.name", "peer.hostname", "peer.service")
_RESENDS = (
    "http.request.resend_count",
    "http.resend_count",
    "http.retry_count",
    "grpc.previous-rpc-attempts",
    "previous-rpc-attempts",
)
_TARGET = ("url.full", "http.url", "http.path", "db.statement", "db.query.text")
"""Calls from one parent that differ in these are no retries of one another."""
_KINDS = {"": "client spans", "-server": "server spans", "-all": "spans of all kinds"}
_BLIND_SPOTS = (
    "If traces were sampled, the log shows only part of the load.",
    "A timeout shows only in the words of a span's error, and a retry only as a later span with the "
    "same parent.",
)


class Span(NamedTuple):
    kind: str
    """In lower case."""
    service: object
    start: object
    length: object
    """Its end, or its duration."""
    family: tuple[object, ...]
    """Its trace, its parent and its name, which its retries share."""
    attributes: Mapping[str, Any]
    failed: bool
    messages: Iterable[object]
    peer: object = None


def tracer(
    key: str, name: str, signature: str, spans: Callable[[Any], Iterable[Span]], length: Mapping[str, Field]
) -> tuple[Format, ...]:
    """A format for client spans, and two more that only `--format` picks."""

    def records(document: Any) -> Iterator[Record]:
        return map(_record, spans(document))

    code, grpc, failed = pl.col("status"), pl.col("grpc"), pl.col("failed") == "True"
    status = (
        pl.when((failed & says_timeout(pl.col("message"))) | grpc.is_in(["4", "DEADLINE_EXCEEDED"]))
        .then(TIMED_OUT)
        .when(failed | code.str.contains("^[45]") | ~grpc.is_in(["0", "OK"]))
        .then(failure(code))
        .otherwise(ANSWERED)
    )
    columns = {role: Field(role) for role in ("start", "request_id", "server")} | {
        "attempt": Field("resend_count")
    }
    columns |= {
        "client": Field(pl.col("service").fill_null("unknown_service")),
        "status": Field(status),
        **length,
    }
    return tuple(
        Format(
            key=key + ending,
            name=f"{name} ({kinds})",
            signature=None if ending else signature,
            reader=JsonDocuments(records, "span"),
            keep=None if ending == "-all" else pl.col("kind") == (ending[1:] or "client"),
            columns=columns,
            shared_ids=True,
            blind_spots=_BLIND_SPOTS
            + ("A call counts once for each span that it has.",) * (ending == "-all"),
            record="trace the calls with the instrumentation of the HTTP or RPC client",
            if_empty=None
            if ending == "-all"
            else f"this is {name}, but it has no {kinds}; "
            + ("" if ending else f"to read its server spans pass --format {key}-server, and ")
            + f"to read all its spans pass --format {key}-all",
        )
        for ending, kinds in _KINDS.items()
    )


def _first(attributes: Mapping[str, Any], keys: Iterable[str]) -> Any:
    return next((attributes[key] for key in keys if attributes.get(key) is not None), None)


def _record(span: Span) -> Record:
    attributes = span.attributes
    host, port = _first(attributes, _HOST) or span.peer, _first(attributes, ("server.port", "net.peer.port"))
    resends = str(_first(attributes, _RESENDS))
    target = str(_first(attributes, _TARGET)).partition("?")[0]
    messages = (*(attributes.get(key) for key in MESSAGES), *span.messages) if span.failed else ()
    return {
        "kind": span.kind,
        "service": span.service,
        "start": span.start,
        "length": span.length,
        "request_id": repr((span.family, target)) if span.family[1] else None,
        "resend_count": resends if resends.isascii() and resends.isdigit() else None,
        "server": None if span.kind != "client" else f"{host}:{port}" if host and port else host,
        "status": _first(attributes, _STATUS),
        "grpc": _first(attributes, ("rpc.grpc.status_code", "grpc.status_code")),
        "failed": span.failed,
        "message": " , ".join(str(message) for message in messages if message),
    }
