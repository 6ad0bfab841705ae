"""Attempts that end in an error: because the server refused them under load, or for other reasons."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines import ADMISSIONS
from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals
from analyzer.requests.estimator.disciplines.queue_timeout import QueueTimeout
from analyzer.requests.estimator.recurrence import Recurrence, find_recurrence
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.steps import Steps

_SIGMAS = 3
"""A request class has its own rate of errors if its count lies this many standard deviations off."""
_LEAST_PER_REFUSAL = 0.25
"""With fewer other errors for each refusal, they are mostly refusals that the rule missed. Then their retries
say nothing of whether an error recurs."""


class Errors(NamedTuple):
    """The errors that load does not explain."""

    failed: np.ndarray
    """Which attempts met one."""
    chances: tuple[Steps, ...]
    """For each back end, the chance of an error over time."""
    class_factor: np.ndarray
    """For each request class, a factor on those chances."""
    recurrence: Recurrence | None
    latency: float
    """How long an error takes."""

    def draw_recurrence(self, chance: Chance) -> float:
        """Return the chance that the retry of a failed attempt fails for the same reason."""
        return (
            0.0 if self.recurrence is None else self.recurrence.draw(chance, Doubt.FAILS_AGAIN, priors.EITHER)
        )


def find_admission(arrivals: Arrivals) -> Admission | None:
    """Return the rule that best explains the server's refusals, if any does."""
    if arrivals.log.failed.sum() < FEWEST_REFUSED:
        return None
    rules = [rule for fit in ADMISSIONS if (rule := fit(arrivals))]
    return max(rules, key=lambda rule: rule.likelihood_ratio, default=None)


def fit_errors(
    log: Log, admission: Admission | None, *, backend: np.ndarray, request_class: np.ndarray, classes: int
) -> Errors:
    """Return the model of the errors that the `admission` rule leaves unexplained."""
    refused = admission.refused if admission else np.zeros(log.count, bool)
    failed = log.failed & ~refused
    counted = (log.number == 0) & ~refused
    by_backend = indices_by_key(np.where(counted, backend, -1), int(backend.max()) + 1)

    observed = np.bincount(request_class[failed & counted], minlength=classes)
    attempts = np.bincount(request_class[counted], minlength=classes)
    expected = attempts * observed.sum() / max(attempts.sum(), 1)
    class_differs = abs(observed - expected) > _SIGMAS * np.sqrt(expected)

    failed_at_once = failed if isinstance(admission, QueueTimeout) else log.failed
    are_many = failed.sum() > _LEAST_PER_REFUSAL * refused.sum()
    return Errors(
        failed=failed,
        chances=tuple(chance_over_time(log.start[rows], failed[rows])[0] for rows in by_backend),
        class_factor=np.where(class_differs, observed / np.maximum(expected, 1e-9), 1.0),
        recurrence=find_recurrence(log, happened=failed, after=failed) if are_many else None,
        latency=float(np.median(log.latency[failed_at_once])) if failed_at_once.any() else 0.0,
    )
