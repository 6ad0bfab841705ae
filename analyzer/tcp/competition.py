"""How bulk flows that lose data affect each other, as a birth-death chain on the number that wait.

With k of n flows sending, timeouts start at a rate proportional to k^(1 + crowding), and the flows take up
the share `slack` of the room that the others leave. Flows on separate paths have no crowding and no slack.
Flows that fill one link have slack 1, and crowding up to 2: loss grows as k² and the chance that it ends in a
timeout as k. Both are measured from the trace. The chain's balance depends only on the mean wait: waits that
are r times as long make the state in which j flows wait r^j times as likely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CROWDINGS = np.linspace(0, 2, 41)
_SLACKS = np.linspace(0, 1, 201)
_FEWEST_STRETCHES = 10
_MOST_WAITING, _LEAST_WAIT = 0.99, 1e-6
_WAITS_PER_BLOCK = 50
"""Stretches are compared only within blocks this many mean waits long, because flows come and go."""


class Waits(NamedTuple):
    """The timers that ran after real losses."""

    start: np.ndarray
    end: np.ndarray
    first: np.ndarray
    """Whether it is the first of its run."""
    room: np.ndarray
    """Its flow's share of what the bulk flows deliver while they send."""


class Range(NamedTuple):
    best: float
    low: float
    high: float


class Competition(NamedTuple):
    crowding: Range = Range(1.0, 0.0, 2.0)
    slack: Range = Range(0.5, 0.0, 1.0)
    occupancy: np.ndarray | None = None
    """Seconds for which 0, 1, ..., n flows waited."""
    mean_wait: float = 0.0

    def shared(self, slack: float) -> float:
        """The part of today's bytes that go by the link, and not by how much of its time each flow sends."""
        if self.occupancy is None:
            return slack
        sending = np.linspace(1, 0, len(self.occupancy))
        by_link = slack * self.occupancy[:-1].sum()
        return float(by_link / ((by_link + (1 - slack) * self.occupancy @ sending) or 1))

    def respond(
        self, busy: np.ndarray, waited: np.ndarray, wait: np.ndarray, crowding: float
    ) -> tuple[np.ndarray, float]:
        """The factor on each flow's losses, and the one on the time in which any of them sends.

        The flows `waited` for some of their `busy` seconds. New timers make the same losses take `wait`.
        """
        flows = len(busy)
        if not waited.any() or np.array_equal(wait, waited):
            return np.ones(flows), 1.0
        wait = np.maximum(wait, _LEAST_WAIT * waited)
        shares = np.minimum(waited / busy, _MOST_WAITING)
        waiting = np.arange(flows + 1)
        births = flows * (1 - waiting[:-1] / flows) ** (1 + crowding)
        weights = _calibrated(np.r_[0, np.log(births / waiting[1:]).cumsum()], shares.sum())
        if self.occupancy is not None:  # Flows differ, so the trace overrules the chain where it has been.
            visit, expected = (
                self.mean_wait / np.maximum(waiting, 1),
                self.occupancy.sum() * _balance(weights),
            )
            weights = _calibrated(
                weights + np.log((self.occupancy + visit) / (expected + visit)), shares.sum()
            )
        before, longer = _balance(weights), wait.sum() / waited.sum()
        after = _balance(weights + waiting * np.log(longer))

        # The odds that each flow waits grow with its own timer, times a factor that all share.
        odds = shares / (1 - shares) * np.divide(wait, waited, out=np.ones(flows), where=waited > 0)
        independent = (odds / (1 + odds)).sum()
        if (after @ waiting - independent) * (longer - 1) > 0:
            # Flows that wait together have a common cause, such as an outage. One's wait is not the cause of
            # another's loss, so they respond no more than independent flows do.
            after = _balance(_calibrated(weights, independent))
        common = np.exp(_solve(lambda log: (odds / (odds + np.exp(-log))).sum(), after @ waiting))
        losses = common / (1 + common * odds) / (1 - shares)
        return losses, float(after[:-1].sum() / before[:-1].sum())


def _balance(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _calibrated(log_weights: np.ndarray, mean: float) -> np.ndarray:
    """The weights at the load for which `mean` flows wait on average."""
    waiting = np.arange(len(log_weights))
    return log_weights + waiting * _solve(lambda load: _balance(log_weights + load * waiting) @ waiting, mean)


def _solve(rising: Callable[[float], float], target: float) -> float:
    low, high = -40.0, 40.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < target else (low, middle)
    return low


def measure(
    busy: np.ndarray, share: float, waits: Waits, times: np.ndarray, arrived: np.ndarray
) -> Competition:
    """`busy` is each bulk flow's seconds, and `share` their part of what `arrived`, sent at `times`."""
    flows = len(busy)
    if flows < 2 or not waits.first.any():
        return Competition()
    # Stretches in which the same number wait. Rounding joins a backed-off timer to the one before it.
    starts, ends = waits.start.round(9), waits.end.round(9)
    edges = np.unique(np.r_[starts, ends])
    waiting = (np.sort(starts).searchsorted(edges, "right") - np.sort(ends).searchsorted(edges, "right"))[:-1]
    lengths, sending = np.diff(edges), waiting < flows
    occupancy = np.bincount(waiting.clip(0, flows), lengths, flows + 1)
    occupancy[0] = max(busy.mean() - occupancy[1:].sum(), occupancy[0])
    seen = Competition(occupancy=occupancy, mean_wait=float((ends - starts).sum() / waits.first.sum()))
    if np.count_nonzero(sending) < _FEWEST_STRETCHES or np.ptp(waiting[sending]) == 0:
        return seen
    onsets = np.bincount(edges.searchsorted(starts[waits.first]), minlength=len(edges))[1:][sending]
    sent = np.diff(np.interp(edges, times, arrived.cumsum()))[sending]
    left, retaken = (
        np.bincount(edges.searchsorted(moments), waits.room, len(edges)) for moments in (starts, ends)
    )
    room, lengths = (left - retaken).cumsum()[:-1][sending], lengths[sending]
    blocks = np.floor((edges[:-1][sending] - edges[0]) / max(_WAITS_PER_BLOCK * seen.mean_wait, 1e-9))
    block = np.unique(blocks, return_inverse=True)[1]
    return seen._replace(
        crowding=_crowding(1 - waiting[sending] / flows, lengths, block, onsets),
        slack=_slack(room, lengths, block, sent, share),
    )


def _crowding(active: np.ndarray, lengths: np.ndarray, block: np.ndarray, onsets: np.ndarray) -> Range:
    """From the Poisson likelihood of the onsets, with each block's rate fitted."""
    totals = np.bincount(block, onsets)
    fitted = [totals @ np.log(np.bincount(block, lengths * active ** (1 + each))) for each in _CROWDINGS]
    return _posterior(_CROWDINGS, (1 + _CROWDINGS) * (onsets @ np.log(active)) - fitted)


def _slack(idle: np.ndarray, lengths: np.ndarray, block: np.ndarray, sent: np.ndarray, share: float) -> Range:
    """From a regression of the rate on the share that waits, with White's standard error."""

    def block_mean(amounts: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(block, amounts) / np.bincount(block, lengths))[block]

    centred = idle - block_mean(idle * lengths)
    spread, mean = lengths @ centred**2, sent.sum() / lengths.sum()
    if mean * share <= 0 or spread < 1e-12 * lengths.sum():
        return Competition().slack
    slope = centred @ sent / spread
    error = np.linalg.norm(centred * (sent - lengths * (block_mean(sent) + slope * centred))) / spread
    full = share * max(mean - slope * np.average(idle, weights=lengths), mean)
    return _posterior(_SLACKS, -0.5 * ((_SLACKS - 1 - slope / full) / max(error / full, _SLACKS[1])) ** 2)


def _posterior(values: np.ndarray, log_likelihood: np.ndarray) -> Range:
    """The mean and the 95% interval, when every value is as likely beforehand."""
    weights = np.exp(log_likelihood - log_likelihood.max())
    weights /= weights.sum()
    low, high = values[weights.cumsum().searchsorted([0.025, 0.975])]
    return Range(float(weights @ values), float(low), float(high))
