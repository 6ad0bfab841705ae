"""Turns forecasts into results, and says in which range of timeouts they mean something."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analyzer.common.intervals import Estimate
from analyzer.common.verdict import Finding, grade, judge
from analyzer.flow import verdict
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.senders import Control
from analyzer.flow.replay.alternatives import Alternative
from analyzer.flow.replay.forecast import FlowForecast, Forecaster
from analyzer.results.base import Interval, shares
from analyzer.results.prediction import Outcome, SweepPoint
from analyzer.support.errors import quoted
from analyzer.support.plain import numbers
from analyzer.support.units import show_bytes, show_duration, show_rate
from analyzer.trace.stretch import left_out

SWEEP = tuple(2 ** (step / 5) for step in range(-5, 6))
"""The factors on the timeouts, from a half to two."""
NEAR = 2.0
"""Within this factor of today's timeouts, the nodes are taken to behave as they did."""
_TIMEOUTS_PER_TRACE = 20
"""Goodput counts bytes sent, so a timeout too long to fire often in the trace would show a gain without
end."""
_ALTERNATIVE_MATTERS = 0.2
"""An alternative that moves the outcome by more than this share of today's goodput makes it `caution`."""
_LEAST_GOODPUT = 0.25
"""Goodput can be near 0, so that share is of at least this share of the bytes sent."""
_LEAST_QUEUEING = 0.05
"""A recommended timeout leaves at least this share of the time that today's leaves for queueing."""
_ROUNDING = 1.001
"""A timeout that is twice today's to within this factor is still near it."""
_ALTERNATIVES = {
    Alternative.BUFFER: "These timeouts let the queue grow past the {buffer} that the log shows. If the "
    "buffer ends there, {effect}. Give --buffer.",
    Alternative.MAX_RATE: "These timeouts let some nodes send faster than the log shows. If they cannot, "
    "{effect}.",
    Alternative.ADAPTIVE: "The log does not show whether the timers follow the round trips once their "
    "timeout is shorter. If they do, {effect}. Give --timer.",
    Alternative.WINDOW: "The log has too few timeouts to show whether the nodes have a window that they "
    "seldom fill. If they do, {effect}. If they have none, give --control none.",
    Alternative.DROPS_EXPIRED: "The log has no late ACKs, and does not show whether the queue skips packets "
    "that have timed out. If it does, {effect}. Give --drops-expired.",
}


def interval(estimate: tuple[Any, Any]) -> Interval:
    """Return the interval of a value and its half-width."""
    value, half_width = map(float, estimate)
    return Interval(value, value - half_width, value + half_width)


def observed(fit: FlowFit) -> Outcome:
    totals = fit.totals
    goodput = float(fit.goodput.sum())
    return Outcome(
        goodput=goodput,
        low=goodput,
        high=goodput,
        per_node=numbers(fit.goodput),
        share=shares(fit.goodput),
        timeouts=int((totals.periods if totals.timeouts is None else totals.timeouts).sum()),
        delivered_bytes=round(fit.delivered.sum()),
    )


def predicted(fit: FlowFit, forecast: FlowForecast) -> Outcome:
    late = forecast.late * fit.duration
    goodput = forecast.goodput_interval
    return Outcome(
        goodput=goodput.value,
        low=goodput.low,
        high=goodput.high,
        per_node=numbers(forecast.per_node),
        share=shares(forecast.per_node),
        timeouts=round(forecast.periods if fit.packets is None else (late / fit.packets.size).sum()),
        delivered_bytes=round(forecast.delivered.sum() * fit.duration),
    )


def _longest_timeout(fit: FlowFit) -> np.ndarray:
    """Return the longest timeout that the trace can judge. Senders that grow until they time out must do so
    often in it, and others need not."""
    grows = np.isin(fit.path.system.senders["control"], (Control.RATE, Control.GROWING))
    return fit.duration / np.where(grows, _TIMEOUTS_PER_TRACE, 1)


def safe_range(fit: FlowFit) -> tuple[np.ndarray, np.ndarray]:
    """Return the shortest and the longest timeouts that a recommendation may take. Today's are always
    inside."""
    today = fit.timeouts
    delay = fit.path.system.delays
    few_packets = verdict.LEAST_PACKET_TIMES * fit.path.packet_time
    least = delay + np.maximum(few_packets, _LEAST_QUEUEING * (today - delay))
    # How a node that never timed out would back off is unknown, so its timeout must not begin to fire.
    backoff_unknown = fit.backoff_unknown
    most = np.maximum(today, _longest_timeout(fit))
    return np.where(backoff_unknown, today, np.minimum(least, today)), np.where(backoff_unknown, today, most)


def sweep(forecaster: Forecaster, moved: np.ndarray) -> tuple[SweepPoint, ...]:
    """Return the outcomes from half to twice the timeouts of the nodes `moved`, as far as that is safe."""
    fit = forecaster.fit
    least, most = safe_range(fit)
    moved = moved & (least < most)
    settings = {scale: np.where(moved, scale, 1.0) * fit.timeouts for scale in SWEEP}
    settings = {
        scale: timeouts
        for scale, timeouts in settings.items()
        if ((least <= timeouts) & (timeouts <= most)).all()
    }
    forecasts = forecaster.forecast(list(settings.values()))
    return tuple(
        SweepPoint(scale, predicted(fit, forecaster.with_alternatives(forecast)))
        for scale, forecast in zip(settings, forecasts, strict=True)
    )


def of_setting(fit: FlowFit, timeouts: np.ndarray) -> Iterator[Finding]:
    """Yield what speaks against a prediction for these timeouts, before any replay."""
    today = fit.timeouts
    changed = timeouts != today

    def first(nodes: np.ndarray) -> str:
        return quoted(fit.nodes[int(nodes.argmax())])

    would_fire = ~(timeouts >= fit.totals.longest_round_trip)
    if (unknown := changed & fit.backoff_unknown & would_fire).any():
        text = f"{first(unknown)} never timed out, so the trace does not show how it would back off."
        if fit.sender_path is None:
            text += " Give --floor."
        elif np.isinf(today).any():
            text += " Give --timeout."
        yield Finding("unsupported", text)
    longest = np.maximum(NEAR * today, _longest_timeout(fit))
    too_long = changed & (timeouts > longest) & (fit.totals.periods > 0)
    near = (timeouts <= NEAR * today * _ROUNDING) & (timeouts * _ROUNDING >= today / NEAR)
    if too_long.any():
        yield Finding(
            "unsupported",
            f"The timeout of {first(too_long)} would seldom fire in a trace of "
            f"{show_duration(fit.duration)}. Goodput counts bytes sent, so the growing queue would pass "
            "for a gain.",
        )
    elif (far := changed & np.isfinite(today) & ~near).any():
        yield Finding(
            "caution",
            f"The timeout of {first(far)} is beyond half to twice today's, where the trace is no guide to "
            "the link or the node.",
        )
    yield from verdict.of_timeouts(fit, np.where(changed, timeouts, np.inf))


def of_forecast(fit: FlowFit, forecast: FlowForecast) -> Iterator[Finding]:
    """Yield what speaks against a forecast."""
    if fit.overload(forecast.per_node) > 0:
        text = (
            "The predicted goodput exceeds the link's capacity: it counts bytes that would still be queued "
            "at the end."
        )
        yield Finding("unsupported", text)
    if forecast.edge:
        text = "These timeouts are at the edge of a collapse: only some replays have one."
        yield Finding("caution", text)
    yield from _of_alternatives(fit, forecast)


def _of_alternatives(fit: FlowFit, forecast: FlowForecast) -> Iterator[Finding]:
    """Yield a finding for each alternative that widens the interval by much."""
    today = max(abs(fit.goodput.sum()), _LEAST_GOODPUT * fit.totals.sent.sum() / fit.duration)
    for alternative, shift in forecast.alternatives:
        if alternative in _ALTERNATIVES and abs(shift) > min(
            float(forecast.gain.half_width), _ALTERNATIVE_MATTERS * today
        ):
            effect = f"goodput would be {show_rate(abs(shift))} {'higher' if shift > 0 else 'lower'}"
            text = _ALTERNATIVES[alternative].format(
                buffer=show_bytes(fit.unknowns.least_buffer),
                effect=f"{effect}, and the interval spans that",
            )
            yield Finding(grade(abs(shift), _ALTERNATIVE_MATTERS * today), text)


def input_fields(fit: FlowFit) -> dict[str, Any]:
    """Return what every result says of its input."""
    return {
        "file": fit.name,
        "model": "flow",
        "nodes": fit.nodes,
        **left_out(fit.skipped, fit.warnings),
    }


def prediction_fields(
    fit: FlowFit, timeouts: np.ndarray, forecast: FlowForecast | None, findings: list[Finding], force: bool
) -> dict[str, Any]:
    """Return the fields that `WhatIf` and `Tuning` share."""
    judged = judge(dict.fromkeys([*findings, *(of_forecast(fit, forecast) if forecast else ())]))
    shown = forecast if judged.level != "unsupported" or force else None
    remarks = _of_alternatives(fit, shown) if shown else ()
    return input_fields(fit) | {
        "method": "replay",
        "current_timeout": numbers(fit.timeouts),
        "timeout": numbers(timeouts),
        "current_min_timeout": None,
        "min_timeout": None,
        "observed": observed(fit),
        "predicted": shown and predicted(fit, shown),
        "gain": shown and shown.gain_interval,
        "verdict": judged,
        "_real_senders": fit.sender_path is not None,
        "notes": tuple(finding.text for finding in remarks if finding.level == "trusted"),
    }


def unchanged(fit: FlowFit) -> FlowForecast:
    """Return the forecast that nothing changes."""
    zero = np.zeros(())
    return FlowForecast(
        timeouts=fit.timeouts,
        sent=fit.totals.sent / fit.duration,
        late=fit.totals.late / fit.duration,
        delivered=fit.delivered / fit.duration,
        goodput=Estimate(fit.goodput.sum(), zero),
        gain=Estimate(zero, zero),
        periods=fit.totals.periods.sum(),
    )
