"""A back end that holds a limited number of attempts, and refuses any more at once."""

from dataclasses import dataclass

import numpy as np

from analyzer.requests.calls.log import in_flight, indices_by_key
from analyzer.requests.estimator.disciplines.admission import (
    FEWEST_REFUSED,
    Admission,
    Arrivals,
    best_split,
    load_causes_errors,
)
from analyzer.requests.system.parts import NO_LIMIT

_STRETCHES = 9
"""The usual share of errors is the median over this many stretches, so that an outage does not raise it."""
_COUNT_ERROR = 0.2
"""The count of attempts at the server is off by up to this share, since the ends of some are guessed."""
_PEAK_QUANTILE = 0.999
"""This quantile of the attempts present stands for their peak, since the count has outliers."""


@dataclass(frozen=True)
class BoundedQueue(Admission):
    bounds: np.ndarray
    """The most attempts that each back end holds, including those in progress."""

    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        replicas["workers"] = np.minimum(replicas["workers"], self.bounds)
        replicas["queue"] = np.where(self.bounds < NO_LIMIT, self.bounds - replicas["workers"], NO_LIMIT)


def fit(arrivals: Arrivals) -> BoundedQueue | None:
    """Return the bounds of the queues, if errors come when a back end is at its fullest.

    A back end that was never full is taken to be like the others.
    """
    log = arrivals.log
    by_backend = indices_by_key(arrivals.backend, int(arrivals.backend.max()) + 1)
    present = np.zeros(log.count)
    peaks = np.zeros(len(by_backend))
    bounds = np.full(len(by_backend), np.nan)
    for backend, attempts in enumerate(by_backend):
        admitted = attempts[~np.isnan(arrivals.leaves[attempts])]
        present[attempts] = in_flight(log.start[admitted], arrivals.leaves[admitted], log.start[attempts])
        peaks[backend] = np.quantile(present[admitted], _PEAK_QUANTILE) + 1
        bounds[backend] = _bound(present[attempts], log.failed[attempts], peaks[backend])
    if np.isnan(bounds).all():
        return None
    bounds = np.where(np.isnan(bounds), np.maximum(np.nanmedian(bounds), peaks), bounds).round().clip(1)
    fullness = present / bounds[arrivals.backend]
    return BoundedQueue(
        refused=log.failed & (fullness >= 1 - 2 * _COUNT_ERROR),
        likelihood_ratio=best_split(fullness, log.failed).likelihood_ratio,
        bounds=bounds.astype(np.int64),
    )


def _bound(present: np.ndarray, failed: np.ndarray, peak: float) -> float:
    """Return how many attempts one back end held when it refused more, or NaN if it shows no bound."""
    found_full = present >= (1 - _COUNT_ERROR) * peak
    if (found_full & failed).sum() < FEWEST_REFUSED:
        return np.nan
    stretches = np.array_split(failed[~found_full], _STRETCHES)
    failed_elsewhere = float(np.median([stretch.sum() / max(len(stretch), 1) for stretch in stretches]))
    if not load_causes_errors(failed[found_full].mean(), failed_elsewhere):
        return np.nan
    return float(np.median(present[found_full & failed]))
