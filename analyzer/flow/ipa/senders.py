"""IPA for real senders, from one pass over their recorded packets. `docs/method.md` derives the three parts.

A timeout acts on its own node, and through the queue on all. So each part of the Jacobian is a diagonal plus
the product of a column and a row, and a million nodes cost no more than their number.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.intervals import Estimate, student_quantile
from analyzer.flow.ipa.resends import resend_effects
from analyzer.flow.model.senders import Control
from analyzer.flow.senders.recording import STEP, WIDE_STEP, Recording
from analyzer.results.base import Interval

_BLOCKS = 8
_TOO_LARGE = 0.45
_TOO_SMALL = 1.2
"""Each part may be too large or too small by these shares of itself. It is the latter more often, since
goodput bends. With them, the intervals of `benchmarks/senders.py` hold."""
_TOO_LARGE_WITH_LOSS = 0.7
"""Where losses cut the windows, a shorter timer would cut them first, and the path does not show that."""
_UNSEEN = 0.02
"""The share of the bytes sent, for each unit of the factor, that timeouts which the path lacks may bring."""
_ADAPTED = 1.4
"""A floor also acts on the adaptive timers above it, by the windows that it lets grow. That is left out, and
may be worth this share of their late bytes."""


class SenderDerivatives(NamedTuple):
    """Of bytes/s by seconds of timeout."""

    gradient: Estimate
    local: np.ndarray
    jacobian: np.ndarray | None
    windows: np.ndarray
    together: Interval
    """By a factor on all timeouts."""


class _Part(NamedTuple):
    """Of each node's goodput by the logarithm of each timeout: diag(own) + response × influence."""

    own: np.ndarray
    response: np.ndarray
    influence: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.own + self.response.sum() * self.influence


class _Sums(NamedTuple):
    """Over each node's packets, and divided by the time that they cover."""

    sent: np.ndarray
    sent_when_idle: np.ndarray
    direct: np.ndarray
    """The effect of fewer resends, with round trips as they were."""
    with_feedback: np.ndarray
    spurious: np.ndarray
    """Bytes that were served, and timed out."""
    adapted: np.ndarray
    """Those of them whose timer was above its floor."""
    near: np.ndarray
    """The density of the served bytes' round trips at their timer, by the logarithm of the timer."""
    near_moved: np.ndarray
    """The same by the logarithm of the timeout, which a timer above its floor does not follow."""
    cuts: np.ndarray
    moved_cuts: np.ndarray
    """Cuts for lateness, each times the share of its timer that the timeout sets, unless a loss would
    soon have taken its place."""
    cycle: np.ndarray
    """The answers that the windows took to grow to their size at each cut."""
    cycle_slope: np.ndarray
    """The derivative of that by the logarithm of the size."""
    stalled: np.ndarray
    """The share of the time for which the timeout made the whole window wait after a loss."""
    stalled_when_idle: np.ndarray


def differentiate(recording: Recording, jacobian: bool) -> SenderDerivatives:
    """The intervals are the jackknife's over blocks of time, with the model's own error added."""
    system = recording.system
    blocks = _block_sums(recording)
    sums = _Sums(*blocks.mean(axis=0))
    parts = _parts(recording, sums)
    gradient = np.sum([part.gradient for part in parts], axis=0)
    others = (blocks.sum(axis=0) - blocks) / (_BLOCKS - 1)
    without = np.array([sum(part.gradient for part in _parts(recording, _Sums(*rest))) for rest in others])
    windows = _BLOCKS * gradient - (_BLOCKS - 1) * without
    unseen = np.hypot(_UNSEEN * sums.sent, _ADAPTED * sums.adapted)

    def chance(samples: np.ndarray) -> np.ndarray:
        return student_quantile(_BLOCKS - 1) * samples.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)

    totals = np.array([part.gradient.sum() for part in parts])
    gains, losses = totals.clip(min=0).sum(), -totals.clip(max=0).sum()
    wide = resend_effects(recording, feedback=True, step=WIDE_STEP).sum() / system.duration
    wide = min(wide, sums.sent.sum() / WIDE_STEP)  # An endless queue would make it endless.
    either_way = np.hypot(chance(windows.sum(axis=1)), unseen.sum())
    by_loss = 1 - sums.moved_cuts.sum() / sums.cuts.sum() if sums.cuts.any() else 0.0
    too_large = _TOO_LARGE + by_loss * (_TOO_LARGE_WITH_LOSS - _TOO_LARGE)
    down = np.hypot(either_way, too_large * gains + _TOO_SMALL * losses)
    up = np.hypot(either_way, _TOO_SMALL * max(gains, wide) + _TOO_LARGE * losses) + max(wide - gains, 0.0)
    # A node's timeout moves shares far more than the total, so its part of the total is the less sure.
    sizes = np.sum([np.abs(part.gradient) for part in parts], axis=0)
    each = np.linalg.norm([chance(windows), _TOO_LARGE * (sizes + sizes.mean()), unseen], axis=0)
    total = float(totals.sum())
    timeouts = system.policies.timeout
    local = np.sum([part.own + part.response * part.influence for part in parts], axis=0)
    whole = (
        sum(np.diag(part.own) + np.outer(part.response, part.influence) for part in parts)
        if jacobian
        else None
    )
    return SenderDerivatives(
        Estimate(gradient / timeouts, each / timeouts),
        local / timeouts,
        None if whole is None else whole / timeouts,
        windows / timeouts,
        Interval(total, total - float(down), total + float(up)),
    )


def _block_sums(recording: Recording) -> np.ndarray:
    """The `_Sums` of each block of time."""
    log, attempts, system = recording.log, recording.log.attempts, recording.system
    count, node, senders = len(system.start_rate), attempts.node, system.senders
    block = np.minimum(((attempts.sent - system.start) / system.duration * _BLOCKS).astype(int), _BLOCKS - 1)

    def summed(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(block * count + node, np.nan_to_num(values), _BLOCKS * count)
        return sums.reshape(_BLOCKS, count) * _BLOCKS / system.duration

    def idle_at(times: np.ndarray) -> np.ndarray:
        """Whether a packet sent then would not have waited."""
        before = attempts.sent.searchsorted(times) - 1
        return (before < 0) | (recording.left[before] < times)

    grows = recording.control == Control.GROWING
    spurious = grows & log.fired & recording.served
    answer = np.where(np.isnan(attempts.acked), recording.left + system.delays[node], attempts.acked)
    waited = answer - attempts.sent - senders["tick"][node] / 2

    def density(shorter: np.ndarray, longer: np.ndarray) -> np.ndarray:
        between = grows & recording.served & log.opens & (shorter < waited) & (waited <= longer)
        return between * attempts.size / (2 * STEP)

    timers = recording.timers()
    cuts = grows & recording.leads
    in_flight = _in_flight(recording)
    cycle, cycle_slope = np.zeros((2, len(node)))
    cycle[cuts], cycle_slope[cuts] = _cycle(senders[node[cuts]], in_flight[cuts], spurious[cuts])

    # A window that counts from its oldest message waits whole, once for a group of losses.
    # Any other window loses one place.
    needed = log.fired & ~recording.served & (recording.control != Control.NONE)
    share = np.where(senders["from_oldest"][node], recording.leads[log.first], 1 / in_flight)
    stalled = needed * share * attempts.timer * recording.pull
    columns = _Sums(
        sent=attempts.size,
        sent_when_idle=attempts.size * idle_at(attempts.sent - 1e-9),
        direct=resend_effects(recording, feedback=False),
        with_feedback=resend_effects(recording, feedback=True),
        spurious=spurious * attempts.size,
        adapted=spurious * attempts.size * (1 - recording.pull),
        near=density((1 - STEP) * timers, (1 + STEP) * timers),
        near_moved=density(recording.timers(1 - STEP), recording.timers(1 + STEP)),
        cuts=cuts,
        moved_cuts=cuts * spurious * recording.pull * _headroom(recording),
        cycle=cycle,
        cycle_slope=cycle_slope,
        stalled=stalled,
        stalled_when_idle=stalled * idle_at(np.nan_to_num(attempts.fired) - 1e-9),
    )
    return np.stack([summed(column.astype(np.float64)) for column in columns], axis=1)


def _headroom(recording: Recording) -> np.ndarray:
    """For each timeout, how far the queue could have grown with the timer: 0 if it was full, up to 1."""
    attempts = recording.log.attempts
    work = np.r_[0.0, np.cumsum(attempts.size * recording.served)]
    fired = np.nan_to_num(attempts.fired)
    backlog = work[attempts.sent.searchsorted(fired)] - work[recording.left.searchsorted(fired)]
    return np.clip((recording.system.extras.buffer / np.maximum(backlog, 1.0) - 1) / (4 * STEP), 0.0, 1.0)


def _in_flight(recording: Recording) -> np.ndarray:
    """For each packet, the messages that its node had open as it was sent; at least 1."""
    log, attempts, system = recording.log, recording.log.attempts, recording.system
    offset = 2 * system.duration * attempts.node - system.start
    opened = np.sort((attempts.sent + offset)[log.opens])
    ended = np.sort((np.minimum(log.ended, system.end) + offset)[log.opens])
    now = attempts.sent + offset
    return np.maximum(opened.searchsorted(now, "right") - ended.searchsorted(now, "right"), 1)


def _cycle(senders: np.ndarray, window: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The answers in a cycle that is cut at this window, and their derivative by its logarithm."""
    # Late packets come in runs, so a sender that cuts at each of their timeouts starts again from nothing.
    kept = senders["cuts_once"] | ~late

    def answers(peak: np.ndarray) -> np.ndarray:
        low = np.maximum(kept * senders["cut"] * peak, 1.0)
        threshold = np.maximum(kept * senders["slow_start"] * peak, low)
        # Simpson's rule for the integral of dw over the gain at w.
        sizes = np.array([threshold, (threshold + peak) / 2, peak])
        per_message = 1 / np.maximum(senders["growth"] / sizes + senders["growth_per_answer"], 1e-6)
        growing = (peak - threshold) * (np.array([1, 4, 1]) @ per_message) / 6
        return threshold - low + np.maximum(growing, 0.0) + peak  # A last window is in flight at the cut.

    return answers(window), (answers(1.01 * window) - answers(window)) / 0.01


def _parts(recording: Recording, sums: _Sums) -> list[_Part]:
    share = np.nan_to_num(sums.sent / (sums.sent.sum() or 1.0))
    return [_of_resends(sums), _of_cuts(sums, share), _of_stalls(recording, sums, share)]


def _of_resends(sums: _Sums) -> _Part:
    """Each node brings about the feedback in proportion to its direct effect."""
    weight = np.abs(sums.direct)
    return _Part(sums.direct, sums.with_feedback - sums.direct, weight / (weight.sum() or 1.0))


def _of_cuts(sums: _Sums, share: np.ndarray) -> _Part:
    """A timer that gains on the round trips cuts the window less often, so the window grows, and with it
    the round trips. All changes here are of logarithms, and `lead` is a timer over the round trips."""
    late = sums.spurious
    steepness = np.nan_to_num(ratio(sums.near, np.maximum(late, STEP * sums.near)))
    cycle_by_window = np.maximum(np.nan_to_num(ratio(sums.cycle_slope, sums.cycle)), 1.0)
    cuts_by_lead = steepness * np.nan_to_num(ratio(sums.moved_cuts, sums.cuts))
    window_by_lead = cuts_by_lead / cycle_by_window
    busy = 1 - sums.sent_when_idle.sum() / (sums.sent.sum() or 1.0)
    trip_by_timeout = busy * share * window_by_lead / (1 + busy * share @ window_by_lead)
    # A node sends a window in each round trip, and each cut makes a share of its window late.
    by_lead = sums.sent * window_by_lead - 2 * (2 * late * window_by_lead - sums.near_moved)
    by_trip = -(sums.sent - 2 * late)
    return _Part(by_lead, by_trip - by_lead, trip_by_timeout)


def _of_stalls(recording: Recording, sums: _Sums, share: np.ndarray) -> _Part:
    """A longer wait after a loss costs the node its sending. Others take the room, if any have data."""
    system = recording.system
    stalled = np.minimum(sums.stalled, 1.0)
    idle = np.nan_to_num(ratio(sums.stalled_when_idle, sums.stalled))
    forgone = sums.sent * stalled
    # A whole window that waits would have had the idle link to itself.
    alone = np.where(system.senders["from_oldest"], sums.sent.sum() * stalled, forgone)
    return _Part(-forgone, share, forgone - np.minimum(alone * idle, forgone))
