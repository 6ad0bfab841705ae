"""Random draws for what a log leaves open. Each replay draws anew, so that a range spans the
possibilities."""

import zlib
from collections.abc import Mapping
from enum import Enum, auto
from functools import lru_cache
from statistics import NormalDist
from typing import TypeVar

import numpy as np

Option = TypeVar("Option")
STRATA = 16
"""On each topic, this many replays in a row cover the range evenly."""


class Doubt(Enum):
    """A question that a log may leave open, and what would settle it.

    A value completes the sentence "The log cannot tell ...". A name seeds the draws, so renaming a member
    changes results.
    """

    DROPS = (
        "whether the server skips attempts that timed out in its queue. State it with --drops-expired yes "
        "or no"
    )
    ABORTS = "whether the server stops work in progress when its client leaves. State it with whatif --cancel"
    WORKERS = "how many attempts the server can work on at once. State it with --workers"
    LIMIT = (
        "how much more load the server can take, since it never reached its limit. State it with --workers"
    )
    SLOWS = "whether more load makes the work itself slower. A log with more load would show it"
    POOL = "how many workers the server has, since sampling hides that. State it with --workers"
    CACHE = "whether the quick answers are cache hits. A log in which the server slows down would show it"
    TTL = (
        "how long the cache keeps a key, and how popular its top keys are. A longer log in which the server "
        "slows down would show it"
    )
    LOST = (
        "whether the isolated attempts that timed out were lost or only slow. A log with a longer timeout "
        "would show it"
    )
    KIND = (
        "whether attempts queue for a worker or all share the processors. A log with more load would show it"
    )
    TIMEOUT = "the timeout of a client that never timed out. State it with --timeout"
    ATTEMPTS = (
        "how many attempts a client allows, since no request used them all. State it with whatif --attempts"
    )
    WAIT = "how long a client waits before a retry. State it with whatif --retry-wait"
    BACK_OFF = "how the waits between retries would grow or vary. A log with more retries would show it"
    TAIL = (
        "when the attempts that timed out would have been answered. A log with a longer timeout would show it"
    )
    SLOW_AGAIN = "whether the retry of a slow attempt is slow too. A log with more retries would show it"
    FAILS_AGAIN = "whether the retry of a failed attempt fails too. A log with such retries would show it"
    LOCKS = "how much a lock delays the attempts that do not need it. A log with more load would show it"
    LOCKED_AGAIN = "whether a retry needs the same lock. A log with more retries would show it"
    RECOVERY = "when the slow spells ended, since no attempt was sent just then. Regular probes would show it"
    LINGERS = "how long the server stayed slow once the last storm had begun. A longer log would show it"
    PAUSE = (
        "whether the server paused or only slowed down while attempts timed out. A log with a longer timeout "
        "would show it"
    )


class Stance(Enum):
    """How a replay settles the open questions. The last two are the plain hypotheses, for any log."""

    LIKELY = auto()
    """At random, weighted by the log and the priors."""
    NEAR_LIMIT = auto()
    """The server is as near its limit as the log allows, and works on for callers that left."""
    IGNORES_LOAD = auto()
    """Latency is what the log shows at each moment, whatever the load."""


@lru_cache(maxsize=4096)
def _stratified_draws(topic: str, block: int) -> list[float]:
    """Return one uniform draw from each stratum, in an order that depends on the topic and the block."""
    generator = np.random.default_rng([zlib.crc32(topic.encode()), block])
    return list(map(float, (generator.permutation(STRATA) + generator.uniform(1e-6, 1, STRATA)) / STRATA))


class Chance:
    """The draws of one replay. A draw depends only on its topic and on the replay's number."""

    def __init__(self, number: int, stance: Stance = Stance.LIKELY) -> None:
        self.number = number
        self.stance = stance
        self.taken: dict[Doubt, object] = {}
        """The first option that was picked for each open question."""
        self._scope = ""

    def scoped(self, scope: str) -> "Chance":
        """Return the same replay's chance, with separate draws for one service."""
        chance = Chance(self.number, self.stance)
        chance.taken = self.taken
        chance._scope = scope
        return chance

    def unscoped(self) -> "Chance":
        """Return the same replay's chance, with the draws that all its services share."""
        return self.scoped("")

    def uniform(self, topic: str) -> float:
        block, position = divmod(self.number, STRATA)
        return _stratified_draws(self._scope + topic, block)[position]

    def normal(self, topic: str) -> float:
        return NormalDist().inv_cdf(min(self.uniform(topic), 1 - 1e-9))

    def pick(
        self,
        doubt: Doubt,
        weights: Mapping[Option, float],
        aspect: str = "",
        *,
        near_limit: Option | None = None,
        ignoring_load: Option | None = None,
    ) -> Option:
        """Return one of the options, drawn by its weight.

        Each `aspect` of a doubt has its own draw. `near_limit` and `ignoring_load` are the options that those
        two stances always take.
        """
        if near_limit is not None and self.stance is Stance.NEAR_LIMIT:
            return near_limit
        if ignoring_load is not None and self.stance is Stance.IGNORES_LOAD:
            return ignoring_load
        remaining = self.uniform(doubt.name + aspect) * sum(weights.values())
        for option in weights:
            remaining -= weights[option]
            if remaining <= 0:
                break
        if len(weights) > 1:
            self.taken.setdefault(doubt, option)
        return option
