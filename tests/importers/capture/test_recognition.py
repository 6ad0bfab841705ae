"""Which of a capture's traffic is analysed, and what is said of the rest."""

import random
import struct

import pytest

from analyzer.support.errors import InputError
from tests.importers.capture.build import FLOW, Connection, eventful, pcap, together
from tests.importers.capture.lookups import HOST, troubled, udp
from tests.importers.capture.messages import RECEIVER, SENDER, SPEECH, Talk, steady
from tests.importers.capture.reading import save

OTHER_PAYLOADS = {
    "random": lambda rng, _: rng.randbytes(rng.choice((4, 20, 24, 48, 200))),
    "quic": lambda rng, _: bytes([0x40 | rng.randrange(64)]) + b"\2\7\7\7" + rng.randbytes(40),
    "rtp": lambda rng, number: struct.pack(">BBHII", 0x80, 0, number, 160 * number, 7) + rng.randbytes(160),
    "counter": lambda _, number: struct.pack(">IQ", number // 2, number) + bytes(100),
    "text": lambda rng, number: rng.choice((b"DATA %d", b"HELLO %d", b"PING %d", b"ACK %d")) % number,
    "ssdp": lambda *_: b"NOTIFY * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\n\r\n",
}


@pytest.mark.parametrize("payload", OTHER_PAYLOADS.values(), ids=OTHER_PAYLOADS)
@pytest.mark.parametrize("ports", [(5683,), (1812,), (5060,), (7777,), range(20_000, 21_000)], ids=str)
def test_other_udp_is_taken_for_none_of_the_protocols(read, payload, ports):
    rng, packets = random.Random(1), []
    count = max(400, 2 * len(ports))
    for number in range(count):
        port = ports[number // 2 % len(ports)]
        ends = (SENDER, port + 10_000), (RECEIVER, port)
        packets.append(udp(number, *ends[:: -1 if number % 2 else 1], payload(rng, number)))
    with pytest.raises(InputError, match=rf"no TCP or UDP that can be read .*UDP: {count:,}\).*event log"):
        read(pcap(packets))


@pytest.mark.parametrize("protocol", SPEECH)
def test_stray_tcp_and_dns_are_named_and_can_be_picked(read, protocol):
    content = pcap(together(steady(protocol), eventful(), troubled()))
    reading = read(content)
    assert reading.nodes == (SENDER,)
    assert "DNS: 22" in reading.warnings
    for flag, node in (("tcp", FLOW), ("dns", HOST)):
        assert f"--format {flag}" in reading.warnings
        assert read(content, format=flag).nodes == (node,)
    assert read(content, flows="10.0.0.2:80").nodes == (FLOW,)


@pytest.mark.parametrize("protocol", SPEECH)
def test_stray_udp_beside_tcp_is_named_and_can_be_picked(read, protocol):
    content = pcap(together(steady(protocol), Connection().open().send(0, *range(50)).ack(50, 50)))
    reading = read(content)
    assert reading.nodes == (FLOW,)
    assert f"({protocol}: 41)" in reading.warnings
    assert f"--format {protocol.lower()}" in reading.warnings
    assert read(content, format=protocol).nodes == (SENDER,)


def test_naming_a_protocol_takes_in_no_random_udp(read):
    rng = random.Random(1)
    noise = [udp(ms, ("10.0.0.9", 20_000 + ms), (RECEIVER, 9), rng.randbytes(30)) for ms in range(2000)]
    content = pcap(sorted(steady("CoAP").packets + noise, key=lambda packet: packet.ms))
    assert read(content, format="coap").nodes == read(content).nodes == (SENDER,)


def test_stray_tcp_beside_dns(read):
    assert read(pcap(together(troubled(), Connection().open().send(0, 0).ack(50, 1)))).nodes == (HOST,)


@pytest.mark.parametrize("stray", [eventful, troubled])
def test_main_traffic_that_is_not_read_is_said_to_be(read, stray):
    talk = Talk(9999)
    for ms in range(100):
        talk.send(ms, bytes(50))
    warnings = read(pcap(together(talk, stray()))).warnings
    assert "Most of the traffic is UDP that is not read. Its busiest port is 9999." in warnings


def test_a_format_that_the_capture_lacks_is_refused(cli, tmp_path):
    path = save(tmp_path / "input", pcap(steady("KCP").packets))
    assert "holds no SIP over UDP. It holds KCP: 41" in " ".join(
        cli("analyze", path, "--format", "sip").err.split()
    )
    for command in (["analyze"], ["convert", "-o", tmp_path / "out.parquet"]):
        assert "'kpc' is none of coap" in " ".join(cli(*command, path, "--format", "kpc").err.split())


@pytest.mark.parametrize("protocol", SPEECH)
def test_damaged_payloads_are_read_or_refused(read, protocol):
    rng, outcomes = random.Random(2), []
    for _ in range(20):
        content = bytearray(pcap(steady(protocol).packets))
        at = 24
        while at < len(content):
            length = int.from_bytes(content[at + 8 : at + 12], "little")
            if rng.random() < 0.3:
                content[at + 16 + rng.randrange(34, min(length, 70))] = rng.randrange(256)
            at += 16 + length
        try:
            outcomes.append(len(read(bytes(content)).sizes))
        except InputError:
            outcomes.append(0)
    assert max(outcomes) > 15


def test_a_model_picks_its_own_traffic(cli, tmp_path):
    path = save(tmp_path / "input", pcap(together(steady("KCP"), eventful())))
    assert FLOW in cli("analyze", path, "--model", "tcp", "--json").out
