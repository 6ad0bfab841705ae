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
from analyzer.importers.tables.chunk import InputFile
from analyzer.support import limits
from analyzer.support.documents import encoding_of
from analyzer.support.errors import InputError, quoted

BLOCK_BYTES = 4 * 2**20
HEAD_BYTES = 2**17
TOP_LINES = 200
"""A header or a format's signature is looked for in so many lines, within the first `HEAD_BYTES`."""
NOT_A_TABLE = "this is no capture, Parquet file or table, nor a log of a tool that we know"
COMMENT_STARTS = ("#", "//", "```")
"""The starts of lines that hold no row: comments, and the fence of a pasted code block."""
_DOS_END_OF_FILE = b"\x1a"


class TextBlock(NamedTuple):
    data: bytes
    """UTF-8, with line feeds."""
    line: int
    """The number of its first line."""
    lines: int
    is_unterminated: bool = False
    """Whether this is the file's last line, and its line feed was added."""

    @property
    def text(self) -> str:
        return self.data.decode()

    def rows(self) -> pl.DataFrame:
        """Return the number of each line as `line`, and its `text`."""
        ends = np.flatnonzero(is_byte(self.data, "\n"))
        bounds = np.r_[0, np.column_stack([ends, ends + 1]).ravel()]
        return pl.DataFrame({"line": np.arange(len(ends)) + self.line, "text": slices(self.data, bounds)})


class TextStream:
    """One pass over a file's text, as either `pieces` or `blocks`. Its `head` can be looked at beforehand."""

    def __init__(self, utf8: Iterator[bytes], file: InputFile) -> None:
        pieces = _with_line_numbers(utf8, file)
        first = next((piece for piece in pieces if piece.data and not piece.data.isspace()), None)
        if first is None:
            raise InputError(file.name, "the file is empty")
        self.file = file
        self.first = first
        self.head = first.data[:HEAD_BYTES].decode(errors="ignore")
        self.pieces = chain([first], pieces)
        """The text, cut anywhere."""

    def blocks(self, most_bytes: int | None = None) -> Iterator[TextBlock]:
        """Yield whole lines, none over `most_bytes`. A compressed stream that breaks off loses its last."""
        most_bytes = most_bytes or limits.RECORD_BYTES
        line = self.first.line
        unfinished: list[bytes] = []
        for data, _, lines, _ in self.pieces:
            if sum(map(len, unfinished)) + (data.find(b"\n") if lines else len(data)) > most_bytes:
                cause = f"the line is longer than the limit of {most_bytes >> 20} MiB"
                raise InputError(self.file.name, cause, f"line {line:,}")
            if end := data.rfind(b"\n") + 1:
                yield TextBlock(b"".join([*unfinished, memoryview(data)[:end]]), line, lines)
                line += lines
                unfinished = []
            unfinished.append(data[end:])
        if self.file.truncation:
            if line == self.first.line:
                raise InputError(self.file.name, self.file.truncation)
        elif last := b"".join(unfinished).removesuffix(_DOS_END_OF_FILE):
            yield TextBlock(last + b"\n", line, 1, is_unterminated=True)


def top_lines(head: str) -> list[str]:
    return head.split("\n", TOP_LINES)[:TOP_LINES]


def is_byte(data: bytes, character: str) -> np.ndarray:
    """Return for each byte whether it is this ASCII character."""
    return np.frombuffer(data, np.uint8) == ord(character)


def slices(data: bytes, bounds: np.ndarray) -> pl.Series:
    """Return the texts between `bounds`, which are starts and ends by turns. Nothing is copied."""
    with_gaps = pa.LargeStringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds), pa.py_buffer(data))
    return pl.Series(with_gaps).gather_every(2)


def _with_line_numbers(utf8: Iterator[bytes], file: InputFile) -> Iterator[TextBlock]:
    line = 1
    any_read = False
    try:
        for data in utf8:
            lines = int(np.count_nonzero(is_byte(data, "\n")))
            yield TextBlock(data, line, lines)
            line += lines
            any_read = True
    except CutShortError as error:
        if not any_read:
            raise
        file.truncation = error.cause
        file.notes.warn(f"{error.cause}; what is whole before the break is used")
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        cause = f"it is not {error.encoding.upper()} text; name the file's encoding, as in --encoding cp1252"
        raise InputError(file.name, cause, f"line {line:,}") from None


def as_utf8(pieces: Iterator[bytes], file: InputFile) -> Iterator[bytes]:
    """Yield the file's bytes in UTF-8, with line feeds as the only line ends."""
    first = next(pieces, b"")
    if not (encoding := file.options.encoding or encoding_of(first)):
        cause = "it holds binary data, or text whose encoding must be named, as in --encoding shift_jis"
        raise InputError(file.name, f"{NOT_A_TABLE}: {cause}")
    try:
        is_utf8 = "aé".encode(encoding, "replace") == "aé".encode()
    except (LookupError, ValueError):
        cause = f"{quoted(encoding)} is not a text encoding, such as utf-8, cp1252 or shift_jis"
        raise InputError(file.name, cause, "--encoding") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    for data in chain([first], pieces):
        is_clean = is_utf8 and data.isascii() and b"\r" not in data and b"\0" not in data
        if is_clean and not any(decoder.getstate()):
            yield data
        else:  # Joined files have byte-order marks inside, and fixed-width exports pad with NULs.
            yield decoder.decode(data).replace("\ufeff", "").replace("\0", "").encode()
    holds_carriage_return = decoder.getstate()[1] & 1
    yield b"\n" if holds_carriage_return else b""
