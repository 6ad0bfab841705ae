"""Service times: their distribution as the log shows it, its unseen tail, and whether a slow attempt's retry
is slow too."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.requests.calls.log import Log, groups
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.system.parts import SERVICE_POINTS
from analyzer.requests.system.steps import NEVER

_OWN_TABLE = 50
"""A client with so many samples has its own distribution, if they clearly differ from the others'."""
_MOST_TABLES = 64
_LEVELS = (np.arange(SERVICE_POINTS) + 0.5) / SERVICE_POINTS


class Table(NamedTuple):
    shown: np.ndarray
    """The first of `SERVICE_POINTS` equally likely service times. The rest lie beyond `edge`."""
    edge: float
    fading: float
    """The mean time beyond the edge, if answers went on coming as they did just before it."""


@dataclass(frozen=True)
class Services:
    tables: tuple[Table, ...]
    table_of: np.ndarray
    """For each client."""

    def beyond(self, table: Table, chance: Chance, may_hang: bool) -> float:
        """The mean time by which the attempts that timed out were too late."""
        factor = chance.pick(Doubt.TAIL, {0.0: 3, 0.4: 3, 1.0: 5, 2.5: 3, NEVER: 2})
        return min(factor * table.fading, NEVER if may_hang else 4 * table.edge)

    def draw(self, chance: Chance, may_hang: bool) -> np.ndarray:
        """An attempt that held a worker for ever would have shown, so only some servers `may_hang`."""
        rows = np.empty((len(self.tables), SERVICE_POINTS))
        for row, table in zip(rows, self.tables, strict=True):
            row[: len(table.shown)] = table.shown
            if unseen := SERVICE_POINTS - len(table.shown):
                spread = -np.log(1 - (np.arange(unseen) + 0.5) / unseen)
                row[-unseen:] = 1.02 * table.edge + self.beyond(table, chance, may_hang) * spread
        return rows


def fit_services(service: np.ndarray, cut_short: np.ndarray, client: np.ndarray, clients: int) -> Services:
    """A service time that a timeout `cut_short` is only a lower bound."""
    service = np.maximum(service, 1e-7)
    tables, table_of, logs = [_table(service, cut_short)], np.zeros(clients, np.int64), np.log(service)
    owns = groups(client, clients)
    for whose in sorted(range(clients), key=lambda one: -len(owns[one]))[:_MOST_TABLES]:
        if _OWN_TABLE <= len(own := owns[whose]) < len(service):
            apart = abs(logs[own].mean() - logs.mean()) / (1 - len(own) / len(service))
            error = logs.std() * np.sqrt(1 / len(own) + 1 / (len(service) - len(own)))
            if apart > max(4 * error, 0.1):
                table_of[whose] = len(tables)
                tables.append(_table(service[own], cut_short[own]))
    return Services(tuple(tables), table_of)


def _table(service: np.ndarray, cut_short: np.ndarray) -> Table:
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
    return Table(shown, edge, float((times[late] - edge / 2).sum() / (np.count_nonzero(seen & late) + 0.25)))


class Again(NamedTuple):
    """How many retries met the fate of the attempt before them, and how many chance alone would have."""

    retries: int
    same: int
    by_chance: float

    @property
    def share(self) -> float | None:
        room = self.retries - self.by_chance
        return min(max((self.same - self.by_chance) / room, 0.0), 1.0) if room >= 3 else None

    def draw(self, chance: Chance, doubt: Doubt, otherwise: dict[float, float]) -> float:
        if (share := self.share) is None:
            return chance.pick(doubt, otherwise)
        error = np.sqrt((self.same + 0.5) * (self.retries - self.same + 0.5) / (self.retries + 1)) / (
            self.retries - self.by_chance
        )
        return min(max(share + error * chance.normal(doubt.name), 0.0), 1.0)


def met_again(log: Log, befell: np.ndarray, counted: np.ndarray) -> Again:
    """Of the retries of the `counted` attempts, against the first attempts around each."""
    retries = np.flatnonzero((log.previous >= 0) & counted[log.previous])
    firsts = np.flatnonzero(log.number == 0)
    if not len(firsts):
        return Again(0, 0, 0.0)
    sums, place = np.r_[0, befell[firsts].cumsum()], firsts.searchsorted(retries)
    low, high = np.maximum(place - 8, 0), np.minimum(place + 8, len(firsts))
    return Again(
        len(retries), int(befell[retries].sum()), float(((sums[high] - sums[low]) / (high - low)).sum())
    )
