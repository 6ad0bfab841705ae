"""Writes the spans of a random call graph as OTLP JSON, with OpenTelemetry's attributes for HTTP.

python benchmarks/make_spans.py EDGES COUNT FILE
"""

import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from graph_simulated import random_graph

import analyzer
from analyzer.trace.spans import Spans

RATE = 30
"""Requests a second."""
SPANS_PER_LINE = 512
"""The default size of a batch in OpenTelemetry's SDKs."""
FIRST_NANOSECOND = 1_790_000_000 * 10**9
ANSWERED, TIMED_OUT = 0, 1
SERVER, CLIENT = 2, 3


def simulated_spans(edges: int, count: int) -> Spans:
    """Return about `count` spans, of the first random graph whose recording has no storm."""
    for seed in range(100):
        scenario = random_graph(seed, edges, count / (2 * edges + 1) / RATE, RATE)
        for service in scenario["services"]:
            if "workers" in service:
                service["workers"] *= 2
        spans = analyzer.simulate(scenario).spans
        last_endings = spans.visits.ending[spans.visits.entry][-100:]
        if (last_endings == ANSWERED).mean() > 0.5:
            return spans
    raise RuntimeError("every graph had a storm")


def attributes(values: dict[str, str | int]) -> list[dict[str, Any]]:
    types = {str: "stringValue", int: "intValue"}
    return [{"key": key, "value": {types[type(value)]: str(value)}} for key, value in values.items()]


def encode_span(spans: Spans, roots: np.ndarray, row: int, kind: int) -> tuple[str, dict[str, Any]]:
    """Return the service that records a span, and the span. Servers' ids are even, and clients' are odd."""
    is_client = kind == CLIENT
    table = spans.attempts if is_client else spans.visits
    visit = spans.attempts.visit[row] if is_client else row
    parent = 2 * visit + SERVER if is_client else 2 * spans.visits.attempt[row] + CLIENT
    operation = table.operation[row]
    ending = table.ending[row]
    route = f"/{spans.operations[operation]}/{{id}}"
    host = spans.services[spans.service_of[operation]]
    values: dict[str, str | int] = {
        "http.request.method": "GET",
        "server.address": host,
        "server.port": 8080,
        "network.protocol.version": "1.1",
    }
    if is_client:
        values["url.full"] = f"http://{host}:8080{route.format(id=row)}"
    else:
        values["http.route"] = route
    if ending == TIMED_OUT:
        values["error.type"] = "ReadTimeout"
    else:
        values["http.response.status_code"] = 200 if ending == ANSWERED else 500
    return spans.services[spans.service_of[spans.visits.operation[visit]]], {
        "traceId": f"{roots[visit] + 1:032x}",
        "spanId": f"{2 * row + kind:016x}",
        "parentSpanId": f"{parent:016x}" if parent >= SERVER else "",
        "name": "GET" if is_client else f"GET {route}",
        "kind": kind,
        "startTimeUnixNano": str(FIRST_NANOSECOND + round(table.start[row] * 1e9)),
        "endTimeUnixNano": str(FIRST_NANOSECOND + round(table.end[row] * 1e9)),
        "attributes": attributes(values),
        "status": {} if ending == ANSWERED else {"code": 2},
    }


def encode_batch(service: str, batch: list[dict[str, Any]]) -> str:
    resource = {"attributes": attributes({"service.name": service})}
    export = {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": batch}]}]}
    return json.dumps(export, separators=(",", ":")) + "\n"


def write(spans: Spans, file: Path) -> None:
    """Write the spans as they end, in batches of one service."""
    roots = spans.roots()
    ends = sorted(
        (end, row, kind)
        for kind, table in ((SERVER, spans.visits), (CLIENT, spans.attempts))
        for row, end in enumerate(table.end.tolist())
    )
    batches = defaultdict(list)
    with file.open("w") as out:
        for _, row, kind in ends:
            service, span = encode_span(spans, roots, row, kind)
            batches[service].append(span)
            if len(batches[service]) == SPANS_PER_LINE:
                out.write(encode_batch(service, batches.pop(service)))
        out.writelines(encode_batch(service, batch) for service, batch in batches.items())


if __name__ == "__main__":
    write(simulated_spans(int(sys.argv[1]), int(sys.argv[2])), Path(sys.argv[3]))
