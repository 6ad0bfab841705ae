"""What an audit keeps for predictions."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from analyzer.results.audit import TimerAudit
from analyzer.tcp.competition import Competition
from analyzer.tcp.exchanges import Dialogue
from analyzer.tcp.runs import Firings

LINUX_MIN_TIMEOUT = 0.2
WINDOWS_MIN_TIMEOUTS = (0.02, 0.3)
"""What its MinRtoMs accepts."""
ACK_DELAYS = (0.044, 0.2)
"""For how long receivers hold back the ACK of a lone packet: Linux with a tick of its clock, and others."""


class Silences(NamedTuple):
    """The longest waits for an ACK that no timeout cut short."""

    flow: np.ndarray
    end: np.ndarray
    length: np.ndarray
    trip: np.ndarray
    margin: np.ndarray
    size: np.ndarray
    lone: np.ndarray
    may_probe: np.ndarray

    def take(self, which: np.ndarray) -> "Silences":
        return Silences(*(column[which] for column in self))


@dataclass(frozen=True, kw_only=True)
class TcpEvidence:
    minimum: float
    """The senders' minimum timeout: stated, shown by their timers, or assumed."""
    firings: Firings
    exchange: np.ndarray
    """For each firing, the exchange that it held up if something was lost, or -1."""
    collided: np.ndarray
    """For each firing, whether its run lost to other senders' resends, which rules out an outage."""
    luck: float
    """The share of timeouts in a row that the ordinary rate of loss explains."""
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
    additive: bool
    """Whether the minimum is added to the round trip, as on Linux, and not a floor under the timer."""
    node: np.ndarray
    """Per flow, as are the next four."""
    delivered: np.ndarray
    busy: np.ndarray
    """Seconds with data in flight."""
    bulk: np.ndarray
    """Whether it sends for as long as it may. The others have a set amount to send."""
    hidden: np.ndarray
    """Whether the capture misses its ACKs, or lies too far from it to see its losses."""
    hidden_share: float
    """Of the bytes sent."""
    competition: Competition


@dataclass(frozen=True, kw_only=True)
class TcpAudit(TimerAudit):
    evidence: TcpEvidence = field(repr=False, compare=False)
