"""The kinds of content that a frame may hold, and what is said of those that are left out.

A kind is an IP protocol's number, `ETHER` plus an EtherType, `LINK` plus a link type, or a negative fault.
Named traffic over UDP has kinds above those.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import is_among
from analyzer.importers.capture.magic import DNS_FORMAT, DNS_HINT
from analyzer.importers.capture.udp.description import LookupProtocol, UdpProtocol
from analyzer.importers.capture.udp.formats import PROTOCOLS

ETHER = 0x10000
LINK = 0x20000
_OVER_UDP = 0x30000
"""Plus a well-known port, it is the kind of traffic that is named but not read."""
_RECOGNISED = 0x40000
ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
IPV4, IPV6 = ETHER + 0x0800, ETHER + 0x86DD
ETHERNET, RAW_IP, CISCO_HDLC = 1, 101, 104
"""Link types. A frame from inside a tunnel may also have the kind of an EtherType for its link."""
LONGEST_LLC = ETHER + 1500
"""Up to here, an EtherType is a length, and an LLC header follows."""
OTHER_THAN_IP = ETHER + 0xFFFF
READ_OVER_UDP = {_RECOGNISED + number: protocol for number, protocol in enumerate(PROTOCOLS)}
"""The kinds of the datagrams that a description has recognised."""
CUT, MALFORMED, FRAGMENT, LATER_FRAGMENT = range(-1, -5, -1)

NOT_TCP = "frames that are not TCP"
UNSUPPORTED = "frames of the unsupported link type "
UNTIMED = "frames without a timestamp"
_FAULTS = {
    CUT: "frames cut off before the end of the TCP header",
    MALFORMED: "frames with impossible IP or TCP lengths",
    FRAGMENT: "IP fragments",
}
_LINK_NAMES = {
    6: "Token Ring",
    7: "ARCNET",
    8: "SLIP",
    10: "FDDI",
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
    249: "USBPcap",
    252: "Wireshark upper PDU",
    253: "Netlink",
}
_ENCRYPTED = {50: "IPsec ESP", _OVER_UDP + 4500: "IPsec in UDP", _OVER_UDP + 51820: "WireGuard"}
_NAMES = {
    LATER_FRAGMENT: "later IP fragments",
    OTHER_THAN_IP: "other than IP",
    ICMP: "ICMP",
    2: "IGMP",
    TCP: "TCP",
    UDP: "UDP",
    47: "GRE",
    ICMPV6: "ICMPv6",
    89: "OSPF",
    103: "PIM",
    112: "VRRP",
    115: "L2TP",
    132: "SCTP",
    LONGEST_LLC: "LLC",
    ETHER + 0x0806: "ARP",
    ETHER + 0x8809: "LACP",
    ETHER + 0x8847: "MPLS",
    ETHER + 0x8863: "PPPoE discovery",
    ETHER + 0x8864: "PPPoE",
    ETHER + 0x888E: "EAPOL",
    ETHER + 0x88CC: "LLDP",
    ETHER + 0x88E5: "MACsec",
    ETHER + 0x88F7: "PTP",
    _OVER_UDP + 67: "DHCP",
    _OVER_UDP + 123: "NTP",
    _OVER_UDP + 161: "SNMP",
    _OVER_UDP + 443: "QUIC",
    _OVER_UDP + 1194: "OpenVPN",
    _OVER_UDP + 1701: "L2TP",
    _OVER_UDP + 3478: "STUN",
    _OVER_UDP + 5353: "mDNS",
    _OVER_UDP + 5684: "CoAP in DTLS",
    **_ENCRYPTED,
}
_NAMED_PORTS = tuple(kind - _OVER_UDP for kind in _NAMES if kind > _OVER_UDP)
_MOST_NAMED = 8
"""Protocols that one warning lists."""
_LOOKUP_WEIGHT = 0.5
"""Lookups come with any other traffic, so they are the main one only with twice its frames."""


def kind_of(protocol: UdpProtocol) -> int:
    return next(kind for kind, known in READ_OVER_UDP.items() if known is protocol)


def udp_kinds(source_port: np.ndarray, target_port: np.ndarray) -> np.ndarray:
    kinds = np.where(is_among(source_port, _NAMED_PORTS), _OVER_UDP + source_port, UDP)
    return np.where(is_among(target_port, _NAMED_PORTS), _OVER_UDP + target_port, kinds)


def _name(kind: int) -> str:
    if kind in READ_OVER_UDP:
        return READ_OVER_UDP[kind].name
    if kind in _NAMES:
        return _NAMES[kind]
    return f"EtherType {kind - ETHER:#06x}" if kind >= ETHER else f"IP protocol {kind}"


def _reason(kind: int, other: str) -> str:
    """Return why frames of this kind cannot be read, or `other` if they are sound."""
    if LINK <= kind < _OVER_UDP:
        link = kind - LINK
        return UNSUPPORTED + (f"{_LINK_NAMES[link]} ({link})" if link in _LINK_NAMES else str(link))
    return _FAULTS.get(kind, other)


def by_reason(kinds: Counter[int], other: str = NOT_TCP) -> Counter[str]:
    """Return the frames by why they were skipped. `other` is the reason for an unwanted protocol."""
    skipped: Counter[str] = Counter()
    for kind, count in kinds.items():
        skipped[_reason(kind, other)] += count
    return +skipped


def by_protocol(kinds: Counter[int]) -> str:
    """Return a list of the sound frames, such as `UDP: 12, ARP: 2`."""
    names: Counter[str] = Counter()
    for kind, count in sorted(kinds.items()):
        if count and not _reason(kind, ""):
            names[_name(kind)] += count
    listed = names.most_common(_MOST_NAMED)
    if rest := names.total() - sum(count for _, count in listed):
        listed.append(("others", rest))
    return ", ".join(f"{name}: {count:,}" for name, count in listed)


def readable(kinds: Counter[int]) -> dict[str, int]:
    """Return the kinds that can be analysed, by their name for --format. The main traffic is first."""
    weights = {TCP: 1.0} | {
        kind: _LOOKUP_WEIGHT if isinstance(protocol, LookupProtocol) else 1.0
        for kind, protocol in READ_OVER_UDP.items()
    }
    present = sorted((kind for kind in weights if kinds[kind]), key=lambda kind: -kinds[kind] * weights[kind])
    return {_name(kind).lower(): kind for kind in present}


def how_to_pick(kinds: Counter[int], beside_tcp: bool = False) -> str:
    """Return sentences that name the flag for each kind that can be analysed, each after a space."""
    return "".join(
        f" {DNS_HINT}"
        if beside_tcp and flag == DNS_FORMAT
        else f" To analyse its {_name(kind)} instead, pass --format {flag}."
        for flag, kind in readable(kinds).items()
    )


def unread_udp(kinds: Counter[int]) -> int:
    """Return how many datagrams no description covers."""
    return kinds[UDP] + sum(kinds[_OVER_UDP + port] for port in _NAMED_PORTS)


def left_out(kinds: Counter[int], skipped: Counter[str], about_unread: str) -> Iterator[str]:
    """Yield the warnings of a capture that is read for its TCP."""
    for text, count in skipped.items():
        if text.startswith((*_FAULTS.values(), UNSUPPORTED, UNTIMED)):
            yield f"Left out, with any TCP in them: {text}: {count:,}."
    if listed := by_protocol(kinds):
        hints = how_to_pick(kinds, beside_tcp=True) + about_unread
        if any(kinds[kind] for kind in _ENCRYPTED):
            hints = f" Any TCP inside an encrypted tunnel is unseen.{hints}"
        yield f"Frames that are not TCP were left out ({listed}).{hints}"
