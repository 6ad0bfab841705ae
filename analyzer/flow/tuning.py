"""Recommended timeouts."""

from typing import Literal

import numpy as np

from analyzer.common.given import per_node
from analyzer.common.model import Goal
from analyzer.common.verdict import Finding
from analyzer.flow import outcomes
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecast, Forecaster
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
_SHORTFALL_PENALTY = 100.0
_ROUNDING = 1.006


def tune(study: Study, goal: Goal, force: bool) -> Tuning:
    rebuilt = study.rebuilt
    if goal.min_share is not None and not 0 <= goal.min_share <= 1 / len(rebuilt.nodes):
        cause = (
            f"each of {len(rebuilt.nodes):,} nodes can have from 0 to {1 / len(rebuilt.nodes):.3g} of the "
            f"total, not {goal.min_share}"
        )
        raise InputError(rebuilt.name, cause, "--min-share")
    notes: list[str] = []
    low, high = _bounds(rebuilt, goal, notes)
    with within_limits(rebuilt.name):
        judge = study.forecaster(EFFORT) if rebuilt.cycles and (study.supported or force) else None
        if judge is None or not (study.supported or force):
            kept = None if rebuilt.cycles else outcomes.unchanged(rebuilt)
            shared = outcomes.fields(rebuilt, rebuilt.timeouts, kept, study.findings, force)
            return Tuning(**shared, at_bound=(None,) * len(rebuilt.nodes))
        scout = Forecaster(rebuilt, most_cycles=_SEARCH_CYCLES, reordered=True)
        best = judge.hedged(_recommend(scout, judge, low, high, goal, notes))
        notes += _against_first_step(judge, best, goal)
        selfish = _selfish(scout, judge, goal, best) if goal.selfish else None
    findings = [
        *study.findings,
        *outcomes.of_setting(rebuilt, best.timeouts),
        *_of_shares(rebuilt, best, goal, notes),
    ]
    shared = outcomes.fields(rebuilt, best.timeouts, best, findings, force)
    shared["notes"] = (*notes, *shared["notes"])
    return Tuning(**shared, selfish=selfish, at_bound=_at_bound(best.timeouts, low, high))


def _at_bound(
    timeouts: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[Literal["lower", "upper"] | None, ...]:
    """The search rounds to three digits, so it may stop just short of a bound. A node with no room is at
    none."""
    return tuple(
        None
        if least >= most
        else "lower"
        if one < least * _ROUNDING
        else "upper"
        if one > most / _ROUNDING
        else None
        for one, least, most in zip(timeouts.tolist(), low.tolist(), high.tolist(), strict=True)
    )


def _against_first_step(judge: Forecaster, best: Forecast, goal: Goal) -> list[str]:
    """Why the best timeouts lie the other way from the first step that `analyze` advises, if they do."""
    rebuilt, today = judge.rebuilt, judge.rebuilt.timeouts
    if len(today) > _MOST_GROUPS:
        return []
    local = Forecaster(rebuilt)
    step = first_step(local, measure_slopes(local))
    with np.errstate(invalid="ignore"):
        opposed = (
            np.zeros(len(today), bool)
            if step is None
            else (step.timeouts - today) * (best.timeouts - today) < 0
        )
    if step is None or not opposed.any():
        return []
    values = "; ".join(
        f"{show_duration(step.timeouts[node])} for {quoted(rebuilt.nodes[node], 24)}, against "
        f"{show_duration(best.timeouts[node])} here"
        for node in np.flatnonzero(opposed)
    )
    (mixed,) = judge.forecast([np.where(opposed, step.timeouts, best.timeouts)])
    loss = float(best.goodput.value - mixed.goodput.value)
    if loss <= 0 or goal.common:
        return [
            f"The command analyze advises {values}. It knows nothing of the bounds, shares or common "
            "timeout asked of this search."
        ]
    why = (
        f"The command analyze advises {values}. It takes one small step from today's timeouts, while this "
        "search "
        "moves them all, and further. With the rest as recommended here, its value would give "
        f"{show_rate(loss)} less."
    )
    if len(today) > 1 and opposed[last := int(best.timeouts.argmax())] and best.timeouts[last] > today[last]:
        name = quoted(rebuilt.nodes[last], 24)
        why += f" With the longest timeout, {name} keeps the link busy while the others back off."
    return [why]


def _bounds(rebuilt: Rebuilt, goal: Goal, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The user's bounds, or half to twice today's timeouts, narrowed to what is safe."""
    today, (least, most) = rebuilt.timeouts, outcomes.safe_range(rebuilt)
    lower, upper = (
        per_node(bound, "timeout", rebuilt.nodes, rebuilt.name) for bound in (goal.lower, goal.upper)
    )
    if (crossed := lower > upper).any():
        raise InputError(
            rebuilt.name, "--lower is above --upper", f"node {quoted(rebuilt.nodes[int(crossed.argmax())])}"
        )
    low = np.where(np.isnan(lower), np.fmin(today / outcomes.NEAR, upper), lower)
    high = np.where(np.isnan(upper), np.fmax(today * outcomes.NEAR, lower), upper)
    free = least < most
    if goal.common and free.any():
        shared_low, shared_high = low[free].max(), high[free].min()
        if shared_low > shared_high:  # No value is near all of today's, so the user's bounds alone hold.
            shared_low = np.where(np.isnan(lower), low[free].min(), lower)[free].max()
            shared_high = np.where(np.isnan(upper), high[free].max(), upper)[free].min()
        if shared_low > shared_high:
            raise InputError(rebuilt.name, "no one timeout is within the bounds of all nodes", "--common")
        low, high = np.full(len(today), shared_low), np.full(len(today), shared_high)
        least, most = np.where(free, least[free].max(), least), np.where(free, most[free].max(), most)
    if (unsafe := free & ((high < least) | (low > most))).any():
        node = int(unsafe.argmax())
        cause = (
            f"this trace can judge timeouts from {show_duration(least[node])} to {show_duration(most[node])} "
            "only"
        )
        raise InputError(rebuilt.name, cause, f"the bounds of node {quoted(rebuilt.nodes[node])}")
    if (free & (low < least)).any():
        notes.append("The lower bounds were raised to leave room for the base delay and a few packets.")
    if (free & (high > most)).any():
        notes.append(
            "The upper bounds were lowered: longer timeouts would seldom fire in a trace of this length."
        )
    if not free.all():
        notes.append("Nodes that never timed out keep their timeouts.")
    return np.clip(low, least, most), np.clip(high, least, most)


def _groups(rebuilt: Rebuilt, notes: list[str]) -> np.ndarray:
    """Each node on its own, or with many nodes, in bands of similar timeout and traffic."""
    count = len(rebuilt.nodes)
    if count <= _MOST_GROUPS:
        return np.arange(count)
    notes.append(f"The {count:,} nodes were tuned in {_MOST_GROUPS} groups of similar timeout and traffic.")
    return timeout_groups(rebuilt, _MOST_GROUPS)


def _recommend(
    scout: Forecaster, judge: Forecaster, low: np.ndarray, high: np.ndarray, goal: Goal, notes: list[str]
) -> Forecast:
    rebuilt = judge.rebuilt

    def score(goodput: np.ndarray) -> float:
        total = goodput.sum()
        shortfall = 0.0 if goal.min_share is None else np.maximum(goal.min_share * total - goodput, 0.0).sum()
        return float(total - _SHORTFALL_PENALTY * (shortfall + rebuilt.overload(goodput)))

    groups = np.zeros(len(low), int) if goal.common else _groups(rebuilt, notes)
    finalists = Search(scout, low, high, groups).best(score)
    today = rebuilt.timeouts
    if ((low <= today) & (today <= high)).all() and (
        not goal.common or len(np.unique(today[low < high])) <= 1
    ):
        finalists.insert(0, today)
    return max(judge.forecast(finalists), key=lambda forecast: score(forecast.per_node))


def _selfish(scout: Forecaster, judge: Forecaster, goal: Goal, best: Forecast) -> Selfish:
    rebuilt = judge.rebuilt
    low, high = _bounds(rebuilt, Goal(goal.lower, goal.upper), [])
    timeouts, settled = Search(scout, low, high, _groups(rebuilt, [])).equilibrium()
    forecast = judge.hedged(*judge.forecast([timeouts]))
    cost = float(best.goodput.value - forecast.goodput.value)
    return Selfish(numbers(timeouts), outcomes.predicted(rebuilt, forecast), cost, settled)


def _of_shares(rebuilt: Rebuilt, best: Forecast, goal: Goal, notes: list[str]) -> list[Finding]:
    goodput, today = best.per_node, rebuilt.goodput
    poorest = int(goodput.argmin())
    if goal.min_share is not None and goodput[poorest] < (goal.min_share - 0.002) * goodput.sum():
        text = (
            f"No timeouts within the bounds give every node {show_percent(goal.min_share)} of the goodput. "
            f"These come nearest, and leave {quoted(rebuilt.nodes[poorest])} short."
        )
        return [Finding("caution", text)]
    if goal.min_share is None and (starved := (today > 0) & (goodput < today / 2)).any():
        name = quoted(rebuilt.nodes[int(starved.argmax())])
        notes.append(
            f"The best total leaves {name} under half of today's goodput. --min-share protects every node."
        )
    return []
