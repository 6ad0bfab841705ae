"""Turns captures into traces: of their main traffic, or of the protocol that --format names."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from analyzer.importers.capture import names, protocols
from analyzer.importers.capture.decoder import NEVER, Decoder, UnreadFiles
from analyzer.importers.capture.frames import FrameReader
from analyzer.importers.capture.magic import TCP_FORMAT, is_capture
from analyzer.importers.capture.recording import Capture, TcpRecording
from analyzer.importers.capture.udp.description import UdpProtocol
from analyzer.importers.capture.udp.formats import PROTOCOLS
from analyzer.importers.capture.udp.recognition import Recogniser
from analyzer.importers.capture.views import Views
from analyzer.importers.options import ReadOptions
from analyzer.support import progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import read_head
from analyzer.support.threads import prefetch


def read_captures(paths: Sequence[Path], options: ReadOptions) -> list[Capture]:
    """Return a capture for each series of files that follow one another in time, as `tcpdump -C` writes."""
    files = [(0, paths[0])] if len(paths) == 1 else sorted((_first_time(path), path) for path in paths)
    asked = (options.format or "").lower()
    named = next((protocol for protocol in PROTOCOLS if protocol.name.lower() == asked), None)
    recogniser = Recogniser(named)
    if named:
        return _read_udp(named, files, recogniser, options)
    recordings = []
    unread = files
    while unread:
        recordings.append(_record(unread, recogniser))
        unread = recordings[-1].decoder.unread
    kinds = sum((recording.decoder.all_kinds() for recording in recordings), Counter[int]())
    if all(recording.empty for recording in recordings):
        del kinds[protocols.TCP]
    present = [] if asked == TCP_FORMAT else list(protocols.readable(kinds).values())
    refusals = []
    for kind in present or [protocols.TCP]:  # The main traffic, unless --flow names flows of another.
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


def _finish_tcp(recordings: list[TcpRecording], options: ReadOptions) -> list[Capture]:
    flow_names = [recording.flow_names() for recording in recordings]
    choices = list(zip(recordings, names.pick(flow_names, options.flows, recordings[0].name), strict=True))
    kept = [(recording, chosen) for recording, chosen in choices if chosen.any()]
    for recording, chosen in choices:
        if not chosen.any():
            kept[0][0].count_unpicked(recording)
    return [recording.finish(chosen, options.group) for recording, chosen in kept]


def _record(unread: UnreadFiles, recogniser: Recogniser) -> TcpRecording:
    """Read the first series of files. Only if it shows signs of several views is it read again for them."""
    recording = TcpRecording(Decoder(unread, recogniser))
    with _progress(unread) as advance:
        recording.read(advance)
    if recording.may_be_seen_twice():
        with _progress(unread) as advance:
            views = Views(prefetch(Decoder(unread, recogniser).segments(advance)))
        if views:
            recording = TcpRecording(Decoder(unread, recogniser), views)
            with _progress(unread) as advance:
                recording.read(advance)
    return recording


def _read_udp(
    protocol: UdpProtocol, unread: UnreadFiles, recogniser: Recogniser, options: ReadOptions
) -> list[Capture]:
    from analyzer.importers.capture.udp.recording import UdpRecording

    recordings = []
    while unread:
        with _progress(unread) as advance:
            recording = UdpRecording(protocol, unread, recogniser, advance)
        recording.check()
        recordings.append(recording)
        unread = recording.decoder.unread
    flow_names = [recording.flow_names() for recording in recordings]
    picked = names.pick(flow_names, options.flows, recordings[0].decoder.name)
    return [
        Capture(recording.trace(chosen, options.group), recording.decoder.frames, recording.duplicates)
        for recording, chosen in zip(recordings, picked, strict=True)
        if chosen.any()
    ]


def _progress(unread: UnreadFiles) -> AbstractContextManager[Callable[[float], None]]:
    uncompressed = all(is_capture(read_head(path, 12)) for _, path in unread)
    return progress.task(
        "Reading the capture", sum(path.stat().st_size for _, path in unread) if uncompressed else None
    )


def _first_time(path: Path) -> int:
    """Return the nanoseconds of the file's first frame, or `NEVER` if it has none."""
    return next((int(frames["nanoseconds"][0]) for _, frames in FrameReader(path) if len(frames)), NEVER)
