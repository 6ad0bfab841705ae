"""Picks the replica of a service that an attempt goes to."""

from typing import Any

import numpy as np

from analyzer.requests.engine.periods import work_by
from analyzer.requests.engine.state import HEEDS, ROUTE, SECOND, SLOTS, SWITCH, uniform
from analyzer.requests.system.parts import Routing
from analyzer.support.jit import borrowing_kernel, inline

_RANDOM, _IN_TURN, _LEAST_BUSY, _TWO_CHOICES = map(int, Routing)
_ROUTE_TRIES = 8
"""For each replica, before a balancer that finds none present takes any."""


@inline
def _is_absent(periods: np.ndarray, host: Any, now: float) -> bool:
    work_by(periods, host, now)
    return periods[host.period].absent > 0


@borrowing_kernel
def route(
    service: Any, hosts: np.ndarray, periods: np.ndarray, shares: np.ndarray, call: Any, seed: int, now: float
) -> int:
    """Return the replica that the service's balancer picks for the call's latest attempt."""
    first = service.first_replica
    count = service.replicas
    slot = (call.sent - 1) * SLOTS
    avoids = call.replica >= 0 and uniform(seed, call.key, slot + SWITCH) < service.switches
    avoided = call.replica - first if avoids else -1
    chosen = 0
    routing = service.routing
    draw = uniform(seed, call.key, slot + ROUTE)
    for again in range(_ROUTE_TRIES * count):
        chosen = hosts[first].turn % count
        hosts[first].turn += 1
        if routing in (_RANDOM, _TWO_CHOICES):
            draw = uniform(seed + again, call.key, slot + ROUTE) if again else draw
            chosen = 0 if len(shares) else int(draw * count)
            while len(shares) and chosen < count - 1 and shares[call.edge, chosen] <= draw:
                chosen += 1
        if chosen == avoided and again < count:
            chosen = (chosen + 1) % count
        if not _is_absent(periods, hosts[first + chosen], now):
            break
    if routing >= _LEAST_BUSY and uniform(seed, call.key, slot + HEEDS) < service.heeds:
        second = int(uniform(seed, call.key, slot + SECOND) * count)
        for other in range(count) if routing == _LEAST_BUSY else range(second, second + 1):
            less_busy = hosts[first + other].in_flight < hosts[first + chosen].in_flight
            if less_busy and other != avoided and not _is_absent(periods, hosts[first + other], now):
                chosen = other
    return first + chosen
