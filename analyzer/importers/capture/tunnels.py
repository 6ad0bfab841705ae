"""Takes off one header that wraps another frame: a tunnel's, or that of a rarer link.

Each kind of header is a function that reads all its packets at once, and an entry in `_OPENERS`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import Fields, mixed
from analyzer.importers.capture.protocols import (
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

_MOST_PARTS = 64
"""Labels of MPLS, attributes of NFLOG or extensions of GTP in one header."""
_NETWORKS = ("vlan", "vni", "gre", "erspan", "mpls", "teid", "tunnel")
_NAME_BITS = 40
_MPLS, _BRIDGED, _PPP = ETHER + 0x8847, ETHER + 0x6558, ETHER + 0x880B
_ERSPAN_2, _ERSPAN_3 = ETHER + 0x88BE, ETHER + 0x22EB
_CISCO_HDLC = 104
_OVER_UDP = 0x40000
_UDP_HEADER = 8


class Inside(NamedTuple):
    link: np.ndarray | int
    """Of the frame inside, or `NONE` if there is none."""
    offset: np.ndarray | int
    network: np.ndarray | int = 0


def network_name(network: int) -> str:
    """Such as `vlan10` or `vni42`. The low bits name the innermost, and the rest are a hash of the others."""
    kind, number = _NETWORKS[network >> 32 & 0xFF], network & 0xFFFFFFFF
    if kind == "vlan" and number >> 12:
        return f"vlan{number >> 12}.{number & 0xFFF}"
    return f"{kind}{number or ''}" if network else ""


def within(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    if not inner.any():
        return outer
    return np.where(inner == 0, outer, inner ^ mixed(outer) << _NAME_BITS)


def _network(kind: str, number: np.ndarray | int) -> np.ndarray | int:
    return _NETWORKS.index(kind) << 32 | number


def _ppp(fields: Fields, at: int = 0) -> Inside:
    start = at + 2 * (fields.u16(at) == 0xFF03)  # The address and control fields are optional.
    short = fields.u8(start) & 1  # A protocol compressed to one byte.
    protocol = np.where(short, fields.u8(start), fields.u16(start))
    link = np.select([np.isin(protocol, (0x21, 0x57)), protocol == 0x281], [RAW_IP, _MPLS], OTHER_THAN_IP)
    return Inside(link, start + 2 - short)


def _hdlc(fields: Fields) -> Inside:
    cisco, ppp = fields.u8(0) & 0x7F == 0x0F, _ppp(fields)
    return Inside(np.where(cisco, _CISCO_HDLC, ppp.link), np.where(cisco, 0, ppp.offset))


def _llc(fields: Fields) -> Inside:
    snap = (fields.u32(0) == 0xAAAA0300) & np.isin(fields.u16(4), (0, 0xF8))
    return Inside(np.where(snap, ETHER + fields.u16(6), NONE), 8)


def _nflog(fields: Fields) -> Inside:
    """Attributes are in the byte order of the host that wrote them. Their types are small, which tells it."""
    at, big = np.full(len(fields.sent), 4), fields.u8(6) == 0
    for _ in range(_MOST_PARTS):
        length, kind = (np.where(big, fields.u16(each), fields.little_u16(each)) for each in (at, at + 2))
        payload = kind & 0x3FFF == 9
        if not (going := ~payload & (length >= 4)).any():
            break
        at += going * ((length + 3) & ~3)
    return Inside(np.where(payload & np.isin(fields.u8(0), (2, 7, 10)), RAW_IP, OTHER_THAN_IP), at + 4)


def _pktap(fields: Fields) -> Inside:
    sound = (fields.little_u16(0) >= 12) & (fields.u16(2) == 0) & (fields.little_u16(4) == 1)
    return Inside(np.where(sound, fields.little_u16(8), NONE), fields.little_u16(0))


def _is_ethernet(fields: Fields, at: np.ndarray) -> np.ndarray:
    kind, version = ETHER + fields.u16(at + 12), fields.u8(at + 14) >> 4
    known = np.isin(kind - ETHER, (0x0806, 0x8100, 0x88A8, 0x8847, 0x8864))
    return np.asarray(known | ((kind == IPV4) & (version == 4)) | ((kind == IPV6) & (version == 6)))


def _mpls(fields: Fields) -> Inside:
    """Nothing names what follows the labels: IP, or a pseudowire's Ethernet, with a control word or not."""
    at = np.zeros(len(fields.sent), np.int64)
    for _ in range(_MOST_PARTS):
        if not (going := (fields.u8(at + 2) & 1 == 0) & (at < fields.captured)).any():
            break
        at += 4 * going
    label, at = fields.u32(at) >> 12, at + 4
    version = fields.u8(at) >> 4
    length = np.where(version == 4, fields.u16(at + 2), fields.u16(at + 4) + 40)
    ip, bare = np.isin(version, (4, 6)), _is_ethernet(fields, at)
    ip &= ~bare | (np.abs(fields.sent - at - length) <= 8)
    worded = (version == 0) & _is_ethernet(fields, at + 4)
    link = np.select([going, ip, worded | bare], [NONE, RAW_IP, ETHERNET], NONE)
    return Inside(link, at + 4 * worded, _network("mpls", label))


def _gre(fields: Fields, at: int = 0) -> Inside:
    flags, kind = fields.u16(at), ETHER + fields.u16(at + 2)
    summed, keyed, numbered, acks = (flags >> bit & 1 for bit in (15, 13, 12, 7))
    key = keyed * fields.u32(at + 4 + 4 * summed)
    key = np.where(flags & 7, key & 0xFFFF, np.where(kind == _BRIDGED, key >> 8, key))  # PPTP's, and NVGRE's.
    bare = (kind == _BRIDGED) | ((kind == _ERSPAN_2) & (numbered == 0))  # ERSPAN's first type has no header.
    link = np.where(flags & 0x4006, NONE, np.where(bare, ETHERNET, kind))
    return Inside(link, at + 4 * (1 + summed + keyed + numbered + acks), _network("gre", key))


def _erspan(fields: Fields) -> Inside:
    third, last = fields.u8(0) >> 4 == 2, fields.u16(10)
    link = np.where(third & (last >> 10 & 31 == 2), RAW_IP, ETHERNET)
    return Inside(link, np.where(third, 12 + 8 * (last & 1), 8), _network("erspan", fields.u16(2) & 0x3FF))


def _vxlan(fields: Fields) -> Inside:
    flags, following = fields.u8(8), fields.u8(11)
    link = np.select(
        [flags & 8 == 0, (flags & 4 == 0) | (following == 3), np.isin(following, (1, 2))],
        [NONE, ETHERNET, RAW_IP],
        NONE,
    )
    return Inside(link, 16, _network("vni", fields.u32(12) >> 8))


def _geneve(fields: Fields) -> Inside:
    first, kind = fields.u8(8), ETHER + fields.u16(10)
    link = np.select(
        [first >> 6 != 0, kind == _BRIDGED, np.isin(kind, (IPV4, IPV6))], [NONE, ETHERNET, kind], NONE
    )
    return Inside(link, 16 + 4 * (first & 63), _network("vni", fields.u32(12) >> 8))


def _gtp(fields: Fields) -> Inside:
    flags = fields.u8(8)
    at, going = 16 + 4 * (flags & 7 != 0), flags & 4 != 0
    for _ in range(_MOST_PARTS):
        going &= fields.u8(at - 1) != 0  # Each header ends with the type of the next.
        if not going.any():
            break
        at += going * 4 * fields.u8(at)
    sound = (flags >> 4 == 3) & (fields.u8(9) == 255) & ~going
    return Inside(np.where(sound, RAW_IP, NONE), at, _network("teid", fields.u32(12)))


def _fixed(link: int, offset: int, network: np.ndarray | int = 0) -> Callable[[Fields], Inside]:
    return lambda _: Inside(link, offset, network)


_TUNNEL = _network("tunnel", 0)
_OPENERS: dict[int, Callable[[Fields], Inside]] = {
    LINK + 9: _ppp,
    LINK + 50: _hdlc,
    LINK + 51: lambda fields: _ppp(fields, 6),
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
    4: _fixed(RAW_IP, 0, _TUNNEL),
    41: _fixed(RAW_IP, 0, _TUNNEL),
    47: _gre,
    97: _fixed(ETHERNET, 2, _TUNNEL),  # EtherIP.
    137: _fixed(_MPLS, 0, _TUNNEL),
    143: _fixed(ETHERNET, 0, _TUNNEL),  # As SRv6 carries it.
    _OVER_UDP + 2152: _gtp,
    _OVER_UDP + 4754: lambda fields: _gre(fields, _UDP_HEADER),
    _OVER_UDP + 4789: _vxlan,
    _OVER_UDP + 4790: _vxlan,
    _OVER_UDP + 6081: _geneve,
    _OVER_UDP + 6635: _fixed(_MPLS, _UDP_HEADER, _TUNNEL),
    _OVER_UDP + 8472: _vxlan,  # Linux's own default.
}
_KNOWN = np.array(list(_OPENERS))


def open_up(data: np.ndarray, packets: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each packet's `Inside`. `ports` has the target port of those that are UDP, or else `NONE`."""
    kinds = np.where(ports == NONE, packets["kind"], _OVER_UDP + ports)
    link, offset, network = np.full(len(kinds), NONE), *np.zeros((2, len(kinds)), np.int64)
    for kind in np.unique(kinds[np.isin(kinds, _KNOWN)]).tolist():
        which = np.flatnonzero(kinds == kind)
        some = packets if len(which) == len(packets) else packets[which]
        link[which], offset[which], network[which] = _OPENERS[kind](Fields(data, some))
    if len(routed := np.flatnonzero((network != 0) & (packets["ip"] != NONE))):
        network[routed] ^= _ends(Fields(data, packets, "ip"))[routed] << _NAME_BITS
    return link, offset, network


def _ends(ip: Fields) -> np.ndarray:
    """A hash of a tunnel's two addresses, by their last bytes, that is the same in both directions."""
    short = ip.u8(0) >> 4 == 4
    return mixed(ip.u32(np.where(short, 12, 20))) + mixed(ip.u32(np.where(short, 16, 36)))
