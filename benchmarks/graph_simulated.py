"""Holds the model of call graphs against simulated reruns, and prints Markdown tables.

python benchmarks/graph_simulated.py derivatives [COUNT]
python benchmarks/graph_simulated.py advice FOLDER

`derivatives` takes random graphs. `advice` builds each system of FOLDER/expected.json as a scenario, tunes it
from its traces, and reruns it with the advice.
"""

import itertools
import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import analyzer
from analyzer.requests.engine.simulator import simulate
from analyzer.requests.system.graph_scenario import GraphScenario, build_scenario

Table = dict[str, Any]
DEADLINE, LOSS = 3.0, 0.02


def random_graph(seed: int, count: int = 4, duration: float = 120, rate: float = 30) -> Table:
    """A tree of `count` edges whose work has a tail, with pools about half busy and no slow spell."""
    random = np.random.default_rng(seed)
    callers = [0, *(int(random.integers(max(1, at // 4), at // 2 + 2)) for at in range(1, count))]
    services, edges, takes = [], [], {}
    for at in range(count, -1, -1):
        work = random.uniform(0.01, 0.05)
        below = [callee for callee, caller in enumerate(callers, 1) if caller == at]
        calls = [{"call": f"s{callee}"} for callee in below]
        together = bool(calls) and random.random() < 0.5
        steps = [{"work": work, "sigma": random.uniform(0.6, 1.1)}] * (at > 0)
        steps += [{"parallel": calls}] if together else calls
        takes[at] = work + (max if together else sum)(takes[callee] for callee in below)
        pool = {"workers": int(np.ceil(rate * takes[at] / 0.45))} if at and random.random() < 0.6 else {}
        services.append({"name": f"s{at}", "operations": {f"op{at}": steps}} | pool)
        if at:
            policy = {"timeout": round(takes[at] * random.uniform(2.5, 4), 3), "retry_wait": 0.02}
            edges.append(
                {"name": f"s{callers[at - 1]}:s{at}", "attempts": int(random.integers(1, 3))} | policy
            )
    entries = [{"service": "s0", "rate": rate}]
    return {
        "kind": "graph",
        "duration": duration,
        "seed": seed,
        "services": services,
        "edges": edges,
        "entries": entries,
    }


def _slopes(scenarios: list[GraphScenario], edge: str, step: float) -> np.ndarray:
    """Of the mean latency and of the timeouts on all edges, across a share `step` on each side."""
    found = []
    for made, side in itertools.product(scenarios, (1, -1)):
        edges, place = made.system.edges.copy(), made.edges.index(edge)
        moved = step * edges["timeout"][place]
        edges["timeout"][place] += side * moved
        run = simulate(replace(made.system, edges=edges), made.seed)
        totals = (run.requests["end"] - run.requests["opened"]).mean(), run.edges["endings"][:, 1].sum()
        found.append(side * np.array(totals) / moved)
    return np.mean(found, axis=0)


def calm_graphs(count: int) -> Iterator[Table]:
    """Random ones that are away from a storm: none of ten runs has one with a tenth less on the timeouts."""

    def is_calm(document: Table) -> bool:
        made = [build_scenario(document, Path("random"), seed) for seed in range(100, 110)]
        for each in made:
            each.system.edges["timeout"] *= 0.9
        return all(
            np.mean(simulate(each.system, each.seed).requests["ending"][-400:] == 0) > 0.5 for each in made
        )

    return itertools.islice(filter(is_calm, map(random_graph, itertools.count())), count)


def derivative_errors(document: Table, reruns: int = 12) -> Iterator[tuple[float, float]]:
    """For each edge: of latency against finite differences, and of timeouts against the slope of reruns."""
    ipa = analyzer.analyze(analyzer.simulate(document), replay=False).graph.ipa
    own, *others = (
        build_scenario(document, Path("random"), seed) for seed in (None, *range(100, 100 + reruns))
    )
    for name in (edge["name"] for edge in document["edges"]):
        latency, timeouts = _slopes([own], name, 1e-7)[0], _slopes(others, name, 0.05)[1]
        yield abs(ipa[name].latency - latency), abs(ipa[name].timeouts / timeouts - 1) if timeouts else np.nan


def scenario_of(recorded: Table) -> Table:
    """From a system of `recording/record_graphs.py`, with the slow spells that it had."""
    system = recorded["system"]

    def step(own: Table) -> Table:
        named = {"operation" if key == "op" else key: value for key, value in own.items()}
        return named | ({"parallel": list(map(step, own["parallel"]))} if "parallel" in own else {})

    def service(name: str, own: Table) -> Table:
        table = {"name": name, "backends": own["replicas"], "cancels": own["cancels"], "delay": 0.002}
        table["inherits_deadline"] = own["stack"] == "grpc"
        table["operations"] = {key: list(map(step, steps)) for key, steps in own["ops"].items()}
        spells = own["spells"] and {key: value for key, value in own["spells"].items() if value}
        return table | {
            key: value for key, value in (("workers", own["workers"]), ("spells", spells)) if value
        }

    def edge(name: str, own: Table) -> Table:
        wait = own["backoff"]
        table = {
            "name": name,
            "attempts": own["attempts"],
            "retry_wait": wait.get("delay", wait.get("base", 0)),
        }
        table |= {"retry_jitter": 1, "retry_cap": wait["cap"]} if "cap" in wait else {"retry_growth": 1}
        return table | ({"timeout": own["timeout"]} if own["timeout"] else {})

    entries = system["entries"]
    calls = {name: [{"call": own["callee"], "operation": own["op"]}] for name, own in entries.items()}
    return {
        "kind": "graph",
        "duration": system["duration"],
        "seed": system["seed"],
        "services": [
            {"name": system["client"], "operations": calls},
            *(service(*item) for item in system["services"].items()),
        ],
        "entries": [
            {"service": system["client"], "operation": name, "rate": own["requests_per_s"]}
            for name, own in entries.items()
        ],
        "edges": [edge(*item) for item in recorded["runs"]["base"]["settings"]["edges"].items()],
    }


def missed(document: Table, settings: Table, loss: float, reruns: int = 20) -> float:
    """The share of requests that miss the deadline, in runs with other seeds."""
    edges = [edge | settings.get(edge["name"], {}) | {"loss": loss} for edge in document["edges"]]
    shares = []
    for seed in range(100, 100 + reruns):
        found = simulate(
            build_scenario(document | {"edges": edges}, Path("rerun"), seed).system, seed
        ).requests
        shares.append(np.mean((found["ending"] != 0) | (found["end"] - found["opened"] > DEADLINE)))
    return float(np.mean(shares))


def advice_of(document: Table) -> tuple[Table, list[float]]:
    """And the shares missed: today and with the advice, and then both with attempts lost."""
    advice = analyzer.tune(analyzer.simulate(document), deadline=DEADLINE).advice
    settings = {
        name: {"attempts": own.advised.attempts}
        | ({"timeout": own.advised.timeout} if own.advised.timeout else {})
        for name, own in advice.items()
    }
    return settings, [missed(document, each, loss) for loss in (0.0, LOSS) for each in ({}, settings)]


def main() -> None:
    if sys.argv[1] == "derivatives":
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 12
        latency, timeouts = np.array(
            [row for each in calm_graphs(count) for row in derivative_errors(each)]
        ).T
        print(
            "| Edges | Latency within 1e-4 | its worst error | Timeouts off by, median |\n|---|---|---|---|"
        )
        print(
            f"| {len(latency)} | {(latency <= 1e-4).sum()} | {latency.max():.1e} "
            f"| {np.nanmedian(timeouts):.0%} |"
        )
        return
    print(
        "| System | Missed today | advised | Saved | With 2% lost | advised | Advice |\n" + "|---" * 7 + "|"
    )
    for name, recorded in json.loads((Path(sys.argv[2]) / "expected.json").read_text()).items():
        settings, shares = advice_of(scenario_of(recorded))
        cells = [f"{share:.2%}" for share in shares]
        cells.insert(2, f"{1 - shares[1] / shares[0]:.0%}")
        advice = ", ".join(
            f"{edge} {own.get('timeout')} x {own['attempts']}" for edge, own in settings.items()
        )
        print(f"| {name} | {' | '.join(cells)} | {advice} |")


if __name__ == "__main__":
    main()
