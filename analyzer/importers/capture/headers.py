"""Decodes the usual link, IP and TCP headers. Every read is checked against the bytes that were captured.

A step returns the kind of what follows (see `protocols`), and where that starts. Rarer headers are left to
`tunnels`, which needs no compiling.
"""

import numpy as np

from analyzer.importers.capture.protocols import (
    CISCO_HDLC,
    CUT,
    ETHER,
    ETHERNET,
    FRAGMENT,
    IPV4,
    IPV6,
    LATER_FRAGMENT,
    LINK,
    MALFORMED,
    OTHER_THAN_IP,
    RAW_IP,
    TCP,
)
from analyzer.importers.capture.records import (
    DIRECTED,
    LINUX,
    NONE,
    OTHER_STACK,
    OUTGOING,
    PACKET,
    PASSING,
    RST,
    SEGMENT,
    SYN,
    WINDOWS,
    Record,
)
from analyzer.support.jit import borrowing_kernel, inline

# Link types.
_NULL = 0
_LOOP = 108
_SLL = 113
_SLL2 = 276
_RAW_IP = (12, 14, RAW_IP, 228, 229)
_FOR_ANOTHER_HOST, _SENT_BY_US = 3, 4  # Linux's types of packet.
_VLAN = (0x8100, 0x88A8, 0x9100)
_NULL_IP = (2, 10, 24, 28, 30)  # AF_INET, and AF_INET6 on Linux and the BSDs.
# IPv6's extension headers.
_HOP_BY_HOP = 0
_ROUTING = 43
_FRAGMENT_HEADER = 44
_AUTHENTICATION = 51
_DESTINATION_OPTIONS = 60
_EXTENSIONS = (_HOP_BY_HOP, _ROUTING, _FRAGMENT_HEADER, _AUTHENTICATION, _DESTINATION_OPTIONS)
_SEGMENT_ROUTE = 4  # SRv6. Its first address is the last stop.
# TCP's options.
_END = 0
_NOP = 1
_WINDOW_SCALE = 3
_SACK_PERMITTED = 4
_SACK = 5
_TIMESTAMPS = 8
_USUAL_START = _NOP << 24 | _NOP << 16 | _TIMESTAMPS << 8 | 10  # RFC 7323, appendix A.

_UNIX_TTL, _WINDOWS_TTL = 64, 128
_TCP_NEEDED = 16  # Bytes of its header, up to the window.
_MAPPED_IPV4 = 0xFFFF << 32
_LARGEST_SEGMENT = 2**30


def decode(data: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a `SEGMENT` for each frame that is plainly TCP, and a `PACKET` for each of the others."""
    segments = np.empty(len(frames), SEGMENT)
    packets = np.empty(len(frames), PACKET)
    count = _decode(data, frames, segments, packets)
    return segments[:count], packets[: len(frames) - count]


@inline
def _u8(data: np.ndarray, at: int) -> int:
    return int(np.int64(data[np.uint64(at)]))  # An unsigned index spares the test for a negative one.


@inline
def _u16(data: np.ndarray, at: int) -> int:
    return _u8(data, at) << 8 | _u8(data, at + 1)


@inline
def _u32(data: np.ndarray, at: int) -> int:
    return _u16(data, at) << 16 | _u16(data, at + 2)


@inline
def _i64(data: np.ndarray, at: int) -> int:
    return ((_u32(data, at) ^ 2**31) - 2**31) << 32 | _u32(data, at + 4)


@inline
def _skip_link(data: np.ndarray, link: int, at: int, end: int, segment: Record) -> tuple[int, int]:
    segment.vantage = segment.network = 0
    if link == ETHERNET:
        type_offset, length = 12, 14
    elif link == _SLL:
        type_offset, length = 14, 16
    elif link == _SLL2:
        type_offset, length = 0, 20
    elif link == CISCO_HDLC:
        type_offset, length = 2, 4
    elif link in _RAW_IP:
        return IPV4, at
    elif link in (_NULL, _LOOP):
        if at + 4 > end:
            return CUT, at
        family = _u8(data, at) | _u8(data, at + 3)  # Either byte order.
        return IPV4 if family in _NULL_IP else OTHER_THAN_IP, at + 4
    else:
        return link if link >= ETHER else LINK + link, at
    if at + length > end:
        return CUT, at
    if link == ETHERNET:  # The ends of both addresses, which is the same for both directions.
        segment.vantage = (_u32(data, at + 2) + _u32(data, at + 8)) << 3 & 0xFFFFFFFF
    elif link != CISCO_HDLC:  # The interface's type, or its index.
        interface = _u16(data, at + (2 if link == _SLL else 6))
        packet_type = _u8(data, at + (1 if link == _SLL else 10))
        direction = OUTGOING * (packet_type == _SENT_BY_US) | PASSING * (packet_type == _FOR_ANOTHER_HOST)
        segment.vantage = interface << 3 | DIRECTED | direction
    kind = _u16(data, at + type_offset)
    at += length
    while kind in _VLAN:
        if at + 4 > end:
            return CUT, at
        segment.network = (segment.network & 0xFFF) << 12 | _u16(data, at) & 0xFFF
        kind = _u16(data, at + 2)
        at += 4
    return ETHER + kind, at


@inline
def _fragment_kind(protocol: int, offset: int) -> int:
    """TCP's length is known only from all its fragments. Of anything else, the first tells enough."""
    if protocol == TCP:
        return FRAGMENT
    return LATER_FRAGMENT if offset else protocol


@inline
def _skip_extensions(data: np.ndarray, protocol: int, at: int, end: int, segment: Record) -> tuple[int, int]:
    while protocol in _EXTENSIONS:
        if at + 8 > end:
            return CUT, at
        following = _u8(data, at)
        units = _u8(data, at + 1)
        if protocol == _FRAGMENT_HEADER:
            units = 0
            if _u16(data, at + 2) & 0xFFF9:  # It has an offset, or more fragments follow.
                following = _fragment_kind(following, _u16(data, at + 2) >> 3)
        elif protocol == _ROUTING and _u8(data, at + 2) == _SEGMENT_ROUTE and at + 24 <= end:
            segment.target_high, segment.target_low = _i64(data, at + 8), _i64(data, at + 16)
        at += (units + 2) * 4 if protocol == _AUTHENTICATION else (units + 1) * 8
        protocol = following
    return protocol, at


@inline
def _read_ip(data: np.ndarray, at: int, end: int, wire_end: int, segment: Record) -> tuple[int, int, int]:
    """Return the payload's kind, start and end. IP's length leaves out any padding of the link."""
    if at + 20 > end:
        return CUT, at, wire_end
    version = _u8(data, at) >> 4
    if version == 4:
        header = (_u8(data, at) & 15) * 4
        if header < 20:
            return MALFORMED, at, wire_end
        length = _u16(data, at + 2)
        protocol = _u8(data, at + 9)
        if _u16(data, at + 6) & 0x3FFF:  # It has an offset, or more fragments follow.
            protocol = _fragment_kind(protocol, _u16(data, at + 6) & 0x1FFF)
        segment.ip_id = _u16(data, at + 4)
        segment.ttl = _u8(data, at + 8)
        segment.source_high, segment.source_low = 0, _MAPPED_IPV4 | _u32(data, at + 12)
        segment.target_high, segment.target_low = 0, _MAPPED_IPV4 | _u32(data, at + 16)
        return protocol, at + header, at + length if length else wire_end  # Offload may leave the length 0.
    if version != 6:
        return OTHER_THAN_IP, at, wire_end
    if at + 40 > end:
        return CUT, at, wire_end
    length = _u16(data, at + 4)
    segment.ip_id = 0
    segment.ttl = _u8(data, at + 7)
    segment.source_high, segment.source_low = _i64(data, at + 8), _i64(data, at + 16)
    segment.target_high, segment.target_low = _i64(data, at + 24), _i64(data, at + 32)
    return _u8(data, at + 6), at + 40, at + 40 + length if length else wire_end


@inline
def _read_options(data: np.ndarray, at: int, end: int, segment: Record) -> None:
    segment.has_timestamps = False
    segment.tsval = segment.tsecr = segment.sack_count = segment.stack = 0
    if at + 12 <= end and _u32(data, at) == _USUAL_START:
        segment.has_timestamps = True
        segment.tsval, segment.tsecr = _u32(data, at + 4), _u32(data, at + 8)
        at += 12
    while at + 2 <= end:
        kind, length = _u8(data, at), _u8(data, at + 1)
        if kind == _NOP:
            at += 1
            continue
        if kind == _END or length < 2:
            break
        if kind == _WINDOW_SCALE or segment.stack:  # Linux puts the scale last. Windows and the BSDs do not.
            segment.stack = LINUX if kind == _WINDOW_SCALE else OTHER_STACK
        if kind == _TIMESTAMPS and length == 10 and at + 10 <= end:
            segment.has_timestamps = True
            segment.tsval, segment.tsecr = _u32(data, at + 2), _u32(data, at + 6)
        elif kind == _SACK_PERMITTED:
            segment.refuses_sack = False
        elif kind == _SACK:
            segment.sack_count = (min(length, end - at) - 2) // 8  # Forty bytes of options hold at most four.
            for edge in range(2 * segment.sack_count):
                segment.sack[edge // 2, edge % 2] = _u32(data, at + 2 + 4 * edge)
        at += length


@inline
def _read_tcp(data: np.ndarray, at: int, end: int, wire_end: int, segment: Record) -> int:
    """Fill in the segment and return `TCP`, or return the fault."""
    if at + _TCP_NEEDED > end:
        return CUT
    payload = at + (_u8(data, at + 12) >> 4) * 4
    if payload < at + 20 or not 0 <= wire_end - payload <= _LARGEST_SEGMENT:
        return MALFORMED
    segment.source_port, segment.target_port = _u16(data, at), _u16(data, at + 2)
    segment.seq, segment.ack = _u32(data, at + 4), _u32(data, at + 8)
    segment.tcp_flags = _u8(data, at + 13)
    segment.window = _u16(data, at + 14)
    segment.payload = wire_end - payload
    segment.refuses_sack = segment.tcp_flags & SYN != 0 and payload <= end
    segment.options_cut = payload > max(end, at + 20) and not segment.tcp_flags & SYN
    _read_options(data, at + 20, min(payload, end), segment)
    if segment.ttl > _UNIX_TTL and segment.stack != LINUX:
        segment.stack = WINDOWS if segment.ttl <= _WINDOWS_TTL else OTHER_STACK
    if segment.tcp_flags & RST:  # It may carry a reason, which is no part of the stream.
        segment.payload = 0
    return TCP


@inline
def _fingerprint(segment: Record) -> int:
    """Return a hash of the headers without the length, so that offload's first slice is like the whole."""
    kind = np.uint64((segment.tcp_flags & (SYN | RST)) | (segment.payload > 0))
    numbers = np.uint64(segment.seq) << np.uint64(32) | np.uint64(segment.ack)
    rest = np.uint64(segment.tsval) << np.uint64(32) | np.uint64(segment.ip_id) << np.uint64(8) | kind
    mixed = numbers * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32) ^ rest) * np.uint64(0xD6E8FEB86659FD93)
    return int(np.int64((mixed ^ mixed >> np.uint64(32)) >> np.uint64(1)))


@borrowing_kernel
def _decode(data: np.ndarray, frames: np.ndarray, segments: np.ndarray, packets: np.ndarray) -> int:
    """Fill in a segment or a packet for each frame, and return the count of segments."""
    count = 0
    for number in range(len(frames)):
        frame = frames[number]
        segment = segments[count]
        end = frame.start + frame.captured
        wire_end = frame.start + max(frame.wire, frame.captured)
        kind, at = _skip_link(data, int(np.int64(frame.link)), frame.start, end, segment)
        ip = NONE
        if kind in (IPV4, IPV6):
            ip = at
            kind, at, wire_end = _read_ip(data, at, end, wire_end, segment)
            if kind != TCP:
                kind, at = _skip_extensions(data, kind, at, end, segment)
        if kind == TCP:
            kind = _read_tcp(data, at, end, wire_end, segment)
        if kind == TCP:
            segment.nanoseconds = frame.nanoseconds
            segment.interface = frame.interface
            segment.vantage ^= np.int64(segment.ttl) << 24 ^ np.int64(frame.interface) * 0x9E38 & 0xFFFFFFFF
            segment.fingerprint = _fingerprint(segment)
            count += 1
        else:
            packet = packets[number - count]
            packet.nanoseconds = frame.nanoseconds
            packet.interface = frame.interface
            packet.frame = number
            packet.kind = kind
            packet.ip = ip
            packet.start = at
            packet.end = min(end, wire_end)
            packet.wire_end = wire_end
            packet.network = segment.network
            packet.vantage = segment.vantage
    return count
