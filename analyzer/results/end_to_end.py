"""Presents a call graph as its users see it, in the form of a single hop.

The requests are those that start traces, and the endpoints are the entries. Reports, limits and config all
use this view.
"""

from dataclasses import replace

from analyzer.results.graph import CallGraph, Edge, Entry, GraphOutcome
from analyzer.results.prediction import Outcome
from analyzer.results.requests import Endpoint, EndpointOutcome, Requests, RequestsOutcome


def as_endpoint(part: Entry | Edge) -> Endpoint:
    count = part.calls if isinstance(part, Edge) else part.count
    names = ("attempts", "timeouts", "failures", "client_errors", "success", "median", "p99")
    return Endpoint(
        **{name: getattr(part, name) for name in names},
        count=count,
        attempts_per_request=part.attempts / count if count else None,
        answered_median=None,
        aside=None,
    )


def of_log(requests: Requests, graph: CallGraph | None) -> Requests:
    """Return the requests end to end. Their attempts, timeouts and failures stay those of all edges."""
    if graph is None:
        return requests
    advice = requests.advice
    if advice and graph.today and graph.advised:
        advice = replace(
            advice,
            today=_merged(advice.today, graph.today),
            predicted=_merged(advice.predicted, graph.advised),
        )
    return replace(
        requests,
        **{name: getattr(graph, name) for name in ("count", "client_errors", "success", "median", "p99")},
        answered_median=graph.median,
        per_node={},
        endpoints={name: as_endpoint(entry) for name, entry in graph.entries.items()},
        ordinary=None,
        advice=advice,
    )


def of_outcome(outcome: Outcome | None) -> RequestsOutcome | None:
    """Return the outcome of the requests, end to end if they cross a call graph."""
    if outcome and outcome.requests and outcome.graph:
        return _merged(outcome.requests, outcome.graph)
    return outcome.requests if outcome else None


def _merged(calls: RequestsOutcome, graph: GraphOutcome) -> RequestsOutcome:
    return replace(
        calls,
        **{name: getattr(graph, name) for name in ("success", "p99", "storm", "within_deadline")},
        success_per_node=(),
        endpoints={name: EndpointOutcome(entry.success, entry.p99) for name, entry in graph.entries.items()},
    )
