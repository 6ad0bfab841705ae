"""One packet seen twice is one packet, and a resend is never taken for one."""

import random
from dataclasses import replace

import pytest

from analyzer.importers.capture import clock, frames, sightings
from analyzer.tcp.verdict import findings
from tests.importers.capture.build import (
    CLIENT,
    FLOW,
    SERVER,
    Connection,
    Section,
    eventful,
    lossy,
    pcap,
    together,
)
from tests.importers.capture.reading import LOSSY, summary
from tests.importers.capture.wrappings import Frame, ethernet, framed, further, in_order, vxlan
from tests.tcp.auditing import audit_of

V6 = (("fd00::1", 5000), ("fd00::2", 80))
PUBLIC, POD = ("203.0.113.9", 61_000), ("10.244.1.7", 8080)


def merged(*views, link="ethernet"):
    """An interface for each."""
    section = Section()
    for _ in views:
        section.interface(link)
    placed = [(each, number) for number, view in enumerate(views) for each in view]
    for each, number in sorted(placed, key=lambda pair: pair[0].ms):
        section.packets([each], number)
    return section.content


def cooked(packets, outgoing):
    """As `tcpdump -i any` writes them. `outgoing` is the sender whose packets leave here."""
    return [
        Frame(each.ms, bytes([0, 4 * (each.source == outgoing), 0, 1]) + bytes(10) + ethernet(each.ip())[12:])
        for each in packets
    ]


def bare(connection):
    """Without IP IDs, so that a resend looks just like its first copy unless it has a timestamp."""
    return [replace(each, ip_id=0) for each in connection.packets]


PACKETS, LOST = lossy().packets, (11, 12)


def assert_one_view(reading, copies):
    assert (summary(reading), reading.timers, len(reading.nodes)) == (LOSSY, [220, 440], 1)
    assert reading.capture.duplicates == copies


class TestNat:
    @pytest.mark.parametrize("rename", [{CLIENT: PUBLIC}, {SERVER: POD}, {CLIENT: PUBLIC, SERVER: POD}])
    @pytest.mark.parametrize("packets", [PACKETS, bare(lossy(stamps=False)), PACKETS[3:]])
    def test_before_and_after(self, read, rename, packets):
        reading = read(in_order(packets, further(packets, rename=rename)))
        assert_one_view(reading, 12)
        assert reading.nodes == (FLOW,)
        assert "1 connection both before and after NAT" in reading.warnings

    def test_on_a_bridge_that_leaves_the_ttl(self, read):
        packets = lossy(first_seq=3 * 10**9).packets
        after = further(packets, hops=0, rename={SERVER: POD})
        reading = read(pcap(in_order(cooked(packets, SERVER), cooked(after, CLIENT)), 113))
        assert_one_view(reading, 12)
        assert reading.nodes == (FLOW,)

    def test_on_a_node_that_also_bridges_and_tunnels(self, read):
        after = further(PACKETS, 0.04, rename={SERVER: POD})
        views = [framed(each, ethernet) for each in (PACKETS, further(PACKETS, hops=0), after)]
        assert_one_view(read(merged(*views, framed(further(after, hops=0), vxlan), link=1)), 36)

    def test_offload_on_one_side_only(self, read):
        whole = Connection(stamps=True).open().send(0, 0, size=3000).ack(50, 3).packets
        slices = [replace(whole[3], seq=whole[3].seq + 1000 * n, size=1000, ip_id=103 + n) for n in range(3)]
        reading = read(in_order(whole, further([*whole[:3], *slices, whole[4]], rename={CLIENT: PUBLIC})))
        assert (reading.nodes, reading.sizes, reading.capture.duplicates) == ((FLOW,), [3000], 3)

    @pytest.mark.parametrize("ttl", [64, 60])
    def test_clients_with_the_same_numbers_are_not_one(self, read, ttl):
        other = [replace(each, ttl=ttl if each.target == SERVER else 64) for each in lossy(PUBLIC).packets]
        reading = read(merged(PACKETS, other))
        assert (summary(reading), reading.warnings) == ((24, 2400, 4, 2000, 20), "")


class TestMergedCaptures:
    @pytest.mark.parametrize("skew", [0, 3, -10, 5000, -5000, 3_600_000])
    @pytest.mark.parametrize(
        "layout", ["two interfaces", "the receiver's first", "one link", "one interface"]
    )
    def test_the_senders_view_is_kept(self, read, skew, layout):
        far = further(PACKETS, 10, 0 if layout == "one link" else 6, skew, lost=LOST)
        content = merged(far, PACKETS) if layout == "the receiver's first" else merged(PACKETS, far)
        reading = read(in_order(PACKETS, far) if layout == "one interface" else content)
        assert_one_view(reading, 10)
        assert ("clocks are about 5 s apart" in reading.warnings) == (abs(skew) == 5000)

    @pytest.mark.parametrize("skew", [5000, -5000])
    def test_cooked_captures_of_one_link_differ_in_direction(self, read, skew):
        far = further(PACKETS, 10, 0, skew, lost=LOST)
        assert_one_view(read(pcap(in_order(cooked(PACKETS, CLIENT), cooked(far, SERVER)), 113)), 10)

    @pytest.mark.parametrize("stamps", [False, True])
    def test_ipv6_has_no_ids(self, read, stamps):
        packets = lossy(*V6, stamps=stamps).packets
        assert_one_view(read(merged(packets, further(packets, 10, 6, -5000, lost=LOST))), 10)

    def test_joined_end_to_end_in_small_batches(self, read, monkeypatch):
        for module, name, value in (
            (frames, "CHUNK_BYTES", 500),
            (clock, "WINDOW", 1),
            (sightings, "_AT_A_TIME", 8),
        ):
            monkeypatch.setattr(module, name, value)
        reading = read(further(PACKETS, 10, 6, lost=LOST) + PACKETS)
        assert_one_view(reading, 10)
        assert "steps back" not in reading.warnings

    def test_traffic_that_one_view_alone_has_is_kept(self, read):
        other = lossy(("10.0.0.7", 1), first_seq=99_000, loses=False).packets
        reading = read(merged(PACKETS, further(PACKETS, 10, 6, lost=LOST) + other))
        assert summary(reading) == (22, 2200, 2, 2000, 20)

    def test_a_view_that_saw_little_is_not_preferred_and_one_that_saw_more_is_named(self, read):
        far = further(PACKETS, 10, 6)
        assert len(read(merged(PACKETS[:5], far)).sizes) == 12
        late = lossy().send(9000, 1, size=100).ack(9020, 1.1).packets
        reading = read(merged(PACKETS, further(late, 10, 6)))
        assert summary(reading) == LOSSY
        assert "has 2 frames from before or after the view that was kept" in reading.warnings

    def test_views_that_nothing_tells_apart_give_no_prediction(self, read):
        reading = read(in_order(PACKETS, further(PACKETS, 10, 0, 5000, lost=LOST)))
        assert (len(reading.sizes), reading.timers) == (12, [220, 440])
        assert "two views about 5 s apart, and nothing shows which" in reading.warnings
        assert next(findings(audit_of(reading.capture.trace))).level == "unsupported"


@pytest.mark.parametrize("ms", [0.02, 5])
@pytest.mark.parametrize("ends", [(), V6], ids=["v4", "v6"])
@pytest.mark.parametrize("wrap", [vxlan, lambda ip: ethernet(ip, 20)], ids=["tunnel", "vlan"])
def test_on_both_sides_of_a_router_between_networks(read, ms, ends, wrap):
    packets = lossy(*ends).packets
    content = in_order(framed(packets, lambda ip: ethernet(ip, 10)), framed(further(packets, ms), wrap))
    reading = read(pcap(content, 1))
    assert (summary(reading)[:4], reading.timers, len(reading.nodes)) == (LOSSY[:4], [220, 440], 1)
    assert summary(reading)[4] == pytest.approx(20, abs=0.05)


def test_an_ack_of_ipv6_seen_twice_is_no_duplicate_ack(read):
    packets = Connection(*V6, sack=False).open().send(0, 0, 1, 2).ack(50, 1).send(300, 1).ack(350, 3).packets
    twice, once = (read(each) for each in (merged(packets, further(packets, hops=0)), packets))
    assert (twice.causes, twice.timers, twice.acked) == (once.causes, once.timers, once.acked)


@pytest.mark.parametrize("packets", [PACKETS, bare(lossy()), bare(lossy(stamps=False)), bare(eventful())])
def test_a_resend_that_takes_another_path_is_kept(read, packets):
    wanted = summary(read(packets))
    for moment in range(1, len(packets)):
        reading = read(merged(packets[:moment], [replace(each, ttl=61) for each in packets[moment:]]))
        assert (summary(reading), reading.capture.duplicates) == (wanted, 0), moment


def test_packets_spread_over_two_links_are_all_kept(read):
    rng, packets = random.Random(1), together(lossy(), lossy(("10.0.0.1", 1), first_seq=9, start=3))
    links = [rng.randrange(2) for _ in packets]
    halves = [[each for each, link in zip(packets, links, strict=True) if link == n] for n in range(2)]
    assert summary(read(merged(*halves))) == (24, 2400, 4, 2000, 20)
