"""Picks the model for a trace. A model is imported only when its kind of traffic turns up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_args

from analyzer.assess.flags import SENDER_PARAMETERS, CheckedModel, refuse_unused, setup_flags
from analyzer.assess.time_range import Moment, read_time_range
from analyzer.common.flag_values import duration
from analyzer.common.model import AnalysisDepth, Change, Goal, Model, Setup
from analyzer.importers import open_trace
from analyzer.importers.capture import format_for_model
from analyzer.importers.options import ReadOptions
from analyzer.results.analysis import Analysis
from analyzer.results.base import ModelName
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.results.requests import Requests
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.trace.trace import Trace, in_time_order

if TYPE_CHECKING:
    import polars as pl

    from analyzer.flow.answers import FlowModel

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Reading:
    """How to read a trace."""

    parameters: Parameters = field(default_factory=Parameters)
    options: ReadOptions = field(default_factory=ReadOptions)
    since: Moment = None
    until: Moment = None
    current_min_timeout: float | str | None = None
    model: ModelName | None = None


def fit(source: Any, reading: Reading) -> CheckedModel:
    """Read the source, and return the model that suits it."""

    def checked(trace: Trace, setup: Setup) -> CheckedModel:
        name, model = _pick_model(trace, setup, reading.model)
        return CheckedModel(model, name, trace.name, setup)

    return _read(source, reading, checked)


class Events(NamedTuple):
    frame: "pl.DataFrame"
    warnings: tuple[str, ...]
    skipped: Mapping[str, int]


def list_events(source: Any, reading: Reading, force: bool) -> Events:
    """Return the timers of TCP, or the flow model's sequence of events."""

    def events_of(trace: Trace, setup: Setup) -> Events:
        if trace.tcp and reading.model in (None, "tcp"):
            from analyzer.tcp.answers import TcpModel

            refuse_unused(trace.name, "tcp", setup_flags(setup))
            model = TcpModel(trace, setup)
            return Events(model.events(force), model.about["warnings"], model.about["skipped"])
        from analyzer.flow.events import event_frame
        from analyzer.flow.study import Study

        name = reading.model or "flow"
        if trace.of_requests:
            name, _ = _pick_model(trace, setup, reading.model)
        refuse_unused(trace.name, name, setup_flags(setup) | {"events": True})
        study = Study(trace, setup)
        return Events(event_frame(study, force), study.fit.warnings, study.fit.skipped)

    return _read(source, reading, events_of)


def _pick_model(trace: Trace, setup: Setup, asked: ModelName | None) -> tuple[ModelName, Model]:
    """Return the model that was `asked` for, or else the one that suits the trace, with its name."""
    if trace.tcp and asked in (None, "tcp"):
        from analyzer.tcp.answers import TcpModel

        return "tcp", TcpModel(trace, setup)
    if not trace.of_requests and asked != "requests":
        return "flow", _flow_model(trace, setup)
    if trace.spans and asked != "flow":
        from analyzer.requests.graph.calls import Graph

        graph = Graph(trace.spans)
        if not graph.one_hop:
            from analyzer.requests.graph.answers import GraphModel

            return "requests", GraphModel(trace, graph, setup)
    from analyzer.requests.hop import RequestsModel

    requests = RequestsModel(trace, setup)
    states_senders = any(getattr(setup.parameters, name) is not None for name in SENDER_PARAMETERS)
    if asked == "flow" or (asked is None and states_senders):
        return "flow", _WithRequestCounts(_flow_model(trace, setup), requests.requests)
    # A table may also hold the packets of senders that ramp and back off.
    if asked is None and requests.slows_after_timeouts() and (flow := _flow_model(trace, setup)).supported:
        return "flow", _WithRequestCounts(flow, requests.requests)
    return "requests", requests


def _flow_model(trace: Trace, setup: Setup) -> "FlowModel":
    from analyzer.flow.answers import FlowModel

    return FlowModel(trace, setup)


class _WithRequestCounts:
    """Adds the counts of requests to the analysis, when the flow model answers for a log of requests."""

    def __init__(self, model: Model, requests: Requests) -> None:
        self._model = model
        self._requests = requests

    def analyze(self, depth: AnalysisDepth) -> Analysis:
        return replace(self._model.analyze(depth), requests=self._requests)

    def what_if(self, change: Change, force: bool) -> WhatIf:
        return self._model.what_if(change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        return self._model.tune(goal, force)


def open_source(source: Any, reading: Reading) -> Trace:
    """Return the source as a trace. A capture gives its main traffic, unless --model needs another part."""
    if isinstance(source, Trace):
        return source
    trace = open_trace(source, reading.options)
    if not reading.options.format and (wanted := format_for_model(trace, reading.model)):
        return open_trace(source, replace(reading.options, format=wanted))
    return trace


def _read(source: Any, reading: Reading, make: Callable[[Trace, Setup], Fitted]) -> Fitted:
    """Open the source, and return what `make` makes of its trace in time order."""
    trace = open_source(source, reading)
    if reading.model not in (None, *get_args(ModelName)):
        raise InputError(trace.name, f"{quoted(reading.model)} is none of flow, requests and tcp", "--model")
    if reading.model == "tcp" and not trace.tcp:
        raise InputError(trace.name, "the TCP model needs a capture of TCP", "--model")
    minimum = duration(reading.current_min_timeout, "--current-min-timeout", trace.name)

    def fitted(ordered: Trace) -> Fitted:
        since, until = read_time_range(ordered, reading.since, reading.until)
        return make(ordered, Setup(reading.parameters, since, until, current_min_timeout=minimum))

    return in_time_order(trace, fitted)
