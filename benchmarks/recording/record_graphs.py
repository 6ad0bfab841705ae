"""Records real call graphs on loopback: the spans of each, and reruns of its demand with other settings.

python benchmarks/recording/record_graphs.py FOLDER [GRAPH...]
"""

import asyncio
import gzip
import json
import statistics
import sys
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from graph_service import Service, traced_session
from opentelemetry import trace
from plan import DURATION, Table, arrivals, episodes
from running import HERE, free_port, gunicorn, read_expected, record_all, set_zero, start, timed, until

GRAPHS = tomllib.loads((HERE / "graphs.toml").read_text())
KEPT = ("base", "retry_one_hop")
DRAIN = 5.0
"""Seconds after the last request in which the services finish their work and export their spans."""


class Request(NamedTuple):
    start: float
    latency: float
    answered: bool
    operation: str


def system_of(name: str) -> Table:
    graph = GRAPHS[name]
    services = {}
    for key, service in graph["services"].items():
        service = {"workers": None, "cancels": False, "replicas": 1, "spells": None} | service
        times = [
            episodes(service["spells"], f"{name}{key}{replica}") for replica in range(service["replicas"])
        ]
        services[key] = service | {"spell_times": times}
    kept = {key: graph[key] for key in ("client", "http_semconv", "entries")}
    return {"seed": name, "duration": DURATION, "services": services} | kept


def reruns(graph: Table) -> Iterator[tuple[str, Table]]:
    for label, change in ({"base": {}, "base_repeat": {}} | graph["reruns"]).items():
        edges = {name: edge | change.get(name, {}) for name, edge in graph["edges"].items()}
        yield label, {"edges": edges, "load": change.get("load", 1.0)}


async def drive(system: Table, client: Service, load: float) -> tuple[list[Request], Table]:
    session = traced_session()
    zero = set_zero(client.folder)
    requests = []

    async def ask(name: str, entry: Table, at: float) -> None:
        await until(zero + at)
        began = time.time()
        with trace.get_tracer("client").start_as_current_span(name) as span:
            answered = await client.do({"call": entry["callee"], "op": entry["op"]}, session)
            if not answered:
                span.set_status(trace.StatusCode.ERROR)
        requests.append(Request(at, time.time() - began, answered, name))

    jobs = [
        ask(name, entry, at)
        for name, entry in system["entries"].items()
        for at in arrivals(entry["requests_per_s"] * load, [], system["seed"] + name)
    ]
    lateness = await timed(jobs, zero)
    await asyncio.sleep(DRAIN)
    await session.close()
    return requests, lateness


def record(name: str, settings: Table) -> Table:
    """Make one run, and return its spans and totals. The process traces as the client, so it serves once."""
    system = system_of(name)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = {
            key: [free_port() for _ in service["spell_times"]] for key, service in system["services"].items()
        }
        common = {"folder": str(folder), "ports": ports, "http_semconv": system["http_semconv"]} | settings
        for key, service in system["services"].items():
            for replica, port in enumerate(ports[key]):
                of_replica = (
                    common | service | {"name": key, "replica": replica, "port": port, "threads": True}
                )
                command = [sys.executable, "graph_service.py"]
                if service["stack"] == "flask":
                    command = gunicorn(of_replica, "graph_service:flask_application()")
                start(stack, command, port, of_replica)
        client = Service(common | {"name": system["client"], "replica": 0})
        requests, lateness = asyncio.run(drive(system, client, settings["load"]))
        ends = Counter(line for file in folder.glob("*.attempts") for line in file.read_text().splitlines())
        spans = b"".join(file.read_bytes() for file in sorted(folder.glob("*.spans")))
    edges = {
        edge: {"attempts": sum(count for line, count in ends.items() if line.startswith(f"{edge} "))}
        | {outcome: ends[f"{edge} {outcome}"] for outcome in ("timeouts", "errors", "cancelled")}
        for edge in settings["edges"]
    }
    operations = {
        key: totals([request for request in requests if request.operation == key])
        for key in system["entries"]
    }
    found = {"total": totals(requests), "edges": edges, "operations": operations}
    return {"settings": settings} | found | {"lateness": lateness, "spans": spans}


def totals(requests: list[Request]) -> Table:
    success_at_end = statistics.fmean(
        request.answered for request in requests if request.start > DURATION * 7 / 8
    )
    found = {
        "requests": len(requests),
        "success_share": round(statistics.fmean(request.answered for request in requests), 4),
        "storm": success_at_end < 0.5,
        "last_eighth_success": round(success_at_end, 4),
    }
    for name, kept in (
        ("latency", requests),
        ("answered", [request for request in requests if request.answered]),
    ):
        latencies = [request.latency for request in kept]
        found[f"{name}_median"] = round(statistics.median(latencies), 4)
        found[f"{name}_p99"] = round(statistics.quantiles(latencies, n=100)[-1], 4)
    return found


def main(folder: Path, names: list[str]) -> None:
    expected = read_expected(folder)
    for name in names:
        expected[name] = {"description": GRAPHS[name]["description"], "runs": {}, "system": system_of(name)}
    plans = [(name, *run) for name in names for run in reruns(GRAPHS[name])]
    runs = record_all(record, [(name, settings) for name, _, settings in plans])
    for (name, label, _), run in zip(plans, runs, strict=True):
        spans = run.pop("spans")
        expected[name]["runs"][label] = run
        (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
        if label in KEPT:
            file = folder / f"{name}{'' if label == 'base' else '.' + label}.otlp.jsonl.gz"
            file.write_bytes(gzip.compress(spans))
        print(name, label, run["total"], run["lateness"], flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(GRAPHS))
