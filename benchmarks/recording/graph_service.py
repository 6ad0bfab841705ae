"""One service of a recorded call graph, with stock OpenTelemetry. SERVER holds its settings, as JSON.

As a script it runs on aiohttp. gunicorn calls `flask_application`.
"""

import asyncio
import base64
import json
import os
import random
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult
from plan import Table, factor_at, retry_wait


class JsonLines(SpanExporter):
    """Writes what the Collector's file exporter does."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("a")

    def export(self, spans: Sequence[Any]) -> SpanExportResult:
        batch = MessageToDict(encode_spans(spans), use_integers_for_enums=True)
        for scope in (scope for resource in batch["resourceSpans"] for scope in resource["scopeSpans"]):
            for span in scope["spans"]:
                for key in {"traceId", "spanId", "parentSpanId"} & set(span):
                    span[key] = base64.b64decode(span[key]).hex()
                for event in span.get("events", ()):
                    for attribute in event.get("attributes", ()):
                        if attribute["key"] == "exception.stacktrace":  # It names files of this machine.
                            attribute["value"] = {"stringValue": ""}
        print(json.dumps(batch, separators=(",", ":")), file=self.file, flush=True)
        return SpanExportResult.SUCCESS


class Service:
    """What a service does, whichever library serves it. It notes how each attempt that it sends ends."""

    def __init__(self, settings: Table) -> None:
        self.settings = settings
        self.folder = Path(settings["folder"])
        self.turns = Counter()
        instance = f"{settings['name']}-{settings['replica']}"
        os.environ["OTEL_SEMCONV_STABILITY_OPT_IN"] = "http" if settings["http_semconv"] == "new" else ""
        names = {"service.name": settings["name"], "service.instance.id": instance}
        provider = TracerProvider(resource=Resource.create(names))
        exporter = JsonLines(self.folder / f"{instance}.spans")
        provider.add_span_processor(BatchSpanProcessor(exporter, 10**5, schedule_delay_millis=500))
        trace.set_tracer_provider(provider)
        self.notes = (self.folder / f"{instance}.attempts").open("a", buffering=1)
        self.zero = cache(lambda: float((self.folder / "zero").read_text()))

    def work(self, step: Table) -> float:
        if random.random() < step.get("slow_share", 0):
            return random.uniform(*step["slow"])
        factor = factor_at(self.settings["spell_times"][self.settings["replica"]], time.time() - self.zero())
        return factor * step["work"] * random.lognormvariate(-(step["sigma"] ** 2) / 2, step["sigma"])

    def attempts(self, step: Table) -> Iterator[tuple[float, str, float]]:
        """Yield the wait before each attempt, its address and its timeout. Replicas take turns."""
        callee = step["call"]
        path = step["op"].replace("{id}", str(random.randrange(1000, 9999)))
        edge = self.settings["edges"][f"{self.settings['name']}:{callee}"]
        ports = self.settings["ports"][callee]
        self.turns[callee] += 1
        for number, turn in enumerate(range(self.turns[callee], self.turns[callee] + edge["attempts"])):
            wait = number and retry_wait(edge["backoff"], number)
            yield wait, f"http://127.0.0.1:{ports[turn % len(ports)]}{path}", edge["timeout"]

    def note(self, step: Table, outcome: str) -> None:
        self.notes.write(f"{self.settings['name']}:{step['call']} {outcome}\n")

    def do_blocking(self, step: Table, session: Any) -> bool:
        import requests

        if "work" in step:
            time.sleep(self.work(step))
            return True
        for wait, url, timeout in self.attempts(step):
            time.sleep(wait)
            try:
                outcome = "ok" if session.get(url, timeout=timeout).ok else "errors"
            except requests.RequestException as error:
                outcome = "timeouts" if isinstance(error, requests.Timeout) else "errors"
            self.note(step, outcome)
            if outcome == "ok":
                return True
        return step.get("optional", False)

    async def do(self, step: Table, session: Any) -> bool:
        import aiohttp

        if "work" in step:
            return await asyncio.sleep(self.work(step), True)
        if "parallel" in step:
            return all(await asyncio.gather(*(self.do(branch, session) for branch in step["parallel"])))
        for wait, url, timeout in self.attempts(step):
            await asyncio.sleep(wait)
            outcome = "cancelled"
            try:
                async with session.get(url, timeout=aiohttp.ClientTimeout(timeout)) as response:
                    outcome = "ok" if await response.read() and response.ok else "errors"
            except (TimeoutError, aiohttp.ClientError) as error:
                outcome = "timeouts" if isinstance(error, TimeoutError) else "errors"
            finally:
                self.note(step, outcome)
            if outcome == "ok":
                return True
        return step.get("optional", False)


def unrolled(steps: list[Table]) -> Iterator[Table]:
    """Yield the steps, each as often as its `times` draws."""
    return (step for step in steps for _ in range(random.randint(*step.get("times", (1, 1)))))


def traced_session() -> Any:
    import aiohttp
    from opentelemetry.instrumentation.aiohttp_client import AioHttpClientInstrumentor

    AioHttpClientInstrumentor().instrument()
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))


def flask_application() -> Any:
    import flask
    import requests
    from opentelemetry.instrumentation.flask import FlaskInstrumentor
    from opentelemetry.instrumentation.requests import RequestsInstrumentor

    service = Service(json.loads(os.environ["SERVER"]))
    app = flask.Flask("service")
    RequestsInstrumentor().instrument()
    FlaskInstrumentor().instrument_app(app)

    def handle(steps: list[Table], **_: int) -> tuple[str, int]:
        with requests.Session() as session:
            session.trust_env = False
            return "done", 200 if all(service.do_blocking(step, session) for step in unrolled(steps)) else 502

    for route, steps in service.settings["ops"].items():
        app.add_url_rule(route.replace("{id}", "<int:id>"), route, partial(handle, steps))
    return app


async def serve_aiohttp(service: Service) -> None:
    from aiohttp import web
    from opentelemetry.instrumentation.aiohttp_server import AioHttpServerInstrumentor

    AioHttpServerInstrumentor().instrument()
    settings = service.settings
    session = traced_session()
    app = web.Application()
    workers = asyncio.Semaphore(settings["workers"] or 10**6)

    async def handle(request: web.Request) -> web.Response:
        async with workers:
            for step in unrolled(settings["ops"][request.match_info.route.resource.canonical]):
                if not await service.do(step, session):
                    return web.Response(text="failed", status=502)
        return web.Response(text="done")

    app.add_routes(web.get(route, handle) for route in settings["ops"])
    runner = web.AppRunner(app, access_log=None, handler_cancellation=settings["cancels"])
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", settings["port"], backlog=4096).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve_aiohttp(Service(json.loads(os.environ["SERVER"]))))
