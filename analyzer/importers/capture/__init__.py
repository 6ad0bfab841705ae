"""pcap and pcapng captures of TCP, or of a protocol over UDP, read as traces.

    bytes ─frames─▶ FRAME ─headers─▶ SEGMENT ─clock, connections, vantage─▶ SEGMENT ─tracker─▶ rows and RESEND
                      ▲        └───▶ PACKET ─udp─▶ rows                 RESEND ─causes, resends─▶ more rows
                      └─tunnels, fragments─┘

`reader` runs these steps. They import numba, so they are loaded only when a capture is read.
"""

from pathlib import Path

from analyzer.importers.capture.magic import DNS_FORMAT, DNS_HINT, is_capture
from analyzer.importers.compression import read_chunks
from analyzer.importers.options import ReadOptions
from analyzer.trace.trace import Trace

__all__ = ["DNS_FORMAT", "holds_dns", "is_capture_file", "read_capture"]


def holds_dns(trace: Trace) -> bool:
    """Whether it is the TCP of a capture that has DNS too."""
    return trace.tcp and any(DNS_HINT in text for text in trace.warnings)


def is_capture_file(path: Path) -> bool:
    return is_capture(next(read_chunks(path, 64), b""))


def read_capture(path: Path, options: ReadOptions) -> Trace:
    """The TCP segments with payload in one capture, their ACKs and their timeouts; or its main UDP."""
    from analyzer.importers.capture.reader import read_captures

    return read_captures([path], options)[0].trace
