"""Captures, tables and traces, written as one trace."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from analyzer.importers import open_parts, stored
from analyzer.importers.capture import is_capture_file
from analyzer.importers.filters import apply_filters
from analyzer.importers.merge import merge
from analyzer.importers.options import ReadOptions
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.files import check_output
from analyzer.support.plain import as_json
from analyzer.support.threads import prefetch
from analyzer.trace.parquet import provenance, trace_writer
from analyzer.trace.rows import Event
from analyzer.trace.trace import Trace, in_time_order


@dataclass(frozen=True, kw_only=True)
class Conversion:
    frames: int
    """All frames of the captures, whether TCP or not."""
    transmissions: int
    bytes: int
    duplicates: int
    """Segments with payload that were captured more than once. They are not among the transmissions."""
    skipped: Mapping[str, int]
    nodes: int
    rows: int
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return dict(as_json(self))


def convert(sources: Sequence[Path | Trace], output: Path, options: ReadOptions) -> Conversion:
    """Write the inputs as one trace in time order. On any error, `output` is left as it was."""
    if not sources:
        raise InputError(output, "there is no input to convert")
    paths = [source for source in sources if isinstance(source, Path)]
    check_output(output, paths)
    if options.join:
        paths = list(filter(stored.has_content, paths)) or paths
    # For each input, the files that it unpacks to, and the paths that the user named.
    inputs = [(stored.unpack(path, options.join), [path]) for path in paths]
    files = [part for parts, _ in inputs for part in parts]
    stored.refuse_repeats(files)
    check_output(output, files)
    captures = [path for path in files if is_capture_file(path)]
    # The spans of one request may lie in any of the files.
    all_spans = len(files) > 1 and not captures and _all_hold_spans(files, options)
    if all_spans or (options.join and len(captures) < len(files)):
        inputs = [(files, list(paths))]
        captures = []
    traces = [source for source in sources if isinstance(source, Trace)]
    frames = duplicates = 0
    if captures:
        from analyzer.importers.capture.reader import check_format, read_captures  # numba is slow to import.

        if len(captures) == len(files):
            check_format(captures[0], options)
        for capture in read_captures(captures, options):
            traces.append(capture.trace)
            frames += capture.frames
            duplicates += capture.duplicates
    traces += [open_parts(parts, options, named) for parts, named in inputs if set(parts) - set(captures)]
    trace = apply_filters(traces[0] if len(traces) == 1 else merge(traces), options)
    written = in_time_order(trace, lambda ordered: _write(ordered, output))
    return Conversion(
        frames=frames,
        transmissions=written["transmissions"],
        bytes=written["bytes"],
        duplicates=duplicates,
        skipped=dict(trace.skipped),
        nodes=len(trace.nodes),
        rows=written["rows"],
        warnings=trace.warnings,
    )


def _all_hold_spans(files: Sequence[Path], options: ReadOptions) -> bool:
    from analyzer.importers.spans.detection import detect_span_format  # It imports polars, which is slow.

    return all(detect_span_format(path, options) for path in files)


def _write(trace: Trace, output: Path) -> Counter[str]:
    """Write the trace, and return its counts of `rows`, `transmissions` and `bytes`."""
    if trace.spans is not None:
        from analyzer.importers.spans.stored import write

        attempts = len(trace.spans.attempts.start)
        return Counter(rows=write(trace, output), transmissions=attempts, bytes=attempts)
    written: Counter[str] = Counter()
    size = 0.0
    with (
        trace_writer(
            output, {**trace.metadata, **provenance(trace)}, servers=trace.servers, endpoints=trace.endpoints
        ) as writer,
        progress.task("Writing", trace.rows) as advance,
    ):

        def prepared() -> Iterator[pa.RecordBatch]:
            nonlocal size
            for rows in trace.batches():
                sent = rows.event == int(Event.TX)
                written.update(rows=len(sent), transmissions=int(np.count_nonzero(sent)))
                size += float(np.where(sent, rows.size, 0).sum())
                yield writer.prepare(rows, trace.nodes)

        for batch in prefetch(prepared()):
            writer.append(batch)
            advance(batch.num_rows)
    written["bytes"] = round(size)
    return written
