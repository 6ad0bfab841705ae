"""Spans in a Parquet trace: the usual rows for attempts, with their links, and a `serve` row for each
visit."""

from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.flat import restored
from analyzer.importers.spans.repair.table import coded
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.files import atomic
from analyzer.trace.metadata import KEY, Metadata, format_metadata
from analyzer.trace.parquet import provenance
from analyzer.trace.spans import NONE, Attempts, Ending, Shown, Spans, Visits, tops
from analyzer.trace.trace import Trace

_ENDS = ("ack", "timeout", "fail", "cancel")
"""By `Ending`."""
_SHOWN = tuple(each.name.lower() for each in Shown)
_TOPS = ("fragment", "entry")


def _words(codes: np.ndarray, names: tuple[str, ...]) -> pl.Series:
    return pl.Series([*names, None], dtype=pl.String).gather(codes.astype(np.int64) % (len(names) + 1))


def _link(links: np.ndarray, first: int = 0) -> pl.Series:
    return pl.Series(links + first, dtype=pl.Int64).set(pl.Series(links == NONE), None)


def write(trace: Trace, output: Path) -> int:
    """Return the number of rows."""
    assert trace.spans is not None
    spans, visits, attempts = trace.spans, trace.spans.visits, trace.spans.attempts
    count, service = len(attempts.start), _words(spans.service_of, spans.services)
    own = {"node": service.gather(visits.operation[attempts.visit]), "seq": np.arange(count)}
    length = pl.Series((attempts.end - attempts.start).round(6))
    sent = {
        "size": pl.repeat(1.0, count, eager=True),
        "retry_of": _link(attempts.previous),
        "cause": pl.repeat(None, count, dtype=pl.String, eager=True),
        "server": _words(attempts.address, spans.addresses),
        "endpoint": _words(attempts.operation, spans.operations),
        "weight": visits.weight[attempts.visit],
        "parent": _link(attempts.visit, count),
        "callee": service.gather(attempts.operation),
        "mark": _words(attempts.shown, _SHOWN),
        "client_error": attempts.denied,
    }
    served = {
        "time": visits.start,
        "event": "serve",
        "node": service.gather(visits.operation),
        "seq": count + np.arange(len(visits.start)),
        "value": (visits.end - visits.start).round(6),
        "endpoint": _words(visits.operation, spans.operations),
        "weight": visits.weight,
        "parent": _link(visits.attempt),
        "mark": _words(np.where(visits.attempt == NONE, visits.entry, NONE), _TOPS),
        "replica": visits.replica.astype(np.int32),
        "ending": _words(visits.ending, _ENDS),
        "client_error": visits.denied,
    }
    fired = length.set(pl.Series(attempts.ending != Ending.TIMED_OUT), None)
    parts = (
        {"time": attempts.start, "event": "tx"} | own | sent,
        {"time": attempts.end, "event": _words(attempts.ending, _ENDS)} | own | {"value": fired},
        served,
    )
    rows = pl.concat(map(pl.DataFrame, parts), how="diagonal").sort("time", maintain_order=True)
    metadata = {**trace.metadata, **provenance(trace), "format": 3}
    metadata["spans"] = {"origin_us": spans.origin // 1000, "repairs": spans.repairs}
    table = rows.to_arrow(compat_level=pl.CompatLevel.oldest())
    table = table.replace_schema_metadata({KEY: format_metadata(metadata)})
    with atomic(output) as temporary, temporary.open("wb") as file:
        pq.write_table(table, file, compression="zstd")
    return len(rows)


def read(table: pa.Table, metadata: Metadata, name: str, options: ReadOptions) -> Trace:
    if options.routes or options.answered:
        cause = "a stored trace keeps neither paths nor statuses; pass this flag when the spans are converted"
        raise InputError(name, cause, "--route" if options.routes else "--answered")
    about = metadata.get("spans", {})
    try:
        spans = _spans(pl.DataFrame(table), 1000 * about.get("origin_us", 0), about.get("repairs", {}))
    except (pl.exceptions.PolarsError, ValueError, TypeError):
        cause = "its rows of spans do not fit together, so it was changed after convert wrote it"
        raise InputError(name, cause, "columns 'seq' and 'parent'") from None
    return restored(spans, name, metadata, options)


def _spans(rows: pl.DataFrame, origin: int, repairs: dict[str, int]) -> Spans:
    rows = rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String)).sort("seq")
    sent, served, ended = (rows.filter(pl.col("event").is_in(kinds)) for kinds in (["tx"], ["serve"], _ENDS))
    count = len(sent)

    def code(words: pl.Series, names: tuple[str, ...]) -> np.ndarray:
        return words.cast(pl.Enum(names)).to_physical().fill_null(0).to_numpy().astype(np.int8)

    def link(seqs: pl.Series, first: int, size: int) -> np.ndarray:
        if not (seqs - first).is_between(0, size - 1).all():
            raise ValueError
        return (seqs - first).fill_null(NONE).to_numpy()

    def client_errors(part: pl.DataFrame) -> np.ndarray:
        """None, in a trace that was stored before these were told from other failures."""
        return (
            part.get_column("client_error", default=pl.repeat(False, len(part), eager=True))
            .fill_null(False)
            .cast(pl.Boolean)
            .to_numpy()
        )

    asked = pl.concat([sent.select("endpoint", node="callee"), served.select("endpoint", "node")])
    operations = asked.unique().sort("node", "endpoint").with_row_index()
    numbered = asked.join(operations, ["node", "endpoint"], "left", maintain_order="left")
    operation = numbered["index"].to_numpy()
    service_of, services = coded(operations["node"])
    address, addresses = coded(sent["server"])
    visits = Visits(
        start=served["time"].to_numpy(),
        end=np.rint((served["time"] + served["value"]).to_numpy() * 1e6) / 1e6,
        operation=operation[count:].astype(np.int64),
        replica=served["replica"].to_numpy(),
        ending=code(served["ending"], _ENDS),
        attempt=link(served["parent"], 0, count),
        entry=(served["mark"] == "entry").fill_null(False).to_numpy(),
        weight=served["weight"].to_numpy(),
        denied=client_errors(served),
    )
    attempts = Attempts(
        start=sent["time"].to_numpy(),
        end=ended["time"].to_numpy(),
        operation=operation[:count].astype(np.int64),
        address=address,
        ending=code(ended["event"], _ENDS),
        visit=link(sent["parent"], count, len(served)),
        previous=link(sent["retry_of"], 0, count),
        shown=code(sent["mark"], _SHOWN),
        denied=client_errors(sent),
    )
    names = tuple(operations["endpoint"])
    spans = Spans(visits, attempts, tuple(services), names, service_of, tuple(addresses), origin, repairs)
    sound = (
        count and len(services) <= limits.SERVICES and not any(asked.null_count().row(0)),
        np.array_equal(np.r_[sent["seq"], served["seq"]], np.arange(count + len(served)))
        and sent["seq"].equals(ended["seq"]),
        all(
            ((each.end - each.start >= 0) & (each.end < 1e10)).all() and (np.diff(each.start) >= 0).all()
            for each in (visits, attempts)
        ),
        (attempts.visit != NONE).all()
        and (visits.weight >= 1).all()
        and ((visits.replica >= 0) & (visits.replica < len(served))).all(),
        (visits.attempt[spans.roots()] == NONE).all()
        and (attempts.previous[tops(attempts.previous)] == NONE).all(),
    )
    if not all(sound):
        raise ValueError
    return spans
