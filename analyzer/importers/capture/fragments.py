"""Puts TCP segments that IP cut into fragments together again, as far as their headers and length."""

import struct
from collections import OrderedDict
from dataclasses import dataclass, field

import numpy as np

from analyzer.importers.capture.protocols import RAW_IP
from analyzer.importers.capture.records import FRAME
from analyzer.support.errors import InputError

MOST_HELD = 100_000
"""Fragments that may wait for the rest of their datagram."""
_REASSEMBLY_TIMEOUT = 30 * 10**9
"""Nanoseconds for which Linux waits for the rest."""
_LONGEST_TCP_HEADER = 60
_LONGEST_IP_HEADERS = 2048


@dataclass(slots=True)
class _Reassembly:
    since: int
    fragments: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    """By offset: the length, and what it has of TCP's header."""
    ip_header: bytes = b""
    length: int | None = None
    received: int = 0

    def tcp_header(self) -> bytes | None:
        """Return TCP's header as far as it was captured, or None while a fragment is missing."""
        if self.length is None or self.received < self.length or not self.ip_header:
            return None
        reached = 0
        header = b""
        for offset, (length, content) in sorted(self.fragments.items()):
            if offset > reached:
                self.received = (
                    reached  # Fragments overlap. Count afresh, or each new one would sort them all.
                )
                return None
            reached = max(reached, offset + length)
            if offset <= len(header):
                header += content[len(header) - offset :]
        return header


class Fragments:
    def __init__(self, source: str) -> None:
        self._source = source
        self._waiting: OrderedDict[tuple[object, ...], _Reassembly] = OrderedDict()
        self._held = self._lost = 0

    @property
    def unused(self) -> int:
        """Fragments that have made no whole segment."""
        return self._held + self._lost

    def add(self, data: np.ndarray, packets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the segments that these complete, as bytes and `FRAME`s, and each one's last packet."""
        content = data.data
        whole = bytearray()
        frames = []
        last = []
        for number, row in enumerate(packets.tolist()):
            time, ip, start, end, wire_end, network, _, _, interface, vantage = row
            if start > end or start - ip > _LONGEST_IP_HEADERS:
                self._lost += 1
                continue
            name, offset, more, header = _parse(bytes(content[ip:start]))
            self._expire(time)
            key = (name, network, interface, vantage)
            datagram = self._waiting.setdefault(key, _Reassembly(time))
            if offset in datagram.fragments:
                self._lost += 1
                continue
            wanted = min(end, start + max(_LONGEST_TCP_HEADER - offset, 0))
            datagram.fragments[offset] = wire_end - start, bytes(content[start:wanted])
            datagram.received += wire_end - start
            if not offset:
                datagram.ip_header = header
            if not more:
                datagram.length = offset + wire_end - start
            self._held += 1
            if (tcp_header := datagram.tcp_header()) is not None:
                self._held -= len(self._waiting.pop(key).fragments)
                captured = len(datagram.ip_header) + len(tcp_header)
                sent = len(datagram.ip_header) + (datagram.length or 0)
                frames.append((time, len(whole), captured, sent, RAW_IP, interface))
                whole += datagram.ip_header + tcp_header
                last.append(number)
            elif self._held > MOST_HELD:
                cause = f"more IP fragments wait for their other parts than the limit of {MOST_HELD:,}"
                raise InputError(
                    self._source, f"{cause}; a filter by port keeps only the first of each packet"
                )
        return np.frombuffer(bytes(whole), np.uint8), np.array(frames, FRAME), np.array(last, np.int64)

    def _expire(self, now: int) -> None:
        while self._waiting and now - next(iter(self._waiting.values())).since > _REASSEMBLY_TIMEOUT:
            count = len(self._waiting.popitem(last=False)[1].fragments)
            self._held -= count
            self._lost += count


def _parse(header: bytes) -> tuple[bytes, int, int, bytes]:
    """Return the datagram's key, the fragment's offset, whether more follow, and a header for the whole.

    That header has a length of 0, which leaves the length to the frame.
    """
    if header[0] >> 4 == 4:
        (place,) = struct.unpack_from(">H", header, 6)
        whole = header[:2] + bytes(2) + header[4:6] + bytes(2) + header[8:]
        return header[4:6] + header[8:9] + header[12:20], (place & 0x1FFF) * 8, place & 0x2000, whole
    (place,) = struct.unpack_from(">H", header, len(header) - 6)  # The fragment header comes last.
    whole = header[:4] + bytes(2) + header[6:-6] + bytes(2) + header[-4:]
    return header[7:40] + header[-4:], place & 0xFFF8, place & 1, whole
