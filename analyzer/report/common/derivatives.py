"""The tables of what a longer timeout would do, by replay and by IPA."""

import math
import statistics
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import student_quantile
from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, HeatMap, Paragraph, SlopeChart, Table
from analyzer.report.common.nodes import ShownNodes
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.derivatives import Ipa, LongRun, Slope
from analyzer.results.pooled import Pooled, PooledSlope
from analyzer.support.plain import Numbers, numbers
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_TANGENTS_NAMED = 3
_BYTES = ("B", "kB", "MB", "GB")
_TIME_UNITS = ((10.0, 1.0, "1 s"), (1e-3, 1e-3, "1 ms"), (0.0, 1e-6, "1 us"))
"""From which typical timeout on a derivative is shown per which step, with that step's name."""
_LEAST_GOODPUT = 0.25
"""Changes are shown as shares of the goodput only if that is at least this share of the bytes sent."""
_MOST_UNGROUPED = 12
_GROUPS = 4
"""More nodes than that are shown in so many groups, as many as the replays move."""
_TENTH = 10
"""A row shows the effect of a timeout that is longer by one part in so many."""
_Steps = dict[int, float]
"""Seconds more timeout, by node."""


@dataclass(frozen=True)
class _DerivativeUnit:
    """A unit in which a signed value is shown, with about three digits."""

    factor: float
    name: str

    def __call__(self, value: float | None) -> str:
        if value is None:
            return "-"
        scaled = value * self.factor
        if 999.5 <= abs(scaled) < 1e5:
            return f"{scaled:+,.0f}"
        if abs(scaled) < 0.01:
            return f"{scaled:+.3f}" if round(scaled, 3) else "0"
        return f"{scaled:+.3g}" if abs(scaled) < 1e5 else f"{scaled:+.0e}"


def _power_of_1000(amount: float) -> int:
    """Return the index of the unit in `_BYTES` that shows this amount with two to four digits."""
    return min(int(math.log10(max(amount, 10) / 10) // 3), len(_BYTES) - 1)


def _unit(timeouts: Iterable[float | None], values: Iterable[float | None]) -> _DerivativeUnit:
    """Return a unit for these derivatives, in which they have a handy size."""
    typical = statistics.median([timeout for timeout in timeouts if timeout] or [0.1])
    seconds, step = next((seconds, step) for least, seconds, step in _TIME_UNITS if typical >= least)
    largest = max((abs(value) * seconds for value in values if value), default=1.0)
    power = _power_of_1000(largest)
    return _DerivativeUnit(seconds / 1000**power, f"{_BYTES[power]}/s of goodput per {step} more timeout")


def reference_goodput(analysis: Analysis) -> float:
    """Return the goodput of which changes are shown as shares. It is 0 if timeouts have left so little that
    any change would be a vast share of it."""
    sent = sum(analysis.counts.bytes) / analysis.duration
    return analysis.goodput.total if analysis.goodput.total >= _LEAST_GOODPUT * sent else 0.0


def effect_on(goodput: float) -> Callable[[float | None], str]:
    """Return a function that shows a change as a share of the goodput, or as a rate if there is no
    goodput."""
    if goodput <= 0:
        return lambda change: show_rate(change, sign=True)
    return lambda change: show_percent(None if change is None else change / goodput, sign=True)


def _round_step(timeout: float | None) -> float | None:
    """Return the 1, 2 or 5 times a power of ten that is nearest to a tenth of the timeout."""
    if not timeout:
        return None
    unit = 10.0 ** math.floor(math.log10(timeout / _TENTH))
    return min(
        (unit * digit for digit in (1, 2, 5, 10)), key=lambda step: abs(math.log(_TENTH * step / timeout))
    )


class _EffectFormat:
    """Shows slopes as what a timeout about a tenth longer would do."""

    def __init__(self, timeouts: Numbers, goodput: float, typical_rate: float) -> None:
        """Effects are shares of `goodput`. If that is 0, they are rates, in a unit that suits
        `typical_rate`."""
        self.timeouts = timeouts
        self.show = effect_on(goodput)
        self.units = " Percentages are of today's total." if len(timeouts) > 1 else ""
        if goodput <= 0:  # Rates with their unit would not fit the columns.
            power = _power_of_1000(typical_rate)
            self.show = _DerivativeUnit(1 / 1000**power, f"{_BYTES[power]}/s")
            self.units = f" Figures are in {_BYTES[power]}/s."

    def of(self, steps: _Steps, slopes: Numbers | None) -> str:
        """Return the summed effect of these steps, or "-" if a slope is unknown."""
        changes = [None if slopes is None else slopes[node] for node in steps]
        if not steps or None in changes:
            return "-"
        return self.show(
            sum((slope or 0.0) * step for slope, step in zip(changes, steps.values(), strict=True))
        )


class _DerivativeColumn(NamedTuple):
    """One kind of derivative. `together` is by a factor on all timeouts."""

    gradient: Numbers
    low: Numbers | None
    high: Numbers | None
    local: Numbers | None
    together: Interval | None
    quarters: Mapping[tuple[int, ...], Interval] | None = None


def _column(derivative: Slope | LongRun | PooledSlope) -> _DerivativeColumn:
    return _DerivativeColumn(
        derivative.gradient, derivative.low, derivative.high, derivative.local, derivative.together
    )


def _is_grouped(roster: ShownNodes) -> bool:
    return len(roster.nodes) > max(len(roster.shown), _MOST_UNGROUPED)


def _rows(
    timeouts: Numbers, roster: ShownNodes, replayed: Iterable[tuple[int, ...]]
) -> Iterator[tuple[list[str], _Steps]]:
    """Yield the first cells of each row, and how much longer it makes which timeouts.

    Many nodes stand in groups: those that were `replayed`, if there are any and enough timeouts differ to
    tell them apart.
    """
    known = {node: timeout for node, timeout in enumerate(timeouts) if timeout}
    if not _is_grouped(roster):
        for node in roster.shown:
            step = _round_step(timeouts[node])
            yield [roster.label(node), show_duration(step)], {node: step} if step else {}
        return
    ordered = sorted(known.values())
    by_rank: dict[int, list[int]] = {}
    for node in sorted(known, key=known.__getitem__):  # Equal timeouts share a group.
        by_rank.setdefault(bisect_left(ordered, known[node]) * _GROUPS // len(known), []).append(node)
    groups = [list(nodes) for nodes in replayed]
    for nodes in groups if groups and len(by_rank) == _GROUPS else by_rank.values():
        steps = {node: known[node] / _TENTH for node in nodes}
        ends = (show_duration(end(known[node] for node in steps)) for end in (min, max))
        yield [f"{len(steps):,} at {' to '.join(dict.fromkeys(ends))}", "10%"], steps


def _table(
    main: _DerivativeColumn, by_ipa: _DerivativeColumn | None, effects: _EffectFormat, roster: ShownNodes
) -> Table:
    """Return the table of the derivative to act on, with IPA's beside it if that is another."""
    several = len(roster.nodes) > 1
    headers = ["Nodes" if _is_grouped(roster) else "Node", "Longer\nby", "Total\ngoodput"]
    optional = {"95%\ninterval": main.low, "Total,\nby IPA": by_ipa, "Own\ngoodput": several}
    headers += [header for header, shown in optional.items() if shown]

    def span(interval: Interval) -> str:
        return f"{effects.show(interval.low / _TENTH)} to {effects.show(interval.high / _TENTH)}"

    rows = []
    for cells, steps in _rows(effects.timeouts, roster, main.quarters or ()):
        cells.append(effects.of(steps, main.gradient))
        if main.quarters and (measured := main.quarters.get(tuple(steps))):
            cells.append(span(measured))
        elif main.low:
            low, high = effects.of(steps, main.low), effects.of(steps, main.high)
            cells.append("-" if low == "-" else f"{low} to {high}")
        if by_ipa:
            cells.append(effects.of(steps, by_ipa.gradient))
        if several:
            cells.append(effects.of(steps, main.local))
        rows.append(cells)
    if not several or main.together is None:
        return Table(headers, rows)
    footer = ["all", "10%", effects.show(main.together.value / _TENTH), span(main.together)]
    if by_ipa:
        footer.append(effects.show(by_ipa.together.value / _TENTH) if by_ipa.together else "")
    return Table(headers, rows, [*footer, ""])


def _about_rows(effects: _EffectFormat, roster: ShownNodes) -> str:
    text = f"A shorter timeout does about the opposite.{effects.units}"
    if _is_grouped(roster):
        text += " Nodes are grouped by timeout: --top 0 shows each, and so does --json."
    return text


def describe_derivatives(analysis: Analysis, roster: ShownNodes, page: bool) -> Iterator[Block]:
    ipa = analysis.ipa
    slope = analysis.slope
    timeouts = analysis.parameters.timeout
    if ipa is None:
        return
    effects = _EffectFormat(
        timeouts, reference_goodput(analysis), sum(analysis.counts.bytes) / analysis.duration
    )
    long_run = _column(ipa.long_run) if ipa.long_run else None
    main = (
        _column(slope) if slope else long_run or _DerivativeColumn(ipa.gradient, None, None, ipa.local, None)
    )
    main = main._replace(quarters=analysis._pictures.quarters)
    beside = long_run if slope else None
    yield Heading("What a longer timeout would do" + ("" if slope else ", by IPA"))
    yield _table(main, beside, effects, roster)
    sources = " ".join(_about_sources(ipa, slope is not None, len(timeouts) > 1))
    yield Paragraph(f"{sources} {_about_rows(effects, roster)}", "aside")
    if page:
        yield Heading("Each node's derivative against its timeout")
        yield SlopeChart(
            timeouts, main.gradient, main.low, main.high, main.local, beside.gradient if beside else None
        )
    if ipa.tangent_count and page:
        yield Paragraph(_tangents(ipa, roster), "aside")


def _about_sources(ipa: Ipa, replayed: bool, several: bool) -> Iterator[str]:
    long_run = ipa.long_run
    if replayed:
        yield "From replays of the nodes over the recorded link."
    if long_run or not replayed:
        yield "IPA (perturbation analysis) follows a small change of timeout through the recorded events."
    if long_run and not long_run.holds:
        which = "figures for single nodes do" if several else "figure does"
        yield f"Its {which} not hold here: {long_run.doubt}."
        if not replayed:
            yield "Leave out --no-replay for figures that do."
    elif not long_run and not replayed:
        yield "These figures depend on where the recording ends, so they are no guide to the next."


def _tangents(ipa: Ipa, roster: ShownNodes) -> str:
    def where(time: float, node: str) -> str:
        return f"{roster.label(roster.nodes.index(node))} at {time:,.3f} s"

    named = phrases.listing([where(tangent.time, tangent.node) for tangent in ipa.tangents[:_TANGENTS_NAMED]])
    if ipa.tangent_count > _TANGENTS_NAMED:
        named = f"most of all {named}"
    return (
        f"IPA is fragile at {plural(ipa.tangent_count, 'moment')} when the round trip only just crept "
        f"past a timeout: {named}."
    )


def describe_jacobian(analysis: Analysis, roster: ShownNodes) -> Iterator[Block]:
    ipa = analysis.ipa
    slope = analysis.slope
    if ipa is None:
        return
    unit = _unit(analysis.parameters.timeout, (slope or ipa).gradient)
    for name, source, jacobian in (
        ("jacobian", "by replay", slope and slope.jacobian),
        ("ipa_jacobian", "by IPA, in this recording", ipa.jacobian),
    ):
        if jacobian:
            values = tuple(tuple(jacobian[row][column] for column in roster.shown) for row in roster.shown)
            yield Heading(f"What each timeout does to each node, {source}")
            cells = [[*map(unit, row)] for row in values]
            yield HeatMap([*map(roster.label, roster.shown)], values, cells, name)
    if ipa.jacobian:
        yield Paragraph(
            f"This is the Jacobian: a row is a node's goodput, and a column a timeout. In {unit.name}.",
            "aside",
        )


def describe_pooled(pooled: Pooled, top: int) -> Iterator[Block]:
    mean = pooled.ipa.long_run or pooled.ipa
    slope = pooled.slope
    value, error = (np.array(part, np.float64) for part in (mean.gradient, mean.standard_error))
    half_width = student_quantile(pooled.pooled - 1) * error
    by_ipa = _DerivativeColumn(
        mean.gradient, numbers(value - half_width), numbers(value + half_width), mean.local, None
    )
    main = _column(slope) if slope else by_ipa
    roster = ShownNodes(pooled.nodes, top, lambda node: abs(main.gradient[node] or 0.0))
    effects = _EffectFormat(pooled.timeout, pooled.goodput, abs(pooled.goodput))
    yield from () if _is_grouped(roster) else roster.key()
    yield Heading(
        f"Pooled over {plural(pooled.pooled, 'trace')}, with a mean goodput of {show_rate(pooled.goodput)}"
    )
    yield _table(main, by_ipa if slope else None, effects, roster)
    yield from () if _is_grouped(roster) else roster.remark("with the steepest slopes")
    text = (
        f"What a longer timeout would do, by {'replay' if slope else 'IPA'}. {_about_rows(effects, roster)} "
        "More traces shrink the scatter of IPA, but not its bias."
    )
    if pooled.left_out:
        share = show_percent(pooled.left_out / (pooled.left_out + pooled.pooled))
        text += f" Left out for want of derivatives: {plural(pooled.left_out, 'trace')} ({share})."
    yield Paragraph(text, "aside")
