"""What the timers show of the minimum, and the trap of a floor below a delayed ACK. Times are in ms."""

import json
from dataclasses import replace

import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.tcp.prediction import predict
from tests.conftest import ROOT
from tests.importers.capture.build import SYN, Connection, together
from tests.importers.capture.reading import save
from tests.tcp.timelines import sender

NS3 = ROOT / "tests" / "recordings" / "ns3"


def drifting(timer, trips=range(20, 100, 10), linux=False):
    """A flow whose round trip grows after each loss. `timer` gives its timer for a round trip."""
    timeline, now, number = Connection(stamps=True, sack=False).open(linux=linux), 0, 0
    for trip in trips:
        for step in range(41):
            timeline.send(now, number, number + 1)
            if step == 40:
                timeline.send(now := now + timer(trip), number)
            timeline.ack(now := now + trip, number := number + 2)
    return timeline


@pytest.mark.parametrize(
    ("timer", "kind", "minimum"),
    [
        (lambda trip: trip + 200, "added", 0.2),
        (lambda trip: trip + 700, "added", 0.7),
        (lambda trip: 1000, "floor", 1.0),
        (lambda trip: 200, "floor", 0.2),
    ],
)
def test_the_kind_of_minimum_is_read_from_how_timers_follow_the_round_trip(audit, timer, kind, minimum):
    found = audit(drifting(timer))
    assert (found.evidence.minimum.additive, found.min_timeout) == (
        kind == "added",
        approx((minimum,), rel=0.03),
    )


def test_each_route_has_its_own_minimum(audit):
    flows = (sender(["loss"] * 5, minimum=ms, client=(f"10.0.0.{ms // 50}", 1)) for ms in (50, 200, 800))
    found = audit(together(*flows))
    assert sorted(found.min_timeout) == [0.05, 0.2, 0.8]


def test_a_stated_minimum_holds_for_its_node(tmp_path):
    found = analyzer.analyze(
        save(tmp_path / "capture", sender(["loss"] * 5, minimum=120)),
        parameters=analyzer.Parameters(timeout="120ms"),
    )
    assert (found.parameters.timeout, found.parameters.source["timeout"]) == ((0.12,), ("flag",))


def runs_of_ns3(minimum):
    runs = json.loads((NS3 / "ns3_alone.json").read_text())["runs"]
    return [run for run in runs if run["minimums"] == [minimum]]


@pytest.mark.parametrize(("minimum", "collapses"), [(0.2, True), (0.3, False)])
def test_ns3_collapses_where_its_floor_is_below_a_delayed_ack(minimum, collapses):
    found = analyzer.whatif(NS3 / "ns3_alone.0.pcap.gz", min_timeout=minimum)
    after, (fewest, most) = found.predicted, found.predicted.timeouts_range
    for run in runs_of_ns3(minimum):
        assert after.low <= run["goodput"] <= after.high
        assert fewest <= run["timeouts"] <= most
    assert found.current_min_timeout == 1
    assert any("collapse" in note for note in found.notes) == collapses
    assert (after.goodput < 0.8 * found.observed.goodput) == collapses


def test_a_capture_of_the_collapse_says_how_to_end_it():
    found = analyzer.analyze(NS3 / "ns3_alone.11.pcap.gz")
    assert (found.audit.current_min_timeout, found.audit.recommended_min_timeout) == (0.2, 0.3)
    assert "a floor under the whole timer" in found.notes[0]
    assert min(found.ipa.long_run.together.value, found.slope.together.value) > 0
    after = predict(found.audit, min_timeout=0.3).predicted
    assert after.goodput == approx(runs_of_ns3(0.3)[0]["goodput"], rel=0.25)


def test_lost_syns_are_in_the_headline(cli, tmp_path):
    late = Connection().open().send(0, 0).ack(50, 1)
    first_syn = replace(late.packets[0], ms=late.packets[0].ms - 1000)
    report = cli("analyze", save(tmp_path / "capture", [first_syn, *late.packets])).out
    assert "1 SYN timed out, after 1 s of waiting in all; no data did." in " ".join(report.split())
    assert "no timeout" not in report


def test_syns_that_opened_no_connection_are_in_the_headline_too(cli, tmp_path):
    refused = Connection(("10.0.0.1", 7))
    for ms in (0, 1000, 3000):
        refused.send(ms, 0, size=0, flags=SYN)
    report = cli("analyze", save(tmp_path / "capture", together(refused, sender([60])))).out
    assert "2 SYNs timed out, after 3 s of waiting in all" in " ".join(report.split())


def test_a_floor_is_not_lowered_into_the_trap(audit):
    """Half of this floor would fire before a delayed ACK, however much it saves after each loss."""
    found = audit(drifting(lambda trip: 300, trips=range(20, 80, 5)))
    assert (sum(found.needed.count), found.current_min_timeout) == (12, 0.3)
    assert found.recommended_min_timeout == 0.3


def test_a_floor_that_no_timer_exceeds_is_read_from_the_shortest(audit):
    timeline = Connection(stamps=True, sack=False).open(-800, -400, -400).send(0, 0).ack(400, 1)
    packets = timeline.send(500, 1).send(790, 1).ack(1190, 2).packets
    assert audit([replace(packet, ttl=128) for packet in packets]).current_min_timeout == 0.3


def test_a_minimum_that_windows_refuses_is_said_to_be(audit):
    packets = [replace(packet, ttl=128) for packet in drifting(lambda trip: 300).packets]
    assert "Windows, which refuses" in predict(audit(packets), min_timeout=0.5).caveats[0]


def test_round_timers_show_a_floor_although_the_syn_looks_like_linux(audit):
    found = audit(drifting(lambda trip: 1000, linux=True))
    assert (found.stack, found.current_min_timeout) == ("other", 1)


def test_without_a_timeout_a_floor_is_unknown(audit):
    found = audit([replace(packet, ttl=128) for packet in sender([60]).packets])
    assert (found.stack, found.current_min_timeout, found.recommended_min_timeout) == ("windows", None, None)
