"""The one pass over a trace's rows, which turns them into batches of a `Log`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.common.given import per_name, stated
from analyzer.common.messages import MessageTally
from analyzer.common.tally import Tally
from analyzer.requests.calls.chains import Chains, EndedRequests
from analyzer.requests.calls.edges import EdgeNumbers
from analyzer.requests.calls.log import Edges, Log
from analyzer.support.jit import frozen
from analyzer.support.parameters import Parameters
from analyzer.support.threads import prefetch
from analyzer.trace.attempts import AttemptReader, Attempts
from analyzer.trace.joined import DENIED
from analyzer.trace.spans import Ending
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

MOST_SERVERS = 64
_OVERDUE = 1.05
"""An answer is late if it took this many times the stated timeout. Clients notice theirs a little late."""


class StatedTimeouts(NamedTuple):
    """From flags and metadata. NaN is none."""

    by_client: np.ndarray
    by_endpoint: np.ndarray
    """With one more, for attempts that name no endpoint. It holds over its client's."""
    logged: dict[tuple[int, int], float]
    """What the log itself states for a client and an endpoint, where no flag says otherwise."""
    of_clients: Parameters
    """The parameters without what they say of endpoints."""

    def of(self, client: np.ndarray, endpoint: np.ndarray) -> np.ndarray:
        own = self.by_endpoint[endpoint]
        return np.where(np.isnan(own), self.by_client[client], own)

    def of_edges(self, edges: Edges) -> np.ndarray:
        pairs = zip(edges.client.tolist(), edges.endpoint.tolist(), strict=True)
        logged = np.array([self.logged.get(pair, np.nan) for pair in pairs])
        return np.where(np.isnan(logged), self.of(*edges), logged)


def stated_timeouts(trace: Trace, parameters: Parameters) -> StatedTimeouts:
    by_endpoint, given = np.full(len(trace.endpoints) + 1, np.nan), parameters.timeout
    if trace.endpoints and isinstance(given, Mapping):
        names = [(name,) for name in (*trace.nodes, *trace.endpoints)]
        some = {name: value for name, value in given.items() if name != "*"}
        values = per_name(some, "timeout", names, trace.name, "client or endpoint")
        by_endpoint[:-1] = values[len(trace.nodes) :]
        clients = {
            node: value for node, value in zip(trace.nodes, values.tolist(), strict=False) if value > 0
        }
        parameters = replace(parameters, timeout=clients | ({"*": given["*"]} if "*" in given else {}))
    by_client, source = stated(trace, parameters, "timeout")
    noted, places = trace.metadata.get("nodes", {}), {name: at for at, name in enumerate(trace.endpoints)}
    logged = {
        (client, places[name]): float(timeout)
        for client, node in enumerate(trace.nodes)
        for name, timeout in noted.get(node, {}).get("timeouts", {}).items()
        if name in places and source[client] != "flag" and np.isnan(by_endpoint[places[name]])
    }
    return StatedTimeouts(by_client, by_endpoint, logged, parameters)


class Batches:
    """Its counts hold once it has been iterated to the end."""

    def __init__(self, stretch: Stretch, timeouts: StatedTimeouts) -> None:
        trace = stretch.trace
        self._stretch, self._timeouts = stretch, timeouts
        self._reader, self.chains = AttemptReader(stretch, keep_stopped=True), Chains()
        self.edges = EdgeNumbers(len(trace.nodes), len(trace.endpoints))
        self.messages = MessageTally(trace)
        self._tally: Tally | None = None
        self.overdue = self._endless = 0

    def __iter__(self) -> Iterator[tuple[Log, EndedRequests]]:
        """Each batch, and the requests that are known to have ended with it."""
        for attempts in prefetch(iter(self._reader)):
            attempts = self._with_stated_timeouts(attempts)
            running = np.isnan(attempts.stopped)
            if len((carried := _where(attempts, running)).sent):
                carried = carried._replace(cause=frozen(np.zeros_like(carried.cause)))
                self.tally.add(carried)
                self.messages.add(carried)
            ended = ~(running & np.isnan(attempts.fired) & np.isnan(attempts.acked))
            self._endless += len(ended) - int(np.count_nonzero(ended))
            if ended.any():
                attempts = _where(attempts, ended)
                yield self.chains.link(attempts, self._as_log(attempts))

    @property
    def tally(self) -> Tally:
        self._tally = self._tally or Tally(len(self._stretch.trace.nodes), self._stretch.start)
        return self._tally

    @property
    def unmatched(self) -> Counter[str]:
        return self._reader.skipped()

    @property
    def skipped(self) -> Counter[str]:
        own = {
            "attempts with no end, among the requests": self._endless,
            "retries whose earlier attempt is missing (kept as requests)": self.chains.orphans,
        }
        return self.unmatched + Counter(own)

    def _as_log(self, attempts: Attempts) -> Log:
        """With no retry linked yet."""
        timed_out = ~np.isnan(attempts.fired)
        ending, end = timed_out.astype(np.int8), np.where(timed_out, attempts.fired, attempts.acked)
        stopped = np.flatnonzero(~np.isnan(attempts.stopped))
        stopped = stopped[~(attempts.fired[stopped] <= attempts.stopped[stopped])]
        ending[stopped] = np.where(attempts.cancelled[stopped], Ending.CANCELLED, Ending.FAILED)
        end[stopped] = attempts.stopped[stopped]
        many = len(self._stretch.trace.servers) > MOST_SERVERS
        return Log(
            start=attempts.sent,
            end=end,
            ending=ending,
            reply=attempts.acked,
            edge=self.edges.of(attempts.node, attempts.endpoint),
            server=np.full(len(end), -1, np.int8) if many else attempts.server.astype(np.int8),
            number=np.zeros(len(end), np.int32),
            opened=attempts.sent,
            previous=np.full(len(end), -1),
            weight=attempts.weight,
            denied=(ending == Ending.FAILED) & (attempts.timer == DENIED),
        )

    def _with_stated_timeouts(self, attempts: Attempts) -> Attempts:
        if np.isnan(self._timeouts.by_client).all() and np.isnan(self._timeouts.by_endpoint).all():
            return attempts
        timer = self._timeouts.of(attempts.node, attempts.endpoint)
        late = np.isnan(attempts.fired) & (attempts.acked - attempts.sent > _OVERDUE * timer)
        late &= np.isnan(attempts.stopped)
        self.overdue += int(np.count_nonzero(late))
        return attempts._replace(
            fired=frozen(np.where(late, attempts.sent + timer, attempts.fired)),
            timer=frozen(np.where(late, timer, attempts.timer)),
        )


def _where(attempts: Attempts, which: np.ndarray) -> Attempts:
    return attempts if which.all() else Attempts(*(frozen(column[which]) for column in attempts))
