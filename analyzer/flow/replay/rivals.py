"""Systems that could have left the same log, but would answer other timeouts differently."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from analyzer.flow.model.path import Kind
from analyzer.flow.model.senders import Control, Timer
from analyzer.flow.model.system import Packets, Policies, System
from analyzer.flow.rebuild.rebuilt import Rebuilt

FOREIGN = 0.05
"""The share of the link from which on traffic that is not in the log matters."""
_PATIENT = 1.25


class Rival(Enum):
    BUFFER = auto()
    """It ends just past the longest queue that the log shows."""
    MAX_RATE = auto()
    """Each node can send no faster than it did."""
    DROPS_EXPIRED = auto()
    ADAPTIVE = auto()
    """The timers follow the round trips, and today's timeouts are floors that they never left."""
    HASTY_STRANGER = auto()
    """The traffic that is not in the log is a node like the others, with the shortest of today's timeouts."""
    STRANGER = auto()
    """Or with the longest."""
    PATIENT_STRANGER = auto()
    """Or with a longer one still."""


def rivals(rebuilt: Rebuilt, timeouts: np.ndarray) -> Iterator[Rival]:
    """Those that may matter at these timeouts. The queue passes what was seen if nodes that back off do so
    later, or if others resend sooner. A node's rate also passes it where the others back off sooner."""
    if rebuilt.packets is None or not rebuilt.cycles or (timeouts == rebuilt.timeouts).all():
        return
    timed = np.isfinite(rebuilt.timeouts)
    factors = timeouts[timed] / rebuilt.timeouts[timed]
    senders = rebuilt.path.system.senders
    grows = np.isin(senders["control"], (Control.RATE, Control.GROWING))[timed]
    if np.where(grows, factors > 1, factors < 1).any() and rebuilt.unseen.least_buffer:
        yield Rival.BUFFER
    if factors.min() < 1 and rebuilt.unseen.may_adapt:
        yield Rival.ADAPTIVE
    if rebuilt.recording is not None:
        return
    if factors.max() > min(1.0, 1.01 * factors.min()) and np.isinf(rebuilt.path.system.max_rate).any():
        yield Rival.MAX_RATE
    if rebuilt.unseen.may_drop_expired:
        yield Rival.DROPS_EXPIRED
    if rebuilt.evidence.foreign_share > FOREIGN:
        yield from (Rival.HASTY_STRANGER, Rival.STRANGER, Rival.PATIENT_STRANGER)


def as_rival(rebuilt: Rebuilt, rival: Rival, system: System, packets: Packets) -> tuple[System, Packets]:
    """A stranger is one more node, after the others."""
    if rival is Rival.BUFFER:
        return system.with_extras(buffer=rebuilt.unseen.least_buffer), packets
    if rival is Rival.DROPS_EXPIRED:
        return system.with_extras(drops_expired=True), packets
    if rival is Rival.ADAPTIVE:
        senders = system.senders.copy()
        senders["timer"] = Timer.ADAPTIVE
        return system.with_extras(senders=senders), packets
    if rival is Rival.MAX_RATE:
        path, highest = rebuilt.path, np.zeros(len(rebuilt.nodes))
        drops = path.changes.kind == Kind.TIMEOUT_START
        np.maximum.at(highest, path.changes.node[drops], path.rates.before[drops])
        unknown = np.isinf(system.max_rate) & (highest > 0)
        return system.with_extras(max_rate=np.where(unknown, highest, system.max_rate)), packets
    today = rebuilt.timeouts[np.isfinite(rebuilt.timeouts)]
    timeout = {Rival.HASTY_STRANGER: today.min(), Rival.STRANGER: today.max()}.get(
        rival, _PATIENT * today.max()
    )
    packets = packets._replace(
        size=np.r_[packets.size, packets.size.mean()], poisson=np.r_[packets.poisson, False]
    )
    return _with_stranger(system, rebuilt.evidence.foreign_share, timeout), packets


def _with_stranger(system: System, share: float, timeout: float) -> System:
    policies, extras, odds = system.policies, system.extras, share / (1 - share)
    own = (timeout, odds * policies.ramp @ policies.cost, odds * policies.floor @ policies.cost, 0.0, 1.0)
    more = {"delay": 0.0, "max_rate": np.inf, "resends": 0}
    return replace(
        system.with_extras(
            **{
                name: np.r_[column, value]
                for name, value in more.items()
                if (column := getattr(extras, name)) is not None
            }
        ),
        policies=Policies(*map(np.append, policies, own)),
        start_rate=np.r_[system.start_rate, odds * system.start_rate.sum()],
        capacity=system.capacity._replace(rate=system.capacity.rate / (1 - share)),
    )
