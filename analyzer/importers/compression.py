"""Reads a file's bytes, through gzip, zstd, xz or bzip2 if its content says so."""

import bz2
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import BinaryIO

from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.files import read_head, reason

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # The second is a skippable frame.
    "xz": rb"\xfd7zXZ\x00",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
}
_READ_BYTES = 2**16
"""A read that fails loses its bytes, so reads are small."""
_ZSTD_WINDOW_LOG = 31
"""The largest window that `zstd --long` writes, as a power of two."""


class CutShortError(InputError):
    """The compressed stream broke off. All that came before it has been yielded."""


def codec_of(path: Path) -> str | None:
    head = read_head(path, 10)
    return next((name for name, magic in _MAGIC.items() if re.match(magic, head)), None)


def read_chunks(
    path: Path,
    size: int,
    advance: Callable[[float], None] | None = None,
    unused: Callable[[], int] = lambda: 0,
) -> Iterator[bytes]:
    """Yield the decompressed content, in chunks of about `size` new bytes.

    `advance` is told how many stored bytes each chunk took. `unused` says how many bytes at the end of the
    last chunk the caller did not use, and the next chunk starts with those.
    """
    codec = codec_of(path)
    position = 0
    try:
        with path.open("rb") as file:
            pieces = _decompressed(file, path, codec, size) if codec else None
            for chunk in _with_overlap(pieces, unused) if pieces else _read_plain(file, size, unused):
                if advance:
                    advance(file.tell() - position)
                    position = file.tell()
                yield chunk
    except OSError as error:
        raise InputError(path, f"cannot read it: {reason(error)}") from None


def _read_plain(file: BinaryIO, size: int, unused: Callable[[], int]) -> Iterator[bytes]:
    """Yield an uncompressed file. Unused bytes are read again, since joining them on would copy a chunk."""
    again = 0
    while len(chunk := file.read(again + size)) > again:
        yield chunk
        if again := unused():
            file.seek(-again, os.SEEK_CUR)


def _with_overlap(pieces: Iterator[bytes], unused: Callable[[], int]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        yield (chunk := rest + piece)
        rest = chunk[len(chunk) - unused() :]


def unpack_zstd(data: bytes, source: str) -> bytes:
    return b"".join(_decompressed(BytesIO(data), Path(source), "zstd", limits.RECORD_BYTES))


def check_expansion(source: object, unpacked: int, stored: int) -> None:
    if unpacked > max(limits.FREE_EXPANSION_BYTES, limits.EXPANSION * stored):
        raise InputError(source, f"it expands by more than the limit of {limits.EXPANSION:,} times")


def _open_stream(file: BinaryIO, codec: str) -> tuple[BufferedIOBase, type[Exception]]:
    """Return the stream, and the error with which its library reports damage_error."""
    if codec == "gzip":
        return gzip.GzipFile(fileobj=file), zlib.error
    if codec == "xz":
        return lzma.LZMAFile(file), lzma.LZMAError
    if codec == "bzip2":
        return bz2.BZ2File(file), OSError
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _ZSTD_WINDOW_LOG}
    return zstd.ZstdFile(file, options=options), zstd.ZstdError


def _decompressed(file: BinaryIO, path: Path, codec: str, size: int) -> Iterator[bytes]:
    chunk = bytearray()
    total = 0
    stream, damage_error = _open_stream(file, codec)
    with stream:
        while True:
            try:
                piece = stream.read1(min(size, _READ_BYTES))
            except (OSError, EOFError, damage_error):
                if chunk:
                    yield bytes(chunk)
                raise CutShortError(path, f"the {codec} stream is cut short or damaged") from None
            total += len(piece)
            check_expansion(path, total, file.tell())
            chunk += piece
            if chunk and (len(chunk) >= size or not piece):
                yield bytes(chunk)
                chunk.clear()
            if not piece:
                return
