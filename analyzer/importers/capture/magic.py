"""The first bytes by which a capture is recognised, and the names for `--format` that need no numba."""

from typing import NamedTuple

DNS_FORMAT, TCP_FORMAT = "dns", "tcp"
DNS_HINT = "To analyse its DNS instead, read the capture with --model requests or --format dns."


class PcapLayout(NamedTuple):
    big_endian: bool
    nanoseconds_per_tick: int
    record_header: int


PCAP = {
    magic.to_bytes(4, "big" if big_endian else "little"): PcapLayout(big_endian, tick, header)
    for magic, tick, header in ((0xA1B2C3D4, 1000, 16), (0xA1B23C4D, 1, 16), (0xA1B2CD34, 1000, 24))
    for big_endian in (False, True)
}
PCAPNG = b"\n\r\r\n"
PCAPNG_IS_BIG_ENDIAN = {b"\x1a\x2b\x3c\x4d": True, b"\x4d\x3c\x2b\x1a": False}


def is_capture(head: bytes) -> bool:
    """Return whether a file's first bytes, decompressed, are those of pcap or pcapng."""
    if head.startswith(PCAPNG):  # Text may open with these line ends too.
        return len(head) < 12 or head[8:12] in PCAPNG_IS_BIG_ENDIAN or b"\0" in head[4:8]
    return head[:4] in PCAP
