"""Every supported input, opened as a trace. A file is told by its content, never by its name."""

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

_OF_TABLES = "--format --route --answered --column --time-unit --decimal --date-order"
_USED = {
    "a capture": "--format --flow --group",
    "a stored trace": "",
    "spans": "--format --route --answered --column --encoding",
    "a table with types": _OF_TABLES,
    "a log or a table": f"{_OF_TABLES} --encoding --log-format",
}
_ALL_KEPT = "--flow and --group apply only to captures, so all nodes were kept."

# Each reader is imported when its kind of input turns up: polars and numba are slow to import.


def open_trace(source: Any, options: ReadOptions) -> "Trace":
    """Open a path, a list of the parts of one trace, or a frame that speaks Arrow (polars, pandas)."""
    from analyzer.importers.picking import picked

    return picked(_open(source, options), options)


def _open(source: Any, options: ReadOptions) -> "Trace":
    listed = isinstance(source, list | tuple)
    if not listed and not isinstance(source, str | os.PathLike):
        return _open_frame(source, options)
    from analyzer.importers import stored

    paths = [Path(each) for each in (source if listed else [source])]
    if not paths:
        raise InputError("--join", "there is no file to read")
    paths = list(filter(stored.has_content, paths)) or paths
    parts = [part for path in paths for part in stored.unpack(path, listed or options.join)]
    stored.refuse_repeats(parts)
    return open_parts(parts, options, paths)


def open_parts(parts: Sequence[Path], options: ReadOptions, named: Sequence[Path]) -> "Trace":
    """One trace from the files that `stored.unpack` found in the `named` paths."""
    folders = [path for path in named if os.path.isdir(path)]
    name = str(named[0] if len(named) == 1 and (folders or len(parts) > 1) else parts[0])
    kinds = [_kind(part) for part in parts]
    if len(set(kinds)) > 1:
        other = next(number for number, kind in enumerate(kinds) if kind != kinds[0])
        cause = f"it is {kinds[other]} and {parts[0]} is {kinds[0]}, so they are not parts of one trace"
        raise InputError(parts[other], f"{cause}; convert, without --join, merges such files")
    if kinds[0] == "a capture":
        return _naming_unused(_open_captures(parts, options), options, "a capture")
    if kinds[0] == "a Parquet file":
        return _open_parquet(parts, folders, name, options)
    from analyzer.importers.spans.telling import TABLE, form_of

    if form := form_of(parts[0], options):
        from analyzer.importers.spans.reader import read_files

        kind = "a log or a table" if form == TABLE else "spans"
        return _naming_unused(read_files(parts, form, name, options), options, kind)
    from analyzer.importers.texts import read_texts

    return _naming_unused(read_texts(parts, folders, name, options), options, "a log or a table")


def _kind(path: Path) -> str:
    from analyzer.trace import parquet

    if read_head(path, len(parquet.MAGIC)) == parquet.MAGIC:
        return "a Parquet file"
    from analyzer.importers.capture import is_capture_file

    return "a capture" if is_capture_file(path) else "text"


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
        from analyzer.importers.spans.reader import read_typed

        batches = dataset.batches(dataset.schema.names, ())
        return _naming_unused(read_typed(batches, dataset.schema, dataset.metadata, name, options), options)
    if not _is_trace(dataset.schema, options):
        from analyzer.importers.tables.reader import read_dataset

        return _naming_unused(read_dataset(dataset, options), options)
    if dataset.alike:
        return _as_stored(dataset.trace(), options)
    from analyzer.importers.merge import merge

    return _as_stored(merge([parquet.read_parquet(part) for part in parts]), options)


def _as_stored(trace: "Trace", options: ReadOptions) -> "Trace":
    if options.routes or options.answered:
        cause = "a stored trace keeps neither paths nor statuses; pass this flag when the log is converted"
        raise InputError(trace.name, cause, "--route" if options.routes else "--answered")
    return _naming_unused(trace, options, "a stored trace")


def _naming_unused(trace: "Trace", options: ReadOptions, kind: str = "a table with types") -> "Trace":
    """The trace, with a warning for each flag that the reader of its `kind` of input cannot use."""
    unused = [flag for flag in options.flags() if flag not in _USED[kind].split()]
    own = dict.fromkeys(("--flow", "--group"), _ALL_KEPT)
    warnings = (own.get(flag, f"{flag} does not apply to {kind}, so it changed nothing.") for flag in unused)
    return replace(trace, warnings=(*trace.warnings, *dict.fromkeys(warnings)))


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
    if _holds_spans(table.schema, options):
        from analyzer.importers.spans.reader import read_typed

        return _naming_unused(read_typed(table.to_batches(), table.schema, {}, "<frame>", options), options)
    if _is_trace(table.schema, options):
        return _as_stored(trace_from_table(table, "<frame>"), options)
    from analyzer.importers.tables.reader import read_frame

    return _naming_unused(read_frame(table, "<frame>", options), options)


def _holds_spans(schema: "pa.Schema", options: ReadOptions) -> bool:
    if set(schema.names) >= {"event", "parent", "callee"}:
        return True
    if "event" in schema.names:
        return False
    from analyzer.importers.spans.telling import columns_of, may_be_table

    return may_be_table(options) and bool(columns_of(schema.names))


def _is_trace(schema: "pa.Schema", options: ReadOptions) -> bool:
    """Whether the columns are the trace format's, with no need of the table importer."""
    from analyzer.trace.columns import REQUIRED, is_text

    if options.columns or options.time_unit or any(schema.names.count(name) != 1 for name in REQUIRED):
        return False
    return not is_text(schema.field("time").type)
