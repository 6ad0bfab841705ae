"""Derivatives by each edge's timeout, from the observed path alone: no simulation, and no distribution.

Along a path of whole requests, any count has the derivative zero. Smoothing gives that of the flow model. An
attempt that was answered u·h·θ before its timeout θ, with u under 1, times out at a rate of 2 (1 - u) / (hθ)
for each second by which it is delayed or θ is shortened. The weight 4 - 6u would remove the bias of a band
with one side, but it triples the variance, which costs more on logs of minutes. The attempt then sends a
*phantom* retry, which delays those queued behind it, and shares the fate of the real attempt beside it.

That recursion is linear, and this is its adjoint. It runs backwards once, and finds what one more attempt in
the queue would cost at each moment, so any number of clients costs as much as one.
"""

from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.fitted import Fitted
from analyzer.requests.system.parts import NO_LIMIT, Cancels, RecordType
from analyzer.support.jit import borrowing_kernel, record_type
from analyzer.trace.spans import Ending

BAND = 0.15
"""h."""
_PHASES = 4
"""Each phantom is followed at so many times, which cover the jitter of its wait."""
_NEIGHBOURS = 16
_STEP = record_type(
    start="f8",
    latency="f8",
    delay="f8",  # Seconds for each attempt more ahead of it. 0 if it found a worker free.
    opened="f8",
    weight="f8",
    edge="i4",
    backend="i4",
    number="i4",
    ending="i1",
    follows_timeout="?",
    cost="(3,)f8",  # Of one more attempt just ahead of it, in timeouts, attempts and lost requests.
)
_CALLER = RecordType(
    timeout=("f8", np.inf),
    attempts=("i8", 1),
    after_timeout=("f8", 1.0),
    after_failure=("f8", 1.0),
    wait=("f8", 0.0),
    jitter=("f8", 0.0),
    growth=("f8", 2.0),
    longest_wait=("f8", np.inf),
    deadline=("f8", np.inf),
    work=("f8", 1.0),  # The work of its attempts, over that of all.
)
"""An edge's policy, with what stands in where the log does not show it."""
TIMEOUTS, ATTEMPTS, LOST = range(3)


class _Rules(NamedTuple):
    slow_again: float
    switches: bool
    drops: bool


def differentiate(fitted: Fitted) -> np.ndarray:
    """Of the weighted counts: a row for each edge, and the columns `TIMEOUTS`, `ATTEMPTS` and `LOST`."""
    log, backend, server = fitted.seen.log, fitted.seen.backend, fitted.server
    steps = np.zeros(log.count, _STEP)
    for name in ("start", "latency", "opened", "edge", "number", "ending"):
        steps[name] = getattr(log, name)
    steps["backend"], steps["weight"] = backend, fitted.traffic.weights.at(log.opened)
    steps["follows_timeout"] = (log.previous >= 0) & log.timed_out[log.previous]
    sizes = np.ones(len(fitted.policies.edges))
    steps["delay"][~log.failed] = np.nan
    for host in server.hosts:
        own = host.places
        one, sizes[log.edge[own]] = host.backend, host.visits.size
        delay = (
            one.speed.mean
            / one.workers
            / np.maximum(one.speed.abrupt.at(log.end[own] - one.delay - 1e-9), 0.1)
        )
        if not one.discipline.in_order:
            delay = log.latency[own] / (1 + in_flight(log.start[own], log.end[own], log.start[own]))
        thread = host.thread
        steps["delay"][own] = (
            ~thread.calm * thread.least if thread else np.where(one.served.waited, delay, 0.0)
        )
    steps["delay"][server.errors.failed] = np.nan
    known, edges = fitted.policies.edges, _CALLER(len(sizes), work=sizes)
    for name in set(_CALLER.dtype.names or ()) - {"work"}:
        edges[name] = np.where(np.isnan(known[name]), edges[name], known[name])
    # A cap on retries holds back as many phantoms as it did real ones.
    could = log.timed_out & (log.number + 1 < known["attempts"][log.edge])
    capped = known["most_retrying"][known["owner"]] < NO_LIMIT
    edges["after_timeout"][capped] = np.mean(~log.last[could]) if could.any() else 1.0
    drops = server.cancels.get(Cancels.NOTHING, 0.0) < 0.5
    rules = _Rules(server.slow_again.share or 0.0, fitted.ensemble.routes.switches > 0.5, drops)
    gradient = np.zeros((len(edges), 3))
    _backwards(steps, edges, rules, np.zeros((len(server.hosts), 3)), np.zeros(3), gradient)
    gradient[np.isnan(known["timeout"]) | fitted.known.aside | fitted.dead] = np.nan
    return gradient


@borrowing_kernel
def _beside(steps: np.ndarray, time: float, avoided: int) -> int:
    """The next real attempt from that time on, but not of the `avoided` back end."""
    low, high = 0, len(steps)
    while low < high:
        middle = (low + high) >> 1
        if steps[middle].start < time:
            low = middle + 1
        else:
            high = middle
    while low < len(steps) and steps[low].backend == avoided:
        low += 1
    return low


@borrowing_kernel
def _fate(steps: np.ndarray, place: int, timeout: float) -> int:
    """One that gave up sooner than `timeout` does not show it, so look on to the next."""
    for other in range(place, min(place + _NEIGHBOURS, len(steps))):
        step = steps[other]
        if step.backend == steps[place].backend:
            if step.ending == Ending.FAILED.value:
                return Ending.FAILED.value
            if step.ending == Ending.ANSWERED.value:
                return Ending.TIMED_OUT.value if step.latency > timeout else Ending.ANSWERED.value
            if step.latency > 0.9 * timeout:
                break
    return Ending.TIMED_OUT.value


@borrowing_kernel
def _follow(
    steps: np.ndarray,
    client: Any,
    rules: _Rules,
    time: float,
    opened: float,
    number: int,
    avoided: int,
    phase: float,
    weight: float,
    total: np.ndarray,
) -> None:
    """Add to `total` all that a phantom attempt sent at that time brings about."""
    while True:
        place = _beside(steps, time, avoided)
        total[ATTEMPTS] += weight
        if place == len(steps):
            return
        fate = _fate(steps, place, client.timeout)
        if fate == Ending.ANSWERED.value or (fate == Ending.TIMED_OUT.value and not rules.drops):
            for kind in range(3):
                total[kind] += weight * client.work * steps[place].cost[kind]
        if fate == Ending.ANSWERED.value:
            weight, fate = weight * rules.slow_again, Ending.TIMED_OUT.value
        timed_out = fate == Ending.TIMED_OUT.value
        total[TIMEOUTS] += weight * timed_out
        retried = (client.after_timeout if timed_out else client.after_failure) * (
            number + 1 < client.attempts and time + client.timeout < opened + client.deadline
        )
        total[LOST] += weight * (1 - retried)
        weight *= retried
        if weight == 0:
            return
        phase = (phase + 0.618) % 1
        time, number = time + client.timeout * timed_out + _wait(client, number, phase), number + 1
        avoided = steps[place].backend if rules.switches else -1


@borrowing_kernel
def _wait(client: Any, number: int, phase: float) -> float:
    return min(client.wait * client.growth ** float(number), client.longest_wait) * (
        1 - client.jitter * phase
    )


@borrowing_kernel
def _backwards(
    steps: np.ndarray,
    clients: np.ndarray,
    rules: _Rules,
    costs: np.ndarray,
    effect: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """`costs` is each back end's, of one more attempt in its queue now."""
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        client, cost = clients[step.edge], costs[step.backend]
        band = BAND * client.timeout
        effect[TIMEOUTS] = effect[ATTEMPTS] = effect[LOST] = 0.0
        if step.ending == Ending.ANSWERED.value and client.timeout - step.latency < band:
            rate = step.weight * (2 - 2 * max(client.timeout - step.latency, 0.0) / band) / band
            in_time = step.start + client.timeout < step.opened + client.deadline
            retried = client.after_timeout * (step.number + 1 < client.attempts and in_time)
            effect[TIMEOUTS], effect[LOST] = rate, rate * (1 - retried)
            for part in range(_PHASES if retried else 0):
                phase = (part + 0.5) / _PHASES
                time = step.start + client.timeout + _wait(client, step.number, phase)
                avoided = step.backend if rules.switches else -1
                _follow(
                    steps,
                    client,
                    rules,
                    time,
                    step.opened,
                    step.number + 1,
                    avoided,
                    phase,
                    rate * retried / _PHASES,
                    effect,
                )
        for kind in range(3):
            gradient[step.edge, kind] -= effect[kind]
            if not np.isnan(step.delay):  # An error that never reached the queue says nothing of it.
                cost[kind] = cost[kind] + step.delay * effect[kind] if step.delay > 0 else 0.0
            step.cost[kind] = cost[kind]
    # A real retry comes later as the timeout grows: a phantom just after it, less one just before.
    for step in steps:
        for part in range(2 * _PHASES if step.follows_timeout else 0):
            client, phase = clients[step.edge], (part // 2 + 0.5) / _PHASES
            side, band = 1 - 2 * (part % 2), BAND * client.timeout
            time, weight = step.start + side * band * phase, step.weight * side / band / _PHASES
            _follow(
                steps, client, rules, time, step.opened, step.number, -1, phase, weight, gradient[step.edge]
            )
