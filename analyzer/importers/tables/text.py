"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.compression import CutShortError
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.secrets import without_secrets

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**17
NOT_A_TABLE = "this is no capture, Parquet file or table, nor a log of a tool that we know"
REMARKS = ("#", "//", "```")
"""Starts of lines that hold no row: comments, and the fence of a pasted code block."""

_SAMPLE_BYTES = 4096
_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive that was packed again; unpack it first",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save the sheet as CSV or xlsx",
    b"BZh91AY": "compressed twice; unpack it first",
    b"\xfd7zXZ\x00": "compressed twice; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed twice; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it first",
    b"\x1f\x8b": "compressed twice; unpack it first",
    b"ARROW1": "an Arrow file; save it as Parquet",
    b"SQLite format 3": "a database; export the table as CSV",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c\x1d\x1f]")
_MOST_CONTROL = 0.02
"""The share of control characters past which a file is not text. Random bytes have 10%."""


class Block(NamedTuple):
    data: bytes
    """Lines of UTF-8 that each end in a line feed."""
    line: int
    """The number of the first."""
    lines: int
    open_ended: bool = False
    """This is the file's last line, and its line feed was added."""

    @property
    def text(self) -> str:
        return self.data.decode()

    def count(self, letter: str) -> int:
        return _count(self.data, letter) if letter.isascii() else self.data.count(letter.encode())

    def rows(self) -> pl.DataFrame:
        """The `line` and the `text` of each line."""
        ends = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))
        offsets = np.r_[
            0, np.column_stack([ends, ends + 1]).ravel()
        ]  # Lines and line feeds by turns, uncopied.
        both = pa.LargeStringArray.from_buffers(2 * len(ends), pa.py_buffer(offsets), pa.py_buffer(self.data))
        return pl.DataFrame(
            {"line": np.arange(len(ends)) + self.line, "text": pl.Series(both).gather_every(2)}
        )


class Text:
    """One reading of a file. If a compressed stream breaks off, it ends after the last whole line."""

    def __init__(self, chunks: Iterator[bytes], source: object, encoding: str | None) -> None:
        self._source = source
        self.cut: str | None = None
        """Why it ended early."""
        self._line, pieces = 1, _decoded(chunks, source, encoding)
        for piece, lines in pieces:
            if not piece.isspace() and piece:
                break
            self._line += lines
        else:
            raise InputError(source, "the file is empty")
        self._pieces = chain([(piece, lines)], pieces)
        self.first_piece, self.first_line = piece, self._line
        self.head = piece[:HEAD_BYTES].decode(errors="ignore")

    def pieces(self) -> Iterator[tuple[bytes, int]]:
        """In place of `blocks`: UTF-8 that is cut anywhere, and how many line feeds each piece has."""
        return self._pieces

    def blocks(self, longest: int | None = None) -> Iterator[Block]:
        line, rest, longest = self._line, list[bytes](), longest or limits.RECORD_BYTES
        try:
            for piece, lines in self._pieces:
                if sum(map(len, rest)) + (piece.find(b"\n") if lines else len(piece)) > longest:
                    cause = f"the line is longer than the limit of {longest >> 20} MiB"
                    raise InputError(self._source, cause, f"line {line:,}")
                end = piece.rfind(b"\n") + 1
                if end:
                    yield Block(b"".join([*rest, memoryview(piece)[:end]]), line, lines)
                    line, rest = line + lines, []
                rest.append(piece[end:])
        except CutShortError as error:
            self.cut = error.cause
            if line == self._line:
                raise
            return
        if last := b"".join(rest).removesuffix(b"\x1a"):  # DOS marks the end of a file.
            yield Block(last + b"\n", line, 1, open_ended=True)


def _count(data: bytes, letter: str) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(letter)))


def _decoded(chunks: Iterator[bytes], source: object, encoding: str | None) -> Iterator[tuple[bytes, int]]:
    """Pieces of UTF-8 with line feeds, and how many each has."""
    first = next(chunks, b"")
    encoding = _choose_encoding(first[:_SAMPLE_BYTES], encoding, source)
    decoder = codecs.getincrementaldecoder(encoding)()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    line, usual = 1, codecs.lookup(encoding).name == "utf-8"
    for chunk in chain([first], chunks):
        between = not decoder.getstate()[0] and not line_ends.getstate()[1]
        if not (usual and between and chunk.isascii() and b"\r" not in chunk and b"\0" not in chunk):
            try:
                # Joined files have byte-order marks inside, and fixed-width exports pad with NULs.
                chunk = (
                    line_ends.decode(decoder.decode(chunk)).replace("\ufeff", "").replace("\0", "").encode()
                )
            except UnicodeError as error:
                raise _undecodable(error, encoding, source, line) from None
        lines = _count(chunk, "\n")
        line += lines
        yield chunk, lines
    last = line_ends.decode("\ufffd" if decoder.getstate()[0] else "", final=True)
    yield last.encode(), last.count("\n")


def _choose_encoding(sample: bytes, given: str | None, path: object) -> str:
    for magic, what in _OTHER_FORMATS.items():
        if sample.startswith(magic):
            raise InputError(path, f"{NOT_A_TABLE}: it is {what}")
    if sample[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(path, f"{NOT_A_TABLE}: it is a tar archive; unpack it first")
    encoding = next((name for mark, name in _MARKS.items() if sample.startswith(mark)), given)
    if encoding is None:
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        wide = abs(even - odd) > len(sample) / 4  # ASCII in UTF-16 has a zero in every other byte.
        encoding = "utf-8" if not wide else "utf-16-be" if even > odd else "utf-16-le"
    try:
        "a".encode(encoding)
        text = sample.decode(encoding, "replace")
    except (LookupError, ValueError):
        cause = f"{quoted(encoding)} is not a text encoding, such as utf-8, cp1252 or shift_jis"
        raise InputError(path, cause, "--encoding") from None
    unpadded = re.sub('\0+(?=[,;|\t\r\n"]|$)', "", text)
    if len(_CONTROL.findall(unpadded)) > _MOST_CONTROL * len(unpadded) or (text and not unpadded):
        raise InputError(path, f"{NOT_A_TABLE}: it holds binary data")
    return encoding


def _undecodable(error: UnicodeError, encoding: str, path: object, line: int) -> InputError:
    what = "some of it is"
    if isinstance(error, UnicodeDecodeError):
        before = error.object[: error.start].decode(encoding, "replace")
        line += len(re.findall("\r\n?|\n", before))
        near = without_secrets(re.split("[\r\n]", before)[-1])[-30:]
        what = (
            f"the byte 0x{error.object[error.start]:02x}" + (f" after {quoted(near)}" if near else "") + " is"
        )
    cause = f"{what} not {encoding.upper()} text; name the file's encoding, as in --encoding cp1252"
    return InputError(path, cause, f"line {line:,}")
