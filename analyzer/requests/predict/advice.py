"""From a search's choice to its result: settings by name, and the options that would do better still."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.requests.calls.log import groups
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.predict.drills import KINDS, TRIFLE, Effort
from analyzer.requests.predict.tuning import Bounds, Choice, rounded
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import Advised, Option, Setting
from analyzer.results.base import number

_BUDGET, _MORE_WORKERS = 0.1, 1.5
_SHORTEST_HEDGE = 0.005
"""Seconds. A sooner hedge would go out at every hiccup of the caller's own host."""
_EFFORT = Effort(KINDS, 1 / 4)


def by_name(
    policies: Policies, settings: Settings, names: Sequence[str], name: np.ndarray
) -> dict[str, Setting]:
    """`name` is each edge's place in `names`. Where a name's edges differ, the busiest speaks for it."""
    timeouts, attempts, found = policies.timeouts(settings), policies.attempts(settings), {}
    edges = policies.with_retry_rules(settings)
    for text, own in zip(names, groups(name, len(names)), strict=True):
        if not len(own):
            continue
        place = int(own[np.argmax(policies.rate[own] * (1 + 1e6 * np.isfinite(timeouts[own])))])
        edge = edges[place]
        retries = attempts[place] > 1
        found[text] = Setting(
            timeout=number(timeouts[place]),
            attempts=attempts[place],
            attempts_known=bool(policies.attempts_known[place] or settings.attempts[place] > 0),
            retry_timeouts=bool(retries and edge.after_timeout > 0),
            retry_errors=bool((retries or edge.attempts > 1) and edge.after_failure > 0),
            retry_wait=number(edge.wait) if retries else None,
            most_retrying=int(edges["most_retrying"][edge.owner]) % NO_LIMIT or None,
            deadline=number(edge.deadline),
            hedge=number(edge.hedge),
            breaker=int(policies.edges["trips"][edge.owner]) % NO_LIMIT or None,
            longest_answer=float(policies.longest[own].max()),
        )
    return found


def advised(choice: Choice, bounds: Bounds, names: Sequence[str]) -> dict[str, Advised]:
    replayer = choice.trials.replayer
    today, new = (
        by_name(replayer.model.policies, one, names, bounds.name) for one in (replayer.today, choice.settings)
    )
    deadlines = dict(
        zip((names[one] if one >= 0 else None for one in bounds.name), bounds.deadline.tolist(), strict=True)
    )
    if bounds.base is None and any(one.attempts > 1 for one in today.values()):
        # Where others retry, one that never had to most likely does too. To write down 1 would end that.
        repeatable = replayer.model.policies.repeatable
        for name in {names[one] for one in bounds.name[(bounds.name >= 0) & repeatable]} & set(new):
            if new[name].attempts == 1 and not new[name].attempts_known:
                new[name] = replace(new[name], attempts=2, retry_timeouts=True, retry_errors=True)
    return {name: Advised(today[name], new[name], deadlines[name]) for name in today}


def options(
    choice: Choice, bounds: Bounds, names: Sequence[str], services: Sequence[tuple[str | None, int | None]]
) -> tuple[Option, ...]:
    """Best first. `services` has the name of each that is to be tried, and its replicas' workers if the log
    shows that those are its limit."""
    trials, found = choice.trials, []
    for kind, name, value, settings in _candidates(choice, bounds, names, services):
        lead, noise = trials.lead(settings, choice.settings, _EFFORT)
        helps = lead > max(noise, 2 * TRIFLE) and not trials.is_worse(settings, choice.settings, _EFFORT)
        if helps and not trials.guard.forbids(settings, True):
            both = {one: trials.forecasts([settings, choice.settings], one, _EFFORT.share) for one in KINDS}
            gains = {
                one: new.mean("within_deadline") - old.mean("within_deadline")
                for one, (new, old) in both.items()
            }
            drill = max(gains, key=lambda one: gains[one])
            found.append((lead, Option(kind, name, value, gains[drill], drill)))
    return tuple(option for _, option in sorted(found, key=lambda pair: -pair[0]))


def _candidates(
    choice: Choice, bounds: Bounds, names: Sequence[str], services: Sequence[tuple[str | None, int | None]]
) -> Iterator[tuple[Any, str | None, float | dict[str, float], Settings]]:
    settings, replayer = choice.settings, choice.trials.replayer
    policies = replayer.model.policies
    if max(policies.attempts(settings)) > 1:
        yield "budget", None, _BUDGET, settings._replace(budget=_BUDGET)
    attempts = np.array(policies.attempts(settings))
    may_repeat = (bounds.name >= 0) & policies.repeatable
    may_repeat &= bounds.most_attempts is None or attempts < bounds.most_attempts
    if may_repeat.any() and not bounds.multiplied:
        more_attempts = np.where(may_repeat, attempts + 1, settings.attempts)
        yield "retry", None, _BUDGET, settings._replace(attempts=more_attempts, budget=_BUDGET)
    usual = [bounds.usual[own].max(initial=_SHORTEST_HEDGE) for own in groups(bounds.name, len(names))]
    delays = rounded(np.array(usual))
    hedge = np.where(may_repeat, delays[bounds.name], np.nan)
    if (hedged := hedge < np.fmin(policies.timeouts(settings), bounds.deadline)).any():
        value = {names[one]: float(delays[one]) for one in np.unique(bounds.name[hedged])}
        attempts = np.where(hedged, np.maximum(policies.attempts(settings), 2), settings.attempts)
        yield (
            "hedge",
            None,
            value,
            settings._replace(hedge=np.where(hedged, hedge, np.nan), attempts=attempts),
        )
    if replayer.model.shows_limits or any(workers for _, workers in services):
        yield "cancel", None, 1.0, settings._replace(cancel=1.0)
    for place, (name, workers) in enumerate(services):
        if workers:
            more = float(np.ceil(_MORE_WORKERS * workers))
            own = np.where(np.arange(len(services)) == place, more, np.nan) if len(services) > 1 else more
            yield "workers", name, more, settings._replace(workers=own)
