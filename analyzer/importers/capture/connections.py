"""Gives each segment its flow: one direction of one connection.

VLANs and tunnels may reuse addresses and ports. One connection may also cross several, or use another in each
direction. So a segment from another network joins a connection only if its sequence numbers fit.
"""

import secrets

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, NEAR, NONE, RST, SYN, Record, record_type
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.jit import borrowing_kernel, inline, with_room

MOST_CONNECTIONS = 2 * limits.NODES
MOST_NETWORKS = 1000
"""That use the same addresses and ports."""

# The arrays hold the two ends. Flow 2 * number + side is what that side sends.
CONNECTION = record_type(
    high="(2,)i8",
    low="(2,)i8",
    network="(2,)i8",
    marks="(2,2)i8",  # The first and the least fingerprint, which another view of the flow would share,
    marked="(2,2)i8",  # and their nanoseconds.
    last_mark="(2,)i8",
    vantage="(2,)u4",  # The first.
    seq="(2,)u4",  # The latest or, until that side is seen, what the other acknowledges.
    first_seq="(2,)u4",
    generation="i4",  # How many connections used these addresses and ports before it.
    port="(2,)u2",
    seen="(2,)u1",
    acked="(2,)u1",
    closing="?",
    replaced="?",
    shares_ends="?",  # With a connection in another network.
    seen_again="?",  # One of its marks came again, and not at once.
)
_LARGEST_WINDOW = 2**30
_LATE_WINDOW = 2**24
"""After a FIN or a reset, or from another network, data this far from the last is of a new connection."""
_LARGEST_SYN = 2**11


class Connections:
    def __init__(self, source: str) -> None:
        self.count = 0
        self._source = source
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
        self.count = _assign(segments, self._table, self._slots, self._salt, self.count, MOST_NETWORKS)
        if self.count == NONE:
            cause = (
                f"more VLANs or tunnels than the limit of {MOST_NETWORKS:,} use the same addresses and ports"
            )
            raise InputError(self._source, cause)
        if self.count > MOST_CONNECTIONS:
            cause = f"more TCP connections than the limit of {MOST_CONNECTIONS:,}; cut it with editcap"
            raise InputError(self._source, cause)

    def may_be_seen_twice(self) -> bool:
        """A cheap sign that `views` has work to do."""
        table = self.table
        if table["seen_again"].any():
            return True
        marks = table["marks"].ravel()
        places = (table["vantage"] + (table["generation"].astype(np.int64) << 32)[:, None]).repeat(2)
        order = np.flatnonzero(marks)
        order = order[np.argsort(marks[order])]
        marks, places = marks[order], places[order]
        return bool(((marks[1:] == marks[:-1]) & (places[1:] != places[:-1])).any())


@inline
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


@inline
def _side(entry: Record, segment: Record) -> int:
    """Which end sent the segment, or NONE if it has other addresses or ports."""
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


@inline
def _distance(one: np.uint32, other: np.uint32) -> int:
    return int(abs(((np.int64(one) - np.int64(other) + 2**31) & 0xFFFFFFFF) - 2**31))


@inline
def _fits(entry: Record, side: int, segment: Record) -> bool:
    """Whether its numbers are those of this connection."""
    if segment.control & SYN and not segment.control & ACK:
        return bool(
            segment.fingerprint == entry.marks[side, 0] or segment.fingerprint == entry.last_mark[side]
        )
    window = _LARGEST_SYN if segment.control & SYN else _LATE_WINDOW
    own, other = entry.seen[side] | entry.acked[side], entry.seen[1 - side] | entry.acked[1 - side]
    if own and _distance(segment.seq, entry.seq[side]) > window:
        return False
    if other and segment.control & ACK:
        return _distance(segment.ack, entry.seq[1 - side]) <= window
    return bool(own)


@inline
def _reuses_ports(entry: Record, side: int, segment: Record) -> bool:
    if segment.control & SYN and not segment.control & ACK and entry.closing:
        return True
    if not entry.seen[side] or segment.control & RST:
        return False
    if segment.control & SYN:
        return bool(segment.seq != entry.first_seq[side])
    jump = _distance(segment.seq, entry.seq[side])
    return bool(segment.payload > 0 and jump > (_LATE_WINDOW if entry.closing else _LARGEST_WINDOW))


@inline
def _note(entry: Record, side: int, segment: Record) -> None:
    mark, time = segment.fingerprint, segment.nanoseconds
    if not entry.seen[side]:
        entry.seen[side], entry.first_seq[side] = True, segment.seq
        entry.network[side], entry.vantage[side] = segment.network, segment.vantage
        entry.marks[side, 0], entry.marked[side, 0] = mark, time
        if segment.control & ACK and not entry.seen[1 - side]:
            entry.acked[1 - side], entry.seq[1 - side] = True, segment.ack
    entry.seq[side], entry.last_mark[side] = segment.seq, mark
    if mark < entry.marks[side, 1] or not entry.marks[side, 1]:
        entry.marks[side, 1], entry.marked[side, 1] = mark, time
    for which in range(2):
        if mark == entry.marks[side, which] and abs(time - entry.marked[side, which]) > NEAR * 1e9:
            entry.seen_again |= (
                segment.ip_id != 0 or segment.stamped or segment.vantage != entry.vantage[side]
            )


@borrowing_kernel
def _assign(
    segments: np.ndarray, table: np.ndarray, slots: np.ndarray, salt: int, count: int, most_networks: int
) -> int:
    """The new count of connections, or NONE past the limit."""
    for segment in segments:
        one = _mix(segment.source_high, segment.source_low, segment.source_port, salt)
        both = one + _mix(segment.target_high, segment.target_low, segment.target_port, salt)
        probe = np.int64(both) & (len(slots) - 1)
        slot, side, best, alike, generation = probe, 0, 0, 0, 0
        while slots[probe] != NONE and best < 3:
            entry = table[slots[probe]]
            end = _side(entry, segment)
            if end != NONE:
                alike, generation = alike + 1, max(generation, entry.generation + 1)
                match = 2 * _fits(entry, end, segment) + (entry.network[end] == segment.network)
                if match > best:
                    slot, side, best = probe, end, match
            probe = (probe + 1) & (len(slots) - 1)
        if not best or _reuses_ports(table[slots[slot]], side, segment):
            entry = table[count]
            if best:
                table[slots[slot]].replaced, entry.shares_ends = True, table[slots[slot]].shares_ends
            elif alike >= most_networks:
                return NONE
            else:
                slot, entry.shares_ends = probe, alike > 0
            entry.high[0], entry.low[0] = segment.source_high, segment.source_low
            entry.high[1], entry.low[1] = segment.target_high, segment.target_low
            entry.port[0], entry.port[1] = segment.source_port, segment.target_port
            entry.network[0] = entry.network[1] = segment.network
            slots[slot], side, entry.generation = count, 0, generation
            count += 1
        entry = table[slots[slot]]
        if not segment.control & RST:  # A reset's sequence number may be anything.
            _note(entry, side, segment)
        entry.closing |= segment.control & (FIN | RST) != 0
        segment.flow = 2 * slots[slot] + side
    return count
