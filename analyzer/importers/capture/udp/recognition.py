"""Tells which protocol each UDP datagram belongs to, on any port.

A header that fits is not enough, since one random datagram in thirty fits CoAP's. Most of a port's datagrams
must fit. Unless the port is the protocol's usual one or the header is distinctive, an answer must also be
seen to match a request.
"""

from contextlib import suppress

import numpy as np

from analyzer.importers.capture import protocols
from analyzer.importers.capture.udp.datagrams import Ends, read_datagrams
from analyzer.importers.capture.udp.description import Batch, CutError, Protocol, Role
from analyzer.importers.capture.udp.formats import PROTOCOLS

_PORTS = 2**16
_MOST_TRIED = 5000
"""Datagrams of a batch that are searched for a matching answer, which is slow."""


class Recogniser:
    """It remembers the ports that it has recognised, for later batches and for a second reading."""

    def __init__(self, named: Protocol | None = None) -> None:
        """The user has `named` a protocol, which then needs no answer to show it."""
        self._named = named
        self._known = {protocol.name: np.zeros(_PORTS, bool) for protocol in PROTOCOLS}

    def kinds(self, batch: Batch) -> np.ndarray:
        """The kind of each datagram, as `protocols` numbers them."""
        kinds = protocols.udp_kinds(batch.source_port, batch.target_port)
        free = np.ones(len(kinds), bool)
        for protocol in PROTOCOLS:
            if (fits := protocol.fits(batch) & free).any():
                known = self._known[protocol.name]
                if (new := fits & ~known[batch.source_port] & ~known[batch.target_port]).any():
                    known[self._new_ports(protocol, batch, fits, new)] = True
                found = fits & (known[batch.source_port] | known[batch.target_port])
                kinds[found] = protocols.kind_of(protocol)
                free &= ~found
        return kinds

    def _new_ports(self, protocol: Protocol, batch: Batch, fits: np.ndarray, new: np.ndarray) -> list[int]:
        source, target = batch.source_port, batch.target_port
        mostly = 2 * (_count(source[fits]) + _count(target[fits])) > _count(source) + _count(target)
        if protocol.distinctive or protocol is self._named:
            return np.flatnonzero(mostly).tolist()  # type: ignore[no-any-return]
        usual = [port for port in protocol.ports if mostly[port]]
        both_ways = mostly & (_count(source[new]) > 0) & (_count(target[new]) > 0)
        both_ways[usual] = False
        tried = np.flatnonzero(new & both_ways[source] & both_ways[target])[:_MOST_TRIED]
        return usual + _answering_ports(protocol, batch.take(tried))


def _count(ports: np.ndarray) -> np.ndarray:
    return np.bincount(ports, minlength=_PORTS)


def _answering_ports(protocol: Protocol, batch: Batch) -> list[int]:
    """Both ports of each request that an answer matches."""
    asked: set[tuple[Ends, int]] = set()
    ports: set[int] = set()
    for datagram, payload, size in read_datagrams(batch.data, batch.packets):
        with suppress(CutError):
            for message in protocol.read(payload, size):
                if message.role in (Role.REQUEST, Role.ONE_WAY):
                    asked.add((datagram.ends, message.id))
                elif (datagram.ends.back(), message.id) in asked:
                    ports |= {datagram.ends.source_port, datagram.ends.target_port}
    return list(ports)
