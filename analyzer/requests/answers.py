"""Answers the three questions for a log of requests."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from analyzer.common.given import timeouts_alone
from analyzer.common.model import Change, Depth, Goal, Setup
from analyzer.common.tally import goodput_of, round_trip_of
from analyzer.common.verdict import judge, of_input
from analyzer.requests import asked, describing
from analyzer.requests.calls.reading import Reading
from analyzer.requests.engine.simulator import TooManyAttemptsError
from analyzer.requests.fit.clients import Settings
from analyzer.requests.fit.fitted import Fitted, fit_log
from analyzer.requests.predict import tuning, verdict
from analyzer.requests.predict.headroom import find_headroom
from analyzer.requests.predict.outcomes import Outcomes
from analyzer.requests.predict.replay import Forecast, Replayer, as_requests, measure
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.pictures import Pictures
from analyzer.results.prediction import SweepPoint, Tuning, WhatIf
from analyzer.results.requests import RequestsAdvice, RequestsSettings
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.plain import numbers
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_SWEEP = tuple(2 ** (step / 2) for step in range(-5, 5))


class RequestsModel:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        if trace.fluid:
            raise InputError(trace.name, "it has no tx rows, so it holds no requests", "--model")
        self._server = asked.of_server(trace, setup.parameters)
        self._reading = reading = Reading(Stretch(trace, setup.since, setup.until), setup.parameters)
        self._trace, self._parameters = trace, reading.timeouts.of_clients
        self._stated = reading.timeouts.by_client
        self._audit = reading.messages.finish(reading.stretch.start, reading.stretch.end)
        self.requests = describing.measured(trace, reading)
        self._linked = self.requests.linked_by != "none"
        self._findings = [
            of_input(reading.unmatched_share),
            *verdict.too_short(reading.log),
            *verdict.of_source(trace, self._stated),
        ]
        self._fits = self._supported

    def slows_after_timeouts(self) -> bool:
        return describing.slows_after_timeouts(self._reading.log, len(self._trace.nodes))

    def analyze(self, depth: Depth) -> Analysis:
        stretch, requests, notes = self._reading.stretch, self.requests, self._notes()
        fitted = self._fitted
        sweep: tuple[SweepPoint, ...] = ()
        with self._within_limits(), progress.task("Replaying", 4) as advance:
            replayer = (
                self._replayer if fitted and depth.replay and (self._supported or depth.force) else None
            )
            advance(1)
            if fitted and (self._supported or depth.force):
                requests = describing.with_fit(requests, fitted, notes)
                if replayer:
                    advice = self._advice(replayer, notes)
                    advance(1)
                    requests = replace(
                        requests, storm=advice.today.storm, advice=advice, headroom=find_headroom(replayer)
                    )
                    advance(1)
                    sweep = self._sweep(replayer, replayer.today, np.ones(len(self._stated), bool), 0.25)
                else:
                    notes.append(
                        "Without replay there is no headroom or advice, and the verdict lacks a test."
                    )
        totals, timeouts = self._reading.tally.totals(), self._timeouts
        parameters = timeouts_alone(self._trace, self._parameters, timeouts)
        return Analysis(
            **self._about(),
            kind="packet",
            duration=self._audit.duration,
            parameters=parameters,
            counts=totals.counts(self._audit),
            goodput=goodput_of(totals.goodput(self._audit.duration)),
            round_trip=round_trip_of(totals.longest_round_trip, timeouts),
            verdict=judge(self._findings),
            audit=self._audit,
            requests=requests,
            notes=tuple(notes),
            _pictures=Pictures(
                whole=describing.series(
                    self._reading.tally.timeline,
                    stretch,
                    totals.sent.sum() / max(requests.attempts - requests.failures, 1),
                ),
                sweep=sweep,
                swept=numbers(self._reference(fitted)) if fitted else (),
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        settings = asked.of_change(self._trace, change)
        shown = asked.as_shown(settings, change)
        with self._within_limits():
            if not (replayer := self._usable(force)):
                return WhatIf(**self._fields(settings, None, shown))
            (forecast,) = replayer.forecast([settings])
            named = ~np.isnan(settings.timeout)
            moved = named if named.any() else ~named
            sweep = self._sweep(replayer, settings, moved, 0.5) if change.sweep else None
        return WhatIf(
            **self._fields(settings, forecast, shown),
            sweep=sweep,
            _swept=numbers(self._reference(replayer.fitted)[moved]),
        )

    def tune(self, goal: Goal, force: bool) -> Tuning:
        with self._within_limits():
            if not (replayer := self._usable(force)):
                return Tuning(**self._fields(Settings.today(len(self._stated)), None, RequestsSettings(None)))
            bounds = asked.of_goal(
                self._trace, goal, self._reference(replayer.fitted), tuning.longest_request(replayer)
            )
            choice = tuning.search(replayer, bounds, each_client=True)
        shared = self._fields(
            choice.settings,
            choice.forecast,
            RequestsSettings(None, deadline=numbers(bounds.deadline)),
            choice.today,
        )
        chosen = choice.settings.timeout
        stops = np.select(
            [chosen >= 0.9 * bounds.high, chosen <= bounds.low], ["upper", "lower"], ""
        ).tolist()
        shared["notes"] = (*describing.of_tuning(goal, bounds.deadline, choice.forecast), *shared["notes"])
        return Tuning(**shared, at_bound=tuple(stop or None for stop in stops))

    @property
    def _supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self._findings)

    @cached_property
    def _fitted(self) -> Fitted | None:
        if not self._fits:
            return None
        noted = self._trace.metadata.get("nodes", {})
        nodes = [noted.get(node, {}) for node in self._trace.nodes]
        fitted = fit_log(
            self._reading.log,
            self._stated,
            nodes,
            self._server,
            self._linked,
            self._trace.metadata.get("time_step"),
        )
        self._findings += verdict.of_fit(fitted, self._trace.nodes, self._linked)
        return fitted

    @cached_property
    def _replayer(self) -> Replayer:
        assert self._fitted is not None
        replayer = Replayer(self._fitted)
        self._findings += verdict.of_replay(replayer)
        return replayer

    def _usable(self, force: bool) -> Replayer | None:
        replayer = self._replayer if self._fitted and (self._supported or force) else None
        return replayer if self._supported or force else None

    @property
    def _timeouts(self) -> np.ndarray:
        fitted = self._fitted.policies.clients["timeout"] if self._fitted else self._stated
        measured = np.where(verdict.guessed_timers(self._trace), np.nan, np.array(self._audit.timer, float))
        return np.where(np.isnan(fitted), measured, fitted)

    def _reference(self, fitted: Fitted) -> np.ndarray:
        """Today's timeouts, with the longest answer in place of those that are unknown."""
        timeouts = self._timeouts
        return np.where(
            np.isnan(timeouts),
            fitted.policies.longest[np.isnan(timeouts)].max(initial=1e-6),
            np.maximum(timeouts, 1e-6),
        )

    @cached_property
    def _outcomes(self) -> Outcomes:
        log, size = self._reading.log, self._audit.size
        stretch = None if self._reading.whole else measure(as_requests(log), len(size), float(log.start[-1]))
        return Outcomes(self.requests, size, self._audit.duration, stretch)

    def _observed(self, deadline: np.ndarray | None, rerun: Forecast | None) -> Any:
        log = self._reading.log
        seen = measure(as_requests(log), len(self._stated), float(log.start[-1]), deadline)
        storm = rerun.mean("storm") if rerun else float(seen.storm)
        return self._outcomes.observed(storm, None if deadline is None else seen.within_deadline)

    def _advice(self, replayer: Replayer, notes: list[str]) -> RequestsAdvice:
        bounds = asked.of_goal(
            self._trace, Goal(), self._reference(replayer.fitted), tuning.longest_request(replayer)
        )
        choice = tuning.search(replayer, bounds, each_client=False)
        notes += describing.open_questions(replayer.fitted, verdict.doubts_that_matter(choice.forecast))
        predicted = self._outcomes.predicted(choice.forecast, has_deadline=True).requests
        assert predicted is not None
        return RequestsAdvice(
            timeout=numbers(replayer.fitted.policies.timeouts(choice.settings)),
            attempts=replayer.fitted.policies.attempts(choice.settings),
            deadline=numbers(bounds.deadline),
            today=self._observed(bounds.deadline, choice.today).requests,
            predicted=predicted,
            keep=choice.settings is replayer.today,
        )

    def _sweep(
        self, replayer: Replayer, settings: Settings, moved: np.ndarray, share: float
    ) -> tuple[SweepPoint, ...]:
        reference = self._reference(replayer.fitted)
        around = settings._replace(scale=replayer.today.scale, least_timeout=0.0)
        points = [around._replace(timeout=np.where(moved, scale * reference, np.nan)) for scale in _SWEEP]
        forecasts = replayer.forecast(points, None, share)
        return tuple(
            SweepPoint(scale, self._outcomes.predicted(one))
            for scale, one in zip(_SWEEP, forecasts, strict=True)
        )

    def _about(self) -> dict[str, Any]:
        about = self._reading.stretch.about(self._reading.skipped)
        about["warnings"] += describing.warnings(self._reading)
        return about | {"model": "requests" if self._supported else None}

    def _notes(self) -> list[str]:
        return describing.of_stretch(self._reading) if self._fits else []

    def _fields(
        self,
        settings: Settings,
        forecast: Forecast | None,
        shown: RequestsSettings,
        rerun: Forecast | None = None,
    ) -> dict[str, Any]:
        """The fields that `WhatIf` and `Tuning` share."""
        deadline = None if shown.deadline is None else np.array(shown.deadline, float)
        observed, policies = self._observed(deadline, rerun), self._fitted and self._fitted.policies
        predicted = forecast and self._outcomes.predicted(forecast, deadline is not None)
        today = Settings.today(len(self._stated))
        return self._about() | {
            "method": "replay",
            "current_timeout": numbers(self._timeouts),
            "timeout": numbers(settings.timeouts(self._timeouts)),
            "current_min_timeout": None,
            "min_timeout": None,
            "observed": observed,
            "predicted": predicted,
            "gain": predicted
            and Interval(
                *(one - observed.goodput for one in (predicted.goodput, predicted.low, predicted.high))
            ),
            "verdict": judge(
                [*self._findings, *(verdict.of_forecast(forecast, settings.load) if forecast else ())]
            ),
            "notes": tuple(self._notes()),
            "attempts": policies and policies.attempts(settings),
            "settings": replace(shown, current_attempts=policies.attempts(today) if policies else None),
        }

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except TooManyAttemptsError as error:
            raise InputError(
                self._trace.name, f"{error}; pick a stretch with --from and --to", "replay"
            ) from None
