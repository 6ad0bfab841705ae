"""Peels frames, layer by layer, down to their TCP or their DNS, and counts what is left over."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from analyzer.importers.capture import headers, protocols, tunnels
from analyzer.importers.capture.fields import Fields, joined, mixed, taken
from analyzer.importers.capture.fragments import Fragments
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.protocols import DNS, ETHER, FRAGMENT, LONGEST_LLC, UDP
from analyzer.importers.capture.records import FRAME, NONE
from analyzer.support.errors import InputError

MOST_LAYERS = 16
"""Headers that wrap another frame, one inside the other."""
NEVER = 2**63
_OVERLAP = 0.02
"""A file continues another if it starts no more than this many seconds before the other's end."""
_LOCAL_NAME_PORTS = (137, 5353, 5355)
"""NetBIOS, mDNS and LLMNR look like DNS, but ask the whole link and often expect no answer."""

Waiting = list[tuple[int, Path]]
"""Files that are yet to be read, each with the time of its first frame, in that order."""


class Decoder:
    """One pass over a stream of frames, from one file or from several in a row."""

    def __init__(
        self, waiting: Waiting, listen: Callable[[np.ndarray, np.ndarray], None] | None = None
    ) -> None:
        """`listen` is given the bytes and the `PACKET`s of all that is not TCP."""
        self.name = str(waiting[0][1])
        self.waiting = waiting.copy()
        """The files that do not continue the first stay here."""
        self.frames = 0
        self.latest = -NEVER
        self.kinds: Counter[int] = Counter()
        """Of the frames that gave no segment."""
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._listen = listen
        self._fragments = Fragments(self.name)

    def segments(self, advance: Callable[[float], None]) -> Iterator[np.ndarray]:
        for first_time, path in self.waiting.copy():
            if first_time < self.latest - _OVERLAP * 1e9:
                continue
            self.waiting.remove((first_time, path))
            reader, done = FrameReader(path), 0
            for data, frames in reader:
                self.latest = int(frames["nanoseconds"][-1]) if len(frames) else self.latest
                segments, packets = headers.decode(data, frames)
                yield self._with_inner(data, segments, packets, 0)[0] if len(packets) else segments
                advance(reader.offset - done)
                done = reader.offset
            self.frames += reader.frames
            self.skipped += reader.skipped
            self.warnings += [] if reader.frames else [f"{path} holds no frames."]
            self.warnings += [
                text if str(path) == self.name else f"{path}: {text}" for text in reader.warnings
            ]
        self.kinds[FRAGMENT] += self._fragments.unused

    def _with_inner(
        self, data: np.ndarray, segments: np.ndarray, packets: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The segments, with those inside the packets, in the order of their frames; and those frames."""
        plain = np.ones(len(segments) + len(packets), bool)
        plain[packets["frame"]] = False
        parts = [(segments, np.flatnonzero(plain))]
        link, offset, network = tunnels.open_up(data, packets, _classify(data, packets))
        wraps, pieces = link != NONE, packets["kind"] == FRAGMENT
        if wraps.any():
            if depth == MOST_LAYERS:
                cause = f"a frame lies inside more tunnels than the limit of {MOST_LAYERS}"
                raise InputError(self.name, cause)
            outer = taken(packets, wraps)
            outer["network"] = tunnels.within(outer["network"], network[wraps])
            outer["vantage"] ^= mixed(network[wraps]).astype(np.uint32) << 3
            parts.append(self._inner(data, _frames(outer, link[wraps], offset[wraps]), outer, depth + 1))
        if pieces.any():
            whole, frames, last = self._fragments.add(data, outer := taken(packets, pieces))
            parts.append(self._inner(whole, frames, taken(outer, last), depth))
        rest = taken(packets, ~wraps & ~pieces)
        kinds, counts = np.unique(rest["kind"], return_counts=True)
        self.kinds.update(dict(zip(kinds.tolist(), counts.tolist(), strict=True)))
        if self._listen:
            self._listen(data, rest)
        parts = [part for part in parts if len(part[0])] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        numbers = np.concatenate([numbers for _, numbers in parts])
        order = np.argsort(numbers, kind="stable")
        return taken(joined([found for found, _ in parts]), order), numbers[order]

    def _inner(
        self, data: np.ndarray, frames: np.ndarray, outer: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The segments in `frames`, each of which came out of an `outer` packet; and the outer frames."""
        segments, packets = headers.decode(data, frames)
        numbers = np.delete(np.arange(len(frames)), packets["frame"])
        for found, which in ((segments, numbers), (packets, packets["frame"])):
            found["network"] = tunnels.within(outer["network"][which], found["network"])
            found["vantage"] ^= outer["vantage"][which]
        if len(packets):
            segments, numbers = self._with_inner(data, segments, packets, depth)
        return segments, outer["frame"][numbers]


def _frames(outer: np.ndarray, link: np.ndarray, offset: np.ndarray) -> np.ndarray:
    frames, start = np.empty(len(outer), FRAME), outer["start"] + offset
    frames["nanoseconds"], frames["interface"] = outer["nanoseconds"], outer["interface"]
    frames["start"], frames["link"] = start, link
    frames["captured"], frames["wire"] = outer["end"] - start, outer["wire_end"] - start
    return frames


def _classify(data: np.ndarray, packets: np.ndarray) -> np.ndarray:
    """Make the kinds more exact. Return the target port of each packet that may be a tunnel over UDP."""
    kinds, ports = packets["kind"], np.full(len(packets), NONE)
    kinds[(kinds >= ETHER) & (kinds < LONGEST_LLC)] = LONGEST_LLC
    if len(which := np.flatnonzero(kinds == UDP)):
        udp = Fields(data, taken(packets, which))
        source, target = udp.u16(0), udp.u16(2)
        named = protocols.udp_kinds(source, target)
        if len(maybe := np.flatnonzero(udp.u16(12) == 1)):  # One question. DNS may use any port.
            dns = Fields(data, taken(packets, which[maybe]))
            asks = (dns.u16(10) & 0xFECF == 0) & (dns.u32(14) == 0) & (dns.u16(18) <= 2)
            answers = (dns.u16(10) & 0xF840 == 0x8000) & (dns.u8(14) | dns.u8(16) | dns.u8(18) == 0)
            local = np.isin(source[maybe], _LOCAL_NAME_PORTS) | np.isin(target[maybe], _LOCAL_NAME_PORTS)
            local &= (source[maybe] == target[maybe]) | _is_multicast(data, taken(packets, which[maybe]))
            named[maybe[(asks | answers) & ~local & _has_question(dns)]] = DNS
        kinds[which], ports[which] = named, np.where(named == DNS, NONE, target)
    return ports


def _is_multicast(data: np.ndarray, packets: np.ndarray) -> np.ndarray:
    ip = Fields(data, packets, "ip")
    return np.where(ip.u8(0) >> 4 == 4, (ip.u8(16) >= 224) | (ip.u8(19) == 255), ip.u8(24) == 255)


def _has_question(udp: Fields) -> np.ndarray:
    """Whether a name follows DNS's header, and then a type and the class of the Internet."""
    at = np.full(len(udp.sent), 20)
    while (going := ((length := udp.u8(at)) > 0) & (length < 64) & (at < 275)).any():
        at += going * (length + 1)
    return np.asarray((length == 0) & (udp.u16(at + 1) > 0) & (udp.u16(at + 3) == 1))
