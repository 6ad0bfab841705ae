"""Repeated runs of one system, pooled."""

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
_FLOW_NAME = re.compile(r"(.*):(\d+)>(.*):(\d+)(?: .*)?")


class _Senders:
    """A trace's nodes under names that hold from run to run. Nodes that come to share a name count as one."""

    def __init__(self, analysis: Analysis) -> None:
        names = [*map(_lasting_name, analysis.nodes)] if analysis.model == "tcp" else analysis.nodes
        self.names = tuple(sorted(set(names)) if analysis.model == "tcp" else names)
        places = {name: place for place, name in enumerate(self.names)}
        self._place = np.array([places[name] for name in names])
        self.timeouts = self.sum(analysis.parameters.timeout) / np.bincount(self._place)

    def sum(self, per_node: Numbers) -> np.ndarray:
        return np.bincount(self._place, np.array(per_node, np.float64))

    def sum_both_ways(self, jacobian: Matrix) -> np.ndarray:
        summed = np.zeros((len(self.names), len(self.names)))
        np.add.at(summed, np.ix_(self._place, self._place), np.array(jacobian, np.float64))
        return summed


def _lasting_name(node: str) -> str:
    """Without the higher of a flow's ports, which is the one that its client picked."""
    if not (flow := _FLOW_NAME.fullmatch(node)):
        return node
    sender, source, receiver, target = flow.groups()
    return (
        f"{sender}:*>{receiver}:{target}" if int(source) > int(target) else f"{sender}:{source}>{receiver}:*"
    )


def pool(analyses: Sequence[Analysis]) -> Pooled:
    """The mean IPA derivative is the paper's estimate of dJ/dθ. Traces with no derivative are left out."""
    used = [
        (one, one.ipa, _Senders(one))
        for one in analyses
        if one.ipa is not None and None not in one.ipa.gradient
    ]
    if len(used) < 2:
        raise InputError("--pool", f"it needs two or more traces with derivatives, and there are {len(used)}")
    first, _, known = used[0]
    for other, _, senders in used[1:]:
        if senders.names != known.names:
            raise InputError(
                other.file, f"its nodes are not those of {first.file}, so it is another system", "--pool"
            )
        if (np.abs(senders.timeouts - known.timeouts) > _SAME_TIMEOUT * known.timeouts).any():
            raise InputError(
                other.file, f"its timeouts are not those of {first.file}, so it is another system", "--pool"
            )
    lasting = [(ipa.long_run, senders) for _, ipa, senders in used if ipa.long_run]
    ipa = PooledIpa(
        **vars(_mean([(ipa, senders) for _, ipa, senders in used])),
        long_run=_mean(lasting) if len(lasting) >= 2 else None,
    )
    slopes = [(one.slope, senders) for one, _, senders in used if one.slope is not None]
    goodput = float(np.mean([one.goodput.total for one, _, _ in used]))
    slope = _slope(slopes) if len(slopes) >= 2 else None
    return Pooled(
        len(used), len(analyses) - len(used), known.names, numbers(known.timeouts), goodput, ipa, slope
    )


def _slope(slopes: list[tuple[Slope, _Senders]]) -> PooledSlope:
    def per_node(*names: str) -> list[Numbers]:
        columns = ([senders.sum(getattr(slope, name)) for slope, senders in slopes] for name in names)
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
    """The mean over the traces (rows), and the two ends of its interval. Few traces may agree by chance, so
    the interval is never narrower than their own ones imply."""
    within = np.sqrt((((highs - lows) / 2) ** 2).mean(axis=0) / len(values))
    reach = np.maximum(student_quantile(len(values) - 1) * _standard_error(values), within)
    mean = values.mean(axis=0)
    return [mean, mean - reach, mean + reach]


def _mean(runs: Sequence[tuple[Ipa | LongRun, _Senders]]) -> Mean:
    gradients = np.array([senders.sum(run.gradient) for run, senders in runs])
    locals_ = [senders.sum(run.local) for run, senders in runs if run.local is not None]
    with np.errstate(over="ignore", invalid="ignore"):
        return Mean(
            gradient=numbers(gradients.mean(axis=0)),
            standard_error=numbers(_standard_error(gradients)),
            local=numbers(np.mean(locals_, axis=0)) if len(locals_) == len(runs) else None,
            jacobian=_mean_jacobian(runs),
        )


def _mean_jacobian(runs: Sequence[tuple[Ipa | LongRun | Slope, _Senders]]) -> Matrix | None:
    known = [senders.sum_both_ways(run.jacobian) for run, senders in runs if run.jacobian is not None]
    return matrix(np.mean(known, axis=0)) if len(known) == len(runs) else None


def _standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
