"""Times the work on call graphs beside its peers, in turns, and prints a Markdown table.

python benchmarks/graphs.py [spans] [services] [tune] [gradient] [--keep FOLDER]

It writes 1 GB of inputs to a temporary folder. With --keep they stay in FOLDER, and are made only once.
"""

import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from logs import made_once
from speed import OURS, Row, Usage, against, main, race, summarised

JSON_LOADS = "import json, sys\nfor line in open(sys.argv[1], 'rb'): json.loads(line)"


def spans_file(folder: Path, edges: int, count: int) -> Path:
    return made_once(folder / f"{edges}-{count}.jsonl", "make_spans.py", edges, count)


def spans(folder: Path) -> Iterator[Row]:
    file = spans_file(folder, 10, 10**6)
    ours, peer = race([*OURS, "analyze", file], [sys.executable, "-c", JSON_LOADS, file])
    yield against("`analyze`, a million spans of OTLP JSON", ours, "`json.loads`", peer)


def services(folder: Path) -> Iterator[Row]:
    many, few = race(*([*OURS, "analyze", spans_file(folder, edges, 100_000)] for edges in (500, 50)))
    yield against("`analyze`, 500 services in 100,000 spans", many, "50 services", few)


def tune(folder: Path) -> Iterator[Row]:
    file = spans_file(folder, 50, 100_000)
    tuned, analysed = race([*OURS, "tune", file], [*OURS, "analyze", file, "--no-replay"], rounds=1)
    yield against("`tune`, 50 services in 100,000 spans", tuned, "`analyze --no-replay`", analysed)


def gradient_timer(edges: int) -> Callable[[], Usage]:
    """Fit a graph, and return a function that times its backward passes."""
    import numpy as np
    from make_spans import simulated_spans

    from analyzer.requests.graph.calls import Graph
    from analyzer.requests.graph.handling import find_handling
    from analyzer.requests.graph.services import fit_services
    from analyzer.requests.ipa.graph import differentiate

    graph = Graph(simulated_spans(edges, 400_000))
    handling = find_handling(graph, np.full(len(graph.names), np.nan))
    fitted = fit_services(graph, handling, np.full(len(graph.spans.services), np.nan))

    def timed() -> Usage:
        started = time.perf_counter()
        processor = time.process_time()
        differentiate(graph, handling, fitted, np.ones(len(graph.root)))
        return Usage(time.perf_counter() - started, 0, time.process_time() - processor)

    return timed


def gradient(folder: Path) -> Iterator[Row]:
    """This runs in our own process, whose memory later children would inherit. So it comes last."""
    timers = [gradient_timer(edges) for edges in (200, 5)]
    many, few = summarised([[timed() for timed in timers] for _ in range(5)])
    work, seconds, _, *peer = against("gradient, 200 edges in 400,000 spans", many, "5 edges", few)
    yield work, seconds, "", *peer


if __name__ == "__main__":
    main(__doc__, spans, services, tune, gradient)
