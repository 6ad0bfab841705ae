"""Gives each segment its flow: one direction of one connection.

VLANs and tunnels may reuse addresses and ports. One connection may also cross several, or use another in each
direction. So a segment from another network joins a connection only if its sequence numbers fit.
"""

import secrets

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, NEAR, NONE, RST, SYN, Record
from analyzer.importers.capture.tracker.sequence import difference
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.support.jit import borrowing_kernel, inline, record_type, with_room

MOST_CONNECTIONS = 2 * limits.NODES
MOST_NETWORKS = 1000
"""The VLANs or tunnels that may use the same addresses and ports."""

# The arrays hold the two ends. Flow 2 * number + side is what that side sends.
CONNECTION = record_type(
    high="(2,)i8",  # The halves of the address.
    low="(2,)i8",
    network="(2,)i8",
    fingerprints="(2,2)i8",  # The first and the least, which another view of the flow would share.
    fingerprint_times="(2,2)i8",
    last_fingerprint="(2,)i8",
    vantage="(2,)u4",  # Of its first segment.
    seq="(2,)u4",  # The latest or, until that side is seen, what the other acknowledges.
    first_seq="(2,)u4",
    generation="i4",  # How many connections used these addresses and ports before it.
    port="(2,)u2",
    seen="(2,)u1",
    acked="(2,)u1",
    closing="?",
    replaced="?",  # By a later connection on the same ports.
    shares_ends="?",  # With a connection in another network.
    seen_again="?",  # One of its fingerprints came again, and not at once.
)
_LARGEST_WINDOW = 2**30
"""RFC 7323 allows no larger."""
_LATE_WINDOW = 2**24
"""After a FIN or a reset, or from another network, data this far from the last is of a new connection."""
_LARGEST_SYN = 2**11
"""A SYN carries at most one packet of data."""
_PERFECT_MATCH = 3
"""A connection scores 2 if a segment's numbers fit it, and 1 more if its network does."""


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
        """Fill in each segment's `flow`."""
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
        """Return whether `views` may have work to do: a fingerprint came again, or at two places."""
        table = self.table
        if table["seen_again"].any():
            return True
        fingerprints = table["fingerprints"].ravel()
        places = (table["vantage"] + (table["generation"].astype(np.int64) << 32)[:, None]).repeat(2)
        order = np.flatnonzero(fingerprints)
        order = order[np.argsort(fingerprints[order])]
        fingerprints = fingerprints[order]
        places = places[order]
        return bool(((fingerprints[1:] == fingerprints[:-1]) & (places[1:] != places[:-1])).any())


@inline
def _hash_end(high: int, low: int, port: int, salt: int) -> np.uint64:
    mixed = np.uint64(salt)
    for part in (np.int64(high), np.int64(low), np.int64(port)):
        mixed = (mixed ^ np.uint64(part)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return mixed


@borrowing_kernel
def _rehash(table: np.ndarray, slots: np.ndarray, salt: int) -> None:
    for number in range(len(table)):
        connection = table[number]
        if connection.replaced:
            continue
        first_end = _hash_end(connection.high[0], connection.low[0], connection.port[0], salt)
        slot = np.int64(
            first_end + _hash_end(connection.high[1], connection.low[1], connection.port[1], salt)
        ) & (len(slots) - 1)
        while slots[slot] != NONE:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = number


@inline
def _side(connection: Record, segment: Record) -> int:
    """Return which end sent the segment, or NONE if it has other addresses or ports."""
    for side in range(2):
        if (
            connection.port[side] == segment.source_port
            and connection.port[1 - side] == segment.target_port
            and connection.low[side] == segment.source_low
            and connection.low[1 - side] == segment.target_low
            and connection.high[side] == segment.source_high
            and connection.high[1 - side] == segment.target_high
        ):
            return side
    return NONE


@inline
def _fits(connection: Record, side: int, segment: Record) -> bool:
    """Return whether the segment's numbers are those of this connection."""
    if segment.tcp_flags & SYN and not segment.tcp_flags & ACK:
        return bool(
            segment.fingerprint == connection.fingerprints[side, 0]
            or segment.fingerprint == connection.last_fingerprint[side]
        )
    window = _LARGEST_SYN if segment.tcp_flags & SYN else _LATE_WINDOW
    knows_seq = connection.seen[side] or connection.acked[side]
    knows_ack = connection.seen[1 - side] or connection.acked[1 - side]
    if knows_seq and abs(difference(segment.seq, connection.seq[side])) > window:
        return False
    if knows_ack and segment.tcp_flags & ACK:
        return abs(difference(segment.ack, connection.seq[1 - side])) <= window
    return bool(knows_seq)


@inline
def _reuses_ports(connection: Record, side: int, segment: Record) -> bool:
    """Return whether the segment opens a new connection on this one's addresses and ports."""
    if segment.tcp_flags & SYN and not segment.tcp_flags & ACK and connection.closing:
        return True
    if not connection.seen[side] or segment.tcp_flags & RST:
        return False
    if segment.tcp_flags & SYN:
        return bool(segment.seq != connection.first_seq[side])
    jump = abs(difference(segment.seq, connection.seq[side]))
    return bool(segment.payload > 0 and jump > (_LATE_WINDOW if connection.closing else _LARGEST_WINDOW))


@inline
def _update(connection: Record, side: int, segment: Record) -> None:
    fingerprint = segment.fingerprint
    time = segment.nanoseconds
    if not connection.seen[side]:
        connection.seen[side] = True
        connection.first_seq[side] = segment.seq
        connection.network[side] = segment.network
        connection.vantage[side] = segment.vantage
        connection.fingerprints[side, 0] = fingerprint
        connection.fingerprint_times[side, 0] = time
        if segment.tcp_flags & ACK and not connection.seen[1 - side]:
            connection.acked[1 - side] = True
            connection.seq[1 - side] = segment.ack
    connection.seq[side] = segment.seq
    connection.last_fingerprint[side] = fingerprint
    if fingerprint < connection.fingerprints[side, 1] or not connection.fingerprints[side, 1]:
        connection.fingerprints[side, 1] = fingerprint
        connection.fingerprint_times[side, 1] = time
    for which in range(2):
        same_packet = fingerprint == connection.fingerprints[side, which]
        if same_packet and abs(time - connection.fingerprint_times[side, which]) > NEAR * 1e9:
            elsewhere = segment.vantage != connection.vantage[side]
            connection.seen_again |= segment.ip_id != 0 or segment.has_timestamps or elsewhere


@inline
def _open(connection: Record, segment: Record, generation: int) -> None:
    """Start a connection, whose side 0 is the segment's sender."""
    connection.high[0], connection.high[1] = segment.source_high, segment.target_high
    connection.low[0], connection.low[1] = segment.source_low, segment.target_low
    connection.port[0], connection.port[1] = segment.source_port, segment.target_port
    connection.network[0] = connection.network[1] = segment.network
    connection.generation = generation


@borrowing_kernel
def _assign(
    segments: np.ndarray, table: np.ndarray, slots: np.ndarray, salt: int, count: int, most_networks: int
) -> int:
    """Return the new count of connections, or `NONE` past the limit. `slots` is a hash table of them."""
    for segment in segments:
        source = _hash_end(segment.source_high, segment.source_low, segment.source_port, salt)
        target = _hash_end(segment.target_high, segment.target_low, segment.target_port, salt)
        slot = probe = np.int64(source + target) & (len(slots) - 1)
        side = best_score = with_same_ends = generation = 0
        while slots[probe] != NONE and best_score < _PERFECT_MATCH:
            connection = table[slots[probe]]
            end = _side(connection, segment)
            if end != NONE:
                with_same_ends += 1
                generation = max(generation, connection.generation + 1)
                score = 2 * _fits(connection, end, segment) + (connection.network[end] == segment.network)
                if score > best_score:
                    best_score = score
                    slot = probe
                    side = end
            probe = (probe + 1) & (len(slots) - 1)
        if not best_score or _reuses_ports(table[slots[slot]], side, segment):
            if best_score:
                table[slots[slot]].replaced = True
                table[count].shares_ends = table[slots[slot]].shares_ends
            elif with_same_ends >= most_networks:
                return NONE
            else:
                slot = probe
                table[count].shares_ends = with_same_ends > 0
            _open(table[count], segment, generation)
            slots[slot] = count
            side = 0
            count += 1
        connection = table[slots[slot]]
        if not segment.tcp_flags & RST:  # A reset's sequence number may be anything.
            _update(connection, side, segment)
        connection.closing |= segment.tcp_flags & (FIN | RST) != 0
        segment.flow = 2 * slots[slot] + side
    return count
