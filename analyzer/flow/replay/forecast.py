"""Predictions from replays, anchored to what the trace measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, ends, estimate
from analyzer.flow.model.senders import Control
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.replayer import Replayer
from analyzer.flow.replay.rivals import Rival, rivals
from analyzer.flow.senders.recording import STEP
from analyzer.flow.simulators.ledger import Ledger

_MOST_CORRECTION = 2.0
_AT_DOUBLE = 0.03
"""The share of goodput that is held in doubt, for causes that nothing here foresees, where a timeout is
doubled or halved. It grows with the square of the distance."""
_RIVAL_EFFORT = 0.25
_ONE_SIGN = 0.9
"""A change has one sign if its sum over the blocks of time is this share of the sum of their sizes."""
_EDGE = 0.2
"""Replays of one setting that differ by this share of the bytes sent have not all met the same fate."""


class Forecast(NamedTuple):
    """Rates are bytes/s."""

    timeouts: np.ndarray
    sent: np.ndarray
    late: np.ndarray
    delivered: np.ndarray
    goodput: Estimate
    gain: Estimate
    """Over today's timeouts on the same link, which is surer than the difference of two goodputs."""
    periods: float
    """Timeout periods in the whole trace."""
    one_way: bool = False
    """Whether the gain has one sign throughout the trace."""
    headroom: float = np.inf
    """How much more than this goodput the link could carry. No interval reaches past that."""
    edge: tuple[float, ...] = ()
    """If some replays collapse and others do not, how far the worst and the best are from their mean."""
    rivals: tuple[tuple[Rival, float], ...] = ()
    """How much more each system that the log cannot rule out would gain."""

    def bounds(self, estimate: Estimate) -> tuple[float, float, float]:
        """The goodput or the gain, with an interval that spans the rivals."""
        value, low, high = ends(estimate, self.one_way and estimate is self.gain)
        shifts = [0.0, *self.edge, *(shift for _, shift in self.rivals)]
        return value, low + min(shifts), min(high + max(shifts), value + self.headroom)

    @property
    def per_node(self) -> np.ndarray:
        return self.sent - 2 * self.late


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
        self, rebuilt: Rebuilt, effort: int = 1, most_cycles: float = np.inf, reordered: bool = False
    ) -> None:
        self.rebuilt = rebuilt
        self.replayer = Replayer(rebuilt, effort, most_cycles, reordered=reordered)
        self._effort, self._rivals = effort, dict[Rival, tuple[Replayer, float]]()
        (self._today,) = self.replayer.run([rebuilt.timeouts])
        self._sent, self._late = (
            rebuilt.totals.sent / rebuilt.duration,
            rebuilt.totals.late / rebuilt.duration,
        )
        self.reproduction = self._reproduction()
        # A model that misses today's bytes by some share may miss their changes by as much.
        evidence, weights = rebuilt.evidence, self._sent / (self._sent.sum() or 1.0)
        doubts = [evidence.misfit, 2 * evidence.ramp_error, evidence.backoff_doubt]
        shares = [
            abs(self.reproduction.timeouts),
            rebuilt.hidden_error,
            *(float(doubt @ weights) for doubt in doubts if len(doubt)),
        ]
        self.model_share = float(np.linalg.norm(shares))

    def forecast(self, settings: Sequence[np.ndarray]) -> list[Forecast]:
        ledgers = self.replayer.run(settings)
        return [self._forecast(timeouts, ledger) for timeouts, ledger in zip(settings, ledgers, strict=True)]

    def hedged(self, forecast: Forecast) -> Forecast:
        """With what the rivals would gain. Each is measured against its own replay of today's timeouts."""
        shifts = []
        for rival in rivals(self.rebuilt, forecast.timeouts):
            if rival not in self._rivals:
                replayer = Replayer(self.rebuilt, _RIVAL_EFFORT * self._effort, rival=rival)
                self._rivals[rival] = replayer, _total(replayer, self.rebuilt.timeouts)
            replayer, today = self._rivals[rival]
            shifts.append((rival, _total(replayer, forecast.timeouts) - today - float(forecast.gain.value)))
        return forecast._replace(rivals=tuple(shifts))

    def goodputs(self, settings: Sequence[np.ndarray], repeats: range) -> np.ndarray:
        """A quick, rough goodput of each node (columns) at each setting (rows)."""
        runs = zip(settings, self.replayer.run(settings, repeats), strict=True)
        return np.array([sent - 2 * late for sent, late, _ in (self._anchored(*run) for run in runs)])

    def one_way(self, change: np.ndarray, doubt: float) -> bool:
        """Whether real senders' change has one sign in all blocks of time, and is more than the `doubt`.
        They collapse now and then, so such a change is large in a few blocks and 0 in the rest."""
        blocks = change.mean(axis=0)
        steady = abs(blocks.sum()) > _ONE_SIGN * np.abs(blocks).sum()
        return self.rebuilt.recording is not None and bool(steady and abs(blocks.mean()) > abs(doubt))

    def _edge(self, ledger: Ledger) -> tuple[float, ...]:
        runs = ledger.good.sum(axis=2).mean(axis=1)
        ends = np.quantile(runs - runs.mean(), (0.1, 0.9))
        apart = np.ptp(ends) > _EDGE * self._sent.sum()
        return tuple(ends.tolist()) if self.rebuilt.recording and apart else ()

    def _distance(self, timeouts: np.ndarray) -> float:
        """The logarithm of the largest factor on a timeout."""
        timed = np.isfinite(self.rebuilt.timeouts)
        return float(np.abs(np.log(timeouts[timed] / self.rebuilt.timeouts[timed])).max(initial=0))

    def _anchored(self, timeouts: np.ndarray, ledger: Ledger) -> np.ndarray:
        """Bytes sent, late and delivered: today's, changed in the ratio that the replays changed.

        Today's are the observed ones, less the luck of this one path. Luck is what of their distance from the
        replays is within the replays' own scatter, and it wears off as other timeouts shift the sawtooth.
        """
        if self.rebuilt.recording is not None:
            return self._corrected(ledger)
        runs = np.array([self._today.sent, self._today.late]).mean(axis=2)
        replayed, today = np.array([ledger.sent, ledger.late]).mean(axis=(1, 2)), runs.mean(axis=1)
        observed, shift = np.array([self._sent, self._late]), self.rebuilt.cycles * self._distance(timeouts)
        with np.errstate(all="ignore"):
            luck = np.minimum(np.nan_to_num(runs.var(axis=1, ddof=1) / (observed - today) ** 2), 1.0)
            anchor = observed + (today - observed) * self.replayer.share * luck * -np.expm1(-shift)
            ratio = np.clip(np.nan_to_num(anchor / today, nan=1.0), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        sent, late = np.maximum(anchor + ratio * (replayed - today), 0.0)
        late = np.minimum(late, sent)
        return np.array([sent, late, sent - late])

    def _corrected(self, ledger: Ledger) -> np.ndarray:
        """The same for real senders, which may be at the edge of a collapse. There today's replays can be far
        from the trace, while those at other timeouts are right. So what today's miss is added only as far as
        the new ones have as many timeouts. A miss in what windows send is the link's, and always holds."""
        replayed, today = (
            np.array([one.sent, one.late, one.delivered]).mean(axis=(1, 2)) for one in (ledger, self._today)
        )
        observed = np.array([self._sent, self._late, self.rebuilt.delivered / self.rebuilt.duration])
        windowed = self.rebuilt.path.system.senders["control"] != Control.NONE
        if today[0] @ windowed > 0:
            scale = np.where(windowed, (observed[0] @ windowed) / (today[0] @ windowed), 1.0)
            replayed, today = scale * replayed, scale * today
        fewer, more = sorted((replayed[1].sum(), today[1].sum()))
        sent, late, delivered = np.maximum(
            replayed + (fewer / more if more else 1.0) * (observed - today), 0.0
        )
        return np.array([sent, np.minimum(late, sent), np.minimum(delivered, sent)])

    def _forecast(self, timeouts: np.ndarray, ledger: Ledger) -> Forecast:
        sent, late, delivered = self._anchored(timeouts, ledger)
        goodput = (sent - 2 * late).sum()
        changes = (ledger.good - self._today.good).sum(axis=2)
        distance = self._distance(timeouts)
        unforeseen = _AT_DOUBLE * abs(self.rebuilt.goodput.sum()) * (distance / np.log(2)) ** 2
        doubt = np.hypot(self.model_share * changes.mean(), unforeseen)
        change, level = (
            estimate(one, self.replayer.hides, float(doubt)) for one in (changes, ledger.good.sum(axis=2))
        )
        gain = Estimate(goodput - self.rebuilt.goodput.sum(), change.reach)
        periods = float(ledger.periods.mean(axis=(0, 1)).sum() * self.rebuilt.duration)
        return Forecast(
            timeouts,
            sent,
            late,
            delivered,
            Estimate(goodput, np.maximum(level.reach, change.reach)),
            gain,
            periods,
            self.one_way(changes, float(doubt)),
            self.rebuilt.headroom(sent - 2 * late),
            self._edge(ledger),
        )

    def _reproduction(self) -> Reproduction:
        good, late = (column.sum(axis=2) for column in (self._today.good, self._today.late))
        sent, most_late = self._sent.sum() or 1.0, max(self._late.sum(), late.mean()) or 1.0
        one_cycle = 1 / max(self.rebuilt.cycles, 1)  # The trace's ends cut a cycle anywhere.

        def scatter(runs: np.ndarray) -> float:
            """Between repeats, and between the replayed windows and the rest of the trace."""
            unseen = (1 - self.replayer.share) * runs.mean(axis=0).var(ddof=1) / runs.shape[1]
            return float(np.sqrt(runs.mean(axis=1).var() + unseen))

        good_edge = late_edge = 0.0
        if self.rebuilt.recording is not None:
            # At the edge of a collapse, a link that is read a little wrongly acts as another timeout would.
            up, down = self.replayer.run([self.rebuilt.timeouts * (1 + sign * STEP) for sign in (1, -1)])
            good_edge = abs((up.good - down.good).sum(axis=2).mean()) / 2
            late_edge = abs((up.late - down.late).sum(axis=2).mean()) / 2
        return Reproduction(
            float((good.mean() - self.rebuilt.goodput.sum()) / sent),
            float((3 * scatter(good) + good_edge) / sent + one_cycle),
            float((late.mean() - self._late.sum()) / most_late),
            float((3 * scatter(late) + late_edge) / most_late + one_cycle),
        )


def _total(replayer: Replayer, timeouts: np.ndarray) -> float:
    return float(replayer.run([timeouts])[0].good.sum(axis=2).mean())
