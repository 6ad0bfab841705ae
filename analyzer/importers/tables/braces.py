"""Finds the objects in JSON by counting its braces."""

import numpy as np

from analyzer.support.jit import kernel

_OPEN, _CLOSE, _QUOTE, _BACKSLASH = b'{}"\\'


@kernel
def find_objects(data: np.ndarray, wanted: int, state: np.ndarray) -> np.ndarray:
    """Where objects at a depth of braces start and end, by turns. `state` carries on to the next piece."""
    depth, in_string, at = state[0], state[1], state[2]
    marks, count = np.empty(len(data), np.int32), 0
    while at < len(data):
        letter = data[at]
        if in_string:
            in_string = letter != _QUOTE
            at += letter == _BACKSLASH
        elif letter == _QUOTE:
            in_string = depth > 0
        elif letter == _OPEN:
            depth += 1
            marks[count] = at
            count += depth == wanted
        elif letter == _CLOSE and depth > 0:
            marks[count] = at + 1
            count += depth == wanted
            depth -= 1
        at += 1
    state[0], state[1], state[2] = depth, in_string, at - len(data)
    return marks[:count].astype(np.int64)
