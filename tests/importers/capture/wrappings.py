"""Tunnels and rarer links, each as a function from an IP packet to a frame; and other views of packets."""

import struct
from dataclasses import replace

from tests.importers.capture.build import MACS, Packet, ether_type

_OUTER = Packet(0, ("192.0.2.1", 0), ("192.0.2.2", 0), 0, 0)
_OUTER6 = Packet(0, ("fd99::1", 0), ("fd99::2", 0), 0, 0)


def ethernet(ip, vlan=None):
    return MACS + (struct.pack(">HH", 0x8100, vlan) if vlan else b"") + ether_type(ip) + ip


def in_ip(protocol, content, outer=_OUTER):
    return ethernet(outer.ip(content, protocol))


def in_udp(port, content, outer=_OUTER):
    return in_ip(17, struct.pack(">HHH2x", 50_000, port, 8 + len(content)) + content, outer)


def vxlan(ip, vni=42, port=4789, outer=_OUTER):
    return in_udp(port, struct.pack(">B3xI", 8, vni << 8) + ethernet(ip), outer)


def geneve(ip, vni=42):
    return in_udp(6081, struct.pack(">BxHI", 2, 0x6558, vni << 8) + b"\1\2\3\1" + bytes(4) + ethernet(ip))


def gre(ip, key=42):
    return in_ip(47, b"\xb0\0" + ether_type(ip) + struct.pack(">4xII", key, 9) + ip)


def gtp(ip, teid=42):
    return in_udp(2152, struct.pack(">BBHI", 0x34, 255, len(ip) + 8, teid) + b"\0\0\0\x85\1\0\1\0" + ip)


def mpls(content, label=42):
    return MACS + b"\x88\x47" + struct.pack(">II", 999 << 12 | 64, label << 12 | 0x140) + content


def erspan(ip, session=42):
    return in_ip(47, b"\x10\0\x88\xbe" + struct.pack(">IHH4x", 9, 1 << 12, session) + ethernet(ip))


def _route(following, *stops):
    addresses = b"".join(replace(_OUTER6, target=(stop, 0)).ip(b"")[24:] for stop in stops)
    return bytes([following, 2 * len(stops), 4, len(stops) - 1, len(stops) - 1, 0, 0, 0]) + addresses


def srv6_inline(packet):
    """On its way to a stop in between, so its IPv6 header does not name its target."""
    route = _route(6, packet.target[0], "fd99::7")
    return replace(packet, target=("fd99::7", 0)).ip(route + packet.tcp(), 43)


def _inner(ip):
    return 41 if ip[0] >> 4 == 6 else 4


def _nflog(ip, order):
    prefix = struct.pack(order + "HH", 7, 10) + b"in\0\0"
    payload = struct.pack(order + "HH", 4 + len(ip), 9) + ip + bytes(-len(ip) % 4)
    return bytes([10 if ip[0] >> 4 == 6 else 2, 0, 0, 0]) + prefix + payload


def _snap(ip):
    return MACS + struct.pack(">H", len(ip) + 8) + b"\xaa\xaa\3\0\0\0" + ether_type(ip) + ip


TUNNELS = {
    "vxlan": (1, vxlan),
    "vxlan of linux, over ipv6": (1, lambda ip: vxlan(ip, port=8472, outer=_OUTER6)),
    "vxlan gpe": (1, lambda ip: in_udp(4790, bytes([12, 0, 0, 1 + (ip[0] >> 4 == 6), 0, 0, 1, 0]) + ip)),
    "geneve": (1, geneve),
    "gre": (1, gre),
    "nvgre": (1, lambda ip: in_ip(47, b"\x20\0\x65\x58\0\0\7\1" + ethernet(ip))),
    "gre in udp": (1, lambda ip: in_udp(4754, b"\0\0" + ether_type(ip) + ip)),
    "erspan 1": (1, lambda ip: in_ip(47, b"\0\0\x88\xbe" + ethernet(ip))),
    "erspan 2": (1, erspan),
    "erspan 3": (
        1,
        lambda ip: in_ip(47, b"\x10\0\x22\xeb\0\0\0\1\x20" + bytes(10) + b"\1" + bytes(8) + ethernet(ip)),
    ),
    "pseudowire": (1, lambda ip: mpls(ethernet(ip))),
    "pseudowire with a control word": (1, lambda ip: mpls(bytes(4) + ethernet(ip))),
    "pseudowire whose address looks like ipv4": (1, lambda ip: mpls(b"\x44" + ethernet(ip)[1:])),
    "mpls in udp": (1, lambda ip: in_udp(6635, mpls(ip)[14:])),
    "gtp": (1, gtp),
    "ip in ip": (1, lambda ip: in_ip(_inner(ip), ip)),
    "srv6": (1, lambda ip: in_ip(43, _route(_inner(ip), "fd99::9", "fd99::2") + ip, _OUTER6)),
    "vxlan in gtp in gre": (1, lambda ip: gre(gtp(vxlan(ip)[14:])[14:])),
    "snap": (1, _snap),
    "cisco hdlc as ppp": (50, lambda ip: b"\x0f\0" + ether_type(ip) + ip),
    "nflog": (239, lambda ip: _nflog(ip, "<")),
    "nflog, big-endian": (239, lambda ip: _nflog(ip, ">")),
    "pktap": (258, lambda ip: struct.pack("<III", 108, 1, 1).ljust(108, b"\0") + ethernet(ip)),
}


def fragments(packet, size, number):
    """IP packets with `size` bytes of the segment each."""
    content = packet.tcp()
    for offset in range(0, len(content), size):
        part, more = content[offset : offset + size], offset + size < len(content)
        if len(content) <= size:
            yield packet.ip()
        elif ":" in packet.source[0]:
            yield packet.ip(struct.pack(">BxHI", 6, offset | more, number) + part, 44)
        else:
            yield packet.ip(part, fragment=offset // 8 | more << 13)


class Frame:
    """Bytes that stand in for a `Packet`, for a link that adds nothing to them."""

    def __init__(self, ms, content):
        self.ms, self.ticks, self.ip = ms, replace(_OUTER, ms=ms).ticks, lambda: content


def framed(packets, wrap):
    return [Frame(packet.ms, wrap(packet.ip())) for packet in packets]


def in_order(*lists):
    return sorted((each for frames in lists for each in frames), key=lambda each: each.ms)


def further(packets, ms=0.02, hops=1, skew=0, rename=(), lost=()):
    """The packets as seen `ms` nearer the server, by a clock that is `skew` ahead."""
    rename, seen = dict(rename), []
    for number, each in enumerate(packets):
        way = 1 if each.source == packets[0].source else -1
        ends = {
            "source": rename.get(each.source, each.source),
            "target": rename.get(each.target, each.target),
        }
        if number not in lost:
            seen.append(replace(each, ms=each.ms + way * ms + skew, ttl=each.ttl - way * hops, **ends))
    return seen
