"""Spans in a Parquet trace: the usual rows for attempts, with links, and a `serve` row for each visit."""

from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.flat import names_at, trace_of_stored_spans
from analyzer.importers.spans.repair.table import factorize
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.files import atomic
from analyzer.trace.metadata import KEY, Metadata, format_metadata
from analyzer.trace.parquet import provenance
from analyzer.trace.spans import NONE, CallAttempts, Ending, ServerSpans, Spans, chain_ends
from analyzer.trace.trace import Trace

_END_EVENTS = ("ack", "timeout", "fail", "cancel")
"""In the order of `Ending`."""
_ATTEMPT_MARKS = ("span", "hidden", "implied", "assumed", "detached")
"""In the order of `Shown`."""
_ROOT_MARKS = ("fragment", "entry")
_LATEST_SECONDS = 1e10
"""Later times would not fit in 64 bits of nanoseconds."""


def write(trace: Trace, output: Path) -> int:
    """Write a trace that has spans, and return its number of rows."""
    assert trace.spans is not None
    spans = trace.spans
    visits = spans.visits
    attempts = spans.attempts
    count = len(attempts.start)
    service = names_at(spans.service_of, spans.services)
    identity = {"node": service.gather(visits.operation[attempts.visit]), "seq": np.arange(count)}
    sent = {
        "time": attempts.start,
        "event": "tx",
        **identity,
        "size": pl.repeat(1.0, count, eager=True),
        "retry_of": _as_seqs(attempts.previous),
        "cause": pl.repeat(None, count, dtype=pl.String, eager=True),
        "server": names_at(attempts.address, spans.addresses),
        "endpoint": names_at(attempts.operation, spans.operations),
        "weight": visits.weight[attempts.visit],
        "parent": _as_seqs(attempts.visit, first_seq=count),
        "callee": service.gather(attempts.operation),
        "mark": names_at(attempts.shown, _ATTEMPT_MARKS),
        "client_error": attempts.denied,
    }
    timer = pl.Series((attempts.end - attempts.start).round(6)).set(
        pl.Series(attempts.ending != Ending.TIMED_OUT), None
    )
    ended = {
        "time": attempts.end,
        "event": names_at(attempts.ending, _END_EVENTS),
        **identity,
        "value": timer,
    }
    served = {
        "time": visits.start,
        "event": "serve",
        "node": service.gather(visits.operation),
        "seq": count + np.arange(len(visits.start)),
        "value": (visits.end - visits.start).round(6),
        "endpoint": names_at(visits.operation, spans.operations),
        "weight": visits.weight,
        "parent": _as_seqs(visits.attempt),
        "mark": names_at(np.where(visits.attempt == NONE, visits.entry, NONE), _ROOT_MARKS),
        "replica": visits.replica.astype(np.int32),
        "ending": names_at(visits.ending, _END_EVENTS),
        "client_error": visits.denied,
    }
    rows = pl.concat(map(pl.DataFrame, (sent, ended, served)), how="diagonal").sort(
        "time", maintain_order=True
    )
    metadata = {**trace.metadata, **provenance(trace), "format": 3}
    metadata["spans"] = {"origin_us": spans.origin // 1000, "repairs": spans.repairs}
    table = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
    table = table.replace_schema_metadata({KEY: format_metadata(metadata)})
    with atomic(output) as temporary, temporary.open("wb") as file:
        pq.write_table(table, file, compression="zstd")
    return len(rows)


def read(table: pa.Table, metadata: Metadata, name: str, options: ReadOptions) -> Trace:
    options.check_for_stored_trace(name)
    about = metadata.get("spans", {})
    try:
        spans = _spans_of_rows(
            pl.DataFrame(table), 1000 * about.get("origin_us", 0), about.get("repairs", {})
        )
    except (pl.exceptions.PolarsError, ValueError, TypeError):
        cause = "its rows of spans do not fit together, so it was changed after convert wrote it"
        raise InputError(name, cause, "columns 'seq' and 'parent'") from None
    return trace_of_stored_spans(spans, name, metadata, options)


def _as_seqs(links: np.ndarray, first_seq: int = 0) -> pl.Series:
    return pl.Series(links + first_seq, dtype=pl.Int64).set(pl.Series(links == NONE), None)


def _as_links(seqs: pl.Series, first_seq: int, count: int) -> np.ndarray:
    if not (seqs - first_seq).is_between(0, count - 1).all():
        raise ValueError
    return (seqs - first_seq).fill_null(NONE).to_numpy()


def _as_codes(words: pl.Series, names: tuple[str, ...]) -> np.ndarray:
    return words.cast(pl.Enum(names)).to_physical().fill_null(0).to_numpy().astype(np.int8)


def _spans_of_rows(rows: pl.DataFrame, origin: int, repairs: dict[str, int]) -> Spans:
    """Return the spans that `write` stored. Raise `ValueError` if the rows do not fit together."""
    # The first release that stored spans did not tell client errors from other failures.
    client_error = (
        pl.col("client_error").fill_null(False).cast(pl.Boolean) if "client_error" in rows else False
    )
    rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String), client_error=client_error).sort(
        "seq"
    )
    sent = rows.filter(event="tx")
    served = rows.filter(event="serve")
    ended = rows.filter(pl.col("event").is_in(_END_EVENTS))
    targets = pl.concat([sent.select("endpoint", node="callee"), served.select("endpoint", "node")])
    operations = targets.unique().sort("node", "endpoint").with_row_index()
    operation = targets.join(operations, ["node", "endpoint"], "left", maintain_order="left")[
        "index"
    ].to_numpy()
    service_of, services = factorize(operations["node"])
    address, addresses = factorize(sent["server"])
    seqs_count_up = np.array_equal(np.r_[sent["seq"], served["seq"]], np.arange(len(targets)))
    has_names = len(services) <= limits.SERVICES and not any(targets.null_count().row(0))
    if not (len(sent) and seqs_count_up and has_names and sent["seq"].equals(ended["seq"])):
        raise ValueError
    visits = ServerSpans(
        start=served["time"].to_numpy(),
        end=np.rint((served["time"] + served["value"]).to_numpy() * 1e6) / 1e6,
        operation=operation[len(sent) :].astype(np.int64),
        replica=served["replica"].to_numpy(),
        ending=_as_codes(served["ending"], _END_EVENTS),
        attempt=_as_links(served["parent"], 0, len(sent)),
        entry=(served["mark"] == "entry").fill_null(False).to_numpy(),
        weight=served["weight"].to_numpy(),
        denied=served["client_error"].to_numpy(),
    )
    attempts = CallAttempts(
        start=sent["time"].to_numpy(),
        end=ended["time"].to_numpy(),
        operation=operation[: len(sent)].astype(np.int64),
        address=address,
        ending=_as_codes(ended["event"], _END_EVENTS),
        visit=_as_links(sent["parent"], len(sent), len(served)),
        previous=_as_links(sent["retry_of"], 0, len(sent)),
        shown=_as_codes(sent["mark"], _ATTEMPT_MARKS),
        denied=sent["client_error"].to_numpy(),
    )
    spans = Spans(
        visits=visits,
        attempts=attempts,
        services=tuple(services),
        operations=tuple(operations["endpoint"]),
        service_of=service_of,
        addresses=tuple(addresses),
        origin=origin,
        repairs=repairs,
    )
    if not _is_consistent(spans):
        raise ValueError
    return spans


def _is_consistent(spans: Spans) -> bool:
    visits = spans.visits
    attempts = spans.attempts
    times_are_valid = all(
        ((part.start <= part.end) & (part.end < _LATEST_SECONDS)).all() and (np.diff(part.start) >= 0).all()
        for part in (visits, attempts)
    )
    values_are_valid = (
        (visits.weight >= 1) & (visits.replica >= 0) & (visits.replica < len(visits.start))
    ).all()
    if not (times_are_valid and values_are_valid and (attempts.visit != NONE).all()):
        return False
    calls_have_no_cycle = (visits.attempt[spans.roots()] == NONE).all()
    return bool(calls_have_no_cycle and (attempts.previous[chain_ends(attempts.previous)] == NONE).all())
