"""The model of a call graph, which answers `analyze`, `whatif` and `tune`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from analyzer.common.flag_values import number, per_name
from analyzer.common.model import AnalysisDepth, Change, Goal, Setup
from analyzer.common.verdict import Finding, judge
from analyzer.requests import asked
from analyzer.requests import describing as hop_describing
from analyzer.requests.answers import Answers
from analyzer.requests.calls.reading import LogSummary
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.graph import describing, verdict
from analyzer.requests.graph.calls import ANSWERED, Graph
from analyzer.requests.graph.fitted import FittedGraph, fit_graph
from analyzer.requests.graph.handling import find_handling
from analyzer.requests.graph.history import RequestHistory
from analyzer.requests.graph.measured import measure_graph
from analyzer.requests.graph.naming import GraphNaming
from analyzer.requests.graph.outcomes import CallClasses, GraphOutcomes, GraphReplayer
from analyzer.requests.ipa.graph import Gradient, differentiate
from analyzer.requests.predict import advice, tuning
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.space import Bounds
from analyzer.requests.predict.verdict import out_of_reach
from analyzer.requests.system.settings import Settings
from analyzer.results import pictures
from analyzer.results.analysis import Analysis
from analyzer.results.base import Verdict
from analyzer.results.graph import CallGraph
from analyzer.results.requests import Requests
from analyzer.support.errors import InputError
from analyzer.support.parameters import Parameters
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_MOST_POOLS = 3
"""More workers are tried for this many of the busiest services."""
_DEADLINE_OVER_SLOWEST = 1.5
"""Where no timeout shows, users are taken to wait this many times as long as the slowest request took."""


class GraphModel(Answers[FittedGraph, GraphNaming]):
    _call_graph: CallGraph
    """What the traces show without a model."""

    def __init__(self, trace: Trace, graph: Graph, setup: Setup) -> None:
        flags = setup.parameters
        self._parameters = replace(flags, timeout=None)
        reading = LogSummary(Stretch(trace, setup.since, setup.until), self._parameters)
        self._graph = graph = _within_time_range(trace, graph, setup)
        naming = GraphNaming(trace, graph)
        services = graph.spans.services
        metadata = trace.metadata.get("graph", {})
        self._flagged_timeouts = naming.flags.values(flags.timeout, "timeout")
        workers = per_name(flags.workers, "--workers", [(name,) for name in services], trace.name, "service")
        self._workers = _or_metadata(workers, metadata.get("workers", {}), services)
        timeouts = _or_metadata(self._flagged_timeouts, metadata.get("timeouts", {}), graph.names)
        self._handling = find_handling(graph.with_client_errors_answered(), timeouts, flags.drops_expired)
        self._history = RequestHistory(graph, trace.clock)
        self._call_classes = CallClasses(trace, graph, naming)
        super().__init__(reading, naming, list(verdict.too_short(self._history.log)))
        self._call_graph = measure_graph(graph, self._handling, self._history)
        self._service_verdicts: dict[str, Verdict] = {}
        self.requests = replace(hop_describing.measured(trace, reading), incidents=self._history.incidents)
        self._outcomes = GraphOutcomes(
            self.requests,
            measured=self._call_graph,
            graph=graph,
            call_classes=self._call_classes,
            endpoints=trace.endpoints,
            size=self._audit.size,
            duration=self._audit.duration,
        )

    def analyze(self, depth: AnalysisDepth) -> Analysis:
        analysis = super().analyze(depth)
        assert analysis.requests is not None
        result = self._call_graph
        if self._fitted:
            result = describing.with_fit(result, self._fitted, self._service_verdicts)
            result = describing.with_gradient(result, self._fitted, self._gradient)
        if self._fitted and (headroom := analysis.requests.headroom):
            _, _, today, advised, _ = self._quick_search
            origin = describing.storm_origin(self._fitted, self._replayer, headroom)
            result = replace(result, storm_starts=origin, today=today.graph, advised=advised.graph)
        requests = describing.with_safety(analysis.requests, result, judge(self._findings))
        return replace(analysis, requests=requests, graph=result)

    def _fit(self) -> FittedGraph:
        fitted = fit_graph(self._graph, self._handling, self._history.stretches(), self._workers)
        self._findings += verdict.check_fit(fitted)
        return fitted

    def _tested(self, fitted: FittedGraph) -> Replayer:
        replayer = GraphReplayer(fitted, self._call_classes)
        self._service_verdicts = verdict.judge_services(fitted, replayer)
        self._findings += verdict.check_replays(replayer, self._service_verdicts)
        return replayer

    @cached_property
    def _gradient(self) -> Gradient:
        fitted = self._fitted
        assert fitted is not None
        return differentiate(fitted.graph, fitted.handling, fitted.services, fitted.stretches.weight)

    def _with_fit(self, fitted: FittedGraph, replayer: Replayer | None) -> Requests:
        settings = advice.by_name(fitted.policies, self._today, self._names, self._tuned)
        return replace(self.requests, settings=settings)

    @cached_property
    def _timeouts(self) -> np.ndarray:
        return self._naming.padded(self._handling.policies.edges["timeout"])

    @cached_property
    def _reference(self) -> np.ndarray:
        """Each edge's timeout, or its slowest answer where the timeout is unknown."""
        longest = self._naming.padded(self._handling.policies.longest, 1.0)
        return np.where(np.isnan(self._timeouts), longest, self._timeouts)

    @cached_property
    def _tuned(self) -> np.ndarray:
        """Each edge's index in `_names`. It is -1 for an edge whose calls nobody waits for."""
        assert self._fitted is not None
        graph = self._fitted.graph
        is_awaited = graph.per_edge(graph.waited_for) > 0
        return self._naming.padded(np.where(is_awaited, is_awaited.cumsum() - 1, -1), -1).astype(np.int64)

    @property
    def _names(self) -> list[str]:
        return [name for name, index in zip(self._graph.names, self._tuned, strict=False) if index >= 0]

    def _bounds(self, fitted: FittedGraph, goal: Goal) -> Bounds:
        graph = fitted.graph
        naming = self._naming
        count = naming.count
        answered_at_once = graph.first & (graph.attempts.ending == ANSWERED)
        usual = tuning.usual_latency(
            graph.edge[answered_at_once], graph.length[answered_at_once], self._reference[:count]
        )
        entry_deadlines = self._entry_deadlines(goal)
        low, high, deadline = asked.of_goal(
            naming.flags, goal, self._timeouts[:count], usual, naming.greatest_of_entries(entry_deadlines)
        )
        deadline = naming.padded(deadline, np.inf)
        deadline[count : count + len(entry_deadlines)] = entry_deadlines

        def longest_timeouts(timeouts: np.ndarray) -> np.ndarray:
            still_unknown = np.isnan(self._timeouts) & (timeouts == self._reference)
            return naming.longest_timeouts(np.where(still_unknown, np.inf, timeouts))

        attempts_today = fitted.policies.edges["attempts"]
        mostly_client_errors = graph.log(graph.attempts.ending).mostly_denied(len(naming.aside))
        misfits = [name for name, judged in self._service_verdicts.items() if judged.level == "unsupported"]
        by_effect = self._tuned[describing.rank_edges(fitted, self._gradient)]
        return Bounds(
            name=self._tuned,
            today=self._reference,
            usual=naming.padded(usual, 1.0),
            low=naming.padded(low, 1.0),
            high=naming.padded(high, 1.0),
            deadline=deadline,
            common=goal.common,
            focus=by_effect[by_effect >= 0].tolist(),
            nested=None if goal.common else longest_timeouts,
            multiplied=partial(naming.most_attempts, today=attempts_today, misfits=misfits),
            most_attempts=np.where(mostly_client_errors, attempts_today, np.inf),
        )

    def _entry_deadlines(self, goal: Goal) -> np.ndarray:
        """Return each entry's deadline. By default it is the longest that any of its direct calls may take
        today.

        Where no timeout shows, the slowest entry sets it, since a few quick answers say little of patience.
        """
        graph = self._graph
        visits = graph.visits
        entries = len(graph.entries.names)
        if goal.deadline is not None:
            return np.full(entries, number(goal.deadline, "--deadline", self._trace.name))
        deadlines = np.zeros(entries)
        np.maximum.at(deadlines, graph.entry_number[visits.entry], (visits.end - visits.start)[visits.entry])
        without_timeout = max(_DEADLINE_OVER_SLOWEST * deadlines.max(), asked.PATIENCE)
        longest_call = tuning.longest_request(self._handling.policies, 0.0, np.ones(len(graph.names), bool))
        longest_call = np.where(longest_call > 0, longest_call, without_timeout)
        direct = visits.entry[graph.attempts.visit] & graph.waited_for
        np.maximum.at(
            deadlines, graph.entry_number[graph.attempts.visit[direct]], longest_call[graph.edge[direct]]
        )
        return deadlines

    def _out_of_reach(self, fitted: FittedGraph, bounds: Bounds) -> Finding | None:
        log = fitted.traffic.log
        return out_of_reach(log.take(fitted.scoring.group[log.edge] >= 0), bounds.deadline)

    def _pools(self, fitted: FittedGraph) -> list[tuple[str | None, int | None]]:
        described = describing.with_fit(self._call_graph, fitted, {}).services
        busiest = sorted(described, key=lambda name: -(described[name].busy or 0))[:_MOST_POOLS]
        return [
            (name, described[name].workers if service.may_gain_from_workers and name in busiest else None)
            for name, service in zip(described, fitted.services.fits, strict=True)
        ]

    def _servers(self, fitted: FittedGraph) -> np.ndarray:
        measured = self._call_graph
        replicas = [measured.services[measured.edges[name].callee].replicas for name in self._graph.names]
        return self._naming.padded(np.array(replicas), 1)

    def _operations(self, name: str) -> tuple[str, ...]:
        graph = self._graph
        called = np.unique(graph.attempts.operation[graph.edge == graph.names.index(name)])
        return tuple(graph.spans.operations[operation] for operation in called)

    def _open_questions(self, fitted: FittedGraph, of_advice: list[Doubt]) -> Iterable[str]:
        return (f"The traces cannot tell {doubt.value}." for doubt in of_advice)

    def _drawn(self) -> pictures.RequestSeries:
        return self._history.timeline.drawn(0.0, self._trace.clock)

    def _asked(self, change: Change) -> Settings:
        # A deadline may also name an entry, so it is resolved here.
        settings = super()._asked(replace(change, retries=replace(change.retries, deadline=None)))
        padded = self._naming.padded
        return settings._replace(
            timeout=padded(settings.timeout),
            attempts=padded(settings.attempts),
            wait=padded(settings.wait),
            hedge=padded(settings.hedge),
            scale=padded(settings.scale, 1.0),
            deadline=self._naming.deadlines(change.retries.deadline),
        )

    def _stated(self) -> Parameters:
        timeouts = self._naming.per_node(self._timeouts)
        flagged = self._naming.per_node(self._flagged_timeouts)
        stated = {self._trace.nodes[node]: timeouts[node] for node in np.flatnonzero(flagged == timeouts)}
        return replace(self._parameters, timeout=stated)

    def _all_runs(
        self, choice: tuning.Choice, settings: list[Settings], deadline: np.ndarray
    ) -> list[Forecast]:
        return self._replayer.detailed_forecast(settings, deadline)

    def _notes(self) -> list[str]:
        return describing.notes_on_stretches(self._fitted.stretches) if self._fitted else []


def _or_metadata(flagged: np.ndarray, metadata: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    """Return for each name the value of its flag, or else that of the trace's metadata, or else NaN."""
    return np.where(np.isnan(flagged), [metadata.get(name, np.nan) for name in names], flagged)


def _within_time_range(trace: Trace, graph: Graph, setup: Setup) -> Graph:
    """Return the graph of the traces that start between --from and --to."""
    if not setup.since and setup.until is None:
        return graph
    opened = np.maximum(graph.visits.start[graph.root], 0)
    until = np.inf if setup.until is None else setup.until
    kept = (opened >= (setup.since or 0)) & (opened <= until)
    if not kept[graph.attempts.visit].any() or not kept[graph.visits.entry].any():
        raise InputError(trace.name, "no trace with a call starts between --from and --to")
    return Graph(graph.spans.trees(kept))
