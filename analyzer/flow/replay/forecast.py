"""Predictions from replays, anchored to what the trace measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, ends, estimate
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.senders import Control
from analyzer.flow.replay.alternatives import Alternative, alternatives_at
from analyzer.flow.replay.replayer import FlowReplayer
from analyzer.flow.senders.path import STEP
from analyzer.flow.simulators.totals import RunTotals
from analyzer.results.base import Interval

_MOST_CORRECTION = 2.0
"""A replayed change is scaled by what was observed over what was replayed, up to this factor either way."""
_UNFORESEEN_AT_DOUBLE = 0.03
"""The share of goodput that is allowed for causes that nothing here foresees, where a timeout is doubled or
halved. It grows with the square of the distance."""
_ALTERNATIVE_EFFORT = 0.25
"""An alternative only stretches an interval, so it gets this share of the replays."""
_CHANCE_DEVIATIONS = 3
"""Today's replays may miss the trace by so many of their standard deviations, by chance alone."""
_SENSITIVITY_REPEATS = 8
"""So many repeats are enough to tell how sharply today's replays turn on the timeouts."""
_ARRIVALS_ERROR = 0.25
"""Without a window, a few bursts of arrivals start the resends. Other arrivals at the same rate change a gain
by about this share."""
_ONE_SIGN = 0.9
"""A change has one sign if its sum over the blocks of time is this share of the sum of their sizes."""
_EDGE = 0.2
"""Replays of one setting that differ by this share of the bytes sent have not all met the same fate."""


class FlowForecast(NamedTuple):
    """What is predicted for one setting of the timeouts. Rates are bytes/s, and arrays follow the nodes."""

    timeouts: np.ndarray
    sent: np.ndarray
    late: np.ndarray
    delivered: np.ndarray
    goodput: Estimate
    gain: Estimate
    """The gain over today's timeouts on the same link, which is surer than the difference of two goodputs."""
    periods: float
    """Timeout periods in the whole trace."""
    one_sign: bool = False
    """Whether the gain has one sign throughout the trace."""
    headroom: float = np.inf
    """How much more than this goodput the link could carry. No interval reaches past that."""
    edge: tuple[float, ...] = ()
    """If some replays collapse and others do not, how far the worst and the best are from their mean."""
    alternatives: tuple[tuple[Alternative, float], ...] = ()
    """How much more each system that the log cannot rule out would gain."""

    @property
    def goodput_interval(self) -> Interval:
        return self._spanning(*ends(self.goodput))

    @property
    def gain_interval(self) -> Interval:
        return self._spanning(*ends(self.gain, self.one_sign))

    @property
    def per_node(self) -> np.ndarray:
        return self.sent - 2 * self.late

    def _spanning(self, value: float, low: float, high: float) -> Interval:
        """Return the interval, stretched over the alternatives and over both sides of a collapse."""
        shifts = [0.0, *self.edge, *(shift for _, shift in self.alternatives)]
        return Interval(value, low + min(shifts), min(high + max(shifts), value + self.headroom))


class Reproduction(NamedTuple):
    """How far the replay at today's timeouts is from the trace, and how far chance alone could put it."""

    goodput: float
    """Replayed less observed, as a share of the bytes sent."""
    goodput_chance: float
    timeouts: float
    """Replayed less observed bytes that timed out, as a share of the larger."""
    timeouts_chance: float


class Forecaster:
    def __init__(
        self, fit: FlowFit, effort: int = 1, most_cycles: float = np.inf, reordered: bool = False
    ) -> None:
        """Replay today's timeouts, which all forecasts start from. The arguments are `FlowReplayer`'s."""
        self.fit = fit
        self.replayer = FlowReplayer(fit, effort, most_cycles, reordered=reordered)
        self._effort = effort
        self._replayers: dict[Alternative, FlowReplayer] = {}
        self._goodputs: dict[tuple[Alternative, bytes], float] = {}
        (self._today,) = self.replayer.run([fit.timeouts])
        self._sent = fit.totals.sent / fit.duration
        self._late = fit.totals.late / fit.duration
        self.reproduction = self._reproduction()
        diagnostics = fit.diagnostics
        weights = self._sent / (self._sent.sum() or 1.0)
        by_node = [diagnostics.misfit, 2 * diagnostics.ramp_error, diagnostics.backoff_error]
        errors = [
            abs(self.reproduction.timeouts),
            fit.censoring_error,
            diagnostics.cross_traffic.share if diagnostics.cross_traffic.backs_off else 0.0,
            _ARRIVALS_ERROR * float(weights @ (fit.path.system.senders["control"] == Control.NONE)),
            *(float(error @ weights) for error in by_node if len(error)),
        ]
        self.model_error = float(np.linalg.norm(errors))
        """The share by which the model misses today's bytes. It may miss their changes by as much."""

    def forecast(self, settings: Sequence[np.ndarray]) -> list[FlowForecast]:
        """Return a forecast for each vector of timeouts."""
        replays = self.replayer.run(settings)
        return [self._forecast(timeouts, totals) for timeouts, totals in zip(settings, replays, strict=True)]

    def with_alternatives(self, forecast: FlowForecast) -> FlowForecast:
        """Return the forecast with what each alternative would gain over its own replay of today."""
        shifts = []
        for alternative in alternatives_at(self.fit, forecast.timeouts):
            changed, today = (
                self.goodput_if(alternative, timeouts) for timeouts in (forecast.timeouts, self.fit.timeouts)
            )
            shifts.append((alternative, changed - today - float(forecast.gain.value)))
        return forecast._replace(alternatives=tuple(shifts))

    def goodput_if(self, alternative: Alternative, timeouts: np.ndarray) -> float:
        """Return the mean goodput of a few replays under the alternative."""
        if alternative not in self._replayers:
            effort = _ALTERNATIVE_EFFORT * self._effort
            self._replayers[alternative] = FlowReplayer(self.fit, effort, alternative=alternative)
        key = alternative, timeouts.tobytes()
        if key not in self._goodputs:
            self._goodputs[key] = float(
                self._replayers[alternative].run([timeouts])[0].good.sum(axis=2).mean()
            )
        return self._goodputs[key]

    def goodputs(self, settings: Sequence[np.ndarray], repeats: range) -> np.ndarray:
        """Return a quick, rough goodput of each node (columns) at each setting (rows)."""
        runs = zip(settings, self.replayer.run(settings, repeats), strict=True)
        return np.array([sent - 2 * late for sent, late, _ in (self._anchored(*run) for run in runs)])

    def has_one_sign(self, change: np.ndarray, model_error: float) -> bool:
        """Return whether real senders' change has one sign in all blocks of time, and is more than the
        `model_error`.

        They collapse now and then, so such a change is large in a few blocks and 0 in the rest.
        """
        blocks = change.mean(axis=0)
        steady = abs(blocks.sum()) > _ONE_SIGN * np.abs(blocks).sum()
        return self.fit.sender_path is not None and bool(steady and abs(blocks.mean()) > abs(model_error))

    def _edge(self, totals: RunTotals) -> tuple[float, ...]:
        """Return `FlowForecast.edge` for these replays."""
        runs = totals.good.sum(axis=2).mean(axis=1)
        extremes = np.quantile(runs - runs.mean(), (0.1, 0.9))
        apart = np.ptp(extremes) > _EDGE * self._sent.sum()
        return tuple(extremes.tolist()) if self.fit.sender_path and apart else ()

    def _distance(self, timeouts: np.ndarray) -> float:
        """Return the logarithm of the largest factor on a timeout."""
        timed = np.isfinite(self.fit.timeouts)
        return float(np.abs(np.log(timeouts[timed] / self.fit.timeouts[timed])).max(initial=0))

    def _anchored(self, timeouts: np.ndarray, totals: RunTotals) -> np.ndarray:
        """Return the bytes sent, late and delivered: today's, changed in the ratio that the replays changed.

        Today's are the observed ones, less the luck of this one path. Luck is what of their distance from the
        replays is within the replays' own scatter, and it wears off as other timeouts shift the sawtooth.
        """
        if self.fit.sender_path is not None:
            return self._anchored_for_senders(totals)
        runs = np.array([self._today.sent, self._today.late]).mean(axis=2)
        replayed = np.array([totals.sent, totals.late]).mean(axis=(1, 2))
        today = runs.mean(axis=1)
        observed = np.array([self._sent, self._late])
        shift = self.fit.cycles * self._distance(timeouts)
        with np.errstate(all="ignore"):
            luck = np.minimum(np.nan_to_num(runs.var(axis=1, ddof=1) / (observed - today) ** 2), 1.0)
            anchor = observed + (today - observed) * self.replayer.share * luck * -np.expm1(-shift)
            ratio = np.clip(np.nan_to_num(anchor / today, nan=1.0), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        sent, late = np.maximum(anchor + ratio * (replayed - today), 0.0)
        late = np.minimum(late, sent)
        return np.array([sent, late, sent - late])

    def _anchored_for_senders(self, totals: RunTotals) -> np.ndarray:
        """Return the same as `_anchored` for real senders, which may be at the edge of a collapse.

        There today's replays can be far from the trace, while those at other timeouts are right. So what
        today's replays miss is added only as far as the new ones have as many timeouts. A miss in what
        windows send is the link's, and always holds.
        """
        replayed, today = (
            np.array([run.sent, run.late, run.delivered]).mean(axis=(1, 2)) for run in (totals, self._today)
        )
        observed = np.array([self._sent, self._late, self.fit.delivered / self.fit.duration])
        windowed = self.fit.path.system.senders["control"] != Control.NONE
        if today[0] @ windowed > 0:
            scale = np.where(windowed, (observed[0] @ windowed) / (today[0] @ windowed), 1.0)
            replayed = scale * replayed
            today = scale * today
        fewer, more = sorted((replayed[1].sum(), today[1].sum()))
        sent, late, delivered = np.maximum(
            replayed + (fewer / more if more else 1.0) * (observed - today), 0.0
        )
        return np.array([sent, np.minimum(late, sent), np.minimum(delivered, sent)])

    def _forecast(self, timeouts: np.ndarray, totals: RunTotals) -> FlowForecast:
        sent, late, delivered = self._anchored(timeouts, totals)
        goodput = (sent - 2 * late).sum()
        today = self.fit.goodput.sum()
        changes = (totals.good - self._today.good).sum(axis=2)
        doublings = self._distance(timeouts) / np.log(2)
        unforeseen = _UNFORESEEN_AT_DOUBLE * abs(today) * doublings**2
        cross = self.fit.diagnostics.cross_traffic
        if (
            cross.backs_off
        ):  # Its ramp is a guess, so over a doubling it may win or lose its whole share more.
            unforeseen += cross.share * abs(today) * doublings
        model_error = float(np.hypot(self.model_error * changes.mean(), unforeseen))
        change = estimate(changes, self.replayer.resamples, model_error)
        level = estimate(totals.good.sum(axis=2), self.replayer.resamples, model_error)
        return FlowForecast(
            timeouts=timeouts,
            sent=sent,
            late=late,
            delivered=delivered,
            goodput=Estimate(goodput, np.maximum(level.half_width, change.half_width)),
            gain=Estimate(goodput - today, change.half_width),
            periods=float(totals.periods.mean(axis=(0, 1)).sum() * self.fit.duration),
            one_sign=self.has_one_sign(changes, model_error),
            headroom=self.fit.headroom(sent - 2 * late),
            edge=self._edge(totals),
        )

    def _reproduction(self) -> Reproduction:
        good, late = (column.sum(axis=2) for column in (self._today.good, self._today.late))
        sent = self._sent.sum() or 1.0
        most_late = max(self._late.sum(), late.mean()) or 1.0
        one_cycle = 1 / max(self.fit.cycles, 1)  # The trace's ends cut a cycle anywhere.

        def scatter(runs: np.ndarray) -> float:
            """Return the deviation between repeats, and between the replayed windows and the rest."""
            of_the_rest = (1 - self.replayer.share) * runs.mean(axis=0).var(ddof=1) / runs.shape[1]
            return float(np.sqrt(runs.mean(axis=1).var() + of_the_rest))

        good_edge = late_edge = 0.0
        if self.fit.sender_path is not None:
            # At the edge of a collapse, a link that is read a little wrongly acts as another timeout would.
            settings = [self.fit.timeouts * (1 + sign * STEP) for sign in (1, -1)]
            up, down = self.replayer.run(settings, range(min(self.replayer.repeats, _SENSITIVITY_REPEATS)))
            good_edge = abs((up.good - down.good).sum(axis=2).mean()) / 2
            late_edge = abs((up.late - down.late).sum(axis=2).mean()) / 2
        return Reproduction(
            goodput=float((good.mean() - self.fit.goodput.sum()) / sent),
            goodput_chance=float((_CHANCE_DEVIATIONS * scatter(good) + good_edge) / sent + one_cycle),
            timeouts=float((late.mean() - self._late.sum()) / most_late),
            timeouts_chance=float((_CHANCE_DEVIATIONS * scatter(late) + late_edge) / most_late + one_cycle),
        )
