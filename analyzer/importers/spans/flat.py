"""Makes a trace of repaired spans: its rows are the attempts over all edges, and each caller is a node."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from analyzer.importers.attempts.builder import build_trace
from analyzer.importers.attempts.collector import AttemptCollector
from analyzer.importers.options import ReadOptions
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.layout import NO_COLUMN, TableColumn, TableLayout
from analyzer.importers.tables.notes import ReadingNotes
from analyzer.importers.tables.requests import LAST_ATTEMPT_NUMBER
from analyzer.support.errors import InputError
from analyzer.support.names import named
from analyzer.trace.metadata import Metadata
from analyzer.trace.parquet import provenance
from analyzer.trace.spans import NONE, Ending, Spans, Visibility, chain_ends, selected
from analyzer.trace.trace import LEFT_OUT, Trace

_ROLES = ("latency", "request_id", "attempt")
_LAYOUT = TableLayout(
    columns={role: TableColumn(0, role) for role in _ROLES}, end_meaning="gave_up", is_tool_log=True
)


def names_at(codes: np.ndarray, names: Sequence[str]) -> pl.Series:
    """Return the name that each code stands for, and null for `NONE`."""
    return pl.Series([*names, None], dtype=pl.String).gather(codes.astype(np.int64) % (len(names) + 1))


def trace_of_spans(
    spans: Spans, name: str, metadata: Metadata, notes: ReadingNotes, options: ReadOptions
) -> Trace:
    rows = _attempt_rows(spans)
    for role, field in options.columns.items():
        if (role, field) == ("client", "server") and "server" in rows:
            rows = rows.with_columns(client=_as_enum(rows["server"].cast(pl.String).fill_null("unknown")))
        elif role in ("server", "endpoint") and field in NO_COLUMN:
            rows = rows.drop(role, strict=False)
        elif (role, field) != ("client", "service"):
            raise InputError(name, "spans take only client=server, server=- and endpoint=-", "--column")
    file = InputFile(name, options, _LAYOUT, noun="span", metadata=metadata, notes=notes)
    collector = AttemptCollector(name, ReadOptions())
    collector.add(file.chunk(rows.select("line", *_ROLES)), rows, end_role="latency")
    return replace(build_trace(collector), spans=spans)


def trace_of_stored_spans(spans: Spans, name: str, metadata: Metadata, options: ReadOptions) -> Trace:
    """Return a trace of spans that were repaired earlier, with the warnings that `metadata` kept of that."""
    notes = ReadingNotes()
    notes.skipped.update(metadata.get("skipped", {}))
    for warning in metadata.get("warnings", ()):
        notes.warn(warning)
    kept: Metadata = {
        key: metadata[key] for key in ("source_format", "blind_spots", "graph") if key in metadata
    }
    return trace_of_spans(spans, name, kept, notes, options)


def filter_traces(trace: Trace, spans: Spans, options: ReadOptions) -> Trace:
    """Apply --only and --exclude, which pick whole traces by any operation or service in them."""
    visits = spans.visits
    attempts = spans.attempts
    root = spans.roots()
    names = [*spans.operations, *spans.services]

    def visits_in_matching_traces(patterns: Sequence[str], flag: str) -> np.ndarray:
        is_named = np.zeros(len(names), bool)
        for pattern in patterns:
            is_named[named(pattern, names, flag, trace.name, "operation or service")] = True
        operations, services = np.split(is_named, [len(spans.operations)])
        operations = operations | services[spans.service_of]
        matching = np.r_[
            root[operations[visits.operation]], root[attempts.visit[operations[attempts.operation]]]
        ]
        return np.isin(root, matching)

    wanted = visits_in_matching_traces(options.only, "--only") if options.only else True
    kept = wanted & ~visits_in_matching_traces(options.exclude, "--exclude")
    if not (kept_attempts := int(kept[attempts.visit].sum())):
        raise InputError(trace.name, "no call is left", "--exclude" if options.exclude else "--only")
    if kept.all():
        return trace
    warning = "what --only or --exclude leaves out is not replayed, though it may load the same services"
    skipped = {**trace.skipped, LEFT_OUT: len(attempts.start) - kept_attempts}
    notes = provenance(replace(trace, skipped=skipped, warnings=(*trace.warnings, warning)))
    return trace_of_stored_spans(spans.trees(kept), trace.name, {**trace.metadata, **notes}, ReadOptions())


def _attempt_rows(spans: Spans) -> pl.DataFrame:
    """Return the attempts that some span shows, with the columns that `AttemptCollector` takes."""
    visits = spans.visits
    attempts = spans.attempts
    numbers = spans.numbers()
    if len(shown := np.flatnonzero(attempts.shown != Visibility.ASSUMED)) < len(numbers):
        _, attempts = selected(visits, attempts, np.arange(len(visits.start)), shown)
        numbers = numbers[shown]
    nanoseconds = spans.origin + 1000 * np.rint(attempts.start * 1e6).astype(np.int64)
    columns = {
        "start": pl.Series(nanoseconds).cast(pl.Datetime("ns", "UTC")),
        "latency": (attempts.end - attempts.start).round(6),
        "client": _as_enum(names_at(spans.service_of[visits.operation[attempts.visit]], spans.services)),
        "line": np.arange(1, len(numbers) + 1),
        "timed_out": attempts.ending == Ending.TIMED_OUT,
        "failed": attempts.ending >= Ending.FAILED,
        "request_id": pl.Series(chain_ends(attempts.previous)).hash() | 1,
        "attempt": numbers.clip(0, LAST_ATTEMPT_NUMBER).astype(np.int16),
        "endpoint": names_at(attempts.operation, spans.operations),
    }
    if (attempts.address != NONE).any():
        columns["server"] = _as_enum(names_at(attempts.address, spans.addresses))
    if (cancelled := attempts.ending == Ending.CANCELLED).any():
        columns["cancelled"] = cancelled
    if attempts.denied.any():
        columns["denied"] = attempts.denied
    if (visits.weight != 1).any():
        columns["weight"] = visits.weight[attempts.visit]
    return pl.DataFrame(columns)


def _as_enum(names: pl.Series) -> pl.Series:
    return names.cast(pl.Enum(names.unique().drop_nulls().sort()))
