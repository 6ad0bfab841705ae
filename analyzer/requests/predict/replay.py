"""Runs the recorded demand through the fitted server, many times, at any settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.calls.log import Ending, Log
from analyzer.requests.engine.simulator import Run, simulate
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.clients import Settings
from analyzer.requests.fit.fitted import Fitted, World
from analyzer.support.threads import parallel_map

DRIFT = 0.03
"""The standard deviation of a real server's speed from one run to the next."""
_ATTEMPTS_PER_SETTING = 500_000
_FEWEST_RUNS, _MOST_RUNS = 16, 96
_GLANCE = 2
_OFTEN = 4
_ALIKE = 1.6
"""A world is kept if its replay at today's settings has the log's trouble within this factor."""


class Measures(NamedTuple):
    """Of one run, or of the log."""

    success: float
    attempts_per_request: float
    p99: float
    storm: bool
    within_deadline: float
    requests: int
    per_client: np.ndarray
    """Rows of attempts answered, timed out and failed."""
    success_per_client: np.ndarray


def measure(
    requests: np.ndarray, clients: int, duration: float, deadline: np.ndarray | None = None
) -> Measures:
    """`requests` has the fields of the simulator's."""
    if not len(requests):
        return Measures(1.0, 1.0, 0.0, False, 1.0, 0, np.zeros((3, clients)), np.full(clients, np.nan))
    answered, client = requests["ending"] == Ending.ANSWERED.value, requests["edge"]
    latency, late = requests["end"] - requests["opened"], answered[requests["opened"] >= duration * 7 / 8]
    columns = (answered, requests["timeouts"], requests["failures"])
    per_client = np.array([np.bincount(client, column, clients) for column in columns])
    rank = min(round(0.99 * (len(latency) - 1)), len(latency) - 1)
    in_time = answered if deadline is None else answered & (latency <= deadline[client])
    return Measures(
        float(answered.mean()),
        float(per_client.sum() / len(requests)),
        float(np.partition(latency, rank)[rank]),
        bool(2 * late.sum() < len(late)),
        float(in_time.mean()),
        len(requests),
        per_client,
        ratio(per_client[0], np.bincount(client, minlength=clients)),
    )


def as_requests(log: Log) -> np.ndarray:
    """The log's requests, for `measure`."""
    last = log.last
    timeouts, failures, earlier = (
        log.timed_out[last].astype(int),
        log.failed[last].astype(int),
        log.previous[last],
    )
    while (more := earlier >= 0).any():
        timeouts, failures = (
            timeouts + (more & log.timed_out[earlier]),
            failures + (more & log.failed[earlier]),
        )
        earlier = np.where(more, log.previous[earlier], -1)
    columns = (log.opened[last], log.end[last], log.edge[last], log.ending[last], timeouts, failures)
    return np.rec.fromarrays(columns, names="opened,end,edge,ending,timeouts,failures")  # type: ignore[call-overload]


@dataclass(frozen=True)
class Forecast:
    runs: Sequence[Measures]
    choices: Sequence[dict[Doubt, object]]

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(run, name) for run in self.runs], float)

    def mean(self, name: str) -> float:
        return float(self.column(name).mean())


class Replayer:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.clients = fitted, len(fitted.policies.clients)
        self.today = Settings.today(self.clients)
        self.observed = measure(as_requests(fitted.log), self.clients, fitted.demand.duration)
        count = int(np.clip(_ATTEMPTS_PER_SETTING // fitted.log.count // 16 * 16, _FEWEST_RUNS, _MOST_RUNS))
        self._trouble = _trouble(fitted.log)
        tried = [World(fitted, number) for number in range(2 * count)]
        misses = np.array(list(parallel_map(self._miss, tried)))
        self.worlds = [tried[place] for place in _keep(misses, np.array([one.drops for one in tried]), count)]

    def run(self, place: int, settings: Settings, record: bool = False) -> tuple[Run, dict[Doubt, object]]:
        """The run at `place` has the same world and the same luck whatever the settings."""
        drift = float(np.exp(DRIFT * Chance(place).normal("drift")))
        system, choices = self.worlds[place].system(settings, drift)
        return simulate(system, place + 1_000, record), choices

    def measures(
        self, place: int, settings: Settings, deadline: np.ndarray | None = None
    ) -> tuple[Measures, dict[Doubt, object]]:
        run, choices = self.run(place, settings)
        return measure(run.requests, self.clients, self.fitted.demand.duration, deadline), choices

    def forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        """With a `share` of the runs, it is quicker and rougher."""
        places = range(max(round(share * len(self.worlds)), _GLANCE))
        done = list(
            parallel_map(lambda place: [self.measures(place, one, deadline) for one in settings], places)
        )
        return [Forecast(*zip(*column, strict=True)) for column in zip(*done, strict=True)]

    def _miss(self, world: World) -> float:
        """How far a replay at today's settings is from the log, where 1 is as far as is allowed."""
        found = _trouble(simulate(world.system(self.today)[0], world.number, record=True).log())
        return float(np.abs(np.log(found / self._trouble)).max() / np.log(_ALIKE))


def _keep(misses: np.ndarray, drops: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` worlds that are like the log. Those that drop expired attempts keep their share
    unless one side fails much more often, since a looser account passes more easily without being truer."""
    sides = [side for one in (False, True) if len(side := np.flatnonzero(drops == one))]
    passed = np.array([(np.count_nonzero(misses[side] <= 1) + 0.5) / (len(side) + 1) for side in sides])
    weights = np.array(list(map(len, sides))) * np.minimum(_OFTEN * passed / passed.max(), 1)
    kept, turns = [], []
    for side, weight in zip(sides, weights / weights.sum(), strict=True):
        size = max(round(weight * count), 1)
        best = side[
            np.argsort(misses[side], kind="stable")[: max(np.count_nonzero(misses[side] <= 1), size // 4, 1)]
        ]
        kept.append(np.resize(np.sort(best), size))
        turns.append((np.arange(size) + 0.5) / size)
    return np.concatenate(kept)[np.argsort(np.concatenate(turns), kind="stable")]


def _trouble(log: Log) -> np.ndarray:
    """The attempts that were not answered, and the runs in which they come. A queue that drops expired
    attempts hovers at the timeout, and so has many short runs. Each has an allowance, so that a few more
    count for little."""
    unanswered = ~log.answered
    return np.array(
        [unanswered.sum() + 0.005 * log.count + 5, np.count_nonzero(np.diff(unanswered)) / 2 + 10]
    )
