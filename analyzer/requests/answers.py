"""Answers the three questions for requests, over one hop or through a graph."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from analyzer.common.arrays import counts
from analyzer.common.given import timeouts_alone
from analyzer.common.model import Change, Depth, Goal
from analyzer.common.tally import goodput_of, round_trip_of
from analyzer.common.tools import own_tool, wrote
from analyzer.common.verdict import Finding, judge, of_input
from analyzer.requests import asked, describing
from analyzer.requests.calls.reading import Reading
from analyzer.requests.calls.safety import leaves_trouble, with_safety
from analyzer.requests.engine.simulator import TooManyAttemptsError
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.naming import Naming
from analyzer.requests.predict import advice, tuning, verdict
from analyzer.requests.predict.for_tool import Searched, ToolLimits
from analyzer.requests.predict.headroom import find_headroom
from analyzer.requests.predict.measures import measure
from analyzer.requests.predict.outcomes import Outcomes
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Forecast, Model, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.results import end_to_end
from analyzer.results.advice import ServerWide
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.graph import CallGraph
from analyzer.results.pictures import Course, Pictures
from analyzer.results.prediction import Outcome, SweepPoint, Tuning, WhatIf
from analyzer.results.requests import Requests, RequestsAdvice, RequestsSettings
from analyzer.support import progress
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.support.plain import numbers
from analyzer.trace.trace import LEFT_OUT

_SWEEP = tuple(2 ** (step / 2) for step in range(-5, 5))
_ALL_RUNS = 1.0
"""What is shown of today and of the advice comes from every replay, so that all commands show the same."""


class Prediction(NamedTuple):
    ranges: Ranges
    forecast: Forecast


Fit = TypeVar("Fit", bound=Model)
Named = TypeVar("Named", bound=Naming)


class Answers(ABC, Generic[Fit, Named]):
    """One hop and a graph each say how they are fitted, tested and named. The rest is the same for both."""

    requests: Requests
    _outcomes: Outcomes
    _found: CallGraph | None = None

    def __init__(self, reading: Reading, naming: Named, findings: list[Finding]) -> None:
        self._trace, self._reading, self._naming = reading.stretch.trace, reading, naming
        self._audit = reading.messages.finish(reading.stretch.start, reading.stretch.end)
        self._today = Settings.today(len(naming.aside))
        self._findings = [of_input(reading.unmatched_share), *findings]
        self._fits = self._supported

    def analyze(self, depth: Depth) -> Analysis:
        stretch, notes = self._reading.stretch, self._notes()
        fitted = self._fitted
        findings: list[Finding] = []
        of_advice: list[Finding] = []
        requests = self.requests
        sweep: tuple[SweepPoint, ...] = ()
        with self._within_limits(), progress.task("Replaying", 4) as advance:
            replayer = self._usable(depth.force) if depth.replay else None
            advance(1)
            if fitted and (self._supported or depth.force):
                requests = self._with_fit(fitted, replayer)
                if replayer:
                    advised = self._advice(fitted, notes)
                    of_advice = self._doubts_of_advice()
                    advance(1)
                    requests = replace(
                        requests, storm=advised.today.storm, advice=advised, headroom=find_headroom(replayer)
                    )
                    advance(1)
                    sweep = self._sweep_for_chart()
                else:
                    findings.append(verdict.NOT_REPLAYED)
                    notes.append("Without replay there is no headroom or advice.")
        totals, timeouts = self._reading.tally.totals(), self._naming.per_node(self._timeouts)
        judged = judge([*self._findings, *findings])
        return Analysis(
            **self._about(),
            kind="packet",
            duration=self._audit.duration,
            parameters=timeouts_alone(self._trace, self._stated(), timeouts),
            counts=totals.counts(self._audit),
            goodput=goodput_of(totals.goodput(self._audit.duration)),
            round_trip=round_trip_of(totals.longest_round_trip, timeouts),
            verdict=judge([*self._findings, *findings, *of_advice]),
            audit=self._audit,
            requests=with_safety(requests, judged),
            notes=tuple(notes),
            _pictures=Pictures(
                whole=describing.series(
                    self._reading.tally.timeline,
                    stretch,
                    totals.sent.sum() / max(requests.attempts - requests.failures, 1),
                ),
                course=self._drawn(),
                sweep=sweep,
                swept=numbers(self._naming.per_node(self._reference)) if fitted else (),
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        naming = self._naming
        settings = self._asked(change)
        shown = asked.as_shown(settings, change, naming.per_node)
        with self._within_limits():
            if not (replayer := self._usable(force)):
                return WhatIf(**self._fields(settings), settings=self._with_attempts(shown))
            spared = replayer.model.policies.never_retried | naming.aside
            settings = asked.sparing(spared, naming.endpoints, settings, change)
            same = not replayer.model.policies.are_changed(settings)
            forecast = self._ranges.today if same else replayer.detailed_forecast([settings])[0]
            named = ~np.isnan(settings.timeout)
            moved = named if named.any() else ~naming.aside
            sweep = self._sweep(settings, moved) if change.sweep else None
            fields = self._fields(settings, Prediction(self._ranges, forecast))
        changes = describing.changes(replayer.model.policies, settings, naming.flags.edges)
        unknown = np.isnan(replayer.model.policies.timeouts(settings)) & ~naming.aside
        return WhatIf(
            **fields,
            settings=self._with_attempts(shown),
            sweep=sweep,
            _swept=numbers(self._reference[moved]),
            _changes=changes,
            _moves_unknown=bool((unknown & ((settings.scale != 1) | (settings.least_timeout > 0))).any()),
        )

    def tune(self, goal: Goal, force: bool) -> Tuning:
        with self._within_limits():
            if not (self._usable(force) and (fitted := self._fitted)):
                return Tuning(**self._fields(self._today))
            bounds, names, per_node = self._bounds(fitted, goal), self._names, self._naming.per_node
            if out_of_reach := self._out_of_reach(fitted, bounds):
                return Tuning(**self._fields(self._today, findings=[out_of_reach]))
            limits = self._limits(fitted, goal)
            choice, bounds, findings = self._search(limits, bounds, thorough=True)
            prediction = self._predict(choice, choice.settings, bounds)
            options = advice.options(choice, bounds, names, self._pools(fitted))
            shared = self._fields(choice.settings, prediction, findings)
            server_wide = self._server_wide(limits, choice, bounds) if limits else None
        chosen, low, high = map(per_node, (choice.settings.timeout, bounds.low, bounds.high))
        stops = np.select([chosen >= 0.9 * high, chosen <= low], ["upper", "lower"], "").tolist()
        shared["notes"] = (*describing.of_tuning(goal, bounds, names, prediction.forecast), *shared["notes"])
        return Tuning(
            **shared,
            at_bound=tuple(stop or None for stop in stops),
            advice=advice.advised(choice, bounds, names),
            drills=choice.trials.drills(choice.settings, _ALL_RUNS),
            options=options,
            server_wide=server_wide,
            _operations={name: self._operations(name) for name in names} if limits else {},
        )

    def _search(self, limits: ToolLimits | None, bounds: tuning.Bounds, thorough: bool) -> Searched:
        if limits:
            return limits.search(self._replayer, bounds, thorough)
        return Searched(tuning.search(self._replayer, bounds, thorough), bounds)

    def _limits(self, fitted: Fit, goal: Goal) -> ToolLimits | None:
        """Those of the tool that was asked for, or else of the one that wrote the log."""
        source_format = self.requests.source_format
        if (tool := goal.tool or own_tool(source_format)) is None:
            return None
        return ToolLimits(
            tool=tool,
            wrote_log=wrote(tool, source_format),
            policies=fitted.policies,
            names=self._names,
            by_client=self._found is None and set(self._names) <= set(self._trace.nodes),
            one_server=self._found is None,
            names_endpoints=bool(self._trace.endpoints),
            is_partial=LEFT_OUT in self._trace.skipped,
            has_errors=self.requests.has_server_errors,
            lower_given=goal.lower is not None,
            servers=self._servers(fitted),
        )

    def _server_wide(
        self, limits: ToolLimits, choice: tuning.Choice, bounds: tuning.Bounds
    ) -> ServerWide | None:
        if (settings := limits.server_wide(choice, bounds)) is None:
            return None
        predicted = self._outcomes.end_to_end(*self._predict(choice, settings, bounds))
        each = advice.by_name(limits.policies, settings, self._names, bounds.name).values()
        return ServerWide(
            setting=max(each, key=lambda setting: (setting.attempts_known, setting.attempts)),
            is_whole_advice=settings is choice.settings,
            success=predicted.success,
            within_deadline=predicted.within_deadline,
            p99=predicted.p99,
            storm=predicted.storm,
        )

    @property
    def _supported(self) -> bool:
        return all(finding.level != "unsupported" for finding in self._findings)

    @cached_property
    def _fitted(self) -> Fit | None:
        if not self._fits:
            return None
        fitted = self._fit()
        # A storm is one thing throughout a report. An outage too brief for replays to count is none.
        if not measure(fitted.observed.requests, fitted.scoring).storm:
            incidents = tuple(replace(incident, storm=False) for incident in self.requests.incidents)
            self.requests = replace(self.requests, incidents=incidents)
        return fitted

    @cached_property
    def _replayer(self) -> Replayer:
        assert self._fitted is not None
        return self._tested(self._fitted)

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self._replayer, self._replayer.detailed_forecast([self._replayer.today])[0])

    def _usable(self, force: bool) -> Replayer | None:
        replayer = self._replayer if self._fitted and (self._supported or force) else None
        return replayer if self._supported or force else None

    @abstractmethod
    def _fit(self) -> Fit:
        """It adds to the findings, as `_tested` does."""

    @abstractmethod
    def _tested(self, fitted: Fit) -> Replayer: ...

    @abstractmethod
    def _with_fit(self, fitted: Fit, replayer: Replayer | None) -> Requests: ...

    @property
    @abstractmethod
    def _timeouts(self) -> np.ndarray:
        """Each edge's today, or NaN."""

    @property
    @abstractmethod
    def _reference(self) -> np.ndarray:
        """Today's timeouts, with the longest answer in place of those that are unknown."""

    @property
    @abstractmethod
    def _names(self) -> list[str]:
        """Those that advice is for."""

    @abstractmethod
    def _bounds(self, fitted: Fit, goal: Goal) -> tuning.Bounds: ...

    @abstractmethod
    def _out_of_reach(self, fitted: Fit, bounds: tuning.Bounds) -> Finding | None: ...

    @abstractmethod
    def _pools(self, fitted: Fit) -> list[tuple[str | None, int | None]]:
        """Each service, with its replicas' workers if more of them are worth a trial."""

    @abstractmethod
    def _open_questions(self, fitted: Fit, of_advice: list[Doubt]) -> Iterable[str]: ...

    @abstractmethod
    def _servers(self, fitted: Fit) -> np.ndarray:
        """How many servers each edge's attempts went to."""

    @abstractmethod
    def _operations(self, name: str) -> tuple[str, ...]:
        """The endpoints that the requests of one of the `_names` ask for."""

    def _drawn(self) -> Course:
        return self._reading.timeline.drawn(self._reading.stretch.origin, self._trace.clock)

    def _asked(self, change: Change) -> Settings:
        return asked.of_change(self._naming.flags, change)

    def _stated(self) -> Parameters:
        """What the user said of each node."""
        return self._reading.timeouts.of_clients

    def _all_runs(
        self, choice: tuning.Choice, settings: list[Settings], deadline: np.ndarray
    ) -> list[Forecast]:
        """Return detailed forecasts from all the replays. One hop takes those that the search has made."""
        return choice.trials.forecasts(settings, "log", _ALL_RUNS)

    def _predict(self, choice: tuning.Choice, settings: Settings, bounds: tuning.Bounds) -> Prediction:
        """Return what the settings would do, with requests counted against the deadline of the `bounds`."""
        assert self._fitted is not None
        today = self._replayer.today
        forecasts = self._all_runs(
            choice, [today] if settings is today else [today, settings], bounds.deadline
        )
        replayed = measure(self._fitted.observed.requests, self._fitted.scoring, bounds.deadline)
        late = replayed.success - replayed.within_deadline
        in_time = max((end_to_end.of_log(self.requests, self._found).success or 0.0) - late, 0.0)
        return Prediction(Ranges(self._replayer, forecasts[0], in_time), forecasts[-1])

    def _observed(self, ranges: Ranges | None) -> Outcome:
        """Return the log's own outcome. Beside advice, its chance of a storm is that of a rerun."""
        if self._fitted:
            stormed = self._replayer.observed.storm
        else:
            stormed = any(incident.ongoing and incident.storm for incident in self.requests.incidents)
        if ranges is None or ranges.in_time is None:
            return self._outcomes.observed(float(stormed))
        # Replays that never have the log's own storm know no better than the log.
        return self._outcomes.observed(max(ranges.today.mean("storm"), stormed / 2), ranges.in_time)

    @cached_property
    def _quick_search(self) -> tuple[tuning.Bounds, tuning.Choice, Outcome, Outcome, Forecast]:
        """With what was observed, and what is predicted of the choice."""
        assert self._fitted is not None
        limits = self._limits(self._fitted, Goal())
        choice, bounds, _ = self._search(limits, self._bounds(self._fitted, Goal()), thorough=False)
        ranges, forecast = self._predict(choice, choice.settings, bounds)
        return bounds, choice, self._observed(ranges), self._outcomes.predicted(ranges, forecast), forecast

    def _doubts_of_advice(self) -> list[Finding]:
        """Return where the replays of the advice go past what the log shows."""
        _, choice, _, _, forecast = self._quick_search
        if choice.settings is self._replayer.today:
            return []
        return list(verdict.beyond_log(self._replayer, forecast, choice.settings))

    def _advice(self, fitted: Fit, notes: list[str]) -> RequestsAdvice:
        bounds, choice, before, after, forecast = self._quick_search
        per_node = self._naming.per_node
        notes += self._open_questions(fitted, verdict.doubts_that_matter(forecast))
        today, predicted = before.requests, after.requests
        assert today is not None
        assert predicted is not None
        troubled = leaves_trouble(self.requests, end_to_end.of_outcome(after) or predicted)
        return RequestsAdvice(
            timeout=numbers(per_node(fitted.policies.timeouts(choice.settings))),
            attempts=self._attempts(choice.settings) or (),
            deadline=numbers(per_node(bounds.deadline)),
            today=today,
            predicted=predicted,
            keep=choice.settings is self._replayer.today,
            settings=advice.advised(choice, bounds, self._names),
            drills=choice.trials.drills(choice.settings, _ALL_RUNS),
            options=advice.options(choice, bounds, self._names, self._pools(fitted)) if troubled else (),
        )

    def _attempts(self, settings: Settings) -> tuple[int, ...] | None:
        if not self._fitted:
            return None
        most = self._naming.per_node(np.array(self._fitted.policies.attempts(settings)))
        return counts(np.nan_to_num(most, nan=1))  # A client may have no edge in the replayed stretches.

    def _with_attempts(self, shown: RequestsSettings) -> RequestsSettings:
        return replace(shown, current_attempts=self._attempts(self._today))

    def _scaled(self, settings: Settings, moved: np.ndarray) -> list[Settings]:
        """Return the settings with each factor of `_SWEEP` on the timeouts that are `moved`."""
        around = settings._replace(scale=self._today.scale, least_timeout=0.0)
        return [around._replace(timeout=np.where(moved, scale * self._reference, np.nan)) for scale in _SWEEP]

    def _sweep(self, settings: Settings, moved: np.ndarray) -> tuple[SweepPoint, ...]:
        forecasts = self._replayer.detailed_forecast(self._scaled(settings, moved), share=0.5)
        return tuple(
            SweepPoint(scale, self._outcomes.predicted(self._ranges, forecast))
            for scale, forecast in zip(_SWEEP, forecasts, strict=True)
        )

    def _sweep_for_chart(self) -> tuple[SweepPoint, ...]:
        """Return a quicker sweep, whose outcomes predict only `requests`, end to end."""
        replayer = self._replayer
        ranges = Ranges(replayer, replayer.forecast([replayer.today])[0])
        forecasts = replayer.forecast(self._scaled(self._today, ~self._naming.aside), share=0.25)
        blank = replace(self._observed(None), graph=None)
        return tuple(
            SweepPoint(scale, replace(blank, requests=self._outcomes.end_to_end(ranges, forecast)))
            for scale, forecast in zip(_SWEEP, forecasts, strict=True)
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
        prediction: Prediction | None = None,
        findings: Sequence[Finding] = (),
    ) -> dict[str, Any]:
        """The fields that `WhatIf` and `Tuning` share."""
        per_node = self._naming.per_node
        observed = self._observed(prediction.ranges if prediction else None)
        predicted = self._outcomes.predicted(*prediction) if prediction else None
        if prediction:
            findings = [*findings, *verdict.of_forecast(self._replayer, prediction.forecast, settings)]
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
            "verdict": judge([*self._findings, *findings]),
            "notes": tuple(self._notes()),
            "attempts": self._attempts(settings),
            "_log": self.requests,
            "_graph": self._found,
        }

    @contextmanager
    def _within_limits(self) -> Iterator[None]:
        try:
            yield
        except TooManyAttemptsError as error:
            raise InputError(
                self._trace.name, f"{error}; pick a stretch with --from and --to", "replay"
            ) from None
