"""IPA for real senders, from one pass over their recorded packets.

The derivative has three terms: resends, cuts of the window, and stalls. `docs/method.md` derives them. A
timeout acts on its own node, and through the queue on all. So each term's Jacobian is a diagonal plus an
outer product, and the cost is linear in the number of nodes.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.intervals import Estimate
from analyzer.flow.ipa.long_run import sampling_error
from analyzer.flow.ipa.resends import resend_effects
from analyzer.flow.model.senders import Control
from analyzer.flow.senders.path import STEP, WIDE_STEP, SenderPath
from analyzer.results.base import Interval

_BLOCKS = 8
_OVERESTIMATE = 0.45
"""A term may be too large by this share of itself. This and the next four were set so that the intervals of
`benchmarks/senders.py` hold."""
_UNDERESTIMATE = 1.2
"""A term may be too small by this share of itself. That is the likelier error, since goodput is curved."""
_OVERESTIMATE_WITH_LOSS = 0.7
"""Where losses cut the windows, a shorter timer would cut them first, and the path does not show that."""
_UNSEEN_TIMEOUTS = 0.02
"""The share of the bytes sent, for each unit of the factor, that timeouts which the path lacks may bring."""
_ABOVE_FLOOR = 1.4
"""A floor also acts on the adaptive timers above it, by the windows that it lets grow. That is left out, and
may be worth this share of their late bytes."""
_QUEUE_MARGIN = 4 * STEP
"""A cut moves fully with its timer if the buffer was larger than the queue by this share."""
_JUST_BEFORE = 1e-9
_WINDOW_STEP = 0.01
"""The relative step of the difference that gives a cycle's length by its window."""
_LEAST_GROWTH = 1e-6
"""Keeps the cycle of a window that does not grow finite."""


class SenderDerivatives(NamedTuple):
    """Derivatives of goodput in bytes/s, by seconds of timeout."""

    gradient: Estimate
    local: np.ndarray
    jacobian: np.ndarray | None
    windows: np.ndarray
    together: Interval
    """The derivative by a factor on all timeouts."""


class _JacobianTerm(NamedTuple):
    """Derivatives of each node's goodput by the logarithm of each timeout, as
    diag(direct) + outer(response, influence)."""

    direct: np.ndarray
    response: np.ndarray
    influence: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.direct + self.response.sum() * self.influence

    @property
    def diagonal(self) -> np.ndarray:
        return self.direct + self.response * self.influence

    def matrix(self) -> np.ndarray:
        return np.diag(self.direct) + np.outer(self.response, self.influence)


class _NodeRates(NamedTuple):
    """Sums over each node's packets, divided by the time that they cover."""

    sent: np.ndarray
    sent_when_idle: np.ndarray
    resends_direct: np.ndarray
    """The effect of fewer resends, with round trips as they were."""
    resends_with_feedback: np.ndarray
    spurious: np.ndarray
    """Bytes of growing windows that were served, and timed out all the same."""
    spurious_above_floor: np.ndarray
    """Those of them whose timer was above its floor."""
    density_at_timer: np.ndarray
    """The density of the served bytes' round trips at their timer, by the logarithm of the timer."""
    density_by_timeout: np.ndarray
    """The same by the logarithm of the timeout, which a timer above its floor does not follow."""
    cuts: np.ndarray
    movable_cuts: np.ndarray
    """Cuts for lateness, each weighted by the share of its timer that the timeout sets. A cut does not count
    if a loss would soon have taken its place."""
    cycle: np.ndarray
    """The answers that the windows took to grow to their size at each cut."""
    cycle_slope: np.ndarray
    """The derivative of that by the logarithm of the size."""
    stalled: np.ndarray
    """The share of the time for which the timeout made the whole window wait after a loss."""
    stalled_when_idle: np.ndarray


def differentiate(sender_path: SenderPath, jacobian: bool) -> SenderDerivatives:
    """Return the derivatives. Their intervals are the jackknife's over blocks of time, plus model error."""
    blocks = _rates_by_block(sender_path)
    rates = _NodeRates(*blocks.mean(axis=0))
    terms = _terms(sender_path, rates)
    gradient = np.sum([term.gradient for term in terms], axis=0)
    leave_one_out = [
        sum(term.gradient for term in _terms(sender_path, _NodeRates(*rest)))
        for rest in (blocks.sum(axis=0) - blocks) / (_BLOCKS - 1)
    ]
    pseudo_values = _BLOCKS * gradient - (_BLOCKS - 1) * np.array(leave_one_out)
    left_out = np.hypot(_UNSEEN_TIMEOUTS * rates.sent, _ABOVE_FLOOR * rates.spurious_above_floor)

    # A node's timeout moves the shares far more than the total, so its part of the total is the less sure.
    sizes = np.sum([np.abs(term.gradient) for term in terms], axis=0)
    errors = [sampling_error(pseudo_values), _OVERESTIMATE * (sizes + sizes.mean()), left_out]
    joint_error = np.hypot(sampling_error(pseudo_values.sum(axis=1)), left_out.sum())
    timeouts = sender_path.system.policies.timeout
    return SenderDerivatives(
        gradient=Estimate(gradient / timeouts, np.linalg.norm(errors, axis=0) / timeouts),
        local=np.sum([term.diagonal for term in terms], axis=0) / timeouts,
        jacobian=sum(term.matrix() for term in terms) / timeouts if jacobian else None,
        windows=pseudo_values / timeouts,
        together=_together(sender_path, rates, terms, float(joint_error)),
    )


def _together(
    sender_path: SenderPath, rates: _NodeRates, terms: list[_JacobianTerm], error: float
) -> Interval:
    """Return the derivative by a factor on all timeouts. Its interval adds each term's bias to `error`."""
    totals = np.array([term.gradient.sum() for term in terms])
    gains = totals.clip(min=0).sum()
    losses = -totals.clip(max=0).sum()
    wide = resend_effects(sender_path, feedback=True, step=WIDE_STEP).sum() / sender_path.system.duration
    wide = min(wide, rates.sent.sum() / WIDE_STEP)  # An endless queue would make it endless.
    cut_by_loss = 1 - rates.movable_cuts.sum() / rates.cuts.sum() if rates.cuts.any() else 0.0
    overestimate = _OVERESTIMATE + cut_by_loss * (_OVERESTIMATE_WITH_LOSS - _OVERESTIMATE)
    down = np.hypot(error, overestimate * gains + _UNDERESTIMATE * losses)
    up = np.hypot(error, _UNDERESTIMATE * max(gains, wide) + _OVERESTIMATE * losses) + max(wide - gains, 0.0)
    total = float(totals.sum())
    return Interval(total, total - float(down), total + float(up))


def _rates_by_block(sender_path: SenderPath) -> np.ndarray:
    """Return the `_NodeRates` of each block of time, by block, field and node."""
    log = sender_path.log
    attempts = log.attempts
    system = sender_path.system
    node = attempts.node
    senders = system.senders
    block = np.minimum(((attempts.sent - system.start) / system.duration * _BLOCKS).astype(int), _BLOCKS - 1)

    def per_second(values: np.ndarray) -> np.ndarray:
        count = system.node_count
        sums = np.bincount(block * count + node, np.nan_to_num(values.astype(np.float64)), _BLOCKS * count)
        return sums.reshape(_BLOCKS, count) * _BLOCKS / system.duration

    def idle_before(times: np.ndarray) -> np.ndarray:
        """Return whether a packet that was sent just before each time would not have waited."""
        previous = attempts.sent.searchsorted(times - _JUST_BEFORE) - 1
        return (previous < 0) | (sender_path.left[previous] < times - _JUST_BEFORE)

    grows = sender_path.control == Control.GROWING
    spurious = grows & log.fired & sender_path.served
    waited = sender_path.round_trip - senders["tick"][node] / 2

    def density(shorter: np.ndarray, longer: np.ndarray) -> np.ndarray:
        between = grows & sender_path.served & log.opens & (shorter < waited) & (waited <= longer)
        return between * attempts.size / (2 * STEP)

    timers = sender_path.timers()
    cuts = grows & sender_path.first_of_group
    in_flight = _in_flight(sender_path)
    cycle, cycle_slope = np.zeros((2, len(node)))
    cycle[cuts], cycle_slope[cuts] = _cycle_length(senders[node[cuts]], in_flight[cuts], spurious[cuts])

    # A window that counts from its oldest message waits whole, once for a group of losses.
    # Any other window loses one place.
    needed = log.fired & ~sender_path.served & (sender_path.control != Control.NONE)
    stalled_share = np.where(
        senders["from_oldest"][node], sender_path.first_of_group[log.first], 1 / in_flight
    )
    stalled = needed * stalled_share * attempts.timer * sender_path.timer_elasticity
    by_packet = _NodeRates(
        sent=attempts.size,
        sent_when_idle=attempts.size * idle_before(attempts.sent),
        resends_direct=resend_effects(sender_path, feedback=False),
        resends_with_feedback=resend_effects(sender_path, feedback=True),
        spurious=spurious * attempts.size,
        spurious_above_floor=spurious * attempts.size * (1 - sender_path.timer_elasticity),
        density_at_timer=density((1 - STEP) * timers, (1 + STEP) * timers),
        density_by_timeout=density(sender_path.timers(1 - STEP), sender_path.timers(1 + STEP)),
        cuts=cuts,
        movable_cuts=cuts * spurious * sender_path.timer_elasticity * _buffer_headroom(sender_path),
        cycle=cycle,
        cycle_slope=cycle_slope,
        stalled=stalled,
        stalled_when_idle=stalled * idle_before(np.nan_to_num(attempts.fired)),
    )
    return np.stack([per_second(column) for column in by_packet], axis=1)


def _buffer_headroom(sender_path: SenderPath) -> np.ndarray:
    """Return, for each timeout, how far the queue could grow with the timer: from 0 if it was full, to 1."""
    attempts = sender_path.log.attempts
    work = np.r_[0.0, np.cumsum(attempts.size * sender_path.served)]
    fired = np.nan_to_num(attempts.fired)
    backlog = work[attempts.sent.searchsorted(fired)] - work[sender_path.left.searchsorted(fired)]
    return np.clip(
        (sender_path.system.extras.buffer / np.maximum(backlog, 1.0) - 1) / _QUEUE_MARGIN, 0.0, 1.0
    )


def _in_flight(sender_path: SenderPath) -> np.ndarray:
    """Return, for each packet, how many messages its node had open as it was sent; at least 1."""
    log = sender_path.log
    system = sender_path.system
    offset = 2 * system.duration * log.attempts.node - system.start  # Puts the nodes end to end in time.
    now = log.attempts.sent + offset
    opened = np.sort(now[log.opens])
    ended = np.sort((np.minimum(log.ended, system.end) + offset)[log.opens])
    return np.maximum(opened.searchsorted(now, "right") - ended.searchsorted(now, "right"), 1)


def _cycle_length(senders: np.ndarray, window: np.ndarray, late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the answers in a cycle that is cut at this window, and their derivative by its logarithm."""
    # Late packets come in runs, so a sender that cuts at each of their timeouts starts again from nothing.
    keeps_some = senders["cuts_once"] | ~late

    def answers(peak: np.ndarray) -> np.ndarray:
        low = np.maximum(keeps_some * senders["cut"] * peak, 1.0)
        threshold = np.maximum(keeps_some * senders["slow_start"] * peak, low)
        # Simpson's rule for the integral of dw over the gain at w.
        sizes = np.array([threshold, (threshold + peak) / 2, peak])
        per_message = 1 / np.maximum(senders["growth"] / sizes + senders["growth_per_answer"], _LEAST_GROWTH)
        growing = (peak - threshold) * (np.array([1, 4, 1]) @ per_message) / 6
        return threshold - low + np.maximum(growing, 0.0) + peak  # A last window is in flight at the cut.

    return answers(window), (answers((1 + _WINDOW_STEP) * window) - answers(window)) / _WINDOW_STEP


def _terms(sender_path: SenderPath, rates: _NodeRates) -> list[_JacobianTerm]:
    share = np.nan_to_num(rates.sent / (rates.sent.sum() or 1.0))
    return [_resend_term(rates), _cut_term(rates, share), _stall_term(sender_path, rates, share)]


def _resend_term(rates: _NodeRates) -> _JacobianTerm:
    """Return the effect of fewer resends. Each node causes feedback in proportion to its direct effect."""
    weight = np.abs(rates.resends_direct)
    return _JacobianTerm(
        direct=rates.resends_direct,
        response=rates.resends_with_feedback - rates.resends_direct,
        influence=weight / (weight.sum() or 1.0),
    )


def _cut_term(rates: _NodeRates, share: np.ndarray) -> _JacobianTerm:
    """Return the effect of fewer cuts: the window grows, and the round trips grow with it.

    All changes here are of logarithms. A node's *margin* is its timer over the round trips.
    """
    late = rates.spurious
    hazard = np.nan_to_num(ratio(rates.density_at_timer, np.maximum(late, STEP * rates.density_at_timer)))
    cycle_by_window = np.maximum(np.nan_to_num(ratio(rates.cycle_slope, rates.cycle)), 1.0)
    cuts_by_margin = hazard * np.nan_to_num(ratio(rates.movable_cuts, rates.cuts))
    window_by_margin = cuts_by_margin / cycle_by_window
    busy = 1 - rates.sent_when_idle.sum() / (rates.sent.sum() or 1.0)
    round_trip_by_timeout = busy * share * window_by_margin / (1 + busy * share @ window_by_margin)
    # A node sends a window in each round trip, and each cut makes a share of its window late.
    by_margin = rates.sent * window_by_margin - 2 * (2 * late * window_by_margin - rates.density_by_timeout)
    by_round_trip = -(rates.sent - 2 * late)
    return _JacobianTerm(
        direct=by_margin, response=by_round_trip - by_margin, influence=round_trip_by_timeout
    )


def _stall_term(sender_path: SenderPath, rates: _NodeRates, share: np.ndarray) -> _JacobianTerm:
    """Return the effect of a longer wait after a loss. The node sends less, and others take the room."""
    stalled = np.minimum(rates.stalled, 1.0)
    idle = np.nan_to_num(ratio(rates.stalled_when_idle, rates.stalled))
    forgone = rates.sent * stalled
    # A whole window that waits would have had the idle link to itself.
    if_alone = np.where(sender_path.system.senders["from_oldest"], rates.sent.sum() * stalled, forgone)
    taken_by_others = forgone - np.minimum(if_alone * idle, forgone)
    return _JacobianTerm(direct=-forgone, response=share, influence=taken_by_others)
