"""What every model is asked, and what it answers."""

from dataclasses import dataclass, field
from typing import Protocol

from analyzer.results.analysis import Analysis
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.parameters import Parameters, PerNode


@dataclass(frozen=True)
class Setup:
    """What the user says of the recording. A model is made from a trace in time order, and this."""

    parameters: Parameters = field(default_factory=Parameters)
    since: float | None = None
    until: float | None = None
    current_min_timeout: float | None = None


@dataclass(frozen=True)
class Depth:
    replay: bool = True
    force: bool = False
    jacobian: bool | None = None
    detail: bool = False
    """Also prepare what only the web page draws."""


@dataclass(frozen=True)
class Change:
    timeouts: PerNode = None
    scale: float = 1.0
    min_timeout: float | None = None
    sweep: bool = False


@dataclass(frozen=True)
class Goal:
    lower: PerNode = None
    upper: PerNode = None
    min_share: float | None = None
    common: bool = False
    selfish: bool = False


class Model(Protocol):
    def analyze(self, depth: Depth) -> Analysis: ...

    def what_if(self, change: Change, force: bool) -> WhatIf: ...

    def tune(self, goal: Goal, force: bool) -> Tuning: ...
