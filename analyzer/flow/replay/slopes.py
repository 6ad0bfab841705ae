"""The slope of expected goodput by every node's timeout, from differences of replays."""

from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, ends, estimate
from analyzer.flow.model.senders import Control
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.replay.replayer import Replayer
from analyzer.flow.senders.recording import STEP, WIDE_STEP

MOST_SINGLES = 24
GROUPS = 12
"""A replay's noise does not shrink with the node that is moved, while the node's effect does. So of more than
`MOST_SINGLES` nodes, neighbours in timeout are moved together, in this many groups."""
QUARTERS = 4
"""Neighbours' effects do not quite add up, so each quarter of the groups is also moved as one."""
_QUARTER = np.arange(GROUPS) * QUARTERS // GROUPS
_IN_QUARTER = np.arange(QUARTERS)[:, None] == _QUARTER
_BUDGET = 60_000_000
"""Simulated packets, or their worth in fluid events, for all the groups. It takes a few seconds."""
_USUAL_GROUPS = 6
"""The more groups, the less each one's effect stands out from the noise. So they may take repeats in
proportion to their number over this one, from half to twice the usual."""
_FIRST_REPEATS = 8
_NOISE_SHARE = 1 / 3
"""Replays go on until their own noise is at most this share of the variance between blocks of time."""
_FINE_ENOUGH = 0.02
"""Or until their standard error is this share of the slope."""
_WITHIN_GROUP = 0.3
"""The share by which a node may differ from its part of its group's slope."""
_TINY = 1e-12
"""Added to weights, so that they are even where all are 0."""


class Slopes(NamedTuple):
    """In bytes/s by seconds of each node's timeout, and NaN for a node that has none."""

    total: Estimate
    local: Estimate
    jacobian: np.ndarray | None
    together: Estimate
    """Of total goodput by the factor on all timeouts."""
    interval: tuple[float, float, float]
    """That again, with the two ends that are reported."""
    quarters: dict[tuple[int, ...], Estimate]
    """By a factor on the timeouts of these nodes, if quarters were moved."""


class _Differences(NamedTuple):
    """Of goodput by a factor on a group's timeouts. The last axis is the groups'."""

    total: np.ndarray
    """By repeat and block of time."""
    members: np.ndarray
    """The same for the goodput of the group's own members."""
    per_node: np.ndarray
    """By node, averaged over the repeats and blocks."""


def timeout_groups(rebuilt: Rebuilt, count: int) -> np.ndarray:
    """Each node's group, from 0 to `count` - 1. Groups are alike in size, and hold neighbours in timeout."""
    room = rebuilt.timeouts - rebuilt.path.system.delays
    order = np.lexsort((rebuilt.totals.sent, np.round(np.log(np.maximum(room, 1e-9)), 2)))
    rank = np.argsort(order)
    timed = np.isfinite(room)
    return np.minimum(rank * count // max(timed.sum(), 1), count - 1)


def measure_slopes(forecaster: Forecaster, jacobian: bool = False) -> Slopes:
    rebuilt = forecaster.rebuilt
    replayer = Replayer(rebuilt, reordered=True)
    timed = np.isfinite(rebuilt.timeouts)
    count = max(int(timed.sum()), 1) if timed.sum() <= MOST_SINGLES else GROUPS
    group = timeout_groups(rebuilt, count)
    members = timed & (group == np.arange(count)[:, None])
    if timed.sum() <= MOST_SINGLES:
        found, correction = _settled_differences(replayer, members), np.zeros(count)
    else:
        found, correction = _differences_by_quarter(replayer, members)
    # Real senders collapse in some replays only, and the first few may not show it.
    least = replayer.repeats if rebuilt.recording else 2
    joint = _settled_differences(replayer, timed[None], least).total[..., 0]

    # An error of the model need not fall on the group whose slope is large.
    typical = np.sqrt(np.mean(found.total.mean(axis=(0, 1)) ** 2))

    def estimated(samples: np.ndarray, least_size: float) -> Estimate:
        size = np.maximum(np.abs(samples.mean(axis=(0, 1))), least_size)
        return estimate(samples, replayer.hides, forecaster.model_share * size)

    total, of_members = estimated(found.total, typical), estimated(found.members, typical)
    direct, shared, part = _split(found.per_node, members, group, rebuilt.totals.sent)
    local = direct + shared[np.arange(len(group)), group] * part
    timeouts = np.where(timed, rebuilt.timeouts, np.nan)
    unsure = _WITHIN_GROUP * (members.sum(axis=1) > 1)[group]

    def per_second(value: np.ndarray, group_reach: np.ndarray) -> Estimate:
        return Estimate(value / timeouts, np.hypot(group_reach[group] * part, unsure * value) / timeouts)

    quarters = {
        tuple(np.flatnonzero(groups @ members).tolist()): estimated(found.total @ groups, typical)
        for groups in (_IN_QUARTER if timed.sum() > MOST_SINGLES else ())
    }
    together = estimated(joint, 0.0)
    one_way = forecaster.one_way(joint, forecaster.model_share * joint.mean())
    return Slopes(
        total=per_second(total.value[group] * part, np.hypot(total.reach, correction)),
        local=per_second(local, of_members.reach),
        jacobian=(np.diag(direct) + shared[:, group] * part) / timeouts if jacobian else None,
        together=together,
        interval=_with_wide_step(replayer, *ends(together, one_way)),
        quarters=quarters,
    )


def _differences_by_quarter(replayer: Replayer, members: np.ndarray) -> tuple[_Differences, np.ndarray]:
    """The groups' differences, corrected so that they add up to those of their quarters, and each group's
    correction. The larger a group's slope, the more of the correction it takes."""
    found = _settled_differences(replayer, np.r_[members, _IN_QUARTER @ members])
    of_groups, of_quarters = np.split(found.total, [GROUPS], axis=-1)
    size = np.abs(of_groups.mean(axis=(0, 1))) + _TINY
    corrections = (
        (of_quarters - of_groups @ _IN_QUARTER.T)[..., _QUARTER] * size / (_IN_QUARTER @ size)[_QUARTER]
    )
    correction, sent = corrections.mean(axis=(0, 1)), replayer.rebuilt.totals.sent
    per_node = found.per_node[:, :GROUPS] + np.outer(sent / sent.sum(), correction)
    return _Differences(of_groups + corrections, found.members[..., :GROUPS], per_node), correction


def _settled_differences(replayer: Replayer, members: np.ndarray, least: int = 2) -> _Differences:
    """Doubles the repeats until the recording sets the interval, or the budget is spent. `members` has a row
    for each group."""
    affordable = 2 * max(int(_BUDGET / (4 * len(members) * replayer.steps)), 1)
    most = max(min(replayer.repeats_up_to(np.clip(len(members) / _USUAL_GROUPS, 0.5, 2)), affordable), least)
    found = _differences(replayer, members, range(min(max(least, _FIRST_REPEATS), most)))
    while (done := len(found.total)) < most and not _is_settled(found.total):
        repeats = range(done, min(2 * done, most))
        more = _differences(replayer, members, repeats)
        found = _Differences(
            np.concatenate([found.total, more.total]),
            np.concatenate([found.members, more.members]),
            np.average([found.per_node, more.per_node], axis=0, weights=[done, len(repeats)]),
        )
    return found


def _differences(replayer: Replayer, members: np.ndarray, repeats: range) -> _Differences:
    columns = []
    for moved in members:
        settings = [replayer.rebuilt.timeouts * (1 + sign * STEP * moved) for sign in (1, -1)]
        longer, shorter = replayer.run(settings, repeats)
        change = (longer.good - shorter.good) / (2 * STEP)
        columns.append((change.sum(axis=2), change @ moved, change.mean(axis=(0, 1))))
    return _Differences(*(np.stack(column, axis=-1) for column in zip(*columns, strict=True)))


def _is_settled(samples: np.ndarray) -> bool:
    noise = samples.var(axis=0, ddof=1).mean(axis=0).sum() / len(samples)
    between_blocks = samples.mean(axis=0).var(axis=0, ddof=1).sum()
    error = np.sqrt(samples.mean(axis=1).var(axis=0, ddof=1).sum() / len(samples))
    slope = np.linalg.norm(samples.mean(axis=(0, 1)))
    return bool(noise <= _NOISE_SHARE * between_blocks or error <= _FINE_ENOUGH * slope)


def _split(
    per_node: np.ndarray, members: np.ndarray, group: np.ndarray, sent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Takes the groups' effects apart. Returns what each node's timeout does to it directly; what each group
    does to each node through the queue; and each node's part in its group's effect.

    Through the queue, a group is taken to act on its own members as the groups on either side do, byte for
    byte. The rest is direct, and a member moves the queue in proportion to that.
    """
    nodes, count = np.arange(len(group)), len(members)
    timed = members.any(axis=0)
    group_sent = members @ sent
    sides = np.abs(group[:, None] - np.arange(count)) == 1
    side_sent = sides @ group_sent
    per_byte = (per_node * sides).sum(axis=1) / np.where(side_sent > 0, side_sent, np.inf)
    shared = per_node.copy()
    shared[nodes[timed], group[timed]] = (per_byte * group_sent[group])[timed]
    direct = per_node[nodes, group] - shared[nodes, group]
    weight = timed * (np.abs(direct) + _TINY)
    part = weight / np.maximum(members @ weight, _TINY)[group]
    return (members @ direct)[group] * part, shared, part


def _with_wide_step(replayer: Replayer, value: float, low: float, high: float) -> tuple[float, float, float]:
    """Senders that do not back off may stay collapsed, or calm, for all of a trace, so its blocks do not show
    how another would differ. Their interval is stretched to hold the slope across a wider step."""
    rebuilt = replayer.rebuilt
    if not np.isin(rebuilt.path.system.senders["control"], (Control.FIXED, Control.NONE)).any():
        return value, low, high
    longer, shorter = replayer.run([rebuilt.timeouts * (1 + sign * WIDE_STEP) for sign in (1, -1)])
    wide = float((longer.good - shorter.good).sum(axis=2).mean() / (2 * WIDE_STEP))
    return value, min(low, wide), max(high, wide)
