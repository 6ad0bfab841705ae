"""What all results share."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

from analyzer.support.documents import FORMAT
from analyzer.support.plain import Level, Numbers, as_json, numbers

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Matrix = tuple[Numbers, ...]
ModelName = Literal["flow", "requests", "tcp"]


@dataclass(frozen=True)
class Verdict:
    level: Level
    reasons: tuple[str, ...]
    """What speaks against trusting the answer, gravest first."""


def _notebook() -> ModuleType:
    """It words and draws results. It imports this module, so this one can only fetch it when needed."""
    return import_module("analyzer.report.notebook")


class Report:
    def __init_subclass__(cls) -> None:
        # `dataclass` would write a repr of every field, unless the class has one of its own.
        cls.__repr__ = Report.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return str(_notebook().summary(self))

    def _repr_html_(self) -> str:
        return str(_notebook().as_html(self))

    def plot(self, name: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """The main chart, or the web page's chart of that name, drawn into `ax` if that is given. It needs
        matplotlib."""
        return _notebook().plot(self, name, ax)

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


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval."""

    value: float
    low: float
    high: float


def node_frame(
    nodes: Sequence[str], columns: Mapping[str, Any], whole: Container[str] = ()
) -> "pl.DataFrame":
    """A column that is None becomes nulls. Those named in `whole` hold integers."""
    import polars as pl

    series = (
        pl.Series(name, values or [None] * len(nodes), pl.Int64 if name in whole else pl.Float64)
        for name, values in columns.items()
    )
    return pl.DataFrame([pl.Series("node", nodes, pl.String), *series])
