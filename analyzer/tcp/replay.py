"""Replays a TCP trace's stalls and losses against the timers of other minimum timeouts."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.lookup import MISSING, pick
from analyzer.tcp.timers import length_of_run, timeouts_within
from analyzer.tcp.trap import LINUX_ACK_DELAY, LONGEST_ACK_DELAY
from analyzer.trace.causes import Cause

_OUTAGE_ENDS = (0.1, 0.3, 0.5, 0.7, 0.9)
"""An outage ended between the last copy lost and the one that arrived: at these shares of the way."""
_LATEST_TICK = 0.008
"""A timer is rounded up to a tick of the clock, and fires on the next. At 250 Hz that adds at most this."""
_LEAST_SENDING = 0.01
"""The share of its time in which a flow is taken to send, however long it waits."""


class TimerEffect(NamedTuple):
    """What the new timers would bring. All but the last have an entry for each flow."""

    timeouts: np.ndarray
    gain: np.ndarray
    """The change in delivered bytes."""
    saved: np.ndarray
    """Bytes that are no longer sent in vain."""
    wait: np.ndarray
    """Seconds of timers after real losses."""
    rate_factor: np.ndarray
    """The factor on its exchanges a second."""
    exchange_lengths: np.ndarray

    def blend(self, other: "TimerEffect", share: float) -> "TimerEffect":
        """Return the weighted mean that has this share of the other."""
        return TimerEffect(*(this + share * (that - this) for this, that in zip(self, other, strict=True)))


class _ReplayAssumptions(NamedTuple):
    """One way to settle what the trace leaves open."""

    unknown_are_lost: bool
    runs_are_outages: bool
    """Whether two timeouts in a row are an outage, and not bad luck."""
    crowding: float
    takeover: float


class _LossRepairs(NamedTuple):
    """What each firing becomes if its data or its ACK was lost."""

    timeouts: np.ndarray
    wait: np.ndarray


class TimerReplay:
    """`best` takes the middle of what the trace leaves open, and `extremes` are its ends."""

    def __init__(self, evidence: TcpEvidence, minimums: np.ndarray) -> None:
        """`minimums` has one for each flow."""
        self.evidence = evidence
        self.change = evidence.change_to(minimums)
        self._firings = firings = evidence.firings
        self.timer_factor = np.nan_to_num(
            ratio(self.change.new_base_timers(firings), firings.base_timer), nan=1
        )
        """The factor on each firing's timer."""
        self._new_timeouts, self._new_bytes = self._fire_in_ack_waits()
        self._spurious_timeouts = self._timeouts_if_late()
        self._outage_repairs = self._repairs(runs_are_outages=True)
        self._bad_luck_repairs = self._repairs(runs_are_outages=False)
        self._effects: dict[_ReplayAssumptions, TimerEffect] = {}

    @cached_property
    def best(self) -> TimerEffect:
        # The capture cannot show how soon a trapped flow gets free, so this is halfway to never.
        return self._with_trap(self._without_trap, self._trap_risk[0] / 2)

    @cached_property
    def extremes(self) -> list[TimerEffect]:
        crowding, takeover = self.evidence.competition.crowding, self.evidence.competition.takeover
        least_and_most = ((crowding.low, takeover.low), (crowding.high, takeover.high))
        effects = [
            self._effect(_ReplayAssumptions(unknown_are_lost, runs_are_outages, *competition))
            for unknown_are_lost, runs_are_outages in product((True, False), repeat=2)
            for competition in least_and_most
        ]
        if self.risks_trap:
            effects.append(self._with_trap(effects[0], self._trap_risk[1].astype(float)))
        return effects

    def likely(self, unknown_are_lost: bool) -> TimerEffect:
        """Return the effect with the best guess at all else, and without the trap."""
        competition = self.evidence.competition
        if_outages, if_bad_luck = (
            self._effect(
                _ReplayAssumptions(
                    unknown_are_lost, outages, competition.crowding.best, competition.takeover.best
                )
            )
            for outages in (True, False)
        )
        return if_outages.blend(if_bad_luck, self.evidence.outages.bad_luck_share)

    @property
    def risks_trap(self) -> bool:
        """Whether the change may let a flow fall into the trap of delayed ACKs."""
        return bool(self._trap_risk[1].any())

    @property
    def lost_to_trap(self) -> np.ndarray:
        """The bytes that each flow is expected to lose in that trap."""
        return np.asarray(self._without_trap.gain - self.best.gain)

    @property
    def waits(self) -> np.ndarray:
        """For how long each firing would keep its flow from sending, if it does so at all."""
        if_outages, if_bad_luck = self._outage_repairs.wait, self._bad_luck_repairs.wait
        after_loss = if_outages + self.evidence.outages.bad_luck_share * (if_bad_luck - if_outages)
        return np.where(self.evidence.trap.caught, self._trap_waits(), after_loss)

    @cached_property
    def extreme_waits(self) -> list[np.ndarray]:
        """`waits`, and the same if runs were outages or bad luck, and if outages ended early or late."""
        cases = product((True, False), (_OUTAGE_ENDS[0], _OUTAGE_ENDS[-1]))
        return [self.waits, *(self._repairs(outages, (end,)).wait for outages, end in cases)]

    def wait_bounds(self) -> tuple[float, float]:
        """Return the least and the greatest waiting after losses, in seconds."""
        loss_chance = self._firings.loss_chance
        best = float(self.best.wait.sum())
        middle = float(loss_chance @ self.waits)
        if middle <= 0:
            return best, best
        waits = [float(loss_chance @ waits) for waits in self.extreme_waits]
        return best * (min(waits) / middle), best * (max(waits) / middle)

    def rate_factor(self, exchange_lengths: np.ndarray) -> np.ndarray:
        """Return the factor on each flow's exchanges a second, if they had these lengths."""
        evidence = self.evidence
        return evidence.exchanges.rate_factor(
            exchange_lengths, evidence.flow_count, evidence.closed_loop_share
        )

    def exchange_lengths(self, delays: np.ndarray) -> np.ndarray:
        """Return the exchanges' lengths with these delays. None shrinks by more than any timer does."""
        lengths = self.evidence.exchanges.length
        return np.asarray(np.maximum(lengths + delays, lengths * self.timer_factor.min(initial=1)))

    @cached_property
    def _without_trap(self) -> TimerEffect:
        return self.likely(unknown_are_lost=True).blend(self.likely(unknown_are_lost=False), 0.5)

    @cached_property
    def _trap_risk(self) -> tuple[np.ndarray, np.ndarray]:
        """What `DelayedAckTrap.risk` gives for each flow, but only where the change brings the risk."""
        evidence = self.evidence
        exposed = evidence.bulk & self.change.shorter & (not self.change.additive)
        chance, possible = evidence.trap.risk(self.change.new, evidence.min_rtt)
        may_time_out = len(self._firings.flow) > 0 or len(evidence.trap.delayed_acks) > 0
        return chance * exposed * may_time_out, possible & exposed

    def _trap_waits(self) -> np.ndarray:
        """A trap lasts as long as it did, unless the timer now outlasts the delayed ACK."""
        return np.asarray(
            self.evidence.trap.caught * self._firings.timer * self._spurious_timeouts.clip(0, 1)
        )

    def _with_trap(self, effect: TimerEffect, trapped_share: np.ndarray) -> TimerEffect:
        """Return the effect with each flow in the trap for that share of its time. Free flows take over."""
        if not trapped_share.any():
            return effect
        evidence = self.evidence
        delivered = evidence.delivered + effect.gain
        cycles = evidence.busy / np.maximum(self.change.new, LINUX_ACK_DELAY)
        delivered_in_trap = cycles * evidence.trap.packet_size / 2  # Each packet goes out twice.
        lost = trapped_share * (delivered - delivered_in_trap).clip(0)
        free = delivered * (evidence.bulk & (trapped_share == 0))
        taken_over = evidence.competition.takeover.best * lost.sum() * free / max(free.sum(), 1)
        return effect._replace(
            timeouts=effect.timeouts + trapped_share * (cycles - effect.timeouts).clip(0),
            gain=effect.gain - lost + taken_over,
        )

    def _clock_lateness(self) -> float:
        """Return how long after its time a timer typically fires."""
        firings = self._firings
        expected = self.change.take(firings.flow).expected_timer(firings.srtt, firings.rttvar)
        lateness = (firings.base_timer - expected)[firings.starts_run]
        return float(np.clip(np.median(lateness), 0, _LATEST_TICK)) if len(lateness) else 0.0

    def _probe_failure_rate(self) -> float:
        """Return the share of the probes after a loss that went unanswered, so that a timeout followed."""
        firings = self._firings
        needed = firings.kind == NEEDED
        needed_probes = firings.is_probe & needed
        failed = firings.probe_before[firings.starts_run & needed & (firings.probe_before != MISSING)]
        return float(needed_probes[failed].sum() / max(needed_probes.sum(), 1))

    def _fire_in_ack_waits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each flow's new timeouts and resent bytes, in the waits that the old timers outlasted."""
        evidence = self.evidence
        flows = evidence.flow_count
        if not self.change.shorter.any():
            return np.zeros(flows), np.zeros(flows)
        waits = evidence.ack_waits
        change = self.change.take(waits.flow)
        lateness = self._clock_lateness()
        old_timer = change.expected_timer(waits.srtt, waits.rttvar) + lateness
        new_timer = change.new_timer(old_timer, waits.srtt, waits.rttvar)
        old_probe = change.expected_probe_timer(waits.srtt, waits.rttvar, waits.lone) + lateness
        new_probe = change.new_probe_timer(old_probe, waits.srtt, waits.rttvar, waits.lone)
        probes = waits.may_probe & evidence.sends_probes
        more_probes = probes * ((waits.length > new_probe).astype(float) - (waits.length > old_probe))

        timeouts = timeouts_within(waits.length - new_probe * probes, new_timer, evidence.linear_backoff)
        # Where only the ACK is missing, the first resend draws it.
        until_drawn = np.where(probes, more_probes.clip(0) * self._probe_failure_rate(), timeouts > 0)
        timeouts = np.where(evidence.ack_withheld, until_drawn, timeouts)
        old_deadline = old_timer + old_probe * probes
        new_deadline = new_timer + new_probe * probes
        timeouts *= (waits.length <= old_deadline) & (new_deadline < old_deadline)
        resent_bytes = (timeouts + more_probes) * waits.size
        return np.bincount(waits.flow, timeouts, flows), np.bincount(waits.flow, resent_bytes, flows)

    def _timeouts_if_late(self) -> np.ndarray:
        """Return how many timeouts each firing becomes, if its ACK was only late."""
        firings = self._firings
        factor = self.timer_factor
        linear = self.evidence.linear_backoff
        until_last_ack = firings.max_in_run(firings.elapsed) + firings.srtt
        wait = np.where(firings.kind == SPURIOUS, firings.ack_wait, until_last_ack)
        # The timeout drew a delayed ACK, which would have come by itself at the receiver's usual time.
        drew_ack = firings.cause == Cause.DELAYED_ACK
        ack_delay = np.where(
            firings.timer < firings.srtt + LINUX_ACK_DELAY, LINUX_ACK_DELAY, LONGEST_ACK_DELAY
        )
        wait = np.where(drew_ack, np.maximum(wait, ack_delay + firings.srtt), wait)

        new_wait = wait - pick((factor - 1) * firings.timer, firings.probe_before, 0)  # The probe moves too.
        still_fires = factor * firings.elapsed < new_wait
        before = timeouts_within(wait, firings.timer, linear)
        more = (timeouts_within(new_wait, factor * firings.timer, linear) - before).clip(0)
        return np.where(factor > 1, still_fires, 1 + (firings.starts_run & ~drew_ack) * more)

    def _repairs(self, runs_are_outages: bool, outage_ends: tuple[float, ...] = _OUTAGE_ENDS) -> _LossRepairs:
        """Timeouts in a row are either bad luck, and stay as many, or an outage, which lasts as long."""
        firings = self._firings
        linear = self.evidence.linear_backoff
        is_outage = self.evidence.outages.possible if runs_are_outages else self.evidence.outages.certain
        last_lost = firings.max_in_run(firings.elapsed - firings.timer)
        first_arrived = firings.max_in_run(firings.elapsed)
        first_timer = firings.timer[firings.run]
        old_count = firings.run_length
        outage = last_lost + np.outer(outage_ends, first_arrived - last_lost)  # A row for each end.
        before = timeouts_within(outage, first_timer, linear)
        after = timeouts_within(outage, self.timer_factor * first_timer, linear)
        new_count = np.where(is_outage, np.maximum(old_count + after - before, 1), old_count)
        length_factor = length_of_run(new_count, linear) / length_of_run(old_count, linear)
        return _LossRepairs(
            timeouts=(new_count / old_count).mean(axis=0),
            wait=self.timer_factor * firings.timer * length_factor.mean(axis=0),
        )

    def _effect(self, assumed: _ReplayAssumptions) -> TimerEffect:
        """Return the effect under these assumptions. Those that are alike on this trace share a result."""
        if not (self._firings.kind == UNKNOWN).any():
            assumed = assumed._replace(unknown_are_lost=True)
        if np.array_equal(self._outage_repairs.wait, self._bad_luck_repairs.wait):
            assumed = assumed._replace(runs_are_outages=True)
        if assumed not in self._effects:
            self._effects[assumed] = self._work_out(assumed)
        return self._effects[assumed]

    def _work_out(self, assumed: _ReplayAssumptions) -> TimerEffect:
        evidence = self.evidence
        firings = self._firings
        per_flow = evidence.per_flow
        lost = (firings.kind == NEEDED) | ((firings.kind == UNKNOWN) & assumed.unknown_are_lost)

        # Stalls.
        in_vain = ~lost & ~firings.is_probe
        spurious = self._spurious_timeouts * in_vain
        saved = per_flow((1 - spurious) * firings.resent_bytes * (in_vain & ~evidence.trap.caught))
        saved -= self._new_bytes

        # Losses.
        repairs = self._outage_repairs if assumed.runs_are_outages else self._bad_luck_repairs
        needed = per_flow(repairs.timeouts * (lost & ~firings.is_probe))
        wait = per_flow(repairs.wait * lost)

        # Clients that wait for their answers.
        delays_exchange = lost & (evidence.delayed_exchange != MISSING)
        delays = np.bincount(
            evidence.delayed_exchange[delays_exchange],
            (repairs.wait - firings.timer)[delays_exchange],
            len(evidence.exchanges.length),
        )
        lengths = self.exchange_lengths(delays)
        rate_factor = self.rate_factor(lengths)
        gain = evidence.delivered * (rate_factor - 1)

        # Bulk flows.
        if (bulk := evidence.bulk).any():
            old_idle = per_flow(firings.timer * (lost + evidence.trap.blocking))
            new_idle = wait + per_flow(self._trap_waits() * evidence.trap.blocking)
            loss_factor, delivered = self._bulk_outcome(old_idle[bulk], new_idle[bulk], assumed)
            needed[bulk] *= loss_factor
            wait[bulk] *= loss_factor
            gain[bulk] = np.maximum(delivered + saved[bulk], 0) - evidence.delivered[bulk]
        return TimerEffect(
            timeouts=(needed + per_flow(spurious) + self._new_timeouts) * rate_factor,
            gain=gain,
            saved=saved,
            wait=wait,
            rate_factor=rate_factor,
            exchange_lengths=lengths,
        )

    def _bulk_outcome(
        self, old_idle: np.ndarray, new_idle: np.ndarray, assumed: _ReplayAssumptions
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factor on each bulk flow's losses, and the bytes that it would deliver.

        On a path of its own, a flow delivers by the time that it has left to send in. On a full link, the
        flows share what it carries in those proportions.
        """
        evidence = self.evidence
        delivered = evidence.delivered[evidence.bulk]
        busy = evidence.busy[evidence.bulk]
        loss_factor, link_factor = evidence.competition.respond(busy, old_idle, new_idle, assumed.crowding)
        old_sending = np.maximum(busy - old_idle, _LEAST_SENDING * busy)
        new_sending = np.maximum(busy - new_idle * loss_factor, _LEAST_SENDING * busy)
        on_own_path = delivered * new_sending / old_sending
        on_full_link = on_own_path * link_factor * delivered.sum() / max(on_own_path.sum(), 1)
        link_limited = evidence.competition.link_limited_share(assumed.takeover)
        return loss_factor, on_own_path + link_limited * (on_full_link - on_own_path)
