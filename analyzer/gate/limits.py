"""The limits that apply to any trace. A limit that the trace cannot decide fails, and says why."""

from collections.abc import Callable
from typing import Any

import numpy as np

from analyzer.common.tally import NEAR_TIMEOUT
from analyzer.flow.model.system import FlowSystem
from analyzer.flow.simulators.differences import finite_jacobian
from analyzer.gate.judgement import Judgement, at_least, at_most
from analyzer.results.analysis import Analysis
from analyzer.support.errors import quoted
from analyzer.support.plain import LEVELS, Level

_NEGLIGIBLE_ELASTICITY = 0.01
"""Where all derivatives vanish, finite differences hold only rounding. This is their scale then."""


def _min_goodput(analysis: Analysis, limit: float) -> Judgement:
    total = analysis.goodput.total
    return at_least(total, limit, f"goodput is {total:,.6g} B/s", f"{limit:,.6g}")


def _min_node_goodput(analysis: Analysis, limit: float) -> Judgement:
    goodput, node = min(zip(analysis.goodput.per_node, analysis.nodes, strict=True))
    return at_least(goodput, limit, f"{quoted(node)} has {goodput:,.6g} B/s", f"{limit:,.6g}")


def _max_timeout_share(analysis: Analysis, limit: float) -> Judgement:
    share = sum(analysis.counts.timed_out_bytes) / (sum(analysis.counts.bytes) or 1)
    return at_most(share, limit, f"{share:.2%} of the bytes timed out", f"{limit:.2%}")


def _max_elasticity(analysis: Analysis, limit: float) -> Judgement:
    no_timeouts = not any(analysis.counts.timeout_periods) and analysis.verdict.level != "unsupported"
    none_came_close = (analysis.round_trip.closest or 0.0) < NEAR_TIMEOUT
    if analysis.slope is None and no_timeouts and none_came_close:
        return Judgement(True, "no timer fired, so small changes of timeout do not move goodput")
    elasticities = zip(analysis.slope.elasticity, analysis.nodes, strict=True) if analysis.slope else ()
    known = [(abs(value), node) for value, node in elasticities if value is not None]
    if not known:
        reasons = " ".join(analysis.verdict.reasons)
        return Judgement(False, f"the trace gives no expected slope. {reasons}".strip())
    largest, node = max(known)
    return at_most(largest, limit, f"{quoted(node)} has the largest elasticity, {largest:.3f}", f"{limit:g}")


def _verdict(analysis: Analysis, worst: Level) -> Judgement:
    level = analysis.verdict.level
    message = f"the verdict is {level}; the worst allowed is {worst}. {' '.join(analysis.verdict.reasons)}"
    return Judgement(LEVELS.index(level) <= LEVELS.index(worst), message.strip(". "))


BY_KEY: dict[str, Callable[[Analysis, Any], Judgement]] = {
    "min_goodput": _min_goodput,
    "min_node_goodput": _min_node_goodput,
    "max_timeout_share": _max_timeout_share,
    "max_elasticity": _max_elasticity,
    "verdict": _verdict,
}


def finite_differences(analysis: Analysis, system: FlowSystem, tolerance: float) -> Judgement:
    """Compare IPA's Jacobian with finite differences of the fluid simulator."""
    if analysis.ipa is None or analysis.ipa.jacobian is None:
        reasons = " ".join(analysis.verdict.reasons + analysis.notes)
        return Judgement(False, f"there is no Jacobian to compare. {reasons}")
    differences = finite_jacobian(system)
    if np.isnan(differences).any():
        return Judgement(
            False, "finite differences do not settle: the order of events changes. Shorten the scenario"
        )
    sending_rate = sum(analysis.counts.bytes) / analysis.duration
    negligible = _NEGLIGIBLE_ELASTICITY * sending_rate / system.policies.timeout.max()
    scale = max(np.abs(differences).max(), negligible)
    error = float(np.abs(np.array(analysis.ipa.jacobian, np.float64) - differences).max() / scale)
    measured = f"IPA and finite differences differ by {error:.1e} of the largest derivative"
    return at_most(error, tolerance, measured, f"{tolerance:g}")
