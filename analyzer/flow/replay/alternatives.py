"""Other systems that could have left the same log, but would answer other timeouts differently."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.model.senders import Control, Timer
from analyzer.flow.model.system import PacketSettings, RatePolicies, System

CROSS_TRAFFIC_MATTERS = 0.05
"""Traffic that is not in the log matters from this share of the link on."""
_SAME_FACTOR = 1.01
"""Factors on the timeouts that are this close leave the nodes' shares as they were."""
_PATIENT = 1.25
"""The timeout of patient cross traffic, as a factor on the longest of today's."""


class Alternative(Enum):
    BUFFER = auto()
    """The buffer ends just past the longest queue that the log shows."""
    MAX_RATE = auto()
    """Each node can send no faster than it did."""
    DROPS_EXPIRED = auto()
    """The queue skips packets that have timed out."""
    ADAPTIVE = auto()
    """The timers follow the round trips, and today's timeouts are floors that they never left."""
    CROSS_TRAFFIC_SHORT = auto()
    """The cross traffic is a node like the others, with the shortest of today's timeouts."""
    CROSS_TRAFFIC_LONG = auto()
    """It has the longest of today's timeouts."""
    CROSS_TRAFFIC_LONGER = auto()
    """It has a longer one still."""


def alternatives_at(fit: FlowFit, timeouts: np.ndarray) -> Iterator[Alternative]:
    """Yield the alternatives that the log leaves open, and that may matter at these timeouts."""
    if fit.packets is None or not fit.cycles or (timeouts == fit.timeouts).all():
        return
    system = fit.path.system
    timed = np.isfinite(fit.timeouts)
    factors = timeouts[timed] / fit.timeouts[timed]
    # The queue grows past what was seen if nodes that back off do so later, or if others resend sooner.
    backs_off = np.isin(system.senders["control"], (Control.RATE, Control.GROWING))[timed]
    if np.where(backs_off, factors > 1, factors < 1).any() and fit.unknowns.least_buffer:
        yield Alternative.BUFFER
    if factors.min() < 1 and fit.unknowns.may_adapt:
        yield Alternative.ADAPTIVE
    if fit.sender_path is not None:
        return
    # A node's rate grows past what was seen if it backs off later, or if the others do so sooner.
    if factors.max() > min(1.0, _SAME_FACTOR * factors.min()) and np.isinf(system.max_rate).any():
        yield Alternative.MAX_RATE
    if fit.unknowns.may_drop_expired:
        yield Alternative.DROPS_EXPIRED
    if fit.diagnostics.cross_traffic > CROSS_TRAFFIC_MATTERS:
        yield Alternative.CROSS_TRAFFIC_SHORT
        yield Alternative.CROSS_TRAFFIC_LONG
        yield Alternative.CROSS_TRAFFIC_LONGER


def as_alternative(
    fit: FlowFit, alternative: Alternative, system: System, packets: PacketSettings
) -> tuple[System, PacketSettings]:
    """Return the system as the alternative has it. Cross traffic becomes one more node, after the others."""
    if alternative is Alternative.BUFFER:
        return system.with_extras(buffer=fit.unknowns.least_buffer), packets
    if alternative is Alternative.DROPS_EXPIRED:
        return system.with_extras(drops_expired=True), packets
    if alternative is Alternative.ADAPTIVE:
        senders = system.senders.copy()
        senders["timer"] = Timer.ADAPTIVE
        return system.with_extras(senders=senders), packets
    if alternative is Alternative.MAX_RATE:
        path = fit.path
        drops = path.changes.kind == ChangeKind.TIMEOUT_START
        highest = np.zeros(system.node_count)
        np.maximum.at(highest, path.changes.node[drops], path.rates.before[drops])
        unknown = np.isinf(system.max_rate) & (highest > 0)
        return system.with_extras(max_rate=np.where(unknown, highest, system.max_rate)), packets
    today = fit.timeouts[np.isfinite(fit.timeouts)]
    timeout = {
        Alternative.CROSS_TRAFFIC_SHORT: today.min(),
        Alternative.CROSS_TRAFFIC_LONG: today.max(),
        Alternative.CROSS_TRAFFIC_LONGER: _PATIENT * today.max(),
    }[alternative]
    packets = packets._replace(
        size=np.r_[packets.size, packets.size.mean()], poisson=np.r_[packets.poisson, False]
    )
    return _with_cross_traffic(system, fit.diagnostics.cross_traffic, timeout), packets


def _with_cross_traffic(system: System, share: float, timeout: float) -> System:
    """Return the system with one more node, which takes this share of a link that is larger by as much."""
    policies = system.policies
    odds = share / (1 - share)
    added = (timeout, odds * policies.ramp @ policies.cost, odds * policies.floor @ policies.cost, 0.0, 1.0)
    columns = {
        name: np.r_[column, value]
        for name, value in {"delay": 0.0, "max_rate": np.inf, "resends": 0}.items()
        if (column := getattr(system.extras, name)) is not None
    }
    return replace(
        system.with_extras(**columns),
        policies=RatePolicies(*map(np.append, policies, added)),
        start_rate=np.r_[system.start_rate, odds * system.start_rate.sum()],
        capacity=system.capacity._replace(rate=system.capacity.rate / (1 - share)),
    )
