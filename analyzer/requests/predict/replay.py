"""Runs the recorded demand through the fitted services, many times, at any settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from analyzer.requests.engine.simulator import Run, simulate
from analyzer.requests.fit import priors
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.policies import Policies
from analyzer.requests.fit.traffic import Traffic
from analyzer.requests.predict.measures import Measures, Observed, Scoring, measure
from analyzer.requests.system.parts import Cancels, System
from analyzer.requests.system.settings import Settings, with_services_set
from analyzer.support.threads import parallel_map
from analyzer.trace.spans import Ending

_ATTEMPTS_PER_SETTING = 500_000
_FEWEST_RUNS, _MOST_RUNS = 8, 96
_LARGE = 30_000
"""Attempts. One run of so many has little noise, and searches must make do with few."""
_OFTEN = 4
_RUNAWAY = 6
"""A run has run away once it has sent so many times the log's attempts."""
_ALIKE = 1.6
"""A sample is kept if its replay at today's settings has the log's trouble within this factor."""

Choices = dict[Doubt, object]


class Model(Protocol):
    """A fitted hop, or a fitted graph."""

    @property
    def policies(self) -> Policies: ...

    @property
    def scoring(self) -> Scoring: ...

    @property
    def observed(self) -> Observed: ...

    @property
    def traffic(self) -> Traffic: ...

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        """Settle by `chance` all that the trace leaves open of the services. What is returned makes their
        system from `EDGE` records, which it may change, and a factor on the load."""


class Sample(NamedTuple):
    """One account of all that the trace leaves open."""

    number: int
    build: Callable[[np.ndarray, float], System]
    choices: Choices
    cancels: Cancels
    """Of its first service."""
    limited: bool
    """Whether anything that callers do can hold up an attempt."""
    miss: float
    """How far its replay at today's settings is from the log, where 1 is as far as is allowed."""


@dataclass(frozen=True)
class Forecast:
    runs: Sequence[Measures]
    choices: Sequence[Choices]

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(run, name) for run in self.runs], float)

    def mean(self, name: str) -> float:
        return float(self.column(name).mean())


class Replayer:
    def __init__(self, model: Model) -> None:
        self.model, self.today = model, Settings.today(len(model.policies.edges))
        self.observed = measure(model.observed.requests, model.scoring)
        affordable = _ATTEMPTS_PER_SETTING // model.observed.attempts
        count = int(np.clip(affordable // 16 * 16, 2 * _FEWEST_RUNS, _MOST_RUNS))
        count = count if affordable > _FEWEST_RUNS else _FEWEST_RUNS
        self.large = model.observed.attempts >= _LARGE
        self._trouble = _trouble(*model.observed)
        self.samples = _keep(list(parallel_map(self._sample, range(2 * count))), count)

    def run(self, place: int, settings: Settings, record: bool = False) -> tuple[Run, Choices]:
        """The run at `place` has the same sample and the same luck whatever the settings."""
        sample, luck = self.samples[place], Chance(place)
        chance = Chance(sample.number)
        system = sample.build(self.model.policies.draw(settings, chance), settings.load)
        spread = priors.SAMPLED_DRIFT if self.model.traffic.sampled else priors.DRIFT
        drift = float(np.exp(spread * luck.normal("drift")))
        system = with_services_set(system, settings, drift, luck.uniform("when"), luck.uniform("where"))
        settled = () if np.isnan(settings.cancel).any() else (Doubt.DROPS, Doubt.ABORTS)
        choices = {
            doubt: one for doubt, one in (sample.choices | chance.taken).items() if doubt not in settled
        }
        return simulate(system, place + 1_000, record, self._runaway(settings.load)), choices

    def measures(
        self, place: int, settings: Settings, deadline: np.ndarray | None = None
    ) -> tuple[Measures, Choices]:
        run, choices = self.run(place, settings)
        return measure(run.requests, self.model.scoring, deadline)._replace(
            inner=run.edges, cut=run.cut
        ), choices

    def runs_for(self, share: float) -> int:
        return max(round(share * len(self.samples)), 2 - self.large)

    def forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        """With a `share` of the runs, it is quicker and rougher."""
        places = range(self.runs_for(share))
        done = list(
            parallel_map(lambda place: [self.measures(place, one, deadline) for one in settings], places)
        )
        return [Forecast(*zip(*column, strict=True)) for column in zip(*done, strict=True)]

    def _runaway(self, load: float) -> int:
        return round(_RUNAWAY * max(load, 1) * self.model.observed.attempts)

    def _sample(self, number: int) -> Sample:
        build = self.model.sample(chance := Chance(number))
        system = build(self.model.policies.draw(self.today, Chance(number)), 1.0)
        run = simulate(system, number, runaway=self._runaway(1.0))
        endings = run.edges["endings"].sum(axis=0)
        requests = run.requests[np.argsort(run.requests["opened"], kind="stable")]
        found = _trouble(requests, self.model.observed.attempts, endings.sum() - endings[Ending.ANSWERED])
        # The copies that fill in a sample do not keep the order in which trouble came.
        apart = np.abs(np.log(found / self._trouble))[: 2 if self.model.traffic.sampled else 3]
        miss = float(apart.max() / np.log(_ALIKE))
        cancels = Cancels(system.services["cancels"][0])
        return Sample(number, build, chance.taken, cancels, bool(system.limited.any()), miss)


def _keep(tried: list[Sample], count: int) -> list[Sample]:
    """About `count` samples that are like the log. Each kind of server and each way to treat dead work, with
    locks or without, keeps its share unless it fails much more often than another, since a looser account
    passes more easily without being truer."""
    accounts = [
        (one.cancels, bool(one.choices.get(Doubt.LOCKS)), str(one.choices.get(Doubt.KIND))) for one in tried
    ]
    sides = [
        [one for one, own in zip(tried, accounts, strict=True) if own == each]
        for each in sorted(set(accounts))
    ]
    passed = np.array([(sum(one.miss <= 1 for one in side) + 0.1) / (len(side) + 0.2) for side in sides])
    weights = np.array(list(map(len, sides))) * np.minimum(_OFTEN * passed / passed.max(), 1)
    least = np.array([min(one.miss for one in side) for side in sides])
    weights *= least <= max(1.5, 1.5 * least.min())
    kept = []
    for side, weight in zip(sides, weights / weights.sum(), strict=True):
        size = max(round(weight * count), int(weight > 0))
        best = sorted(side, key=lambda one: one.miss)[: max(sum(one.miss <= 1 for one in side), size // 4, 1)]
        best.sort(key=lambda one: one.number)
        kept += [((turn + 0.5) / size, best[turn % len(best)]) for turn in range(size)]
    return [one for _, one in sorted(kept, key=lambda pair: pair[0])]


def _trouble(requests: np.ndarray, attempts: int, unanswered: int) -> np.ndarray:
    """The attempts and the requests that were not answered, and the runs in which troubled requests come. A
    queue that drops expired attempts hovers at the timeout, and so has many short runs. Each has an
    allowance, so that a few more count for little."""
    runs = np.count_nonzero(np.diff(requests["timeouts"] + requests["failures"] > 0)) / 2
    allowance = 0.005 * attempts + 5
    return np.array([unanswered + allowance, np.count_nonzero(requests["ending"]) + 2 * allowance, runs + 10])
