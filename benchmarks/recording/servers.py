"""Real servers for `record.py`. The variable SERVER holds their settings, as JSON.

As a script it runs the aiohttp or the gRPC server. gunicorn imports `application`.
"""

import asyncio
import json
import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from plan import factor_at

SETTINGS = json.loads(os.environ["SERVER"])
SLICE = 0.004
"""Seconds for which a time-sliced server works on one request."""


@cache
def zero() -> float:
    return float(Path(SETTINGS["zero"]).read_text())


def service_time(path: str) -> float:
    """Return a lognormal time, or a slow one for some. With `sticky`, a request's attempts need the same."""
    generator = random.Random(path) if SETTINGS.get("sticky") else random.SystemRandom()
    if generator.random() < SETTINGS.get("slow_share", 0):
        return generator.uniform(*SETTINGS["slow"])
    mean = SETTINGS["means"][path.split("/")[1]] if SETTINGS["means"] else SETTINGS["mean"]
    sigma = SETTINGS["sigma"]
    factor = factor_at(SETTINGS["spells"], time.time() - zero())
    return factor * mean * generator.lognormvariate(-(sigma**2) / 2, sigma)


def application(environment: dict[str, Any], respond: Callable[..., Any]) -> list[bytes]:
    time.sleep(service_time(environment["PATH_INFO"]))
    respond("200 OK", [("Content-Length", "2")])
    return [b"ok"]


def serve_grpc() -> None:
    import grpc

    def call(request: bytes, _: Any) -> bytes:
        time.sleep(service_time(request.decode()))
        return b"ok"

    handler = grpc.method_handlers_generic_handler("Work", {"Do": grpc.unary_unary_rpc_method_handler(call)})
    server = grpc.server(ThreadPoolExecutor(SETTINGS["workers"]), [handler])
    server.add_insecure_port(f"127.0.0.1:{SETTINGS['port']}")
    server.start()
    server.wait_for_termination()


def serve_aiohttp() -> None:
    from aiohttp import web

    workers = asyncio.Semaphore(SETTINGS.get("workers", 10**6))
    present = 0

    async def handle(request: web.Request) -> web.Response:
        nonlocal present
        if present >= SETTINGS.get("holds", 10**6) or random.random() < SETTINGS.get("errors", 0):
            return web.Response(status=503)
        present += 1
        work_left = service_time(request.path) if SETTINGS.get("sliced") else None
        try:
            while work_left is None or work_left > 0:
                async with workers:
                    began = time.monotonic()
                    await asyncio.sleep(
                        service_time(request.path) if work_left is None else min(work_left, SLICE)
                    )
                    work_left = (work_left or 0) - (time.monotonic() - began)
        finally:
            present -= 1
        return web.Response(text="ok", status=500 if random.random() < SETTINGS.get("faults", 0) else 200)

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", handle)
    quiet = {"print": None, "access_log": None, "handler_cancellation": SETTINGS.get("cancel", False)}
    web.run_app(app, host="127.0.0.1", port=SETTINGS["port"], backlog=4096, **quiet)


if __name__ == "__main__":
    {"grpc": serve_grpc, "aiohttp": serve_aiohttp}[SETTINGS["program"]]()
