"""Derivatives by each edge's timeout θ, from the observed path alone: with no simulation or distribution.

Along a path of whole requests any count has the derivative zero, so the counts are smoothed over a band of
width hθ below the timeout. An attempt that was answered u·hθ before its timeout, with u under 1, times out at
a rate of 2 (1 - u) / (hθ) for each second by which it is delayed or θ is shortened. The kernel 4 - 6u would
remove the bias of a one-sided band, but it triples the variance, which costs more on logs of minutes.

Such an attempt sends a *phantom* retry, which delays those queued behind it, and shares the fate of the real
attempt beside it. That recursion is linear, and this is its adjoint. It runs backwards once, and finds what
one more attempt in the queue would cost at each moment, so any number of clients costs as much as one.
"""

from typing import Any, NamedTuple

import numpy as np

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.fitted import FittedHop
from analyzer.requests.system.parts import NO_LIMIT, Cancels, RecordType
from analyzer.support.jit import borrowing_kernel, record_type
from analyzer.trace.spans import Ending

_BAND = 0.15
"""The h above."""
_PHASES = 4
"""Each phantom is followed from so many times, which cover the jitter of its wait."""
_GOLDEN_STEP = 0.618
"""This step spreads the phases of a phantom's later waits evenly."""
_NEIGHBOURS = 16
"""A phantom's fate is looked for among so many real attempts."""
_NEARLY_AS_LONG = 0.9
"""An attempt that timed out after this share of a phantom's timeout shows that the phantom would too."""
_LEAST_SPEED = 0.1
"""In a pause, an attempt is taken to delay others as it would at this share of the usual speed."""
_NO_BACKEND = -1
_ANSWERED = Ending.ANSWERED.value
_TIMED_OUT = Ending.TIMED_OUT.value
_FAILED = Ending.FAILED.value

TIMEOUTS, ATTEMPTS, LOST = range(3)
"""The counts that are differentiated."""
_ATTEMPT = record_type(
    start="f8",
    latency="f8",
    delay="f8",  # Seconds for each attempt more ahead of it. 0 if it found a worker free, NaN if no queue.
    opened="f8",
    weight="f8",
    edge="i4",
    backend="i4",
    number="i4",
    ending="i1",
    follows_timeout="?",
    cost="(3,)f8",  # What one more attempt just ahead of it would add to each count.
)
_POLICY = RecordType(
    timeout=("f8", np.inf),
    attempts=("i8", 1),
    after_timeout=("f8", 1.0),
    after_failure=("f8", 1.0),
    wait=("f8", 0.0),
    jitter=("f8", 0.0),
    growth=("f8", 2.0),
    longest_wait=("f8", np.inf),
    deadline=("f8", np.inf),
    work=("f8", 1.0),  # The mean work of its attempts, over that of all attempts.
)
"""An edge's policy, with the defaults that stand in where the log does not show it."""


class _ServerBehaviour(NamedTuple):
    slow_again: float
    """The chance that a retry is as slow as the attempt before it."""
    retries_switch_backend: bool
    drops_expired: bool


class _Phantom(NamedTuple):
    sent: float
    opened: float
    number: int
    avoided_backend: int
    phase: float
    weight: float


def differentiate(fitted: FittedHop) -> np.ndarray:
    """Return the derivatives of the weighted counts: a row for each edge, and a column for each count."""
    server = fitted.server
    attempts, work = _attempt_records(fitted)
    behaviour = _ServerBehaviour(
        slow_again=server.slow_again.share or 0.0,
        retries_switch_backend=fitted.ensemble.routes.switches > 0.5,
        drops_expired=server.cancels.get(Cancels.NOTHING, 0.0) < 0.5,
    )
    policies = _policy_records(fitted, work)
    gradient = np.zeros((len(policies), 3))
    _backward_pass(attempts, policies, behaviour, np.zeros((len(server.hosts), 3)), np.zeros(3), gradient)
    _add_shifted_retries(attempts, policies, behaviour, gradient)
    gradient[np.isnan(fitted.policies.edges["timeout"]) | fitted.facts.aside | fitted.dead] = np.nan
    return gradient


def _attempt_records(fitted: FittedHop) -> tuple[np.ndarray, np.ndarray]:
    """Return an `_ATTEMPT` for each of the log's, and each edge's relative work."""
    log = fitted.server_log.log
    attempts = np.zeros(log.count, _ATTEMPT)
    for name in ("start", "latency", "opened", "edge", "number", "ending"):
        attempts[name] = getattr(log, name)
    attempts["backend"] = fitted.server_log.backend
    attempts["weight"] = fitted.traffic.weights.at(log.opened)
    attempts["follows_timeout"] = (log.previous >= 0) & log.timed_out[log.previous]
    attempts["delay"][~log.failed] = np.nan
    work = np.ones(len(fitted.policies.edges))
    for host in fitted.server.hosts:
        rows = host.rows
        backend = host.backend
        work[log.edge[rows]] = host.visits.size
        if backend.discipline.in_order:
            speed = backend.speed.abrupt.at(log.end[rows] - backend.delay - 1e-9)
            delay = backend.speed.mean / backend.workers / np.maximum(speed, _LEAST_SPEED)
        else:
            delay = log.latency[rows] / (1 + in_flight(log.start[rows], log.end[rows], log.start[rows]))
        thread = host.thread
        attempts["delay"][rows] = (
            ~thread.calm * thread.least if thread else np.where(backend.served.waited, delay, 0.0)
        )
    attempts["delay"][fitted.server.errors.failed] = np.nan
    return attempts, work


def _policy_records(fitted: FittedHop, work: np.ndarray) -> np.ndarray:
    log = fitted.server_log.log
    known = fitted.policies.edges
    policies = _POLICY(len(work), work=work)
    for name in set(_POLICY.dtype.names or ()) - {"work"}:
        policies[name] = np.where(np.isnan(known[name]), policies[name], known[name])
    # A cap on retries holds back as many phantoms as it did real ones.
    could_retry = log.timed_out & (log.number + 1 < known["attempts"][log.edge])
    is_capped = known["most_retrying"][known["owner"]] < NO_LIMIT
    policies["after_timeout"][is_capped] = np.mean(~log.last[could_retry]) if could_retry.any() else 1.0
    return policies


@borrowing_kernel
def _next_attempt(attempts: np.ndarray, time: float, avoided_backend: int) -> int:
    """Return the index of the first real attempt from that time on, at any other back end."""
    low = 0
    high = len(attempts)
    while low < high:
        middle = (low + high) >> 1
        if attempts[middle].start < time:
            low = middle + 1
        else:
            high = middle
    while low < len(attempts) and attempts[low].backend == avoided_backend:
        low += 1
    return low


@borrowing_kernel
def _fate(attempts: np.ndarray, index: int, timeout: float) -> int:
    """Return how a phantom beside that attempt ends. If it gave up too soon to show that, the next does."""
    for neighbour in attempts[index : index + _NEIGHBOURS]:
        if neighbour.backend == attempts[index].backend:
            if neighbour.ending == _FAILED:
                return _FAILED
            if neighbour.ending == _ANSWERED:
                return _TIMED_OUT if neighbour.latency > timeout else _ANSWERED
            if neighbour.latency > _NEARLY_AS_LONG * timeout:
                break
    return _TIMED_OUT


@borrowing_kernel
def _may_retry(policy: Any, sent: float, opened: float, number: int) -> bool:
    return number + 1 < policy.attempts and sent + policy.timeout < opened + policy.deadline


@borrowing_kernel
def _wait(policy: Any, number: int, phase: float) -> float:
    longest = min(policy.wait * policy.growth ** float(number), policy.longest_wait)
    return longest * (1 - policy.jitter * phase)


@borrowing_kernel
def _follow(
    attempts: np.ndarray, policy: Any, server: _ServerBehaviour, phantom: _Phantom, counts: np.ndarray
) -> None:
    """Add to `counts` all that the phantom and its own retries bring about."""
    sent, opened, number, avoided_backend, phase, weight = phantom
    while True:
        index = _next_attempt(attempts, sent, avoided_backend)
        counts[ATTEMPTS] += weight
        if index == len(attempts):
            return
        fate = _fate(attempts, index, policy.timeout)
        if fate == _ANSWERED or (fate == _TIMED_OUT and not server.drops_expired):
            for count in range(3):
                counts[count] += weight * policy.work * attempts[index].cost[count]
        if fate == _ANSWERED:  # It goes on only if it is as slow as the attempt that it repeats.
            weight *= server.slow_again
        timed_out = fate != _FAILED
        retry_chance = policy.after_timeout if timed_out else policy.after_failure
        retry_chance *= _may_retry(policy, sent, opened, number)
        counts[TIMEOUTS] += weight * timed_out
        counts[LOST] += weight * (1 - retry_chance)
        weight *= retry_chance
        if weight == 0:
            return
        phase = (phase + _GOLDEN_STEP) % 1
        sent = sent + policy.timeout * timed_out + _wait(policy, number, phase)
        number += 1
        avoided_backend = attempts[index].backend if server.retries_switch_backend else _NO_BACKEND


@borrowing_kernel
def _backward_pass(
    attempts: np.ndarray,
    policies: np.ndarray,
    server: _ServerBehaviour,
    queue_costs: np.ndarray,
    effect: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill each attempt's `cost`, and add to `gradient` the effect of the answers that were nearly late.

    `queue_costs` is what one more attempt in each back end's queue would cost now, and `effect` is scratch.
    """
    for index in range(len(attempts) - 1, -1, -1):
        attempt = attempts[index]
        policy = policies[attempt.edge]
        band = _BAND * policy.timeout
        margin = policy.timeout - attempt.latency
        effect[TIMEOUTS] = effect[ATTEMPTS] = effect[LOST] = 0.0
        if attempt.ending == _ANSWERED and margin < band:
            rate = attempt.weight * (2 - 2 * max(margin, 0.0) / band) / band
            retry_chance = policy.after_timeout * _may_retry(
                policy, attempt.start, attempt.opened, attempt.number
            )
            effect[TIMEOUTS] = rate
            effect[LOST] = rate * (1 - retry_chance)
            avoided = attempt.backend if server.retries_switch_backend else _NO_BACKEND
            for step in range(_PHASES if retry_chance else 0):
                phase = (step + 0.5) / _PHASES
                sent = attempt.start + policy.timeout + _wait(policy, attempt.number, phase)
                weight = rate * retry_chance / _PHASES
                _follow(
                    attempts,
                    policy,
                    server,
                    _Phantom(sent, attempt.opened, attempt.number + 1, avoided, phase, weight),
                    effect,
                )
        queue_cost = queue_costs[attempt.backend]
        for count in range(3):
            gradient[attempt.edge, count] -= effect[count]
            if attempt.delay > 0:
                queue_cost[count] += attempt.delay * effect[count]
            elif not np.isnan(attempt.delay):  # It found a worker free, so no earlier delay reaches it.
                queue_cost[count] = 0.0
            attempt.cost[count] = queue_cost[count]


@borrowing_kernel
def _add_shifted_retries(
    attempts: np.ndarray, policies: np.ndarray, server: _ServerBehaviour, gradient: np.ndarray
) -> None:
    """A real retry comes later as the timeout grows. Add a phantom just after it, less one just before."""
    for attempt in attempts:
        policy = policies[attempt.edge]
        band = _BAND * policy.timeout
        for step in range(_PHASES if attempt.follows_timeout else 0):
            phase = (step + 0.5) / _PHASES
            for side in (1, -1):
                sent = attempt.start + side * band * phase
                weight = attempt.weight * side / band / _PHASES
                phantom = _Phantom(sent, attempt.opened, int(attempt.number), _NO_BACKEND, phase, weight)
                _follow(attempts, policy, server, phantom, gradient[attempt.edge])
