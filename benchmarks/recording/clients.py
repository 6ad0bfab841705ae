"""The recorded clients: how one attempt is sent, and the policy that decides on the next."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from plan import Table, retry_wait

Send = Callable[[Table, str, float], Awaitable[str]]
"""Sends one attempt of a client's request with a timeout, and returns its outcome."""


class Row(NamedTuple):
    start: float
    end: float
    client: str
    request_id: str
    attempt: int
    outcome: str
    server: str = ""


async def over_http(server: Table) -> Send:
    async def send(client: Table, request: str, timeout: float) -> str:
        line = client.get("line", "GET /{id}").replace("{id}", request)
        head = f"{line} HTTP/1.1\r\nHost: app\r\nX-Request: {request}\r\nContent-Length: 0\r\n"
        async with asyncio.timeout(timeout):
            reader, writer = await asyncio.open_connection("127.0.0.1", server["port"])
            try:
                writer.write(f"{head}Connection: close\r\n\r\n".encode())
                status = (await reader.read())[9:12]
                return {b"200": "ok", b"503": "rejected", b"504": "timeout"}.get(status, "error")
            finally:
                writer.close()

    return send


async def over_grpc(server: Table) -> Send:
    import grpc

    channel = grpc.aio.insecure_channel(f"127.0.0.1:{server['port']}", [("grpc.enable_http_proxy", 0)])
    method = channel.unary_unary("/Work/Do")

    async def send(_: Table, request: str, timeout: float) -> str:
        try:
            await method(request.encode(), timeout=timeout)
        except grpc.aio.AioRpcError as error:
            return "timeout" if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED else "error"
        return "ok"

    return send


def work(server: Table) -> float:
    """Return a lognormal service time with the server's mean."""
    return server["mean"] * random.lognormvariate(-(server["sigma"] ** 2) / 2, server["sigma"])


async def over_redis(server: Table) -> Send:
    async def send(client: Table, _: str, timeout: float) -> str:
        async with asyncio.timeout(timeout):
            reader, writer = await asyncio.open_connection("127.0.0.1", server["port"])
            try:
                writer.write(f"DEBUG SLEEP {client.get('holds') or work(server):.6f}\r\n".encode())
                return "ok" if await reader.readline() == b"+OK\r\n" else "error"
            finally:
                writer.close()

    return send


async def over_postgres(server: Table) -> Send:
    """A timeout covers the wait for a connection of the pool, and cancels the query."""
    import asyncpg

    address = {"host": "127.0.0.1", "port": server["port"], "user": "app"}
    size = server["workers"]
    for _ in range(100):
        try:
            holder = await asyncpg.connect(database="postgres", **address)
            break
        except asyncpg.CannotConnectNowError:
            await asyncio.sleep(0.1)
    await holder.execute("CREATE TABLE stock AS SELECT generate_series(0, 99) AS id, 0 AS sold")
    pool = await asyncpg.create_pool(database="postgres", min_size=size, max_size=size, **address)

    async def send(client: Table, request: str, timeout: float) -> str:
        if "holds" in client:
            await holder.execute(
                f"UPDATE stock SET sold = 0 WHERE id = 0; SELECT pg_sleep({client['holds']})"
            )
            return "ok"
        draw = random.Random(request)
        query = f"SELECT pg_sleep({work(server)})"
        if draw.random() < server["write_share"]:
            (row,) = draw.choices(range(len(server["rows"])), server["rows"])
            query = f"UPDATE stock SET sold = sold + 1 WHERE id = {row}; {query}"
        async with asyncio.timeout(timeout), pool.acquire() as connection:
            await connection.execute(query)
        return "ok"

    return send


TRANSPORTS = {"grpc": over_grpc, "redis": over_redis, "postgres": over_postgres}


class Breaker:
    """Opens after so many failures in a row. After its wait it lets one attempt through, as a probe."""

    def __init__(self, failures: float = float("inf"), wait: float = 0.0) -> None:
        self.threshold = failures
        self.wait = wait
        self.failures = 0
        self.open_until = 0.0

    def allows(self) -> bool:
        if self.failures < self.threshold:
            return True
        if time.time() < self.open_until:
            return False
        self.open_until = time.time() + self.wait
        return True

    def note(self, answered: bool) -> None:
        self.failures = 0 if answered else self.failures + 1
        if self.failures == self.threshold:
            self.open_until = time.time() + self.wait


class Caller:
    """Makes requests under one run's settings, and keeps a row for each attempt."""

    def __init__(self, send: Send, clients: Table, settings: Table) -> None:
        self.send = send
        self.clients = clients
        self.settings = settings
        self.breaker = Breaker(*settings.get("breaker", ()))
        self.rows = []

    async def attempt(self, client: str, request: str, number: int, deadline: float) -> str:
        began = time.time()
        outcome = "cancelled"
        try:
            if not self.breaker.allows():
                outcome = "rejected"
                return "open"
            timeout = min(self.settings["timeouts"][client], deadline - began)
            try:
                outcome = await self.send(self.clients[client], request, timeout)
            except TimeoutError:
                outcome = "timeout"
            except OSError:
                outcome = "error"
            self.breaker.note(outcome == "ok")
            return outcome
        finally:
            self.rows.append(Row(began, time.time(), client, request, number, outcome))

    async def ask(self, client: str, request: str) -> None:
        settings = self.settings
        in_flight = set()
        sent = 0
        most_attempts = 1 if client in settings.get("never_retried", ()) else settings["max_attempts"]
        deadline = time.time() + settings.get("deadline", float("inf"))
        hedge = settings.get("hedge", {}).get("delay", {}).get(client)
        while True:
            sent += 1
            in_flight.add(asyncio.create_task(self.attempt(client, request, sent, deadline)))
            hedge_after = hedge if sent == 1 and most_attempts > 1 else None
            outcomes = set()
            while in_flight and "ok" not in outcomes:
                done, in_flight = await asyncio.wait(
                    in_flight, timeout=hedge_after, return_when="FIRST_COMPLETED"
                )
                if not done:
                    break
                outcomes = {task.result() for task in done}
            if not outcomes:  # The hedge's delay has passed.
                continue
            wait = retry_wait(settings["backoff"], sent)
            retried = outcomes <= set(settings.get("retry_on", ("timeout", "error", "rejected")))
            if not retried or sent >= most_attempts or time.time() + wait >= deadline:
                break
            await asyncio.sleep(wait)
        for loser in in_flight:
            loser.cancel()
