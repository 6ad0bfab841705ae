"""The flow model as fitted to a trace: its path, what was counted, and how well its assumptions held."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from analyzer.common.tally import NodeTotals
from analyzer.common.timeline import FirstAttempts, RoundTripTimeline
from analyzer.flow.fit.censoring import Censoring
from analyzer.flow.fit.cross_traffic import CrossTraffic
from analyzer.flow.model.path import FlowPath
from analyzer.flow.model.senders import Control
from analyzer.flow.model.system import PacketSettings
from analyzer.flow.senders.path import WIDE_STEP, SenderPath
from analyzer.trace.attempts import Attempts
from analyzer.trace.rows import Rows

CHUNK_PACKETS = 256
"""Timeouts are also counted in chunks of so many packets, to show where in a long log they are."""
_CENSORING_ERROR = 1.5
"""This times the censored share of the time, times the change of capacity across a gap, covered the error of
the slope on random erratic links."""
_FULL_LINK_SLACK = 0.1
"""Windows can keep a link full with no timeout. Their goodput then passes its capacity by what is in flight
at the end, and by the error in reading it."""


@dataclass(frozen=True)
class Diagnostics:
    """Measures of the distance between the trace and the model. Most are 0 or empty at best."""

    reordering: float = 0.0
    """The share of all waiting that was spent after a later packet had been answered."""
    loss_share: float = 0.0
    """The share of timeout periods opened by a packet that later ones overtook, and that met no full
    buffer."""
    unexplained_losses: float = 0.0
    """The share of the packets that timed out which were lost, though they met no full buffer."""
    cross_traffic: CrossTraffic = field(default_factory=CrossTraffic)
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
    backoff_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, how far its back-off factor could be from the fitted one."""
    ramp_error: np.ndarray = field(default_factory=lambda: np.empty(0))
    """For each node, the standard error of its ramp, as a share of it."""
    minimum_unreached: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    """For each node, whether its adaptive timer never came down to its minimum, which is then an upper
    bound."""
    rate_in_timeouts: float = 1.0
    """The nodes' mean rate in timeout periods, over that outside them. No policy is assumed."""
    mismatch: float = 0.0
    """For a fluid log, how far the round trip is from the timeout at a logged crossing, as a share of it."""


@dataclass(frozen=True)
class Unknowns:
    """What a packet log leaves open, and other timeouts may bring out."""

    least_buffer: float | None = None
    """If no buffer showed, the smallest that there may be."""
    may_drop_expired: bool = False
    may_adapt: bool = False
    """Whether the timers could be adaptive ones that never left their floor."""
    least_window: np.ndarray | None = None
    """If nodes that seem to have no window could have one that seldom fills, the smallest it may be."""


@dataclass(frozen=True)
class FlowFit:
    name: str
    nodes: tuple[str, ...]
    origin: float
    """The time of the trace's first row."""
    start: float
    end: float
    path: FlowPath
    sources: dict[str, tuple[str, ...]]
    totals: NodeTotals
    timeline: RoundTripTimeline
    diagnostics: Diagnostics
    skipped: dict[str, int]
    warnings: tuple[str, ...]
    packets: PacketSettings | None = None
    censoring: Censoring | None = None
    opening: FirstAttempts | None = None
    unknowns: Unknowns = Unknowns()
    deadlines_derived: bool = False
    """Whether the log has no timeout rows, so that packets were timed out by the given timeouts."""
    sample: Attempts | None = None
    """The first attempts of a packet log."""
    jump_rows: Rows | None = None
    """A packet log's rows of rates, demands and capacities."""
    chunks: tuple[np.ndarray, np.ndarray] | None = None
    """For each `CHUNK_PACKETS` of a packet log, when the first was sent and how many timed out."""
    sender_path: SenderPath | None = None
    """The path of real senders, which keep a window or nothing in place of the paper's rate. Else None."""
    timeout_name: str | None = None
    """What their protocol calls the timeout."""

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def packet_count(self) -> int:
        return 0 if self.totals.transmissions is None else int(self.totals.transmissions.sum())

    @cached_property
    def cycles(self) -> int:
        return self.path.cycles(self.start, self.end)

    @property
    def goodput(self) -> np.ndarray:
        return self.totals.goodput(self.duration)

    @cached_property
    def delivered(self) -> np.ndarray:
        """Each node's bytes in answered messages, with each message counted once."""
        if self.sender_path is None:
            return self.totals.sent - self.totals.late
        return self.sender_path.log.delivered(len(self.nodes))

    @property
    def censoring_error(self) -> float:
        """The share by which a change of goodput may be off because idle time hid an erratic link. Every
        guess at the capacity can then err the same way. Real senders' intervals are set without it."""
        if self.censoring is None or self.sender_path is not None:
            return 0.0
        share, change = self.censoring.extent(self.path.system.capacity.lengths(self.end))
        return _CENSORING_ERROR * share * change

    @property
    def collapse_slope(self) -> float:
        """How much steeper the slope by a factor on all timeouts may be, for senders without a window.

        Their resends feed on each other, so a step of `WIDE_STEP` may save all of them, although the slope at
        today's timeouts is slight. Only the packets that were lost at random would still time out.
        """
        if self.sender_path is None or self.packets is None:
            return 0.0
        windowless = self.path.system.senders["control"] == Control.NONE
        avoidable = (self.totals.late - self.packets.loss * self.totals.sent) @ windowless
        return max(float(avoidable), 0.0) / self.duration / WIDE_STEP

    @property
    def backoff_unknown(self) -> np.ndarray:
        """For each node, whether nothing shows or says how it would back off."""
        if self.sender_path is None:
            return np.array(self.sources["floor"]) == "unknown"
        grows = self.path.system.senders["control"] == Control.GROWING
        return np.isinf(self.timeouts) | (grows & (not self.totals.periods[grows].any()))

    def overload(self, goodput: np.ndarray) -> float:
        """Return the bytes/s by which these goodputs are surely more than the link can serve."""
        cost, capacity = self._costs
        slack = _FULL_LINK_SLACK if self.sender_path else 0.0
        return max(float(goodput @ cost) - (1 + slack) * capacity, 0.0)

    def headroom(self, goodput: np.ndarray) -> float:
        """Return how many more bytes/s real senders could have at most. The paper's senders have no such
        bound, since their goodput counts what is still queued."""
        cost, capacity = self._costs
        spare = ((1 + _FULL_LINK_SLACK) * capacity - goodput @ cost) / cost.min()
        return max(float(spare), 0.0) if self.sender_path else np.inf

    @cached_property
    def _costs(self) -> tuple[np.ndarray, float]:
        """Each node's cost, and the link's mean capacity. A node with a capacity of its own is taken at its
        fastest."""
        system = self.path.system
        fastest = np.zeros(len(self.nodes))
        capacity = system.capacity.mean(self.start, self.end)
        np.maximum.at(fastest, system.extras.node_capacity.node, system.extras.node_capacity.rate)
        return np.divide(capacity, fastest, out=system.policies.cost.copy(), where=fastest > 0), capacity

    def elasticity(self, gradient: np.ndarray) -> np.ndarray:
        """Return a gradient as percent of total goodput per percent of each timeout."""
        with np.errstate(all="ignore"):
            return np.where(gradient == 0, 0.0, gradient * self.timeouts / abs(self.goodput.sum()))

    @property
    def timeouts(self) -> np.ndarray:
        return self.path.system.policies.timeout
