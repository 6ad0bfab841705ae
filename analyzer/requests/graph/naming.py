"""The names of a graph's edges, and how they nest. A replay has one more edge for each source of work."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from analyzer.common.given import per_name
from analyzer.requests.asked import Names
from analyzer.requests.graph.calls import Graph
from analyzer.requests.predict.tuning import rounded
from analyzer.support.parameters import PerNode
from analyzer.trace.spans import NONE
from analyzer.trace.trace import Trace, renumbering

_WITHIN = 0.95
"""An inner timeout is advised to be at most this share of the one around it."""
_MOST_MULTIPLIED = 4
"""Advice adds no attempt with which one request could make more at the end of a chain."""


class GraphNaming:
    def __init__(self, trace: Trace, graph: Graph) -> None:
        self._graph, self._nodes, services = graph, len(trace.nodes), graph.spans.services
        self.count, sources = len(graph.names), len(graph.sources.operation)
        self.node = renumbering(services, trace.nodes)[graph.caller]
        """Of each of the graph's edges. Negative if the trace has no row of its caller."""
        self.aside = np.arange(self.count + sources) >= self.count
        own = [(services[caller], name) for caller, name in zip(graph.caller, graph.names, strict=True)]
        self.flags = Names(trace.name, own, "edge or calling service", services)
        self.endpoints = self.flags._replace(edges=[*((name,) for name in graph.names), *[()] * sources])

    def per_node(self, values: np.ndarray) -> np.ndarray:
        """The greatest of each caller's edges."""
        most = np.full(self._nodes + 1, np.nan)
        np.fmax.at(most, self.node, values[: self.count])
        return most[:-1]

    def padded(self, values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
        """From the graph's edges to a replay's."""
        return np.r_[values, np.full(len(self.aside) - self.count, otherwise)]

    def deadlines(self, given: PerNode) -> np.ndarray:
        """For a replay's edges. One that names nothing is of the entries."""
        names, source = self._graph.entries[1], self.flags.source
        named = dict(given) if isinstance(given, Mapping) else {"*": given} if given is not None else {}
        of_all = per_name(named.pop("*", None), "--deadline", [(name,) for name in names], source)
        known = [*self.flags.edges, *((name,) for name in names)]
        values = per_name(named, "--deadline", known, source, "edge or entry")
        values[self.count :] = np.where(np.isnan(values[self.count :]), of_all, values[self.count :])
        return np.r_[values, np.full(len(self.aside) - len(values), np.nan)]

    @cached_property
    def _nesting(self) -> list[tuple[int, np.ndarray]]:
        """Each edge with those around it, from the outside in. A circle is broken at its deepest."""
        graph, (outer, inner) = self._graph, self._graph.nested
        level = np.bincount(graph.edge, graph.depth) / np.bincount(graph.edge)
        outer, inner = outer[kept := level[outer] < level[inner]], inner[kept]
        return [(edge, outer[inner == edge]) for edge in np.argsort(level, kind="stable") if edge in inner]

    def room(self, timeouts: np.ndarray) -> np.ndarray:
        """The longest timeout that each edge may have within its callers'."""
        room = np.full(len(timeouts), np.inf)
        for edge, outer in self._nesting:
            if np.isfinite(least := np.minimum(timeouts[outer], room[outer]).min()):
                room[edge] = rounded(_WITHIN * least)
        return room

    def attempts_room(self, attempts: np.ndarray, today: np.ndarray, misfits: Sequence[str]) -> np.ndarray:
        """The most attempts that each edge may make, if those of a chain are not to multiply. Outer edges get
        theirs first. No replay can say what more would do to the services that are `misfits`."""
        kept, (around, within) = np.minimum(attempts, today), np.ones((2, len(attempts)))
        within[np.flatnonzero(np.isin(self._graph.spans.services, misfits)[self._graph.callee])] = np.inf
        for edge, outer in reversed(self._nesting):
            within[outer] = np.maximum(within[outer], kept[edge] * within[edge])
        room = np.maximum(_MOST_MULTIPLIED // within, today)
        for edge, outer in self._nesting:
            around[edge] = (around[outer] * np.minimum(attempts[outer], room[outer])).max()
            room[edge] = max(_MOST_MULTIPLIED // (around[edge] * within[edge]), today[edge])
        return np.asarray(room)

    def reached(self, of_entries: np.ndarray) -> np.ndarray:
        """For each of the graph's edges, the greatest value of the entries that lead to it."""
        graph, most = self._graph, np.zeros(self.count)
        entry = graph.entry_number[graph.root[graph.attempts.visit]]
        np.maximum.at(most, graph.edge, np.where(entry == NONE, of_entries.max(), of_entries[entry]))
        return most
