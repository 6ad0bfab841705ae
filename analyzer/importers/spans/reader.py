"""Reads files of spans, repairs them, and makes a trace of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import polars as pl
import pyarrow as pa

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans import stored
from analyzer.importers.spans.batch import SpanBatch
from analyzer.importers.spans.conventions import span_rows
from analyzer.importers.spans.detection import (
    FRAMED,
    PRINTED,
    PROTOBUF,
    TABLE,
    SpanFormat,
    detect_span_format,
    format_key,
    open_text,
    read_after_nuls,
)
from analyzer.importers.spans.flat import trace_of_spans
from analyzer.importers.spans.formats import console, framed, table
from analyzer.importers.spans.json_jobs import JsonJob, decode_job
from analyzer.importers.spans.repair import repair
from analyzer.importers.spans.repair.table import RepairLog
from analyzer.importers.spans.workers import map_in_processes
from analyzer.importers.tables.chunk import InputFile
from analyzer.importers.tables.json_records import DecodedRecords, counting_invalid, split_records
from analyzer.importers.tables.layout import TOOL_LAYOUT, check_options
from analyzer.importers.tables.notes import ReadingNotes
from analyzer.importers.tables.reader import with_skipped
from analyzer.importers.tables.text import BLOCK_BYTES
from analyzer.support import limits, progress
from analyzer.support.errors import InputError
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace

_CALL_SPANS = {"": "client spans", "server": "server spans", "all": "spans of all kinds"}
"""Which spans stand for calls, by the ending of --format."""
_JOB_BYTES = 7 * 2**20
"""JSON is decoded in jobs of at least this size, which small files share. Two blocks make one."""


def read_span_files(
    parts: Sequence[Path], first_format: SpanFormat, name: str, options: ReadOptions
) -> Trace:
    """Return the parts as one trace. Each may have a format of its own."""
    check_options(options, name)
    formats = [first_format, *(detect_span_format(path, options) for path in parts[1:])]
    files = [InputFile(str(path), options, TOOL_LAYOUT) for path in parts]
    log = RepairLog(name, ReadingNotes())
    frames: list[pl.DataFrame] = []
    decoded: dict[str, list[DecodedRecords]] = defaultdict(list)

    def json_jobs(advance: Callable[[float], None]) -> Iterator[JsonJob]:
        """Yield the JSON of all parts. Those in other formats are read on the way, into `frames`."""
        filling: dict[str, JsonJob] = {}
        for path, file, span_format in zip(parts, files, formats, strict=True):
            if span_format is None:
                raise InputError(
                    path, f"it holds no spans, and {parts[0]} does, so they are not parts of one trace"
                )
            nuls, pieces = read_after_nuls(path, BLOCK_BYTES, advance)
            if log.count("NUL bytes", nuls):
                file.notes.warn(f"the {nuls:,} NUL bytes at the start of the file are passed over")
            if span_format in (FRAMED, PROTOBUF):
                frames.extend(_rows(framed.batches(pieces, span_format == FRAMED, file), options))
            elif span_format in (PRINTED, TABLE):
                read = console.text_batches if span_format == PRINTED else table.text_batches
                frames.extend(_rows(read(open_text(pieces, file)), options))
            else:
                for records in split_records(open_text(pieces, file), limits.DOCUMENT_BYTES):
                    job = filling.setdefault(span_format.key, JsonJob(span_format.key, _answered(options)))
                    job.add(file.name, records)
                    if job.size >= _JOB_BYTES:
                        yield filling.pop(span_format.key)
        yield from filling.values()

    reading = progress.task("Reading", sum(path.stat().st_size for path in parts))
    with reading as advance, closing(map_in_processes(decode_job, json_jobs(advance))) as results:
        for rows, outcomes in results:
            frames.extend(rows)
            for source, outcome in outcomes:
                decoded[source].append(outcome)
    for file in files:
        list(counting_invalid(decoded.pop(file.name, []), file))
        log.notes.merge(file.notes, f"{file.name}: " if len(files) > 1 else "")
    return _repaired_trace(frames, first_format, log, options)


def read_typed_spans(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, metadata: Metadata, name: str, options: ReadOptions
) -> Trace:
    """Return a table of spans as a trace, or the trace that `convert` made of spans."""
    if "callee" in schema.names and "event" in schema.names:
        return stored.read(pa.Table.from_batches(batches, schema), metadata, name, options)
    check_options(options, name)
    file = InputFile(name, options, TOOL_LAYOUT, noun="row")
    frames = _rows(table.typed_batches(batches, schema.names, file), options)
    return _repaired_trace(frames, TABLE, RepairLog(name, file.notes), options)


def _answered(options: ReadOptions) -> tuple[str, ...]:
    return tuple(map(str, options.answered))


def _rows(batches: Iterator[SpanBatch], options: ReadOptions) -> list[pl.DataFrame]:
    return [span_rows(batch, _answered(options)) for batch in batches if len(batch.start)]


def _repaired_trace(
    frames: list[pl.DataFrame], span_format: SpanFormat, log: RepairLog, options: ReadOptions
) -> Trace:
    """Return the trace of these rows of spans. It empties `frames`, so that their memory is freed early."""
    if not frames:
        raise InputError(
            log.source, with_skipped(f"this is {span_format.name}, but it has no spans", log.notes)
        )
    call_kind = format_key(options).partition("-")[2]
    frames[:] = [pl.concat(frames, rechunk=True)]
    with progress.task("Repairing", None):
        spans = repair(frames.pop(), log, call_kind, options.routes)
    if spans is None:
        hints = {
            "": f"; to read its server spans pass --format {span_format.key}-server, and ",
            "server": "; ",
        }
        cause = f"this is {span_format.name}, but it has no {_CALL_SPANS[call_kind]}"
        if call_kind in hints:
            cause += f"{hints[call_kind]}to read all its spans pass --format {span_format.key}-all"
        raise InputError(log.source, with_skipped(cause, log.notes))
    blind_spots = ["A timeout shows only in a span's status or its error's words, or as a cancellation."]
    if options.sample_rate is None and (spans.visits.weight == 1).all():
        blind_spots.append("If traces were sampled, they show only part of the load: pass --sample-rate.")
    if call_kind == "all":
        blind_spots.append("A call counts once for each span that it has.")
    metadata = {"source_format": f"{span_format.name} ({_CALL_SPANS[call_kind]})", "blind_spots": blind_spots}
    return trace_of_spans(spans, log.source, metadata, log.notes, options)
