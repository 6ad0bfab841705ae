"""Compares the predictions for requests with reruns, and prints Markdown tables.

python benchmarks/requests_accuracy.py real FOLDER [--each]    logs of real services, with expected.json
python benchmarks/requests_accuracy.py stock FOLDER [--each]   the same, for one client with one timeout
python benchmarks/requests_accuracy.py simulated [--each]      IPA and headroom, on random systems

`recording/record.py` makes such a folder.
"""

import json
import sys
from collections.abc import Iterator
from fnmatch import fnmatch
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analyzer.assess import Reading, fit
from analyzer.common.model import AnalysisDepth, Change, RequestChanges
from analyzer.requests.engine.simulator import simulate
from analyzer.requests.predict.measures import TIMEOUTS, Measures, Scoring, measure
from analyzer.requests.system.scenario import build_scenario
from analyzer.results.requests import RequestsOutcome

Table = dict[str, Any]


class Rerun(NamedTuple):
    name: str
    real: Table
    predicted: RequestsOutcome | None
    level: str

    @property
    def miss(self) -> float:
        """How far the real share of requests answered lies outside the interval, in points."""
        success, real = self.predicted.success, self.real["success_share"]
        return 100 * max(success.low - real, real - success.high, 0)


def change_of(settings: Table, base: Table, calm: bool) -> Change:
    """What a user would pass: the timeouts, the load, and whatever else differs from the log's run."""
    new = {key: value for key, value in settings.items() if value != base.get(key)}
    retries = RequestChanges(
        attempts=settings["max_attempts"] if calm else new.get("max_attempts"),
        retry_wait=settings["backoff"].get("base", 0) if calm else None,
        load=settings["load"],
        hedge=new["hedge"]["delay"] if "hedge" in new else None,
        deadline=new.get("deadline"),
        cancel=new.get("cancel"),
        set_workers=new.get("workers"),
    )
    return Change(settings["timeouts"], retries=retries)


def reruns(folder: Path, group: str = "runs", only: str = "*") -> Iterator[Rerun]:
    """Each from the one log alone. The group "extra_runs" has hedges and changes of the server. A "calm" log
    was recorded with twice the timeouts, and mostly shows no retry, so its predictions are also told the
    attempts and the retry wait."""
    calm = group == "calm"
    for name, system in json.loads((folder / "expected.json").read_text()).items():
        file, runs = (
            folder / f"{name}{'.timeout_x2' * calm}.csv.gz",
            system.get("runs" if calm else group, {}),
        )
        if not (runs and file.exists() and fnmatch(name, only)):
            continue
        model, base = fit(file, Reading()), system["runs"]["base"]["settings"]
        for run in ("base", "timeout_x0.5") if calm else sorted(set(runs) - {"base"}):
            settings = runs[run]["settings"]
            if "hedge" in settings and "envoy" in (system["server"]["kind"], system["server"].get("proxy")):
                # Envoy hedges in place of its per-try timeout, so an attempt lasts until the route's.
                settings |= {"timeouts": dict.fromkeys(settings["timeouts"], settings["deadline"])}
            found = model.what_if(change_of(settings, base, calm), force=False)
            predicted = found.predicted and found.predicted.requests
            yield Rerun(f"{name} {run}", runs[run]["total"], predicted, found.verdict.level)


def stock_reruns(folder: Path) -> Iterator[Rerun]:
    """Of a folder whose expected.json names each log, and gives each run's timeout, attempts and load."""
    for name, system in json.loads((folder / "expected.json").read_text()).items():
        model = fit(folder / system["file"], Reading())
        for label, run in system["runs"].items():
            if label != "base":
                change = Change(
                    run["timeout"], retries=RequestChanges(attempts=run["attempts"], load=run["load"])
                )
                found = model.what_if(change, force=False)
                yield Rerun(
                    f"{name} {label}", run, found.predicted and found.predicted.requests, found.verdict.level
                )


def summary(found: list[Rerun]) -> dict[str, float]:
    made = [rerun for rerun in found if rerun.predicted]
    errors = [100 * abs(rerun.predicted.success.value - rerun.real["success_share"]) for rerun in made]
    storms, others = ([rerun for rerun in found if rerun.real["storm"] == real] for real in (True, False))

    def alarms(some: list[Rerun]) -> int:
        return sum(bool(rerun.predicted) and rerun.predicted.storm >= 0.5 for rerun in some)

    return {
        "reruns": len(found),
        "predicted": len(made),
        "median error of success, points": np.median(errors),
        "mean error of success, points": np.mean(errors),
        "worst error of success, points": max(errors),
        "median error of p99, %": 100
        * np.median([abs(rerun.predicted.p99.value / rerun.real["latency_p99"] - 1) for rerun in made]),
        "storms": len(storms),
        "storms foreseen": alarms(storms),
        "false alarms": alarms(others),
        "intervals that hold": sum(rerun.miss == 0 for rerun in made),
        "median width, points": 100
        * np.median([rerun.predicted.success.high - rerun.predicted.success.low for rerun in made]),
        "trusted": sum(rerun.level == "trusted" for rerun in made),
        "worst miss of a trusted interval, points": max(
            (rerun.miss for rerun in made if rerun.level == "trusted"), default=0
        ),
    }


def random_system(seed: int, kind: str = "workers") -> Table:
    """A queue with workers, with slow spells, pauses or bursts, whose timeouts they overrun."""
    generator = np.random.default_rng(seed)
    workers, rate, use = (
        int(generator.choice([1, 2, 4, 8])),
        generator.uniform(30, 70),
        generator.uniform(0.3, 0.5),
    )
    server = {
        "kind": kind,
        "workers": workers,
        "service": use * workers / rate,
        "sigma": generator.uniform(0.3, 0.9),
    }
    timeout, document = (
        generator.uniform(0.5, 1.2),
        {"kind": "requests", "duration": 300, "seed": seed, "server": server},
    )
    episodes = {"gap": [10, 20], "length": [0.7 * timeout, 1.5 * timeout]}
    if seed % 3 == 0:
        server["spells"] = episodes
    elif seed % 3 == 1:
        server["spells"] = episodes | {"length": [timeout, 2.5 * timeout], "factor": 6}
    else:
        document["bursts"] = episodes | {"length": [timeout, 1.7 * timeout], "factor": 1.8 / use}
    node = {"name": "api", "rate": rate, "timeout": timeout, "attempts": int(generator.choice([2, 3]))}
    return document | {
        "nodes": [node | {"retry_wait": generator.uniform(0.1, 1), "retry_jitter": 1}],
        "log": {"metadata": False},
    }


def true_runs(document: Table, runs: int, scale: float = 1.0, load: float = 1.0) -> list[Measures]:
    """Of the true system, with the same spells and bursts, and new service times."""
    nodes = [
        node | {"timeout": scale * node["timeout"], "rate": load * node["rate"]} for node in document["nodes"]
    ]
    system = build_scenario(document | {"nodes": nodes}, Path("random")).system
    return [
        measure(simulate(system, 100 + run).requests, Scoring(system.duration, np.zeros(len(nodes), int)))
        for run in range(runs)
    ]


def true_slope(document: Table) -> float:
    """Of the timeouts, per second of timeout, across ±10%."""
    longer, shorter = (
        np.median([run.per_edge[TIMEOUTS].sum() for run in true_runs(document, 15, scale)])
        for scale in (1.1, 0.9)
    )
    return float((longer - shorter) / (0.2 * document["nodes"][0]["timeout"]))


def true_headroom(document: Table) -> float:
    low, high = 0.8, 3.2
    for _ in range(7):
        middle = (low * high) ** 0.5
        storms = np.mean([run.storm for run in true_runs(document, 9, load=middle)])
        low, high = (low, middle) if storms >= 0.5 else (middle, high)
    return middle


def simulated(count: int) -> Iterator[tuple[int, float, float, float, float]]:
    """The seed, and ours beside the truth for the slope and for the headroom. Storms are passed over."""
    for seed in range(100, 100 + 10 * count):
        document = random_system(seed)
        if any(run.storm for run in true_runs(document, 3, 0.9)):
            continue
        found = (
            fit(build_scenario(document, Path("random")).trace(), Reading()).analyze(AnalysisDepth()).requests
        )
        if found.timeouts < 50:
            continue
        yield (
            seed,
            found.ipa.timeouts[0],
            true_slope(document),
            found.headroom.load.value,
            true_headroom(document),
        )
        if (count := count - 1) == 0:
            return


def main(mode: str, *rest: str) -> None:
    if mode == "simulated":
        rows = np.array(list(simulated(24)))
        if "--each" in rest:
            print(np.array2string(rows, precision=2, suppress_small=True))
        slopes, loads = (100 * np.abs(rows[:, column] / rows[:, column + 1] - 1) for column in (1, 3))
        print("| Off by | Median | Worst |\n|---|---|---|")
        for name, errors in (("derivative of timeouts", slopes), ("load that starts a storm", loads)):
            print(f"| {name} | {np.median(errors):.1f}% | {errors.max():.1f}% |")
        return
    titles = {"runs": "From today's log", "extra_runs": "Hedges and other changes", "calm": "From a calm log"}
    if mode == "stock":
        groups = {titles["runs"]: list(stock_reruns(Path(rest[0])))}
    else:
        groups = {
            title: found for key, title in titles.items() if (found := list(reruns(Path(rest[0]), key)))
        }
    for rerun in chain(*groups.values()) if "--each" in rest else ():
        real, ours = rerun.real, rerun.predicted
        shown = "no prediction"
        if ours:
            shown = f"{ours.success.value:.3f} [{ours.success.low:.3f}, {ours.success.high:.3f}]"
            shown += f" {'MISS' * (rerun.miss > 0):4} storm {ours.storm:.2f} p99 {ours.p99.value:.2f}"
        print(
            f"{rerun.name:26} {real['success_share']:.3f} {'storm' * real['storm']:5} p99 "
            f"{real['latency_p99']:5.2f} | {shown} {rerun.level}"
        )
    columns = [summary(group) for group in groups.values()]
    print(f"| | {' | '.join(groups)} |\n|---{'|---' * len(groups)}|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(f'{column[name]:.3g}' for column in columns)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
