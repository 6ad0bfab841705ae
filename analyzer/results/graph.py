"""The part of each result that is about a call graph. An edge is named `CALLER:CALLEE`."""

from dataclasses import dataclass
from typing import Literal

from analyzer.results.base import Interval, Verdict


@dataclass(frozen=True, kw_only=True)
class EndToEnd:
    """Figures of the requests that start traces. In a sample, the counts cover only what was kept."""

    count: int
    attempts: int
    """Attempts, timeouts and failures count only what the entry itself sent."""
    timeouts: int
    failures: int
    client_errors: int = 0
    """Requests that ended in a client error, such as a 403 or a 404."""
    success: float | None
    median: float | None
    p99: float | None


@dataclass(frozen=True, kw_only=True)
class Entry(EndToEnd):
    """An operation that starts traces."""

    service: str


@dataclass(frozen=True, kw_only=True)
class Service:
    replicas: int
    workers: int | None = None
    """Workers of each replica. None if no limit shows."""
    cancels: bool | None
    """Whether it stops work once its caller has left. None if the traces cannot tell."""
    inherits_deadline: bool
    """Whether its calls end when its caller's timer does."""
    has_spans: bool
    """If false, it is known only from its callers."""
    busy: float | None = None
    """The mean share of its workers that were busy."""
    slow_spells: int = 0
    slow_seconds: float = 0.0
    cache_hits: float | None = None
    """The share of its answers that look like cache hits, being far quicker. None if none do."""
    verdict: Verdict | None = None
    """Whether replays reproduce what its callers saw."""


@dataclass(frozen=True, kw_only=True)
class Edge:
    caller: str
    callee: str
    calls: int
    """Calls, not counting their retries."""
    attempts: int
    timeouts: int
    failures: int
    client_errors: int = 0
    """Failures that are the request's fault, such as a 403 or a 404."""
    cancelled: int
    """Attempts that were dropped because the caller's caller left, or because a hedged copy was answered."""
    hidden: int
    """Retries that had no client span of their own."""
    success: float | None
    """The share of calls that were answered."""
    median: float | None
    """The median and p99 are of whole calls, with their retries."""
    p99: float | None
    longest: float
    """The time of the longest attempt."""
    timeout: float | None
    """None if none is stated, and none fired."""
    most_attempts: int
    attempts_known: bool
    """If false, no call used up its attempts, so the real limit may be higher."""
    retry_wait: float | None
    """The longest wait before a first retry."""
    optional: bool | None
    """Whether the caller answers without it. None if no call was lost."""


@dataclass(frozen=True, kw_only=True)
class EdgeIpa:
    """Derivatives of the totals, per second of the edge's timeout."""

    success: float
    latency: float
    """The derivative of the mean latency, along the recorded path."""
    timeouts: float
    """The derivative of the number of timeouts on all edges."""


@dataclass(frozen=True)
class GraphFinding:
    kind: Literal[
        "outer_timeout_too_short", "retries_multiply", "dead_work", "timeout_never_binds", "no_timeout"
    ]
    edges: tuple[str, ...]
    cost: float
    """The measured cost, in `unit`."""
    unit: Literal["attempts", "seconds"]
    text: str


@dataclass(frozen=True)
class EntryOutcome:
    success: Interval
    p99: Interval


@dataclass(frozen=True)
class EdgeOutcome:
    attempts: Interval
    timeouts: Interval
    success: Interval
    """The share of calls that were answered."""
    timeout: float | None
    """This and `most_attempts` are the settings that give this outcome."""
    most_attempts: int


@dataclass(frozen=True, kw_only=True)
class GraphOutcome:
    """The outcome end to end. Each interval is for one rerun with the same demand."""

    success: Interval
    p99: Interval
    storm: float
    within_deadline: Interval | None = None
    entries: dict[str, EntryOutcome]
    edges: dict[str, EdgeOutcome]


@dataclass(frozen=True, kw_only=True)
class CallGraph(EndToEnd):
    entries: dict[str, Entry]
    services: dict[str, Service]
    edges: dict[str, Edge]
    ipa: dict[str, EdgeIpa] | None = None
    """The edges whose timeout matters most come first."""
    ipa_doubt: str | None = None
    """What those derivatives leave out, if anything."""
    incident_edges: tuple[str | None, ...]
    """The edge on which each of `requests.incidents` began. Only the first incidents may have an entry."""
    findings: tuple[GraphFinding, ...]
    repairs: dict[str, int]
    """How many spans each step of repair touched."""
    storm_starts: str | None = None
    """The service that falls behind first when the load rises."""
    today: GraphOutcome | None = None
    """What was observed, as `requests.advice` has it for the calls of all edges."""
    advised: GraphOutcome | None = None

    def unlimited(self) -> list[str]:
        """Return the services that call no other and never showed a limit. Headroom does not cover them."""
        callers = {edge.caller for edge in self.edges.values()}
        leaves = (edge.callee for edge in self.edges.values() if edge.callee not in callers)
        return [name for name in dict.fromkeys(leaves) if self.services[name].workers is None]
