"""IPA as a result, with the test of whether each node's long-run gradient can be acted on."""

from dataclasses import replace

import numpy as np

from analyzer.flow.fit.result import FlowFit
from analyzer.flow.ipa import derivatives, extended, senders
from analyzer.flow.ipa.long_run import LongRunDerivative
from analyzer.flow.outcomes import interval
from analyzer.flow.study import Study, within_limits
from analyzer.flow.verdict import ENOUGH_CYCLES
from analyzer.results.base import Interval, Matrix, matrix
from analyzer.results.derivatives import Ipa, LongRun, Tangent
from analyzer.support.plain import Numbers, numbers
from analyzer.support.units import plural

_MOST_SCATTER = 0.5
"""The largest sampling error of a gradient that holds, as a share of it. Both are taken as vectors."""
_MOST_RISK = 0.13
"""The largest risk of a gradient that holds: the peaks near a timeout in each cycle, times the cube root of
the scatter. That product told wrong gradients best among 960 random systems. The peaks are not set against
the gradient, since a gradient that is far too large would then pass."""
_LEAST_RESTARTS = 0.7
"""The share of the cycles in which the queue must empty."""
_NO_FIT = "the trace does not fit the model"


def ipa_of(study: Study, jacobian: bool, notes: list[str]) -> Ipa:
    """Return the derivatives by the method that suits the senders, and add to `notes` what they leave out."""
    fit = study.fit
    if fit.sender_path is not None:
        return _of_real_senders(study, senders.differentiate(fit.sender_path, jacobian))
    extras = fit.path.system.extras
    method = extended if extras.needs_extended_model else derivatives
    with within_limits(fit.name):
        result = method.differentiate(fit.path, fit.start, fit.end, jacobian)
    if extras.needs_packets:
        result = replace(result, long_run=None)
        notes.append(
            "IPA does not cover a queue that skips packets or slows under load. It takes the link's pace "
            "as it was, and gives no long-run figure. Replay covers both."
        )
    elif _backs_off_in_chatter(fit):
        result = replace(result, long_run=None)
        notes.append(
            "IPA gives no long-run figure here: a node that keeps part of its rate at a timeout may back off "
            "several times in a row, which IPA cannot follow. Replay covers that."
        )
    if result.nodes_left_out:
        notes.append(
            f"To save time, IPA leaves out the timeouts of {plural(result.nodes_left_out, 'node')}, unless "
            "--jacobian is given."
        )
    elif not np.isfinite(result.gradient).all():
        notes.append("The IPA derivative overflowed: a small change grows from cycle to cycle on this path.")
    if result.local is None:
        notes.append(
            "With so many nodes and events, local derivatives are left out unless --jacobian is given."
        )
    return Ipa(
        gradient=numbers(result.gradient),
        local=_optional_numbers(result.local),
        jacobian=_optional_matrix(result.jacobian),
        elasticity=numbers(fit.elasticity(result.gradient)),
        windows=matrix(result.windows),
        tangent_count=result.tangent_count,
        tangents=tuple(
            Tangent(crossing.time - fit.origin, fit.nodes[crossing.node], crossing.event, crossing.gap)
            for crossing in result.tangents
        ),
        long_run=_long_run(study, result.long_run),
    )


def _backs_off_in_chatter(fit: FlowFit) -> bool:
    """Return whether nodes have a back-off factor, and their late and timely packets may alternate.

    Each late packet then cuts the rate again. On such logs, the long-run interval held only 12 times in 20.
    """
    return fit.packets is not None and len(fit.nodes) > 1 and bool(fit.path.system.policies.backoff.any())


def _of_real_senders(study: Study, result: senders.SenderDerivatives) -> Ipa:
    """Their derivative is of the expected goodput, so it is the long run's as well."""
    value, half_width = result.gradient
    doubt = None
    if not study.supported:
        doubt = _NO_FIT
    elif not np.linalg.norm(half_width) <= np.linalg.norm(value):
        doubt = "the trace leaves too wide an interval"
    together = result.together
    together = replace(together, high=max(together.high, together.value + study.fit.collapse_slope))
    long_run = _as_result(result, half_width, together, grazing=0.0, doubt=doubt)
    return Ipa(
        gradient=long_run.gradient,
        local=long_run.local,
        jacobian=long_run.jacobian,
        elasticity=numbers(study.fit.elasticity(value)),
        windows=matrix(result.windows),
        tangent_count=0,
        tangents=(),
        long_run=long_run if study.fit.cycles else None,
    )


def _long_run(study: Study, result: LongRunDerivative | None) -> LongRun | None:
    if result is None or not np.isfinite(result.together).all():
        return None
    fit = study.fit
    half_width = np.hypot(result.gradient.half_width, fit.censoring_error * result.gradient.value)
    # A wrong capacity may bring the joint derivative near 0, so its error is a share of what timeouts cost.
    at_stake = max(abs(result.together.value), 2 * fit.totals.late.sum() / fit.duration)
    together = interval(
        (result.together.value, np.hypot(result.together.half_width, fit.censoring_error * at_stake))
    )
    doubt = _doubt(fit, result) if study.supported else _NO_FIT
    return _as_result(result, half_width, together, grazing=result.grazing, doubt=doubt)


def _as_result(
    result: LongRunDerivative | senders.SenderDerivatives,
    half_width: np.ndarray,
    together: Interval,
    *,
    grazing: float,
    doubt: str | None,
) -> LongRun:
    value = result.gradient.value
    return LongRun(
        gradient=numbers(value),
        low=numbers(value - half_width),
        high=numbers(value + half_width),
        together=together,
        grazing=grazing,
        holds=doubt is None,
        doubt=doubt,
        local=_optional_numbers(result.local),
        jacobian=_optional_matrix(result.jacobian),
    )


def _doubt(fit: FlowFit, result: LongRunDerivative) -> str | None:
    """Return why the gradients of single nodes cannot be acted on, or None if they can."""
    if fit.cycles < ENOUGH_CYCLES:
        return "the trace has too few cycles"
    if result.restarts < _LEAST_RESTARTS * fit.cycles:
        return "the queue seldom empties, so the cycles cannot be lined up"
    with np.errstate(all="ignore"):
        value, half_width, bias = (np.linalg.norm(part) for part in (*result.gradient, result.bias))
        scatter = np.sqrt(np.maximum(half_width**2 - bias**2, 0)) / value
    if np.isnan(value):
        return "there are too many nodes to follow each timeout"
    if result.nearness * np.cbrt(np.fmin(scatter, _MOST_SCATTER)) > _MOST_RISK:
        return "round trips often peak near a timeout, where a small change adds or removes a whole back-off"
    if not scatter <= _MOST_SCATTER:
        return "the derivative scatters too much from one part of the trace to the next"
    return None


def _optional_numbers(values: np.ndarray | None) -> Numbers | None:
    return None if values is None else numbers(values)


def _optional_matrix(values: np.ndarray | None) -> Matrix | None:
    return None if values is None else matrix(values)
