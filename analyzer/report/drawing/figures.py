"""The web page's charts, as inline SVG. They need matplotlib."""

import io
import math
import re
import warnings
from collections.abc import Callable, Collection
from datetime import datetime
from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from analyzer.report.common import phrases
from analyzer.report.common.blocks import (
    Chart,
    HeatMap,
    RequestsChart,
    RoundTripChart,
    SlopeChart,
    SweepChart,
)
from analyzer.results.pictures import Series
from analyzer.support.files import printable
from analyzer.support.plain import Numbers
from analyzer.support.units import show_duration, show_rate

BLUE, ORANGE, _GREY, _SHADE = "#2a6fa8", "#d95f1e", "#1d2733", "#f3c9c4"
_NODE_COLOURS = ("#1b9e77", "#7570b3", "#c9338a", "#8c6d1f", "#5c8f14", "#666666")
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8894a2",
    "legend.frameon": False,
}
_TICKS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
"""Steps in seconds that give round times of day."""
_MOST_TICKS = 8
_REQUESTS_PER_STEP = 40
"""Steps of fewer requests would show only chance."""
_FEWEST_STEPS, _MOST_STEPS = 20, 600
LEGEND: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
_MOST_MARKERS = 500
"""With more nodes, an even sample by timeout is drawn, so that the page stays small."""
_SLIVER = 0.01
"""A share of a bin that is too small to see."""
_FEW_PARTIAL_BINS = 0.25
"""If timeout periods cover a smaller share of the bins only in part, single periods can be made out."""

Panel = Callable[[Any], None]
"""Draws into a matplotlib axis."""


def panels(chart: Chart | HeatMap) -> dict[str, Panel]:
    """Return the chart's panels from top to bottom, by the names that `plot` takes."""
    match chart:
        case RoundTripChart():
            return {"round_trips": partial(_round_trips, chart), "rates": partial(_rates, chart)}
        case RequestsChart():
            return {"requests": partial(_requests, chart)}
        case SlopeChart():
            return {"derivatives": partial(_slopes, chart)}
        case HeatMap():
            return {chart.name: partial(_heat_map, chart)}
    return {"sweep": partial(_sweep, chart)}


def draw(stacked: Collection[Panel]) -> Figure:
    """Return a figure of panels that share their x axis."""
    figure = Figure(figsize=(9, 1.4 + 1.6 * len(stacked)), layout="constrained")
    column = figure.subplots(len(stacked), sharex=True, squeeze=False)[:, 0]
    for panel, axes in zip(stacked, column, strict=True):
        panel(axes)
        axes.label_outer()
    return figure


def svg(chart: Chart, name: str) -> str:
    """Return the chart as SVG. `name` makes its ids unique on the page, and the same from run to run."""
    text = io.StringIO()
    with mpl.rc_context(STYLE | {"svg.hashsalt": name}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About missing glyphs, though the browser's fonts draw the text.
        figure = draw(panels(chart).values())
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    drawing = text.getvalue()
    opening, _, content = drawing[drawing.index("<svg") :].partition(">")
    frame = re.findall(r'viewBox="[^"]*"', opening)[0]
    content = re.sub(r'<g id="[a-zA-Z.2]+_\d+"', "<g", content)
    return f'<svg {frame} role="img">{content}'


def _thinned(series: Series, most_points: int) -> Series:
    """Return the series in wider bins, which keep the round trip's extremes and the means of the rest."""
    step = math.ceil(len(series.longest) / most_points)
    first = np.arange(0, len(series.longest), step)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, first) / np.diff(first, append=len(values))

    return Series(
        start=series.start,
        width=series.width * step,
        shortest=np.fmin.reduceat(series.shortest, first),
        longest=np.fmax.reduceat(series.longest, first),
        sending_rate=mean(series.sending_rate),
        capacity=None if series.capacity is None else mean(series.capacity),
        timed_out=mean(series.timed_out),
        node_rates={node: mean(rate) for node, rate in series.node_rates.items()},
    )


def _node_colours(chart: RoundTripChart) -> dict[str, str]:
    return {name: colour for (name, _), colour in zip(chart.timeouts, _NODE_COLOURS, strict=False)}


def _round_trips(chart: RoundTripChart, axes: Any) -> None:
    series = _thinned(chart.series, chart.most_points)
    axes.fill_between(series.time, series.shortest, series.longest, color=BLUE, alpha=0.3, linewidth=0)
    marker = "." if np.isnan(series.longest).any() else ""  # A point between two gaps has no line.
    lines = axes.plot(series.time, series.longest, color=BLUE, linewidth=0.8, marker=marker, ms=2)
    names = ["latency" if chart.counts else "round trip"]
    for (name, timeout), colour in zip(chart.timeouts, _NODE_COLOURS, strict=False):
        lines.append(axes.axhline(timeout, color=colour, linestyle="--", linewidth=1))
        names.append(f"{printable(name)}: {show_duration(timeout)}")
    axes.legend(lines, names, **LEGEND)
    _shade(axes, series)
    _scale_over_time(axes, chart, show_duration)


def _rates(chart: RoundTripChart, axes: Any) -> None:
    series = _thinned(chart.series, chart.most_points)
    colours = _node_colours(chart)
    drawn = {
        f"{chart.counts} a second" if chart.counts else "all nodes": (series.sending_rate, BLUE),
        "capacity": (series.capacity, _GREY),
    }
    for node, rate in series.node_rates.items():
        if (label := chart.labels.get(node, "")) in colours:
            drawn[f"node {printable(label)}"] = rate, colours[label]
    drawn = {name: pair for name, pair in drawn.items() if pair[0] is not None}
    lines = [axes.plot(series.time, rate, color=colour, linewidth=0.9)[0] for rate, colour in drawn.values()]
    shades = [] if chart.counts else [_shade(axes, series)]
    axes.legend([*lines, *shades], [*drawn, *(shade.get_label() for shade in shades)], **LEGEND)
    _scale_over_time(axes, chart, "{:,.4g}".format if chart.counts else show_rate)


def _scale_over_time(axes: Any, chart: RoundTripChart, show: Callable[[float], str]) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))
    axes.set_ylim(bottom=0)
    _time_axis(axes, chart.series.start, chart.series.duration, chart.clock)


def _time_axis(axes: Any, start: float, duration: float, clock: datetime | None) -> None:
    axes.set(xlim=(start, start + duration), xlabel="seconds since the first row")
    if clock is not None and duration > _TICKS[0] * 2:
        whole_days = _TICKS[-1] * (duration // (_MOST_TICKS - 1) // _TICKS[-1] + 1)
        step = next((step for step in _TICKS if duration / step <= _MOST_TICKS), whole_days)
        since_midnight = (clock - clock.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        ticks = np.arange(start + (-start - since_midnight) % step, start + duration, step)
        axes.set_xticks(ticks)
        axes.set_xticklabels([phrases.time_of_day(clock, tick, duration) for tick in ticks])
        axes.set_xlabel(f"{clock:%Y-%m-%d %Z}".strip())


def _requests(chart: RequestsChart, axes: Any) -> None:
    course = chart.course
    bins = len(course.requests)
    count = int(np.clip(course.requests.sum() / _REQUESTS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS))
    bounds = np.unique(np.linspace(0, bins, count + 1, dtype=int))
    sent, lost = np.add.reduceat([course.requests, course.unanswered], bounds[:-1], axis=1)
    times = course.start + course.width * bounds
    seconds = course.width * np.diff(bounds)
    axes.stairs(sent / seconds, times, baseline=None, color=BLUE, linewidth=0.9, label="requests")
    axes.stairs(lost / seconds, times, fill=True, color=ORANGE, label="unanswered")
    if spans := [(start, end - start) for start, end in chart.incidents]:
        style: dict[str, Any] = {"color": _SHADE, "alpha": 0.6, "zorder": 0, "label": "incident"}
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
    axes.set(ylabel="a second", ylim=(0, 1.05 * (sent / seconds).max()))
    axes.legend(**LEGEND)
    _time_axis(axes, course.start, course.duration, course.clock)


def _shade(axes: Any, series: Series) -> Any:
    """Shade the timeout periods. If they are finer than the bins, the height is their share of the time."""
    share = series.timed_out.clip(0, 1)
    label = "time in timeout periods"
    is_partly_covered = (share > _SLIVER) & (share < 1 - _SLIVER)
    if is_partly_covered.mean() < _FEW_PARTIAL_BINS:
        share = (share > _SLIVER).astype(float)
        label = "timeout period"
    style = {"step": "mid", "color": _SHADE, "alpha": 0.6, "linewidth": 0, "zorder": 0, "label": label}
    return axes.fill_between(series.time, 0, share, transform=axes.get_xaxis_transform(), **style)


def _sweep(chart: SweepChart, axes: Any) -> None:
    scales = np.array([point.scale for point in chart.points])
    value, low, high = chart.curves()
    label = "requests answered" if chart.of_success else "expected goodput"
    axes.plot(scales, value, "o-", color=BLUE, markersize=3, label=label)
    interval = "plausible range" if chart.minimum and not chart.of_success else "95% interval"
    axes.fill_between(scales, low, high, color=BLUE, alpha=0.2, linewidth=0, label=interval)
    axes.axvline(1, color="#8894a2", linestyle=":", label=chart.mark)
    axes.set_ylim(axes.get_ylim())
    if chart.tangent is not None:
        goodput, derivative = chart.tangent
        near = np.linspace(0.8, 1.2, 9)
        axes.plot(near, goodput + derivative * (near - 1), "--", color=ORANGE, label="IPA's tangent")
    if chart.minimum:
        axis_label = "timeout" if chart.of_success else "minimum timeout"
        tick_labels = [show_duration(scale * chart.minimum) for scale in scales]
    else:
        axis_label = "factor on all timeouts"
        tick_labels = [f"{scale:.2g}" for scale in scales]
    axes.set(xscale="log", xlabel=axis_label)
    axes.set_xticks(scales, tick_labels)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: chart.show(value)))
    axes.legend(**LEGEND)


def _slopes(chart: SlopeChart, axes: Any) -> None:
    timeouts = np.array(chart.timeouts, np.float64)
    nodes = np.argsort(timeouts)[:: math.ceil(len(timeouts) / _MOST_MARKERS)]

    def drawn(values: Numbers) -> np.ndarray:
        return np.array(values, np.float64)[nodes]

    at = timeouts[nodes]
    axes.plot(at, drawn(chart.gradient), "o", color=BLUE, markersize=4, label="total goodput")
    if chart.low and chart.high:
        axes.vlines(at, drawn(chart.low), drawn(chart.high), color=BLUE, alpha=0.4, label="95% interval")
    if chart.local and len(timeouts) > 1:
        axes.plot(at, drawn(chart.local), "s", color=_NODE_COLOURS[0], markersize=4, label="own goodput")
    axes.axhline(0, color="#8894a2", linewidth=0.8)
    if chart.by_ipa:
        axes.set_ylim(axes.get_ylim())  # IPA may be off by orders of magnitude.
        axes.plot(at, drawn(chart.by_ipa), "x", color=ORANGE, markersize=4, label="total, by IPA")
    axes.set(xlabel="the node's timeout", ylabel="change for 1 ms more")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: show_duration(value)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: show_rate(value / 1000, sign=True)))
    axes.legend(**LEGEND)


def _heat_map(heat: HeatMap, axes: Any) -> None:
    values = np.array(heat.values, np.float64)
    largest = np.abs(np.nan_to_num(values)).max() or 1.0
    image = axes.imshow(values, cmap="RdBu", vmin=-largest, vmax=largest, aspect="auto")
    labels = [printable(label) for label in heat.labels]
    axes.set_xticks(range(len(labels)), labels, parse_math=False, rotation=90)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set(xlabel="the timeout of", ylabel="the goodput of")
    scale = FuncFormatter(lambda value, _: show_rate(value / 1000, sign=True))
    axes.figure.colorbar(image, ax=axes, format=scale, label="change for 1 ms more")
