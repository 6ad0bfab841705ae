"""From the table of spans to visits and attempts. Each step counts the spans that it touches."""

from collections.abc import Sequence

import polars as pl

from analyzer.importers.spans.repair import callees, calls, hidden, kinds, rows, skew, tree
from analyzer.importers.spans.repair.table import Repairs
from analyzer.trace.spans import Spans


def repair(frame: pl.DataFrame, repairs: Repairs, only: str, routes: Sequence[str]) -> Spans | None:
    """None if no span is of a call. With `only` as "server" or "all", those spans are taken for the calls."""
    frame = rows.without_repeats(frame, repairs)
    frame = rows.with_parts_merged(frame, repairs)
    table = tree.linked(frame, repairs)
    table = tree.without_impossible(table, repairs)
    roles = kinds.as_calls(table, only) if only else kinds.settle(table, repairs)
    draft = kinds.with_missing_parents(table, roles, repairs)
    if not len(draft.attempts):
        return None
    skew.correct(draft, repairs)
    hidden.split(draft, repairs)
    callees.name(draft, repairs)
    calls.settle_endings(draft)
    return callees.finish(draft, calls.link(draft, repairs), repairs, routes)
