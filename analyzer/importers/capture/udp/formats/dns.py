"""DNS (RFC 1035). A resend has its query's name and type, and most often its id."""

import struct
from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import PacketFields
from analyzer.importers.capture.udp.description import (
    DatagramBatch,
    LookupProtocol,
    Message,
    Role,
    TruncatedError,
)

_PORT = 53
_LOCAL_NAME_PORTS = (137, 5353, 5355)
"""NetBIOS, mDNS and LLMNR look like DNS, but ask the whole link and often expect no answer."""
_HEADER = 12
_LONGEST_NAME = 255
_LONGEST_LABEL = 63
_RESPONSE, _OPCODE, _CODE = 0x8000, 0x7800, 0x000F  # Masks on the flags.
_ANSWERS = (0, 3, 6)
"""NOERROR, and NXDOMAIN and YXDOMAIN, which say that the name does not or cannot exist."""


def _fits(batch: DatagramBatch) -> np.ndarray:
    fits = (batch.source_port == _PORT) | (batch.target_port == _PORT)
    if len(one_question := np.flatnonzero(~fits & (batch.payload.u16(4) == 1))):
        candidates = batch.take(one_question)
        dns = candidates.payload
        # A query has no flags but RD, AD and CD, no answers, and at most EDNS and a signature.
        asks = (dns.u16(2) & 0xFECF == 0) & (dns.u32(6) == 0) & (dns.u16(10) <= 2)
        # A response to a standard query has under 256 records of each kind.
        answers = (dns.u16(2) & 0xF840 == _RESPONSE) & (dns.u8(6) | dns.u8(8) | dns.u8(10) == 0)
        fits[one_question] = (asks | answers) & ~_is_local(candidates) & _has_question(dns)
    return np.asarray(fits)


def _is_local(batch: DatagramBatch) -> np.ndarray:
    """Return which datagrams are of a protocol that asks the whole link."""
    ip = PacketFields(batch.data, batch.packets, "ip")
    to_all = np.where(ip.u8(0) >> 4 == 4, (ip.u8(16) >= 224) | (ip.u8(19) == 255), ip.u8(24) == 255)
    local = np.isin(batch.source_port, _LOCAL_NAME_PORTS) | np.isin(batch.target_port, _LOCAL_NAME_PORTS)
    return np.asarray(local & ((batch.source_port == batch.target_port) | to_all))


def _has_question(dns: PacketFields) -> np.ndarray:
    """Return whether a name follows the header, and then a type and the class of the Internet."""
    at = np.full(len(dns.sent), _HEADER)
    while True:
        length = dns.u8(at)
        at_label = (length > 0) & (length <= _LONGEST_LABEL) & (at < _HEADER + _LONGEST_NAME)
        if not at_label.any():
            break
        at += at_label * (length + 1)
    return np.asarray((length == 0) & (dns.u16(at + 1) > 0) & (dns.u16(at + 3) == 1))


def _read(payload: bytes, size: int) -> Iterator[Message]:
    if len(payload) < 4:
        raise TruncatedError
    number, flags = struct.unpack_from(">HH", payload)
    if flags & _OPCODE:  # An update or a notice.
        return
    name, _, rest = payload[_HEADER : _HEADER + _LONGEST_NAME + 4].partition(b"\0")
    question = hash((name.lower(), rest[:2]))  # Some resolvers vary the case at each attempt.
    if not flags & _RESPONSE:
        yield Message(Role.REQUEST, number, content=question)
    else:
        yield Message(Role.ANSWER if flags & _CODE in _ANSWERS else Role.ERROR, number, content=question)


DNS = LookupProtocol(
    name="DNS",
    fits=_fits,
    read=_read,
    ports=(_PORT,),
    distinctive=True,
    usual_timer=5.0,  # Of glibc, Go and dig.
    new_ids=True,
    blind_spots=(
        "A lookup may be several queries (A, AAAA, a search list), and each is a request here.",
        "DNS over TCP, TLS or HTTPS is not read, and a truncated answer counts as an answer.",
    ),
)
