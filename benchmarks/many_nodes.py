"""The derivatives of many nodes, against reruns: python -m benchmarks.many_nodes [PART ...] [--seed N]

The systems are fluid and run for 200 s, with timeouts of 50 to 200 ms, on a link that wanders. The truth is
the slope across ±10% in one long rerun on a fresh draw of the link.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import analyzer
from analyzer.flow.simulators.fluid import run_fluid
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.scenario import build_scenario

_CAPACITY = 500_000
_RERUN_SEED = 10**6


def random_system(seed: int, fewest: int, most: int) -> dict[str, Any]:
    """Draw a fluid system. The nodes' names are in the order of their timeouts."""
    rng = np.random.default_rng([seed, fewest])
    count = int(rng.integers(fewest, most + 1))
    nodes = [
        {
            "name": f"n{index:03}",
            "timeout": timeout,
            "ramp": _CAPACITY * rng.uniform(0.5, 3) / count,
            "floor": _CAPACITY * rng.uniform(0.05, 0.35) / count,
        }
        for index, timeout in enumerate(np.sort(rng.uniform(0.05, 0.2, count)).tolist())
    ]
    link = {"kind": "random", "mean": _CAPACITY, "law": str(rng.choice(["uniform", "lognormal"]))}
    link |= {"spread": rng.uniform(0.1, 0.35), "hold": rng.uniform(0.3, 2)}
    return {"kind": "fluid", "duration": 200, "seed": seed, "capacity": link, "nodes": nodes}


def erratic_system(seed: int) -> dict[str, Any]:
    """Packets on a link that changes much and often, and whose jitter and bucket hide its idle capacity."""
    document = random_system(seed, 2, 4)
    rng = np.random.default_rng(seed)
    document["capacity"] |= {
        "law": "lognormal",
        "spread": rng.uniform(0.4, 0.8),
        "hold": rng.uniform(0.05, 0.5),
    }
    packets = {"size": 1000, "burst": 4000, "jitter": 0.002}
    return document | {"kind": "packet", "duration": 120, "packets": packets, "log": {"metadata": False}}


def true_slopes(document: dict[str, Any], moved: np.ndarray, seconds: float) -> np.ndarray:
    """Return the slopes of each node's goodput (rows), by a factor on the timeouts of each row of `moved`
    (columns)."""
    rerun = build_scenario(document | {"duration": seconds}, Path(), _RERUN_SEED)

    def goodput(factors: np.ndarray) -> np.ndarray:
        system = rerun.system.with_timeouts(rerun.system.policies.timeout * factors)
        totals = run_packets(system, rerun.packets, 1) if rerun.packets else run_fluid(system)
        return totals.good[0] / seconds

    return np.array([goodput(1 + 0.1 * row) - goodput(1 - 0.1 * row) for row in moved]).T / 0.2


def distance(found: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


class Score(NamedTuple):
    error: float
    held: float
    """The share of the intervals that hold the truth."""
    width: float
    """Half the intervals' width, as a share of the truth."""
    together_held: bool
    """Whether the interval of long-run IPA does, for all timeouts together."""
    ipa_held: float
    """The share of its other intervals that do."""


def score(document: dict[str, Any], quarters: bool = False, seconds: float = 8000) -> Score:
    """Return the score of `slope.gradient`, or of its sums over the quarters by timeout."""
    found = analyzer.analyze(analyzer.simulate(document), force=True)
    count = len(found.nodes)
    timeouts = np.array(found.parameters.timeout)
    moved = np.arange(count) * 4 // count == np.arange(4)[:, None] if quarters else np.eye(count)
    *by_factor, joint = true_slopes(document, np.r_[moved, np.ones((1, count))], seconds).sum(axis=0)
    truth = np.array(by_factor) / (1 if quarters else timeouts)
    weights = moved * timeouts if quarters else moved
    value, low, high = (weights @ getattr(found.slope, name) for name in ("gradient", "low", "high"))
    long_run = found.ipa.long_run
    return Score(
        error=distance(value, truth),
        held=float(np.mean((low <= truth) & (truth <= high))),
        width=float(np.linalg.norm(high - low) / 2 / np.linalg.norm(truth)),
        together_held=long_run.together.low <= joint <= long_run.together.high,
        ipa_held=float(np.mean((weights @ long_run.low <= truth) & (truth <= weights @ long_run.high))),
    )


def pooled_local_error(document: dict[str, Any]) -> float:
    """Return the error of `slope.local`, pooled over four runs."""
    pooled = analyzer.pool(analyzer.analyze(analyzer.simulate(document, seed=run)) for run in range(4))
    truth = true_slopes(document, np.eye(len(pooled.nodes)), 20_000).diagonal() / pooled.timeout
    return distance(pooled.slope.local, truth)


def _summary(scores: list[Score]) -> str:
    error, held, width, together, ipa_held = np.array(scores).T
    return (
        f"off by {np.median(error):.0%} at the median, {error.mean():.0%} on average and {error.max():.0%} "
        f"at worst; {held.mean():.0%} of the intervals hold, at ±{np.median(width):.0%}; long-run IPA's "
        f"holds on {together.sum():.0f} of {len(scores)} together, and {ipa_held.mean():.0%} singly"
    )


def _pooled(seeds: range) -> str:
    errors = [pooled_local_error(random_system(seed, 3, 3)) for seed in seeds]
    return f"off by {np.median(errors):.0%} at the median and {max(errors):.0%} at worst"


def _speed(seeds: range) -> str:
    """Return the CPU time for 200 nodes over that for 3, with about as many rows."""
    ratios = []
    for more in ({}, {"kind": "packet", "packets": {"size": 250}}):
        few, many = (random_system(seeds[0], count, count) | more for count in (3, 200))
        rows = [sum(len(part.time) for part in analyzer.simulate(system).read()) for system in (few, many)]
        few["duration"] *= rows[1] / rows[0]
        seconds = []
        for trace in map(analyzer.simulate, (few | {"duration": 20}, few, many)):  # The first warms up.
            start = time.process_time()
            analyzer.analyze(trace, force=True)
            seconds.append(time.process_time() - start)
        ratios.append(f"{few['kind']} {seconds[2] / seconds[1]:.1f} times as long")
    return ", ".join(ratios)


_PARTS = {
    "8-24": lambda seeds: _summary([score(random_system(seed, 8, 24)) for seed in seeds]),
    "60-200": lambda seeds: _summary([score(random_system(seed, 60, 200), True, 4000) for seed in seeds]),
    "erratic": lambda seeds: _summary([score(erratic_system(seed), seconds=2500) for seed in seeds]),
    "pooled": _pooled,
    "speed": _speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(_PARTS))
    parser.add_argument(
        "--seed", type=int, default=1000, help="the first; those under 1000 set the constants"
    )
    parser.add_argument("--systems", type=int, default=10)
    given = parser.parse_args()
    for name in given.parts or _PARTS:
        print(f"{name}: {_PARTS[name](range(given.seed, given.seed + given.systems))}", flush=True)
