"""Picks the model for a trace. Each is imported when its kind of traffic turns up."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar, get_args

from analyzer.assess.moments import Moment, read_moments
from analyzer.common.given import duration
from analyzer.common.model import Change, Depth, Goal, Model, Setup
from analyzer.importers import open_trace
from analyzer.importers.capture import DNS_FORMAT, holds_dns
from analyzer.importers.options import ReadOptions
from analyzer.results.analysis import Analysis
from analyzer.results.base import ModelName
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.results.requests import Requests
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.trace.trace import Trace, in_time_order

if TYPE_CHECKING:
    from analyzer.flow.answers import FlowModel
    from analyzer.flow.study import Study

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


def fit(source: Any, reading: Reading) -> Model:
    return _read(source, reading, lambda trace, setup: _pick(trace, setup, reading.model))


def flow_study(source: Any, reading: Reading) -> "Study":
    """Only the flow model has a sequence of events, so they come from it whatever the traffic."""
    from analyzer.flow.study import Study

    return _read(source, reading, Study)


def _pick(trace: Trace, setup: Setup, named: ModelName | None) -> Model:
    if named not in (None, *get_args(ModelName)):
        raise InputError(trace.name, f"{quoted(named)} is none of flow, requests and tcp", "--model")
    if named == "tcp" and not trace.tcp:
        raise InputError(trace.name, "the TCP model needs a capture of TCP", "--model")
    if trace.tcp and named in (None, "tcp"):
        from analyzer.tcp.answers import TcpModel

        tcp = TcpModel(trace, setup)
        return tcp if named else _Forcible(tcp, lambda: _flow(trace, setup))
    if not trace.of_requests and named != "requests":
        return _flow(trace, setup)
    if trace.spans and named != "flow":
        from analyzer.requests.graph.calls import Graph

        if not (graph := Graph(trace.spans)).one_hop:
            from analyzer.requests.graph.answers import GraphModel

            return GraphModel(trace, graph, setup)
    from analyzer.requests.hop import RequestsModel

    requests, given = RequestsModel(trace, setup), setup.parameters
    if named == "flow" or (
        named is None and any(one is not None for one in (given.ramp, given.floor, given.backoff))
    ):
        return _Counted(_flow(trace, setup), requests.requests)
    # A table may as well hold the packets of senders that ramp and back off.
    if named is None and requests.slows_after_timeouts() and (flow := _flow(trace, setup)).supported:
        return _Counted(flow, requests.requests)
    return requests


def _flow(trace: Trace, setup: Setup) -> "FlowModel":
    from analyzer.flow.answers import FlowModel

    return FlowModel(trace, setup)


class _Amended:
    """A model to whose analysis another adds."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def what_if(self, change: Change, force: bool) -> WhatIf:
        return self._model.what_if(change, force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        return self._model.tune(goal, force)


class _Counted(_Amended):
    """A log of requests gets their counts, whichever model answers."""

    def __init__(self, model: Model, requests: Requests) -> None:
        super().__init__(model)
        self._requests = requests

    def analyze(self, depth: Depth) -> Analysis:
        return replace(self._model.analyze(depth), requests=self._requests)


class _Forcible(_Amended):
    """`--force` promises derivatives, and TCP has none but the flow model's."""

    def __init__(self, model: Model, flow: Callable[[], Model]) -> None:
        super().__init__(model)
        self._flow = flow

    def analyze(self, depth: Depth) -> Analysis:
        found = self._model.analyze(depth)
        if not depth.force or not any(found.counts.bytes):
            return found
        forced = self._flow().analyze(depth)
        warning = "The forced derivatives in the JSON are the flow model's, which does not describe TCP."
        return replace(found, ipa=forced.ipa, slope=forced.slope, warnings=(*found.warnings, warning))


def open_source(source: Any, reading: Reading) -> Trace:
    """The requests of a capture are its DNS, if it has any."""
    if isinstance(source, Trace):
        return source
    trace = open_trace(source, reading.options)
    if reading.model == "requests" and holds_dns(trace):
        return open_trace(source, replace(reading.options, format=DNS_FORMAT))
    return trace


def _read(source: Any, reading: Reading, make: Callable[[Trace, Setup], Fitted]) -> Fitted:
    trace = open_source(source, reading)
    minimum = duration(reading.current_min_timeout, "--current-min-timeout", trace.name)

    def fitted(ordered: Trace) -> Fitted:
        return make(
            ordered, Setup(reading.parameters, *read_moments(ordered, reading.since, reading.until), minimum)
        )

    return in_time_order(trace, fitted)
