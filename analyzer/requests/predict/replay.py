"""Runs the recorded demand through the fitted services, many times, at any settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.engine.simulator import Run, simulate
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt, Stance
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.predict.measures import ANSWERED, REQUESTS, Measures, Observed, Scoring, measure
from analyzer.requests.system.parts import Cancels, System
from analyzer.requests.system.settings import Settings, with_services_set
from analyzer.support.threads import parallel_map
from analyzer.trace.spans import Ending

_ATTEMPTS_PER_SETTING = 500_000
_FEWEST_RUNS, _MOST_RUNS = 8, 96
_LARGE = 30_000
"""Attempts. One run of so many has little noise, and searches must make do with few."""
_MUCH_RARER = 4
_RUNAWAY = 6
"""A run has run away once it has sent so many times the log's attempts."""
_ALIKE = 1.6
"""A sample is kept if its replay at today's settings has the log's trouble within this factor."""
_FEWEST_DISTINCT = 1 / 4
"""If fewer than this share of the replays would have a draw of their own, more is allowed until they do."""
_LEEWAY = 1.5
"""A hypothesis with no draw like the log keeps its nearest, if that is within so many times the allowance."""
_ENOUGH_PASS = 0.85
"""Unless this share of the draws is like the log, as many again are tried."""
_SPEED_UPS = (1.15, 1.35, 1.7, 2.5, 4.0)
_AS_GOOD = 0.05
"""A server that is taken to be near its limit is sped up until it answers the log's share, less this."""
_GUARDS = 2
_PLAIN_TURNS = {2: Stance.IGNORES_LOAD, 5: Stance.NEAR_LIMIT, 7: Stance.IGNORES_LOAD}
"""Of each eight replays of a log that nothing fits, those that take a plain hypothesis."""
_HYPOTHESIS = (Doubt.LOCKS, Doubt.KIND, Doubt.POOL, Doubt.CACHE, Doubt.LOST, Doubt.LIMIT)
"""The choices that tell one hypothesis from another, besides what is done about dead work."""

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

    @property
    def shows_limits(self) -> bool:
        """Whether the log shows the limit of each service that does its own work."""

    def sample(self, chance: Chance) -> Callable[[np.ndarray, float], System]:
        """Settle by `chance` all that the trace leaves open of the services. What is returned makes their
        system from `EDGE` records, which it may change, and a factor on the load."""


class Sample(NamedTuple):
    """One way to settle all that the trace leaves open."""

    number: int
    stance: Stance
    build: Callable[[np.ndarray, float], System]
    choices: Choices
    cancels: Cancels
    """Of its first service."""
    limited: bool
    """Whether anything that callers do can hold up an attempt."""
    miss: float
    """How far its replay at today's settings is from the log, where 1 is as far as is allowed."""
    success: float
    """Of that replay."""
    speed_up: float = 1.0


@dataclass(frozen=True)
class Forecast:
    runs: Sequence[Measures]
    choices: Sequence[Choices]

    def column(self, name: str) -> np.ndarray:
        """Return one field of `Measures`, with a row for each run."""
        return np.array([getattr(run, name) for run in self.runs], float)

    def mean(self, name: str) -> float:
        return float(self.column(name).mean())

    def counts(self, row: int, group: np.ndarray, groups: int) -> np.ndarray:
        """Return a row of `Measures.per_edge`, summed over each `group` of edges, for each run."""
        sums = np.zeros((groups + 1, len(self.runs)))  # The last row takes the edges whose group is -1.
        np.add.at(sums, group, np.array([run.per_edge[row] for run in self.runs]).T)
        return sums[:-1].T

    def answered(self, group: np.ndarray, groups: int) -> np.ndarray:
        """Return the share of requests answered in each `group` of edges, for each run."""
        answered, requests = (self.counts(row, group, groups) for row in (ANSWERED, REQUESTS))
        return ratio(answered.ravel(), requests.ravel()).reshape(requests.shape)


class Replayer:
    def __init__(self, model: Model) -> None:
        self.model, self.today = model, Settings.today(len(model.policies.edges))
        self.observed = measure(model.observed.requests, model.scoring)
        affordable = _ATTEMPTS_PER_SETTING // model.observed.attempts
        count = int(np.clip(affordable // 16 * 16, 2 * _FEWEST_RUNS, _MOST_RUNS))
        count = count if affordable > _FEWEST_RUNS else _FEWEST_RUNS
        self.fits = True
        """False once the plain hypotheses were needed."""
        self.large = model.observed.attempts >= _LARGE
        self._runs_today: dict[int, tuple[Run, Choices]] = {}
        self._trouble = _trouble(*model.observed[:3])
        tried = list(parallel_map(self._sample, range(count)))
        if np.mean([sample.miss <= 1 for sample in tried]) < _ENOUGH_PASS:
            tried += parallel_map(self._sample, range(count, 2 * count))
        self.samples = _keep(tried, count)

    @cached_property
    def guards(self) -> list[Sample]:
        """The most fragile systems that the log leaves open. Advice that adds load must not harm them."""
        guards = parallel_map(self._near_limit, range(_GUARDS))
        return [guard for guard in guards if guard.limited]

    def add_plain_hypotheses(self) -> None:
        """For a log that the fitted ones do not give back. The ranges then span both."""
        self.fits = False
        self._runs_today.clear()
        turns = [place for place in range(len(self.samples)) if place % 8 in _PLAIN_TURNS]

        def plain(place: int) -> Sample:
            stance = _PLAIN_TURNS[place % 8]
            return self._near_limit(place) if stance == Stance.NEAR_LIMIT else self._sample(place, stance)

        for place, sample in zip(turns, parallel_map(plain, turns), strict=True):
            self.samples[place] = sample

    def run(
        self, place: int, settings: Settings, record: bool = False, sample: Sample | None = None
    ) -> tuple[Run, Choices]:
        """The run at `place` has the same luck whatever the settings, and by default the sample there."""
        sample, luck = sample or self.samples[place], Chance(place)
        chance = Chance(sample.number, sample.stance)
        system = sample.build(self.model.policies.draw(settings, chance), settings.load)
        observed = self.model.observed
        spread = priors.DRIFT + priors.DRIFT_UNSEEN * (observed.unanswered / observed.attempts) ** 2
        drift = float(np.exp(spread * luck.normal("drift"))) if sample.stance == Stance.LIKELY else 1.0
        system = with_services_set(
            system, settings, drift / sample.speed_up, luck.uniform("when"), luck.uniform("where")
        )
        if settings.load > 1:
            system = _slowed(system, settings.load, luck)
        settled = () if np.isnan(settings.cancel).any() else (Doubt.DROPS, Doubt.ABORTS)
        choices = {
            doubt: taken
            for doubt, taken in (sample.choices | chance.taken | luck.taken).items()
            if doubt not in settled
        }
        return simulate(system, place + 1_000, record, self._runaway(settings.load)), choices

    def measures(
        self, place: int, settings: Settings, deadline: np.ndarray | None = None, sample: Sample | None = None
    ) -> tuple[Measures, Choices]:
        if settings is self.today and sample is None:  # Ranges and searches each measure these.
            run, choices = self._runs_today[place] = self._runs_today.get(place) or self.run(place, settings)
        else:
            run, choices = self.run(place, settings, sample=sample)
        measures = measure(run.requests, self.model.scoring, deadline)
        return measures._replace(inner=run.edges, cut=run.cut), choices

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

    def detailed_forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        """Return forecasts with all that a result shows. A graph adds the calls over its inner edges."""
        return self.forecast(settings, deadline, share)

    def _runaway(self, load: float) -> int:
        return round(_RUNAWAY * max(load, 1) * self.model.observed.attempts)

    def _sample(self, number: int, stance: Stance = Stance.LIKELY) -> Sample:
        build = self.model.sample(chance := Chance(number, stance))
        system = build(self.model.policies.draw(self.today, Chance(number, stance)), 1.0)
        speed_up = 1.0
        if self.model.traffic.sampled and stance == Stance.LIKELY:
            speed_up = float(np.exp(priors.SAMPLED_SPEED * chance.normal("speed")))
            system = with_services_set(system, self.today, 1 / speed_up, 0.0, 0.0)
        run = simulate(system, number, runaway=self._runaway(1.0))
        endings = run.edges["endings"].sum(axis=0)
        requests = run.requests[np.argsort(run.requests["opened"], kind="stable")]
        found = _trouble(requests, self.model.observed.attempts, endings.sum() - endings[Ending.ANSWERED])
        # The copies that fill in a sample do not keep the order in which trouble came.
        apart = np.abs(np.log(found / self._trouble))[: -1 if self.model.traffic.sampled else None]
        return Sample(
            number=number,
            stance=stance,
            build=build,
            choices=chance.taken,
            cancels=Cancels(system.services["cancels"][0]),
            limited=bool(system.limited.any()),
            miss=float(apart.max() / np.log(_ALIKE)),
            success=float(np.mean(requests["ending"] == Ending.ANSWERED)),
            speed_up=speed_up,
        )

    def _near_limit(self, number: int) -> Sample:
        sample = self._sample(number, Stance.NEAR_LIMIT)
        wanted = np.mean(self.model.observed.requests["ending"] == Ending.ANSWERED) - _AS_GOOD
        for speed_up in _SPEED_UPS:
            if sample.success >= wanted:
                break
            sample = sample._replace(speed_up=speed_up)
            endings = self.run(number, self.today, sample=sample)[0].requests["ending"]
            sample = sample._replace(success=float(np.mean(endings == Ending.ANSWERED)))
        return sample


def _slowed(system: System, load: float, luck: Chance) -> System:
    """Return the system with more work, perhaps, for each replica that this `load` may slow: one that
    showed no limit, and one that slices its time, since switching among more attempts has a cost."""
    replicas = system.replicas.copy()
    sliced = np.repeat(system.services["sliced"], system.services["replicas"])
    apart = np.repeat(system.services["apart"], system.services["replicas"])
    if (may_slow := (sliced | ~system.limited) & ~apart).any():
        replicas["scale"][may_slow] *= load ** luck.pick(Doubt.SLOWS, priors.SLOWS_WITH_LOAD)
    return replace(system, replicas=replicas)


def _keep(tried: list[Sample], count: int) -> list[Sample]:
    """Return about `count` samples that are like the log, with repeats if few are.

    Each hypothesis keeps its share unless it passes much more seldom than another, since a looser one passes
    more easily without being truer. The hypotheses take turns, so that any first few samples stand for all.
    """
    misses = sorted(sample.miss for sample in tried)
    allowed = max(misses[int(_FEWEST_DISTINCT * count)], 1.0)
    by_hypothesis: dict[str, list[Sample]] = {}
    for sample in tried:
        key = str([sample.cancels, *map(sample.choices.get, _HYPOTHESIS)])
        by_hypothesis.setdefault(key, []).append(sample)
    passing, drawn, pass_rates = [], [], []
    for _, samples in sorted(by_hypothesis.items()):
        nearest = min(samples, key=lambda sample: sample.miss)
        if nearest.miss <= _LEEWAY * allowed:
            passed = [sample for sample in samples if sample.miss <= allowed]
            passing.append(passed or [nearest])
            drawn.append(len(samples))
            pass_rates.append((len(passed) + 0.1) / (len(samples) + 0.2))
    weights = np.array(drawn) * np.minimum(_MUCH_RARER * np.array(pass_rates) / max(pass_rates), 1)
    turns = []
    for samples, weight in zip(passing, weights / weights.sum(), strict=True):
        size = max(round(weight * count), 1)
        turns += [((turn + 0.5) / size, samples[turn % len(samples)]) for turn in range(size)]
    return [sample for _, sample in sorted(turns, key=lambda pair: pair[0])]


def _trouble(requests: np.ndarray, attempts: int, unanswered: int) -> np.ndarray:
    """The attempts and the requests that were not answered, the median answer, and the runs in which troubled
    requests come. A queue that drops expired attempts hovers at the timeout, and so has many short runs. Each
    has an allowance, so that a little more counts for little."""
    runs = np.count_nonzero(np.diff(requests["timeouts"] + requests["failures"] > 0)) / 2
    allowance, lost = 0.005 * attempts + 5, requests["ending"] != Ending.ANSWERED
    median = np.median(np.r_[(requests["end"] - requests["opened"])[~lost], 0.0])
    return np.array([unanswered + allowance, lost.sum() + 2 * allowance, median + 0.001, runs + 10])
