"""Infinitesimal perturbation analysis of TCP: what a slightly longer minimum timeout does to this recording.

A timer that the minimum sets runs longer by its back-off times the change. If it ran after a loss, its resend
comes that much later, and so does all that its flow sends from then on. That pushes as much out of the end of
the recording. On a full link the other flows take over the bandwidth, unless they were all waiting too. A
spurious timeout holds up nothing, but fewer fire, by the density of the waits for an ACK at the timer.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import SPURIOUS
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.lookup import MISSING, pick

STEP = 0.2
"""Spurious timeouts go one by one as the timer grows, so their slope is taken across this share of it."""
_EPSILON = 1e-6
"""Seconds added to the minimum, to see which timers follow it."""


def timer_derivatives(evidence: TcpEvidence) -> np.ndarray:
    """Return the derivative of each firing's timer by its flow's minimum.

    It is 1 for a first timer, 2 for a doubled one, and 0 where the round trip's deviation set the timer.
    """
    firings = evidence.firings
    longer = evidence.change_to(evidence.minimum.seconds + _EPSILON).new_base_timers(firings)
    shorter = evidence.change_to(evidence.minimum.seconds - _EPSILON).new_base_timers(firings)
    follows_minimum = ((longer - shorter) / (2 * _EPSILON)).round(3)
    return np.asarray(follows_minimum * np.nan_to_num(ratio(firings.timer, firings.base_timer)))


def long_run_timer_derivatives(evidence: TcpEvidence) -> np.ndarray:
    """Return the same for the long run, in which a later resend may be the first to get through an outage.

    That saves the timer after it. The outage ended between the last two resends, and if no scale of time is
    likelier than another, the saving is on average the logarithmic mean of their times.
    """
    firings = evidence.firings
    last_resend = firings.max_in_run(firings.elapsed)
    resend_before = firings.max_in_run(firings.elapsed - firings.timer)
    growth = np.nan_to_num(ratio(last_resend, resend_before), nan=1.0)
    saved_share = np.nan_to_num(ratio(1 - 1 / growth, np.log(growth)))
    return np.asarray(timer_derivatives(evidence) * (1 - saved_share * evidence.outages.chance))


def event_time_derivatives(evidence: TcpEvidence) -> np.ndarray:
    """Return the derivative of each firing's time by its flow's minimum.

    It sums the derivatives of all timers that held the flow up before it, and of those of its own run.
    """
    firings = evidence.firings
    order = np.lexsort((firings.time, firings.flow))

    def running_sum(amounts: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Return the sum so far in each firing's group, whose members are neighbours in `order`."""
        sums = amounts[order].cumsum()
        starts_group = np.diff(group[order], prepend=-1) != 0
        before_group = (sums - amounts[order])[starts_group][starts_group.cumsum() - 1]
        result = np.empty(len(order))
        result[order] = sums - before_group
        return result

    derivatives = timer_derivatives(evidence)
    of_flow = running_sum(derivatives * evidence.blocking, firings.flow)
    of_run = running_sum(derivatives * (1 - evidence.blocking).clip(0), firings.run)
    return of_flow + of_run


def vanishing_rates(evidence: TcpEvidence) -> np.ndarray:
    """Return, for each firing, the chance per second more of minimum that its ACK would have come first.

    One path has no density, so this counts the waits that ended within `STEP` of their timer.
    """
    firings = evidence.firings
    spurious_timeout = (firings.kind == SPURIOUS) & ~firings.is_probe
    barely_late = spurious_timeout & (firings.ack_wait <= (1 + STEP) * firings.elapsed)
    return np.asarray(barely_late * np.nan_to_num(ratio(timer_derivatives(evidence), STEP * firings.timer)))


class DelayCosts(NamedTuple):
    """For each firing, the bytes lost for each second by which it keeps its flow from sending."""

    local: np.ndarray
    """By its own flow."""
    total: np.ndarray
    """By all flows."""


class GoodputResponse:
    """Which flows lose or gain when a timer fires later."""

    def __init__(self, evidence: TcpEvidence) -> None:
        self._evidence = evidence
        self._bulk_rate = evidence.rate * evidence.bulk
        self._full_link_cost = self._cost_to_full_link()
        self._delayed_round = self._rounds_delayed()
        active_time = evidence.exchanges.active_time(evidence.flow_count)
        self._client_rate = evidence.closed_loop_share * np.nan_to_num(ratio(evidence.delivered, active_time))
        """The bytes that each flow loses for each second that one of its rounds lasts longer."""
        self.cost_if_bulk = (evidence.rate * evidence.fixed_demand)[evidence.firings.flow]
        """What a second of each firing would cost, if its flow only seems to have a set amount to send."""

    def costs(self, takeover: float) -> DelayCosts:
        """`takeover` is the share of a waiting flow's bandwidth that the others take."""
        flow = self._evidence.firings.flow
        exchanges = self._evidence.exchanges
        round_rates = np.bincount(exchanges.round_of_side, self._client_rate[exchanges.flow])
        link_limited = self._evidence.competition.link_limited_share(takeover)
        of_bulk_flows = (1 - link_limited) * self._bulk_rate[flow] + link_limited * self._full_link_cost
        return DelayCosts(
            local=self._bulk_rate[flow] + self._client_rate[flow] * (self._delayed_round != MISSING),
            total=of_bulk_flows + pick(round_rates, self._delayed_round, 0),
        )

    def typical_cost(self, local: bool) -> np.ndarray:
        """Return, for each flow, the bytes that a second's wait may cost all flows or, if `local`, itself.

        One of n bulk flows may be the last to send on a full link, which gets rare as n grows.
        """
        bulk = self._evidence.bulk
        as_bulk = self._bulk_rate if local else bulk * self._bulk_rate.sum() / np.sqrt(max(bulk.sum(), 1))
        return np.asarray(as_bulk + self._client_rate)

    def bytes_lost(self, delay: np.ndarray, takeover: float) -> np.ndarray:
        """Return the bytes that each flow loses if each firing holds up its own flow by `delay`."""
        evidence = self._evidence
        exchanges = evidence.exchanges
        in_round = self._delayed_round != MISSING
        round_delay = np.bincount(self._delayed_round[in_round], delay[in_round], exchanges.round_count)
        client_delay = np.bincount(exchanges.flow, round_delay[exchanges.round_of_side], evidence.flow_count)

        forgone = self._bulk_rate * evidence.per_flow(delay)
        link_limited = evidence.competition.link_limited_share(takeover)
        freed = link_limited * (forgone - evidence.per_flow(delay * self._full_link_cost))
        # What a flow frees goes to the other bulk flows, in proportion to their rates.
        freed_per_rate = np.nan_to_num(ratio(freed, self._bulk_rate.sum() - self._bulk_rate))
        taken_over = self._bulk_rate * (freed_per_rate.sum() - freed_per_rate)
        return np.asarray(forgone - taken_over + self._client_rate * client_delay)

    def _cost_to_full_link(self) -> np.ndarray:
        """Return each firing's cost on a full link: none, unless all flows are waiting when its run ends."""
        evidence = self._evidence
        firings = evidence.firings
        bulk_flows = evidence.bulk.sum()
        if bulk_flows < 2:
            return np.asarray(self._bulk_rate[firings.flow])
        waits = np.flatnonzero((evidence.blocking > 0) & evidence.bulk[firings.flow])
        waits = waits[np.argsort(firings.time[waits], kind="stable")]
        begun = np.sort(firings.armed[waits]).searchsorted(firings.time[waits] - _EPSILON)
        all_waiting = np.zeros(len(firings.flow))
        all_waiting[waits] = begun - np.arange(len(waits)) >= bulk_flows
        all_waiting = firings.max_in_run(all_waiting * firings.ends_run)

        waited = evidence.per_flow(firings.timer * evidence.blocking)
        sending_share = (1 - np.nan_to_num(ratio(waited, evidence.busy))).clip(0)
        occupancy = evidence.competition.occupancy
        utilisation = 1.0 if occupancy is None else max(1 - occupancy[-1] / occupancy.sum(), _EPSILON)
        return np.asarray(all_waiting * sending_share[firings.flow] * self._bulk_rate.sum() / utilisation)

    def _rounds_delayed(self) -> np.ndarray:
        """Return, for each firing, the round whose slowest exchange it held up, or `MISSING`."""
        exchanges = self._evidence.exchanges
        order = np.lexsort((exchanges.end, exchanges.round))
        slowest = np.zeros(len(order), bool)
        slowest[order] = np.diff(exchanges.round[order], append=-1) != 0
        return pick(np.where(slowest, exchanges.round, MISSING), self._evidence.delayed_exchange, MISSING)
