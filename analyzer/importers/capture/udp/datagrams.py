"""Takes UDP datagrams out of packets, and out of the ICMP errors that quote them."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.protocols import ICMP, ICMPV6, UDP
from analyzer.importers.capture.udp.description import UDP_HEADER

_PORTS_AND_LENGTH = struct.Struct(">HHH")
_UNREACHABLE_TYPE = {ICMP: 3, ICMPV6: 1}
_FRAGMENTATION_NEEDED = 4
"""This code of ICMP says that the packet was too big, and not that nobody listens."""
_ICMP_HEADER = 8
_SHORTEST_QUOTE = 28
"""An error quotes at least the headers of IPv4 and UDP."""
_SEEN_AGAIN = 0.001
SEEN_ELSEWHERE = 3.0
"""Seconds within which a packet is captured again: at the same place, and at another."""


class Ends(NamedTuple):
    source: bytes
    source_port: int
    target: bytes
    target_port: int

    @property
    def hosts(self) -> tuple[bytes, bytes]:
        return self.source, self.target

    @property
    def receiver(self) -> tuple[bytes, int]:
        return self.target, self.target_port

    def reversed(self) -> "Ends":
        return Ends(self.target, self.target_port, self.source, self.source_port)


class Datagram(NamedTuple):
    nanoseconds: int
    ends: Ends
    vantage: int = 0
    """Differs between sightings of one packet."""
    ip_id: int = 0
    ttl: int = 0
    fragmented: bool = False

    def is_sighting_of(self, earlier: "Datagram", may_repeat: bool = False) -> bool:
        """Return whether it is a second sighting: on a mirror port, on another interface, or past NAT.

        If the sender `may_repeat` it at once, only an IP ID can show that it is.
        """
        if self.ip_id != earlier.ip_id:
            return False
        age = (self.nanoseconds - earlier.nanoseconds) / 1e9
        same_ends = self.ends == earlier.ends
        if self.vantage == earlier.vantage:
            return same_ends and age <= _SEEN_AGAIN and not (may_repeat and not self.ip_id)
        return age <= SEEN_ELSEWHERE and (same_ends or self.ttl != earlier.ttl)


def read_datagrams(data: np.ndarray, packets: np.ndarray) -> Iterator[tuple[Datagram, bytes, int]]:
    """Yield each datagram, its payload as far as it was captured, and the payload's size as sent."""
    content = data.data
    for time, ip, start, end, wire_end, _, _, _, interface, vantage in packets.tolist():
        udp = bytes(content[start:end]).ljust(UDP_HEADER, b"\0")
        source_port, target_port, length = _PORTS_AND_LENGTH.unpack_from(udp)
        source, target, ip_id, ttl = _addresses(bytes(content[ip : ip + 40]))
        ends = _cached_ends(source, source_port, target, target_port)
        vantage ^= interface << 32 ^ ttl << 48
        datagram = Datagram(time, ends, vantage, ip_id, ttl, fragmented=length > wire_end - start)
        yield datagram, udp[UDP_HEADER:], length - UDP_HEADER


def read_unreachable(data: np.ndarray, packets: np.ndarray) -> Iterator[tuple[Datagram, bytes]]:
    """Yield the datagrams that ICMP calls unreachable, each with what it quotes of their payload."""
    errors = packets[np.isin(packets["kind"], list(_UNREACHABLE_TYPE))]
    for time, kind, start, end in errors[["nanoseconds", "kind", "start", "end"]].tolist():
        icmp = bytes(data.data[start:end])
        quoted = icmp[_ICMP_HEADER:]
        if len(quoted) < _SHORTEST_QUOTE or icmp[0] != _UNREACHABLE_TYPE[kind]:
            continue
        if kind == ICMP and icmp[1] == _FRAGMENTATION_NEEDED:
            continue
        ipv4 = quoted[0] >> 4 == 4
        protocol = quoted[9] if ipv4 else quoted[6]
        at = max(quoted[0] & 15, 5) * 4 if ipv4 else 40
        if protocol == UDP and len(quoted) >= at + 4:
            source, target, _, _ = _addresses(quoted)
            source_port, target_port = struct.unpack_from(">HH", quoted, at)
            yield Datagram(time, Ends(source, source_port, target, target_port)), quoted[at + UDP_HEADER :]


_cached_ends = lru_cache(2**12)(Ends)
"""One object for the many datagrams of a socket saves memory."""


def _addresses(header: bytes) -> tuple[bytes, bytes, int, int]:
    """Return the source, the target, the ID and the TTL of an IP header."""
    if header[0] >> 4 == 4:
        return header[12:16], header[16:20], header[4] << 8 | header[5], header[8]
    return header[8:24], header[24:40], 0, header[7]


@lru_cache(2**16)
def host_name(address: bytes) -> str:
    return str(ip_address(address))
