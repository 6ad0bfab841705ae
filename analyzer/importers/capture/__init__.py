"""pcap and pcapng captures of TCP, or of a protocol over UDP, read as traces.

    bytes ─frames─▶ FRAME ─headers─▶ SEGMENT ─clock, connections, vantage─▶ SEGMENT ─tracker─▶ rows and RESEND
                      ▲        └───▶ PACKET ─udp─▶ rows                 RESEND ─causes, resends─▶ more rows
                      └─tunnels, fragments─┘

`reader` runs these steps. They import numba, so they are loaded only when a capture is read.
"""

from pathlib import Path

from analyzer.importers.capture.magic import DNS_FORMAT, DNS_HINT, TCP_FORMAT, is_capture
from analyzer.importers.compression import read_chunks
from analyzer.importers.options import ReadOptions
from analyzer.trace.trace import Trace

__all__ = ["format_for_model", "is_capture_file", "read_capture"]


def format_for_model(trace: Trace, model: str | None) -> str | None:
    """Return the --format to read a capture again with, if it left out the traffic that this model takes."""
    warnings = " ".join(trace.warnings)
    if model == "requests" and trace.tcp and DNS_HINT in warnings:
        return DNS_FORMAT
    return TCP_FORMAT if model == "tcp" and f"--format {TCP_FORMAT}" in warnings else None


def is_capture_file(path: Path) -> bool:
    return is_capture(next(read_chunks(path, 64), b""))


def read_capture(path: Path, options: ReadOptions) -> Trace:
    """Return the trace of one capture's main traffic: its TCP, or a protocol over UDP."""
    from analyzer.importers.capture.reader import read_captures

    return read_captures([path], options)[0].trace
