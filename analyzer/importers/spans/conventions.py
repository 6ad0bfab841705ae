"""What the attributes of spans mean, by the conventions of OpenTelemetry, OpenTracing, Envoy and Spring."""

import re
from collections.abc import Collection
from enum import IntEnum

import numpy as np
import polars as pl

from analyzer.importers.options import LARGEST_WEIGHT
from analyzer.importers.spans.batch import (
    ATTRIBUTE_ROLES,
    KEY_NUMBERS,
    SpanAttributes,
    SpanBatch,
    SpanKind,
    strings,
)
from analyzer.importers.tables import statuses
from analyzer.support.secrets import CREDENTIALS

_GRPC_NAMES = (
    "OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS PERMISSION_DENIED "
    "RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE "
    "DATA_LOSS UNAUTHENTICATED"
)
"""In the order of their codes."""
_BASIC_FIELDS = ("trace", "id", "parent", "name", "service", "replica", "kind", "start", "end", "failed")
_NULL = pl.lit(None, pl.String)


class SpanOutcome(IntEnum):
    """How a span says that it ended. Where its parts disagree, the lowest value holds."""

    TIMED_OUT = 0
    GATEWAY_TIMEOUT = 1
    """A status such as 504 says that a timer fired further on."""
    CANCELLED = 2
    NO_REPLY = 3
    CLIENT_ERROR = 4
    """Such as a 404. A retry would get the same."""
    FAILED = 5
    ANSWERED = 6
    """It has a status that says so."""
    NO_STATUS = 7
    """It is of HTTP, and has neither a status nor an error."""
    UNSTATED = 8


def span_rows(batch: SpanBatch, answered: Collection[str]) -> pl.DataFrame:
    """Return the rows of the table that `repair` takes. `answered` has the statuses of --answered.

    Of the attributes' values, only names, addresses and paths are kept.
    """
    frame = pl.DataFrame({name: getattr(batch, name) for name in _BASIC_FIELDS}).with_columns(
        **_columns_by_role(batch.attributes, len(batch.start)),
        state=_NULL if batch.trace_state is None else batch.trace_state,
        remote_service=_NULL if batch.peer is None else batch.peer,
    )
    # Spring's tag has a name that anybody may use, so only HTTP's statuses and its words for none count.
    spring = pl.col("spring_status")
    is_marked = spring.is_in(["CLIENT_ERROR", "IO_ERROR"]) | (pl.col("code") == "ERROR")
    has_error = pl.col("error_type").is_not_null() | ~pl.col("error").is_in(["false", "False", "0"])
    frame = frame.with_columns(
        status=pl.coalesce("status", spring.str.extract(r"^([1-5]\d\d)$")),
        failed=(pl.col("failed") | is_marked | has_error).fill_null(False),
    )
    numbers = {kind.name.lower(): int(kind) for kind in SpanKind}
    kind = pl.col("tagged_kind").replace_strict(numbers, default=pl.col("kind"), return_dtype=pl.Int8)
    is_grpc_attempt = pl.col("previous_tries").is_not_null() | pl.col("name").str.starts_with("Attempt.")
    kind = (
        pl.when(is_grpc_attempt & (kind <= int(SpanKind.INTERNAL))).then(int(SpanKind.CLIENT)).otherwise(kind)
    )
    host = pl.col("host")
    needs_no_port = pl.col("port").is_null() | host.str.contains(":", literal=True)
    rows = (
        _with_error_facts(frame, batch)
        .lazy()
        .select(
            *map(_hashed_id, ("trace", "id", "parent")),
            pl.col("name", "service", "start", "end", "method", "route", "system", "timer", "retried_inside"),
            kind=kind.cast(pl.Int8),
            replica=pl.coalesce("instance", "replica"),
            url=pl.col("url").str.replace(CREDENTIALS, "://").str.split("?").list.first(),
            statement=pl.col("statement").hash(),
            address=pl.when(needs_no_port).then(host).otherwise(host + ":" + pl.col("port")),
            peer=pl.coalesce("peer", "remote_service"),
            outcome=_outcome(answered),
            weight=_sampling_weight(),
        )
    )
    return rows.collect()


def _columns_by_role(attributes: SpanAttributes, spans: int) -> dict[str, pl.Series | pl.Expr]:
    is_present = np.bincount(attributes.key, minlength=len(KEY_NUMBERS) + 1) > 0
    values = pl.concat([attributes.value, strings([None])])
    columns: dict[str, pl.Series | pl.Expr] = dict.fromkeys(ATTRIBUTE_ROLES, _NULL)
    for role, keys in ATTRIBUTE_ROLES.items():
        if numbers := [KEY_NUMBERS[key] for key in keys if is_present[KEY_NUMBERS[key]]]:
            chosen = np.full(spans, len(values) - 1)
            for number in reversed(numbers):  # So that the first key is written last.
                entries = np.flatnonzero(attributes.key == number)
                chosen[attributes.span[entries]] = entries
            columns[role] = values.gather(chosen)
    return columns


def _with_error_facts(frame: pl.DataFrame, batch: SpanBatch) -> pl.DataFrame:
    """Return the frame with what the messages of failed spans say, and with nulls there for other spans."""
    failed = frame["failed"].arg_true()
    from_events = strings(" , ".join(map(str, filter(None, batch.messages_of(row)))) for row in failed)
    from_attributes = pl.concat_str("^error(_type|_kind|_text)?$", separator=" , ", ignore_nulls=True)
    message = pl.col("message")
    messages = frame[failed].select(message=(from_attributes + " , " + from_events).str.normalize("NFKC"))
    facts = messages.select(
        says_timeout=statuses.says_timeout(message),
        says_cancelled=message.str.contains("(?i)cancell?ed|AbortError"),
        # urllib3 retries inside one span, and names the timer of each try.
        retried_inside=message.str.contains("Max retries exceeded", literal=True),
        timer=message.str.extract(r"read timeout=([\d.]+)").cast(pl.Float32, strict=False),
    )
    nulls = facts.clear(len(frame))
    return frame.with_columns(nulls[column.name].scatter(failed, column) for column in facts)


def _hashed_id(name: str) -> pl.Expr:
    """Return an odd hash, or 0 for no id. An id may have 0x before it, or lack its leading zeros."""
    digits = pl.col(name).str.strip_chars_start("0x")
    return pl.when(digits.is_in(["", "root", "null", "None"]).not_()).then(digits.hash() | 1).otherwise(0)


def _has_grpc_code(*codes: int) -> pl.Expr:
    return pl.col("grpc").is_in([word for code in codes for word in (str(code), _GRPC_NAMES.split()[code])])


def _has_status(names: Collection[str]) -> pl.Expr:
    """Return whether a span has one of these statuses, such as 404, 4xx or NOT_FOUND."""
    words = [name.upper() for name in names]
    words += [str(code) for code, name in enumerate(_GRPC_NAMES.split()) if name in words]
    pattern = "|".join(re.escape(word).replace("X", "[X0-9]") for word in words)
    return (
        pl.any_horizontal(pl.col("status", "grpc").str.contains(f"^(?:{pattern})$"))
        if words
        else pl.lit(False)
    )


def _outcome(answered: Collection[str]) -> pl.Expr:
    status = pl.col("status").cast(pl.Int32, strict=False)
    flags = pl.col("flags")
    timed_out = flags.str.contains(rf"\b(?:{statuses.ENVOY_TIMEOUT_FLAGS})\b") | _has_grpc_code(
        *statuses.TIMEOUT_CODES["gRPC"]
    )
    client_left = status.is_in(statuses.HTTP_CLIENT_LEFT) | flags.str.contains(r"\bDC\b")
    cancelled = pl.col("says_cancelled") | pl.col("canceled").is_in(["true", "True"])
    http_client_error = status.is_between(400, 499) & ~status.is_in(statuses.HTTP_TRANSIENT)
    rules = (
        (timed_out, SpanOutcome.TIMED_OUT),
        (_has_status(answered), SpanOutcome.ANSWERED),
        (status.is_in(statuses.HTTP_TIMEOUTS), SpanOutcome.GATEWAY_TIMEOUT),
        (pl.col("says_timeout"), SpanOutcome.TIMED_OUT),
        (client_left | cancelled | _has_grpc_code(statuses.GRPC_CANCELLED), SpanOutcome.CANCELLED),
        (status == 0, SpanOutcome.NO_REPLY),
        (http_client_error | _has_grpc_code(*statuses.GRPC_CLIENT_ERRORS), SpanOutcome.CLIENT_ERROR),
        (pl.col("failed") | (status >= 400) | ~_has_grpc_code(0), SpanOutcome.FAILED),
        (status.is_not_null(), SpanOutcome.ANSWERED),
        (pl.col("method").is_not_null() & pl.col("grpc").is_null(), SpanOutcome.NO_STATUS),
    )
    matches = (pl.when(test).then(int(outcome)) for test, outcome in rules)
    return pl.coalesce(*matches, int(SpanOutcome.UNSTATED)).cast(pl.Int8)


def _sampling_weight() -> pl.Expr:
    """Return how many traces a span's own stands for, or null if the span does not say."""
    # OpenTelemetry keeps a trace whose 56 random bits reach the threshold `th`. Jaeger names its share.
    digits = pl.coalesce("state", "tagged_state").str.extract(r"\bot\W+(?:[^,]*;)?th:([0-9a-f]{1,14})\b")
    threshold = digits.str.pad_end(14, "0").str.to_integer(base=16)
    share = pl.when(pl.col("sampler") == "probabilistic").then(
        pl.col("sampler_share").cast(pl.Float64, strict=False)
    )
    weight = pl.coalesce(
        2.0**56 / (2**56 - threshold), 1 / share, pl.col("one_in").cast(pl.Float64, strict=False)
    )
    return pl.when(weight.is_between(1, LARGEST_WEIGHT)).then(weight)
