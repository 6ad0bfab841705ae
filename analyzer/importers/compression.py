"""A file's bytes, through gzip or zstd when its content says so."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.files import read_head, reason

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_STEP = 2**16


class CutShortError(InputError):
    """The compressed stream broke off. All that came before it has been yielded."""


def read_chunks(path: Path, size: int) -> Iterator[bytes]:
    """The decompressed content, in chunks of about `size` bytes."""
    head = read_head(path, 4)
    codec = next((name for magic, name in _CODECS.items() if head.startswith(magic)), None)
    try:
        if codec is None:
            with path.open("rb") as file:
                yield from iter(lambda: file.read(size), b"")
        else:
            yield from _decompressed(path, codec, size)
    except OSError as error:
        raise InputError(path, f"cannot read it: {reason(error)}") from None


def _decompressed(path: Path, codec: str, size: int) -> Iterator[bytes]:
    chunk, total = bytearray(), 0
    with pa.OSFile(bytes(path)) as file, pa.CompressedInputStream(file, codec) as stream:
        while True:
            try:
                piece = stream.read(min(size, _STEP))  # A failed read loses its bytes, so reads are small.
            except (OSError, pa.ArrowException):
                if chunk:
                    yield bytes(chunk)
                raise CutShortError(path, f"the {codec} stream is cut short or damaged") from None
            total += len(piece)
            if total > max(limits.FREE_EXPANSION_BYTES, limits.EXPANSION * file.tell()):
                raise InputError(path, f"it expands by more than the limit of {limits.EXPANSION:,} times")
            chunk += piece
            if chunk and (len(chunk) >= size or not piece):
                yield bytes(chunk)
                chunk.clear()
            if not piece:
                return
