"""Picks the simulator for a scenario file."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from analyzer.support import documents, progress
from analyzer.support.errors import InputError, quoted
from analyzer.support.files import check_output
from analyzer.support.threads import prefetch
from analyzer.trace.parquet import trace_writer
from analyzer.trace.trace import Trace

if TYPE_CHECKING:
    from analyzer.flow.model.system import System

_KINDS = ("fluid", "packet", "requests")


class Simulation(NamedTuple):
    seed: int
    trace: Callable[[], Trace]
    files: tuple[Path, ...]
    """All that it was read from."""
    columns: tuple[str, ...] = ("time", "event", "node", "seq", "size", "value")
    fluid: "System | None" = None


def read_simulation(path: Path, seed: int | None) -> Simulation:
    """`seed` replaces the scenario's own."""
    document = documents.parse(documents.read_text(path), "TOML", path)
    kind = document.get("kind", "fluid")
    if kind not in _KINDS:
        raise InputError(path, f"{quoted(kind)} is none of {', '.join(_KINDS)}", "kind")
    if kind == "requests":
        from analyzer.requests.system.scenario import build_scenario as build_requests

        requests = build_requests(document, path, seed)
        return Simulation(
            requests.seed,
            requests.trace,
            (path,),
            ("time", "event", "node", "seq", "value", "retry_of", "server", "endpoint"),
        )
    from analyzer.flow.simulators.logs import simulate_trace
    from analyzer.flow.simulators.scenario import build_scenario

    flow = build_scenario(document, path, seed)
    return Simulation(
        flow.seed,
        lambda: simulate_trace(flow),
        flow.files,
        fluid=flow.system if flow.packets is None else None,
    )


def write_simulation(path: Path, output: Path, seed: int | None) -> int:
    simulation = read_simulation(path, seed)
    check_output(output, simulation.files)
    trace, count = simulation.trace(), 0
    with (
        trace_writer(output, trace.metadata, simulation.columns, trace.servers, trace.endpoints) as writer,
        progress.task("Simulating", trace.rows) as advance,
    ):
        for rows in prefetch(trace.read()):
            writer.write(rows, trace.nodes)
            count += len(rows.time)
            advance(len(rows.time))
    return count
