"""A scenario of a call graph: services whose operations work and call each other, from which spans are
simulated."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import numpy as np

from analyzer.importers.options import ReadOptions
from analyzer.importers.spans.flat import trace_of_stored_spans
from analyzer.requests.system import tables
from analyzer.requests.system.parts import EDGE, LINK, OPERATION, STAGE, System, Work, joined
from analyzer.requests.system.tables import Table
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.metadata import Metadata
from analyzer.trace.spans import NONE, Attempts, Shown, Spans, Visits, selected
from analyzer.trace.trace import Trace

_PLANS = 1024
"""So many equally likely plans stand for an operation."""
Operation = tuple[str, str]
"""A service, and a name of its own."""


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
        rows = tables.recorded(self.system, self.seed, self.name).attempts
        return trace_of_stored_spans(self._spans(rows), self.name, self.metadata, ReadOptions())

    def _spans(self, rows: np.ndarray) -> Spans:
        """A span starts when its worker does. Only what ran has a name."""
        entry, count = rows["parent"] == NONE, len(rows)
        stay, sent = np.flatnonzero(~np.isnan(rows["began"])), np.flatnonzero(~entry)
        if not len(sent):
            raise InputError(self.name, "no call is made in so short a time", "duration")
        used, operation = np.unique(rows["operation"], return_inverse=True)
        services, service_of = np.unique([self.operations[each][0] for each in used], return_inverse=True)
        first = self.system.services["first_replica"][
            self.system.work.operations["service"][rows["operation"]]
        ]
        start, end, began, left = (
            (rows[name] - rows["start"][sent[0]]).round(6) for name in ("start", "end", "began", "left")
        )
        opened = np.where(entry, start, began)
        replica, ending = rows["replica"] - first, np.where(entry, rows["ending"], rows["outcome"])
        denied = np.zeros(count, bool)
        visits = Visits(
            opened, left, operation, replica, ending, np.arange(count), entry, np.ones(count), denied
        )
        nowhere, shown = np.full(count, NONE), np.full(count, Shown.SPAN, np.int8)
        attempts = Attempts(
            start, end, operation, nowhere, rows["ending"], rows["parent"], rows["previous"], shown, denied
        )
        return Spans(
            *selected(visits, attempts, stay[np.argsort(opened[stay], kind="stable")], sent),
            services=tuple(services.tolist()),
            operations=tuple(self.operations[each][1] for each in used),
            service_of=service_of,
            addresses=(),
            origin=0,
        )


def build_scenario(document: Table, source: Path, seed: int | None = None) -> GraphScenario:
    """`seed` replaces the scenario's own."""
    documents.validate(document, "graph-scenario", source)
    seed, duration = tables.seed_and_duration(document, source, seed)
    named = dict(sorted(tables.by_name(document["services"], "services", source).items()))
    program = _Program(named, source)
    parts = [
        tables.service_of({"kind": "no_queue"} | table, duration, [seed, 3, at], source, place)
        for at, (table, place) in enumerate(named.values())
    ]
    services = joined(*(service for service, _, _ in parts))
    services["first_replica"] = services["replicas"].cumsum() - services["replicas"]
    services["inherits"] = [table.get("inherits_deadline", False) for table, _ in named.values()]
    count, entries = len(program.edges), document["entries"]
    edges, starts = EDGE(count + len(entries), leaves=duration), []
    bursts = tables.bursts(document, duration, seed, source)
    for at, entry in enumerate(entries):
        place, edge = f"entries[{at + 1}]", edges[count + at]
        if ("rate" in entry) == ("users" in entry):
            raise InputError(source, "an entry has either a rate or users", place)
        edge.operation = program.find(entry["service"], entry.get("operation"), place)
        if "users" in entry:
            edge.think = tables.positive(entry.get("think", 1), source, f"{place}.think")
        starts.append(
            tables.starts(entry, place, bursts, duration, np.random.default_rng([seed, 2, at]), source)
        )
    rate = sum(
        entry.get("rate") or entry["users"] / parse_duration(entry.get("think", 1)) for entry in entries
    )
    for name, (table, place) in tables.by_name(document.get("edges", []), "edges", source).items():
        if name not in program.edges:
            raise InputError(source, f"{quoted(name)} is none of {quoted(list(program.edges), 200)}", place)
        tables.set_policy(edges[program.edges[name]], table, rate, source, place)
    order = np.argsort(start := np.concatenate(starts), kind="stable")
    system = System(
        duration,
        start[order],
        count + np.repeat(np.arange(len(entries)), list(map(len, starts)))[order],
        edges,
        services,
        joined(*(replicas for _, replicas, _ in parts)),
        tuple(each for _, _, conditions in parts for each in conditions),
        program.work(),
    )
    metadata: Metadata = {}
    if document.get("log", {}).get("metadata", True):
        timeouts = zip(program.edges, edges["timeout"].tolist(), strict=False)
        metadata["graph"] = {
            "timeouts": {name: timeout for name, timeout in timeouts if np.isfinite(timeout)},
            "workers": {name: table["workers"] for name, (table, _) in named.items() if "workers" in table},
        }
    return GraphScenario(str(source), tuple(program.steps), tuple(program.edges), system, seed, metadata)


class _Program:
    """The services' operations, and the edges that their calls make."""

    def __init__(self, services: dict[str, tuple[Table, str]], source: Path) -> None:
        self._source, self._services = source, list(services)
        self.steps: dict[Operation, tuple[list[Table], str]] = {
            (service, name): (steps, f"{place}.operations.{name}")
            for service, (table, place) in services.items()
            for name, steps in sorted(table["operations"].items())
        }
        self._numbers = {operation: at for at, operation in enumerate(self.steps)}
        self.edges: dict[str, int] = {}
        self._links = [
            [self._links_of(service, step, f"{place}[{at}]") for at, step in enumerate(steps, 1)]
            for (service, _), (steps, place) in self.steps.items()
        ]
        try:
            calls = ([link[1] for step in own for link in step] for own in self._links)
            TopologicalSorter(dict(enumerate(calls))).prepare()
        except CycleError as error:
            place = list(self.steps.values())[error.args[1][0]][1]
            raise InputError(source, "its calls lead back to it, so they would never end", place) from None

    def find(self, service: str, name: str | None, place: str) -> int:
        """A service's only operation needs no name."""
        if service not in self._services:
            raise InputError(
                self._source, f"{quoted(service)} is none of {quoted(self._services, 200)}", place
            )
        own = [each for owner, each in self.steps if owner == service]
        if (name := own[0] if name is None and len(own) == 1 else name) not in own:
            raise InputError(self._source, f"'operation' must be one of {quoted(own, 200)}", place)
        return self._numbers[service, str(name)]

    def _links_of(self, caller: str, step: Table, place: str) -> list[tuple[int, int, bool]]:
        if sum(key in step for key in ("work", "call", "parallel")) != 1:
            raise InputError(self._source, "a step has one of work, call and parallel", place)
        return [
            (
                self.edges.setdefault(f"{caller}:{call['call']}", len(self.edges)),
                self.find(call["call"], call.get("operation"), place),
                call.get("optional", False),
            )
            for call in step.get("parallel", [step] * ("call" in step))
        ]

    def work(self) -> Work:
        generator, links, stages = np.random.default_rng(0), list[tuple[int, int, bool]](), []
        for (steps, place), own in zip(self.steps.values(), self._links, strict=True):
            # A column for each stage that a plan may have. Work goes to the next that it does have.
            columns, there, work = [], [], np.zeros(_PLANS)
            for at, (step, calls) in enumerate(zip(steps, own, strict=True), 1):
                if "work" in step:
                    times = tables.service_times(step, self._source, f"{place}[{at}]", "work", _PLANS)
                    work = work + generator.permutation(times)
                    continue
                least, most = sorted(map(int, step.get("times", (1, 1))))
                repeats = generator.integers(least, most + 1, _PLANS)
                for again in range(most):
                    columns.append(
                        STAGE(_PLANS, work=work, first_link=len(links), links=len(calls), last=False)
                    )
                    there.append(repeats > again)
                    work, links = np.where(there[-1], 0.0, work), links + calls
            columns.append(STAGE(_PLANS, work=work))
            stages.append(np.stack(columns, axis=1, dtype=STAGE.dtype)[np.array([*there, work >= 0]).T])
        every, count = joined(*stages), len(self.steps)
        operations = OPERATION(
            count,
            service=[self._services.index(service) for service, _ in self.steps],
            first_plan=_PLANS * np.arange(count),
            plans=_PLANS,
        )
        fields = dict(zip(("edge", "operation", "optional"), zip(*links, strict=True), strict=False))
        return Work(
            operations, np.r_[0, np.flatnonzero(every["last"])[:-1] + 1], every, LINK(len(links), **fields)
        )
