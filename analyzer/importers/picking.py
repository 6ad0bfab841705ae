"""What applies to a trace of any source: clean names, and the flags --only, --exclude and --sample-rate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from analyzer.importers.cleaning import cleaned
from analyzer.importers.options import LOOKS_SAMPLED, RAREST, ReadOptions
from analyzer.support.errors import InputError, quoted
from analyzer.support.names import named
from analyzer.trace.rows import NO_SEQ, Event, Rows
from analyzer.trace.trace import LEFT_OUT, Trace, renumbering


def picked(trace: Trace, options: ReadOptions) -> Trace:
    trace = cleaned(trace)
    if options.sample_rate is not None:
        trace = _weighted(trace, options.sample_rate)
    if not options.only and not options.exclude:
        return trace
    if trace.spans is None:
        return _narrowed(trace, options)
    from analyzer.importers.spans.flat import narrowed

    return narrowed(trace, trace.spans, options)


def _weighted(trace: Trace, rate: float) -> Trace:
    if not 1 / RAREST <= rate <= RAREST:
        cause = f"{quoted(rate)} is impossible: it is the share that was kept, above 0, such as 0.1 or 10%"
        raise InputError(trace.name, cause, "--sample-rate")
    warnings = tuple(text for text in trace.warnings if not text.startswith(LOOKS_SAMPLED))
    metadata = {key: value for key, value in trace.metadata.items() if key != "looks_sampled"}
    if trace.sample_rate:
        warnings += ("it gives its own sample rates, so --sample-rate is not used",)
    elif not trace.of_requests:
        raise InputError(trace.name, "only a log of requests can be a sample", "--sample-rate")
    if trace.sample_rate or rate == 1:
        return replace(trace, metadata=metadata, warnings=warnings)
    weight = max(rate, 1 / rate)
    return replace(
        trace,
        spans=trace.spans and trace.spans.weighted(weight),
        read=lambda: (rows._replace(weight=np.full(len(rows.time), float(weight))) for rows in trace.read()),
        metadata=metadata | {"sample_rate": 1 / weight},
        warnings=warnings,
    )


def _narrowed(trace: Trace, options: ReadOptions) -> Trace:
    only, excluded = _matching(trace, options.only, "--only"), _matching(trace, options.exclude, "--exclude")
    columns = {"node": trace.nodes, "server": trace.servers, "endpoint": trace.endpoints}
    used = {column: np.zeros(len(names) + 1, bool) for column, names in columns.items()}
    parts, total = [], 0
    for rows in trace.read():
        sent = rows.event == int(Event.TX)
        unwanted = excluded[0][rows.endpoint] | excluded[1][rows.node]
        if options.only:
            unwanted |= ~(only[0][rows.endpoint] | only[1][rows.node])
        parts.append(_keys(rows)[sent & unwanted])
        total += int(np.count_nonzero(sent))
        for column, marks in used.items():
            marks[getattr(rows, column)[sent & ~unwanted]] = True
    dropped = np.sort(np.concatenate(parts))
    if len(dropped) == total:
        raise InputError(trace.name, "no request is left", "--exclude" if options.exclude else "--only")
    if not len(dropped):
        return trace
    left = {column: tuple(compress(names, used[column])) for column, names in columns.items()}
    numbers = {column: renumbering(names, left[column]) for column, names in columns.items()}

    def read() -> Iterator[Rows]:
        for rows in trace.read():
            keys = _keys(rows)
            gone = (dropped.take(dropped.searchsorted(keys), mode="clip") == keys) & (rows.seq != NO_SEQ)
            rows = rows.take(~gone & ((rows.node < 0) | used["node"][rows.node]))
            yield rows._replace(**{column: new[getattr(rows, column)] for column, new in numbers.items()})

    warning = "what --only or --exclude leaves out is not replayed, though it may load the same server"
    return replace(
        trace,
        nodes=left["node"],
        servers=left["server"],
        endpoints=left["endpoint"],
        rows=round(trace.rows * (1 - len(dropped) / total)),
        read=read,
        skipped={**trace.skipped, LEFT_OUT: len(dropped)},
        warnings=(*trace.warnings, warning),
    )


def _matching(trace: Trace, patterns: Sequence[str], flag: str) -> list[np.ndarray]:
    """Marks by endpoint and by client. Each has one more at its end, for the rows that have none."""
    names = [*trace.endpoints, *trace.nodes]
    marks = np.zeros(len(names), bool)
    for pattern in patterns:
        marks[named(pattern, names, flag, trace.name, "endpoint or client")] = True
    return [np.append(part, False) for part in np.split(marks, [len(trace.endpoints)])]


def _keys(rows: Rows) -> np.ndarray:
    return rows.seq.astype(np.uint64) + rows.node.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
