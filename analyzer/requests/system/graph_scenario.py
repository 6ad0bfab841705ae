"""A scenario of a call graph: services that work and call each other, from which spans are simulated."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.flat import trace_of_stored_spans
from analyzer.requests.system import tables
from analyzer.requests.system.parts import EDGE, LINK, OPERATION, STAGE, System, Work, joined
from analyzer.requests.system.tables import ScenarioTable
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.trace.metadata import Metadata
from analyzer.trace.spans import NONE, CallAttempts, ServerSpans, Spans, Visibility, selected
from analyzer.trace.trace import Trace

_PLANS = 1024
"""So many equally likely plans stand for an operation."""
Operation = tuple[str, str]
"""The name of a service, and of one of its operations."""


@dataclass(frozen=True)
class GraphScenario:
    """Its system has the graph's edges, and then one for each entry."""

    name: str
    operations: tuple[Operation, ...]
    edges: tuple[str, ...]
    system: System
    seed: int
    metadata: Metadata

    def trace(self) -> Trace:
        rows = tables.record_run(self.system, self.seed, self.name).attempts
        return trace_of_stored_spans(self._spans(rows), self.name, self.metadata, ReadOptions())

    def _spans(self, rows: np.ndarray) -> Spans:
        """Return the spans of a run. A span starts with its worker, and only what ran has a name."""
        count = len(rows)
        is_entry = rows["parent"] == NONE
        if not len(calls := np.flatnonzero(~is_entry)):
            raise InputError(self.name, "no call is made in so short a time", "duration")
        used, operation = np.unique(rows["operation"], return_inverse=True)
        services, service_of = np.unique([self.operations[number][0] for number in used], return_inverse=True)
        service = self.system.work.operations["service"][rows["operation"]]
        times = {
            name: (rows[name] - rows["start"][calls[0]]).round(6)
            for name in ("start", "end", "began", "left")
        }
        visits = ServerSpans(
            start=np.where(is_entry, times["start"], times["began"]),
            end=times["left"],
            operation=operation,
            replica=rows["replica"] - self.system.services["first_replica"][service],
            ending=np.where(is_entry, rows["ending"], rows["outcome"]),
            attempt=np.arange(count),
            entry=is_entry,
            weight=np.ones(count),
            denied=np.zeros(count, bool),
        )
        attempts = CallAttempts(
            start=times["start"],
            end=times["end"],
            operation=operation,
            address=np.full(count, NONE),
            ending=rows["ending"],
            visit=rows["parent"],
            previous=rows["previous"],
            shown=np.full(count, Visibility.SPAN, np.int8),
            denied=np.zeros(count, bool),
        )
        served = np.flatnonzero(~np.isnan(rows["began"]))
        return Spans(
            *selected(visits, attempts, served[np.argsort(visits.start[served], kind="stable")], calls),
            services=tuple(services.tolist()),
            operations=tuple(self.operations[number][1] for number in used),
            service_of=service_of,
            addresses=(),
            origin=0,
        )


def build_scenario(document: dict[str, Any], source: Path, seed: int | None = None) -> GraphScenario:
    """Return the scenario that a parsed file describes. `seed` replaces its own."""
    documents.validate(document, "graph-scenario", source)
    top = ScenarioTable(document, source)
    seed = tables.seed_of(top, seed)
    duration = top.positive_seconds("duration")
    by_name = dict(sorted(top.tables_by_name("services").items()))
    program = _CallProgram(by_name)
    parts = [
        tables.build_service(
            table.with_defaults({"kind": "no_queue"}), duration, [seed, tables.SERVICE_STREAM, number]
        )
        for number, table in enumerate(by_name.values())
    ]
    services = joined(*(part.service for part in parts))
    services["first_replica"] = services["replicas"].cumsum() - services["replicas"]
    services["inherits"] = [table.get("inherits_deadline", False) for table in by_name.values()]
    entries = top.tables("entries")
    edges = EDGE(len(program.edges) + len(entries), leaves=duration)
    factor = tables.demand_factor(top, duration, seed)
    starts = []
    rate = 0.0
    for number, (entry, edge) in enumerate(zip(entries, edges[len(program.edges) :], strict=True)):
        if ("rate" in entry) == ("users" in entry):
            raise entry.error("an entry has either a rate or users")
        edge.operation = program.find_operation(entry["service"], entry.get("operation"), entry)
        if "users" in entry:
            edge.think = entry.positive_seconds("think", 1)
        rate += entry.get("rate") or entry["users"] / edge.think
        generator = np.random.default_rng([seed, tables.DEMAND_STREAM, number])
        starts.append(tables.first_requests(entry, factor, duration, generator))
    for name, table in top.tables_by_name("edges").items():
        if name not in program.edges:
            raise table.error(f"{quoted(name)} is none of {quoted(list(program.edges), 200)}")
        tables.set_policy(edges[program.edges[name]], table, rate)
    order = np.argsort(start := np.concatenate(starts), kind="stable")
    system = System(
        duration=duration,
        first_start=start[order],
        first_edge=len(program.edges) + np.repeat(np.arange(len(entries)), list(map(len, starts)))[order],
        edges=edges,
        services=services,
        replicas=joined(*(part.replicas for part in parts)),
        conditions=tuple(conditions for part in parts for conditions in part.conditions),
        work=program.work(),
    )
    metadata: Metadata = {}
    if top.table("log").get("metadata", True):
        timeouts = zip(program.edges, edges["timeout"].tolist(), strict=False)
        metadata["graph"] = {
            "timeouts": {name: timeout for name, timeout in timeouts if np.isfinite(timeout)},
            "workers": {name: table["workers"] for name, table in by_name.items() if "workers" in table},
        }
    return GraphScenario(str(source), tuple(program.steps), tuple(program.edges), system, seed, metadata)


class _CallLink(NamedTuple):
    edge: int
    operation: int
    optional: bool


class _CallProgram:
    """The steps of the services' operations, and the edges that their calls make."""

    def __init__(self, services: dict[str, ScenarioTable]) -> None:
        self.steps: dict[Operation, list[ScenarioTable]] = {
            (service, name): table.table("operations").tables(name)
            for service, table in services.items()
            for name in sorted(table["operations"])
        }
        self.edges: dict[str, int] = {}
        self._services = services
        self._numbers = {operation: number for number, operation in enumerate(self.steps)}
        self._links = [
            [self._links_of(service, step) for step in steps] for (service, _), steps in self.steps.items()
        ]
        callees = ([link.operation for links in by_step for link in links] for by_step in self._links)
        try:
            TopologicalSorter(dict(enumerate(callees))).prepare()
        except CycleError as error:
            service, name = list(self.steps)[error.args[1][0]]
            raise services[service].error(
                "its calls lead back to it, so they would never end", f"operations.{name}"
            ) from None

    def find_operation(self, service: str, name: str | None, asker: ScenarioTable) -> int:
        """Return the operation's number. A service's only operation needs no name."""
        if service not in self._services:
            raise asker.error(f"{quoted(service)} is none of {quoted(list(self._services), 200)}")
        names = sorted(self._services[service]["operations"])
        if name is None and len(names) == 1:
            name = names[0]
        if name is None or name not in names:
            raise asker.error(f"'operation' must be one of {quoted(names, 200)}")
        return self._numbers[service, name]

    def _links_of(self, caller: str, step: ScenarioTable) -> list[_CallLink]:
        if sum(key in step for key in ("work", "call", "parallel")) != 1:
            raise step.error("a step has one of work, call and parallel")
        return [
            _CallLink(
                edge=self.edges.setdefault(f"{caller}:{call['call']}", len(self.edges)),
                operation=self.find_operation(call["call"], call.get("operation"), step),
                optional=call.get("optional", False),
            )
            for call in ([step] if "call" in step else step.get("parallel", []))
        ]

    def work(self) -> Work:
        generator = np.random.default_rng(0)
        links: list[_CallLink] = []
        by_operation = zip(self.steps.values(), self._links, strict=True)
        stages = joined(*(_draw_plans(steps, by_step, links, generator) for steps, by_step in by_operation))
        service_numbers = {service: number for number, service in enumerate(self._services)}
        operations = OPERATION(
            len(self.steps),
            service=[service_numbers[service] for service, _ in self.steps],
            first_plan=_PLANS * np.arange(len(self.steps)),
            plans=_PLANS,
        )
        first_stages = np.r_[0, np.flatnonzero(stages["last"])[:-1] + 1]
        link_columns = {name: [getattr(link, name) for link in links] for name in _CallLink._fields}
        return Work(operations, first_stages, stages, LINK(len(links), **link_columns))


def _draw_plans(
    steps: list[ScenarioTable],
    calls_by_step: list[list[_CallLink]],
    links: list[_CallLink],
    generator: np.random.Generator,
) -> np.ndarray:
    """Return the stages of `_PLANS` plans for one operation, in order. Add their calls to `links`."""
    # There is a column for each stage that a plan may have. Work goes to the next stage that it does have.
    columns = []
    has_stage = []
    work = np.zeros(_PLANS)
    for step, calls in zip(steps, calls_by_step, strict=True):
        if "work" in step:
            work = work + generator.permutation(tables.service_times(step, "work", _PLANS))
            continue
        least, most = sorted(map(int, step.get("times", (1, 1))))
        repeats = generator.integers(least, most + 1, _PLANS)
        for repeat in range(most):
            columns.append(STAGE(_PLANS, work=work, first_link=len(links), links=len(calls), last=False))
            has_stage.append(repeats > repeat)
            work = np.where(has_stage[-1], 0.0, work)
            links += calls
    columns.append(STAGE(_PLANS, work=work))
    has_stage.append(np.ones(_PLANS, bool))
    return np.stack(columns, axis=1, dtype=STAGE.dtype)[np.array(has_stage).T]
