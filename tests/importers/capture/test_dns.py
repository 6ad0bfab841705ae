"""A DNS query and its resends are a request and its attempts."""

import json
import random
from dataclasses import replace

import pytest

import analyzer
from analyzer.importers.capture.udp import recording
from analyzer.support.errors import InputError
from analyzer.trace.rows import NO_SEQ, Event
from tests.importers.capture.build import FLOW, eventful, pcap, together
from tests.importers.capture.lookups import (
    AAAA,
    FIRST,
    HOST,
    NXDOMAIN,
    REFUSED,
    SECOND,
    SERVFAIL,
    Resolver,
    troubled,
    udp,
)
from tests.importers.capture.reading import save


def counts(path, **options):
    requests = analyzer.analyze(path, replay=False, **options).requests
    return requests.count, requests.attempts, requests.timeouts, round(requests.median, 6)


@pytest.mark.parametrize("new_ids", [False, True])
@pytest.mark.parametrize("ends", [(HOST, FIRST), ("fd00::1", ("fd00::53", 53)), (HOST, ("10.0.0.9", 8600))])
def test_two_of_ten_queries_are_resent(read, tmp_path, ends, new_ids):
    content = pcap(troubled(*ends, new_ids).packets)
    assert counts(save(tmp_path / "dns", content)) == (10, 12, 2, 0.02)
    reading = read(content)
    assert (reading.nodes, reading.timers) == ((ends[0],), [1000, 1000])
    assert ("only by timing" in reading.warnings) == new_ids


def test_the_reference_capture(reference_data):
    assert counts(reference_data / "faults/dns_retry.pcap") == (10, 12, 2, 0.02)


def test_a_and_aaaa_side_by_side_are_two_requests(story):
    resolver = Resolver()
    four, _ = resolver.ask(0, 1), resolver.ask(0.1, 2, kind=AAAA)
    resolver.answer(20, four, NXDOMAIN)
    resolver.answer(1030, resolver.ask(1000, 2, kind=AAAA))
    assert story(resolver) == ["0, ack 20", "0.1, timeout 1000", "1000 repeats 1, ack 1030"]


def test_a_resend_to_another_server_and_a_late_answer_from_the_first(story, read):
    resolver = Resolver()
    resolver.answer(1300, resolver.ask(0))
    resolver.answer(1020, resolver.ask(1000, port=4001, server=SECOND, name="SeCrEt.example"))
    assert story(resolver) == ["0, timeout 1000, ack 1300", "1000 repeats 0, ack 1020"]
    reading = read(pcap(resolver.packets))
    assert reading.capture.trace.servers == ("10.0.0.53:53", "10.0.0.54:53")
    assert reading.of(Event.TX).server.tolist() == [0, 1]


def test_a_late_answer_on_the_same_socket_ends_the_request(story):
    resolver = Resolver()
    resolver.answer(1300, resolver.ask(0))
    resolver.answer(2300, resolver.ask(1000))
    assert story(resolver) == ["0, timeout 1000, ack 1300", "1000 repeats 0, ack 1300"]


@pytest.mark.parametrize("code", [SERVFAIL, REFUSED, None])
@pytest.mark.parametrize("number", [1, 2])
def test_an_error_fails_the_attempt(story, code, number):
    resolver = Resolver()
    query = resolver.ask(0)
    resolver.answer(2, query, code) if code else resolver.bounce(2, query)
    resolver.answer(30, resolver.ask(2.5, number, 4001, SECOND))
    assert story(resolver) == ["0, fail 2", "2.5 repeats 0, ack 30"]


def test_a_query_that_is_never_answered_times_out_unless_the_capture_ends_first(story):
    resolver = Resolver()
    for ms, number in ((0, 1), (1000, 1), (5000, 2)):
        resolver.ask(ms, number)
    assert story(resolver) == ["0, timeout 1000", "1000 repeats 0, timeout 2000", "5000"]


def test_a_timer_that_no_resend_shows_is_said_to_be_a_guess(read):
    resolver = Resolver()
    resolver.ask(0)
    resolver.answer(9020, resolver.ask(9000, 2, name="other.example"))
    reading = read(pcap(resolver.packets))
    assert (reading.timers, reading.capture.trace.metadata["unknown_timers"]) == ([5000], [HOST])
    assert "the timer is not known" in reading.warnings


def test_an_answer_to_a_closed_socket_came_too_late(story):
    resolver = Resolver("fd00::1")
    resolver.ask(0, server=("fd00::53", 53))
    resolver.bounce(2500.1, resolver.answer(2500, resolver.ask(1000, port=4001, server=("fd00::53", 53))))
    assert story(resolver) == ["0, timeout 1000", "1000 repeats 0, timeout 2000, ack 2500"]


def test_a_query_sent_to_all_servers_at_once_is_one_attempt(story):
    resolver = Resolver()
    one, other = resolver.ask(0), resolver.ask(0.1, server=SECOND)
    resolver.answer(5, one, REFUSED), resolver.answer(20, other)
    assert story(resolver) == ["0, ack 20"]


def test_a_query_sent_twice_at_once_waited_for_no_timer(story):
    resolver = Resolver()
    resolver.ask(0)
    resolver.answer(20, resolver.ask(0))
    assert story(resolver) == ["0, ack 20"]


def test_an_answer_whose_later_fragments_were_lost_is_no_answer(story):
    resolver = Resolver()
    for ms in (0, 1000):
        resolver.answer(ms + 20, resolver.ask(ms), missing=900, fragment=0x2000)
    assert story(resolver) == ["0, timeout 1000", "1000 repeats 0, ack 1020"]


def test_a_steady_poll_that_loses_queries_has_no_resends(story):
    resolver = Resolver()
    for number in range(40):
        query = resolver.ask(1000 * number, number, 4000 + number)
        if number % 7 != 3:
            resolver.answer(query.ms + 20, query)
    assert not any("repeats" in line for line in story(resolver))


@pytest.mark.parametrize("new_ids", [False, True])
def test_resends_are_told_from_other_lookups_of_a_popular_name(read, new_ids):
    resolver, rng, ms, lost = Resolver(), random.Random(1), 0.0, 0
    for number in range(1000):
        query = resolver.ask(ms := ms + rng.expovariate(1 / 50), number, 4000 + number)
        if rng.random() < 0.05:
            query, lost = (
                resolver.ask(ms + 2000 + rng.random(), number + 5000 * new_ids, 9000 + number),
                lost + 1,
            )
        resolver.answer(query.ms + rng.uniform(5, 30), query)
    reading = read(pcap(resolver.packets))
    assert (reading.of(Event.TX).retry_of != NO_SEQ).sum() == lost
    assert reading.timers == pytest.approx([2000] * lost, abs=20)


@pytest.mark.parametrize("change", ["mirror", "router", "nat"])
def test_a_message_seen_twice_is_one(read, change):
    def again(packet):
        copy = replace(packet, ms=packet.ms + 0.05, ttl=64 - (change != "mirror"))
        end = "source" if packet.source[0] == HOST else "target"
        return replace(copy, **{end: ("192.0.2.1", 4000)}) if change == "nat" else copy

    reading = read(pcap([each for packet in troubled().packets for each in (packet, again(packet))]))
    assert (reading.nodes, len(reading.sizes), reading.timers) == ((HOST,), 12, [1000, 1000])
    assert reading.skipped == {"DNS messages that were captured twice": 22}


def test_flow_picks_clients_and_servers(read):
    content = pcap(together(troubled(), troubled("10.0.0.2", SECOND)))
    assert read(content).nodes == (HOST, "10.0.0.2")
    assert read(content, flows=("10.0.0.54",)).nodes == ("10.0.0.2",)


def test_a_capture_with_tcp_too_says_how_to_get_its_dns(cli, read, tmp_path):
    path = save(tmp_path / "both", pcap(together(eventful(), troubled())))
    reading = read(path.read_bytes())
    assert reading.nodes == (FLOW,)
    assert "(DNS: 22)" in reading.warnings
    assert "--model requests or --format dns" in reading.warnings
    for flags in (("--model", "requests"), ("--format", "dns")):
        result = json.loads(cli("analyze", path, "--no-replay", "--json", *flags).out)
        assert (result["requests"]["count"], result["requests"]["timeouts"]) == (10, 2)


def test_no_name_reaches_a_report_or_a_trace(cli, tmp_path):
    path, converted = save(tmp_path / "dns", pcap(troubled().packets)), tmp_path / "dns.parquet"
    said = cli("convert", path, "-o", converted).out + cli("analyze", path, "--json").out
    assert b"secret" not in said.encode() + converted.read_bytes()
    assert counts(converted) == (10, 12, 2, 0.02)


def test_what_is_not_dns_is_refused_by_name(read):
    multicast = Resolver().ask(0, port=5353, server=("224.0.0.251", 5353))
    with pytest.raises(InputError, match=r"no TCP or UDP .*UDP: 1, mDNS: 1"):
        read(pcap([multicast, udp(1, (HOST, 9), (HOST, 7), bytes(40))]))
    with pytest.raises(InputError, match=r"no DNS over UDP"):
        read(eventful(), format="dns")


def test_too_many_messages(read, monkeypatch):
    monkeypatch.setattr(recording, "MOST_MESSAGES", 5)
    with pytest.raises(InputError, match="more DNS messages than the limit of 5"):
        read(pcap(troubled().packets))
