"""A scenario file, written out as a trace."""

from pathlib import Path

from analyzer.flow.simulators.logs import simulate_trace
from analyzer.flow.simulators.scenario import read_scenario
from analyzer.support import progress
from analyzer.support.files import check_output
from analyzer.support.threads import prefetch
from analyzer.trace.parquet import trace_writer


def write_simulation(path: Path, output: Path, seed: int | None) -> int:
    scenario = read_scenario(path, seed)
    check_output(output, scenario.files)
    trace = simulate_trace(scenario)
    columns = ["time", "event", "node", "seq", "size", "value"]
    count = 0
    with (
        trace_writer(output, trace.metadata, columns) as writer,
        progress.task("Simulating", trace.rows) as advance,
    ):
        for rows in prefetch(trace.read()):
            writer.write(rows, trace.nodes)
            count += len(rows.time)
            advance(len(rows.time))
    return count
