"""Forecasts as results, and the range of timeouts in which they mean something."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analyzer.common.intervals import Estimate
from analyzer.common.verdict import Finding, grade, judge
from analyzer.flow import verdict
from analyzer.flow.model.senders import Control
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecast, Forecaster
from analyzer.flow.replay.rivals import Rival
from analyzer.results.base import Interval, shares
from analyzer.results.prediction import Outcome, SweepPoint
from analyzer.support.errors import quoted
from analyzer.support.plain import numbers
from analyzer.support.units import show_bytes, show_duration, show_rate
from analyzer.trace.stretch import left_out

SWEEP = tuple(2 ** (step / 5) for step in range(-5, 6))
NEAR = 2.0
"""Within this factor of today's timeouts, the nodes are taken to behave as they did."""
_TIMEOUTS_PER_TRACE = 20
"""Goodput counts bytes sent, so a timeout too long to fire often in the trace would show a gain without
end."""
_RIVAL_MATTERS = 0.2
"""A rival that moves the outcome by more than this share of today's goodput makes it `caution`."""
_LEAST_GOODPUT = 0.25
"""Of the bytes sent. Goodput can be near 0, and is then no yardstick."""
_RIVALS = {
    Rival.BUFFER: "These timeouts let the queue grow past the {buffer} that the log shows. If the "
    "buffer ends there, "
    "{effect}. Give --buffer.",
    Rival.MAX_RATE: "These timeouts let some nodes send faster than the log shows. If they cannot, {effect}.",
    Rival.ADAPTIVE: "The log does not show whether the timers follow the round trips once their timeout is "
    "shorter. If they do, {effect}. Give --timer.",
    Rival.DROPS_EXPIRED: "The log has no late ACKs, and does not show whether the queue skips packets "
    "that have timed "
    "out. If it does, {effect}. Give --drops-expired.",
}


def interval(estimate: tuple[Any, Any]) -> Interval:
    value, reach = map(float, estimate)
    return Interval(value, value - reach, value + reach)


def observed(rebuilt: Rebuilt) -> Outcome:
    totals, goodput = rebuilt.totals, float(rebuilt.goodput.sum())
    timeouts = totals.periods if totals.timeouts is None else totals.timeouts
    delivered = round(rebuilt.delivered.sum())
    return Outcome(
        goodput,
        goodput,
        goodput,
        numbers(rebuilt.goodput),
        shares(rebuilt.goodput),
        int(timeouts.sum()),
        delivered,
    )


def predicted(rebuilt: Rebuilt, forecast: Forecast) -> Outcome:
    late = forecast.late * rebuilt.duration
    timeouts = forecast.periods if rebuilt.packets is None else (late / rebuilt.packets.size).sum()
    goodput, per_node = Interval(*forecast.bounds(forecast.goodput)), forecast.per_node
    delivered = round(forecast.delivered.sum() * rebuilt.duration)
    return Outcome(
        goodput.value,
        goodput.low,
        goodput.high,
        numbers(per_node),
        shares(per_node),
        round(timeouts),
        delivered,
    )


def _longest_timeout(rebuilt: Rebuilt) -> np.ndarray:
    """Senders that grow until they time out must do so often in the trace. Others need not."""
    grows = np.isin(rebuilt.path.system.senders["control"], (Control.RATE, Control.GROWING))
    return rebuilt.duration / np.where(grows, _TIMEOUTS_PER_TRACE, 1)


def safe_range(rebuilt: Rebuilt) -> tuple[np.ndarray, np.ndarray]:
    """The shortest and longest timeouts that a recommendation may take. Today's are always inside."""
    today, delay = rebuilt.timeouts, rebuilt.path.system.delays
    least = delay + np.maximum(verdict.LEAST_PACKET_TIMES * rebuilt.path.packet_time, 0.05 * (today - delay))
    # How a node that never timed out would back off is unknown, so its timeout must not begin to fire.
    unproven = rebuilt.unproven
    most = np.maximum(today, _longest_timeout(rebuilt))
    return np.where(unproven, today, np.minimum(least, today)), np.where(unproven, today, most)


def sweep(forecaster: Forecaster, moved: np.ndarray) -> tuple[SweepPoint, ...]:
    """From half to twice the timeouts of the nodes `moved`, as far as that is safe."""
    rebuilt = forecaster.rebuilt
    least, most = safe_range(rebuilt)
    moved = moved & (least < most)
    settings = {scale: np.where(moved, scale, 1.0) * rebuilt.timeouts for scale in SWEEP}
    settings = {
        scale: timeouts
        for scale, timeouts in settings.items()
        if ((least <= timeouts) & (timeouts <= most)).all()
    }
    forecasts = forecaster.forecast(list(settings.values()))
    return tuple(
        SweepPoint(scale, predicted(rebuilt, forecaster.hedged(one)))
        for scale, one in zip(settings, forecasts, strict=True)
    )


def of_setting(rebuilt: Rebuilt, timeouts: np.ndarray) -> Iterator[Finding]:
    """What speaks against a prediction for these timeouts, before any replay."""
    today, changed = rebuilt.timeouts, timeouts != rebuilt.timeouts

    def first(nodes: np.ndarray) -> str:
        return quoted(rebuilt.nodes[int(nodes.argmax())])

    unproven = rebuilt.unproven
    if (blind := changed & unproven & ~(timeouts >= rebuilt.totals.longest_round_trip)).any():
        text = f"{first(blind)} never timed out, so the trace does not show how it would back off."
        hint = (
            " Give --floor."
            if rebuilt.recording is None
            else " Give --timeout." * bool(np.isinf(today).any())
        )
        yield Finding("unsupported", text + hint)
    longest = np.maximum(NEAR * today, _longest_timeout(rebuilt))
    if (endless := changed & (timeouts > longest) & (rebuilt.totals.periods > 0)).any():
        yield Finding(
            "unsupported",
            f"The timeout of {first(endless)} would seldom fire in a trace of "
            f"{show_duration(rebuilt.duration)}. Goodput counts bytes sent, so the growing queue would pass "
            "for a gain.",
        )
    elif (
        far := changed
        & np.isfinite(today)
        & ((timeouts > NEAR * today * 1.001) | (timeouts * 1.001 < today / NEAR))
    ).any():
        text = (
            f"The timeout of {first(far)} is beyond half to twice today's, where the trace is no guide to "
            "the link or the node."
        )
        yield Finding("caution", text)
    yield from verdict.of_timeouts(rebuilt, np.where(changed, timeouts, np.inf))


def of_forecast(rebuilt: Rebuilt, forecast: Forecast) -> Iterator[Finding]:
    if rebuilt.overload(forecast.per_node) > 0:
        text = (
            "The predicted goodput exceeds the link's capacity: it counts bytes that would still be queued "
            "at the end."
        )
        yield Finding("unsupported", text)
    if forecast.edge:
        text = "These timeouts are at the edge of a collapse: only some replays have one."
        yield Finding("caution", text)
    yield from _of_rivals(rebuilt, forecast)


def _of_rivals(rebuilt: Rebuilt, forecast: Forecast) -> Iterator[Finding]:
    """One for each rival that widens the interval by much."""
    today = max(abs(rebuilt.goodput.sum()), _LEAST_GOODPUT * rebuilt.totals.sent.sum() / rebuilt.duration)
    for rival, shift in forecast.rivals:
        if rival in _RIVALS and abs(shift) > min(float(forecast.gain.reach), _RIVAL_MATTERS * today):
            effect = f"goodput would be {show_rate(abs(shift))} {'higher' if shift > 0 else 'lower'}"
            text = _RIVALS[rival].format(
                buffer=show_bytes(rebuilt.unseen.least_buffer),
                effect=f"{effect}, and the interval spans that",
            )
            yield Finding(grade(abs(shift), _RIVAL_MATTERS * today), text)


def about(rebuilt: Rebuilt) -> dict[str, Any]:
    return {
        "file": rebuilt.name,
        "model": "flow",
        "nodes": rebuilt.nodes,
        **left_out(rebuilt.skipped, rebuilt.warnings),
    }


def fields(
    rebuilt: Rebuilt, timeouts: np.ndarray, forecast: Forecast | None, findings: list[Finding], force: bool
) -> dict[str, Any]:
    """The fields that `WhatIf` and `Tuning` share."""
    judged = judge(dict.fromkeys([*findings, *(of_forecast(rebuilt, forecast) if forecast else ())]))
    shown = forecast if judged.level != "unsupported" or force else None
    return about(rebuilt) | {
        "method": "replay",
        "current_timeout": numbers(rebuilt.timeouts),
        "timeout": numbers(timeouts),
        "current_min_timeout": None,
        "min_timeout": None,
        "observed": observed(rebuilt),
        "predicted": shown and predicted(rebuilt, shown),
        "gain": shown and Interval(*shown.bounds(shown.gain)),
        "verdict": judged,
        "_real_senders": rebuilt.recording is not None,
        "notes": tuple(
            one.text for one in (_of_rivals(rebuilt, shown) if shown else ()) if one.level == "trusted"
        ),
    }


def unchanged(rebuilt: Rebuilt) -> Forecast:
    """The forecast that nothing changes."""
    totals, span, zero = rebuilt.totals, rebuilt.duration, np.zeros(())
    goodput = Estimate(rebuilt.goodput.sum(), zero)
    return Forecast(
        rebuilt.timeouts,
        totals.sent / span,
        totals.late / span,
        rebuilt.delivered / span,
        goodput,
        Estimate(zero, zero),
        totals.periods.sum(),
    )
