"""Each client's timeout, most attempts and retry waits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.arrays import counts, quantiles, ratio
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.engine.simulator import MOST_ATTEMPTS
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.system.parts import EDGE, most_tokens

_AT_ONCE = 0.005
_STATED = {
    "retry_wait": "wait",
    "retry_growth": "growth",
    "retry_jitter": "jitter",
    "retry_cap": "longest_wait",
}


class Settings(NamedTuple):
    """For each client. NaN keeps today's."""

    timeout: np.ndarray
    attempts: np.ndarray
    wait: np.ndarray
    scale: np.ndarray
    """A factor on the timeouts that are kept, after they are raised to `least_timeout`."""
    least_timeout: float = 0.0
    budget: float | None = None
    load: float = 1.0
    pause: float = 0.0
    """Of the whole server, once."""

    @staticmethod
    def today(clients: int) -> "Settings":
        return Settings(kept := np.full(clients, np.nan), kept, kept, np.ones(clients))

    def timeouts(self, today: np.ndarray) -> np.ndarray:
        return np.where(
            np.isnan(self.timeout), np.maximum(today, self.least_timeout) * self.scale, self.timeout
        )


@dataclass(frozen=True)
class Policies:
    clients: np.ndarray
    """`EDGE` records, with NaN for what the log does not show."""
    attempts_known: np.ndarray
    longest: np.ndarray
    """Each client's longest answer, which its timeout exceeds."""
    timer_spread: np.ndarray
    """How far its timers lie from its timeout, as a share of it."""
    rate: np.ndarray
    """Its requests a second."""

    def timeouts(self, settings: Settings) -> np.ndarray:
        return settings.timeouts(self.clients["timeout"])

    def attempts(self, settings: Settings) -> tuple[int, ...]:
        """Where the log shows only a lower bound, that."""
        return counts(np.where(np.isnan(settings.attempts), self.clients["attempts"], settings.attempts))

    def draw(self, settings: Settings, chance: Chance) -> np.ndarray:
        clients, busy = self.clients.copy(), self.rate > 0

        def fill(name: str, doubt: Doubt, weights: Mapping[float, float], factor: Any = 1.0) -> None:
            if (unknown := np.isnan(clients[name])).any():
                options = weights if (unknown & busy).any() else dict([next(iter(weights.items()))])
                clients[name] = np.where(unknown, chance.pick(doubt, options, name) * factor, clients[name])

        clients["timeout"] = self.timeouts(settings)
        if np.isnan(clients["timeout"]).any():
            guessed = settings.timeouts(self._guess_timeouts(chance))
            clients["timeout"] = np.where(np.isnan(clients["timeout"]), guessed, clients["timeout"])
        if (open_ended := ~self.attempts_known & np.isnan(settings.attempts)).any():
            retried = clients["attempts"].max() > 1
            more = chance.pick(Doubt.ATTEMPTS, {0: 4, 1: 4, 2: 2} if retried else {0: 2.5, 1: 3.5, 2: 4})
            clients["attempts"] = np.minimum(clients["attempts"] + more * open_ended, MOST_ATTEMPTS)
        clients["attempts"] = np.where(np.isnan(settings.attempts), clients["attempts"], settings.attempts)
        if not np.isnan(settings.wait).all():
            clients["longest_wait"] = np.where(
                np.isnan(settings.wait),
                clients["longest_wait"],
                np.maximum(clients["longest_wait"], settings.wait),
            )
            clients["wait"] = np.where(np.isnan(settings.wait), clients["wait"], settings.wait)
        fill("wait", Doubt.WAIT, {0.0: 3, 0.25: 4, 1.0: 3}, clients["timeout"])
        fill("jitter", Doubt.BACK_OFF, {1.0: 5, 0.5: 2, 0.0: 3})
        fill("growth", Doubt.BACK_OFF, {2.0: 8, 1.0: 2})
        fill("longest_wait", Doubt.BACK_OFF, {4.0: 2, 10.0: 5, 100.0: 3}, clients["wait"])
        if settings.budget is not None:
            clients["budget"] = settings.budget
        clients["most_tokens"] = most_tokens(clients["budget"], self.rate * settings.load)
        return clients

    def _guess_timeouts(self, chance: Chance) -> np.ndarray:
        """Clients of one log often share a timeout. Else it lies somewhere above the longest answer."""
        factor = chance.pick(Doubt.TIMEOUT, {1.1: 3, 1.5: 3, 2.5: 2, 5.0: 1, 15.0: 1})
        known = np.r_[np.sort(self.clients["timeout"]), np.nan]
        shared = (
            known[known.searchsorted(self.longest)] if chance.uniform("shared timeout") < 0.75 else np.nan
        )
        return np.where(np.isnan(shared), factor * self.longest, shared)


def fit_policies(
    log: Log, stated_timeouts: np.ndarray, stated: Sequence[Mapping[str, Any]], linked: bool
) -> Policies:
    """`stated` is what the metadata says of each client. Without `linked`, each attempt is a request."""
    count, timed_out = len(stated), log.timed_out
    clients = EDGE(count)
    low, timer, high = quantiles(log.edge[timed_out], log.latency[timed_out], count, 0.1, 0.5, 0.9)
    clients["timeout"] = np.maximum(
        np.where(np.isnan(stated_timeouts), _as_set(timer), stated_timeouts), 1e-6
    )
    longest = np.full(count, 1e-6)
    np.maximum.at(longest, log.edge[log.answered], log.latency[log.answered])
    known = _fit_attempts(log, clients) | (not linked)
    retries = np.flatnonzero(log.previous >= 0)
    waits, numbers = np.maximum(log.start[retries] - log.end[log.previous[retries]], 0), log.number[retries]
    names = list(_STATED.values())
    for name, value in zip(
        names, _fit_waits(waits, numbers), strict=True
    ):  # Others' serve for those with few.
        clients[name] = value
    for client, own in enumerate(groups(log.edge[retries], count)):
        if len(own) >= min(20, len(retries)) > 0:
            for name, value in zip(names, _fit_waits(waits[own], numbers[own]), strict=True):
                clients[name][client] = value
    for client, given in enumerate(stated):
        for key, name in (
            (_STATED | {"attempts": "attempts", "retry_budget": "budget"}).items() if given else ()
        ):
            if given.get(key) is not None:
                clients[name][client] = given[key]
        if given.get("attempts") is not None:
            known[client] = True
        if given.get("retry_budget") is not None:
            clients["after_timeout"][client] = clients["after_failure"][client] = 1.0
    spread = np.nan_to_num(
        np.maximum(high - clients["timeout"], clients["timeout"] - low) / clients["timeout"]
    )
    rate = np.bincount(log.edge[log.number == 0], minlength=count) / max(float(log.start[-1]), 1e-9)
    return Policies(clients, known, longest, spread, rate)


def _as_set(timer: np.ndarray) -> np.ndarray:
    """People set round numbers, and a client notices its timeout a little late."""
    unit = 10.0 ** (1 - np.floor(np.log10(np.maximum(timer, 1e-6))))
    rounded = np.floor(timer * unit * 1.001) / unit
    return np.where(timer - rounded <= 0.01 * timer, rounded, timer)


def _fit_attempts(log: Log, clients: np.ndarray) -> np.ndarray:
    """Also says whose most is known, because a request ran out of attempts."""
    count, most = len(clients), np.ones(len(clients), np.int64)
    np.maximum.at(most, log.edge, log.number + 1)
    retried = log.previous >= 0
    patience = (log.start[retried] - log.end[log.previous[retried]]).max(initial=0.0)
    settled = log.end + 2 * patience <= log.end.max()  # The log would show its retry.
    at_most, last = log.number + 1 == most[log.edge], log.last

    def per_client(which: np.ndarray) -> np.ndarray:
        return np.bincount(log.edge[which & settled], minlength=count)

    known = per_client(at_most & (log.timed_out | (log.failed & (log.number > 0)))) > 0
    for name, ended in (("after_timeout", log.timed_out), ("after_failure", log.failed)):
        could = ended & ~(at_most & known[log.edge])
        share = ratio(per_client(could & ~last), per_client(could))
        clients[name] = np.where(
            np.isnan(share), (could & ~last).sum() / could.sum() if could.any() else 1.0, share
        )
    # A client that never ran out is taken to allow what those that did mostly allow.
    usual = int(np.bincount(most[known]).argmax()) if known.any() else int(most.max())
    clients["attempts"] = np.where(known, most, np.maximum(most, usual))
    return known | (known.any() & (most <= usual))


def _fit_waits(waits: np.ndarray, numbers: np.ndarray) -> tuple[float, float, float, float]:
    """The longest first wait, the growth, the jitter and the longest wait of all."""
    levels = [waits[numbers == number] for number in range(1, min(int(numbers.max(initial=0)), 12) + 1)]
    if not levels or not len(first := levels[0]):
        return np.nan, np.nan, np.nan, np.nan
    if np.quantile(first, 0.75) < _AT_ONCE:
        return float(np.median(first)), 1.0, 0.0, np.inf
    # The ends of a uniform distribution, from its tenths: a busy client is late at times.
    low, high = np.quantile(first, (0.1, 0.9), method="weibull")
    margin = (high - low) * max(1 / 8, 1 / max(len(first) - 1, 1))
    wait = float(min(high + margin, first.max() + margin / 2))
    jitter = float(1 - (low - margin) / wait)
    if jitter < 0.05 or jitter * wait < _AT_ONCE:
        wait, jitter = float(np.median(first)), 0.0
    jitter = 1.0 if jitter > 0.9 else jitter
    noise = jitter / np.sqrt(12) / (1 - jitter / 2)
    growth, longest = np.nan, np.nan
    for power, level in enumerate(levels[1:], 1):
        error = noise / np.sqrt(max(len(level), 1)) + 0.02
        if not len(level) or error > 0.2:
            break
        top = float(level.mean()) / (1 - jitter / 2)
        if power == 1:
            growth = next(
                (plain for plain in (1.0, 2.0) if abs(top / wait / plain - 1) < 2.5 * error),
                max(top / wait, 1.0),
            )
        elif top < wait * growth**power * (1 - 3 * error):
            return wait, growth, jitter, top
    if growth > 1 and waits.max() > 4 * wait:
        longest = np.inf
    return wait, growth, jitter, longest
