"""The expected slope beside the IPA derivative, in one unit that suits the trace."""

import math
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from analyzer.report import phrases
from analyzer.report.blocks import Block, Heading, HeatMap, Paragraph, Table
from analyzer.report.roster import Roster
from analyzer.results.analysis import Analysis
from analyzer.results.derivatives import Ipa, Slope
from analyzer.results.pooled import Pooled
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_TANGENTS_NAMED = 3


@dataclass(frozen=True)
class _Unit:
    factor: float
    name: str

    def __call__(self, value: float | None) -> str:
        if value is None:
            return "-"
        scaled = value * self.factor
        if 999.5 <= abs(scaled) < 1e5:
            return f"{scaled:+,.0f}"
        return (
            "0" if abs(scaled) < 1e-9 else f"{scaled:+.3g}" if 0.01 <= abs(scaled) < 1e5 else f"{scaled:+.0e}"
        )

    def span(self, low: float | None, high: float | None) -> str:
        return "-" if low is None or high is None else f"{self(low)} to {self(high)}"


def _unit(timeouts: Iterable[float | None], values: Iterable[float | None]) -> _Unit:
    typical = statistics.median([timeout for timeout in timeouts if timeout] or [0.1])
    seconds, step = (1.0, "1 s") if typical >= 10 else (1e-3, "1 ms") if typical >= 1e-3 else (1e-6, "1 us")
    largest = max((abs(value) * seconds for value in values if value), default=1.0)
    power = min(max(int(math.log10(largest / 10) // 3), 0), 3)
    return _Unit(
        seconds / 1000**power, f"{('B', 'kB', 'MB', 'GB')[power]}/s of goodput per {step} more timeout"
    )


def _unit_of(analysis: Analysis, ipa: Ipa) -> _Unit:
    return _unit(analysis.parameters.timeout, (analysis.slope or ipa).gradient)


def _elasticity(value: float | None) -> str:
    return (
        "-"
        if value is None
        else "0"
        if value == 0
        else f"{value:+.2f}"
        if 0.1 <= abs(value) < 100
        else f"{value:+.2g}"
    )


def describe_derivatives(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    ipa, slope = analysis.ipa, analysis.slope
    if ipa is None:
        return
    unit = _unit_of(analysis, ipa)

    def total(node: int) -> list[str]:
        cells = []
        if slope is not None:
            interval = unit.span(slope.low[node], slope.high[node])
            cells += [unit(slope.gradient[node]), interval, _elasticity(slope.elasticity[node])]
        windows = [value for window in ipa.windows if (value := window[node]) is not None]
        spread = unit.span(min(windows, default=None), max(windows, default=None))
        return [*cells, unit(ipa.gradient[node]), spread, _elasticity(ipa.elasticity[node])]

    expected = ["Expected\nslope", "95%\ninterval"] if slope else []
    windows = f"Range over\n{len(ipa.windows)} windows" if ipa.windows else "Range over\nwindows"
    yield Heading("What each timeout does to total goodput")
    yield Table(
        ["Node", *expected, *["Elas-\nticity"] * bool(slope), "IPA\nderivative", windows, "Elas-\nticity"],
        roster.rows(total),
    )
    yield Paragraph(" ".join(_legend(analysis, slope, unit)), "aside")
    if slope is not None and slope.disagreement:
        yield Paragraph(slope.disagreement)
    if ipa.tangent_count:
        yield Paragraph(_tangents(ipa, roster), "aside")
    if len(analysis.nodes) > 1 and (local := ipa.local) is not None and any(local):

        def own(node: int) -> list[str]:
            if slope is None:
                return [unit(local[node])]
            interval = unit.span(slope.local_low[node], slope.local_high[node])
            return [unit(slope.local[node]), interval, unit(local[node])]

        yield Heading("What each timeout does to its own node's goodput")
        yield Table(
            ["Node", *(text.replace("\n", " ") for text in expected), "IPA derivative"], roster.rows(own)
        )


def _legend(analysis: Analysis, slope: Slope | None, unit: _Unit) -> Iterator[str]:
    yield f"In {unit.name}."
    if slope is not None:
        yield "The expected slope is what a real change should do."
    yield "IPA (perturbation analysis) describes only this recording."
    yield "Elasticity is % of goodput per % of timeout."
    if slope is not None and len(analysis.nodes) > 1 and slope.together.value:
        value, low, high = (show_rate(part / 100, sign=True) for part in vars(slope.together).values())
        yield f"All timeouts 1% longer: {value} ({low} to {high})."


def _tangents(ipa: Ipa, roster: Roster) -> str:
    def where(time: float, node: str) -> str:
        return f"{roster.label(roster.nodes.index(node))} at {time:,.3f} s"

    named = phrases.listing([where(one.time, one.node) for one in ipa.tangents[:_TANGENTS_NAMED]])
    return (
        f"IPA is fragile at {plural(ipa.tangent_count, 'nearly tangent crossing')}, where the round trip "
        f"barely moves against the timeout: {'most of all ' * (ipa.tangent_count > _TANGENTS_NAMED)}{named}."
    )


def describe_jacobian(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    ipa, slope = analysis.ipa, analysis.slope
    if ipa is None:
        return
    unit = _unit_of(analysis, ipa)
    for name, whole in (("expected slope", slope and slope.jacobian), ("IPA derivative", ipa.jacobian)):
        if whole:
            values = tuple(tuple(whole[row][column] for column in roster.shown) for row in roster.shown)
            yield Heading(f"Jacobian: {name}")
            yield HeatMap([*map(roster.label, roster.shown)], values, [[*map(unit, row)] for row in values])
    if ipa.jacobian:
        yield Paragraph(f"A row is a node's goodput, and a column a timeout. In {unit.name}.", "aside")


def describe_pooled(pooled: Pooled, top: int) -> Iterator[Block]:
    ipa, slope = pooled.ipa, pooled.slope
    unit = _unit(pooled.timeout, (slope or ipa).gradient)
    roster = Roster(pooled.nodes, top, lambda node: abs((slope or ipa).gradient[node] or 0.0))

    def cells(node: int) -> list[str]:
        expected = [unit(slope.gradient[node]), unit.span(slope.low[node], slope.high[node])] if slope else []
        error = unit(ipa.standard_error[node]).lstrip("+")
        return [show_duration(pooled.timeout[node]), *expected, unit(ipa.gradient[node]), error]

    yield from roster.key()
    yield Heading(
        f"Pooled over {plural(pooled.pooled, 'trace')}, with a mean goodput of {show_rate(pooled.goodput)}"
    )
    expected = ["Expected\nslope", "95%\ninterval"] if slope else []
    yield Table(["Node", "Timeout", *expected, "Mean IPA\nderivative", "Standard\nerror"], roster.rows(cells))
    yield from roster.remark("with the steepest slopes")
    text = (
        f"In {unit.name}. More traces shrink IPA's standard error, but not its bias: act on the expected "
        "slope."
    )
    if pooled.left_out:
        share = show_percent(pooled.left_out / (pooled.left_out + pooled.pooled))
        text += f" Left out for want of derivatives: {plural(pooled.left_out, 'trace')} ({share})."
    yield Paragraph(text, "aside")
