"""The results that the API returns: the plain data of `analyzer.results`, able to show themselves.

The plain classes lie below `report`, and so cannot describe or draw themselves. Each has a subclass of the
same name here. `report` is imported on first use, since a program that only reads fields never needs it.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

from analyzer.results import analysis, checks, comparison, pooled, prediction
from analyzer.results.base import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Displayable(Report):
    @classmethod
    def _of(cls, data: Any) -> Self:
        """Return the plain result `data` as an instance of this class."""
        return cls(**{field.name: getattr(data, field.name) for field in fields(data) if field.init})

    def __repr__(self) -> str:
        from analyzer.report import notebook

        return notebook.summary(self)

    def _repr_html_(self) -> str:
        from analyzer.report import notebook

        return notebook.as_html(self)

    def plot(self, name: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Return a figure with the main chart, or with the web page's chart of that `name`.

        It is drawn into `ax` if that is given. This needs matplotlib.
        """
        from analyzer.report import notebook

        return notebook.plot(self, name, ax)


class Analysis(_Displayable, analysis.Analysis):
    """The result of `analyze`."""


class WhatIf(_Displayable, prediction.WhatIf):
    """The result of `whatif`."""


class Tuning(_Displayable, prediction.Tuning):
    """The result of `tune`."""


class Comparison(_Displayable, comparison.Comparison):
    """The result of `compare`."""


class Pooled(_Displayable, pooled.Pooled):
    """The result of `pool`."""


class CheckReport(_Displayable, checks.CheckReport):
    """The result of `check`."""
