"""Each kind of limit in a rules file. A limit that the trace cannot decide fails, and says why."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.tally import CLOSE
from analyzer.flow.model.system import System
from analyzer.flow.simulators.differences import finite_jacobian
from analyzer.gate import request_limits
from analyzer.results.analysis import Analysis
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.support.plain import LEVELS, Level
from analyzer.support.units import show_percent, show_rate


class Judgement(NamedTuple):
    passed: bool
    message: str


def _min_goodput(found: Analysis, least: float) -> Judgement:
    total = found.goodput.total
    return Judgement(total >= least, f"goodput is {total:,.6g} B/s, against a least of {least:,.6g}")


def _min_node_goodput(found: Analysis, least: float) -> Judgement:
    goodput, node = min(zip(found.goodput.per_node, found.nodes, strict=True))
    return Judgement(
        goodput >= least, f"{quoted(node)} has {goodput:,.6g} B/s, against a least of {least:,.6g}"
    )


def _max_timeout_share(found: Analysis, most: float) -> Judgement:
    share = sum(found.counts.timed_out_bytes) / (sum(found.counts.bytes) or 1)
    return Judgement(share <= most, f"{share:.2%} of the bytes timed out, against a most of {most:.2%}")


def _max_elasticity(found: Analysis, most: float) -> Judgement:
    elasticities = found.slope.elasticity if found.slope else ()
    quiet = not any(found.counts.timeout_periods) and found.verdict.level != "unsupported"
    if quiet and found.slope is None and (found.round_trip.closest or 0.0) < CLOSE:
        return Judgement(True, "no timer fired, so small changes of timeout do not move goodput")
    known = [
        (abs(value), node)
        for value, node in zip(elasticities, found.nodes, strict=False)
        if value is not None
    ]
    if not known:
        return Judgement(
            False, f"the trace gives no expected slope. {' '.join(found.verdict.reasons)}".strip()
        )
    size, node = max(known)
    return Judgement(
        size <= most, f"the largest elasticity, of {quoted(node)}, is {size:.3f}, against a most of {most:g}"
    )


def _verdict(found: Analysis, worst: Level) -> Judgement:
    level = found.verdict.level
    message = f"the verdict is {level}, against {worst} at worst. {' '.join(found.verdict.reasons)}"
    return Judgement(LEVELS.index(level) <= LEVELS.index(worst), message.strip(". "))


OF_ANALYSIS: dict[str, Callable[[Analysis, Any], Judgement]] = {
    "min_goodput": _min_goodput,
    "min_node_goodput": _min_node_goodput,
    "max_timeout_share": _max_timeout_share,
    "max_elasticity": _max_elasticity,
    "verdict": _verdict,
}


def read_baseline(baseline: Path) -> dict[str, Any]:
    saved = documents.parse(documents.read_text(baseline), "JSON", baseline)
    try:
        before = float(saved["goodput"]["total"])
    except (TypeError, KeyError, ValueError, OverflowError):
        before = np.nan
    if not np.isfinite(before):
        raise InputError(baseline, "this is not a report of `analyze --json`", "goodput.total")
    return saved


def regression(found: Analysis, saved: dict[str, Any], allowed: float, endpoint: str | None) -> Judgement:
    if (
        found.requests
        and found.model != "flow"
        and isinstance(saved.get("requests"), dict)
        and (parts := list(request_limits.regressions(found, saved, allowed, endpoint)))
    ):
        return Judgement(all(passed for passed, _ in parts), "; ".join(message for _, message in parts))
    if endpoint is not None:
        return Judgement(False, "a baseline for an endpoint needs a log of requests, and a report of one")
    total, before = found.goodput.total, float(saved["goodput"]["total"])
    change = f" ({show_percent((total - before) / abs(before), sign=True)})" if before else ""
    message = (
        f"goodput went from {show_rate(before)} to {show_rate(total)}{change}; it may fall by "
        f"{show_percent(allowed)}"
    )
    return Judgement(total >= before - allowed * abs(before), message)


def finite_differences(found: Analysis, system: System, tolerance: float) -> Judgement:
    if found.ipa is None or found.ipa.jacobian is None:
        return Judgement(
            False, f"there is no Jacobian to compare. {' '.join(found.verdict.reasons + found.notes)}"
        )
    differences = finite_jacobian(system)
    if np.isnan(differences).any():
        return Judgement(
            False, "finite differences do not settle: the order of events changes. Shorten the scenario"
        )
    error = np.abs(np.array(found.ipa.jacobian, np.float64) - differences).max()
    # Where all derivatives vanish, the differences' own rounding is all there is to measure against.
    scale = max(
        np.abs(differences).max(),
        0.01 * sum(found.counts.bytes) / found.duration / system.policies.timeout.max(),
    )
    message = (
        f"IPA and finite differences differ by {error / scale:.1e} of the largest derivative, against "
        f"{tolerance:g}"
    )
    return Judgement(bool(error <= tolerance * scale), message)
