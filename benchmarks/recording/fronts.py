"""What may stand between the recorded clients and their servers, in the clients' own process."""

import asyncio
import itertools
import math
import random
import time
from collections import defaultdict, deque

from clients import Row, Send
from plan import Table

LOOKUP = 0.002
"""Seconds that the cache takes to answer."""


class LookAside:
    """A cache that starts warm. A miss fills its key only if the server answers in time."""

    def __init__(self, servers: list[Send], keys: int, ttl: float) -> None:
        (self._server,) = servers
        self._ttl = ttl
        self._expiry = [time.time() + random.uniform(0, ttl) for _ in range(keys)]

    async def send(self, client: Table, request: str, timeout: float) -> str:
        key = random.Random(request).randrange(len(self._expiry))
        await asyncio.sleep(LOOKUP)
        if time.time() < self._expiry[key]:
            return "ok"
        outcome = await self._server(client, request, timeout - LOOKUP)
        if outcome == "ok":
            self._expiry[key] = time.time() + self._ttl * random.uniform(0.5, 1.5)
        return outcome

    def labelled(self, rows: list[Row]) -> list[Row]:
        return rows


class Autoscaler:
    """Sends to the replicas in turn. Every `period` it wants one for each `target` attempts in flight. A new
    one takes a period to start, and one is removed only after `patience` periods that needed fewer."""

    def __init__(self, servers: list[Send], fewest: int, target: float, period: float, patience: int) -> None:
        self._servers = servers
        self._target = target
        self._period = period
        self._fewest = self._replicas = fewest
        self._wanted = deque([fewest], patience)
        self._requests_sent = itertools.count()
        self._since = time.time()
        self._busy = 0.0
        self._chosen: dict[str, list[int]] = defaultdict(list)

    async def send(self, client: Table, request: str, timeout: float) -> str:
        began = time.time()
        if began > self._since + self._period:
            self._scale(began)
        replica = next(self._requests_sent) % self._replicas
        self._chosen[request].append(replica)
        try:
            return await self._servers[replica](client, request, timeout)
        finally:
            self._busy += time.time() - began

    def _scale(self, now: float) -> None:
        self._replicas = max(self._wanted)
        needed = math.ceil(self._busy / (now - self._since) / self._target)
        self._wanted.append(min(max(needed, self._fewest), len(self._servers)))
        self._since = now
        self._busy = 0.0

    def labelled(self, rows: list[Row]) -> list[Row]:
        """Return the rows with the replica that each went to."""
        return [row._replace(server=f"s{self._chosen[row.request_id][row.attempt - 1] + 1}") for row in rows]


FRONTS = {"cache": LookAside, "autoscaler": Autoscaler}
