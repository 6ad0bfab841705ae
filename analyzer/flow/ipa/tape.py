"""The IPA recursion of one path, written down as a list of linear operations, as in automatic
differentiation.

A prime is the derivative by a timeout at a fixed time. Between changes A_n' is linear in time, so a node's
whole state is A_n' and α_n'. The tape lists *reads*, which look at that state, and *steps*, which change it.
`docs/method.md` derives each coefficient.
"""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.path import ChangeKind, FlowPath

_CLEAR_GAP = 0.1
"""Where α(u) and B differ by less than this share, the round trip only hovers at the timeout."""

STEP = np.dtype(
    [
        ("time", "f8"),
        ("node", "i8"),
        ("cost", "f8"),
        # Lemma 2 (iii): τ' = gain (1{n=j} α(u) − A'(u) + D'(τ − d)), where u = τ − θ_n.
        ("gain", "f8"),
        ("total_rate", "f8"),
        ("lookback_read", "i8"),
        ("busy_read", "i8"),
        # Goodput gains weight (A_n'(u) + α_n(u) (τ' − 1{n=j})).
        ("weight", "f8"),
        ("node_rate", "f8"),
        # Lemma 4: A_n' += drop τ'.
        ("drop", "f8"),
        # Lemma 3, with back-off: α_n' = keep α_n' + bend τ'.
        ("keep", "f8"),
        ("bend", "f8"),
        # A step that raises the rate may start a busy period, whose D' then gains slack τ'.
        ("opened_read", "i8"),
        ("slack", "f8"),
        # In the long run, τ' also gains drift T', with the clock T' that holds at `clock_read`.
        ("drift", "f8"),
        ("clock_read", "i8"),
    ]
)


class Tape(NamedTuple):
    """Times count from the start of the stretch. A read at a step's own time comes before the step."""

    steps: np.ndarray
    read_time: np.ndarray
    read_node: np.ndarray
    duration: float
    nodes: int
    read_clock: np.ndarray
    """Where this is not 0, the read sets the clock T' to this times α'. The paper's IPA has no such read."""


class RecordedTape(NamedTuple):
    """A tape, with what ties its steps and reads to the path."""

    tape: Tape
    first_change: int
    """The index of the change behind step 0. The last steps, which cut open periods, have none."""
    gap: np.ndarray
    """For each step, (α(u) − B) over the larger of the two, signed so that it should be positive."""
    busy_read: np.ndarray
    """The read that holds D' of each busy period."""
    busy_start: np.ndarray
    probe_read: np.ndarray


def record(path: FlowPath, start: float, end: float, probes: np.ndarray | None = None) -> RecordedTape:
    """Return the tape of a perturbation that begins at `start`. `probes` are further times to read at."""
    system = path.system
    policies = path.system.policies
    first = path.changes.time.searchsorted(start)
    stop = path.changes.time.searchsorted(end, "right")
    still_open = _open_at(path, end)
    steps = np.zeros(stop - first + len(still_open), STEP)
    _write_changes(steps[: stop - first], path, slice(first, stop))
    closing = steps[stop - first :]  # A timeout period that is open at the end closes there, with τ' = 0.
    closing["time"] = end
    closing["node"] = still_open
    closing["weight"] = -2.0
    closing["keep"] = 1.0
    node = steps["node"].copy()
    time = steps["time"].copy()
    counted = steps["weight"] != 0
    chatter = np.r_[path.changes.chatter[first:stop], np.zeros(len(steps) - (stop - first), bool)]
    lookback = np.where(counted | chatter, time - policies.timeout[node], time)
    steps["cost"] = policies.cost[node]
    steps["node_rate"] = path.node_rate(node, lookback)[0]
    steps["total_rate"] = rate = path.total_rate(lookback)[0]

    crossing = counted & (np.arange(len(steps)) < stop - first)
    served = time - system.delays[node]
    capacity = path.capacity_near(served)
    sign = np.sign(steps["weight"])
    larger = np.maximum(rate, capacity)
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.where(crossing, sign * (rate - capacity) / larger, 1.0)
        resolved_gap = np.maximum(gap, path.least_gap) if path.packet_time else gap
        steps["gain"] = np.where(crossing, sign / (resolved_gap * larger), 0.0)
        # Chatter moves with the crossing that it surrounds. Where the round trip only hovers, it stays put.
        excess = rate - capacity
        steps["gain"] += np.where(chatter & (np.abs(excess) > _CLEAR_GAP * larger), 1 / excess, 0.0)

    busy_start, busy_index = _busy_periods(path, start, end, (lookback + served) / 2)
    probes = np.empty(0) if probes is None else probes
    times = np.r_[lookback, busy_start, probes, start]
    order = np.argsort(times, kind="stable")
    position = np.empty(len(times), np.int64)
    position[order] = np.arange(len(times))
    lookback_read, busy_read, probe_read, start_read = np.split(
        position, np.cumsum([len(steps), len(busy_start), len(probes)])
    )
    steps["lookback_read"] = lookback_read
    steps["busy_read"] = np.r_[start_read, busy_read][busy_index]
    # The link, and all else from outside, comes T' later. So D' loses T' times B's change since the start.
    opening_rate = path.total_rate(np.r_[start, busy_start])[0][busy_index]
    with np.errstate(invalid="ignore"):
        steps["drift"] = 1 + steps["gain"] * (opening_rate - rate)
    steps["clock_read"] = np.where(steps["gain"] == 0, lookback_read, steps["busy_read"])
    _link_opened_periods(path, steps, busy_start, busy_read)
    steps["time"] -= start
    tape = Tape(
        steps=steps,
        read_time=times[order] - start,
        read_node=np.r_[node, np.zeros(len(times) - len(node), np.int64)][order],
        duration=float(end - start),
        nodes=system.node_count,
        read_clock=np.zeros(len(times)),
    )
    return RecordedTape(tape, int(first), gap, busy_read, busy_start, probe_read)


def _busy_periods(
    path: FlowPath, start: float, end: float, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts of the busy periods from `start` to `end`, and the one that each time is in.

    Periods count from 1, and 0 is for a time before them all. For a crossing, the queue is busy from u to
    τ − d, so the middle of that span is a time that is safe from rounding.
    """
    first = max(int(path.busy_start.searchsorted(start)) - 1, 0)
    starts = path.busy_start[first : path.busy_start.searchsorted(end, "right")]
    return starts, np.maximum(path.busy_start.searchsorted(times) - first, 0)


def _write_changes(steps: np.ndarray, path: FlowPath, which: slice) -> None:
    """Fill in the coefficients that follow from the kind of each change."""
    changes = path.changes.take(which)
    policies = path.system.policies
    starts = changes.kind == ChangeKind.TIMEOUT_START
    ends = changes.kind == ChangeKind.TIMEOUT_END
    ramp = policies.ramp[changes.node]
    backoff = policies.backoff[changes.node]
    steps["time"] = changes.time
    steps["node"] = changes.node
    steps["weight"] = np.where(starts, 2.0, -2.0) * changes.crossing
    steps["drop"] = path.rates.before[which] - path.rates.after[which]
    steps["keep"] = starts * backoff + ends
    steps["bend"] = (starts * backoff - ends) * ramp


def _open_at(path: FlowPath, end: float) -> np.ndarray:
    """Return the nodes that are in a timeout period at `end`."""
    periods = path.periods
    return periods.node[(periods.start <= end) & ((periods.end > end) | (periods.end == path.system.end))]


def _link_opened_periods(
    path: FlowPath, steps: np.ndarray, busy_start: np.ndarray, reads: np.ndarray
) -> None:
    """Mark the steps that start a busy period, with the read that holds its D'."""
    steps["opened_read"] = -1
    index = steps["time"].searchsorted(busy_start)
    opens = np.r_[steps["time"], np.nan][index] == busy_start
    times = busy_start[opens]
    steps["opened_read"][index[opens]] = reads[opens]
    steps["slack"][index[opens]] = path.total_rate(times)[0] - path.system.capacity.at(times)
