"""Repeated runs of one system, pooled."""

from collections.abc import Sequence

import numpy as np

from analyzer.common.intervals import student_quantile
from analyzer.results.analysis import Analysis
from analyzer.results.pooled import Mean, Pooled, PooledIpa, PooledSlope
from analyzer.support.errors import InputError
from analyzer.support.plain import Numbers, numbers

_SAME_TIMEOUT = 0.05


def pool(analyses: Sequence[Analysis]) -> Pooled:
    """The mean IPA derivative is the paper's estimate of dJ/dθ. Traces with no derivative are left out."""
    used = [(one, one.ipa) for one in analyses if one.ipa is not None and None not in one.ipa.gradient]
    if len(used) < 2:
        raise InputError("--pool", f"it needs two or more traces with derivatives, and there are {len(used)}")
    first = used[0][0]
    timeouts = np.array(first.parameters.timeout, np.float64)
    for other, _ in used[1:]:
        if other.nodes != first.nodes:
            raise InputError(
                other.file, f"its nodes are not those of {first.file}, so it is another system", "--pool"
            )
        if (np.abs(np.array(other.parameters.timeout, np.float64) / timeouts - 1) > _SAME_TIMEOUT).any():
            raise InputError(
                other.file, f"its timeouts are not those of {first.file}, so it is another system", "--pool"
            )
    lasting = [ipa.long_run.gradient for _, ipa in used if ipa.long_run]
    ipa = PooledIpa(
        *_mean([ipa.gradient for _, ipa in used]), Mean(*_mean(lasting)) if len(lasting) >= 2 else None
    )
    slope = None
    if len(slopes := [one.slope for one, _ in used if one.slope is not None]) >= 2:
        values, highs = (
            np.array([getattr(one, name) for one in slopes], np.float64) for name in ("gradient", "high")
        )
        # Few traces may agree by chance, so the interval is never narrower than their own ones imply.
        within = np.sqrt(((highs - values) ** 2).mean(axis=0) / len(slopes))
        reach = np.maximum(student_quantile(len(slopes) - 1) * _standard_error(values), within)
        mean = values.mean(axis=0)
        slope = PooledSlope(numbers(mean), numbers(mean - reach), numbers(mean + reach))
    goodput = float(np.mean([one.goodput.total for one, _ in used]))
    return Pooled(
        len(used), len(analyses) - len(used), first.nodes, first.parameters.timeout, goodput, ipa, slope
    )


def _mean(gradients: list[Numbers]) -> tuple[Numbers, Numbers]:
    samples = np.array(gradients, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        return numbers(samples.mean(axis=0)), numbers(_standard_error(samples))


def _standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
