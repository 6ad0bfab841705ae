"""A trace's rows, joined into one record for each attempt."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

DENIED = 400.0
"""The value of a `fail` row whose request was itself at fault, as with a 403 or a 404."""


class Attempts(NamedTuple):
    """Attempts of all nodes in the order they were sent, as read-only columns. NaN is "never"."""

    sent: np.ndarray
    node: np.ndarray
    seq: np.ndarray
    size: np.ndarray
    retry_of: np.ndarray
    cause: np.ndarray
    acked: np.ndarray
    fired: np.ndarray
    """The time of the attempt's timeout row."""
    timer: np.ndarray
    """The timer's length: that row's value, or else `fired - sent`. If it failed, its fail row's value."""
    next_ack: np.ndarray
    """The earliest ACK of any later attempt, of any node; infinite if none is known. In one
    first-come-first-served queue, an attempt that was not lost has been served by then."""
    server: np.ndarray
    """Negative if the trace does not say, as is `endpoint`."""
    endpoint: np.ndarray
    weight: np.ndarray
    """How many attempts of the whole traffic it stands for."""
    stopped: np.ndarray
    """The time of its fail or cancel row."""
    cancelled: np.ndarray
    """Whether that row was a cancel."""


@runtime_checkable
class Joined(Protocol):
    """A trace's `read` may be this, if its source had a row for each attempt. Then they need no joining."""

    def attempts(self) -> Iterator[Attempts]:
        """Yield the attempts in batches of any size, without `next_ack`."""
