"""Times the work on call graphs beside its peers, in turns, and prints a Markdown table.

python benchmarks/graphs.py [spans] [gradient] [tune] [--keep FOLDER]
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from speed import OURS, Row, Usage, against, main, race, run, summarised

RATE, BATCH = 30, 512
LOADS = "import json, sys\nfor line in open(sys.argv[1], 'rb'): json.loads(line)"


def simulated(edges: int, count: int):  # noqa: ANN201
    """About `count` spans, of the first random graph whose recording has no storm."""
    from graph_simulated import random_graph

    import analyzer

    for seed in range(100):
        document = random_graph(seed, edges, count / (2 * edges + 1) / RATE, RATE)
        for service in document["services"]:
            service |= {"workers": 2 * service["workers"]} if "workers" in service else {}
        spans = (trace := analyzer.simulate(document)).spans
        if (spans.visits.ending[spans.visits.entry][-100:] == 0).mean() > 0.5:
            return trace
    raise RuntimeError("every graph had a storm")


def write(edges: int, count: int, file: Path) -> None:
    """As OTLP JSON, with OpenTelemetry's attributes for HTTP, in batches of one service."""
    spans = simulated(edges, count).spans
    visits, attempts, root = spans.visits, spans.attempts, spans.roots()
    waiting: dict[str, list[dict]] = {name: [] for name in spans.services}

    def pairs(**values: object) -> list[dict]:
        kinds = {str: "stringValue", int: "intValue"}
        return [
            {"key": key.replace("__", "."), "value": {kinds[type(value)]: str(value)}}
            for key, value in values.items()
        ]

    def span(row: int, client: bool) -> tuple[str, dict]:
        own, visit = (attempts, attempts.visit[row]) if client else (visits, row)
        operation, ending = own.operation[row], own.ending[row]
        route, host = f"/{spans.operations[operation]}/{{id}}", spans.services[spans.service_of[operation]]
        parent = 2 * visit + 2 if client else 2 * visits.attempt[row] + 3
        told = (
            {"url__full": f"http://{host}:8080{route.replace('{id}', str(row))}"}
            if client
            else {"http__route": route}
        )
        told |= (
            {"error__type": "ReadTimeout"}
            if ending == 1
            else {"http__response__status_code": 500 if ending else 200}
        )
        return spans.services[spans.service_of[visits.operation[visit]]], {
            "traceId": f"{root[visit] + 1:032x}",
            "spanId": f"{2 * row + 2 + client:016x}",
            "parentSpanId": f"{parent:016x}" if parent > 1 else "",
            "name": "GET" if client else f"GET {route}",
            "kind": 2 + client,
            "startTimeUnixNano": str(1_790_000_000 * 10**9 + round(own.start[row] * 1e9)),
            "endTimeUnixNano": str(1_790_000_000 * 10**9 + round(own.end[row] * 1e9)),
            "attributes": pairs(
                http__request__method="GET",
                server__address=host,
                server__port=8080,
                network__protocol__version="1.1",
                **told,
            ),
            "status": {"code": 2} if ending else {},
        }

    def line(service: str) -> str:
        batch, waiting[service] = waiting[service], []
        resource = {"attributes": pairs(service__name=service)}
        export = {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": batch}]}]}
        return json.dumps(export, separators=(",", ":")) + "\n"

    ends = [
        (end, row, own is attempts) for own in (visits, attempts) for row, end in enumerate(own.end.tolist())
    ]
    with file.open("w") as out:
        for _, row, client in sorted(ends):
            service, made = span(row, client)
            waiting[service].append(made)
            if len(waiting[service]) == BATCH:
                out.write(line(service))
        out.writelines(line(service) for service in waiting if waiting[service])


def traces(folder: Path, edges: int, count: int) -> Path:
    """Another process writes it, since a child's peak of memory starts at its parent's."""
    if not (file := folder / f"{edges}-{count}.jsonl").exists():
        run([sys.executable, __file__, "--write", edges, count, made := folder / "unfinished"])
        made.rename(file)
    return file


def spans(folder: Path) -> Iterator[Row]:
    file = traces(folder, 10, 10**6)
    whole, peer = race([*OURS, "analyze", file], [sys.executable, "-c", LOADS, file], rounds=3)
    yield against("`analyze`, a million spans of OTLP JSON", whole, "`json.loads`", peer, "1×, 1 GiB")


def tune(folder: Path) -> Iterator[Row]:
    file = traces(folder, 50, 200_000)
    tuned, plain = race([*OURS, "tune", file], [*OURS, "analyze", file, "--no-replay"], rounds=1)
    yield against("`tune`, 50 edges in 200,000 spans", tuned, "`analyze --no-replay`", plain, "60 s")


def gradient(_: Path) -> Iterator[Row]:
    """The backward passes alone, in this process, so it comes last."""
    import numpy as np

    from analyzer.requests.graph.calls import Graph
    from analyzer.requests.graph.handling import find_handling
    from analyzer.requests.graph.services import fit_services
    from analyzer.requests.ipa.graph import differentiate

    def fitted(edges: int) -> tuple:
        graph = Graph(simulated(edges, 400_000).spans)
        handling = find_handling(graph, np.full(len(graph.names), np.nan))
        services = fit_services(graph, handling, np.full(len(graph.spans.services), np.nan))
        return graph, handling, services, np.ones(len(graph.root))

    def timed(parts: tuple) -> Usage:
        start, busy = time.perf_counter(), time.process_time()
        differentiate(*parts)
        return Usage(time.perf_counter() - start, 0, time.process_time() - busy)

    both = fitted(200), fitted(5)
    many, few = summarised([list(map(timed, both)) for _ in range(6)][1:])
    yield against("gradient, 200 edges in 400,000 spans", many, "5 edges", few, "2×")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write(int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
    else:
        main(__doc__, spans, tune, gradient)
