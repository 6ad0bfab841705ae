"""Forecasts for a graph as results: end to end, for each entry and edge, and over the calls of all edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from analyzer.requests.calls.log import Edges
from analyzer.requests.engine.state import REQUEST
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.fitted import Fitted
from analyzer.requests.graph.naming import GraphNaming
from analyzer.requests.predict.measures import ATTEMPTS, TIMEOUTS, Measures, Scoring, measure
from analyzer.requests.predict.outcomes import Outcomes, column, exactly, overall
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Choices, Forecast, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.results import end_to_end
from analyzer.results.base import number
from analyzer.results.graph import CallGraph, EdgeOutcome, EntryOutcome, GraphOutcome
from analyzer.results.prediction import Outcome
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.jit import kernel
from analyzer.support.threads import parallel_map
from analyzer.trace.spans import Shown
from analyzer.trace.trace import Trace, renumbering


class CallClasses:
    """Each pair of an edge and an operation that the traces have."""

    def __init__(self, trace: Trace, graph: Graph, naming: GraphNaming) -> None:
        operations = len(graph.spans.operations)
        self._operations, keys = operations, graph.edge * operations + graph.attempts.operation
        self._keys = np.unique(keys[graph.attempts.shown != Shown.ASSUMED])
        self.edge, operation = np.divmod(self._keys, operations)
        endpoint = renumbering(graph.spans.operations, trace.endpoints)[operation]
        self.edges = Edges(naming.node[self.edge], endpoint)

    def calls(self, rows: np.ndarray) -> np.ndarray:
        """Of a run's attempts, as `REQUEST` records whose edge is their class."""
        calls = np.zeros(len(rows), REQUEST)
        return calls[: _gather(rows, self._classes(rows["edge"], rows["operation"]), calls)]

    def valid_shares(self, graph: Graph) -> np.ndarray:
        """For each class, the share of its answers in the fitted graph that are no client errors."""
        log = graph.log(graph.attempts.ending)._replace(
            edge=self._classes(graph.edge, graph.attempts.operation)
        )
        return log.take(log.edge >= 0).valid_shares(len(self.edge))

    def _classes(self, edge: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """The class of each pair, or -1 if the traces do not have it."""
        keys = edge.astype(np.int64) * self._operations + operation
        place = self._keys.searchsorted(keys)
        return np.where(np.r_[self._keys, -1][place] == keys, place, -1)


@kernel
def _gather(rows: np.ndarray, call_class: np.ndarray, calls: np.ndarray) -> int:
    place, count = np.empty(len(rows), np.int64), 0
    for at in range(len(rows)):
        row = rows[at]
        if call_class[at] < 0:
            continue
        if row.previous < 0:
            place[at], calls[count].opened, calls[count].edge = count, row.start, call_class[at]
            calls[count].ending, count = CANCELLED, count + 1
        else:
            place[at] = place[row.previous]
        call = calls[place[at]]
        if call.ending != ANSWERED:
            call.end, call.ending = row.end, row.ending
        call.attempts += 1
        call.timeouts += row.ending == TIMED_OUT
        call.failures += row.ending == FAILED
    return count


@dataclass(frozen=True)
class GraphForecast(Forecast):
    calls: Forecast
    """The same runs, in which the calls of all edges are the requests."""
    settings: Settings


class GraphReplayer(Replayer):
    def __init__(self, fitted: Fitted, call_classes: CallClasses) -> None:
        super().__init__(fitted)
        self._call_classes = call_classes
        self._of_calls = Scoring(
            fitted.scoring.duration,
            call_classes.edges.endpoint + 1,
            fitted.scoring.weights,
            call_classes.valid_shares(fitted.graph),
        )

    def detailed_forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        def both(place: int, each: Settings) -> tuple[Measures, Measures, Choices]:
            run, choices = self.run(place, each, record=True)
            ends = measure(run.requests, self.model.scoring, deadline)._replace(inner=run.edges)
            calls = measure(self._call_classes.calls(run.attempts), self._of_calls)
            return ends, calls._replace(storm=ends.storm), choices

        places = range(self.runs_for(share))
        done = list(parallel_map(lambda place: [both(place, each) for each in settings], places))
        found: list[Forecast] = []
        for each, runs in zip(settings, zip(*done, strict=True), strict=True):
            ends, calls, choices = zip(*runs, strict=True)
            found.append(GraphForecast(ends, choices, Forecast(calls, choices), each))
        return found


class GraphOutcomes(Outcomes):
    def __init__(
        self,
        whole: Requests,
        found: CallGraph,
        graph: Graph,
        call_classes: CallClasses,
        endpoints: Sequence[str],
        *more: Any,
    ) -> None:
        super().__init__(whole, call_classes.edges, endpoints, *more)
        self._found, self._graph, self._call_classes = found, graph, call_classes

    def observed(self, storm: float, within_deadline: float | None = None) -> Outcome:
        found = self._found
        graph = GraphOutcome(
            success=exactly(found.success),
            p99=exactly(found.p99),
            storm=storm,
            within_deadline=None if within_deadline is None else exactly(within_deadline),
            entries={
                name: EntryOutcome(exactly(entry.success), exactly(entry.p99))
                for name, entry in found.entries.items()
            },
            edges={
                name: EdgeOutcome(
                    exactly(edge.attempts),
                    exactly(edge.timeouts),
                    exactly(edge.success),
                    edge.timeout,
                    edge.most_attempts,
                )
                for name, edge in found.edges.items()
            },
        )
        return replace(super().observed(storm, within_deadline), graph=graph)

    def end_to_end(self, ranges: Ranges, forecast: Forecast) -> RequestsOutcome:
        return overall(ranges, forecast, end_to_end.of_log(self._whole, self._found))

    def predicted(self, ranges: Ranges, forecast: Forecast) -> Outcome:
        assert isinstance(forecast, GraphForecast)
        assert isinstance(ranges.today, GraphForecast)
        of_calls = Ranges(ranges.replayer, ranges.today.calls)
        total = self.end_to_end(ranges, forecast)
        graph = GraphOutcome(
            success=total.success,
            p99=total.p99,
            storm=total.storm,
            within_deadline=total.within_deadline,
            entries=self._entries(ranges, forecast),
            edges=self._per_edge(of_calls, forecast),
        )
        outcome = super().predicted(of_calls, forecast.calls)
        requests = outcome.requests and replace(outcome.requests, within_deadline=graph.within_deadline)
        return replace(outcome, requests=requests, graph=graph)

    def _sampled_timeouts(self, ranges: Ranges) -> np.ndarray:
        """Unknown, since only the entries of a sample are filled in."""
        return np.full(len(self._size), np.nan)

    def _entries(self, ranges: Ranges, forecast: Forecast) -> dict[str, EntryOutcome]:
        names, group = self._graph.entries[1], ranges.replayer.model.scoring.group
        each = [self._found.entries[name] for name in names]
        success = ranges.shares(
            forecast,
            lambda runs: runs.answered(group, len(names)),
            column(each, "success"),
            column(each, "count"),
        )
        p99 = ranges.p99s(forecast, lambda runs: runs.column("group_p99"), column(each, "p99"))
        return {
            name: EntryOutcome(share, slow)
            for name, share, slow in zip(names, success, p99, strict=True)
            if share.value + slow.value >= 0
        }

    def _per_edge(self, ranges: Ranges, forecast: GraphForecast) -> dict[str, EdgeOutcome]:
        names, edge, policies = self._graph.names, self._call_classes.edge, ranges.replayer.model.policies
        each, count = [self._found.edges[name] for name in names], len(names)
        success = ranges.shares(
            forecast.calls,
            lambda runs: runs.answered(edge, count),
            column(each, "success"),
            column(each, "calls"),
        )

        def amounts(row: int, name: str) -> Any:
            # In a sample the counts are of what was kept, and predictions of the whole traffic.
            real = np.nan if self._whole.sample_rate else column(each, name)
            return ranges.amounts(forecast.calls, lambda runs: runs.counts(row, edge, count), real)

        found = zip(
            amounts(ATTEMPTS, "attempts"),
            amounts(TIMEOUTS, "timeouts"),
            success,
            map(number, policies.timeouts(forecast.settings)),
            policies.attempts(forecast.settings),
            strict=False,
        )
        return {name: EdgeOutcome(*row) for name, row in zip(names, found, strict=True) if row[2].value >= 0}
