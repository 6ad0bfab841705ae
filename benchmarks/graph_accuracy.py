"""Compares the predictions for call graphs with real reruns, and prints Markdown tables.

python benchmarks/graph_accuracy.py FOLDER [--each] [--only GLOB] [--sample 4] [--without SERVICE,...]

`recording/record_graphs.py` makes such a folder. `--sample N` keeps one trace in N, and `--without` drops the
spans of those services, so that they are known only from their callers.
"""

import argparse
import gzip
import json
import tempfile
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analyzer import Parameters, ReadOptions
from analyzer.assess import Reading, fit
from analyzer.common.model import Change, RequestChanges
from analyzer.results.graph import GraphOutcome

Table = dict[str, Any]


class Rerun(NamedTuple):
    name: str
    real: Table
    predicted: GraphOutcome | None
    level: str

    @property
    def miss(self) -> float:
        """How far the real share of requests answered lies outside the range, in points."""
        success, real = self.predicted.success, self.real["success_share"]
        return 100 * max(success.low - real, real - success.high, 0)


def per_edge(settings: Table, key: str) -> Table:
    return {name: edge[key] for name, edge in settings["edges"].items() if edge[key] is not None}


def thinned(file: Path, output: Path, every: int, without: Sequence[str]) -> Path:
    """Write one trace in `every` to the output, less the spans of some services."""
    with gzip.open(file, "rt") as lines, output.open("w") as kept:
        for batch in map(json.loads, lines):
            for resource in batch["resourceSpans"]:
                names = [each["value"].get("stringValue") for each in resource["resource"]["attributes"]]
                for scope in resource["scopeSpans"]:
                    spans = scope["spans"] if set(without).isdisjoint(names) else []
                    scope["spans"] = [span for span in spans if int(span["traceId"][-8:], 16) % every == 0]
            print(json.dumps(batch), file=kept)
    return output


def reruns_of(name: str, runs: Table, file: Path, every: int = 1) -> Iterator[Rerun]:
    """It is told today's timeouts, and each rerun's timeouts, attempts and load."""
    today = Parameters(timeout=per_edge(runs["base"]["settings"], "timeout"))
    model = fit(file, Reading(today, ReadOptions(sample_rate=1 / every if every > 1 else None)))
    for label, run in runs.items():
        if not label.startswith("base") and not run.get("spoiled"):
            settings = run["settings"]
            retries = RequestChanges(attempts=per_edge(settings, "attempts"), load=settings["load"])
            found = model.what_if(Change(per_edge(settings, "timeout"), retries=retries), force=False)
            yield Rerun(
                f"{name} {label}",
                run["total"],
                found.predicted and found.predicted.graph,
                found.verdict.level,
            )


def reruns(folder: Path, only: str = "*", every: int = 1, without: Sequence[str] = ()) -> Iterator[Rerun]:
    for name, system in json.loads((folder / "expected.json").read_text()).items():
        file = folder / f"{name}.otlp.jsonl.gz"
        file = file if file.exists() else Path(__file__).parent.parent / "sample_traces" / file.name
        if fnmatch(name, only):
            with tempfile.TemporaryDirectory() as scratch:
                if every > 1 or without:
                    file = thinned(file, Path(scratch, "spans.jsonl"), every, without)
                yield from reruns_of(name, system["runs"], file, every)


def figures(found: Sequence[Rerun]) -> dict[str, float]:
    made = [rerun for rerun in found if rerun.predicted]
    off = [100 * abs(rerun.predicted.success.value - rerun.real["success_share"]) for rerun in made]
    storms, calm = (
        [each.predicted.storm >= 0.5 for each in made if each.real["storm"] == side] for side in (1, 0)
    )
    return {
        "Reruns": len(found),
        "With a prediction": len(made),
        "Share answered off by, median (points)": np.median(off),
        "mean": np.mean(off),
        "worst": max(off),
        "p99 off by, median (%)": 100
        * np.median([abs(each.predicted.p99.value / each.real["latency_p99"] - 1) for each in made]),
        "Storms": len(storms),
        "foreseen": sum(storms),
        "False alarms": sum(calm),
        "Ranges that hold": sum(rerun.miss == 0 for rerun in made),
        "Width, median (points)": 100
        * np.median([each.predicted.success.high - each.predicted.success.low for each in made]),
        "Worst miss (points)": max(rerun.miss for rerun in made),
        "Trusted": sum(rerun.level == "trusted" for rerun in made),
        "their worst miss": max((rerun.miss for rerun in made if rerun.level == "trusted"), default=0),
    }


def line(rerun: Rerun) -> str:
    real, found = rerun.real, rerun.predicted
    cells = [
        rerun.name,
        f"{real['success_share']:.1%}{', storm' * real['storm']}",
        f"{real['latency_p99']:.2f}",
    ]
    if found is None:
        cells += ["none", "", ""]
    else:
        success = f"{found.success.value:.1%} ({found.success.low:.1%} to {found.success.high:.1%})"
        cells += [success + " missed" * (rerun.miss > 0), f"{found.p99.value:.2f}", f"{found.storm:.0%}"]
    return f"| {' | '.join(cells)} | {rerun.level} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", action="store_true")
    parser.add_argument("--only", default="*")
    parser.add_argument("--sample", type=int, default=1)
    parser.add_argument("--without", type=lambda text: text.split(","), default=[])
    given = parser.parse_args()
    found = list(reruns(given.folder, given.only, given.sample, given.without))
    if given.each:
        print("| Rerun | Answered | p99 | Predicted | p99 | Storm | Verdict |", "|---" * 7 + "|", sep="\n")
        print(*map(line, found), "", sep="\n")
    table = figures(found)
    print(
        "",
        *table,
        "\n" + "|---" * len(table) + "|\n",
        *(f"{each:.3g}" for each in table.values()),
        "",
        sep="|",
    )


if __name__ == "__main__":
    main()
