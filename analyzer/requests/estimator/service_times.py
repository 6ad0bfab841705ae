"""Service times: their distribution for each request class, with the tail that timeouts hide.

A *request class* is an endpoint or, in a log that names none, a client.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.system.parts import OPERATION, SERVICE_POINTS, Work
from analyzer.requests.system.steps import NEVER

LONGEST_HELD = 4.0
"""Attempts that held their workers for over this many timeouts on average would have shown it."""
_FEWEST_FOR_TABLE = 50
"""A class with this many samples gets its own distribution, if they clearly differ from the others'."""
_MOST_TABLES = 16
_QUANTILES = (np.arange(SERVICE_POINTS) + 0.5) / SERVICE_POINTS
_PAST_HORIZON = 1.02
"""The tail starts at this factor on the horizon, so that those attempts time out again in a replay."""
_SIGMAS = 4
"""A class has its own size only if its mean logarithm differs by this many standard errors."""
_LEAST_DIFFERENCE = 0.1
"""Its mean logarithm must also differ by this much, so that a long log does not split hairs."""
_SHORTEST = 1e-7


class ServiceTimes(NamedTuple):
    """A distribution, as `SERVICE_POINTS` equally likely values."""

    observed: np.ndarray
    """The shortest of those values. The rest lie beyond the `horizon`."""
    horizon: float
    """The service time at which timeouts cut the distribution off."""
    tail_mean: float
    """The mean time beyond the horizon, if answers went on coming as they did just before it."""

    def draw(self, chance: Chance, may_hang: bool) -> np.ndarray:
        """Return all the values, with a drawn exponential tail.

        An attempt that held a worker forever would have shown in a queue, so only some servers `may_hang`.
        """
        censored = SERVICE_POINTS - len(self.observed)
        if not censored:
            return self.observed
        longest = NEVER if may_hang else LONGEST_HELD * self.horizon
        mean = min(chance.pick(Doubt.TAIL, priors.TAIL) * self.tail_mean, longest)
        tail = _PAST_HORIZON * self.horizon - mean * np.log(1 - (np.arange(censored) + 0.5) / censored)
        return np.r_[self.observed, tail]


@dataclass(frozen=True)
class ServiceTimeTables:
    tables: tuple[ServiceTimes, ...]
    """The first is the shape that all classes without a table of their own share."""
    table_of: np.ndarray
    """For each class, the index of its table."""
    scale: np.ndarray
    """For each class, the factor on its table."""

    def draw(self, chance: Chance, may_hang: bool) -> Work:
        """Return the work to replay, with an operation for each class."""
        work = Work.plain([table.draw(chance, may_hang) for table in self.tables])
        first_plan = self.table_of * SERVICE_POINTS
        operations = OPERATION(len(first_plan), first_plan=first_plan, plans=SERVICE_POINTS, scale=self.scale)
        return work._replace(operations=operations)


def relative_sizes(times: np.ndarray, request_class: np.ndarray, classes: int) -> np.ndarray:
    """Return a factor for each class, with a mean of 1 over the `times`. Classes that seem alike share
    one."""
    if not len(times):
        return np.ones(classes)
    logs = np.log(np.maximum(times, _SHORTEST))
    count = np.bincount(request_class, minlength=classes)
    means = np.bincount(request_class, logs, classes) / np.maximum(count, 1)
    error = (logs - means[request_class]).std() / np.sqrt(np.maximum(count, 1e-9))
    least_difference = _LEAST_DIFFERENCE * (1 - count / len(logs)) + 1e-9
    differs = abs(means - logs.mean()) > np.maximum(_SIGMAS * error, least_difference)
    is_alike = ~differs[request_class]
    common_mean = logs[is_alike].mean() if is_alike.any() else logs.mean()
    sizes = np.exp(np.where(differs, means, common_mean))
    return np.asarray(sizes / sizes[request_class].mean())


def fit_service_times(
    service: np.ndarray, censored: np.ndarray, request_class: np.ndarray, classes: int
) -> ServiceTimeTables:
    """Return the distributions of all classes. A `censored` service time is only a lower bound."""
    service = np.maximum(service, _SHORTEST)
    scale = relative_sizes(service[~censored], request_class[~censored], classes)
    tables = [kaplan_meier(service / scale[request_class], censored)]
    table_of = np.zeros(classes, np.int64)
    by_class = indices_by_key(request_class, classes)
    _, scale_index, classes_with_scale = np.unique(scale, return_inverse=True, return_counts=True)
    distinct = np.flatnonzero(classes_with_scale[scale_index] == 1)
    for number in sorted(distinct, key=lambda number: -len(by_class[number]))[:_MOST_TABLES]:
        rows = by_class[number]
        if _FEWEST_FOR_TABLE <= len(rows) < len(service):
            table_of[number] = len(tables)
            scale[number] = 1.0
            tables.append(kaplan_meier(service[rows], censored[rows]))
    return ServiceTimeTables(tuple(tables), table_of, scale)


def kaplan_meier(service: np.ndarray, censored: np.ndarray) -> ServiceTimes:
    """Return Kaplan and Meier's estimate of the distribution."""
    order = np.lexsort((censored, service))
    times = service[order]
    finished = ~censored[order]
    cumulative = 1 - np.cumprod(1 - finished / np.arange(len(times), 0, -1))
    observed = times[cumulative.searchsorted(_QUANTILES[cumulative[-1] >= _QUANTILES])]
    if finished.any() and not finished[-1]:
        horizon = float(np.median(times[np.flatnonzero(finished)[-1] + 1 :]))
    else:
        horizon = float(times[-1])
    # The tail is an exponential fit to the second half of the horizon. The 0.25 keeps it finite with no
    # answer.
    is_late = times > horizon / 2
    exposure = (times[is_late] - horizon / 2).sum()
    return ServiceTimes(observed, horizon, float(exposure / (np.count_nonzero(finished & is_late) + 0.25)))
