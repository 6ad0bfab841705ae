"""How bulk flows that lose data affect each other, as a birth-death chain on the number that wait.

Two numbers describe it, and both are fitted to the trace:

- `crowding`: with k of n flows sending, timeouts start at a rate proportional to k^(1 + crowding).
- `takeover`: the share of a waiting flow's bandwidth that the other flows take over.

Flows on separate paths have 0 for both. Flows that fill one link have a takeover of 1, and crowding up to 2:
loss grows as k², and the chance that it ends in a timeout as k. The chain's stationary distribution depends
only on the mean wait: waits r times as long make the state in which j flows wait r^j times as likely.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CROWDINGS = np.linspace(0, 2, 41)
_TAKEOVERS = np.linspace(0, 1, 201)
"""The grids on which the two posteriors are computed."""
_FEWEST_STRETCHES = 10
"""With fewer stretches between one wait's start or end and the next, the priors stand."""
_WAITS_PER_BLOCK = 50
"""Stretches are compared only within blocks this many mean waits long, because flows come and go."""
_MOST_WAITING_SHARE = 0.99
_LEAST_WAIT_FACTOR = 1e-6
"""These two keep the odds of waiting finite and above zero."""
_LIKELIHOOD_DROP = 1.92
"""Half the 95% point of chi-squared with one degree of freedom."""
_LOG_BOUND = 40.0
_BISECTIONS = 40
"""A logarithm is searched for within that bound, to about ten digits."""


class LossWaits(NamedTuple):
    """The timers that ran after real losses."""

    start: np.ndarray
    end: np.ndarray
    starts_loss: np.ndarray
    """Whether it is the first timer after its loss."""
    rate_share: np.ndarray
    """Its flow's share of what the bulk flows deliver while they send."""


class FittedValue(NamedTuple):
    """A posterior mean, with its 95% interval."""

    best: float
    low: float
    high: float


class Competition(NamedTuple):
    crowding: FittedValue = FittedValue(1.0, 0.0, 2.0)
    takeover: FittedValue = FittedValue(0.5, 0.0, 1.0)
    occupancy: np.ndarray | None = None
    """Seconds for which 0, 1, ..., n flows waited."""
    mean_wait: float = 0.0

    def link_limited_share(self, takeover: float) -> float:
        """Return the share of today's bytes that the link limits, and not each flow's time to send."""
        if self.occupancy is None:
            return takeover
        sending_share = np.linspace(1, 0, len(self.occupancy))
        by_link = takeover * self.occupancy[:-1].sum()
        by_time = (1 - takeover) * self.occupancy @ sending_share
        return float(by_link / ((by_link + by_time) or 1))

    def respond(
        self, busy: np.ndarray, waited: np.ndarray, new_wait: np.ndarray, crowding: float
    ) -> tuple[np.ndarray, float]:
        """Return the factor on each flow's losses, and the factor on the time in which any flow sends.

        The flows `waited` for some of their `busy` seconds. New timers make the same losses take `new_wait`.
        """
        flows = len(busy)
        if not waited.any() or np.array_equal(new_wait, waited):
            return np.ones(flows), 1.0
        new_wait = np.maximum(new_wait, _LEAST_WAIT_FACTOR * waited)
        waiting_share = np.minimum(waited / busy, _MOST_WAITING_SHARE)
        states = np.arange(flows + 1)
        log_weights = self._log_weights(flows, crowding, mean_waiting=waiting_share.sum())
        wait_factor = new_wait.sum() / waited.sum()
        before = _distribution(log_weights)
        after = _distribution(log_weights + states * np.log(wait_factor))

        # The odds that a flow waits grow with its own timer, times a factor that all flows share.
        flow_factor = np.divide(new_wait, waited, out=np.ones(flows), where=waited > 0)
        odds = waiting_share / (1 - waiting_share) * flow_factor
        mean_if_independent = (odds / (1 + odds)).sum()
        if (after @ states - mean_if_independent) * (wait_factor - 1) > 0:
            # Flows that wait together have a common cause, such as an outage. One flow's wait is not the
            # cause of another's loss, so they respond no more than independent flows do.
            after = _distribution(_with_mean(log_weights, mean_if_independent))
        shared_factor = np.exp(_bisect(lambda log: (odds / (odds + np.exp(-log))).sum(), after @ states))
        loss_factor = shared_factor / (1 + shared_factor * odds) / (1 - waiting_share)
        return loss_factor, float(after[:-1].sum() / before[:-1].sum())

    def _log_weights(self, flows: int, crowding: float, mean_waiting: float) -> np.ndarray:
        """Return the logarithms of today's stationary distribution, up to a constant."""
        states = np.arange(flows + 1)
        births = flows * (1 - states[:-1] / flows) ** (1 + crowding)
        chain = _with_mean(np.r_[0, np.log(births / states[1:]).cumsum()], mean_waiting)
        if self.occupancy is None:
            return chain
        # Flows differ, so the trace overrules the chain in states where it spent more than one visit's time.
        visit = self.mean_wait / np.maximum(states, 1)
        expected = self.occupancy.sum() * _distribution(chain)
        return _with_mean(chain + np.log((self.occupancy + visit) / (expected + visit)), mean_waiting)


def _distribution(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _with_mean(log_weights: np.ndarray, mean: float) -> np.ndarray:
    """Return the weights at the load for which `mean` flows wait on average."""
    states = np.arange(len(log_weights))
    log_load = _bisect(lambda log: _distribution(log_weights + log * states) @ states, mean)
    return log_weights + log_load * states


def _bisect(rising: Callable[[float], float], target: float) -> float:
    """Return the logarithm at which a rising function of it reaches the target."""
    low, high = -_LOG_BOUND, _LOG_BOUND
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if rising(middle) < target:
            low = middle
        else:
            high = middle
    return low


def fit_competition(
    busy: np.ndarray, bulk_share: float, waits: LossWaits, ticks: np.ndarray, arrived: np.ndarray
) -> Competition:
    """`busy` has each bulk flow's seconds, and `bulk_share` their part of what `arrived`, sent at `ticks`."""
    flows = len(busy)
    if flows < 2 or not waits.starts_loss.any():
        return Competition()
    # Cut time into stretches in which the same flows wait. Rounding joins a backed-off timer to the last.
    starts, ends = waits.start.round(9), waits.end.round(9)
    edges = np.unique(np.r_[starts, ends])
    waiting = (np.sort(starts).searchsorted(edges, "right") - np.sort(ends).searchsorted(edges, "right"))[:-1]
    lengths = np.diff(edges)
    occupancy = np.bincount(waiting.clip(0, flows), lengths, flows + 1)
    occupancy[0] = max(busy.mean() - occupancy[1:].sum(), occupancy[0])
    mean_wait = float((ends - starts).sum() / waits.starts_loss.sum())
    unfitted = Competition(occupancy=occupancy, mean_wait=mean_wait)
    any_sends = waiting < flows
    if np.count_nonzero(any_sends) < _FEWEST_STRETCHES or np.ptp(waiting[any_sends]) == 0:
        return unfitted

    lengths = lengths[any_sends]
    losses = np.bincount(edges.searchsorted(starts[waits.starts_loss]), minlength=len(edges))[1:][any_sends]
    sent = np.diff(np.interp(edges, ticks, arrived.cumsum()))[any_sends]
    given_up = np.bincount(edges.searchsorted(starts), waits.rate_share, len(edges))
    taken_back = np.bincount(edges.searchsorted(ends), waits.rate_share, len(edges))
    idle_share = (given_up - taken_back).cumsum()[:-1][any_sends]
    block_length = max(_WAITS_PER_BLOCK * mean_wait, 1e-9)
    block = np.unique(np.floor((edges[:-1][any_sends] - edges[0]) / block_length), return_inverse=True)[1]
    return unfitted._replace(
        crowding=_fit_crowding(1 - waiting[any_sends] / flows, lengths, block, losses),
        takeover=_fit_takeover(idle_share, lengths, block, sent, bulk_share),
    )


def _fit_crowding(
    sending_share: np.ndarray, lengths: np.ndarray, block: np.ndarray, losses: np.ndarray
) -> FittedValue:
    """Fit it by the Poisson likelihood of each stretch's losses, with a rate of its own for each block."""
    block_losses = np.bincount(block, losses)
    log_exposures = [
        block_losses @ np.log(np.bincount(block, lengths * sending_share ** (1 + crowding)))
        for crowding in _CROWDINGS
    ]
    return _posterior(_CROWDINGS, (1 + _CROWDINGS) * (losses @ np.log(sending_share)) - log_exposures)


def _fit_takeover(
    idle_share: np.ndarray, lengths: np.ndarray, block: np.ndarray, sent: np.ndarray, bulk_share: float
) -> FittedValue:
    """Fit it by a regression of the rate on the share of bandwidth left idle, with White's standard error."""

    def block_mean(amounts: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(block, amounts) / np.bincount(block, lengths))[block]

    centred = idle_share - block_mean(idle_share * lengths)
    sum_of_squares = lengths @ centred**2
    mean_rate = sent.sum() / lengths.sum()
    if mean_rate * bulk_share <= 0 or sum_of_squares < 1e-12 * lengths.sum():
        return Competition().takeover
    slope = centred @ sent / sum_of_squares
    residuals = sent - lengths * (block_mean(sent) + slope * centred)
    slope_error = np.linalg.norm(centred * residuals) / sum_of_squares
    rate_if_none_waits = bulk_share * max(
        mean_rate - slope * np.average(idle_share, weights=lengths), mean_rate
    )
    estimate = 1 + slope / rate_if_none_waits
    error = max(slope_error / rate_if_none_waits, _TAKEOVERS[1])
    return _posterior(_TAKEOVERS, -0.5 * ((_TAKEOVERS - estimate) / error) ** 2)


def _posterior(values: np.ndarray, log_likelihood: np.ndarray) -> FittedValue:
    """Return the mean under a flat prior, and the 95% likelihood interval.

    Unlike quantiles, that interval can hold an end of the grid, such as the takeover of a full link.
    """
    plausible = values[log_likelihood >= log_likelihood.max() - _LIKELIHOOD_DROP]
    return FittedValue(
        float(_distribution(log_likelihood) @ values), float(plausible[0]), float(plausible[-1])
    )
