import json

import pytest
from pytest import approx  # noqa: PT013

from analyzer.trace import attempts
from tests.importers.capture.build import Connection, eventful, together
from tests.tcp.timelines import full_link, sender


def test_without_timeouts_the_timer_is_assumed(audit):
    found = audit(sender([60]))
    assert (found.timeouts, found.timer_source, found.backoff) == ((0,), ("assumed",), (None,))
    assert found.round_trip_max == approx((0.06,))
    assert found.timer == approx((0.2 + found.round_trip_mean[0],))
    assert found.recommended_min_timeout == 0.2
    assert found.advice[0] == "The trace shows no timeout."


def test_kinds_and_their_costs(audit):
    found = audit(sender([900, "loss", 400]))
    assert (found.timeouts, found.timer_source) == ((4,), ("measured",))
    assert (found.timer, found.backoff) == (approx((0.25,)), approx((2.0,)))
    assert (found.spurious.count, found.needed.count, found.unknown.count) == ((3,), (1,), (0,))
    assert (found.spurious.bytes, found.needed.bytes) == ((3000,), (1000,))
    assert (found.spurious.wait, found.needed.wait) == (approx((0.25 + 0.5 + 0.25,)), approx((0.25,)))
    assert found.delivered_bytes == (3 * 21 * 2000,)
    assert found.round_trip_max == approx((0.9,))
    assert found.tail_ratio == approx((found.round_trip_p99[0] / 0.25,))


def test_resends_are_counted_by_cause(audit):
    found = audit(eventful())
    assert found.resends == {
        "timeout": (1,),
        "fast": (1,),
        "recovery": (0,),
        "probe": (1,),
        "keep_alive": (0,),
    }
    assert found.delivered_bytes == (6000,)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["spurious"]["count"] == [1]


def test_recovery_is_charged_to_its_timeout(audit):
    timeline = Connection(stamps=True).open().send(0, 0, 1, 2).send(250, 0).ack(400, 1, echo=0)
    assert audit(timeline.send(400.1, 1, 2).ack(401, 3, echo=0)).spurious.bytes == (3000,)


def test_an_ack_that_waited_for_a_repair_is_no_round_trip(audit):
    assert audit(sender(["loss"])).round_trip_max == approx((0.05,))


def test_timeouts_without_evidence_are_unknown_and_give_no_recommendation(audit):
    found = audit(sender([400, "loss", 400], stamps=False))
    assert found.unknown.count == (3,)
    assert found.recommended_min_timeout is None
    assert "For 3 of 3 timeouts" in found.caveats[0]


def test_a_timeout_that_the_capture_ends_on_is_unknown(audit):
    assert audit(Connection(stamps=True).open().send(0, 0, 1).send(250, 0)).unknown.count == (1,)


def test_one_direction_gives_no_delivered_bytes_and_no_recommendation(audit):
    found = audit([packet for packet in sender([400] * 4).packets if packet.size])
    assert (found.delivered_bytes, found.round_trip_mean) == ((None,), (None,))
    assert (found.unknown.count, found.recommended_min_timeout) == ((4,), None)


def test_a_capture_at_the_receiver_gives_no_round_trip_and_no_recommendation(audit):
    found = audit(Connection().open(-100, -99.9, -50).send(0, 0).ack(0.1, 1))
    assert (found.round_trip_mean, found.timer, found.recommended_min_timeout) == ((None,), (None,), None)
    assert "nearer the receiver" in found.caveats[0]


def test_a_host_is_the_sum_of_its_flows(audit):
    scripts = ([900, "loss"], ["loss", "loss", 400], [60])
    packets = together(*(sender(each, client=("10.0.0.1", port)) for port, each in enumerate(scripts)))
    flows, host = audit(packets), audit(packets, group="host")
    assert (flows.timeouts, host.timeouts) == ((3, 3, 0), (6,))
    assert host.delivered_bytes == (sum(flows.delivered_bytes),)
    assert host.needed.wait == approx((sum(flows.needed.wait),))
    assert host.round_trip_max == (max(flows.round_trip_max),)


@pytest.mark.parametrize("group", ["flow", "host"])
def test_small_batches_give_the_same_costs(audit, monkeypatch, group):
    packets = together(*(sender([900, "loss", 400] * 2, client=("10.0.0.1", port)) for port in (1, 2)))
    whole = audit(packets, group)
    monkeypatch.setattr(attempts, "BATCH_ATTEMPTS", 16)
    parts = audit(packets, group)
    for name in ("spurious", "needed", "timer", "backoff", "delivered_bytes", "resends"):
        assert getattr(parts, name) == getattr(whole, name)


class TestAdvice:
    def test_stalls_raise_the_minimum_and_name_the_setting(self, audit):
        found = audit(sender([600, 700, 640, 720], calm=40))
        assert (found.recommended_min_timeout, found.recommendation.predicted.timeouts) == (0.8, 0)
        assert any(line.endswith("ip route change rto_min 800ms") for line in found.advice)
        assert "tcp_rto_min_us=" not in " ".join(found.advice)
        assert "at most 200000" in found.advice[-1]

    def test_stalls_that_cost_less_than_the_losses_would_do_not(self, audit):
        assert audit(sender([600, "loss", "loss"] * 3)).recommended_min_timeout == 0.2

    def test_unknown_timeouts_count_as_losses_and_it_says_so(self, audit):
        unclear = sender([600] * 5, stamps=False, client=("10.0.0.1", 1), calm=150)
        found = audit(together(sender([600] * 6, calm=130), unclear))
        assert (found.unknown.count, found.recommended_min_timeout) == ((5, 0), 0.2)
        assert "if the unknown timeouts were losses" in found.advice[1]

    def test_frequent_losses_lower_it_with_a_warning(self, audit):
        found = audit(sender(["loss"] * 12))
        assert found.recommended_min_timeout < 0.2
        assert "extrapolation" in found.recommendation.caveats[0]
        assert "tcp_rto_min_us=50000" in found.advice[-1]

    @pytest.mark.parametrize("seed", range(3))
    def test_losses_on_a_link_that_other_flows_keep_full_do_not(self, audit, seed):
        found, rerun = (audit(full_link(seed, minimum=minimum)) for minimum in (200, 50))
        assert sum(rerun.delivered_bytes) == sum(found.delivered_bytes)
        assert sum(found.needed.count) > 30
        assert found.recommended_min_timeout == 0.2

    def test_one_stall_is_no_ground_for_a_change(self, audit):
        found = audit(sender([900]))
        assert found.recommended_min_timeout == 0.2
        assert "so few timeouts" in found.advice[-1]

    @pytest.mark.parametrize("minimum", [50, 1000])
    def test_timers_that_do_not_fit_the_stated_minimum_stop_it(self, audit, minimum):
        timeline = sender(["loss"] * 4, minimum=minimum)
        assert "--current-min-timeout" in audit(timeline, current_min_timeout=0.2).advice[-1]
        assert audit(timeline, current_min_timeout=minimum / 1000).recommended_min_timeout is not None
