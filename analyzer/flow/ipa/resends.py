"""The IPA term for resends, of senders that do not slow down: those with a fixed window, or none.

A timeout is a jump, so its probability is differentiated in its place (smoothed perturbation analysis). A
longer timer takes resends away, each of which shortens the wait of those behind it, which takes more away.
Without a window, that lasts until the queue empties or overflows. With a fixed window, it lasts until the
resend is served.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.senders import Control
from analyzer.flow.senders.path import STEP, SenderPath
from analyzer.support.jit import borrowing_kernel, inline

_MESSAGE = np.dtype(
    [
        (name, "f8")
        for name in ("sent", "size", "round_trip", "timer", "new_timer", "spread", "backoff", "cap")
    ]
    + [("tick", "f8"), ("timers", "i8"), ("windowed", "?"), ("late_answer_counts", "?")],
    align=True,
)
"""The copy whose round trip decides a message's timeouts. At most `timers` more of those can fire."""
_LEAST_SPREAD = 0.05
"""A fixed timer is smoothed across this share of itself."""
_MOST_TIMERS = 8
"""Timers of one message that are followed. With any back-off, later ones outlast every round trip."""
_LEAST_ROUND_TRIP = 1e-9
"""A coarse clock can make a round trip look like 0."""
_MOST_SPEEDUP = 4
"""The perturbed queue is a rough one, so it may shorten a round trip by this factor at most."""


class _BinnedLink(NamedTuple):
    """The link's traffic and capacity, in bins of equal width from time 0."""

    width: float
    offered: np.ndarray
    capacity: np.ndarray
    """Bytes that the link can serve in each bin."""
    buffer: float
    self_clocked: bool
    """Whether most messages have a window, so that extra work delays others for one round trip only."""


def resend_effects(sender_path: SenderPath, feedback: bool, step: float = STEP) -> np.ndarray:
    """Return, for each packet, the derivative of its message's bytes of goodput by a factor on all timeouts.

    It is a central difference across ± `step`. Without `feedback`, every round trip stays as it was.
    """
    log = sender_path.log
    attempts = sender_path.log.attempts
    system = sender_path.system
    first_served = np.full(len(log.first), len(log.first))
    np.minimum.at(first_served, log.first[sender_path.served], np.flatnonzero(sender_path.served))
    decides = (first_served[log.first] == np.arange(len(log.first))) | (not log.late_answer_counts)
    decides &= sender_path.served & ~log.one_way & (sender_path.control != Control.GROWING)
    chosen = np.flatnonzero(decides & np.isfinite(sender_path.timers()))
    effects = np.zeros(len(log.first))
    if not len(chosen):
        return effects

    node = attempts.node[chosen]
    senders = system.senders[node]
    messages = np.zeros(len(chosen), _MESSAGE)
    messages["sent"] = attempts.sent[chosen] - system.start
    messages["size"] = attempts.size[chosen]
    messages["round_trip"] = np.maximum(sender_path.round_trip[chosen], _LEAST_ROUND_TRIP)
    messages["timer"] = sender_path.timers()[chosen]
    messages["spread"] = senders["random_factor"] - 1
    messages["backoff"] = senders["timer_backoff"]
    messages["cap"] = senders["max_timer"]
    messages["tick"] = senders["tick"]
    messages["windowed"] = senders["control"] == Control.FIXED
    messages["late_answer_counts"] = log.late_answer_counts
    timers_left = system.resends[node] + 1 - log.round[chosen]
    messages["timers"] = np.clip(timers_left, 1, _MOST_TIMERS) if log.late_answer_counts else 1

    edges = np.linspace(system.start, system.end, len(log.first) + 1)
    link = _BinnedLink(
        width=system.duration / len(log.first),
        offered=np.histogram(attempts.sent, edges, weights=attempts.size)[0],
        capacity=np.diff(system.capacity.served_by(edges)),
        buffer=float(system.extras.buffer),
        self_clocked=bool(messages["windowed"].mean() > 0.5),
    )
    for sign in (1, -1):
        messages["new_timer"] = sender_path.timers(1 + sign * step)[chosen]
        change = np.zeros(len(chosen))
        _perturb(messages, link, feedback, np.zeros((2, len(edges))), change)
        effects[chosen] += sign * change / (2 * step)
    return effects


@inline
def _expected_timeouts(
    message: np.void, timer: float, round_trip: float, weight: float, width: float, work: np.ndarray
) -> float:
    """Return a message's expected timeouts, times `weight`, and add their bytes to the bins of `work`."""
    spread = max(message["spread"], _LEAST_SPREAD)
    middle = 1 + message["spread"] / 2
    cap = max(message["cap"], timer)
    due = 0.0
    count = 0.0
    for _ in range(message["timers"]):
        due += timer + message["tick"] / 2
        probability = min((round_trip / due - middle) / spread + 0.5, 1.0)
        slot = int((message["sent"] + min(due * middle, round_trip)) / width) + 1
        if probability <= 0 or slot >= len(work):
            break
        count += weight * probability
        work[slot] += weight * probability * message["size"]
        timer = min(timer * message["backoff"], cap)
    return count


@borrowing_kernel
def _perturb(
    messages: np.ndarray, link: _BinnedLink, feedback: bool, scratch: np.ndarray, change: np.ndarray
) -> None:
    """Write the change in each message's goodput to `change`.

    `scratch` has two rows of zeros: for the change in the bytes that each bin is offered, and for its running
    sum.
    """
    work = scratch[0]
    total = scratch[1]
    recorded = perturbed = 0.0
    passed = 0
    for index in range(len(messages)):
        message = messages[index]
        now = min(int(message["sent"] / link.width), len(link.offered) - 1)
        while passed < now:
            inflow = link.offered[passed] - link.capacity[passed]
            recorded = min(max(recorded + inflow, 0.0), link.buffer)
            perturbed = min(max(perturbed + inflow + work[passed], 0.0), link.buffer)
            total[passed + 1] = total[passed] + work[passed]
            passed += 1
        round_trip = message["round_trip"]
        span = int(round_trip / link.width) + 1
        extra = total[now] - total[max(now - span, 0)] if link.self_clocked else perturbed - recorded
        ahead = link.capacity[now : now + span]
        delay = extra * link.width * len(ahead) / max(ahead.sum(), message["size"], 1.0) if feedback else 0.0
        new_round_trip = max(round_trip + delay, round_trip / _MOST_SPEEDUP)

        # A place in a window is used once in each round trip, or in each timer if late answers are ignored.
        turnover = 1.0
        if message["windowed"] and message["late_answer_counts"]:
            turnover = round_trip / new_round_trip
        elif message["windowed"]:
            turnover = min(round_trip, message["timer"]) / min(new_round_trip, message["new_timer"])
        late = _expected_timeouts(message, message["new_timer"], new_round_trip, turnover, link.width, work)
        late += _expected_timeouts(message, message["timer"], round_trip, -1.0, link.width, work)
        sent = turnover - 1 + late * (message["late_answer_counts"] or not message["windowed"])
        change[index] = (sent - 2 * late) * message["size"]
