"""Clients that ask, and servers with a round trip of 10 ms whose lone answers are sometimes lost."""

import pytest
from pytest import approx  # noqa: PT013

from analyzer.tcp.prediction import predict
from tests.importers.capture.build import ACK, SYN, Packet

TRIP, REQUEST, RESPONSE = 10, 100, 1000
LINUX_SYN = b"\2\4\5\xb4\1\1\4\2\1\3\3\7"


class Service:
    """One connection, captured at the server."""

    def __init__(self, port=40_000):
        self.client, self.server, self.packets, self.done = ("10.0.0.1", port), ("10.0.0.2", 80), [], 0
        self._add(-20, True, -1, 0, flags=SYN, options=LINUX_SYN)
        self._add(-20 + 0.01, False, -1, 0, flags=SYN | ACK, options=LINUX_SYN)
        self._add(-10, True, 0, 0)

    def _add(self, ms, by_client, seq, ack, **fields):
        ends = (self.client, self.server) if by_client else (self.server, self.client)
        self.packets.append(Packet(ms, *ends, 1 + seq, 1 + ack, **fields))

    def exchange(self, now, lost_for=0, ack_delay=0):
        """When the client has the answer. A lost one is sent again."""
        asked, answered = self.done * REQUEST, self.done * RESPONSE
        self._add(now, True, asked, answered, size=REQUEST)
        for wait in {0, lost_for}:
            self._add(
                now + 0.01 + wait,
                False,
                answered,
                asked + REQUEST,
                size=RESPONSE,
                options=self._stamp(now + wait),
            )
        arrived = now + 0.01 + lost_for + TRIP
        self._add(
            arrived + ack_delay,
            True,
            asked + REQUEST,
            answered + RESPONSE,
            options=self._stamp(arrived, now + lost_for),
        )
        self.done += 1
        return arrived

    @staticmethod
    def _stamp(value, echo=0):
        return b"\1\1\x08\x0a" + b"".join((int(each) + 1000).to_bytes(4, "big") for each in (value, echo))


def clients(minimum, connections=1, until=20_000, pause=50, period=None):
    """They ask together. Every fifth round, one answer is lost: each connection's in turn."""
    services, now, number = [Service(40_000 + port) for port in range(connections)], 0, 0
    while now < until:
        unlucky = number // 5 % connections if number % 5 == 4 else None
        ends = [
            each.exchange(now + 0.1 * at, (TRIP + minimum) * (at == unlucky))
            for at, each in enumerate(services)
        ]
        now, number = now + period if period else max(ends) + pause, number + 1
    return sorted((packet for each in services for packet in each.packets), key=lambda packet: packet.ms)


@pytest.mark.parametrize("group", ["flow", "host"])
@pytest.mark.parametrize("minimum", [50, 600])
@pytest.mark.parametrize("connections", [1, 4])
def test_a_client_that_waits_for_its_answers_asks_at_their_pace(audit, connections, minimum, group):
    before = audit(clients(200, connections), group)
    rerun = predict(audit(clients(minimum, connections), group, current_min_timeout=minimum / 1000)).observed
    found = predict(before, min_timeout=minimum / 1000).predicted
    assert (before.timeouts, before.lone_probes.needed) == ((0,) * len(before.nodes), 39)
    assert found.goodput == approx(rerun.goodput, rel=0.03)
    assert found.exchanges.mean == approx(rerun.exchanges.mean, rel=0.03)
    assert found.exchanges.p99 == approx(rerun.exchanges.p99, rel=0.03)
    assert found.exchanges.mean_low < rerun.exchanges.mean < found.exchanges.mean_high
    assert (found.rounds and found.rounds.mean) == (
        approx(rerun.rounds.mean, rel=0.03) if connections > 1 else None
    )


def test_a_client_that_asks_by_the_clock_gains_time_and_no_bytes(audit):
    found = predict(audit(clients(200, period=300)), min_timeout=0.05)
    assert found.predicted.exchanges.mean == approx(found.observed.exchanges.mean - 0.15 / 5, abs=0.001)
    assert found.predicted.goodput == approx(found.observed.goodput, rel=0.01)


def test_a_delayed_ack_is_no_part_of_the_exchange(audit):
    service = Service()
    for number in range(10):
        service.exchange(100 * number, ack_delay=40 * (number % 2))
    assert audit(service.packets).exchanges.p99 == approx(TRIP / 1000, abs=0.001)


def test_a_delayed_ack_costs_a_probe_and_no_timeout_under_a_short_minimum(audit):
    service = Service()
    for number in range(200):
        service.exchange(100 * number, ack_delay=40 * (number % 25 == 24))
    found = predict(audit(service.packets), min_timeout=0.005)
    assert (found.predicted.timeouts, found.predicted.exchanges.mean) == (0, found.observed.exchanges.mean)
