"""CoAP, SIP, KCP and TFTP are read as packet logs."""

import random
from dataclasses import replace
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

import analyzer
from analyzer.support.errors import InputError
from analyzer.trace.rows import NO_SEQ, Event
from tests.importers.capture.build import pcap, together
from tests.importers.capture.lookups import Resolver
from tests.importers.capture.messages import (
    RECEIVER,
    SENDER,
    SPEECH,
    Talk,
    coap_ack,
    con,
    kcp_ack,
    push,
    sip,
    steady,
)
from tests.importers.capture.reading import save

each_protocol = pytest.mark.parametrize("protocol", SPEECH)


def counts(reading):
    return len(reading.sizes), reading.timers, len(reading.of(Event.ACK).seq)


@each_protocol
@pytest.mark.parametrize("ends", [{}, {"sender": ("fd00::7", 4000), "receiver": "fd00::8"}])
def test_a_protocol_is_found_on_an_unusual_port(read, protocol, ends):
    reading = read(pcap(steady(protocol, **ends).packets))
    assert counts(reading) == (21, [500], 20)
    assert reading.acked[3:5] == [None, 3520]
    assert reading.nodes == ("fd00::7" if ends else SENDER,)
    assert (reading.capture.trace.metadata["source_format"], reading.warnings) == (protocol, "")


@each_protocol
@pytest.mark.parametrize("numbers", [range(2**32 - 10, 2**32 + 10), [*range(15), *range(5)]])
def test_ids_that_wrap_or_are_used_again_are_new_messages(read, protocol, numbers):
    assert counts(read(pcap(steady(protocol, numbers=numbers).packets))) == (21, [500], 20)


@pytest.mark.parametrize("protocol", ["CoAP", "KCP", "TFTP"])
def test_a_sender_that_starts_its_ids_again_soon(read, protocol):
    assert counts(read(pcap(steady(protocol, numbers=[*range(5)] * 4).packets))) == (21, [500], 20)


def test_an_unanswered_id_with_other_content_is_a_new_message(story):
    talk = Talk(5683).send(0, con(1, b"a")).send(2000, con(1, b"b")).reply(2020, coap_ack(1))
    assert story(talk) == ["0", "2000, ack 2020"]


@each_protocol
@pytest.mark.parametrize("host", [SENDER, RECEIVER])
def test_one_direction_is_refused_with_the_cause(read, protocol, host):
    with pytest.raises(InputError, match="saw only one direction") as refusal:
        read(pcap([packet for packet in steady(protocol).packets if packet.source[0] == host]))
    assert protocol in str(refusal.value)


@each_protocol
@pytest.mark.parametrize("kept", [0, 2, 10, 24, 86])
def test_cut_payloads_give_the_right_answer_or_the_cause(read, protocol, kept):
    content = pcap(steady(protocol).packets, snap=42 + kept)
    if kept >= {"CoAP": 4, "TFTP": 4, "KCP": 24, "SIP": 200}[protocol]:
        assert read(content).sizes == read(pcap(steady(protocol).packets)).sizes
        assert counts(read(content)) == (21, [500], 20)
    else:
        with pytest.raises(InputError, match=r"cut off.*tcpdump -s 0"):
            read(content)


@each_protocol
@pytest.mark.parametrize("change", ["mirror", "nat"])
def test_a_datagram_seen_twice_is_one(read, protocol, change):
    def again(packet):
        copy = replace(packet, ms=packet.ms + 0.05, ttl=64 - (change == "nat"))
        end = "source" if packet.source[0] == SENDER else "target"
        return replace(copy, **{end: ("192.0.2.1", 4000)}) if change == "nat" else copy

    def sightings(packet):  # An answer passes NAT the other way.
        return (
            (packet, again(packet))
            if packet.source[0] == SENDER
            else (replace(packet, ms=packet.ms + 0.1), again(packet))
        )

    reading = read(
        pcap(
            sorted(
                (seen for packet in steady(protocol).packets for seen in sightings(packet)),
                key=lambda seen: seen.ms,
            )
        )
    )
    assert (reading.nodes, counts(reading)) == ((SENDER,), (21, [500], 20))


@each_protocol
def test_no_payload_reaches_a_report_or_a_trace(cli, tmp_path, protocol):
    path, converted = save(tmp_path / "input", pcap(steady(protocol).packets)), tmp_path / "out.parquet"
    said = (
        cli("convert", path, "-o", converted, "--json").out
        + cli("analyze", path, "--json", "--no-replay").out
    )
    assert SENDER in said
    assert "secret" not in said + str(pq.read_table(converted).to_pylist()) + str(
        pq.read_metadata(converted).metadata
    )


def test_the_kth_answer_is_for_the_kth_copy(story):
    talk = Talk(5683).send(0, con(1)).send(700, con(1)).reply(800, coap_ack(1)).reply(1500, coap_ack(1))
    assert story(talk) == ["0, timeout 700, ack 800", "700 repeats 0, ack 1500"]


def test_a_queue_that_drops_shows_by_its_order_which_copy_was_answered(read):
    """The round trip grows past three timers, a third of the copies are lost, and repeats get no answer."""
    talk, rng, answered = Talk(5060), random.Random(1), {}
    for call in range(400):
        answer = None
        for wait in (0, 500, 1500, 3500):
            ms = 37 * call + wait
            if answer is None or ms < answer:
                talk.send(ms, sip("INVITE", call))
                if answer is None and rng.random() > 0.33:
                    answer = answered[ms] = round(ms + min(20 + ms / 4, 2000), 1)
                    talk.reply(answer, sip("INVITE", call, 200))
    reading = read(pcap(talk.packets))
    found = {ms: acked for ms, acked in zip(reading.ms(Event.TX), reading.acked, strict=True) if acked}
    assert len(found.items() & answered.items()) > 0.99 * len(answered)


@pytest.mark.parametrize("compact", [False, True])
def test_a_call(story, read, compact):
    talk = Talk(5060)
    for ms, method, status in [
        (0, "INVITE", None),
        (500, "INVITE", None),
        (520, "INVITE", 180),
        (530, "INVITE", 200),
        (540, "ACK", None),
        (1030, "INVITE", 200),
        (2520, "BYE", None),
        (2540, "BYE", 200),
    ]:
        (talk.reply if status else talk.send)(ms, sip(method, status=status, compact=compact))
    assert story(talk) == ["0, timeout 500", "500 repeats 0, ack 520", "540", "2520, ack 2540"]
    trace = read(pcap(talk.packets)).capture.trace
    kinds = trace.metadata["messages"]
    assert trace.endpoints == ("ACK", "BYE", "INVITE")
    assert kinds["ACK"] == {"answered": False, "follows": "INVITE"}
    assert (kinds["BYE"]["follows"], kinds["BYE"]["cap"]) == ("INVITE", 4)
    assert "follows" not in kinds["INVITE"]


def test_kcp_names_the_copy_and_covers_lost_acks(story):
    talk = (
        Talk(9).send(0, push(0, 0) + push(1, 0)).send(200, push(1, 200)).reply(250, kcp_ack(1, 0, awaited=2))
    )
    assert story(talk) == ["0, ack 250", "0, timeout 200, ack 250", "200 repeats 1"]


def test_an_icmp_error_answers_no_message(story):
    talk = Talk(5683).send(0, con(1)).send(2000, con(1)).reply(2020, coap_ack(1))
    errors = Resolver(SENDER)
    errors.bounce(10, talk.packets[0])
    assert story(SimpleNamespace(packets=together(talk, errors))) == [
        "0, timeout 2000",
        "2000 repeats 0, ack 2020",
    ]


def test_kcp_segments_that_the_capture_cut_off(read):
    talk = Talk(9)
    for number in range(6):
        talk.send(number, push(number, number))
    talk.reply(30, b"".join(kcp_ack(number, number, awaited=6) for number in range(6)))
    assert read(pcap(talk.packets, snap=96)).acked == [30] * 6
    with pytest.raises(InputError, match="1 of 8 KCP datagrams were cut off"):
        read(pcap(talk.send(40, push(6, 40) + push(7, 40)).packets, snap=96))


def test_each_of_a_hosts_kcp_sessions_is_a_node(read):
    content = pcap(together(steady("KCP"), steady("KCP", sender=(SENDER, 4001))))
    assert read(content).nodes == tuple(f"{SENDER}:{port}>{RECEIVER}:7777" for port in (4000, 4001))
    assert read(content, group="host").nodes == (SENDER,)


def with_timer(port, timer):
    """A SIP client whose every fourth request is lost, and resent after `timer`."""
    talk = Talk(5060, sender=(SENDER, port))
    for call in range(port, port + 16):
        ms = 3000 * (call - port) + port % 100
        if call % 4 == 0:
            talk.send(ms, sip("OPTIONS", call))
            ms += timer
        talk.send(ms, sip("OPTIONS", call)).reply(ms + 20, sip("OPTIONS", call, 200))
    return talk


def test_senders_that_share_an_address_are_told_apart_by_their_timers(read):
    assert read(pcap(together(with_timer(4000, 500), with_timer(4020, 500)))).nodes == (SENDER,)
    unlike = pcap(together(with_timer(4000, 500), with_timer(4020, 1000)))
    assert read(unlike).nodes == tuple(f"{SENDER}:{port}>{RECEIVER}:5060" for port in (4000, 4020))
    assert read(unlike, flows="4020").timers == [1000] * 4
    assert read(unlike, group="host").nodes == (SENDER,)


@pytest.mark.parametrize(("source", "doubted"), [(SENDER, True), ("10.0.0.99", False)])
def test_rtp_from_the_senders_of_sip_lowers_the_verdict(tmp_path, source, doubted):
    rtp = Talk(20_000, sender=(source, 20_002))
    for ms in range(0, 2000, 20):
        rtp.send(ms, b"\x80" + bytes(171))
    path = save(tmp_path / "calls", pcap(together(with_timer(4000, 500), rtp)))
    reasons = analyzer.analyze(path, replay=False).verdict.reasons
    assert any("bytes are not SIP" in reason for reason in reasons) == doubted


def test_frames_that_are_left_out_are_warned_of_once(cli, tmp_path):
    path = save(tmp_path / "input", pcap(together(steady("KCP"), Talk(9).send(0, b"stray"))))
    assert cli("convert", path, "-o", tmp_path / "out.parquet").err.count("not KCP") == 1


def test_messages_that_go_both_ways_can_be_told_apart_as_the_warning_says(read):
    content = pcap(together(steady("SIP"), steady("SIP", sender=(RECEIVER, 4000), receiver=SENDER)))
    assert f"--flow '{SENDER}:*>*'" in read(content).warnings
    picked = read(content, flows=f"{SENDER}:*>*")
    assert (picked.nodes, picked.warnings) == ((SENDER,), "")


def test_a_capture_at_the_receiver_is_said_to_be(read):
    talk = Talk(5683).send(0, con(1)).reply(1, coap_ack(1)).send(2500, con(1)).reply(2501, coap_ack(1))
    reading = read(pcap(talk.packets))
    assert reading.of(Event.TX).retry_of.tolist() == [NO_SEQ, 0]
    assert "Capture at the senders" in reading.warnings


def test_coap_that_awaits_no_answer_has_no_timeout(read):
    with pytest.raises(InputError, match="none of the 2 CoAP datagrams awaits an answer"):
        read(Talk(5683).send(0, con(1, kind=1)).send(10, con(2, kind=1)).packets)
