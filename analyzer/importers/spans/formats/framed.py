"""The binary forms of OpenTelemetry's protocol: protobuf, and the frames of the Collector's file exporter.

A frame is a batch behind its length, in four bytes. It holds protobuf or JSON, and may be packed with zstd.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import msgspec

from analyzer.importers.compression import CutShortError, unpack_zstd
from analyzer.importers.spans.batch import Batch, text, texts
from analyzer.importers.spans.formats import otlp
from analyzer.importers.spans.telling import ZSTD
from analyzer.importers.tables.sheet import Notes
from analyzer.support import limits
from analyzer.support.errors import InputError

_BATCH_BYTES = 2**22


def batches(chunks: Iterator[bytes], framed: bool, name: str, notes: Notes) -> Iterator[Batch]:
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

    as_json, as_protobuf, size, any_read = [], [], 0, False
    for offset, frame in _frames(chunks, framed, name, notes):
        try:
            content = unpack_zstd(frame, name) if frame.startswith(ZSTD) else frame
            if content.startswith(b"{"):
                as_json.append(otlp.DECODER.decode(content))
            else:
                as_protobuf.append(TracesData.FromString(content))
            size, any_read = size + len(content), True
        except (DecodeError, msgspec.DecodeError, CutShortError, RecursionError):
            if not any_read:
                raise InputError(name, "this batch of spans is damaged", f"byte {offset:,}") from None
            notes.unreadable([offset], "byte")
        if size > _BATCH_BYTES:
            yield from (otlp.batch(as_json), _batch(as_protobuf))
            as_json, as_protobuf, size = [], [], 0
    yield from (otlp.batch(as_json), _batch(as_protobuf))


def _frames(chunks: Iterator[bytes], framed: bool, name: str, notes: Notes) -> Iterator[tuple[int, bytes]]:
    """Without frames, each resource of the one export is taken as an export of its own."""
    data, offset, cut = bytearray(), 0, False
    try:
        for chunk in chunks:
            data += chunk
            while (extent := _frame(data) if framed else _field(data)) and extent[1] <= len(data):
                yield offset, bytes(data[extent[0] : extent[1]])
                offset += extent[1]
                del data[: extent[1]]
            if extent and extent[1] > limits.DOCUMENT_BYTES:
                cause = f"a batch is damaged, or larger than the limit of {limits.DOCUMENT_BYTES >> 20} MiB"
                raise InputError(name, cause, f"byte {offset:,}")
    except CutShortError:
        cut = True
    if (data or cut) and not offset:
        raise InputError(name, "the file is cut short in its first batch of spans", f"byte {len(data):,}")
    if data or cut:
        notes.skipped["cut last batch"] += 1
        notes.add(f"byte {offset:,}: the file ends in the middle of this batch of spans, which is left out")


def _frame(data: bytearray) -> tuple[int, int] | None:
    return (4, 4 + int.from_bytes(data[:4], "big")) if len(data) >= 4 else None


def _field(data: bytearray) -> tuple[int, int] | None:
    """A tag, a length in groups of seven bits, and so many bytes."""
    length = 0
    for place, byte in enumerate(data[1:11]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return 0, place + 2 + length
    return None if len(data) < 11 else (0, length)


def _value(pair: Any) -> str | None:
    value = pair.value
    if found := value.string_value:
        return str(found)
    kind = value.WhichOneof("value")
    return text(getattr(value, kind)) if kind in ("int_value", "bool_value", "double_value") else None


def _batch(exports: Sequence[Any]) -> Batch:
    return otlp.batch_of(
        [(each.resource, each.scope_spans) for export in exports for each in export.resource_spans],
        ids=lambda spans, name: texts(map(bytes.hex, map(attrgetter(name), spans))),
        values=lambda pairs: list(map(_value, pairs)),
        events=attrgetter("events"),
    )
