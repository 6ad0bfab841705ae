"""What a batch of attempts shows beyond the paper's queue: a base delay for each node, skipped work, service
that slows under load, and traffic that is not in the log.

Most of it is read off the *gaps*: the time from one ACK to the next is the later packet's service time, if
that packet was already waiting.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.flow.rebuild.link import clock_tick, moving_mean
from analyzer.flow.rebuild.segments import OVERTAKEN
from analyzer.support.jit import frozen
from analyzer.trace.attempts import Attempts

_SAMPLE = 2**16
"""Attempts that are enough to tell a habit."""
_DEEP = 4
_WINDOW = 16
_LEAST_PAIRS = 50
_SIGNIFICANT = 5.0
"""Standard errors."""
_BLOCK = 8
_SLOWDOWNS = np.r_[0.0, np.geomspace(0.02, 20, 60)]
"""The candidates, as the share by which the longest queue slows the service."""
_LEAST_SLOWDOWN = 0.08


class Gaps(NamedTuple):
    """For each answered packet that waited deep in the queue, behind another answered one."""

    packet: np.ndarray
    before: np.ndarray
    """The answered packet ahead of it."""
    time: np.ndarray

    def adjacent(self) -> "Gaps":
        """Those with no unanswered packet between."""
        kept = self.packet == self.before + 1
        return Gaps(*(column[kept] for column in self))


def first_few(attempts: Attempts) -> Attempts:
    return Attempts(*(column[:_SAMPLE] for column in attempts))


def find_gaps(attempts: Attempts) -> Gaps:
    answered = np.flatnonzero(~np.isnan(attempts.acked) & (attempts.size > 0))
    if len(answered) < _LEAST_PAIRS:
        return Gaps(answered[:0], answered[:0], np.empty(0))
    sent, acked = attempts.sent[answered], attempts.acked[answered]
    left = np.sort(acked) - np.quantile(acked - sent, 0.002)
    deep = np.flatnonzero(np.arange(len(sent)) - left.searchsorted(sent, "right") >= _DEEP)
    return Gaps(answered[deep], answered[deep - 1], acked[deep] - acked[deep - 1])


def fit_delays(attempts: Attempts, count: int) -> np.ndarray | None:
    """What each node's round trip has over the quickest node's, if that is clear. A node whose ACKs take
    longer shortens the gap after its packets. The shortest round trips must agree, as they do in one shared
    queue."""
    gaps = find_gaps(attempts).adjacent()
    this, last, size = attempts.node[gaps.packet], attempts.node[gaps.before], attempts.size[gaps.packet]
    seen = np.bincount(last, minlength=count)
    if (known := seen >= _LEAST_PAIRS / 5).sum() < 2:
        return None
    trips, answered = attempts.acked - attempts.sent, ~np.isnan(attempts.acked)
    (quickest,) = quantiles(attempts.node[answered], trips[answered], count, 0.01)
    delay, packet_time = np.nan_to_num(quickest - np.nanmin(quickest)), abs(gaps.time.mean())
    rough, cost = delay.copy(), np.ones(count)
    if np.ptp(rough[known]) < packet_time / 10:
        return None
    for _ in range(8):
        gap, work = gaps.time - delay[this] + delay[last], size * cost[this]
        expected = work * moving_mean(gap, 2 * _WINDOW) / moving_mean(work, 2 * _WINDOW)
        miss = np.clip(gap - expected, -4 * packet_time, 4 * packet_time)
        own = np.bincount(this, miss, count) / np.maximum(np.bincount(this, minlength=count), 1)
        step = known * -np.bincount(last, miss - own[this], count) / np.maximum(seen, 1)
        delay += step
        cost = np.maximum(cost + (own - step) / (packet_time or 1.0) * cost[this].mean() / 2, 0.1)
    delay -= np.median((delay - rough)[known]) * known
    error = miss.std() / np.sqrt(np.maximum(seen, 1))
    apart = np.abs(delay - np.median(delay[known])) > np.maximum(_SIGNIFICANT * error, packet_time / 20)
    agree = np.abs(delay - rough) <= 3 * packet_time + _SIGNIFICANT * error
    in_order = miss.std() < 3 * packet_time
    return delay - delay.min() if (apart & known).any() and agree.all() and in_order else None


def without_delays(attempts: Attempts, delay: np.ndarray | None) -> Attempts:
    """As if every node had the quickest one's base delay."""
    if delay is None:
        return attempts
    acked = attempts.acked - delay[attempts.node]
    # The last attempts have their `next_ack` from beyond this batch.
    next_ack = np.fmin.accumulate(np.r_[acked[1:], attempts.next_ack[-1]][::-1])[::-1]
    fired = attempts.fired - delay[attempts.node]
    return attempts._replace(acked=frozen(acked), next_ack=frozen(next_ack), fired=frozen(fired))


def logs_late_acks(attempts: Attempts, count: int) -> np.ndarray:
    """For each node. One that was never late is taken to do as the others do."""
    late = attempts.acked > attempts.fired + OVERTAKEN * attempts.timer / 10
    shown = np.bincount(attempts.node[late], minlength=count) > 0
    hidden = (
        np.isnan(attempts.acked)
        & (attempts.next_ack > attempts.fired + attempts.timer / 10)
        & (attempts.next_ack < np.inf)
    )
    return shown | (shown.any() & (np.bincount(attempts.node[hidden], minlength=count) == 0))


def find_lost(attempts: Attempts, late_acks: np.ndarray) -> np.ndarray:
    """Those that were never served: the log would have shown their ACK, had it come before a later one's."""
    overtaken = attempts.next_ack < attempts.fired - OVERTAKEN * attempts.timer
    return np.isnan(attempts.acked) & (overtaken | (late_acks[attempts.node] & (attempts.next_ack < np.inf)))


def find_expired(attempts: Attempts, base_delay: float) -> np.ndarray:
    """Unanswered attempts whose timer had fired before their turn came."""
    turn = np.fmax.accumulate(attempts.acked) - base_delay
    return np.isnan(attempts.acked) & (attempts.fired <= turn)


def served_share(attempts: Attempts, unseen: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """How much of the `unseen` attempts' work the link did, by how long the next answer took: in all, and
    where just one was missing, which a full buffer seldom explains. NaN if unknown."""
    if not unseen.any():
        return np.nan, np.nan
    clean = find_gaps(attempts).adjacent()
    answered = np.flatnonzero(~np.isnan(attempts.acked))
    work, trips = attempts.size * cost[attempts.node], attempts.acked - attempts.sent
    before, index = answered[:-1], answered[1:]
    missing = np.diff(np.cumsum(work * unseen)[answered])
    if len(clean.packet) < _LEAST_PAIRS:
        return np.nan, np.nan
    # The link was busy all the while only if the next answered packet still had to wait.
    least = np.nanquantile(trips, 0.002)
    waited = trips[index] - least > (np.median(trips[clean.packet]) - least) / 2
    if (chosen := np.flatnonzero(waited & (missing > 0))).size < 10:
        return np.nan, np.nan
    pace = moving_mean(clean.time, _WINDOW) / moving_mean(work[clean.packet], _WINDOW)
    near = np.minimum(clean.packet.searchsorted(index[chosen]), len(pace) - 1)
    pace = (
        pace[np.maximum(near - _WINDOW // 2, 0)] + pace[np.minimum(near + _WINDOW // 2, len(pace) - 1)]
    ) / 2
    gap = attempts.acked[index[chosen]] - attempts.acked[before[chosen]]
    with np.errstate(all="ignore"):
        share = (gap / pace - work[index[chosen]]) / missing[chosen]
    order = np.argsort(share)
    weight = np.cumsum(np.sqrt(missing[chosen][order]))
    single = share[index[chosen] - before[chosen] == 2]
    return float(share[order][weight.searchsorted(weight[-1] / 2)]), float(np.median(single)) if len(
        single
    ) >= 10 else np.nan


def waiting_behind(attempts: Attempts, base_delay: float) -> np.ndarray:
    """How many packets waited when each one's service began. Those with no ACK are served evenly between."""
    answered, index = np.flatnonzero(~np.isnan(attempts.acked)), np.arange(len(attempts.sent))
    if not len(answered):
        return np.zeros(len(index))
    left = np.fmin(attempts.acked, attempts.next_ack)[answered] - base_delay
    return np.maximum(
        attempts.sent.searchsorted(np.interp(index - 1, answered, left), "right") - index - 1, 0
    )


def fit_slowdown(attempts: Attempts, base_delay: float, cost: np.ndarray) -> float:
    """The share by which service takes longer for each packet that waits. A slow link also lengthens the
    queue, so only changes from moment to moment count, and a growing queue and a shrinking one must agree."""
    gaps = find_gaps(attempts).adjacent()
    whole = len(gaps.packet) // _BLOCK * _BLOCK
    if whole < _LEAST_PAIRS * _BLOCK:
        return 0.0
    index = gaps.packet[:whole].reshape(-1, _BLOCK)
    pace = gaps.time[:whole].reshape(-1, _BLOCK).sum(axis=1) / (attempts.size * cost[attempts.node])[
        index
    ].sum(axis=1)
    queue = waiting_behind(attempts, base_delay)[index].mean(axis=1)
    near = np.flatnonzero((index[2:, -1] - index[:-2, 0] < 5 * _BLOCK) & (pace[2:] > 0) & (pace[:-2] > 0))
    change, growth = np.log(pace[near + 2] / pace[near]), queue[near + 2] - queue[near]

    def best(chosen: np.ndarray, candidates: np.ndarray) -> float:
        first, later = (1 + np.outer(candidates, queue[near[chosen] + step]) for step in (0, 2))
        return float(candidates[np.abs(change[chosen] - np.log(later / first)).sum(axis=1).argmin()])

    sides, longest = (growth > 1, growth < -1), max(queue.max(), 1.0)
    # Without a slowdown, the pace would follow the queue as often as not.
    votes = [np.sign(change[side] * growth[side]) for side in sides]
    if any(vote.sum() <= _SIGNIFICANT / 2 * np.sqrt(len(vote)) for vote in votes):
        return 0.0
    low, high = sorted(best(side, _SLOWDOWNS / longest) for side in sides)
    if low * longest < _LEAST_SLOWDOWN or high > 3 * low:
        return 0.0
    return best(sides[0] | sides[1], np.linspace(0.8 * low, 1.2 * high, 100))


def foreign_share(attempts: Attempts, cost: np.ndarray) -> float:
    """The share of a busy link that served traffic which is not in the log. The longer the pause between two
    packets of the log, the more of it got in between them, so their ACKs are further apart too."""
    gaps = find_gaps(attempts).adjacent()
    work = (attempts.size * cost[attempts.node])[gaps.packet]
    pause, gap = (attempts.sent[gaps.packet] - attempts.sent[gaps.before]) / work, gaps.time / work
    # On a coarse clock, packets share a time and their order is unknown.
    if len(gaps.packet) < 4 * _LEAST_PAIRS or (tick := clock_tick(attempts)) > gaps.time.mean() / 4:
        return 0.0
    # Near the start of a backlog, several workers still answer in the rhythm in which the packets came.
    trips = (attempts.acked - attempts.sent)[gaps.packet]
    pairs = np.flatnonzero((np.diff(gaps.packet) == 1) & (trips[1:] >= np.median(trips)))
    with np.errstate(all="ignore"):
        x, y = (
            np.nan_to_num(np.diff(one) / moving_mean(one, _WINDOW)[1:], posinf=0, neginf=0)[pairs]
            for one in (pause, gap)
        )
        y = np.clip(y, -4, 4)
        # A log of starts and latencies puts the rounding of each start into its ACK's time too.
        rounding = (
            tick**2 / 2 / (moving_mean(pause * work, _WINDOW) * moving_mean(gaps.time, _WINDOW))[1:][pairs]
        )
        share = (x @ y - rounding[np.isfinite(rounding)].sum()) / (x @ x)
        error = np.sqrt(2 * (x * x) @ (y - share * x) ** 2) / (x @ x)
    counted = 0.0 if tick else _share_of_whole_packets(gap)
    return float(min(max(share if share > _SIGNIFICANT * error else 0.0, counted), 0.9))


def _share_of_whole_packets(pace: np.ndarray) -> float:
    """One evenly paced node shows no pauses. But on a link that keeps exact time, its gaps then differ by
    whole foreign packets: each is as long as the last, or longer by a half, a third and so on."""
    short, long = np.minimum(pace[1:], pace[:-1]), np.maximum(pace[1:], pace[:-1])
    differs = np.flatnonzero((long > 1.05 * short) & (short > 0))
    packets = short[differs] / (long - short)[differs]
    whole = (np.abs(packets - np.rint(packets)) < 0.02 * packets) & (packets < 6.5)
    if whole.sum() < max(len(differs) / 2, len(pace) / 20, _LEAST_PAIRS):
        return 0.0
    return float(1 - (long - short)[differs[whole]].mean() / pace.mean())
