"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from analyzer.importers.compression import CutShortError, read_chunks
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted

BLOCK_BYTES = 4 * 2**20
NOT_A_TABLE = "this is no capture, Parquet file or table (CSV, TSV or JSON Lines)"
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
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"BZh91AY": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ\x00": "compressed with xz; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it first",
    b"\x1f\x8b": "compressed twice; unpack it first",
    b"PAR1": "a compressed Parquet file; unpack it first",
    b"ARROW1": "an Arrow file; save it as Parquet",
    b"SQLite format 3": "a database; export the table as CSV",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROL = 0.02
"""The share of control characters past which a file is not text. Random bytes have 10%."""


class Block(NamedTuple):
    text: str
    """Lines that each end in a line feed."""
    line: int
    """The number of the first."""
    lines: int
    open_ended: bool = False
    """This is the file's last line, and its line feed was added."""


def read_blocks(path: Path, encoding: str | None, on_cut: Callable[[str], None]) -> Iterator[Block]:
    """If a compressed stream breaks off, tell `on_cut` why, and end after the last whole line."""
    line, rest = 1, ""
    try:
        for piece in _decoded(path, encoding):
            if len(rest) + (piece.find("\n") if "\n" in piece else len(piece)) > limits.RECORD_BYTES:
                cause = f"the line is longer than the limit of {limits.RECORD_BYTES >> 20} MiB"
                raise InputError(path, cause, f"line {line:,}")
            end = piece.rfind("\n") + 1
            if end:
                block = Block(rest + piece[:end], line, piece.count("\n"))
                line, rest = line + block.lines, ""
                yield block
            rest += piece[end:]
    except CutShortError as error:
        on_cut(error.cause)
        return
    if rest := rest.removesuffix("\x1a"):  # DOS marks the end of a file.
        yield Block(rest + "\n", line, 1, open_ended=True)


def _decoded(path: Path, encoding: str | None) -> Iterator[str]:
    chunks = read_chunks(path, BLOCK_BYTES)
    first = next(chunks, b"")
    encoding = _choose_encoding(first[:_SAMPLE_BYTES], encoding, path)
    decoder = codecs.getincrementaldecoder(encoding)()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    for chunk in chain([first], chunks):
        try:
            text = line_ends.decode(decoder.decode(chunk))
            if not text.isascii():
                text.encode()  # Some codecs let half a surrogate pair through.
        except UnicodeError as error:
            raise _undecodable(error, encoding, path, line) from None
        line += text.count("\n")
        # Joined files have byte-order marks inside, and fixed-width exports pad with NULs.
        yield text.replace("\ufeff", "").replace("\0", "")
    yield line_ends.decode("\ufffd" if decoder.getstate()[0] else "", final=True)


def _choose_encoding(sample: bytes, given: str | None, path: Path) -> str:
    for magic, what in _OTHER_FORMATS.items():
        if sample.startswith(magic):
            raise InputError(path, f"{NOT_A_TABLE}: it is {what}")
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


def _undecodable(error: UnicodeError, encoding: str, path: Path, line: int) -> InputError:
    what = "some of it is"
    if isinstance(error, UnicodeDecodeError):
        before = error.object[: error.start].decode(encoding, "replace")
        line += len(re.findall("\r\n?|\n", before))
        near = re.split("[\r\n]", before[-30:])[-1]
        what = (
            f"the byte 0x{error.object[error.start]:02x}" + (f" after {quoted(near)}" if near else "") + " is"
        )
    cause = f"{what} not {encoding.upper()} text; name the file's encoding, as in --encoding cp1252"
    return InputError(path, cause, f"line {line:,}")
