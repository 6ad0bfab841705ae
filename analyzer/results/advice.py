"""Today's and the advised settings of each client, endpoint or edge, and the evidence for a change."""

from dataclasses import dataclass
from typing import Literal

from analyzer.results.base import Interval

DrillKind = Literal["log", "lost", "load", "pause", "dead"]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The timeout and retry policy of a client, an endpoint or an edge."""

    timeout: float | None
    """None if it never fired, and was not stated."""
    attempts: int
    """The limit on attempts for a request, the first included."""
    attempts_known: bool
    """If false, no request used up its attempts, so the real limit may be higher."""
    retry_timeouts: bool
    retry_errors: bool
    """With one attempt, whether a refused connection is to be tried again, as it is today."""
    retry_wait: float | None
    """The longest wait before a first retry."""
    most_retrying: int | None
    """How many requests may be in a retry at once. None if no limit shows."""
    deadline: float | None
    """The caller's own limit across its attempts."""
    hedge: float | None
    """A second attempt goes out this long after the first."""
    breaker: int | None
    """A circuit breaker opens after this many unanswered attempts in a row."""
    longest_answer: float


@dataclass(frozen=True)
class Advised:
    today: Setting
    advised: Setting
    """If `attempts_known` is false, keep today's limit on attempts: `attempts` is only a guess at it."""
    deadline: float
    """A request counts if it is answered within this time of its first start."""

    @property
    def kept(self) -> bool:
        """Whether the advice is to keep today's timeout and attempts."""
        same_attempts = self.advised.attempts == self.today.attempts or not self.advised.attempts_known
        return same_attempts and self.advised.timeout == self.today.timeout


@dataclass(frozen=True)
class TimeoutAndAttempts:
    """The advice for a client, an endpoint or an edge, in short."""

    timeout: float | None
    attempts: int


@dataclass(frozen=True, kw_only=True)
class ServerWide:
    """Settings for all ordinary requests through a proxy, and the outcome that they alone would give."""

    setting: Setting
    """Its retries leave out the methods that must not be sent twice."""
    is_whole_advice: bool
    """Whether no endpoint needs settings of its own."""
    success: Interval
    within_deadline: Interval | None
    p99: Interval
    storm: float


@dataclass(frozen=True)
class ConfigPart:
    """Lines for one place in a config that exists."""

    names: tuple[str, ...]
    """The endpoints, clients or edges that they are for. Empty if they are for all."""
    place: str
    """Where they go, in words."""
    text: str


@dataclass(frozen=True)
class Drill:
    """A stress test: how today's settings and the advice do on the recorded traffic, with a fault added."""

    kind: DrillKind
    """The fault: none (log), attempts lost, more load, a pause of the server, or a dead replica."""
    size: float
    """The share lost, the factor on load, or the seconds of the pause. A dead replica refuses connections for
    an eighth of the run or, if it is the only one, for this many seconds."""
    today: float
    """The share answered within the deadline, with today's settings."""
    advised: float
    """The same with the advice."""
    today_storm: float
    """The chance of a retry storm, with today's settings."""
    advised_storm: float
    """The same with the advice."""


@dataclass(frozen=True)
class Option:
    """A change on top of the advice that does better than timeouts and attempts alone."""

    kind: Literal["budget", "retry", "cancel", "hedge", "workers"]
    """retry is one more attempt, within a budget."""
    name: str | None
    """The service, if it is for one."""
    value: float | dict[str, float]
    """By kind: the budget as a share of requests, 1 for cancel, the hedge's delay by name, or the workers of
    each replica."""
    gain: float
    """The rise in the share answered within the deadline, on the drill where it is largest."""
    drill: DrillKind
    """That drill."""
