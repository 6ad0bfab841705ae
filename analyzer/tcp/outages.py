"""Tells two causes of timeouts in a row apart.

Bad luck would bring as many timeouts with another timer. An outage would last as long.
"""

from typing import NamedTuple

import numpy as np

from analyzer.common.audit import NEEDED
from analyzer.tcp.firings import Firings
from analyzer.trace.causes import Cause

_SAME_MOMENT = 0.008
"""Two ticks of the clock at 250 Hz."""
_LONG_RUN = 4
"""Fewer timeouts in a row may always be bad luck."""
_TOO_UNLIKELY = 0.02
"""A long run is an outage, unless a bulk flow's losses would make at least so many runs of its length."""
_SIGNIFICANT = 2.0
"""Standard deviations by which resends must be lost more often than other data, to show outages."""


class Outages(NamedTuple):
    possible: np.ndarray
    """For each firing, whether its run may be an outage."""
    certain: np.ndarray
    bad_luck_share: float
    """The share of the possible but uncertain ones that the ordinary rate of loss explains."""

    @property
    def chance(self) -> np.ndarray:
        """For each firing, the chance that its run is an outage."""
        return np.where(self.certain, 1, self.possible * (1 - self.bad_luck_share))


def find_outages(firings: Firings, segments_by_cause: np.ndarray, bulk: np.ndarray) -> Outages:
    """`segments_by_cause` and `bulk` have an entry for each flow."""
    needed = (firings.kind == NEEDED) & ~firings.is_probe
    # What is resent after a timeout may well have arrived, so it does not count as lost.
    lost_to_timer = np.bincount(firings.flow, firings.starts_run & (firings.kind == NEEDED), len(bulk))
    lost = segments_by_cause[:, Cause.FAST] + lost_to_timer
    sent = segments_by_cause[:, Cause.NONE] + 1
    # A short flow's own rate of loss says little, since it is here for having lost.
    loss_rate = np.where(bulk, lost / sent, lost.sum() / sent.sum()).clip(0, 1)[firings.flow]
    expected_repeats = loss_rate @ needed
    repeats = np.count_nonzero(needed & ~firings.starts_run)
    too_many = repeats > expected_repeats + _SIGNIFICANT * np.sqrt(expected_repeats)

    length = firings.run_length
    of_bulk_flow = bulk[firings.flow]
    possible = (length > 1) & (of_bulk_flow | ~_collisions(firings))  # Bulk flows keep a queue full.
    expected_as_long = np.count_nonzero(needed & firings.starts_run) * loss_rate ** (length - 1)
    by_chance = of_bulk_flow & (expected_as_long >= _TOO_UNLIKELY) & ~too_many
    return Outages(
        possible=possible,
        certain=possible & (length >= _LONG_RUN) & ~by_chance,
        bad_luck_share=float(expected_repeats / repeats) if too_many else 1.0,
    )


def _collisions(firings: Firings) -> np.ndarray:
    """Return which firings are of a run that lost a resend while another, sent at that moment, arrived."""
    needed = firings.kind == NEEDED
    failed_probe = np.isin(np.arange(len(needed)), firings.probe_before)
    arrivals = np.sort(firings.time[needed & firings.ends_run & ~failed_probe])
    near = _SAME_MOMENT + firings.srtt
    beside_arrival = arrivals.searchsorted(firings.time + near) > arrivals.searchsorted(firings.time - near)
    return np.isin(firings.run, firings.run[needed & ~firings.ends_run & beside_arrival])
