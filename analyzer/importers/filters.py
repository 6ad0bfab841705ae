"""Applies to a trace of any source the cleaning of names, and --only, --exclude and --sample-rate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from analyzer.importers.cleaning import with_clean_names
from analyzer.importers.options import LARGEST_WEIGHT, LOOKS_SAMPLED, ReadOptions
from analyzer.support.errors import InputError, quoted
from analyzer.support.names import named
from analyzer.trace.rows import NO_SEQ, Event, Rows
from analyzer.trace.trace import LEFT_OUT, Trace, renumbering


def apply_filters(trace: Trace, options: ReadOptions) -> Trace:
    trace = with_clean_names(trace)
    if options.sample_rate is not None:
        trace = _with_sample_rate(trace, options.sample_rate)
    if not options.only and not options.exclude:
        return trace
    if trace.spans is None:
        return _filter_attempts(trace, options)
    from analyzer.importers.spans.flat import filter_traces

    return filter_traces(trace, trace.spans, options)


def attempt_keys(node: np.ndarray, seq: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash that stands for each attempt's node and seq."""
    return seq.astype(np.uint64) + node.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def _with_sample_rate(trace: Trace, rate: float) -> Trace:
    if not 1 / LARGEST_WEIGHT <= rate <= LARGEST_WEIGHT:
        cause = f"{quoted(rate)} is impossible: it is the share that was kept, above 0, such as 0.1 or 10%"
        raise InputError(trace.name, cause, "--sample-rate")
    trace = replace(
        trace,
        warnings=tuple(text for text in trace.warnings if not text.startswith(LOOKS_SAMPLED)),
        metadata={key: value for key, value in trace.metadata.items() if key != "looks_sampled"},
    )
    if trace.sample_rate:
        return replace(
            trace, warnings=(*trace.warnings, "it gives its own sample rates, so --sample-rate is not used")
        )
    if not trace.of_requests:
        raise InputError(trace.name, "only a log of requests can be a sample", "--sample-rate")
    if rate == 1:
        return trace
    weight = float(max(rate, 1 / rate))
    return replace(
        trace,
        spans=trace.spans and trace.spans.weighted(weight),
        read=lambda: (rows._replace(weight=np.full(len(rows.time), weight)) for rows in trace.read()),
        metadata=trace.metadata | {"sample_rate": 1 / weight},
    )


def _filter_attempts(trace: Trace, options: ReadOptions) -> Trace:
    """Return the trace without the attempts that are not wanted, and without the names that only they had."""
    only_endpoints, only_clients = _matching(trace, options.only, "--only")
    excluded_endpoints, excluded_clients = _matching(trace, options.exclude, "--exclude")
    names = {"node": trace.nodes, "server": trace.servers, "endpoint": trace.endpoints}
    is_used = {column: np.zeros(len(names[column]) + 1, bool) for column in names}
    unwanted_keys = []
    total = 0
    for rows in trace.read():
        is_sent = rows.event == int(Event.TX)
        unwanted = excluded_endpoints[rows.endpoint] | excluded_clients[rows.node]
        if options.only:
            unwanted |= ~(only_endpoints[rows.endpoint] | only_clients[rows.node])
        unwanted_keys.append(attempt_keys(rows.node, rows.seq)[is_sent & unwanted])
        total += int(np.count_nonzero(is_sent))
        for column in names:
            is_used[column][getattr(rows, column)[is_sent & ~unwanted]] = True
    dropped = np.sort(np.concatenate(unwanted_keys))
    if len(dropped) == total:
        raise InputError(trace.name, "no request is left", "--exclude" if options.exclude else "--only")
    if not len(dropped):
        return trace
    kept_names = {column: tuple(compress(names[column], is_used[column])) for column in names}
    new_numbers = {column: renumbering(names[column], kept_names[column]) for column in names}

    def read() -> Iterator[Rows]:
        for rows in trace.read():
            keys = attempt_keys(rows.node, rows.seq)
            is_dropped = (dropped.take(dropped.searchsorted(keys), mode="clip") == keys) & (
                rows.seq != NO_SEQ
            )
            rows = rows.take(~is_dropped & ((rows.node < 0) | is_used["node"][rows.node]))
            yield rows._replace(**{column: new_numbers[column][getattr(rows, column)] for column in names})

    warning = "what --only or --exclude leaves out is not replayed, though it may load the same server"
    return replace(
        trace,
        nodes=kept_names["node"],
        servers=kept_names["server"],
        endpoints=kept_names["endpoint"],
        rows=round(trace.rows * (1 - len(dropped) / total)),
        read=read,
        skipped={**trace.skipped, LEFT_OUT: len(dropped)},
        warnings=(*trace.warnings, warning),
    )


def _matching(trace: Trace, patterns: Sequence[str], flag: str) -> list[np.ndarray]:
    """Return which endpoints match, and which clients. Each array ends in False, for rows that have none."""
    names = [*trace.endpoints, *trace.nodes]
    matches = np.zeros(len(names), bool)
    for pattern in patterns:
        matches[named(pattern, names, flag, trace.name, "endpoint or client")] = True
    return [np.append(part, False) for part in np.split(matches, [len(trace.endpoints)])]
