"""Turns a search's choice into its result: settings by name, and the options that would do better still."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.requests.calls.log import indices_by_key
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.predict.drills import KINDS, TRIFLE, Effort
from analyzer.requests.predict.space import Bounds, rounded
from analyzer.requests.predict.tuning import Choice
from analyzer.requests.system.parts import NO_LIMIT
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import Advised, Option, Setting
from analyzer.results.base import number

_BUDGET = 0.1
_MORE_WORKERS = 1.5
_SHORTEST_HEDGE = 0.005
"""Seconds. A sooner hedge would go out at every hiccup of the caller's own host."""
_EFFORT = Effort(KINDS, 1 / 4)

Pools = Sequence[tuple[str | None, int | None]]
"""Each service's name, with its replicas' workers if the log shows that those are its limit."""
Proposal = tuple[Any, str | None, float | dict[str, float], Settings]
"""The kind, the name and the value of an `Option`, and the settings that try it."""


def by_name(
    policies: Policies, settings: Settings, names: Sequence[str], name: np.ndarray
) -> dict[str, Setting]:
    """Return each name's settings. `name` is each edge's place in `names`."""
    timeouts = policies.timeouts(settings)
    attempts = policies.attempts(settings)
    edges = policies.with_retry_rules(settings)
    found = {}
    for text, members in zip(names, indices_by_key(name, len(names)), strict=True):
        if not len(members):
            continue
        # The busiest edge speaks for a name, and one with a timeout before one without.
        place = int(members[np.argmax(policies.rate[members] * (1 + 1e6 * np.isfinite(timeouts[members])))])
        edge = edges[place]
        retries = attempts[place] > 1
        found[text] = Setting(
            timeout=number(timeouts[place]),
            attempts=attempts[place],
            attempts_known=bool(policies.attempts_known[place] or settings.attempts[place] > 0),
            retry_timeouts=bool(retries and edge.after_timeout > 0),
            retry_errors=bool((retries or edge.attempts > 1) and edge.after_failure > 0),
            retry_wait=number(edge.wait) if retries else None,
            most_retrying=_limit(edges["most_retrying"][edge.owner]),
            deadline=number(edge.deadline),
            hedge=number(edge.hedge),
            breaker=_limit(edges["trips"][edge.owner]),
            longest_answer=float(policies.longest[members].max()),
        )
    return found


def _limit(count: int) -> int | None:
    return int(count) if 0 < count < NO_LIMIT else None


def advised(choice: Choice, bounds: Bounds, names: Sequence[str]) -> dict[str, Advised]:
    """Return each name's settings today and as advised."""
    replayer = choice.trials.replayer
    policies = replayer.model.policies
    today = by_name(policies, replayer.today, names, bounds.name)
    new = by_name(policies, choice.settings, names, bounds.name)
    tuned = bounds.name >= 0
    deadlines = {
        names[name]: float(time)
        for name, time in zip(bounds.name[tuned], bounds.deadline[tuned], strict=True)
    }
    if bounds.base is None and any(setting.attempts > 1 for setting in today.values()):
        # Where others retry, one that never had to most likely does too. To write down 1 would end that.
        for name in {names[place] for place in bounds.name[tuned & policies.repeatable]}:
            if new[name].attempts == 1 and not new[name].attempts_known:
                new[name] = replace(new[name], attempts=2, retry_timeouts=True, retry_errors=True)
    return {name: Advised(today[name], new[name], deadlines[name]) for name in today}


def options(choice: Choice, bounds: Bounds, names: Sequence[str], pools: Pools) -> tuple[Option, ...]:
    """Return the changes besides timeouts and attempts that would help, best first."""
    trials = choice.trials
    found = []
    for kind, name, value, settings in (*_for_callers(choice, bounds, names), *_for_servers(choice, pools)):
        gain, noise = trials.gain(settings, choice.settings, _EFFORT)
        helps = gain > max(noise, 2 * TRIFLE) and not trials.is_worse(settings, choice.settings, _EFFORT)
        if not helps or trials.guard.forbids(settings, thorough=True):
            continue
        gains = {}
        for drill in KINDS:
            after, before = trials.forecasts([settings, choice.settings], drill, _EFFORT.share)
            gains[drill] = after.mean("within_deadline") - before.mean("within_deadline")
        best = max(gains, key=gains.__getitem__)
        found.append((gain, Option(kind, name, value, gains[best], best)))
    return tuple(option for _, option in sorted(found, key=lambda pair: -pair[0]))


def _for_callers(choice: Choice, bounds: Bounds, names: Sequence[str]) -> Iterator[Proposal]:
    """Yield a retry budget, one more attempt within a budget, and hedging."""
    settings = choice.settings
    policies = choice.trials.replayer.model.policies
    attempts = np.array(policies.attempts(settings))
    if attempts.max() > 1:
        yield "budget", None, _BUDGET, settings._replace(budget=_BUDGET)
    may_repeat = (bounds.name >= 0) & policies.repeatable
    if bounds.most_attempts is not None:
        may_repeat &= attempts < bounds.most_attempts
    if may_repeat.any() and not bounds.multiplied:
        more_attempts = np.where(may_repeat, attempts + 1, settings.attempts)
        yield "retry", None, _BUDGET, settings._replace(attempts=more_attempts, budget=_BUDGET)
    usual = [
        bounds.usual[members].max(initial=_SHORTEST_HEDGE)
        for members in indices_by_key(bounds.name, len(names))
    ]
    delays = rounded(np.array(usual))
    hedged = may_repeat & (delays[bounds.name] < np.fmin(policies.timeouts(settings), bounds.deadline))
    if hedged.any():
        with_hedges = settings._replace(
            hedge=np.where(hedged, delays[bounds.name], np.nan),
            attempts=np.where(hedged, np.maximum(attempts, 2), settings.attempts),
        )
        by_names = {names[name]: float(delays[name]) for name in np.unique(bounds.name[hedged])}
        yield "hedge", None, by_names, with_hedges


def _for_servers(choice: Choice, pools: Pools) -> Iterator[Proposal]:
    """Yield cancellation, and more workers for each pool."""
    settings = choice.settings
    if choice.trials.replayer.model.shows_limits or any(workers for _, workers in pools):
        yield "cancel", None, 1.0, settings._replace(cancel=1.0)
    for place, (name, workers) in enumerate(pools):
        if workers:
            more = float(np.ceil(_MORE_WORKERS * workers))
            by_service = np.where(np.arange(len(pools)) == place, more, np.nan) if len(pools) > 1 else more
            yield "workers", name, more, settings._replace(workers=by_service)
