"""Attempts that end in an error: because a bounded queue was full, or for reasons of their own."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups, in_flight
from analyzer.requests.fit import priors
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.regimes import chance_over_time
from analyzer.requests.fit.service import Again, met_again
from analyzer.requests.system.steps import Steps

_FEWEST = 5
_NEAR = 0.2
"""The count of attempts at the server is off by up to this share, since the ends of some are guessed."""


def find_bound(start: np.ndarray, leaves: np.ndarray, failed_at: np.ndarray) -> tuple[int | None, np.ndarray]:
    """The most attempts that a back end holds, if errors come when it holds that many. And which errors
    do."""
    none = None, np.zeros(len(failed_at), bool)
    if len(failed_at) < _FEWEST:
        return none
    found, refused = in_flight(start, leaves, start), in_flight(start, leaves, failed_at)
    top = np.quantile(found, 0.999) + 1
    full = refused >= (1 - _NEAR) * top
    if full.sum() < _FEWEST:
        return none
    near_top = np.count_nonzero(found >= (1 - _NEAR) * top)
    elsewhere = (~full).sum() / max((~full).sum() + len(found) - near_top, 1)
    if full.sum() / (full.sum() + near_top) < 0.05 + 5 * elsewhere:
        return none
    bound = round(float(np.median(refused[full])))
    return bound, refused >= (1 - 2 * _NEAR) * bound


class Errors(NamedTuple):
    chances: tuple[Steps, ...]
    """For each back end."""
    frailty: np.ndarray
    """A factor on them for each sort of request."""
    again: Again | None
    latency: float

    def draw_again(self, chance: Chance) -> float:
        return 0.0 if self.again is None else self.again.draw(chance, Doubt.FAILS_AGAIN, priors.EITHER)


def fit_errors(log: Log, rejected: np.ndarray, backend: np.ndarray, sort: np.ndarray, sorts: int) -> Errors:
    errors, counted = log.failed & ~rejected, (log.number == 0) & ~rejected
    owns = groups(np.where(counted, backend, -1), int(backend.max()) + 1)
    chances = tuple(chance_over_time(log.start[own], errors[own])[0] for own in owns)
    seen, attempts = (np.bincount(sort[one], minlength=sorts) for one in (errors & counted, counted))
    expected = attempts * seen.sum() / max(attempts.sum(), 1)
    frailty = np.where(abs(seen - expected) > 3 * np.sqrt(expected), seen / np.maximum(expected, 1e-9), 1.0)
    latency = float(np.median(log.latency[log.failed])) if log.failed.any() else 0.0
    again = met_again(log, errors, errors) if errors.sum() > 0.25 * rejected.sum() else None
    return Errors(chances, frailty, again, latency)
