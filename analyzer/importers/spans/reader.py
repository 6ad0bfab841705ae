"""Takes files of spans through to a trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans import stored, telling
from analyzer.importers.spans.batch import Batch, as_rows
from analyzer.importers.spans.flat import as_trace
from analyzer.importers.spans.formats import console, framed, jaeger, otlp, table, zipkin
from analyzer.importers.spans.repair import repair
from analyzer.importers.spans.repair.table import Repairs
from analyzer.importers.spans.telling import Form
from analyzer.importers.tables.json_records import decoded
from analyzer.importers.tables.layout import OF_A_TOOL, check_options
from analyzer.importers.tables.sheet import Notes, Sheet
from analyzer.importers.tables.text import BLOCK_BYTES
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.units import show_skipped
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace

_KINDS = {"": "client spans", "server": "server spans", "all": "spans of all kinds"}
_JSON = {telling.OTLP: otlp, telling.JAEGER: jaeger, telling.ZIPKIN: zipkin}
_JSON |= dict.fromkeys((telling.PYTHON, telling.GO), console)

_BATCH_BYTES = 4 * BLOCK_BYTES
"""Of JSON. Decoding holds the GIL, so a second thread would only get in its way."""


def read_files(parts: Sequence[Path], form: Form, name: str, options: ReadOptions) -> Trace:
    """Each part may have a format of its own. `form` is the first's."""
    repairs = Repairs(name, Notes())

    def batches(advance: Callable[[float], None]) -> Iterator[Batch]:
        waiting, size = dict[Form, list[object]](), 0  # Small files of JSON share a batch.
        for path in parts:
            file = Sheet(str(path), options, OF_A_TOOL)
            if (own := telling.form_of(path, options) if len(parts) > 1 else form) is None:
                cause = f"it holds no spans, and {parts[0]} does, so they are not parts of one trace"
                raise InputError(path, cause)
            nuls, chunks = telling.content(path, BLOCK_BYTES, advance)
            if repairs.count("NUL bytes", nuls):
                file.notes.add(f"the {nuls:,} NUL bytes at the start of the file are passed over")
            if own in (telling.FRAMED, telling.PROTOBUF):
                yield from framed.batches(chunks, own == telling.FRAMED, file.name, file.notes)
            elif own not in _JSON:
                read = console.text_batches if own == telling.PRINTED else table.text_batches
                yield from read(telling.text_of(chunks, file))
            else:
                for _, documents in decoded(telling.text_of(chunks, file), _JSON[own].DECODER.decode):
                    waiting.setdefault(own, []).extend(documents)
                    if (size := size + min(path.stat().st_size, BLOCK_BYTES)) >= _BATCH_BYTES:
                        yield _JSON[own].batch(waiting.pop(own))
                        size = 0
            repairs.notes.absorb(file.notes, f"{path}: " * (len(parts) > 1))
        yield from (_JSON[own].batch(documents) for own, documents in waiting.items())

    with progress.task("Reading", sum(path.stat().st_size for path in parts)) as advance:
        return _read(batches(advance), form, repairs, options)


def read_typed(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, metadata: Metadata, name: str, options: ReadOptions
) -> Trace:
    """A table of spans, or the trace that `convert` made of spans."""
    if "callee" in schema.names and "event" in schema.names:
        return stored.read(pa.Table.from_batches(batches, schema), metadata, name, options)
    file = Sheet(name, options, OF_A_TOOL, noun="row")
    spans = table.typed_batches(batches, schema.names, file)
    return _read(spans, telling.TABLE, Repairs(name, file.notes), options)


def _read(batches: Iterator[Batch], form: Form, repairs: Repairs, options: ReadOptions) -> Trace:
    check_options(options, repairs.source)
    only, answered = telling.asked_for(options).partition("-")[2], tuple(map(str, options.answered))
    frames = [as_rows(batch, answered) for batch in batches if len(batch.start)]
    spans = None
    if any_span := bool(frames):
        frames = [pl.concat(frames, rechunk=True)]
        with progress.task("Repairing", None):
            spans = repair(frames.pop(), repairs, only, options.routes)
    if spans is None:
        cause = f"this is {form.name}, but it has no {_KINDS[only] if any_span else 'spans'}"
        if any_span and only != "all":
            cause += "; " + f"to read its server spans pass --format {form.key}-server, and " * (not only)
            cause += f"to read all its spans pass --format {form.key}-all"
        skipped = (sentence[:-1] for sentence in show_skipped(repairs.notes.skipped))
        raise InputError(repairs.source, ". ".join([cause, *skipped]))
    blind_spots = ["A timeout shows only in a span's status or its error's words, or as a cancellation."]
    if options.sample_rate is None and (spans.visits.weight == 1).all():
        blind_spots.append("If traces were sampled, they show only part of the load: pass --sample-rate.")
    blind_spots += ["A call counts once for each span that it has."] * (only == "all")
    metadata = {"source_format": f"{form.name} ({_KINDS[only]})", "blind_spots": blind_spots}
    return as_trace(spans, repairs.source, metadata, repairs.notes, options)
