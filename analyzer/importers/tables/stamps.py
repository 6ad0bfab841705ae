"""Tells whether a log's one timestamp is each request's start or its end, where its header does not."""

import numpy as np
import polars as pl

_ROUNDING = 0.002
"""Seconds by which stamps and latencies in whole milliseconds may seem to be out of order."""
_FEWEST_CONFLICTS = 3
_CLEAR_RATIO = 20
"""A reading is wrong if it has `_FEWEST_CONFLICTS`, and this many times as many as the other reading."""
_FEWEST_GAPS = 20
"""Fewer gaps between stamps show nothing."""
_SIGNIFICANT = 4.0
"""A statistic counts from this many standard errors."""
_VARIANCE_RATIO_ERROR = 2.8
"""The standard error of the log of the ratio of two variances of n exponential gaps, times the root of n."""

_STAMP = pl.col("stamp")
_LATENCY = pl.col("latency")
_GAP = pl.col("gap")
_PREVIOUS_LATENCY = pl.col("previous_latency")


def evidence_of_ends(rows: pl.DataFrame, sequence_noun: str) -> str | None:
    """Return why the stamps must be ends, as a clause for a warning, or None if they may be starts.

    The rows are in the order of the log. They have a `stamp` and a `latency` in seconds, and a `sequence`
    within which requests never overlap, such as a thread. They may have a `label`.
    """
    rows = rows.drop_nulls(["stamp", "latency"])
    pairs = rows.drop_nulls("sequence").sort("sequence", "stamp")
    pairs = pairs.with_columns(gap=_STAMP.diff(), previous_latency=_LATENCY.shift())
    pairs = pairs.filter(pl.col("sequence") == pl.col("sequence").shift())
    overlaps_as_ends = len(pairs.filter(_LATENCY - _GAP > _ROUNDING))
    if _is_clearly_more(len(pairs.filter(_PREVIOUS_LATENCY - _GAP > _ROUNDING)), overlaps_as_ends):
        return f"{sequence_noun} would otherwise overlap"
    # A log is written as its requests end. So if it is in the order of its stamps, they are ends, or else
    # somebody sorted it. The other two tests tell which.
    disorder_as_starts = len(rows.filter((_STAMP + _LATENCY).diff() < -_ROUNDING))
    is_sorted = _is_clearly_more(disorder_as_starts, len(rows.filter(_STAMP.diff() < 0)))
    if not is_sorted or overlaps_as_ends >= _FEWEST_CONFLICTS:
        return None
    if "label" in pairs and _slow_requests_are_late(pairs):
        return "the rows are in its order, and slow requests have late stamps"
    if _starts_are_steadier(rows["stamp"].to_numpy(), rows["latency"].to_numpy()):
        return "the rows are in its order, and only then do requests come at a steady pace"
    return None


def _is_clearly_more(conflicts: int, others: int) -> bool:
    return conflicts >= max(_FEWEST_CONFLICTS, _CLEAR_RATIO * others)


def _slow_requests_are_late(pairs: pl.DataFrame) -> bool:
    """Return whether the gap before a stamp grows with its own latency more than with the one before.

    Each label is taken by itself, since a script may pause longer before some requests than before others.
    """
    if len(pairs) < _FEWEST_GAPS:
        return False
    slower = _LATENCY - _PREVIOUS_LATENCY
    correlation = pl.corr(_GAP - _GAP.mean().over("label"), slower - slower.mean().over("label"))
    return bool(pairs.select(correlation.fill_nan(0)).item() * np.sqrt(len(pairs)) > _SIGNIFICANT)


def _starts_are_steadier(stamps: np.ndarray, latencies: np.ndarray) -> bool:
    """Return whether the stamps less their latencies are more evenly spaced than the stamps themselves.

    A slow spell leaves a hole and then a burst among the ends of requests, and none among their starts.
    """
    starts = stamps - latencies
    first, last = stamps.min(), starts.max()
    of_stamps, of_starts = (
        np.diff(np.sort(times[(first <= times) & (times <= last)])) for times in (stamps, starts)
    )
    if (count := min(len(of_stamps), len(of_starts))) < _FEWEST_GAPS:
        return False
    return bool(
        of_stamps.var() > of_starts.var() * np.exp(_SIGNIFICANT * _VARIANCE_RATIO_ERROR / np.sqrt(count))
    )
