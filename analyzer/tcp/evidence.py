"""What an audit keeps for derivatives and predictions."""

from dataclasses import dataclass, field

import numpy as np

from analyzer.common.arrays import ratio
from analyzer.results.audit import TimerAudit
from analyzer.support.plain import Numbers
from analyzer.tcp.competition import Competition
from analyzer.tcp.exchanges import ExchangeTable
from analyzer.tcp.firings import AckWaits, Firings
from analyzer.tcp.minimum import MinTimeouts
from analyzer.tcp.outages import Outages
from analyzer.tcp.timers import MinimumChange
from analyzer.tcp.trap import DelayedAckTrap


@dataclass(frozen=True, kw_only=True)
class TcpEvidence:
    duration: float
    minimum: MinTimeouts
    firings: Firings
    delayed_exchange: np.ndarray
    """For each firing, the exchange that it held up if something was lost, or `MISSING`."""
    outages: Outages
    trap: DelayedAckTrap
    competition: Competition
    ack_waits: AckWaits
    ack_withheld: np.ndarray
    """For each of those waits, whether the data had arrived, so that any resend would have drawn the ACK."""
    exchanges: ExchangeTable
    closed_loop_share: float
    """How much of a slow exchange's delay passes on to the client's next request."""
    peer_wait: float
    """Seconds spent waiting for the timers of the other ends."""
    guessed_resends: int
    """How many resends may have been either a probe or a timeout."""
    has_payload: bool
    sends_probes: bool
    linear_backoff: bool
    """Whether the first timeouts in a row leave the timer as it is, and do not double it."""
    unobserved_share: float
    """The share of the bytes sent that comes from `unobserved` flows."""

    # The rest have an entry for each flow.
    node: np.ndarray
    delivered: np.ndarray
    mean_rtt: np.ndarray
    min_rtt: np.ndarray
    fast_retransmits: np.ndarray
    busy: np.ndarray
    """Seconds with data in flight."""
    bulk: np.ndarray
    """Whether it sends all that the network lets it."""
    unobserved: np.ndarray
    """Whether the capture misses its ACKs, or lies too far from it to see its losses."""

    @property
    def flow_count(self) -> int:
        return len(self.node)

    @property
    def rate(self) -> np.ndarray:
        """The bytes that each flow delivers in a second while it has data in flight."""
        return np.asarray(np.nan_to_num(ratio(self.delivered, self.busy)))

    @property
    def closed_loop(self) -> np.ndarray:
        """Which flows belong to a connection on which a client asks again and again."""
        return self.exchanges.closed_loop(self.flow_count)

    @property
    def fixed_demand(self) -> np.ndarray:
        """Which flows are taken to have a set amount to send, whatever their timers do."""
        return np.asarray(~self.bulk & ~self.closed_loop)

    @property
    def blocking(self) -> np.ndarray:
        """For how long each firing kept its flow from sending, as a multiple of its timer."""
        return np.asarray(self.firings.loss_chance + self.trap.blocking)

    def per_flow(self, amounts: np.ndarray) -> np.ndarray:
        """Return each flow's sum of amounts that are given for each firing."""
        return np.bincount(self.firings.flow, amounts, self.flow_count).astype(float)

    def change_to(self, minimums: np.ndarray) -> MinimumChange:
        """Return the change from today's minimums to these, which has one for each flow."""
        return MinimumChange(self.minimum.seconds, minimums, self.minimum.additive)


@dataclass(frozen=True, kw_only=True)
class TcpAudit(TimerAudit):
    min_timeout: Numbers = field(repr=False)
    """Each node's minimum timeout. `current_min_timeout` is that of most bytes."""
    evidence: TcpEvidence = field(repr=False, compare=False)
