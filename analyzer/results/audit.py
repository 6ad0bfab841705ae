"""What the audit and the prediction return. Tuples follow the trace's nodes, and None is unknown."""

from dataclasses import dataclass, field
from typing import Any, Literal

from analyzer.results.exchanges import Exchanges
from analyzer.results.prediction import Outcome
from analyzer.support.plain import Level, Numbers, as_json

Counts = tuple[int, ...]
Values = tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Cost:
    """The timeouts of one kind."""

    count: Counts
    bytes: Values
    """The bytes that were sent again because of them."""
    wait: Values
    """Seconds that their timers ran."""


@dataclass(frozen=True, kw_only=True)
class TimerOutcome(Outcome):
    """An outcome whose goodput is delivered bytes per second of trace."""

    timeouts_per_node: Values = field(repr=False)
    wait: float = field(repr=False)
    """Seconds that nodes wait for the timer after real losses, summed over the nodes."""


@dataclass(frozen=True)
class ControlTimeouts:
    """Timeouts of SYNs, or of FINs with no data in flight."""

    count: int
    wait: float
    timers: Values
    """The seconds for which the first few ran."""


@dataclass(frozen=True)
class LoneProbes:
    """Loss probes of the only packet in flight. They are not timeouts, but the minimum sets their timer."""

    count: int
    needed: int
    wait: float
    """Seconds that the timers of the needed ones ran."""


class Command(str):
    """A line of advice that is for a shell, and must be shown as it is."""

    __slots__ = ()


@dataclass(frozen=True, kw_only=True)
class TimerPrediction:
    min_timeout: float | None
    scale: float
    timer: Numbers
    """Each node's timer after the change, before back-off. For TCP, its minimum timeout."""
    observed: TimerOutcome
    predicted: TimerOutcome
    level: Level
    """With `unsupported`, the trace cannot answer the question and the caveats say why."""
    caveats: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class TimerAudit:
    nodes: tuple[str, ...]
    tcp: bool
    duration: float
    timer: Numbers
    """Seconds, before back-off."""
    timer_source: tuple[Literal["measured", "stated", "assumed"] | None, ...]
    """Measured from timeouts, stated in the metadata, or assumed from TCP's minimum and the round trip."""
    backoff: Numbers
    """The ratio of a timer to the one that fired before it, for the same data."""
    round_trip_mean: Numbers
    round_trip_p99: Numbers
    round_trip_max: Numbers
    tail_ratio: Numbers
    """`round_trip_p99` over `timer`."""
    timeouts: Counts
    spurious: Cost
    """Waiting would have brought the ACK."""
    needed: Cost
    """The attempt, or its ACK, was lost."""
    unknown: Cost
    delivered_bytes: Numbers
    """For TCP, acknowledged payload with each byte counted once. Otherwise, bytes of answered messages."""
    resends: dict[str, Counts]
    """For TCP, by cause: timeout, fast, recovery, probe and keep_alive."""
    caveats: tuple[str, ...]
    """What this trace cannot show."""
    stack: Literal["linux", "windows", "other"] | None = None
    """For TCP, as are the next seven: the senders' system, if their handshakes show it."""
    ack_lost_timeouts: int | None = None
    """Needed timeouts whose data had arrived."""
    delayed_ack_timeouts: int | None = None
    """Spurious timeouts that fired while the receiver held back its ACK."""
    syn_timeouts: ControlTimeouts | None = None
    fin_timeouts: ControlTimeouts | None = None
    fin_probes: int | None = None
    """Loss probes that were a bare FIN. Having no payload, they are not among `resends`."""
    lone_probes: LoneProbes | None = None
    exchanges: Exchanges | None = None
    advice: tuple[str, ...] = ()
    current_min_timeout: float | None = None
    recommended_min_timeout: float | None = None
    """For TCP, where the trace supports one. It equals the current minimum if that should stay."""
    recommendation: TimerPrediction | None = field(default=None, repr=False)
    """The predicted effect of `recommended_min_timeout`. It is neither JSON nor public API."""

    def to_dict(self) -> dict[str, Any]:
        return dict(as_json(self))
