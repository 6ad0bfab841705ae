"""Tells which protocol each UDP datagram belongs to, on any port.

A header that fits is not enough, since one random datagram in thirty fits CoAP's. Most of a port's datagrams
must fit. Unless the port is the protocol's usual one or the header is distinctive, an answer must also be
seen to match a request.
"""

from collections import Counter
from contextlib import suppress

import numpy as np

from analyzer.importers.capture import protocols
from analyzer.importers.capture.udp.datagrams import Ends, read_datagrams
from analyzer.importers.capture.udp.description import DatagramBatch, Role, TruncatedError, UdpProtocol
from analyzer.importers.capture.udp.formats import PROTOCOLS

_PORTS = 2**16
_NEARLY_ALL = 0.9
"""The share that must fit where only the usual port speaks for a protocol. Much text fits CoAP's header."""
_FEWEST_NAMED = 4
"""Datagrams that a port needs if only --format speaks for it. Fewer may all fit by chance."""
_MOST_TRIED = 5000
"""Datagrams of a batch that are searched for a matching answer, which is slow."""
_LONGEST_HEADER = 24
"""Bytes of payload that it takes to recognise any of the protocols."""
_CUT_HINT = "Its payloads were cut off, so no protocol can be told: capture with tcpdump -s 0."
_UNANSWERED_HINT = (
    "It looks like {}, but no answer matches a message: if the capture saw only one direction, capture both, "
    "or else pass --format {}."
)
_EVENT_LOG_HINT = (
    f"The protocols read from UDP are {', '.join(sorted(protocol.name for protocol in PROTOCOLS))}. To "
    "analyse another, make an event log of it: a CSV file with the header time,event,node,seq,size,retry_of, "
    "and times in seconds. Write a tx row for each copy sent, with a seq of its own, and an ack row with "
    "that seq for its answer. For a resend, write a timeout row for the copy before, and put that copy's seq "
    "in retry_of. docs/captures.md does this with tshark."
)


class Recogniser:
    """It remembers the ports that it has recognised, for later batches and for a second reading."""

    def __init__(self, named: UdpProtocol | None = None) -> None:
        """The user has `named` a protocol, which then needs no answer to show it."""
        self._named = named
        self._known = {protocol.name: np.zeros(_PORTS, bool) for protocol in PROTOCOLS}
        self._unread = np.zeros(_PORTS, np.int64)
        """The datagrams of no known kind, by target port."""
        self._hints: Counter[str] = Counter()
        """For each hint at why they were not read, how many of those it applies to."""

    def kinds(self, batch: DatagramBatch) -> np.ndarray:
        """Return the kind of each datagram, as `protocols` numbers them."""
        kinds = protocols.udp_kinds(batch.source_port, batch.target_port)
        unclaimed = np.ones(len(kinds), bool)
        hints = {_CUT_HINT: batch.payload.captured < np.minimum(batch.size, _LONGEST_HEADER)}
        for protocol in PROTOCOLS:
            if (fits := protocol.fits(batch) & unclaimed).any():
                known = self._known[protocol.name]
                if (new := fits & ~known[batch.source_port] & ~known[batch.target_port]).any():
                    known[self._new_ports(protocol, batch, fits, new)] = True
                recognised = fits & (known[batch.source_port] | known[batch.target_port])
                kinds[recognised] = protocols.kind_of(protocol)
                unclaimed &= ~recognised
                hints[_UNANSWERED_HINT.format(protocol.name, protocol.name.lower())] = fits
        if (unread := kinds == protocols.UDP).any():
            self._unread += _count_by_port(batch.target_port[unread])
            self._hints.update({text: np.count_nonzero(shown & unread) for text, shown in hints.items()})
        return kinds

    def about_unread(self, kinds: Counter[int], analysed: int) -> str:
        """Return sentences on the UDP that no description covers, if it outnumbers the `analysed` frames."""
        if protocols.unread_udp(kinds) <= analysed:
            return ""
        text = " Most of the traffic is UDP that is not read."
        if 2 * kinds[protocols.UDP] > protocols.unread_udp(kinds):
            text += f" Its busiest port is {self._unread.argmax()}."
            total = self._unread.sum()
            if self._hints[_CUT_HINT] > (1 - _NEARLY_ALL) * total:
                return f"{text} {_CUT_HINT}"
            text += "".join(f" {hint}" for hint, count in self._hints.items() if count > _NEARLY_ALL * total)
        return f"{text} {_EVENT_LOG_HINT}"

    def _new_ports(
        self, protocol: UdpProtocol, batch: DatagramBatch, fits: np.ndarray, new: np.ndarray
    ) -> list[int]:
        """Return the ports that prove to carry the protocol. `new` marks what fits on ports not yet known."""
        source, target = batch.source_port, batch.target_port
        fitting = _count_by_port(np.r_[source[fits], target[fits]])
        total = _count_by_port(np.r_[source, target])
        mostly_fits = 2 * fitting > total
        if protocol.distinctive or not mostly_fits.any():
            return list(np.flatnonzero(mostly_fits))
        named_ports = np.flatnonzero(total >= _FEWEST_NAMED).tolist() if protocol is self._named else []
        usual = [
            port for port in (*protocol.ports, *named_ports) if fitting[port] > _NEARLY_ALL * total[port]
        ]
        both_ways = mostly_fits & (_count_by_port(source[new]) > 0) & (_count_by_port(target[new]) > 0)
        both_ways[usual] = False
        tried = np.flatnonzero(new & both_ways[source] & both_ways[target])[:_MOST_TRIED]
        return usual + _answering_ports(protocol, batch.take(tried))


def _count_by_port(ports: np.ndarray) -> np.ndarray:
    return np.bincount(ports, minlength=_PORTS)


def _answering_ports(protocol: UdpProtocol, batch: DatagramBatch) -> list[int]:
    """Return both ports of each request that an answer matches."""
    asked: set[tuple[Ends, int]] = set()
    ports: set[int] = set()
    for datagram, payload, size in read_datagrams(batch.data, batch.packets):
        with suppress(TruncatedError):
            for message in protocol.read(payload, size):
                if message.role in (Role.REQUEST, Role.ONE_WAY):
                    asked.add((datagram.ends, message.id))
                elif (datagram.ends.reversed(), message.id) in asked:
                    ports |= {datagram.ends.source_port, datagram.ends.target_port}
    return list(ports)
