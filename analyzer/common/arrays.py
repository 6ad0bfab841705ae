"""Small helpers for NumPy arrays."""

import numpy as np


def counts(values: np.ndarray) -> tuple[int, ...]:
    """Return the values rounded to plain integers."""
    return tuple(np.rint(values).astype(np.int64).tolist())


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return `top / bottom`, with NaN where `bottom` is not positive."""
    with np.errstate(over="ignore"):
        return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)


def quantiles(group: np.ndarray, values: np.ndarray, groups: int, *levels: float) -> list[np.ndarray]:
    """Return for each level the quantile of each group, or NaN for a group with no finite value.

    A quantile is the value of the nearest rank, and the lower one in a tie.
    """
    finite = np.isfinite(values)
    group, values = group[finite], values[finite]
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    sizes = np.bincount(group, minlength=groups)
    starts = sizes.cumsum() - sizes
    ranks = (np.ceil(level * (sizes - 1) - 0.5).astype(int) for level in levels)
    return [ordered[np.where(sizes, starts + rank, -1)] for rank in ranks]
