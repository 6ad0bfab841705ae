"""Times the engine of requests beside the same system in SimPy, in turns, and prints a Markdown table.

python benchmarks/engine.py
"""

import random
import statistics
import time
from collections import Counter
from collections.abc import Callable, Generator
from pathlib import Path

import simpy

from analyzer.requests.engine.simulator import simulate
from analyzer.requests.system.scenario import build_scenario

RATE = 100
WORKERS = 8
MEAN_SERVICE = 0.05
SIGMA = 0.8
TIMEOUT = 0.3
ATTEMPTS = 2
RETRY_WAIT = 0.1
ROUNDS = 5
Counts = tuple[int, int]
"""Attempts and timeouts."""


def in_engine(duration: float) -> Callable[[], Counts]:
    node = {"name": "api", "rate": RATE, "timeout": TIMEOUT, "attempts": ATTEMPTS, "retry_wait": RETRY_WAIT}
    server = {"workers": WORKERS, "service": MEAN_SERVICE, "sigma": SIGMA}
    document = {"kind": "requests", "duration": duration, "server": server, "nodes": [node]}
    system = build_scenario(document, Path("engine")).system

    def run() -> Counts:
        endings = simulate(system, 1).edges["endings"][0]
        return int(endings.sum()), int(endings[1])

    return run


def in_simpy(duration: float) -> Counts:
    world = simpy.Environment()
    generator = random.Random(1)
    counts = Counter[str]()
    pool = simpy.Resource(world, WORKERS)

    def attempt() -> Generator:
        with pool.request() as worker:
            yield worker
            yield world.timeout(MEAN_SERVICE * generator.lognormvariate(-(SIGMA**2) / 2, SIGMA))

    def request() -> Generator:
        for _ in range(ATTEMPTS):
            counts["attempts"] += 1
            served = world.process(attempt())
            if served in (yield served | world.timeout(TIMEOUT)):
                return
            counts["timeouts"] += 1
            yield world.timeout(RETRY_WAIT)

    def demand() -> Generator:
        while world.now < duration:
            yield world.timeout(generator.expovariate(RATE))
            world.process(request())

    world.process(demand())
    world.run()
    return counts["attempts"], counts["timeouts"]


def main() -> None:
    runs = {"The engine": in_engine(20_000), "SimPy": lambda: in_simpy(500)}
    speeds: dict[str, list[float]] = {name: [] for name in runs}
    timed_out = {}
    for _ in range(ROUNDS):
        for name, run in runs.items():
            started = time.perf_counter()
            attempts, timeouts = run()
            speeds[name].append(attempts / (time.perf_counter() - started))
            timed_out[name] = timeouts / attempts
    print("| Simulator | Attempts a second, on one core | Against SimPy | Timed out |\n|---|---|---|---|")
    for name in runs:
        speed = statistics.median(speeds[name])
        ratio = speed / statistics.median(speeds["SimPy"])
        print(f"| {name} | {speed:,.0f} | {ratio:.0f}× | {timed_out[name]:.2%} |")


if __name__ == "__main__":
    main()
