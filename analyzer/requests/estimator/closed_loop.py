"""Finds users who each wait for their answer before they ask again, as a load tester's do."""

from typing import NamedTuple

import numpy as np

FEWEST_REQUESTS = 20
_REGULAR = 0.8
"""Gaps between requests that vary by less than this share of their mean are not those of independent
callers."""
_STEADY_THINK = 0.3
"""Pauses that vary by less than this share of their mean are taken to be all the same."""
_RAMPS = (1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4)
"""A load test often starts its users one by one. These shares of its requests are tried as that ramp, which
is replayed as it was recorded."""
_FEWEST_WITH_RAMP = 200
_RAMP_PENALTY = 3.0
"""The log-likelihood that the choice of a ramp costs."""
_USER_FACTORS = np.geomspace(1, 8, 40)
"""The numbers of users that are tried, as factors on the most that were seen waiting at once."""


class ClosedLoop(NamedTuple):
    ramp: int
    """How many of the client's requests came before the loop was steady."""
    joins: np.ndarray
    """When each user first asked after those."""
    think: float
    """The mean pause between an answer and the user's next request."""
    steady: bool
    """Whether each pause is the same. If not, they are taken as exponential."""
    last: float
    """When the users stopped asking."""
    likelihood_ratio: float
    """The log-likelihood ratio, against requests that come whatever happens."""

    @property
    def users(self) -> int:
        return len(self.joins)


def is_paced(start: np.ndarray) -> bool:
    """Return whether the requests come at even intervals."""
    gaps = np.diff(start)
    return len(gaps) >= FEWEST_REQUESTS and bool(gaps.std() < _REGULAR * gaps.mean())


def fit_closed_loop(start: np.ndarray, end: np.ndarray) -> ClosedLoop | None:
    """Return the likeliest closed loop for one client's requests, which are in the order of their starts."""
    loops = [_steady_from(start, end, 0)]
    if len(start) >= _FEWEST_WITH_RAMP and not is_paced(start):
        # A burst of open demand can pass for a loop, but not long after it.
        last = _steady_from(start, end, int(_RAMPS[-1] * len(start)))
        if last and last.likelihood_ratio > 0:
            loops += [last, *(_steady_from(start, end, int(share * len(start))) for share in _RAMPS[:-1])]
    return max(filter(None, loops), key=lambda loop: loop.likelihood_ratio, default=None)


def _steady_from(start: np.ndarray, end: np.ndarray, first: int) -> ClosedLoop | None:
    """Return the loop of a fixed number of users that fits the requests from the `first` on. With U users of
    whom n await an answer, requests start at a rate in proportion to U - n."""
    ends = np.sort(end)
    waiting = np.maximum(np.arange(len(start)) - ends.searchsorted(start, "right"), 0)[first:]
    duration = start[-1] - start[first]
    if duration <= 0:
        return None
    mean_waiting = (end.clip(start[first], start[-1]) - start.clip(start[first])).sum() / duration
    sizes = np.unique(np.rint((waiting.max() + 1) * _USER_FACTORS))
    counts = np.bincount(waiting)
    ratios = np.log(sizes[:, None] - np.arange(len(counts))) @ counts
    ratios -= len(waiting) * np.log(np.maximum(sizes - mean_waiting, 1e-9))
    users = int(sizes[ratios.argmax()])
    if 2 * users > len(waiting):
        return None
    # Evenly paced requests also find few in flight. But there a slow answer shortens the pause after it.
    pauses = (start[users:] - ends[:-users])[first:]
    cycles = (start[users:] - start[:-users])[first:]
    if is_paced(start[first:]) and pauses.var() >= cycles.var():
        return None
    think = max((users - mean_waiting) * duration / len(waiting), 1e-6)
    steady = bool(pauses.std() < _STEADY_THINK * think / np.sqrt(users))
    ratio = float(ratios.max()) - _RAMP_PENALTY * (first > 0)
    return ClosedLoop(
        ramp=first,
        joins=start[first : first + users],
        think=think,
        steady=steady,
        last=float(start[-1]),
        likelihood_ratio=ratio,
    )
