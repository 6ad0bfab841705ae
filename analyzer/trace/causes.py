"""The words of the `cause` column."""

from enum import IntEnum


class Cause(IntEnum):
    """The `cause` column: why a transmission repeats an earlier one."""

    NONE = 0
    TIMEOUT = 1
    FAST = 2
    RECOVERY = 3
    PROBE = 4
    KEEP_ALIVE = 5
    AMBIGUOUS = 6
    """The timer fired, as for `TIMEOUT`, but nothing shows which copy arrived."""


LAST_CAUSE_OF_VERSION_1 = Cause.AMBIGUOUS
