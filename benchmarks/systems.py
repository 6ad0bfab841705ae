"""Systems whose truth can be had by rerunning them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.scenario import Scenario, build_scenario
from analyzer.support.threads import parallel_map

DURATION = 300
RERUNS = 100
_FIRST_RERUN_SEED = 1000


@dataclass
class RerunSystem:
    """A packet scenario, with its reruns on fresh draws of the link."""

    name: str
    family: str
    document: dict[str, Any]
    """The scenario."""

    def scenario(self, seed: int) -> Scenario:
        return build_scenario(self.document, Path(self.name), seed)

    @cached_property
    def _reruns(self) -> list[Scenario]:
        return [self.scenario(_FIRST_RERUN_SEED + index) for index in range(RERUNS)]

    @property
    def timeouts(self) -> np.ndarray:
        return self._reruns[0].system.policies.timeout

    def goodput(self, timeouts: np.ndarray, reruns: range = range(RERUNS)) -> float:
        """Return the mean over reruns, each on a fresh draw of the link."""

        def run(index: int) -> float:
            scenario = self._reruns[index]
            assert scenario.packets is not None
            return (
                run_packets(
                    scenario.system.with_timeouts(timeouts), scenario.packets, scenario.seed
                ).good.sum()
                / DURATION
            )

        return float(np.mean(list(parallel_map(run, reruns) if len(reruns) > 4 else map(run, reruns))))

    def goodput_on_link(self, timeouts: np.ndarray, seed: int) -> float:
        """Return the mean over reruns on the one draw of the link that `seed` makes."""
        scenario = self.scenario(seed)
        assert scenario.packets is not None
        system = scenario.system.with_timeouts(timeouts)
        return (
            float(
                np.mean([run_packets(system, scenario.packets, 1 + seed + n).good.sum() for n in range(10)])
            )
            / DURATION
        )

    def slope(self) -> np.ndarray:
        steps = 0.1 * np.diag(self.timeouts)
        return np.array(
            [
                (self.goodput(self.timeouts + step) - self.goodput(self.timeouts - step)) / (2 * step.sum())
                for step in steps
            ]
        )


def packet_scenario(
    nodes: list[dict[str, Any]], capacity: dict[str, Any], delay: float, **more: Any
) -> dict[str, Any]:
    log = {"metadata": False, "late_acks": more.pop("late_acks", True)}
    head = {"kind": "packet", "duration": DURATION, "base_delay": delay}
    return head | {"capacity": capacity, "nodes": nodes, "packets": more, "log": log}


def wandering_system(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    """Draw one to five alike nodes on a link that wanders. A third of the systems have a base delay."""
    count = int(rng.integers(1, 6))
    mean = 500_000
    delay = rng.uniform(0.005, 0.04) * (rng.random() < 1 / 3)
    nodes = [
        {
            "name": f"n{index}",
            "timeout": delay + rng.uniform(0.05, 0.12),
            "ramp": mean * rng.uniform(0.5, 3.5) / count,
            "floor": mean * rng.uniform(0.05, 0.35) / count,
        }
        for index in range(count)
    ]
    link = {"kind": "random", "mean": mean, "law": str(rng.choice(["uniform", "lognormal"]))}
    link |= {"spread": rng.uniform(0.1, 0.35), "hold": rng.uniform(0.3, 2)}
    return packet_scenario(nodes, link, delay, size=500) | {"kind": kind}


def varied_system(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    """Draw up to six unlike nodes, on a link from nearly steady to heavy-tailed, for one to five minutes."""
    count = int(rng.integers(1, 7))
    mean = 500_000
    delay = rng.uniform(0.005, 0.05) * (rng.random() < 1 / 3)
    shortest = rng.uniform(0.03, 0.15)
    apart = rng.uniform(1.1, 3)
    ramp_scale = np.exp(rng.uniform(-1, 1))
    nodes = [
        {
            "name": f"n{index}",
            "timeout": delay + shortest * rng.uniform(1, apart),
            "ramp": mean * ramp_scale * rng.uniform(0.5, 2.5) / count,
            "floor": mean * rng.uniform(0.03, 0.5) / count,
        }
        for index in range(count)
    ]
    link = {"kind": "random", "mean": mean, "law": str(rng.choice(["uniform", "lognormal", "pareto"]))}
    link |= {"spread": rng.uniform(0.05, 0.45), "hold": np.exp(rng.uniform(-2.3, 1.4))}
    document = packet_scenario(nodes, link, delay, size=int(rng.choice([250, 500, 1000])))
    return document | {"kind": kind, "duration": int(rng.choice([60, 120, DURATION]))}


def long_slope(document: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Return the slopes across ±10% of each timeout, and of a factor on all, from one long rerun on a fresh
    link."""
    length = DURATION * (25 if document["kind"] == "fluid" else 10)
    scenario = build_scenario(document | {"duration": length}, Path(), _FIRST_RERUN_SEED)
    timeouts = scenario.system.policies.timeout

    def goodput(setting: np.ndarray) -> float:
        system = scenario.system.with_timeouts(setting)
        return (
            run_packets(system, scenario.packets, 1) if scenario.packets else run_fluid(system)
        ).good.sum() / length

    steps = 0.1 * np.r_[np.diag(timeouts), [timeouts]]
    across = np.array([goodput(timeouts + step) - goodput(timeouts - step) for step in steps]) / 0.2
    return across[:-1] / timeouts, float(across[-1])


def own_systems(links: Path, seed: int) -> Iterator[RerunSystem]:
    """Yield 24 systems: six families in four sizes from 1 to 8 nodes, with parameters drawn at random."""
    rng = np.random.default_rng(seed)
    families = ("plain", "base delay", "Poisson pacing", "no late ACKs", "bucket and jitter", "cellular")
    files = sorted(path for path in links.iterdir() if path.stat().st_size > 1000)
    for number in range(24):
        family = families[number % 6]
        count = int(rng.integers(1, 3)) + 2 * (number // 6)
        delay = (
            float(rng.uniform(0.005, 0.05))
            if family != "plain" and (family == "base delay" or rng.random() < 0.5)
            else 0.0
        )
        mean = rng.uniform(300_000, 700_000)
        queueing = rng.uniform(0.05, 0.12, count)
        law = ("uniform", "lognormal", "pareto")[number // 6 % 3]
        capacity = {"kind": "random", "mean": mean, "law": law, "spread": rng.uniform(0.15, 0.35)}
        capacity["hold"] = rng.uniform(0.3, 2)
        if family == "cellular":
            file = files[number // 6 % len(files)]
            opportunities = file.read_text().split()
            mean = 1500 * len(opportunities) / (int(opportunities[-1]) / 1000)
            capacity = {"kind": "mahimahi", "file": str(file.resolve()), "offset": "random"}
            queueing = 2.5 * queueing
        nodes = [
            {
                "name": f"n{index}",
                "timeout": delay + float(queueing[index]),
                "ramp": mean * rng.uniform(1, 3) / count,
                "floor": mean * rng.uniform(0.1, 0.3) / count,
            }
            for index in range(count)
        ]
        more: dict[str, Any] = {
            "size": round(mean / rng.uniform(700, 1200)),
            "late_acks": family != "no late ACKs",
        }
        if family == "Poisson pacing":
            more["pacing"] = "poisson"
        if family == "bucket and jitter":
            more |= {"burst": 4 * more["size"], "jitter": 0.001}
        yield RerunSystem(f"{family}, {count} nodes", family, packet_scenario(nodes, capacity, delay, **more))
