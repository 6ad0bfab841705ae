"""Groups a long column of paths by all but their queries and plain ids, so that few need to be named."""

import numpy as np
import polars as pl

from analyzer.support.jit import borrowing_kernel, frozen

_SLASH, _QUERY, _DASH = b"/?-"
_SHORTEST_HASH = 8


def group_paths(paths: pl.Series, seeds: np.ndarray, ids: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's first row. Rows of a group have the same seed."""
    array = paths.rechunk().to_arrow()
    _, offsets, data = array.buffers()
    ends = np.frombuffer(offsets, np.int64, array.offset + len(array) + 1)[array.offset :]
    groups, firsts, keys = (np.empty(len(array), kind) for kind in (np.int32, np.int32, np.uint64))
    table = np.full(1 << len(array).bit_length() + 1, -1, np.int32)
    letters = np.frombuffer(data or b"", np.uint8)
    count = _group(frozen(letters), frozen(ends), frozen(seeds), ids, table, keys, groups, firsts)
    return groups, firsts[:count]


@borrowing_kernel
def _group(
    letters: np.ndarray,
    ends: np.ndarray,
    seeds: np.ndarray,
    ids: bool,
    table: np.ndarray,
    keys: np.ndarray,
    groups: np.ndarray,
    firsts: np.ndarray,
) -> int:
    count, prime, mask = 0, np.uint64(0x100000001B3), len(table) - 1
    for row in range(len(groups)):
        at, stop = ends[row], ends[row + 1]
        key, path = seeds[row], at < stop and letters[at] == _SLASH
        while at < stop:
            before, first, digits, others = key, at, 0, 0
            while at < stop and not (path and (letters[at] == _SLASH) | (letters[at] == _QUERY)):
                letter = letters[at]
                key = (key ^ np.uint64(letter)) * prime
                digit = (letter >= 48) & (letter <= 57)
                digits += digit
                others += not (digit | (letter == _DASH) | ((letter >= 97) & (letter <= 102)))
                at += 1
            if (
                ids
                and path
                and digits
                and (digits == at - first or (not others and at - first >= _SHORTEST_HASH))
            ):
                key = (before ^ np.uint64(256)) * prime
            if at == stop or letters[at] == _QUERY:
                break
            key, at = (key ^ np.uint64(_SLASH)) * prime, at + 1
        slot = np.int64(key * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
        while table[slot] >= 0 and keys[table[slot]] != key:
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot], keys[count], firsts[count] = count, key, row
            count += 1
        groups[row] = table[slot]
    return count
