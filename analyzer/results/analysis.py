"""The result of `analyze`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from analyzer.results.audit import TimerAudit
from analyzer.results.base import ModelName, Report, Verdict, node_frame
from analyzer.results.derivatives import Advice, Ipa, Slope
from analyzer.results.graph import CallGraph
from analyzer.results.pictures import Pictures
from analyzer.results.requests import Requests
from analyzer.support.plain import Numbers

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, kw_only=True)
class Sender:
    """A real sender's demand, control and timer. Windows are in messages. None is a setting that the sender
    has no use for, or no limit."""

    demand: Literal["endless", "arrivals"]
    control: Literal["fixed", "growing", "none"]
    window: float | None
    """The size of a fixed window, or the limit of a growing one."""
    growth: float | None
    """Messages by which the window grows in each round trip."""
    growth_per_answer: float | None
    """Messages by which the window also grows with each answer."""
    rounds_up: bool | None
    """Whether the window is rounded up once it has gained a message, and so grows by two."""
    cut: float | None
    """The share of the window that is left after a timeout, but at least one message."""
    slow_start: float | None
    """After a timeout, slow start lasts until the window has this share of its earlier size."""
    cuts_once: bool | None
    """Whether timeouts of messages sent before the last cut are ignored."""
    from_oldest: bool | None
    """Whether the window counts from the oldest unanswered message."""
    pause: float | None
    """Mean seconds from room in the window to the message that fills it."""
    fast_resend: int
    """Answers to later packets after which a lost one is sent again; 0 for never."""
    resends: int | None
    """How often a message is sent again as its timer fires. With 0 it waits for its turn."""
    late_answer_counts: bool
    timer: Literal["fixed", "random", "adaptive", "added"]
    timer_scale: float
    """A factor on every first timer."""
    random_factor: float
    """A message's first timer is drawn from 1 to this many times its length."""
    tick: float
    """Seconds between the sender's checks of its timers."""
    timer_backoff: float
    """The factor from one timer of a message to its next."""
    max_timer: float | None


@dataclass(frozen=True)
class Collapse:
    """A period in which resends kept the link so full that most messages timed out. Seconds since the first
    row."""

    start: float
    end: float
    lasting: bool
    """Whether the trace ends in it."""


@dataclass(frozen=True)
class ParameterValues:
    timeout: Numbers
    ramp: Numbers
    floor: Numbers
    backoff: Numbers
    cost: Numbers
    base_delay: float | None
    capacity: float | None
    """The link's mean capacity, in bytes/s."""
    source: dict[str, Any]
    """For each parameter, where its values came from: flag, metadata, inferred, default or unknown."""
    node_base_delay: Numbers | None = None
    """Each node's base delay, if they differ. `base_delay` is then the least."""
    max_rate: Numbers | None = None
    """The rate past which a node does not ramp."""
    resends: tuple[int, ...] | None = None
    """How often a node sends a timed-out packet again, on top of its rate."""
    buffer: float | None = None
    """Bytes that the queue holds."""
    drops_expired: bool | None = None
    """Whether the queue skips packets that have timed out."""
    slowdown: float | None = None
    """The share by which service takes longer for each packet that waits."""
    control: tuple[str, ...] | None = None
    """For the flow model, what decides when each node sends: rate, fixed or growing (window), or none."""
    timer: tuple[str, ...] | None = None
    """What its timeout means: a fixed or random timer, or the minimum of an adaptive or added one."""
    senders: tuple[Sender, ...] | None = None
    """Each node's full settings. None if the nodes set a rate, as in the paper."""
    loss: float | None = None
    """For real senders, the share of packets that are lost though the buffer has room."""
    timeout_name: str | None = None
    """What the senders' protocol calls the timeout, such as T1."""


@dataclass(frozen=True)
class Counts:
    transmissions: tuple[int, ...] | None
    bytes: tuple[float, ...]
    retransmissions: tuple[int, ...] | None
    timeouts: tuple[int, ...] | None
    spurious_timeouts: tuple[int, ...] | None
    timeout_periods: tuple[int, ...]
    timed_out_bytes: tuple[float, ...]


@dataclass(frozen=True)
class Goodput:
    """Bytes sent less twice the bytes that timed out, per second. For TCP, bytes acknowledged per second."""

    total: float
    per_node: tuple[float, ...]
    share: Numbers


@dataclass(frozen=True)
class RoundTrip:
    longest: Numbers
    closest: float | None
    """The largest ratio of a node's longest round trip to its timeout."""


@dataclass(frozen=True, kw_only=True)
class Analysis(Report):
    file: str
    model: ModelName | None
    """The model that answered. None if a log of requests fits none."""
    kind: Literal["packet", "fluid", "tcp"]
    nodes: tuple[str, ...]
    duration: float
    parameters: ParameterValues
    counts: Counts
    goodput: Goodput
    round_trip: RoundTrip
    ipa: Ipa | None = None
    slope: Slope | None = None
    advice: Advice | None = None
    delivered_bytes: int | None = None
    """For the flow model: bytes of the messages that were answered, each counted once."""
    collapse: Collapse | None = None
    verdict: Verdict
    audit: TimerAudit | None
    requests: Requests | None = None
    """For every log of requests, whether or not a model fits."""
    graph: CallGraph | None = None
    """For distributed traces of more than one hop. `requests` then counts the calls of all edges."""
    skipped: dict[str, int]
    """Rows or frames left out, by reason."""
    warnings: tuple[str, ...]
    """Problems with the input."""
    notes: tuple[str, ...] = ()
    """What this report leaves out."""
    _pictures: Pictures = field(repr=False, compare=False)

    def to_polars(self) -> "pl.DataFrame":
        """Return a frame with a row for each node."""
        groups: dict[str, tuple[object, tuple[str, ...]]] = {
            "": (self.parameters, ("timeout", "ramp", "floor", "backoff", "cost")),
            "ipa_": (self.ipa, ("gradient", "local", "elasticity")),
            "slope_": (self.slope, ("gradient", "low", "high", "local", "elasticity")),
        }
        columns = {"goodput": self.goodput.per_node, "share": self.goodput.share, **vars(self.counts)}
        columns |= {
            prefix + name: getattr(part, name, None)
            for prefix, (part, names) in groups.items()
            for name in names
        }
        if self.requests is not None:
            rows = [vars(self.requests.per_node[node]) for node in self.nodes]
            columns |= {f"requests_{name}": tuple(row[name] for row in rows) for name in rows[0]}
        long_run = self.ipa and self.ipa.long_run
        columns |= {
            f"ipa_long_run_{name}": getattr(long_run, name, None) for name in ("gradient", "low", "high")
        }
        integers = {"transmissions", "retransmissions", "timeouts", "spurious_timeouts", "timeout_periods"}
        return node_frame(self.nodes, columns, integers)
