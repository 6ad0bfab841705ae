"""JSON as a stream of small documents: its lines, or else the objects at one depth of a large document."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from analyzer.importers.compression import CutShortError
from analyzer.importers.tables.sheet import Notes
from analyzer.importers.tables.text import REMARKS, Text
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.jit import kernel

_REMARKS = tuple(remark.encode() for remark in REMARKS)
_WRAPPED = re.compile(r'\s*\{\s*"(?:data|resourceSpans|batches)"\s*:\s*\[')
_OPEN, _CLOSE, _QUOTE, _BACKSLASH = b'{}"\\'


def documents(text: Text, decoder: msgspec.json.Decoder[Any], name: str, notes: Notes) -> Iterator[list[Any]]:
    """The decoded objects, some megabytes at a time."""
    # Lines are quicker to split, and one that is damaged costs no other.
    top = text.first_piece.lstrip().split(b"\n", 3)[:-1]
    whole = [
        line for line in top if line.startswith((b'{"', b'[{"')) and line.rstrip().endswith((b"}", b"]"))
    ]
    in_lines = bool(whole) and not top[0].rstrip().endswith((b"[", b"{"))
    try:
        if in_lines:
            yield from _lines(text, decoder, name, notes)
        else:
            yield from _objects(text, 2 if _WRAPPED.match(text.head) else 1, decoder, name, notes)
    except RecursionError:
        raise InputError(name, "it is nested deeper than the limit, of about 1,000 levels") from None


def _lines(text: Text, decoder: msgspec.json.Decoder[Any], name: str, notes: Notes) -> Iterator[list[Any]]:
    fault, any_read = None, False
    for block in text.blocks(limits.DOCUMENT_BYTES):
        found, data, view, start = [], block.data, memoryview(block.data), 0
        for line in range(block.line, block.line + block.lines):
            end = data.find(b"\n", start)
            try:
                found.append(decoder.decode(view[start:end]))
            except msgspec.DecodeError as error:
                if (saved := _salvaged(data[start:end], decoder)) is not None:
                    found += saved
                else:
                    fault = fault or _invalid(error, name, line)
                    notes.cut(line) if block.open_ended else notes.unreadable([line])
            start = end + 1
        any_read |= bool(found)
        yield found
    if fault and not any_read:
        raise fault


def _salvaged(line: bytes, decoder: msgspec.json.Decoder[Any]) -> list[Any] | None:
    """A line may be blank, a list of objects, or have a logger's words before its object."""
    if not line.strip(b"[], \t\x1e") or line.startswith(_REMARKS):
        return []
    state = np.zeros(3, np.int64)
    marks = _boundaries(np.frombuffer(line, np.uint8), 1, state).tolist()
    try:
        found = [decoder.decode(line[start:end]) for start, end in zip(marks[::2], marks[1::2], strict=True)]
    except (msgspec.DecodeError, ValueError):
        return None
    return found or None


def _objects(
    text: Text, depth: int, decoder: msgspec.json.Decoder[Any], name: str, notes: Notes
) -> Iterator[list[Any]]:
    state, begun, line = np.zeros(3, np.int64), list[bytes](), text.first_line
    fault, any_read = None, False
    try:
        for piece, lines in text.pieces():
            marks = _boundaries(np.frombuffer(piece, np.uint8), depth, state).tolist()
            marks, view, found = [0] * bool(begun) + marks, memoryview(piece), []
            for start, end in zip(marks[::2], marks[1::2], strict=False):
                try:
                    found.append(decoder.decode(b"".join([*begun, view[:end]]) if begun else view[start:end]))
                except msgspec.DecodeError as error:
                    place = line + piece.count(b"\n", 0, start) if not fault else 0
                    fault = fault or _invalid(error, name, place)
                    notes.unreadable([place], "line")
                begun = []
            if len(marks) % 2:
                begun.append(piece[marks[-1] :])
            if sum(map(len, begun)) > limits.DOCUMENT_BYTES:
                cause = f"an object is larger than the limit of {limits.DOCUMENT_BYTES >> 20} MiB"
                raise InputError(name, f"{cause}; export it in parts, and pass --join", f"line {line:,}")
            line, any_read = line + lines, any_read or bool(found)
            yield found
    except CutShortError as error:
        text.cut = error.cause
    if not any_read and (fault or state[0]):
        raise fault or InputError(
            name, "not valid JSON, or cut short: an object never ends", f"line {line:,}"
        )
    if state[0]:
        notes.skipped["cut last object"] += 1
        notes.add(
            f"line {line:,}: the file ends in the middle of its JSON; the whole objects before are used"
        )


def _invalid(error: Exception, name: str, line: int) -> InputError:
    """The library's message may quote a value, so only the path to it is passed on."""
    path = re.search(r" - at `(\$[\w.\[\]]{0,200})`$", str(error))
    cause = f"{path[1]} is not what spans have there" if path else "not valid JSON, or cut short"
    return InputError(name, cause, f"line {line:,}")


@kernel
def _boundaries(data: np.ndarray, wanted: int, state: np.ndarray) -> np.ndarray:
    """Where objects at a depth of braces start and end, by turns. `state` carries on to the next piece."""
    depth, in_string, at = state[0], state[1], state[2]
    marks, count = np.empty(len(data), np.int32), 0
    while at < len(data):
        letter = data[at]
        if in_string:
            in_string = letter != _QUOTE
            at += letter == _BACKSLASH
        elif letter == _QUOTE:
            in_string = depth > 0
        elif letter == _OPEN:
            depth += 1
            marks[count] = at
            count += depth == wanted
        elif letter == _CLOSE and depth > 0:
            marks[count] = at + 1
            count += depth == wanted
            depth -= 1
        at += 1
    state[0], state[1], state[2] = depth, in_string, at - len(data)
    return marks[:count]
