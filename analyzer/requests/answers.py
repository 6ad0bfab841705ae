"""Answers the three questions for a log of requests over one hop."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from analyzer.common.arrays import counts, quantiles
from analyzer.common.given import timeouts_alone
from analyzer.common.model import Change, Depth, Goal, Setup
from analyzer.common.tally import goodput_of, round_trip_of
from analyzer.common.verdict import Finding, judge, of_input
from analyzer.requests import asked, describing
from analyzer.requests.calls.reading import Reading
from analyzer.requests.calls.safety import with_safety
from analyzer.requests.engine.simulator import TooManyAttemptsError
from analyzer.requests.fit.fitted import Fitted, fit_log
from analyzer.requests.fit.traffic import join
from analyzer.requests.predict import advice, tuning, verdict
from analyzer.requests.predict.headroom import find_headroom
from analyzer.requests.predict.measures import measure
from analyzer.requests.predict.outcomes import Outcomes
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.roster import Roster
from analyzer.requests.system.settings import Settings
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.pictures import Pictures
from analyzer.results.prediction import Outcome, SweepPoint, Tuning, WhatIf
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
        self._trace, self._server = trace, asked.of_server(trace, setup.parameters)
        self._reading = reading = Reading(Stretch(trace, setup.since, setup.until), setup.parameters)
        self._audit = reading.messages.finish(reading.stretch.start, reading.stretch.end)
        self._roster, self._traffic = Roster(reading), join(reading.parts)
        self._today = Settings.today(len(reading.stated))
        self.requests = describing.measured(trace, reading)
        self._outcomes = Outcomes(
            self.requests, reading.edges, trace.endpoints, self._audit.size, self._audit.duration
        )
        log = self._traffic.log
        self._findings = [
            of_input(reading.unmatched_share),
            *verdict.too_short(log.take(~self._roster.aside[log.edge])),
            *verdict.of_source(trace, self._roster.per_node(reading.stated)),
        ]
        self._fits = self._supported

    def slows_after_timeouts(self) -> bool:
        log = self._traffic.log
        by_client = log._replace(edge=self._roster.edges.client[log.edge])
        return describing.slows_after_timeouts(by_client, len(self._trace.nodes))

    def analyze(self, depth: Depth) -> Analysis:
        stretch, requests, notes = self._reading.stretch, self.requests, self._notes()
        fitted, findings = self._fitted, []
        sweep: tuple[SweepPoint, ...] = ()
        with self._within_limits(), progress.task("Replaying", 4) as advance:
            replayer = self._usable(depth.force) if depth.replay else None
            advance(1)
            if fitted and (self._supported or depth.force):
                requests = describing.with_fit(requests, fitted, self._roster, replayer, self._trace)
                if replayer:
                    advised = self._advice(fitted, notes)
                    advance(1)
                    requests = replace(
                        requests, storm=advised.today.storm, advice=advised, headroom=find_headroom(replayer)
                    )
                    advance(1)
                    sweep = self._sweep(self._today, ~self._roster.aside, 0.25)
                else:
                    findings.append(verdict.NOT_REPLAYED)
                    notes.append("Without replay there is no headroom or advice.")
        totals, timeouts = self._reading.tally.totals(), self._roster.per_node(self._timeouts)
        judged = judge([*self._findings, *findings])
        return Analysis(
            **self._about(),
            kind="packet",
            duration=self._audit.duration,
            parameters=timeouts_alone(self._trace, self._reading.timeouts.of_clients, timeouts),
            counts=totals.counts(self._audit),
            goodput=goodput_of(totals.goodput(self._audit.duration)),
            round_trip=round_trip_of(totals.longest_round_trip, timeouts),
            verdict=judged,
            audit=self._audit,
            requests=with_safety(requests, judged),
            notes=tuple(notes),
            _pictures=Pictures(
                whole=describing.series(
                    self._reading.tally.timeline,
                    stretch,
                    totals.sent.sum() / max(requests.attempts - requests.failures, 1),
                ),
                sweep=sweep,
                swept=numbers(self._roster.per_node(self._reference)) if fitted else (),
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        roster = self._roster
        settings = asked.of_change(roster.flags, change)
        shown = asked.as_shown(settings, change, roster.per_node)
        with self._within_limits():
            if not (replayer := self._usable(force)):
                return WhatIf(**self._fields(settings, None, shown))
            spared = replayer.model.policies.never_retried | roster.aside
            settings = asked.sparing(spared, roster.endpoints, settings, change)
            same = settings.key() == self._today.key()
            forecast = self._ranges.today if same else replayer.forecast([settings])[0]
            named = ~np.isnan(settings.timeout)
            moved = named if named.any() else ~roster.aside
            sweep = self._sweep(settings, moved, 0.5) if change.sweep else None
            fields = self._fields(settings, forecast, shown)
        return WhatIf(**fields, sweep=sweep, _swept=numbers(self._reference[moved]))

    def tune(self, goal: Goal, force: bool) -> Tuning:
        with self._within_limits():
            if not (self._usable(force) and (fitted := self._fitted)):
                return Tuning(**self._fields(self._today, None, RequestsSettings(None)))
            bounds, names, per_node = self._bounds(fitted, goal), self._names, self._roster.per_node
            shown = RequestsSettings(None, deadline=numbers(per_node(bounds.deadline)))
            if out_of_reach := verdict.out_of_reach(fitted.seen.log, bounds.deadline):
                return Tuning(**self._fields(self._today, None, shown, more=[out_of_reach]))
            choice = tuning.search(self._replayer, bounds, thorough=True)
            rerun, forecast = choice.trials.forecasts(
                [self._today, choice.settings], "log", choice.effort.share
            )
            workers = (size := fitted.server.summary(set()).workers) and size // len(fitted.server.hosts)
            options = advice.options(
                choice, bounds, names, [(None, None if fitted.server.threads else workers)]
            )
            shared = self._fields(choice.settings, forecast, shown, rerun, bounds.deadline)
        chosen, low, high = map(per_node, (choice.settings.timeout, bounds.low, bounds.high))
        stops = np.select([chosen >= 0.9 * high, chosen <= low], ["upper", "lower"], "").tolist()
        shared["notes"] = (*describing.of_tuning(goal, bounds, names, forecast), *shared["notes"])
        return Tuning(
            **shared,
            at_bound=tuple(stop or None for stop in stops),
            advice=advice.advised(choice, bounds, names),
            drills=choice.trials.drills(choice.settings, choice.effort.share),
            options=options,
        )

    @property
    def _supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self._findings)

    @cached_property
    def _fitted(self) -> Fitted | None:
        if not self._fits:
            return None
        fitted = fit_log(self._traffic, self._roster.known(self._server, self.requests.linked_by != "none"))
        self._findings += verdict.of_fit(fitted, [self._roster.names[one] for one in self._roster.name])
        return fitted

    @cached_property
    def _replayer(self) -> Replayer:
        assert self._fitted is not None
        replayer = Replayer(self._fitted)
        self._findings += verdict.of_replay(self._fitted, replayer)
        return replayer

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self._replayer)

    def _usable(self, force: bool) -> Replayer | None:
        replayer = self._replayer if self._fitted and (self._supported or force) else None
        return replayer if self._supported or force else None

    @cached_property
    def _timeouts(self) -> np.ndarray:
        """Each edge's today, or NaN."""
        if self._fitted:
            return np.asarray(self._fitted.policies.edges["timeout"])
        measured = np.where(verdict.guessed_timers(self._trace), np.nan, np.array(self._audit.timer, float))
        return np.where(
            np.isnan(self._reading.stated), measured[self._roster.edges.client], self._reading.stated
        )

    @cached_property
    def _reference(self) -> np.ndarray:
        """Today's timeouts, with the longest answer in place of those that are unknown."""
        assert self._fitted is not None
        unknown, longest = np.isnan(self._timeouts), self._fitted.policies.longest
        shared = longest[unknown & ~self._roster.aside].max(initial=1e-6)
        return np.where(
            unknown, longest if self._trace.endpoints else shared, np.maximum(self._timeouts, 1e-6)
        )

    @cached_property
    def _tuned(self) -> tuple[list[str], np.ndarray]:
        """The names that advice is for, and each edge's place among them. Idle ones and those aside have
        none."""
        assert self._fitted is not None
        roster = self._roster
        kept = np.unique(roster.name[~roster.aside & (self._fitted.policies.rate > 0)])
        place = np.where(np.isin(roster.name, kept) & ~roster.aside, kept.searchsorted(roster.name), -1)
        return [roster.names[one] for one in kept], place

    @property
    def _names(self) -> list[str]:
        return self._tuned[0]

    def _bounds(self, fitted: Fitted, goal: Goal) -> tuning.Bounds:
        log, aside = fitted.seen.log, self._roster.aside
        calm = log.answered & (log.number == 0)
        usual, middle = quantiles(log.edge[calm], log.latency[calm], len(aside), 0.99, 0.5)
        usual = np.fmin(np.fmin(usual, 8 * middle), self._reference)
        longest = tuning.longest_request(fitted.policies, float((log.end - log.opened).max()), aside)
        low, high, deadline = asked.of_goal(self._roster.flags, goal, self._reference, usual, longest)
        deadline = np.where(aside, np.inf, deadline)
        return tuning.Bounds(self._tuned[1], self._reference, usual, low, high, deadline, goal.common)

    def _in_time(self, deadline: np.ndarray | None) -> float | None:
        """The share of the whole log that was answered within it."""
        if deadline is None or not self._fitted:
            return None
        seen = measure(self._fitted.observed.requests, self._fitted.scoring, deadline)
        return max((self.requests.success or 0.0) - (seen.success - seen.within_deadline), 0.0)

    def _observed(self, deadline: np.ndarray | None, rerun: Forecast | None) -> Outcome:
        stormed = (
            self._replayer.observed.storm
            if self._fitted
            else any(one.ongoing and one.storm for one in self.requests.incidents)
        )
        return self._outcomes.observed(
            rerun.mean("storm") if rerun else float(stormed), self._in_time(deadline)
        )

    def _advice(self, fitted: Fitted, notes: list[str]) -> RequestsAdvice:
        bounds, per_node = self._bounds(fitted, Goal()), self._roster.per_node
        choice = tuning.search(self._replayer, bounds, thorough=False)
        rerun, forecast = choice.trials.forecasts([self._today, choice.settings], "log", choice.effort.share)
        notes += describing.open_questions(fitted, self._replayer, verdict.doubts_that_matter(forecast))
        today = self._observed(bounds.deadline, rerun).requests
        predicted = self._outcomes.predicted(self._ranges, forecast, has_deadline=True).requests
        assert today is not None
        assert predicted is not None
        return RequestsAdvice(
            timeout=numbers(per_node(fitted.policies.timeouts(choice.settings))),
            attempts=self._attempts(choice.settings) or (),
            deadline=numbers(per_node(bounds.deadline)),
            today=today,
            predicted=predicted,
            keep=choice.settings is self._replayer.today,
            settings=advice.advised(choice, bounds, self._names),
            drills=choice.trials.drills(choice.settings, choice.effort.share),
        )

    def _attempts(self, settings: Settings) -> tuple[int, ...] | None:
        if not self._fitted:
            return None
        return counts(self._roster.per_node(np.array(self._fitted.policies.attempts(settings))))

    def _sweep(self, settings: Settings, moved: np.ndarray, share: float) -> tuple[SweepPoint, ...]:
        around = settings._replace(scale=self._today.scale, least_timeout=0.0)
        points = [
            around._replace(timeout=np.where(moved, scale * self._reference, np.nan)) for scale in _SWEEP
        ]
        return tuple(
            SweepPoint(scale, self._outcomes.predicted(self._ranges, one))
            for scale, one in zip(_SWEEP, self._replayer.forecast(points, None, share), strict=True)
        )

    def _about(self) -> dict[str, Any]:
        about = self._reading.stretch.about(self._reading.skipped)
        about["warnings"] += describing.warnings(self._reading)
        return about | {"model": "requests" if self._supported else None}

    def _notes(self) -> list[str]:
        return describing.of_parts(self._reading) if self._fits else []

    def _fields(
        self,
        settings: Settings,
        forecast: Forecast | None,
        shown: RequestsSettings,
        rerun: Forecast | None = None,
        deadline: np.ndarray | None = None,
        more: list[Finding] | None = None,
    ) -> dict[str, Any]:
        """The fields that `WhatIf` and `Tuning` share."""
        observed, per_node = self._observed(deadline, rerun), self._roster.per_node
        predicted = forecast and self._outcomes.predicted(self._ranges, forecast, deadline is not None)
        more = list(verdict.of_forecast(forecast, settings.load)) if forecast else more
        return self._about() | {
            "method": "replay",
            "current_timeout": numbers(per_node(self._timeouts)),
            "timeout": numbers(per_node(settings.timeouts(self._timeouts))),
            "current_min_timeout": None,
            "min_timeout": None,
            "observed": observed,
            "predicted": predicted,
            "gain": predicted
            and Interval(
                *(one - observed.goodput for one in (predicted.goodput, predicted.low, predicted.high))
            ),
            "verdict": judge([*self._findings, *(more or ())]),
            "notes": tuple(self._notes()),
            "attempts": self._attempts(settings),
            "settings": replace(shown, current_attempts=self._attempts(self._today)),
        }

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except TooManyAttemptsError as error:
            raise InputError(
                self._trace.name, f"{error}; pick a stretch with --from and --to", "replay"
            ) from None
