"""What a longer timeout would do, by replay and by IPA."""

import math
import statistics
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from analyzer.report import phrases
from analyzer.report.blocks import Block, Heading, HeatMap, Paragraph, Table
from analyzer.report.roster import Roster
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.derivatives import Ipa, Slope
from analyzer.results.pooled import Pooled
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_TANGENTS_NAMED = 3
_BYTES = ("B", "kB", "MB", "GB")
_LEAST_YARDSTICK = 0.25
"""Of the bytes sent."""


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


def _power_of_1000(amount: float) -> int:
    """That of the unit in `_BYTES` which shows this amount with two to four digits."""
    return min(int(math.log10(max(amount, 10) / 10) // 3), len(_BYTES) - 1)


def _unit(timeouts: Iterable[float | None], values: Iterable[float | None]) -> _Unit:
    typical = statistics.median([timeout for timeout in timeouts if timeout] or [0.1])
    seconds, step = (1.0, "1 s") if typical >= 10 else (1e-3, "1 ms") if typical >= 1e-3 else (1e-6, "1 us")
    largest = max((abs(value) * seconds for value in values if value), default=1.0)
    power = _power_of_1000(largest)
    return _Unit(seconds / 1000**power, f"{_BYTES[power]}/s of goodput per {step} more timeout")


def _unit_of(analysis: Analysis, ipa: Ipa) -> _Unit:
    return _unit(analysis.parameters.timeout, (analysis.slope or ipa).gradient)


def yardstick(analysis: Analysis) -> float:
    """The goodput of which changes are shown as shares. It is 0 if timeouts have left so little that any
    change would be a vast share of it."""
    sent = sum(analysis.counts.bytes) / analysis.duration
    return analysis.goodput.total if analysis.goodput.total >= _LEAST_YARDSTICK * sent else 0.0


def effect_on(goodput: float) -> Callable[[float | None], str]:
    """Shows a change as a share of the goodput, or as a rate where there is no goodput to compare with."""
    if goodput <= 0:
        return lambda change: show_rate(change, sign=True)
    return lambda change: show_percent(None if change is None else change / goodput, sign=True)


def _round_step(timeout: float | None) -> float | None:
    """The 1, 2 or 5 times a power of ten that is nearest to a tenth of the timeout."""
    if not timeout:
        return None
    unit = 10.0 ** math.floor(math.log10(timeout / 10))
    return min((unit * digit for digit in (1, 2, 5, 10)), key=lambda step: abs(math.log(10 * step / timeout)))


class _Effects:
    """Words slopes as what a timeout about a tenth longer would do."""

    def __init__(self, analysis: Analysis) -> None:
        self._steps = [_round_step(timeout) for timeout in analysis.parameters.timeout]
        self._several = len(analysis.nodes) > 1
        self._show = effect_on(yardstick(analysis))
        self.units = " Percentages are of today's total." * self._several
        if yardstick(analysis) <= 0:  # Rates with their unit would not fit the columns.
            power = _power_of_1000(sum(analysis.counts.bytes) / analysis.duration)
            self._show = _Unit(1 / 1000**power, f"{_BYTES[power]}/s")
            self.units = f" Figures are in {_BYTES[power]}/s."

    def step(self, node: int) -> str:
        return show_duration(self._steps[node])

    def of(self, node: int, slope: float | None) -> str:
        step = self._steps[node]
        return self._show(None if slope is None or step is None else slope * step)

    def span(self, node: int, low: float | None, high: float | None) -> str:
        return "-" if low is None or high is None else f"{self.of(node, low)} to {self.of(node, high)}"

    def footer(self, together: Interval, blanks: int) -> list[str] | None:
        value, low, high = (self._show(part / 10) for part in (together.value, together.low, together.high))
        return ["all", "10%", value, f"{low} to {high}", *[""] * blanks] if self._several else None


def describe_derivatives(analysis: Analysis, roster: Roster, page: bool) -> Iterator[Block]:
    if analysis.ipa is None:
        return
    effects, several = _Effects(analysis), len(analysis.nodes) > 1
    if analysis.slope is not None:
        yield from _replayed(analysis.slope, effects, roster, several)
    yield Heading(
        "The same by IPA, from the recording alone"
        if analysis.slope
        else "What a longer timeout would do, by IPA"
    )
    yield _ipa_table(analysis.ipa, effects, roster, several, page)
    about = " ".join(_about_ipa(analysis.ipa, analysis.slope is not None, several))
    yield Paragraph(about + effects.units * (analysis.slope is None), "aside")
    if analysis.ipa.tangent_count and page:
        yield Paragraph(_tangents(analysis.ipa, roster), "aside")


def _replayed(slope: Slope, effects: _Effects, roster: Roster, several: bool) -> Iterator[Block]:
    def cells(node: int) -> list[str]:
        total = [
            effects.of(node, slope.gradient[node]),
            effects.span(node, slope.low[node], slope.high[node]),
        ]
        own = [
            effects.of(node, slope.local[node]),
            effects.span(node, slope.local_low[node], slope.local_high[node]),
        ]
        return [effects.step(node), *total, *own * several]

    own = ["Its own\ngoodput", "95%\ninterval"] * several
    yield Heading("What a longer timeout would do")
    yield Table(
        ["Node", "Longer\nby", "Total\ngoodput", "95%\ninterval", *own],
        roster.rows(cells),
        effects.footer(slope.together, 2),
    )
    text = "From replays of the nodes over the recorded link. A shorter timeout does about the opposite."
    yield Paragraph(text + effects.units, "aside")


def _is_expected(ipa: Ipa) -> bool:
    """Whether the derivative is of the expected goodput, so that the recording has no other of its own."""
    return ipa.long_run is not None and ipa.long_run.gradient == ipa.gradient


def _ipa_table(ipa: Ipa, effects: _Effects, roster: Roster, several: bool, page: bool) -> Table:
    def over_windows(node: int) -> str:
        values = [value for window in ipa.windows if (value := window[node]) is not None]
        return effects.span(node, min(values, default=None), max(values, default=None))

    columns: dict[str, Callable[[int], str]] = {"Longer\nby": effects.step}
    if lasting := ipa.long_run:
        columns["In the\nlong run"] = lambda node: effects.of(node, lasting.gradient[node])
        columns["95%\ninterval"] = lambda node: effects.span(node, lasting.low[node], lasting.high[node])
    if not _is_expected(ipa):
        columns["In this\nrecording"] = lambda node: effects.of(node, ipa.gradient[node])
    if ipa.windows and page:
        columns[f"Over its\n{len(ipa.windows)} parts"] = over_windows
    if several and (local := ipa.local):
        header = "Its own\ngoodput" if _is_expected(ipa) else "Its own, in\nthis recording"
        columns[header] = lambda node: effects.of(node, local[node])
    rows = roster.rows(lambda node: [cell(node) for cell in columns.values()])
    return Table(
        ["Node", *columns], rows, effects.footer(lasting.together, len(columns) - 3) if lasting else None
    )


def _about_ipa(ipa: Ipa, replayed: bool, several: bool) -> Iterator[str]:
    change = "small" if _is_expected(ipa) else "tiny"
    yield f"IPA (perturbation analysis) follows a {change} change of timeout through the recorded events."
    if ipa.long_run and ipa.long_run.holds:
        yield "Its long-run figures hold here, and can be acted on."
    elif ipa.long_run:
        which = "figures for single nodes do" if several else "figure does"
        yield f"Its long-run {which} not hold here: {ipa.long_run.doubt}."
        yield "Act on the replays." if replayed else "Leave out --no-replay for figures that do."
    if not _is_expected(ipa):
        yield "The figures for this recording depend on where it ends, so they are no guide to the next."


def _tangents(ipa: Ipa, roster: Roster) -> str:
    def where(time: float, node: str) -> str:
        return f"{roster.label(roster.nodes.index(node))} at {time:,.3f} s"

    named = phrases.listing([where(one.time, one.node) for one in ipa.tangents[:_TANGENTS_NAMED]])
    return (
        f"IPA is fragile at {plural(ipa.tangent_count, 'moment')} when the round trip only just crept "
        f"past a timeout: {'most of all ' * (ipa.tangent_count > _TANGENTS_NAMED)}{named}."
    )


def describe_jacobian(analysis: Analysis, roster: Roster) -> Iterator[Block]:
    ipa, slope = analysis.ipa, analysis.slope
    if ipa is None:
        return
    unit = _unit_of(analysis, ipa)
    for name, whole in (("by replay", slope and slope.jacobian), ("by IPA, in this recording", ipa.jacobian)):
        if whole:
            values = tuple(tuple(whole[row][column] for column in roster.shown) for row in roster.shown)
            yield Heading(f"What each timeout does to each node, {name}")
            yield HeatMap([*map(roster.label, roster.shown)], values, [[*map(unit, row)] for row in values])
    if ipa.jacobian:
        yield Paragraph(
            f"This is the Jacobian: a row is a node's goodput, and a column a timeout. In {unit.name}.",
            "aside",
        )


def describe_pooled(pooled: Pooled, top: int) -> Iterator[Block]:
    ipa, slope = pooled.ipa, pooled.slope
    unit = _unit(pooled.timeout, (slope or ipa).gradient)
    roster = Roster(pooled.nodes, top, lambda node: abs((slope or ipa).gradient[node] or 0.0))

    def cells(node: int) -> list[str]:
        expected = [unit(slope.gradient[node]), unit.span(slope.low[node], slope.high[node])] if slope else []
        error = unit(ipa.standard_error[node]).lstrip("+")
        lasting = [unit(ipa.long_run.gradient[node])] if ipa.long_run else []
        return [show_duration(pooled.timeout[node]), *expected, *lasting, unit(ipa.gradient[node]), error]

    yield from roster.key()
    yield Heading(
        f"Pooled over {plural(pooled.pooled, 'trace')}, with a mean goodput of {show_rate(pooled.goodput)}"
    )
    expected = ["Expected\nslope", "95%\ninterval"] if slope else []
    expected += ["Long-run\nIPA"] if ipa.long_run else []
    yield Table(["Node", "Timeout", *expected, "Mean IPA\nderivative", "Standard\nerror"], roster.rows(cells))
    yield from roster.remark("with the steepest slopes")
    text = (
        f"In {unit.name}. The expected slope comes from replays, and is what a real change should do. IPA "
        "describes each recording alone: more traces shrink its standard error, but not its bias."
    )
    if slope and pooled.goodput > 0:
        tenth = Interval(*(part / 10 for part in vars(slope.together).values()))
        text += f" With all timeouts 10% longer, goodput changes by {phrases.gain(tenth, pooled.goodput)}."
    if pooled.left_out:
        share = show_percent(pooled.left_out / (pooled.left_out + pooled.pooled))
        text += f" Left out for want of derivatives: {plural(pooled.left_out, 'trace')} ({share})."
    yield Paragraph(text, "aside")
