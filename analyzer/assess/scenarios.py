"""Picks the simulator for a scenario."""

import json
import math
import operator
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from analyzer.common.flag_values import per_name, per_node
from analyzer.support import documents, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import check_output
from analyzer.support.parameters import PerNode
from analyzer.support.threads import prefetch
from analyzer.trace.parquet import trace_writer
from analyzer.trace.trace import Trace, order_nodes

if TYPE_CHECKING:
    from analyzer.flow.model.system import FlowSystem

_KINDS = ("fluid", "packet", "requests", "graph")
_COLUMNS = ("time", "event", "node", "seq", "size", "value")
_REQUEST_COLUMNS = ("time", "event", "node", "seq", "value", "retry_of", "server", "endpoint")


class Simulation(NamedTuple):
    """A scenario that is ready to run."""

    seed: int
    trace: Callable[[], Trace]
    files: tuple[Path, ...]
    """The scenario's file, and those that it names."""
    columns: tuple[str, ...] = _COLUMNS
    fluid: "FlowSystem | None" = None
    """The system of a fluid scenario, for finite differences."""


def read_simulation(
    scenario: Path | Mapping[str, Any], seed: int | None, timeouts: PerNode = None
) -> Simulation:
    """Return the scenario of a TOML file or a dict. `seed` and `timeouts` override its own."""
    if isinstance(scenario, Path):
        path = scenario
        document = documents.parse(documents.read_text(scenario), "TOML", scenario)
    else:
        path = Path("<scenario>")
        try:
            document = documents.parse(json.dumps(scenario, default=_plain), "JSON", path)
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(path, getattr(error, "cause", str(error))) from None
    seed = None if seed is None else operator.index(seed)
    simulation = _build(document, path, seed)  # This validates the document, before it is changed.
    return simulation if timeouts is None else _build(_with_timeouts(document, timeouts, path), path, seed)


def _plain(value: Any) -> Any:
    """Return what TOML would hold for NumPy's numbers and arrays, a path, or another kind of mapping."""
    if isinstance(value, Path | Mapping):
        return str(value) if isinstance(value, Path) else dict(value)
    if not hasattr(value, "tolist"):
        raise TypeError(f"a scenario cannot hold a {type(value).__name__}")
    return value.tolist()


def _with_timeouts(document: dict[str, Any], timeouts: PerNode, path: Path) -> dict[str, Any]:
    """Return a valid `document` with other timeouts. A table of several nodes becomes one for each."""
    if document.get("kind") == "graph":
        edges = document.get("edges", [])
        values = per_name(timeouts, "timeout", [(edge["name"],) for edge in edges], str(path), "edge")
        return document | {"edges": list(map(_with_timeout, edges, values.tolist()))}
    tables: dict[str, dict[str, Any]] = {}
    for table in document["nodes"]:
        suffixes = range(1, int(table["count"]) + 1) if "count" in table else [""]
        settings = {key: value for key, value in table.items() if key != "count"}
        tables |= {f"{table['name']}{suffix}": settings for suffix in suffixes}
    nodes = order_nodes(tables, str(path))
    for node, timeout in zip(nodes, per_node(timeouts, "timeout", nodes, str(path)).tolist(), strict=True):
        tables[node] = _with_timeout(tables[node] | {"name": node}, timeout)
    return document | {"nodes": list(tables.values())}


def _with_timeout(table: dict[str, Any], timeout: float) -> dict[str, Any]:
    return table if math.isnan(timeout) else table | {"timeout": timeout}


def _build(document: dict[str, Any], path: Path, seed: int | None) -> Simulation:
    kind = document.get("kind", "fluid")
    if kind not in _KINDS:
        raise InputError(path, f"{quoted(kind)} is none of {', '.join(_KINDS)}", "kind")
    if kind == "requests":
        from analyzer.requests.system.scenario import build_scenario as build_requests

        requests = build_requests(document, path, seed)
        return Simulation(requests.seed, requests.trace, (path,), _REQUEST_COLUMNS)
    if kind == "graph":
        from analyzer.requests.system.graph_scenario import build_scenario as build_graph

        graph = build_graph(document, path, seed)
        return Simulation(graph.seed, graph.trace, (path,))
    from analyzer.flow.simulators.logs import simulate_trace
    from analyzer.flow.simulators.scenario import build_scenario

    flow = build_scenario(document, path, seed)
    columns = _COLUMNS if flow.system.extras.senders is None else (*_COLUMNS, "retry_of")
    fluid = flow.system if flow.packets is None else None
    return Simulation(flow.seed, lambda: simulate_trace(flow), flow.files, columns, fluid)


def write_simulation(simulation: Simulation, output: Path) -> int:
    """Run the scenario, write its trace, and return the number of rows."""
    check_output(output, simulation.files)
    trace = simulation.trace()
    if trace.spans is not None:
        from analyzer.importers.spans.stored import write

        return write(trace, output)
    count = 0
    with (
        trace_writer(output, trace.metadata, simulation.columns, trace.servers, trace.endpoints) as writer,
        progress.task("Simulating", trace.rows) as advance,
    ):
        for rows in prefetch(trace.read()):
            writer.write(rows, trace.nodes)
            count += len(rows.time)
            advance(len(rows.time))
    return count
