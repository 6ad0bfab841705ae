"""Clocks that disagree. An answered attempt encloses its visit, which bounds the offset of their clocks."""

from collections import defaultdict, deque

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import Said
from analyzer.importers.spans.repair.table import SLACK, Draft, Repairs
from analyzer.trace.spans import NONE, Shown

_QUICKEST = 0.1
"""The quantile of the gaps that stands for a call with no wait, and is safe from a few odd spans."""


def correct(draft: Draft, repairs: Repairs) -> None:
    """Each replica has one offset, which is found from its callers' and moves all its spans alike."""
    visits, attempts = draft.visits, draft.attempts
    host = visits.service.astype(np.int64) << 32 | visits.replica + 1
    rows = np.flatnonzero(visits.attempt != NONE)
    asked = visits.attempt[rows]
    usable = (attempts.said[asked] >= Said.DENIED) & (attempts.shown[asked] == Shown.SPAN)
    pairs = pl.DataFrame({"caller": host[attempts.visit[asked]], "callee": host[rows]}).with_columns(
        before=visits.start[rows] - attempts.start[asked], after=attempts.end[asked] - visits.end[rows]
    )
    pairs = pairs.filter(usable, pl.col("before") + pl.col("after") >= 0)
    gaps = pl.col("before", "after")
    edges = pairs.group_by("caller", "callee")
    bounds = edges.agg(gaps.quantile(_QUICKEST), count=pl.len(), worst=pl.min_horizontal(gaps.median()))
    if not (bounds["worst"] < -SLACK / 2).any():
        return
    steps: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for caller, callee, before, after, _, worst in bounds.sort(
        "count", "caller", "callee", descending=True
    ).rows():
        # As NTP does, take the way there to be as long as the way back.
        step = (after - before) / 2 if worst < -SLACK / 2 else 0.0
        steps[caller].append((callee, step))
        steps[callee].append((caller, -step))
    offsets: dict[int, float] = {}
    for first in [*np.unique(host[visits.entry]).tolist(), *steps]:
        queue = deque([(first, 0.0)])
        while queue:
            here, offset = queue.popleft()
            if here not in offsets:
                offsets[here] = offset
                queue.extend((there, offset + step) for there, step in steps.get(here, ()))
    shift = pl.Series(host).replace_strict(offsets, default=0.0, return_dtype=pl.Float64).to_numpy().round(6)
    timed_by = attempts.visit.copy()
    implied = np.isin(attempts.shown[asked], (Shown.IMPLIED, Shown.ASSUMED))
    timed_by[asked[implied]] = rows[implied]
    for spans, own in ((visits, shift), (attempts, shift[timed_by])):
        spans.start, spans.end = spans.start + own, spans.end + own
        repairs.count("skewed clocks", own != 0)
