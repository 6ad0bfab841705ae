"""What `plot` draws: a chart of the report, or bars for a result whose report has none."""

import io
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from analyzer.report.drawing.figures import _BLUE, _LEGEND, _ORANGE, _SETTINGS, Panel, draw
from analyzer.results.analysis import Analysis
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.end_to_end import of_outcome
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.files import printable
from analyzer.support.units import show_duration, show_percent, show_rate

_LONGEST_LABEL = 40


class _Shown(Figure):
    """A notebook draws a plain figure only once pyplot is in use, which a library should not bring about."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def chart(stacked: Sequence[Panel], axes: Any) -> Figure:
    """A new figure of the panels, or that of `axes` with the first of them drawn there."""
    if axes is not None:
        with mpl.rc_context({"text.parse_math": False}):  # The style is the caller's.
            stacked[0](axes)
        return cast(Figure, axes.figure)
    with mpl.rc_context(_SETTINGS):
        figure = draw(stacked)
    figure.__class__ = _Shown
    return figure


def _bars(
    axes: "mpl.axes.Axes",
    title: str,
    names: Sequence[str],
    series: Mapping[str, Sequence[float | None]],
    show: Callable[[float], str],
) -> None:
    places, height = np.arange(len(names)), 0.8 / len(series)
    for number, ((label, values), colour) in enumerate(zip(series.items(), (_BLUE, _ORANGE), strict=False)):
        shift = (number - (len(series) - 1) / 2) * height
        axes.barh(places + shift, np.array(values, np.float64), height, color=colour, label=label)
    axes.set_yticks(places, [printable(name)[-_LONGEST_LABEL:] for name in names], parse_math=False)
    axes.set(title=title, ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=show is _whole))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))


def _whole(value: float) -> str:
    return f"{value:,.0f}"


def _figure(rows: int) -> Figure:
    return _Shown(figsize=(9, 1.6 + 0.4 * rows), layout="constrained")


def _largest(values: Sequence[float | None], most: int) -> list[int]:
    return sorted(sorted(range(len(values)), key=lambda node: -abs(values[node] or 0.0))[:most])


def before_and_after(result: WhatIf | Tuning, most: int) -> Figure:
    """The timeouts of the busiest nodes, and what comes of them."""
    shown = _largest(result.observed.per_node, most)
    outcomes = {"recorded": result.observed, "predicted": result.predicted}
    known = {name: one for name, one in outcomes.items() if one is not None}
    with mpl.rc_context(_SETTINGS):
        figure = _figure(len(shown))
        left, right = figure.subplots(1, 2)
        if result.min_timeout is not None and result.current_min_timeout is not None:
            minimums = {"recorded": [result.current_min_timeout], "predicted": [result.min_timeout]}
            _bars(left, "Minimum timeout", [""], minimums, show_duration)
        else:
            timeouts = {
                name: [values[node] for node in shown]
                for name, values in (("recorded", result.current_timeout), ("predicted", result.timeout))
            }
            _bars(left, "Timeout", [result.nodes[node] for node in shown], timeouts, show_duration)
        if shares := {name: own.success for name, one in known.items() if (own := of_outcome(one))}:
            values = {name: [share.value] for name, share in shares.items()}
            _bars(right, "Requests answered", [""], values, show_percent)
            ends = (shares["predicted"].low, shares["predicted"].high) if "predicted" in shares else None
        else:
            _bars(right, "Goodput", [""], {name: [one.goodput] for name, one in known.items()}, show_rate)
            ends = (result.predicted.low, result.predicted.high) if result.predicted else None
        if ends:
            right.plot(ends, [0.2, 0.2], "|-", color="black", label="its range")
        right.legend(**_LEGEND)
    return figure


def compared(result: Comparison, most: int) -> Figure:
    rows = {"all requests": result.total, **dict(list(result.differences.items())[:most])}
    with mpl.rc_context(_SETTINGS):
        figure = _figure(len(rows))
        left, right = figure.subplots(1, 2, sharey=True)
        for axes, title, name, show in (
            (left, "Requests answered", "success", show_percent),
            (right, "p99", "p99", show_duration),
        ):
            sides = {side: [getattr(row, side) for row in rows.values()] for side in ("before", "after")}
            values = {side: [getattr(part, name, None) for part in parts] for side, parts in sides.items()}
            _bars(axes, title, list(rows), values, show)
        right.legend(**_LEGEND)
    return figure


def goodput(analysis: Analysis, most: int) -> Figure:
    shown = _largest(analysis.goodput.per_node, most)
    with mpl.rc_context(_SETTINGS):
        figure = _figure(len(shown))
        values = {"recorded": [analysis.goodput.per_node[node] for node in shown]}
        _bars(figure.subplots(), "Goodput", [analysis.nodes[node] for node in shown], values, show_rate)
    return figure


def checks(report: CheckReport) -> Figure:
    rules = list(dict.fromkeys(check.rule for check in report.checks))
    count = Counter((check.rule, check.passed) for check in report.checks)
    series = {name: [count[rule, name == "passed"] for rule in rules] for name in ("passed", "failed")}
    with mpl.rc_context(_SETTINGS):
        figure = _figure(len(rules))
        _bars(axes := figure.subplots(), "Checks", rules, series, _whole)
        axes.legend(**_LEGEND)
    return figure
