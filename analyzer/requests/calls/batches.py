"""Makes the one pass over a trace's rows, and turns them into batches of a `Log`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analyzer.common.flag_values import per_name, stated
from analyzer.common.messages import MessageTally
from analyzer.common.tally import Tally
from analyzer.requests.calls.chains import EndedRequests, RequestJoiner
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

_MOST_SERVERS = 64
"""With more, the log's servers are not told apart."""
_OVERDUE = 1.05
"""An answer is late if it took this many times the stated timeout. Clients notice theirs a little late."""


class StatedTimeouts(NamedTuple):
    """The timeouts that flags and metadata state, with NaN where they state none."""

    by_client: np.ndarray
    by_endpoint: np.ndarray
    """It overrides the client's. It has one more entry, for attempts that name no endpoint."""
    logged: dict[tuple[int, int], float]
    """What the log itself states for a client and an endpoint, where no flag says otherwise."""
    of_clients: Parameters
    """The parameters without what they say of endpoints."""

    def of_attempts(self, client: np.ndarray, endpoint: np.ndarray) -> np.ndarray:
        of_endpoint = self.by_endpoint[endpoint]
        return np.where(np.isnan(of_endpoint), self.by_client[client], of_endpoint)

    def of_edges(self, edges: Edges) -> np.ndarray:
        pairs = zip(edges.client.tolist(), edges.endpoint.tolist(), strict=True)
        logged = np.array([self.logged.get(pair, np.nan) for pair in pairs])
        return np.where(np.isnan(logged), self.of_attempts(*edges), logged)


def stated_timeouts(trace: Trace, parameters: Parameters) -> StatedTimeouts:
    by_endpoint = np.full(len(trace.endpoints) + 1, np.nan)
    flags = parameters.timeout
    if trace.endpoints and isinstance(flags, Mapping):
        names = [(name,) for name in (*trace.nodes, *trace.endpoints)]
        specific = {pattern: value for pattern, value in flags.items() if pattern != "*"}
        values = per_name(specific, "timeout", names, trace.name, "client or endpoint")
        of_nodes, by_endpoint[:-1] = np.split(values, [len(trace.nodes)])
        clients = {
            node: value for node, value in zip(trace.nodes, of_nodes.tolist(), strict=True) if value > 0
        }
        parameters = replace(parameters, timeout=clients | ({"*": flags["*"]} if "*" in flags else {}))
    by_client, source = stated(trace, parameters, "timeout")
    endpoints = {name: number for number, name in enumerate(trace.endpoints)}
    logged = {
        (client, endpoints[name]): float(timeout)
        for client, node in enumerate(trace.nodes)
        for name, timeout in trace.metadata.get("nodes", {}).get(node, {}).get("timeouts", {}).items()
        if name in endpoints and source[client] != "flag" and np.isnan(by_endpoint[endpoints[name]])
    }
    return StatedTimeouts(by_client, by_endpoint, logged, parameters)


class LogBatches:
    """Iterates once over a stretch of a trace. Its counts hold when it has reached the end."""

    def __init__(self, stretch: Stretch, timeouts: StatedTimeouts) -> None:
        trace = stretch.trace
        self.joiner = RequestJoiner()
        self.edges = EdgeNumbers(len(trace.nodes), len(trace.endpoints))
        self.messages = MessageTally(trace)
        self.overdue = 0
        """How many answers came after their stated timeout, and so count as timeouts."""
        self._stretch = stretch
        self._timeouts = timeouts
        self._reader = AttemptReader(stretch, keep_stopped=True)
        self._without_end = 0

    def __iter__(self) -> Iterator[tuple[Log, EndedRequests]]:
        """Yield each batch, and the requests that are known to have ended with it."""
        for attempts in prefetch(iter(self._reader)):
            attempts = self._with_stated_timeouts(attempts)
            not_stopped = np.isnan(attempts.stopped)
            if not_stopped.any():
                counted = _where(attempts, not_stopped)
                counted = counted._replace(cause=frozen(np.zeros_like(counted.cause)))
                self.tally.add(counted)
                self.messages.add(counted)
            has_end = ~(not_stopped & np.isnan(attempts.fired) & np.isnan(attempts.acked))
            self._without_end += len(has_end) - int(np.count_nonzero(has_end))
            if has_end.any():
                attempts = _where(attempts, has_end)
                yield self.joiner.link(attempts, self._as_log(attempts))

    @cached_property
    def tally(self) -> Tally:
        """It is made on first use, since the stretch knows its start only once it is being read."""
        return Tally(len(self._stretch.trace.nodes), self._stretch.start)

    @property
    def unmatched(self) -> Counter[str]:
        return self._reader.skipped()

    @property
    def skipped(self) -> Counter[str]:
        unlinked = {
            "attempts with no end, among the requests": self._without_end,
            "retries whose earlier attempt is missing (kept as requests)": self.joiner.orphans,
        }
        return self.unmatched + Counter(unlinked)

    def _as_log(self, attempts: Attempts) -> Log:
        """Return the attempts as a log in which no retry is linked yet."""
        timed_out = ~np.isnan(attempts.fired)
        ending = np.where(timed_out, np.int8(Ending.TIMED_OUT), np.int8(Ending.ANSWERED))
        end = np.where(timed_out, attempts.fired, attempts.acked)
        stopped = np.flatnonzero(~np.isnan(attempts.stopped))
        stopped = stopped[~(attempts.fired[stopped] <= attempts.stopped[stopped])]
        ending[stopped] = np.where(attempts.cancelled[stopped], Ending.CANCELLED, Ending.FAILED)
        end[stopped] = attempts.stopped[stopped]
        too_many = len(self._stretch.trace.servers) > _MOST_SERVERS
        return Log(
            start=attempts.sent,
            end=end,
            ending=ending,
            reply=attempts.acked,
            edge=self.edges.number(attempts.node, attempts.endpoint),
            server=np.full(len(end), -1, np.int8) if too_many else attempts.server.astype(np.int8),
            number=np.zeros(len(end), np.int32),
            opened=attempts.sent,
            previous=np.full(len(end), -1),
            weight=attempts.weight,
            denied=(ending == Ending.FAILED) & (attempts.timer == DENIED),
        )

    def _with_stated_timeouts(self, attempts: Attempts) -> Attempts:
        if np.isnan(self._timeouts.by_client).all() and np.isnan(self._timeouts.by_endpoint).all():
            return attempts
        timer = self._timeouts.of_attempts(attempts.node, attempts.endpoint)
        late = np.isnan(attempts.fired) & (attempts.acked - attempts.sent > _OVERDUE * timer)
        late &= np.isnan(attempts.stopped)
        self.overdue += int(np.count_nonzero(late))
        return attempts._replace(
            fired=frozen(np.where(late, attempts.sent + timer, attempts.fired)),
            timer=frozen(np.where(late, timer, attempts.timer)),
        )


def _where(attempts: Attempts, kept: np.ndarray) -> Attempts:
    return attempts if kept.all() else Attempts(*(frozen(column[kept]) for column in attempts))
