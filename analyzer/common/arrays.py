"""Small sums over arrays."""

import numpy as np


def counts(values: np.ndarray) -> tuple[int, ...]:
    return tuple(np.rint(values).astype(np.int64).tolist())


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where `bottom` is not positive."""
    with np.errstate(over="ignore"):
        return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)


def quantiles(group: np.ndarray, values: np.ndarray, groups: int, *levels: float) -> list[np.ndarray]:
    """Each group's value nearest in rank to each level, the lower of two as near. NaN is no value."""
    group, values = group[np.isfinite(values)], values[np.isfinite(values)]
    ordered, size = np.r_[values[np.lexsort((values, group))], np.nan], np.bincount(group, minlength=groups)
    ranks = (np.ceil(level * (size - 1) - 0.5).astype(int) for level in levels)
    return [ordered[np.where(size, size.cumsum() - size + rank, -1)] for rank in ranks]
