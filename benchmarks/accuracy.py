"""Measures the expected slope, IPA, whatif and tune against the truth, as Markdown tables.

python benchmarks/accuracy.py DATA [PART ...] [--seed N] [--each]

DATA holds the reference recordings: packet/, kernel/ and link/. --help lists the parts.
"""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import misfits
import numpy as np
from systems import RERUNS, Subject, long_slope, own_systems, packet_scenario, varied_system, wandering_system

import analyzer
from analyzer.flow.simulators.logs import simulate_trace
from analyzer.flow.simulators.scenario import build_scenario
from analyzer.results.derivatives import Ipa
from analyzer.support.threads import parallel_map

_GRID_POINTS = 7000
_GRID_FINALISTS = 12
_UNSEEN_RERUNS = range(RERUNS // 5, RERUNS)
_WANDERING = {"kind": "random", "mean": 500_000, "spread": 0.3, "hold": 0.5}


class SlopeResult(NamedTuple):
    error: float
    held: list[bool]
    width: float
    ipa_error: float
    verdict: str


def table(headers: list[str], rows: list[list[str]]) -> None:
    for row in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(row)} |")
    print(flush=True)


def judge_slope(source: object, truth: np.ndarray) -> SlopeResult:
    found, size = analyzer.analyze(source, force=True), np.linalg.norm(truth)
    assert found.slope is not None
    assert found.ipa is not None
    slope, low, high = (np.array(getattr(found.slope, name), float) for name in ("gradient", "low", "high"))
    ipa = np.nan_to_num(np.array(found.ipa.gradient, float), nan=np.inf)
    error, width, ipa_error = (
        float(np.linalg.norm(one) / size) for one in (slope - truth, (high - low) / 2, ipa - truth)
    )
    return SlopeResult(
        error, ((low <= truth) & (truth <= high)).tolist(), width, ipa_error, found.verdict.level
    )


def slopes(data: Path, seed: int, each: bool) -> None:
    groups: dict[str, list[SlopeResult]] = defaultdict(list)
    for name, known in json.loads((data / "packet" / "expected.json").read_text()).items():
        result = judge_slope(data / "packet" / f"{name}.parquet", np.array(known["slope"]))
        groups[f"reference {name}" if each else "reference traces"].append(result)
    for subject in own_systems(data / "link", seed):
        result = judge_slope(simulate_trace(subject.scenario(seed)), subject.slope())
        groups[subject.name if each else subject.family].append(result)
    groups["**all**"] = [result for results in groups.values() for result in results]
    rows = []
    for name, results in groups.items():
        error, held, width, ipa_error, verdicts = zip(*results, strict=True)
        flags = [flag for one in held for flag in one]
        rows.append(
            [
                name,
                f"{verdicts.count('trusted')} of {len(results)}",
                f"{np.median(error):.0%}",
                f"{max(error):.0%}",
                f"{sum(flags)} of {len(flags)} ({np.mean(flags):.0%})",
                f"±{np.median(width):.0%}",
                f"{np.median(ipa_error):.0%}",
            ]
        )
    headers = ["Systems", "Trusted", "Slope error, median", "worst", "Intervals that hold the truth"]
    table([*headers, "Interval, median", "IPA error, median"], rows)


def grid_best(subject: Subject) -> float:
    """The goodput of the best point of a grid from half to twice each timeout, on reruns that did not choose
    it."""
    count = len(subject.timeouts)
    levels = 2.0 ** np.linspace(-1, 1, int(np.clip(_GRID_POINTS ** (1 / count) / 1.7, 3, 13)))
    points = [subject.timeouts * factors for factors in itertools.product(levels, repeat=count)]
    rough = list(parallel_map(lambda point: subject.goodput(point, range(1 + (count < 6))), points))
    finalists = [points[index] for index in np.argsort(rough)[-_GRID_FINALISTS:]]
    best = max(finalists, key=lambda point: subject.goodput(point, range(RERUNS // 5)))
    return subject.goodput(best, _UNSEEN_RERUNS)


def twins(data: Path) -> Iterator[tuple[Subject, Path]]:
    """The reference traces whose link a scenario can restate, each with that scenario."""
    for name, known in json.loads((data / "packet" / "expected.json").read_text()).items():
        if name != "cellular":
            columns = zip(known["nodes"], known["timeout"], known["ramp"], known["floor"], strict=True)
            nodes = [dict(zip(("name", "timeout", "ramp", "floor"), row, strict=True)) for row in columns]
            counts = analyzer.analyze(file := data / "packet" / f"{name}.parquet", replay=False).counts
            assert counts.transmissions is not None
            size, pacing = (
                counts.bytes[0] / counts.transmissions[0],
                "poisson" if "poisson" in name else "even",
            )
            document = packet_scenario(nodes, _WANDERING, known["base_delay"], size=size, pacing=pacing)
            yield Subject(f"reference {name}", "reference traces", document), file


class TuneResult(NamedTuple):
    gain: float
    miss: float
    """On fresh draws of the link."""
    miss_on_same_link: float
    held: bool
    share_of_grid: float


def judge_tuning(subject: Subject, source: object, seed: int | None) -> TuneResult:
    """`seed` drew the link of `source`, if the scenario made it."""
    tuned = analyzer.tune(source, force=True)
    assert tuned.predicted is not None
    timeouts, predicted = np.array(tuned.timeout), tuned.predicted
    today, real = (subject.goodput(one, _UNSEEN_RERUNS) for one in (subject.timeouts, timeouts))
    same = np.nan if seed is None else subject.goodput_on_link(timeouts, seed)
    misses = (abs(one / predicted.goodput - 1) for one in (real, same))
    share = (real - today) / (grid_best(subject) - today)
    return TuneResult(real / today - 1, *misses, predicted.low <= real <= predicted.high, share)


def tunings(data: Path, seed: int, each: bool) -> None:
    groups: dict[str, list[TuneResult]] = defaultdict(list)
    for subject, file in twins(data):
        groups[subject.name if each else subject.family].append(judge_tuning(subject, file, None))
    for subject in own_systems(data / "link", seed):
        result = judge_tuning(subject, simulate_trace(subject.scenario(seed)), seed)
        groups[subject.name if each else subject.family].append(result)
    groups["**all**"] = [result for results in groups.values() for result in results]
    rows = []
    for name, results in groups.items():
        gain, miss, same, held, share = np.array(results, float).T
        worst_on_same = f"{np.fmax.reduce(same):.1%}".replace("nan%", "")
        misses = [
            f"{np.median(miss):.1%}",
            f"{miss.max():.1%}",
            worst_on_same,
            f"{held.sum():.0f} of {len(held)}",
        ]
        rows.append(
            [name, f"{np.median(gain):+.0%}", *misses, f"{np.median(share):.0%}", f"{share.min():.0%}"]
        )
    headers = ["Systems", "True gain, median", "Prediction off by, median", "worst", "worst on the same link"]
    table([*headers, "Intervals that hold the truth", "Share of the grid's gain, median", "worst"], rows)


def whatifs(data: Path, seed: int, each: bool) -> None:
    rows, recordings = [], json.loads((data / "kernel" / "expected.json").read_text())
    recordings["udp_shallow"] = json.loads((data / "kernel" / "udp_shallow.json").read_text())
    for name in ("udp_1", "udp_2", "udp_shallow"):
        known = recordings[name]
        reruns = [one for one in known["reruns"] if one["timeout"] != known["recorded"]["timeout"]]
        found = [analyzer.whatif(data / "kernel" / f"{name}.parquet", one["timeout"]) for one in reruns]
        real = np.array([one["goodput"] for one in reruns])
        errors = np.abs([one.predicted.goodput for one in found] / real - 1)
        changes = real / known["recorded"]["goodput"] - 1
        trusted = sum(one.verdict.level == "trusted" for one in found)
        span = f"{changes.min():+.0%} to {changes.max():+.0%}"
        rows.append(
            [name, str(len(reruns)), span, f"{np.median(errors):.1%}", f"{errors.max():.1%}", str(trusted)]
        )
    table(["Recording", "Reruns", "Real change", "Error, median", "worst", "Trusted"], rows)


def long_runs(data: Path, seed: int, each: bool) -> None:
    rows = []
    families = {"wandering": wandering_system, "varied": varied_system}
    for family, (kind, count) in itertools.product(families, (("fluid", 240), ("packet", 60))):
        results = []
        for number in range(count):
            document = families[family](np.random.default_rng([seed, number]), kind)
            ipa = analyzer.analyze(
                simulate_trace(build_scenario(document, Path(), number)), replay=False, force=True
            ).ipa
            if ipa.long_run is not None:
                results.append(judge_long_run(ipa, document))
        paper_joint, joint, paper, error, held, holds = np.array(results).T
        holding = error[holds > 0]
        medians = [f"{np.median(one):.0%}" for one in (paper_joint, joint, paper, error)]
        tested = [str(len(holding)), f"{np.median(holding):.0%}", str((holding > 0.5).sum())]
        rows.append([f"{len(results)} {family}, {kind}", *medians, f"{held.mean():.0%}", *tested])
    headers = ["Systems", "All together: paper", "long run", "Each node: paper", "long run"]
    table([*headers, "Intervals that hold the truth", "`holds`", "their error", "off by over half"], rows)
    for name in ("udp_1", "udp_2"):
        reruns = json.loads((data / "kernel" / "expected.json").read_text())[name]["reruns"]
        real = {one["timeout"]["b"]: one["goodput"] for one in reruns}
        together = analyzer.analyze(data / "kernel" / f"{name}.parquet", replay=False).ipa.long_run.together
        print(f"{name}: all together off by {together.value * 0.4 / (real[0.096] - real[0.064]) - 1:+.1%}\n")


def judge_long_run(ipa: Ipa, document: dict[str, Any]) -> list[float]:
    timeouts = np.array([node["timeout"] for node in document["nodes"]])
    (gradient, joint), found = long_slope(document), ipa.long_run
    paper = np.nan_to_num(np.array(ipa.gradient, float), nan=np.inf)
    together = [abs(one / joint - 1) for one in (paper @ timeouts, found.together.value)]
    errors = [np.linalg.norm(one - gradient) / np.linalg.norm(gradient) for one in (paper, found.gradient)]
    return [*together, *errors, np.mean((found.low <= gradient) & (gradient <= found.high)), found.holds]


def beyond_the_model(data: Path, seed: int, each: bool) -> None:
    """Six systems of each kind, at 0.65 and 1.6 times their timeouts. Errors are shares of today's
    goodput."""
    rows = []
    for kind in misfits.KINDS:
        errors, misses = [], {"trusted": [], "caution": []}
        for system in (misfits.draw(kind, 100 * seed + number) for number in range(6)):
            log = system.log()
            for scale in (0.65, 1.6):
                found = analyzer.whatif(log, scale=scale)
                if (one := found.predicted) is not None:
                    real, today = system.scaled(scale).goodput(), abs(found.observed.goodput)
                    errors.append(abs(one.goodput - real) / today)
                    misses[found.verdict.level].append(max(one.low - real, real - one.high, 0) / today)
        worst = [f"{max(one):.0%} of {len(one)}" if one else "" for one in misses.values()]
        rows.append([kind, f"{len(errors)} of 12", f"{np.median(errors):.1%}", f"{max(errors):.0%}", *worst])
    table(["Kind", "Answered", "Error, median", "worst", "Worst miss: trusted", "caution"], rows)


def inference(data: Path, seed: int, each: bool) -> None:
    """The worst errors of the inferred parameters. The real recordings' true ones are in
    `sample_traces/README.md`."""
    real = {"timeout": [0.06, 0.08, 0.1], "ramp": [120_000, 160_000, 200_000], "floor": [16_000] * 3}
    simulated = json.loads((data / "packet" / "expected.json").read_text())
    groups = {
        "2 real UDP recordings": {data / "kernel" / f"udp_{number}.parquet": real for number in (1, 2)},
        f"{len(simulated)} reference traces": {
            data / "packet" / f"{name}.parquet": one for name, one in simulated.items()
        },
    }
    rows = []
    for name, files in groups.items():
        pairs = [(analyzer.analyze(file, replay=False).parameters, known) for file, known in files.items()]
        errors = [
            max(np.abs(np.divide(getattr(found, key), known[key]) - 1).max() for found, known in pairs)
            for key in real
        ]
        delays = [
            abs(found.base_delay - known["base_delay"]) for found, known in pairs if "base_delay" in known
        ]
        rows.append(
            [name, *(f"{error:.2%}" for error in errors), f"{1000 * max(delays):.3f} ms" if delays else ""]
        )
    table(["Worst error over", "Timeout", "Ramp", "Floor", "Base delay"], rows)


def convergence(data: Path, seed: int, each: bool) -> None:
    """Three nodes for about nine cycles, as a fluid and as ever smaller packets, with every parameter
    inferred."""
    nodes = [
        {"name": f"n{n}", "timeout": 0.06 + 0.02 * n, "ramp": 1e5 * (3 + n), "floor": 4e4} for n in range(3)
    ]
    rows = []
    for size in (500, 50, 5):
        errors, counts = [], []
        for draw in range(seed, seed + 40):
            document = packet_scenario(nodes, _WANDERING, 0.0, size=size) | {"duration": 7.5}
            packet, fluid = (
                analyzer.analyze(
                    simulate_trace(build_scenario(document | {"kind": kind}, Path(), draw)),
                    replay=False,
                    force=True,
                )
                for kind in ("packet", "fluid")
            )
            assert packet.ipa is not None
            assert fluid.ipa is not None
            exact = np.array(fluid.ipa.gradient)
            errors.append(
                np.linalg.norm(np.array(packet.ipa.gradient, float) - exact) / np.linalg.norm(exact)
            )
            counts.append((sum(packet.counts.transmissions or ()), max(fluid.counts.timeout_periods)))
        packets, cycles = np.median(counts, axis=0)
        rows.append([f"{packets:,.0f}", f"{cycles:.0f}", f"{np.nanmedian(errors):.2%}"])
    table(["Packets", "Cycles", "Error of the IPA gradient, median of 40"], rows)


if __name__ == "__main__":
    parts = {
        "slope": slopes,
        "tune": tunings,
        "whatif": whatifs,
        "long-run": long_runs,
        "misfits": beyond_the_model,
        "inference": inference,
        "convergence": convergence,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=1, help="draws the systems and their traces")
    parser.add_argument("--each", action="store_true", help="a row for each system")
    given = parser.parse_args()
    for part in given.parts or parts:
        parts[part](given.data, given.seed, given.each)
