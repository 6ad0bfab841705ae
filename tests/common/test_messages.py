"""Logs with a timer on each message."""

import numpy as np
import pyarrow as pa
import pytest
from pytest import approx  # noqa: PT013

from analyzer.common.messages import MessageTally
from analyzer.common.round_trips import RoundTrips
from analyzer.common.same_load import predict
from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.stretch import Stretch

LOST = None
TRIPS = [0.05, 0.11, 0.05, LOST, 0.08, 0.3, 0.115, LOST, 0.05, 0.05]


def audit_rows(rows):
    names = ("time", "event", "seq", "retry_of")
    table = pa.Table.from_pylist(
        [{"node": "a", "size": 100, **dict(zip(names, (*row, None), strict=False))} for row in rows]
    )
    stretch = Stretch(open_trace(table.sort_by("time"), ReadOptions()))
    tally = MessageTally(stretch.trace)
    for attempts in AttemptReader(stretch):
        tally.add(attempts)
    return tally.finish(stretch.start, stretch.end)


def audit(trips, timer=0.1, late_acks=True):
    """One message of 100 bytes a second."""
    rows = []
    for seq, trip in enumerate(trips):
        late = trip is LOST or trip > timer
        rows += [(float(seq), "tx", seq)] + late * [(seq + timer, "timeout", seq)]
        if trip is not LOST and (late_acks or not late):
            rows.append((seq + trip, "ack", seq))
    return audit_rows(rows)


def test_kinds_and_their_costs():
    found = audit(TRIPS)
    assert (found.tcp, found.timer, found.timer_source) == (False, approx((0.1,)), ("measured",))
    assert (found.spurious.count, found.needed.count, found.unknown.count) == ((3,), (2,), (0,))
    assert (found.spurious.bytes, found.needed.wait) == ((300,), approx((0.2,)))
    assert (found.delivered_bytes, found.tail_ratio) == ((500,), approx((3.0,)))
    assert "still on its way" in found.advice[-1]


def test_back_off_is_measured_along_retries():
    found = audit_rows(
        [
            *((0.0, "tx", 0), (0.1, "timeout", 0), (0.1, "tx", 1, 0), (0.4, "timeout", 1)),
            *((0.4, "tx", 2, 1), (0.45, "ack", 2)),
        ]
    )
    assert (found.timer, found.backoff) == (approx((0.1,)), approx((3.0,)))


def test_a_log_without_late_acks_cannot_tell_late_from_lost():
    found = audit(TRIPS, late_acks=False)
    assert (found.unknown.count, found.needed.count) == ((5,), (0,))
    assert "no ACK after a timeout" in found.caveats[0]
    assert predict(found, scale=2).level == "unsupported"


def test_a_timeout_whose_ack_may_come_after_the_end_is_unknown():
    found = audit([2.5, 0.05, 0.05, 0.05, LOST, 0.05])
    assert (found.spurious.count, found.needed.count, found.unknown.count) == ((1,), (0,), (1,))


@pytest.mark.parametrize("scale", [0.3, 0.7, 1.0, 1.3, 4.0])
def test_predictions_equal_a_rerun_with_the_same_round_trips(scale):
    found, rerun = predict(audit(TRIPS), scale=scale), audit(TRIPS, 0.1 * scale)
    assert found.predicted.timeouts == sum(rerun.timeouts)
    assert found.predicted.delivered_bytes == rerun.delivered_bytes[0]
    assert found.level == "caution"


def test_a_timer_that_never_fired_cannot_be_changed():
    found = audit([0.05, 0.06])
    assert (found.timer, found.timer_source) == ((None,), (None,))
    assert predict(found, scale=0.1).level == "unsupported"


@pytest.mark.parametrize("count", [1, 50, 20_000])
def test_the_histogram_of_round_trips_against_sorting(count):
    samples, trips = np.random.default_rng(count).lognormal(-3, 1, count), RoundTrips(2)
    trips.add(np.zeros(count + 1, np.int32), np.append(samples, np.nan))
    assert trips.quantile(0.99)[0] == approx(np.quantile(samples, 0.99, method="inverted_cdf"), rel=1 / 32)
    assert (trips.mean()[0], trips.longest()[0]) == (approx(samples.mean()), samples.max())
    above = trips.above(np.array([0.1, 0.1]))
    assert (samples > 0.1 * 33 / 32).sum() <= above[0] <= (samples > 0.1 * 31 / 32).sum()
    assert np.isnan(trips.quantile(0.99)[1])
    assert above[1] == 0
