"""Compares TCP's derivatives and ranges with real reruns, as a Markdown table.

python benchmarks/tcp_slopes.py FOLDER [LINK...]    (what recording/record_tcp.py and record_ns3.py wrote)

Each capture at a link's own minimums is analysed alone. The real slope is that of a line through the goodput
of all runs at 0.5, 1 and 2 times the minimums. Slopes are in percent of goodput for each unit of the factor.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.common.model import Depth, Setup
from analyzer.importers.capture import read_capture
from analyzer.importers.options import ReadOptions
from analyzer.tcp.answers import TcpModel
from analyzer.tcp.prediction import predict

Run = dict[str, Any]


def factor(run: Run, today: list[float]) -> float:
    """On all minimums, or NaN if they did not move together."""
    factors = np.array(run["minimums"]) / today
    return float(factors[0]) if np.allclose(factors, factors[0]) else np.nan


def real_slope(runs: list[Run]) -> tuple[float, float]:
    """As a share of goodput, with its standard error. The first run has today's minimums."""
    factors = np.array([factor(run, runs[0]["minimums"]) for run in runs])
    near, goodput = (factors >= 0.5) & (factors <= 2), np.array([run["goodput"] for run in runs])
    line, covariance = np.polyfit(factors[near], goodput[near] / goodput[factors == 1].mean(), 1, cov=True)
    return float(line[0]), float(np.sqrt(covariance[0, 0]))


def compare(folder: Path, name: str) -> str:
    runs = json.loads((folder / f"{name}.json").read_text())["runs"]
    today = runs[0]["minimums"]
    truth, error = real_slope(runs)
    slopes, intervals, held = [], [], []
    for base in (run for run in runs if run["minimums"] == today):
        model = TcpModel(read_capture(folder / base["file"], ReadOptions()), Setup())
        found = model.analyze(Depth())
        goodput, lasting = found.goodput.total, found.ipa.long_run.together
        slopes.append(found.slope.together.value / goodput)
        intervals.append((lasting.low / goodput, lasting.high / goodput))
        for rerun in runs:
            if (scale := factor(rerun, today)) != 1 and not np.isnan(scale):
                after = predict(model.audit, scale=scale).predicted
                real, (fewest, most) = goodput * rerun["goodput"] / base["goodput"], after.timeouts_range
                held.append((after.low <= real <= after.high, fewest <= rerun["timeouts"] <= most))
    low, high = np.array(intervals).T
    cells = [
        name,
        f"{100 * truth:+.1f} ± {100 * error:.1f}",
        f"{100 * np.median(slopes):+.1f}",
        f"{100 * np.abs(np.array(slopes) - truth).max():.1f}",
        f"{np.count_nonzero((low <= truth) & (truth <= high))} of {len(slopes)}",
        f"{100 * np.median(high - low):.1f}",
        *(f"{count} of {len(held)}" for count in np.sum(held, axis=0)),
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    print(
        "| Link | Real | Median slope | Worst error | IPA's held | Its width | Bytes held | Timeouts held |"
    )
    print("|---" * 8 + "|")
    for name in sys.argv[2:] or sorted(path.stem for path in folder.glob("*.json")):
        print(compare(folder, name))
