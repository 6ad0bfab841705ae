"""Draws the services of the population. A seed always gives the same one."""

import math
import random
from dataclasses import dataclass, replace
from typing import NamedTuple

DISCIPLINES = {
    "pool": 5,
    "sliced": 2,
    "no queue": 3,
    "bounded": 1,
    "queue timeout": 1,
    "rate limit": 1,
    "cache": 1.5,
    "autoscaled": 1.5,
    # The estimator has no discipline for these two.
    "last in, first out": 0.75,
    "thrashing": 0.75,
}
DEMANDS = {"random": 5, "even": 2, "bursts": 2, "users": 1.5}
TROUBLES = {"none": 3, "slow spells": 4, "pause": 2, "lost": 1, "tail": 1, "refusals": 0.5}
ERRORS = {"none": 7, "4xx": 1.5, "5xx": 1, "dead endpoint": 0.5}
DEAD_WORK = {"done": 6, "skipped": 2, "aborted": 2}
FORMS = {"log": 6, "spans": 2, "sampled log": 1}
SAMPLE_RATE = 0.25


class Endpoint(NamedTuple):
    name: str
    share: float
    work: float
    """The mean, in seconds. It is infinite for an endpoint that never answers."""


class Stretch(NamedTuple):
    start: float
    end: float
    factor: float


class Settings(NamedTuple):
    """What a rerun may change. The first two have a value for each endpoint."""

    timeouts: tuple[float, ...]
    attempts: tuple[int, ...]
    load: float = 1.0
    pause: float = 0.0


@dataclass(frozen=True)
class Service:
    seed: int
    discipline: str
    demand: str
    trouble: str
    errors: str
    dead_work: str
    form: str
    rate: float
    duration: float
    replicas: int
    workers: int
    """Of each replica."""
    work: float
    """The mean over the endpoints that answer."""
    sigma: float
    endpoints: tuple[Endpoint, ...]
    today: Settings
    retry_wait: float
    bursts: tuple[Stretch, ...]
    spells: tuple[Stretch, ...]
    """Their factor is on the speed. In a service whose trouble is refusals, it refuses all in them."""
    share: float
    """Of the attempts that are lost, slow or in error, in a service that has any."""
    size: float
    """From 0 to 1. It sets what is particular to the discipline, such as the length of its queue."""
    drill_pause: float

    def __str__(self) -> str:
        traits = (self.discipline, self.dead_work, self.demand, self.trouble, self.errors, self.form)
        return f"{self.seed}: {', '.join(traits)}"


def draw(seed: int) -> Service:
    generator = random.Random(seed)

    def pick(weights: dict[str, float]) -> str:
        return generator.choices(list(weights), list(weights.values()))[0]

    def between(low: float, high: float) -> float:
        return math.exp(generator.uniform(math.log(low), math.log(high)))

    discipline, demand, trouble, errors = map(pick, (DISCIPLINES, DEMANDS, TROUBLES, ERRORS))
    rate = generator.choices([between(1 / 200, 1), between(5, 200), between(200, 3000)], [1, 4, 1])[0]
    duration = between(900, 2400) / rate
    replicas = 2 if discipline == "autoscaled" else generator.choice([1, 1, 1, 3])
    workers = generator.choice([1, 2, 4, 8, 16] if replicas == 1 else [1, 2, 4])
    work = generator.uniform(0.25, 0.75) * workers * replicas / rate
    timeout = float(f"{min(work * between(4, 25), duration / 25):.1e}")

    def stretches(count: int, factor: float, shortest: float, longest: float) -> tuple[Stretch, ...]:
        starts = [
            duration * (0.15 + 0.6 * (place + generator.random() / 2) / count) for place in range(count)
        ]
        lengths = [
            min(timeout * generator.uniform(shortest, longest), duration * 0.25 / count) for _ in starts
        ]
        return tuple(
            Stretch(start, start + length, factor) for start, length in zip(starts, lengths, strict=True)
        )

    count = generator.randint(1, 3)
    spells = {
        "slow spells": stretches(count, 1 / generator.uniform(2, 5), 2, 6),
        "pause": stretches(count, 0.0, 0.6, 2.5),
        "refusals": stretches(1, 1.0, 2, 8),
    }
    bursts = stretches(count, generator.uniform(1.8, 3), 2, 6)
    if discipline == "autoscaled":
        demand, bursts = "bursts", (Stretch(0.3 * duration, duration, generator.uniform(1.8, 2.6)),)
    elif discipline in ("rate limit", "bounded", "queue timeout") and trouble == "none":
        demand = "bursts"
    endpoints = [Endpoint("GET /items", 1.0, work)]
    if generator.random() < 0.35:
        endpoints = [Endpoint("GET /items", 0.7, 0.6 * work), Endpoint("GET /search", 0.3, 1.93 * work)]
    if errors == "dead endpoint":
        endpoints.append(Endpoint("GET /report", 0.04, math.inf))
    attempts = generator.choice([1, 2, 2, 3])
    service = Service(
        seed=seed,
        discipline=discipline,
        demand=demand,
        trouble=trouble,
        errors=errors,
        dead_work=pick(DEAD_WORK),
        form=pick(FORMS),
        rate=rate,
        duration=duration,
        replicas=replicas,
        workers=workers,
        work=work,
        sigma=generator.uniform(0.15, 0.8),
        endpoints=tuple(endpoints),
        today=Settings((timeout,) * len(endpoints), (attempts,) * len(endpoints)),
        retry_wait=generator.choice([0.0, 0.25, 1.0]) * timeout,
        bursts=bursts if demand == "bursts" else (),
        spells=spells.get(trouble, ()),
        share=between(0.02, 0.2) * (3 if errors == "4xx" else 1),
        size=generator.random(),
        drill_pause=min(work * between(10, 40), duration / 10),
    )
    if trouble == "tail" and discipline != "no queue":
        return replace(service, share=service.share / 10)
    return service
