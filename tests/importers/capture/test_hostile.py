"""Damaged and oversized captures."""

import gzip
import json
import os
import struct
import subprocess
import sys

import pyarrow as pa
import pytest

from analyzer.importers.capture import connections, frames
from analyzer.support import limits
from analyzer.support.errors import InputError
from tests.conftest import ROOT
from tests.importers.capture.build import Connection, Section, block, eventful, pcap, together

PACKETS = eventful().packets
OPENED = Section().interface().packets(PACKETS[:2]).content


@pytest.mark.long
def test_mutated_captures_never_crash_hang_or_read_out_of_bounds(tmp_path):
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    environment.pop("NUMBA_DISABLE_JIT", None)
    command = [sys.executable, "-m", "tests.importers.capture.mutate", str(tmp_path), "0", "750"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    assert outcomes["bounds_are_checked"]
    assert outcomes["read"] > 300
    assert outcomes["refused"] > 100


@pytest.mark.parametrize("length", [limits.RECORD_BYTES + 4, 2**32 - 4])
def test_a_record_over_the_limit_is_refused_with_its_place(read, length):
    start = pcap(PACKETS[:2])
    with pytest.raises(InputError, match=f"frame 3, at byte {len(start)}: its length is over the limit"):
        read(start + struct.pack("<IIII", 0, 0, length, length))
    with pytest.raises(InputError, match=f"frame 3, at byte {len(OPENED)}: its length is over the limit"):
        read(OPENED + struct.pack("<III", 6, length, 0))


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (struct.pack("<III", 6, 0, 0), "length fields are impossible"),
        (struct.pack("<III", 9, 13, 13) + bytes(4), "length fields are impossible"),
        (struct.pack("<III", 9, 12, 16), "length fields are impossible"),
        (block(6, struct.pack("<IIIII", 0, 0, 0, 99, 99)), "longer than its block"),
        (block(6, b""), "longer than its block"),
        (block(6, struct.pack("<IIIII", 1, 0, 0, 0, 0)), "names an interface that the file does not"),
        (Section().content + block(6, bytes(20)), "names an interface that the file does not"),
        (block(0x0A0D0D0A, bytes(16)), "no byte-order mark"),
        (block(1, bytes(4)), "interface block is too short"),
        (block(1, bytes(8) + struct.pack("<HHB", 9, 1, 100)), "time resolution or offset is impossible"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_block_is_refused_with_its_place(read, rest, cause):
    with pytest.raises(InputError, match=rf"input\.dat: frame 3, at byte \d+: .*{cause}"):
        read(OPENED + rest)


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_decompression_bomb_is_refused(read, codec):
    """Zeros are valid frames of no length, so only the limit stops them."""
    zeros = bytes(2**24)
    part = gzip.compress(zeros) if codec == "gzip" else pa.compress(zeros, codec, asbytes=True)
    with pytest.raises(InputError, match="expands by more than the limit of 1,000 times"):
        read(pa.compress(pcap([]), codec, asbytes=True) + part * 8)


def test_a_stream_damaged_from_the_start_is_refused(read):
    with pytest.raises(InputError, match="gzip stream is cut short or damaged"):
        read(b"\x1f\x8b" + bytes(range(100)))


def test_too_many_interfaces(read, monkeypatch):
    monkeypatch.setattr(frames, "MOST_INTERFACES", 50)
    with pytest.raises(InputError, match="more interfaces than the limit"):
        read(Section().content + block(1, bytes(8)) * (frames.MOST_INTERFACES + 1))


def test_too_many_connections(read, monkeypatch):
    monkeypatch.setattr(connections, "MOST_CONNECTIONS", 3)
    with pytest.raises(InputError, match="more TCP connections than the limit of 3"):
        read(together(*(Connection(("10.0.0.1", port)).send(port, 0) for port in range(4))))


def test_a_temporary_folder_that_cannot_be_written_is_named(read, monkeypatch, tmp_path):
    monkeypatch.setattr("analyzer.support.spool.MEMORY_BYTES", 10)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="temporary folder: no such file or directory; set TMPDIR"):
        read(PACKETS)
