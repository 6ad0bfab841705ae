"""Sequence numbers, which wrap at 32 bits, and the originals that hold them."""

import numpy as np

from analyzer.importers.capture.records import Record
from analyzer.support.jit import inline

LONGEST_LIST = 128
"""Resends looked at for one original. It keeps the work linear, whatever the file holds."""


@inline
def difference(later: int | np.integer, earlier: int | np.integer) -> int:
    """Return by how much one 32-bit counter is ahead of another. Either may have wrapped."""
    return int((np.int64(later) - np.int64(earlier) + 2**31) & 0xFFFFFFFF) - 2**31


@inline
def start_at(sender: Record, byte: int | np.integer) -> None:
    """Take this for the sender's first byte."""
    sender.first_byte = sender.forgotten_below = sender.snd_una = sender.snd_max = sender.highest_ack = byte


@inline
def unwrap(sender: Record, seq: np.uint32) -> int:
    """Return the sequence number as a count of bytes that does not wrap."""
    if not sender.started:
        sender.started = True
        start_at(sender, seq)
    return sender.snd_max + difference(seq, sender.snd_max)


@inline
def find_original(sender: Record, originals: np.ndarray, byte: int) -> int:
    """Return the index of the sender's first original that ends after `byte`, or the end of its queue."""
    low, high = np.int64(sender.oldest), np.int64(sender.stop)
    while low < high:
        middle = (low + high) // 2
        if originals[middle].end <= byte:
            low = middle + 1
        else:
            high = middle
    return int(low)
