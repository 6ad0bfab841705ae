"""Repeated runs of one system, pooled."""

import re
from collections.abc import Sequence

import numpy as np

from analyzer.common.intervals import student_quantile
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.derivatives import Slope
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
    lasting = [senders.sum(ipa.long_run.gradient) for _, ipa, senders in used if ipa.long_run]
    ipa = PooledIpa(
        *_mean([senders.sum(ipa.gradient) for _, ipa, senders in used]),
        Mean(*_mean(lasting)) if len(lasting) >= 2 else None,
    )
    slopes = [(one.slope, senders) for one, _, senders in used if one.slope is not None]
    goodput = float(np.mean([one.goodput.total for one, _, _ in used]))
    slope = _slope(slopes) if len(slopes) >= 2 else None
    return Pooled(
        len(used), len(analyses) - len(used), known.names, numbers(known.timeouts), goodput, ipa, slope
    )


def _slope(slopes: list[tuple[Slope, _Senders]]) -> PooledSlope:
    def stacked(per_node: str, together: str) -> np.ndarray:
        """A row for each trace: its senders, and then all together."""
        return np.array(
            [
                np.append(senders.sum(getattr(slope, per_node)), getattr(slope.together, together))
                for slope, senders in slopes
            ]
        )

    values = stacked("gradient", "value")
    own_reach = (stacked("high", "high") - stacked("low", "low")) / 2
    # Few traces may agree by chance, so the interval is never narrower than their own ones imply.
    within = np.sqrt((own_reach**2).mean(axis=0) / len(slopes))
    reach = np.maximum(student_quantile(len(slopes) - 1) * _standard_error(values), within)
    mean = values.mean(axis=0)
    parts = (mean, mean - reach, mean + reach)
    gradient, low, high = (numbers(part[:-1]) for part in parts)
    return PooledSlope(gradient, low, high, Interval(*(float(part[-1]) for part in parts)))


def _mean(gradients: list[np.ndarray]) -> tuple[Numbers, Numbers]:
    samples = np.array(gradients, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return numbers(samples.mean(axis=0)), numbers(_standard_error(samples))


def _standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
