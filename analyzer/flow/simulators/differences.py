"""Finite differences of the fluid simulator, against which IPA can be checked."""

import numpy as np

from analyzer.flow.model.system import System
from analyzer.flow.simulators.fluid import run_fluid

_STEPS = (1e-5, 1e-6, 1e-7, 1e-8)
_AGREEMENT = 1e-6


def finite_jacobian(system: System) -> np.ndarray:
    """∂G_n/∂θ_j per second of the run, by central differences. A column is NaN if no two steps agree on it,
    which happens where the order of events changes, or where the path is chaotic."""
    timeouts = system.policies.timeout
    jacobian = np.full((len(timeouts), len(timeouts)), np.nan)
    scale = run_fluid(system).sent.sum() / system.duration / timeouts
    for node in range(len(timeouts)):
        previous = np.full(len(timeouts), np.nan)
        for step in _STEPS:
            move = step * timeouts * (np.arange(len(timeouts)) == node)
            up, down = (run_fluid(system.with_timeouts(timeouts + sign * move)).good[0] for sign in (1, -1))
            column = (up - down) / (2 * move[node] * system.duration)
            if np.abs(column - previous).max() <= _AGREEMENT * max(np.abs(column).max(), 0.01 * scale[node]):
                jacobian[:, node] = column
                break
            previous = column
    return jacobian
