"""Long-run IPA as a result, with the test of whether each node's gradient can be acted on."""

import numpy as np

from analyzer.flow.ipa.long_run import LongRunDerivative
from analyzer.flow.outcomes import interval
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.verdict import ENOUGH_CYCLES
from analyzer.results.base import matrix
from analyzer.results.derivatives import LongRun
from analyzer.support.plain import numbers

_MOST_SCATTER = 0.5
"""How far the interval that is owed to chance may reach, as a share of the gradient. Both are vectors."""
_MOST_RISK = 0.13
"""Of nearness times the cube root of that share, which told wrong gradients best among 960 random systems.
Nearness is not set against the gradient, since a gradient that is far too large would pass for that."""
_LEAST_RESTARTS = 0.7
"""For each cycle."""


def long_run_of(rebuilt: Rebuilt, found: LongRunDerivative | None, supported: bool) -> LongRun | None:
    if found is None or not np.isfinite(found.together).all():
        return None
    (value, reach), together = (
        (part.value, np.hypot(part.reach, rebuilt.hidden_error * part.value))
        for part in (found.gradient, found.together)
    )
    doubt = _doubt(rebuilt, found, supported)
    return LongRun(
        numbers(value),
        numbers(value - reach),
        numbers(value + reach),
        interval(together),
        found.grazing,
        doubt is None,
        doubt,
        None if found.local is None else numbers(found.local),
        None if found.jacobian is None else matrix(found.jacobian),
    )


def _doubt(rebuilt: Rebuilt, found: LongRunDerivative, supported: bool) -> str | None:
    with np.errstate(over="ignore"):
        value, reach, jumps = (np.linalg.norm(part) for part in (*found.gradient, found.jumps))
    if not supported:
        return "the trace does not fit the model"
    if rebuilt.cycles < ENOUGH_CYCLES:
        return "the trace has too few cycles"
    if found.restarts < _LEAST_RESTARTS * rebuilt.cycles:
        return "the queue seldom empties, so the cycles cannot be lined up"
    if np.isnan(value):
        return "there are too many nodes to follow each timeout"
    with np.errstate(all="ignore"):
        scatter = np.sqrt(np.maximum(reach**2 - jumps**2, 0)) / value
    if found.nearness * np.cbrt(np.fmin(scatter, _MOST_SCATTER)) > _MOST_RISK:
        return "round trips often peak near a timeout, where a small change adds or removes a whole back-off"
    if not scatter <= _MOST_SCATTER:
        return "the derivative scatters too much from one part of the trace to the next"
    return None
