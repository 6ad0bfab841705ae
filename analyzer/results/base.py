"""What all results share."""

import math
from dataclasses import dataclass
from typing import Any

from analyzer.support.documents import FORMAT
from analyzer.support.plain import Level, Numbers, as_json, numbers

Matrix = tuple[Numbers, ...]


@dataclass(frozen=True)
class Verdict:
    level: Level
    reasons: tuple[str, ...]
    """What speaks against trusting the answer, gravest first."""


class Report:
    def to_dict(self) -> dict[str, Any]:
        """The JSON report."""
        return {"format": FORMAT, **as_json(self)}


def number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def matrix(array: Any) -> Matrix:
    return tuple(map(numbers, array))


def shares(goodput: Any) -> Numbers:
    """Each node's part of the total, which has no meaning unless the total is positive."""
    return numbers(goodput / goodput.sum()) if goodput.sum() > 0 else (None,) * len(goodput)
