"""What an audit keeps for predictions."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from analyzer.results.audit import TimerAudit
from analyzer.tcp.competition import Competition

LINUX_MIN_TIMEOUT = 0.2


class Timeouts(NamedTuple):
    """A TCP trace's timeouts. A *run* is those in a row for the same data that are of one kind."""

    flow: np.ndarray
    kind: np.ndarray
    fired: np.ndarray
    timer: np.ndarray
    base: np.ndarray
    """The timer before back-off."""
    previous: np.ndarray
    """The timer that fired just before it for the same data, or NaN."""
    bytes: np.ndarray
    run: np.ndarray
    """The index of the first timeout of its run."""
    elapsed: np.ndarray
    """Seconds from the start of the run's first timer until this one fired."""
    silence: np.ndarray
    """Seconds from the same start until the ACK, if the attempt got one."""
    trip: np.ndarray
    """The flow's smoothed round trip, and its mean deviation, before the first of these timeouts."""
    deviation: np.ndarray


class Silences(NamedTuple):
    """The longest waits for an ACK that no timer cut short."""

    flow: np.ndarray
    length: np.ndarray
    trip: np.ndarray
    deviation: np.ndarray
    size: np.ndarray


@dataclass(frozen=True, kw_only=True)
class TcpEvidence:
    timeouts: Timeouts
    silences: Silences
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
