"""Reads DNS's header and question, and the ICMP errors that quote them."""

import struct
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.protocols import DNS, ICMP, ICMPV6, UDP

_HEADERS = struct.Struct(">HHH2xHH")
"""UDP's ports and length, and DNS's id and flags."""
_QUESTION = 20
_LONGEST_QUESTION = 259
_ANSWERS = (0, 3, 6)
"""NOERROR, and NXDOMAIN and YXDOMAIN, which say that the name does not or cannot exist."""
_UNREACHABLE = {ICMP: 3, ICMPV6: 1}
_TOO_BIG = 4


class Says(Enum):
    QUERY = auto()
    ANSWER = auto()
    PART = auto()
    """The first fragment of an answer. The others may not have arrived."""
    ERROR = auto()
    UNREACHABLE = auto()
    """ICMP. The message has the addresses of the packet that it quotes."""


class Message(NamedTuple):
    nanoseconds: int
    says: Says
    source: bytes
    source_port: int
    target: bytes
    target_port: int
    id: int
    question: int
    """A hash of the name and type, as far as they were captured."""
    place: int
    """Differs between sightings of one packet."""
    ip_id: int
    ttl: int


def read_messages(data: np.ndarray, packets: np.ndarray) -> Iterator[Message]:
    content = data.data
    for row in packets[np.isin(packets["kind"], (DNS, ICMP, ICMPV6))].tolist():
        time, ip, start, end, wire_end, _, _, kind, interface, vantage = row
        payload = bytes(content[start : min(end, start + _QUESTION + _LONGEST_QUESTION)])
        if kind != DNS:
            yield from _unreachable(time, kind, payload)
        elif len(payload) >= _HEADERS.size:
            source_port, target_port, length, number, flags = _HEADERS.unpack_from(payload)
            if flags & 0x7800:  # An update or a notice.
                continue
            if not flags & 0x8000:
                says = Says.QUERY
            elif flags & 15 not in _ANSWERS:
                says = Says.ERROR
            else:
                says = Says.PART if length > wire_end - start else Says.ANSWER
            source, target, ip_id, ttl = _addresses(bytes(content[ip : ip + 40]))
            name, _, rest = payload[_QUESTION:].partition(b"\0")
            question = hash((name.lower(), rest[:2]))  # Some resolvers vary the case at each attempt.
            place = vantage ^ interface << 32 ^ ttl << 48
            yield Message(
                time, says, source, source_port, target, target_port, number, question, place, ip_id, ttl
            )


def _addresses(header: bytes) -> tuple[bytes, bytes, int, int]:
    """With the IP ID and the TTL."""
    if header[0] >> 4 == 4:
        return header[12:16], header[16:20], header[4] << 8 | header[5], header[8]
    return header[8:24], header[24:40], 0, header[7]


def _unreachable(time: int, kind: int, icmp: bytes) -> Iterator[Message]:
    quoted = icmp[8:]
    if len(quoted) < 28 or icmp[0] != _UNREACHABLE[kind] or (kind, icmp[1]) == (ICMP, _TOO_BIG):
        return
    version = quoted[0] >> 4
    protocol, at = (quoted[9], max(quoted[0] & 15, 5) * 4) if version == 4 else (quoted[6], 40)
    if protocol == UDP and len(quoted) >= at + 4:
        source, target, _, _ = _addresses(quoted)
        source_port, target_port = struct.unpack_from(">HH", quoted, at)
        number = struct.unpack_from(">H", quoted, at + 8)[0] if len(quoted) >= at + 10 else -1
        yield Message(time, Says.UNREACHABLE, source, source_port, target, target_port, number, 0, 0, 0, 0)
