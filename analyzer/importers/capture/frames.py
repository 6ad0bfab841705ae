"""Finds the frames in pcap and pcapng files, a chunk at a time."""

import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analyzer.importers.capture import magic
from analyzer.importers.capture.protocols import UNTIMED
from analyzer.importers.capture.records import FRAME, Record
from analyzer.importers.compression import CutShortError, read_chunks
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.jit import borrowing_kernel, inline, record_type
from analyzer.support.units import plural

CHUNK_BYTES = 4 * 2**20
MOST_INTERFACES = 2**16

_PCAP_HEADER = 24
_SMALLEST_RECORD = 16
# pcapng's types of block.
_SECTION = 0x0A0D0D0A
_INTERFACE = 1
_OLD_PACKET = 2
_SIMPLE_PACKET = 3
_STATISTICS = 5
_PACKET = 6
_BLOCK_OVERHEAD = 12
_PACKET_HEADER = 28
# The codes of their options.
_END_OF_OPTIONS = 0
_DROPS_OPTION = 4
_CARD_DROPS_OPTION = 5
_SYSTEM_DROPS_OPTION = 7
_RESOLUTION_OPTION = 9
_OFFSET_OPTION = 14
_UNKNOWN_DROPS = 2**40  # Writers that do not know the count set all its bits.
_LATEST_SECOND = 2**32  # The nanoseconds from its negative up to it still fit 63 bits.
_INTERFACE_TYPE = record_type(
    ticks_per_second="u8",
    offset="i8",
    dropped="i8",  # As its packets declare.
    dropped_by_statistics="i8",
    link="i4",
)

# Why a kernel stopped scanning.
_NEEDS_MORE, _DESCRIPTION, _TOO_LONG, _BAD_LENGTH, _BAD_PACKET, _NO_INTERFACE = range(6)
_FAULTS = {
    _TOO_LONG: f"its length is over the limit of {limits.RECORD_BYTES:,} bytes; the file is damaged",
    _BAD_LENGTH: "the block's length fields are impossible or disagree; the file is damaged",
    _BAD_PACKET: "the packet is longer than its block; the file is damaged",
    _NO_INTERFACE: "it names an interface that the file does not describe",
}


class FrameReader:
    """Iterates over (bytes, the `FRAME`s in them). The frames are valid until the next step."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.frames = 0
        self.offset = 0
        """Decompressed bytes dealt with."""
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._frame_buffer = np.empty(0, FRAME)
        self._pcap: magic.PcapLayout | None = None
        self._link = 0
        self._leftover = 0
        """Bytes at the end of the last chunk that made no whole frame."""
        self._big_endian: bool | None = None
        self._interfaces = np.zeros(MOST_INTERFACES, _INTERFACE_TYPE)
        self._interface_count = 0
        self._dropped = 0

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        cut = None
        try:
            for content in read_chunks(self.path, CHUNK_BYTES, unused=lambda: self._leftover):
                if len(self._frame_buffer) <= len(content) // _SMALLEST_RECORD:
                    self._frame_buffer = np.empty(len(content) // (_SMALLEST_RECORD - 1) + 1, FRAME)
                data = np.frombuffer(content, np.uint8)
                count, used = self._scan(content, data)
                self.frames += count
                self.offset += used
                self._leftover = len(content) - used
                yield data, self._frame_buffer[:count]
        except CutShortError as error:
            cut = error.cause
        if not self.offset:
            raise InputError(self.path, cut or "the capture is cut short inside its file header")
        if cut or self._leftover:
            cut = cut or "the file ends in the middle of a packet"
            self.warnings.append(
                f"{cut.capitalize()}. What is whole was used: {plural(self.frames, 'frame')}."
            )
        self._end_section()
        if self._dropped:
            self.warnings.append(
                f"The capture says that it dropped {plural(self._dropped, 'packet')}. Counts may be too low, "
                "and a missed packet may look like a loss. Capture with a larger buffer (-B) or a filter."
            )

    def _end_section(self) -> None:
        interfaces = self._interfaces[: self._interface_count]
        self._dropped += sum(np.maximum(interfaces["dropped"], interfaces["dropped_by_statistics"]).tolist())
        self._interface_count = 0

    def _scan(self, content: bytes, data: np.ndarray) -> tuple[int, int]:
        """Fill the buffer with a chunk's frames. Return their count, and the bytes used."""
        position = 0
        if not self.offset:
            if not magic.is_capture(content[:12]):
                raise InputError(self.path, "this is not a pcap or pcapng capture")
            if len(content) < _PCAP_HEADER:
                return 0, 0
            if self._pcap is None and (layout := magic.PCAP.get(content[:4])):
                self._pcap = layout
                position = _PCAP_HEADER
                # The upper bits describe the frame check sequence.
                self._link = struct.unpack_from(">I" if layout.big_endian else "<I", content, 20)[0] & 0xFFFF
        if self._pcap is None:
            return self._scan_pcapng(content, data)
        count, position, status = _find_records(data, position, *self._pcap, self._link, self._frame_buffer)
        if status != _NEEDS_MORE:
            raise self._fault(_FAULTS[status], count, position)
        return count, position

    def _scan_pcapng(self, content: bytes, data: np.ndarray) -> tuple[int, int]:
        count = position = 0
        while position + _BLOCK_OVERHEAD <= len(content):
            if content.startswith(magic.PCAPNG, position):
                self._big_endian = magic.PCAPNG_IS_BIG_ENDIAN.get(content[position + 8 : position + 12])
                self._end_section()
            if self._big_endian is None:
                raise self._fault("the section header has no byte-order mark", count, position)
            start = position
            count, position, untimed, status = _find_blocks(
                data,
                position,
                self._big_endian,
                self._interfaces[: self._interface_count],
                self._frame_buffer,
                count,
            )
            if untimed:
                self.frames += untimed
                self.skipped[UNTIMED] += untimed
            if status == _NEEDS_MORE:
                break
            if status != _DESCRIPTION:
                raise self._fault(_FAULTS[status], count, position)
            if position == start:
                position += self._read_description(content, position, count)
        return count, position

    def _read_description(self, content: bytes, position: int, count: int) -> int:
        """Read a whole block of a section, an interface or its statistics, and return its length."""
        order = ">" if self._big_endian else "<"
        kind, length = struct.unpack_from(order + "II", content, position)
        body = content[position + 8 : position + length - 4]
        if kind == _SECTION:
            major, minor = struct.unpack_from(order + "HH", body, 4) if len(body) >= 8 else (1, 0)
            if major != 1:
                cause = f"it is of pcapng version {major}.{minor}, and only version 1 is read"
                raise self._fault(cause, count, position)
            return int(length)
        if kind == _STATISTICS:
            self._note_drops(body, order)
            return int(length)
        if len(body) < 8:
            raise self._fault("the interface block is too short", count, position)
        if self._interface_count == MOST_INTERFACES:
            raise self._fault(f"more interfaces than the limit of {MOST_INTERFACES:,}", count, position)
        ticks = 10**6
        offset = 0
        for code, value in _options(body[8:], order):
            if code == _RESOLUTION_OPTION and value:
                ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _OFFSET_OPTION and len(value) == 8:
                (offset,) = struct.unpack(order + "q", value)
        if ticks >= 2**64 or abs(offset) > _LATEST_SECOND:
            raise self._fault("the interface's time resolution or offset is impossible", count, position)
        self._interfaces[self._interface_count] = (
            ticks,
            offset,
            0,
            0,
            struct.unpack_from(order + "H", body)[0],
        )
        self._interface_count += 1
        return int(length)

    def _note_drops(self, body: bytes, order: str) -> None:
        """Read an interface's statistics, which count from the start of the capture."""
        if len(body) < 12 or (number := struct.unpack_from(order + "I", body)[0]) >= self._interface_count:
            return
        counts = {
            code: struct.unpack(order + "Q", value)[0]
            for code, value in _options(body[12:], order)
            if code in (_CARD_DROPS_OPTION, _SYSTEM_DROPS_OPTION) and len(value) == 8
        }
        dropped = sum(count for count in counts.values() if count < _UNKNOWN_DROPS)
        self._interfaces["dropped_by_statistics"][number] = max(
            dropped, self._interfaces["dropped_by_statistics"][number]
        )

    def _fault(self, cause: str, count: int, position: int) -> InputError:
        place = f"frame {self.frames + count + 1:,}, at byte {self.offset + position:,}"
        return InputError(self.path, cause, place)


def _options(block: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """Yield the code and the value of each option."""
    position = 0
    while position + 4 <= len(block):
        code, length = struct.unpack_from(order + "HH", block, position)
        if code == _END_OF_OPTIONS:
            return
        yield code, block[position + 4 : position + 4 + length]
        position += 4 + (length + 3) // 4 * 4


@inline
def _u32(data: np.ndarray, at: int, big_endian: bool) -> int:
    a, b = np.int64(data[np.uint64(at)]), np.int64(data[np.uint64(at + 1)])  # Unsigned, as in `headers`.
    c, d = np.int64(data[np.uint64(at + 2)]), np.int64(data[np.uint64(at + 3)])
    return int(a << 24 | b << 16 | c << 8 | d if big_endian else d << 24 | c << 16 | b << 8 | a)


@borrowing_kernel
def _find_records(
    data: np.ndarray, at: int, big_endian: bool, tick: int, header: int, link: int, frames: np.ndarray
) -> tuple[int, int, int]:
    """List the frames of pcap. Return their count, where the scan stopped, and why."""
    count = 0
    while at + header <= len(data):
        captured = _u32(data, at + 8, big_endian)
        if captured > limits.RECORD_BYTES:
            return count, at, _TOO_LONG
        if at + header + captured > len(data):
            break
        frame = frames[count]
        frame.nanoseconds = _u32(data, at, big_endian) * 10**9 + _u32(data, at + 4, big_endian) * tick
        frame.start = at + header
        frame.captured = captured
        frame.wire = _u32(data, at + 12, big_endian)
        frame.link = link
        frame.interface = 0
        count += 1
        at += header + captured
    return count, at, _NEEDS_MORE


@inline
def _nanoseconds(high: int, low: int, interface: Record) -> int:
    """Return the time since 1970, from the two halves of a count of the interface's ticks."""
    ticks = np.uint64(high) << np.uint64(32) | np.uint64(low)
    sign = 1
    if high >= 2**31 and interface.ticks_per_second <= 10**9:  # Some writers store a time before 1970 so.
        ticks = ~ticks + np.uint64(1)
        sign = -1
    whole = np.int64(min(ticks // interface.ticks_per_second, np.uint64(2 * _LATEST_SECOND)))
    seconds = max(-_LATEST_SECOND, min(sign * whole + interface.offset, _LATEST_SECOND))
    fraction = ticks % interface.ticks_per_second * (1e9 / interface.ticks_per_second)
    return int(seconds * 10**9 + sign * round(fraction))


@inline
def _drops(data: np.ndarray, at: int, end: int, big_endian: bool) -> int:
    """Return how many packets were lost just before this one, by its options."""
    while at + 12 <= end:
        both = _u32(data, at, big_endian)
        code, length = (both >> 16, both & 0xFFFF) if big_endian else (both & 0xFFFF, both >> 16)
        if code == _DROPS_OPTION and length == 8:
            first, second = _u32(data, at + 4, big_endian), _u32(data, at + 8, big_endian)
            high, low = (first, second) if big_endian else (second, first)
            return 0 if high else low
        at += 4 + (length + 3) // 4 * 4
    return 0


@borrowing_kernel
def _find_blocks(
    data: np.ndarray, at: int, big_endian: bool, interfaces: np.ndarray, frames: np.ndarray, count: int
) -> tuple[int, int, int, int]:
    """Add the frames of pcapng to the `count` so far, up to a block that describes an interface or section.

    Return the new count, where the scan stopped, how many frames had no timestamp, and why it stopped.
    """
    first = at
    untimed = 0
    while at + _BLOCK_OVERHEAD <= len(data):
        kind, length = _u32(data, at, big_endian), _u32(data, at + 4, big_endian)
        if kind == _SECTION and at > first:  # Its byte order may differ.
            return count, at, untimed, _DESCRIPTION
        if length > limits.RECORD_BYTES:
            return count, at, untimed, _TOO_LONG
        if length < _BLOCK_OVERHEAD or length % 4:
            return count, at, untimed, _BAD_LENGTH
        if at + length > len(data):
            break
        if _u32(data, at + length - 4, big_endian) != length:
            return count, at, untimed, _BAD_LENGTH
        if kind in (_SECTION, _INTERFACE, _STATISTICS):
            return count, at, untimed, _DESCRIPTION
        if kind in (_PACKET, _OLD_PACKET):
            room = length - _PACKET_HEADER - 4
            if room < 0 or _u32(data, at + 20, big_endian) > room:
                return count, at, untimed, _BAD_PACKET
            number = _u32(data, at + 8, big_endian)
            if kind == _OLD_PACKET:  # 16 bits of interface, then a count of drops.
                number = number >> 16 if big_endian else number & 0xFFFF
            if number >= len(interfaces):
                return count, at, untimed, _NO_INTERFACE
            frame = frames[count]
            interface = interfaces[number]
            high, low = _u32(data, at + 12, big_endian), _u32(data, at + 16, big_endian)
            frame.nanoseconds = _nanoseconds(high, low, interface)
            frame.start = at + _PACKET_HEADER
            frame.link = interface.link
            frame.interface = number
            frame.captured, frame.wire = _u32(data, at + 20, big_endian), _u32(data, at + 24, big_endian)
            options = frame.start + (frame.captured + 3) // 4 * 4
            interface.dropped += _drops(data, options, at + length - 4, big_endian)
            count += 1
        untimed += kind == _SIMPLE_PACKET
        at += length
    return count, at, untimed, _NEEDS_MORE
