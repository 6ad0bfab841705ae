"""What every model is asked, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from analyzer.common.tools import Tool
from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.parameters import Parameters, PerNode


@dataclass(frozen=True)
class Setup:
    """What the user states about the recording. A model is built from this and a trace in time order."""

    parameters: Parameters = field(default_factory=Parameters)
    since: float | None = None
    until: float | None = None
    current_min_timeout: float | None = None


@dataclass(frozen=True)
class AnalysisDepth:
    """How much `analyze` is to compute."""

    replay: bool = True
    force: bool = False
    jacobian: bool | None = None
    detail: bool = False
    """Also prepare what only the web page draws."""


@dataclass(frozen=True)
class RequestChanges:
    """The changes that apply only to requests. Each field is the flag of the same name."""

    attempts: PerNode = None
    retry_wait: PerNode = None
    retry_budget: float | None = None
    load: float | None = None
    hedge: PerNode = None
    deadline: PerNode = None
    cancel: bool | Mapping[str, bool] | None = None
    set_workers: PerNode = None


@dataclass(frozen=True)
class Change:
    """What `whatif` is asked. Nodes not in `timeouts` are raised to `min_timeout`, and then scaled."""

    timeouts: PerNode = None
    scale: float = 1.0
    min_timeout: float | None = None
    sweep: bool = False
    retries: RequestChanges = field(default_factory=RequestChanges)


@dataclass(frozen=True)
class Goal:
    """What `tune` is asked."""

    lower: PerNode = None
    upper: PerNode = None
    min_share: float | None = None
    common: bool = False
    selfish: bool = False
    deadline: float | None = None
    tool: Tool | None = None
    """The proxy or client that is to carry out the advice. By default it is the one that wrote the log."""


class Model(Protocol):
    def analyze(self, depth: AnalysisDepth) -> Analysis: ...

    def what_if(self, change: Change, force: bool) -> WhatIf: ...

    def tune(self, goal: Goal, force: bool) -> Tuning: ...
