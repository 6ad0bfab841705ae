"""The names of a single hop's edges, each of which is a client and perhaps an endpoint."""

import re
from typing import Protocol

import numpy as np

from analyzer.requests.asked import Names
from analyzer.requests.calls.reading import LogSummary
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
    """The same, without the names that an edge shares with its client's others."""
    aside: np.ndarray
    """The edges that no advice is for."""

    def per_node(self, values: np.ndarray) -> np.ndarray: ...


class HopNaming:
    def __init__(self, reading: LogSummary) -> None:
        trace = self._trace = reading.stretch.trace
        self._stated_timeouts = reading.stated
        self.edges = reading.edges
        self.aside = np.array(reading.aside, bool)
        endpoints = [
            (trace.endpoints[place],) if place >= 0 else () for place in self.edges.endpoint.tolist()
        ]
        full_names = [
            (trace.nodes[client], *endpoint)
            for client, endpoint in zip(self.edges.client, endpoints, strict=True)
        ]
        self.flags = Names(trace.name, full_names, "client or endpoint" if trace.endpoints else "node")
        self.endpoints = self.flags._replace(edges=endpoints)
        # Settings go by endpoint, unless one endpoint is all that several clients ask for.
        by_client = len(set(endpoints)) == 1 and len(trace.nodes) > 1
        labels = [names[0 if by_client else -1] for names in full_names]
        self.names = list(dict.fromkeys(labels))
        places = {label: place for place, label in enumerate(self.names)}
        self.name = np.array([places[label] for label in labels])
        """Each edge's place in `names`."""

    def per_node(self, values: np.ndarray) -> np.ndarray:
        """Return the greatest value of each client's edges. Those set aside count only if it has no other."""
        most = np.full((2, len(self._trace.nodes)), np.nan)
        np.fmax.at(most, (self.aside.astype(int), self.edges.client), values)
        ordinary, aside = most
        has_ordinary = np.isin(np.arange(len(ordinary)), self.edges.client[~self.aside])
        return np.asarray(np.where(has_ordinary, ordinary, aside))

    def known(self, server: Stated, linked: bool) -> LogFacts:
        """Return what flags, metadata and names say of each edge."""
        metadata = self._trace.metadata
        of_clients = [metadata.get("nodes", {}).get(names[0], {}) for names in self.flags.edges]
        noted = [
            client.get("timeouts", {}).get(names[-1], np.nan)
            for client, names in zip(of_clients, self.flags.edges, strict=True)
        ]
        timeouts = np.where(np.isnan(self._stated_timeouts), noted, self._stated_timeouts)
        repeatable = np.array([all(map(is_repeatable, names)) for names in self.endpoints.edges])
        step = metadata.get("time_step")
        return LogFacts(self.edges, timeouts, of_clients, repeatable, self.aside, server, linked, step)
