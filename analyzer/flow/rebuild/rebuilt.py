"""A rebuilt trace: its path, what was counted, and how well the model's assumptions held."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from analyzer.common.tally import Totals
from analyzer.common.timeline import Opening, Timeline
from analyzer.flow.model.path import FlowPath
from analyzer.flow.model.senders import Control
from analyzer.flow.model.system import Packets
from analyzer.flow.rebuild.gaps import Hidden
from analyzer.flow.senders.recording import Recording
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import Rows

_HIDDEN_ERROR = 1.5
"""Times the hidden share of the time and the change of capacity across a gap, this covered the error of the
slope on random erratic links."""
_FULL_LINK_SLACK = 0.1
"""Windows can keep a link full with no timeout. Their goodput then passes its capacity by what is in flight
at the end, and by the error in reading it."""


@dataclass(frozen=True)
class Evidence:
    """Measures of the distance between the trace and the model. Most are 0 or empty at best."""

    disorder: float = 0.0
    """The share of all waiting that was spent after a later packet had been answered."""
    loss_share: float = 0.0
    """The share of timeout periods opened by a packet that later ones overtook, and that met no full
    buffer."""
    stray_losses: float = 0.0
    """The share of the packets that timed out which were lost, though they met no full buffer."""
    foreign_share: float = 0.0
    """The share of the busy link that served traffic which is not in the log."""
    unanswered_share: float = 0.0
    """The share of packets with neither ACK nor timeout, though later ones were answered."""
    unmatched_share: float = 0.0
    """The share of rows that repeat another or match no transmission."""
    answered: bool = True
    queue_never_empty: bool = False
    clock_tick: float = 0.0
    timer_spread: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, how far its timers lie from its timeout, as a share of it."""
    misfit: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, the share of its bytes that neither its policy nor chance explains."""
    backoff_doubt: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, how far its back-off factor could be from the fitted one."""
    ramp_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, the standard error of its ramp, as a share of it."""
    hidden_minimum: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    """For each node, whether its adaptive timer never came down to its minimum."""
    slowing: float = 1.0
    """The nodes' mean rate in timeout periods, over that outside them. No policy is assumed."""
    mismatch: float = 0.0
    """Fluid logs: how far the round trip is from the timeout at a logged crossing, as a share of it."""


@dataclass(frozen=True)
class Unseen:
    """What a packet log leaves open, and other timeouts may bring out."""

    least_buffer: float | None = None
    """If no buffer showed, the smallest that there may be."""
    may_drop_expired: bool = False
    may_adapt: bool = False
    """Whether the timers could be adaptive ones that never left their floor."""


@dataclass(frozen=True)
class Rebuilt:
    name: str
    nodes: tuple[str, ...]
    origin: float
    """The time of the trace's first row."""
    start: float
    end: float
    path: FlowPath
    sources: dict[str, tuple[str, ...]]
    totals: Totals
    timeline: Timeline
    evidence: Evidence
    skipped: dict[str, int]
    warnings: tuple[str, ...]
    packets: Packets | None = None
    hidden: Hidden | None = None
    opening: Opening | None = None
    unseen: Unseen = Unseen()
    deadlines_derived: bool = False
    """Whether the log has no timeout rows, so that packets were timed out by the given timeouts."""
    sample: Attempts | None = None
    """The first attempts of a packet log."""
    jump_rows: Rows | None = None
    """Its rows of rates and capacities."""
    recording: Recording | None = None
    """For real senders, which keep a window or nothing in place of the paper's rate."""
    timeout_name: str | None = None
    """What their protocol calls the timeout."""

    @property
    def duration(self) -> float:
        return self.end - self.start

    @cached_property
    def cycles(self) -> int:
        return self.path.cycles(self.start, self.end)

    @property
    def goodput(self) -> np.ndarray:
        return self.totals.goodput(self.duration)

    @cached_property
    def delivered(self) -> np.ndarray:
        """Each node's bytes in answered messages, with each message counted once."""
        if self.recording is None:
            return self.totals.sent - self.totals.late
        return self.recording.log.delivered(len(self.nodes))

    @property
    def hidden_error(self) -> float:
        """The share by which a change of goodput may be off because idle time hid an erratic link, so that
        every guess at it errs the same way. Real senders' intervals are set without it."""
        if self.hidden is None or self.recording is not None:
            return 0.0
        share, change = self.hidden.extent(self.path.system.capacity.lengths(self.end))
        return _HIDDEN_ERROR * share * change

    @property
    def unproven(self) -> np.ndarray:
        """The nodes of which nothing shows or says how they would back off."""
        if self.recording is None:
            return np.array(self.sources["floor"]) == "unknown"
        grows = self.path.system.senders["control"] == Control.GROWING
        return np.isinf(self.timeouts) | (grows & (not self.totals.periods[grows].any()))

    def overload(self, goodput: np.ndarray) -> float:
        """By how much the nodes' goodputs are surely more than the link can serve."""
        cost, capacity = self._costs
        slack = _FULL_LINK_SLACK if self.recording else 0.0
        return max(float(goodput @ cost) - (1 + slack) * capacity, 0.0)

    def headroom(self, goodput: np.ndarray) -> float:
        """How much more real senders could have at most. The paper's count what is still queued."""
        cost, capacity = self._costs
        spare = ((1 + _FULL_LINK_SLACK) * capacity - goodput @ cost) / cost.min()
        return max(float(spare), 0.0) if self.recording else np.inf

    @cached_property
    def _costs(self) -> tuple[np.ndarray, float]:
        """A node with a capacity of its own is taken at its fastest."""
        system, fastest = self.path.system, np.zeros(len(self.nodes))
        capacity = system.capacity.mean(self.start, self.end)
        np.maximum.at(fastest, system.extras.node_capacity.node, system.extras.node_capacity.rate)
        return np.divide(capacity, fastest, out=system.policies.cost.copy(), where=fastest > 0), capacity

    def elasticity(self, gradient: np.ndarray) -> np.ndarray:
        """Percent of total goodput per percent of each timeout."""
        with np.errstate(all="ignore"):
            return np.where(gradient == 0, 0.0, gradient * self.timeouts / abs(self.goodput.sum()))

    @property
    def timeouts(self) -> np.ndarray:
        return self.path.system.policies.timeout
