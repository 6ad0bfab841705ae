"""TCP inside tunnels, rarer links and IP fragments, and what is left undecoded."""

import random
import struct
from dataclasses import replace

import pytest

from analyzer.importers.capture import connections, decoder, fragments, frames
from analyzer.support.errors import InputError
from tests.importers.capture import wrappings
from tests.importers.capture.build import CLIENT, FLOW, MACS, Section, block, lossy, pcap
from tests.importers.capture.reading import LOSSY, summary
from tests.importers.capture.wrappings import TUNNELS, Frame, ethernet, framed, in_ip, in_order, in_udp, vxlan

V6 = (("fd00::1", 5000), ("fd00::2", 80))
EITHER = pytest.mark.parametrize("ends", [(), V6], ids=["v4", "v6"])
NETWORKS = {
    "vlan": ethernet,
    "vni": vxlan,
    "gre": wrappings.gre,
    "teid": wrappings.gtp,
    "erspan": wrappings.erspan,
    "mpls": lambda ip, label: wrappings.mpls(bytes(4) + ethernet(ip), label),
}


def within(connection, wrap, forth, back=None):
    """Its frames, with one number of a network for the client's and maybe another for the server's."""
    return [
        Frame(each.ms, wrap(each.ip(), forth if each.source == CLIENT else back or forth))
        for each in connection.packets
    ]


@EITHER
@pytest.mark.parametrize("name", TUNNELS)
def test_what_is_inside_is_read_as_if_it_were_plain(read, name, ends):
    link, wrap = TUNNELS[name]
    reading = read(pcap(framed(lossy(*ends).packets, wrap), link))
    assert (summary(reading), reading.timers) == (LOSSY, [220, 440])
    assert (len(reading.nodes), reading.skipped, reading.warnings) == (1, {}, "")


def test_a_snap_length_keeps_the_sizes_inside_a_tunnel(read):
    assert summary(read(pcap(framed(lossy().packets, vxlan), 1, snap=128))) == LOSSY


def test_a_segment_route_names_the_target(read):
    reading = read(pcap(lossy(*V6).packets, ip=wrappings.srv6_inline))
    assert (summary(reading), reading.nodes) == (LOSSY, ("[fd00::1]:5000>[fd00::2]:80",))


@pytest.mark.parametrize("name", ["vxlan", "pseudowire with a control word"])
def test_tunnelled_and_plain_flows_together(read, name):
    plain = lossy(("10.0.0.1", 5001), start=5, loses=False)
    content = in_order(framed(lossy().packets, TUNNELS[name][1]), framed(plain.packets, ethernet))
    reading = read(pcap(content, 1))
    assert (summary(reading), reading.warnings) == ((22, 2200, 2, 2000, 20), "")


class TestTheSameAddresses:
    @pytest.mark.parametrize("kind", NETWORKS)
    @pytest.mark.parametrize("first_seq", [7000, 9000, 2**30], ids=["same", "near", "far"])
    def test_in_two_networks_are_two_connections(self, read, kind, first_seq):
        other = lossy(start=107, loses=False, first_seq=first_seq)
        content = pcap(in_order(within(lossy(), NETWORKS[kind], 20), within(other, NETWORKS[kind], 30)), 1)
        reading = read(content)
        assert reading.nodes == (f"{FLOW}#{kind}20", f"{FLOW}#{kind}30")
        assert (summary(reading), reading.warnings) == ((22, 2200, 2, 2000, 20), "")
        assert summary(read(content, flows=(f"{kind}20",))) == LOSSY

    def test_in_two_networks_without_their_handshakes(self, read):
        one, other = lossy(), lossy(start=107, loses=False, first_seq=2**30)
        reading = read(pcap(in_order(within(one, ethernet, 20)[3:], within(other, ethernet, None)[4:]), 1))
        assert (reading.nodes, reading.timers) == ((FLOW, f"{FLOW}#vlan20"), [220, 440])

    @pytest.mark.parametrize("kind", NETWORKS)
    def test_each_direction_may_have_its_own_network(self, read, kind):
        wrap, other = NETWORKS[kind], lossy(start=7, loses=False, first_seq=50_000)
        reading = read(pcap(in_order(within(lossy(), wrap, 20, 21), within(other, wrap, 30, 31)), 1))
        assert (summary(reading), reading.warnings) == ((22, 2200, 2, 2000, 20), "")

    def test_a_connection_may_move_to_another_network(self, read):
        moved = within(lossy(), wrappings.gtp, 20, 21)[:12] + within(lossy(), wrappings.gtp, 30, 31)[12:]
        reading = read(pcap(moved, 1))
        assert (summary(reading), reading.nodes, reading.warnings) == (LOSSY, (FLOW,), "")

    def test_in_too_many_networks(self, read, monkeypatch):
        monkeypatch.setattr(connections, "MOST_NETWORKS", 3)
        many = [within(lossy(first_seq=vlan << 26), ethernet, vlan) for vlan in range(1, 5)]
        assert len(read(pcap(in_order(*many[:3]), 1)).nodes) == 3
        with pytest.raises(InputError, match="more VLANs or tunnels than the limit of 3"):
            read(pcap(in_order(*many), 1))


def test_tunnels_may_nest_up_to_the_limit(read):
    def nested(depth):
        def wrap(ip):
            for _ in range(depth):
                ip = in_ip(4, ip)[14:]
            return ip

        return pcap(framed(lossy().packets, wrap), 101)

    assert summary(read(nested(decoder.MOST_LAYERS))) == LOSSY
    with pytest.raises(InputError, match="more tunnels than the limit of 16"):
        read(nested(decoder.MOST_LAYERS + 1))


class TestFragments:
    def cut(self, packets, size=400, wrap=ethernet):
        return [
            [Frame(packet.ms, wrap(ip)) for ip in wrappings.fragments(packet, size, number)]
            for number, packet in enumerate(packets)
        ]

    @EITHER
    @pytest.mark.parametrize("wrap", [ethernet, vxlan])
    @pytest.mark.parametrize("size", [16, 400])
    def test_they_make_one_segment_in_any_order(self, read, monkeypatch, ends, wrap, size):
        monkeypatch.setattr(frames, "CHUNK_BYTES", 3000)
        rng, parts = random.Random(1), self.cut(lossy(*ends, size=1000).packets, size, wrap)
        reading = read(pcap([each for part in parts for each in rng.sample(part, len(part))], 1, snap=160))
        assert (summary(reading), reading.warnings) == ((12, 12_000, 2, 10_000, 20), "")

    def test_a_segment_that_lacks_one_is_left_out_aloud(self, read):
        parts = self.cut(lossy(size=1000).packets)
        del parts[3][1]
        reading = read(pcap(in_order(*parts), 1))
        assert (len(reading.sizes), reading.skipped) == (11, {"IP fragments": 2})
        assert "IP fragments: 2" in reading.warnings

    def test_a_tunnel_in_fragments_keeps_the_sizes_inside(self, read):
        def halves(packet):
            content = vxlan(packet.ip())[34:]
            outer = replace(packet, source=("192.0.2.1", 0), target=("192.0.2.2", 0))
            if len(content) <= 400:
                return [outer.ip(content, 17)]
            return [outer.ip(content[:400], 17, 0x2000), outer.ip(content[400:], 17, 50)]

        content = [Frame(each.ms, ip) for each in lossy(size=1000).packets for ip in halves(each)]
        assert summary(read(pcap(content, 101))) == (12, 12_000, 2, 10_000, 20)

    def test_too_many_are_held(self, read, monkeypatch):
        monkeypatch.setattr(fragments, "MOST_HELD", 5)
        with pytest.raises(InputError, match=r"more IP fragments wait .* than the limit of 5"):
            read(pcap([part[0] for part in self.cut(lossy(size=1000).packets)], 1))


def test_what_is_not_decoded_is_counted_by_protocol(read):
    others = [MACS + b"\x08\x06" + bytes(28)] * 3 + [in_ip(50, bytes(40)), in_ip(253, bytes(40))]
    others += [in_udp(443, bytes(40)), vxlan(in_ip(1, bytes(8))[14:]), MACS + b"\x12\x34" + bytes(40)]
    reading = read(pcap(framed(lossy().packets, ethernet) + [Frame(2000, each) for each in others], 1))
    assert (summary(reading), reading.skipped) == (LOSSY, {"frames that are not TCP": 8})
    assert (
        "(ARP: 3, ICMP: 1, IPsec ESP: 1, IP protocol 253: 1, EtherType 0x1234: 1, QUIC: 1). "
        "Any TCP inside an encrypted tunnel is unseen."
    ) in reading.warnings


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("by_packet", "in_all", "said"), [(12, None, 12), (0, 12, 12), (12, 12, 12), (0, 0, 0), (0, 2**64 - 1, 0)]
)
def test_declared_drops_are_reported_once(read, order, by_packet, in_all, said):
    packets = lossy().packets
    section, last = Section(order).interface("raw").packets(packets[:-1]), packets[-1]
    header = struct.pack(order + "5I", 0, *divmod(last.ticks(10**6), 2**32), *[len(last.ip())] * 2)
    section.add(6, header + last.ip() + struct.pack(order + "HHQ", 4, 8, by_packet))
    if in_all is not None:
        section.add(5, bytes(12) + struct.pack(order + "HHQ", 5, 8, in_all))
    reading = read(section.content)
    assert summary(reading) == LOSSY
    assert "dropped 12 packets" in reading.warnings if said else not reading.warnings


def test_another_major_version_of_pcapng_is_refused(read):
    with pytest.raises(InputError, match=r"pcapng version 2\.0"):
        read(block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 2, 0, -1)))
