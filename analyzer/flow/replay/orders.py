"""Shuffles the recorded link in pieces, as a block bootstrap does.

A link pulls every replay into the same sawtooth, whatever its start, so more replays of one order share its
luck. The same stretches of capacity in another order are a link that could as well have been recorded.
"""

from dataclasses import replace

import numpy as np

from analyzer.flow.model.system import Capacity, FlowSystem

_PIECES = (0.5, 1, 2, 4, 8)
"""The lengths to try, in cycles of the sawtooth."""
_SCALES = (0.25, 1, 3)
"""Roughness is compared over these times, in cycles. The nodes do not feel faster or slower changes."""
_TRIALS = 8
_ALIKE = 0.04
_DEVIATIONS = 2
"""The recorded order passes for one of the new ones if its roughness is within this share of their mean, plus
so many of their standard deviations. Long pieces vary more, so a laxer test would pass them even where
they make the link rougher."""


def piece_length(system: FlowSystem, blocks: int, cycle: float) -> float | None:
    """Return the seconds of the shortest pieces whose new orders leave the link as rough as it was.

    Return None if the link never changes, or if its memory is so long that any new order would be another
    kind of link.
    """
    recorded = _roughness(system, cycle)
    if not recorded.all():
        return None
    rng = np.random.default_rng(0)
    for cycles in _PIECES:
        orders = (reorder(system, blocks, cycles * cycle, rng) for _ in range(_TRIALS))
        roughness = np.array([_roughness(order, cycle) for order in orders]) / recorded
        if (np.abs(roughness.mean(axis=0) - 1) < _ALIKE + _DEVIATIONS * roughness.std(axis=0, ddof=1)).all():
            return cycles * cycle
    return None


def reorder(system: FlowSystem, blocks: int, piece: float, rng: np.random.Generator) -> FlowSystem:
    """Return the system with its link shuffled in pieces of about `piece` seconds.

    Pieces are cut only where the capacity steps anyway. Each stays in its own block of time, so a trend is
    kept, and the blocks still show how one stretch of the recording differs from the next.
    """
    steps = system.capacity.time
    time = np.r_[system.start, steps[(steps > system.start) & (steps < system.end)]]
    block = ((time - system.start) * blocks / system.duration).astype(np.int64)
    slot = np.floor((time - system.start) / piece + rng.random())
    piece_of_span = np.cumsum(np.r_[False, (np.diff(slot) > 0) | (np.diff(block) > 0)])
    order = np.argsort(block + rng.random(piece_of_span[-1] + 1)[piece_of_span], kind="stable")
    lengths = np.diff(time, append=system.end)[order]
    rates = system.capacity.at(np.r_[time[order], system.end])
    return replace(system, capacity=Capacity(system.start + np.r_[0.0, np.cumsum(lengths)], rates))


def _roughness(system: FlowSystem, cycle: float) -> np.ndarray:
    """Return, for each scale, the mean change in what the link serves from one such stretch to the next."""
    changes = []
    for scale in _SCALES:
        stretches = max(int(system.duration / (scale * cycle)), 2)
        served = system.capacity.served_by(np.linspace(system.start, system.end, stretches + 1))
        changes.append(np.abs(np.diff(served, 2)).mean())
    return np.array(changes)
