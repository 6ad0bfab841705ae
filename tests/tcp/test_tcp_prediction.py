"""Predictions against reruns of the same script with the other timer."""

from functools import cache

import numpy as np
import pytest

from analyzer.tcp.competition import Competition, LossWaits, fit_competition
from analyzer.tcp.prediction import predict
from tests.importers.capture.build import together
from tests.tcp.timelines import sender

STALLS = [150, 230, 300, 420, 500, 700, 900, 1300, 1500, 2000, 3000]


def test_the_same_timer_changes_nothing(audit):
    found = predict(audit(sender([*STALLS, "loss", "loss"])), min_timeout=0.2)
    assert vars(found.predicted) == vars(found.observed) | {
        "wait": pytest.approx(0.5),
        "mean_goodput_range": (found.observed.goodput,) * 2,
        "timeouts_range": (found.observed.timeouts,) * 2,
        "timer_wait": pytest.approx(0.5),
        "timer_wait_range": pytest.approx((0.5, 0.5)),
    }


@pytest.mark.parametrize("minimum", [60, 130, 400, 800, 1600, 3200])
def test_a_stall_fires_the_new_timer_as_often_as_it_outlasts_it(audit, minimum):
    before, rerun = (audit(sender(STALLS, minimum=ms, calm=60)) for ms in (200, minimum))
    found = predict(before, min_timeout=minimum / 1000)
    assert found.predicted.timeouts == sum(rerun.timeouts)
    saved = before.spurious.bytes[0] - rerun.spurious.bytes[0]
    assert found.predicted.delivered_bytes - found.observed.delivered_bytes == saved
    assert found.predicted.low <= found.observed.goodput + min(saved, 0) / before.duration
    assert found.level == "trusted"
    assert any("extrapolation" in note for note in found.caveats) == (minimum < 200)


def test_a_scale_multiplies_the_minimum(audit):
    found = predict(audit(sender(STALLS)), scale=2.5)
    assert found.timer == pytest.approx((0.5,))
    assert found.predicted.timeouts == sum(audit(sender(STALLS, minimum=500)).timeouts)


@pytest.mark.parametrize("minimum", [100, 400, 1600])
def test_a_loss_waits_longer_which_leaves_less_time_to_send_and_to_lose(audit, minimum):
    before, rerun = (audit(sender(["loss"], minimum=ms, until=60_000)) for ms in (200, minimum))
    found = predict(before, min_timeout=minimum / 1000).predicted
    assert abs(found.timeouts - sum(rerun.timeouts)) <= 1
    assert found.delivered_bytes == pytest.approx(rerun.delivered_bytes[0], abs=21 * 2000)  # One cycle.
    assert found.low < rerun.delivered_bytes[0] / rerun.duration < found.high


@cache
def apart(minimum, calms=(11, 17, 26), ends=(40_000,) * 3):
    return together(
        *(
            sender(["loss"], minimum=minimum, calm=calm, until=end, client=("10.0.0.1", port))
            for port, (calm, end) in enumerate(zip(calms, ends, strict=True))
        )
    )


@pytest.mark.parametrize(
    "flows",
    [{}, {"calms": (17, 17, 17)}, {"calms": range(11, 27, 2), "ends": range(60_000, 100_000, 5000)}],
    ids=["independent", "losing at the same moments", "ending one by one"],
)
def test_flows_that_do_not_compete(audit, flows):
    before, rerun = audit(apart(200, **flows)), audit(apart(800, **flows))
    found = predict(before, min_timeout=0.8)
    real = sum(rerun.delivered_bytes) - sum(before.delivered_bytes)
    assert found.predicted.delivered_bytes - found.observed.delivered_bytes == pytest.approx(real, rel=0.15)
    assert found.predicted.timeouts_per_node == pytest.approx(rerun.timeouts, rel=0.15)


def test_grouping_by_host_does_not_change_the_prediction(audit):
    flows, host = (predict(audit(apart(200), group), min_timeout=0.8).predicted for group in ("flow", "host"))
    assert (host.timeouts, host.delivered_bytes) == (flows.timeouts, flows.delivered_bytes)
    assert host.per_node == pytest.approx((sum(flows.per_node),))


def test_a_short_flow_delivers_the_same_and_waits_longer(audit):
    found = predict(audit(sender(["loss"] * 3, calm=3)), min_timeout=1.0)
    assert (found.predicted.timeouts, found.predicted.delivered_bytes) == (3, found.observed.delivered_bytes)
    assert found.predicted.wait == pytest.approx(3 * 1.05)
    assert "set amount to send" in found.caveats[-1]


def test_a_far_change_widens_the_range_and_leaves_the_verdict(audit):
    found = audit(sender(["loss"], until=20_000))
    near, far = (predict(found, min_timeout=minimum) for minimum in (0.25, 3.0))
    assert (near.level, far.level) == ("trusted", "trusted")
    near_width, far_width = (
        (each.high - each.low) / each.goodput for each in (near.predicted, far.predicted)
    )
    assert far_width > 2 * near_width


def test_mostly_unknown_timeouts_are_unsupported(audit):
    assert predict(audit(sender([400] * 12, stamps=False)), min_timeout=0.4).level == "unsupported"


def test_a_capture_without_acks_is_unsupported(audit):
    one_way = [packet for packet in sender([60]).packets if packet.size]
    assert predict(audit(one_way), min_timeout=0.4).level == "unsupported"


@pytest.mark.parametrize(
    "change", [{"scale": 0}, {"scale": np.nan}, {"min_timeout": -1}, {"min_timeout": np.inf}]
)
def test_impossible_timers_are_refused(audit, change):
    with pytest.raises(ValueError, match="must be"):
        predict(audit(sender([60])), **change)


class TestCompetition:
    """Two flows that each wait for a fifth of the time, and then for four times as long at each loss."""

    def respond(self, crowding):
        return Competition().respond(np.full(2, 100.0), np.full(2, 20.0), np.full(2, 80.0), crowding)

    def test_independent_flows_follow_renewal_theory(self):
        assert self.respond(0)[0] == pytest.approx([100 / 160] * 2)

    def test_a_shared_link_idles_only_while_all_wait(self):
        assert self.respond(0)[1] == pytest.approx((1 - 0.5**2) / (1 - 0.2**2))

    def test_crowding_means_fewer_losses_still(self):
        assert self.respond(2)[0][0] < self.respond(0)[0][0]

    @pytest.mark.parametrize(("crowding", "takeover"), [(0, 0), (1, 0.5), (2, 1)])
    def test_both_are_recovered_from_a_simulated_chain(self, crowding, takeover):
        random, step, flows = np.random.default_rng(1), 0.01, 3
        times, until, starts, arrived = np.arange(0, 600, step), np.zeros(flows), [], []
        for now, draw in zip(times.tolist(), random.random(len(times)).tolist(), strict=True):
            active = np.count_nonzero(until <= now) / flows
            arrived.append(1 - (1 - takeover) * (1 - active) if active else 0)
            if draw < 4 * step * active ** (1 + crowding):
                until[until.argmin()] = now + 0.305
                starts.append(now)
        waits = LossWaits(
            np.array(starts),
            np.array(starts) + 0.305,
            np.ones(len(starts), bool),
            np.full(len(starts), 1 / flows),
        )
        found = fit_competition(np.full(flows, 600.0), 1.0, waits, times, np.array(arrived))
        assert found.crowding.best == pytest.approx(crowding, abs=0.25)
        assert found.takeover.best == pytest.approx(takeover, abs=0.1)
