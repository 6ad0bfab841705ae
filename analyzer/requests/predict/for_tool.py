"""Advice that a given proxy or client can carry out, and the part of it that suits a whole server."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.common.tools import (
    ABILITIES,
    LONGEST_OVER_FIRST_WAIT,
    WAIT_GROWTH,
    Abilities,
    Tool,
    method_and_path,
    rpc_of,
)
from analyzer.common.verdict import Finding
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.predict.drills import Effort
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.predict.space import Bounds, rounded
from analyzer.requests.predict.tuning import Choice, nearest, search
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import DrillKind

_WORTH_DIFFERING = 0.01
"""The gain in score for which a tool is advised other settings than its callers are."""
_TROUBLE = {
    "log": "on the recorded traffic",
    "lost": "when attempts are lost",
    "load": "with more load",
    "pause": "after a pause",
    "dead": "with a dead replica",
}


class Searched(NamedTuple):
    choice: Choice
    bounds: Bounds
    """Those that the search kept to."""
    findings: Sequence[Finding] = ()


@dataclass(frozen=True, kw_only=True)
class ToolLimits:
    """A tool, and the traffic that it is to be set up for. The arrays are of each edge."""

    tool: Tool
    wrote_log: bool
    policies: Policies
    names: Sequence[str]
    """Those that advice is for."""
    by_client: bool
    """Whether the names are of clients, which a proxy cannot tell apart."""
    one_server: bool
    """False for a graph, where each edge is set up on its own."""
    names_endpoints: bool
    is_partial: bool
    """Whether some of the server's traffic was left out of the log."""
    has_errors: bool
    lower_given: bool
    """Whether the user has said how short a timeout may be."""
    servers: np.ndarray
    """How many its attempts went to."""

    @property
    def abilities(self) -> Abilities:
        return ABILITIES[self.tool]

    def search(self, replayer: Replayer, bounds: Bounds, thorough: bool) -> Searched:
        """Return the best that the tool can do. For a log of other callers, that is what they themselves
        would be advised, if the tool does about as well with it."""
        narrowed = self._narrowed(bounds)
        best = search(replayer, narrowed, thorough)
        if self.wrote_log:
            return Searched(best, narrowed)
        of_callers = search(replayer, bounds, thorough)
        alike = best._replace(settings=nearest(of_callers, narrowed))
        gain, _ = best.trials.gain(best.settings, alike.settings, best.effort)
        is_guarded = not best.trials.guard.forbids(alike.settings, thorough=True)
        loses_nothing_more = _worse_than_today(alike) <= _worse_than_today(best)
        if gain < _WORTH_DIFFERING and is_guarded and loses_nothing_more:
            best = alike
        losses = _worse_than_today(best) - _worse_than_today(of_callers)
        falls_short = bool(losses) and (self.policies.edges["attempts"].max() > 1 or "log" in losses)
        return Searched(best, narrowed, [self._falls_short(losses)] if falls_short else [])

    def _narrowed(self, bounds: Bounds) -> Bounds:
        can = self.abilities
        if can.timeout_ejects_server and not self.lower_given:
            bounds = bounds._replace(low=np.fmin(self.policies.edges["timeout"], bounds.high))
        all_names = np.zeros(len(self.names), int)
        same_timeout = same_attempts = None
        if self.by_client and can.is_proxy:
            same_timeout = same_attempts = all_names
        elif self.one_server and not can.settings_by_method:
            paths = [method_and_path(name)[1] for name in self.names]
            same_timeout = same_attempts = np.unique(paths, return_inverse=True)[1]
        elif self.one_server and not can.attempts_by_endpoint:
            same_attempts = all_names
        return bounds._replace(
            base=self._retry_rules(),
            may_keep=self.wrote_log,
            most_attempts=np.fmin(
                self._most_attempts(bounds), np.nan if bounds.most_attempts is None else bounds.most_attempts
            ),
            same_timeout=same_timeout,
            same_attempts=same_attempts,
        )

    def server_wide(self, choice: Choice, bounds: Bounds) -> Settings | None:
        """Return one timeout and one count of attempts for all requests, or None if none are safe."""
        if not (self.one_server and self.abilities.is_proxy) or self.is_partial:
            return None
        timeout = self._server_timeout(choice.settings, bounds)
        if timeout is None:
            return None
        advised = np.array(self.policies.attempts(choice.settings))
        resent = self._resent_by_server(bounds, advised)
        is_known = self.policies.attempts_known | ~np.isnan(choice.settings.attempts)
        counts = np.unique(advised[resent & is_known]) if resent.any() else [1]
        tuned = bounds.name >= 0
        candidates = [
            choice.settings._replace(
                timeout=np.where(tuned, timeout, np.nan),
                attempts=np.where(tuned, np.where(resent, count, 1), np.nan),
            )
            for count in (counts if len(counts) else [np.nan])
        ]
        for candidate in candidates:
            if self._same(candidate, choice.settings):
                return choice.settings
        if choice.settings is choice.trials.replayer.today:
            return None
        accepted = _worse_than_today(choice)
        guard = choice.trials.guard
        is_forbidden_anyway = guard.forbids(choice.settings, thorough=True)
        safe = [
            candidate
            for candidate in candidates
            if _worse_than_today(choice._replace(settings=candidate)) <= accepted
            and (is_forbidden_anyway or not guard.forbids(candidate, thorough=True))
        ]
        return safe[int(choice.trials.scores(safe, choice.effort).argmax())] if safe else None

    def _resent_by_server(self, bounds: Bounds, attempts: np.ndarray) -> np.ndarray:
        """Return which edges a retry rule for the whole server applies to."""
        can = self.abilities
        resent = np.where(self._is_rpc(bounds), can.picks_rpcs & (attempts > 1), self.policies.repeatable)
        return np.asarray(resent & (bounds.name >= 0) & can.spares_posts)

    def _falls_short(self, kinds: set[DrillKind]) -> Finding:
        where = " and ".join(words for kind, words in _TROUBLE.items() if kind in kinds)
        return Finding(
            "caution",
            f"{self.abilities.title} cannot do all that these callers do today, and its best settings are "
            f"worse than theirs {where}. Without --config, tune advises the callers themselves.",
        )

    def _retry_rules(self) -> Settings:
        """Return today's settings, with the tool's own rules for a retry where the log shows none."""
        can = self.abilities
        edges = self.policies.edges
        today = Settings.today(len(edges))
        if self.wrote_log and not np.isnan(edges["wait"]).all():
            return today
        wait = rounded(np.fmax(edges["wait"], can.retry_wait)) if can.retry_wait else np.zeros(len(edges))
        return today._replace(
            wait=wait,
            longest_wait=LONGEST_OVER_FIRST_WAIT * wait,
            growth=WAIT_GROWTH,
            jitter=can.jitter,
            after_timeout=float(can.retries_timeouts),
            after_failure=1.0 * (can.retries_errors & self.has_errors & (edges["after_failure"] > 0)),
            most_retrying=can.most_retrying or NO_LIMIT,
        )

    def _most_attempts(self, bounds: Bounds) -> np.ndarray:
        can = self.abilities
        today = self.policies.edges["attempts"]
        most = np.minimum(self.servers, can.most_attempts) if can.one_try_per_server else can.most_attempts
        if not can.retries_timeouts:
            # A service config can name only gRPC's methods, or all calls at once.
            can_name = self._is_rpc(bounds) | (not (self.one_server and self.names_endpoints))
            most = np.where(can_name & self.has_errors, most, 1)
        if not can.spares_posts and self.by_client:
            most = np.ones(len(today))
        return np.asarray(np.maximum(most, today * self.wrote_log), float)

    def _is_rpc(self, bounds: Bounds) -> np.ndarray:
        of_names = [not self.by_client and rpc_of(name) is not None for name in self.names]
        return np.array([*of_names, False])[bounds.name]

    def _server_timeout(self, advised: Settings, bounds: Bounds) -> float | None:
        """Return the longest timeout that is advised. A server also has endpoints that the log lacks, so
        where the log names endpoints it is no shorter than today's, and there is none if none shows today."""
        tuned = bounds.name >= 0
        timeouts = self.policies.timeouts(advised)[tuned]
        if self.names_endpoints:
            today = self.policies.edges["timeout"][tuned]
            if np.isnan(today).all():
                return None
            timeouts = np.r_[timeouts, today]
        if np.isnan(timeouts).all():
            return None
        longest = float(np.nanmax(timeouts))
        not_advised = ~tuned | np.isnan(self.policies.timeouts(advised))
        if self.names_endpoints:
            not_advised |= np.isnan(self.policies.edges["timeout"])
        return longest if (self.policies.longest[not_advised] < longest).all() else None

    def _same(self, first: Settings, second: Settings) -> bool:
        policies = self.policies
        same_timeouts = np.allclose(policies.timeouts(first), policies.timeouts(second), equal_nan=True)
        return same_timeouts and policies.attempts(first) == policies.attempts(second)


def _worse_than_today(choice: Choice) -> set[DrillKind]:
    """Return the trials in which the choice does worse than today's settings."""
    trials = choice.trials
    return {
        kind
        for kind in choice.effort.kinds
        if trials.is_worse(choice.settings, trials.replayer.today, Effort((kind,), choice.effort.share))
    }
