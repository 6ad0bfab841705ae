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
from typing import Any

SETTINGS = json.loads(os.environ["SERVER"])
SLICE = 0.004


def service_time(request: str) -> float:
    """Lognormal, or slow for some. With `sticky`, each attempt of a request needs the same."""
    generator = random.Random(request) if SETTINGS.get("sticky") else random.SystemRandom()
    if generator.random() < SETTINGS.get("slow_share", 0):
        return generator.uniform(*SETTINGS["slow"])
    sigma, now = SETTINGS["sigma"], time.time() - SETTINGS["zero"]
    factor = next((factor for start, end, factor in SETTINGS["spells"] if factor and start <= now < end), 1)
    return factor * SETTINGS["mean"] * generator.lognormvariate(-(sigma**2) / 2, sigma)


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

    workers, present = asyncio.Semaphore(SETTINGS.get("workers", 10**6)), 0

    async def handle(request: web.Request) -> web.Response:
        nonlocal present
        if present >= SETTINGS.get("holds", 10**6) or random.random() < SETTINGS.get("errors", 0):
            return web.Response(status=503)
        present, left = present + 1, service_time(request.path)
        while left > 0:
            async with workers:
                began = time.monotonic()
                await asyncio.sleep(min(left, SLICE) if SETTINGS.get("sliced") else left)
                left -= time.monotonic() - began
        present -= 1
        return web.Response(text="ok")

    app = web.Application()
    app.router.add_get("/{request}", handle)
    web.run_app(app, host="127.0.0.1", port=SETTINGS["port"], print=None, backlog=4096, access_log=None)


if __name__ == "__main__":
    {"grpc": serve_grpc, "aiohttp": serve_aiohttp}[SETTINGS["program"]]()
