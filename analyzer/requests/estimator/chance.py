"""What a log leaves open is drawn anew for each replay, so that an interval spans it."""

import zlib
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from statistics import NormalDist
from typing import TypeVar

import numpy as np

Option = TypeVar("Option")
_STRATA = 16


class Doubt(Enum):
    """Each value says what the log leaves open, and what would settle it."""

    DROPS = (
        "whether the server skips attempts that timed out in its queue. --drops-expired yes or no settles it"
    )
    ABORTS = "whether the server stops work in progress when its client leaves. whatif --cancel settles it"
    WORKERS = "how many attempts the server can work on at once. --workers settles it"
    LIMIT = "how much more the server would bear, since it never showed a limit. --workers settles it"
    SLOWS = "whether more load makes the work itself slower. A log with more load would show it"
    POOL = "how many workers there are, which a sample hides. --workers settles it"
    CACHE = "whether the quick answers are the hits of a cache. A log with trouble behind it would show it"
    TTL = "how long the cache keeps a key, and how hot its keys are. A longer log with trouble would show it"
    LOST = (
        "whether the odd attempt that timed out was lost or slow. A log with a longer timeout would show it"
    )
    KIND = "whether attempts take turns at the server or share it. A log with more load would show it"
    TIMEOUT = "the timeout of a client that never timed out. --timeout settles it"
    ATTEMPTS = "the most attempts, since no request ran out of them. whatif --attempts settles it"
    WAIT = "how long a client waits before a retry. whatif --retry-wait settles it"
    BACK_OFF = "how the waits between retries would grow or vary. A log with more retries would show it"
    TAIL = (
        "when the attempts that timed out would have been answered. A log with a longer timeout would show it"
    )
    SLOW_AGAIN = "whether the retry of a slow attempt is slow too. A log with more retries would show it"
    FAILS_AGAIN = "whether the retry of a failed attempt fails too. A log with such retries would show it"
    LOCKS = "how far a lock holds up attempts that do not need it. A log with more load would show it"
    LOCKED_AGAIN = "whether a retry needs the same lock. A log with more retries would show it"
    RECOVERY = "when slow spells ended, since no attempt was sent just then. Steady probes would show it"
    LINGERS = "how long the trouble that began the last storm went on. A log that outlasts it would show it"
    PAUSE = (
        "whether the server paused or only slowed while attempts timed out. A longer timeout would show it"
    )


class Stance(Enum):
    """How a replay settles what is open. The last two are the plain hypotheses that are always at hand."""

    LIKELY = auto()
    """By chance, as the log and the priors weigh it."""
    NEAR_LIMIT = auto()
    """The server is as near its limit as the log allows, and works on for callers that left."""
    IGNORES_LOAD = auto()
    """Latency is what the log shows at each moment, whatever the load."""


@lru_cache(maxsize=4096)
def _strata(topic: str, block: int) -> np.ndarray:
    generator = np.random.default_rng([zlib.crc32(topic.encode()), block])
    return (generator.permutation(_STRATA) + generator.uniform(1e-6, 1, _STRATA)) / _STRATA


class Chance:
    """The draws of one replay. On each topic, sixteen replays in a row cover the range evenly."""

    def __init__(self, number: int, stance: Stance = Stance.LIKELY) -> None:
        self.number, self.stance = number, stance
        self.taken: dict[Doubt, object] = {}
        self._scope = ""

    def scoped(self, scope: str) -> "Chance":
        """The same replay, with draws of its own for one service."""
        chance = Chance(self.number, self.stance)
        chance.taken, chance._scope = self.taken, scope
        return chance

    def unscoped(self) -> "Chance":
        return self.scoped("")

    def uniform(self, topic: str) -> float:
        return float(_strata(self._scope + topic, self.number // _STRATA)[self.number % _STRATA])

    def normal(self, topic: str) -> float:
        return NormalDist().inv_cdf(min(self.uniform(topic), 1 - 1e-9))

    def pick(
        self,
        doubt: Doubt,
        weights: Mapping[Option, float],
        aspect: str = "",
        *,
        harsh: Option | None = None,
        plain: Option | None = None,
    ) -> Option:
        """One of the options, by its weight. `harsh` and `plain` are those of the two other stances."""
        fixed = {Stance.NEAR_LIMIT: harsh, Stance.IGNORES_LOAD: plain}.get(self.stance)
        if fixed is not None:
            return fixed
        left = self.uniform(doubt.name + aspect) * sum(weights.values())
        option = next(
            (one for one, weight in weights.items() if (left := left - weight) <= 0), list(weights)[-1]
        )
        if len(weights) > 1:
            self.taken.setdefault(doubt, option)
        return option
