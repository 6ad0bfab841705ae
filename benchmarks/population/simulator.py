"""Runs a service of the population. It shares no code with the analyzer, and is written to be obvious."""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.population.services import Service, Settings

_RAMPED = 0.6
"""Above this `size`, users start one by one, as in most load tests."""
_HIT_SHARE, _HIT_TIME = 0.75, 0.03
"""Of a cache when all is well. A hit takes this share of the time of a miss."""


@dataclass(eq=False)
class Request:
    number: int
    opened: float
    endpoint: int
    key: int
    invalid: bool
    attempts: list["Attempt"] = field(default_factory=list)


@dataclass(eq=False)
class Attempt:
    request: Request
    start: float
    end: float | None = None
    status: str | None = None
    """200, 404, 429, 500, 503 or timeout."""
    replica: "Replica | None" = None
    began: float | None = None
    """When the server began work on it, as `left` is when it stopped."""
    left: float | None = None
    aborted: bool = False


class Replica:
    """All attempts in progress advance at one pace, so each is done when `attained` reaches its mark."""

    def __init__(self, world: "World", name: str) -> None:
        self.world, self.name = world, name
        self.queue: deque[Attempt] = deque()
        self.running: list[tuple[float, int, Attempt]] = []
        self.attained = self.updated = self.pace = 0.0
        self.version = 0

    def take(self, attempt: Attempt) -> None:
        world, service = self.world, self.world.service
        if service.discipline == "bounded" and len(self.queue) >= service.workers * (1 + 5 * service.size):
            world.answer(attempt, "503")
            return
        if service.discipline == "queue timeout":
            patience = service.today.timeouts[0] * (0.2 + 0.5 * service.size)
            world.at(world.now + patience, self.expire, attempt)
        self.queue.append(attempt)
        self.update()

    def expire(self, attempt: Attempt) -> None:
        if any(waiting is attempt for waiting in self.queue):
            self.queue = deque(waiting for waiting in self.queue if waiting is not attempt)
            self.world.answer(attempt, "503")

    def abort(self, attempt: Attempt) -> None:
        attempt.left, attempt.aborted = self.world.now, True
        self.running = sorted(entry for entry in self.running if entry[2] is not attempt)
        self.update()

    def update(self) -> None:
        """Fill the free workers, and plan the next end of work."""
        world, service = self.world, self.world.service
        self.attained += self.pace * (world.now - self.updated)
        self.updated = world.now
        shared = service.discipline in ("sliced", "thrashing")
        places = math.inf if shared or service.discipline == "no queue" else service.workers
        while self.queue and len(self.running) < places:
            attempt = self.queue.pop() if service.discipline == "last in, first out" else self.queue.popleft()
            if attempt.status is None or service.dead_work == "done":
                attempt.began = world.now
                heapq.heappush(
                    self.running, (self.attained + world.work(attempt), next(world.order), attempt)
                )
        crowding = max(len(self.running) / service.workers, 1) if shared else 1
        self.pace = world.speed / crowding ** (1.2 if service.discipline == "thrashing" else 1)
        self.version += 1
        if self.running and self.pace:
            world.at(
                world.now + max(self.running[0][0] - self.attained, 0) / self.pace, self.finish, self.version
            )

    def finish(self, version: int) -> None:
        if version == self.version:
            attempt = heapq.heappop(self.running)[2]
            attempt.left = self.world.now
            self.world.finished(attempt)
            self.update()


class World:
    def __init__(self, service: Service, settings: Settings, luck: int) -> None:
        """Runs that differ in `luck` alone have the same demand and spells, and other service times."""
        self.service, self.settings = service, settings
        self.demand = random.Random(f"demand {service.seed}")
        self.luck = random.Random(f"luck {service.seed} {luck}")
        self.agenda: list[tuple[float, int, Callable[..., None], tuple]] = []
        self.order, self.turn = itertools.count(), itertools.count()
        self.now, self.speed = 0.0, 1.0
        self.requests: list[Request] = []
        self.cached = service.discipline == "cache"
        # The workers behind a cache are sized for its misses.
        self.scale = 1 / (1 - _HIT_SHARE) if self.cached else 1.0
        self.ttl = service.duration * (0.05 + 0.2 * service.size)
        self.keys = round(service.rate * self.ttl * (1 - _HIT_SHARE) / _HIT_SHARE)
        self.expiry = [
            self.ttl * self.luck.random() * (self.luck.random() < _HIT_SHARE) for _ in range(self.keys)
        ]
        self.limit = service.rate * (1.15 + 0.5 * service.size)
        self.tokens, self.refilled = 0.0, -math.inf
        self.replicas = [
            Replica(self, f"app{place}") for place in range(1 if self.cached else service.replicas)
        ]
        self.scale /= service.replicas if self.cached else 1

    def run(self) -> list[Request]:
        service, pause = self.service, self.settings.pause
        paused = (0.2 * service.duration, 0.2 * service.duration + pause, 0.0)
        stretches = [paused] * (pause > 0) + list(service.spells)
        for time in (time for stretch in stretches for time in stretch[:2]):
            speed = math.prod(factor for start, end, factor in stretches if start <= time < end)
            self.at(time, self.set_speed, speed)
        if service.discipline == "autoscaled":
            for step in (1, 2):
                self.at(service.duration * (0.3 + step * (0.04 + 0.08 * service.size)), self.scale_out)
        self.plan_demand()
        while self.agenda:
            self.now, _, action, arguments = heapq.heappop(self.agenda)
            action(*arguments)
        return self.requests

    def at(self, time: float, action: Callable[..., None], *arguments: object) -> None:
        heapq.heappush(self.agenda, (time, next(self.order), action, arguments))

    def set_speed(self, speed: float) -> None:
        self.speed = speed
        for replica in self.replicas:
            replica.update()

    def scale_out(self) -> None:
        self.replicas += [Replica(self, f"app{len(self.replicas) + place}") for place in range(2)]

    @property
    def think(self) -> float:
        return 10 * self.service.work

    def plan_demand(self) -> None:
        service, rate = self.service, self.service.rate * self.settings.load
        if service.demand == "users":
            ramp = service.duration / 3 if service.size > _RAMPED else self.think
            for _ in range(round(rate * (self.think + service.work))):
                self.at(ramp * self.demand.random(), self.open)
            return
        time = 0.0
        while time < service.duration:
            self.at(time, self.open)
            factor = next((factor for start, end, factor in service.bursts if start <= time < end), 1)
            time += (1 if service.demand == "even" else self.demand.expovariate(1)) / (rate * factor)

    def open(self) -> None:
        service = self.service
        if self.now < service.duration:
            shares = [endpoint.share for endpoint in service.endpoints]
            request = Request(
                number=len(self.requests),
                opened=self.now,
                endpoint=self.demand.choices(range(len(shares)), shares)[0],
                key=self.demand.randrange(self.keys),
                invalid=service.errors == "4xx" and self.demand.random() < service.share,
            )
            self.requests.append(request)
            self.send(request)

    def send(self, request: Request) -> None:
        service = self.service
        request.attempts.append(attempt := Attempt(request, self.now))
        self.at(self.now + self.settings.timeouts[request.endpoint], self.end, attempt, "timeout")
        refused = service.trouble == "refusals" and any(
            start <= self.now < end for start, end, _ in service.spells
        )
        lost = service.trouble == "lost" and self.luck.random() < service.share
        if lost or service.endpoints[request.endpoint].work == math.inf:
            return
        if refused or (service.errors == "5xx" and self.luck.random() < service.share):
            self.answer(attempt, "503" if refused else "500")
        elif service.discipline == "rate limit" and not self.admits():
            self.answer(attempt, "429")
        elif self.cached and self.expiry[request.key] > self.now:
            attempt.began = self.now
            attempt.left = self.now + _HIT_TIME * self.work(attempt)
            self.at(attempt.left, self.end, attempt, "404" if request.invalid else "200")
        else:
            attempt.replica = self.replicas[next(self.turn) % len(self.replicas)]
            attempt.replica.take(attempt)

    def admits(self) -> bool:
        self.tokens = min(self.tokens + (self.now - self.refilled) * self.limit, 5 + 20 * self.service.size)
        self.refilled = self.now
        admitted = self.tokens >= 1
        self.tokens -= admitted
        return admitted

    def work(self, attempt: Attempt) -> float:
        service = self.service
        if service.trouble == "tail" and self.luck.random() < service.share:
            return service.today.timeouts[0] * self.luck.uniform(0.5, 4)
        mean = self.scale * service.endpoints[attempt.request.endpoint].work
        return mean * self.luck.lognormvariate(-(service.sigma**2) / 2, service.sigma)

    def finished(self, attempt: Attempt) -> None:
        if attempt.status is None:
            self.expiry[attempt.request.key] = self.now + self.ttl
        self.answer(attempt, "404" if attempt.request.invalid else "200")

    def answer(self, attempt: Attempt, status: str) -> None:
        self.at(self.now + self.service.work / 50, self.end, attempt, status)

    def end(self, attempt: Attempt, status: str) -> None:
        if attempt.status is not None:
            return
        attempt.end, attempt.status = self.now, status
        service, request = self.service, attempt.request
        if service.dead_work == "aborted" and attempt.replica and attempt.began and attempt.left is None:
            attempt.replica.abort(attempt)
        sent = len(request.attempts)
        if status not in ("200", "404") and sent < self.settings.attempts[request.endpoint]:
            self.at(self.now + service.retry_wait * 2 ** (sent - 1) * self.luck.random(), self.send, request)
        elif service.demand == "users":
            self.at(self.now + self.think * self.luck.expovariate(1), self.open)
