"""Answers `tune` with the flow model."""

from typing import Literal

import numpy as np

from analyzer.common.flag_values import per_node
from analyzer.common.model import Goal
from analyzer.common.verdict import Finding
from analyzer.flow import outcomes
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.replay.forecast import FlowForecast, Forecaster
from analyzer.flow.replay.search import Search
from analyzer.flow.replay.slopes import measure_slopes, timeout_groups
from analyzer.flow.slope import first_step
from analyzer.flow.study import Study, within_limits
from analyzer.flow.whatif import EFFORT
from analyzer.results.prediction import Selfish, Tuning
from analyzer.support.errors import InputError, quoted
from analyzer.support.plain import numbers
from analyzer.support.units import show_duration, show_percent, show_rate

_SEARCH_CYCLES = 600
"""The search replays at most this much of the trace. Its finalists are replayed on all of it."""
_MOST_GROUPS = 10
"""With more nodes than this, the search moves so many groups of them."""
_SHORTFALL_PENALTY = 100.0
"""A byte below a node's least share, or above the link's capacity, costs as much as so many bytes gain."""
_ROUNDING = 1.006
"""The search rounds to three digits, so it may stop short of a bound by this factor."""
_SHARE_TOLERANCE = 0.002
"""A share may miss `--min-share` by so much, which is the replays' noise."""


def tune(study: Study, goal: Goal, force: bool) -> Tuning:
    fit = study.fit
    if goal.min_share is not None and not 0 <= goal.min_share <= 1 / len(fit.nodes):
        cause = (
            f"each of {len(fit.nodes):,} nodes can have from 0 to {1 / len(fit.nodes):.3g} of the "
            f"total, not {goal.min_share}"
        )
        raise InputError(fit.name, cause, "--min-share")
    notes: list[str] = []
    low, high = _bounds(fit, goal, notes)
    with within_limits(fit.name):
        precise = study.forecaster(EFFORT) if fit.cycles and study.answers(force) else None
        if precise is None or not study.answers(force):
            kept = None if fit.cycles else outcomes.unchanged(fit)
            shared = outcomes.prediction_fields(fit, fit.timeouts, kept, study.findings, force)
            return Tuning(**shared, at_bound=(None,) * len(fit.nodes))
        rough = Forecaster(fit, most_cycles=_SEARCH_CYCLES, reordered=True)
        best = precise.with_alternatives(_recommend(rough, precise, low, high, goal, notes))
        notes += _against_first_step(precise, best, goal)
        selfish = _selfish(rough, precise, goal, best) if goal.selfish else None
    findings = [
        *study.findings,
        *outcomes.of_setting(fit, best.timeouts),
        *_of_shares(fit, best, goal, notes),
    ]
    shared = outcomes.prediction_fields(fit, best.timeouts, best, findings, force)
    shared["notes"] = (*notes, *shared["notes"])
    return Tuning(**shared, selfish=selfish, at_bound=tuple(map(_at_bound, best.timeouts, low, high)))


def _at_bound(timeout: float, low: float, high: float) -> Literal["lower", "upper"] | None:
    """Return the bound at which the search stopped, if any. A node with no room is at none."""
    if low >= high:
        return None
    if timeout < low * _ROUNDING:
        return "lower"
    return "upper" if timeout > high / _ROUNDING else None


def _against_first_step(precise: Forecaster, best: FlowForecast, goal: Goal) -> list[str]:
    """Return a note on why the best timeouts lie the other way from the step that `analyze` advises, if they
    do."""
    fit = precise.fit
    today = precise.fit.timeouts
    if len(today) > _MOST_GROUPS:
        return []
    as_analyze = Forecaster(fit)
    if (step := first_step(as_analyze, measure_slopes(as_analyze))) is None:
        return []
    with np.errstate(invalid="ignore"):
        opposed = (step.timeouts - today) * (best.timeouts - today) < 0
    if not opposed.any():
        return []
    values = "; ".join(
        f"{show_duration(step.timeouts[node])} for {quoted(fit.nodes[node], 24)}, against "
        f"{show_duration(best.timeouts[node])} here"
        for node in np.flatnonzero(opposed)
    )
    (mixed,) = precise.forecast([np.where(opposed, step.timeouts, best.timeouts)])
    loss = float(best.goodput.value - mixed.goodput.value)
    if loss <= 0 or goal.common:
        return [
            f"The command analyze advises {values}. It knows nothing of the bounds, shares or common "
            "timeout asked of this search."
        ]
    why = (
        f"The command analyze advises {values}. It takes one small step from today's timeouts, while this "
        "search moves them all, and further. With the rest as recommended here, its value would give "
        f"{show_rate(loss)} less."
    )
    longest = int(best.timeouts.argmax())
    if len(today) > 1 and opposed[longest] and best.timeouts[longest] > today[longest]:
        name = quoted(fit.nodes[longest], 24)
        why += f" With the longest timeout, {name} keeps the link busy while the others back off."
    return [why]


def _bounds(fit: FlowFit, goal: Goal, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's bounds, or half to twice today's timeouts, narrowed to what is safe."""
    today = fit.timeouts
    least, most = outcomes.safe_range(fit)
    lower, upper = (per_node(bound, "timeout", fit.nodes, fit.name) for bound in (goal.lower, goal.upper))
    if (crossed := lower > upper).any():
        raise InputError(
            fit.name, "--lower is above --upper", f"node {quoted(fit.nodes[int(crossed.argmax())])}"
        )
    low = np.where(np.isnan(lower), np.fmin(today / outcomes.NEAR, upper), lower)
    high = np.where(np.isnan(upper), np.fmax(today * outcomes.NEAR, lower), upper)
    free = least < most
    if goal.common and free.any():
        shared_low = low[free].max()
        shared_high = high[free].min()
        if shared_low > shared_high:  # No value is near all of today's, so the user's bounds alone hold.
            shared_low = np.where(np.isnan(lower), low[free].min(), lower)[free].max()
            shared_high = np.where(np.isnan(upper), high[free].max(), upper)[free].min()
        if shared_low > shared_high:
            raise InputError(fit.name, "no one timeout is within the bounds of all nodes", "--common")
        low, high = np.full(len(today), shared_low), np.full(len(today), shared_high)
        least = np.where(free, least[free].max(), least)
        most = np.where(free, most[free].max(), most)
    if (unsafe := free & ((high < least) | (low > most))).any():
        node = int(unsafe.argmax())
        cause = (
            f"this trace can judge timeouts from {show_duration(least[node])} to {show_duration(most[node])} "
            "only"
        )
        raise InputError(fit.name, cause, f"the bounds of node {quoted(fit.nodes[node])}")
    if (free & (low < least)).any():
        notes.append("The lower bounds were raised to leave room for the base delay and a few packets.")
    if (free & (high > most)).any():
        notes.append(
            "The upper bounds were lowered: longer timeouts would seldom fire in a trace of this length."
        )
    if not free.all():
        notes.append("Nodes that never timed out keep their timeouts.")
    return np.clip(low, least, most), np.clip(high, least, most)


def _groups(fit: FlowFit, notes: list[str]) -> np.ndarray:
    """Return each node's group in the search: its own, or with many nodes, a band of similar timeout and
    traffic."""
    count = len(fit.nodes)
    if count <= _MOST_GROUPS:
        return np.arange(count)
    notes.append(f"The {count:,} nodes were tuned in {_MOST_GROUPS} groups of similar timeout and traffic.")
    return timeout_groups(fit, _MOST_GROUPS)


def _recommend(
    rough: Forecaster, precise: Forecaster, low: np.ndarray, high: np.ndarray, goal: Goal, notes: list[str]
) -> FlowForecast:
    """Return the forecast of the best timeouts. `rough` searches, and `precise` chooses among its best."""
    fit = precise.fit

    def score(goodput: np.ndarray) -> float:
        total = goodput.sum()
        shortfall = 0.0 if goal.min_share is None else np.maximum(goal.min_share * total - goodput, 0.0).sum()
        return float(total - _SHORTFALL_PENALTY * (shortfall + fit.overload(goodput)))

    groups = np.zeros(len(low), int) if goal.common else _groups(fit, notes)
    finalists = Search(rough, low, high, groups).best(score)
    today = fit.timeouts
    within_bounds = ((low <= today) & (today <= high)).all()
    all_alike = len(np.unique(today[low < high])) <= 1
    if within_bounds and (all_alike or not goal.common):
        finalists.insert(0, today)
    return max(precise.forecast(finalists), key=lambda forecast: score(forecast.per_node))


def _selfish(rough: Forecaster, precise: Forecaster, goal: Goal, best: FlowForecast) -> Selfish:
    fit = precise.fit
    low, high = _bounds(fit, Goal(goal.lower, goal.upper), [])
    timeouts, settled = Search(rough, low, high, _groups(fit, [])).equilibrium()
    forecast = precise.with_alternatives(*precise.forecast([timeouts]))
    cost = float(best.goodput.value - forecast.goodput.value)
    return Selfish(numbers(timeouts), outcomes.predicted(fit, forecast), cost, settled)


def _of_shares(fit: FlowFit, best: FlowForecast, goal: Goal, notes: list[str]) -> list[Finding]:
    """Return a finding if `--min-share` is missed. Without that flag, add a note if a node would starve."""
    goodput = best.per_node
    today = fit.goodput
    poorest = int(goodput.argmin())
    if goal.min_share is not None and goodput[poorest] < (goal.min_share - _SHARE_TOLERANCE) * goodput.sum():
        text = (
            f"No timeouts within the bounds give every node {show_percent(goal.min_share)} of the goodput. "
            f"These come nearest, and leave {quoted(fit.nodes[poorest])} short."
        )
        return [Finding("caution", text)]
    if goal.min_share is None and (starved := (today > 0) & (goodput < today / 2)).any():
        name = quoted(fit.nodes[int(starved.argmax())])
        notes.append(
            f"The best total leaves {name} under half of today's goodput. --min-share protects every node."
        )
    return []
