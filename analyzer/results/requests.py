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
    """In a sampled log the counts are of rows, and the rest is of the whole traffic."""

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
    """From a request's first start to its last end, over all requests, as is p99."""
    p99: float | None
    answered_median: float | None
    """Of answered attempts."""
    cancelled: int = 0
    """Hedged attempts that lost to their twin."""
    client_errors: int = 0
    """The failures that the request itself brought on, such as a 403 or a 404. No retry mends those."""


@dataclass(frozen=True, kw_only=True)
class Endpoint(NodeRequests):
    aside: Aside | None
    """What it is, if it takes no worker."""


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A stretch with far more unanswered requests than the rest of the log."""

    start: float
    """Seconds from the first row, as is end. They are when its first and last lost request were opened."""
    end: float
    clock: str | None
    """Its start in ISO 8601, if the log has dates."""
    requests: int
    """Of the whole traffic, as is unanswered. Endpoints that are set aside do not count."""
    unanswered: int
    outage: bool
    """Whether half of the requests or more went unanswered, in a stretch that lost ten or more."""
    storm: bool
    """Whether it is an overload that did not end by itself: it lasted until demand fell or the log ended."""
    ongoing: bool
    """Whether the log ends in it."""
    cause: Cause | None
    """What seems to have set it off. None if the log starts in it."""
    backend: str | None
    """The dead one."""


@dataclass(frozen=True, kw_only=True)
class Server:
    kind: str
    """workers (a queue before them), sliced (all attempts share the processors), no_queue, or single_thread
    (a little work for each attempt in turn, with pauses)."""
    workers: int | None
    """Over all back ends. None if no limit shows."""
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
    """Stretches in which it was slower than chance explains."""
    slow_seconds: float
    slow_again: float | None
    """The chance that a slow attempt's retry is as slow. None if the log cannot tell."""
    locks: int
    """Stretches in which some attempts stood still, as for a lock, while others passed."""
    queue_timeout: float | None = None
    """It refuses an attempt that has waited so long for a worker."""
    rate_limit: float | None = None
    """It refuses attempts beyond so many a second, after a first burst."""
    cache_hits: float | None = None
    """The share of answers that are quick beside slow ones, as a cache's hits are. None if there is no sign
    of one. If the log leaves a cache open, the other fields are of the server without it."""
    replicas_change: bool = False
    """Whether back ends came or went during the log."""
    kept_up: float | None = None
    """The most answers a second that it gave for some timeouts' time. Its limit is at least that."""


@dataclass(frozen=True, kw_only=True)
class Clients:
    """What each client does today. Its timeout is among the parameters."""

    attempts: tuple[int, ...]
    """The most that it makes at a request."""
    attempts_known: tuple[bool, ...]
    """If false, no request ran out of attempts, so it may allow more."""
    retry_wait: Numbers
    """The longest wait before a first retry."""
    retry_growth: Numbers
    """Each wait over the one before."""
    retry_jitter: Numbers
    """The share of a wait that chance may take off it: 0 for none, and 1 for full jitter."""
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
    """Why some or all do not hold, if so. Those are then None."""


@dataclass(frozen=True)
class Headroom:
    """What would give a storm an even chance. None if nothing that was tried does."""

    load: Interval | None
    """A factor on demand."""
    pause: Interval | None
    """The length of one pause of the server."""
    most_load: float
    """The greatest that was tried, as is most_pause. An interval may stop there."""
    most_pause: float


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
    """A request counts if it is answered within this of its first start."""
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
    """Those that answered almost nothing in the whole log, while the others did."""
    sample_rate: float | None
    """The share of requests that the log kept, if it is a sample."""
    looks_sampled: bool
    """Whether it seems to be one, and gives no rate."""
    safe: Safe = "unsure"
    """Never yes after an outage, or without replay. It follows the bad end of each range."""
    safe_reason: str = ""
    rate: float | None
    """Requests opened in a second, in the whole traffic and without a quiet end."""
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
    """Today's, by endpoint or else by client."""
    clients: Clients | None = None
    ipa: RequestsIpa | None = None
    storm: float | None = None
    """The chance that a rerun at today's settings ends in a storm."""
    headroom: Headroom | None = None
    advice: RequestsAdvice | None = None

    @property
    def has_server_errors(self) -> bool:
        """Whether any attempt failed in a way that a retry could mend."""
        return self.failures > self.client_errors


@dataclass(frozen=True)
class RequestsSettings:
    """What a prediction is for, besides its timeouts and attempts. None is as it was recorded."""

    current_attempts: tuple[int, ...] | None
    retry_wait: Numbers | None = None
    retry_budget: float | None = None
    load: float | None = None
    deadline: Numbers | None = None
    """A request counts if it is answered within this of its first start."""
    hedge: Numbers | None = None
    give_up: Numbers | None = None
    """A client's limit on a request across its attempts."""
    cancel: bool | None = None
    workers: int | None = None
    """Of each back end."""
