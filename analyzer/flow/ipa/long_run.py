"""IPA of goodput per second in the long run. It is not in the paper; `docs/method.md` derives it.

The perturbed path keeps a clock of its own, T' ahead of the observed one. Each busy period that starts while
the nodes ramp sets that clock so that the total rate is unchanged, and so the sawtooth's phase cannot drift.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, student_quantile
from analyzer.flow.ipa.recursion import contributions
from analyzer.flow.ipa.tape import RecordedTape
from analyzer.flow.model import queue
from analyzer.flow.model.path import ChangeKind, FlowPath

GRAZE = 0.1
"""A round trip grazes a timeout if it peaks within this share of it."""
_NEAR = 0.4
"""A change of timeout moves the peaks too, and a missed back-off tells for several cycles. So a peak counts
as near a timeout up to this share of it away, with a weight that falls linearly."""
LEAST_CYCLES = 4
_CYCLES_PER_BLOCK = 4
_MOST_BLOCKS = 20
_MOST_CHANGES = 20_000
"""Grazing is measured over the first so many changes, which is enough for a share."""
_LEAST_GAP = 0.25
"""The gap between α(u) and B is held above this share of its median. A crossing that is more nearly tangent
is gone after any real change."""
_BACKOFF_WORTH = 0.6
"""What one back-off more or less is worth when one timeout moves, as a share of the node's bytes in a cycle.
This and the next four were set so that the intervals hold the truth on random systems."""
_JOINT_BACKOFF_WORTH = 0.1
"""The same when all timeouts move together."""
_MOST_JOINT_BIAS = 0.7
"""The back-offs of many nodes even out, so together they are worth at most this share of the derivative,
unless their root sum of squares is more."""
_LEAST_DRIFT = 0.05
"""The least share of the derivative that is allowed for drift which the clock does not remove."""
_DRIFT = 1.5
"""That share is otherwise this times the share of cycles in which the queue never emptied."""


class Peaks(NamedTuple):
    """Local maxima of the waiting time."""

    wait: np.ndarray
    cycle: np.ndarray
    """The cycle that each peak is in, counted from 0."""


class LongRunDerivative(NamedTuple):
    gradient: Estimate
    together: Estimate
    grazing: float
    bias: np.ndarray
    """The part of each node's half-width that allows for back-offs and drift which IPA cannot see."""
    restarts: int
    """How often the clock was set."""
    nearness: float
    """How many peaks in a cycle lie near a node's timeout. Nodes are weighted by the likely size of their
    derivative."""
    local: np.ndarray | None = None
    jacobian: np.ndarray | None = None


def block_count(cycles: int) -> int:
    return int(np.clip(cycles // _CYCLES_PER_BLOCK, 2, _MOST_BLOCKS))


def clock_weights(path: FlowPath, start: float, end: float) -> np.ndarray:
    """Return each node's coefficient of T' in G' − Ḡ T'. The perturbed path's extra time is sent at the last
    rate."""
    sent, late = path.sent_and_late(start, end)
    last_rate = path.node_rate(np.arange(len(sent)), np.full(len(sent), end))[0]
    return last_rate - (sent - 2 * late) / (end - start)


def long_run_from_tape(
    path: FlowPath, recorded: RecordedTape, start: float, end: float, cycles: int
) -> LongRunDerivative:
    """Return the long-run derivative, from one more backward run. This adds the clock to the tape, in
    place."""
    tape = recorded.tape
    policies = path.system.policies
    steps = tape.steps
    count = tape.nodes
    blocks = block_count(cycles)
    ramp = path.total_rate(recorded.busy_start)[1]
    sets_clock = (ramp > policies.ramp @ policies.cost / 2) & (recorded.busy_start > start)
    tape.read_clock[recorded.busy_read[sets_clock]] = -1 / ramp[sets_clock]
    crossing = np.flatnonzero((steps["weight"] != 0) & (steps["gain"] != 0))
    sent = path.sent_and_late(start, end)[0]
    with np.errstate(all="ignore"):
        if len(crossing):
            gap = np.abs(recorded.gap[crossing])
            damping = np.minimum(np.maximum(gap, path.least_gap) / (_LEAST_GAP * np.median(gap)), 1.0)
            steps["gain"][crossing] *= damping
            steps["drift"][crossing] = 1 + (steps["drift"][crossing] - 1) * damping
        parts = contributions(tape, clock_weights(path, start, end).sum())
        block = np.minimum((steps["time"] * (blocks / tape.duration)).astype(np.int64), blocks - 1)
        sums = np.bincount(block * count + steps["node"], parts, blocks * count)
        samples = sums.reshape(blocks, count) * (blocks / tape.duration)
        together = samples @ np.where(np.isfinite(policies.timeout), policies.timeout, 0.0)
    restarts = recorded.busy_start[sets_clock]
    return with_intervals(
        path,
        samples=samples,
        together=together,
        peaks=_peaks(path, start, end, restarts),
        sending_rate=sent / tape.duration,
        restarts=len(restarts),
        cycles=cycles,
    )


def with_intervals(
    path: FlowPath,
    *,
    samples: np.ndarray,
    together: np.ndarray,
    peaks: Peaks,
    sending_rate: np.ndarray,
    restarts: int,
    cycles: int,
) -> LongRunDerivative:
    """Return the means of the derivatives in each block of time, with their intervals.

    `samples` has a row for each block and a column for each node. `together` has an entry for each block.
    """
    timeout = path.system.policies.timeout
    delays = path.system.delays
    timed = np.isfinite(timeout)
    low, high = ((1 + sign * GRAZE) * timeout - delays for sign in (-1, 1))
    highest = np.zeros(peaks.cycle.max(initial=0) + 1)
    np.maximum.at(highest, peaks.cycle, peaks.wait)
    grazed = np.sort(low).searchsorted(highest) > np.sort(high).searchsorted(highest)

    # Across a change of ±GRAZE, each peak near a timeout adds or removes one back-off. One more is counted,
    # since to see none does not prove that there are none.
    waits = np.sort(peaks.wait)
    grazes = waits.searchsorted(high) - waits.searchsorted(low) + timed
    at_stake = grazes / len(highest) / (2 * GRAZE) * sending_rate
    # A back-off of one node also changes what the timeouts of the others are worth.
    bias = _BACKOFF_WORTH * (np.sqrt(np.mean(at_stake[timed] ** 2)) + at_stake) / timeout
    size = abs(together.mean())
    if path.system.extras.buffer == np.inf:
        joint_bias = _JOINT_BACKOFF_WORTH * at_stake.sum()
        joint_bias = min(joint_bias, max(_MOST_JOINT_BIAS * size, joint_bias / np.sqrt(timed.sum())))
    else:  # The wait at a full buffer is level, so all that is sent meanwhile turns late at once.
        joint_bias = _BACKOFF_WORTH / 2 * at_stake.sum()
    drift = np.clip(_DRIFT * (1 - restarts / cycles), _LEAST_DRIFT, 1.0)
    bias = np.hypot(bias, drift * samples.mean(axis=0))
    return LongRunDerivative(
        gradient=_mean(samples, bias),
        together=_mean(together, np.hypot(joint_bias, drift * size)),
        grazing=float(grazed.mean()),
        bias=bias,
        restarts=restarts,
        nearness=_peaks_near(waits, timeout[timed], delays[timed], sending_rate[timed]) / len(highest),
    )


def _peaks_near(waits: np.ndarray, timeout: np.ndarray, delay: np.ndarray, sending_rate: np.ndarray) -> float:
    """Return the weighted number of peaks near a node's timeout, averaged over the nodes. `waits` are sorted.

    The triangular weight is the second difference of a hinge function, whose sum is quick to look up.
    """
    total = np.r_[0.0, np.cumsum(waits)]

    def hinge(share: float) -> np.ndarray:
        level = share * timeout - delay
        below = waits.searchsorted(level)
        return below * level - total[below]

    near = (hinge(1 + _NEAR) - 2 * hinge(1) + hinge(1 - _NEAR)) / (_NEAR * timeout) + 1
    return float(
        np.linalg.norm(near * sending_rate / timeout) / (np.linalg.norm(sending_rate / timeout) or 1.0)
    )


def _mean(samples: np.ndarray, bias: np.ndarray) -> Estimate:
    with np.errstate(all="ignore"):
        return Estimate(samples.mean(axis=0), np.hypot(sampling_error(samples), bias))


def sampling_error(samples: np.ndarray) -> np.ndarray:
    """Return the half-width of the 95% interval for the mean of independent rows."""
    return student_quantile(len(samples) - 1) * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def _peaks(path: FlowPath, start: float, end: float, restarts: np.ndarray) -> Peaks:
    """Return the peaks of the wait. It can peak only where a rate drops, or for fluid that meets a rise in
    capacity."""
    last = path.changes.time.searchsorted(start) + _MOST_CHANGES
    if last < len(path.changes.time):
        end = min(end, float(path.changes.time[last]))
        path = replace(path, system=replace(path.system, end=end), changes=path.changes.take(slice(last)))
    changes = path.changes
    capacity = path.system.capacity
    drops = changes.time[(changes.kind != ChangeKind.TIMEOUT_END) & ~changes.chatter]
    # The capacity of a packet log is too rough to follow.
    steps = capacity.time[(capacity.time <= end) & (path.packet_time == 0)]
    sent_to_steps = steps - queue.wait(path, steps - queue.wait(path, steps))
    times = np.unique(np.r_[drops, changes.time[changes.crossing], sent_to_steps, path.busy_start])
    times = times[(times >= start) & (times <= end)]
    return find_peaks(path, times, queue.wait(path, times), restarts)


def find_peaks(path: FlowPath, times: np.ndarray, waits: np.ndarray, restarts: np.ndarray) -> Peaks:
    """Return the local maxima of `waits`. `restarts` are the times that divide the cycles."""
    wait = np.r_[0.0, waits, 0.0]
    is_peak = (wait[1:-1] > wait[:-2]) & (wait[1:-1] >= wait[2:])
    # A busy period in which no timer came near firing is no cycle.
    is_peak &= wait[1:-1] > (path.system.policies.timeout - path.system.delays).min() / 2
    return Peaks(
        wait[1:-1][is_peak], np.unique(restarts.searchsorted(times[is_peak]), return_inverse=True)[1]
    )
