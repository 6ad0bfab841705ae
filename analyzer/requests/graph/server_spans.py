"""The span of each request at a service, as stages: some work of its own, and then calls in parallel."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.system.parts import Cancels
from analyzer.support.jit import kernel
from analyzer.trace.spans import NONE, of

_QUICKEST = 0.25
"""The quantile of the gaps before a service's spans at which an attempt found a free worker."""


class ServerSpans(NamedTuple):
    """The visits, and after them the attempts that a service with no spans took, with their callers'
    times."""

    arrived: np.ndarray
    """When it would have begun, had a worker been free."""
    start: np.ndarray
    end: np.ndarray
    operation: np.ndarray
    service: np.ndarray
    replica: np.ndarray
    attempt: np.ndarray
    cut: np.ndarray
    """Whether it was stopped, or lost from sight, before its work was done."""
    whole: np.ndarray
    """Whether it shows all that it had to do."""
    fails: np.ndarray
    """Whether it ended in an error of its own."""
    weight: np.ndarray


class Stages(NamedTuple):
    """In the order of their spans. A span's last stage makes no call."""

    span: np.ndarray
    start: np.ndarray
    end: np.ndarray
    """Of its own work."""
    first_call: np.ndarray
    calls: np.ndarray
    made: np.ndarray
    """The first attempt of each call, which `first_call` and `calls` point into."""

    @property
    def first(self) -> np.ndarray:
        """Each span's first."""
        return np.flatnonzero(np.diff(self.span, prepend=-1))


def find_server_spans(graph: Graph, handling: FailureHandling) -> ServerSpans:
    visits, attempts, count = graph.visits, graph.attempts, len(graph.spans.services)
    called = visits.attempt != NONE
    gap = visits.start - of(attempts.start, visits.attempt, np.nan)
    (usual,) = quantiles(graph.service[called], gap[called], count, _QUICKEST)
    cancels, late = handling.cancels[graph.service], (visits.end - graph.left) / graph.notice
    cut = (visits.ending != ANSWERED) & (np.abs(late) < 2) & (cancels != Cancels.NOTHING)
    cut |= (visits.ending == CANCELLED) | ((cancels == Cancels.RUNNING) & (late > -0.1))
    needed = graph.lost & graph.waited_for & ~(handling.optional[graph.edge] > 0.5)
    doomed = np.bincount(attempts.visit[needed], minlength=len(cut)) > 0
    failed = (visits.ending != ANSWERED) | (of(handling.ending, visits.attempt, ANSWERED) == FAILED)

    # Of a service that has spans, an attempt without one was refused or lost, unless it was answered.
    callee = graph.callee[graph.edge]
    blind = np.flatnonzero((graph.served == NONE) & (graph.unseen[callee] | (attempts.ending == ANSWERED)))
    ending = handling.ending[blind]
    address = np.where(graph.unseen[callee[blind]], attempts.address[blind], NONE)
    places, replica = np.unique(callee[blind].astype(np.int64) << 32 | address + 1, return_inverse=True)
    replica -= (places >> 32).searchsorted(callee[blind])
    gone = (ending == TIMED_OUT) | (ending == CANCELLED)
    return ServerSpans(
        arrived=np.r_[visits.start - np.fmax(gap - usual[graph.service], 0), attempts.start[blind]],
        start=np.r_[visits.start, attempts.start[blind]],
        end=np.r_[visits.end, attempts.end[blind]],
        operation=np.r_[visits.operation, attempts.operation[blind]],
        service=np.r_[graph.service, callee[blind]],
        replica=np.r_[visits.replica, replica],
        attempt=np.r_[visits.attempt, blind],
        cut=np.r_[cut, gone],
        whole=np.r_[~cut & ~doomed, ~gone],
        fails=np.r_[failed & ~cut & ~doomed, ending == FAILED],
        weight=np.r_[visits.weight, visits.weight[attempts.visit[blind]]],
    )


def find_stages(graph: Graph, server_spans: ServerSpans) -> Stages:
    attempts = graph.attempts
    made = np.flatnonzero(graph.first & graph.waited_for)
    made = made[np.argsort(attempts.visit[made], kind="stable")]
    bounds = attempts.visit[made].searchsorted(np.arange(len(server_spans.start) + 1))
    found = _stages(
        server_spans.start, server_spans.end, bounds, attempts.start[made], attempts.end[graph.decisive[made]]
    )
    return Stages(*found, made=made)


@kernel
def _stages(
    start: np.ndarray, end: np.ndarray, bounds: np.ndarray, opened: np.ndarray, closed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A call opens a stage if it follows the end of another, and more than half of the stage before is over.

    So calls that go out a few at a time are taken as so many stages.
    """
    most, count = len(start) + len(opened), 0
    span, first, calls = np.zeros(most, np.int64), np.zeros(most, np.int64), np.zeros(most, np.int64)
    since, until = np.zeros(most), np.zeros(most)
    for own in range(len(start)):
        latest, earliest, began = start[own], -np.inf, -np.inf
        for call in range(bounds[own], bounds[own + 1]):
            if opened[call] >= earliest and 2 * opened[call] >= began + latest:
                span[count], first[count], since[count], until[count] = (
                    own,
                    call,
                    min(latest, opened[call]),
                    opened[call],
                )
                count, earliest, began = count + 1, np.inf, opened[call]
            calls[count - 1] += 1
            earliest, latest = min(earliest, closed[call]), max(latest, closed[call])
        span[count], since[count], until[count] = own, min(latest, end[own]), end[own]
        count += 1
    return span[:count], since[:count], until[:count], first[:count], calls[:count]
