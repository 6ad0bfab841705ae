"""What is amiss in a graph's settings, each with what it cost in the traces. None of it needs a replay."""

from collections.abc import Iterator

import numpy as np

from analyzer.requests.graph.calls import TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.system.parts import Cancels
from analyzer.results.graph import GraphFinding
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.spans import NONE, of

_NOTABLE = 0.005
"""The share of a service's time from which work for nobody is worth a word."""
_MOST_PATHS = 5


def find_faults(graph: Graph, handling: FailureHandling, most: np.ndarray) -> tuple[GraphFinding, ...]:
    """`most` is each edge's most attempts."""
    return (
        *_inversions(graph, handling, most),
        *_multiplied(graph, most),
        *_dead_work(graph),
        *_idle_timers(graph, handling),
    )


def _inversions(graph: Graph, handling: FailureHandling, most: np.ndarray) -> Iterator[GraphFinding]:
    policies, names = handling.policies.edges, graph.names
    timeout, wait = (
        policies["timeout"],
        np.nan_to_num(policies["wait"] * (1 - np.nan_to_num(policies["jitter"]) / 2)),
    )
    needs = most * timeout + (most - 1) * wait
    outlived = np.flatnonzero(graph.attempts.end > (graph.left - graph.notice)[graph.attempts.visit])
    for outer, inner in zip(*graph.nested, strict=True):
        if timeout[outer] < needs[inner]:
            cost = int(
                np.count_nonzero(
                    (graph.edge[outlived] == inner) & (graph.edge[graph.asked[outlived]] == outer)
                )
            )
            fate = "were cut off" if handling.cancels[graph.caller[inner]] == Cancels.RUNNING else "ran on"
            text = (
                f"{names[outer]} gives up after {show_duration(timeout[outer])}, but {names[inner]} may need "
                f"{show_duration(needs[inner])} for its {plural(most[inner], 'attempt')}. "
                f"{cost:,} of its attempts {fate} after the outer caller had left."
            )
            yield GraphFinding(
                "outer_timeout_too_short", (names[outer], names[inner]), cost, "attempts", text
            )


def _multiplied(graph: Graph, most: np.ndarray) -> Iterator[GraphFinding]:
    """For each edge that retries, the recorded path to it along which attempts multiply the most."""
    product, retrying = most[graph.edge].astype(float), (most[graph.edge] > 1).astype(np.int64)
    above = graph.asked.copy()
    going = np.flatnonzero(above != NONE)
    while len(going):
        up = above[going]
        product[going], retrying[going] = (
            np.minimum(product[going] * product[up], 1e18),
            retrying[going] + retrying[up],
        )
        above[going] = above[up]
        going = going[above[going] != NONE]
    ends = np.flatnonzero((retrying > 1) & (most[graph.edge] > 1))
    best = np.full(len(graph.names), NONE)
    order = ends[np.argsort(product[ends], kind="stable")]
    best[graph.edge[order]] = order
    told: list[list[int]] = []
    for end in sorted(best[best != NONE], key=lambda attempt: -product[attempt]):
        path, attempt = list[int](), end
        while attempt != NONE:
            path, attempt = [int(graph.edge[attempt]), *path], graph.asked[attempt]
        if len(told) < _MOST_PATHS and not any(other[: len(path)] == path for other in told):
            told.append(path)
            worst = int(np.bincount(graph.root[graph.attempts.visit[graph.edge == path[-1]]]).max())
            edges = [edge for edge in path if most[edge] > 1]
            text = (
                f"Retries multiply from {graph.names[edges[0]]} to {graph.names[edges[-1]]}: "
                f"{' x '.join(str(most[edge]) for edge in edges[:12])} allows {product[end]:,.0f} "
                "attempts for one call. "
                f"One request made {worst:,} over the last edge."
            )
            yield GraphFinding(
                "retries_multiply", tuple(graph.names[edge] for edge in edges), worst, "attempts", text
            )


def _dead_work(graph: Graph) -> Iterator[GraphFinding]:
    """Work is for nobody once any caller above it has left."""
    visits, left = graph.visits, graph.left.copy()
    above = of(np.where(graph.waited_for, graph.attempts.visit, NONE), visits.attempt, NONE)
    while len(going := np.flatnonzero(above != NONE)):
        left[going], above[going] = np.minimum(left[going], left[above[going]]), above[above[going]]
    dead = np.maximum(visits.end - np.maximum(visits.start, left + graph.notice), 0)
    spent = np.bincount(graph.service, visits.end - visits.start, len(graph.spans.services))
    seconds = graph.per_edge(graph.served != NONE, dead[graph.served])
    for edge in np.argsort(-seconds, kind="stable"):
        if seconds[edge] > _NOTABLE * (total := spent[graph.callee[edge]]):
            text = (
                f"{graph.spans.services[graph.callee[edge]]} spent {show_duration(seconds[edge])}, "
                f"{show_percent(seconds[edge] / total)} of its spans' time, on calls over "
                f"{graph.names[edge]} that "
                "nobody waited for any more."
            )
            yield GraphFinding("dead_work", (graph.names[edge],), float(seconds[edge]), "seconds", text)


def _idle_timers(graph: Graph, handling: FailureHandling) -> Iterator[GraphFinding]:
    timeout, names = handling.policies.edges["timeout"], graph.names
    fired, longest = graph.per_edge(handling.ending == TIMED_OUT), np.zeros(len(names))
    np.maximum.at(longest, graph.edge, graph.length)
    outer = np.zeros(len(names))
    np.maximum.at(outer, graph.nested[1], np.nan_to_num(timeout[graph.nested[0]], nan=np.inf))
    cut_off = graph.per_edge(handling.with_caller)
    for edge in np.flatnonzero((fired == 0) & ((timeout > 0) | (cut_off > 0))):
        if cut_off[edge]:
            why = f"its caller's deadline came first, {plural(int(cut_off[edge]), 'time')}"
        elif 0 < outer[edge] <= timeout[edge]:
            why = f"its caller gives up after {show_duration(outer[edge])} anyway"
        else:
            why = f"its longest attempt took {show_duration(longest[edge])}"
        text = f"The timeout of {names[edge]} never fired: {why}."
        yield GraphFinding("timeout_never_binds", (names[edge],), float(longest[edge]), "seconds", text)
    bare = np.flatnonzero(np.isnan(timeout) & (cut_off == 0) & (graph.per_edge(graph.waited_for) > 0))
    if len(bare := bare[np.argsort(-longest[bare], kind="stable")]):
        others = f" and {plural(len(bare) - 1, 'more edge')}" * (len(bare) > 1)
        text = (
            f"No timeout shows on {names[bare[0]]}{others}, where an attempt took up to "
            f"{show_duration(longest[bare[0]])}. "
            "If there is one, state it with --timeout; if not, a callee that hangs holds its callers "
            "for good."
        )
        yield GraphFinding(
            "no_timeout", tuple(names[edge] for edge in bare), float(longest[bare[0]]), "seconds", text
        )
