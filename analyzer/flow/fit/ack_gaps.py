"""What the gaps between ACKs show beyond the paper's queue: a base delay for each node, skipped work, and
service that slows under load.

The *gap* from one ACK to the next is the later packet's service time, if that packet was already waiting.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.flow.fit.link import SHORTEST_QUANTILE, moving_mean
from analyzer.trace.attempts import Attempts

_DEEP = 4
"""A packet with so many ahead of it in the queue was surely waiting."""
SMOOTHING = 16
"""The link's pace is the mean over so many gaps."""
LEAST_GAPS = 50
"""Fewer gaps than this show nothing."""
_LEAST_CASES = 10
"""Fewer gaps than this of one node, or behind missing ACKs, show nothing of those."""
SIGNIFICANT = 5.0
"""Standard errors by which an effect must stand out."""
OUTLIER = 4
"""A gap's residual is clipped at so many mean gaps, since a pause of the host would swamp the rest."""

_DELAY_ROUNDS = 8
_LEAST_DELAY_RANGE = 0.1
"""Base delays are fitted only if the nodes' shortest round trips differ by this share of a packet time."""
_LEAST_DELAY = 0.05
"""A node's fitted delay counts only if it is this share of a packet time from the others'."""
_ONE_QUEUE = 3
"""In one shared queue, gaps and shortest round trips agree on the delays within so many packet times."""
_LEAST_COST = 0.1
"""Keeps a node's cost positive while it is fitted beside the delays."""

_BLOCK = 8
"""The slowdown is fitted to blocks of so many gaps."""
_SLOWDOWNS = np.r_[0.0, np.geomspace(0.02, 20, 60)]
"""The candidates, as the share by which the longest queue slows the service."""
_LEAST_SLOWDOWN = 0.08
"""A smaller share does not matter."""
_SLOWDOWNS_AGREE = 3
"""The slowdowns that a growing and a shrinking queue show must be within this factor."""


class AckGaps(NamedTuple):
    """The gaps of the answered packets that waited deep in the queue, right behind another answered one."""

    packet: np.ndarray
    time: np.ndarray


def find_gaps(attempts: Attempts) -> AckGaps:
    answered = np.flatnonzero(~np.isnan(attempts.acked) & (attempts.size > 0))
    if len(answered) < LEAST_GAPS:
        return AckGaps(answered[:0], np.empty(0))
    sent = attempts.sent[answered]
    acked = attempts.acked[answered]
    left = np.sort(acked) - np.quantile(acked - sent, SHORTEST_QUANTILE)
    deep = np.flatnonzero(np.arange(len(sent)) - left.searchsorted(sent, "right") >= _DEEP)
    deep = deep[answered[deep] == answered[deep - 1] + 1]
    return AckGaps(answered[deep], acked[deep] - acked[deep - 1])


def fit_delays(attempts: Attempts, count: int) -> np.ndarray | None:
    """Return how much longer each node's base delay is than the shortest, or None unless they clearly differ.

    A node whose ACKs take longer shortens the gap after its packets. The shortest round trips must agree
    with that, as they do in one shared queue.
    """
    gaps = find_gaps(attempts)
    node = attempts.node[gaps.packet]
    node_ahead = attempts.node[gaps.packet - 1]
    seen = np.bincount(node_ahead, minlength=count)
    known = seen >= _LEAST_CASES
    if known.sum() < 2:
        return None
    (shortest,) = quantiles(attempts.node, attempts.acked - attempts.sent, count, 0.01)
    by_round_trip = np.nan_to_num(shortest - np.nanmin(shortest))
    packet_time = abs(gaps.time.mean())
    if np.ptp(by_round_trip[known]) < _LEAST_DELAY_RANGE * packet_time:
        return None

    # A node's cost lengthens its gaps too, so costs and delays are fitted in turns.
    delay = by_round_trip.copy()
    cost = np.ones(count)
    for _ in range(_DELAY_ROUNDS):
        gap = gaps.time - delay[node] + delay[node_ahead]
        work = attempts.size[gaps.packet] * cost[node]
        expected = work * moving_mean(gap, 2 * SMOOTHING) / moving_mean(work, 2 * SMOOTHING)
        residual = np.clip(gap - expected, -OUTLIER * packet_time, OUTLIER * packet_time)
        by_node = np.bincount(node, residual, count) / np.maximum(np.bincount(node, minlength=count), 1)
        step = known * -np.bincount(node_ahead, residual - by_node[node], count) / np.maximum(seen, 1)
        delay += step
        cost = np.maximum(cost + (by_node - step) / (packet_time or 1.0) * cost[node].mean() / 2, _LEAST_COST)
    delay -= np.median((delay - by_round_trip)[known]) * known

    error = SIGNIFICANT * residual.std() / np.sqrt(np.maximum(seen, 1))
    differs = np.abs(delay - np.median(delay[known])) > np.maximum(error, _LEAST_DELAY * packet_time)
    agrees = np.abs(delay - by_round_trip) <= _ONE_QUEUE * packet_time + error
    in_order = residual.std() < _ONE_QUEUE * packet_time
    return delay - delay.min() if (differs & known).any() and agrees.all() and in_order else None


def served_share(attempts: Attempts, unseen: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """Return the share of the `unseen` attempts' work that the link did, by how long the next ACK took.

    The first share is over all gaps. The second is over those in which just one ACK is missing, which a full
    buffer seldom explains. Either is NaN if it is unknown.
    """
    if not unseen.any() or len((gaps := find_gaps(attempts)).packet) < LEAST_GAPS:
        return np.nan, np.nan
    answered = np.flatnonzero(~np.isnan(attempts.acked))
    work = attempts.size * cost[attempts.node]
    round_trip = attempts.acked - attempts.sent
    missing = np.diff(np.cumsum(work * unseen)[answered])
    # The link was busy all the while only if the next answered packet still had to wait.
    shortest = np.nanquantile(round_trip, SHORTEST_QUANTILE)
    waited = round_trip[answered[1:]] - shortest > (np.median(round_trip[gaps.packet]) - shortest) / 2
    cases = np.flatnonzero(waited & (missing > 0))
    if len(cases) < _LEAST_CASES:
        return np.nan, np.nan
    before = answered[cases]
    after = answered[cases + 1]

    pace = moving_mean(gaps.time, SMOOTHING) / moving_mean(work[gaps.packet], SMOOTHING)
    nearest = np.minimum(gaps.packet.searchsorted(after), len(pace) - 1)
    pace = np.mean([pace.take(nearest + sign * (SMOOTHING // 2), mode="clip") for sign in (-1, 1)], axis=0)
    with np.errstate(all="ignore"):
        share = ((attempts.acked[after] - attempts.acked[before]) / pace - work[after]) / missing[cases]
    order = np.argsort(share)
    weight = np.cumsum(np.sqrt(missing[cases][order]))
    weighted_median = float(share[order][weight.searchsorted(weight[-1] / 2)])
    single = share[after - before == 2]
    return weighted_median, float(np.median(single)) if len(single) >= _LEAST_CASES else np.nan


def waiting_behind(attempts: Attempts, base_delay: float) -> np.ndarray:
    """Return how many packets waited as each one's service began. Those with no ACK are spaced evenly."""
    answered = np.flatnonzero(~np.isnan(attempts.acked))
    index = np.arange(len(attempts.sent))
    if not len(answered):
        return np.zeros(len(index))
    left = np.fmin(attempts.acked, attempts.next_ack)[answered] - base_delay
    began = np.interp(index - 1, answered, left)
    return np.maximum(attempts.sent.searchsorted(began, "right") - index - 1, 0)


def fit_slowdown(attempts: Attempts, base_delay: float, cost: np.ndarray) -> float:
    """Return the share by which service takes longer for each packet that waits.

    A slow link also lengthens the queue. So only changes from one block of gaps to the next but one count,
    and a growing queue and a shrinking one must agree.
    """
    gaps = find_gaps(attempts)
    blocks = len(gaps.packet) // _BLOCK
    if blocks < LEAST_GAPS:
        return 0.0
    index, time = (column[: blocks * _BLOCK].reshape(blocks, _BLOCK) for column in gaps)
    pace = time.sum(axis=1) / (attempts.size * cost[attempts.node])[index].sum(axis=1)
    queue = waiting_behind(attempts, base_delay)[index].mean(axis=1)
    same_backlog = index[2:, -1] - index[:-2, 0] < 5 * _BLOCK  # Three blocks, with room for a few left out.
    first = np.flatnonzero(same_backlog & (pace[2:] > 0) & (pace[:-2] > 0))
    pace_change = np.log(pace[first + 2] / pace[first])
    queue_change = queue[first + 2] - queue[first]

    def best(chosen: np.ndarray, candidates: np.ndarray) -> float:
        """Return the candidate with the least absolute error."""
        before, after = (1 + np.outer(candidates, queue[first[chosen] + step]) for step in (0, 2))
        return float(candidates[np.abs(pace_change[chosen] - np.log(after / before)).sum(axis=1).argmin()])

    growing = queue_change > 1
    shrinking = queue_change < -1
    for chosen in (growing, shrinking):
        # A sign test: without a slowdown, the pace would follow the queue as often as not.
        signs = np.sign(pace_change[chosen] * queue_change[chosen])
        if signs.sum() <= SIGNIFICANT / 2 * np.sqrt(len(signs)):
            return 0.0
    longest = max(queue.max(), 1.0)
    low, high = sorted(best(chosen, _SLOWDOWNS / longest) for chosen in (growing, shrinking))
    if low * longest < _LEAST_SLOWDOWN or high > _SLOWDOWNS_AGREE * low:
        return 0.0
    return best(growing | shrinking, np.linspace(0.8 * low, 1.2 * high, 100))
