"""Searches for timeouts by replay. Goodput is rough and has several peaks, so no gradient is followed."""

from collections.abc import Callable, Sequence

import numpy as np

from analyzer.flow.replay.forecast import Forecaster

_LEVELS = 7
"""A line search first tries so many even levels between the bounds."""
_ROUNDS = 3
"""Rounds of line searches over all groups. Each after the first halves the step."""
_STARTS = 3
"""The search goes on from so many of the best starting points."""
_FINALISTS = 8
_SELFISH_ROUNDS = 8
_SELFISH_NOISE = 0.002
"""A group moves only for a gain above this share of all goodput. Less is the replays' noise."""
_ROUGH = 8
"""A search takes one pair of repeats for every so many that a forecast takes."""
Score = Callable[[np.ndarray], float]
"""Rates a setting by its goodput for each node."""


class Search:
    """Moves groups of nodes between bounds. A *position* holds a number from 0 to 1 for each group."""

    def __init__(self, forecaster: Forecaster, low: np.ndarray, high: np.ndarray, groups: np.ndarray) -> None:
        """Set up a search from `low` to `high`. `groups` gives each node's group, counted from 0."""
        self._forecaster = forecaster
        self._low = low
        self._groups = groups
        self._ratio = np.divide(high, low, out=np.ones(len(low)), where=np.isfinite(low))
        self._high = high
        self._count = int(groups.max()) + 1
        self._rough = range(2 * max(forecaster.replayer.repeats // _ROUGH, 1))
        self._cache: dict[bytes, np.ndarray] = {}

    def timeouts(self, position: np.ndarray) -> np.ndarray:
        """Return the timeouts at a position, rounded to three digits as a person would set them."""
        exact = self._low * self._ratio ** position[self._groups]
        unit = 10.0 ** (2 - np.floor(np.log10(np.where(np.isfinite(exact), exact, 1.0))))
        return np.clip(np.round(exact * unit) / unit, self._low, self._high)

    def best(self, score: Score) -> list[np.ndarray]:
        """Return the few best settings by rough replays. The caller should replay them anew to choose."""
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
                    levels = np.clip(around, 0, 1) if round_ else np.linspace(0, 1, _LEVELS)
                    line = self._line(position, group, levels)
                    position = line[int(np.argmax(self._scores(line, score)))]
                    tried += line
        order = np.argsort(-np.array(self._scores(tried, score)), kind="stable")
        distinct = {(timeouts := self.timeouts(tried[index])).tobytes(): timeouts for index in order}
        return list(distinct.values())[:_FINALISTS]

    def equilibrium(self) -> tuple[np.ndarray, bool]:
        """Let each group in turn take the timeout that is best for itself. Return the timeouts, and whether
        they came to rest."""
        position = np.full(self._count, 0.5)
        for _ in range(_SELFISH_ROUNDS):
            before = position
            for group in range(self._count):
                line = self._line(position, group, np.linspace(0, 1, _LEVELS))
                goodputs = self._goodputs(line)
                of_group = goodputs[:, self._groups == group].sum(axis=1)
                if of_group.max() - of_group[0] > _SELFISH_NOISE * np.abs(goodputs[0]).sum():
                    position = line[int(of_group.argmax())]
            if position is before:
                return self.timeouts(position), True
        return self.timeouts(position), False

    def _line(self, position: np.ndarray, group: int, levels: np.ndarray) -> list[np.ndarray]:
        """Return the position itself, and then the same with the group at each level."""
        return [position, *(np.where(np.arange(self._count) == group, level, position) for level in levels)]

    def _scores(self, positions: Sequence[np.ndarray], score: Score) -> list[float]:
        return [score(goodput) for goodput in self._goodputs(positions)]

    def _goodputs(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        settings = [self.timeouts(position) for position in positions]
        new = {timeouts.tobytes(): timeouts for timeouts in settings if timeouts.tobytes() not in self._cache}
        if new:
            self._cache.update(
                zip(new, self._forecaster.goodputs(list(new.values()), self._rough), strict=True)
            )
        return np.array([self._cache[timeouts.tobytes()] for timeouts in settings])
