"""Captures of DNS, built byte by byte."""

import struct
from dataclasses import dataclass, replace

from tests.importers.capture.build import Packet

HOST, FIRST, SECOND = "10.0.0.1", ("10.0.0.53", 53), ("10.0.0.54", 53)
A, AAAA = 1, 28
SERVFAIL, NXDOMAIN, REFUSED = 2, 3, 5


@dataclass
class Datagram(Packet):
    content: bytes = b""
    protocol: int = 17
    fragment: int = 0

    def ip(self):
        return super().ip(self.content, self.protocol, self.fragment)


def udp(ms, source, target, payload, missing=0, **fields):
    header = struct.pack(">HHH2x", source[1], target[1], 8 + len(payload) + missing)
    return Datagram(ms, source, target, 0, 0, content=header + payload, **fields)


class Resolver:
    """Times are milliseconds. `ask` returns the query, for `answer` and `bounce`."""

    def __init__(self, host=HOST):
        self._host, self._packets = host, []

    @property
    def packets(self):
        return sorted(self._packets, key=lambda packet: packet.ms)

    def ask(self, ms, number=1, port=4000, server=FIRST, name="secret.example", kind=A):
        labels = b"".join(bytes([len(label)]) + label.encode() for label in name.split("."))
        message = struct.pack(">HHH6x", number, 0x0100, 1) + labels + struct.pack(">xHH", kind, 1)
        return self._add(udp(ms, (self._host, port), server, message))

    def answer(self, ms, query, code=0, **fields):
        message = query.content[8:10] + bytes([0x81, 0x80 | code]) + query.content[12:]
        return self._add(udp(ms, query.target, query.source, message, **fields))

    def bounce(self, ms, packet):
        """ICMP's port unreachable."""
        protocol, kind = (58, b"\1\4") if ":" in self._host else (1, b"\3\3")
        content = kind + bytes(6) + packet.ip()
        return self._add(Datagram(ms, packet.target, packet.source, 0, 0, content=content, protocol=protocol))

    def _add(self, packet):
        self._packets.append(replace(packet, ip_id=len(self._packets) % 60_000 + 1))
        return self._packets[-1]


def troubled(host=HOST, server=FIRST, new_ids=False):
    """Ten lookups of one name, 3 s apart and answered in 20 ms. Two are resent after 1 s."""
    resolver = Resolver(host)
    for number in range(10):
        query = resolver.ask(3000 * number, number, server=server)
        if number in (3, 7):
            query = resolver.ask(query.ms + 1000, number + 100 * new_ids, 4000 + new_ids, server)
        resolver.answer(query.ms + 20, query)
    return resolver
