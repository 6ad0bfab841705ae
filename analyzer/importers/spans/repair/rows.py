"""Spans that were sent twice, or in parts."""

import polars as pl

from analyzer.importers.spans.batch import NO_TIME, Kind
from analyzer.importers.spans.repair.table import Repairs
from analyzer.support.units import plural

_SHARES_ITS_ID = pl.col("twin")


def without_repeats(frame: pl.DataFrame, repairs: Repairs) -> pl.DataFrame:
    """Also adds `key`, which stands for the trace and the id, and `twin`, where another row has that key."""
    frame = frame.with_columns(key=pl.col("trace") ^ pl.col("id").hash())
    keys = frame["key"].sort()
    shared = keys.filter(keys == keys.shift())
    frame = frame.with_columns(twin=pl.col("key").is_in(shared.implode()) & (pl.col("id") != 0))
    if not frame["twin"].any():
        return frame
    twins = frame.with_row_index().filter(_SHARES_ITS_ID)
    same = pl.struct("key", "kind", "service", "replica", "start", "end", "said")
    repeats = twins.filter(~same.is_first_distinct())["index"]
    if count := repairs.count("repeats", len(repeats)):
        repairs.leave_out("spans that repeat another", count)
        repairs.notes.add(f"{plural(count, 'span')} came more than once, with the same ids; each counts once")
    return frame.filter(~pl.int_range(pl.len()).is_in(repeats.implode()))


def with_parts_merged(frame: pl.DataFrame, repairs: Repairs) -> pl.DataFrame:
    """A part with no start or no end belongs to the span of the same ids and service, and adds what it
    says."""
    is_part = _SHARES_ITS_ID & ((pl.col("start") == NO_TIME) | (pl.col("end") == NO_TIME))
    if not frame.select(is_part.any()).item():
        return frame
    kind, start = pl.col("kind"), pl.col("start")
    known = pl.when(kind != int(Kind.UNKNOWN)).then(kind)
    service = pl.col("service").fill_null(pl.col("service").drop_nulls().first().over("key"))
    twins = frame.filter(_SHARES_ITS_ID).with_columns(service)
    twins = twins.with_columns(kind=known.fill_null(known.max().over("key", "service")).fill_null(0))
    own = ["key", "service", "kind"]
    twins = twins.with_columns(piece=pl.when(start != NO_TIME).then(start).otherwise(start.max().over(own)))
    others = pl.exclude("start", "end", "parent", "said").drop_nulls().first()
    pieces = twins.sort("end", descending=True).group_by(*own, "piece", maintain_order=True)
    merged = pieces.agg(pl.col("start", "end", "parent").max(), pl.col("said").min(), others)
    repairs.count("parts", len(twins) - len(merged))
    return pl.concat([frame.filter(~_SHARES_ITS_ID), merged.select(frame.columns)])
