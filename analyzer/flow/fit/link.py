"""Calibrates the link on a batch of attempts: its base delay, its noise, and how it serves a lone packet."""

from typing import NamedTuple

import numpy as np

from analyzer.support.jit import frozen
from analyzer.trace.attempts import Attempts

SHORTEST_QUANTILE = 0.002
"""This quantile stands for the shortest round trip, since a few may be spoiled by the clock."""
_DEEP = 8
"""A packet with so many ahead of it in the queue surely waited, whatever the noise."""
_JITTER_PER_NOISE = 12**0.5
"""The width of a uniform distribution over its standard deviation."""
_NOISE_PER_QUANTILE = 1 / 1.28 / 6**0.5
"""Three ACK times enter each residual, with weights 1, -2 and 1; and 80% of a normal law is within 1.28 σ."""
_PRECISE = 0.05
"""Times show a packet's service only if they are right to this share of a packet time."""
_MOST_ONSETS = 100
"""The burst is measured at about so many onsets of a backlog, and the base delay at twenty times as many."""
_MOST_LOOKBACK = 256
"""Round trips before an onset that are searched for the base delay."""

_MOST_COSTED_NODES = 64
_LEAST_COSTED_GAPS = 100
"""A node with fewer gaps than this keeps a cost of 1."""
_COST_ROUNDS = 4
_LEAST_COST_RATIO = 1.05
"""Costs are believed if they differ by this factor, and by `_COST_ERRORS` standard errors."""
_COST_ERRORS = 8
_MOST_TIES = 0.01
"""Packets that are logged at the same time have no known order. Above this share of them, no gap can be laid
to a node."""

_TICK_SAMPLE = 5000
_LEAST_TICK_STEPS = 50
_ON_GRID = 0.1
"""A step of time is a whole number of ticks if it is within this share of a tick from one."""
_MOST_TICKS = 100
"""Longer steps are not tested, since the error of the tick adds up in them."""


class Link(NamedTuple):
    base_delay: float
    cost: np.ndarray
    packet_time: float = 0.0
    """The typical service time of a packet."""
    noise: float = 0.0
    """The standard deviation of an ACK's time."""
    margin: float = 0.0
    """A packet waited if its round trip exceeds what it needs alone by more than this."""
    clocks_lone_packets: bool = False
    """Whether a lone packet's round trip holds its service time, as on a store-and-forward link. Then idle
    time hides nothing. A token bucket passes a lone packet at once, and jitter drowns the service time."""
    burst: float = 0.0
    """The work that such a link lets through before packets begin to wait."""
    serves_unseen: bool = True
    """Whether a packet with no ACK in the log, and not known to be lost, was surely served."""

    @property
    def jitter(self) -> float:
        """The width of a uniform delay with this link's noise."""
        return self.noise * _JITTER_PER_NOISE


def calibrate(attempts: Attempts, base_delay: float | None, cost: np.ndarray) -> Link:
    """Return the link that the attempts show. `base_delay` and `cost` are None and NaN unless given."""
    answered = ~np.isnan(attempts.acked)
    index = np.flatnonzero(answered & (attempts.size > 0))
    if len(index) < 3:
        shortest = float((attempts.acked - attempts.sent)[answered].min()) if answered.any() else 0.0
        return Link(shortest if base_delay is None else base_delay, np.nan_to_num(cost, nan=1.0))
    sent = attempts.sent[index]
    node = attempts.node[index]
    acked = np.fmin(attempts.acked[index], attempts.next_ack[index])
    round_trip = acked - sent
    shortest = float(np.quantile(round_trip, SHORTEST_QUANTILE, method="lower"))
    delay = shortest if base_delay is None else base_delay

    # The gap before the ACK of a packet that queued right behind an answered one is its service time.
    gap = np.diff(acked, prepend=np.nan)
    ahead = np.maximum(np.arange(len(sent)) - acked.searchsorted(sent + shortest, "right"), 0)
    deep = (ahead >= min(_DEEP, max(ahead.max() // 2, 1))) & (np.diff(index, prepend=-2) == 1)
    if not deep.any():
        spread = float(np.quantile(round_trip, 0.99) - shortest)
        packet_time = float((sent[-1] - sent[0]) / len(sent))
        return Link(delay, np.nan_to_num(cost, nan=1.0), packet_time, noise=spread / 4, margin=spread)
    in_known_order = np.mean(np.diff(sent) == 0) < _MOST_TIES
    if np.isnan(cost).all() and len(cost) <= _MOST_COSTED_NODES and in_known_order:
        node_ahead = np.roll(node, 1)[deep]
        cost = _fit_costs(gap[deep], attempts.size[index][deep], node[deep], node_ahead, len(cost))
    cost = np.nan_to_num(cost, nan=1.0)
    work = attempts.size[index] * cost[node]
    packet_time = float(np.median(moving_mean(gap[deep], _DEEP)))
    paired = np.flatnonzero(deep[1:] & deep[:-1])
    residual = gap[paired + 1] - gap[paired] * work[paired + 1] / work[paired]
    noise = float(np.quantile(np.abs(residual), 0.8) * _NOISE_PER_QUANTILE) if len(paired) else 0.0
    link = Link(delay, cost, packet_time, noise)

    exact = _delay_without_service(link, round_trip, gap, work, ahead)
    if exact is not None and (base_delay is None or abs(base_delay - exact) < _PRECISE * packet_time):
        delay = exact if base_delay is None else base_delay
        return link._replace(base_delay=delay, margin=4 * noise, clocks_lone_packets=True)
    return link._replace(
        margin=max(shortest - delay, 0.0) + 5 * noise + packet_time / 2,
        burst=_burst(sent, acked - delay - link.jitter / 2, work, deep),
    )


def without_delays(attempts: Attempts, delay: np.ndarray | None) -> Attempts:
    """Return the attempts as if every node had the shortest base delay."""
    if delay is None:
        return attempts
    acked = attempts.acked - delay[attempts.node]
    # The last attempts have their `next_ack` from beyond this batch.
    next_ack = np.fmin.accumulate(np.r_[acked[1:], attempts.next_ack[-1]][::-1])[::-1]
    fired = attempts.fired - delay[attempts.node]
    return attempts._replace(acked=frozen(acked), next_ack=frozen(next_ack), fired=frozen(fired))


def clock_tick(attempts: Attempts) -> float:
    """Return the step of the log's clock, or 0 if its times show none."""
    times = np.sort(np.r_[attempts.sent[:_TICK_SAMPLE], attempts.acked[:_TICK_SAMPLE]])
    steps = np.diff(times)
    steps = steps[steps > 8 * np.spacing(np.nanmax(np.abs(times)))]  # Smaller ones are rounding.
    if len(steps) < _LEAST_TICK_STEPS:
        return 0.0
    ticks = steps[steps < _MOST_TICKS * steps.min()] / steps.min()
    on_grid = len(ticks) >= _LEAST_TICK_STEPS / 2 and (np.abs(ticks - np.rint(ticks)) < _ON_GRID).all()
    return float(steps.min()) if on_grid else 0.0


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    total = np.r_[0.0, np.cumsum(values)]
    low = np.maximum(np.arange(len(values)) - width // 2, 0)
    high = np.minimum(low + width, len(values))
    return (total[high] - total[low]) / (high - low)


def _burst(sent: np.ndarray, left: np.ndarray, work: np.ndarray, deep: np.ndarray) -> float:
    """Return the token bucket's size: the work by which the first deep packets of a backlog waited less than
    a plain queue of the same capacity would have made them. It is the median over the backlogs."""
    index = np.flatnonzero(deep)
    total = np.cumsum(work)
    shallow_before = np.diff(index, prepend=-1) - 1
    onsets = np.flatnonzero(shallow_before[: -2 * _DEEP] > 2 * _DEEP)
    bursts = []
    for onset in onsets[:: len(onsets) // _MOST_ONSETS + 1]:
        first = index[onset]
        later = index[onset + 2 * _DEEP]
        if later - first <= 4 * _DEEP and left[later] > left[first]:
            capacity = (total[later] - total[first]) / (left[later] - left[first])
            since = slice(first - shallow_before[onset], first + 1)
            queued = total[first] - total[since] + work[since] - capacity * (sent[first] - sent[since])
            bursts.append(queued.max() - capacity * (left[first] - sent[first]))
    return max(float(np.median(bursts)), 0.0) if bursts else 0.0


def _fit_costs(
    gap: np.ndarray, size: np.ndarray, node: np.ndarray, node_ahead: np.ndarray, count: int
) -> np.ndarray:
    """Return each node's service time per byte, over that of the cheapest node. All are 1 unless they
    clearly differ. Each gap is compared with those around it, since the capacity changes."""
    cost = np.ones(count)
    seen = np.bincount(node, minlength=count)
    known = seen >= _LEAST_COSTED_GAPS
    nearby = moving_mean(gap, 2 * _DEEP)
    if known.sum() < 2 or not (nearby > 0).all():
        return cost
    for _ in range(_COST_ROUNDS):
        work = size * cost[node]
        ratio = gap / (work * nearby / moving_mean(work, 2 * _DEEP))
        mean = np.where(known, np.bincount(node, ratio, count) / np.maximum(seen, 1), 1.0)
        if not (mean > 0).all():
            return np.ones(count)
        cost *= mean
    cost = np.where(known, cost / cost[known].min(), 1.0)
    error = np.std(ratio) / np.sqrt(seen[known].min())
    differ = cost.max() > max(_LEAST_COST_RATIO, 1 + _COST_ERRORS * error)
    # A node whose ACKs are merely delayed lengthens its own gap too, but it shortens the next one.
    next_gap = np.bincount(node_ahead, ratio, count) / np.maximum(np.bincount(node_ahead, minlength=count), 1)
    merely_delayed = np.ptp(next_gap[known]) > (1 - 1 / cost.max()) / 4
    return cost if differ and not merely_delayed else np.ones(count)


def _delay_without_service(
    link: Link, round_trip: np.ndarray, gap: np.ndarray, work: np.ndarray, ahead: np.ndarray
) -> float | None:
    """Return the base delay, if a lone packet's round trip is that plus its service time. Else return None.

    Where a queue begins to form, the first packet that waits shows the link's pace. That service time is
    taken off the round trips just before it.
    """
    if link.noise > _PRECISE * link.packet_time:
        return None
    first = np.flatnonzero((ahead[1:] > 0) & (ahead[:-1] == 0)) + 1
    in_burst = ~(gap[first] > link.packet_time / 10)
    first = first[(first >= 2 * _DEEP) & ~in_burst]
    if len(first) < 3:
        return None
    first = first[:: len(first) // (20 * _MOST_ONSETS) + 1]
    pace = gap[first] / work[first]
    lookback = int(np.clip(len(round_trip) // (4 * len(first)), 2 * _DEEP, _MOST_LOOKBACK))
    before = np.maximum(first[:, None] - np.arange(1, lookback + 1), 0)
    tolerance = link.packet_time / 100 + 4 * link.noise
    delay, agreement = _common_mode(round_trip[before] - pace[:, None] * work[before], tolerance)
    agreement_without_service = _common_mode(round_trip[before], tolerance)[1]
    explains = agreement > max(0.5, agreement_without_service - 0.05)  # Most onsets, and about as many.
    is_possible = -tolerance <= delay < round_trip.min()
    return max(delay, 0.0) if explains and is_possible else None


def _common_mode(rows: np.ndarray, tolerance: float) -> tuple[float, float]:
    """Return the median of the rows' modes, and the share of rows whose mode agrees with it."""
    rows = np.sort(rows, axis=1)
    modes = rows[np.arange(len(rows)), np.argmin(rows[:, 3:] - rows[:, :-3], axis=1) + 1]
    middle = float(np.median(modes))
    return middle, float(np.mean(np.abs(modes - middle) <= tolerance))
