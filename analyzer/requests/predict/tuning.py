"""The timeouts and attempts that get the most requests answered in time, and keep clear of a storm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analyzer.requests.fit.clients import Settings
from analyzer.requests.predict.replay import Forecast, Replayer

STRESS = 1.2
"""A finalist is also replayed at so many times the load."""
MOST_STORM = 0.05
_STORM_UNDER_STRESS = 0.02
"""What a sure storm under stress counts for, as a share of the requests."""
_REGRET = 2.0
"""Where a replay does worse than with today's settings, the loss counts so many times more."""
_WORTH_A_CHANGE = 0.0005
_FACTORS = (0.25, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0)
_ROUGH = 1 / 5
_FINALISTS, _MOST_MOVED = 3, 6


class Bounds(NamedTuple):
    """For each client."""

    today: np.ndarray
    """Its timeout or, if that is unknown, its longest answer."""
    low: np.ndarray
    high: np.ndarray
    deadline: np.ndarray
    common: bool = False


class Choice(NamedTuple):
    settings: Settings
    forecast: Forecast
    today: Forecast


def longest_request(replayer: Replayer) -> np.ndarray:
    """The time for which each client may wait today: all its attempts, and the waits between them."""
    policies, log = replayer.fitted.policies, replayer.fitted.log
    clients, numbers = policies.clients, np.arange(int(policies.clients["attempts"].max()) - 1)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        waits = np.fmin(
            clients["wait"] * np.nan_to_num(clients["growth"], nan=2.0) ** numbers, clients["longest_wait"]
        )
    allowed = clients["attempts"] * clients["timeout"] + np.nansum(
        waits * (numbers < clients["attempts"] - 1), axis=0
    )
    return np.where(
        np.isnan(allowed), max(np.nanmax(np.r_[allowed, 0]), 1.5 * (log.end - log.opened).max()), allowed
    )


def search(replayer: Replayer, bounds: Bounds, each_client: bool) -> Choice:
    """A factor on all timeouts with one number of attempts first and then, if asked, each client on its
    own."""
    today, policies = replayer.today, replayer.fitted.policies
    known = np.where(policies.attempts_known, policies.clients["attempts"], np.nan)
    counts = sorted(
        {
            1,
            2,
            3,
            *([5] if replayer.observed.per_client[1:].any() else []),
            int(policies.clients["attempts"].max()),
        }
    )

    def setting(timeout: np.ndarray, attempts: np.ndarray) -> Settings:
        timeout = np.full(len(timeout), timeout.max()) if bounds.common else timeout
        unit = 10.0 ** (1 - np.floor(np.log10(timeout)))
        rounded = np.where(timeout == bounds.today, timeout, np.floor(timeout * unit + 0.01) / unit)
        timeout = np.clip(rounded, bounds.low, bounds.high)
        # An attempt that starts after the deadline only adds load.
        useful = np.inf if replayer.fitted.log.failed.any() else np.ceil(bounds.deadline / timeout / 1.1)
        return today._replace(timeout=timeout, attempts=np.minimum(attempts, useful).astype(float))

    scores: dict[bytes, tuple[float, Settings]] = {}

    def best_of(candidates: Sequence[Settings]) -> Settings:
        new = {key: one for one in candidates if (key := _key(one)) not in scores}
        # A first look with few runs drops the worse two thirds.
        for share, most in ((0.0, len(new) // 3 + 2), (_ROUGH, len(new))):
            forecasts = replayer.forecast(list(new.values()), bounds.deadline, share)
            found = {
                key: _score(forecast) - _reluctance(new[key], bounds.today)
                for key, forecast in zip(new, forecasts, strict=True)
            }
            new = {key: new[key] for key in sorted(found, key=lambda key: -found[key])[:most]}
        scores.update({key: (found[key], one) for key, one in new.items()})
        return max(scores.values(), key=lambda pair: pair[0])[1]

    grid = [factor * bounds.today for factor in _FACTORS] + [bounds.deadline / parts for parts in (1, 2.2)]
    best = best_of([setting(timeout, np.full(len(timeout), count)) for timeout in grid for count in counts])
    moved = np.argsort(-policies.rate, kind="stable")[: _MOST_MOVED if each_client else 0]
    for client in moved.tolist():
        own = (np.arange(len(known)) == client) | bounds.common
        near = [
            np.where(own, factor * best.timeout, best.timeout)
            for factor in (0.35, 0.6, 0.8, 1.0, 1.25, 1.7, 4.0)
        ]
        steps = [np.maximum(best.attempts + own * step, 1) for step in (-1, 0, 1)]
        best = best_of([setting(timeout, attempts) for timeout in near for attempts in steps])

    ranked = [one for _, one in sorted(scores.values(), key=lambda pair: -pair[0])]
    careful = setting(bounds.deadline, np.ones(len(known)))
    finalists = list({_key(one): one for one in (*ranked[:_FINALISTS], careful)}.values())
    kept, *forecasts = replayer.forecast([today, *finalists], bounds.deadline, 1.0 if each_client else 0.5)
    inside = not ((bounds.today < bounds.low) | (bounds.today > bounds.high)).any()
    if inside and not (bounds.common and np.ptp(bounds.today)):
        finalists, forecasts = [today, *finalists], [kept, *forecasts]
    stressed = replayer.forecast([one._replace(load=STRESS) for one in finalists], None, _ROUGH)
    totals = [
        _score(forecast)
        - _REGRET * np.maximum(kept.column("within_deadline") - forecast.column("within_deadline"), 0).mean()
        - _STORM_UNDER_STRESS * stress.mean("storm")
        - (0.0 if one is today else _WORTH_A_CHANGE + _reluctance(one, bounds.today))
        for one, forecast, stress in zip(finalists, forecasts, stressed, strict=True)
    ]
    place = int(np.argmax(totals))
    same = (finalists[place].timeout == policies.clients["timeout"]).all() and (
        finalists[place].attempts == known
    ).all()
    return Choice(today, kept, kept) if same else Choice(finalists[place], forecasts[place], kept)


def _key(settings: Settings) -> bytes:
    return settings.timeout.tobytes() + settings.attempts.tobytes()


def _score(forecast: Forecast) -> float:
    return forecast.mean("within_deadline") - max(forecast.mean("storm") - MOST_STORM, 0.0)


def _reluctance(settings: Settings, today: np.ndarray) -> float:
    """Of settings that do as well, prefer fewer attempts, and timeouts nearer today's."""
    return (
        _WORTH_A_CHANGE
        / 5
        * float(settings.attempts.mean() + np.abs(np.log(settings.timeout / today)).mean() / 2)
    )
