"""Every supported input, opened as a trace. A file is told by its content, never by its name."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analyzer.importers.options import ReadOptions
from analyzer.support.files import read_head

if TYPE_CHECKING:
    import pyarrow as pa

    from analyzer.trace.trace import Trace

# Each reader is imported when its kind of input turns up: polars and numba are slow to import.


def open_trace(source: Any, options: ReadOptions) -> "Trace":
    """Open a path, or a frame that speaks Arrow (polars, pyarrow, pandas)."""
    if not isinstance(source, str | os.PathLike):
        return _without_flows(_open_frame(source, options), options)
    from analyzer.trace import parquet

    path = Path(source)
    if read_head(path, len(parquet.MAGIC)) == parquet.MAGIC:
        if is_trace_file(path, options):
            return _without_flows(parquet.read_parquet(path), options)
    else:
        from analyzer.importers import capture

        if capture.is_capture_file(path):
            return capture.read_capture(path, options)
    from analyzer.importers.tables import read_table

    return _without_flows(read_table(path, options), options)


def _without_flows(trace: "Trace", options: ReadOptions) -> "Trace":
    if not options.flows and options.group == "flow":
        return trace
    return replace(
        trace,
        warnings=(*trace.warnings, "--flow and --group apply only to captures, so all nodes were kept."),
    )


def is_trace_file(path: Path, options: ReadOptions) -> bool:
    """Whether a Parquet file is in the trace format, and not some other table."""
    from analyzer.trace import parquet

    with parquet.parquet_errors(path):
        return _is_trace(parquet.open_parquet(path).schema_arrow, options)


def _open_frame(frame: Any, options: ReadOptions) -> "Trace":
    import pyarrow as pa

    from analyzer.trace.columns import trace_from_table

    frame = frame.collect() if hasattr(frame, "collect") else frame
    if not isinstance(frame, pa.Table) and not hasattr(frame, "__arrow_c_stream__"):
        raise TypeError(f"expected a path, or a polars or Arrow frame, not {type(frame).__name__}")
    table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
    if _is_trace(table.schema, options):
        return trace_from_table(table, "<frame>")
    from analyzer.importers.tables import read_frame

    return read_frame(table, "<frame>", options)


def _is_trace(schema: "pa.Schema", options: ReadOptions) -> bool:
    """Whether the columns are the trace format's, with no need of the table importer."""
    from analyzer.trace.columns import REQUIRED, is_text

    if options.columns or options.time_unit or any(schema.names.count(name) != 1 for name in REQUIRED):
        return False
    return not is_text(schema.field("time").type)
