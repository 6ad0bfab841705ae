"""How far a real rerun may lie from the prediction."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.rerun import Rerun

_WASTED = 0.5
"""Of the time saved, up to this share may go again: a resend that comes sooner may meet the same queue."""
_DEVIATIONS = 2.5
"""Standard deviations of chance on each side. With two, back-off's long tail left out one rerun in twelve."""
_FEW_LOSSES = 10
"""With fewer, something else than loss limits a window."""
_MOST_SPEEDUP = 2.0
"""A flow that did little but wait would soon meet another limit."""
_MOST_GROWTH = 4.0
"""Past this factor on the count, the new timeouts no longer come from the old ones, nor share their luck."""
_COUNT_DOUBT = 0.2
"""The timeouts may be off by this power of the factor on the minimum: windows and queues change with it."""

Span = tuple[float, float]


class Bounds(NamedTuple):
    """The least and the greatest change that is to be expected."""

    bytes: Span
    exchange: Span
    round: Span


def bounds(rerun: Rerun) -> Bounds:
    evidence = rerun.evidence
    bulk, dialogue = evidence.bulk, evidence.dialogue
    gains = [float(rerun.best.gain[bulk].sum())]
    window = window_cost(evidence)
    for effect in rerun.extremes:
        gain, saved = effect.gain[bulk].sum(), effect.saved[bulk].sum()
        # Bytes saved gain nothing on a link with room to spare. They gain more if the window fell too.
        gains += [gain - saved, gain + saved * window]
    # A flow that seems to have a set amount to send may have more, or be followed by another.
    more_waiting = evidence.per_flow(evidence.firings.lost * (rerun.waits - evidence.firings.timer))
    speed = np.nan_to_num(ratio(evidence.busy, evidence.busy + more_waiting), nan=1.0).clip(0, _MOST_SPEEDUP)
    if_endless = float(evidence.delivered @ ((speed - 1) * evidence.finite))
    low, high = min(gains) + min(if_endless, 0), max(gains) + max(if_endless, 0)
    if not len(dialogue.length):
        return Bounds((low, high), (0.0, 0.0), (0.0, 0.0))
    cases = _lengths_at_ends(rerun)
    paced = [float(evidence.delivered @ (rerun.pace(lengths) - 1)) for lengths in cases]
    exchange = [float((lengths - dialogue.length).mean()) for lengths in cases]
    today = dialogue.round_lengths(dialogue.length)
    rounds = [float((dialogue.round_lengths(lengths) - today).mean()) for lengths in cases]
    return Bounds(
        (low + min(paced), high + max(paced)), (min(exchange), max(exchange)), (min(rounds), max(rounds))
    )


def _lengths_at_ends(rerun: Rerun) -> list[np.ndarray]:
    """The exchanges' lengths at the ends of their range."""
    dialogue = rerun.evidence.dialogue
    changes = [effect.lengths - dialogue.length for effect in rerun.extremes]
    least, *_, most = sorted(changes, key=lambda change: abs(change.sum()))
    # Which rounds meet a timer varies by chance, both in this trace and in a rerun.
    longer = dialogue.round_lengths(rerun.best.lengths) - dialogue.round_lengths(dialogue.length)
    chance = min(_DEVIATIONS * longer.std() * (2 / len(longer)) ** 0.5 / max(abs(longer.mean()), 1e-12), 1.0)
    wasted = _WASTED if most.sum() < 0 else 0.0
    shortest = dialogue.length * min(rerun.longer.min(initial=1), 1)
    ends = (least * (1 - max(chance, wasted)), most * (1 + chance))
    return [np.maximum(dialogue.length + change, shortest) for change in ends]


def window_cost(evidence: TcpEvidence) -> float:
    """Bytes forgone while slow start rebuilds the window, per byte resent in vain."""
    fired = evidence.firings
    which = (
        fired.first & ~fired.probe & (fired.kind != NEEDED) & evidence.bulk[fired.flow] & (fired.bytes > 0)
    )
    window = (ratio(evidence.delivered, evidence.busy)[fired.flow] * fired.trip)[which]
    rounds = np.log2(np.maximum(window / fired.bytes[which], 2))
    return float((window * rounds).sum() / max(fired.bytes[which].sum(), 1))


def mean_range(rerun: Rerun, expected: Span) -> Span:
    """Widens the `expected` change in bytes, since bulk flows met more timers or fewer by chance."""
    evidence = rerun.evidence
    by_timers = (rerun.best.gain + rerun.lost_to_trap)[evidence.bulk].sum()
    chance = float(2 * abs(by_timers) / np.sqrt(max(evidence.firings.first.sum(), 1)))
    return expected[0] - chance, expected[1] + chance


def delivered_range(rerun: Rerun, expected: Span, run_costs: np.ndarray) -> Span:
    """Widens the `expected` change in bytes by the luck of this run and the next: each draws its own losses
    and its own demand. `run_costs` are the bytes that each run of timers cost, at its first firing."""
    evidence, bulk = rerun.evidence, rerun.evidence.bulk
    if not rerun.change.moved.any():
        return expected
    # A window goes as one over the root of the rate of loss (Mathis). Real runs differ about twice as much as
    # that gives for independent losses. The part of a window that only stands in a queue carries nothing.
    carrying = np.nan_to_num(ratio(evidence.least_trip, evidence.trip)).clip(0, 1)
    windows = (
        bulk * carrying * evidence.delivered * np.sqrt(evidence.losses) / (evidence.losses + _FEW_LOSSES)
    )
    demand = evidence.demand_noise * evidence.delivered[~bulk].sum()
    best = float(rerun.best.gain.sum())
    # Longer timers make each run cost more, but leave a flow less time for runs, and less to lose.
    kept = min(1 + best / max(evidence.delivered.sum(), 1), 1)
    costs = run_costs * rerun.longer * kept**2
    variance = 2 * (windows @ windows + costs @ costs) + demand**2
    below, above = (np.hypot(end - best, _DEVIATIONS * np.sqrt(variance)) for end in expected)
    return best - below, best + above


def timeouts_range(rerun: Rerun) -> tuple[int, int]:
    """Runs of timeouts come by chance, in this trace and in the next."""
    fired, change = rerun.evidence.firings, rerun.change
    best = float(rerun.best.timeouts.sum())
    if not change.moved.any():
        return round(best), round(best)
    counts = [best, *(float(effect.timeouts.sum()) for effect in rerun.extremes)]
    sizes = np.bincount(fired.run[~fired.probe])
    clump = max(float(sizes @ sizes / max(sizes.sum(), 1)), 1)
    factors = np.maximum(change.min_timeout, 1e-3) / np.maximum(change.current_min_timeout, 1e-3)
    doubt = _COUNT_DOUBT * float(np.abs(np.log(factors)).max())
    # The root of a count of clumps has a standard deviation of a half, so this reach is two of them.
    growth = min(max(best, 1) / max(int(sizes.sum()), 1), _MOST_GROWTH)
    reach = np.sqrt(clump * (1 + growth))
    low = max(np.sqrt(np.min(counts) * np.exp(-doubt)) - reach, 0) ** 2
    high = (np.sqrt(np.max(counts) * np.exp(doubt) + 1) + reach) ** 2
    return int(low), int(np.ceil(high))
