"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.compression import CutShortError
from analyzer.importers.tables.sheet import Sheet
from analyzer.support import limits
from analyzer.support.documents import encoding_of
from analyzer.support.errors import InputError, quoted

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**17
TOP_LINES = 200
"""A header or a format's signature is sought in so many lines."""
NOT_A_TABLE = "this is no capture, Parquet file or table, nor a log of a tool that we know"
REMARKS = ("#", "//", "```")
"""Starts of lines that hold no row: comments, and the fence of a pasted code block."""


class Block(NamedTuple):
    data: bytes
    """UTF-8, with line feeds."""
    line: int
    """The number of its first line."""
    lines: int
    open_ended: bool = False
    """This is the file's last line, and its line feed was added."""

    @property
    def text(self) -> str:
        return self.data.decode()

    def rows(self) -> pl.DataFrame:
        """The `line` and the `text` of each line."""
        ends = np.flatnonzero(matches(self.data, "\n"))
        bounds = np.r_[0, np.column_stack([ends, ends + 1]).ravel()]
        return pl.DataFrame({"line": np.arange(len(ends)) + self.line, "text": slices(self.data, bounds)})


class Text:
    """One reading of a file. If a compressed stream breaks off, it ends after the last whole line."""

    def __init__(self, utf8: Iterator[bytes], file: Sheet) -> None:
        pieces = _numbered(utf8, file)
        first = next((piece for piece in pieces if piece.data and not piece.data.isspace()), None)
        if first is None:
            raise InputError(file.name, "the file is empty")
        self.file, self.first = file, first
        self.head = first.data[:HEAD_BYTES].decode(errors="ignore")
        self.pieces = chain([first], pieces)
        """In place of `blocks`: the text, cut anywhere."""

    def blocks(self, longest: int | None = None) -> Iterator[Block]:
        """The text in whole lines, none of which is over `longest` bytes."""
        line, rest, longest = self.first.line, list[bytes](), longest or limits.RECORD_BYTES
        for data, _, lines, _ in self.pieces:
            if sum(map(len, rest)) + (data.find(b"\n") if lines else len(data)) > longest:
                cause = f"the line is longer than the limit of {longest >> 20} MiB"
                raise InputError(self.file.name, cause, f"line {line:,}")
            if end := data.rfind(b"\n") + 1:
                yield Block(b"".join([*rest, memoryview(data)[:end]]), line, lines)
                line, rest = line + lines, []
            rest.append(data[end:])
        if self.file.broke_off and line == self.first.line:
            raise InputError(self.file.name, self.file.broke_off)
        if not self.file.broke_off and (last := b"".join(rest).removesuffix(b"\x1a")):  # DOS's end of a file.
            yield Block(last + b"\n", line, 1, open_ended=True)


def top_lines(head: str) -> list[str]:
    return head.split("\n", TOP_LINES)[:TOP_LINES]


def matches(data: bytes, letter: str) -> np.ndarray:
    """For each byte, whether it is this letter of ASCII."""
    return np.frombuffer(data, np.uint8) == ord(letter)


def slices(data: bytes, bounds: np.ndarray) -> pl.Series:
    """The texts between `bounds`, which are starts and ends by turns. Nothing is copied."""
    with_gaps = pa.LargeStringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds), pa.py_buffer(data))
    return pl.Series(with_gaps).gather_every(2)


def _numbered(utf8: Iterator[bytes], file: Sheet) -> Iterator[Block]:
    line, begun = 1, False
    try:
        for data in utf8:
            lines = int(np.count_nonzero(matches(data, "\n")))
            yield Block(data, line, lines)
            line, begun = line + lines, True
    except CutShortError as error:
        if not begun:
            raise
        file.broke_off = error.cause
        file.notes.add(f"{error.cause}; what is whole before the break is used")
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        cause = f"it is not {error.encoding.upper()} text; name the file's encoding, as in --encoding cp1252"
        raise InputError(file.name, cause, f"line {line:,}") from None


def as_utf8(chunks: Iterator[bytes], file: Sheet) -> Iterator[bytes]:
    """The chunks in UTF-8, with line feeds."""
    first = next(chunks, b"")
    if not (encoding := file.options.encoding or encoding_of(first)):
        cause = "it holds binary data, or text whose encoding must be named, as in --encoding shift_jis"
        raise InputError(file.name, f"{NOT_A_TABLE}: {cause}")
    try:
        plain = "aé".encode(encoding, "replace") == "aé".encode()
    except (LookupError, ValueError):
        cause = f"{quoted(encoding)} is not a text encoding, such as utf-8, cp1252 or shift_jis"
        raise InputError(file.name, cause, "--encoding") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    for chunk in chain([first], chunks):
        if (
            plain
            and not any(decoder.getstate())
            and chunk.isascii()
            and not (b"\r" in chunk or b"\0" in chunk)
        ):
            yield chunk
        else:  # Joined files have byte-order marks inside, and fixed-width exports pad with NULs.
            yield decoder.decode(chunk).replace("\ufeff", "").replace("\0", "").encode()
    yield b"\n" * (decoder.getstate()[1] & 1)  # A last carriage return is still held back.
