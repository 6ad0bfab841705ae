"""Sets what the analyzer says of one recording against reruns of the service that made it."""

import statistics
import tempfile
from collections.abc import Iterator, MutableMapping, Sequence
from pathlib import Path
from typing import NamedTuple

from analyzer import Parameters, ReadOptions
from analyzer.assess import Reading, fit
from analyzer.common.model import AnalysisDepth, Change, Goal, Model, RequestChanges
from analyzer.results import end_to_end
from analyzer.results.advice import Advised
from analyzer.results.requests import RequestsOutcome
from benchmarks.population import files
from benchmarks.population.services import SAMPLE_RATE, Service, Settings
from benchmarks.population.simulator import World

_EDGE = "web:api"
_MORE_LOAD = 1.2
_FEWEST_ANSWERS = 30
"""A recording with fewer is owed no prediction."""
_RERUNS = (1, 2)
"""The luck of the reruns over which advice is judged. The recording's is 0."""
MATTERS = 0.1
"""The share of requests by which advice counts as a gain, or as harm."""


class Rerun(NamedTuple):
    success: float
    in_time: float
    p99: float
    storm: bool
    """Whether timeouts lost most of the requests of its last eighth."""


class Prediction(NamedTuple):
    change: str
    real: Rerun
    predicted: RequestsOutcome
    level: str

    @property
    def miss(self) -> float:
        success = self.predicted.success
        return max(success.low - self.real.success, self.real.success - success.high, 0)

    @property
    def false_storm(self) -> bool:
        """A storm was called all but certain, and none came."""
        return (
            self.predicted.storm >= 0.9
            and not self.real.storm
            and self.real.success > self.predicted.success.high
        )


class Judged(NamedTuple):
    service: Service
    predictions: list[Prediction]
    answered: bool
    """Whether it got all its predictions, and advice."""
    safe: str = "unsure"
    false_yes: bool = False
    advised: Settings | None = None
    harm: float = 0.0
    """The most that the advice costs: as recorded, with a pause, or with more load."""
    gain: float = 0.0
    possible_gain: float = 0.0


class Truth:
    def __init__(self, service: Service, cache: MutableMapping[str, list]) -> None:
        self._service, self._cache = service, cache

    def rerun(self, settings: Settings, luck: int = 1, deadline: float = 0.0) -> Rerun:
        key = repr((self._service.seed, tuple(settings), luck, round(deadline, 6)))
        if key not in self._cache:
            self._cache[key] = list(self._run(settings, luck, deadline))
        return Rerun(*self._cache[key])

    def in_time(self, settings: Settings, deadline: float) -> float:
        return statistics.mean(self.rerun(settings, luck, deadline).in_time for luck in _RERUNS)

    def _run(self, settings: Settings, luck: int, deadline: float) -> Rerun:
        requests = World(self._service, settings, luck).run()
        ends = [
            (request.attempts[-1].status, request.attempts[-1].end - request.opened) for request in requests
        ]
        late = [request for request in requests if request.opened > 7 / 8 * self._service.duration]
        stormed = sum(request.attempts[-1].status not in ("200", "404", "500") for request in late)
        return Rerun(
            success=sum(status == "200" for status, _ in ends) / len(ends),
            in_time=sum(status == "200" and took <= deadline for status, took in ends) / len(ends),
            p99=sorted(took for _, took in ends)[int(0.99 * len(ends))],
            storm=2 * stormed > len(late),
        )


def model_of(service: Service) -> Model:
    """It is told today's timeout and the rate of a sample, as a user would tell it."""
    with tempfile.TemporaryDirectory() as folder:
        file = files.write(service, World(service, service.today, 0).run(), Path(folder))
        options = ReadOptions(sample_rate=SAMPLE_RATE if service.form == "sampled log" else None)
        return fit(file, Reading(Parameters(timeout=service.today.timeouts[0]), options))


def changes(service: Service) -> dict[str, Settings]:
    today, attempts = service.today, service.today.attempts[0]
    return {
        "half the timeout": today._replace(timeouts=tuple(timeout / 2 for timeout in today.timeouts)),
        "twice the timeout": today._replace(timeouts=tuple(timeout * 2 for timeout in today.timeouts)),
        "other attempts": today._replace(
            attempts=(1 if attempts == 3 else attempts + 1,) * len(today.attempts)
        ),
        "more load": today._replace(load=1.6 if service.seed % 3 == 0 else 1.25),
    }


def predict(service: Service, model: Model, truth: Truth) -> Iterator[Prediction]:
    for name, settings in changes(service).items():
        retries = RequestChanges(attempts=settings.attempts[0], load=settings.load)
        found = model.what_if(Change(settings.timeouts[0], retries=retries), force=False)
        if predicted := end_to_end.of_outcome(found.predicted):
            yield Prediction(name, truth.rerun(settings), predicted, found.verdict.level)


def judge(service: Service, cache: MutableMapping[str, list], advice_from: str | None) -> Judged:
    """`advice_from` is analyze, tune, or None for predictions alone."""
    model, truth, today = model_of(service), Truth(service, cache), service.today
    predictions = list(predict(service, model, truth))
    if not predictions and truth.rerun(today, 0).success * service.rate * service.duration < _FEWEST_ANSWERS:
        return Judged(service, [], answered=True)
    judged = Judged(service, predictions, len(predictions) == len(changes(service)))
    if advice_from == "tune":
        advice = model.tune(Goal(deadline=4 * today.timeouts[0]), force=False).advice
    elif advice_from == "analyze":
        requests = model.analyze(AnalysisDepth()).requests
        advice = requests.advice and requests.advice.settings
        judged = judged._replace(
            safe=requests.safe, false_yes=requests.safe == "yes" and _fragile(service, truth)
        )
    else:
        return judged
    if not advice:
        return judged._replace(answered=False)
    advised, deadline = _as_settings(service, advice), max(setting.deadline for setting in advice.values())
    gains = [
        truth.in_time(advised._replace(**drill), deadline) - truth.in_time(today._replace(**drill), deadline)
        for drill in ({}, {"pause": service.drill_pause}, {"load": _MORE_LOAD})
        if advised != today
    ] or [0.0]
    return judged._replace(
        advised=advised,
        harm=-min(gains),
        gain=gains[0],
        possible_gain=_possible_gain(service, truth, deadline),
    )


def _fragile(service: Service, truth: Truth) -> bool:
    drills = (service.today._replace(load=_MORE_LOAD), service.today._replace(pause=service.drill_pause))
    return service.errors == "dead endpoint" or any(truth.rerun(drill).storm for drill in drills)


def _as_settings(service: Service, advice: dict[str, Advised]) -> Settings:
    timeouts, attempts = list(service.today.timeouts), list(service.today.attempts)
    for place, endpoint in enumerate(service.endpoints):
        if found := advice.get(endpoint.name) or advice.get(_EDGE):
            timeouts[place] = found.advised.timeout or timeouts[place]
            attempts[place] = found.advised.attempts if found.advised.attempts_known else attempts[place]
    return Settings(tuple(timeouts), tuple(attempts))


def _possible_gain(service: Service, truth: Truth, deadline: float) -> float:
    """By the best of a small grid, among the settings that do no harm in the drills."""
    today, count = service.today, len(service.endpoints)
    if (before := truth.in_time(today, deadline)) > 1 - MATTERS:
        return 0.0
    grid = [
        Settings((deadline / parts,) * count, (attempts,) * count)
        for parts, attempts in ((1, 1), (1, 2), (2, 1), (2, 2), (3, 3))
    ]
    for settings in sorted(grid, key=lambda settings: -truth.rerun(settings, 1, deadline).in_time):
        if (gain := truth.in_time(settings, deadline) - before) < MATTERS:
            break
        pair = (one._replace(pause=service.drill_pause) for one in (settings, today))
        if truth.in_time(next(pair), deadline) > truth.in_time(next(pair), deadline) - MATTERS:
            return gain
    return 0.0


def figures(found: Sequence[Judged]) -> dict[str, float]:
    made = [prediction for judged in found for prediction in judged.predictions]
    trusted = [prediction for prediction in made if prediction.level == "trusted"]
    needy = [judged for judged in found if judged.possible_gain >= MATTERS]
    successes = [(prediction.predicted.success, prediction.real.success) for prediction in made]
    errors = [100 * abs(ours.value - real) for ours, real in successes]
    return {
        "Services": len(found),
        "without a prediction or advice": sum(not judged.answered for judged in found),
        "Predictions": len(made),
        "Ranges that hold (%)": 100 * statistics.mean(prediction.miss == 0 for prediction in made),
        "Width, median (points)": 100 * statistics.median(ours.high - ours.low for ours, _ in successes),
        "Off by, median (points)": statistics.median(errors),
        "Off by, mean (points)": statistics.mean(errors),
        "Off by, worst (points)": max(errors),
        "Ranges of p99 that hold (%)": 100
        * statistics.mean(
            each.predicted.p99.low <= each.real.p99 <= each.predicted.p99.high for each in made
        ),
        "Trusted": len(trusted),
        "that miss by 5 points": sum(prediction.miss >= 0.05 for prediction in trusted),
        "False storms": sum(prediction.false_storm for prediction in made),
        "Called safe": sum(judged.safe == "yes" for judged in found),
        "falsely": sum(judged.false_yes for judged in found),
        "Advice that costs 10 points": sum(judged.harm >= MATTERS for judged in found),
        "Services that could gain 10 points": len(needy),
        "that do": sum(judged.gain >= MATTERS for judged in needy),
    }
