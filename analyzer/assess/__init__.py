"""Picks the model for a trace. Each is imported when its kind of traffic turns up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from analyzer.common.given import duration
from analyzer.common.model import Model, Setup
from analyzer.importers import open_trace
from analyzer.importers.options import ReadOptions
from analyzer.results.base import ModelName
from analyzer.support.parameters import Parameters
from analyzer.trace.trace import Trace, in_time_order

if TYPE_CHECKING:
    from analyzer.flow.study import Study

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Reading:
    """How to read a trace."""

    parameters: Parameters = field(default_factory=Parameters)
    options: ReadOptions = field(default_factory=ReadOptions)
    since: float | str | None = None
    until: float | str | None = None
    current_min_timeout: float | str | None = None
    model: ModelName | None = None


def fit(source: Any, reading: Reading) -> Model:
    return _read(source, reading, _pick)


def flow_study(source: Any, reading: Reading) -> "Study":
    """Only the flow model has a sequence of events, so they come from it whatever the traffic."""
    from analyzer.flow.study import Study

    return _read(source, reading, Study)


def _pick(trace: Trace, setup: Setup) -> Model:
    if trace.tcp:
        from analyzer.tcp.answers import TcpModel

        return TcpModel(trace, setup)
    from analyzer.flow.answers import FlowModel

    return FlowModel(trace, setup)


def _read(source: Any, reading: Reading, make: Callable[[Trace, Setup], Fitted]) -> Fitted:
    trace = source if isinstance(source, Trace) else open_trace(source, reading.options)
    setup = Setup(
        reading.parameters,
        duration(reading.since, "--from", trace.name),
        duration(reading.until, "--to", trace.name),
        duration(reading.current_min_timeout, "--current-min-timeout", trace.name),
    )
    return in_time_order(trace, lambda ordered: make(ordered, setup))
