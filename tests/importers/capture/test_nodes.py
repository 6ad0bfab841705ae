"""Picking flows, and grouping them by host."""

import pytest

from analyzer.support.errors import InputError
from analyzer.trace.rows import Event
from tests.importers.capture.build import eventful, together

A, B, C, D = (
    "10.0.0.1:5000>10.0.0.2:80",
    "10.0.0.1:5001>10.0.0.9:443",
    "10.0.0.10:5000>10.0.0.2:80",
    "[2001:db8::1]:7>[2001:db8::2]:443",
)
PACKETS = together(
    eventful(),
    eventful(("10.0.0.1", 5001), ("10.0.0.9", 443)),
    eventful(("10.0.0.10", 5000)),
    eventful(("2001:db8::1", 7), ("2001:db8::2", 443)),
)


@pytest.mark.parametrize(
    ("patterns", "nodes"),
    [
        ((), (A, B, C, D)),
        ((A,), (A,)),
        ((D,), (D,)),
        (("10.0.0.1",), (A, B)),
        (("10.0.0.2:80",), (A, C)),
        (("443",), (B, D)),
        ((":5001", "2001:DB8::1"), (B, D)),
        (("10.0.0.1 -> 10.0.0.2",), (A,)),
        (("10.0.0.1*>*:80",), (A, C)),
    ],
)
def test_patterns_pick_flows(read, patterns, nodes):
    reading = read(PACKETS, flows=patterns)
    assert reading.nodes == nodes
    assert (len(reading.sizes), len(reading.timers)) == (9 * len(nodes), len(nodes))
    assert reading.skipped.get("segments of flows that were not picked", 0) == 9 * (4 - len(nodes))


def test_a_pattern_that_matches_nothing_is_refused_with_the_flows_there_are(read):
    with pytest.raises(InputError, match=f"no flow with payload matches '8080'; its flows are {A}"):
        read(PACKETS, flows=("80", "8080"))


def test_grouping_by_host(read):
    reading = read(PACKETS, group="host")
    sent = reading.of(Event.TX)
    assert reading.nodes == ("10.0.0.1", "10.0.0.10", "2001:db8::1")
    assert [len(set(sent.seq[sent.node == node])) for node in range(3)] == [18, 9, 9]


def test_flows_are_picked_before_they_are_grouped(read):
    reading = read(PACKETS, group="host", flows=("80",))
    assert (reading.nodes, len(reading.sizes)) == (("10.0.0.1", "10.0.0.10"), 18)
