"""Looks up entries by their flow and a key, for many flows at once."""

import numpy as np

MISSING = -1
"""The index of an entry that was not found."""


def latest_before(
    flow: np.ndarray, key: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return, for each wanted pair, the index of that flow's greatest key not above it, or `MISSING`."""
    order = np.lexsort((np.r_[key, wanted], np.r_[flow, wanted_flow]))
    is_entry = order < len(key)
    place = np.maximum.accumulate(np.where(is_entry, np.arange(len(order)), MISSING))[~is_entry]
    found = np.empty(len(wanted), np.int64)
    found[order[~is_entry] - len(key)] = np.where(place >= 0, order[place], MISSING)
    return np.where(pick(flow, found, MISSING) == wanted_flow, found, MISSING)


def find(flow: np.ndarray, seq: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return, for each wanted pair, the index of the entry that equals it, or `MISSING`."""
    found = latest_before(flow, seq, wanted_flow, wanted)
    return np.where(pick(seq, found, 0) == wanted, found, MISSING)


def pick(values: np.ndarray, index: np.ndarray, default: float) -> np.ndarray:
    """Return the values at these indices, with `default` where the index is `MISSING`."""
    return np.asarray(np.append(values, default)[index])
