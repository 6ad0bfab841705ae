"""Spans as a trace: the attempts of all edges are its rows, and each caller is a node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.attempts.log import AttemptLog
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.layout import Column, Layout
from analyzer.importers.tables.sheet import Notes, Sheet
from analyzer.support.errors import InputError
from analyzer.support.names import named
from analyzer.trace.metadata import Metadata
from analyzer.trace.parquet import provenance
from analyzer.trace.spans import NONE, Ending, Shown, Spans, selected, tops
from analyzer.trace.trace import LEFT_OUT, Trace

_ROLES = ("latency", "request_id", "attempt")
_LAYOUT = Layout(False, {role: Column(at, role) for at, role in enumerate(_ROLES)}, "gave_up", tool=True)


def _named(codes: np.ndarray, names: tuple[str, ...]) -> pl.Series:
    used = np.flatnonzero(np.bincount(codes + 1, minlength=len(names) + 1)[1:])
    words = pl.Series([*names, None], dtype=pl.String).cast(pl.Enum([names[at] for at in used]), strict=False)
    return words.gather(codes % (len(names) + 1))


def as_trace(spans: Spans, name: str, metadata: Metadata, notes: Notes, options: ReadOptions) -> Trace:
    attempts, visits, numbers = spans.attempts, spans.visits, spans.numbers()
    if not (shown := attempts.shown != Shown.ASSUMED).all():
        everyone, sent = np.arange(len(visits.start)), np.flatnonzero(shown)
        attempts, numbers = selected(visits, attempts, everyone, sent)[1], numbers[sent]
    count, ending = len(attempts.start), attempts.ending
    call = tops(attempts.previous)
    rows = pl.DataFrame(
        {
            "start": pl.Series(spans.origin + 1000 * np.rint(attempts.start * 1e6).astype(np.int64)).cast(
                pl.Datetime("ns", "UTC")
            ),
            "latency": (attempts.end - attempts.start).round(6),
            "client": _named(spans.service_of[visits.operation[attempts.visit]], spans.services),
            "line": np.arange(1, count + 1),
            "timed_out": ending == Ending.TIMED_OUT,
            "failed": ending >= Ending.FAILED,
            "request_id": pl.Series(call).hash() | 1,
            "attempt": numbers.clip(0, 30_000).astype(np.int16),
            "endpoint": pl.Series(spans.operations).gather(attempts.operation),
        }
    )
    if (attempts.address != NONE).any():
        rows = rows.with_columns(server=_named(attempts.address, spans.addresses))
    if (ending == Ending.CANCELLED).any():
        rows = rows.with_columns(cancelled=ending == Ending.CANCELLED)
    if attempts.denied.any():
        rows = rows.with_columns(denied=attempts.denied)
    if (visits.weight != 1).any():
        rows = rows.with_columns(weight=visits.weight[attempts.visit])
    for role, field in options.columns.items():
        if (role, field) == ("client", "server") and "server" in rows:
            rows = rows.with_columns(client=pl.col("server").cast(pl.String).fill_null("unknown"))
            rows = rows.with_columns(pl.col("client").cast(pl.Enum(rows["client"].unique().sort())))
        elif role in ("server", "endpoint") and field in ("", "-"):
            rows = rows.drop(role, strict=False)
        elif (role, field) != ("client", "service"):
            raise InputError(name, "spans take only client=server, server=- and endpoint=-", "--column")
    log = AttemptLog(name, False, ReadOptions())
    cells = rows.select("line", *_ROLES)
    log.add(Sheet(name, options, _LAYOUT, cells, "span", metadata=metadata, notes=notes), rows, "latency")
    return replace(log.trace(), spans=spans)


def again(trace: Trace, spans: Spans) -> Trace:
    """The trace with other spans, and all that its importer said."""
    return restored(spans, trace.name, {**trace.metadata, **provenance(trace)}, ReadOptions())


def restored(spans: Spans, name: str, metadata: Metadata, options: ReadOptions) -> Trace:
    notes = Notes()
    notes.skipped.update(metadata.get("skipped", {}))
    for warning in metadata.get("warnings", ()):
        notes.add(warning)
    kept: Metadata = {
        key: metadata[key] for key in ("source_format", "blind_spots", "graph") if key in metadata
    }
    return as_trace(spans, name, kept, notes, options)


def narrowed(trace: Trace, spans: Spans, options: ReadOptions) -> Trace:
    """--only and --exclude pick whole traces, by any operation or service in them."""
    visits, attempts, root = spans.visits, spans.attempts, spans.roots()
    names, count = [*spans.operations, *spans.services], len(spans.operations)

    def matching(patterns: Sequence[str], flag: str) -> np.ndarray:
        marks, found = np.zeros(len(names), bool), np.zeros(len(root), bool)
        for pattern in patterns:
            marks[named(pattern, names, flag, trace.name, "operation or service")] = True
        marks = marks[:count] | marks[count:][spans.service_of]
        found[root[marks[visits.operation]]] = found[root[attempts.visit[marks[attempts.operation]]]] = True
        return found[root]

    wanted = matching(options.only, "--only") if options.only else True
    kept = wanted & ~matching(options.exclude, "--exclude")
    if not (left := int(kept[attempts.visit].sum())):
        raise InputError(trace.name, "no call is left", "--exclude" if options.exclude else "--only")
    if kept.all():
        return trace
    warning = "what --only or --exclude leaves out is not replayed, though it may load the same services"
    skipped = {**trace.skipped, LEFT_OUT: len(attempts.start) - left}
    return again(replace(trace, skipped=skipped, warnings=(*trace.warnings, warning)), spans.trees(kept))
