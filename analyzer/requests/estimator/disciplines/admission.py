"""The interface of an admission rule, which explains why a server refuses some attempts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log

FEWEST_REFUSED = 5
"""Fewer refusals are not enough to infer a rule from."""
_LEAST_RISE = 0.05
"""Load causes errors only if it raises their share by this much, on top of `_LEAST_FACTOR`."""
_LEAST_FACTOR = 5
"""Load causes errors only if their share under load is this many times their share elsewhere."""


class Arrivals(NamedTuple):
    """All attempts at a server, with what its discipline says became of them."""

    log: Log
    backend: np.ndarray
    leaves: np.ndarray
    """When each attempt released its worker. NaN if it never asked for one."""


@dataclass(frozen=True)
class Admission(ABC):
    refused: np.ndarray
    """Which attempts the rule refused. The other errors have other causes."""
    likelihood_ratio: float
    """The log-likelihood ratio of the rule, against errors that come at random."""

    @abstractmethod
    def configure(self, service: np.ndarray, replicas: np.ndarray) -> None:
        """Write the rule into one `SERVICE` record and its `REPLICA` records."""


FitAdmission = Callable[[Arrivals], Admission | None]


class Split(NamedTuple):
    """A threshold on a measure of load, and how well it separates the attempts that failed from the rest."""

    threshold: float
    likelihood_ratio: float
    """The log-likelihood ratio, against one chance of failure for all attempts."""
    failed_above: float
    """The share that failed of the attempts at the threshold or above it."""
    failed_below: float


def load_causes_errors(failed_under_load: float, failed_elsewhere: float) -> bool:
    """Return whether the share of errors is so much higher under load that the load must be their cause."""
    return failed_under_load >= _LEAST_RISE + _LEAST_FACTOR * failed_elsewhere


def best_split(load: np.ndarray, failed: np.ndarray) -> Split:
    """Return the threshold on `load` that best separates the attempts that failed from the others."""
    order = np.argsort(-load, kind="stable")
    cuts = np.flatnonzero(np.diff(load[order]))
    if not len(cuts):
        return Split(np.inf, 0.0, 0.0, 0.0)
    errors_above = failed[order].cumsum()[cuts]
    errors_below = failed.sum() - errors_above
    above = cuts + 1
    below = len(failed) - above
    ratios = _binomial_likelihood(errors_above, above) + _binomial_likelihood(errors_below, below)
    ratios -= _binomial_likelihood(errors_above + errors_below, above + below)
    more_fail_above = errors_above * below > errors_below * above
    best = int((ratios * more_fail_above).argmax())
    return Split(
        threshold=float(load[order][cuts[best]]),
        likelihood_ratio=float(ratios[best]),
        failed_above=float(errors_above[best] / above[best]),
        failed_below=float(errors_below[best] / below[best]),
    )


def _binomial_likelihood(errors: np.ndarray, attempts: np.ndarray) -> np.ndarray:
    share = (errors / attempts).clip(1e-9, 1 - 1e-9)
    return np.asarray(errors * np.log(share) + (attempts - errors) * np.log1p(-share))
