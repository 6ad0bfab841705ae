"""Rows that a log has twice, as where rotated parts overlap or a batch was sent again.

Two requests may be alike by chance. So a row is a repeat only if it has the id of its double, or if the rows
around it are also those around its double.
"""

import numpy as np
import polars as pl

from analyzer.support.spool import Columns

_COMPARED = ("start", "latency", "client", "endpoint", "server", "attempt", "timed_out", "failed", "size")
_LEAST_RUN = 5
"""Different times in a run of repeats, which is at least half of the rows in its lines."""


def find_repeats(window: Columns, ids_differ: bool) -> np.ndarray:
    """The places of the later doubles. Rows that are alike are neighbours, in the order of their lines."""
    starts, lengths = window["start"], window["latency"]
    later = np.flatnonzero((starts[1:] == starts[:-1]) & ~(lengths[1:] > lengths[:-1])) + 1
    for column in (window[name] for name in _COMPARED if name in window):
        one, other = column[later], column[later - 1]
        later = later[(one == other) | ((one != one) & (other != other))]
    sure = np.zeros(len(later), bool)
    if ids_differ and "request_id" in window:
        ids = window["request_id"]
        sure = (ids[later] == ids[later - 1]) & (ids[later] != 0)
    if len(later) - np.count_nonzero(sure) < _LEAST_RUN:
        return later[sure]
    lines, line, distance = window["line"], pl.col("line"), pl.col("distance")
    pairs = pl.DataFrame(
        {"line": lines[later], "distance": np.diff(lines)[later - 1], "start": starts[later]}
    )
    runs = (
        pairs.filter(distance >= _LEAST_RUN)
        .sort("distance", "line")
        .group_by(run=((distance.diff() != 0) | (line.diff() > distance)).fill_null(True).cum_sum())
        .agg(
            low=line.min(),
            high=line.max(),
            count=pl.len(),
            times=pl.col("start").n_unique(),
            distance=distance.first(),
        )
        .filter(pl.col("times") >= _LEAST_RUN, pl.col("high") - pl.col("low") < distance)
    )
    ordered = np.sort(lines) if len(runs) else lines
    low, high = runs["low"].to_numpy(), runs["high"].to_numpy()
    dense = 2 * runs["count"].to_numpy() >= ordered.searchsorted(high, "right") - ordered.searchsorted(low)
    begun = np.sort(low[dense]).searchsorted(lines[later], "right")
    inside = begun > np.sort(high[dense]).searchsorted(lines[later])
    return later[sure | inside]
