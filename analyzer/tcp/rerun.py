"""Meets a TCP trace's silences and losses again, with other minimum timeouts."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.timers import firings, timers_spanned
from analyzer.tcp.trap import ACK_DELAYS
from analyzer.trace.causes import Cause

_OUTAGE_ENDS = (0.1, 0.3, 0.5, 0.7, 0.9)
_LATEST_TICK = 0.008
"""A timer is rounded up to a tick of the clock, and fires on the next. At 250 Hz that adds at most this."""
_LEAST_SENDING = 0.01
"""The share of its time in which a flow is taken to send, however long it waits."""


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


class Reading(NamedTuple):
    """One way to settle what the trace leaves open."""

    unknown_are_lost: bool
    outages: bool
    """Whether two timeouts in a row are an outage, and not bad luck."""
    crowding: float
    slack: float


def _blend(one: Effect, other: Effect, share: float) -> Effect:
    """With that share of the other."""
    return Effect(*(this + share * (that - this) for this, that in zip(one, other, strict=True)))


class Rerun:
    """`best` takes the middle of what the trace leaves open, and `extremes` are its ends."""

    def __init__(self, evidence: TcpEvidence, minimums: np.ndarray) -> None:
        """`minimums` has one for each flow."""
        self.evidence, self.change = evidence, evidence.change(minimums)
        self._fired = evidence.firings
        self.longer = np.nan_to_num(ratio(self.change.of_firings(self._fired), self._fired.base), nan=1.0)
        """The factor on each firing's timer."""
        self._near_misses = self._fire_in_silences()
        self._still_late = self._late()
        self._repairs = {outages: self._lost(outages) for outages in (True, False)}
        self._effects: dict[Reading, Effect] = {}

    @cached_property
    def best(self) -> Effect:
        # The capture cannot show how soon a trapped flow gets free, so this is halfway to never.
        return self._trapped(self._untrapped, self.trap_risk[0] / 2)

    @cached_property
    def _untrapped(self) -> Effect:
        return _blend(self.likely(True), self.likely(False), 0.5)

    @property
    def lost_to_trap(self) -> np.ndarray:
        """Bytes, for each flow."""
        return np.asarray(self._untrapped.gain - self.best.gain)

    def likely(self, unknown_are_lost: bool) -> Effect:
        crowding, slack = self.evidence.competition.crowding, self.evidence.competition.slack
        lasting, unlucky = (
            self._effect(Reading(unknown_are_lost, outages, crowding.best, slack.best))
            for outages in (True, False)
        )
        return _blend(lasting, unlucky, self.evidence.outages.luck)

    @cached_property
    def extremes(self) -> list[Effect]:
        crowding, slack = self.evidence.competition.crowding, self.evidence.competition.slack
        ends = ((crowding.low, slack.low), (crowding.high, slack.high))
        cases = product((True, False), (True, False), ends)
        found = [self._effect(Reading(lost, outages, *end)) for lost, outages, end in cases]
        may_be_trapped = self.trap_risk[1]
        return [*found, self._trapped(found[0], 1.0 * may_be_trapped)] if may_be_trapped.any() else found

    @cached_property
    def trap_risk(self) -> tuple[np.ndarray, np.ndarray]:
        """For each flow, as `Trap.risk` gives it, but only where the change brings it."""
        evidence, change = self.evidence, self.change
        exposed = evidence.bulk & (change.min_timeout < change.current_min_timeout) & (not change.additive)
        likely, possible = evidence.trap.risk(change.min_timeout, evidence.least_trip)
        fires = len(self._fired.flow) > 0 or len(evidence.trap.waits) > 0  # It takes a timeout to fall in.
        return likely * exposed * fires, possible & exposed

    @property
    def waits(self) -> np.ndarray:
        """For how long each firing would keep its flow from sending, if it does so at all."""
        lasting, unlucky = self._repairs[True][1], self._repairs[False][1]
        repair = lasting + self.evidence.outages.luck * (unlucky - lasting)
        return np.where(self.evidence.trap.caught, self._trap_waits(), repair)

    def _trap_waits(self) -> np.ndarray:
        """A trap lasts as long as it did, unless the timer now outlasts the delayed ACK."""
        return np.asarray(self.evidence.trap.caught * self._fired.timer * self._still_late.clip(0, 1))

    def _trapped(self, effect: Effect, share: np.ndarray) -> Effect:
        """With each flow in the trap for that share of its time. Free flows take the room."""
        if not share.any():
            return effect
        evidence = self.evidence
        delivered = evidence.delivered + effect.gain
        cycles = evidence.busy / np.maximum(self.change.min_timeout, ACK_DELAYS[0])
        lost = share * (delivered - cycles * evidence.trap.packet / 2).clip(0)  # Each goes out twice.
        free = delivered * (evidence.bulk & (share == 0))
        taken = evidence.competition.slack.best * lost.sum() * free / max(free.sum(), 1)
        timeouts = effect.timeouts + share * (cycles - effect.timeouts).clip(0)
        return effect._replace(timeouts=timeouts, gain=effect.gain - lost + taken)

    def pace(self, lengths: np.ndarray) -> np.ndarray:
        return self.evidence.dialogue.pace(lengths, len(self.evidence.bulk), self.evidence.closure)

    def _lateness(self) -> float:
        """How long after its time a timer fires."""
        fired = self._fired
        late = (fired.base - self.change.take(fired.flow).expected(fired.trip, fired.margin))[fired.first]
        return float(np.clip(np.median(late), 0, _LATEST_TICK)) if len(late) else 0.0

    def _failed_probes(self) -> float:
        """The share of probes whose answer does not come, as among those that repaired a loss."""
        fired = self._fired
        repairs = fired.probe & (fired.kind == NEEDED)
        failed = fired.lead[fired.first & (fired.lead >= 0) & (fired.kind == NEEDED)]
        return float(repairs[failed].sum() / max(repairs.sum(), 1))

    def _fire_in_silences(self) -> tuple[np.ndarray, np.ndarray]:
        """Per flow, the timeouts and the bytes that are added in silences which the old timers outlasted."""
        evidence, flows = self.evidence, len(self.evidence.bulk)
        if not (self.change.min_timeout < self.change.current_min_timeout).any():
            return np.zeros(flows), np.zeros(flows)
        flow, _, length, trip, margin, size, lone, may_probe = evidence.silences
        change, late = self.change.take(flow), self._lateness()
        probes = may_probe & evidence.probes
        old, old_lead = change.expected(trip, margin) + late, change.expected_probe(trip, margin, lone) + late
        new, lead = change.timer(old, trip, margin), change.probe(old_lead, trip, margin, lone)
        more_probes = probes * ((length > lead) * 1.0 - (length > old_lead))
        count = firings(length - lead * probes, new, evidence.linear)
        # Where only the ACK is missing, the first resend draws it.
        drawn = np.where(probes, more_probes.clip(0) * self._failed_probes(), count > 0)
        count = np.where(evidence.ack_withheld, drawn, count)
        count *= (length <= old + old_lead * probes) & (new + lead * probes < old + old_lead * probes)
        return np.bincount(flow, count, flows), np.bincount(flow, (count + more_probes) * size, flows)

    def _effect(self, reading: Reading) -> Effect:
        """Readings that do not differ on this trace share one result."""
        reading = reading._replace(
            unknown_are_lost=reading.unknown_are_lost or not (self._fired.kind == UNKNOWN).any(),
            outages=reading.outages or np.array_equal(self._repairs[True][1], self._repairs[False][1]),
        )
        if reading not in self._effects:
            self._effects[reading] = self._work_out(reading)
        return self._effects[reading]

    def _work_out(self, reading: Reading) -> Effect:
        evidence, fired, per_flow = self.evidence, self._fired, self.evidence.per_flow
        lost = (fired.kind == NEEDED) | ((fired.kind == UNKNOWN) & reading.unknown_are_lost)
        in_vain = ~lost & ~fired.probe
        late = self._still_late * in_vain
        saved = per_flow((1 - late) * fired.bytes * (in_vain & ~evidence.trap.caught)) - self._near_misses[1]
        counts, waits = self._repairs[reading.outages]
        count, wait = per_flow(counts * (lost & ~fired.probe)), per_flow(waits * lost)

        held, lengths = lost & (evidence.exchange >= 0), evidence.dialogue.length
        longer = np.bincount(evidence.exchange[held], (waits - fired.timer)[held], len(lengths))
        lengths = np.maximum(lengths + longer, lengths * min(self.longer.min(initial=1), 1))
        pace = self.pace(lengths)
        gain = evidence.delivered * (pace - 1)

        if (bulk := evidence.bulk).any():
            delivered, busy = evidence.delivered[bulk], evidence.busy[bulk]
            idled = per_flow(fired.timer * (lost + evidence.trap.held))[bulk]
            idle = (wait + per_flow(self._trap_waits() * evidence.trap.held))[bulk]
            losses, link_use = evidence.competition.respond(busy, idled, idle, reading.crowding)
            count[bulk] *= losses
            wait[bulk] *= losses
            # Apart, each flow delivers by the time that it has left to send in. On a full link, they share
            # what it carries in those proportions.
            least = _LEAST_SENDING * busy
            apart = delivered * np.maximum(busy - idle * losses, least) / np.maximum(busy - idled, least)
            shared = apart * link_use * delivered.sum() / max(apart.sum(), 1)
            mixed = apart + evidence.competition.shared(reading.slack) * (shared - apart)
            gain[bulk] = np.maximum(mixed + saved[bulk], 0) - delivered
        count = (count + per_flow(late) + self._near_misses[0]) * pace
        return Effect(count, gain, saved, wait, pace, lengths)

    def _late(self) -> np.ndarray:
        """What each timeout counts for afterwards, if its ACK was only late."""
        fired, longer, linear = self._fired, self.longer, self.evidence.linear
        last = fired.per_run(fired.elapsed)
        silence = np.where(fired.kind == SPURIOUS, fired.silence, last + fired.trip)
        # The timeout drew a delayed ACK, which would have come by itself at the receiver's usual time.
        delayed = fired.why == Cause.DELAYED_ACK
        usual = np.where(fired.timer < fired.trip + ACK_DELAYS[0], *ACK_DELAYS) + fired.trip
        silence = np.where(delayed, np.maximum(silence, usual), silence)
        probe_moves = np.append((longer - 1) * fired.timer, 0)[fired.lead]
        left = silence - probe_moves
        more = firings(left, longer * fired.timer, linear) - firings(silence, fired.timer, linear)
        return np.where(
            longer > 1, longer * fired.elapsed < left, 1 + (fired.first & ~delayed) * more.clip(0)
        )

    def _lost(self, outages: bool, ends: tuple[float, ...] = _OUTAGE_ENDS) -> tuple[np.ndarray, np.ndarray]:
        """What each firing counts for afterwards and how long it waits, if its data or its ACK was lost.

        Timeouts in a row are either unlucky, and stay as many, or an outage, which lasts as long. That ended
        between the last copy lost and the one that arrived: at these shares of the way, on average.
        """
        fired, longer, linear = self._fired, self.longer, self.evidence.linear
        earliest, latest = fired.per_run(fired.elapsed - fired.timer), fired.per_run(fired.elapsed)
        before, timer = np.bincount(fired.run, minlength=len(longer))[fired.run], fired.timer[fired.run]
        lasted = self.evidence.outages.possible if outages else self.evidence.outages.sure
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
        weight, best = self._fired.lost, float(self.best.wait.sum())
        middle = float(weight @ self.waits)
        cases = product((True, False), (_OUTAGE_ENDS[0], _OUTAGE_ENDS[-1]))
        waits = [middle, *(float(weight @ self._lost(outages, (end,))[1]) for outages, end in cases)]
        return (best * (min(waits) / middle), best * (max(waits) / middle)) if middle > 0 else (best, best)
