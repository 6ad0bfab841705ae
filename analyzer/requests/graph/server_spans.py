"""The span of each request at a service, split into stages. A stage is some local work, and then parallel
calls."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import quantiles
from analyzer.requests.graph.calls import ANSWERED, CANCELLED, FAILED, TIMED_OUT, Graph
from analyzer.requests.graph.handling import FailureHandling
from analyzer.requests.system.parts import Cancels
from analyzer.support.jit import kernel
from analyzer.trace.spans import NONE, linked_values

UNQUEUED_QUANTILE = 0.25
"""This quantile of the gaps between attempts and their spans is taken to include no wait for a worker."""
_STOPPED_WITHIN = 2
"""A visit that ends in an error within this many reaction times of its caller's leaving was stopped."""
_ABORTED_FROM = -0.1
"""At a service that aborts, so was any visit that ends later than this many reaction times after that."""


class SpansToFit(NamedTuple):
    """The graph's visits, followed by stand-ins for missing ones. A stand-in has the times of its attempt."""

    arrived: np.ndarray
    """When it would have begun, had a worker been free."""
    start: np.ndarray
    end: np.ndarray
    operation: np.ndarray
    service: np.ndarray
    replica: np.ndarray
    attempt: np.ndarray
    """The attempt that it served, or NONE."""
    cut: np.ndarray
    """Whether it was stopped, or lost from sight, before its work was done."""
    whole: np.ndarray
    """Whether it shows all that it had to do: it was not cut off, and lost no call that it needed."""
    fails: np.ndarray
    """Whether it ended in an error of its own."""
    weight: np.ndarray


class Stages(NamedTuple):
    """The stages of all spans, in the order of those. A span's last stage makes no call."""

    span: np.ndarray
    start: np.ndarray
    end: np.ndarray
    """The end of its local work."""
    first_call: np.ndarray
    """The index of its first call in `made`."""
    calls: np.ndarray
    """How many calls it makes."""
    made: np.ndarray
    """The first attempt of each call."""

    @property
    def first(self) -> np.ndarray:
        """The first stage of each span."""
        return np.flatnonzero(np.diff(self.span, prepend=-1))


def find_server_spans(graph: Graph, handling: FailureHandling) -> SpansToFit:
    columns = zip(_recorded_spans(graph, handling), _stand_ins(graph, handling), strict=True)
    return SpansToFit(*map(np.concatenate, columns))


def _recorded_spans(graph: Graph, handling: FailureHandling) -> SpansToFit:
    visits = graph.visits
    has_caller = visits.attempt != NONE
    gap = visits.start - linked_values(graph.attempts.start, visits.attempt, np.nan)
    services = len(graph.spans.services)
    (unqueued_gap,) = quantiles(graph.service[has_caller], gap[has_caller], services, UNQUEUED_QUANTILE)

    cancels = handling.cancels[graph.service]
    reactions_late = (visits.end - graph.caller_left) / graph.reaction_time
    cut = visits.ending == CANCELLED
    cut |= (
        (cancels != Cancels.NOTHING)
        & (visits.ending != ANSWERED)
        & (np.abs(reactions_late) < _STOPPED_WITHIN)
    )
    cut |= (cancels == Cancels.RUNNING) & (reactions_late > _ABORTED_FROM)
    needed_but_lost = graph.lost & graph.waited_for & ~handling.is_optional[graph.edge]
    whole = ~cut & (np.bincount(graph.attempts.visit[needed_but_lost], minlength=len(cut)) == 0)
    failed = (visits.ending != ANSWERED) | (
        linked_values(handling.ending, visits.attempt, ANSWERED) == FAILED
    )
    return SpansToFit(
        arrived=visits.start - np.fmax(gap - unqueued_gap[graph.service], 0),
        start=visits.start,
        end=visits.end,
        operation=visits.operation,
        service=graph.service,
        replica=visits.replica,
        attempt=visits.attempt,
        cut=cut,
        whole=whole,
        fails=failed & whole,
        weight=visits.weight,
    )


def _stand_ins(graph: Graph, handling: FailureHandling) -> SpansToFit:
    """Return a span for each attempt that was served without one.

    At a service that has spans, an unanswered attempt without one was refused or lost, and gets none.
    """
    attempts = graph.attempts
    to_spanless_service = graph.lacks_spans[graph.callee[graph.edge]]
    rows = np.flatnonzero((graph.served_by == NONE) & (to_spanless_service | (attempts.ending == ANSWERED)))
    service = graph.callee[graph.edge[rows]]
    # Each address of a service without spans is a replica. They are numbered from 0 within the service.
    address = np.where(to_spanless_service[rows], attempts.address[rows], NONE)
    pairs, pair = np.unique((service.astype(np.int64) << 32) | (address + 1), return_inverse=True)
    ending = handling.ending[rows]
    abandoned = (ending == TIMED_OUT) | (ending == CANCELLED)
    return SpansToFit(
        arrived=attempts.start[rows],
        start=attempts.start[rows],
        end=attempts.end[rows],
        operation=attempts.operation[rows],
        service=service,
        replica=pair - (pairs >> 32).searchsorted(service),
        attempt=rows,
        cut=abandoned,
        whole=~abandoned,
        fails=ending == FAILED,
        weight=graph.visits.weight[attempts.visit[rows]],
    )


def find_stages(graph: Graph, spans: SpansToFit) -> Stages:
    attempts = graph.attempts
    made = np.flatnonzero(graph.first & graph.waited_for)
    made = made[np.argsort(attempts.visit[made], kind="stable")]
    call_bounds = attempts.visit[made].searchsorted(np.arange(len(spans.start) + 1))
    call_ends = attempts.end[graph.decisive[made]]
    return Stages(
        *_split_into_stages(spans.start, spans.end, call_bounds, attempts.start[made], call_ends), made
    )


def joined_ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the numbers from each start to before its stop, end to end."""
    sizes = stops - starts
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts - (sizes.cumsum() - sizes), sizes))


@kernel
def _split_into_stages(
    start: np.ndarray, end: np.ndarray, call_bounds: np.ndarray, call_start: np.ndarray, call_end: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the first five columns of `Stages`.

    A call opens a stage if it follows the end of another call, and over half of the stage before has passed.
    So calls that go out a few at a time become several stages.
    """
    most = len(start) + len(call_start)
    span_of = np.zeros(most, np.int64)
    first_call = np.zeros(most, np.int64)
    calls = np.zeros(most, np.int64)
    work_start = np.zeros(most)
    work_end = np.zeros(most)
    count = 0
    for span in range(len(start)):
        latest_end = start[span]
        earliest_end = calls_began = -np.inf
        for call in range(call_bounds[span], call_bounds[span + 1]):
            if call_start[call] >= earliest_end and 2 * call_start[call] >= calls_began + latest_end:
                span_of[count] = span
                first_call[count] = call
                work_start[count] = min(latest_end, call_start[call])
                work_end[count] = calls_began = call_start[call]
                earliest_end = np.inf
                count += 1
            calls[count - 1] += 1
            earliest_end = min(earliest_end, call_end[call])
            latest_end = max(latest_end, call_end[call])
        span_of[count] = span
        work_start[count] = min(latest_end, end[span])
        work_end[count] = end[span]
        count += 1
    return span_of[:count], work_start[:count], work_end[:count], first_call[:count], calls[:count]
