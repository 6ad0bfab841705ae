"""The paper's event sequence of a path, with the derivative of each event's time (its Lemma 2)."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.ipa.recursion import ForwardRun, forward
from analyzer.flow.ipa.tape import record
from analyzer.flow.model import queue
from analyzer.flow.model.path import ChangeKind, FlowPath
from analyzer.flow.model.senders import Control
from analyzer.flow.senders.path import SenderPath

NO_NODE = -1


class PathState(NamedTuple):
    """The state of the system just after each event."""

    rates: np.ndarray
    """A row for each event, and a column for each node asked for."""
    queue: np.ndarray
    wait: np.ndarray
    """How long the head of the queue has waited."""


class EventSequence(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    node: np.ndarray
    shift: np.ndarray
    """∂time/∂θ_j, with a row for each event and a column for each node asked for."""
    state: PathState


class _EventGroup(NamedTuple):
    event: str
    time: np.ndarray
    node: np.ndarray | int = NO_NODE


def event_sequence(path: FlowPath, perturbed: np.ndarray) -> EventSequence:
    """Return all events in time order, with their derivatives by the timeouts of the nodes `perturbed`."""
    derivatives = _EventDerivatives(path)
    groups = derivatives.groups()
    time = np.concatenate([group.time for group in groups])
    event = np.repeat(
        np.array([group.event for group in groups], object), [len(group.time) for group in groups]
    )
    node = np.concatenate([np.broadcast_to(group.node, len(group.time)) for group in groups])
    order = np.argsort(time, kind="stable")
    shift = np.empty((len(time), len(perturbed)))
    with np.errstate(all="ignore"):
        for column, perturbed_node in enumerate(perturbed.tolist()):
            shift[:, column] = np.concatenate(derivatives.shifts(perturbed_node))[order]
    time = time[order]
    state = PathState(
        rates_after(path, time, perturbed), queue.content(path, time), queue.head_wait(path, time)
    )
    return EventSequence(time, event[order], node[order], shift + 0.0, state)


def rates_after(path: FlowPath, times: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the rate that each node's policy allows (columns), just after each time (rows)."""
    after = np.nextafter(times, np.inf)
    rates = np.empty((len(times), len(nodes)))
    for column, node in enumerate(nodes.tolist()):
        rates[:, column] = path.node_rate(np.full(len(times), node), after)[0]
    return rates


def sender_sequence(sender_path: SenderPath, perturbed: np.ndarray) -> EventSequence:
    """Return the timeouts of real senders, and the cuts of their windows.

    Each event moves by all the timers that its message has run, with the message's first copy held in place.
    """
    log = sender_path.log
    attempts = sender_path.log.attempts
    system = sender_path.system
    longest = sender_path.timers() * system.senders["random_factor"][attempts.node]  # Beyond is host delay.
    timer = np.nan_to_num(np.minimum(attempts.timer, longest))
    moved = timer * sender_path.timer_elasticity / system.policies.timeout[attempts.node]
    for round_ in range(1, int(log.round.max()) + 1):
        copies = np.flatnonzero(log.round == round_)
        moved[copies] += moved[log.previous[copies]]
    fired = np.flatnonzero(log.fired)
    cuts = fired[(sender_path.first_of_group & (sender_path.control == Control.GROWING))[fired]]
    packets = np.r_[fired, cuts]
    event = np.repeat(np.array(["timeout", "window_cut"], object), [len(fired), len(cuts)])
    order = np.argsort(attempts.fired[packets], kind="stable")
    packets, node = packets[order], attempts.node[packets[order]]
    shift = moved[packets, None] * (node[:, None] == perturbed)
    time = attempts.fired[packets]
    return EventSequence(time, event[order], node, shift, _sender_state(sender_path, time, perturbed))


def _sender_state(sender_path: SenderPath, times: np.ndarray, nodes: np.ndarray) -> PathState:
    """Return the state at each time. Real senders keep no rate, so theirs is the mean over the last
    timeout."""
    attempts = sender_path.log.attempts
    rates = np.empty((len(times), len(nodes)))
    for column, node in enumerate(nodes.tolist()):
        of_node = attempts.node == node
        span = sender_path.system.policies.timeout[node]
        sent = np.r_[0.0, np.cumsum(attempts.size[of_node])]
        before, after = (attempts.sent[of_node].searchsorted(edge, "right") for edge in (times - span, times))
        rates[:, column] = (sent[after] - sent[before]) / span
    joined = attempts.sent[sender_path.served]
    left = sender_path.left[sender_path.served]
    work = np.r_[0.0, np.cumsum(attempts.size[sender_path.served])]
    head = left.searchsorted(times, "right")
    tail = joined.searchsorted(times, "right")
    wait = np.maximum(times - np.r_[joined, np.inf][head], 0.0)
    return PathState(rates, np.maximum(work[tail] - work[head], 0.0), wait)


class _EventDerivatives:
    """Applies the paper's Lemma 2 to a path. `groups` lists the events by kind, and `shifts` gives their
    derivatives in the same order."""

    def __init__(self, path: FlowPath) -> None:
        self.path = path
        system = path.system
        changes = path.changes
        self.jumps = np.flatnonzero(changes.kind == ChangeKind.RATE_JUMP)
        self.starts = np.flatnonzero(
            np.isin(changes.time, path.periods.start) & (changes.kind == ChangeKind.TIMEOUT_START)
        )
        self.ends = np.flatnonzero(changes.crossing & (changes.kind == ChangeKind.TIMEOUT_END))
        triggers = np.sort(np.r_[self.starts, self.jumps])
        triggers = triggers[path.rates.before[triggers] != path.rates.after[triggers]]

        # A jump in a sending rate reaches the head of the queue when all that was ahead of it is served.
        time = changes.time[triggers]
        queued = queue.content(path, time)
        head_time = system.capacity.time_to_serve(system.capacity.served_by(time) + queued)
        reached = (queued > 0) & (head_time <= system.end)
        self.heads = triggers[reached]
        self.head_time = head_time[reached]

        # It shows in the retry rate γ one timeout later, if the node is then in a timeout period.
        node = changes.node[triggers]
        retry_time = np.minimum(time + system.policies.timeout[node], 2 * system.end - system.start)
        without_jumps = FlowPath(
            system, changes.take(changes.kind != ChangeKind.RATE_JUMP), path.busy_start, path.busy_end
        )
        latest = np.r_[without_jumps.changes.kind, ChangeKind.TIMEOUT_END][
            without_jumps.latest_change(node, retry_time)
        ]
        retrying = (latest == ChangeKind.TIMEOUT_START) & (retry_time <= system.end)
        self.retries = triggers[retrying]
        self.retry_time = retry_time[retrying]

        stepped = np.r_[False, np.diff(system.capacity.rate) != 0] & (system.capacity.time <= system.end)
        self.capacity_time = system.capacity.time[stepped & (system.capacity.time > system.start)]
        self.recorded = record(path, system.start, system.end, np.r_[path.busy_end, changes.time[self.heads]])

    def groups(self) -> list[_EventGroup]:
        path = self.path
        time = self.path.changes.time
        node = self.path.changes.node
        return [
            _EventGroup("capacity_jump", self.capacity_time),
            _EventGroup("rate_jump", time[self.jumps], node[self.jumps]),
            _EventGroup("timeout_start", time[self.starts], node[self.starts]),
            _EventGroup("timeout_end", time[self.ends], node[self.ends]),
            _EventGroup("busy_start", path.busy_start),
            _EventGroup("busy_end", path.busy_end),
            _EventGroup("head_rate_jump", self.head_time, node[self.heads]),
            _EventGroup("retry_rate_jump", self.retry_time, node[self.retries]),
        ]

    def shifts(self, perturbed_node: int) -> list[np.ndarray]:
        response = forward(self.recorded.tape, perturbed_node)
        is_perturbed = self.path.changes.node[self.retries] == perturbed_node
        return [
            np.zeros(len(self.capacity_time)),
            np.zeros(len(self.jumps)),
            response.shift[self.starts],  # (iii)
            response.shift[self.ends],
            self._busy_starts(response),
            self._busy_ends(response),
            self._heads(response),
            response.shift[self.retries] + is_perturbed,  # (v)
        ]

    def _busy_starts(self, response: ForwardRun) -> np.ndarray:
        """Apply part (i). The paper takes every start as endogenous, but one that a jump causes moves with
        that jump."""
        path = self.path
        times = self.path.busy_start
        ramp = path.total_rate(times)[1]
        shift = np.where(ramp > 0, -response.rate[self.recorded.busy_read] / ramp, 0.0)
        shift[np.isin(times, self.capacity_time) | (times == path.system.start)] = 0.0
        index = path.changes.time.searchsorted(times)
        at_change = np.r_[path.changes.time, np.nan][index] == times
        shift[at_change] = response.shift[index[at_change]]
        return shift

    def _busy_ends(self, response: ForwardRun) -> np.ndarray:
        """Apply part (ii), with x' = A' − D'."""
        path = self.path
        count = len(self.path.busy_end)
        queued = (
            response.sent[self.recorded.probe_read[:count]] - response.sent[self.recorded.busy_read[:count]]
        )
        return -queued / (path.total_rate(path.busy_end)[0] - path.capacity_near(path.busy_end))

    def _heads(self, response: ForwardRun) -> np.ndarray:
        """Apply part (iv), with x' and α both taken before the trigger, as in the lemma's proof."""
        path = self.path
        times = self.path.changes.time[self.heads]
        served = response.sent[self.recorded.busy_read[path.busy_start.searchsorted(times, "right") - 1]]
        queued = response.sent[self.recorded.probe_read[len(path.busy_end) :]] - served
        work_ahead = queued + path.total_rate(times)[0] * response.shift[self.heads]
        return work_ahead / path.capacity_near(self.head_time)
