"""Tells apart the senders that share an address, and counts what else each address sends."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from math import inf

import numpy as np

from analyzer.importers.capture.fields import PacketFields, taken
from analyzer.importers.capture.records import NONE
from analyzer.importers.capture.udp.attempts import UdpAttempt
from analyzer.importers.capture.udp.description import TransferProtocol

_FEWEST_WAITS = 3
"""A socket is judged by its third shortest timer and its third longest wait, since two may be accidents."""
_UNLIKE = 1.2
"""Timers differ if one is this multiple of another, beyond the protocol's random factor."""
_MOST_SOCKETS = 64
"""A host with more opens one for each transfer, so its sockets are no senders."""


def hosts_with_unlike_timers(attempts: Sequence[UdpAttempt], protocol: TransferProtocol) -> set[bytes]:
    """Return the addresses at which one socket outwaits another's timer, as on loopback or behind NAT."""
    by_socket: dict[bytes, dict[int, list[UdpAttempt]]] = defaultdict(lambda: defaultdict(list))
    for attempt in attempts:
        if not attempt.previous:
            by_socket[attempt.ends.source][attempt.ends.source_port].append(attempt)
    tolerance = _UNLIKE * max(rules.spread or 1 for rules in protocol.rules.values())
    hosts = set()
    for host, sockets in by_socket.items():
        if 1 < len(sockets) <= _MOST_SOCKETS:
            at_least, at_most = np.array([_timer_bounds(first_copies) for first_copies in sockets.values()]).T
            outwaits = at_least[:, None] > tolerance * at_most
            np.fill_diagonal(outwaits, False)
            if outwaits.any():
                hosts.add(host)
    return hosts


def _timer_bounds(first_copies: Sequence[UdpAttempt]) -> tuple[float, float]:
    """Return how long a socket's longest first timer is at least, and its shortest at most."""
    timers = sorted(copy.fired - copy.sent for copy in first_copies if copy.fired < inf)
    answered = [copy.ended - copy.sent for copy in first_copies if copy.fired == inf and copy.ended < inf]
    waits = sorted(timers + answered)
    at_least = waits[-_FEWEST_WAITS] if len(waits) >= _FEWEST_WAITS else 0.0
    at_most = timers[_FEWEST_WAITS - 1] if len(timers) >= _FEWEST_WAITS else inf
    return at_least, at_most


class OtherTraffic:
    """The payload bytes of the traffic that is not analysed, by the last four bytes of its source address."""

    def __init__(self) -> None:
        self._bytes: Counter[int] = Counter()

    def add_packets(self, data: np.ndarray, packets: np.ndarray) -> None:
        packets = taken(packets, packets["ip"] != NONE)
        ip = PacketFields(data, packets, "ip")
        ipv4 = ip.u8(0) >> 4 == 4
        self._add(ip.u32(np.where(ipv4, 12, 20)), packets["wire_end"] - packets["start"])

    def add_segments(self, segments: np.ndarray) -> None:
        self._add(segments["source_low"] & 0xFFFFFFFF, segments["payload"])

    def _add(self, sources: np.ndarray, sizes: np.ndarray) -> None:
        sources, index = np.unique(sources, return_inverse=True)
        totals = np.bincount(index, sizes.clip(0)).astype(np.int64)
        self._bytes.update(dict(zip(sources.tolist(), totals.tolist(), strict=True)))

    def sent_by(self, addresses: Iterable[bytes]) -> int:
        return sum(self._bytes[key] for key in {int.from_bytes(address[-4:]) for address in addresses})
