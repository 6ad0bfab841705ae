"""Parameters that the user gives. They override a trace's metadata, which overrides inference."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

PerNode = float | str | Mapping[str, float | str] | Collection[float | str] | None
"""One value for all nodes; values by node name, where the name "*" stands for all the others; or a list or
an array in the order of the nodes."""
CONTROLS = ("rate", "fixed", "growing", "none")
TIMERS = ("fixed", "random", "adaptive", "added")


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """What the trace was recorded with. Durations are seconds, or text such as "60ms"."""

    timeout: PerNode = None
    ramp: PerNode = None
    """Growth of the sending rate outside timeout periods, in bytes/s²."""
    floor: PerNode = None
    """The sending rate after a timeout, in bytes/s."""
    backoff: PerNode = None
    """The share of its rate that a node keeps at a timeout, on top of its floor."""
    cost: PerNode = None
    """The capacity that one byte of the node uses."""
    base_delay: float | str | None = None
    """The round trip without queueing."""
    buffer: float | str | None = None
    """Bytes that the link's queue holds."""
    workers: PerNode = None
    """Requests: how many the server, or each back end, works on at once. In a graph it may be by service."""
    drops_expired: bool | None = None
    """Whether the server or the link skips what timed out while it was queued."""
    control: str | Mapping[str, str] | None = None
    """What decides when a sender sends: one of `CONTROLS`."""
    window: PerNode = None
    """The size of a fixed window, or the limit of a growing one, in messages."""
    timer: str | Mapping[str, str] | None = None
    """What a sender's timeout means: one of `TIMERS`."""
    timer_backoff: PerNode = None
    """The factor from one timer of a message to its next."""
