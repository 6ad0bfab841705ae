"""Times the engine of requests beside the same system in SimPy, in turns, and prints a Markdown table.

python benchmarks/engine.py
"""

import random
import statistics
import time
from collections.abc import Callable, Generator
from pathlib import Path

import simpy

from analyzer.requests.engine.simulator import simulate
from analyzer.requests.system.scenario import build_scenario

RATE, WORKERS, MEAN, SIGMA, TIMEOUT, ATTEMPTS, WAIT = 100, 8, 0.05, 0.8, 0.3, 2, 0.1
Counts = tuple[int, int]
"""Attempts and timeouts."""


def ours(duration: float) -> Callable[[], Counts]:
    node = {"name": "api", "rate": RATE, "timeout": TIMEOUT, "attempts": ATTEMPTS, "retry_wait": WAIT}
    server = {"workers": WORKERS, "service": MEAN, "sigma": SIGMA}
    document = {"kind": "requests", "duration": duration, "server": server, "nodes": [node]}
    system = build_scenario(document, Path("engine")).system

    def run() -> Counts:
        endings = simulate(system, 1).edges["endings"][0]
        return int(endings.sum()), int(endings[1])

    return run


def in_simpy(duration: float) -> Counts:
    world, chance, counts = simpy.Environment(), random.Random(1), [0, 0]
    pool = simpy.Resource(world, WORKERS)

    def attempt() -> Generator:
        with pool.request() as worker:
            yield worker
            yield world.timeout(MEAN * chance.lognormvariate(-(SIGMA**2) / 2, SIGMA))

    def request() -> Generator:
        for _ in range(ATTEMPTS):
            counts[0] += 1
            served = world.process(attempt())
            if served in (yield served | world.timeout(TIMEOUT)):
                return
            counts[1] += 1
            yield world.timeout(WAIT)

    def demand() -> Generator:
        while world.now < duration:
            yield world.timeout(chance.expovariate(RATE))
            world.process(request())

    world.process(demand())
    world.run()
    return counts[0], counts[1]


def main() -> None:
    runs = {"The engine": ours(20_000), "SimPy": lambda: in_simpy(500)}
    speeds, shares = {name: [] for name in runs}, {}
    for _ in range(8):
        for name, run in runs.items():
            start, (attempts, timeouts) = time.perf_counter(), run()
            speeds[name].append(attempts / (time.perf_counter() - start))
            shares[name] = timeouts / attempts
    speed = {name: statistics.median(each[1:]) for name, each in speeds.items()}
    print("| Simulator | Attempts a second, on one core | Against SimPy | Timed out |\n|---|---|---|---|")
    for name in runs:
        print(f"| {name} | {speed[name]:,.0f} | {speed[name] / speed['SimPy']:.0f}× | {shares[name]:.2%} |")


if __name__ == "__main__":
    main()
