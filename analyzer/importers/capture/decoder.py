"""Peels frames, layer by layer, down to their TCP or their UDP, and counts what is left over."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from analyzer.importers.capture import headers, tunnels
from analyzer.importers.capture.fields import hashed, joined, taken
from analyzer.importers.capture.fragments import Fragments
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.protocols import ETHER, FRAGMENT, LONGEST_LLC, READ_OVER_UDP, TCP, UDP
from analyzer.importers.capture.records import FRAME, NONE
from analyzer.importers.capture.udp.description import DatagramBatch
from analyzer.importers.capture.udp.recognition import Recogniser
from analyzer.support.errors import InputError

MOST_LAYERS = 16
"""Headers that wrap another frame, one inside the other."""
NEVER = 2**63
"""A time in nanoseconds that is after any frame's."""
_OVERLAP = 0.02
"""A file continues another if it starts no more than this many seconds before the other's end."""

UnreadFiles = list[tuple[int, Path]]
"""Files that are yet to be read, each with the time of its first frame, in that order."""


class Decoder:
    """One pass over a stream of frames, from one file or from several in a row."""

    def __init__(
        self,
        unread: UnreadFiles,
        recogniser: Recogniser,
        on_packets: Callable[[np.ndarray, np.ndarray], None] | None = None,
    ) -> None:
        """`on_packets` is given the bytes and the `PACKET`s of all that is not TCP."""
        self.name = str(unread[0][1])
        self.unread = unread.copy()
        """The files that do not continue the first stay here."""
        self.frames = 0
        self.latest = -NEVER
        """The time of the last frame, in nanoseconds."""
        self.kinds: Counter[int] = Counter()
        """How many frames of each kind gave no segment."""
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self._segments = 0
        self.recogniser = recogniser
        self._on_packets = on_packets
        self._fragments = Fragments(self.name)

    def segments(self, advance: Callable[[float], None]) -> Iterator[np.ndarray]:
        """Yield batches of `SEGMENT`s. `advance` is told of the bytes read."""
        for first_time, path in self.unread.copy():
            if first_time < self.latest - _OVERLAP * 1e9:
                continue
            self.unread.remove((first_time, path))
            reader = FrameReader(path)
            done = 0
            for data, frames in reader:
                self.latest = int(frames["nanoseconds"][-1]) if len(frames) else self.latest
                segments, packets = headers.decode(data, frames)
                if len(packets):
                    segments, _ = self._with_inner(data, segments, packets, depth=0)
                self._segments += len(segments)
                yield segments
                advance(reader.offset - done)
                done = reader.offset
            self.frames += reader.frames
            self.skipped += reader.skipped
            if not reader.frames:
                self.warnings.append(f"{path} holds no frames.")
            self.warnings += [
                text if str(path) == self.name else f"{path}: {text}" for text in reader.warnings
            ]
        self.kinds[FRAGMENT] += self._fragments.unused

    def all_kinds(self) -> Counter[int]:
        """Return how many frames of each kind were read, with TCP's."""
        return self.kinds + Counter({TCP: self._segments})

    def _classify(self, data: np.ndarray, packets: np.ndarray) -> np.ndarray:
        """Make the kinds more exact. Return the target port of each packet that may be a tunnel over UDP."""
        kinds = packets["kind"]
        ports = np.full(len(packets), NONE)
        kinds[(kinds >= ETHER) & (kinds < LONGEST_LLC)] = LONGEST_LLC
        if len(which := np.flatnonzero(kinds == UDP)):
            batch = DatagramBatch(data, taken(packets, which))
            kinds[which] = self.recogniser.kinds(batch)
            ports[which] = np.where(kinds[which] >= min(READ_OVER_UDP), NONE, batch.target_port)
        return ports

    def _with_inner(
        self, data: np.ndarray, segments: np.ndarray, packets: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the segments with those inside the packets, in the order of their frames; and the frames."""
        plain = np.ones(len(segments) + len(packets), bool)
        plain[packets["frame"]] = False
        parts = [(segments, np.flatnonzero(plain))]
        link, offset, network = tunnels.unwrap(data, packets, self._classify(data, packets))
        wraps = link != NONE
        is_fragment = packets["kind"] == FRAGMENT
        if wraps.any():
            if depth == MOST_LAYERS:
                cause = f"a frame lies inside more tunnels than the limit of {MOST_LAYERS}"
                raise InputError(self.name, cause)
            outer = taken(packets, wraps)
            outer["network"] = tunnels.within(outer["network"], network[wraps])
            outer["vantage"] ^= hashed(network[wraps]).astype(np.uint32) << 3
            parts.append(self._inner(data, _frames(outer, link[wraps], offset[wraps]), outer, depth + 1))
        if is_fragment.any():
            outer = taken(packets, is_fragment)
            whole, frames, last = self._fragments.add(data, outer)
            parts.append(self._inner(whole, frames, taken(outer, last), depth))
        rest = taken(packets, ~wraps & ~is_fragment)
        kinds, counts = np.unique(rest["kind"], return_counts=True)
        self.kinds.update(dict(zip(kinds.tolist(), counts.tolist(), strict=True)))
        if self._on_packets:
            self._on_packets(data, rest)
        parts = [part for part in parts if len(part[0])] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        numbers = np.concatenate([numbers for _, numbers in parts])
        order = np.argsort(numbers, kind="stable")
        return taken(joined([batch for batch, _ in parts]), order), numbers[order]

    def _inner(
        self, data: np.ndarray, frames: np.ndarray, outer: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the segments in `frames`, which each came out of an `outer` packet; and the outer frames."""
        segments, packets = headers.decode(data, frames)
        numbers = np.delete(np.arange(len(frames)), packets["frame"])
        for records, which in ((segments, numbers), (packets, packets["frame"])):
            records["network"] = tunnels.within(outer["network"][which], records["network"])
            records["vantage"] ^= outer["vantage"][which]
        if len(packets):
            segments, numbers = self._with_inner(data, segments, packets, depth)
        return segments, outer["frame"][numbers]


def _frames(outer: np.ndarray, link: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the `FRAME`s that start at these offsets inside the outer packets."""
    frames = np.empty(len(outer), FRAME)
    frames["nanoseconds"] = outer["nanoseconds"]
    frames["interface"] = outer["interface"]
    frames["link"] = link
    frames["start"] = outer["start"] + offset
    frames["captured"] = outer["end"] - frames["start"]
    frames["wire"] = outer["wire_end"] - frames["start"]
    return frames
