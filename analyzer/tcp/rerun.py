"""Meets a TCP trace's silences and losses again, with other timers."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.evidence import TcpEvidence, Timeouts

_LONGEST_TIMER = 120.0
"""Linux's ceiling."""
_SHORTEST_TIMER = 1e-3
AT_MINIMUM = 1.5
"""A timer whose margin over the round trip is within this factor of the minimum was set by the minimum."""


@dataclass(frozen=True)
class Change:
    current_min_timeout: float
    min_timeout: float
    scale: float

    def timer(self, timer: np.ndarray, trip: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """What a timer becomes. Linux's is the smoothed round trip plus max(4 deviations, the minimum)."""
        current, new = self.current_min_timeout, self.min_timeout
        # Timers fire a little late. That part stays, so a timer set by the minimum moves as that does.
        at_minimum = timer - trip <= AT_MINIMUM * current
        margin = np.where(
            at_minimum, np.clip(np.minimum(4 * deviation, timer - trip), current, None), timer - trip
        )
        if new >= current:
            moved = timer + np.maximum(new - margin, 0)
        else:
            fall = np.clip(current - np.maximum(new, 4 * deviation), 0, np.maximum(timer - trip - new, 0))
            moved = timer - np.where(at_minimum, fall, 0)
        return np.clip(
            self.scale * moved, np.minimum(timer, _SHORTEST_TIMER), np.maximum(timer, _LONGEST_TIMER)
        )


class Effect(NamedTuple):
    """Per flow, after the change."""

    timeouts: np.ndarray
    gain: np.ndarray
    """Delivered bytes."""
    saved: np.ndarray
    """Bytes that are no longer sent in vain."""
    wait: np.ndarray
    """Seconds of timers after real losses."""


class Rerun:
    """`best` takes the middle of what the trace leaves open, and `bounds` its extremes."""

    def __init__(self, evidence: TcpEvidence, change: Change) -> None:
        self._evidence, self._change = evidence, change
        timeouts = self._timeouts = evidence.timeouts
        new = change.timer(timeouts.base, timeouts.trip, timeouts.deviation)
        self._longer = np.nan_to_num(ratio(new, timeouts.base), nan=1.0)
        self._first = timeouts.run == np.arange(len(timeouts.run))
        self._near_misses = self._fire_in_silences()
        crowding, slack = evidence.competition.crowding, evidence.competition.slack

        middle = [
            self._effect(lost, outages, crowding.best, slack.best)
            for lost, outages in product((True, False), repeat=2)
        ]
        self.best = Effect(*np.mean(middle, axis=0))
        self.if_unknown_are_needed = Effect(*np.mean(middle[:2], axis=0))

    def bounds(self) -> tuple[float, float]:
        """The least and the greatest gain in delivered bytes."""
        bulk, competition = self._evidence.bulk, self._evidence.competition
        extremes = (
            (competition.crowding.low, competition.slack.low),
            (competition.crowding.high, competition.slack.high),
        )
        gains = [float(self.best.gain.sum())]
        for lost, outages, (crowding, slack) in product((True, False), (True, False), extremes):
            effect = self._effect(lost, outages, crowding, slack)
            gain, saved = effect.gain.sum(), effect.saved[bulk].sum()
            # Bytes saved gain nothing on a link with room to spare. They gain more if the window fell too.
            gains += [gain - saved, gain + saved * self._window_cost()]
        chance = 2 * abs(gains[0]) / max(int(self._first.sum()), 1) ** 0.5
        return min(gains) - chance, max(gains) + chance

    def _per_flow(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self._timeouts.flow, amounts, len(self._evidence.bulk)).astype(float)

    def _window_cost(self) -> float:
        """Bytes forgone while slow start rebuilds the window, per byte resent in vain."""
        evidence, timeouts = self._evidence, self._timeouts
        which = self._first & (timeouts.kind != NEEDED) & evidence.bulk[timeouts.flow] & (timeouts.bytes > 0)
        window = (ratio(evidence.delivered, evidence.busy)[timeouts.flow] * timeouts.trip)[which]
        rounds = np.log2(np.maximum(window / timeouts.bytes[which], 2))
        return float((window * rounds).sum() / max(timeouts.bytes[which].sum(), 1))

    def _fire_in_silences(self) -> tuple[np.ndarray, np.ndarray]:
        """Per flow, the timeouts and their bytes in silences that the old timer outlasted."""
        silences, flows = self._evidence.silences, len(self._evidence.bulk)
        old = silences.trip + np.maximum(4 * silences.deviation, self._change.current_min_timeout)
        new = self._change.timer(old, silences.trip, silences.deviation)
        count = np.where(silences.length <= old, _firings(silences.length, new) * (new < old), 0)
        return np.bincount(silences.flow, count, flows), np.bincount(
            silences.flow, count * silences.size, flows
        )

    def _effect(self, unknown_are_lost: bool, outages: bool, crowding: float, slack: float) -> Effect:
        evidence, timeouts = self._evidence, self._timeouts
        lost = (timeouts.kind == NEEDED) | ((timeouts.kind == UNKNOWN) & unknown_are_lost)
        late = _late(timeouts, self._longer, self._first) * ~lost
        saved = self._per_flow((1 - late) * timeouts.bytes * ~lost) - self._near_misses[1]
        count, wait = (self._per_flow(each * lost) for each in _lost(timeouts, self._longer, outages))

        bulk, waited = evidence.bulk, self._per_flow(timeouts.timer * lost)
        losses, rate = evidence.competition.respond(
            evidence.busy[bulk], waited[bulk], wait[bulk], crowding, slack
        )
        count[bulk] *= losses
        wait[bulk] *= losses
        gain = np.zeros(len(bulk))
        if bulk.any():  # The flows share what is delivered by the time that each has left to send in.
            delivered, busy = evidence.delivered[bulk], evidence.busy[bulk]
            least = 0.01 * busy
            shares = delivered * np.maximum(busy - wait[bulk], least) / np.maximum(busy - waited[bulk], least)
            gain[bulk] = (
                np.maximum(shares * (rate * delivered.sum() / shares.sum()) + saved[bulk], 0) - delivered
            )
        return Effect(count + self._per_flow(late) + self._near_misses[0], gain, saved, wait)


def _firings(silence: np.ndarray, timer: np.ndarray) -> np.ndarray:
    """How often a timer that doubles fires within a silence."""
    return np.floor(np.log2(np.nan_to_num(ratio(silence, timer)).clip(0) + 1))


def _per_run(timeouts: Timeouts, values: np.ndarray) -> np.ndarray:
    """The greatest value in each timeout's run."""
    most = np.zeros(len(values))
    np.maximum.at(most, timeouts.run, values)
    return most[timeouts.run]


def _late(timeouts: Timeouts, longer: np.ndarray, first: np.ndarray) -> np.ndarray:
    """What each timeout counts for afterwards, if its data was only late."""
    last = _per_run(timeouts, timeouts.elapsed)
    silence = np.where(timeouts.kind == SPURIOUS, timeouts.silence, last + timeouts.trip)
    more = _firings(silence, longer * timeouts.timer) - _firings(silence, timeouts.timer)
    return np.where(longer > 1, longer * timeouts.elapsed < silence, 1 + first * more)


def _lost(timeouts: Timeouts, longer: np.ndarray, outages: bool) -> tuple[np.ndarray, np.ndarray]:
    """What each timeout counts for afterwards and how long it waits, if its data was lost.

    Timeouts in a row are either unlucky, and stay as many, or an outage, which lasts as long. That ended
    between the last copy lost and the one that arrived.
    """
    if not outages:
        return np.ones(len(longer)), longer * timeouts.timer
    last = _per_run(timeouts, timeouts.elapsed)
    outage = (last + _per_run(timeouts, timeouts.elapsed - timeouts.timer)) / 2
    timer = timeouts.timer[timeouts.run]
    more = _firings(outage, longer * timer) - _firings(outage, timer)
    before = np.bincount(timeouts.run, minlength=len(longer))[timeouts.run]
    after = np.where(before > 1, np.maximum(before + more, 1), 1)
    grown = np.exp2(after - before) * (1 - np.exp2(-after)) / (1 - np.exp2(-before))
    return after / before, longer * timeouts.timer * grown
