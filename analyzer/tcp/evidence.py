"""What an audit keeps for predictions."""

from dataclasses import dataclass, field

import numpy as np

from analyzer.results.audit import TimerAudit
from analyzer.support.plain import Numbers
from analyzer.tcp.competition import Competition
from analyzer.tcp.exchanges import Dialogue
from analyzer.tcp.minimum import Minimum
from analyzer.tcp.outages import Outages
from analyzer.tcp.runs import Firings, Silences
from analyzer.tcp.timers import Change
from analyzer.tcp.trap import Trap


@dataclass(frozen=True, kw_only=True)
class TcpEvidence:
    minimum: Minimum
    firings: Firings
    exchange: np.ndarray
    """For each firing, the exchange that it held up if something was lost, or -1."""
    outages: Outages
    silences: Silences
    ack_withheld: np.ndarray
    """For each silence, whether the data had arrived, so that any resend would have drawn the ACK."""
    dialogue: Dialogue
    closure: float
    """See `Dialogue.closure`."""
    peer_wait: float
    guessed: int
    """Resends that may have been either a probe or a timeout."""
    sends: bool
    """Whether any flow has payload."""
    probes: bool
    """Whether the senders send loss probes."""
    linear: bool
    """Whether their first timeouts in a row do not double the timer."""
    trap: Trap
    demand_noise: float
    """By what share the number of exchanges differs by chance between two runs: one standard deviation."""
    node: np.ndarray
    """Per flow, as are the others below."""
    delivered: np.ndarray
    trip: np.ndarray
    """The mean round trip."""
    least_trip: np.ndarray
    losses: np.ndarray
    """Segments that were resent with no timeout."""
    busy: np.ndarray
    """Seconds with data in flight."""
    bulk: np.ndarray
    """Whether it sends for as long as it may. The others have a set amount to send."""
    hidden: np.ndarray
    """Whether the capture misses its ACKs, or lies too far from it to see its losses."""
    hidden_share: float
    """Of the bytes sent."""
    competition: Competition

    @property
    def idle(self) -> np.ndarray:
        """For each firing, for how many times its timer it kept its flow from sending."""
        return np.asarray(self.firings.lost + self.trap.held)

    @property
    def finite(self) -> np.ndarray:
        """Which flows are taken to have a set amount to send: they are not bulk, and do not ask on and on."""
        return np.asarray(~self.bulk & ~self.dialogue.loops(len(self.bulk)))

    def per_flow(self, amounts: np.ndarray) -> np.ndarray:
        """Sums what is given for each firing."""
        return np.bincount(self.firings.flow, amounts, len(self.node)).astype(float)

    def change(self, minimums: np.ndarray) -> Change:
        """To these minimums, one for each flow."""
        return Change(self.minimum.seconds, minimums, self.minimum.additive)


@dataclass(frozen=True, kw_only=True)
class TcpAudit(TimerAudit):
    min_timeout: Numbers = field(repr=False)
    """Each node's minimum timeout. `current_min_timeout` is that of most bytes."""
    evidence: TcpEvidence = field(repr=False, compare=False)
