"""Each edge's policy: its timeout, attempts, waits and guards, as the log shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.arrays import counts, quantiles, ratio
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.engine.simulator import MOST_ATTEMPTS
from analyzer.requests.estimator import guards, priors
from analyzer.requests.estimator.chance import Chance, Doubt
from analyzer.requests.estimator.waits import fit_waits
from analyzer.requests.system.parts import EDGE, most_tokens
from analyzer.requests.system.settings import Settings
from analyzer.trace.timers import as_set

_WAITS = ("wait", "growth", "jitter", "longest_wait")
STATED = dict(zip(("retry_wait", "retry_growth", "retry_jitter", "retry_cap"), _WAITS, strict=True)) | {
    "attempts": "attempts",
    "retry_budget": "budget",
}
"""The field of an edge that each key of a trace's metadata sets."""
_SAME = 0.01
"""A timer that is read from a log lies within this share of its setting."""


class EdgeTraits(NamedTuple):
    """Of each edge."""

    client: np.ndarray
    """A client's edges share its budget and its breaker."""
    repeatable: np.ndarray
    """False for a method such as POST, which may do harm if it is sent twice."""


@dataclass(frozen=True)
class Policies:
    edges: np.ndarray
    """`EDGE` records, with NaN for what the log does not show."""
    attempts_known: np.ndarray
    repeatable: np.ndarray
    longest: np.ndarray
    """Each edge's longest answer, which its timeout exceeds."""
    timer_spread: np.ndarray
    """How far its timers lie from its timeout, as a share of it."""
    rate: np.ndarray
    """Its calls a second."""
    refused: np.ndarray
    """Which of the log's attempts a breaker refused."""

    @property
    def never_retried(self) -> np.ndarray:
        """The methods that a client leaves out of its retries."""
        once = self.edges["attempts"] == 1
        return np.asarray(once & ~self.repeatable & self.repeatable.any())

    def timeouts(self, settings: Settings) -> np.ndarray:
        return settings.timeouts(self.edges["timeout"])

    def attempts(self, settings: Settings) -> tuple[int, ...]:
        """Where the log shows only a lower bound, that."""
        return counts(_over(np.maximum(self.edges["attempts"], 2 * (settings.hedge >= 0)), settings.attempts))

    def are_changed(self, settings: Settings) -> bool:
        """To state today's settings again changes nothing."""
        today = Settings.today(len(self.edges))
        timeouts, waits = self.timeouts(settings), _over(self.edges["wait"], settings.wait)
        restated = (
            np.allclose(timeouts, self.edges["timeout"], _SAME, equal_nan=True)
            and np.allclose(waits, self.edges["wait"], _SAME, equal_nan=True)
            and self.attempts(settings) == self.attempts(today)
            and (np.isfinite(timeouts) | ((settings.scale == 1) & (settings.least_timeout == 0))).all()
        )
        others = set(Settings._fields) - {"timeout", "attempts", "wait", "scale", "least_timeout"}
        pairs = ([np.array(getattr(one, name), float) for one in (settings, today)] for name in others)
        return not (restated and all(np.allclose(new, old, 0, 0, equal_nan=True) for new, old in pairs))

    def with_retry_rules(self, settings: Settings) -> np.ndarray:
        """A copy of the `EDGE` records, with the waits, causes and limits of retries that `settings` give."""
        edges = self.edges.copy()
        edges["longest_wait"] = np.where(
            settings.wait > edges["longest_wait"], settings.wait, edges["longest_wait"]
        )
        # A caller that makes one attempt shows nothing of what it would retry.
        first_retries = (edges["attempts"] == 1) & (settings.attempts > 1)
        edges["after_timeout"][first_retries] = edges["after_failure"][first_retries] = 1.0
        for name in (*_WAITS, "hedge", "deadline", "after_timeout", "after_failure", "most_retrying"):
            edges[name] = _over(edges[name], getattr(settings, name))
        return edges

    def draw(self, settings: Settings, chance: Chance) -> np.ndarray:
        edges, busy = self.with_retry_rules(settings), self.rate > 0

        def fill(name: str, doubt: Doubt, weights: Mapping[float, float], factor: Any = 1.0) -> None:
            if (unknown := np.isnan(edges[name])).any():
                options = weights if (unknown & busy).any() else dict([next(iter(weights.items()))])
                edges[name] = np.where(unknown, chance.pick(doubt, options, name) * factor, edges[name])

        edges["timeout"] = self.timeouts(settings)
        if np.isnan(edges["timeout"]).any():
            edges["timeout"] = _over(settings.timeouts(self._guess_timeouts(chance)), edges["timeout"])
        edges["attempts"] = self.attempts(settings)
        if (open_ended := ~self.attempts_known & np.isnan(settings.attempts)).any():
            retried = self.edges["attempts"].max() > 1
            more = chance.pick(
                Doubt.ATTEMPTS, priors.MORE_ATTEMPTS if retried else priors.MORE_ATTEMPTS_IF_NO_RETRY, harsh=0
            )
            edges["attempts"] = np.minimum(edges["attempts"] + more * open_ended, MOST_ATTEMPTS)
        fill(
            "wait",
            Doubt.WAIT,
            priors.WAIT_OVER_TIMEOUT,
            np.where(edges["timeout"] < np.inf, edges["timeout"], 1),
        )
        fill("jitter", Doubt.BACK_OFF, priors.JITTER)
        fill("growth", Doubt.BACK_OFF, priors.GROWTH)
        fill("longest_wait", Doubt.BACK_OFF, priors.LONGEST_OVER_FIRST_WAIT, edges["wait"])
        if settings.budget is not None:
            edges["budget"] = settings.budget
        rate = np.bincount(edges["owner"], self.rate, len(edges)) * settings.load
        edges["most_tokens"], edges["loses"] = (
            most_tokens(edges["budget"], rate),
            edges["loses"] + settings.loses,
        )
        if settings.outage:  # Advice to make one attempt keeps the retry of a refused connection.
            kept = (settings.attempts == 1) & (self.edges["attempts"] > 1)
            edges["attempts"][kept], edges["after_timeout"][kept] = 2, 0.0
            # Every tool retries a refused connection, whatever it does about other errors.
            edges["after_failure"] = np.where(np.isnan(settings.after_failure), edges["after_failure"], 1.0)
        return edges

    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        factor = chance.pick(
            Doubt.TIMEOUT, priors.TIMEOUT_OVER_LONGEST, harsh=max(priors.TIMEOUT_OVER_LONGEST)
        )
        known = np.r_[np.sort(self.edges["timeout"]), np.nan]
        shares = chance.uniform("shared timeout") < priors.SHARED_TIMEOUT
        return _over(factor * self.longest, known[known.searchsorted(self.longest)] if shares else np.nan)


def _over(old: np.ndarray, new: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(new), old, new)


def fit_policies(
    log: Log,
    timeouts: np.ndarray,
    stated: Sequence[Mapping[str, Any]],
    linked: bool,
    traits: EdgeTraits | None = None,
) -> Policies:
    """`timeouts` and `stated` are what flags and metadata say of each edge. Without `linked`, each attempt is
    a request."""
    count = len(stated)
    traits = traits or EdgeTraits(np.arange(count), np.ones(count, bool))
    _, owner, client = np.unique(traits.client, return_index=True, return_inverse=True)
    edges, longest = EDGE(count, owner=owner[client]), np.full(count, 1e-6)
    np.maximum.at(longest, log.edge[log.answered], log.latency[log.answered])
    spread = _fit_timers(log, edges, timeouts, longest)
    refused, troubled = np.zeros(log.count, bool), np.unique(client[log.edge[~log.answered]])
    owns = groups(client[log.edge], len(owner))
    for one in troubled:
        if breaker := guards.find_breaker(log, owns[one]):
            edges["trips"][owner[one]], edges["rests"][owner[one]] = breaker[:2]
            refused[breaker.refused] = True
    hedges = _fit_waits(log, edges)
    known = _fit_attempts(
        log, edges, refused, hedges, traits.repeatable, {int(owner[one]): owns[one] for one in troubled}
    )
    for place, given in enumerate(stated):
        for key in STATED.keys() & given.keys():
            if given[key] is not None:
                edges[STATED[key]][place] = given[key]
        known[place] |= given.get("attempts") is not None
        if given.get("retry_budget") is not None:
            edges["after_timeout"][place] = edges["after_failure"][place] = 1.0
    rate = np.bincount(log.edge[log.number == 0], minlength=count) / max(float(log.start[-1]), 1e-9)
    return Policies(edges, known | (not linked), traits.repeatable, longest, spread, rate, refused)


def _fit_timers(log: Log, edges: np.ndarray, stated: np.ndarray, longest: np.ndarray) -> np.ndarray:
    """Timeouts, deadlines and proxies' timers. Returns the spread of each edge's timeouts."""
    count, owns = len(edges), groups(log.edge, len(edges))

    def timers(which: np.ndarray) -> np.ndarray:
        return np.array(quantiles(log.edge[which], log.latency[which], count, 0.1, 0.5, 0.9))

    first = _over(timers(log.timed_out)[1], timers(log.timed_out & (log.number == 0))[1])
    for place in np.unique(log.edge[~log.answered]):
        edges["deadline"][place] = guards.find_deadline(log, owns[place], first[place])
        edges["cutoff"][place] = guards.find_cutoff(log, owns[place])
    low, timer, high = timers(log.timed_out & ((log.number == 0) | ~_at_deadline(log, edges)))
    timeout = np.maximum(_over(np.array([as_set(length) for length in timer]), stated), 1e-6)
    # A setting that several of a client's endpoints show is taken for that of its others, where it fits them.
    for own in groups(edges["owner"], count) if (edges["owner"] != np.arange(count)).any() else ():
        for column in (timeout, edges["deadline"], edges["cutoff"]):
            shown = column[own][np.isfinite(column[own])]
            alike = shown[abs(shown - np.median(shown)) <= 0.03 * shown] if len(shown) else shown
            if len(alike) >= max(2, 0.75 * len(shown)):
                fits = ~np.isfinite(column[own]) & (longest[own] < alike.min())
                column[own[fits]] = np.median(alike)
    edges["timeout"] = timeout
    return np.nan_to_num(np.maximum(high - timeout, timeout - low) / timeout)


def _at_deadline(log: Log, edges: np.ndarray) -> np.ndarray:
    return np.asarray(log.end - log.opened > 0.97 * edges["deadline"][log.edge])


def _fit_waits(log: Log, edges: np.ndarray) -> np.ndarray:
    """And the delays of hedges. Returns which attempts are hedges."""
    later = np.flatnonzero(log.previous >= 0)
    waits, hedges = log.start[later] - log.end[log.previous[later]], np.zeros(log.count, bool)
    # By a coarse clock, a retry may seem to start a little before the attempt that it repeats has ended.
    overlaps = (waits < -0.05 * log.latency[log.previous[later]]) & (log.number[later] == 1)
    seconds = np.bincount(log.edge[log.number == 1], minlength=len(edges))
    hedged = 2 * np.bincount(log.edge[later[overlaps]], minlength=len(edges)) > seconds
    hedges[later] = hedged[log.edge[later]] & (log.number[later] == 1) & (waits < 0)
    (delay,) = quantiles(log.edge[hedges], (log.start - log.opened)[hedges], len(edges), 0.5)
    edges["hedge"] = np.nan_to_num(delay, nan=np.inf)
    retries, waits = later[~hedges[later]], np.maximum(waits[~hedges[later]], 0)
    for name, value in zip(_WAITS, fit_waits(waits, log.number[retries]), strict=True):
        edges[name] = value  # The others' serve for an edge with few retries.
    for place, own in enumerate(groups(log.edge[retries], len(edges))):
        if 20 <= len(own) < len(retries):
            for name, value in zip(_WAITS, fit_waits(waits[own], log.number[retries[own]]), strict=True):
                edges[name][place] = value
    return hedges


def _fit_attempts(
    log: Log,
    edges: np.ndarray,
    refused: np.ndarray,
    hedges: np.ndarray,
    repeatable: np.ndarray,
    clients: Mapping[int, np.ndarray],
) -> np.ndarray:
    """Also says whose most is known, because a request ran out of attempts."""
    count, most, last = len(edges), np.ones(len(edges), np.int64), log.last
    np.maximum.at(most, log.edge, log.number + 1)
    later = log.previous >= 0
    patience = (log.start[later] - log.end[log.previous[later]]).max(initial=0.0)
    # The attempts after which a retry was open to the client, and the log would show it.
    free = (log.end + 2 * patience <= log.end.max()) & ~refused
    free &= ~last | (log.end - log.opened + patience < 0.97 * edges["deadline"][log.edge])
    free[log.previous[hedges]] = False
    free[hedges] &= ~log.answered[log.previous[hedges]]
    at_most = log.number + 1 == most[log.edge]

    def per_edge(which: np.ndarray) -> np.ndarray:
        return np.bincount(log.edge[which & free], minlength=count)

    known = per_edge(at_most & (log.timed_out | (log.failed & (log.number > 0)))) > 0
    could = free & ~(at_most & known[log.edge])
    for owner, own in clients.items():
        if cap := guards.find_most_retrying(log, own, could & log.timed_out, ~last):
            edges["most_retrying"][owner] = cap
            could[own[last[own] & log.timed_out[own]]] = False
    for name, ended in (("after_timeout", log.timed_out), ("after_failure", log.failed)):
        usual = np.mean(~last[could & ended]) if (could & ended).any() else 1.0
        edges[name] = np.nan_to_num(
            ratio(per_edge(could & ended & ~last), per_edge(could & ended)), nan=usual
        )
    # An edge that never ran out is taken to allow what its client's other edges mostly do, POSTs apart.
    family = 2 * edges["owner"] + repeatable
    for alike in (family == number for number in np.unique(family[np.bincount(family)[family] > 1])):
        shown = known & alike
        usual = int(np.bincount(most[shown]).argmax()) if shown.any() else int(most[alike].max())
        known |= alike & shown.any() & (most <= usual)
        most = np.where(alike & ~shown, np.maximum(most, usual), most)
    edges["attempts"] = most
    return np.asarray(known)
