"""One sending of a message, and what the two ways of matching answers to them have in common."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

from analyzer.importers.capture.udp.datagrams import Datagram, Ends
from analyzer.importers.capture.udp.description import Message
from analyzer.trace.metadata import Metadata


@dataclass(slots=True, eq=False)
class UdpAttempt:
    sent: float
    ends: Ends
    """Its target is the server that answered, if it went to several at once."""
    message: Message
    ended: float = inf
    """When its answer or error came, in time or not."""
    fired: float = inf
    """When its timer fired."""
    failed: bool = False
    answer_fragmented: bool = False
    answer_refused: bool = False
    """Its client had closed the socket when the answer came."""
    fast: bool = False
    """It was sent before the timer fired, because of an answer to another message."""
    previous: "UdpAttempt | None" = None
    next: "UdpAttempt | None" = None
    rank: int = 0
    """How many attempts of its request came before it."""

    def follow(self, earlier: "UdpAttempt") -> None:
        """Make this a resend of the earlier attempt."""
        self.previous = earlier
        earlier.next = self

    def answered_by(self, time: float) -> bool:
        return self.ended <= time and not self.failed


class Matcher(ABC):
    """Makes attempts of messages, which it is given in time order."""

    def __init__(self) -> None:
        self.attempts: list[UdpAttempt] = []
        self.skipped: Counter[str] = Counter()
        self.duplicates = 0
        """Messages that were captured twice."""
        self.unmatched_answers = 0
        """Answers to nothing in the capture."""

    @abstractmethod
    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        """Take the next message. `time` is in seconds after the first request."""

    @abstractmethod
    def finish(self, end: float) -> None:
        """Settle what needs the whole capture, which ends at `end`: links, answers and timers."""

    @abstractmethod
    def metadata(self, attempts: Sequence[UdpAttempt]) -> Metadata:
        """Return the metadata for a trace of these attempts."""

    @abstractmethod
    def warnings(self, attempts: Sequence[UdpAttempt]) -> Iterator[str]:
        """Yield the warnings for a trace of these attempts."""
