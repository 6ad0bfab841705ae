"""Charts in characters. They are our own because no plotting library labels a line at its height."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np
from rich.cells import cell_len
from rich.text import Text

from analyzer.report.common import phrases
from analyzer.report.common.blocks import RequestsChart, RoundTripChart, SweepChart
from analyzer.support.units import plural, show_duration, show_length

_HEIGHT = 10
_REQUESTS_HEIGHT = 6
_FEWEST_COLUMNS = 8
_FAR_ABOVE = 4
"""A timeout over this many times the longest round trip is left off the chart, which it would flatten."""
_AXIS = 10
"""Columns left of the plot, for its scale."""
_BARS, _ASCII_BARS = " ▁▂▃▄▅▆▇█", " ___#####"
"""A cell by the eighths of it that are filled."""
_MOST_NAMES = 12
"""Columns for the names of the nodes whose timeouts fall on one row."""


def round_trips(
    chart: RoundTripChart, timeouts: Sequence[tuple[str, float]], width: int, ascii_only: bool
) -> Iterator[Text]:
    """Yield a chart whose bar is the longest round trip of its time, red above the shortest timeout."""
    series = chart.series
    peak = float(np.nanmax(series.longest))
    shortest = min((value for _, value in timeouts), default=np.inf)
    top = max([peak, *(1.05 * value for _, value in timeouts if value < _FAR_ABOVE * peak)]) or 1.0
    lines: dict[int, list[tuple[str, float]]] = {}
    for name, value in timeouts:
        lines.setdefault(min(int(value / top * _HEIGHT), _HEIGHT), []).append((name, value))
    labels = {row: _label(group) for row, group in lines.items()}
    label_width = max((cell_len(labels[row]) for row in labels if row < _HEIGHT), default=0)
    columns = max(width - _AXIS - 2 - label_width, _FEWEST_COLUMNS)
    first = np.arange(columns) * len(series.longest) // columns
    heights = np.nan_to_num(np.fmax.reduceat(series.longest, first)) / top * _HEIGHT
    bars, dash = (_ASCII_BARS, "-") if ascii_only else (_BARS, "┄")
    for row in reversed(range(_HEIGHT)):
        body = Text()
        for height in heights.tolist():
            if eighths := round(8 * min(max(height - row, 0), 1)):
                late = min(height, row + 1) > shortest / top * _HEIGHT
                body.append(bars[eighths], "red" if late else "blue")
            else:
                body.append(dash if row in lines else " ", "yellow")
        scale = show_duration(top) if row == _HEIGHT - 1 else "0" if row == 0 else ""
        yield Text.assemble(_scale(scale, ascii_only), body, (f" {labels.get(row, '')}", "yellow"))
    yield from _x_axis(_times(series.start, series.duration, chart.clock), columns, ascii_only)
    if _HEIGHT in labels:
        yield Text(f"Far above the chart: {labels[_HEIGHT]}.", "dim")


def unanswered(chart: RequestsChart, width: int, ascii_only: bool) -> Iterator[Text]:
    """Yield a chart whose bar counts unanswered requests, red in an incident. Even a single one shows."""
    course = chart.course
    columns = max(width - _AXIS - 2, _FEWEST_COLUMNS)
    column = np.arange(len(course.unanswered)) * columns // len(course.unanswered)
    counts = np.bincount(column, course.unanswered, columns)
    heights = np.ceil(8 * _REQUESTS_HEIGHT * counts / counts.max())
    step = course.duration / columns
    starts = course.start + step * np.arange(columns)
    colours = [
        "red" if any(low < start + step and start < high for low, high in chart.incidents) else "blue"
        for start in starts
    ]
    for row in reversed(range(_REQUESTS_HEIGHT)):
        eighths = (heights - 8 * row).clip(0, 8).astype(int)
        bars = ((_ASCII_BARS if ascii_only else _BARS)[filled] for filled in eighths)
        scale = f"{counts.max():,.0f}" if row == _REQUESTS_HEIGHT - 1 else "0" if row == 0 else ""
        yield Text.assemble(_scale(scale, ascii_only), *zip(bars, colours, strict=True))
    yield from _x_axis(_times(course.start, course.duration, course.clock), columns, ascii_only)
    yield Text(f"Each bar covers {show_length(step)}.", "dim")


def _times(start: float, duration: float, clock: datetime | None) -> dict[float, str]:
    """Return the ticks of a time axis, the most important first."""
    if clock is None:
        return {share: show_duration(start + share * duration) for share in (0, 0.5, 1)}
    return {
        share: phrases.time_of_day(clock, start + share * duration, duration)
        for share in (0, 1, 0.5, 0.25, 0.75)
    }


def _label(group: list[tuple[str, float]]) -> str:
    """Return the label of the timeouts that fall on one row."""
    names = ", ".join(name for name, _ in group)
    if cell_len(names) > _MOST_NAMES:
        names = plural(len(group), "node")
    values = [value for _, value in group]
    exact = show_duration(min(values)) == show_duration(max(values))
    return f"{names}: {'' if exact else '~'}{show_duration(float(np.median(values)))}"


def sweep(chart: SweepChart, width: int, ascii_only: bool) -> Iterator[Text]:
    """Yield a chart of the curve within its interval, over a logarithmic axis."""
    scales = np.log([point.scale for point in chart.points])
    columns = max(width - _AXIS - 4, _FEWEST_COLUMNS)
    at = np.linspace(scales[0], scales[-1], columns)
    value, low, high = (np.interp(at, scales, curve) for curve in chart.curves())
    bottom, top = (np.floor(100 * low.min()) / 100, 1.0) if chart.of_success else (low.min(), high.max())
    value, low, high = (
        np.rint((curve - bottom) / ((top - bottom) or 1) * (_HEIGHT - 1)) for curve in (value, low, high)
    )
    dot, band = "*." if ascii_only else "●░"
    for row in reversed(range(_HEIGHT)):
        body = Text()
        for column in range(columns):
            inside = low[column] <= row <= high[column]
            body.append(dot if value[column] == row else band if inside else " ", "blue")
        scale = chart.show(top) if row == _HEIGHT - 1 else chart.show(bottom) if row == 0 else ""
        yield Text.assemble(_scale(scale, ascii_only), body)

    def name(scale: float) -> str:
        return show_duration(scale * chart.minimum) if chart.minimum else f"x{scale:.2g}"

    ticks = {0.0: name(chart.points[0].scale), 1.0: name(chart.points[-1].scale)}
    ticks[float(-scales[0] / (scales[-1] - scales[0]))] = chart.mark  # Where the factor is 1.
    yield from _x_axis(ticks, columns, ascii_only)


def _scale(label: str, ascii_only: bool) -> Text:
    return Text(f"{label:>{_AXIS}}{'|' if ascii_only else '┤' if label else '│'}", "dim")


def _x_axis(ticks: dict[float, str], columns: int, ascii_only: bool) -> Iterator[Text]:
    """Yield the axis and its labels.

    `ticks` maps a share of the width to its label. One that would touch an earlier label is dropped.
    """
    corner, line, tick = "+-+" if ascii_only else "└─┬"
    axis = [line] * columns
    labels = [" "] * columns
    for share, label in ticks.items():
        column = round(share * (columns - 1))
        start = max(min(column - len(label) // 2, columns - len(label)), 0)
        if set(labels[max(start - 1, 0) : start + len(label) + 1]) == {" "}:
            axis[column] = tick
            labels[start : start + len(label)] = label
    yield Text(" " * _AXIS + corner + "".join(axis), "dim")
    yield Text(" " * (_AXIS + 1) + "".join(labels), "dim")
