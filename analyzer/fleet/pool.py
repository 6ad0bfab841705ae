"""Averages the derivatives of repeated runs of one system."""

import re
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from analyzer.common.intervals import student_quantile
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval, Matrix, matrix
from analyzer.results.derivatives import Ipa, LongRun, Slope
from analyzer.results.pooled import Mean, Pooled, PooledIpa, PooledSlope
from analyzer.support.errors import InputError
from analyzer.support.plain import Numbers, numbers

_SAME_TIMEOUT = 0.05
"""Timeouts that are inferred from two runs of one system differ by less than this share."""
_FLOW_NAME = re.compile(r"(.*):(\d+)>(.*):(\d+)(?: .*)?")


class _StableNodes:
    """A trace's nodes under names that are the same in every run. Nodes that then share a name are summed."""

    def __init__(self, analysis: Analysis) -> None:
        names = [*map(_stable_name, analysis.nodes)] if analysis.model == "tcp" else analysis.nodes
        self.names = tuple(sorted(set(names)) if analysis.model == "tcp" else names)
        indices = {name: index for index, name in enumerate(self.names)}
        self._index = np.array([indices[name] for name in names])
        self.timeouts = self.sum(analysis.parameters.timeout) / np.bincount(self._index)

    def sum(self, per_node: Numbers) -> np.ndarray:
        return np.bincount(self._index, np.array(per_node, np.float64))

    def sum_matrix(self, jacobian: Matrix) -> np.ndarray:
        summed = np.zeros((len(self.names), len(self.names)))
        np.add.at(summed, np.ix_(self._index, self._index), np.array(jacobian, np.float64))
        return summed


def _stable_name(node: str) -> str:
    """Return a flow's name with * for its higher port, which the client picks anew in each run."""
    if not (flow := _FLOW_NAME.fullmatch(node)):
        return node
    sender, source, receiver, target = flow.groups()
    return (
        f"{sender}:*>{receiver}:{target}" if int(source) > int(target) else f"{sender}:{source}>{receiver}:*"
    )


def pool(analyses: Sequence[Analysis]) -> Pooled:
    """Return the mean derivatives of the runs that have any. IPA's mean is the paper's estimate of dJ/dθ."""
    runs = [
        (analysis, analysis.ipa, _StableNodes(analysis))
        for analysis in analyses
        if analysis.ipa is not None and None not in analysis.ipa.gradient
    ]
    if len(runs) < 2:
        raise InputError("--pool", f"it needs two or more traces with derivatives, and there are {len(runs)}")
    first, _, first_nodes = runs[0]
    for analysis, _, nodes in runs[1:]:
        if what := _mismatch(first_nodes, nodes):
            cause = f"its {what} are not those of {first.file}, so it is another system"
            raise InputError(analysis.file, cause, "--pool")
    long_runs = [(ipa.long_run, nodes) for _, ipa, nodes in runs if ipa.long_run]
    slopes = [(analysis.slope, nodes) for analysis, _, nodes in runs if analysis.slope]
    return Pooled(
        pooled=len(runs),
        left_out=len(analyses) - len(runs),
        nodes=first_nodes.names,
        timeout=numbers(first_nodes.timeouts),
        goodput=float(np.mean([analysis.goodput.total for analysis, _, _ in runs])),
        ipa=PooledIpa(
            **vars(_mean([(ipa, nodes) for _, ipa, nodes in runs])),
            long_run=_mean(long_runs) if len(long_runs) >= 2 else None,
        ),
        slope=_slope(slopes) if len(slopes) >= 2 else None,
    )


def _mismatch(first: _StableNodes, other: _StableNodes) -> str | None:
    """Return what differs between two runs, "nodes" or "timeouts", or None if they are of one system."""
    if other.names != first.names:
        return "nodes"
    return (
        "timeouts"
        if (np.abs(other.timeouts - first.timeouts) > _SAME_TIMEOUT * first.timeouts).any()
        else None
    )


def _slope(slopes: list[tuple[Slope, _StableNodes]]) -> PooledSlope:
    def per_node(*names: str) -> list[Numbers]:
        columns = ([nodes.sum(getattr(slope, name)) for slope, nodes in slopes] for name in names)
        return [numbers(part) for part in _with_interval(*map(np.array, columns))]

    together = np.array([astuple(slope.together) for slope, _ in slopes])
    gradient, low, high = per_node("gradient", "low", "high")
    local, local_low, local_high = per_node("local", "local_low", "local_high")
    return PooledSlope(
        gradient=gradient,
        low=low,
        high=high,
        together=Interval(*map(float, _with_interval(*together.T))),
        local=local,
        local_low=local_low,
        local_high=local_high,
        jacobian=_mean_jacobian(slopes),
    )


def _with_interval(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> list[np.ndarray]:
    """Return the mean over the traces (rows), and the two ends of its interval.

    A few traces may agree by chance, so the interval is never narrower than their own intervals imply.
    """
    within = np.sqrt((((highs - lows) / 2) ** 2).mean(axis=0) / len(values))
    half_width = np.maximum(student_quantile(len(values) - 1) * _standard_error(values), within)
    mean = values.mean(axis=0)
    return [mean, mean - half_width, mean + half_width]


def _mean(runs: Sequence[tuple[Ipa | LongRun, _StableNodes]]) -> Mean:
    gradients = np.array([nodes.sum(run.gradient) for run, nodes in runs])
    local_gradients = [nodes.sum(run.local) for run, nodes in runs if run.local is not None]
    with np.errstate(over="ignore", invalid="ignore"):
        return Mean(
            gradient=numbers(gradients.mean(axis=0)),
            standard_error=numbers(_standard_error(gradients)),
            local=numbers(np.mean(local_gradients, axis=0)) if len(local_gradients) == len(runs) else None,
            jacobian=_mean_jacobian(runs),
        )


def _mean_jacobian(runs: Sequence[tuple[Ipa | LongRun | Slope, _StableNodes]]) -> Matrix | None:
    known = [nodes.sum_matrix(run.jacobian) for run, nodes in runs if run.jacobian is not None]
    return matrix(np.mean(known, axis=0)) if len(known) == len(runs) else None


def _standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
