"""Writes a run as its users would have it: a clients' log, or OpenTelemetry spans."""

import csv
import json
import random
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.population.services import SAMPLE_RATE, Service
from benchmarks.population.simulator import Attempt, Request

_EPOCH = 1_790_000_000
_SERVER, _CLIENT = 2, 3
"""OpenTelemetry's kinds of span."""
Span = dict[str, Any]


def write(service: Service, requests: list[Request], folder: Path) -> Path:
    if service.form == "spans":
        return _write_spans(service, requests, folder / f"{service.seed}.otlp.jsonl")
    if service.form == "sampled log":
        generator = random.Random(service.seed)
        requests = [request for request in requests if generator.random() < SAMPLE_RATE]
    file = folder / f"{service.seed}.csv"
    with file.open("w", newline="") as output:
        writer = csv.writer(output)
        writer.writerow(["start_s", "end_s", "request_id", "attempt", "status", "endpoint", "server"])
        writer.writerows(
            [
                f"{_EPOCH + attempt.start:.6f}",
                f"{_EPOCH + attempt.end:.6f}",
                f"r{random.Random(request.number).getrandbits(48):x}",
                number,
                attempt.status,
                service.endpoints[request.endpoint].name,
                attempt.replica.name if attempt.replica else "",
            ]
            for request in requests
            for number, attempt in enumerate(request.attempts, 1)
        )
    return file


def _write_spans(service: Service, requests: list[Request], file: Path) -> Path:
    """The service `web` calls `api`. For odd seeds, a span of `api` includes the wait for a worker."""
    by_instance: dict[tuple[str, str], list[Span]] = defaultdict(list)
    for request in requests:
        for instance, span in _spans(service, request):
            by_instance[instance].append(span)
    resources = [
        {
            "resource": {"attributes": _attributes({"service.name": name, "service.instance.id": instance})},
            "scopeSpans": [{"spans": spans}],
        }
        for (name, instance), spans in by_instance.items()
    ]
    file.write_text(json.dumps({"resourceSpans": resources}) + "\n")
    return file


def _spans(service: Service, request: Request) -> Iterator[tuple[tuple[str, str], Span]]:
    name = service.endpoints[request.endpoint].name
    route = name.removeprefix("GET ")

    def span(number: int, parent: int, kind: int, times: tuple[float, float], status: str) -> Span:
        told = {"http.request.method": "GET"}
        told |= {"url.full": f"http://api{route}"} if kind == _CLIENT else {"http.route": route}
        told |= {"http.response.status_code": status} if status.isdigit() else {"error.type": status}
        return {
            "traceId": f"{request.number + 1:032x}",
            "spanId": f"{request.number + 1:08x}{number:08x}",
            "parentSpanId": f"{request.number + 1:08x}{parent:08x}" if parent else "",
            "name": name,
            "kind": kind,
            "startTimeUnixNano": str(_EPOCH * 10**9 + round(times[0] * 1e9)),
            "endTimeUnixNano": str(_EPOCH * 10**9 + round(times[1] * 1e9)),
            "attributes": _attributes(told),
            "status": {} if status == "200" else {"code": 2},
        }

    last = request.attempts[-1]
    outcome = last.status if last.status in ("200", "404") else "502"
    yield ("web", "web0"), span(1, 0, _SERVER, (request.opened, last.end), outcome)
    for number, attempt in enumerate(request.attempts, 1):
        yield ("web", "web0"), span(2 * number, 1, _CLIENT, (attempt.start, attempt.end), attempt.status)
        if attempt.left is not None:
            times = (attempt.start if service.seed % 2 else attempt.began, attempt.left)
            instance = attempt.replica.name if attempt.replica else "app0"
            yield ("api", instance), span(2 * number + 1, 2 * number, _SERVER, times, _own_status(attempt))


def _own_status(attempt: Attempt) -> str:
    return "CancelledError" if attempt.aborted else "404" if attempt.request.invalid else "200"


def _attributes(values: dict[str, str]) -> list[Span]:
    return [
        {"key": key, "value": {"intValue" if value.isdigit() else "stringValue": value}}
        for key, value in values.items()
    ]
