"""What `plot` draws: a chart of the report, or bars for a result whose report has none."""

import io
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from analyzer.report.drawing.figures import BLUE, LEGEND, ORANGE, STYLE, Panel, draw
from analyzer.results.analysis import Analysis
from analyzer.results.checks import CheckReport
from analyzer.results.comparison import Comparison
from analyzer.results.end_to_end import of_outcome
from analyzer.results.prediction import Tuning, WhatIf
from analyzer.support.files import printable
from analyzer.support.units import show_duration, show_percent, show_rate

_LONGEST_LABEL = 40


class _NotebookFigure(Figure):
    """A figure that a notebook can show. A plain one needs pyplot, which a library should not import."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def chart(stacked: Sequence[Panel], axes: Any) -> Figure:
    """Return a new figure of the panels. With `axes`, draw the first panel there and return its figure."""
    if axes is not None:
        with mpl.rc_context({"text.parse_math": False}):  # The style is the caller's.
            stacked[0](axes)
        return cast(Figure, axes.figure)
    with mpl.rc_context(STYLE):
        figure = draw(stacked)
    figure.__class__ = _NotebookFigure
    return figure


def _bars(
    axes: "mpl.axes.Axes",
    title: str,
    names: Sequence[str],
    series: Mapping[str, Sequence[float | None]],
    show: Callable[[float], str],
) -> None:
    """Draw a group of horizontal bars for each name, with a bar for each series."""
    places = np.arange(len(names))
    height = 0.8 / len(series)
    for number, ((label, values), colour) in enumerate(zip(series.items(), (BLUE, ORANGE), strict=False)):
        shift = (number - (len(series) - 1) / 2) * height
        axes.barh(places + shift, np.array(values, np.float64), height, color=colour, label=label)
    axes.set_yticks(places, [printable(name)[-_LONGEST_LABEL:] for name in names], parse_math=False)
    axes.set(title=title, ylim=(len(names) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=show is _show_count))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))


def _show_count(value: float) -> str:
    return f"{value:,.0f}"


def _figure(rows: int) -> Figure:
    return _NotebookFigure(figsize=(9, 1.6 + 0.4 * rows), layout="constrained")


def _largest(values: Sequence[float | None], most: int) -> list[int]:
    """Return the indices of the `most` largest values, in their own order."""
    return sorted(sorted(range(len(values)), key=lambda node: -abs(values[node] or 0.0))[:most])


def before_and_after(result: WhatIf | Tuning, most: int) -> Figure:
    """Return bars of the busiest nodes' timeouts and of the outcome, as recorded and as predicted."""
    shown = _largest(result.observed.per_node, most)
    outcomes = {"recorded": result.observed, "predicted": result.predicted}
    known = {name: outcome for name, outcome in outcomes.items() if outcome is not None}
    with mpl.rc_context(STYLE):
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
        shares = {
            name: requests.success for name, outcome in known.items() if (requests := of_outcome(outcome))
        }
        if shares:
            values = {name: [share.value] for name, share in shares.items()}
            _bars(right, "Requests answered", [""], values, show_percent)
            ends = (shares["predicted"].low, shares["predicted"].high) if "predicted" in shares else None
        else:
            values = {name: [outcome.goodput] for name, outcome in known.items()}
            _bars(right, "Goodput", [""], values, show_rate)
            ends = (result.predicted.low, result.predicted.high) if result.predicted else None
        if ends:
            right.plot(ends, [0.2, 0.2], "|-", color="black", label="its range")
        right.legend(**LEGEND)
    return figure


def compared(result: Comparison, most: int) -> Figure:
    """Return bars of the share answered and of p99, before and after, in total and by name."""
    names = list(result.differences)[:most]
    rows = [result.total, *(result.differences[name] for name in names)]
    with mpl.rc_context(STYLE):
        figure = _figure(len(rows))
        left, right = figure.subplots(1, 2, sharey=True)
        for axes, title, name, show in (
            (left, "Requests answered", "success", show_percent),
            (right, "p99", "p99", show_duration),
        ):
            sides = {side: [getattr(row, side) for row in rows] for side in ("before", "after")}
            values = {side: [getattr(part, name, None) for part in parts] for side, parts in sides.items()}
            _bars(axes, title, ["all requests", *names], values, show)
        right.legend(**LEGEND)
    return figure


def goodput(analysis: Analysis, most: int) -> Figure:
    shown = _largest(analysis.goodput.per_node, most)
    with mpl.rc_context(STYLE):
        figure = _figure(len(shown))
        values = {"recorded": [analysis.goodput.per_node[node] for node in shown]}
        _bars(figure.subplots(), "Goodput", [analysis.nodes[node] for node in shown], values, show_rate)
    return figure


def checks(report: CheckReport) -> Figure:
    rules = list(dict.fromkeys(check.rule for check in report.checks))
    count = Counter((check.rule, check.passed) for check in report.checks)
    series = {name: [count[rule, name == "passed"] for rule in rules] for name in ("passed", "failed")}
    with mpl.rc_context(STYLE):
        figure = _figure(len(rules))
        axes = figure.subplots()
        _bars(axes, "Checks", rules, series, _show_count)
        axes.legend(**LEGEND)
    return figure
