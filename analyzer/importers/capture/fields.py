"""Works on many packets at once: reads one field of each, hashes them, and copies their records."""

from functools import cache

import numpy as np


class PacketFields:
    """Offsets count from `skip` bytes after each packet's `start`. What was not captured reads as zeros."""

    def __init__(self, data: np.ndarray, packets: np.ndarray, start: str = "start", skip: int = 0) -> None:
        self._data = data
        self._start = packets[start] + skip
        self.captured = packets["end"] - self._start
        self.sent = packets["wire_end"] - self._start
        """The bytes of each from there on, before the snap length cut them."""

    def u8(self, offset: np.ndarray | int) -> np.ndarray:
        found = self._data.take(self._start + offset, mode="clip")
        return np.asarray(found * (offset < self.captured), np.int64)

    def u16(self, offset: np.ndarray | int) -> np.ndarray:
        return self.u8(offset) << 8 | self.u8(offset + 1)

    def u32(self, offset: np.ndarray | int) -> np.ndarray:
        return self.u16(offset) << 16 | self.u16(offset + 2)

    def little_u16(self, offset: np.ndarray | int) -> np.ndarray:
        return self.u8(offset + 1) << 8 | self.u8(offset)


def is_among(field: np.ndarray, values: tuple[int, ...]) -> np.ndarray:
    """Return what `np.isin` does for a field of up to 16 bits, several times as fast."""
    return _membership_table(values).take(field)


@cache
def _membership_table(values: tuple[int, ...]) -> np.ndarray:
    return np.isin(np.arange(2**16), values)


def hashed(*columns: np.ndarray) -> np.ndarray:
    """Return a hash of each row, as int64."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state ^= column.astype(np.uint64)
        state *= np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    return state.view(np.int64)


def _as_bytes(records: np.ndarray) -> np.ndarray:
    """NumPy copies plain bytes far faster than records."""
    return records.view((np.void, records.itemsize))


def taken(records: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Return `records[which]`. This and the next two do what NumPy does, but by way of bytes."""
    return _as_bytes(records)[which].view(records.dtype)


def copied(records: np.ndarray) -> np.ndarray:
    return _as_bytes(records).copy().view(records.dtype)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([_as_bytes(part) for part in parts]).view(parts[0].dtype)
