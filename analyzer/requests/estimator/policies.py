"""Each edge's policy (its timeout, attempts, waits and limits), and how new settings change it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from analyzer.common.arrays import counts
from analyzer.requests.engine.simulator import MOST_ATTEMPTS
from analyzer.requests.estimator import priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.waits import RetryWaits
from analyzer.requests.system.parts import budget_capacity, joined
from analyzer.requests.system.settings import Settings

STATED = {
    "retry_wait": "wait",
    "retry_growth": "growth",
    "retry_jitter": "jitter",
    "retry_cap": "longest_wait",
    "attempts": "attempts",
    "retry_budget": "budget",
}
"""The field of an `EDGE` record that each key of a trace's metadata sets."""
_RETRY_RULES = (*RetryWaits._fields, "hedge", "deadline", "after_timeout", "after_failure", "most_retrying")
"""The fields that `Settings` and `EDGE` records share, besides the timeout and the attempts."""
_READING_ERROR = 0.01
"""A timer that is read from a log lies within this share of its setting."""


@dataclass(frozen=True, kw_only=True)
class Policies:
    """All arrays but `refused` have an entry for each edge."""

    edges: np.ndarray
    """`EDGE` records, with NaN for what the log does not show."""
    attempts_known: np.ndarray
    """Whether the limit on attempts is known. If not, the record has a lower bound."""
    repeatable: np.ndarray
    """False for a method such as POST, which may do harm if it is sent twice."""
    longest: np.ndarray
    """The latency of the slowest answer, which the timeout must exceed."""
    timer_spread: np.ndarray
    """How far the attempts that timed out lie from the timeout, as a share of it."""
    rate: np.ndarray
    """Calls a second."""
    refused: np.ndarray
    """Which of the log's attempts a circuit breaker refused."""

    @property
    def never_retried(self) -> np.ndarray:
        """Which edges have a method that their client leaves out of its retries."""
        tries_once = self.edges["attempts"] == 1
        return np.asarray(tries_once & ~self.repeatable & self.repeatable.any())

    def timeouts(self, settings: Settings) -> np.ndarray:
        """Return each edge's timeout under the `settings`, or NaN where it is unknown."""
        return settings.timeouts(self.edges["timeout"])

    def attempts(self, settings: Settings) -> tuple[int, ...]:
        """Return each edge's limit on attempts under the `settings`, or the lower bound that the log
        shows."""
        needed_for_hedge = 2 * (settings.hedge >= 0)
        return counts(overridden(np.maximum(self.edges["attempts"], needed_for_hedge), settings.attempts))

    def are_changed(self, settings: Settings) -> bool:
        """Return whether the `settings` differ from today's. To state today's again is no change."""
        today = Settings.today(len(self.edges))
        timeouts = self.timeouts(settings)
        waits = overridden(self.edges["wait"], settings.wait)
        keeps_unknown_timeouts = (settings.scale == 1) & (settings.least_timeout == 0)
        restates_today = (
            np.allclose(timeouts, self.edges["timeout"], rtol=_READING_ERROR, equal_nan=True)
            and np.allclose(waits, self.edges["wait"], rtol=_READING_ERROR, equal_nan=True)
            and self.attempts(settings) == self.attempts(today)
            and (np.isfinite(timeouts) | keeps_unknown_timeouts).all()
        )

        def is_default(name: str) -> bool:
            new = np.array(getattr(settings, name), float)
            return np.allclose(new, np.array(getattr(today, name), float), rtol=0, atol=0, equal_nan=True)

        others = set(Settings._fields) - {"timeout", "attempts", "wait", "scale", "least_timeout"}
        return not (restates_today and all(map(is_default, others)))

    def with_retry_rules(self, settings: Settings) -> np.ndarray:
        """Return a copy of the `EDGE` records, with the waits, causes and limits of retries in `settings`."""
        edges = joined(self.edges)  # This is several times quicker than `copy`.
        np.copyto(edges["longest_wait"], settings.wait, where=settings.wait > edges["longest_wait"])
        # A caller that makes one attempt today shows nothing of what it would retry.
        starts_retrying = (edges["attempts"] == 1) & (settings.attempts > 1)
        edges["after_timeout"][starts_retrying] = 1.0
        edges["after_failure"][starts_retrying] = 1.0
        for name in _RETRY_RULES:
            edges[name] = overridden(edges[name], getattr(settings, name))
        return edges

    def draw(self, settings: Settings, chance: Chance) -> np.ndarray:
        """Return the `EDGE` records to replay, with a draw for all that the log and `settings` leave open."""
        edges = self.with_retry_rules(settings)
        edges["timeout"] = self.timeouts(settings)
        if np.isnan(edges["timeout"]).any():
            edges["timeout"] = overridden(settings.timeouts(self._guess_timeouts(chance)), edges["timeout"])
        edges["attempts"] = self._draw_attempts(settings, chance)
        self._draw_waits(edges, chance)
        if settings.budget is not None:
            edges["budget"] = settings.budget
        client_rate = np.bincount(edges["owner"], self.rate, len(edges)) * settings.load
        edges["most_tokens"] = budget_capacity(edges["budget"], client_rate)
        edges["loses"] += settings.loses
        if settings.outage:
            # Advice to make one attempt keeps the retry of a refused connection.
            drops_retries = (settings.attempts == 1) & (self.edges["attempts"] > 1)
            edges["attempts"][drops_retries] = 2
            edges["after_timeout"][drops_retries] = 0.0
            # Every tool retries a refused connection, whatever it does about other errors.
            edges["after_failure"] = np.where(np.isnan(settings.after_failure), edges["after_failure"], 1.0)
        return edges

    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        """Return a guess of each edge's timeout: another edge's that its answers allow, or else a multiple of
        its slowest answer."""
        factors = priors.TIMEOUT_OVER_LONGEST
        guesses = chance.pick(Doubt.TIMEOUT, factors, near_limit=max(factors)) * self.longest
        if chance.uniform("shared timeout") >= priors.SHARED_TIMEOUT:
            return guesses
        known = np.r_[np.sort(self.edges["timeout"]), np.nan]
        return overridden(guesses, known[known.searchsorted(self.longest)])

    def _draw_attempts(self, settings: Settings, chance: Chance) -> np.ndarray:
        attempts = np.array(self.attempts(settings))
        is_lower_bound = ~self.attempts_known & np.isnan(settings.attempts)
        if not is_lower_bound.any():
            return attempts
        shows_retry = self.edges["attempts"].max() > 1
        prior = priors.MORE_ATTEMPTS if shows_retry else priors.MORE_ATTEMPTS_IF_NO_RETRY
        more = chance.pick(Doubt.ATTEMPTS, prior, near_limit=0)
        return np.minimum(attempts + more * is_lower_bound, MOST_ATTEMPTS)

    def _draw_waits(self, edges: np.ndarray, chance: Chance) -> None:
        """Fill in the unknown fields of the waits between retries."""

        def fill(
            name: str, doubt: Doubt, prior: Mapping[float, float], unit: np.ndarray | float = 1.0
        ) -> None:
            column = edges[name]
            unknown = np.isnan(column)
            if unknown.any():
                matters = self.rate[unknown].any()  # An idle edge must not raise a doubt.
                value = chance.pick(doubt, prior, name) if matters else next(iter(prior))
                np.copyto(column, value * unit, where=unknown)

        timeout_or_second = np.where(edges["timeout"] < np.inf, edges["timeout"], 1)
        fill("wait", Doubt.WAIT, priors.WAIT_OVER_TIMEOUT, unit=timeout_or_second)
        fill("jitter", Doubt.BACK_OFF, priors.JITTER)
        fill("growth", Doubt.BACK_OFF, priors.GROWTH)
        fill("longest_wait", Doubt.BACK_OFF, priors.LONGEST_OVER_FIRST_WAIT, unit=edges["wait"])


def overridden(old: np.ndarray, new: np.ndarray | float) -> np.ndarray:
    """Return the `new` values, and the `old` ones where those are NaN."""
    return np.where(np.isnan(new), old, new)
