"""The names of a single hop's edges, each of which is a client and perhaps an endpoint."""

import re
from typing import Protocol

import numpy as np

from analyzer.requests.asked import Names
from analyzer.requests.calls.reading import Reading
from analyzer.requests.estimator.fitted import LogFacts
from analyzer.requests.estimator.server import Stated

_WRITES = re.compile(
    r"POST|PATCH|(?<![A-Za-z/])(?i:post|patch)(?![a-z])|^(?i:INSERT|UPDATE )|"
    r"(?:^|[/. ])(?:Add|Book|Charge|Compose|Create|Insert|Pay|Place|Publish|Register|Reserve|Send|Ship|Store|"
    r"Submit|Transfer|Update|Upload|Write)(?![a-z])"
)


def is_repeatable(name: str) -> bool:
    """Whether a request can be sent twice with no harm: by any method in its name, or the verb of an RPC."""
    return (name.startswith(("GET ", "HEAD ")) and "POST" not in name) or not _WRITES.search(name)


class Naming(Protocol):
    """How edges are named, by flags and in results."""

    flags: Names
    endpoints: Names
    """With only the names that are an edge's own."""
    aside: np.ndarray
    """The edges that no advice is for."""

    def per_node(self, values: np.ndarray) -> np.ndarray: ...


class HopNaming:
    def __init__(self, reading: Reading) -> None:
        self._reading, trace = reading, reading.stretch.trace
        self.edges, self.aside = reading.edges, np.array(reading.aside, bool)
        self._own = [(trace.endpoints[one],) if one >= 0 else () for one in self.edges.endpoint.tolist()]
        each = [(trace.nodes[client], *own) for client, own in zip(self.edges.client, self._own, strict=True)]
        self.flags = Names(trace.name, each, "client or endpoint" if trace.endpoints else "node")
        self.endpoints = self.flags._replace(edges=self._own)
        # Settings go by endpoint, unless one endpoint is all that several clients ask for.
        by_client = len(set(self._own)) == 1 and len(trace.nodes) > 1
        texts = [names[0 if by_client else -1] for names in each]
        self.names = list(dict.fromkeys(texts))
        places = {text: place for place, text in enumerate(self.names)}
        self.name = np.array([places[text] for text in texts])
        """Of each edge, as a place in `names`."""

    def per_node(self, values: np.ndarray) -> np.ndarray:
        """The greatest of each client's edges. Those that are set aside count only if it has no other."""
        most = np.full((2, len(self._reading.stretch.trace.nodes)), np.nan)
        np.fmax.at(most, (self.aside.astype(int), self.edges.client), values)
        return np.where(np.isin(np.arange(most.shape[1]), self.edges.client[~self.aside]), most[0], most[1])

    def known(self, server: Stated, linked: bool) -> LogFacts:
        trace = self._reading.stretch.trace
        noted = [trace.metadata.get("nodes", {}).get(names[0], {}) for names in self.flags.edges]
        repeatable = np.array([all(map(is_repeatable, own)) for own in self._own])
        own = [
            one.get("timeouts", {}).get(names[-1], np.nan)
            for one, names in zip(noted, self.flags.edges, strict=True)
        ]
        timeouts = np.where(np.isnan(self._reading.stated), own, self._reading.stated)
        step = trace.metadata.get("time_step")
        return LogFacts(self.edges, timeouts, noted, repeatable, self.aside, server, linked, step)
