"""What the gaps between ACKs show beyond the paper's queue: a base delay for each node, skipped work, service
that slows under load, and cross traffic that is not in the log.

The *gap* from one ACK to the next is the later packet's service time, if that packet was already waiting.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.flow.fit.link import SHORTEST_QUANTILE, clock_tick, moving_mean
from analyzer.trace.attempts import Attempts

_DEEP = 4
"""A packet with so many ahead of it in the queue was surely waiting."""
_SMOOTHING = 16
"""The link's pace is the mean over so many gaps."""
_LEAST_GAPS = 50
"""Fewer gaps than this show nothing."""
_LEAST_CASES = 10
"""Fewer gaps than this of one node, or behind missing ACKs, show nothing of those."""
_SIGNIFICANT = 5.0
"""Standard errors by which an effect must stand out."""
_OUTLIER = 4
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

_MOST_CROSS_TRAFFIC = 0.9
"""At a share of 1, the link's whole capacity would be infinite."""
_SAME_GAP = 1.05
"""Gaps within this factor of each other hold the same number of packets."""
_WHOLE = 0.02
"""A count of packets is whole if it is within this share of an integer."""
_MOST_BETWEEN = 6
"""With more packets in a gap than this, nearly any count would pass for whole."""


class AckGaps(NamedTuple):
    """The gaps of the answered packets that waited deep in the queue, right behind another answered one."""

    packet: np.ndarray
    time: np.ndarray


def find_gaps(attempts: Attempts) -> AckGaps:
    answered = np.flatnonzero(~np.isnan(attempts.acked) & (attempts.size > 0))
    if len(answered) < _LEAST_GAPS:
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
        expected = work * moving_mean(gap, 2 * _SMOOTHING) / moving_mean(work, 2 * _SMOOTHING)
        residual = np.clip(gap - expected, -_OUTLIER * packet_time, _OUTLIER * packet_time)
        by_node = np.bincount(node, residual, count) / np.maximum(np.bincount(node, minlength=count), 1)
        step = known * -np.bincount(node_ahead, residual - by_node[node], count) / np.maximum(seen, 1)
        delay += step
        cost = np.maximum(cost + (by_node - step) / (packet_time or 1.0) * cost[node].mean() / 2, _LEAST_COST)
    delay -= np.median((delay - by_round_trip)[known]) * known

    error = _SIGNIFICANT * residual.std() / np.sqrt(np.maximum(seen, 1))
    differs = np.abs(delay - np.median(delay[known])) > np.maximum(error, _LEAST_DELAY * packet_time)
    agrees = np.abs(delay - by_round_trip) <= _ONE_QUEUE * packet_time + error
    in_order = residual.std() < _ONE_QUEUE * packet_time
    return delay - delay.min() if (differs & known).any() and agrees.all() and in_order else None


def served_share(attempts: Attempts, unseen: np.ndarray, cost: np.ndarray) -> tuple[float, float]:
    """Return the share of the `unseen` attempts' work that the link did, by how long the next ACK took.

    The first share is over all gaps. The second is over those in which just one ACK is missing, which a full
    buffer seldom explains. Either is NaN if it is unknown.
    """
    if not unseen.any() or len((gaps := find_gaps(attempts)).packet) < _LEAST_GAPS:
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

    pace = moving_mean(gaps.time, _SMOOTHING) / moving_mean(work[gaps.packet], _SMOOTHING)
    nearest = np.minimum(gaps.packet.searchsorted(after), len(pace) - 1)
    pace = np.mean([pace.take(nearest + sign * (_SMOOTHING // 2), mode="clip") for sign in (-1, 1)], axis=0)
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
    if blocks < _LEAST_GAPS:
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
        if signs.sum() <= _SIGNIFICANT / 2 * np.sqrt(len(signs)):
            return 0.0
    longest = max(queue.max(), 1.0)
    low, high = sorted(best(chosen, _SLOWDOWNS / longest) for chosen in (growing, shrinking))
    if low * longest < _LEAST_SLOWDOWN or high > _SLOWDOWNS_AGREE * low:
        return 0.0
    return best(growing | shrinking, np.linspace(0.8 * low, 1.2 * high, 100))


def cross_traffic_share(attempts: Attempts, cost: np.ndarray) -> float:
    """Return the share of the busy link that served traffic which is not in the log.

    The longer the pause between two packets of the log, the more cross traffic got in between them, so their
    ACKs are further apart too. The share is the slope of that regression.
    """
    gaps = find_gaps(attempts)
    # On a coarse clock, packets share a time and their order is unknown.
    if len(gaps.packet) < 4 * _LEAST_GAPS or (tick := clock_tick(attempts)) > gaps.time.mean() / 4:
        return 0.0
    work = (attempts.size * cost[attempts.node])[gaps.packet]
    pause = attempts.sent[gaps.packet] - attempts.sent[gaps.packet - 1]
    # Near the start of a backlog, several workers still answer in the rhythm in which the packets came.
    round_trip = (attempts.acked - attempts.sent)[gaps.packet]
    pairs = np.flatnonzero((np.diff(gaps.packet) == 1) & (round_trip[1:] >= np.median(round_trip)))

    def relative_changes(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.diff(values) / moving_mean(values, _SMOOTHING)[1:], posinf=0, neginf=0)[pairs]

    with np.errstate(all="ignore"):
        x = relative_changes(pause / work)
        y = np.clip(relative_changes(gaps.time / work), -_OUTLIER, _OUTLIER)
        # A log of starts and latencies puts the rounding of each start into its ACK's time too.
        scale = moving_mean(pause, _SMOOTHING) * moving_mean(gaps.time, _SMOOTHING)
        rounding = tick**2 / 2 / scale[1:][pairs]
        slope = (x @ y - rounding[np.isfinite(rounding)].sum()) / (x @ x)
        error = np.sqrt(2 * (x * x) @ (y - slope * x) ** 2) / (x @ x)
    by_pauses = slope if slope > _SIGNIFICANT * error else 0.0
    by_counting = 0.0 if tick else _share_of_whole_packets(gaps.time / work)
    return float(min(max(by_pauses, by_counting), _MOST_CROSS_TRAFFIC))


def _share_of_whole_packets(pace: np.ndarray) -> float:
    """Return the share of cross traffic beside one evenly paced node, whose pauses do not vary.

    On a link that keeps exact time, its gaps then differ by whole packets of cross traffic: each is as long
    as the last, or longer by a half, a third and so on.
    """
    shorter = np.minimum(pace[1:], pace[:-1])
    longer = np.maximum(pace[1:], pace[:-1])
    differs = (longer > _SAME_GAP * shorter) & (shorter > 0)
    one_packet = (longer - shorter)[differs]
    packets = shorter[differs] / one_packet
    whole = (np.abs(packets - np.rint(packets)) < _WHOLE * packets) & (np.rint(packets) <= _MOST_BETWEEN)
    if whole.sum() < max(differs.sum() / 2, len(pace) / 20, _LEAST_GAPS):
        return 0.0
    return float(1 - one_packet[whole].mean() / pace.mean())
