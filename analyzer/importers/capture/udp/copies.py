"""Finds which copy of a message an answer is for, where the protocol does not say.

If every copy was answered, the k-th answer is for the k-th copy. Otherwise a queue's order tells: it lets
copies out as they came in. The longest run of answers that keeps this order gives the round trip at each
moment, and an answer goes to the copy whose round trip is nearest to that.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from statistics import median_low

from analyzer.importers.capture.udp.attempts import UdpAttempt
from analyzer.importers.capture.udp.description import Message

_NEIGHBOURS = 4
"""Answers on each side whose median is the round trip of the moment: enough to outvote a few wrong ones."""
_MOST_COPIES = 32
"""An answer is for one of the latest so many. No protocol sends more, but a capture may hold anything."""


@dataclass(slots=True)
class MessageCopies:
    """A message's copies, and its answers."""

    copies: list[UdpAttempt]
    answered: float = inf
    """When the first answer of any kind came."""
    answers: list[float] = field(default_factory=list)
    """When the answers came that name no copy."""
    first_answer: Message | None = None


def assign_answers(messages: Sequence[MessageCopies]) -> None:
    """Set `ended` in the copies that the unnamed answers are for."""
    doubtful: list[tuple[float, list[UdpAttempt]]] = []
    for message in messages:
        unanswered = [copy for copy in message.copies if copy.ended == inf]
        if len(message.answers) >= len(unanswered):
            waiting = iter(message.answers)
            for copy in unanswered:
                copy.ended = next((time for time in waiting if time >= copy.sent), inf)
        else:
            doubtful += [(time, sent) for time in message.answers if (sent := _sent_by(unanswered, time))]
    if not doubtful:
        return
    certain = [(copy.ended, [copy]) for message in messages for copy in message.copies if copy.ended < inf]
    times, rtts = _in_queue_order(sorted(certain + doubtful, key=lambda answer: answer[0]))
    for time, candidates in doubtful:
        at = bisect_left(times, time)
        rtt = median_low(rtts[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1])
        if unanswered := [copy for copy in candidates if copy.ended == inf]:
            min(unanswered, key=lambda copy: abs(time - copy.sent - rtt)).ended = time


def _sent_by(copies: list[UdpAttempt], time: float) -> list[UdpAttempt]:
    """Return the latest copies that had been sent by then."""
    count = bisect_left(copies, True, key=lambda copy: copy.sent > time)
    return copies[max(count - _MOST_COPIES, 0) : count]


def _in_queue_order(answers: Sequence[tuple[float, list[UdpAttempt]]]) -> tuple[list[float], list[float]]:
    """Return the times and round trips of the most answers that can be for copies in their order of sending.

    It is a longest increasing subsequence, found from the end, so that of equally long ones the one with
    the latest copies wins: a lone resend that is answered at once follows a loss.
    """
    starts: list[float] = []  # For each length, the negated sending time at which the best run starts.
    runs: list[tuple[float, float, object]] = []  # That run, as a linked list.
    for time, candidates in reversed(answers):
        for copy in candidates:  # Earliest first, so that a run takes at most one of them.
            length = bisect_left(starts, -copy.sent)
            starts[length : length + 1] = [-copy.sent]
            runs[length : length + 1] = [(time, time - copy.sent, runs[length - 1] if length else None)]
    times, rtts = [], []
    run: object = runs[-1]
    while isinstance(run, tuple):
        time, rtt, run = run
        times.append(time)
        rtts.append(rtt)
    return times, rtts
