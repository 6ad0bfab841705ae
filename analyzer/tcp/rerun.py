"""Meets a TCP trace's silences and losses again, with other timers."""

from itertools import product
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.evidence import ACK_DELAYS, TcpEvidence
from analyzer.tcp.timers import Change, firings, timers_spanned
from analyzer.trace.causes import Cause

_SURELY_AN_OUTAGE = 4
"""So many timeouts in a row are not bad luck."""
_OUTAGE_ENDS = (0.1, 0.3, 0.5, 0.7, 0.9)
_WASTED = 0.5
"""Of the time saved, up to this share may go again: a resend that comes sooner may meet the same queue."""
_LATEST_TICK = 0.008
"""A timer is rounded up to a tick of the clock, and fires on the next. At 250 Hz that adds at most this."""


class Effect(NamedTuple):
    """After the change. All but the last are per flow."""

    timeouts: np.ndarray
    gain: np.ndarray
    """Delivered bytes."""
    saved: np.ndarray
    """Bytes that are no longer sent in vain."""
    wait: np.ndarray
    """Seconds of timers after real losses."""
    pace: np.ndarray
    """The factor on its exchanges a second."""
    lengths: np.ndarray
    """Of the exchanges."""


class Bounds(NamedTuple):
    """The least and the greatest change."""

    bytes: tuple[float, float]
    exchange: tuple[float, float]
    round: tuple[float, float]


def _blend(one: Effect, other: Effect, share: float) -> Effect:
    """With that share of the other."""
    return Effect(*(this + share * (that - this) for this, that in zip(one, other, strict=True)))


class Rerun:
    """`best` takes the middle of what the trace leaves open, and `bounds` its extremes."""

    def __init__(self, evidence: TcpEvidence, change: Change) -> None:
        self._evidence, self._change = evidence, change
        fired = self._fired = evidence.firings
        new = np.where(
            fired.probe,
            change.probe(fired.base, fired.trip, fired.margin, fired.probe),
            change.timer(fired.base, fired.trip, fired.margin),
        )
        self._longer = np.nan_to_num(ratio(new, fired.base), nan=1.0)
        self._near_misses = self._fire_in_silences()
        crowding, slack = evidence.competition.crowding, evidence.competition.slack
        self.if_unknown_are_needed, if_late = (
            _blend(
                self._effect(lost, True, crowding.best, slack.best),
                self._effect(lost, False, crowding.best, slack.best),
                evidence.luck,
            )
            for lost in (True, False)
        )
        self.best = _blend(self.if_unknown_are_needed, if_late, 0.5)

    def bounds(self) -> Bounds:
        bulk, competition, dialogue = self._evidence.bulk, self._evidence.competition, self._evidence.dialogue
        extremes = (
            (competition.crowding.low, competition.slack.low),
            (competition.crowding.high, competition.slack.high),
        )
        gains, lengths = [float(self.best.gain[bulk].sum())], []
        for lost, outages, (crowding, slack) in product((True, False), (True, False), extremes):
            effect = self._effect(lost, outages, crowding, slack)
            gain, saved = effect.gain[bulk].sum(), effect.saved[bulk].sum()
            # Bytes saved gain nothing on a link with room to spare. They gain more if the window fell too.
            gains += [gain - saved, gain + saved * self._window_cost()]
            lengths.append(effect.lengths)
        chance = 2 * abs(gains[0]) / max(int(self._fired.first.sum()), 1) ** 0.5
        low, high = min(gains) - chance, max(gains) + chance
        if not len(dialogue.length):
            return Bounds((low, high), (0.0, 0.0), (0.0, 0.0))
        cases = self._spread(lengths)
        paced = [float(self._evidence.delivered @ (self._pace(each) - 1)) for each in cases]
        exchange = [float((each - dialogue.length).mean()) for each in cases]
        rounds = [
            float((dialogue.round_lengths(each) - dialogue.round_lengths(dialogue.length)).mean())
            for each in cases
        ]
        return Bounds(
            (low + min(paced), high + max(paced)), (min(exchange), max(exchange)), (min(rounds), max(rounds))
        )

    def _spread(self, cases: list[np.ndarray]) -> list[np.ndarray]:
        """The exchanges' lengths at the ends of their range."""
        dialogue = self._evidence.dialogue
        changes = sorted((each - dialogue.length for each in cases), key=lambda change: abs(change.sum()))
        least, most = changes[0], changes[-1]
        # Which rounds meet a timer varies by chance, both in this trace and in a rerun.
        longer = dialogue.round_lengths(self.best.lengths) - dialogue.round_lengths(dialogue.length)
        chance = min(2 * longer.std() * (2 / len(longer)) ** 0.5 / max(abs(longer.mean()), 1e-12), 1.0)
        wasted = _WASTED if most.sum() < 0 else 0.0
        shortest = dialogue.length * min(self._longer.min(initial=1), 1)
        ends = (least * (1 - max(chance, wasted)), most * (1 + chance))
        return [np.maximum(dialogue.length + change, shortest) for change in ends]

    def _pace(self, lengths: np.ndarray) -> np.ndarray:
        evidence = self._evidence
        return evidence.dialogue.pace(lengths, len(evidence.bulk), evidence.closure)

    def _per_flow(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self._fired.flow, amounts, len(self._evidence.bulk)).astype(float)

    def _window_cost(self) -> float:
        """Bytes forgone while slow start rebuilds the window, per byte resent in vain."""
        evidence, fired = self._evidence, self._fired
        which = (
            fired.first
            & ~fired.probe
            & (fired.kind != NEEDED)
            & evidence.bulk[fired.flow]
            & (fired.bytes > 0)
        )
        window = (ratio(evidence.delivered, evidence.busy)[fired.flow] * fired.trip)[which]
        rounds = np.log2(np.maximum(window / fired.bytes[which], 2))
        return float((window * rounds).sum() / max(fired.bytes[which].sum(), 1))

    def _lateness(self) -> float:
        """How long after its time a timer fires."""
        fired, change = self._fired, self._change
        late = (fired.base - change.expected(fired.trip, fired.margin))[fired.first]
        return float(np.clip(np.median(late), 0, _LATEST_TICK)) if len(late) else 0.0

    def _failed_probes(self) -> float:
        """The share of probes whose answer does not come, as among those that repaired a loss."""
        fired = self._fired
        repairs = fired.probe & (fired.kind == NEEDED)
        failed = fired.lead[fired.first & (fired.lead >= 0) & (fired.kind == NEEDED)]
        return float(repairs[failed].sum() / max(repairs.sum(), 1))

    def _fire_in_silences(self) -> tuple[np.ndarray, np.ndarray]:
        """Per flow, the timeouts and the bytes that are added in silences which the old timers outlasted."""
        evidence, change, late = self._evidence, self._change, self._lateness()
        flow, _, length, trip, margin, size, lone, may_probe = evidence.silences
        probes = may_probe & evidence.probes
        old, old_lead = change.expected(trip, margin) + late, change.expected_probe(trip, margin, lone) + late
        new, lead = change.timer(old, trip, margin), change.probe(old_lead, trip, margin, lone)
        more_probes = probes * ((length > lead) * 1.0 - (length > old_lead))
        count = firings(length - lead * probes, new, evidence.linear)
        # Where only the ACK is missing, the first resend draws it.
        drawn = np.where(probes, more_probes.clip(0) * self._failed_probes(), count > 0)
        count = np.where(evidence.ack_withheld, drawn, count)
        count *= (length <= old + old_lead * probes) & (new + lead * probes < old + old_lead * probes)
        flows = len(evidence.bulk)
        return np.bincount(flow, count, flows), np.bincount(flow, (count + more_probes) * size, flows)

    def _effect(self, unknown_are_lost: bool, outages: bool, crowding: float, slack: float) -> Effect:
        evidence, fired = self._evidence, self._fired
        lost = (fired.kind == NEEDED) | ((fired.kind == UNKNOWN) & unknown_are_lost)
        late = self._late() * (~lost & ~fired.probe)
        saved = self._per_flow((1 - late) * fired.bytes * (~lost & ~fired.probe)) - self._near_misses[1]
        counts, waits = self._lost(outages)
        count, wait = self._per_flow(counts * (lost & ~fired.probe)), self._per_flow(waits * lost)

        held, lengths = lost & (evidence.exchange >= 0), evidence.dialogue.length
        longer = np.bincount(evidence.exchange[held], (waits - fired.timer)[held], len(lengths))
        lengths = np.maximum(lengths + longer, lengths * min(self._longer.min(initial=1), 1))
        pace = self._pace(lengths)
        gain = evidence.delivered * (pace - 1)

        bulk, waited = evidence.bulk, self._per_flow(fired.timer * lost)
        losses, rate = evidence.competition.respond(
            evidence.busy[bulk], waited[bulk], wait[bulk], crowding, slack
        )
        count[bulk] *= losses
        wait[bulk] *= losses
        if bulk.any():  # The flows share what is delivered by the time that each has left to send in.
            delivered, busy = evidence.delivered[bulk], evidence.busy[bulk]
            least = 0.01 * busy
            shares = delivered * np.maximum(busy - wait[bulk], least) / np.maximum(busy - waited[bulk], least)
            gain[bulk] = (
                np.maximum(shares * (rate * delivered.sum() / shares.sum()) + saved[bulk], 0) - delivered
            )
        count = (count + self._per_flow(late) + self._near_misses[0]) * pace
        return Effect(count, gain, saved, wait, pace, lengths)

    def _per_run(self, values: np.ndarray) -> np.ndarray:
        """The greatest value in each one's run."""
        most = np.zeros(len(values))
        np.maximum.at(most, self._fired.run, values)
        return most[self._fired.run]

    def _late(self) -> np.ndarray:
        """What each timeout counts for afterwards, if its ACK was only late."""
        fired, longer, linear = self._fired, self._longer, self._evidence.linear
        last = self._per_run(fired.elapsed)
        silence = np.where(fired.kind == SPURIOUS, fired.silence, last + fired.trip)
        # The timeout drew a delayed ACK, which would have come by itself at the receiver's usual time.
        delayed = fired.why == Cause.DELAYED_ACK
        usual = np.where(fired.timer < fired.trip + ACK_DELAYS[0], *ACK_DELAYS) + fired.trip
        silence = np.where(delayed, np.maximum(silence, usual), silence)
        left = (
            silence - np.append((longer - 1) * fired.timer, 0)[fired.lead]
        )  # The probe before it moves too.
        more = firings(left, longer * fired.timer, linear) - firings(silence, fired.timer, linear)
        return np.where(
            longer > 1, longer * fired.elapsed < left, 1 + (fired.first & ~delayed) * more.clip(0)
        )

    def _lost(self, outages: bool, ends: tuple[float, ...] = _OUTAGE_ENDS) -> tuple[np.ndarray, np.ndarray]:
        """What each firing counts for afterwards and how long it waits, if its data or its ACK was lost.

        Timeouts in a row are either unlucky, and stay as many, or an outage, which lasts as long. That ended
        between the last copy lost and the one that arrived: at these shares of the way, on average.
        """
        fired, longer, linear = self._fired, self._longer, self._evidence.linear
        earliest, latest = self._per_run(fired.elapsed - fired.timer), self._per_run(fired.elapsed)
        before, timer = np.bincount(fired.run, minlength=len(longer))[fired.run], fired.timer[fired.run]
        lasted = (before >= (2 if outages else _SURELY_AN_OUTAGE)) & ~self._evidence.collided
        count, grown = np.zeros((2, len(longer)))
        for share in ends:
            outage = earliest + share * (latest - earliest)
            more = firings(outage, longer * timer, linear) - firings(outage, timer, linear)
            after = np.where(lasted, np.maximum(before + more, 1), before)
            count += after / before
            grown += timers_spanned(after, linear) / timers_spanned(before, linear)
        return count / len(ends), longer * fired.timer * (grown / len(ends))

    def wait_bounds(self) -> tuple[float, float]:
        """The least and the greatest waiting after losses."""
        fired, best = self._fired, float(self.best.wait.sum())
        weight = (fired.kind == NEEDED) + (fired.kind == UNKNOWN) / 2
        lasting, unlucky = (float(weight @ self._lost(outages)[1]) for outages in (True, False))
        middle = lasting + self._evidence.luck * (unlucky - lasting)
        cases = product((True, False), (_OUTAGE_ENDS[0], _OUTAGE_ENDS[-1]))
        waits = [middle, *(float(weight @ self._lost(outages, (end,))[1]) for outages, end in cases)]
        return (best * (min(waits) / middle), best * (max(waits) / middle)) if middle > 0 else (best, best)
