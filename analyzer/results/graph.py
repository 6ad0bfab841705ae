"""The part of each result that is about a call graph. An edge is named `CALLER:CALLEE`."""

from dataclasses import dataclass
from typing import Literal

from analyzer.results.base import Interval, Verdict


@dataclass(frozen=True, kw_only=True)
class EndToEnd:
    """Of the requests that start traces. In a sample, the counts are of what was kept."""

    count: int
    attempts: int
    """That the entry itself made, as are timeouts and failures."""
    timeouts: int
    failures: int
    client_errors: int = 0
    """The requests that ended in one, such as a 403 or a 404."""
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
    """Of each replica. None if no limit shows."""
    cancels: bool | None
    """Whether it stops work once its caller has left. None if the traces cannot tell."""
    inherits_deadline: bool
    """Whether its calls end when its caller's timer does."""
    has_spans: bool
    """If false, it is known only from its callers."""
    busy: float | None = None
    """The mean share of its workers that were held."""
    slow_spells: int = 0
    slow_seconds: float = 0.0
    cache_hits: float | None = None
    """The share of its answers that are quick beside slow ones, as a cache's hits are. None if none are."""
    verdict: Verdict | None = None
    """Whether replays give back what its callers saw."""


@dataclass(frozen=True, kw_only=True)
class Edge:
    caller: str
    callee: str
    calls: int
    """Without retries."""
    attempts: int
    timeouts: int
    failures: int
    client_errors: int = 0
    """Those of the failures that the request itself brought on."""
    cancelled: int
    """Attempts that were dropped as the caller's own caller left, or as a twin was answered."""
    hidden: int
    """Retries that had no client span of their own."""
    success: float | None
    """The share of calls that were answered."""
    median: float | None
    """Of calls, as is p99."""
    p99: float | None
    longest: float
    """Of attempts."""
    timeout: float | None
    """None if none is stated, and none fired."""
    most_attempts: int
    attempts_known: bool
    """If false, no call ran out of attempts, so more may be allowed."""
    retry_wait: float | None
    """The longest before a first retry."""
    optional: bool | None
    """Whether the caller answers without it. None if no call was lost."""


@dataclass(frozen=True, kw_only=True)
class EdgeIpa:
    """Derivatives of the totals, per second of the edge's timeout."""

    success: float
    latency: float
    """Of the mean, along the recorded path."""
    timeouts: float
    """On all edges."""


@dataclass(frozen=True)
class GraphFinding:
    kind: Literal[
        "outer_timeout_too_short", "retries_multiply", "dead_work", "timeout_never_binds", "no_timeout"
    ]
    edges: tuple[str, ...]
    cost: float
    """As it was measured."""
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
    """That it is for, as is most_attempts."""
    most_attempts: int


@dataclass(frozen=True, kw_only=True)
class GraphOutcome:
    """End to end. Each interval is for one rerun with the same demand."""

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
    """What they leave out, if anything."""
    incident_edges: tuple[str | None, ...]
    """For the first of `requests.incidents`, which are end to end: the edge on which the trouble began."""
    findings: tuple[GraphFinding, ...]
    repairs: dict[str, int]
    """How many spans each step of repair touched."""
    storm_starts: str | None = None
    """The service that falls behind first when the load rises."""
    today: GraphOutcome | None = None
    """What was observed, as `requests.advice` has it for the calls of all edges."""
    advised: GraphOutcome | None = None

    def unlimited(self) -> list[str]:
        """The services that call no other, and never showed a limit. Headroom says nothing of them."""
        callers = {edge.caller for edge in self.edges.values()}
        innermost = (edge.callee for edge in self.edges.values() if edge.callee not in callers)
        return [name for name in dict.fromkeys(innermost) if self.services[name].workers is None]
