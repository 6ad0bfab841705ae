"""Compares TCP's derivatives and ranges with real reruns, as a Markdown table.

python benchmarks/tcp_slopes.py FOLDER [LINK...]    (what recording/record_tcp.py and record_ns3.py wrote)

Each capture at a link's own minimums is analysed alone. The real slope is that of a line through the goodput
of all runs at 0.5, 1 and 2 times the minimums. Slopes are in percent of goodput for each unit of the factor.
Advice is judged by the mean of the reruns at the advised minimum, where there are any.
"""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from analyzer.common.model import AnalysisDepth, Setup
from analyzer.importers.capture import read_capture
from analyzer.importers.options import ReadOptions
from analyzer.tcp.answers import TcpModel
from analyzer.tcp.prediction import predict

Run = dict[str, Any]


def factor(run: Run, today: list[float]) -> float:
    """Return the factor on all minimums, or NaN if they did not move together."""
    factors = np.array(run["minimums"]) / today
    return float(factors[0]) if np.allclose(factors, factors[0]) else np.nan


def real_slope(runs: list[Run]) -> tuple[float, float]:
    """Return the slope as a share of goodput, and its standard error. The first run has today's minimums."""
    factors = np.array([factor(run, runs[0]["minimums"]) for run in runs])
    near = (factors >= 0.5) & (factors <= 2)
    goodput = np.array([run["goodput"] for run in runs])
    line, covariance = np.polyfit(factors[near], goodput[near] / goodput[factors == 1].mean(), 1, cov=True)
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


class Comparison(NamedTuple):
    """One capture against the reruns of its link."""

    slope_error: float
    interval_held: bool
    interval_width: float
    bytes_held: list[bool]
    timeouts_held: list[bool]
    advice_gain: float
    """The real change in goodput at the advised minimum, or NaN if none was advised or rerun."""


def compare(folder: Path, base: Run, runs: list[Run]) -> Comparison:
    model = TcpModel(read_capture(folder / base["file"], ReadOptions()), Setup())
    analysis = model.analyze(AnalysisDepth())
    goodput = analysis.goodput.total
    truth = real_slope(runs)[0]
    interval = analysis.ipa.long_run.together
    bytes_held, timeouts_held = [], []
    for rerun in runs:
        scale = factor(rerun, base["minimums"])
        if scale != 1 and not np.isnan(scale):
            after = predict(model.audit, scale=scale).predicted
            bytes_held.append(after.low <= goodput * rerun["goodput"] / base["goodput"] <= after.high)
            timeouts_held.append(after.timeouts_range[0] <= rerun["timeouts"] <= after.timeouts_range[1])

    advised = [model.audit.recommended_min_timeout] * len(base["minimums"])
    today = [run["goodput"] for run in runs if run["minimums"] == base["minimums"]]
    changed = [run["goodput"] for run in runs if run["minimums"] == advised != base["minimums"]]
    return Comparison(
        slope_error=abs(analysis.slope.together.value / goodput - truth),
        interval_held=interval.low <= truth * goodput <= interval.high,
        interval_width=(interval.high - interval.low) / goodput,
        bytes_held=bytes_held,
        timeouts_held=timeouts_held,
        advice_gain=np.mean(changed) / np.mean(today) - 1 if changed else np.nan,
    )


def table_row(name: str, real: str, comparisons: list[Comparison]) -> str:
    def held(flags: list[bool]) -> str:
        return f"{sum(flags)} of {len(flags)}"

    errors = 100 * np.array([comparison.slope_error for comparison in comparisons])
    gains = [comparison.advice_gain for comparison in comparisons if not np.isnan(comparison.advice_gain)]
    cells = [
        name,
        real,
        f"{np.median(errors):.1f}, {errors.mean():.1f}, {errors.max():.1f}",
        held([comparison.interval_held for comparison in comparisons]),
        f"{100 * np.median([comparison.interval_width for comparison in comparisons]):.1f}",
        held([flag for comparison in comparisons for flag in comparison.bytes_held]),
        held([flag for comparison in comparisons for flag in comparison.timeouts_held]),
        f"{len(gains)}: {min(gains):+.1%} to {max(gains):+.1%}" if gains else "",
    ]
    return f"| {' | '.join(cells)} |"


def main(folder: Path, links: list[str]) -> None:
    headers = ["Link", "Real slope", "Error: median, mean, worst", "IPA's interval held", "Its width"]
    headers += ["Bytes held", "Timeouts held", "Changes advised, and their real gain"]
    print(f"| {' | '.join(headers)} |\n{'|---' * len(headers)}|")
    everything = []
    for link in links or sorted(path.stem for path in folder.glob("*.json")):
        runs = json.loads((folder / f"{link}.json").read_text())["runs"]
        comparisons = [compare(folder, run, runs) for run in runs if run["minimums"] == runs[0]["minimums"]]
        slope, error = real_slope(runs)
        print(table_row(link, f"{100 * slope:+.1f} ± {100 * error:.1f}", comparisons))
        everything += comparisons
    print(table_row("all", "", everything))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
