"""What speaks against trusting one prediction, however well the model fits the log."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.verdict import Finding
from analyzer.requests.engine.simulator import RUNAWAY_ATTEMPTS
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.support.units import show_percent
from analyzer.trace.spans import Ending

_SHARE_THAT_MATTERS = 0.02
_P99_THAT_MATTERS = 0.4
"""A doubt is named if the share of requests answered hangs on it by this much, or the logarithm of p99."""
_FEWEST_RUNS = 3
_SIGMAS = 3.5
_AT_THE_EDGE = 0.2
"""Settings are at the edge if at least this share of the replays storm, and this share recover."""
_FAR_APART = 0.3
_FAR_LOAD = 1.5
_TIMES_THE_LOG = 3.0
_NEW_TROUBLE = 0.01
"""Replays go where the log never was if they lose so many times its share of attempts, and this on top."""


def of_forecast(replayer: Replayer, forecast: Forecast, settings: Settings) -> Iterator[Finding]:
    yield from beyond_log(replayer, forecast, settings)
    for doubt in that_matter(forecast, hedged=bool((settings.hedge >= 0).any())):
        yield Finding("caution", f"The range spans what the log cannot tell: {doubt.value}.")
    storm = forecast.mean("storm")
    spread = np.ptp(np.quantile(forecast.column("success"), (0.025, 0.975)))
    if _AT_THE_EDGE < storm < 1 - _AT_THE_EDGE:
        yield Finding(
            "caution",
            f"These settings are at the edge: {show_percent(storm)} of the replays ended in a storm, and the "
            "others recovered. Go by the range.",
        )
    elif spread > _FAR_APART:
        yield Finding(
            "caution",
            f"Luck matters at these settings: the replays lie up to {100 * spread:.0f} points apart in the "
            "share answered. Go by the range.",
        )
    if forecast.mean("cut"):
        yield Finding(
            "caution",
            f"In some replays retries ran away, and were cut to {RUNAWAY_ATTEMPTS} attempts. The attempts "
            "and p99 may be higher still.",
        )


def beyond_log(replayer: Replayer, forecast: Forecast, settings: Settings) -> Iterator[Finding]:
    """Yield a caution if the replays go where the log never was."""
    observed = replayer.model.observed
    endings = np.array([run.inner["endings"].sum(axis=0) for run in forecast.runs if run.inner is not None])
    worst = np.quantile(endings / np.maximum(endings.sum(axis=1, keepdims=True), 1), 0.975, axis=0)
    for verb, replayed, count in (
        ("time out", worst[Ending.TIMED_OUT], observed.timeouts),
        ("fail", worst[Ending.FAILED], observed.unanswered - observed.timeouts),
    ):
        seen = count / observed.attempts
        if replayed > _TIMES_THE_LOG * seen + _NEW_TROUBLE:
            yield Finding(
                "caution",
                f"In some replays {show_percent(replayed)} of the attempts {verb}, against "
                f"{show_percent(seen)} in the log. The log does not show how the server behaves then.",
            )
            return
    # A server that slices its time may thrash with more attempts at once than the log ever had.
    has_firm_limit = replayer.model.shows_limits and not any(draw.sliced for draw in replayer.samples)
    if settings.load > (_FAR_LOAD if has_firm_limit else 1):
        text = f"{settings.load:g} times the recorded load may meet limits that the log never showed."
        yield Finding("caution", text)


def that_matter(forecast: Forecast, hedged: bool = False) -> list[Doubt]:
    """Return what the log leaves open and the answer hangs on. A hedge is there for p99, so then that counts
    too."""
    figures = [(forecast.column("within_deadline"), _SHARE_THAT_MATTERS)]
    if hedged:
        figures.append((np.log(forecast.column("p99") + 1e-9), _P99_THAT_MATTERS))
    found = []
    for doubt in Doubt:
        taken = np.array([str(choices.get(doubt)) for choices in forecast.choices])
        if any(_hangs_on(taken, values, least) for values, least in figures):
            found.append(doubt)
    return found


def _hangs_on(taken: np.ndarray, values: np.ndarray, least: float) -> bool:
    """Whether the runs' values differ with the option `taken`, by `least` or more and beyond chance."""
    by_option = (values[taken == option] for option in np.unique(taken))
    parts = sorted((part for part in by_option if len(part) >= _FEWEST_RUNS), key=np.mean)
    if len(parts) < 2:
        return False
    variance = sum(part.var() * len(part) for part in parts) / len(values)
    error = np.sqrt(variance * (1 / len(parts[0]) + 1 / len(parts[-1])))
    return bool(parts[-1].mean() - parts[0].mean() > max(least, _SIGMAS * error))
