"""Timelines that a reader can follow. Times are milliseconds, and the round trip is 50 unless shown."""

from dataclasses import replace

import pytest

from analyzer.importers.capture import clock, frames
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event
from tests.importers.capture.build import ACK, FIN, FLOW, RST, SYN, Connection, eventful, together


def opened(**choices):
    return Connection(**choices).open()


class TestAcks:
    def test_a_cumulative_ack_answers_all_below_it(self, read):
        assert read(opened().send(0, 0, 1, 2, 3).ack(50, 2).ack(60, 3)).acked == [50, 50, 60, None]

    def test_a_segment_is_answered_by_the_ack_of_its_last_byte(self, read):
        assert read(opened().send(0, 0).ack(50, 0.5).ack(60, 1)).acked == [60]

    def test_sack_answers_above_a_hole_and_only_once(self, read):
        timeline = opened().send(0, 0, 1, 2, 3).ack(50, 0, (1, 2)).ack(51, 0, (3, 4), (1, 2)).ack(60, 4)
        reading = read(timeline)
        assert reading.acked == [60, 50, 60, 51]
        assert len(reading.ms(Event.ACK)) == 4

    def test_a_reset_acknowledges_nothing(self, read):
        assert read(opened().send(0, 0).ack(50, 1, flags=RST | ACK)).acked == [None]

    def test_data_on_a_syn_and_on_a_fin(self, read):
        timeline = Connection().send(0, -0.001, flags=SYN).ack(50, 1).send(60, 1, flags=FIN | ACK)
        reading = read(timeline.ack(110, 2.001))
        assert (reading.acked, reading.causes, reading.warnings) == ([50, 110], [], "")

    @pytest.mark.parametrize("first_seq", [2**32 - 1, 2**32 - 1500, 2**32 - 4500, 2**31 - 1500])
    def test_sequence_numbers_wrap(self, read, first_seq):
        wrapped, plain = read(eventful(first_seq=first_seq)), read(eventful())
        assert (wrapped.acked, wrapped.causes, wrapped.nodes) == (plain.acked, plain.causes, (FLOW,))

    def test_a_flow_longer_than_the_sequence_space(self, read):
        timeline = opened()
        for step in range(12):
            timeline.send(100 * step, 500_000 * step).ack(100 * step + 50, 500_000 * step + 1)
        reading = read(timeline)
        assert (reading.nodes, reading.causes) == ((FLOW,), [])
        assert reading.acked == [100 * step + 50 for step in range(12)]


class TestConnections:
    def test_a_start_in_mid_connection(self, read):
        reading = read(Connection().ack(0, 3).send(1, 8, 9).ack(20, 6).ack(51, 10))
        assert (reading.acked, reading.causes, reading.warnings) == ([51, 51], [], "")

    @pytest.mark.parametrize("first_seq", [7000, 900_000])
    def test_ports_used_again_make_a_new_node(self, read, first_seq):
        first = opened().send(0, 0).ack(50, 1).send(60, 1, size=0, flags=FIN | ACK)
        second = Connection(first_seq=first_seq).open(1000, 1050, 1050).send(1100, 0).ack(1150, 1)
        reading = read(together(first, second))
        assert (reading.nodes, reading.causes, reading.acked) == ((FLOW, FLOW + "#2"), [], [50, 1150])

    def test_a_repeated_syn_is_the_same_connection_and_is_counted(self, read):
        reading = read(Connection().send(-1100, -0.001, size=0, flags=SYN).open().send(0, 0).ack(50, 1))
        assert (reading.nodes, reading.timers) == ((FLOW,), [])
        assert reading.waits == [("syn", 1000)]

    def test_each_direction_is_a_node(self, read):
        reading = read(opened().send(0, 0).ack(50, 1, size=300))
        assert (reading.nodes, reading.sizes) == ((FLOW, "10.0.0.2:80>10.0.0.1:5000"), [1000, 300])


class TestCauses:
    def test_duplicate_acks_prompt_a_fast_retransmit(self, read):
        timeline = opened(sack=False).send(0, 0, 1, 2, 3).ack(50, 0).ack(51, 0).ack(52, 0)
        reading = read(timeline.send(52.1, 0).ack(102, 4))
        assert (reading.causes, reading.timers) == (["fast"], [])
        assert reading.acked == [None, 102, 102, 102, 102]
        assert reading.of(Event.TX).retry_of.tolist() == [NO_SEQ] * 4 + [0]

    def test_a_partial_ack_prompts_another(self, read):
        timeline = opened(sack=False).send(0, 0, 1, 2, 3, 4).ack(50, 0).ack(51, 0).ack(52, 0).send(52.1, 0)
        assert read(timeline.ack(102, 1).send(102.1, 1).ack(152, 5)).causes == ["fast", "fast"]

    def test_a_resend_after_the_reordering_window_is_fast(self, read):
        assert read(opened().send(0, 0, 1).ack(50, 0, (1, 2)).send(63, 0).ack(113, 2)).causes == ["fast"]

    def test_a_silence_ends_in_a_timeout_and_the_rest_is_recovery(self, read):
        timeline = opened(stamps=True).send(0, 0, 1, 2).send(250, 0).ack(300, 1).send(300.1, 1, 2)
        reading = read(timeline.ack(350, 3))
        assert (reading.causes, reading.timers) == (["timeout", "recovery", "recovery"], [250])

    def test_each_ack_restarts_the_timer(self, read):
        assert read(opened().send(0, 0, 1, 2).ack(80, 1).send(330, 1)).timers == [250]

    def test_the_timer_backs_off(self, read):
        reading = read(opened().send(0, 0, 1).send(250, 0).send(750, 0).send(1750, 0))
        assert reading.timers == [250, 500, 1000]
        assert reading.of(Event.TIMEOUT).seq.tolist() == [0, 2, 3]

    def test_a_lost_fast_retransmit_waits_for_the_timer(self, read):
        timeline = opened(stamps=True).send(0, 0, 1, 2, 3).ack(50, 0, (1, 4)).send(50.1, 0).send(300.1, 0)
        reading = read(timeline.ack(350, 4))
        assert (reading.causes, reading.timers) == (["fast", "timeout"], [250])

    @pytest.mark.parametrize(("earlier", "cause"), [(3, "fast"), (12, "timeout")])
    def test_a_host_that_has_shown_short_timers_needs_less_evidence_of_another(self, read, earlier, cause):
        timeline = opened(stamps=True, sack=False)
        for number in range(earlier):
            timeline.send(200 * number, number).send(200 * number + 100, number)
            timeline.ack(200 * number + 150, number + 1)
        timeline.send(5000, earlier, earlier + 1).ack(5050, earlier).send(5100, earlier)
        assert read(timeline.ack(5150, earlier + 2)).causes == ["timeout"] * earlier + [cause]

    def test_a_loss_probe_resends_the_last_segment_and_restarts_the_timer(self, read):
        reading = read(opened(stamps=True).send(0, 0, 1).send(100, 1).send(350, 0).ack(400, 2))
        assert (reading.causes, reading.timers) == (["probe", "timeout"], [250])

    def test_a_loss_probe_of_new_data_restarts_the_timer(self, read):
        assert read(opened().send(0, 0, 1).send(100, 2).send(350, 0)).timers == [250]

    @pytest.mark.parametrize(("second", "causes"), [(550, ["probe", "timeout"]), (900, ["timeout"] * 2)])
    def test_a_lone_segment_was_probed_if_the_timer_did_not_double(self, read, second, causes):
        timeline = opened(stamps=True).send(0, 0).send(300, 0).send(second, 0).ack(second + 50, 1)
        assert read(timeline).causes == causes

    def test_keep_alives_are_not_retransmissions(self, read):
        timeline = opened().send(0, 0).ack(50, 1)
        reading = read(timeline.send(10_000, 0.999, size=1).ack(10_050, 1).send(20_000, 0.999, size=1))
        assert (reading.causes, reading.timers) == (["keep_alive"] * 2, [])
        assert set(reading.of(Event.TX).retry_of) == {NO_SEQ}

    def test_probes_of_a_closed_window_are_keep_alives(self, read):
        timeline = opened().send(0, 0).ack(50, 1, window=0).send(300, 1, size=1).ack(350, 1, window=0)
        reading = read(timeline.send(900, 1, size=1).ack(950, 1).send(951, 1).ack(1001, 2))
        assert (reading.causes, reading.timers, reading.acked[-1]) == (["keep_alive"] * 2, [], 1001)

    def test_data_that_a_closed_window_refused_is_offered_again_without_a_timeout(self, read):
        reading = read(opened().send(0, 0, 1).ack(50, 1, window=0).send(300, 1))
        assert (reading.causes, reading.timers) == (["keep_alive"], [])

    def test_resends_that_waited_in_a_queue_are_not_timeouts(self, read):
        """The echoes show that the sender's segments take 30 ms to reach the capture point."""
        timeline = Connection(stamps=True).open(-100, -99.5, -99).send(0, 0).ack(0.5, 1)
        timeline.send(15, 1, echo=-99.5).send(30, 2, echo=-99.5).send(31, 3).ack(31.5, 1, (3, 4))
        timeline.send(61, 1).ack(61.5, 2, (3, 4)).send(91, 2).ack(91.5, 4)
        assert read(timeline).causes == ["fast", "fast"]


class TestWhichCopyArrived:
    """Segment 0 times out. The timeout was spurious if the first copy gets the ACK."""

    def timed_out(self, **choices):
        return opened(**choices).send(0, 0, 1).send(250, 0)

    @pytest.mark.parametrize(("echo", "first_copy"), [(0, 300), (250, None)])
    def test_the_timestamp_echo_tells(self, read, echo, first_copy):
        reading = read(self.timed_out(stamps=True).ack(300, 2, echo=echo))
        assert (reading.causes, reading.acked[0]) == (["timeout"], first_copy)

    @pytest.mark.parametrize("blocks", [[(0, 1)], [(0, 1), (0, 2)]])
    def test_a_dsack_shows_that_both_arrived(self, read, blocks):
        reading = read(self.timed_out().ack(300, 2).ack(310, 2, *blocks))
        assert (reading.causes, reading.acked) == (["timeout"], [300, 300, 300])

    def test_a_dsack_on_the_first_ack_shows_that_the_acks_were_lost(self, read):
        reading = read(self.timed_out().ack(300, 2, (0, 1)))
        assert (reading.causes, reading.acked[0]) == (["timeout"], None)

    def test_an_ack_too_soon_for_the_resend_is_for_the_first_copy(self, read):
        assert read(self.timed_out().ack(255, 2)).acked[0] == 255

    def test_the_old_flight_arriving_by_itself_shows_a_stall(self, read):
        assert read(self.timed_out().ack(300, 1).ack(301, 2)).acked[0] == 300

    def test_a_later_segment_that_arrived_first_shows_a_loss(self, read):
        reading = read(opened().send(0, 0, 1).ack(50, 0, (1, 2)).send(300, 0).ack(350, 2))
        assert (reading.causes, reading.acked) == (["timeout"], [None, 50, 350])

    def test_without_evidence_it_is_ambiguous(self, read):
        assert read(self.timed_out().ack(300, 2)).causes == ["ambiguous"]


class TestDuplicates:
    @pytest.mark.parametrize(("later", "ttl"), [(0.005, 64), (4, 63)], ids=["mirror port", "both sides"])
    @pytest.mark.parametrize("ends", [(), (("::1", 1), ("::2", 2))], ids=["v4", "v6"])
    def test_frames_seen_twice_are_not_retransmissions(self, read, later, ttl, ends):
        packets = eventful(*ends).packets
        copies = [  # The far side of a router sees the ACKs first, and with a higher TTL.
            replace(packet, ms=packet.ms + later, ttl=ttl)
            if packet.source == packets[0].source or ttl == 64
            else replace(packet, ms=packet.ms - later, ttl=65)
            for packet in packets
        ]
        reading, plain = read(sorted(packets + copies, key=lambda packet: packet.ms)), read(packets)
        assert (reading.causes, reading.acked, reading.timers) == (plain.causes, plain.acked, plain.timers)
        assert (reading.capture.duplicates, len(reading.nodes)) == (9, 1)
        assert "9 segments had been captured before" in reading.warnings

    def test_slices_of_an_offloaded_segment_on_a_second_interface(self, read):
        timeline = (
            opened().send(0, 0, size=3000).send(0.05, 0, ttl=63, ip_id=103).send(0.06, 1, ttl=63, ip_id=104)
        )
        reading = read(timeline.ack(50, 3))
        assert (reading.sizes, reading.capture.duplicates) == ([3000], 2)

    def test_a_real_resend_with_a_constant_ip_id_is_kept(self, read):
        reading = read(opened().send(0, 0, 1, ip_id=0).send(250, 0, ip_id=0))
        assert (reading.timers, reading.capture.duplicates) == ([250], 0)


class TestPlaceOfCapture:
    def test_at_the_sender_there_is_no_warning(self, read):
        reading = read(eventful())
        assert (reading.warnings, reading.capture.trace.metadata) == ("", {"protocol": "tcp"})

    def test_the_handshake_shows_a_distant_sender(self, read):
        reading = read(Connection().open(-100, -99.9, -50).send(0, 0).ack(0.1, 1))
        assert "near the receiver of 1 of 1 flow" in reading.warnings
        assert reading.capture.trace.metadata["distant_hosts"] == ["10.0.0.1"]

    def test_without_a_handshake_the_echoes_show_it(self, read):
        timeline = Connection(stamps=True)
        for number in range(20):
            timeline.send(10 * number, number, echo=10 * number - 50).ack(10 * number + 0.1, number + 1)
        assert "near the receiver" in read(timeline).warnings

    def test_losses_before_the_capture_point_show_it(self, read):
        timeline = Connection()
        for first in range(0, 24, 2):
            timeline.send(50 * first, first + 1).ack(50 * first + 1, first)
            timeline.send(50 * first + 50, first).ack(50 * first + 51, first + 2)
        assert "near the receiver" in read(timeline).warnings

    def test_a_sender_that_pauses_is_not_distant(self, read):
        timeline = Connection(stamps=True)
        for number in range(20):
            timeline.send(500 * number, number).ack(500 * number + 1, number + 1)
        assert read(timeline).warnings == ""

    def test_one_direction(self, read):
        reading = read([packet for packet in eventful().packets if packet.source[1] == 5000])
        assert "only one direction of 1 of 1 flow" in reading.warnings
        assert reading.acked == [None] * 9
        assert "timeout" not in reading.causes

    def test_a_segment_that_fills_a_gap_is_not_a_retransmission(self, read):
        reading = read(opened().send(0, 0, 2).send(5, 1).ack(55, 3))
        assert (reading.causes, reading.acked) == ([], [55] * 3)
        assert "1 segment filled a gap" in reading.warnings
        assert "had not seen" not in reading.warnings

    @pytest.mark.parametrize("seen", [(0, 3), (0, 1)], ids=["in mid-flight", "at the end"])
    def test_packets_that_the_capture_dropped_are_counted(self, read, seen):
        assert (
            "ACKs covered 2 kB that the capture had not seen"
            in read(opened().send(0, *seen).ack(50, 4)).warnings
        )

    def test_an_ack_stamped_just_before_its_data_is_no_drop(self, read):
        assert read(opened().send(0, 0).ack(50, 2).send(51, 1).send(60, 2).ack(110, 3)).warnings == ""


@pytest.mark.parametrize("batch", [300, 5000])
def test_small_batches_give_the_same_rows(read, monkeypatch, batch):
    """Old pieces are forgotten and the rest are moved, while some are in flight."""
    timelines = [opened(client=("10.0.0.1", port), stamps=True) for port in (1, 2)]
    for timeline in timelines:
        for first in range(0, 1200, 30):
            timeline.send(10 * first, *range(first, first + 30)).ack(
                10 * first + 50, first, (first + 1, first + 30)
            )
            timeline.send(10 * first + 51, first).ack(10 * first + 101, first + 30)
    whole = read(together(*timelines))
    monkeypatch.setattr(frames, "CHUNK_BYTES", batch)
    monkeypatch.setattr(clock, "WINDOW", 1)
    parts = read(together(*timelines))
    assert (parts.acked, parts.causes, parts.warnings) == (whole.acked, ["fast"] * 80, "")


class TestTheKernelsRules:
    def test_racks_timer_on_a_short_path_is_no_timeout(self, read):
        timeline = Connection().open(-10, -9.8, -9.8).send(0, 0, 1).ack(0.3, 0, (1, 2)).send(11, 0)
        assert read(timeline.ack(11.2, 2)).causes == ["fast"]

    def test_a_bare_fin_as_the_probe_restarts_the_timer(self, read):
        timeline = opened(stamps=True).send(0, 0)
        for ms in (0.1, 100):
            timeline.send(ms, 1, size=0, flags=FIN | ACK)
        reading = read(timeline.send(350, 0).ack(400, 1.001))
        assert (reading.timers, reading.waits) == ([250], [("probe", 100)])

    def test_a_fin_alone_times_out_apart(self, read):
        timeline = opened(sack=False).send(0, 0).ack(50, 1)
        for ms in (60, 310, 810):
            timeline.send(ms, 1, size=0, flags=FIN | ACK)
        assert (read(timeline).timers, read(timeline).waits) == ([], [("fin", 250), ("fin", 500)])

    def test_no_second_probe_is_sent_until_an_ack_passes_the_first(self, read):
        timeline = opened(stamps=True).send(0, 0, 1).send(100, 1).ack(150, 2)
        timeline.send(200, 2).send(700, 2).ack(750, 3).send(800, 3).ack(850, 4).send(900, 4).send(1150, 4)
        assert read(timeline.ack(1200, 5)).causes == ["probe", "timeout", "probe"]

    @pytest.mark.parametrize(
        ("flight", "resent", "acked", "why"),
        [
            ((0,), 150, 200, "delayed_ack"),
            ((0,), 400, 450, "ack_lost"),
            ((0, 1), 150, 200, "ack_lost"),
            ((0,), 400, 900, "none"),
        ],
        ids=["held back", "too long for that", "two segments draw an ACK", "a stall"],
    )
    def test_a_duplicate_reported_by_the_first_ack(self, read, flight, resent, acked, why):
        reading = read(opened().send(0, *flight).send(resent, 0).ack(acked, len(flight), (0, 1)))
        assert [Cause(each).name.lower() for each in reading.of(Event.TIMEOUT).cause] == [why]

    def test_a_syn_ack_that_answers_a_repeated_syn_is_no_timeout(self, read):
        timeline = Connection().open(-1100, -1099.9, -1000)
        again = [replace(packet, ms=packet.ms + 1000) for packet in timeline.packets[:2]]
        packets = [*timeline.packets[:2], *again, *Connection().send(0, 0).ack(50, 1, size=10).packets]
        assert [wait for wait in read(packets).waits if wait[0] == "syn"] == [("syn", 1000)]

    @pytest.mark.parametrize(("stamps", "cause"), [(True, "probe"), (False, "ambiguous")])
    def test_without_a_handshake_timestamps_suggest_linux_and_the_guess_is_counted(self, read, stamps, cause):
        reading = read(Connection(stamps=stamps).send(0, 0).ack(50, 1).send(100, 1).send(350, 1).ack(400, 2))
        assert (reading.causes, reading.capture.trace.metadata["guessed_resends"]) == ([cause], 1)
