"""Every way of storing the same packets gives the same rows."""

import gzip
import struct
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from analyzer.importers.capture import clock, frames, spill
from analyzer.support.errors import InputError
from analyzer.trace.rows import Event
from tests.importers.capture.build import (
    EPOCH,
    FLOW,
    LINKS,
    Connection,
    Packet,
    Section,
    eventful,
    pcap,
    together,
)

PACKETS = eventful().packets
IPV6 = eventful(("2001:db8::1", 5000), ("fe80::2", 80)).packets
SENT = [0, 0.1, 0.2, 0.3, 52, 200, 200.1, 310, 560]


def assert_eventful(reading):
    assert reading.ms(Event.TX) == SENT
    assert reading.sizes == [1000] * 9
    assert reading.causes == ["fast", "probe", "timeout"]
    assert reading.acked == [50, None, 51, 51, 102, 700, 700, 700, 700]


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("packets", "name"), [(PACKETS, FLOW), (IPV6, "[2001:db8::1]:5000>[fe80::2]:80")], ids=["v4", "v6"]
)
def test_link_types(read, link, packets, name):
    reading = read(pcap(packets, link))
    assert_eventful(reading)
    assert (reading.nodes, reading.capture.frames) == ((name,), len(packets))
    assert (reading.skipped, reading.warnings) == ({}, "")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nano", [False, True])
def test_pcap_byte_orders_and_resolutions(read, order, nano):
    assert_eventful(read(pcap(PACKETS, order=order, nano=nano)))


def test_nanoseconds_are_kept(read):
    packets = Connection().send(0, 0).ack(0.000_007, 1).packets
    assert np.diff(read(pcap(packets, nano=True)).rows.time)[0] == pytest.approx(7e-9, rel=1e-9)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("obsolete", [False, True])
@pytest.mark.parametrize(("resolution", "offset"), [(6, 0), (9, 0), (0x80 | 20, 0), (12, EPOCH - 10)])
def test_pcapng_byte_orders_and_resolutions(read, order, obsolete, resolution, offset):
    section = Section(order).interface("raw").interface("ethernet", resolution, offset)
    assert_eventful(read(section.packets(PACKETS, 1, obsolete=obsolete).content))


def several_sections():
    first = Section("<").interface("ethernet", 6).interface("sll2", 9).add(0x0BAD, b"custom block")
    first.packets(PACKETS[:4], 0).packets(PACKETS[4:9], 1).add(5, bytes(12))
    return first.content + Section(">").interface("ppp", 0x80 | 24).packets(PACKETS[9:]).content


def test_sections_and_interfaces_have_their_own_link_type_and_resolution(read):
    assert_eventful(read(several_sections()))


def test_pcapng_times_before_1970_keep_their_spacing(read):
    early = [replace(packet, ms=packet.ms - 1000 * (EPOCH + 5)) for packet in PACKETS]
    reading = read(Section().interface().packets(early).content)
    assert reading.ms(Event.TX) == pytest.approx([ms - 1000 * (EPOCH + 5) for ms in SENT], abs=0.01)


@pytest.mark.parametrize("content", [pcap(PACKETS), several_sections()], ids=["pcap", "pcapng"])
class TestEitherFormat:
    @pytest.mark.parametrize("compress", [gzip.compress, zstd])
    def test_compression_is_told_by_content(self, read, content, compress):
        assert_eventful(read(compress(content)))
        assert_eventful(read(compress(content[:500]) + compress(content[500:])))

    @pytest.mark.parametrize("size", [13, 29, 100, 1111])
    def test_chunks_may_end_anywhere(self, read, monkeypatch, content, size):
        monkeypatch.setattr(frames, "CHUNK_BYTES", size)
        monkeypatch.setattr(clock, "WINDOW", 1)
        assert_eventful(read(content))
        assert_eventful(read(gzip.compress(content)))

    @pytest.mark.parametrize("missing", [1, 30, 70])
    def test_a_file_cut_in_a_packet_is_used_as_far_as_it_is_whole(self, read, content, missing):
        reading = read(content[:-missing])
        assert_eventful(reading)
        assert reading.capture.frames == len(PACKETS) - 1
        assert "ends in the middle of a packet" in reading.warnings

    def test_a_file_cut_in_its_header_is_refused(self, read, content):
        with pytest.raises(InputError, match="cut short inside its file header"):
            read(content[:20])


def test_rows_that_spill_to_disk_are_the_same(read, monkeypatch):
    monkeypatch.setattr("analyzer.support.spool.MEMORY_BYTES", 10)
    monkeypatch.setattr(spill, "BATCH_ROWS", 2)
    assert_eventful(read(PACKETS))


def test_a_compressed_stream_that_breaks_off_is_used_as_far_as_it_goes(read):
    connection = Connection().open()
    for number in range(400):
        connection.send(100 * number, number).ack(100 * number + 50, number + 1)
    content = gzip.compress(pcap(connection.packets))
    reading = read(content[: len(content) * 3 // 4])
    assert 200 < len(reading.sizes) < 400
    assert "gzip stream is cut short" in reading.warnings


@pytest.mark.parametrize("snap", [50, 54, 66, 96])
def test_a_short_snap_length_keeps_the_sizes_and_warns_of_cut_options(read, snap):
    reading = read(pcap(PACKETS, snap=snap))
    assert reading.sizes == [1000] * 9
    assert ("snap length cut the TCP options" in reading.warnings) == (snap < 96)


def test_a_snap_length_that_cuts_the_tcp_header_is_named(read):
    with pytest.raises(InputError, match="cut off before the end of the TCP header"):
        read(pcap(PACKETS, snap=40))


def test_ethernet_padding_is_not_payload(read):
    assert read(pcap(Connection().open().send(0, 0, size=2).ack(50, 0.002).packets)).sizes == [2]


@pytest.mark.parametrize("ends", [(), (("::1", 1), ("::2", 2))], ids=["v4", "v6"])
@pytest.mark.parametrize(("size", "offloaded"), [(60_000, False), (150_000, True)])
def test_offloaded_segments(read, ends, size, offloaded):
    connection = Connection(*ends).open().send(0, 0, size=size, offloaded=offloaded)
    reading = read(connection.ack(50, 2).ack(60, size / 1000))
    assert (reading.sizes, reading.acked) == ([size], [60])


def with_extensions(packet):
    hop_by_hop, whole_fragment, authentication = b"\x2c\0" + bytes(6), b"\x33" + bytes(7), b"\6\1" + bytes(10)
    return packet.ip(hop_by_hop + whole_fragment + authentication + packet.tcp(), protocol=0)


def tunnelled(packet):
    return Packet(0, ("192.0.2.1", 0), ("192.0.2.2", 0), 0, 0).ip(packet.ip(), protocol=41)


@pytest.mark.parametrize(
    ("packets", "ip"),
    [(IPV6, with_extensions), (IPV6, tunnelled), (PACKETS, lambda packet: packet.ip(options=b"\1" * 8))],
)
def test_headers_between_ip_and_tcp(read, packets, ip):
    assert_eventful(read(pcap(packets, ip=ip)))


def test_other_frames_are_counted_by_reason(read):
    odd = {
        1: PACKETS[0].ip(protocol=17),
        2: PACKETS[0].ip(fragment=0x2000),
        3: PACKETS[0].ip(PACKETS[0].tcp()[:12] + b"\x20" + bytes(7)),
    }
    packets = PACKETS + [replace(PACKETS[-1], ttl=ttl) for ttl in odd]
    reading = read(pcap(packets, ip=lambda packet: odd.get(packet.ttl) or packet.ip()))
    assert_eventful(reading)
    assert reading.skipped == {
        "frames that are not TCP": 1,
        "IP fragments": 1,
        "frames with impossible IP or TCP lengths": 1,
    }
    assert "IP fragments: 1" in reading.warnings


def test_frames_of_an_unknown_interface_or_without_a_time_are_left_out_aloud(read):
    section = Section().interface().interface(127).packets(PACKETS).packets(PACKETS[:2], 1)
    reading = read(section.add(3, struct.pack("<I", 4) + bytes(4)).content)
    assert_eventful(reading)
    assert reading.capture.frames == len(PACKETS) + 3
    assert "802.11 with radiotap headers (127): 2" in reading.warnings
    assert "frames without a timestamp: 1" in reading.warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pcap(PACKETS, 10), r"unsupported link type FDDI \(10\)"),
        (pcap(PACKETS, 4242), "unsupported link type 4242"),
        (pcap([]), "holds no frames"),
        (Section().interface().content, "holds no frames"),
        (pcap(PACKETS, ip=lambda packet: packet.ip(protocol=17)), "holds no TCP"),
        (pcap(Connection().open().packets), "1 TCP connection carried no payload"),
        (b"time,event\n" * 10, "not a pcap or pcapng"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_capture_with_nothing_to_read_says_why(read, content, cause):
    with pytest.raises(InputError, match=rf"input\.dat: .*{cause}"):
        read(content)


class TestTimeSteppingBack:
    def steady(self):
        connection = Connection(stamps=True).open()
        for number in range(6):
            connection.send(100 * number, number).ack(100 * number + 50, number + 1)
        return connection.packets

    def test_frames_out_of_order_are_sorted(self, read):
        packets = list(PACKETS)
        packets[6], packets[7] = packets[7], packets[6]
        packets[4], packets[5] = packets[5], packets[4]
        reading = read(pcap(packets))
        assert_eventful(reading)
        assert "out of time order had to be sorted" in reading.warnings

    def test_interfaces_written_one_after_the_other_are_interleaved(self, read):
        out, back = ([each for each in PACKETS if each.source[1] == port] for port in (5000, 80))
        assert_eventful(read(Section().interface().interface().packets(out, 0).packets(back, 1).content))

    @pytest.mark.parametrize("step", [400, 3_600_000])
    def test_a_clock_that_was_set_back_is_undone(self, read, step):
        reading = read([replace(each, ms=each.ms - step * (each.ms >= 300)) for each in self.steady()])
        assert reading.causes == []
        assert np.subtract(reading.acked, reading.ms(Event.TX)).tolist() == [50] * 6
        assert "clock steps back 1 time" in reading.warnings

    @pytest.mark.parametrize("error", [-1e9, 1e9])
    def test_one_wild_timestamp_takes_its_neighbours(self, read, error):
        reading = read([replace(each, ms=each.ms + error * (each.ms == 300)) for each in self.steady()])
        assert reading.ms(Event.TX) == [0, 100, 200, 250, 400, 500]
        assert "1 frame with a wild timestamp" in reading.warnings

    def test_a_gap_of_days_is_named(self, read):
        later = Connection(("10.0.0.3", 1)).send(3 * 86_400_000, 0)
        assert "gap of 3.0 days" in read(together(eventful(), later)).warnings
