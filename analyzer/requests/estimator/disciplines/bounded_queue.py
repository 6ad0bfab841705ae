"""A back end that holds so many attempts at most, and refuses more at once."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import groups, in_flight
from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals, best_split
from analyzer.requests.system.parts import NO_LIMIT

_STRETCHES = 9
_NEAR = 0.2
"""The count of attempts at the server is off by up to this share, since the ends of some are guessed."""


@dataclass(frozen=True)
class BoundedQueue(Admission):
    bounds: np.ndarray
    """The most that each back end holds, with those in progress."""

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        replicas["workers"] = np.minimum(replicas["workers"], self.bounds)
        replicas["queue"] = np.where(self.bounds < NO_LIMIT, self.bounds - replicas["workers"], NO_LIMIT)


def fit(arrivals: Arrivals) -> BoundedQueue | None:
    """If errors come when a back end holds its most. Back ends that were never full are taken to be alike."""
    log, owns = arrivals.log, groups(arrivals.backend, int(arrivals.backend.max()) + 1)
    held, most, bounds = np.zeros(log.count), np.zeros(len(owns)), np.full(len(owns), np.nan)
    for backend, own in enumerate(owns):
        visits, failed = own[~np.isnan(arrivals.leaves[own])], log.failed[own]
        held[own] = in_flight(log.start[visits], arrivals.leaves[visits], log.start[own])
        most[backend] = np.quantile(held[visits], 0.999) + 1
        full = held[own] >= (1 - _NEAR) * most[backend]
        if (full & failed).sum() >= FEWEST_REFUSED:
            # By the median of some stretches, so that an outage does not pass for the usual errors.
            stretches = np.array_split(failed[~full], _STRETCHES)
            elsewhere = np.median([stretch.sum() / max(len(stretch), 1) for stretch in stretches])
            if failed[full].mean() >= 0.05 + 5 * elsewhere:
                bounds[backend] = np.median(held[own][full & failed])
    if np.isnan(bounds).all():
        return None
    bounds = np.where(np.isnan(bounds), np.maximum(np.nanmedian(bounds), most), bounds).round().clip(1)
    fullness = held / bounds[arrivals.backend]
    refused = log.failed & (fullness >= 1 - 2 * _NEAR)
    return BoundedQueue(refused, best_split(fullness, log.failed).likelihood_ratio, bounds.astype(np.int64))
