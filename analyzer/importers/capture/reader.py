"""Turns captures into traces: of their TCP or, if they have none or it is asked for, of their DNS."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from analyzer.importers.capture import names
from analyzer.importers.capture.decoder import NEVER, Decoder, Waiting
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.magic import DNS_FORMAT, is_capture
from analyzer.importers.capture.protocols import DNS
from analyzer.importers.capture.recording import Capture, Recording
from analyzer.importers.capture.views import Views
from analyzer.importers.options import ReadOptions
from analyzer.support import progress
from analyzer.support.files import read_head
from analyzer.support.threads import prefetch


def read_captures(paths: Sequence[Path], options: ReadOptions) -> list[Capture]:
    """Files that follow one another in time, as `tcpdump -C` writes them, are read as one capture."""
    files = [(0, paths[0])] if len(paths) == 1 else sorted((_first_time(path), path) for path in paths)
    if (options.format or "").lower() == DNS_FORMAT:
        return _read_dns(files, options)
    recordings, waiting = [], files
    while waiting:
        recordings.append(_record(waiting))
        waiting = recordings[-1].decoder.waiting
    if all(each.empty and each.decoder.kinds[DNS] for each in recordings):
        return _read_dns(files, options)
    picked = names.pick([each.flow_names() for each in recordings], options.flows, recordings[0].name)
    kept = [(each, chosen) for each, chosen in zip(recordings, picked, strict=True) if chosen.any()]
    for recording, chosen in zip(recordings, picked, strict=True):
        if not chosen.any():
            kept[0][0].count_unpicked(recording)
    return [recording.finish(chosen, options.group) for recording, chosen in kept]


def _record(waiting: Waiting) -> Recording:
    """Only a capture that shows signs of several views is searched for them, and then read again."""
    recording = Recording(Decoder(waiting))
    with _reading(waiting) as advance:
        recording.read(advance)
    if recording.may_be_seen_twice():
        with _reading(waiting) as advance:
            views = Views(prefetch(Decoder(waiting).segments(advance)))
        if views:
            recording = Recording(Decoder(waiting), views)
            with _reading(waiting) as advance:
                recording.read(advance)
    return recording


def _read_dns(waiting: Waiting, options: ReadOptions) -> list[Capture]:
    from analyzer.importers.capture.dns.trace import Lookups

    found = []
    while waiting:
        with _reading(waiting) as advance:
            found.append(Lookups(waiting, advance))
        waiting = found[-1].decoder.waiting
    picked = names.pick([each.flow_names() for each in found], options.flows, found[0].decoder.name)
    return [
        Capture(each.trace(chosen), each.decoder.frames, each.duplicates)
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
