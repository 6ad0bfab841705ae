"""The slope of expected goodput by every node's timeout, from differences of replays."""

from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import Estimate, ends, estimate
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.senders import Control
from analyzer.flow.replay.alternatives import Alternative, cross_traffic_timeouts
from analyzer.flow.replay.forecast import Forecaster
from analyzer.flow.replay.replayer import FlowReplayer
from analyzer.flow.senders.path import STEP, WIDE_STEP
from analyzer.results.base import Interval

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
    """Derivatives in bytes/s by seconds of each node's timeout. They are NaN for a node that has none."""

    total: Estimate
    local: Estimate
    jacobian: np.ndarray | None
    together: Estimate
    """The slope of total goodput by a factor on all timeouts."""
    interval: Interval
    """The same slope, with the two ends that are reported."""
    quarters: dict[tuple[int, ...], Estimate]
    """The slope by a factor on the timeouts of these nodes, if quarters were moved."""


class _GroupDifferences(NamedTuple):
    """Central differences of goodput by a factor on a group's timeouts. The last axis is the groups'."""

    total: np.ndarray
    """The differences of total goodput, by repeat and block of time."""
    members: np.ndarray
    """The same for the goodput of the group's own members."""
    per_node: np.ndarray
    """Those of each node's goodput, averaged over the repeats and blocks."""


def timeout_groups(fit: FlowFit, count: int) -> np.ndarray:
    """Return each node's group, from 0 to `count` - 1. Groups are alike in size, and hold neighbours in
    timeout."""
    tolerated_wait = fit.timeouts - fit.path.system.delays
    # Nodes whose timeouts are within 1% are sorted by their traffic.
    order = np.lexsort((fit.totals.sent, np.round(np.log(np.maximum(tolerated_wait, 1e-9)), 2)))
    rank = np.argsort(order)
    timed = np.isfinite(tolerated_wait)
    return np.minimum(rank * count // max(timed.sum(), 1), count - 1)


def measure_slopes(forecaster: Forecaster, jacobian: bool = False) -> Slopes:
    """Return the slopes, from replays with each node's or each group's timeouts longer and shorter."""
    fit = forecaster.fit
    replayer = FlowReplayer(fit, reordered=True)
    timed = np.isfinite(fit.timeouts)
    count = max(int(timed.sum()), 1) if timed.sum() <= MOST_SINGLES else GROUPS
    group = timeout_groups(fit, count)
    members = timed & (group == np.arange(count)[:, None])
    if timed.sum() <= MOST_SINGLES:
        differences = _settled_differences(replayer, members)
        correction = np.zeros(count)
    else:
        differences, correction = _differences_by_quarter(replayer, members)
    # Real senders collapse in some replays only, and the first few may not show it.
    least = replayer.repeats if fit.sender_path else 2
    joint = _settled_differences(replayer, timed[None], least).total[..., 0]

    # An error of the model need not fall on the group whose slope is large.
    typical = np.sqrt(np.mean(differences.total.mean(axis=(0, 1)) ** 2))

    def estimated(samples: np.ndarray, least_size: float) -> Estimate:
        size = np.maximum(np.abs(samples.mean(axis=(0, 1))), least_size)
        return estimate(samples, replayer.resamples, forecaster.model_error * size)

    total = estimated(differences.total, typical)
    of_members = estimated(differences.members, typical)
    direct, shared, part = _split(differences.per_node, members, group, fit.totals.sent)
    local = direct + shared[np.arange(len(group)), group] * part
    timeouts = np.where(timed, fit.timeouts, np.nan)
    within_group = _WITHIN_GROUP * (members.sum(axis=1) > 1)[group]

    def per_second(value: np.ndarray, group_half_width: np.ndarray) -> Estimate:
        return Estimate(
            value / timeouts, np.hypot(group_half_width[group] * part, within_group * value) / timeouts
        )

    quarters = {
        tuple(np.flatnonzero(groups @ members).tolist()): estimated(differences.total @ groups, typical)
        for groups in (_IN_QUARTER if timed.sum() > MOST_SINGLES else ())
    }
    together = estimated(joint, 0.0)
    one_sign = forecaster.has_one_sign(joint, forecaster.model_error * joint.mean())
    return Slopes(
        total=per_second(total.value[group] * part, np.hypot(total.half_width, correction)),
        local=per_second(local, of_members.half_width),
        jacobian=(np.diag(direct) + shared[:, group] * part) / timeouts if jacobian else None,
        together=together,
        interval=_stretched(forecaster, replayer, *ends(together, one_sign)),
        quarters=quarters,
    )


def _differences_by_quarter(
    replayer: FlowReplayer, members: np.ndarray
) -> tuple[_GroupDifferences, np.ndarray]:
    """Return the groups' differences, corrected to add up to those of their quarters, and each correction.

    The larger a group's slope, the more of the correction it takes.
    """
    differences = _settled_differences(replayer, np.r_[members, _IN_QUARTER @ members])
    of_groups, of_quarters = np.split(differences.total, [GROUPS], axis=-1)
    size = np.abs(of_groups.mean(axis=(0, 1))) + _TINY
    corrections = (
        (of_quarters - of_groups @ _IN_QUARTER.T)[..., _QUARTER] * size / (_IN_QUARTER @ size)[_QUARTER]
    )
    correction = corrections.mean(axis=(0, 1))
    sent = replayer.fit.totals.sent
    per_node = differences.per_node[:, :GROUPS] + np.outer(sent / sent.sum(), correction)
    return _GroupDifferences(of_groups + corrections, differences.members[..., :GROUPS], per_node), correction


def _settled_differences(replayer: FlowReplayer, members: np.ndarray, least: int = 2) -> _GroupDifferences:
    """Return the differences for each row of `members`. The repeats double until more would not narrow the
    interval, or the budget is spent."""
    affordable = 2 * max(int(_BUDGET / (4 * len(members) * replayer.steps)), 1)
    most = max(min(replayer.repeats_up_to(np.clip(len(members) / _USUAL_GROUPS, 0.5, 2)), affordable), least)
    differences = _differences(replayer, members, range(min(max(least, _FIRST_REPEATS), most)))
    while (done := len(differences.total)) < most and not _is_settled(differences.total):
        repeats = range(done, min(2 * done, most))
        more = _differences(replayer, members, repeats)
        differences = _GroupDifferences(
            np.concatenate([differences.total, more.total]),
            np.concatenate([differences.members, more.members]),
            np.average([differences.per_node, more.per_node], axis=0, weights=[done, len(repeats)]),
        )
    return differences


def _differences(replayer: FlowReplayer, members: np.ndarray, repeats: range) -> _GroupDifferences:
    columns = []
    for moved in members:
        settings = [replayer.fit.timeouts * (1 + sign * STEP * moved) for sign in (1, -1)]
        longer, shorter = replayer.run(settings, repeats)
        change = (longer.good - shorter.good) / (2 * STEP)
        columns.append((change.sum(axis=2), change @ moved, change.mean(axis=(0, 1))))
    return _GroupDifferences(*(np.stack(column, axis=-1) for column in zip(*columns, strict=True)))


def _is_settled(samples: np.ndarray) -> bool:
    noise = samples.var(axis=0, ddof=1).mean(axis=0).sum() / len(samples)
    between_blocks = samples.mean(axis=0).var(axis=0, ddof=1).sum()
    error = np.sqrt(samples.mean(axis=1).var(axis=0, ddof=1).sum() / len(samples))
    slope = np.linalg.norm(samples.mean(axis=(0, 1)))
    return bool(noise <= _NOISE_SHARE * between_blocks or error <= _FINE_ENOUGH * slope)


def _split(
    per_node: np.ndarray, members: np.ndarray, group: np.ndarray, sent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the groups' effects apart. Return what each node's timeout does to it directly; what each group
    does to each node through the queue; and each node's part in its group's effect.

    Through the queue, a group is taken to act on its own members as the groups on either side do, byte for
    byte. The rest is direct, and a member moves the queue in proportion to that.
    """
    nodes = np.arange(len(group))
    count = len(members)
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


def _stretched(
    forecaster: Forecaster, replayer: FlowReplayer, value: float, low: float, high: float
) -> Interval:
    """Return the interval of the slope for all timeouts together, stretched over what the log leaves open.

    That is the timeout of cross traffic, and what befalls senders that do not back off. They may stay
    collapsed, or calm, for all of a trace, so its blocks do not show how another would differ. A calm trace
    does not show the buffer either, which decides how bad a collapse is.
    """
    fit = replayer.fit
    slopes = [low, high, value + fit.collapse_slope]
    alternatives = list(cross_traffic_timeouts(fit))
    if np.isin(fit.path.system.senders["control"], (Control.FIXED, Control.NONE)).any():
        longer, shorter = replayer.run([fit.timeouts * (1 + sign * WIDE_STEP) for sign in (1, -1)])
        slopes.append(float((longer.good - shorter.good).sum(axis=2).mean() / (2 * WIDE_STEP)))
        if fit.unknowns.least_buffer:
            alternatives.append(Alternative.BUFFER)
    for alternative in alternatives:
        up, down = (forecaster.goodput_if(alternative, fit.timeouts * (1 + sign * STEP)) for sign in (1, -1))
        slopes.append((up - down) / (2 * STEP))
    return Interval(value, min(slopes), max(slopes))
