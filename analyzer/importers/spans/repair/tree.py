"""Finds each span's parent, and drops the spans that are impossible."""

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import NO_TIME, SpanKind
from analyzer.importers.spans.conventions import SpanOutcome
from analyzer.importers.spans.repair.table import (
    LONGEST_NAME,
    RepairLog,
    SpanColumns,
    SpanTable,
    count_links,
    factorize,
)
from analyzer.support import limits
from analyzer.trace.spans import NONE, chain_ends, depths, linked_values, renumbered

_UNNAMED_SERVICE = "unknown_service"
_DETAILS = (
    "name",
    "method",
    "route",
    "url",
    "statement",
    "address",
    "peer",
    "system",
    "timer",
    "retried_inside",
)


def link_parents(rows: pl.DataFrame, log: RepairLog) -> SpanTable:
    """Return the spans with their parents. Times are cut to microseconds, so that all formats agree."""
    service, services = factorize(rows["service"].fill_null(_UNNAMED_SERVICE).str.head(LONGEST_NAME))
    log.check_service_count(len(services))
    start, end = rows["start"].to_numpy(), rows["end"].to_numpy()
    origin_microseconds = int(start[start > NO_TIME].min(initial=2**62)) // 1000
    microseconds = start // 1000 - origin_microseconds
    spans = SpanColumns(
        start=np.where(start > NO_TIME, microseconds / 1e6, np.nan),
        end=np.where(end != NO_TIME, (microseconds + (end - start) // 1000) / 1e6, np.nan),
        row=np.arange(len(rows), dtype=np.int32),
        service=service,
        replica=factorize(rows["replica"])[0],
        kind=rows["kind"].to_numpy(writable=True),
        outcome=rows["outcome"].to_numpy(writable=True),
        weight=rows["weight"].to_numpy(),
        trace=rows["trace"].to_numpy(),
        parent_id=rows["parent"].to_numpy(),
        parent=_find_parents(rows),
    )
    _explain_missing_statuses(spans, rows["name"])
    return SpanTable(spans, rows.select(_DETAILS), services, 1000 * origin_microseconds)


def _find_parents(rows: pl.DataFrame) -> np.ndarray:
    rows = rows.select(
        pl.col("key", "shares_key", "start", "kind", "id"),
        pl.col("service").fill_null(""),
        row=pl.int_range(pl.len()),
        parent_key=pl.col("trace") ^ pl.col("parent").hash(),
    )
    unique = rows.filter(~pl.col("shares_key"), pl.col("id") != 0).select(parent_key="key", parent="row")
    found = rows.select("parent_key").join(unique, "parent_key", "left", maintain_order="left")["parent"]
    parent = found.fill_null(NONE).to_numpy(writable=True)
    if (sharing := rows.filter("shares_key")).is_empty():
        return parent
    # Of several spans with one id, a child prefers one of its own service, and then a server span.
    children = rows.filter(pl.col("parent_key").is_in(sharing["key"].implode()))
    servers = sharing.filter(kind=int(SpanKind.SERVER))
    _set_nearest_parent(parent, children, sharing)
    _set_nearest_parent(parent, children, servers)
    _set_nearest_parent(parent, children, sharing, "service")
    # In Zipkin a server's span has the id of its client's.
    _set_nearest_parent(
        parent, servers.with_columns(parent_key="key"), sharing.filter(kind=int(SpanKind.CLIENT))
    )
    return parent


def _set_nearest_parent(
    parent: np.ndarray, children: pl.DataFrame, candidates: pl.DataFrame, *also_equal: str
) -> None:
    """Give each child the last candidate with its parent's key that started before it, or else the next."""
    candidates = candidates.select("start", "service", parent_key="key", parent="row").sort("start")
    children = children.sort("start")
    keys = ["parent_key", *also_equal]
    for strategy in ("forward", "backward"):
        found = children.join_asof(candidates, on="start", by=keys, strategy=strategy, check_sortedness=False)
        found = found.drop_nulls("parent")
        parent[found["row"].to_numpy()] = found["parent"].to_numpy()


def _explain_missing_statuses(spans: SpanColumns, names: pl.Series) -> None:
    """Take a span of HTTP that has no status as cancelled, if others like it have one."""
    if (lacks_status := spans.outcome == SpanOutcome.NO_STATUS).any():
        group = (
            pl.DataFrame({"service": spans.service, "kind": spans.kind, "name": names}).hash_rows().to_numpy()
        )
        others_have_one = np.isin(
            group[lacks_status], np.unique(group[spans.outcome == SpanOutcome.ANSWERED])
        )
        spans.outcome[lacks_status] = np.where(others_have_one, SpanOutcome.CANCELLED, SpanOutcome.UNSTATED)


def drop_impossible(table: SpanTable, log: RepairLog) -> None:
    """Drop spans in a cycle, too deep, or with impossible times. Children that are left go to an ancestor."""
    spans = table.spans
    depth, in_cycle = depths(spans.parent)
    too_deep = (depth > limits.SPAN_DEPTH) & ~in_cycle
    spans.parent[in_cycle | too_deep] = NONE
    if np.isnan(spans.end).any():
        _end_with_children(spans, log)
    reasons = {
        "spans that are their own ancestors, or lie below one": in_cycle,
        f"spans deeper than the limit of {limits.SPAN_DEPTH:,}": too_deep,
        "spans with no start or no end": np.isnan(spans.start + spans.end),
        "spans that end before they start": spans.end < spans.start,
    }
    for reason, dropped in reasons.items():
        log.notes.skip(reason, int(dropped.sum()))
    if (impossible := np.logical_or.reduce(list(reasons.values()))).any():
        nearest_possible = chain_ends(np.where(impossible, spans.parent, NONE))
        spans.parent = linked_values(nearest_possible, spans.parent, NONE)
        kept = np.flatnonzero(~impossible)
        table.spans = spans.take(kept)
        table.spans.parent = renumbered(table.spans.parent, kept, len(spans))


def _end_with_children(spans: SpanColumns, log: RepairLog) -> None:
    """End a span that has no end, as one side of a message may not, with its last child."""
    last_end = np.append(spans.start, 0.0)
    np.fmax.at(last_end, spans.parent, spans.end)
    links_others = (count_links(spans.parent, len(spans)) > 0) | (spans.kind == SpanKind.SERVER)
    repaired = np.isnan(spans.end) & ~np.isnan(spans.start) & links_others
    spans.end[repaired] = last_end[:-1][repaired]
    log.count("missing ends", repaired)
