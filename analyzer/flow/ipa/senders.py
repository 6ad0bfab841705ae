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
from analyzer.flow.senders.recording import Recording

_BLOCKS = 8
_MODEL_ERROR = 0.4
"""The share of each part that is held in doubt. With it, the intervals of `benchmarks/senders.py` hold."""
_UNSEEN = 0.02
"""The share of goodput, for each unit of the factor, that may come from timeouts which the path lacks."""
_LEAST_EXCESS = 0.03
"""Late round trips are taken to pass their timer by at least this share, as one packet more would."""


class SenderDerivatives(NamedTuple):
    """Of bytes/s by seconds of timeout."""

    gradient: Estimate
    local: np.ndarray
    jacobian: np.ndarray | None
    windows: np.ndarray
    together: Estimate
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
    excess: np.ndarray
    """Those, each times the logarithm of its round trip over its timer."""
    cuts: np.ndarray
    moved_cuts: np.ndarray
    """Cuts for lateness, each times the share of its timer that the timeout sets."""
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
    parts = _parts(recording, _Sums(*blocks.mean(axis=0)))
    gradient = np.sum([part.gradient for part in parts], axis=0)
    others = (blocks.sum(axis=0) - blocks) / (_BLOCKS - 1)
    without = np.array([sum(part.gradient for part in _parts(recording, _Sums(*sums))) for sums in others])
    windows = _BLOCKS * gradient - (_BLOCKS - 1) * without
    sent = blocks.mean(axis=0)[0]
    sizes = np.sum([np.abs(part.gradient) for part in parts], axis=0)
    doubt = _MODEL_ERROR * sum(abs(part.gradient.sum()) for part in parts)

    def reach(samples: np.ndarray, doubt: np.ndarray | float, unseen: np.ndarray | float) -> np.ndarray:
        chance = student_quantile(_BLOCKS - 1) ** 2 * samples.var(axis=0, ddof=1) / _BLOCKS
        return np.sqrt(chance + doubt**2 + (_UNSEEN * unseen) ** 2)

    # A node's timeout moves shares far more than the total, so its part of the total is the less sure.
    each = reach(windows, _MODEL_ERROR * (sizes + sizes.mean()), sent)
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
        Estimate(gradient.sum(), reach(windows.sum(axis=1), doubt, sent.sum())),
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
    with np.errstate(all="ignore"):
        excess = np.maximum(np.log((answer - attempts.sent) / attempts.timer), 0.0)
    cuts = grows & recording.leads
    in_flight = _in_flight(recording)
    cycle, cycle_slope = np.zeros((2, len(node)))
    cycle[cuts], cycle_slope[cuts] = _cycle(senders[node[cuts]], in_flight[cuts])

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
        excess=spurious * attempts.size * excess,
        cuts=cuts,
        moved_cuts=cuts * spurious * recording.pull,
        cycle=cycle,
        cycle_slope=cycle_slope,
        stalled=stalled,
        stalled_when_idle=stalled * idle_at(np.nan_to_num(attempts.fired) - 1e-9),
    )
    return np.stack([summed(column.astype(np.float64)) for column in columns], axis=1)


def _in_flight(recording: Recording) -> np.ndarray:
    """For each packet, the messages that its node had open as it was sent; at least 1."""
    log, attempts, system = recording.log, recording.log.attempts, recording.system
    offset = 2 * system.duration * attempts.node - system.start
    opened = np.sort((attempts.sent + offset)[log.opens])
    ended = np.sort((np.minimum(log.ended, system.end) + offset)[log.opens])
    now = attempts.sent + offset
    return np.maximum(opened.searchsorted(now, "right") - ended.searchsorted(now, "right"), 1)


def _cycle(senders: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The answers in a cycle that is cut at this window, and their derivative by its logarithm."""

    def answers(peak: np.ndarray) -> np.ndarray:
        low = np.maximum(senders["cut"] * peak, 1.0)
        threshold = np.maximum(senders["slow_start"] * peak, low)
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
    steepness = np.nan_to_num(ratio(late, np.maximum(sums.excess, _LEAST_EXCESS * late)))
    cycle_by_window = np.maximum(np.nan_to_num(ratio(sums.cycle_slope, sums.cycle)), 1.0)
    cuts_by_lead = steepness * np.nan_to_num(ratio(sums.moved_cuts, sums.cuts))
    window_by_lead = cuts_by_lead / cycle_by_window
    busy = 1 - sums.sent_when_idle.sum() / (sums.sent.sum() or 1.0)
    trip_by_timeout = busy * share * window_by_lead / (1 + busy * share @ window_by_lead)
    # A node sends a window in each round trip, and each cut makes a share of its window late.
    by_lead = sums.sent * window_by_lead - 2 * late * (2 * window_by_lead - cuts_by_lead)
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
