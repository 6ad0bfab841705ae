"""The cases of `test_hard_captures`, built in code. Times are milliseconds."""

from dataclasses import replace

import pytest
from pytest import approx  # noqa: PT013

import analyzer
from tests.importers.capture.build import ACK, FIN, RST, SYN, Connection, together
from tests.importers.capture.reading import save


@pytest.fixture
def ask(tmp_path):
    return lambda content, question=analyzer.analyze, **choices: question(
        save(tmp_path / "capture", content), **choices
    )


def kinds(audit):
    return tuple(sum(cost.count) for cost in (audit.spurious, audit.needed, audit.unknown))


def more_waiting(result):
    return result.predicted.timer_wait - result.observed.timer_wait


def transfers(count, trip, trouble):
    """Connections of Linux, one after the other. `trouble` goes on from the ACK of the first segment."""
    made, now = [], 0
    for port in range(count):
        timeline = Connection(("10.0.0.1", 5000 + port), stamps=True).open(now, now + trip, now + trip)
        timeline.send(now + trip + 1, 0).ack(now + 2 * trip + 1, 1)
        trouble(timeline, now + 2 * trip + 2)
        made.append(timeline)
        now = timeline.packets[-1].ms + 20
    return together(*made)


def lost_acks(timeline, now):
    timeline.send(now, 1, 2, 3).send(now + 45, 3).send(now + 269, 1).ack(now + 289, 4, (1, 2), echo=now + 45)


def fin_probe(*waits):
    def trouble(timeline, now):
        timeline.send(now, 1)
        for ms in (0.1, 210):
            timeline.send(now + ms, 2, size=0, flags=FIN | ACK)
        now += 210
        for wait in waits:
            timeline.send(now := now + wait, 1, flags=FIN | ACK)
        timeline.ack(now + 100, 2.001, flags=FIN | ACK)

    return trouble


def calls(trouble, count=150):
    """Writes of one segment, acknowledged in 3 ms. Every tenth meets the trouble, which returns its end."""
    timeline, now = Connection(stamps=True).open(0, 0.1, 0.1, linux=True), 1
    for number in range(count):
        timeline.send(now, number)
        if number % 10 == 5:
            now = trouble(timeline, now, number)
        else:
            timeline.ack(now + 3, number + 1)
        now += 8
    return timeline


def lost_request(wait):
    def trouble(timeline, now, number):
        timeline.send(now + wait, number).ack(now + wait + 3, number + 1)
        return now + wait

    return trouble


def lone_segment(*resent):
    timeline = Connection().open(0, 20, 20).send(30, 0).ack(50, 1)
    for ms in (1000, *resent):
        timeline.send(ms, 1)
    return timeline


def test_an_ack_stamped_before_its_data_gives_no_sample(ask):
    timeline = Connection().open(0, 0.1, 0.1)
    for number in range(20):
        timeline.send(10 + number, number).ack(10 + number + (0.1 if number % 4 else -0.05), number + 1)
    found = ask(together(timeline))
    assert (found.counts.transmissions, found.counts.timeouts) == ((20,), (0,))
    assert (*found.audit.round_trip_mean, *found.audit.round_trip_max) == approx((1e-4, 1e-4))
    assert found.audit.delivered_bytes == (20_000,)


def test_timeouts_from_delayed_acks_do_not_lower_the_minimum(ask):
    timeline = Connection().open(0, 1, 1)
    for turn in range(12):
        now, first = 10 + 110 * turn, 7 * turn
        for pair in range(0, 6, 2):
            timeline.send(now + pair, first + pair, first + pair + 1).ack(now + pair + 1, first + pair + 2)
        timeline.send(now + 6, first + 6).send(now + 107, first + 6)
        timeline.ack(now + 108, first + 7, (first + 6, first + 7))
    found = ask(timeline, current_min_timeout="100ms")
    assert (found.counts.transmissions, kinds(found.audit)) == ((96,), (12, 0, 0))
    assert found.audit.recommended_min_timeout > 0.2


def test_timeouts_after_lost_acks_were_needed_and_wait_longer_for_a_longer_minimum(ask):
    packets = transfers(12, 20, lost_acks)
    audit = ask(packets).audit
    assert (kinds(audit), audit.ack_lost_timeouts, sum(audit.resends["probe"])) == ((0, 12, 0), 12, 12)
    assert audit.recommended_min_timeout <= 0.2
    found = ask(packets, analyzer.whatif, min_timeout="300ms")
    assert (found.predicted.timeouts, more_waiting(found)) == (12, approx(1.2, rel=0.05))


def test_a_bare_fin_as_the_probe_restarts_the_timer(ask):
    found = ask(transfers(10, 100, fin_probe(305)), analyzer.whatif, min_timeout="400ms")
    assert (found.predicted.timeouts, more_waiting(found)) == (10, approx(2, rel=0.05))


def test_timeouts_after_a_bare_fin_fit_the_minimum(ask):
    found = ask(transfers(10, 100, fin_probe(320, 640)))
    assert (sum(found.counts.timeouts), found.audit.fin_probes) == (20, 10)
    assert (found.audit.timer, found.verdict.level) == (approx((0.32,) * 10), "trusted")


def test_resends_of_acknowledged_data_do_not_block_the_advice(ask):
    def lost_ack(timeline, now, number):
        if number % 40 != 15:
            return lost_request(207)(timeline, now, number)
        timeline.ack(now + 3, number + 1).send(now + 207, number, echo=now - 5)
        timeline.ack(now + 210, number + 1, (number, number + 1))
        return now + 207

    audit = ask(calls(lost_ack)).audit
    assert (kinds(audit), audit.lone_probes.needed) == ((0, 0, 0), 15)
    assert audit.recommended_min_timeout < 0.2


def test_lone_resends_are_probes_whose_timer_the_minimum_sets(ask):
    found = ask(calls(lost_request(207)))
    assert (found.audit.lone_probes.count, found.audit.lone_probes.wait) == (15, approx(15 * 0.207))
    assert "cannot tell" in found.verdict.reasons[0]
    rerun = ask(calls(lost_request(807)), current_min_timeout="800ms")
    found = ask(calls(lost_request(207)), analyzer.whatif, min_timeout="800ms")
    assert found.predicted.timer_wait == approx(rerun.audit.lone_probes.wait, rel=0.05)


def test_thin_streams_back_off_linearly(ask):
    def outage(timeline, now):
        timeline.send(now, 1, 2, 3).send(now + 47, 3)
        for count in range(1, 6):
            timeline.send(end := now + 47 + 228 * count, 1)
        timeline.ack(end + 20, 2).send(end + 20.1, 2, 3).ack(end + 41, 4)

    found = ask(transfers(6, 20, outage), analyzer.whatif, min_timeout="50ms")
    assert found.observed.timeouts == 30
    # Seven timers of 78 ms, and then doubling: the 9th is at 1.01 s and the 10th at 1.64 s. Each outage
    # ended between 0.91 and 1.14 s.
    assert 6 * 9 <= found.predicted.timeouts <= 6 * 10
    assert any("do not double" in note for note in found.notes)


def test_the_text_of_a_reset_is_no_data(ask):
    timeline = Connection(sack=False).open().send(0, 0).send(250, 0).ack(300, 1)
    found = ask(timeline.ack(400, 1, size=30, flags=RST | ACK))
    assert (len(found.nodes), found.counts.timeouts) == (1, (1,))


def test_a_resend_far_too_late_is_no_probe(ask):
    assert ask(lone_segment(6500, 12_100)).counts.timeouts == (2,)


def test_an_unfamiliar_back_off_is_called_a_guess(ask):
    found = ask(lone_segment(1210, 1810, 3010, 5410, 10_210))
    assert (found.counts.timeouts, found.audit.resends["probe"]) == ((4,), (1,))
    assert any("guess" in reason for reason in found.verdict.reasons)


def test_stray_segments_deliver_nothing(ask):
    timeline = Connection().open(0, 20, 20)
    for number in range(10):
        timeline.send(30 + 50 * number, number).ack(50 + 50 * number, number + 1)
    found = ask(together(timeline.send(60, -3000).send(160, -2999)))
    assert (found.audit.delivered_bytes, found.counts.timeouts) == ((10_000,), (0,))
    assert found.audit.round_trip_mean == approx((0.02,))
    assert (list(found.skipped.values()), found.warnings) == ([2], ())


def test_syns_alone_are_counted(ask):
    timeline = Connection()
    for ms in (0, 1000, 3000, 7000):
        timeline.send(ms, 0, size=0, flags=SYN)
    assert ask(timeline).audit.syn_timeouts.timers == approx((1, 2, 4))


def test_windows_gets_no_minimum_and_no_setting_of_linux(ask):
    timeline, now = Connection().open(0, 20, 20), 50
    for number in range(0, 240, 2):
        timeline.send(now, number, number + 1)
        if number % 20 == 10:
            timeline.send(now + 300, number).ack(now + 400, number + 2)
            timeline.ack(now + 400.1, number + 2, (number, number + 1))
        else:
            timeline.ack(now + 20, number + 2)
        now = timeline.packets[-1].ms + 0.1
    audit = ask([replace(each, ttl=128) for each in timeline.packets]).audit
    assert (kinds(audit), audit.timer) == ((12, 0, 0), approx((0.3,), abs=0.001))
    advice = " ".join(audit.advice)
    assert "Windows refuses" in advice
    assert not any(word in advice for word in ("200 ms", "rto_min", "ip route"))
