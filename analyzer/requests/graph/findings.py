"""Faults in a call graph's settings, each with what it cost in the traces. None of this needs a replay."""

from collections.abc import Iterator

import numpy as np

from analyzer.requests.graph.calls import TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.system.parts import Cancels
from analyzer.results.graph import GraphFinding
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.spans import NONE, linked_values

_LEAST_DEAD_WORK = 0.005
"""Work for callers that have left is reported from this share of a service's time on."""
_MOST_PATHS = 5
_MOST_FACTORS = 12
"""A finding spells out this many factors of a product of attempts."""
_LARGEST_PRODUCT = 1e18


def find_faults(graph: Graph, handling: FailureHandling) -> tuple[GraphFinding, ...]:
    return (
        *_outer_timeouts_too_short(graph, handling),
        *_multiplying_retries(graph, handling.policies.edges["attempts"]),
        *_dead_work(graph),
        *_timeouts_that_never_fired(graph, handling),
        *_missing_timeouts(graph, handling),
    )


def _outer_timeouts_too_short(graph: Graph, handling: FailureHandling) -> Iterator[GraphFinding]:
    policies = handling.policies.edges
    names = graph.names
    timeout = policies["timeout"]
    attempts = policies["attempts"]
    mean_wait = np.nan_to_num(policies["wait"] * (1 - np.nan_to_num(policies["jitter"]) / 2))
    longest_call = attempts * timeout + (attempts - 1) * mean_wait
    outlived_caller = graph.attempts.end > (graph.caller_left - graph.reaction_time)[graph.attempts.visit]
    inner_edge = graph.edge[outlived_caller]
    outer_edge = graph.edge[graph.outer[outlived_caller]]
    for outer, inner in zip(*graph.nested, strict=True):
        if not timeout[outer] < longest_call[inner]:
            continue
        cost = int(np.count_nonzero((inner_edge == inner) & (outer_edge == outer)))
        fate = "were cut off" if handling.cancels[graph.caller[inner]] == Cancels.RUNNING else "kept running"
        text = (
            f"{names[outer]} gives up after {show_duration(timeout[outer])}, but {names[inner]} may need "
            f"{show_duration(longest_call[inner])} for its {plural(attempts[inner], 'attempt')}. Of the "
            f"attempts over {names[inner]}, {cost:,} {fate} after the outer call had given up."
        )
        yield GraphFinding("outer_timeout_too_short", (names[outer], names[inner]), cost, "attempts", text)


def _multiplying_retries(graph: Graph, attempts: np.ndarray) -> Iterator[GraphFinding]:
    """Yield for each edge that retries the recorded path to it along which attempts multiply the most."""
    product, retrying_edges = _products_from_root(graph, attempts)
    multiplied = np.flatnonzero((retrying_edges > 1) & (attempts[graph.edge] > 1))
    multiplied = multiplied[np.argsort(product[multiplied], kind="stable")]
    worst_of_edge = np.full(len(graph.names), NONE)
    worst_of_edge[graph.edge[multiplied]] = multiplied
    reported: list[list[int]] = []
    for attempt in sorted(worst_of_edge[worst_of_edge != NONE], key=lambda attempt: -product[attempt]):
        path = _path_to(graph, attempt)
        if any(other[: len(path)] == path for other in reported):
            continue
        reported.append(path)
        most_in_a_trace = int(np.bincount(graph.root[graph.attempts.visit[graph.edge == path[-1]]]).max())
        retrying = [edge for edge in path if attempts[edge] > 1]
        names = tuple(graph.names[edge] for edge in retrying)
        factors = " x ".join(str(attempts[edge]) for edge in retrying[:_MOST_FACTORS])
        text = (
            f"Retries multiply from {names[0]} to {names[-1]}: {factors} allows {product[attempt]:,.0f} "
            f"attempts for one call. The worst request made {plural(most_in_a_trace, 'attempt')} over "
            f"{names[-1]}."
        )
        yield GraphFinding("retries_multiply", names, most_in_a_trace, "attempts", text)
        if len(reported) == _MOST_PATHS:
            return


def _products_from_root(graph: Graph, attempts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each attempt the product of the `attempts` allowed along its path, and how many of the
    path's edges retry. Each round doubles the length of path that is covered."""
    product = attempts[graph.edge].astype(float)
    retrying_edges = (attempts[graph.edge] > 1).astype(np.int64)
    above = graph.outer.copy()
    unfinished = np.flatnonzero(above != NONE)
    while len(unfinished):
        outer = above[unfinished]
        product[unfinished] = np.minimum(product[unfinished] * product[outer], _LARGEST_PRODUCT)
        retrying_edges[unfinished] += retrying_edges[outer]
        above[unfinished] = above[outer]
        unfinished = unfinished[above[unfinished] != NONE]
    return product, retrying_edges


def _path_to(graph: Graph, attempt: int) -> list[int]:
    """Return the edges from the top of the trace down to this attempt's."""
    path = []
    while attempt != NONE:
        path.append(int(graph.edge[attempt]))
        attempt = graph.outer[attempt]
    return path[::-1]


def _dead_work(graph: Graph) -> Iterator[GraphFinding]:
    """Yield the edges whose callee spent a notable time working after any caller above it had left."""
    visits = graph.visits
    abandoned_at = graph.caller_left.copy()
    above = linked_values(np.where(graph.waited_for, graph.attempts.visit, NONE), visits.attempt, NONE)
    while len(unfinished := np.flatnonzero(above != NONE)):
        outer = above[unfinished]
        abandoned_at[unfinished] = np.minimum(abandoned_at[unfinished], abandoned_at[outer])
        above[unfinished] = above[outer]
    dead_time = np.maximum(visits.end - np.maximum(visits.start, abandoned_at + graph.reaction_time), 0)
    seconds = graph.per_edge(graph.served_by != NONE, dead_time[graph.served_by])
    span_time = np.bincount(graph.service, visits.end - visits.start, len(graph.spans.services))
    for edge in np.argsort(-seconds, kind="stable"):
        callee = graph.callee[edge]
        if seconds[edge] > _LEAST_DEAD_WORK * span_time[callee]:
            text = (
                f"{graph.spans.services[callee]} spent {show_duration(seconds[edge])}, "
                f"{show_percent(seconds[edge] / span_time[callee])} of its spans' time, on calls over "
                f"{graph.names[edge]} that nobody waited for any more."
            )
            yield GraphFinding("dead_work", (graph.names[edge],), float(seconds[edge]), "seconds", text)


def _longest_attempts(graph: Graph) -> np.ndarray:
    longest = np.zeros(len(graph.names))
    np.maximum.at(longest, graph.edge, graph.length)
    return longest


def _timeouts_that_never_fired(graph: Graph, handling: FailureHandling) -> Iterator[GraphFinding]:
    timeout = handling.policies.edges["timeout"]
    longest = _longest_attempts(graph)
    fired = graph.per_edge(handling.ending == TIMED_OUT)
    cut_off = graph.per_edge(handling.with_caller)
    outer, inner = graph.nested
    outer_timeout = np.zeros(len(graph.names))
    np.maximum.at(outer_timeout, inner, np.nan_to_num(timeout[outer], nan=np.inf))
    for edge in np.flatnonzero((fired == 0) & ((timeout > 0) | (cut_off > 0))):
        if cut_off[edge]:
            why = f"its caller's deadline came first, {plural(int(cut_off[edge]), 'time')}"
        elif 0 < outer_timeout[edge] <= timeout[edge]:
            why = f"its caller gives up after {show_duration(outer_timeout[edge])} anyway"
        else:
            why = f"its longest attempt took {show_duration(longest[edge])}"
        text = f"The timeout of {graph.names[edge]} never fired: {why}."
        yield GraphFinding("timeout_never_binds", (graph.names[edge],), float(longest[edge]), "seconds", text)


def _missing_timeouts(graph: Graph, handling: FailureHandling) -> Iterator[GraphFinding]:
    """Yield one finding for all the edges on which neither a timeout nor a deadline shows."""
    longest = _longest_attempts(graph)
    is_awaited = graph.per_edge(graph.waited_for) > 0
    never_cut_off = graph.per_edge(handling.with_caller) == 0
    edges = np.flatnonzero(np.isnan(handling.policies.edges["timeout"]) & never_cut_off & is_awaited)
    if not len(edges):
        return
    names = tuple(graph.names[edge] for edge in edges[np.argsort(-longest[edges], kind="stable")])
    slowest = float(longest[edges].max())
    others = f" and {plural(len(names) - 1, 'more edge')}" if len(names) > 1 else ""
    text = (
        f"No timeout shows on {names[0]}{others}, where an attempt took up to {show_duration(slowest)}. If "
        "there is one, state it with --timeout. If not, a service that hangs will block its callers forever."
    )
    yield GraphFinding("no_timeout", names, slowest, "seconds", text)
