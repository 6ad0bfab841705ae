"""Gives each segment its flow: one direction of one connection."""

import secrets

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, NONE, RST, SYN, Record, record_type
from analyzer.support.jit import borrowing_kernel, with_room

# The arrays hold the two ends. Flow 2 * number + side is what that side sends.
CONNECTION = record_type(
    high="(2,)i8",
    low="(2,)i8",
    seq="(2,)u4",  # The latest.
    first_seq="(2,)u4",
    generation="i4",  # How many connections used these addresses and ports before it.
    port="(2,)u2",
    seen="(2,)u1",
    closing="?",
    replaced="?",
)
_LARGEST_WINDOW = 2**30
_LATE_WINDOW = 2**24
"""After a FIN or a reset, data this far from the last belongs to a new connection."""


class Connections:
    def __init__(self) -> None:
        self.count = 0
        self._table = np.zeros(0, CONNECTION)
        self._slots = np.empty(0, np.int32)
        self._salt = secrets.randbits(63)  # No file can be made to collide. Results do not depend on it.

    @property
    def table(self) -> np.ndarray:
        return self._table[: self.count]

    def assign(self, segments: np.ndarray) -> None:
        """Fill in `flow`."""
        most = self.count + len(segments)
        self._table = with_room(self._table, most)
        if 2 * most > len(self._slots):
            self._slots = np.full(1 << (3 * most).bit_length(), NONE, np.int32)
            _rehash(self.table, self._slots, self._salt)
        self.count = _assign(segments, self._table, self._slots, self._salt, self.count)


@borrowing_kernel
def _mix(high: int, low: int, port: int, salt: int) -> np.uint64:
    mixed = np.uint64(salt)
    for part in (np.int64(high), np.int64(low), np.int64(port)):
        mixed = (mixed ^ np.uint64(part)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return mixed


@borrowing_kernel
def _rehash(table: np.ndarray, slots: np.ndarray, salt: int) -> None:
    for number in range(len(table)):
        entry = table[number]
        if entry.replaced:
            continue
        one = _mix(entry.high[0], entry.low[0], entry.port[0], salt)
        slot = np.int64(one + _mix(entry.high[1], entry.low[1], entry.port[1], salt)) & (len(slots) - 1)
        while slots[slot] != NONE:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = number


@borrowing_kernel
def _side(entry: Record, segment: Record) -> int:
    """Which end sent the segment, or NONE if it belongs to another connection."""
    for side in range(2):
        if (
            entry.port[side] == segment.source_port
            and entry.port[1 - side] == segment.target_port
            and entry.low[side] == segment.source_low
            and entry.low[1 - side] == segment.target_low
            and entry.high[side] == segment.source_high
            and entry.high[1 - side] == segment.target_high
        ):
            return side
    return NONE


@borrowing_kernel
def _reuses_ports(entry: Record, side: int, segment: Record) -> bool:
    if segment.control & SYN and not segment.control & ACK and entry.closing:
        return True
    if not entry.seen[side] or segment.control & RST:
        return False
    if segment.control & SYN:
        return bool(segment.seq != entry.first_seq[side])
    jump = abs((np.int64(segment.seq) - np.int64(entry.seq[side]) + 2**31) % 2**32 - 2**31)
    return bool(segment.payload > 0 and jump > (_LATE_WINDOW if entry.closing else _LARGEST_WINDOW))


@borrowing_kernel
def _assign(segments: np.ndarray, table: np.ndarray, slots: np.ndarray, salt: int, count: int) -> int:
    for segment in segments:
        one = _mix(segment.source_high, segment.source_low, segment.source_port, salt)
        both = one + _mix(segment.target_high, segment.target_low, segment.target_port, salt)
        slot, side = np.int64(both) & (len(slots) - 1), NONE
        while slots[slot] != NONE:
            side = _side(table[slots[slot]], segment)
            if side != NONE:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if side == NONE or _reuses_ports(table[slots[slot]], side, segment):
            entry = table[count]
            if side != NONE:
                entry.generation, table[slots[slot]].replaced = table[slots[slot]].generation + 1, True
            entry.high[0], entry.low[0] = segment.source_high, segment.source_low
            entry.high[1], entry.low[1] = segment.target_high, segment.target_low
            entry.port[0], entry.port[1] = segment.source_port, segment.target_port
            slots[slot], side = count, 0
            count += 1
        entry = table[slots[slot]]
        if not segment.control & RST:  # A reset's sequence number may be anything.
            if not entry.seen[side]:
                entry.seen[side], entry.first_seq[side] = True, segment.seq
            entry.seq[side] = segment.seq
        entry.closing |= segment.control & (FIN | RST) != 0
        segment.flow = 2 * slots[slot] + side
    return count
