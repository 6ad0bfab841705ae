"""Searches for timeouts by replay. Goodput is rough and has several peaks, so no gradient is followed."""

from collections.abc import Callable, Sequence

import numpy as np

from analyzer.flow.replay.forecast import Forecaster

_LEVELS = 7
_ROUNDS = 3
_STARTS = 3
_FINALISTS = 8
_SELFISH_ROUNDS = 8

Score = Callable[[np.ndarray], float]
"""Rates a setting by its goodput for each node."""


class Search:
    """Moves groups of nodes between bounds. A *position* holds a number from 0 to 1 for each group."""

    def __init__(self, forecaster: Forecaster, low: np.ndarray, high: np.ndarray, groups: np.ndarray) -> None:
        """`groups` gives each node's group, counted from 0."""
        self._forecaster, self._low, self._groups = forecaster, low, groups
        self._ratio = np.divide(high, low, out=np.ones(len(low)), where=np.isfinite(low))
        self._high, self._count = high, int(groups.max()) + 1
        self._rough = range(2 * max(forecaster.replayer.repeats // 8, 1))
        self._known: dict[bytes, np.ndarray] = {}

    def timeouts(self, position: np.ndarray) -> np.ndarray:
        """Rounded to three digits, as a person would set them."""
        exact = self._low * self._ratio ** position[self._groups]
        unit = 10.0 ** (2 - np.floor(np.log10(np.where(np.isfinite(exact), exact, 1.0))))
        return np.clip(np.round(exact * unit) / unit, self._low, self._high)

    def best(self, score: Score) -> list[np.ndarray]:
        """The few best settings: by rough replays, so the caller should replay them anew to choose."""
        count = self._count
        starts = [np.full(count, level) for level in np.linspace(0, 1, 5)]
        starts += [
            np.where(np.arange(count) == group, top, 0.0) for group in range(count) for top in (0.5, 1.0)
        ]
        ranked = sorted(zip(self._scores(starts, score), range(len(starts)), strict=True), reverse=True)
        tried = list(starts)
        for _, index in ranked[:_STARTS]:
            position = starts[index]
            for round_ in range(_ROUNDS):
                for group in range(count):
                    around = position[group] + np.array([-2, -1, 1, 2]) / (_LEVELS - 1) / 2**round_
                    line = self._line(
                        position, group, np.clip(around, 0, 1) if round_ else np.linspace(0, 1, _LEVELS)
                    )
                    position = line[int(np.argmax(self._scores(line, score)))]
                    tried += line
        order = np.argsort(-np.array(self._scores(tried, score)), kind="stable")
        distinct = {(timeouts := self.timeouts(tried[index])).tobytes(): timeouts for index in order}
        return list(distinct.values())[:_FINALISTS]

    def equilibrium(self) -> tuple[np.ndarray, bool]:
        """Each group in turn takes the timeout that is best for itself. Also says whether they came to
        rest."""
        position = np.full(self._count, 0.5)
        for _ in range(_SELFISH_ROUNDS):
            before = position
            for group in range(self._count):
                line = self._line(position, group, np.linspace(0, 1, _LEVELS))
                goodputs = self._goodputs(line)
                own = goodputs[:, self._groups == group].sum(axis=1)
                if own.max() - own[0] > 0.002 * np.abs(goodputs[0]).sum():  # Less is the replays' noise.
                    position = line[int(own.argmax())]
            if position is before:
                return self.timeouts(position), True
        return self.timeouts(position), False

    def _line(self, position: np.ndarray, group: int, levels: np.ndarray) -> list[np.ndarray]:
        return [position, *(np.where(np.arange(self._count) == group, level, position) for level in levels)]

    def _scores(self, positions: Sequence[np.ndarray], score: Score) -> list[float]:
        return [score(goodput) for goodput in self._goodputs(positions)]

    def _goodputs(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        settings = [self.timeouts(position) for position in positions]
        new = {timeouts.tobytes(): timeouts for timeouts in settings if timeouts.tobytes() not in self._known}
        if new:
            self._known.update(
                zip(new, self._forecaster.goodputs(list(new.values()), self._rough), strict=True)
            )
        return np.array([self._known[timeouts.tobytes()] for timeouts in settings])
