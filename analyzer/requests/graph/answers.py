"""The model of a call graph."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.common.given import number, per_name
from analyzer.common.model import Change, Depth, Goal, Setup
from analyzer.common.verdict import Finding, judge
from analyzer.requests import asked
from analyzer.requests import describing as of_calls
from analyzer.requests.answers import Answers
from analyzer.requests.calls.reading import Reading
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.graph import describing, verdict
from analyzer.requests.graph.calls import ANSWERED, Graph
from analyzer.requests.graph.fitted import Fitted, fit_graph
from analyzer.requests.graph.handling import find_handling
from analyzer.requests.graph.history import RequestHistory
from analyzer.requests.graph.naming import GraphNaming
from analyzer.requests.graph.outcomes import CallClasses, GraphOutcomes, GraphReplayer
from analyzer.requests.ipa.graph import Gradient, differentiate
from analyzer.requests.predict import advice, tuning
from analyzer.requests.predict.replay import Forecast, Replayer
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
"""More workers are tried for so many services, the busiest."""


class GraphModel(Answers[Fitted, GraphNaming]):
    _found: CallGraph

    def __init__(self, trace: Trace, graph: Graph, setup: Setup) -> None:
        given = setup.parameters
        self._parameters = replace(given, timeout=None)
        reading = Reading(Stretch(trace, setup.since, setup.until), self._parameters)
        self._graph = graph = _between(trace, graph, setup)
        naming, services = GraphNaming(trace, graph), [(name,) for name in graph.spans.services]
        self._given = naming.flags.values(given.timeout, "timeout")
        self._workers = per_name(given.workers, "--workers", services, trace.name, "service")
        noted = trace.metadata.get("graph", {})
        self._workers = _or_noted(self._workers, noted.get("workers", {}), graph.spans.services)
        timeouts = _or_noted(self._given, noted.get("timeouts", {}), graph.names)
        self._handling = find_handling(graph.with_client_errors_answered(), timeouts, given.drops_expired)
        self._history, self._call_classes = (
            RequestHistory(graph, trace.clock),
            CallClasses(trace, graph, naming),
        )
        super().__init__(reading, naming, list(verdict.too_short(self._history.log)))
        self._found = describing.measured(graph, self._handling, self._history)
        self._verdicts: dict[str, Verdict] = {}
        self.requests = replace(of_calls.measured(trace, reading), incidents=self._history.incidents)
        self._outcomes = GraphOutcomes(
            self.requests,
            self._found,
            graph,
            self._call_classes,
            trace.endpoints,
            self._audit.size,
            self._audit.duration,
        )

    def analyze(self, depth: Depth) -> Analysis:
        analysis, found = super().analyze(depth), self._found
        assert analysis.requests is not None
        if self._fitted:
            found = describing.with_fit(found, self._fitted, self._verdicts)
            found = describing.with_gradient(found, self._fitted, self._gradient)
        if self._fitted and (headroom := analysis.requests.headroom):
            _, _, today, advised, _ = self._quick_search
            starts = describing.storm_starts(self._fitted, self._replayer, headroom)
            found = replace(found, storm_starts=starts, today=today.graph, advised=advised.graph)
        requests = describing.with_safety(analysis.requests, found, judge(self._findings))
        return replace(analysis, requests=requests, graph=found)

    def _fit(self) -> Fitted:
        fitted = fit_graph(self._graph, self._handling, self._history.stretches(), self._workers)
        self._findings += verdict.of_fit(fitted)
        return fitted

    def _tested(self, fitted: Fitted) -> Replayer:
        replayer = GraphReplayer(fitted, self._call_classes)
        self._verdicts = verdict.by_service(fitted, replayer)
        self._findings += verdict.of_replay(fitted, replayer, self._verdicts)
        return replayer

    @cached_property
    def _gradient(self) -> Gradient:
        fitted = self._fitted
        assert fitted is not None
        return differentiate(fitted.graph, fitted.handling, fitted.services, fitted.stretches.weight)

    def _with_fit(self, fitted: Fitted, replayer: Replayer | None) -> Requests:
        return replace(
            self.requests, settings=advice.by_name(fitted.policies, self._today, self._names, self._tuned)
        )

    @cached_property
    def _timeouts(self) -> np.ndarray:
        return self._naming.padded(self._handling.policies.edges["timeout"])

    @cached_property
    def _reference(self) -> np.ndarray:
        longest = self._naming.padded(self._handling.policies.longest, 1.0)
        return np.where(np.isnan(self._timeouts), longest, self._timeouts)

    @cached_property
    def _tuned(self) -> np.ndarray:
        """Each edge's place in `_names`. One that no replay waits for has none."""
        assert self._fitted is not None
        graph = self._fitted.graph
        waited = graph.per_edge(graph.waited_for) > 0
        return self._naming.padded(np.where(waited, waited.cumsum() - 1, -1), -1).astype(np.int64)

    @property
    def _names(self) -> list[str]:
        return [name for name, place in zip(self._graph.names, self._tuned, strict=False) if place >= 0]

    def _bounds(self, fitted: Fitted, goal: Goal) -> tuning.Bounds:
        graph, naming, count = fitted.graph, self._naming, self._naming.count
        calm = graph.first & (graph.attempts.ending == ANSWERED)
        usual, middle = quantiles(graph.edge[calm], graph.length[calm], count, 0.99, 0.5)
        usual = np.fmin(np.fmin(usual, 8 * middle), self._reference[:count])
        of_entries = self._deadlines(goal)
        low, high, deadline = asked.of_goal(
            naming.flags, goal, self._timeouts[:count], usual, naming.reached(of_entries)
        )
        deadline = naming.padded(deadline, np.inf)
        deadline[count : count + len(of_entries)] = of_entries

        def nested(timeouts: np.ndarray) -> np.ndarray:
            kept_unknown = np.isnan(self._timeouts) & (timeouts == self._reference)
            return naming.room(np.where(kept_unknown, np.inf, timeouts))

        denied = graph.log(graph.attempts.ending).mostly_denied(len(naming.aside))
        misfits = [name for name, each in self._verdicts.items() if each.level == "unsupported"]
        focus = [int(self._tuned[edge]) for edge in describing.ranked(fitted, self._gradient)]
        return tuning.Bounds(
            self._tuned,
            self._reference,
            naming.padded(usual, 1.0),
            naming.padded(low, 1.0),
            naming.padded(high, 1.0),
            deadline,
            goal.common,
            [name for name in focus if name >= 0],
            None if goal.common else nested,
            partial(naming.attempts_room, today=fitted.policies.edges["attempts"], misfits=misfits),
            most_attempts=np.where(denied, fitted.policies.edges["attempts"], np.inf),
        )

    def _deadlines(self, goal: Goal) -> np.ndarray:
        """Each entry's. Without one, it is the longest that any of its own calls may take today. Where no
        timeout shows, the slowest entry speaks for it, since a few quick answers say little of patience."""
        graph, visits = self._graph, self._graph.visits
        if goal.deadline is not None:
            return np.full(len(graph.entries[1]), number(goal.deadline, "--deadline", self._trace.name))
        longest, roots = np.zeros(len(graph.entries[1])), np.flatnonzero(visits.entry)
        np.maximum.at(longest, graph.entry_number[roots], (visits.end - visits.start)[roots])
        own = np.flatnonzero(visits.entry[graph.attempts.visit] & graph.waited_for)
        entry, edge = graph.entry_number[graph.attempts.visit[own]], graph.edge[own]
        allowed = tuning.longest_request(self._handling.policies, 0.0, np.ones(len(graph.names), bool))
        otherwise = max(1.5 * longest.max(), asked.PATIENCE)
        np.maximum.at(longest, entry, np.where(allowed[edge] > 0, allowed[edge], otherwise))
        return longest

    def _out_of_reach(self, fitted: Fitted, bounds: tuning.Bounds) -> Finding | None:
        log = fitted.traffic.log
        return out_of_reach(log.take(fitted.scoring.group[log.edge] >= 0), bounds.deadline)

    def _pools(self, fitted: Fitted) -> list[tuple[str | None, int | None]]:
        services = describing.with_fit(self._found, fitted, {}).services
        busiest = sorted(services, key=lambda name: -(services[name].busy or 0))[:_MOST_POOLS]
        pools = [
            not service.sliced and (service.ensemble is None or service.ensemble.workers_are_limit)
            for service in fitted.services.each
        ]
        return [
            (name, service.workers if is_pool and name in busiest else None)
            for (name, service), is_pool in zip(services.items(), pools, strict=True)
        ]

    def _servers(self, fitted: Fitted) -> np.ndarray:
        services, edges = self._found.services, self._found.edges
        replicas = [services[edges[name].callee].replicas for name in self._graph.names]
        return self._naming.padded(np.array(replicas), 1)

    def _operations(self, name: str) -> tuple[str, ...]:
        graph = self._graph
        asked_for = np.unique(graph.attempts.operation[graph.edge == graph.names.index(name)])
        return tuple(graph.spans.operations[operation] for operation in asked_for)

    def _open_questions(self, fitted: Fitted, of_advice: list[Doubt]) -> Iterable[str]:
        return (f"The traces cannot tell {doubt.value}." for doubt in of_advice)

    def _drawn(self) -> pictures.Course:
        return self._history.timeline.drawn(0.0, self._trace.clock)

    def _asked(self, change: Change) -> Settings:
        naming, retries = self._naming, change.retries
        settings = super()._asked(replace(change, retries=replace(retries, deadline=None)))
        each = {
            name: naming.padded(getattr(settings, name)) for name in ("timeout", "attempts", "wait", "hedge")
        }
        return settings._replace(
            **each,  # type: ignore[arg-type]
            scale=naming.padded(settings.scale, 1.0),
            deadline=naming.deadlines(retries.deadline),
        )

    def _stated(self) -> Parameters:
        per_node = zip(self._trace.nodes, self._naming.per_node(self._timeouts), strict=True)
        flagged = self._naming.per_node(self._given)
        stated = {node: value for (node, value), flag in zip(per_node, flagged, strict=True) if flag == value}
        return replace(self._parameters, timeout=stated)

    def _all_runs(
        self, choice: tuning.Choice, settings: list[Settings], deadline: np.ndarray
    ) -> list[Forecast]:
        return self._replayer.detailed_forecast(settings, deadline)

    def _notes(self) -> list[str]:
        return describing.of_stretches(self._fitted.stretches) if self._fitted else []


def _or_noted(given: np.ndarray, noted: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
    """Flags beat the trace's metadata."""
    return np.where(np.isnan(given), [noted.get(name, np.nan) for name in names], given)


def _between(trace: Trace, graph: Graph, setup: Setup) -> Graph:
    """The traces that start from --from to --to."""
    if not setup.since and setup.until is None:
        return graph
    opened = np.maximum(graph.visits.start[graph.root], 0)
    kept = (opened >= (setup.since or 0)) & (opened <= (np.inf if setup.until is None else setup.until))
    if not kept[graph.attempts.visit].any() or not kept[graph.visits.entry].any():
        raise InputError(trace.name, "no trace with a call starts between --from and --to")
    return Graph(graph.spans.trees(kept))
