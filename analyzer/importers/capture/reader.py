"""Turns captures into traces: of their main traffic, or of the protocol that --format names."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from analyzer.importers.capture import names, protocols
from analyzer.importers.capture.decoder import NEVER, Decoder, Waiting
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.magic import TCP_FORMAT, is_capture
from analyzer.importers.capture.recording import Capture, Recording
from analyzer.importers.capture.udp.description import Protocol
from analyzer.importers.capture.udp.formats import PROTOCOLS
from analyzer.importers.capture.udp.recognition import Recogniser
from analyzer.importers.capture.views import Views
from analyzer.importers.options import ReadOptions
from analyzer.support import progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import read_head
from analyzer.support.threads import prefetch


def read_captures(paths: Sequence[Path], options: ReadOptions) -> list[Capture]:
    """Files that follow one another in time, as `tcpdump -C` writes them, are read as one capture."""
    files = [(0, paths[0])] if len(paths) == 1 else sorted((_first_time(path), path) for path in paths)
    asked = (options.format or "").lower()
    named = next((protocol for protocol in PROTOCOLS if protocol.name.lower() == asked), None)
    recogniser = Recogniser(named)
    if named:
        return _read_udp(named, files, recogniser, options)
    recordings, waiting = [], files
    while waiting:
        recordings.append(_record(waiting, recogniser))
        waiting = recordings[-1].decoder.waiting
    kinds = sum((recording.decoder.all_kinds() for recording in recordings), Counter[int]())
    if all(recording.empty for recording in recordings):
        del kinds[protocols.TCP]
    held = [] if asked == TCP_FORMAT else list(protocols.readable(kinds).values())
    refusals = []
    for kind in held or [protocols.TCP]:  # The main traffic, unless --flow names flows of another.
        try:
            if kind == protocols.TCP:
                return _finish_tcp(recordings, options)
            return _read_udp(protocols.READ_OVER_UDP[kind], files, recogniser, options)
        except names.NoSuchFlowError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def check_format(path: Path, options: ReadOptions) -> None:
    """Refuse a --format that names no protocol."""
    known = sorted([TCP_FORMAT, *(protocol.name.lower() for protocol in PROTOCOLS)])
    if options.format and options.format.lower() not in known:
        cause = f"it is a capture, and {quoted(options.format)} is none of {', '.join(known)}"
        raise InputError(path, cause, "--format")


def _finish_tcp(recordings: list[Recording], options: ReadOptions) -> list[Capture]:
    picked = names.pick([each.flow_names() for each in recordings], options.flows, recordings[0].name)
    kept = [(each, chosen) for each, chosen in zip(recordings, picked, strict=True) if chosen.any()]
    for recording, chosen in zip(recordings, picked, strict=True):
        if not chosen.any():
            kept[0][0].count_unpicked(recording)
    return [recording.finish(chosen, options.group) for recording, chosen in kept]


def _record(waiting: Waiting, recogniser: Recogniser) -> Recording:
    """Only a capture that shows signs of several views is searched for them, and then read again."""
    recording = Recording(Decoder(waiting, recogniser))
    with _reading(waiting) as advance:
        recording.read(advance)
    if recording.may_be_seen_twice():
        with _reading(waiting) as advance:
            views = Views(prefetch(Decoder(waiting, recogniser).segments(advance)))
        if views:
            recording = Recording(Decoder(waiting, recogniser), views)
            with _reading(waiting) as advance:
                recording.read(advance)
    return recording


def _read_udp(
    protocol: Protocol, waiting: Waiting, recogniser: Recogniser, options: ReadOptions
) -> list[Capture]:
    from analyzer.importers.capture.udp.trace import Traffic

    found = []
    while waiting:
        with _reading(waiting) as advance:
            found.append(traffic := Traffic(protocol, waiting, recogniser, advance))
        traffic.check()
        waiting = traffic.decoder.waiting
    picked = names.pick([each.flow_names() for each in found], options.flows, found[0].decoder.name)
    return [
        Capture(each.trace(chosen, options.group), each.decoder.frames, each.duplicates)
        for each, chosen in zip(found, picked, strict=True)
        if chosen.any()
    ]


def _reading(waiting: Waiting) -> AbstractContextManager[Callable[[float], None]]:
    plain = all(is_capture(read_head(path, 12)) for _, path in waiting)
    return progress.task(
        "Reading the capture", sum(path.stat().st_size for _, path in waiting) if plain else None
    )


def _first_time(path: Path) -> int:
    with suppress(StopIteration):
        return next(int(frames["nanoseconds"][0]) for _, frames in FrameReader(path) if len(frames))
    return NEVER
