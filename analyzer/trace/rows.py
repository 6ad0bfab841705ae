"""A batch of trace rows, as plain arrays."""

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np

from analyzer.trace.causes import Cause

NO_NODE = -1
NO_SEQ = np.iinfo(np.int64).min
FLOW_SHIFT = 40
"""In a TCP trace, the bits of `seq` from this one up number the flows of a node."""


class Event(IntEnum):
    """The `event` column. Rows of equal time are sorted in this order."""

    CAPACITY = 0
    RATE = 1
    TX = 2
    TIMEOUT = 3
    ACK = 4
    RECOVER = 5
    END = 6
    FAIL = 7
    """An attempt ended with an error, before its timer fired."""
    WAIT = 8
    """In a TCP trace, a wait of `value` seconds ended. `cause` says what it was for."""
    DEMAND = 9
    """The node's demand jumps to `value` bytes/s."""
    NODE_CAPACITY = 10
    """The rate at which the link would serve the node alone jumps to `value` bytes/s."""
    CANCEL = 11
    """An attempt was called off, since its twin was answered. It is no failure and no timeout."""


LAST_EVENT_OF_VERSION_1 = Event.END
NEED_SEQ = (Event.TX, Event.ACK, Event.FAIL, Event.CANCEL)
NEED_VALUE = (Event.CAPACITY, Event.RATE, Event.DEMAND, Event.NODE_CAPACITY)


class Rows(NamedTuple):
    """Columns of equal length. Treat them as read-only: absent columns share memory."""

    time: np.ndarray
    """float64 seconds."""
    event: np.ndarray
    """int8 `Event`."""
    node: np.ndarray
    """int32 index into the trace's nodes, or `NO_NODE`."""
    seq: np.ndarray
    """int64, or `NO_SEQ`."""
    size: np.ndarray
    """float64 bytes; 1 where absent."""
    value: np.ndarray
    """float64; NaN where absent."""
    retry_of: np.ndarray
    """int64, or `NO_SEQ`."""
    cause: np.ndarray
    """int8 `Cause`."""
    server: np.ndarray
    """int32 index into the trace's servers, or `NO_NODE`."""
    endpoint: np.ndarray
    """int32 index into the trace's endpoints, or `NO_NODE`."""
    weight: np.ndarray
    """float64: how many attempts a sampled one stands for; 1 where absent."""

    def take(self, which: np.ndarray | slice) -> "Rows":
        return Rows(*(column[which] for column in self))

    def are(self, events: Sequence[Event]) -> np.ndarray:
        """Return whether each row is one of these events."""
        return reduce(np.logical_or, (self.event == int(event) for event in events))

    def in_time_order(self) -> "Rows":
        """Return the rows sorted by time, and on ties so that the order of the input does not matter."""
        return self.take(np.lexsort((self.seq, self.node, self.event, self.time)))


ABSENT: dict[str, np.generic] = {
    "node": np.int32(NO_NODE),
    "seq": np.int64(NO_SEQ),
    "size": np.float64(1),
    "value": np.float64("nan"),
    "retry_of": np.int64(NO_SEQ),
    "cause": np.int8(Cause.NONE),
    "server": np.int32(NO_NODE),
    "endpoint": np.int32(NO_NODE),
    "weight": np.float64(1),
}
_LONGEST_SHARED = 2**20
"""A longer blank column is not kept, since it would hold its memory for good."""
_blanks: dict[str, np.ndarray] = {}


def make_rows(time: np.ndarray, event: np.ndarray, **columns: np.ndarray) -> Rows:
    """Return rows with the columns given, cast to the right types, and the others absent."""
    optional = (
        np.asarray(columns[name], blank.dtype) if name in columns else absent(name, len(time))
        for name, blank in ABSENT.items()
    )
    return Rows(np.asarray(time, np.float64), np.asarray(event, np.int8), *optional)


def absent(name: str, length: int) -> np.ndarray:
    """Return a column with no values, as a read-only part of one shared array."""
    blank = _blanks.get(name)
    if blank is None or len(blank) < length:
        blank = np.full(1 << (length - 1).bit_length(), ABSENT[name])
        blank.flags.writeable = False
        if length <= _LONGEST_SHARED:
            _blanks[name] = blank
    return blank[:length]


def is_absent(name: str, column: np.ndarray) -> bool:
    """Return whether `absent` gave the column, which then needs no reading. Other columns may be blank
    too."""
    return name in _blanks and column.base is _blanks[name]


def concatenate(batches: Sequence[Rows]) -> Rows:
    if not batches:
        return make_rows(np.empty(0), np.empty(0))
    return Rows(*(np.concatenate(columns) for columns in zip(*batches, strict=True)))
