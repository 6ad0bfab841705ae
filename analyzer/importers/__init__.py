"""Opens every supported input as a trace. A file is recognised by its content, never by its name."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analyzer.importers.options import ReadOptions
from analyzer.support.errors import InputError
from analyzer.support.files import read_head

if TYPE_CHECKING:
    import pyarrow as pa

    from analyzer.trace.trace import Trace

_CAPTURE = "a capture"
_PARQUET = "a Parquet file"
_STORED_TRACE = "a stored trace"
_SPANS = "spans"
_TYPED_TABLE = "a table with types"
_TEXT = "a log or a table"
_TABLE_FLAGS = ("--format", "--route", "--answered", "--column", "--time-unit", "--decimal", "--date-order")
_USABLE_FLAGS = {
    _CAPTURE: ("--format", "--flow", "--group"),
    _STORED_TRACE: (),
    _SPANS: ("--format", "--route", "--answered", "--column", "--encoding"),
    _TYPED_TABLE: _TABLE_FLAGS,
    _TEXT: (*_TABLE_FLAGS, "--encoding", "--log-format"),
}
_FRAME_NAME = "<frame>"

# Each reader is imported when its kind of input turns up, since polars and numba are slow to import.


def open_trace(source: Any, options: ReadOptions) -> "Trace":
    """Open a path, a list of the parts of one trace, or a frame that speaks Arrow (polars, pandas)."""
    from analyzer.importers.filters import apply_filters

    is_list = isinstance(source, list | tuple)
    if not is_list and not isinstance(source, str | os.PathLike):
        return apply_filters(_open_frame(source, options), options)
    from analyzer.importers import stored

    paths = list(map(Path, source if is_list else [source]))
    if not paths:
        raise InputError("--join", "there is no file to read")
    paths = list(filter(stored.has_content, paths)) or paths
    parts = [part for path in paths for part in stored.unpack(path, is_list or options.join)]
    stored.refuse_repeats(parts)
    return apply_filters(open_parts(parts, options, paths), options)


def open_parts(parts: Sequence[Path], options: ReadOptions, named: Sequence[Path]) -> "Trace":
    """Return one trace of the files that `unpack` found in the paths that the user `named`."""
    folders = [path for path in named if os.path.isdir(path)]
    name = str(named[0] if len(named) == 1 and (folders or len(parts) > 1) else parts[0])
    kind = _kind_of_file(parts[0])
    for part in parts[1:]:
        if (other_kind := _kind_of_file(part)) != kind:
            cause = f"it is {other_kind} and {parts[0]} is {kind}, so they are not parts of one trace"
            raise InputError(part, f"{cause}; convert, without --join, merges such files")
    if kind == _CAPTURE:
        return _warn_of_unused_flags(_open_captures(parts, options), options, _CAPTURE)
    if kind == _PARQUET:
        return _open_parquet(parts, folders, name, options)
    from analyzer.importers.spans.detection import TABLE, detect_span_format

    if span_format := detect_span_format(parts[0], options):
        from analyzer.importers.spans.reader import read_span_files

        trace = read_span_files(parts, span_format, name, options)
        return _warn_of_unused_flags(trace, options, _TEXT if span_format == TABLE else _SPANS)
    from analyzer.importers.text_files import read_text_files

    return _warn_of_unused_flags(read_text_files(parts, folders, name, options), options, _TEXT)


def _kind_of_file(path: Path) -> str:
    from analyzer.trace import parquet

    if read_head(path, len(parquet.MAGIC)) == parquet.MAGIC:
        return _PARQUET
    from analyzer.importers.capture import is_capture_file

    return _CAPTURE if is_capture_file(path) else "text"


def _open_captures(parts: Sequence[Path], options: ReadOptions) -> "Trace":
    from analyzer.importers.capture import read_capture
    from analyzer.importers.capture.reader import check_format, read_captures

    check_format(parts[0], options)
    if len(parts) == 1:
        return read_capture(parts[0], options)
    from analyzer.importers.merge import merge

    traces = [capture.trace for capture in read_captures(parts, options)]
    return traces[0] if len(traces) == 1 else merge(traces)


def _open_parquet(parts: Sequence[Path], folders: Sequence[Path], name: str, options: ReadOptions) -> "Trace":
    from analyzer.trace import parquet
    from analyzer.trace.dataset import Dataset

    dataset = Dataset(parts, folders, name)
    if _holds_spans(dataset.schema, options):
        from analyzer.importers.spans.reader import read_typed_spans

        batches = dataset.batches(dataset.schema.names, ())
        trace = read_typed_spans(batches, dataset.schema, dataset.metadata, name, options)
        return _warn_of_unused_flags(trace, options, _TYPED_TABLE)
    if not _has_trace_columns(dataset.schema, options):
        from analyzer.importers.tables.reader import read_dataset

        return _warn_of_unused_flags(read_dataset(dataset, options), options, _TYPED_TABLE)
    options.check_for_stored_trace(name)
    if dataset.alike:
        return _warn_of_unused_flags(dataset.trace(), options, _STORED_TRACE)
    from analyzer.importers.merge import merge

    return _warn_of_unused_flags(merge(list(map(parquet.read_parquet, parts))), options, _STORED_TRACE)


def _open_frame(frame: Any, options: ReadOptions) -> "Trace":
    import pyarrow as pa

    from analyzer.trace.columns import trace_from_table

    frame = frame.collect() if hasattr(frame, "collect") else frame
    if not isinstance(frame, pa.Table) and not hasattr(frame, "__arrow_c_stream__"):
        raise TypeError(f"expected a path, or a polars or Arrow frame, not {type(frame).__name__}")
    table = frame.to_arrow() if hasattr(frame, "to_arrow") else pa.table(frame)
    if _holds_spans(table.schema, options):
        from analyzer.importers.spans.reader import read_typed_spans

        trace = read_typed_spans(table.to_batches(), table.schema, {}, _FRAME_NAME, options)
        return _warn_of_unused_flags(trace, options, _TYPED_TABLE)
    if _has_trace_columns(table.schema, options):
        options.check_for_stored_trace(_FRAME_NAME)
        return _warn_of_unused_flags(trace_from_table(table, _FRAME_NAME), options, _STORED_TRACE)
    from analyzer.importers.tables.reader import read_frame

    return _warn_of_unused_flags(read_frame(table, _FRAME_NAME, options), options, _TYPED_TABLE)


def _warn_of_unused_flags(trace: "Trace", options: ReadOptions, kind: str) -> "Trace":
    """Return the trace with a warning for each flag that its `kind` of input cannot use."""
    warnings = dict.fromkeys(
        "--flow and --group apply only to captures, so all nodes were kept."
        if flag in ("--flow", "--group")
        else f"{flag} does not apply to {kind}, so it changed nothing."
        for flag in options.flags()
        if flag not in _USABLE_FLAGS[kind]
    )
    return replace(trace, warnings=(*trace.warnings, *warnings))


def is_trace_file(path: Path, options: ReadOptions) -> bool:
    """Return whether a Parquet file is in the trace format, and not some other table."""
    from analyzer.trace import parquet

    with parquet.parquet_errors(path):
        return _has_trace_columns(parquet.open_parquet(path).schema_arrow, options)


def _holds_spans(schema: "pa.Schema", options: ReadOptions) -> bool:
    if "event" in schema.names:  # A trace, which `convert` may have made of spans.
        return {"parent", "callee"} <= set(schema.names)
    from analyzer.importers.spans.detection import may_be_span_table, span_columns

    return may_be_span_table(options) and bool(span_columns(schema.names))


def _has_trace_columns(schema: "pa.Schema", options: ReadOptions) -> bool:
    """Return whether the columns are the trace format's, with no need of the table importer."""
    from analyzer.trace.columns import REQUIRED, is_text

    if options.columns or options.time_unit or any(schema.names.count(name) != 1 for name in REQUIRED):
        return False
    return not is_text(schema.field("time").type)
