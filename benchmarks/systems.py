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
class Subject:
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
        """The mean over reruns, each on a fresh draw of the link."""

        def run(index: int) -> float:
            one = self._reruns[index]
            assert one.packets is not None
            return (
                run_packets(one.system.with_timeouts(timeouts), one.packets, one.seed).good.sum() / DURATION
            )

        return float(np.mean(list(parallel_map(run, reruns) if len(reruns) > 4 else map(run, reruns))))

    def goodput_on_link(self, timeouts: np.ndarray, seed: int) -> float:
        """The mean over reruns on the one draw of the link that `seed` makes."""
        one = self.scenario(seed)
        assert one.packets is not None
        system = one.system.with_timeouts(timeouts)
        return (
            float(np.mean([run_packets(system, one.packets, 1 + seed + n).good.sum() for n in range(10)]))
            / DURATION
        )

    def slope(self) -> np.ndarray:
        steps = 0.1 * np.diag(self.timeouts)
        return np.array(
            [
                (self.goodput(self.timeouts + one) - self.goodput(self.timeouts - one)) / (2 * one.sum())
                for one in steps
            ]
        )


def packet_scenario(
    nodes: list[dict[str, Any]], capacity: dict[str, Any], delay: float, **more: Any
) -> dict[str, Any]:
    log = {"metadata": False, "late_acks": more.pop("late_acks", True)}
    head = {"kind": "packet", "duration": DURATION, "base_delay": delay}
    return head | {"capacity": capacity, "nodes": nodes, "packets": more, "log": log}


def wandering_system(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    """One to five nodes on a link that wanders. A third have a base delay."""
    count, mean, delay = int(rng.integers(1, 6)), 500_000, rng.uniform(0.005, 0.04) * (rng.random() < 1 / 3)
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
    """Up to six unlike nodes, on a link from nearly steady to heavy-tailed, for one to five minutes."""
    count, mean, delay = int(rng.integers(1, 7)), 500_000, rng.uniform(0.005, 0.05) * (rng.random() < 1 / 3)
    shortest, apart, haste = rng.uniform(0.03, 0.15), rng.uniform(1.1, 3), np.exp(rng.uniform(-1, 1))
    nodes = [
        {
            "name": f"n{index}",
            "timeout": delay + shortest * rng.uniform(1, apart),
            "ramp": mean * haste * rng.uniform(0.5, 2.5) / count,
            "floor": mean * rng.uniform(0.03, 0.5) / count,
        }
        for index in range(count)
    ]
    link = {"kind": "random", "mean": mean, "law": str(rng.choice(["uniform", "lognormal", "pareto"]))}
    link |= {"spread": rng.uniform(0.05, 0.45), "hold": np.exp(rng.uniform(-2.3, 1.4))}
    document = packet_scenario(nodes, link, delay, size=int(rng.choice([250, 500, 1000])))
    return document | {"kind": kind, "duration": int(rng.choice([60, 120, DURATION]))}


def long_slope(document: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Across ±10% of each timeout, and of a factor on all, from one long rerun on a fresh draw of the
    link."""
    length = DURATION * (25 if document["kind"] == "fluid" else 10)
    one = build_scenario(document | {"duration": length}, Path(), _FIRST_RERUN_SEED)
    timeouts = one.system.policies.timeout

    def goodput(setting: np.ndarray) -> float:
        system = one.system.with_timeouts(setting)
        return (run_packets(system, one.packets, 1) if one.packets else run_fluid(system)).good.sum() / length

    steps = 0.1 * np.r_[np.diag(timeouts), [timeouts]]
    across = np.array([goodput(timeouts + step) - goodput(timeouts - step) for step in steps]) / 0.2
    return across[:-1] / timeouts, float(across[-1])


def own_systems(links: Path, seed: int) -> Iterator[Subject]:
    """24 systems: each of six families with four sizes from 1 to 8 nodes, and parameters drawn at random."""
    rng = np.random.default_rng(seed)
    families = ("plain", "base delay", "Poisson pacing", "no late ACKs", "bucket and jitter", "cellular")
    files = sorted(path for path in links.iterdir() if path.stat().st_size > 1000)
    for number in range(24):
        family, count = families[number % 6], int(rng.integers(1, 3)) + 2 * (number // 6)
        delay = (
            float(rng.uniform(0.005, 0.05))
            if family != "plain" and (family == "base delay" or rng.random() < 0.5)
            else 0.0
        )
        mean, queueing = rng.uniform(300_000, 700_000), rng.uniform(0.05, 0.12, count)
        law = ("uniform", "lognormal", "pareto")[number // 6 % 3]
        capacity = {"kind": "random", "mean": mean, "law": law, "spread": rng.uniform(0.15, 0.35)}
        capacity["hold"] = rng.uniform(0.3, 2)
        if family == "cellular":
            file = files[number // 6 % len(files)]
            opportunities = file.read_text().split()
            mean = 1500 * len(opportunities) / (int(opportunities[-1]) / 1000)
            capacity, queueing = (
                {"kind": "mahimahi", "file": str(file.resolve()), "offset": "random"},
                2.5 * queueing,
            )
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
        yield Subject(f"{family}, {count} nodes", family, packet_scenario(nodes, capacity, delay, **more))
