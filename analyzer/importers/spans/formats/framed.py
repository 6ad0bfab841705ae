"""The binary forms of OpenTelemetry's protocol: protobuf, and the frames of the Collector's file exporter.

A frame is a batch behind its length, in four bytes. It holds protobuf or JSON, and may be packed with zstd.
"""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any

import msgspec

from analyzer.importers.compression import CutShortError, unpack_zstd
from analyzer.importers.spans.batch import SpanBatch, scalar_text, strings
from analyzer.importers.spans.detection import ZSTD_MAGIC
from analyzer.importers.spans.formats import otlp
from analyzer.importers.tables.chunk import InputFile
from analyzer.support import limits
from analyzer.support.errors import InputError

_BATCH_BYTES = 2**22
_LENGTH_BYTES = 4
_LONGEST_VARINT = 10


def batches(pieces: Iterator[bytes], is_framed: bool, file: InputFile) -> Iterator[SpanBatch]:
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.trace.v1.trace_pb2 import TracesData

    from_json: list[Any] = []
    from_protobuf: list[Any] = []
    size = 0
    any_decoded = False
    for offset, frame in _split_exports(pieces, is_framed, file):
        try:
            content = unpack_zstd(frame, file.name) if frame.startswith(ZSTD_MAGIC) else frame
            if content.startswith(b"{"):
                from_json.append(otlp.DECODER.decode(content))
            else:
                from_protobuf.append(TracesData.FromString(content))
            size += len(content)
            any_decoded = True
        except (DecodeError, msgspec.DecodeError, CutShortError, RecursionError):
            if not any_decoded:
                raise InputError(file.name, "this batch of spans is damaged", f"byte {offset:,}") from None
            file.notes.skip_unreadable([offset], "byte")
        if size > _BATCH_BYTES:
            yield from (otlp.batch(from_json), _protobuf_batch(from_protobuf))
            from_json.clear()
            from_protobuf.clear()
            size = 0
    yield from (otlp.batch(from_json), _protobuf_batch(from_protobuf))


def _split_exports(pieces: Iterator[bytes], is_framed: bool, file: InputFile) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and the content of each frame. With no frames, each resource counts as an export."""
    first_extent = _frame_extent if is_framed else _field_extent
    data = bytearray()
    offset = 0
    is_cut = False
    try:
        for piece in pieces:
            data += piece
            while (extent := first_extent(data)) and extent.stop <= len(data):
                yield offset, bytes(data[extent])
                offset += extent.stop
                del data[: extent.stop]
            if extent and extent.stop > limits.DOCUMENT_BYTES:
                cause = f"a batch is damaged, or larger than the limit of {limits.DOCUMENT_BYTES >> 20} MiB"
                raise InputError(file.name, cause, f"byte {offset:,}")
    except CutShortError:
        is_cut = True
    if data or is_cut:
        if not offset:
            raise InputError(
                file.name, "the file is cut short in its first batch of spans", f"byte {len(data):,}"
            )
        file.notes.skip("cut last batch")
        file.notes.warn(
            f"byte {offset:,}: the file ends in the middle of this batch of spans, which is left out"
        )


def _frame_extent(data: bytearray) -> slice | None:
    """Return where the content of the first frame lies, or None if the data does not yet show that."""
    if len(data) < _LENGTH_BYTES:
        return None
    return slice(_LENGTH_BYTES, _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "big"))


def _field_extent(data: bytearray) -> slice | None:
    """Return where protobuf's first field lies: a tag, a length as a varint, and so many bytes."""
    length = 0
    for place, byte in enumerate(data[1 : 1 + _LONGEST_VARINT]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return slice(0, place + 2 + length)
    return None if len(data) <= _LONGEST_VARINT else slice(0, length)


def _attribute_text(attribute: Any) -> str | None:
    value = attribute.value
    if text := value.string_value:
        return str(text)
    kind = value.WhichOneof("value")
    return scalar_text(getattr(value, kind)) if kind in ("int_value", "bool_value", "double_value") else None


def _protobuf_batch(exports: Sequence[Any]) -> SpanBatch:
    return otlp.batch_of_resources(
        [(group.resource, group.scope_spans) for export in exports for group in export.resource_spans],
        read_ids=lambda spans, name: strings(map(bytes.hex, map(attrgetter(name), spans))),
        read_values=lambda attributes: list(map(_attribute_text, attributes)),
        read_events=attrgetter("events"),
    )
