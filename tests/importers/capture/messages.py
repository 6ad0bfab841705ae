"""Datagrams of CoAP, SIP, KCP and TFTP, built byte by byte."""

import struct
from dataclasses import replace

from tests.importers.capture.lookups import udp

SENDER, RECEIVER = "10.0.0.7", "10.0.0.8"
PUSH, ACK = 81, 82


class Talk:
    """Two sockets. Times are milliseconds."""

    def __init__(self, port, sender=(SENDER, 4000), receiver=RECEIVER):
        self._ends, self._packets = (sender, (receiver, port)), []

    @property
    def packets(self):
        return sorted(self._packets, key=lambda packet: packet.ms)

    def send(self, ms, payload):
        return self._add(udp(ms, *self._ends, payload))

    def reply(self, ms, payload):
        return self._add(udp(ms, *reversed(self._ends), payload))

    def _add(self, packet):
        self._packets.append(replace(packet, ip_id=len(self._packets) % 60_000 + 1))
        return self


def con(number, text=b"secret", kind=0):
    return struct.pack(">BBH", 0x40 | kind << 4, 3, number % 2**16) + b"\xff" + text


def coap_ack(number):
    return struct.pack(">BBH", 0x60, 0, number % 2**16)


def sip(method, call=1, status=None, compact=False):
    start = f"SIP/2.0 {status} OK" if status else f"{method} sip:secret@example.org SIP/2.0"
    via, call_id = ("v", "i") if compact else ("Via", "Call-ID")
    lines = [
        start,
        f"{via}: SIP/2.0/UDP secret.example;branch=z9hG4bK{method}{call}"
        + ";received=10.9.9.9" * bool(status),
        "From: <sip:secret@example.org>;tag=1",
        f"{call_id}: secret{call}",
        f"CSeq: {1 + (method == 'BYE')} {method}",
    ]
    return "\r\n".join([*lines, "", ""]).encode()


def push(number, stamp, size=100):
    return struct.pack("<IBxHIIII", 9, PUSH, 128, stamp, number % 2**32, 0, size) + bytes(size)


def kcp_ack(number, stamp, awaited=0):
    return struct.pack("<IBxHIIII", 9, ACK, 128, stamp, number % 2**32, awaited % 2**32, 0)


def block(number):
    return struct.pack(">HH", 3, number % 2**16) + bytes(512)


def block_ack(number):
    return struct.pack(">HH", 4, number % 2**16)


SPEECH = {
    "CoAP": (lambda number, _: con(number), coap_ack),
    "SIP": (lambda number, _: sip("OPTIONS", number), lambda number: sip("OPTIONS", number, 200)),
    "KCP": (push, lambda number: kcp_ack(number, 0, number + 1)),
    "TFTP": (lambda number, _: block(number), block_ack),
}


def steady(protocol, port=7777, numbers=range(20), **ends):
    """A message every second, answered in 20 ms. The fourth is lost, and resent after 500 ms."""
    talk, (message, answer) = Talk(port, **ends), SPEECH[protocol]
    for place, number in enumerate(numbers):
        ms = 1000 * place
        if place == 3:
            talk.send(ms, message(number, 1))
            ms += 500
        talk.send(ms, message(number, 0)).reply(ms + 20, answer(number))
    return talk
