"""How far a real rerun may lie from the prediction."""

from typing import NamedTuple

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.common.audit import NEEDED
from analyzer.tcp.evidence import TcpEvidence
from analyzer.tcp.ipa import GoodputResponse
from analyzer.tcp.replay import TimerReplay
from analyzer.tcp.timers import SHORTEST_TIMER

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
_COUNT_ERROR = 0.2
"""The timeouts may be off by this power of the factor on the minimum: windows and queues change with it."""

Span = tuple[float, float]


class ChangeBounds(NamedTuple):
    """The least and the greatest change, over the ways in which the trace can be read."""

    delivered: Span
    """Bytes."""
    mean_exchange: Span
    """Seconds, as is the next."""
    mean_round: Span


def change_bounds(replay: TimerReplay) -> ChangeBounds:
    if not replay.change.moved.any():
        return ChangeBounds((0.0, 0.0), (0.0, 0.0), (0.0, 0.0))
    low, high = np.add(_bulk_bounds(replay), _fixed_demand_bounds(replay)).tolist()
    exchanges = replay.evidence.exchanges
    if not len(exchanges.length):
        return ChangeBounds((low, high), (0.0, 0.0), (0.0, 0.0))
    cases = _extreme_exchange_lengths(replay)
    of_clients = [float(replay.evidence.delivered @ (replay.rate_factor(lengths) - 1)) for lengths in cases]
    exchange_delays = [float((lengths - exchanges.length).mean()) for lengths in cases]
    round_delays = [float(exchanges.round_delays(lengths).mean()) for lengths in cases]
    return ChangeBounds(
        delivered=(low + min(of_clients), high + max(of_clients)),
        mean_exchange=(min(exchange_delays), max(exchange_delays)),
        mean_round=(min(round_delays), max(round_delays)),
    )


def _bulk_bounds(replay: TimerReplay) -> Span:
    bulk = replay.evidence.bulk
    slow_start = slow_start_cost(replay.evidence)
    gains = [float(replay.best.gain[bulk].sum())]
    for effect in replay.extremes:
        gain = effect.gain[bulk].sum()
        saved = effect.saved[bulk].sum()
        # Bytes saved gain nothing on a link with room to spare. They gain more if the window fell too.
        gains += [gain - saved, gain + saved * slow_start]
    return min(gains), max(gains)


def _fixed_demand_bounds(replay: TimerReplay) -> Span:
    """A flow that seems to have a set amount to send may have more, or be followed by another."""
    evidence = replay.evidence
    firings = evidence.firings
    gains = [0.0]
    for waits in replay.extreme_waits:
        new_busy = evidence.busy + evidence.per_flow(firings.loss_chance * (waits - firings.timer))
        speedup = np.nan_to_num(ratio(evidence.busy, new_busy), nan=1.0).clip(0, _MOST_SPEEDUP)
        gains.append(float(evidence.delivered @ ((speedup - 1) * evidence.fixed_demand)))
    return min(gains), max(gains)


def _extreme_exchange_lengths(replay: TimerReplay) -> list[np.ndarray]:
    """Return the exchanges' lengths at the two ends of their range."""
    exchanges = replay.evidence.exchanges
    changes = [effect.exchange_lengths - exchanges.length for effect in replay.extremes]
    least, *_, most = sorted(changes, key=lambda change: abs(change.sum()))
    # Which rounds meet a timer varies by chance, both in this trace and in a rerun.
    delays = exchanges.round_delays(replay.best.exchange_lengths)
    standard_error = delays.std() * (2 / len(delays)) ** 0.5
    by_chance = min(_DEVIATIONS * standard_error / max(abs(delays.mean()), 1e-12), 1.0)
    wasted = _WASTED if most.sum() < 0 else 0.0
    return [
        replay.exchange_lengths(least * (1 - max(by_chance, wasted))),
        replay.exchange_lengths(most * (1 + by_chance)),
    ]


def slow_start_cost(evidence: TcpEvidence) -> float:
    """Return the bytes forgone while slow start rebuilds the window, for each byte resent in vain."""
    firings = evidence.firings
    first_in_vain = firings.starts_run & ~firings.is_probe & (firings.kind != NEEDED)
    firings = firings.take(first_in_vain & evidence.bulk[firings.flow] & (firings.resent_bytes > 0))
    window = evidence.rate[firings.flow] * firings.srtt
    round_trips = np.log2(np.maximum(window / firings.resent_bytes, 2))
    return float((window * round_trips).sum() / max(firings.resent_bytes.sum(), 1))


def mean_range(replay: TimerReplay, bounds: Span) -> Span:
    """Return the range of the mean change in bytes: `bounds`, widened by the luck in this trace's timers."""
    evidence = replay.evidence
    by_timers = (replay.best.gain + replay.lost_to_trap)[evidence.bulk].sum()
    two_errors = 2 * abs(by_timers) / np.sqrt(max(evidence.firings.starts_run.sum(), 1))
    return _widened(replay, bounds, two_errors)


def _widened(replay: TimerReplay, bounds: Span, noise: float) -> Span:
    """Return the bounds with noise that is independent of them, so that the two add in squares."""
    best = float(replay.best.gain.sum())
    below, above = (float(np.hypot(bound - best, noise)) for bound in bounds)
    return best - below, best + above


def rerun_range(replay: TimerReplay, bounds: Span) -> Span:
    """Return the range of the change in bytes that one rerun shows: `bounds`, widened by the luck of this run
    and the next. Each draws its own losses and its own demand."""
    if not replay.change.moved.any():
        return bounds
    evidence = replay.evidence
    firings = evidence.firings
    best = float(replay.best.gain.sum())

    # A window goes as one over the root of the rate of loss (Mathis). Real runs differ about twice as much as
    # that gives for independent losses. The part of a window that only stands in a queue carries nothing.
    unqueued_share = np.nan_to_num(ratio(evidence.min_rtt, evidence.mean_rtt)).clip(0, 1)
    losses = evidence.fast_retransmits
    window_noise = (
        evidence.bulk * unqueued_share * evidence.delivered * np.sqrt(losses) / (losses + _FEW_LOSSES)
    )
    demand_noise = evidence.exchanges.demand_noise() * evidence.delivered[~evidence.bulk].sum()

    # Longer timers make each run cost more, but leave a flow less time for runs, and less to lose.
    cost_per_second = GoodputResponse(evidence).costs(evidence.competition.takeover.best).total
    run_costs = np.bincount(
        firings.run, cost_per_second * firings.timer * evidence.blocking, len(firings.run)
    )
    goodput_kept = min(1 + best / max(evidence.delivered.sum(), 1), 1)
    run_costs = run_costs * replay.timer_factor * goodput_kept**2

    variance = 2 * (window_noise @ window_noise + run_costs @ run_costs) + demand_noise**2
    return _widened(replay, bounds, np.hypot(_DEVIATIONS * np.sqrt(variance), _largest_backlog(replay)))


def _largest_backlog(replay: TimerReplay) -> float:
    """Return the bytes that flows with a set amount to send may still owe, if a rerun ends in their waits."""
    evidence = replay.evidence
    firings = evidence.firings
    longest_wait = np.zeros(evidence.flow_count)
    np.maximum.at(
        longest_wait, firings.flow, firings.elapsed * firings.loss_chance * replay.timer_factor.clip(1)
    )
    share_of_trace = (longest_wait / (evidence.duration or np.inf)).clip(0, 1)
    return float(np.linalg.norm(evidence.fixed_demand * evidence.delivered * share_of_trace))


def timeouts_range(replay: TimerReplay) -> tuple[int, int]:
    """Return the range of a rerun's timeouts. Runs of them come by chance, in this trace and in the next."""
    firings = replay.evidence.firings
    change = replay.change
    best = float(replay.best.timeouts.sum())
    if not change.moved.any():
        return round(best), round(best)
    counts = [best, *(float(effect.timeouts.sum()) for effect in replay.extremes)]
    log_factors = np.log(change.new.clip(SHORTEST_TIMER) / change.old.clip(SHORTEST_TIMER))
    model_error = np.exp(_COUNT_ERROR * np.abs(log_factors).max())

    run_sizes = np.bincount(firings.run[~firings.is_probe])
    observed = max(int(run_sizes.sum()), 1)
    dispersion = max(float(run_sizes @ run_sizes / observed), 1)
    growth = min(max(best, 1) / observed, _MOST_GROWTH)
    # The root of a Poisson count has a standard deviation of a half, so this is two of them.
    reach = np.sqrt(dispersion * (1 + growth))
    low = max(np.sqrt(min(counts) / model_error) - reach, 0) ** 2
    high = (np.sqrt(max(counts) * model_error + 1) + reach) ** 2
    return int(low), int(np.ceil(high))
