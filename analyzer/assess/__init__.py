"""Picks the model for a trace. Each is imported when its kind of traffic turns up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_args

from analyzer.assess.flags import OF_SENDERS, Checked, of_setup, refuse_unused
from analyzer.assess.moments import Moment, read_moments
from analyzer.common.given import duration
from analyzer.common.model import Change, Depth, Goal, Model, Setup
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


def fit(source: Any, reading: Reading) -> Checked:
    def checked(trace: Trace, setup: Setup) -> Checked:
        name, model = _pick(trace, setup, reading.model)
        return Checked(model, name, trace.name, setup)

    return _read(source, reading, checked)


class Events(NamedTuple):
    frame: "pl.DataFrame"
    warnings: tuple[str, ...]
    skipped: Mapping[str, int]


def list_events(source: Any, reading: Reading, force: bool) -> Events:
    """The timers of TCP, or the flow model's sequence of events."""

    def of_trace(trace: Trace, setup: Setup) -> Events:
        if trace.tcp and reading.model in (None, "tcp"):
            from analyzer.tcp.answers import TcpModel

            refuse_unused(trace.name, "tcp", of_setup(setup))
            model = TcpModel(trace, setup)
            return Events(model.events(force), model.about["warnings"], model.about["skipped"])
        from analyzer.flow.events import event_frame
        from analyzer.flow.study import Study

        name = _pick(trace, setup, reading.model)[0] if trace.of_requests else reading.model or "flow"
        refuse_unused(trace.name, name, of_setup(setup) | {"events": True})
        study = Study(trace, setup)
        return Events(event_frame(study, force), study.rebuilt.warnings, study.rebuilt.skipped)

    return _read(source, reading, of_trace)


def _pick(trace: Trace, setup: Setup, named: ModelName | None) -> tuple[ModelName, Model]:
    if trace.tcp and named in (None, "tcp"):
        from analyzer.tcp.answers import TcpModel

        return "tcp", TcpModel(trace, setup)
    if not trace.of_requests and named != "requests":
        return "flow", _flow(trace, setup)
    if trace.spans and named != "flow":
        from analyzer.requests.graph.calls import Graph

        if not (graph := Graph(trace.spans)).one_hop:
            from analyzer.requests.graph.answers import GraphModel

            return "requests", GraphModel(trace, graph, setup)
    from analyzer.requests.hop import RequestsModel

    requests = RequestsModel(trace, setup)
    states_senders = any(getattr(setup.parameters, name) is not None for name in OF_SENDERS)
    if named == "flow" or (named is None and states_senders):
        return "flow", _Counted(_flow(trace, setup), requests.requests)
    # A table may as well hold the packets of senders that ramp and back off.
    if named is None and requests.slows_after_timeouts() and (flow := _flow(trace, setup)).supported:
        return "flow", _Counted(flow, requests.requests)
    return "requests", requests


def _flow(trace: Trace, setup: Setup) -> "FlowModel":
    from analyzer.flow.answers import FlowModel

    return FlowModel(trace, setup)


class _Counted:
    """A log of requests gets their counts, whichever model answers."""

    def __init__(self, model: Model, requests: Requests) -> None:
        self._model, self._requests = model, requests

    def analyze(self, depth: Depth) -> Analysis:
        return replace(self._model.analyze(depth), requests=self._requests)

    def what_if(self, change: Change, force: bool) -> WhatIf:
        return self._model.what_if(change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        return self._model.tune(goal, force)


def open_source(source: Any, reading: Reading) -> Trace:
    """A capture is read for its main traffic, unless the model that is named needs another part of it."""
    if isinstance(source, Trace):
        return source
    trace = open_trace(source, reading.options)
    if not reading.options.format and (wanted := format_for_model(trace, reading.model)):
        return open_trace(source, replace(reading.options, format=wanted))
    return trace


def _read(source: Any, reading: Reading, make: Callable[[Trace, Setup], Fitted]) -> Fitted:
    trace = open_source(source, reading)
    if reading.model not in (None, *get_args(ModelName)):
        raise InputError(trace.name, f"{quoted(reading.model)} is none of flow, requests and tcp", "--model")
    if reading.model == "tcp" and not trace.tcp:
        raise InputError(trace.name, "the TCP model needs a capture of TCP", "--model")
    minimum = duration(reading.current_min_timeout, "--current-min-timeout", trace.name)

    def fitted(ordered: Trace) -> Fitted:
        return make(
            ordered, Setup(reading.parameters, *read_moments(ordered, reading.since, reading.until), minimum)
        )

    return in_time_order(trace, fitted)
