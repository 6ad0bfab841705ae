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


def judge(findings: Iterable[Finding]) -> Verdict:
    against = sorted(
        (one for one in findings if one.level != "trusted"), key=lambda one: -LEVELS.index(one.level)
    )
    return Verdict(against[0].level if against else "trusted", tuple(one.text for one in against))


def grade(measure: float, caution: float, unsupported: float = float("inf")) -> Level:
    return "trusted" if measure <= caution else "caution" if measure <= unsupported else "unsupported"


def of_input(unmatched_share: float) -> Finding:
    """What was left out matters to every model."""
    return Finding(
        grade(unmatched_share, 0.02, 0.3),
        f"{show_percent(unmatched_share)} of the rows are repeats, or match no transmission, so the log is "
        "incomplete.",
    )
