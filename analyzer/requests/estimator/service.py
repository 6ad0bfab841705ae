"""Service times: their distribution for each class of request, its unseen tail, and whether a slow attempt's
retry is slow too. A *class* is an endpoint or, in a log that names none, a client."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.system.parts import OPERATION, SERVICE_POINTS, Work
from analyzer.requests.system.steps import NEVER

_OWN_TABLE = 50
"""A class with so many samples has its own distribution, if they clearly differ from the others'."""
_MOST_TABLES = 16
LONGEST_HELD = 4.0
"""In timeouts. Attempts that held their workers for longer on average would have shown it."""
_LEVELS = (np.arange(SERVICE_POINTS) + 0.5) / SERVICE_POINTS


class ServiceTimes(NamedTuple):
    shown: np.ndarray
    """The first of `SERVICE_POINTS` equally likely service times. The rest lie beyond `edge`."""
    edge: float
    fading: float
    """The mean time beyond the edge, if answers went on coming as they did just before it."""

    def draw(self, chance: Chance, may_hang: bool) -> np.ndarray:
        """An attempt that held a worker for ever would have shown, so only some servers `may_hang`."""
        if not (unseen := SERVICE_POINTS - len(self.shown)):
            return self.shown
        beyond = min(
            chance.pick(Doubt.TAIL, priors.TAIL) * self.fading,
            NEVER if may_hang else LONGEST_HELD * self.edge,
        )
        return np.r_[self.shown, 1.02 * self.edge - beyond * np.log(1 - (np.arange(unseen) + 0.5) / unseen)]


@dataclass(frozen=True)
class ServiceTimeTables:
    tables: tuple[ServiceTimes, ...]
    """The first is the shape that all share."""
    table_of: np.ndarray
    """For each class, as is the factor on its table."""
    scale: np.ndarray

    def draw(self, chance: Chance, may_hang: bool) -> Work:
        """An operation for each class."""
        work = Work.plain([table.draw(chance, may_hang) for table in self.tables])
        first = self.table_of * SERVICE_POINTS
        return work._replace(
            operations=OPERATION(len(first), first_plan=first, plans=SERVICE_POINTS, scale=self.scale)
        )


def relative_sizes(times: np.ndarray, request_class: np.ndarray, classes: int) -> np.ndarray:
    """A factor for each class, with a mean of 1 over the times. Those that seem alike share one."""
    logs, count = np.log(np.maximum(times, 1e-7)), np.bincount(request_class, minlength=classes)
    if not len(logs):
        return np.ones(classes)
    means = np.bincount(request_class, logs, classes) / np.maximum(count, 1)
    error = (logs - means[request_class]).std() / np.sqrt(np.maximum(count, 1e-9))
    apart = abs(means - logs.mean()) > np.maximum(4 * error, 0.1 * (1 - count / len(logs)) + 1e-9)
    sizes = np.exp(
        np.where(
            apart,
            means,
            logs[~apart[request_class]].mean() if not apart[request_class].all() else logs.mean(),
        )
    )
    return np.asarray(sizes / sizes[request_class].mean())


def fit_service_times(
    service: np.ndarray, cut_short: np.ndarray, request_class: np.ndarray, classes: int
) -> ServiceTimeTables:
    """A service time that a timeout `cut_short` is only a lower bound."""
    service = np.maximum(service, 1e-7)
    scale = relative_sizes(service[~cut_short], request_class[~cut_short], classes)
    tables, table_of = [table(service / scale[request_class], cut_short)], np.zeros(classes, np.int64)
    owns, (_, which, sharing) = (
        groups(request_class, classes),
        np.unique(scale, return_inverse=True, return_counts=True),
    )
    for one in sorted(np.flatnonzero(sharing[which] == 1), key=lambda one: -len(owns[one]))[:_MOST_TABLES]:
        if _OWN_TABLE <= len(own := owns[one]) < len(service):
            table_of[one], scale[one] = len(tables), 1.0
            tables.append(table(service[own], cut_short[own]))
    return ServiceTimeTables(tuple(tables), table_of, scale)


def table(service: np.ndarray, cut_short: np.ndarray) -> ServiceTimes:
    """The estimate of Kaplan and Meier."""
    order = np.lexsort((cut_short, service))
    times, seen = service[order], ~cut_short[order]
    reached = 1 - np.cumprod(1 - seen / np.arange(len(times), 0, -1))
    shown = times[reached.searchsorted(_LEVELS[reached[-1] >= _LEVELS])]
    edge = (
        float(np.median(times[np.flatnonzero(seen)[-1] + 1 :]))
        if seen.any() and not seen[-1]
        else float(times[-1])
    )
    late = times > edge / 2
    return ServiceTimes(
        shown, edge, float((times[late] - edge / 2).sum() / (np.count_nonzero(seen & late) + 0.25))
    )


class Recurrence(NamedTuple):
    """How many retries met the fate of the attempt before them, and how many chance alone would have."""

    retries: int
    same: int
    by_chance: float

    @property
    def share(self) -> float | None:
        room = self.retries - self.by_chance
        return min(max((self.same - self.by_chance) / room, 0.0), 1.0) if room >= 3 else None

    def draw(self, chance: Chance, doubt: Doubt, otherwise: Mapping[float, float]) -> float:
        if (share := self.share) is None:
            return chance.pick(doubt, otherwise)
        error = np.sqrt((self.same + 0.5) * (self.retries - self.same + 0.5) / (self.retries + 1)) / (
            self.retries - self.by_chance
        )
        return min(max(share + error * chance.normal(doubt.name), 0.0), 1.0)


def find_recurrence(log: Log, befell: np.ndarray, counted: np.ndarray) -> Recurrence:
    """Of the retries of the `counted` attempts, against the first attempts around each."""
    retries = np.flatnonzero((log.previous >= 0) & counted[log.previous])
    firsts = np.flatnonzero(log.number == 0)
    if not len(firsts):
        return Recurrence(0, 0, 0.0)
    sums, place = np.r_[0, befell[firsts].cumsum()], firsts.searchsorted(retries)
    low, high = np.maximum(place - 8, 0), np.minimum(place + 8, len(firsts))
    return Recurrence(
        len(retries), int(befell[retries].sum()), float(((sums[high] - sums[low]) / (high - low)).sum())
    )
