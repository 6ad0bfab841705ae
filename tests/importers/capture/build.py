"""Small captures, built byte by byte."""

import struct
from dataclasses import dataclass
from functools import cache
from ipaddress import ip_address

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
EPOCH = 1_700_000_000
SEGMENT = 1000
CLIENT, SERVER = ("10.0.0.1", 5000), ("10.0.0.2", 80)
FLOW = "10.0.0.1:5000>10.0.0.2:80"


@cache
def _packed(address):
    return ip_address(address).packed


@dataclass
class Packet:
    ms: float
    source: tuple[str, int]
    target: tuple[str, int]
    seq: int
    ack: int
    size: int = 0
    flags: int = ACK
    window: int = 60_000
    options: bytes = b""
    ip_id: int = 0
    ttl: int = 64
    offloaded: bool = False
    """IP's length is left 0."""

    def ticks(self, per_second):
        return EPOCH * per_second + round(self.ms * per_second / 1000)

    def tcp(self):
        words = 5 + len(self.options) // 4
        numbers = (self.seq % 2**32, self.ack % 2**32, words << 4, self.flags, self.window)
        header = struct.pack(">HHIIBBH4x", self.source[1], self.target[1], *numbers)
        return header + self.options + bytes(self.size)

    def ip(self, payload=None, protocol=6, fragment=0, options=b""):
        payload = self.tcp() if payload is None else payload
        addresses = _packed(self.source[0]) + _packed(self.target[0])
        if len(addresses) == 32:
            length = 0 if self.offloaded else len(payload)
            return struct.pack(">IHBB", 6 << 28, length, protocol, self.ttl) + addresses + payload
        length = 0 if self.offloaded else 20 + len(options) + len(payload)
        fields = (0x45 + len(options) // 4, length, self.ip_id, fragment, self.ttl, protocol)
        return struct.pack(">BxHHHBB2x", *fields) + addresses + options + payload


class Connection:
    """A client that sends to a server. Times are milliseconds, and data is counted in segments from 0.

    With `stamps`, a timestamp is the time of sending plus 1000. `echo` is the time of the segment echoed,
    which is by default the other end's latest.
    """

    def __init__(self, client=CLIENT, server=SERVER, *, first_seq=7000, stamps=False, sack=True):
        self.ends, self.packets = (client, server), []
        self._zero, self._stamps, self._sack = first_seq + 1, stamps, sack
        self._latest, self._ids = [None, None], [100, 20_000]

    def open(self, start=-100, answered=-50, confirmed=-50, linux=False):
        """The handshake. By default the round trip is 50 ms, and the capture is at the client."""
        permit = b"\1\1\4\2" * self._sack + b"\1\3\3\7" * linux  # Linux ends with the window scale.
        self._add(0, start, self._zero - 1, 0, flags=SYN, options=permit)
        self._add(1, answered, 499, self._zero, flags=SYN | ACK, options=permit)
        return self._add(0, confirmed + 0.01, self._zero, 500)

    def send(self, ms, *numbers, size=SEGMENT, **fields):
        for place, number in enumerate(numbers):
            self._add(0, ms + 0.1 * place, self._byte(number), 500, size=size, **fields)
        return self

    def ack(self, ms, below, *blocks, **fields):
        """Acknowledge the segments below this number. SACK blocks are (first, one past the last)."""
        edges = b"".join(struct.pack(">I", self._byte(edge) % 2**32) for block in blocks for edge in block)
        options = b"\1\1\5" + bytes([2 + len(edges)]) + edges if blocks else b""
        return self._add(1, ms, 500, self._byte(below), options=options, **fields)

    def _byte(self, number):
        return self._zero + round(number * SEGMENT)

    def _add(self, side, ms, seq, ack, echo=None, options=b"", **fields):
        if self._stamps:
            echo = self._latest[1 - side] if echo is None else echo
            stamps = (int(ms + 1000), 0 if echo is None else int(echo + 1000))
            options = b"\1\1\x08\x0a" + struct.pack(">II", *stamps) + options
        self._latest[side] = ms
        self._ids[side] += 1
        fields.setdefault("ip_id", self._ids[side] % 2**16)
        self.packets.append(
            Packet(ms, self.ends[side], self.ends[1 - side], seq, ack, options=options, **fields)
        )
        return self


def together(*connections):
    return sorted((packet for each in connections for packet in each.packets), key=lambda packet: packet.ms)


def ether_type(ip):
    return b"\x86\xdd" if ip[0] >> 4 == 6 else b"\x08\x00"


def _ppp(ip):
    return b"\x00\x57" if ip[0] >> 4 == 6 else b"\x00\x21"


def _family(ip, order):
    return struct.pack(order + "I", 30 if ip[0] >> 4 == 6 else 2)


MACS = bytes([2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1])
LINKS = {
    "ethernet": (1, lambda ip: (MACS + ether_type(ip) + ip).ljust(60, b"\0")),
    "vlan": (1, lambda ip: MACS + b"\x81\x00\0\7" + ether_type(ip) + ip),
    "two vlans": (1, lambda ip: MACS + b"\x88\xa8\0\3\x81\x00\0\7" + ether_type(ip) + ip),
    "mpls": (1, lambda ip: MACS + b"\x88\x47" + b"\0\x10\x10\x40" + b"\0\x10\x21\x40" + ip),
    "pppoe": (1, lambda ip: MACS + b"\x88\x64\x11\0\0\1" + struct.pack(">H", len(ip) + 2) + _ppp(ip) + ip),
    "sll": (113, lambda ip: b"\0\4\0\1\0\6" + MACS[:8] + ether_type(ip) + ip),
    "sll2": (276, lambda ip: ether_type(ip) + b"\0\0\0\0\0\2\0\1\4\6" + MACS[:8] + ip),
    "raw": (101, lambda ip: ip),
    "null": (0, lambda ip: _family(ip, "<") + ip),
    "loop": (108, lambda ip: _family(ip, ">") + ip),
    "ppp": (9, lambda ip: _ppp(ip) + ip),
    "ppp with address": (9, lambda ip: b"\xff\x03" + _ppp(ip) + ip),
    "ppp compressed": (9, lambda ip: _ppp(ip)[1:] + ip),
    "ppp in hdlc": (50, lambda ip: b"\xff\x03" + _ppp(ip) + ip),
    "cisco hdlc": (104, lambda ip: b"\x0f\0" + ether_type(ip) + ip),
}


def pcap(packets, link="ethernet", *, order="<", nano=False, snap=262_144, ip=lambda packet: packet.ip()):
    number, wrap = LINKS[link] if isinstance(link, str) else (link, bytes)
    parts = [struct.pack(order + "IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, snap, number)]
    per_second = 10**9 if nano else 10**6
    for packet in packets:
        frame = wrap(ip(packet))
        time = divmod(packet.ticks(per_second), per_second)
        parts += [struct.pack(order + "IIII", *time, len(frame[:snap]), len(frame)), frame[:snap]]
    return b"".join(parts)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


class Section:
    """One section of pcapng. Sections are joined by adding their `content`."""

    def __init__(self, order="<"):
        self._order, self._interfaces = order, []
        self.content = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)

    def interface(self, link="ethernet", resolution=6, offset=0):
        number, wrap = LINKS[link] if isinstance(link, str) else (link, bytes)
        options = struct.pack(self._order + "HHB3xHHq4x", 9, 1, resolution, 14, 8, offset)
        self._interfaces.append((wrap, (2 if resolution & 0x80 else 10) ** (resolution & 0x7F), offset))
        return self.add(1, struct.pack(self._order + "H2xI", number, 0) + options)

    def packets(self, packets, interface=0, *, obsolete=False, snap=262_144):
        wrap, per_second, offset = self._interfaces[interface]
        for packet in packets:
            frame, ticks = wrap(packet.ip()), (packet.ticks(per_second) - offset * per_second) % 2**64
            layout = self._order + ("H2xIIII" if obsolete else "IIIII")
            header = struct.pack(layout, interface, *divmod(ticks, 2**32), len(frame[:snap]), len(frame))
            self.add(2 if obsolete else 6, header + frame[:snap])
        return self

    def add(self, kind, body):
        self.content += block(kind, body, self._order)
        return self


def eventful(client=CLIENT, server=SERVER, **choices):
    """A fast retransmit, a loss probe and a spurious timeout, in nine segments with payload."""
    connection = Connection(client, server, stamps=True, **choices).open()
    connection.send(0, 0, 1, 2, 3).ack(50, 1, echo=0).ack(51, 1, (2, 4), echo=0).send(52, 1).ack(102, 4)
    connection.send(200, 4, 5).send(310, 5).send(560, 4)
    return connection.ack(700, 6, echo=200).ack(701, 6, (5, 6), echo=310).ack(702, 6, (4, 5), echo=560)


def lossy(client=CLIENT, server=SERVER, *, start=0, loses=True, stamps=True, size=100, **choices):
    """Ten segments on a round trip of 20 ms. The fifth is lost twice, and waits for 220 and 440 ms."""
    connection = Connection(client, server, stamps=stamps, **choices).open(start, start + 20, start + 20)
    now, step = start + 30, size / SEGMENT
    for number in range(10):
        connection.send(now, number * step, size=size)
        for wait in (220, 440) if loses and number == 4 else ():
            connection.send(now := now + wait, number * step, size=size)
        connection.ack(now + 20, (number + 1) * step)
        now += 50
    return connection
