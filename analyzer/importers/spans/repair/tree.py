"""Each span's parent, and the spans that cannot be."""

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import NO_TIME, Kind, Said
from analyzer.importers.spans.repair.table import Columns, Repairs, Table, coded, tally
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.trace.spans import NONE, depths, of, renumbered, tops

NAMELESS = "unknown_service"
_WORDS = ("name", "method", "route", "url", "statement", "address", "peer", "system", "timer", "several")


def linked(frame: pl.DataFrame, repairs: Repairs) -> Table:
    """Times are cut to microseconds, as Jaeger and Zipkin cut them, so that all formats give one answer."""
    service, services = coded(frame["service"].fill_null(NAMELESS).str.head(limits.NAME_LENGTH // 4))
    if len(services) > limits.SERVICES:
        raise InputError(repairs.source, f"it has more services than the limit of {limits.SERVICES:,}")
    start, end = frame["start"].to_numpy(), frame["end"].to_numpy()
    origin = int(start[start > NO_TIME].min(initial=2**62)) // 1000
    begun = start // 1000 - origin
    spans = Columns(
        start=np.where(start > NO_TIME, begun / 1e6, np.nan),
        end=np.where(end != NO_TIME, (begun + (end - start) // 1000) / 1e6, np.nan),
        row=np.arange(len(frame), dtype=np.int32),
        service=service,
        replica=coded(frame["replica"])[0],
        kind=frame["kind"].to_numpy(writable=True),
        said=frame["said"].to_numpy(writable=True),
        weight=frame["weight"].to_numpy(),
        trace=frame["trace"].to_numpy(),
        named_parent=frame["parent"].to_numpy(),
        parent=_parents(frame),
    )
    _judge_silence(spans, frame["name"])
    return Table(spans, frame.select(_WORDS), services, 1000 * origin)


def _parents(frame: pl.DataFrame) -> np.ndarray:
    rows = frame.select("key", "twin", "start", "kind", "id", pl.col("service").fill_null(""))
    rows = rows.with_columns(row=pl.int_range(pl.len()), wanted=frame["trace"] ^ frame["parent"].hash())
    single = rows.filter(~pl.col("twin"), pl.col("id") != 0).select(wanted="key", parent="row")
    found = rows.select("wanted").join(single, "wanted", "left", maintain_order="left")["parent"]
    parent = found.fill_null(NONE).to_numpy(writable=True)
    if (twins := rows.filter("twin")).is_empty():
        return parent
    # Of several spans with one id, a child takes the nearest in time, of its own service if it can.
    children = rows.filter(pl.col("wanted").is_in(twins["key"].implode()))
    _adopt(parent, children, twins, ["wanted"])
    _adopt(parent, children, twins.filter(kind=int(Kind.SERVER)), ["wanted"])
    _adopt(parent, children, twins, ["wanted", "service"])
    # In Zipkin a server's span has the id of its client's.
    servers = twins.filter(kind=int(Kind.SERVER)).with_columns(wanted="key")
    _adopt(parent, servers, twins.filter(kind=int(Kind.CLIENT)), ["wanted"])
    return parent


def _adopt(parent: np.ndarray, children: pl.DataFrame, among: pl.DataFrame, by: list[str]) -> None:
    among = among.select("start", "service", wanted="key", parent="row").sort("start")
    children = children.sort("start")
    for strategy in ("forward", "backward"):
        found = children.join_asof(among, on="start", by=by, strategy=strategy, check_sortedness=False)
        found = found.drop_nulls("parent")
        parent[found["row"].to_numpy()] = found["parent"].to_numpy()


def _judge_silence(spans: Columns, names: pl.Series) -> None:
    """A span of HTTP with no status was cut off, if others like it have one."""
    if not (silent := spans.said == Said.NO_STATUS).any():
        return
    like = pl.DataFrame({"service": spans.service, "kind": spans.kind, "name": names}).hash_rows().to_numpy()
    cut_off = np.isin(like[silent], np.unique(like[spans.said == Said.STATUS]))
    spans.said[silent] = np.where(cut_off, Said.CANCELLED, Said.NOTHING)


def without_impossible(table: Table, repairs: Repairs) -> Table:
    """The children of a span with impossible times go to its parent."""
    spans = table.spans
    depth, circular = depths(spans.parent)
    deep = depth > limits.SPAN_DEPTH
    repairs.leave_out("spans that are their own ancestors, or lie below one", circular)
    repairs.leave_out(f"spans deeper than the limit of {limits.SPAN_DEPTH:,}", deep & ~circular)
    spans.parent[circular | deep] = NONE
    if np.isnan(spans.end).any():
        _end_with_children(spans, repairs)
    untimed, backwards = np.isnan(spans.start + spans.end), spans.end < spans.start
    repairs.leave_out("spans with no start or no end", untimed)
    repairs.leave_out("spans that end before they start", backwards)
    if (bad := circular | deep | untimed | backwards).any():
        heir = tops(np.where(bad, spans.parent, NONE))
        spans.parent, kept = of(heir, spans.parent, NONE), np.flatnonzero(~bad)
        table.spans = spans.take(kept)
        table.spans.parent = renumbered(table.spans.parent, kept, len(spans))
    return table


def _end_with_children(spans: Columns, repairs: Repairs) -> None:
    """One side of a message that has no answer may have no length. It still links what lies around it."""
    last = np.append(spans.start, 0.0)
    np.fmax.at(last, spans.parent, spans.end)
    linking = (tally(spans.parent, len(spans)) > 0) | (spans.kind == Kind.SERVER)
    open_ended = np.isnan(spans.end) & ~np.isnan(spans.start) & linking
    spans.end[open_ended] = last[:-1][open_ended]
    repairs.count("missing ends", open_ended)
