"""What one hop and a call graph share in answering `analyze` and `tune`, both of which search for advice."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.common.flag_values import parameters_without_ramp
from analyzer.common.model import AnalysisDepth, Goal
from analyzer.common.tally import goodput_of, round_trip_of
from analyzer.common.tools import tool_of_log, wrote
from analyzer.common.verdict import Finding, judge
from analyzer.requests import describing
from analyzer.requests.calls.safety import leaves_trouble, with_safety
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.predict import advice, doubts, tuning, verdict
from analyzer.requests.predict.for_tool import Searched, ToolLimits
from analyzer.requests.predict.headroom import find_headroom
from analyzer.requests.predict.measures import measure
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.space import Bounds
from analyzer.requests.predicting import Fit, Named, Predictor, RangedForecast
from analyzer.requests.system.settings import Settings
from analyzer.results import end_to_end
from analyzer.results.advice import ServerWide
from analyzer.results.analysis import Analysis
from analyzer.results.pictures import Pictures, RequestSeries
from analyzer.results.prediction import Outcome, SweepPoint, Tuning
from analyzer.results.requests import Requests, RequestsAdvice
from analyzer.support import progress
from analyzer.support.parameters import Parameters
from analyzer.support.plain import numbers
from analyzer.trace.trace import LEFT_OUT

_ALL_RUNS = 1.0
"""What is shown of today and of the advice comes from every replay, so that all commands show the same."""
_NEAR_UPPER = 0.9
"""Timeouts are rounded down, so one at this share of its upper bound has stopped there."""


class FirstAdvice(NamedTuple):
    """What the quick search of `analyze` found."""

    bounds: Bounds
    choice: tuning.Choice
    today: Outcome
    advised: Outcome
    forecast: Forecast


class Answers(Predictor[Fit, Named]):
    def analyze(self, depth: AnalysisDepth) -> Analysis:
        notes = self._notes()
        fitted = self._fitted
        requests = self.requests
        untested: list[Finding] = []
        past_the_log: list[Finding] = []
        sweep: tuple[SweepPoint, ...] = ()
        with self._within_limits(), progress.task("Replaying", 4) as advance:
            replayer = self._usable(depth.force) if depth.replay else None
            advance(1)
            if fitted and replayer:
                advised = self._advice(fitted)
                _, choice, _, _, forecast = self._quick_search
                notes += self._open_questions(fitted, doubts.that_matter(forecast))
                if not advised.keep:
                    past_the_log += doubts.beyond_log(replayer, forecast, choice.settings)
                advance(1)
                requests = replace(
                    self._with_fit(fitted, replayer),
                    storm=advised.today.storm,
                    advice=advised,
                    headroom=find_headroom(replayer),
                )
                advance(1)
                sweep = self._sweep_for_chart()
            elif fitted and (self._supported or depth.force):
                requests = self._with_fit(fitted, None)
                untested.append(verdict.NOT_REPLAYED)
                notes.append("Without replay there is no headroom or advice.")
        totals = self._reading.tally.totals()
        timeouts = self._naming.per_node(self._timeouts)
        mean_size = totals.sent.sum() / max(requests.attempts - requests.failures, 1)
        return Analysis(
            **self._about(),
            kind="packet",
            duration=self._audit.duration,
            parameters=parameters_without_ramp(self._trace, self._stated(), timeouts),
            counts=totals.counts(self._audit),
            goodput=goodput_of(totals.goodput(self._audit.duration)),
            round_trip=round_trip_of(totals.longest_round_trip, timeouts),
            verdict=judge([*self._findings, *untested, *past_the_log]),
            audit=self._audit,
            # Whether the service is safe today does not hang on the advice.
            requests=with_safety(requests, judge([*self._findings, *untested])),
            notes=tuple(notes),
            _pictures=Pictures(
                whole=describing.series(self._reading.tally.timeline, self._reading.stretch, mean_size),
                course=self._drawn(),
                sweep=sweep,
                swept=numbers(self._naming.per_node(self._reference)) if fitted else (),
            ),
        )

    def tune(self, goal: Goal, force: bool) -> Tuning:
        with self._within_limits():
            if not (self._usable(force) and (fitted := self._fitted)):
                return Tuning(**self._fields(self._today))
            bounds = self._bounds(fitted, goal)
            if out_of_reach := self._out_of_reach(fitted, bounds):
                return Tuning(**self._fields(self._today, findings=[out_of_reach]))
            names = self._names
            limits = self._tool_limits(fitted, goal)
            choice, bounds, findings = self._search(limits, bounds, thorough=True)
            ranged = self._predict(choice, choice.settings, bounds)
            options = advice.options(choice, bounds, names, self._pools(fitted))
            fields = self._fields(choice.settings, ranged, findings)
            server_wide = self._server_wide(limits, choice, bounds) if limits else None
        chosen, low, high = map(self._naming.per_node, (choice.settings.timeout, bounds.low, bounds.high))
        stops = np.select([chosen >= _NEAR_UPPER * high, chosen <= low], ["upper", "lower"], "").tolist()
        fields["notes"] = (
            *describing.notes_on_tuning(goal, bounds, names, ranged.forecast),
            *fields["notes"],
        )
        return Tuning(
            **fields,
            at_bound=tuple(stop or None for stop in stops),
            advice=advice.advised(choice, bounds, names),
            drills=choice.trials.drills(choice.settings, _ALL_RUNS),
            options=options,
            server_wide=server_wide,
            _operations={name: self._operations(name) for name in names} if limits else {},
        )

    @abstractmethod
    def _with_fit(self, fitted: Fit, replayer: Replayer | None) -> Requests:
        """Return `requests`, with what was fitted."""

    @property
    @abstractmethod
    def _names(self) -> list[str]:
        """The endpoints, clients or edges that advice is for."""

    @abstractmethod
    def _bounds(self, fitted: Fit, goal: Goal) -> Bounds:
        """Return the settings that the search may choose from."""

    @abstractmethod
    def _out_of_reach(self, fitted: Fit, bounds: Bounds) -> Finding | None:
        """Return why no setting can meet the deadline, if none can."""

    @abstractmethod
    def _pools(self, fitted: Fit) -> list[tuple[str | None, int | None]]:
        """Return each service's name, with its replicas' workers if more of them are worth a trial."""

    @abstractmethod
    def _open_questions(self, fitted: Fit, of_advice: list[Doubt]) -> Iterable[str]:
        """Return a sentence on each thing that the answer hangs on and the log does not show."""

    @abstractmethod
    def _servers(self, fitted: Fit) -> np.ndarray:
        """Return how many servers each edge's attempts went to."""

    @abstractmethod
    def _operations(self, name: str) -> tuple[str, ...]:
        """Return the endpoints that the requests of one of the `_names` ask for."""

    def _drawn(self) -> RequestSeries:
        return self._reading.timeline.drawn(self._reading.stretch.origin, self._trace.clock)

    def _stated(self) -> Parameters:
        """Return what the user said of each node."""
        return self._reading.timeouts.of_clients

    def _all_runs(
        self, choice: tuning.Choice, settings: list[Settings], deadline: np.ndarray
    ) -> list[Forecast]:
        """Return detailed forecasts from all the replays. One hop takes those that the search has made."""
        return choice.trials.forecasts(settings, "log", _ALL_RUNS)

    def _search(self, limits: ToolLimits | None, bounds: Bounds, thorough: bool) -> Searched:
        if limits:
            return limits.search(self._replayer, bounds, thorough)
        return Searched(tuning.search(self._replayer, bounds, thorough), bounds)

    def _predict(self, choice: tuning.Choice, settings: Settings, bounds: Bounds) -> RangedForecast:
        """Return what the settings would do, with requests counted against the deadline of the `bounds`."""
        replayer = self._replayer
        compared = [replayer.today] if settings is replayer.today else [replayer.today, settings]
        forecasts = self._all_runs(choice, compared, bounds.deadline)
        # Of a long log only some stretches are replayed. They say how many answers were late.
        stretches = measure(replayer.model.observed.requests, replayer.model.scoring, bounds.deadline)
        late = stretches.success - stretches.within_deadline
        answered = end_to_end.of_log(self.requests, self._call_graph).success or 0.0
        return RangedForecast(Ranges(replayer, forecasts[0], max(answered - late, 0.0)), forecasts[-1])

    @cached_property
    def _quick_search(self) -> FirstAdvice:
        assert self._fitted is not None
        limits = self._tool_limits(self._fitted, Goal())
        choice, bounds, _ = self._search(limits, self._bounds(self._fitted, Goal()), thorough=False)
        ranges, forecast = self._predict(choice, choice.settings, bounds)
        advised = self._outcomes.predicted(ranges, forecast)
        return FirstAdvice(bounds, choice, self._observed(ranges), advised, forecast)

    def _advice(self, fitted: Fit) -> RequestsAdvice:
        bounds, choice, today, advised, _ = self._quick_search
        assert today.requests is not None
        assert advised.requests is not None
        is_not_enough = leaves_trouble(self.requests, end_to_end.of_outcome(advised) or advised.requests)
        return RequestsAdvice(
            timeout=numbers(self._naming.per_node(fitted.policies.timeouts(choice.settings))),
            attempts=self._attempts(choice.settings) or (),
            deadline=numbers(self._naming.per_node(bounds.deadline)),
            today=today.requests,
            predicted=advised.requests,
            keep=choice.settings is self._replayer.today,
            settings=advice.advised(choice, bounds, self._names),
            drills=choice.trials.drills(choice.settings, _ALL_RUNS),
            options=advice.options(choice, bounds, self._names, self._pools(fitted)) if is_not_enough else (),
        )

    def _tool_limits(self, fitted: Fit, goal: Goal) -> ToolLimits | None:
        """Return the limits of the tool that was asked for, or else of the one that wrote the log."""
        source_format = self.requests.source_format
        if (tool := goal.tool or tool_of_log(source_format)) is None:
            return None
        is_one_hop = self._call_graph is None
        return ToolLimits(
            tool=tool,
            wrote_log=wrote(tool, source_format),
            policies=fitted.policies,
            names=self._names,
            by_client=is_one_hop and set(self._names) <= set(self._trace.nodes),
            one_server=is_one_hop,
            names_endpoints=bool(self._trace.endpoints),
            is_partial=LEFT_OUT in self._trace.skipped,
            has_errors=self.requests.has_server_errors,
            lower_given=goal.lower is not None,
            servers=self._servers(fitted),
        )

    def _server_wide(self, limits: ToolLimits, choice: tuning.Choice, bounds: Bounds) -> ServerWide | None:
        """Return the part of the advice that suits a whole server, with its own prediction."""
        if (settings := limits.server_wide(choice, bounds)) is None:
            return None
        predicted = self._outcomes.end_to_end(*self._predict(choice, settings, bounds))
        by_name = advice.by_name(limits.policies, settings, self._names, bounds.name)
        return ServerWide(
            setting=max(by_name.values(), key=lambda setting: (setting.attempts_known, setting.attempts)),
            is_whole_advice=settings is choice.settings,
            success=predicted.success,
            within_deadline=predicted.within_deadline,
            p99=predicted.p99,
            storm=predicted.storm,
        )
