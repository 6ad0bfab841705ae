"""A verdict is the worst finding of a model's tests."""

from collections.abc import Iterable
from typing import NamedTuple

from analyzer.results.base import Verdict
from analyzer.support.plain import LEVELS, Level
from analyzer.support.units import show_percent


class Finding(NamedTuple):
    level: Level
    text: str


UNANSWERED = Finding(
    "unsupported", "No transmission was ever acknowledged, so the trace shows no round trip."
)
NO_TIMEOUT = Finding(
    "caution",
    "No timer fired, so a small change of timeout changes nothing, and a large one cannot be judged.",
)


_UNMATCHED_CAUTION, _UNMATCHED_UNSUPPORTED = 0.02, 0.3
"""Shares of the rows. The ends of any recording leave a few unmatched."""


def judge(findings: Iterable[Finding]) -> Verdict:
    """Return the worst level of the findings, and the texts of those that are not trusted, worst first."""
    doubts = [finding for finding in findings if finding.level != "trusted"]
    doubts.sort(key=lambda finding: -LEVELS.index(finding.level))
    return Verdict(doubts[0].level if doubts else "trusted", tuple(finding.text for finding in doubts))


def grade(measure: float, caution: float, unsupported: float = float("inf")) -> Level:
    """Return the level of a measure, given the values above which it is `caution` and `unsupported`."""
    if measure <= caution:
        return "trusted"
    return "caution" if measure <= unsupported else "unsupported"


def unmatched_rows_finding(unmatched_share: float) -> Finding:
    """Return the finding on the share of rows that had to be left out."""
    return Finding(
        grade(unmatched_share, _UNMATCHED_CAUTION, _UNMATCHED_UNSUPPORTED),
        f"{show_percent(unmatched_share)} of the rows are repeats, or match no transmission, so the log is "
        "incomplete.",
    )
