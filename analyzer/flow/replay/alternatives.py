"""Other systems that could have left the same log, but would answer other timeouts differently."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.model.senders import Control, Timer
from analyzer.flow.model.system import FlowSystem, PacketSettings, RatePolicies

_SAME_FACTOR = 1.01
"""Factors on the timeouts that are this close leave the nodes' shares as they were."""
_CROSS_TIMEOUT_ERROR = 1.25
"""The timeout of cross traffic may be off by this factor: from the one found, or the longest of today's."""


class Alternative(Enum):
    BUFFER = auto()
    """The buffer ends just past the longest queue that the log shows."""
    MAX_RATE = auto()
    """Each node can send no faster than it did."""
    DROPS_EXPIRED = auto()
    """The queue skips packets that have timed out."""
    ADAPTIVE = auto()
    """The timers follow the round trips, and today's timeouts are floors that they never left."""
    WINDOW = auto()
    """Nodes that seem to have no window have one that they just never filled, and halve it at a timeout."""
    CROSS_TRAFFIC_SHORT = auto()
    """The cross traffic backs off sooner than was found, or else at the shortest of today's timeouts."""
    CROSS_TRAFFIC_LONG = auto()
    """It backs off later than was found, or else at the longest of today's timeouts."""
    CROSS_TRAFFIC_LONGER = auto()
    """Nothing was found, and it backs off later still."""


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
    if factors.min() < 1 and fit.unknowns.least_window is not None:
        yield Alternative.WINDOW
    if fit.sender_path is not None:
        return
    # A node's rate grows past what was seen if it backs off later, or if the others do so sooner.
    if factors.max() > min(1.0, _SAME_FACTOR * factors.min()) and np.isinf(system.max_rate).any():
        yield Alternative.MAX_RATE
    if fit.unknowns.may_drop_expired:
        yield Alternative.DROPS_EXPIRED
    yield from cross_traffic_timeouts(fit)


def cross_traffic_timeouts(fit: FlowFit) -> dict[Alternative, float]:
    """Return the timeout that the cross traffic has under each alternative which is open for it."""
    cross = fit.diagnostics.cross_traffic
    if not cross.matters or cross.timeout == np.inf:
        return {}
    if cross.timeout is not None:
        return {
            Alternative.CROSS_TRAFFIC_SHORT: cross.timeout / _CROSS_TIMEOUT_ERROR,
            Alternative.CROSS_TRAFFIC_LONG: cross.timeout * _CROSS_TIMEOUT_ERROR,
        }
    today = fit.timeouts[np.isfinite(fit.timeouts)]
    return {
        Alternative.CROSS_TRAFFIC_SHORT: today.min(),
        Alternative.CROSS_TRAFFIC_LONG: today.max(),
        Alternative.CROSS_TRAFFIC_LONGER: _CROSS_TIMEOUT_ERROR * today.max(),
    }


def as_replayed(
    fit: FlowFit, alternative: Alternative | None, system: FlowSystem, packets: PacketSettings
) -> tuple[FlowSystem, PacketSettings]:
    """Return the system under the alternative, if any. Cross traffic that backs off is one more node."""
    cross = fit.diagnostics.cross_traffic
    timeout = cross.timeout
    if alternative is not None:
        system = _changed(fit, alternative, system)
        timeout = cross_traffic_timeouts(fit).get(alternative, timeout)
    if timeout is None or timeout == np.inf:
        return system, packets
    packets = packets._replace(
        size=np.r_[packets.size, packets.size.mean()], poisson=np.r_[packets.poisson, False]
    )
    return _with_cross_traffic(system, cross.share, timeout), packets


def _changed(fit: FlowFit, alternative: Alternative, system: FlowSystem) -> FlowSystem:
    """Return the system with its own nodes and queue as the alternative has them."""
    if alternative is Alternative.BUFFER:
        return system.with_extras(buffer=fit.unknowns.least_buffer)
    if alternative is Alternative.DROPS_EXPIRED:
        return system.with_extras(drops_expired=True)
    if alternative is Alternative.ADAPTIVE:
        senders = system.senders.copy()
        senders["timer"] = Timer.ADAPTIVE
        return system.with_extras(senders=senders)
    if alternative is Alternative.WINDOW:
        senders = system.senders.copy()
        windowless = senders["control"] == Control.NONE
        senders["control"][windowless] = Control.GROWING
        senders["start_window"][windowless] = np.asarray(fit.unknowns.least_window)[windowless]
        return system.with_extras(senders=senders)
    if alternative is Alternative.MAX_RATE:
        drops = fit.path.changes.kind == ChangeKind.TIMEOUT_START
        highest = np.zeros(system.node_count)
        np.maximum.at(highest, fit.path.changes.node[drops], fit.path.rates.before[drops])
        unknown = np.isinf(system.max_rate) & (highest > 0)
        return system.with_extras(max_rate=np.where(unknown, highest, system.max_rate))
    return system


def _with_cross_traffic(system: FlowSystem, share: float, timeout: float) -> FlowSystem:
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
