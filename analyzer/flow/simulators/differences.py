"""Finite differences of the fluid simulator, against which IPA can be checked."""

import numpy as np

from analyzer.flow.model.system import FlowSystem
from analyzer.flow.simulators.fluid import run_fluid

_STEPS = (1e-5, 1e-6, 1e-7, 1e-8)
"""Shares of a timeout. They are tried in turn, until two in a row agree."""
_AGREEMENT = 1e-6
_LEAST_SCALE = 0.01
"""Agreement is relative to the derivative, or to this share of the rate over the timeout if that is more."""


def finite_jacobian(system: FlowSystem) -> np.ndarray:
    """Return ∂G_n/∂θ_j per second of the run, by central differences.

    A column is NaN if no two steps agree on it, as where the order of events changes or the path is chaotic.
    """
    timeouts = system.policies.timeout
    jacobian = np.full((len(timeouts), len(timeouts)), np.nan)
    scale = run_fluid(system).sent.sum() / system.duration / timeouts
    for node in range(len(timeouts)):
        previous = np.full(len(timeouts), np.nan)
        for step in _STEPS:
            move = step * timeouts * (np.arange(len(timeouts)) == node)
            up, down = (run_fluid(system.with_timeouts(timeouts + sign * move)).good[0] for sign in (1, -1))
            column = (up - down) / (2 * move[node] * system.duration)
            if np.abs(column - previous).max() <= _AGREEMENT * max(
                np.abs(column).max(), _LEAST_SCALE * scale[node]
            ):
                jacobian[:, node] = column
                break
            previous = column
    return jacobian
