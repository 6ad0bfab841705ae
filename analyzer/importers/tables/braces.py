"""Finds the objects in JSON text by counting its braces."""

import numpy as np

from analyzer.support.jit import kernel, record_type

_OPEN, _CLOSE, _QUOTE, _BACKSLASH = b'{}"\\'
SCANNER = record_type(depth="i8", in_string="?", escaped_bytes="i8")
"""What a scan carries from one piece of text to the next."""


@kernel
def find_objects(data: np.ndarray, wanted_depth: int, scanners: np.ndarray) -> np.ndarray:
    """Return the offsets at which the objects at `wanted_depth` start and end, by turns."""
    scanner = scanners[0]
    depth = scanner.depth
    in_string = scanner.in_string
    offset = scanner.escaped_bytes
    bounds = np.empty(len(data), np.int32)
    count = 0
    while offset < len(data):
        byte = data[offset]
        if in_string:
            in_string = byte != _QUOTE
            offset += byte == _BACKSLASH
        elif byte == _QUOTE:
            in_string = depth > 0
        elif byte == _OPEN:
            depth += 1
            bounds[count] = offset
            count += depth == wanted_depth
        elif byte == _CLOSE and depth > 0:
            bounds[count] = offset + 1
            count += depth == wanted_depth
            depth -= 1
        offset += 1
    scanner.depth = depth
    scanner.in_string = in_string
    scanner.escaped_bytes = offset - len(data)
    return bounds[:count].astype(np.int64)
