"""Turns a graph's forecasts into results: end to end, for each entry and edge, and over the calls of all
edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from analyzer.requests.calls.log import Edges
from analyzer.requests.engine.state import REQUEST
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.fitted import FittedGraph
from analyzer.requests.graph.naming import GraphNaming
from analyzer.requests.predict.measures import ATTEMPTS, TIMEOUTS, Measures, Scoring, measure
from analyzer.requests.predict.outcomes import Outcomes, column, exactly, overall
from analyzer.requests.predict.ranges import Ranges
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.samples import Choices
from analyzer.requests.system.settings import Settings
from analyzer.results import end_to_end
from analyzer.results.base import Interval, number
from analyzer.results.graph import CallGraph, EdgeOutcome, EntryOutcome, GraphOutcome
from analyzer.results.prediction import Outcome
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.jit import kernel
from analyzer.support.threads import parallel_map
from analyzer.trace.spans import Visibility
from analyzer.trace.trace import Trace, renumbering


class CallClasses:
    """The classes of call in the traces. Each is a pair of an edge and an operation."""

    def __init__(self, trace: Trace, graph: Graph, naming: GraphNaming) -> None:
        self._operations = len(graph.spans.operations)
        keys = graph.edge * self._operations + graph.attempts.operation
        self._keys = np.unique(keys[graph.attempts.shown != Visibility.ASSUMED])
        self.edge, operation = np.divmod(self._keys, self._operations)
        endpoint = renumbering(graph.spans.operations, trace.endpoints)[operation]
        self.edges = Edges(naming.node[self.edge], endpoint)
        """Each class as a client and an endpoint of the trace."""

    def calls(self, attempts: np.ndarray) -> np.ndarray:
        """Return the calls that a run's attempts make up, as `REQUEST` records whose edge is their class."""
        calls = np.zeros(len(attempts), REQUEST)
        count = _gather_calls(attempts, self._classes(attempts["edge"], attempts["operation"]), calls)
        return calls[:count]

    def valid_shares(self, graph: Graph) -> np.ndarray:
        """Return for each class the share of its answers in the fitted graph that are no client errors."""
        call_class = self._classes(graph.edge, graph.attempts.operation)
        log = graph.log(graph.attempts.ending)._replace(edge=call_class)
        return log.take(call_class >= 0).valid_shares(len(self.edge))

    def _classes(self, edge: np.ndarray, operation: np.ndarray) -> np.ndarray:
        """Return the class of each pair, or -1 if the traces do not have it."""
        keys = edge.astype(np.int64) * self._operations + operation
        index = self._keys.searchsorted(keys)
        return np.where(np.r_[self._keys, -1][index] == keys, index, -1)


@kernel
def _gather_calls(attempts: np.ndarray, call_class: np.ndarray, calls: np.ndarray) -> int:
    """Add each attempt that has a class to its call in `calls`, and return the number of calls."""
    call_of = np.empty(len(attempts), np.int64)
    count = 0
    for index in range(len(attempts)):
        attempt = attempts[index]
        if call_class[index] < 0:
            continue
        if attempt.previous < 0:
            call_of[index] = count
            calls[count].opened = attempt.start
            calls[count].edge = call_class[index]
            calls[count].ending = CANCELLED
            count += 1
        else:
            call_of[index] = call_of[attempt.previous]
        call = calls[call_of[index]]
        if call.ending != ANSWERED:
            call.end = attempt.end
            call.ending = attempt.ending
        call.attempts += 1
        call.timeouts += attempt.ending == TIMED_OUT
        call.failures += attempt.ending == FAILED
    return count


@dataclass(frozen=True)
class GraphForecast(Forecast):
    calls: Forecast
    """The same runs, measured with the calls of all edges as the requests."""
    settings: Settings


class GraphReplayer(Replayer):
    def __init__(self, fitted: FittedGraph, call_classes: CallClasses) -> None:
        super().__init__(fitted)
        self._call_classes = call_classes
        self._call_scoring = Scoring(
            duration=fitted.scoring.duration,
            group=call_classes.edges.endpoint + 1,
            weights=fitted.scoring.weights,
            valid=call_classes.valid_shares(fitted.graph),
        )

    def detailed_forecast(
        self, settings: Sequence[Settings], deadline: np.ndarray | None = None, share: float = 1.0
    ) -> list[Forecast]:
        def replay(number: int) -> list[tuple[Measures, Measures, Choices]]:
            return [self._measure_twice(number, candidate, deadline) for candidate in settings]

        by_run = list(parallel_map(replay, range(self.runs_for(share))))
        forecasts: list[Forecast] = []
        for candidate, runs in zip(settings, zip(*by_run, strict=True), strict=True):
            requests, calls, choices = zip(*runs, strict=True)
            forecasts.append(
                GraphForecast(requests, choices, calls=Forecast(calls, choices), settings=candidate)
            )
        return forecasts

    def _measure_twice(
        self, number: int, settings: Settings, deadline: np.ndarray | None
    ) -> tuple[Measures, Measures, Choices]:
        """Return one run's measures end to end, its measures over all calls, and its draws."""
        run, choices = self.run(number, settings, record=True)
        requests = measure(run.requests, self.model.scoring, deadline)._replace(inner=run.edges)
        calls = measure(self._call_classes.calls(run.attempts), self._call_scoring)
        return requests, calls._replace(storm=requests.storm), choices


class GraphOutcomes(Outcomes):
    def __init__(
        self,
        whole: Requests,
        *,
        measured: CallGraph,
        graph: Graph,
        call_classes: CallClasses,
        endpoints: Sequence[str],
        size: np.ndarray,
        duration: float,
    ) -> None:
        super().__init__(whole, call_classes.edges, endpoints, size, duration)
        self._measured = measured
        self._graph = graph
        self._call_classes = call_classes

    def observed(self, storm: float, within_deadline: float | None = None) -> Outcome:
        measured = self._measured
        graph = GraphOutcome(
            success=exactly(measured.success),
            p99=exactly(measured.p99),
            storm=storm,
            within_deadline=None if within_deadline is None else exactly(within_deadline),
            entries={
                name: EntryOutcome(exactly(entry.success), exactly(entry.p99))
                for name, entry in measured.entries.items()
            },
            edges={
                name: EdgeOutcome(
                    attempts=exactly(edge.attempts),
                    timeouts=exactly(edge.timeouts),
                    success=exactly(edge.success),
                    timeout=edge.timeout,
                    most_attempts=edge.most_attempts,
                )
                for name, edge in measured.edges.items()
            },
        )
        return replace(super().observed(storm, within_deadline), graph=graph)

    def end_to_end(self, ranges: Ranges, forecast: Forecast) -> RequestsOutcome:
        return overall(ranges, forecast, end_to_end.of_log(self._whole, self._measured))

    def predicted(self, ranges: Ranges, forecast: Forecast) -> Outcome:
        assert isinstance(forecast, GraphForecast)
        assert isinstance(ranges.today, GraphForecast)
        call_ranges = Ranges(ranges.replayer, ranges.today.calls)
        total = self.end_to_end(ranges, forecast)
        graph = GraphOutcome(
            success=total.success,
            p99=total.p99,
            storm=total.storm,
            within_deadline=total.within_deadline,
            entries=self._entry_outcomes(ranges, forecast),
            edges=self._edge_outcomes(call_ranges, forecast),
        )
        outcome = super().predicted(call_ranges, forecast.calls)
        requests = outcome.requests and replace(outcome.requests, within_deadline=graph.within_deadline)
        return replace(outcome, requests=requests, graph=graph)

    def _sampled_timeouts(self, ranges: Ranges) -> np.ndarray:
        """Return NaN for each client, since only the entries of sampled traces are filled in."""
        return np.full(len(self._size), np.nan)

    def _entry_outcomes(self, ranges: Ranges, forecast: Forecast) -> dict[str, EntryOutcome]:
        """Return the outcome of each entry that the replays reached."""
        names = self._graph.entries.names
        entry_of_edge = ranges.replayer.model.scoring.group
        entries = [self._measured.entries[name] for name in names]
        successes = ranges.shares(
            forecast,
            lambda runs: runs.answered(entry_of_edge, len(names)),
            column(entries, "success"),
            column(entries, "count"),
        )
        p99s = ranges.p99s(forecast, lambda runs: runs.column("group_p99"), column(entries, "p99"))
        return {
            name: EntryOutcome(success, p99)
            for name, success, p99 in zip(names, successes, p99s, strict=True)
            if not (np.isnan(success.value) or np.isnan(p99.value))
        }

    def _edge_outcomes(self, ranges: Ranges, forecast: GraphForecast) -> dict[str, EdgeOutcome]:
        """Return the outcome of each edge that the replays reached."""
        names = self._graph.names
        edge_of_class = self._call_classes.edge
        edges = [self._measured.edges[name] for name in names]

        def counts(row: int, field: str) -> Sequence[Interval]:
            # Sampled traces count only what was kept, but predictions are for the whole traffic.
            observed = np.nan if self._whole.sample_rate else column(edges, field)
            return ranges.amounts(
                forecast.calls, lambda runs: runs.counts(row, edge_of_class, len(names)), observed
            )

        successes = ranges.shares(
            forecast.calls,
            lambda runs: runs.answered(edge_of_class, len(names)),
            column(edges, "success"),
            column(edges, "calls"),
        )
        attempts = counts(ATTEMPTS, "attempts")
        timeouts = counts(TIMEOUTS, "timeouts")
        policies = ranges.replayer.model.policies
        timeout = policies.timeouts(forecast.settings)
        most_attempts = policies.attempts(forecast.settings)
        return {
            name: EdgeOutcome(
                attempts=attempts[edge],
                timeouts=timeouts[edge],
                success=successes[edge],
                timeout=number(timeout[edge]),
                most_attempts=most_attempts[edge],
            )
            for edge, name in enumerate(names)
            if not np.isnan(successes[edge].value)
        }
