"""Corrects clocks that disagree. An answered attempt encloses its visit, which bounds the clocks' offset."""

from collections import defaultdict, deque

import numpy as np
import polars as pl

from analyzer.importers.spans.conventions import SpanOutcome
from analyzer.importers.spans.repair.table import CLOCK_SLACK, CallDraft, RepairLog
from analyzer.trace.spans import NONE, Visibility

_NO_WAIT_QUANTILE = 0.1
"""This quantile of the gaps stands for a call that did not wait, and is safe from a few odd spans."""


def correct(draft: CallDraft, log: RepairLog) -> None:
    """Move all the spans of each replica by one offset, which is found from those of its callers."""
    visits = draft.visits
    attempts = draft.attempts
    host = (visits.service.astype(np.int64) << 32) | (visits.replica + 1)
    called = np.flatnonzero(visits.attempt != NONE)
    calling = visits.attempt[called]
    got_reply = (attempts.outcome[calling] >= SpanOutcome.CLIENT_ERROR) & (
        attempts.shown[calling] == Visibility.SPAN
    )
    calls = pl.DataFrame({"caller": host[attempts.visit[calling]], "callee": host[called]}).with_columns(
        way_there=visits.start[called] - attempts.start[calling],
        way_back=attempts.end[calling] - visits.end[called],
    )
    ways = pl.col("way_there", "way_back")
    edges = calls.filter(got_reply, pl.sum_horizontal(ways) >= 0).group_by("caller", "callee")
    is_skewed = pl.min_horizontal(ways.median()) < -CLOCK_SLACK / 2
    gaps = edges.agg(ways.quantile(_NO_WAIT_QUANTILE), is_skewed=is_skewed, calls=pl.len())
    if not gaps["is_skewed"].any():
        return
    offsets = _offsets(gaps, np.unique(host[visits.entry]).tolist())
    visit_shift = (
        pl.Series(host).replace_strict(offsets, default=0.0, return_dtype=pl.Float64).to_numpy().round(6)
    )
    timed_by = attempts.visit.copy()
    has_callee_times = np.isin(attempts.shown[calling], (Visibility.IMPLIED, Visibility.ASSUMED))
    timed_by[calling[has_callee_times]] = called[has_callee_times]
    for spans, shift in ((visits, visit_shift), (attempts, visit_shift[timed_by])):
        spans.start = spans.start + shift
        spans.end = spans.end + shift
        log.count("skewed clocks", shift != 0)


def _offsets(gaps: pl.DataFrame, entry_hosts: list[int]) -> dict[int, float]:
    """Return each host's offset, by a breadth-first search from the entries that takes busy edges first."""
    neighbours: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for caller, callee, way_there, way_back, is_skewed, _ in gaps.sort(
        "calls", "caller", "callee", descending=True
    ).rows():
        step = (way_back - way_there) / 2 if is_skewed else 0.0  # As in NTP, both ways are equally long.
        neighbours[caller].append((callee, step))
        neighbours[callee].append((caller, -step))
    offsets: dict[int, float] = {}
    for start in [*entry_hosts, *neighbours]:
        queue = deque([(start, 0.0)])
        while queue:
            host, offset = queue.popleft()
            if host not in offsets:
                offsets[host] = offset
                queue.extend((neighbour, offset + step) for neighbour, step in neighbours.get(host, ()))
    return offsets
