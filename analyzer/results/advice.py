"""Settings of requests by name, and what speaks for a change. A name is a client's, an endpoint's or an
edge's."""

from dataclasses import dataclass
from typing import Literal

from analyzer.results.base import Interval

DrillKind = Literal["log", "lost", "load", "pause", "dead"]


@dataclass(frozen=True, kw_only=True)
class Setting:
    timeout: float | None
    """None if it never fired, and was not stated."""
    attempts: int
    """The most at a request, the first included."""
    attempts_known: bool
    """If false, no request ran out of attempts, so it may allow more."""
    retry_timeouts: bool
    retry_errors: bool
    """With one attempt, whether a refused connection is to be tried again, as it is today."""
    retry_wait: float | None
    """The longest before a first retry."""
    most_retrying: int | None
    """How many requests may be in a retry at once. None if no limit shows."""
    deadline: float | None
    """The caller's own limit across its attempts."""
    hedge: float | None
    """A second attempt goes out so long after the first."""
    breaker: int | None
    """A circuit breaker opens after so many unanswered attempts in a row."""
    longest_answer: float


@dataclass(frozen=True)
class Advised:
    today: Setting
    advised: Setting
    """If its attempts are not known, today's are to be kept, and these are the likeliest."""
    deadline: float
    """A request counts if it is answered within this of its first start."""

    @property
    def kept(self) -> bool:
        same = self.advised.attempts == self.today.attempts or not self.advised.attempts_known
        return same and self.advised.timeout == self.today.timeout


@dataclass(frozen=True, kw_only=True)
class ServerWide:
    """Settings for all requests of a proxy's server, backend or virtual host, and what they alone give."""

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
    """How today's settings and the advice fare, on the log's own trouble or with more."""

    kind: DrillKind
    """log, or on top of it: attempts lost, more load, a pause, or a dead replica."""
    size: float
    """The share lost, the factor on load, or the seconds of the pause. A dead replica refuses connections for
    an eighth of the run or, if it is the only one, for so many seconds."""
    today: float
    """The share answered within the deadline, as is advised."""
    advised: float
    today_storm: float
    """The chance of a storm, as is advised_storm."""
    advised_storm: float


@dataclass(frozen=True)
class Option:
    """A change on top of the advice that does better than timeouts and attempts alone."""

    kind: Literal["budget", "retry", "cancel", "hedge", "workers"]
    """retry is one more attempt, within a budget."""
    name: str | None
    """The service, if it is for one."""
    value: float | dict[str, float]
    """Retries as a share of requests, 1 to cancel, each name's delay of a hedge, or each replica's
    workers."""
    gain: float
    """In the share answered within the deadline, on the trial where it gains most."""
    drill: DrillKind
    """That trial."""
