"""Infinitesimal perturbation analysis of TCP: what a slightly longer minimum timeout does to this recording.

A timer that the minimum sets runs longer by its back-off times the change. If it ran after a loss, its resend
comes that much later, and so does all that its flow sends from then on. That pushes as much out of the end of
the recording. On a full link the other flows take the room, unless they were all waiting too. A spurious
timeout holds up nothing, but fewer fire, by the density of the silences at the timer.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import SPURIOUS
from analyzer.tcp.evidence import TcpEvidence

STEP = 0.2
"""Spurious timeouts go one by one as the timer grows, so their slope is taken across this share of it."""
_TINY = 1e-6
"""Seconds added to the minimum, to see which timers follow it."""


def stretch(evidence: TcpEvidence) -> np.ndarray:
    """The derivative of each firing's timer by its flow's minimum: 1 for a first timer, 2 for a doubled one,
    and 0 where the round trip's deviation set it."""
    fired, minimum = evidence.firings, evidence.minimum.seconds
    longer, shorter = (evidence.change(minimum + step).of_firings(fired) for step in (_TINY, -_TINY))
    follows = ((longer - shorter) / (2 * _TINY)).round(3)
    return np.asarray(follows * np.nan_to_num(ratio(fired.timer, fired.base)))


def lasting_stretch(evidence: TcpEvidence) -> np.ndarray:
    """The same in the long run, where a later resend may be the first to get through an outage.

    That saves the timer after it. The outage ended between the last two resends, and if no scale of time is
    likelier than another, the saving is on average the logarithmic mean of their times.
    """
    fired = evidence.firings
    last, before_last = fired.per_run(fired.elapsed), fired.per_run(fired.elapsed - fired.timer)
    growth = np.nan_to_num(ratio(last, before_last), nan=1.0)
    saved = np.nan_to_num(ratio(1 - 1 / growth, np.log(growth)))
    return np.asarray(stretch(evidence) * (1 - saved * evidence.outages.share))


def event_shifts(evidence: TcpEvidence) -> np.ndarray:
    """The derivative of each firing's time by its flow's minimum: the stretch of all that held the flow up
    before it, and of the timers of its own run."""
    fired, own = evidence.firings, stretch(evidence)
    order = np.lexsort((fired.fired, fired.flow))

    def running(amounts: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The sum so far in each one's group, whose members are neighbours in `order`."""
        sums, starts = amounts[order].cumsum(), np.diff(group[order], prepend=-1) != 0
        found = np.empty(len(order))
        found[order] = sums - (sums - amounts[order])[starts][starts.cumsum() - 1]
        return found

    return running(own * evidence.idle, fired.flow) + running(own * (1 - evidence.idle).clip(0), fired.run)


def vanishing(evidence: TcpEvidence) -> np.ndarray:
    """For each firing, the chance per second of minimum that its ACK would have come first.

    A path has no density, so this counts the silences that end within `STEP` of their timer.
    """
    fired = evidence.firings
    barely_late = (fired.kind == SPURIOUS) & ~fired.probe & (fired.silence <= (1 + STEP) * fired.elapsed)
    return np.asarray(barely_late * np.nan_to_num(ratio(stretch(evidence), STEP * fired.timer)))


class Costs(NamedTuple):
    """For each firing, the bytes lost for each second by which it keeps its flow from sending."""

    own: np.ndarray
    """By its flow."""
    total: np.ndarray
    """By all flows."""


class Response:
    """Which flows lose or gain when a timer fires later."""

    def __init__(self, evidence: TcpEvidence) -> None:
        self._evidence = evidence
        rate = np.nan_to_num(ratio(evidence.delivered, evidence.busy))
        self._mean_rate = rate * evidence.bulk
        self.open_cost = (rate * evidence.finite)[evidence.firings.flow]
        """For a flow that seems to have a set amount to send, what a second would cost if it had not."""
        self._link_cost = self._cost_to_full_link()
        self._held_round, self._paced_rate = self._rounds()

    def costs(self, slack: float) -> Costs:
        """`slack` is the share of a waiting flow's room that the others take."""
        flow, dialogue = self._evidence.firings.flow, self._evidence.dialogue
        rounds = dialogue.round[dialogue.part_of]
        round_rate = np.append(np.bincount(rounds, self._paced_rate[dialogue.flow]), 0)[self._held_round]
        own = self._mean_rate[flow] + self._paced_rate[flow] * (self._held_round >= 0)
        shared = self._evidence.competition.shared(slack)
        return Costs(own, (1 - shared) * self._mean_rate[flow] + shared * self._link_cost + round_rate)

    def usual_cost(self, own: bool) -> np.ndarray:
        """For each flow, the bytes that a second's wait may cost it, or all flows. One of n bulk flows may be
        the last to send on a full link, which gets rare as n grows."""
        bulk = self._evidence.bulk
        most = self._mean_rate if own else bulk * self._mean_rate.sum() / np.sqrt(max(bulk.sum(), 1))
        return np.asarray(most + self._paced_rate)

    def losses(self, delay: np.ndarray, slack: float) -> np.ndarray:
        """The bytes that each flow loses if each firing holds up its own flow by `delay`."""
        evidence, dialogue = self._evidence, self._evidence.dialogue
        held = self._held_round >= 0
        late_rounds = np.bincount(self._held_round[held], delay[held], dialogue.round.max(initial=-1) + 1)
        waited = np.bincount(dialogue.flow, late_rounds[dialogue.round[dialogue.part_of]], len(evidence.node))
        own = self._mean_rate * evidence.per_flow(delay)
        room = evidence.competition.shared(slack) * (own - evidence.per_flow(delay * self._link_cost))
        # Each flow's room goes to the other bulk flows, in proportion to their rates.
        offered = np.nan_to_num(ratio(room, self._mean_rate.sum() - self._mean_rate))
        return np.asarray(own - self._mean_rate * (offered.sum() - offered) + self._paced_rate * waited)

    def _cost_to_full_link(self) -> np.ndarray:
        """On a full link, a later resend costs only if no other flow is sending when its run ends."""
        evidence, fired, bulk = self._evidence, self._evidence.firings, self._evidence.bulk
        if bulk.sum() < 2:
            return np.asarray(self._mean_rate[fired.flow])
        waits = np.flatnonzero((evidence.idle > 0) & bulk[fired.flow])
        waits = waits[np.argsort(fired.fired[waits], kind="stable")]
        begun = np.sort((fired.fired - fired.timer)[waits]).searchsorted(fired.fired[waits] - _TINY)
        all_wait = np.zeros(len(fired.flow))
        all_wait[waits] = begun - np.arange(len(waits)) >= bulk.sum()
        all_wait = fired.per_run(all_wait * (fired.elapsed == fired.per_run(fired.elapsed)))
        sending = 1 - np.nan_to_num(ratio(evidence.per_flow(fired.timer * evidence.idle), evidence.busy))
        occupancy = evidence.competition.occupancy
        in_use = 1.0 if occupancy is None else max(1 - occupancy[-1] / occupancy.sum(), _TINY)
        return np.asarray(all_wait * sending.clip(0)[fired.flow] * self._mean_rate.sum() / in_use)

    def _rounds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each firing, the round whose end waits for it, or -1. And for each flow, the bytes that it
        loses for each second that one of its rounds lasts longer."""
        evidence, dialogue = self._evidence, self._evidence.dialogue
        order = np.lexsort((dialogue.start + dialogue.length, dialogue.round))
        slowest = np.zeros(len(order), bool)
        slowest[order] = np.diff(dialogue.round[order], append=-1) != 0
        held = np.append(np.where(slowest, dialogue.round, -1), -1)[evidence.exchange]
        span = dialogue.spans(len(evidence.node))
        return held, evidence.closure * np.nan_to_num(ratio(evidence.delivered, span))
