"""The results of `whatif` and `tune`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from analyzer.results.advice import (
    Advised,
    ConfigPart,
    Drill,
    Option,
    ServerWide,
    Setting,
    TimeoutAndAttempts,
)
from analyzer.results.base import Interval, ModelName, Report, Verdict, node_frame
from analyzer.results.exchanges import Exchanges
from analyzer.results.graph import CallGraph, GraphOutcome
from analyzer.results.requests import Requests, RequestsOutcome, RequestsSettings
from analyzer.support.plain import Numbers

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Outcome:
    """What happens in a run as long as the trace."""

    goodput: float
    low: float
    high: float
    per_node: Numbers
    share: Numbers
    timeouts: int
    """Timers that fired. In a fluid log, timeout periods."""
    delivered_bytes: int
    """Bytes of the messages that were answered, each counted once. Some senders ignore late answers."""
    exchanges: Exchanges | None = None
    requests: RequestsOutcome | None = None
    graph: GraphOutcome | None = None


@dataclass(frozen=True)
class SweepPoint:
    scale: float
    """The factor on the timeouts, or on TCP's minimum timeout."""
    predicted: Outcome


@dataclass(frozen=True)
class _Prediction(Report):
    file: str
    model: ModelName | None
    nodes: tuple[str, ...]
    method: str
    """"replay" of the model, or the timer "audit"."""
    current_timeout: Numbers
    timeout: Numbers
    current_min_timeout: float | None
    """TCP's minimum timeout while the trace was recorded."""
    min_timeout: float | None
    """The minimum timeout that the audit's prediction is for."""
    observed: Outcome
    predicted: Outcome | None
    """None if the verdict is unsupported, unless forced."""
    gain: Interval | None
    """The change in goodput over the same link, which is more precise than either goodput alone."""
    verdict: Verdict
    skipped: dict[str, int]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    attempts: tuple[int, ...] | None = field(default=None, kw_only=True)
    """For requests, each node's limit on attempts."""
    _log: Requests | None = field(default=None, kw_only=True, repr=False, compare=False)
    """What a log of requests shows without a model."""
    _graph: CallGraph | None = field(default=None, kw_only=True, repr=False, compare=False)
    _real_senders: bool = field(default=False, kw_only=True, repr=False, compare=False)
    """Whether the flow model's nodes have a window or no control, instead of the paper's rate."""

    def to_polars(self) -> "pl.DataFrame":
        """Return a frame with a row for each node."""
        columns = {
            "current_timeout": self.current_timeout,
            "timeout": self.timeout,
            "observed_goodput": self.observed.per_node,
            "observed_share": self.observed.share,
            "predicted_goodput": self.predicted and self.predicted.per_node,
            "predicted_share": self.predicted and self.predicted.share,
        }
        return node_frame(self.nodes, columns)


@dataclass(frozen=True)
class WhatIf(_Prediction):
    settings: RequestsSettings | None = field(default=None, kw_only=True)
    sweep: tuple[SweepPoint, ...] | None = None
    _swept: Numbers = field(default=(), repr=False, compare=False)
    """The timeouts that the sweep's factors multiply, if those may differ from today's."""
    _changes: dict[str, tuple[Setting, Setting]] = field(default_factory=dict, repr=False, compare=False)
    """For requests, each name's timeout and attempts: today's, and those asked for."""
    _moves_unknown: bool = field(default=False, repr=False, compare=False)
    """Whether a factor or a minimum was applied to timeouts that the log does not show."""


@dataclass(frozen=True)
class Selfish:
    """Where the timeouts settle when each node follows only its own goodput."""

    timeout: Numbers
    predicted: Outcome
    cost: float
    """The total goodput lost against the recommended timeouts."""
    settled: bool
    """False if the nodes were still outbidding each other when the search ended."""


@dataclass(frozen=True)
class Tuning(_Prediction):
    settings: dict[str, TimeoutAndAttempts] | None = field(init=False)
    """For requests, the advice in short. Every key is the name of a client, an endpoint or an edge."""
    selfish: Selfish | None = None
    at_bound: tuple[Literal["lower", "upper"] | None, ...] | None = None
    """For each node, the bound at which its timeout stopped, if any."""
    advice: dict[str, Advised] | None = None
    """For requests, today's and the advised settings in full, by name."""
    drills: tuple[Drill, ...] = ()
    options: tuple[Option, ...] = ()
    config: str | None = None
    """The advice in the syntax of `config_tool`, which was asked for or wrote the log."""
    config_tool: str | None = None
    config_notes: tuple[str, ...] = ()
    """What that tool cannot express, and its pitfalls."""
    config_parts: tuple[ConfigPart, ...] = ()
    """The lines of `config`, by where they go."""
    server_wide: ServerWide | None = None
    """The part of `config` that can be pasted as it stands. None if no such settings are safe."""
    _operations: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False, compare=False)
    """The endpoints that each name of the advice calls, as far as the log says. Empty without a tool."""

    def __post_init__(self) -> None:
        settings = {
            name: TimeoutAndAttempts(advice.advised.timeout, advice.advised.attempts)
            for name, advice in (self.advice or {}).items()
        }
        object.__setattr__(self, "settings", settings or None)
