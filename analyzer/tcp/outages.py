"""Tells timeouts in a row that were bad luck, and would be as many with another timer, from those of an
outage, which would last as long."""

from typing import NamedTuple

import numpy as np

from analyzer.common.audit import NEEDED
from analyzer.tcp.runs import Firings
from analyzer.trace.causes import Cause

_SAME_MOMENT = 0.008
"""Two ticks of the clock at 250 Hz."""
_LONG_RUN = 4
"""Fewer timeouts in a row may always be bad luck."""
_TOO_UNLIKELY = 0.02
"""A longer run is an outage, unless a bulk flow's losses would make at least so many of its length."""
_DEVIATIONS = 2.0


class Outages(NamedTuple):
    possible: np.ndarray
    """For each firing, whether its run may be an outage, and whether it surely is."""
    sure: np.ndarray
    luck: float
    """The share of the other possible ones that the ordinary rate of loss explains."""

    @property
    def share(self) -> np.ndarray:
        """For each firing, the chance that its run is an outage."""
        return np.where(self.sure, 1, self.possible * (1 - self.luck))


def find_outages(firings: Firings, causes: np.ndarray, bulk: np.ndarray) -> Outages:
    """`causes` counts each flow's segments by cause."""
    needed = (firings.kind == NEEDED) & ~firings.probe
    timed = np.bincount(firings.flow, firings.first & (firings.kind == NEEDED), len(causes))
    # What is resent after a timeout may well have arrived, so it does not count as lost.
    lost, sent = causes[:, Cause.FAST] + timed, causes[:, Cause.NONE] + 1
    # A short flow's own rate of loss says little, since it is here for having lost.
    loss = np.where(bulk, lost / sent, lost.sum() / sent.sum()).clip(0, 1)[firings.flow]
    expected, again = loss @ needed, np.count_nonzero(needed & ~firings.first)
    too_many = again > expected + _DEVIATIONS * np.sqrt(expected)

    length = np.bincount(firings.run, minlength=len(needed))[firings.run]
    possible = (length > 1) & ~(_collisions(firings) & ~bulk[firings.flow])  # Bulk flows keep a queue full.
    as_long = np.count_nonzero(needed & firings.first) * loss ** (length - 1)
    by_chance = bulk[firings.flow] & (as_long >= _TOO_UNLIKELY) & ~too_many
    sure = possible & (length >= _LONG_RUN) & ~by_chance
    return Outages(possible, sure, float(expected / again) if too_many else 1.0)


def _collisions(firings: Firings) -> np.ndarray:
    """Which belong to a run of which a resend was lost while another, sent at the same moment, arrived."""
    final, needed = firings.elapsed == firings.per_run(firings.elapsed), firings.kind == NEEDED
    arrived = np.sort(firings.fired[final & needed & ~np.isin(np.arange(len(final)), firings.lead)])
    near = _SAME_MOMENT + firings.trip
    beside = arrived.searchsorted(firings.fired + near) > arrived.searchsorted(firings.fired - near)
    return np.isin(firings.run, firings.run[needed & ~final & beside])
