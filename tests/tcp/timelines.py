"""A sender with a round trip of 50 ms and a timer that doubles, run over a script of troubles."""

import numpy as np

from tests.importers.capture.build import CLIENT, Connection, together

TRIP = 50


def sender(troubles, *, minimum=200, calm=20, client=CLIENT, stamps=True, until=None):
    """Two segments a round trip. After every `calm` rounds comes a trouble: the milliseconds for which the
    link stalls, or "loss". With `until`, the troubles repeat up to that time."""
    timeline, now, number = Connection(client, stamps=stamps, sack=False).open(), 0, 0
    for trouble in troubles if until is None else troubles * until:
        for step in range(calm + 1):
            if until is not None and now >= until:
                return timeline
            timeline.send(now, number, number + 1)
            if step < calm:
                now += TRIP
                timeline.ack(now, number + 2)
            else:
                now = _meet(timeline, trouble, now, number, TRIP + minimum)
            number += 2
    return timeline


def full_link(seed, *, minimum=200, flows=8, rounds=200):
    """The flows that do not wait for a timer share all that the link carries, which varies by the round."""
    capacity, luck = (np.random.default_rng([seed, stream]) for stream in range(2))
    timelines = [Connection(("10.0.0.1", port), stamps=True, sack=False).open() for port in range(flows)]
    numbers, free = [0] * flows, [0] * flows
    for now in range(0, rounds * TRIP, TRIP):
        sending, segments = [flow for flow in range(flows) if free[flow] <= now], capacity.integers(8, 40)
        for place, flow in enumerate(sending):
            first, timeline = numbers[flow], timelines[flow]
            numbers[flow] += (segments + place) // len(sending)
            timeline.send(now, *range(first, numbers[flow]))
            lost = luck.random() < 0.03
            if lost:
                timeline.send(now + TRIP + minimum, first)
            free[flow] = now + TRIP + lost * (TRIP + minimum)
            timeline.ack(free[flow], numbers[flow])
    return together(*timelines)


def _meet(timeline, trouble, now, number, timer):
    if trouble == "loss":
        timeline.send(now + timer, number).ack(now + timer + TRIP, number + 2)
        return now + timer + TRIP
    fired = timer
    while fired < trouble:
        timeline.send(now + fired, number)
        fired = 2 * fired + timer
    timeline.ack(now + trouble, number + 2, echo=now)
    return now + trouble
