"""The values of the `cause` column."""

from enum import IntEnum

NEGLIGIBLE = 0.005
"""Flows with under this share of the bytes say nothing of goodput. iperf3's control connections are such."""


class Cause(IntEnum):
    """The `cause` column: why a transmission repeats an earlier one, or what a wait was for."""

    NONE = 0
    TIMEOUT = 1
    FAST = 2
    RECOVERY = 3
    PROBE = 4
    KEEP_ALIVE = 5
    AMBIGUOUS = 6
    """The timer fired, as for `TIMEOUT`, but nothing shows which copy arrived."""
    # The rest belong to `timeout` and `wait` rows. These four say why no ACK came before a timer fired.
    DATA_LOST = 7
    ACK_LOST = 8
    LATE = 9
    DELAYED_ACK = 10
    SYN = 11
    """A timeout of a SYN."""
    FIN = 12
    """A timeout of a FIN, with no data in flight."""
    REQUEST = 13
    """An exchange in which this flow asked."""
    RESPONSE = 14
    """An exchange in which it answered."""
    PEER = 15
    """A wait for a timer of the connection's other end."""


LAST_CAUSE_OF_VERSION_1 = Cause.AMBIGUOUS
