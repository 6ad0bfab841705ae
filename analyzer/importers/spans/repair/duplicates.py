"""Repairs spans that were sent twice, or in parts."""

import polars as pl

from analyzer.importers.spans.batch import NO_TIME, SpanKind
from analyzer.importers.spans.repair.table import RepairLog
from analyzer.support.units import plural

_SHARES_KEY = pl.col("shares_key")


def drop_duplicates(rows: pl.DataFrame, log: RepairLog) -> pl.DataFrame:
    """Return the distinct rows with `key`, which stands for the trace and the id, and with `shares_key`."""
    rows = rows.with_columns(key=pl.col("trace") ^ pl.col("id").hash())
    keys = rows["key"].sort()
    shared = keys.filter(keys == keys.shift())
    rows = rows.with_columns(shares_key=pl.col("key").is_in(shared.implode()) & (pl.col("id") != 0))
    if not rows["shares_key"].any():
        return rows
    identity = pl.struct("key", "kind", "service", "replica", "start", "end", "outcome")
    copies = rows.with_row_index().filter(_SHARES_KEY).filter(~identity.is_first_distinct())["index"]
    if count := log.count("repeats", len(copies)):
        log.notes.skip("spans that repeat another", count)
        log.notes.warn(f"{plural(count, 'span')} came more than once, with the same ids; each counts once")
    return rows.filter(~pl.int_range(pl.len()).is_in(copies.implode()))


def merge_parts(rows: pl.DataFrame, log: RepairLog) -> pl.DataFrame:
    """Return the rows with each that lacks a start or an end merged into the span of its ids and service."""
    start = pl.col("start")
    if not rows.select((_SHARES_KEY & ((start == NO_TIME) | (pl.col("end") == NO_TIME))).any()).item():
        return rows
    # A part that does not give its service, its kind or its start has those of its fellows.
    service = pl.col("service")
    parts = rows.filter(_SHARES_KEY).with_columns(service.fill_null(service.drop_nulls().first().over("key")))
    kind = pl.when(pl.col("kind") != int(SpanKind.UNKNOWN)).then("kind")
    parts = parts.with_columns(kind=kind.fill_null(kind.max().over("key", "service")).fill_null(0))
    identity = ["key", "service", "kind"]
    parts = parts.with_columns(
        span_start=pl.when(start != NO_TIME).then(start).otherwise(start.max().over(identity))
    )
    spans = parts.sort("end", descending=True).group_by(*identity, "span_start", maintain_order=True)
    others = pl.exclude("start", "end", "parent", "outcome").drop_nulls().first()
    merged = spans.agg(pl.max("start", "end", "parent"), pl.min("outcome"), others)
    log.count("parts", len(parts) - len(merged))
    return pl.concat([rows.filter(~_SHARES_KEY), merged.select(rows.columns)])
