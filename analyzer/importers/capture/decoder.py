"""Peels frames, layer by layer, down to their TCP or their UDP, and counts what is left over."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from analyzer.importers.capture import headers, tunnels
from analyzer.importers.capture.fields import joined, mixed, taken
from analyzer.importers.capture.fragments import Fragments
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.protocols import ETHER, FRAGMENT, LONGEST_LLC, READ_OVER_UDP, TCP, UDP
from analyzer.importers.capture.records import FRAME, NONE
from analyzer.importers.capture.udp.description import Batch
from analyzer.importers.capture.udp.recognition import Recogniser
from analyzer.support.errors import InputError

MOST_LAYERS = 16
"""Headers that wrap another frame, one inside the other."""
NEVER = 2**63
_OVERLAP = 0.02
"""A file continues another if it starts no more than this many seconds before the other's end."""

Waiting = list[tuple[int, Path]]
"""Files that are yet to be read, each with the time of its first frame, in that order."""


class Decoder:
    """One pass over a stream of frames, from one file or from several in a row."""

    def __init__(
        self,
        waiting: Waiting,
        recogniser: Recogniser,
        listen: Callable[[np.ndarray, np.ndarray], None] | None = None,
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
        self._segments = 0
        self.recogniser = recogniser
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
                if len(packets):
                    segments, _ = self._with_inner(data, segments, packets, 0)
                self._segments += len(segments)
                yield segments
                advance(reader.offset - done)
                done = reader.offset
            self.frames += reader.frames
            self.skipped += reader.skipped
            self.warnings += [] if reader.frames else [f"{path} holds no frames."]
            self.warnings += [
                text if str(path) == self.name else f"{path}: {text}" for text in reader.warnings
            ]
        self.kinds[FRAGMENT] += self._fragments.unused

    def all_kinds(self) -> Counter[int]:
        """How many frames of each kind were read, with TCP's."""
        return self.kinds + Counter({TCP: self._segments})

    def _classify(self, data: np.ndarray, packets: np.ndarray) -> np.ndarray:
        """Make the kinds more exact. Return the target port of each packet that may be a tunnel over UDP."""
        kinds, ports = packets["kind"], np.full(len(packets), NONE)
        kinds[(kinds >= ETHER) & (kinds < LONGEST_LLC)] = LONGEST_LLC
        if len(which := np.flatnonzero(kinds == UDP)):
            batch = Batch(data, taken(packets, which))
            kinds[which] = found = self.recogniser.kinds(batch)
            ports[which] = np.where(found >= min(READ_OVER_UDP), NONE, batch.target_port)
        return ports

    def _with_inner(
        self, data: np.ndarray, segments: np.ndarray, packets: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The segments, with those inside the packets, in the order of their frames; and those frames."""
        plain = np.ones(len(segments) + len(packets), bool)
        plain[packets["frame"]] = False
        parts = [(segments, np.flatnonzero(plain))]
        link, offset, network = tunnels.open_up(data, packets, self._classify(data, packets))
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
