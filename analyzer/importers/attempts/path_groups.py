"""Groups a long column of paths by all but their queries and plain ids, so that few need to be parsed."""

import numpy as np
import polars as pl

from analyzer.support.jit import borrowing_kernel, frozen, inline

_SLASH, _QUESTION_MARK, _DASH, _ZERO, _NINE, _A, _F = b"/?-09af"
_SHORTEST_HASH = 8
_FNV_PRIME = np.uint64(0x100000001B3)
_ID_MARK = 256
"""Stands for an id in a path's hash. No byte has this value."""


def group_paths(paths: pl.Series, seeds: np.ndarray, mask_ids: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, and each group's first row. The rows of a group have the same seed."""
    array = paths.rechunk().to_arrow()
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, array.offset + len(array) + 1)[array.offset :]
    hashes = seeds.copy()
    _hash_paths(frozen(np.frombuffer(data or b"", np.uint8)), frozen(bounds), mask_ids, hashes)
    column = pl.Series(hashes)
    firsts = column.arg_unique()
    return column.replace_strict(column.gather(firsts), np.arange(len(firsts))).to_numpy(), firsts.to_numpy()


@inline
def _mixed(state: np.uint64, value: int) -> np.uint64:
    return (state ^ np.uint64(value)) * _FNV_PRIME


@borrowing_kernel
def _hash_paths(text: np.ndarray, bounds: np.ndarray, mask_ids: bool, hashes: np.ndarray) -> None:
    """Mix each row's text into its hash. A path is taken segment by segment, up to its query."""
    for row in range(len(hashes)):
        state = hashes[row]
        offset = bounds[row]
        end = bounds[row + 1]
        is_path = offset < end and text[offset] == _SLASH
        while offset < end:
            state_before = state
            start = offset
            digits = not_hexadecimal = 0
            while offset < end and not (
                is_path and (text[offset] == _SLASH) | (text[offset] == _QUESTION_MARK)
            ):
                byte = text[offset]
                state = _mixed(state, byte)
                is_digit = (byte >= _ZERO) & (byte <= _NINE)
                digits += is_digit
                not_hexadecimal += not (is_digit | (byte == _DASH) | ((byte >= _A) & (byte <= _F)))
                offset += 1
            is_id = digits == offset - start or (not not_hexadecimal and offset - start >= _SHORTEST_HASH)
            if mask_ids and is_path and digits and is_id:
                state = _mixed(state_before, _ID_MARK)
            if offset == end or text[offset] == _QUESTION_MARK:
                break
            state = _mixed(state, _SLASH)
            offset += 1
        hashes[row] = state
