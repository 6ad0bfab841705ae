"""Takes files of spans through to a trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl
import pyarrow as pa

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans import stored, telling
from analyzer.importers.spans.batch import Batch, as_rows
from analyzer.importers.spans.documents import documents
from analyzer.importers.spans.flat import as_trace
from analyzer.importers.spans.formats import console, framed, jaeger, otlp, table, zipkin
from analyzer.importers.spans.repair import repair
from analyzer.importers.spans.repair.table import Repairs
from analyzer.importers.spans.telling import Form
from analyzer.importers.tables.sheet import Notes
from analyzer.importers.tables.text import BLOCK_BYTES, Text
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.units import show_skipped
from analyzer.trace.metadata import Metadata
from analyzer.trace.trace import Trace

_KINDS = {"": "client spans", "server": "server spans", "all": "spans of all kinds"}
_JSON = {
    telling.OTLP: otlp,
    telling.JAEGER: jaeger,
    telling.ZIPKIN: zipkin,
    telling.PYTHON: console,
    telling.GO: console,
}

_BATCH_BYTES = 4 * BLOCK_BYTES
"""Of JSON. Decoding holds the GIL, so a second thread would only get in its way."""


def read_files(parts: Sequence[Path], form: Form, name: str, options: ReadOptions) -> Trace:
    """Each part may have a format of its own. `form` is the first's."""
    repairs = Repairs(name, Notes())

    def batches(advance: Callable[[float], None]) -> Iterator[Batch]:
        waiting, size = list[object](), 0
        for path in parts:
            notes, own = Notes(), telling.form_of(path, options) if len(parts) > 1 else form
            if own is None:
                raise InputError(
                    path, f"it holds no spans, and {parts[0]} does, so they are not parts of one trace"
                )
            nuls, chunks = telling.content(path, BLOCK_BYTES, advance)
            if repairs.count("NUL bytes", nuls):
                notes.add(f"the {nuls:,} NUL bytes at the start of the file are passed over")
            if own in (telling.FRAMED, telling.PROTOBUF):
                yield from framed.batches(chunks, own == telling.FRAMED, str(path), notes)
            else:
                text = Text(chunks, path, options.encoding)
                if own == form and own in _JSON:  # Small files share a batch.
                    for found in documents(text, _JSON[own].DECODER, str(path), notes):
                        waiting += found
                        if (size := size + min(path.stat().st_size, BLOCK_BYTES)) >= _BATCH_BYTES:
                            yield _JSON[own].batch(waiting)
                            waiting, size = [], 0
                else:
                    yield from _of_text(text, own, str(path), notes, options)
                if text.cut:
                    notes.add(f"{text.cut}; the spans before the break are used")
            repairs.notes.absorb(notes, f"{path}: " * (len(parts) > 1))
        if waiting:
            yield _JSON[form].batch(waiting)

    with progress.task("Reading", sum(path.stat().st_size for path in parts)) as advance:
        return _read(batches(advance), form, repairs, options)


def _of_text(text: Text, form: Form, name: str, notes: Notes, options: ReadOptions) -> Iterator[Batch]:
    if form in _JSON:
        return map(_JSON[form].batch, documents(text, _JSON[form].DECODER, name, notes))
    if form == telling.PRINTED:
        return console.text_batches(text)
    names, separator = telling.header_of(text.head)
    if separator:
        return _of_frames(table.delimited(text, name, notes), names, name, options)
    frames = (table.of_records(found, names) for found in documents(text, table.DECODER, name, notes))
    return _of_frames(frames, names, name, options)


def _of_frames(
    frames: Iterable[pl.DataFrame], names: Sequence[str], name: str, options: ReadOptions
) -> Iterator[Batch]:
    if (columns := telling.columns_of(names)) is None:
        cause = (
            "a table of spans needs columns for the trace's, the span's and the parent's id, the name, "
            "the service"
        )
        raise InputError(name, f"{cause}, the start, and the end or the duration")
    return (table.batch(frame, columns, options.time_unit, name) for frame in frames)


def read_typed(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, metadata: Metadata, name: str, options: ReadOptions
) -> Trace:
    """A table of spans, or the trace that `convert` made of spans."""
    if "callee" in (names := schema.names) and "event" in names:
        return stored.read(pa.Table.from_batches(batches, schema), metadata, name, options)
    frames = (pl.DataFrame(batch) for batch in batches)
    return _read(_of_frames(frames, names, name, options), telling.TABLE, Repairs(name, Notes()), options)


def _read(batches: Iterator[Batch], form: Form, repairs: Repairs, options: ReadOptions) -> Trace:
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
        raise InputError(
            repairs.source, ". ".join([cause, *(each[:-1] for each in show_skipped(repairs.notes.skipped))])
        )
    blind_spots = [
        "A timeout shows only in a span's status, in the words of its error, or as a cancellation."
    ]
    if options.sample_rate is None and (spans.visits.weight == 1).all():
        blind_spots.append("If traces were sampled, they show only part of the load: pass --sample-rate.")
    blind_spots += ["A call counts once for each span that it has."] * (only == "all")
    metadata = {"source_format": f"{form.name} ({_KINDS[only]})", "blind_spots": blind_spots}
    return as_trace(spans, repairs.source, metadata, repairs.notes, options)
