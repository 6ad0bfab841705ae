"""Turns the table of spans into visits and attempts. Each step counts the spans that it touches."""

from collections.abc import Sequence

import polars as pl

from analyzer.importers.spans.repair import (
    callees,
    calls,
    duplicates,
    inner_retries,
    kinds,
    operations,
    skew,
    tree,
)
from analyzer.importers.spans.repair.table import RepairLog
from analyzer.trace.spans import Spans


def repair(rows: pl.DataFrame, log: RepairLog, call_kind: str, routes: Sequence[str]) -> Spans | None:
    """Return the repaired spans, or None if none is of a call.

    A `call_kind` of "server" or "all" takes those spans for the calls, in place of the client spans.
    """
    rows = duplicates.drop_duplicates(rows, log)
    rows = duplicates.merge_parts(rows, log)
    table = tree.link_parents(rows, log)
    tree.drop_impossible(table, log)
    roles = kinds.take_as_calls(table, call_kind) if call_kind else kinds.classify(table, log)
    draft = kinds.add_missing_parents(table, roles, log)
    if not len(draft.attempts):
        return None
    skew.correct(draft, log)
    inner_retries.split(draft, log)
    callees.identify(draft, log)
    calls.decide_endings(draft)
    calls.link_retries(draft, log)
    return operations.finish(draft, log, routes)
