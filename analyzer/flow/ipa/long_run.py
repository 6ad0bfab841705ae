"""IPA of goodput per second in the long run. It is not in the paper; `docs/method.md` derives it.

The perturbed path keeps a clock of its own, T' ahead of the observed one. Each busy period that starts while
the nodes ramp sets that clock so that the total rate is unchanged, and so the sawtooth's phase cannot drift.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, student_quantile
from analyzer.flow.ipa.recursion import contributions
from analyzer.flow.ipa.tape import Recording
from analyzer.flow.model import queue
from analyzer.flow.model.path import FlowPath, Kind

GRAZE = 0.1
"""A round trip grazes a timeout if it peaks within this share of it."""
_NEAR = 0.4
"""A change of timeout moves the peaks too, and a missed back-off tells for several cycles. So peaks count as
near up to this share of a timeout away, the less the further they are."""
LEAST_CYCLES = 4
_MOST_BLOCKS = 20
_MOST_CHANGES = 20_000
"""Grazing is measured over the first so many changes, which is enough for a share."""
_LEAST_GAP = 0.25
"""Of the median gap between α(u) and B. A crossing more tangent than this is gone after any real change."""
_JUMP, _JOINT_JUMP = 0.6, 0.1
"""What a back-off more or less is worth, as a share of the node's bytes in a cycle: where one timeout moves,
and where all do. Both were set so that the intervals hold the truth on random systems."""
_MOST_JOINT_JUMP = 0.7
"""Of the derivative. The back-offs of many nodes even out, so together they are worth no more than this,
unless their sum in squares is."""
_LEAST_DRIFT, _DRIFT = 0.05, 1.5
"""The share by which the derivative may be off through drift that the clock does not remove: at least, and
for each share of the cycles in which the queue never emptied to set it. Random systems set these too."""


class Peaks(NamedTuple):
    """Local maxima of the waiting time."""

    wait: np.ndarray
    cycle: np.ndarray
    """Counted from 0."""


class LongRunDerivative(NamedTuple):
    gradient: Estimate
    together: Estimate
    grazing: float
    jumps: np.ndarray
    """The part of each node's interval that is owed to back-offs and drift which IPA cannot see."""
    restarts: int
    """How often the clock was set."""
    nearness: float
    """Peaks near a node's timeout, for each cycle. Nodes count by the likely size of their derivative."""
    local: np.ndarray | None = None
    jacobian: np.ndarray | None = None


def block_count(cycles: int) -> int:
    return int(np.clip(cycles // 4, 2, _MOST_BLOCKS))


def clock_worth(path: FlowPath, start: float, end: float) -> np.ndarray:
    """What T' adds to each node's G' − Ḡ T'. The T' more of the perturbed path are sent at the last rate."""
    sent, late = path.sent_and_late(start, end)
    last_rate = path.node_rate(np.arange(len(sent)), np.full(len(sent), end))[0]
    return last_rate - (sent - 2 * late) / (end - start)


def from_tape(
    path: FlowPath, recording: Recording, start: float, end: float, cycles: int
) -> LongRunDerivative:
    """One more backward run. It changes the tape, which is then no longer the paper's."""
    tape, policies = recording.tape, path.system.policies
    steps, count, blocks = tape.steps, tape.nodes, block_count(cycles)
    ramp = path.total_rate(recording.busy_start)[1]
    sets_clock = (ramp > policies.ramp @ policies.cost / 2) & (recording.busy_start > start)
    tape.read_clock[recording.busy_read[sets_clock]] = -1 / ramp[sets_clock]
    crossing = np.flatnonzero((steps["weight"] != 0) & (steps["gain"] != 0))
    sent = path.sent_and_late(start, end)[0]
    with np.errstate(all="ignore"):
        if len(crossing):
            gap = np.abs(recording.gap[crossing])
            kept = np.minimum(np.maximum(gap, path.least_gap) / (_LEAST_GAP * np.median(gap)), 1.0)
            steps["gain"][crossing] *= kept
            steps["drift"][crossing] = 1 + (steps["drift"][crossing] - 1) * kept
        parts = contributions(tape, clock_worth(path, start, end).sum())
        block = np.minimum((steps["time"] * (blocks / tape.duration)).astype(np.int64), blocks - 1)
        sums = np.bincount(block * count + steps["node"], parts, blocks * count)
        samples = sums.reshape(blocks, count) * (blocks / tape.duration)
        together = samples @ np.where(np.isfinite(policies.timeout), policies.timeout, 0.0)
    restarts = recording.busy_start[sets_clock]
    peaks = _peaks(path, start, end, restarts)
    return summarise(path, samples, together, peaks, sent / tape.duration, len(restarts), cycles)


def summarise(
    path: FlowPath,
    samples: np.ndarray,
    together: np.ndarray,
    peaks: Peaks,
    sent: np.ndarray,
    restarts: int,
    cycles: int,
) -> LongRunDerivative:
    """From the derivatives in each block of time (rows), and each node's bytes sent per second."""
    timeout = path.system.policies.timeout
    timed = np.isfinite(timeout)
    low, high = ((1 + side * GRAZE) * timeout - path.system.delays for side in (-1, 1))
    highest = np.zeros(peaks.cycle.max(initial=0) + 1)
    np.maximum.at(highest, peaks.cycle, peaks.wait)
    grazed = np.sort(low).searchsorted(highest) > np.sort(high).searchsorted(highest)
    waits = np.sort(peaks.wait)
    # Across a change of ±GRAZE, each peak near a timeout adds or removes one back-off.
    near = waits.searchsorted(high) - waits.searchsorted(low) + timed  # None seen does not mean none.
    by_factor = near / len(highest) / (2 * GRAZE) * sent
    # A back-off of one node also changes what the timeouts of the others are worth.
    jumps = _JUMP * np.sqrt(np.mean(by_factor[timed] ** 2)) / timeout + _JUMP * by_factor / timeout
    size = abs(together.mean())
    if path.system.extras.buffer == np.inf:
        joint = _JOINT_JUMP * by_factor.sum()
        joint = min(joint, max(_MOST_JOINT_JUMP * size, joint / np.sqrt(timed.sum())))
    else:  # The wait at a full buffer is level, so all that is sent meanwhile turns late at once.
        joint = _JUMP / 2 * by_factor.sum()
    drift = np.clip(_DRIFT * (1 - restarts / cycles), _LEAST_DRIFT, 1.0)
    jumps = np.hypot(jumps, drift * samples.mean(axis=0))
    return LongRunDerivative(
        _mean(samples, jumps),
        _mean(together, np.hypot(joint, drift * size)),
        float(grazed.mean()),
        jumps,
        restarts,
        _nearness(waits, timeout[timed], path.system.delays[timed], sent[timed]) / len(highest),
    )


def _nearness(waits: np.ndarray, timeout: np.ndarray, delay: np.ndarray, sent: np.ndarray) -> float:
    """`waits` are sorted. A triangle is the second difference of a hinge, whose sum can be looked up."""
    total = np.r_[0.0, np.cumsum(waits)]

    def hinge(share: float) -> np.ndarray:
        level = share * timeout - delay
        below = waits.searchsorted(level)
        return below * level - total[below]

    near = (hinge(1 + _NEAR) - 2 * hinge(1) + hinge(1 - _NEAR)) / (_NEAR * timeout) + 1
    return float(np.linalg.norm(near * sent / timeout) / (np.linalg.norm(sent / timeout) or 1.0))


def _mean(samples: np.ndarray, unseen: np.ndarray) -> Estimate:
    with np.errstate(all="ignore"):
        chance = student_quantile(len(samples) - 1) * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
        return Estimate(samples.mean(axis=0), np.hypot(chance, unseen))


def _peaks(path: FlowPath, start: float, end: float, restarts: np.ndarray) -> Peaks:
    """The wait can peak only where a rate drops, or for fluid that meets a rise of the capacity."""
    last = path.changes.time.searchsorted(start) + _MOST_CHANGES
    if last < len(path.changes.time):
        end = min(end, float(path.changes.time[last]))
        path = replace(path, system=replace(path.system, end=end), changes=path.changes.take(slice(last)))
    changes, capacity = path.changes, path.system.capacity
    drops = changes.time[(changes.kind != Kind.TIMEOUT_END) & ~changes.chatter]
    # The capacity of a packet log is too rough to follow.
    steps = capacity.time[(capacity.time <= end) & (path.packet_time == 0)]
    met = steps - queue.wait(path, steps - queue.wait(path, steps))
    times = np.unique(np.r_[drops, changes.time[changes.crossing], met, path.busy_start])
    times = times[(times >= start) & (times <= end)]
    return find_peaks(path, times, queue.wait(path, times), restarts)


def find_peaks(path: FlowPath, times: np.ndarray, waits: np.ndarray, restarts: np.ndarray) -> Peaks:
    wait = np.r_[0.0, waits, 0.0]
    top = (wait[1:-1] > wait[:-2]) & (wait[1:-1] >= wait[2:])
    # A busy period in which no timer came near firing is no cycle.
    top &= wait[1:-1] > (path.system.policies.timeout - path.system.delays).min() / 2
    return Peaks(wait[1:-1][top], np.unique(restarts.searchsorted(times[top]), return_inverse=True)[1])
