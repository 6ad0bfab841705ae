"""Finds the rows that a log has twice, as where rotated parts overlap or a batch was sent again.

Two requests may be alike by chance. So a row is a duplicate only if it has its original's id, or if the rows
around it are also those around its original.
"""

import numpy as np
import polars as pl

from analyzer.support.spool import Columns

_COMPARED = ("start", "latency", "client", "endpoint", "server", "attempt", "timed_out", "failed", "size")
_SHORTEST_RUN = 5
"""A copied stretch of a log has rows with at least so many different starts."""


def find_duplicates(window: Columns, ids_are_unique: bool) -> np.ndarray:
    """Return the indices of the later copies. Equal rows must be neighbours, in the order of their lines."""
    starts = window["start"]
    latencies = window["latency"]
    copies = np.flatnonzero((starts[1:] == starts[:-1]) & ~(latencies[1:] > latencies[:-1])) + 1
    for column in (window[name] for name in _COMPARED if name in window):
        copy, original = column[copies], column[copies - 1]
        copies = copies[(copy == original) | (np.isnan(copy) & np.isnan(original))]
    has_same_id = np.zeros(len(copies), bool)
    if ids_are_unique and "request_id" in window:
        ids = window["request_id"]
        has_same_id = (ids[copies] == ids[copies - 1]) & (ids[copies] != 0)
    if np.count_nonzero(~has_same_id) < _SHORTEST_RUN:
        return copies[has_same_id]
    return copies[has_same_id | _in_copied_stretch(window["line"], starts, copies)]


def _in_copied_stretch(lines: np.ndarray, starts: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Return which copies lie in a stretch of lines that mostly repeat those at one distance before them."""
    line = pl.col("line")
    distance = pl.col("distance")
    pairs = pl.DataFrame(
        {"line": lines[copies], "distance": np.diff(lines)[copies - 1], "start": starts[copies]}
    )
    starts_run = ((distance.diff() != 0) | (line.diff() > distance)).fill_null(True)
    runs = (
        pairs.filter(distance >= _SHORTEST_RUN)
        .sort("distance", "line")
        .group_by(run=starts_run.cum_sum())
        .agg(distance.first(), low=line.min(), high=line.max(), copies=pl.len(), starts=pl.n_unique("start"))
        .filter(pl.col("starts") >= _SHORTEST_RUN, pl.col("high") - pl.col("low") < distance)
    )
    all_lines = np.sort(lines) if len(runs) else lines
    low, high = runs["low"].to_numpy(), runs["high"].to_numpy()
    is_mostly_copied = 2 * runs["copies"].to_numpy() >= all_lines.searchsorted(
        high, "right"
    ) - all_lines.searchsorted(low)
    runs_begun = np.sort(low[is_mostly_copied]).searchsorted(lines[copies], "right")
    runs_ended = np.sort(high[is_mostly_copied]).searchsorted(lines[copies])
    return runs_begun > runs_ended
