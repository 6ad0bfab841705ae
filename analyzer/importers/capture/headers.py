"""Decodes link, IP and TCP headers. Every read is checked against the bytes that were captured.

A step returns the position of the next header or, if negative, the reason to skip the frame.
"""

from collections import Counter

import numpy as np

from analyzer.importers.capture.frames import UNTIMED
from analyzer.importers.capture.records import LINUX, OTHER_STACK, RST, SEGMENT, SYN, WINDOWS, Record
from analyzer.support.jit import borrowing_kernel, inline

_NULL, _ETHERNET, _PPP, _PPP_HDLC, _CISCO_HDLC, _LOOP, _SLL, _SLL2 = 0, 1, 9, 50, 104, 108, 113, 276
_RAW_IP = (12, 14, 101, 228, 229)
_OTHER_LINKS = {
    6: "Token Ring",
    7: "ARCNET",
    8: "SLIP",
    10: "FDDI",
    51: "PPPoE without Ethernet",
    100: "ATM",
    105: "IEEE 802.11",
    107: "Frame Relay",
    117: "pflog",
    119: "802.11 with Prism headers",
    123: "SunATM",
    127: "802.11 with radiotap headers",
    163: "802.11 with AVS headers",
    187: "Bluetooth HCI",
    189: "USB",
    192: "PPI",
    195: "IEEE 802.15.4",
    197: "ERF",
    201: "Bluetooth HCI",
    220: "USB",
    227: "SocketCAN",
    239: "NFLOG",
    249: "USBPcap",
    252: "Wireshark upper PDU",
    253: "Netlink",
    258: "Apple PKTAP",
}
UNSUPPORTED = "frames of the unsupported link type "

_IPV4, _IPV6, _PPPOE = 0x0800, 0x86DD, 0x8864
_VLAN, _MPLS = (0x8100, 0x88A8, 0x9100), (0x8847, 0x8848)
_PPP_IP = (0x21, 0x57)
_NULL_IP = (2, 10, 24, 28, 30)  # AF_INET, and AF_INET6 on Linux and the BSDs.
_TCP, _FRAGMENT_HEADER, _AUTHENTICATION = 6, 44, 51
_IP_IN_IP, _IPV6_OPTIONS = (4, 41), (0, 43, 60)
_END, _NOP, _WINDOW_SCALE, _SACK_PERMITTED, _SACK, _TIMESTAMPS = 0, 1, 3, 4, 5, 8
_UNIX_TTL, _WINDOWS_TTL = 64, 128
_TCP_NEEDED = 16  # Up to the window.
_MAPPED_IPV4 = 0xFFFF << 32
_LARGEST_SEGMENT = 2**30

_NOT_TCP, _CUT, _MALFORMED, _FRAGMENT, _OTHER_LINK = range(-1, -6, -1)
_REASONS = {
    _NOT_TCP: "frames that are not TCP",
    _CUT: "frames cut off before the end of the TCP header",
    _MALFORMED: "frames with impossible IP or TCP lengths",
    _FRAGMENT: "IP fragments",
}


def decode(data: np.ndarray, frames: np.ndarray, skipped: Counter[str]) -> np.ndarray:
    """The frames' TCP segments. The other frames are counted in `skipped`."""
    segments, outcomes = np.empty(len(frames), SEGMENT), np.empty(len(frames), np.int8)
    count = _decode(data, frames, segments, outcomes)
    if count < len(frames):
        skipped += {text: int(np.count_nonzero(outcomes == code)) for code, text in _REASONS.items()}
        links, counts = np.unique(frames["link"][outcomes == _OTHER_LINK], return_counts=True)
        for link, number in zip(links.tolist(), counts.tolist(), strict=True):
            name = f"{_OTHER_LINKS[link]} ({link})" if link in _OTHER_LINKS else str(link)
            skipped[UNSUPPORTED + name] += number
    return segments[:count]


def lossy(skipped: Counter[str]) -> list[tuple[str, int]]:
    """The skipped frames that may have held TCP."""
    reasons = (_REASONS[_CUT], _REASONS[_MALFORMED], _REASONS[_FRAGMENT], UNSUPPORTED, UNTIMED)
    return [(text, count) for text, count in skipped.items() if text.startswith(reasons)]


@borrowing_kernel
def _u8(data: np.ndarray, at: int) -> int:
    return int(np.int64(data[np.uint64(at)]))  # An unsigned index spares the test for a negative one.


@borrowing_kernel
def _u16(data: np.ndarray, at: int) -> int:
    return _u8(data, at) << 8 | _u8(data, at + 1)


@borrowing_kernel
def _u32(data: np.ndarray, at: int) -> int:
    return _u16(data, at) << 16 | _u16(data, at + 2)


@borrowing_kernel
def _i64(data: np.ndarray, at: int) -> int:
    return ((_u32(data, at) ^ 2**31) - 2**31) << 32 | _u32(data, at + 4)


@borrowing_kernel
def _skip_ppp(data: np.ndarray, at: int, end: int) -> int:
    if at + 4 > end:
        return _CUT
    if _u16(data, at) == 0xFF03:  # The address and control fields are optional.
        at += 2
    if _u8(data, at) & 1:  # A protocol compressed to one byte.
        return at + 1 if _u8(data, at) in _PPP_IP else _NOT_TCP
    return at + 2 if _u16(data, at) in _PPP_IP else _NOT_TCP


@inline
def _skip_tags(data: np.ndarray, kind: int, at: int, end: int) -> int:
    """From the payload of an EtherType to the IP header."""
    while kind in _VLAN:
        if at + 4 > end:
            return _CUT
        kind, at = _u16(data, at + 2), at + 4
    if kind in _MPLS:
        while at + 4 < end and not _u8(data, at + 2) & 1:  # The last label is marked.
            at += 4
        return at + 4
    if kind == _PPPOE:
        return _skip_ppp(data, at + 6, end)
    return at if kind in (_IPV4, _IPV6) else _NOT_TCP


@inline
def _skip_link(data: np.ndarray, link: int, at: int, end: int, segment: Record) -> int:
    segment.vantage = 0
    if link in _RAW_IP:
        return at
    if link == _ETHERNET:
        kind, mark, length = 12, 8, 14  # The mark is the end of the source address.
    elif link == _SLL:
        kind, mark, length = 14, 0, 16  # Incoming or outgoing.
    elif link == _SLL2:
        kind, mark, length = 0, 4, 20  # The interface's index.
    elif link == _CISCO_HDLC:
        kind, mark, length = 2, 0, 4
    elif link in (_PPP, _PPP_HDLC):
        return _skip_ppp(data, at, end)
    elif link in (_NULL, _LOOP):
        if at + 4 > end:
            return _CUT
        return at + 4 if _u8(data, at) | _u8(data, at + 3) in _NULL_IP else _NOT_TCP  # In either byte order.
    else:
        return _OTHER_LINK
    if at + length > end:
        return _CUT
    segment.vantage = _u32(data, at + mark)
    return _skip_tags(data, _u16(data, at + kind), at + length, end)


@inline
def _read_ipv4(data: np.ndarray, at: int, wire_end: int, segment: Record) -> tuple[int, int, int]:
    """Where the payload starts, its protocol, and where it ends."""
    header, length, protocol = (_u8(data, at) & 15) * 4, _u16(data, at + 2), _u8(data, at + 9)
    if header < 20:
        return _MALFORMED, 0, 0
    if _u16(data, at + 6) & 0x3FFF:
        return _FRAGMENT if protocol == _TCP else _NOT_TCP, 0, 0
    segment.ip_id, segment.ttl = _u16(data, at + 4), _u8(data, at + 8)
    segment.vantage ^= _u8(data, at + 8) << 24
    segment.source_high, segment.source_low = 0, _MAPPED_IPV4 | _u32(data, at + 12)
    segment.target_high, segment.target_low = 0, _MAPPED_IPV4 | _u32(data, at + 16)
    return at + header, protocol, at + length if length else wire_end  # Offload may leave the length 0.


@inline
def _read_ipv6(data: np.ndarray, at: int, end: int, wire_end: int, segment: Record) -> tuple[int, int, int]:
    if at + 40 > end:
        return _CUT, 0, 0
    length, protocol = _u16(data, at + 4), _u8(data, at + 6)
    segment.ip_id, segment.ttl = 0, _u8(data, at + 7)
    segment.vantage ^= _u8(data, at + 7) << 24
    segment.source_high, segment.source_low = _i64(data, at + 8), _i64(data, at + 16)
    segment.target_high, segment.target_low = _i64(data, at + 24), _i64(data, at + 32)
    return at + 40, protocol, at + 40 + length if length else wire_end


@inline
def _skip_extensions(data: np.ndarray, at: int, end: int, protocol: int) -> tuple[int, int]:
    while protocol in _IPV6_OPTIONS or protocol in (_FRAGMENT_HEADER, _AUTHENTICATION):
        if at + 8 > end:
            return _CUT, 0
        following, units = _u8(data, at), _u8(data, at + 1)
        if protocol == _FRAGMENT_HEADER:
            if _u16(data, at + 2) & 0xFFF9:
                return _FRAGMENT if following == _TCP else _NOT_TCP, 0
            units = 0
        at += (units + 2) * 4 if protocol == _AUTHENTICATION else (units + 1) * 8
        protocol = following
    return at, protocol


@inline
def _skip_ip(data: np.ndarray, at: int, end: int, wire_end: int, segment: Record) -> tuple[int, int]:
    """Where the TCP header starts and its payload ends. IP's length leaves out any link padding."""
    while True:
        if at + 20 > end:
            return _CUT, 0
        version = _u8(data, at) >> 4
        if version == 4:
            at, protocol, wire_end = _read_ipv4(data, at, wire_end, segment)
        elif version == 6:
            at, protocol, wire_end = _read_ipv6(data, at, end, wire_end, segment)
        else:
            return _NOT_TCP, 0
        if at >= 0:
            at, protocol = _skip_extensions(data, at, end, protocol)
        if at < 0 or protocol == _TCP:
            return at, wire_end
        if protocol not in _IP_IN_IP:
            return _NOT_TCP, 0


@inline
def _read_options(data: np.ndarray, at: int, end: int, segment: Record) -> None:
    segment.stamped, segment.stamp, segment.echo, segment.sacks = False, 0, 0, 0
    segment.stack = 0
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
            segment.stamped, segment.stamp, segment.echo = True, _u32(data, at + 2), _u32(data, at + 6)
        elif kind == _SACK_PERMITTED:
            segment.refuses_sack = False
        elif kind == _SACK:
            segment.sacks = (min(length, end - at) - 2) // 8  # Forty bytes of options hold at most four.
            for edge in range(2 * segment.sacks):
                segment.sack[edge // 2, edge % 2] = _u32(data, at + 2 + 4 * edge)
        at += length


@inline
def _read_tcp(data: np.ndarray, at: int, end: int, wire_end: int, segment: Record) -> int:
    if at + _TCP_NEEDED > end:
        return _CUT
    payload = at + (_u8(data, at + 12) >> 4) * 4
    if payload < at + 20 or not 0 <= wire_end - payload <= _LARGEST_SEGMENT:
        return _MALFORMED
    segment.source_port, segment.target_port = _u16(data, at), _u16(data, at + 2)
    segment.seq, segment.ack = _u32(data, at + 4), _u32(data, at + 8)
    segment.control, segment.window = _u8(data, at + 13), _u16(data, at + 14)
    segment.payload = wire_end - payload
    segment.refuses_sack = segment.control & SYN != 0 and payload <= end
    segment.options_cut = payload > max(end, at + 20) and not segment.control & SYN
    _read_options(data, at + 20, min(payload, end), segment)
    if segment.ttl > _UNIX_TTL and segment.stack != LINUX:
        segment.stack = WINDOWS if segment.ttl <= _WINDOWS_TTL else OTHER_STACK
    if segment.control & RST:  # It may carry a reason, which is no part of the stream.
        segment.payload = 0
    return payload


@borrowing_kernel
def _decode(data: np.ndarray, frames: np.ndarray, segments: np.ndarray, outcomes: np.ndarray) -> int:
    count = 0
    for number in range(len(frames)):
        frame, segment = frames[number], segments[count]
        end, wire_end = frame.start + frame.captured, frame.start + max(frame.wire, frame.captured)
        at = _skip_link(data, frame.link, frame.start, end, segment)
        if at >= 0:
            at, wire_end = _skip_ip(data, at, end, wire_end, segment)
        if at >= 0:
            at = _read_tcp(data, at, end, wire_end, segment)
        outcomes[number] = min(at, 0)
        if at >= 0:
            segment.nanoseconds, segment.interface = frame.nanoseconds, frame.interface
            segment.vantage ^= frame.interface << 8
            count += 1
    return count
