"""Takes off one header that wraps another frame: a tunnel's, or that of a rarer link.

Each kind of header is a function that reads all its packets at once, and an entry in `_UNWRAPPERS`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import PacketFields, hashed
from analyzer.importers.capture.protocols import (
    CISCO_HDLC,
    ETHER,
    ETHERNET,
    IPV4,
    IPV6,
    LINK,
    LONGEST_LLC,
    OTHER_THAN_IP,
    RAW_IP,
)
from analyzer.importers.capture.records import NONE
from analyzer.importers.capture.udp.description import UDP_HEADER

_MOST_PARTS = 64
"""Labels of MPLS, attributes of NFLOG or extensions of GTP in one header."""
_NETWORKS = ("vlan", "vni", "gre", "erspan", "mpls", "teid", "tunnel")
_NAME_BITS = 40
"""The low bits of a network: 8 for its kind, and 32 for its number."""
_MPLS = ETHER + 0x8847
_BRIDGED = ETHER + 0x6558
_PPP = ETHER + 0x880B
_ERSPAN_2 = ETHER + 0x88BE
_ERSPAN_3 = ETHER + 0x22EB
_UDP_PORT = 0x50000
"""Plus a port, it is the key of a tunnel over UDP. No kind of `protocols` is as high."""
_PPP_IPV4, _PPP_IPV6, _PPP_MPLS = 0x21, 0x57, 0x281
_NFLOG_PAYLOAD = 9
_NFLOG_IP_FAMILIES = (2, 7, 10)  # AF_INET, AF_BRIDGE and AF_INET6.
_GTP_USER_DATA = 255


class InnerFrame(NamedTuple):
    link: np.ndarray | int
    """Its link type, or `NONE` if the packet holds no frame."""
    offset: np.ndarray | int
    network: np.ndarray | int = 0


def network_name(network: int) -> str:
    """Return a name such as `vlan10`. The low bits name the innermost network, and the rest hash others."""
    kind = _NETWORKS[network >> 32 & 0xFF]
    number = network & 0xFFFFFFFF
    if kind == "vlan" and number >> 12:
        return f"vlan{number >> 12}.{number & 0xFFF}"
    return f"{kind}{number or ''}" if network else ""


def within(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the networks that stand for the inner ones inside the outer ones."""
    if not inner.any():
        return outer
    return np.where(inner == 0, outer, inner ^ hashed(outer) << _NAME_BITS)


def _network(kind: str, number: np.ndarray | int) -> np.ndarray | int:
    return _NETWORKS.index(kind) << 32 | number


def _ppp(fields: PacketFields, at: int = 0) -> InnerFrame:
    start = at + 2 * (fields.u16(at) == 0xFF03)  # The address and control fields are optional.
    short = fields.u8(start) & 1  # A protocol compressed to one byte.
    protocol = np.where(short, fields.u8(start), fields.u16(start))
    link = np.select(
        [np.isin(protocol, (_PPP_IPV4, _PPP_IPV6)), protocol == _PPP_MPLS], [RAW_IP, _MPLS], OTHER_THAN_IP
    )
    return InnerFrame(link, start + 2 - short)


def _hdlc(fields: PacketFields) -> InnerFrame:
    cisco = fields.u8(0) & 0x7F == 0x0F
    ppp = _ppp(fields)
    return InnerFrame(np.where(cisco, CISCO_HDLC, ppp.link), np.where(cisco, 0, ppp.offset))


def _llc(fields: PacketFields) -> InnerFrame:
    snap = (fields.u32(0) == 0xAAAA0300) & np.isin(fields.u16(4), (0, 0xF8))
    return InnerFrame(np.where(snap, ETHER + fields.u16(6), NONE), 8)


def _nflog(fields: PacketFields) -> InnerFrame:
    """Attributes are in the byte order of the host that wrote them. Their types are small, which tells it."""
    at = np.full(len(fields.sent), 4)
    big_endian = fields.u8(6) == 0
    for _ in range(_MOST_PARTS):
        length, kind = (
            np.where(big_endian, fields.u16(offset), fields.little_u16(offset)) for offset in (at, at + 2)
        )
        payload = kind & 0x3FFF == _NFLOG_PAYLOAD
        if not (unfinished := ~payload & (length >= 4)).any():
            break
        at += unfinished * ((length + 3) & ~3)
    is_ip = payload & np.isin(fields.u8(0), _NFLOG_IP_FAMILIES)
    return InnerFrame(np.where(is_ip, RAW_IP, OTHER_THAN_IP), at + 4)


def _pktap(fields: PacketFields) -> InnerFrame:
    valid = (fields.little_u16(0) >= 12) & (fields.u16(2) == 0) & (fields.little_u16(4) == 1)
    return InnerFrame(np.where(valid, fields.little_u16(8), NONE), fields.little_u16(0))


def _is_ethernet(fields: PacketFields, at: np.ndarray) -> np.ndarray:
    kind = ETHER + fields.u16(at + 12)
    version = fields.u8(at + 14) >> 4
    known = np.isin(kind - ETHER, (0x0806, 0x8100, 0x88A8, 0x8847, 0x8864))  # ARP, VLANs, MPLS, PPPoE.
    return np.asarray(known | ((kind == IPV4) & (version == 4)) | ((kind == IPV6) & (version == 6)))


def _mpls(fields: PacketFields) -> InnerFrame:
    """Nothing names what follows the labels: IP, or a pseudowire's Ethernet, with a control word or not."""
    at = np.zeros(len(fields.sent), np.int64)
    for _ in range(_MOST_PARTS):
        if not (unfinished := (fields.u8(at + 2) & 1 == 0) & (at < fields.captured)).any():
            break
        at += 4 * unfinished
    label = fields.u32(at) >> 12
    at += 4
    version = fields.u8(at) >> 4
    length = np.where(version == 4, fields.u16(at + 2), fields.u16(at + 4) + 40)
    bare = _is_ethernet(fields, at)
    length_fits = np.abs(fields.sent - at - length) <= 8  # A MAC address may start as an IP header does.
    ip = np.isin(version, (4, 6)) & (~bare | length_fits)
    has_control_word = (version == 0) & _is_ethernet(fields, at + 4)
    link = np.select([unfinished, ip, has_control_word | bare], [NONE, RAW_IP, ETHERNET], NONE)
    return InnerFrame(link, at + 4 * has_control_word, _network("mpls", label))


def _gre(fields: PacketFields, at: int = 0) -> InnerFrame:
    flags = fields.u16(at)
    kind = ETHER + fields.u16(at + 2)
    has_checksum, has_key, has_seq, has_ack = (flags >> bit & 1 for bit in (15, 13, 12, 7))
    key = has_key * fields.u32(at + 4 + 4 * has_checksum)
    key = np.where(flags & 7, key & 0xFFFF, np.where(kind == _BRIDGED, key >> 8, key))  # PPTP's, and NVGRE's.
    bare = (kind == _BRIDGED) | ((kind == _ERSPAN_2) & (has_seq == 0))  # ERSPAN's first type has no header.
    unknown_layout = flags & 0x4006  # Source routing, or a version above 1.
    link = np.where(unknown_layout, NONE, np.where(bare, ETHERNET, kind))
    return InnerFrame(link, at + 4 * (1 + has_checksum + has_key + has_seq + has_ack), _network("gre", key))


def _erspan(fields: PacketFields) -> InnerFrame:
    type_3 = fields.u8(0) >> 4 == 2
    flags = fields.u16(10)
    link = np.where(type_3 & (flags >> 10 & 31 == 2), RAW_IP, ETHERNET)
    return InnerFrame(
        link, np.where(type_3, 12 + 8 * (flags & 1), 8), _network("erspan", fields.u16(2) & 0x3FF)
    )


def _vxlan(fields: PacketFields) -> InnerFrame:
    flags = fields.u8(8)
    following = fields.u8(11)  # In VXLAN-GPE: 1 is IPv4, 2 is IPv6, and 3 is Ethernet.
    link = np.select(
        [flags & 8 == 0, (flags & 4 == 0) | (following == 3), np.isin(following, (1, 2))],
        [NONE, ETHERNET, RAW_IP],
        NONE,
    )
    return InnerFrame(link, 16, _network("vni", fields.u32(12) >> 8))


def _geneve(fields: PacketFields) -> InnerFrame:
    version = fields.u8(8) >> 6
    option_words = fields.u8(8) & 63
    kind = ETHER + fields.u16(10)
    link = np.select(
        [version != 0, kind == _BRIDGED, np.isin(kind, (IPV4, IPV6))], [NONE, ETHERNET, kind], NONE
    )
    return InnerFrame(link, 16 + 4 * option_words, _network("vni", fields.u32(12) >> 8))


def _gtp(fields: PacketFields) -> InnerFrame:
    flags = fields.u8(8)
    at = 16 + 4 * (flags & 7 != 0)
    unfinished = flags & 4 != 0  # Extension headers follow.
    for _ in range(_MOST_PARTS):
        unfinished &= fields.u8(at - 1) != 0  # Each header ends with the type of the next.
        if not unfinished.any():
            break
        at += unfinished * 4 * fields.u8(at)
    valid = (flags >> 4 == 3) & (fields.u8(9) == _GTP_USER_DATA) & ~unfinished
    return InnerFrame(np.where(valid, RAW_IP, NONE), at, _network("teid", fields.u32(12)))


def _fixed(link: int, offset: int, network: np.ndarray | int = 0) -> Callable[[PacketFields], InnerFrame]:
    return lambda _: InnerFrame(link, offset, network)


_TUNNEL = _network("tunnel", 0)
_UNWRAPPERS: dict[int, Callable[[PacketFields], InnerFrame]] = {
    LINK + 9: _ppp,
    LINK + 50: _hdlc,
    LINK + 51: lambda fields: _ppp(fields, 6),  # PPPoE.
    LINK + 149: _pktap,  # As macOS numbers it.
    LINK + 239: _nflog,
    LINK + 258: _pktap,
    LONGEST_LLC: _llc,
    _PPP: _ppp,
    _MPLS: _mpls,
    _MPLS + 1: _mpls,
    _BRIDGED: _fixed(ETHERNET, 0),
    _ERSPAN_2: _erspan,
    _ERSPAN_3: _erspan,
    ETHER + 0x8864: lambda fields: _ppp(fields, 6),
    4: _fixed(RAW_IP, 0, _TUNNEL),  # IP in IP.
    41: _fixed(RAW_IP, 0, _TUNNEL),  # IPv6 in IP.
    47: _gre,
    97: _fixed(ETHERNET, 2, _TUNNEL),  # EtherIP.
    137: _fixed(_MPLS, 0, _TUNNEL),
    143: _fixed(ETHERNET, 0, _TUNNEL),  # As SRv6 carries it.
    _UDP_PORT + 2152: _gtp,
    _UDP_PORT + 4754: lambda fields: _gre(fields, UDP_HEADER),
    _UDP_PORT + 4789: _vxlan,
    _UDP_PORT + 4790: _vxlan,
    _UDP_PORT + 6081: _geneve,
    _UDP_PORT + 6635: _fixed(_MPLS, UDP_HEADER, _TUNNEL),
    _UDP_PORT + 8472: _vxlan,  # Linux's own default.
}
_KNOWN = np.array(list(_UNWRAPPERS))


def unwrap(data: np.ndarray, packets: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the columns of each packet's `InnerFrame`. `ports` has UDP's target port, or else `NONE`."""
    kinds = np.where(ports == NONE, packets["kind"], _UDP_PORT + ports)
    link = np.full(len(kinds), NONE)
    offset, network = np.zeros((2, len(kinds)), np.int64)
    for kind in np.unique(kinds[np.isin(kinds, _KNOWN)]).tolist():
        which = np.flatnonzero(kinds == kind)
        of_kind = packets if len(which) == len(packets) else packets[which]
        link[which], offset[which], network[which] = _UNWRAPPERS[kind](PacketFields(data, of_kind))
    if len(routed := np.flatnonzero((network != 0) & (packets["ip"] != NONE))):
        network[routed] ^= _hash_of_ends(PacketFields(data, packets, "ip"))[routed] << _NAME_BITS
    return link, offset, network


def _hash_of_ends(ip: PacketFields) -> np.ndarray:
    """Return a hash of a tunnel's two addresses, by their last bytes. Both directions share it."""
    ipv4 = ip.u8(0) >> 4 == 4
    return hashed(ip.u32(np.where(ipv4, 12, 20))) + hashed(ip.u32(np.where(ipv4, 16, 36)))
