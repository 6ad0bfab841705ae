"""The web page's charts, as inline SVG. This is the only module that needs matplotlib."""

import io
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
from analyzer.report.common.blocks import Chart, CourseChart, HeatMap, RoundTripChart, SlopeChart, SweepChart
from analyzer.results.pictures import Series
from analyzer.support.files import printable
from analyzer.support.plain import Numbers
from analyzer.support.units import show_duration, show_rate

_BLUE, _ORANGE, _GREY, _SHADE = "#2a6fa8", "#d95f1e", "#1d2733", "#f3c9c4"
_NODE_COLOURS = ("#1b9e77", "#7570b3", "#c9338a", "#8c6d1f", "#5c8f14", "#666666")
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8894a2",
    "legend.frameon": False,
}
_TICKS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400)
"""Seconds between round times of day."""
_LEGEND: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
_MOST_MARKERS = 500
"""Of more nodes, an even sample by timeout is drawn, so that the page stays small."""

Panel = Callable[[Any], None]
"""Draws into a matplotlib axis."""


def panels(chart: Chart | HeatMap) -> dict[str, Panel]:
    """The chart's panels from top to bottom, by the names that `plot` takes."""
    match chart:
        case RoundTripChart():
            return {"round_trips": partial(_round_trips, chart), "rates": partial(_rates, chart)}
        case CourseChart():
            return {"requests": partial(_course, chart)}
        case SlopeChart():
            return {"derivatives": partial(_slopes, chart)}
        case HeatMap():
            return {chart.name: partial(_heat_map, chart)}
    return {"sweep": partial(_sweep, chart)}


def draw(stacked: Collection[Panel]) -> Figure:
    """A figure of panels that share their x axis."""
    figure = Figure(figsize=(9, 1.4 + 1.6 * len(stacked)), layout="constrained")
    column = figure.subplots(len(stacked), sharex=True, squeeze=False)[:, 0]
    for panel, axes in zip(stacked, column, strict=True):
        panel(axes)
        axes.label_outer()
    return figure


def svg(chart: Chart, name: str) -> str:
    """`name` keeps this chart's ids apart from the others' on the page, and the same from run to run."""
    text = io.StringIO()
    with mpl.rc_context(_SETTINGS | {"svg.hashsalt": name}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of glyphs that its font lacks; the browser's fonts draw the text.
        figure = draw(panels(chart).values())
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    drawing = text.getvalue()
    opening, _, content = drawing[drawing.index("<svg") :].partition(">")
    frame = re.findall(r'viewBox="[^"]*"', opening)[0]
    content = re.sub(r'<g id="[a-zA-Z.2]+_\d+"', "<g", content)
    return f'<svg {frame} role="img">{content}'


def _thinned(series: Series, most_points: int) -> Series:
    """Wider bins, which keep the peaks and troughs of the round trip and the means of the rest."""
    step = -(-len(series.longest) // most_points)
    first = np.arange(0, len(series.longest), step)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, first) / np.diff(first, append=len(values))

    return Series(
        series.start,
        series.width * step,
        np.fmin.reduceat(series.shortest, first),
        np.fmax.reduceat(series.longest, first),
        mean(series.sending_rate),
        None if series.capacity is None else mean(series.capacity),
        mean(series.timed_out),
        {node: mean(rate) for node, rate in series.node_rates.items()},
    )


def _node_colours(chart: RoundTripChart) -> dict[str, str]:
    return {name: colour for (name, _), colour in zip(chart.timeouts, _NODE_COLOURS, strict=False)}


def _round_trips(chart: RoundTripChart, trips: Any) -> None:
    series = _thinned(chart.series, chart.most_points)
    trips.fill_between(series.time, series.shortest, series.longest, color=_BLUE, alpha=0.3, linewidth=0)
    gaps = np.isnan(series.longest).any()
    lines = trips.plot(series.time, series.longest, color=_BLUE, linewidth=0.8, marker="." * int(gaps), ms=2)
    names = ["latency" if chart.counts else "round trip"]
    for (name, timeout), colour in zip(chart.timeouts, _NODE_COLOURS, strict=False):
        lines.append(trips.axhline(timeout, color=colour, linestyle="--", linewidth=1))
        names.append(f"{printable(name)}: {show_duration(timeout)}")
    trips.legend(lines, names, **_LEGEND)
    _shade(trips, series)
    _scale_over_time(trips, chart, show_duration)


def _rates(chart: RoundTripChart, rates: Any) -> None:
    series, colours = _thinned(chart.series, chart.most_points), _node_colours(chart)
    drawn = {
        f"{chart.counts} a second" if chart.counts else "all nodes": (series.sending_rate, _BLUE),
        "capacity": (series.capacity, _GREY),
    }
    for node, rate in series.node_rates.items():
        if (label := chart.labels.get(node, "")) in colours:
            drawn[f"node {printable(label)}"] = rate, colours[label]
    drawn = {name: pair for name, pair in drawn.items() if pair[0] is not None}
    lines = [rates.plot(series.time, rate, color=colour, linewidth=0.9)[0] for rate, colour in drawn.values()]
    shades = [] if chart.counts else [_shade(rates, series)]
    rates.legend([*lines, *shades], [*drawn, *(shade.get_label() for shade in shades)], **_LEGEND)
    _scale_over_time(rates, chart, "{:,.4g}".format if chart.counts else show_rate)


def _scale_over_time(axes: Any, chart: RoundTripChart, show: Callable[[float], str]) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))
    axes.set_ylim(bottom=0)
    _time_axis(axes, chart.series.start, chart.series.duration, chart.clock)


def _time_axis(axes: Any, start: float, duration: float, clock: datetime | None) -> None:
    axes.set(xlim=(start, start + duration), xlabel="seconds since the first row")
    if clock is not None and duration > _TICKS[0] * 2:
        step = next(
            (one for one in _TICKS if duration / one <= 8), _TICKS[-1] * (duration // 7 // _TICKS[-1] + 1)
        )
        since_midnight = (clock - clock.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
        axes.set_xticks(ticks := np.arange(start + (-start - since_midnight) % step, start + duration, step))
        axes.set_xticklabels([phrases.time_of_day(clock, tick, duration) for tick in ticks])
        axes.set_xlabel(f"{clock:%Y-%m-%d %Z}".strip())


def _course(chart: CourseChart, axes: Any) -> None:
    course = chart.course
    bins = len(course.requests)
    # Steps of a few requests would show only chance.
    count = int(np.clip(course.requests.sum() / 40, 20, 600))
    bounds = np.unique(np.linspace(0, bins, count + 1, dtype=int))
    sent, lost = np.add.reduceat([course.requests, course.unanswered], bounds[:-1], axis=1)
    times, seconds = course.start + course.width * bounds, course.width * np.diff(bounds)
    axes.stairs(sent / seconds, times, baseline=None, color=_BLUE, linewidth=0.9, label="requests")
    axes.stairs(lost / seconds, times, fill=True, color=_ORANGE, label="unanswered")
    if spans := [(start, end - start) for start, end in chart.incidents]:
        style: dict[str, Any] = {"color": _SHADE, "alpha": 0.6, "zorder": 0, "label": "incident"}
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
    axes.set(ylabel="a second", ylim=(0, 1.05 * (sent / seconds).max()))
    axes.legend(**_LEGEND)
    _time_axis(axes, course.start, course.duration, course.clock)


def _shade(axes: Any, series: Series) -> Any:
    """Where periods are finer than the chart, the shade's height is their share of the time."""
    share, label = series.timed_out.clip(0, 1), "time in timeout periods"
    if np.mean((share > 0.01) & (share < 0.99)) < 0.25:
        share, label = (share > 0.01).astype(float), "timeout period"
    style = {"step": "mid", "color": _SHADE, "alpha": 0.6, "linewidth": 0, "zorder": 0, "label": label}
    return axes.fill_between(series.time, 0, share, transform=axes.get_xaxis_transform(), **style)


def _sweep(chart: SweepChart, axes: Any) -> None:
    scales = np.array([point.scale for point in chart.points])
    value, low, high = chart.curves()
    axes.plot(
        scales,
        value,
        "o-",
        color=_BLUE,
        markersize=3,
        label="requests answered" if chart.of_success else "expected goodput",
    )
    interval = "plausible range" if chart.minimum and not chart.of_success else "95% interval"
    axes.fill_between(scales, low, high, color=_BLUE, alpha=0.2, linewidth=0, label=interval)
    axes.axvline(1, color="#8894a2", linestyle=":", label=chart.mark)
    axes.set_ylim(axes.get_ylim())
    if chart.tangent is not None:
        near = np.linspace(0.8, 1.2, 9)
        axes.plot(
            near, chart.tangent[0] + chart.tangent[1] * (near - 1), "--", color=_ORANGE, label="IPA's tangent"
        )
    axes.set(
        xscale="log",
        xlabel=("timeout" if chart.of_success else "minimum timeout")
        if chart.minimum
        else "factor on all timeouts",
    )
    axes.set_xticks(
        scales, [show_duration(one * chart.minimum) if chart.minimum else f"{one:.2g}" for one in scales]
    )
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: chart.show(value)))
    axes.legend(**_LEGEND)


def _slopes(chart: SlopeChart, axes: Any) -> None:
    timeouts = np.array(chart.timeouts, np.float64)
    nodes = np.argsort(timeouts)[:: -(-len(timeouts) // _MOST_MARKERS)]

    def drawn(values: Numbers) -> np.ndarray:
        return np.array(values, np.float64)[nodes]

    at = timeouts[nodes]
    axes.plot(at, drawn(chart.gradient), "o", color=_BLUE, markersize=4, label="total goodput")
    if chart.low and chart.high:
        axes.vlines(at, drawn(chart.low), drawn(chart.high), color=_BLUE, alpha=0.4, label="95% interval")
    if chart.local and len(timeouts) > 1:
        axes.plot(at, drawn(chart.local), "s", color=_NODE_COLOURS[0], markersize=4, label="own goodput")
    axes.axhline(0, color="#8894a2", linewidth=0.8)
    if chart.by_ipa:
        axes.set_ylim(axes.get_ylim())  # IPA may be off by orders of magnitude.
        axes.plot(at, drawn(chart.by_ipa), "x", color=_ORANGE, markersize=4, label="total, by IPA")
    axes.set(xlabel="the node's timeout", ylabel="change for 1 ms more")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: show_duration(value)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: show_rate(value / 1000, sign=True)))
    axes.legend(**_LEGEND)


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
