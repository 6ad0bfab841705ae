"""Runs the recorded demand through the fitted services, many times, at any settings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Protocol

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.requests.engine.simulator import Run, simulate
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import STRATA, Chance, Doubt, Stance
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.estimator.traffic import Traffic
from analyzer.requests.predict.measures import ANSWERED, REQUESTS, Measures, Observed, Scoring, measure
from analyzer.requests.predict.samples import Choices, DrawnSystem, distance, like_the_log, summary_statistics
from analyzer.requests.system.parts import Cancels, System
from analyzer.requests.system.settings import Settings, with_services_set
from analyzer.support.threads import parallel_map
from analyzer.trace.spans import Ending

_ATTEMPTS_PER_SETTING = 500_000
"""A longer log gets fewer replays, so that they make about so many attempts in all."""
_FEWEST_RUNS = 8
_MOST_RUNS = 96
_LARGE = 30_000
"""Attempts. One run of so many has little noise, and searches must make do with few."""
_RUNAWAY = 6
"""A run has run away once it has sent so many times the log's attempts."""
_ENOUGH_PASS = 0.85
"""Unless this share of the draws is like the log, as many again are tried."""
_SPEED_UPS = (1.15, 1.35, 1.7, 2.5, 4.0)
_NEARLY_AS_GOOD = 0.05
"""A server that is taken to be near its limit is sped up until it answers the log's share, less this."""
_GUARDS = 2
_PLAIN_TURNS = {2: Stance.IGNORES_LOAD, 5: Stance.NEAR_LIMIT, 7: Stance.IGNORES_LOAD}
"""Of each eight replays of a log that nothing fits, those that take a plain hypothesis."""
_COLLAPSED = 0.5
"""A replay has collapsed if it answers under this share of what the log did."""
_FIRST_SEED = 1_000
"""Of the replays that predict. They must not repeat the luck for which a draw was kept."""


class FittedTraffic(Protocol):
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


@dataclass(frozen=True)
class Forecast:
    """The replays of one choice of settings."""

    runs: Sequence[Measures]
    choices: Sequence[Choices]
    """How each run settled what the log leaves open."""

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
    def __init__(self, model: FittedTraffic) -> None:
        observed = model.observed
        self.model = model
        self.today = Settings.today(len(model.policies.edges))
        self.observed = measure(observed.requests, model.scoring)
        self.fits = True
        """False once the plain hypotheses were needed."""
        self.large = observed.attempts >= _LARGE
        self._runs_today: dict[int, tuple[Run, Choices]] = {}
        self._statistics = summary_statistics(observed.requests, observed.attempts, observed.unanswered)
        count = _affordable_runs(observed.attempts)
        tried = list(parallel_map(self._draw, range(count)))
        if np.mean([draw.miss <= 1 for draw in tried]) < _ENOUGH_PASS:
            tried += parallel_map(self._draw, range(count, 2 * count))
        self.samples = like_the_log(tried, count)
        """The system of each replay."""

    @cached_property
    def guards(self) -> list[DrawnSystem]:
        """The most fragile systems that the log leaves open. Advice that adds load must not harm them."""
        return [draw for draw in parallel_map(self._draw_near_limit, range(_GUARDS)) if draw.limited]

    def add_plain_hypotheses(self) -> None:
        """Give some replays to the two plain hypotheses, for a log that the fitted ones do not give back."""
        self.fits = False
        self._runs_today.clear()
        places = [place for place in range(len(self.samples)) if place % 8 in _PLAIN_TURNS]

        def draw_plain(place: int) -> DrawnSystem:
            stance = _PLAIN_TURNS[place % 8]
            return self._draw_near_limit(place) if stance == Stance.NEAR_LIMIT else self._draw(place, stance)

        for place, draw in zip(places, parallel_map(draw_plain, places), strict=True):
            self.samples[place] = draw
        # A system that collapses under today's settings, where the log did not, says nothing of any others.
        least = _COLLAPSED * _share_answered(self.model.observed.requests)
        if sound := [draw for draw in self.samples if draw.success >= least]:
            substitutes = cycle([draw for draw in sound if draw.limited] or sound)
            self.samples = [draw if draw.success >= least else next(substitutes) for draw in self.samples]

    def run(
        self, place: int, settings: Settings, record: bool = False, draw: DrawnSystem | None = None
    ) -> tuple[Run, Choices]:
        """Return one replay, by default of the system at `place`. Its luck is the same for all settings."""
        draw = draw or self.samples[place]
        luck = Chance(place)
        of_callers = Chance(draw.number, draw.stance)
        system = draw.build(self.model.policies.draw(settings, of_callers), settings.load)
        drift = self._drift(luck) if draw.stance == Stance.LIKELY else 1.0
        system = with_services_set(
            system, settings, drift / draw.speed_up, when=luck.uniform("when"), where=luck.uniform("where")
        )
        if settings.load > 1:
            system = _slowed_by_load(system, settings.load, luck)
        choices = draw.choices | of_callers.taken | luck.taken
        if not np.isnan(settings.cancel).any():
            choices.pop(Doubt.DROPS, None)
            choices.pop(Doubt.ABORTS, None)
        return simulate(system, _FIRST_SEED + place, record, self._runaway(settings.load)), choices

    def measures(
        self,
        place: int,
        settings: Settings,
        deadline: np.ndarray | None = None,
        draw: DrawnSystem | None = None,
    ) -> tuple[Measures, Choices]:
        """Return what `run` does, measured against each edge's `deadline`."""
        if settings is self.today and draw is None:  # Ranges and searches each measure these.
            run, choices = self._runs_today[place] = self._runs_today.get(place) or self.run(place, settings)
        else:
            run, choices = self.run(place, settings, draw=draw)
        measures = measure(run.requests, self.model.scoring, deadline)
        return measures._replace(inner=run.edges, cut=run.cut), choices

    def runs_for(self, share: float) -> int:
        """Return how many runs make up that share of them. Only a large log can do with one."""
        return max(round(share * len(self.samples)), 1 if self.large else 2)

    def forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        """Return a forecast for each of the settings. With a `share` of the runs it is quicker and
        rougher."""

        def at_all_settings(place: int) -> list[tuple[Measures, Choices]]:
            return [self.measures(place, tried, deadline) for tried in settings]

        by_place = list(parallel_map(at_all_settings, range(self.runs_for(share))))
        return [Forecast(*zip(*runs, strict=True)) for runs in zip(*by_place, strict=True)]

    def detailed_forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        """Return forecasts with all that a result shows. A graph adds the calls over its inner edges."""
        return self.forecast(settings, deadline, share)

    def _drift(self, luck: Chance) -> float:
        """Return a factor on the work, since a server's speed differs from one day to the next."""
        observed = self.model.observed
        spread = priors.DRIFT + priors.DRIFT_UNSEEN * (observed.unanswered / observed.attempts) ** 2
        return float(np.exp(spread * luck.normal("drift")))

    def _runaway(self, load: float) -> int:
        return round(_RUNAWAY * max(load, 1) * self.model.observed.attempts)

    def _draw(self, number: int, stance: Stance = Stance.LIKELY) -> DrawnSystem:
        """Return a system that the fit allows, tried once at today's settings."""
        model = self.model
        chance = Chance(number, stance)
        build = model.sample(chance)
        system = build(model.policies.draw(self.today, Chance(number, stance)), 1.0)
        speed_up = 1.0
        if model.traffic.sampled and stance == Stance.LIKELY:
            speed_up = float(np.exp(priors.SAMPLED_SPEED * chance.normal("speed")))
            system = with_services_set(system, self.today, 1 / speed_up, when=0.0, where=0.0)
        run = simulate(system, number, runaway=self._runaway(1.0))
        endings = run.edges["endings"].sum(axis=0)
        unanswered = endings.sum() - endings[Ending.ANSWERED]
        requests = run.requests[np.argsort(run.requests["opened"], kind="stable")]
        statistics = summary_statistics(requests, model.observed.attempts, unanswered)
        return DrawnSystem(
            number=number,
            stance=stance,
            build=build,
            choices=chance.taken,
            cancels=Cancels(system.services["cancels"][0]),
            limited=bool(system.limited.any()),
            sliced=bool(system.services["sliced"].any()),
            miss=distance(statistics, self._statistics, model.traffic.sampled),
            success=_share_answered(requests),
            speed_up=speed_up,
        )

    def _draw_near_limit(self, number: int) -> DrawnSystem:
        """Return a system as near its limit as it can be while it does about as well as the log."""
        draw = self._draw(number, Stance.NEAR_LIMIT)
        wanted = _share_answered(self.model.observed.requests) - _NEARLY_AS_GOOD
        for speed_up in _SPEED_UPS:
            if draw.success >= wanted:
                break
            draw = draw._replace(speed_up=speed_up)
            run, _ = self.run(number, self.today, draw=draw)
            draw = draw._replace(success=_share_answered(run.requests))
        return draw


def _affordable_runs(attempts: int) -> int:
    affordable = _ATTEMPTS_PER_SETTING // attempts
    if affordable <= _FEWEST_RUNS:
        return _FEWEST_RUNS
    return min(max(affordable // STRATA, 1) * STRATA, _MOST_RUNS)


def _share_answered(requests: np.ndarray) -> float:
    return float(np.mean(requests["ending"] == Ending.ANSWERED))


def _slowed_by_load(system: System, load: float, luck: Chance) -> System:
    """Return the system with more work, perhaps, for each replica that this `load` may slow: one that showed
    no limit, and one that slices its time, since switching among more attempts has a cost."""
    services = system.services
    sliced = np.repeat(services["sliced"], services["replicas"])
    apart = np.repeat(services["apart"], services["replicas"])
    may_slow = (sliced | ~system.limited) & ~apart
    if not may_slow.any():
        return system
    replicas = system.replicas.copy()
    replicas["scale"][may_slow] *= load ** luck.pick(Doubt.SLOWS, priors.SLOWS_WITH_LOAD)
    return replace(system, replicas=replicas)
