"""What a batch of attempts shows of the link: its base delay, its noise, and how it serves a lone packet."""

from typing import NamedTuple

import numpy as np

from analyzer.trace.attempts import Attempts

_DEEP = 8
"""Packets ahead in the queue from which on a packet surely waited, whatever the noise."""
_JITTER_PER_NOISE = 12**0.5
_LEAST_COST_RATIO = 1.05
_MOST_COSTED_NODES = 64
_MOST_TIES = 0.01
"""Packets logged at the same time have no known order, so a gap cannot be laid to one of them."""
_TICK_SAMPLE = 5000


class Link(NamedTuple):
    base_delay: float
    packet_time: float
    """The typical service time of a packet."""
    noise: float
    """The standard deviation of an ACK's time."""
    margin: float
    """A packet waited if its round trip exceeds what it needs alone by more than this."""
    clocks_lone_packets: bool
    """Whether a lone packet's round trip holds its service time, as on a store-and-forward link. Then idle
    time hides nothing. A token bucket passes a lone packet at once, and jitter drowns the service time."""
    cost: np.ndarray
    burst: float = 0.0
    """The work that such a link lets through before packets begin to wait."""
    serves_unseen: bool = True
    """Whether a packet with no ACK in the log, and not known to be lost, was surely served."""

    @property
    def jitter(self) -> float:
        """The width of a uniform delay with this link's noise."""
        return self.noise * _JITTER_PER_NOISE


def calibrate(attempts: Attempts, base_delay: float | None, cost: np.ndarray) -> Link:
    """`base_delay` and `cost` are what is given: None and NaN where unknown."""
    answered = ~np.isnan(attempts.acked)
    index = np.flatnonzero(answered & (attempts.size > 0))
    if len(index) < 3:
        quickest = float((attempts.acked - attempts.sent)[answered].min()) if answered.any() else 0.0
        return Link(
            quickest if base_delay is None else base_delay, 0.0, 0.0, 0.0, False, np.nan_to_num(cost, nan=1.0)
        )
    sent, node = attempts.sent[index], attempts.node[index]
    acked = np.fmin(attempts.acked[index], attempts.next_ack[index])
    round_trip = acked - sent
    least = float(np.quantile(round_trip, 0.002, method="lower"))

    # The gap before the ACK of a packet that queued right behind an answered one is its service time.
    gap = np.diff(acked, prepend=np.nan)
    ahead = np.arange(len(sent)) - np.minimum(acked.searchsorted(sent + least, "right"), np.arange(len(sent)))
    deep = (ahead >= min(_DEEP, max(ahead.max() // 2, 1))) & (np.diff(index, prepend=-2) == 1)
    if not deep.any():
        packet_time = float((sent[-1] - sent[0]) / len(sent))
        spread = float(np.quantile(round_trip, 0.99) - least)
        delay = least if base_delay is None else base_delay
        return Link(delay, packet_time, spread / 4, spread, False, np.nan_to_num(cost, nan=1.0))
    in_known_order = np.mean(np.diff(sent) == 0) < _MOST_TIES
    if np.isnan(cost).all() and len(cost) <= _MOST_COSTED_NODES and in_known_order:
        before = np.roll(node, 1)[deep]
        cost = _fit_costs(gap[deep], attempts.size[index][deep], node[deep], before, len(cost))
    cost = np.nan_to_num(cost, nan=1.0)
    work = attempts.size[index] * cost[node]
    packet_time = float(np.median(moving_mean(gap[deep], _DEEP)))
    paired = np.flatnonzero(deep[1:] & deep[:-1])
    surprise = gap[paired + 1] - gap[paired] * work[paired + 1] / work[paired]
    # Three ACK times enter each surprise, with weights 1, -2 and 1; 80% of a normal law lies within 1.28 σ.
    noise = float(np.quantile(np.abs(surprise), 0.8) / 1.28 / 6**0.5) if len(paired) else 0.0

    fixed = _fixed_part(round_trip, gap, work, ahead, packet_time, noise)
    if fixed is not None and (base_delay is None or abs(base_delay - fixed) < packet_time / 20):
        return Link(fixed if base_delay is None else base_delay, packet_time, noise, 4 * noise, True, cost)
    delay = least if base_delay is None else base_delay
    margin = max(least - delay, 0.0) + 5 * noise + packet_time / 2
    burst = _burst(sent, acked - delay - noise * _JITTER_PER_NOISE / 2, work, deep)
    return Link(delay, packet_time, noise, margin, False, cost, burst)


def clock_tick(attempts: Attempts) -> float:
    """The step of the log's clock, or 0 if its times show none."""
    times = np.sort(np.r_[attempts.sent[:_TICK_SAMPLE], attempts.acked[:_TICK_SAMPLE]])
    steps = np.diff(times)
    steps = steps[steps > 8 * np.spacing(np.nanmax(np.abs(times)))]
    if len(steps) < 50:
        return 0.0
    multiples = steps[steps < 100 * steps.min()] / steps.min()
    on_grid = len(multiples) >= 25 and (np.abs(multiples - np.rint(multiples)) < 0.1).all()
    return float(steps.min()) if on_grid else 0.0


def _burst(sent: np.ndarray, left: np.ndarray, work: np.ndarray, deep: np.ndarray) -> float:
    """How much less the first deep packets waited than a plain queue of the same capacity would have made
    them: the median over the onsets of backlogs."""
    index, total = np.flatnonzero(deep), np.cumsum(work)
    quiet = np.diff(index, prepend=-1) - 1
    onsets = np.flatnonzero(quiet[: -2 * _DEEP] > 2 * _DEEP)
    bursts = []
    for onset in onsets[:: len(onsets) // 100 + 1]:
        first, later = index[onset], index[onset + 2 * _DEEP]
        if later - first <= 4 * _DEEP and left[later] > left[first]:
            capacity = (total[later] - total[first]) / (left[later] - left[first])
            since = slice(first - quiet[onset], first + 1)
            queued = total[first] - total[since] + work[since] - capacity * (sent[first] - sent[since])
            bursts.append(queued.max() - capacity * (left[first] - sent[first]))
    return max(float(np.median(bursts)), 0.0) if bursts else 0.0


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    total = np.r_[0.0, np.cumsum(values)]
    low = np.maximum(np.arange(len(values)) - width // 2, 0)
    high = np.minimum(low + width, len(values))
    return (total[high] - total[low]) / (high - low)


def _fit_costs(
    gap: np.ndarray, size: np.ndarray, node: np.ndarray, before: np.ndarray, count: int
) -> np.ndarray:
    """Each node's service time per byte against that of the packets around it. The cheapest node has cost 1,
    and all have unless they clearly differ. `before` is the node of the packet ahead of each."""
    cost, seen = np.ones(count), np.bincount(node, minlength=count)
    nearby = moving_mean(gap, 2 * _DEEP)
    if (seen >= 100).sum() < 2 or not (nearby > 0).all():
        return cost
    for _ in range(4):
        work = size * cost[node]
        ratio = gap / (work * nearby / moving_mean(work, 2 * _DEEP))
        mean = np.where(seen >= 100, np.bincount(node, ratio, count) / np.maximum(seen, 1), 1.0)
        if not (mean > 0).all():
            return np.ones(count)
        cost *= mean
    error = np.std(ratio) / np.sqrt(seen[seen >= 100].min())
    cost = np.where(seen >= 100, cost / cost[seen >= 100].min(), 1.0)
    # A node whose ACKs are merely delayed lengthens its own gap too, but it shortens the next one.
    after = np.bincount(before, ratio, count) / np.maximum(np.bincount(before, minlength=count), 1)
    shifted = np.ptp(after[seen >= 100]) > (1 - 1 / cost.max()) / 4
    return cost if cost.max() > max(_LEAST_COST_RATIO, 1 + 8 * error) and not shifted else np.ones(count)


def _fixed_part(
    round_trip: np.ndarray,
    gap: np.ndarray,
    work: np.ndarray,
    ahead: np.ndarray,
    packet_time: float,
    noise: float,
) -> float | None:
    """The base delay, if round trips of lone packets are that plus the service time that queued ones show."""
    if noise > packet_time / 20:
        return None
    # Where a queue begins to form, the first packet that waits shows the link's pace. Take that pace off the
    # round trips just before it.
    first = np.flatnonzero((ahead[1:] > 0) & (ahead[:-1] == 0)) + 1
    first = first[(first >= 2 * _DEEP) & (gap[first] > packet_time / 10)]  # Not two packets of one burst.
    if len(first) < 3:
        return None
    first = first[:: len(first) // 2000 + 1]
    pace = gap[first] / work[first]
    reach = int(min(max(len(round_trip) // (4 * len(first)), 2 * _DEEP), 256))
    before = np.maximum(first[:, None] - np.arange(1, reach + 1), 0)
    tolerance = packet_time / 100 + 4 * noise
    fixed, agreement = _common_value(round_trip[before] - pace[:, None] * work[before], tolerance)
    rival = _common_value(round_trip[before], tolerance)[1]  # As if lone packets took no service time.
    sound = agreement > max(0.5, rival - 0.05) and -tolerance <= fixed < round_trip.min()
    return max(fixed, 0.0) if sound else None


def _common_value(rows: np.ndarray, tolerance: float) -> tuple[float, float]:
    """The median of the rows' modes, and the share of rows whose mode agrees with it."""
    rows = np.sort(rows, axis=1)
    modes = rows[np.arange(len(rows)), np.argmin(rows[:, 3:] - rows[:, :-3], axis=1) + 1]
    middle = float(np.median(modes))
    return middle, float(np.mean(np.abs(modes - middle) <= tolerance))
