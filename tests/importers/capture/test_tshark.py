"""The same files, read by tshark."""

import gzip
import shutil
import subprocess
from decimal import Decimal

import numpy as np
import pytest

from analyzer.trace.rows import NO_SEQ, Event
from tests.importers.capture.build import LINKS, Connection, Section, eventful, lossy, pcap, together
from tests.importers.capture.reading import read_file, save
from tests.importers.capture.wrappings import TUNNELS, framed

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")

FIELDS = ("frame.time_epoch", "ip.src", "ipv6.src", "tcp.srcport", "tcp.len", "tcp.analysis.retransmission")


def tshark(path):
    command = ["tshark", "-n", "-r", str(path), "-T", "fields", *(f"-e{field}" for field in FIELDS)]
    command.append("-dudp.port==8472,vxlan")
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [line.split("\t") for line in lines]


def compare(path):
    """Check every segment's time, sender and size, and return which each reader calls retransmissions."""
    frames, reading = tshark(path), read_file(path)
    theirs = sorted((Decimal(each[0]), *each[1:]) for each in frames if each[4] not in ("", "0"))
    ours = reading.of(Event.TX)
    assert reading.capture.frames == len(frames)
    assert ours.size.tolist() == [int(each[4]) for each in theirs]
    assert [reading.nodes[node].partition(">")[0] for node in ours.node] == [
        f"{v4 or f'[{v6}]'}:{port}" for _, v4, v6, port, *_ in theirs
    ]
    since_first = [float(each[0] - theirs[0][0]) for each in theirs]
    np.testing.assert_allclose(ours.time - ours.time[0], since_first, rtol=0, atol=2e-9)
    assert reading.capture.trace.origin + ours.time[0] == pytest.approx(float(theirs[0][0]), abs=1e-6)
    return (ours.retry_of != NO_SEQ).tolist(), [bool(each[5]) for each in theirs]


def test_every_link_type_in_sections_of_both_byte_orders(tmp_path):
    content = b""
    for number, link in enumerate(LINKS):
        section = (
            Section("<>"[number % 2]).interface("raw").interface(link, (6, 9, 0x80 | 22)[number % 3], 60)
        )
        for place, ends in enumerate(((f"10.0.{number}.1", "10.1.0.1"), (f"fd00::{number + 1}", "fd01::1"))):
            start = 1000 * (2 * number + place)
            timeline = Connection((ends[0], 5000), (ends[1], 9)).open(start, start + 50, start + 50)
            timeline.send(start + 100, 0, size=1).send(start + 101, 0.001, size=9000, offloaded=not place)
            section.packets(timeline.ack(start + 150, 9.001).packets, 1, snap=128)
        content += section.content
    ours, theirs = compare(save(tmp_path / "links.pcapng", content))
    assert ours == theirs == [False] * 4 * len(LINKS)


@pytest.mark.parametrize(("order", "nano"), [("<", False), (">", True)])
def test_retransmissions_across_a_wrap(tmp_path, order, nano):
    timeline = Connection(first_seq=2**32 - 1500).open().send(0, 0, 1, 2).send(250, 0).ack(300, 1)
    timeline.send(300.1, 3).send(800, 1).ack(850, 4)
    content = gzip.compress(pcap(together(timeline), order=order, nano=nano))
    ours, theirs = compare(save(tmp_path / "wrap.pcap.gz", content))
    assert ours == theirs == [False, False, False, True, False, True]


def test_every_tunnel(tmp_path):
    """tshark has to be told of a pseudowire, and reads NFLOG only in the byte order of its file."""
    section, names = Section(), [name for name in TUNNELS if "pseudowire" not in name and "big" not in name]
    for number, name in enumerate(names):
        link, wrap = TUNNELS[name]
        packets = lossy(
            ("10.0.0.1", 5000 + number), start=2000 * number, first_seq=7000 * (number + 1)
        ).packets
        section.interface(link).packets(framed(packets, wrap), number)
    path = save(tmp_path / "tunnels.pcapng", section.content)
    theirs, reading = [each for each in tshark(path) if each[4] not in ("", "0")], read_file(path)
    ours = reading.of(Event.TX)
    assert [f"10.0.0.1:{each[3]}>10.0.0.2:80" for each in theirs] == [
        reading.nodes[node] for node in ours.node
    ]
    assert [(int(each[4]), bool(each[5])) for each in theirs] == list(
        zip(ours.size, ours.retry_of != NO_SEQ, strict=True)
    )


def test_sack_and_timestamp_options(tmp_path):
    assert sum(compare(save(tmp_path / "options.pcap", eventful()))[0]) == 3


@pytest.mark.parametrize("name", ["kernel/tcp_defaults.pcap.gz", "pcap/cubic-flow.pcapng", "pcap/sll.pcap"])
def test_real_captures(reference_data, name):
    ours, theirs = compare(reference_data / name)
    assert all(is_ours for is_ours, is_theirs in zip(ours, theirs, strict=True) if is_theirs)
