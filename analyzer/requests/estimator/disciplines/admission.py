"""What a rule must provide that explains why a server refuses some attempts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log

FEWEST_REFUSED = 5


class Arrivals(NamedTuple):
    """All attempts at a server, with what its discipline says became of them."""

    log: Log
    backend: np.ndarray
    begins: np.ndarray
    """When each got a worker, as `leaves` is when it gave it up. NaN for one that never queued for any."""
    leaves: np.ndarray


@dataclass(frozen=True)
class Admission(ABC):
    refused: np.ndarray
    """Which of the attempts it refused. The other errors have reasons of their own."""
    likelihood_ratio: float
    """Its logarithm, against errors that come by chance."""

    @abstractmethod
    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        """Write the rule into one `SERVICE` record and its `REPLICA` records."""


FitAdmission = Callable[[Arrivals], Admission | None]


class Split(NamedTuple):
    threshold: float
    likelihood_ratio: float
    """Its logarithm."""
    above: float
    """The share that failed at the threshold or above it, and below it."""
    below: float

    @property
    def is_sharp(self) -> bool:
        """Whether errors are so much more common above the threshold that it must be their cause."""
        return self.above >= 0.05 + 5 * self.below


def best_split(pressure: np.ndarray, failed: np.ndarray) -> Split:
    """The threshold on some measure of load that best tells the attempts that failed from the others."""
    order = np.argsort(-pressure, kind="stable")
    cuts = np.flatnonzero(np.diff(pressure[order]))
    if not len(cuts):
        return Split(np.inf, 0.0, 0.0, 0.0)
    errors, count = failed[order].cumsum()[cuts], cuts + 1
    other_errors, others = failed.sum() - errors, len(failed) - count
    ratios = _likelihood(errors, count) + _likelihood(other_errors, others)
    ratios -= _likelihood(errors + other_errors, count + others)
    best = int((ratios * (errors * others > other_errors * count)).argmax())
    shares = errors[best] / count[best], other_errors[best] / others[best]
    return Split(float(pressure[order][cuts[best]]), float(ratios[best]), *map(float, shares))


def _likelihood(errors: np.ndarray, count: np.ndarray) -> np.ndarray:
    share = (errors / count).clip(1e-9, 1 - 1e-9)
    return np.asarray(errors * np.log(share) + (count - errors) * np.log1p(-share))
