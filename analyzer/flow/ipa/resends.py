"""What other timers do to senders that do not slow down: a fixed window, or none.

A timeout is a jump, so its chance is followed in its place (smoothed perturbation analysis). A longer timer
takes resends away, each of which shortens the wait of those behind it, which takes more away. Without a
window that lasts until the queue empties or overflows. A fixed window forgets a resend once it is served.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.senders import Control
from analyzer.flow.senders.recording import STEP, Recording
from analyzer.support.jit import borrowing_kernel, inline

_MESSAGE = np.dtype(
    [
        (name, "f8")
        for name in ("sent", "size", "round_trip", "timer", "new_timer", "spread", "backoff", "cap")
    ]
    + [("tick", "f8"), ("timers", "i8"), ("windowed", "?"), ("late_answer_counts", "?")],
    align=True,
)
"""The copy whose round trip decides a message's timeouts, of which there can be at most `timers` more."""
_LEAST_SPREAD = 0.05
"""A fixed timer is smoothed across this share of itself."""
_MOST_TIMERS = 8


class _Link(NamedTuple):
    """In bins of equal width from time 0."""

    width: float
    offered: np.ndarray
    capacity: np.ndarray
    """Bytes that the link can serve in each bin."""
    buffer: float
    forgets: bool


def resend_effects(recording: Recording, feedback: bool, step: float = STEP) -> np.ndarray:
    """For each packet, the derivative of the bytes of goodput that its message brings, by a factor on all
    timeouts across ± `step`. Without `feedback`, every round trip stays as it was."""
    log, attempts, system = recording.log, recording.log.attempts, recording.system
    first_served = np.full(len(log.first), len(log.first))
    np.minimum.at(first_served, log.first[recording.served], np.flatnonzero(recording.served))
    decides = (first_served[log.first] == np.arange(len(log.first))) | (not log.late_answer_counts)
    decides &= recording.served & ~log.one_way & (recording.control != Control.GROWING)
    chosen = np.flatnonzero(decides & np.isfinite(recording.timers()))
    effects = np.zeros(len(log.first))
    if not len(chosen):
        return effects

    node = attempts.node[chosen]
    senders, messages = system.senders[node], np.zeros(len(chosen), _MESSAGE)
    answer = np.where(np.isnan(attempts.acked), recording.left + system.delays[attempts.node], attempts.acked)
    messages["sent"] = attempts.sent[chosen] - system.start
    messages["size"] = attempts.size[chosen]
    messages["round_trip"] = np.maximum((answer - attempts.sent)[chosen], 1e-9)
    messages["timer"] = recording.timers()[chosen]
    messages["spread"] = senders["random_factor"] - 1
    messages["backoff"] = senders["timer_backoff"]
    messages["cap"] = senders["max_timer"]
    messages["tick"] = senders["tick"]
    messages["windowed"] = senders["control"] == Control.FIXED
    messages["late_answer_counts"] = log.late_answer_counts
    left = system.resends[node] + 1 - log.round[chosen]
    messages["timers"] = np.clip(left, 1, _MOST_TIMERS) if log.late_answer_counts else 1

    edges = np.linspace(system.start, system.end, len(log.first) + 1)
    link = _Link(
        system.duration / len(log.first),
        np.histogram(attempts.sent, edges, weights=attempts.size)[0],
        np.diff(system.capacity.served_by(edges)),
        float(system.extras.buffer),
        bool(messages["windowed"].mean() > 0.5),
    )
    for sign in (1, -1):
        messages["new_timer"] = recording.timers(1 + sign * step)[chosen]
        change = np.zeros(len(chosen))
        _perturb(messages, link, feedback, np.zeros((2, len(edges))), change)
        effects[chosen] += sign * change / (2 * step)
    return effects


@inline
def _resends(
    message: np.void, timer: float, round_trip: float, weight: float, width: float, work: np.ndarray
) -> float:
    """The expected timeouts of a message, times `weight`. Their bytes are added to the bins of `work`."""
    spread = max(message["spread"], _LEAST_SPREAD)
    middle = 1 + message["spread"] / 2
    cap, due, count = max(message["cap"], timer), 0.0, 0.0
    for _ in range(message["timers"]):
        due += timer + message["tick"] / 2
        chance = min((round_trip / due - middle) / spread + 0.5, 1.0)
        slot = int((message["sent"] + min(due * middle, round_trip)) / width) + 1
        if chance <= 0 or slot >= len(work):
            break
        count += weight * chance
        work[slot] += weight * chance * message["size"]
        timer = min(timer * message["backoff"], cap)
    return count


@borrowing_kernel
def _perturb(messages: np.ndarray, link: _Link, feedback: bool, room: np.ndarray, change: np.ndarray) -> None:
    """Write the change in each message's goodput. `room` is for the change in the bytes that each bin is
    offered, and for its running sum."""
    work, total = room[0], room[1]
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
        extra = total[now] - total[max(now - span, 0)] if link.forgets else perturbed - recorded
        ahead = link.capacity[now : now + span]
        delay = extra * link.width * len(ahead) / max(ahead.sum(), message["size"], 1.0) if feedback else 0.0
        new_trip = max(round_trip + delay, round_trip / 4)

        # A place in a window is used once in each round trip, or in each timer if late answers are ignored.
        pace = 1.0
        if message["windowed"] and message["late_answer_counts"]:
            pace = round_trip / new_trip
        elif message["windowed"]:
            pace = min(round_trip, message["timer"]) / min(new_trip, message["new_timer"])
        late = _resends(message, message["new_timer"], new_trip, pace, link.width, work)
        late += _resends(message, message["timer"], round_trip, -1.0, link.width, work)
        sent = pace - 1 + late * (message["late_answer_counts"] or not message["windowed"])
        change[index] = (sent - 2 * late) * message["size"]
