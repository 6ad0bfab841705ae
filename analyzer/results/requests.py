"""The part of each result that is about requests. A request has one attempt or more."""

from dataclasses import dataclass, field
from typing import Literal

from analyzer.results.advice import Advised, Drill, Option, Setting
from analyzer.results.base import Interval
from analyzer.support.plain import Numbers

Aside = Literal["health check", "long poll", "stream"]
Safe = Literal["yes", "no", "unsure"]
Cause = Literal["more demand", "slow server", "dead back end", "errors"]


@dataclass(frozen=True, kw_only=True)
class NodeRequests:
    """Figures of some requests. In a sampled log, counts cover the sample, and the rest all traffic."""

    count: int
    attempts: int
    timeouts: int
    """Attempts that timed out."""
    failures: int
    """Attempts that ended in an error."""
    success: float | None
    """The share of requests with an answered attempt."""
    attempts_per_request: float | None
    median: float | None
    """The median and p99 run from a request's first start to its last end, whether answered or not."""
    p99: float | None
    answered_median: float | None
    """The median latency of answered attempts."""
    cancelled: int = 0
    """Hedged attempts that were dropped because the other copy was answered first."""
    client_errors: int = 0
    """Failures that are the request's fault, such as a 403 or a 404. Retrying those does not help."""


@dataclass(frozen=True, kw_only=True)
class Endpoint(NodeRequests):
    aside: Aside | None
    """Its kind, if it is set aside from the model because it occupies no worker."""


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A period with far more unanswered requests than the rest of the log."""

    start: float
    """When its first lost request was sent, in seconds from the first row."""
    end: float
    """When its last lost request was sent."""
    clock: str | None
    """Its start in ISO 8601, if the log has dates."""
    requests: int
    """This and `unanswered` cover all traffic, even in a sample, but no endpoint that is set aside."""
    unanswered: int
    outage: bool
    """Whether half of the requests or more went unanswered, and at least ten did."""
    storm: bool
    """Whether it is an overload that did not end by itself: it lasted until demand fell or the log ended."""
    ongoing: bool
    """Whether the log ends in it."""
    cause: Cause | None
    """What seems to have set it off. None if the log starts in it."""
    backend: str | None
    """The dead back end, if that is the cause."""


@dataclass(frozen=True, kw_only=True)
class Server:
    kind: str
    """workers (a queue before them), sliced (all attempts share the processors), no_queue, or single_thread
    (a little work for each attempt in turn, with pauses)."""
    workers: int | None
    """Workers of all back ends together. None if no limit shows."""
    drops_expired: bool | None
    """Whether it skips an attempt that timed out in its queue. None if the log cannot tell."""
    cancels: bool | None
    """Whether it also stops work in progress when its client leaves."""
    queue: int | None
    """How many may wait before it rejects more. None if no limit shows."""
    backends: int
    service: float
    """The mean seconds of work for an attempt, outside slow spells."""
    slow_spells: int
    """Periods in which it was slower than chance explains."""
    slow_seconds: float
    slow_again: float | None
    """The chance that a slow attempt's retry is as slow. None if the log cannot tell."""
    locks: int
    """Periods in which some attempts stood still while others passed, as if they waited for a lock."""
    queue_timeout: float | None = None
    """It refuses an attempt that has waited this long for a worker."""
    rate_limit: float | None = None
    """It refuses attempts beyond this many a second, after a first burst."""
    cache_hits: float | None = None
    """The share of answers that look like cache hits, being far quicker than the rest. None if none do. If
    a cache is only one possibility, the other fields describe the server without it."""
    replicas_change: bool = False
    """Whether back ends came or went during the log."""
    kept_up: float | None = None
    """The most answers a second that it sustained for several timeouts. Its capacity is at least that."""


@dataclass(frozen=True, kw_only=True)
class Clients:
    """What each client does today. Its timeout is among the parameters."""

    attempts: tuple[int, ...]
    """Its limit on attempts for a request."""
    attempts_known: tuple[bool, ...]
    """If false, no request used up its attempts, so the real limit may be higher."""
    retry_wait: Numbers
    """The longest wait before a first retry."""
    retry_growth: Numbers
    """The factor from one wait to the next."""
    retry_jitter: Numbers
    """The share of a wait that jitter may take off it: 0 for none, and 1 for full jitter."""
    users: tuple[int | None, ...]
    """In a closed loop, how many users each wait for their answer. None for open demand."""
    think: Numbers
    """The mean pause between a user's requests."""


@dataclass(frozen=True)
class RequestsIpa:
    """Derivatives of the totals, per second of each node's timeout."""

    success: Numbers
    attempts_per_request: Numbers
    timeouts: Numbers
    endpoints: dict[str, Numbers] = field(default_factory=dict)
    """The same three, by each endpoint's timeout."""
    fails: str | None = None
    """Why some derivatives do not hold, if any do not. Those are then None."""


@dataclass(frozen=True)
class Headroom:
    """The load, or the pause, at which a retry storm has a 50% chance. None if none was found."""

    load: Interval | None
    """A factor on demand."""
    pause: Interval | None
    """The length of one pause of the server."""
    most_load: float
    """The highest load that was tried. The interval may stop there."""
    most_pause: float
    """The longest pause that was tried."""


@dataclass(frozen=True)
class EndpointOutcome:
    success: Interval
    p99: Interval


@dataclass(frozen=True)
class RequestsOutcome:
    """Each interval is for one rerun with the same demand."""

    success: Interval
    attempts_per_request: Interval
    p99: Interval
    storm: float
    """The chance that it ends in a storm: under half of the requests of its last eighth are answered. A
    collapse amid retries that lasts as long, and until demand falls, counts too."""
    success_per_node: Numbers
    within_deadline: Interval | None = None
    """The share of requests answered within their deadline, where there is one."""
    endpoints: dict[str, EndpointOutcome] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class RequestsAdvice:
    """The result of a quick search. `tune` searches further."""

    timeout: Numbers
    attempts: tuple[int, ...]
    deadline: Numbers
    """A request counts if it is answered within this time of its first start."""
    today: RequestsOutcome
    """What was observed, with the chance of a storm in a rerun."""
    predicted: RequestsOutcome
    keep: bool
    """Whether today's settings are as good."""
    settings: dict[str, Advised]
    drills: tuple[Drill, ...]
    options: tuple[Option, ...] = ()
    """What would help, best first, if timeouts and attempts alone leave much trouble."""


@dataclass(frozen=True, kw_only=True)
class Requests(NodeRequests):
    per_node: dict[str, NodeRequests]
    """By the node's name."""
    endpoints: dict[str, Endpoint]
    """Empty if the log names none."""
    ordinary: NodeRequests | None
    """The totals without health checks, long polls and streams. None if the log has none."""
    incidents: tuple[Incident, ...]
    dead_backends: tuple[str, ...]
    """Back ends that answered almost nothing in the whole log, while the others did."""
    sample_rate: float | None
    """The share of requests that the log kept, if it is a sample."""
    looks_sampled: bool
    """Whether the log seems to be a sample, though it states no rate."""
    safe: Safe = "unsure"
    """Never yes after an outage, or without replay. It follows the bad end of each range."""
    safe_reason: str = ""
    rate: float | None
    """New requests a second, in all traffic. A quiet end of the log is left out."""
    sized: bool
    """If false, the log gives no sizes, and each attempt counts as 1 wherever the report speaks of bytes."""
    linked_by: Literal["id", "number", "none"]
    """What joins attempts into requests. With none, each attempt is taken for a request."""
    timeouts_shown: bool
    """If false, the log cannot show timeouts, so a count of 0 says nothing."""
    source_format: str | None
    """The tool that wrote the log."""
    blind_spots: tuple[str, ...]
    """What that tool's logs cannot show."""
    server: Server | None = None
    settings: dict[str, Setting] | None = None
    """Today's settings, by endpoint or else by client."""
    clients: Clients | None = None
    ipa: RequestsIpa | None = None
    storm: float | None = None
    """The chance that a rerun at today's settings ends in a storm."""
    headroom: Headroom | None = None
    advice: RequestsAdvice | None = None

    @property
    def has_server_errors(self) -> bool:
        """Whether any attempt failed in a way that a retry could fix."""
        return self.failures > self.client_errors


@dataclass(frozen=True)
class RequestsSettings:
    """The changes that `whatif` was asked, besides timeouts and attempts. None means as recorded."""

    current_attempts: tuple[int, ...] | None
    retry_wait: Numbers | None = None
    retry_budget: float | None = None
    load: float | None = None
    hedge: Numbers | None = None
    give_up: Numbers | None = None
    """A client's limit on a request across its attempts."""
    cancel: bool | None = None
    workers: int | None = None
    """Workers of each back end."""
