"""The names of a graph's edges, and the limits that their nesting puts on advice.

A replay has the graph's edges, and then one more for each source of work.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from analyzer.common.flag_values import per_name
from analyzer.requests.asked import Names
from analyzer.requests.graph.calls import Graph
from analyzer.requests.predict.space import rounded
from analyzer.support.parameters import PerNode
from analyzer.trace.spans import NONE
from analyzer.trace.trace import Trace, renumbering

_INNER_SHARE = 0.95
"""Advice keeps an inner timeout within this share of the one around it."""
_MOST_MULTIPLIED = 4
"""Advice adds no attempt that would let one request make more than this many at the end of a chain."""


class GraphNaming:
    def __init__(self, trace: Trace, graph: Graph) -> None:
        self._graph = graph
        self._nodes = len(trace.nodes)
        services = graph.spans.services
        sources = len(graph.sources.operations)
        self.count = len(graph.names)
        """The number of the graph's edges."""
        self.node = renumbering(services, trace.nodes)[graph.caller]
        """For each of the graph's edges, its caller among the trace's nodes. Negative if it has no row
        there."""
        self.aside = np.arange(self.count + sources) >= self.count
        names = [(services[caller], name) for caller, name in zip(graph.caller, graph.names, strict=True)]
        self.flags = Names(trace.name, names, "edge or calling service", services)
        self.endpoints = self.flags._replace(edges=[*((name,) for name in graph.names), *[()] * sources])

    def per_node(self, values: np.ndarray) -> np.ndarray:
        """Return for each caller the greatest value of its edges."""
        greatest = np.full(self._nodes + 1, np.nan)  # The last one takes the callers that are no node.
        np.fmax.at(greatest, self.node, values[: self.count])
        return greatest[:-1]

    def padded(self, values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
        """Return the values of the first edges of a replay, with `otherwise` for the rest."""
        return np.r_[values, np.full(len(self.aside) - len(values), otherwise)]

    def deadlines(self, given: PerNode) -> np.ndarray:
        """Return the deadline of each of a replay's edges. One that is given without a name is the
        entries'."""
        source = self.flags.source
        entries = [(name,) for name in self._graph.entries.names]
        named = dict(given) if isinstance(given, Mapping) else {"*": given}
        for_all_entries = per_name(named.pop("*", None), "--deadline", entries, source)
        deadlines = per_name(named, "--deadline", [*self.flags.edges, *entries], source, "edge or entry")
        of_entries = deadlines[self.count :]
        deadlines[self.count :] = np.where(np.isnan(of_entries), for_all_entries, of_entries)
        return self.padded(deadlines)

    @cached_property
    def _nesting(self) -> list[tuple[int, np.ndarray]]:
        """Each inner edge with the edges directly around it, from the outside in. A cycle is broken at its
        deepest edge."""
        graph = self._graph
        outer, inner = graph.nested
        mean_depth = np.bincount(graph.edge, graph.depth) / np.bincount(graph.edge)
        goes_deeper = mean_depth[outer] < mean_depth[inner]
        outer = outer[goes_deeper]
        inner = inner[goes_deeper]
        return [
            (edge, outer[inner == edge]) for edge in np.argsort(mean_depth, kind="stable") if edge in inner
        ]

    def longest_timeouts(self, timeouts: np.ndarray) -> np.ndarray:
        """Return the longest timeout that each edge may have within the `timeouts` of the edges around it."""
        longest = np.full(len(timeouts), np.inf)
        for edge, outer in self._nesting:
            tightest = np.minimum(timeouts[outer], longest[outer]).min()
            if np.isfinite(tightest):
                longest[edge] = rounded(_INNER_SHARE * tightest)
        return longest

    def most_attempts(self, attempts: np.ndarray, today: np.ndarray, misfits: Sequence[str]) -> np.ndarray:
        """Return the most attempts that each edge may make, if those along a chain are not to multiply.

        Outer edges get theirs first. None are added above the services that are `misfits`, since no replay
        can say what more attempts would do to them.
        """
        kept = np.minimum(attempts, today)
        product_inside = np.ones(len(attempts))
        calls_misfit = np.isin(self._graph.spans.services, misfits)[self._graph.callee]
        product_inside[np.flatnonzero(calls_misfit)] = np.inf
        for edge, outer in reversed(self._nesting):
            product_inside[outer] = np.maximum(product_inside[outer], kept[edge] * product_inside[edge])
        most = np.maximum(_MOST_MULTIPLIED // product_inside, today)
        product_around = np.ones(len(attempts))
        for edge, outer in self._nesting:
            product_around[edge] = (product_around[outer] * np.minimum(attempts[outer], most[outer])).max()
            most[edge] = max(_MOST_MULTIPLIED // (product_around[edge] * product_inside[edge]), today[edge])
        return np.asarray(most)

    def greatest_of_entries(self, values: np.ndarray) -> np.ndarray:
        """Return for each of the graph's edges the greatest value among the entries that lead to it."""
        graph = self._graph
        entry = graph.entry_number[graph.root[graph.attempts.visit]]
        greatest = np.zeros(self.count)
        np.maximum.at(greatest, graph.edge, np.where(entry == NONE, values.max(), values[entry]))
        return greatest
