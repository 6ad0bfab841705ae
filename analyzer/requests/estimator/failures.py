"""Attempts that end in an error: because the server refused them under load, or for reasons of their own."""

from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.disciplines import ADMISSIONS
from analyzer.requests.estimator.disciplines.admission import FEWEST_REFUSED, Admission, Arrivals
from analyzer.requests.estimator.disciplines.queue_timeout import QueueTimeout
from analyzer.requests.estimator.service import Recurrence, find_recurrence
from analyzer.requests.regimes import chance_over_time
from analyzer.requests.system.steps import Steps


def find_admission(arrivals: Arrivals) -> Admission | None:
    """The rule that explains the server's refusals best, if any does."""
    if arrivals.log.failed.sum() < FEWEST_REFUSED:
        return None
    rules = [rule for fit in ADMISSIONS if (rule := fit(arrivals))]
    return max(rules, key=lambda rule: rule.likelihood_ratio, default=None)


class Errors(NamedTuple):
    """Those that load does not explain."""

    failed: np.ndarray
    """Which attempts met one."""
    chances: tuple[Steps, ...]
    """For each back end."""
    frailty: np.ndarray
    """A factor on them for each class of request."""
    again: Recurrence | None
    latency: float

    def draw_again(self, chance: Chance) -> float:
        return 0.0 if self.again is None else self.again.draw(chance, Doubt.FAILS_AGAIN, priors.EITHER)


def fit_errors(
    log: Log, admission: Admission | None, backend: np.ndarray, request_class: np.ndarray, classes: int
) -> Errors:
    refused = admission.refused if admission else np.zeros(log.count, bool)
    errors, counted = log.failed & ~refused, (log.number == 0) & ~refused
    owns = groups(np.where(counted, backend, -1), int(backend.max()) + 1)
    chances = tuple(chance_over_time(log.start[own], errors[own])[0] for own in owns)
    seen = np.bincount(request_class[errors & counted], minlength=classes)
    attempts = np.bincount(request_class[counted], minlength=classes)
    expected = attempts * seen.sum() / max(attempts.sum(), 1)
    frailty = np.where(abs(seen - expected) > 3 * np.sqrt(expected), seen / np.maximum(expected, 1e-9), 1.0)
    at_once = errors if isinstance(admission, QueueTimeout) else log.failed
    latency = float(np.median(log.latency[at_once])) if at_once.any() else 0.0
    again = find_recurrence(log, errors, errors) if errors.sum() > 0.25 * refused.sum() else None
    return Errors(errors, chances, frailty, again, latency)
