"""The paper's event sequence of a path, with the derivative of each event's time (its Lemma 2)."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.ipa.recursion import Response, forward
from analyzer.flow.ipa.tape import record
from analyzer.flow.model import queue
from analyzer.flow.model.path import FlowPath, Kind
from analyzer.flow.model.senders import Control
from analyzer.flow.senders.recording import Recording

NO_NODE = -1


class State(NamedTuple):
    """Just after each event."""

    rates: np.ndarray
    """A column for each node asked for."""
    queue: np.ndarray
    wait: np.ndarray
    """How long the head of the queue has waited."""


class EventSequence(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    node: np.ndarray
    shift: np.ndarray
    """∂time/∂θ_j: a row an event, and a column for each node asked for."""
    state: State


class _Group(NamedTuple):
    event: str
    time: np.ndarray
    node: np.ndarray | int = NO_NODE


def event_sequence(path: FlowPath, movers: np.ndarray) -> EventSequence:
    """All events in time order, with derivatives by the timeouts of the nodes `movers`."""
    lemma = _Lemma(path)
    groups = lemma.groups()
    time = np.concatenate([group.time for group in groups])
    event = np.repeat(
        np.array([group.event for group in groups], object), [len(group.time) for group in groups]
    )
    node = np.concatenate([np.broadcast_to(group.node, len(group.time)) for group in groups])
    order = np.argsort(time, kind="stable")
    shift = np.empty((len(time), len(movers)))
    with np.errstate(all="ignore"):
        for column, mover in enumerate(movers.tolist()):
            shift[:, column] = np.concatenate(lemma.shifts(mover))[order]
    time = time[order]
    state = State(rates_after(path, time, movers), queue.content(path, time), queue.head_wait(path, time))
    return EventSequence(time, event[order], node[order], shift + 0.0, state)


def rates_after(path: FlowPath, times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The rate that each node's policy allows (columns), just after each time (rows)."""
    after, rates = np.nextafter(times, np.inf), np.empty((len(times), len(nodes)))
    for column, node in enumerate(nodes.tolist()):
        rates[:, column] = path.node_rate(np.full(len(times), node), after)[0]
    return rates


def sender_sequence(recording: Recording, movers: np.ndarray) -> EventSequence:
    """The timeouts of real senders, and the cuts of their windows. Each moves by all the timers that its
    message has run, with the message's first copy held where it was."""
    log, attempts = recording.log, recording.log.attempts
    system = recording.system
    longest = recording.timers() * system.senders["random_factor"][attempts.node]  # The rest is lateness.
    timer = np.nan_to_num(np.minimum(attempts.timer, longest))
    moved = timer * recording.pull / system.policies.timeout[attempts.node]
    for round_ in range(1, int(log.round.max()) + 1):
        copies = np.flatnonzero(log.round == round_)
        moved[copies] += moved[log.previous[copies]]
    fired = np.flatnonzero(log.fired)
    cuts = fired[(recording.leads & (recording.control == Control.GROWING))[fired]]
    packets = np.r_[fired, cuts]
    event = np.repeat(np.array(["timeout", "window_cut"], object), [len(fired), len(cuts)])
    order = np.argsort(attempts.fired[packets], kind="stable")
    packets, node = packets[order], attempts.node[packets[order]]
    shift = moved[packets, None] * (node[:, None] == movers)
    time = attempts.fired[packets]
    return EventSequence(time, event[order], node, shift, _sender_state(recording, time, movers))


def _sender_state(recording: Recording, times: np.ndarray, nodes: np.ndarray) -> State:
    """Real senders keep no rate, so each one's is its mean over the timeout before."""
    attempts, rates = recording.log.attempts, np.empty((len(times), len(nodes)))
    for column, node in enumerate(nodes.tolist()):
        own, span = attempts.node == node, recording.system.policies.timeout[node]
        sent = np.r_[0.0, np.cumsum(attempts.size[own])]
        before, after = (attempts.sent[own].searchsorted(edge, "right") for edge in (times - span, times))
        rates[:, column] = (sent[after] - sent[before]) / span
    joined, left = attempts.sent[recording.served], recording.left[recording.served]
    work = np.r_[0.0, np.cumsum(attempts.size[recording.served])]
    head, tail = left.searchsorted(times, "right"), joined.searchsorted(times, "right")
    wait = np.maximum(times - np.r_[joined, np.inf][head], 0.0)
    return State(rates, np.maximum(work[tail] - work[head], 0.0), wait)


class _Lemma:
    """Finds the events once; `shifts` then gives their derivatives, group by group as `groups` lists them."""

    def __init__(self, path: FlowPath) -> None:
        self.path = path
        system, changes = path.system, path.changes
        self.jumps = np.flatnonzero(changes.kind == Kind.RATE_JUMP)
        self.starts = np.flatnonzero(
            np.isin(changes.time, path.periods.start) & (changes.kind == Kind.TIMEOUT_START)
        )
        self.ends = np.flatnonzero(changes.crossing & (changes.kind == Kind.TIMEOUT_END))
        triggers = np.sort(np.r_[self.starts, self.jumps])
        triggers = triggers[path.rates.before[triggers] != path.rates.after[triggers]]

        # A jump in a sending rate reaches the head of the queue when all that was ahead of it is served.
        time = changes.time[triggers]
        queued = queue.content(path, time)
        head_time = system.capacity.time_to_serve(system.capacity.served_by(time) + queued)
        reached = (queued > 0) & (head_time <= system.end)
        self.heads, self.head_time = triggers[reached], head_time[reached]

        # It shows in the retry rate γ one timeout later, if the node is then in a timeout period.
        node = changes.node[triggers]
        retry_time = np.minimum(time + system.policies.timeout[node], 2 * system.end - system.start)
        marks = FlowPath(system, changes.take(changes.kind != Kind.RATE_JUMP), path.busy_start, path.busy_end)
        latest = np.r_[marks.changes.kind, Kind.TIMEOUT_END][marks.latest_change(node, retry_time)]
        retrying = (latest == Kind.TIMEOUT_START) & (retry_time <= system.end)
        self.retries, self.retry_time = triggers[retrying], retry_time[retrying]

        stepped = np.r_[False, np.diff(system.capacity.rate) != 0] & (system.capacity.time <= system.end)
        self.capacity_time = system.capacity.time[stepped & (system.capacity.time > system.start)]
        self.recording = record(
            path, system.start, system.end, np.r_[path.busy_end, changes.time[self.heads]]
        )

    def groups(self) -> list[_Group]:
        path, time, node = self.path, self.path.changes.time, self.path.changes.node
        return [
            _Group("capacity_jump", self.capacity_time),
            _Group("rate_jump", time[self.jumps], node[self.jumps]),
            _Group("timeout_start", time[self.starts], node[self.starts]),
            _Group("timeout_end", time[self.ends], node[self.ends]),
            _Group("busy_start", path.busy_start),
            _Group("busy_end", path.busy_end),
            _Group("head_rate_jump", self.head_time, node[self.heads]),
            _Group("retry_rate_jump", self.retry_time, node[self.retries]),
        ]

    def shifts(self, mover: int) -> list[np.ndarray]:
        response = forward(self.recording.tape, mover)
        own = self.path.changes.node[self.retries] == mover
        return [
            np.zeros(len(self.capacity_time)),
            np.zeros(len(self.jumps)),
            response.shift[self.starts],  # (iii)
            response.shift[self.ends],
            self._busy_starts(response),
            self._busy_ends(response),
            self._heads(response),
            response.shift[self.retries] + own,  # (v)
        ]

    def _busy_starts(self, response: Response) -> np.ndarray:
        """(i). The paper takes every start as endogenous, but one that a jump causes moves with that jump."""
        path, times = self.path, self.path.busy_start
        ramp = path.total_rate(times)[1]
        shift = np.where(ramp > 0, -response.rate[self.recording.busy_read] / ramp, 0.0)
        shift[np.isin(times, self.capacity_time) | (times == path.system.start)] = 0.0
        index = path.changes.time.searchsorted(times)
        at_change = np.r_[path.changes.time, np.nan][index] == times
        shift[at_change] = response.shift[index[at_change]]
        return shift

    def _busy_ends(self, response: Response) -> np.ndarray:
        """(ii), with x' = A' − D'."""
        path, count = self.path, len(self.path.busy_end)
        queued = (
            response.sent[self.recording.probe_read[:count]] - response.sent[self.recording.busy_read[:count]]
        )
        return -queued / (path.total_rate(path.busy_end)[0] - path.capacity_near(path.busy_end))

    def _heads(self, response: Response) -> np.ndarray:
        """(iv), with x' and α both taken before the trigger, as in the lemma's proof."""
        path, times = self.path, self.path.changes.time[self.heads]
        served = response.sent[self.recording.busy_read[path.busy_start.searchsorted(times, "right") - 1]]
        queued = response.sent[self.recording.probe_read[len(path.busy_end) :]] - served
        return (queued + path.total_rate(times)[0] * response.shift[self.heads]) / path.capacity_near(
            self.head_time
        )
