"""Measures the expected slope, IPA, whatif and tune against the truth, as Markdown tables.

python benchmarks/accuracy.py DATA [PART ...] [--seed N] [--each] [--small]

DATA holds the reference recordings: packet/, kernel/ and link/. --help lists the parts. Errors are given as
median / mean / worst.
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
from systems import (
    RERUNS,
    RerunSystem,
    long_slope,
    own_systems,
    packet_scenario,
    varied_system,
    wandering_system,
)

import analyzer
from analyzer.flow.simulators.logs import simulate_trace
from analyzer.flow.simulators.scenario import build_scenario
from analyzer.results.derivatives import Ipa
from analyzer.support.threads import parallel_map

_GRID_POINTS = 7000
_GRID_FINALISTS = 12
_UNSEEN_RERUNS = range(RERUNS // 5, RERUNS)
_WANDERING = {"kind": "random", "mean": 500_000, "spread": 0.3, "hold": 0.5}
_SMALL_GRID_POINTS = 700
_SMALL_TUNING_SET = (0, 2, 4, 7, 9, 11)
"""One of `own_systems` from each family, with one to four nodes."""


class AccuracyOptions(NamedTuple):
    data: Path
    seed: int
    each: bool
    """Whether each system gets a row."""
    small: bool


def spread(errors: np.ndarray, digits: int = 0) -> str:
    return " / ".join(f"{summary(errors):.{digits}%}" for summary in (np.median, np.mean, np.max))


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
    found = analyzer.analyze(source, force=True)
    size = np.linalg.norm(truth)
    assert found.slope is not None
    assert found.ipa is not None
    slope, low, high = (np.array(getattr(found.slope, name), float) for name in ("gradient", "low", "high"))
    ipa = np.nan_to_num(np.array(found.ipa.gradient, float), nan=np.inf)
    error, width, ipa_error = (
        float(np.linalg.norm(difference) / size)
        for difference in (slope - truth, (high - low) / 2, ipa - truth)
    )
    return SlopeResult(
        error, ((low <= truth) & (truth <= high)).tolist(), width, ipa_error, found.verdict.level
    )


def slopes(options: AccuracyOptions) -> None:
    groups: dict[str, list[SlopeResult]] = defaultdict(list)
    for name, known in json.loads((options.data / "packet" / "expected.json").read_text()).items():
        result = judge_slope(options.data / "packet" / f"{name}.parquet", np.array(known["slope"]))
        groups[f"reference {name}" if options.each else "reference traces"].append(result)
    for subject in own_systems(options.data / "link", options.seed):
        result = judge_slope(simulate_trace(subject.scenario(options.seed)), subject.slope())
        groups[subject.name if options.each else subject.family].append(result)
    groups["**all**"] = [result for results in groups.values() for result in results]
    rows = []
    for name, results in groups.items():
        error, held, width, ipa_error, verdicts = zip(*results, strict=True)
        flags = np.concatenate(held)
        rows.append(
            [
                name,
                f"{verdicts.count('trusted')} of {len(results)}",
                spread(np.array(error)),
                f"{flags.sum()} of {len(flags)}",
                f"±{np.median(width):.0%}",
                f"{np.median(ipa_error):.0%}",
            ]
        )
    table(["Systems", "Trusted", "Slope's error", "Intervals that hold", "Their width", "IPA's error"], rows)


def grid_best(subject: RerunSystem, most_points: int) -> float:
    """Return the goodput of the best point of a grid from half to twice each timeout, on reruns that did not
    choose it."""
    count = len(subject.timeouts)
    levels = 2.0 ** np.linspace(-1, 1, int(np.clip(most_points ** (1 / count) / 1.7, 3, 13)))
    points = [subject.timeouts * factors for factors in itertools.product(levels, repeat=count)]
    rough = list(parallel_map(lambda point: subject.goodput(point, range(1 + (count < 6))), points))
    finalists = [points[index] for index in np.argsort(rough)[-_GRID_FINALISTS:]]
    best = max(finalists, key=lambda point: subject.goodput(point, range(RERUNS // 5)))
    return subject.goodput(best, _UNSEEN_RERUNS)


def twins(data: Path) -> Iterator[tuple[RerunSystem, Path]]:
    """Yield the reference traces whose link a scenario can restate, each with that scenario."""
    for name, known in json.loads((data / "packet" / "expected.json").read_text()).items():
        if name != "cellular":
            columns = zip(known["nodes"], known["timeout"], known["ramp"], known["floor"], strict=True)
            nodes = [dict(zip(("name", "timeout", "ramp", "floor"), row, strict=True)) for row in columns]
            counts = analyzer.analyze(file := data / "packet" / f"{name}.parquet", replay=False).counts
            assert counts.transmissions is not None
            size = counts.bytes[0] / counts.transmissions[0]
            pacing = "poisson" if "poisson" in name else "even"
            document = packet_scenario(nodes, _WANDERING, known["base_delay"], size=size, pacing=pacing)
            yield RerunSystem(f"reference {name}", "reference traces", document), file


class TuneResult(NamedTuple):
    gain: float
    miss: float
    """On fresh draws of the link."""
    miss_on_same_link: float
    held: bool
    share_of_grid: float


def judge_tuning(subject: RerunSystem, source: object, seed: int | None, grid_points: int) -> TuneResult:
    """`seed` drew the link of `source`, if the scenario made it."""
    tuned = analyzer.tune(source, force=True)
    assert tuned.predicted is not None
    timeouts = np.array(tuned.timeout)
    predicted = tuned.predicted
    today, real = (subject.goodput(value, _UNSEEN_RERUNS) for value in (subject.timeouts, timeouts))
    same = np.nan if seed is None else subject.goodput_on_link(timeouts, seed)
    misses = (abs(value / predicted.goodput - 1) for value in (real, same))
    share = (real - today) / (grid_best(subject, grid_points) - today)
    return TuneResult(real / today - 1, *misses, predicted.low <= real <= predicted.high, share)


def tunings(options: AccuracyOptions) -> None:
    subjects = list(own_systems(options.data / "link", options.seed))
    if options.small:
        subjects = [subjects[index] for index in _SMALL_TUNING_SET]
    cases = [(subject, simulate_trace(subject.scenario(options.seed)), options.seed) for subject in subjects]
    if not options.small:
        cases += [(subject, file, None) for subject, file in twins(options.data)]
    groups: dict[str, list[TuneResult]] = defaultdict(list)
    for subject, source, seed in cases:
        result = judge_tuning(subject, source, seed, _SMALL_GRID_POINTS if options.small else _GRID_POINTS)
        groups[subject.name if options.each else subject.family].append(result)
    groups["**all**"] = [result for results in groups.values() for result in results]
    rows = []
    for name, results in groups.items():
        gain, miss, same_link, held, share = np.array(results, float).T
        rows.append(
            [
                name,
                f"{np.median(gain):+.0%}",
                spread(miss, 1),
                f"{np.fmax.reduce(same_link):.1%}".replace("nan%", ""),
                f"{held.sum():.0f} of {len(held)}",
                f"{share.min():.0%}",
            ]
        )
    headers = ["Systems", "True gain, median", "Prediction's error", "Worst on the same link"]
    table([*headers, "Intervals that hold", "Least share of the grid's gain"], rows)


def whatifs(options: AccuracyOptions) -> None:
    folder = options.data / "kernel"
    recordings = json.loads((folder / "expected.json").read_text())
    recordings["udp_shallow"] = json.loads((folder / "udp_shallow.json").read_text())
    rows = []
    for name in ("udp_1", "udp_2", "udp_shallow"):
        recorded = recordings[name]["recorded"]
        reruns = [rerun for rerun in recordings[name]["reruns"] if rerun["timeout"] != recorded["timeout"]]
        results = [analyzer.whatif(folder / f"{name}.parquet", rerun["timeout"]) for rerun in reruns]
        real = np.array([rerun["goodput"] for rerun in reruns])
        errors = np.abs([result.predicted.goodput for result in results] / real - 1)
        changes = real / recorded["goodput"] - 1
        trusted = sum(result.verdict.level == "trusted" for result in results)
        span = f"{changes.min():+.0%} to {changes.max():+.0%}"
        rows.append([name, str(len(reruns)), span, spread(errors, 1), str(trusted)])
    table(["Recording", "Reruns", "Real change", "Error", "Trusted"], rows)


def long_runs(options: AccuracyOptions) -> None:
    families = {"alike": wandering_system, "unlike": varied_system}
    counts = {"fluid": 100, "packet": 20} if options.small else {"fluid": 240, "packet": 60}
    rows = []
    for family, kind in itertools.product(families, counts):
        results = []
        for number in range(counts[kind]):
            document = families[family](np.random.default_rng([options.seed, number]), kind)
            trace = simulate_trace(build_scenario(document, Path(), number))
            ipa = analyzer.analyze(trace, replay=False, force=True).ipa
            if ipa.long_run is not None:
                results.append(judge_long_run(ipa, document))
        paper_joint, joint, error, held, holds = np.array(results).T
        row = [
            f"{len(results)} {family}, {kind}",
            f"{np.median(paper_joint):.0%}",
            spread(joint),
            spread(error),
        ]
        rows.append([*row, f"{held.mean():.0%}", f"{holds.sum():.0f}", spread(error[holds > 0])])
    headers = ["Systems", "All together: the paper's IPA, median", "Long-run IPA", "Each node: long-run IPA"]
    table([*headers, "Intervals that hold", "`holds`", "Their error"], rows)
    expected = json.loads((options.data / "kernel" / "expected.json").read_text())
    for name in ("udp_1", "udp_2"):
        real = {rerun["timeout"]["b"]: rerun["goodput"] for rerun in expected[name]["reruns"]}
        slope = (real[0.096] - real[0.064]) / 0.4  # Today's timeout of b is 80 ms, so these are ±20%.
        ipa = analyzer.analyze(options.data / "kernel" / f"{name}.parquet", replay=False).ipa
        print(f"{name}: all together off by {ipa.long_run.together.value / slope - 1:+.1%}\n")


def judge_long_run(ipa: Ipa, document: dict[str, Any]) -> list[float]:
    """Return the errors of the paper's and of long-run IPA for all timeouts together, the error of the
    long-run gradient, the share of its intervals that hold, and `holds`."""
    timeouts = np.array([node["timeout"] for node in document["nodes"]])
    gradient, joint = long_slope(document)
    long_run = ipa.long_run
    paper = np.nan_to_num(np.array(ipa.gradient, float), nan=np.inf)
    return [
        abs(paper @ timeouts / joint - 1),
        abs(long_run.together.value / joint - 1),
        np.linalg.norm(long_run.gradient - gradient) / np.linalg.norm(gradient),
        np.mean((long_run.low <= gradient) & (gradient <= long_run.high)),
        long_run.holds,
    ]


def beyond_the_model(options: AccuracyOptions) -> None:
    """Predict six systems of each kind at 0.65 and 1.6 times their timeouts. Errors are shares of today's
    goodput."""
    rows = []
    for kind in misfits.KINDS:
        errors = []
        misses = {"trusted": [], "caution": []}
        for system in (misfits.draw(kind, 100 * options.seed + number) for number in range(6)):
            log = system.log()
            for scale in (0.65, 1.6):
                result = analyzer.whatif(log, scale=scale)
                if (predicted := result.predicted) is None:
                    continue
                real = system.scaled(scale).goodput(repeats=2 if options.small else 4)
                today = abs(result.observed.goodput)
                errors.append(abs(predicted.goodput - real) / today)
                misses[result.verdict.level].append(
                    max(predicted.low - real, real - predicted.high, 0) / today
                )
        worst = [f"{max(shares):.0%} of {len(shares)}" if shares else "" for shares in misses.values()]
        rows.append([kind, f"{len(errors)} of 12", spread(np.array(errors), 1), *worst])
    table(["Kind", "Answered", "Error", "Worst miss of an interval: trusted", "caution"], rows)


def inference(options: AccuracyOptions) -> None:
    """The worst errors of the inferred parameters. The real recordings' true ones are in
    `sample_traces/README.md`."""
    data = options.data
    real = {"timeout": [0.06, 0.08, 0.1], "ramp": [120_000, 160_000, 200_000], "floor": [16_000] * 3}
    simulated = json.loads((data / "packet" / "expected.json").read_text())
    groups = {
        "2 real UDP recordings": {data / "kernel" / f"udp_{number}.parquet": real for number in (1, 2)},
        f"{len(simulated)} reference traces": {
            data / "packet" / f"{name}.parquet": known for name, known in simulated.items()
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


def convergence(options: AccuracyOptions) -> None:
    """Three nodes for about nine cycles, as a fluid and as ever smaller packets, with every parameter
    inferred."""
    nodes = [
        {"name": f"n{n}", "timeout": 0.06 + 0.02 * n, "ramp": 1e5 * (3 + n), "floor": 4e4} for n in range(3)
    ]
    rows = []
    for size in (500, 50, 5):
        errors = []
        counts = []
        for draw in range(options.seed, options.seed + 40):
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
        rows.append([f"{packets:,.0f}", f"{cycles:.0f}", spread(np.array(errors), 2)])
    table(["Packets", "Cycles", "Error of the IPA gradient, over 40 runs"], rows)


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
    parser.add_argument("--small", action="store_true", help="fewer systems for tune and long-run")
    given = parser.parse_args()
    for part in given.parts or parts:
        parts[part](AccuracyOptions(given.data, given.seed, given.each, given.small))
