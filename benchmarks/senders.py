"""How often the intervals hold for window senders and real timers.

python -m benchmarks.senders [SYSTEMS [FIRST_SEED [STEP]]]

The families take turns by seed, so a step of 4 keeps to one.

Each system is drawn at random, simulated once, and analysed from its log alone, with no metadata. The true
slope is the mean of reruns on fresh draws of the link. A gain is for the same link, and is tried on it.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import analyzer
from analyzer.flow.simulators.logs import simulate_trace
from analyzer.flow.simulators.packets import run_packets
from analyzer.flow.simulators.scenario import build_scenario
from analyzer.results.base import Interval

FAMILIES = ("aimd", "kcp", "devices", "arrivals")
SCALES = (0.5, 2.0)
_RERUNS = 30
_SIZE = 1000


class SenderCase(NamedTuple):
    family: str
    level: str
    read_rightly: bool
    """Whether every node's control was found."""
    sent: float
    """Bytes/s, the yardstick of the errors."""
    answers: dict[str, tuple[Interval, float]]
    """By question, the interval that was given and the truth."""


def draw_system(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 26])
    family = FAMILIES[seed % len(FAMILIES)]
    count = int(rng.integers(2, 6))
    rate = rng.uniform(200, 500) * _SIZE
    delay = rng.uniform(0.01, 0.04)
    timeout = delay + rng.uniform(0.06, 0.2)
    queued = (timeout - delay) * rate
    resending = {"resends": 6, "late_answer_counts": True, "timer_backoff": 2.0}
    if family == "aimd":
        node = {"control": "growing", "growth": rng.choice([0.5, 1, 2]), "cut": rng.choice([0.5, 0.7])}
    elif family == "kcp":
        node = resending | {"control": "growing", "growth_per_answer": 1 / 16, "rounds_up": True, "cut": 0}
        node |= {"slow_start": 0.5, "cuts_once": False, "from_oldest": True, "tick": 0.01, "resends": 19}
        node |= {"timer": rng.choice(["fixed", "adaptive"]), "fast_resend": rng.choice([0, 0, 2])}
    elif family == "devices":
        window = max(round(rng.uniform(0.6, 1.0) * timeout * rate / _SIZE / count), 2)
        node = resending | {"control": "fixed", "window": window, "pause": rng.choice([0, timeout / 20])}
        node |= {"timer": rng.choice(["fixed", "random"])}
    else:
        node = resending | {"control": "none", "demand": rng.uniform(0.65, 0.8) * rate / count}
    unequal = rng.random() < 0.3
    nodes = [
        node | {"name": f"n{index}", "timeout": timeout * (rng.uniform(0.85, 1.2) if unequal else 1)}
        for index in range(count)
    ]
    document = {
        "kind": "packet",
        "duration": 40,
        "seed": seed,
        "base_delay": delay,
        "capacity": {"kind": "random", "mean": rate, "spread": rng.uniform(0.2, 0.5), "hold": 0.5},
        "packets": {"size": _SIZE, "pacing": "poisson", "jitter": rng.choice([0.001, 0.005])},
        "log": {"metadata": False},
        "nodes": nodes,
    }
    if family == "arrivals" or rng.random() < 0.25:
        document["queue"] = {
            "buffer": queued * rng.uniform(*((1.0, 1.6) if family == "arrivals" else (0.6, 1.2)))
        }
    if rng.random() < 0.25:
        document["packets"]["loss"] = rng.uniform(0.002, 0.02)
    return _plain(document)


def _plain(value: Any) -> Any:
    """Return the document with NumPy's numbers and strings as Python's."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def true_goodputs(
    document: dict[str, Any], factors: tuple[float, ...], same_link: bool
) -> dict[float, float]:
    """Return the mean goodput of reruns at each factor on the timeouts."""
    totals = np.zeros(len(factors))
    link = build_scenario(document, Path("system.toml")).system.capacity
    for seed in range(1000, 1000 + _RERUNS):
        rerun = build_scenario(document, Path("system.toml"), seed)
        if same_link:
            rerun = replace(rerun, system=replace(rerun.system, capacity=link))
        systems = (rerun.system.with_timeouts(factor * rerun.system.policies.timeout) for factor in factors)
        totals += [run_packets(system, rerun.packets, seed).good.sum() for system in systems]
    return dict(zip(factors, (totals / _RERUNS / document["duration"]).tolist(), strict=True))


def try_system(seed: int, scales: tuple[float, ...] = SCALES) -> SenderCase:
    document = draw_system(seed)
    trace = simulate_trace(build_scenario(document, Path("system.toml")))
    found = analyzer.analyze(trace)
    truth = true_goodputs(document, (0.9, 1.1), same_link=False)
    slope = (truth[1.1] - truth[0.9]) / 0.2
    answers = {}
    if found.ipa and found.ipa.long_run and found.slope:
        answers = {"IPA": (found.ipa.long_run.together, slope), "slope": (found.slope.together, slope)}
        truth = true_goodputs(document, (1.0, *scales), same_link=True) if scales else {}
        for scale in scales:
            if gain := analyzer.whatif(trace, scale=scale).gain:
                answers[f"gain at x{scale:g}"] = gain, truth[scale] - truth[1.0]
    return SenderCase(
        FAMILIES[seed % len(FAMILIES)],
        found.verdict.level,
        found.parameters.control == tuple(node["control"] for node in document["nodes"]),
        sum(found.counts.bytes) / found.duration,
        answers,
    )


def _report(name: str, cases: list[SenderCase]) -> None:
    answered = sum(bool(case.answers) for case in cases)
    read = sum(case.read_rightly for case in cases)
    print(f"{name}: {len(cases)} systems, {read} with their control found, {answered} with derivatives")
    for question in dict.fromkeys(question for case in cases for question in case.answers):
        rows = [(*case.answers[question], case.sent) for case in cases if question in case.answers]
        held = np.mean([given.low <= truth <= given.high for given, truth, _ in rows])
        clear = np.mean([given.low * given.high > 0 for given, _, _ in rows])
        size, error, reach = np.median(
            [
                np.abs([truth, given.value - truth, (given.high - given.low) / 2]) / sent
                for given, truth, sent in rows
            ],
            axis=0,
        )
        print(
            f"  {question:13} held {held:4.0%} of {len(rows):3}, sign clear {clear:4.0%}; medians, of the "
            f"bytes sent: truth {size:5.1%}, error {error:5.1%}, half-width {reach:5.1%}"
        )


def main(count: int = 120, first: int = 0, step: int = 1) -> None:
    cases = [try_system(seed) for seed in range(first, first + count * step, step)]
    for family in dict.fromkeys(case.family for case in cases):
        _report(family, [case for case in cases if case.family == family])
    _report("all", cases)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
