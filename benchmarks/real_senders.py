"""Predictions for stock software, against its real reruns: python -m benchmarks.real_senders [FOLDER]

The folder has recordings and an `expected.json`, as `tests/recordings/udp` does.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.assess import Reading, open_source
from analyzer.common.model import AnalysisDepth, Setup
from analyzer.flow.analysis import analyse
from analyzer.flow.replay.forecast import FlowForecast
from analyzer.flow.study import Study

_SOFTWARE = ("kcp", "coap", "sip", "simpy_aimd")
_DELIVERED = ("goodput", "completed", "in_time")
"""What each program counts of its deliveries. SIPp counts calls, which is not quite bytes."""


class Recorded:
    """One recording, fitted once, beside its reruns."""

    def __init__(self, folder: Path, file: str) -> None:
        self.expected = json.loads((folder / "expected.json").read_text())[file.split(".")[0]]
        self.study = Study(open_source(folder / file, Reading()), Setup())
        self.found = analyse(self.study, AnalysisDepth())
        self._forecaster = self.study.forecaster()

    def reruns(self, least: float = 0.5, most: float = 2.0) -> list[tuple[np.ndarray, dict[str, Any]]]:
        """Return the reruns whose timeouts are within these factors of today's, each with its factors."""
        base, *runs = (self.expected["base"], *self.expected["reruns"])
        pairs = ((np.round(_timeouts(run) / _timeouts(base), 2), run) for run in runs)
        return [(factors, run) for factors, run in pairs if least <= factors.min() and factors.max() <= most]

    def predict(self, factors: np.ndarray | float) -> FlowForecast:
        return self._forecaster.forecast([self.study.fit.timeouts * factors])[0]

    def worst_miss(self) -> float:
        """Return the worst error in the change of delivered bytes, from half to twice the timeouts."""
        delivered = self.study.fit.delivered.sum() / self.found.duration
        key = next(key for key in _DELIVERED if key in self.expected["reruns"][0])
        today = self.expected["base"].get(key, delivered)
        return max(
            abs(self.predict(factors).delivered.sum() / delivered - run[key] / today)
            for factors, run in self.reruns()
        )

    def real_slope(self) -> float:
        """Return the slope of goodput by a factor on all timeouts, from the reruns within 25%; NaN without
        enough."""
        near = [(factors[0], run) for factors, run in self.reruns(0.8, 1.25) if not np.ptp(factors)]
        points = {(factor, run["paper_goodput"]) for factor, run in near if "paper_goodput" in run}
        return float(np.polyfit(*np.array(list(points)).T, 1)[0]) if len(points) > 2 else np.nan


def _timeouts(run: dict[str, Any]) -> np.ndarray:
    return np.array(run.get("timeouts_ms") or [run["timeout"]])


def main(folder: Path) -> None:
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        for file in expected["files"] if name.startswith(_SOFTWARE) else ():
            recorded = Recorded(folder, file)
            found = recorded.found
            if not (found.slope and found.ipa and found.ipa.long_run):
                print(f"{file}: no derivatives. {' '.join(found.verdict.reasons)}")
                continue
            slope, ipa = (
                "{:+.1f} ({:+.1f} to {:+.1f})".format(*(part / 1000 for part in vars(together).values()))
                for together in (found.slope.together, found.ipa.long_run.together)
            )
            print(
                f"{file}: {found.verdict.level}; kB/s by the factor: slope {slope}, IPA {ipa}, reruns "
                f"{recorded.real_slope() / 1000:+.1f}; delivered off by {recorded.worst_miss():.1%}"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "tests/recordings/udp"))
