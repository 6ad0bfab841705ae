"""What all results share."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from analyzer.support.documents import FORMAT
from analyzer.support.plain import Level, Numbers, as_json, numbers

if TYPE_CHECKING:
    import polars as pl

Matrix = tuple[Numbers, ...]
ModelName = Literal["flow", "requests", "tcp"]


@dataclass(frozen=True)
class Verdict:
    level: Level
    reasons: tuple[str, ...]
    """The reasons to doubt the answer, worst first."""


class Report:
    """The whole result of a command."""

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON report."""
        return {"format": FORMAT, **as_json(self)}


def number(value: Any) -> float | None:
    """Return a plain float, or None if the value is not finite."""
    return float(value) if math.isfinite(value) else None


def matrix(array: Any) -> Matrix:
    return tuple(map(numbers, array))


def shares(goodput: Any) -> Numbers:
    """Return each node's share of the total, or None for all if the total is not positive."""
    return numbers(goodput / goodput.sum()) if goodput.sum() > 0 else (None,) * len(goodput)


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval."""

    value: float
    low: float
    high: float


def node_frame(
    nodes: Sequence[str], columns: Mapping[str, Any], integers: Container[str] = ()
) -> "pl.DataFrame":
    """Return a frame with a row for each node. A column that is None becomes nulls."""
    import polars as pl

    series = (
        pl.Series(name, values or [None] * len(nodes), pl.Int64 if name in integers else pl.Float64)
        for name, values in columns.items()
    )
    return pl.DataFrame([pl.Series("node", nodes, pl.String), *series])
