"""What a longer timeout would do, by replay and by IPA."""

import math
import statistics
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from analyzer.common.intervals import student_quantile
from analyzer.report.common import phrases
from analyzer.report.common.blocks import Block, Heading, HeatMap, Paragraph, SlopeChart, Table
from analyzer.report.common.nodes import Roster
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.derivatives import Ipa, LongRun, Slope
from analyzer.results.pooled import Pooled, PooledSlope
from analyzer.support.plain import Numbers, numbers
from analyzer.support.units import plural, show_duration, show_percent, show_rate

_TANGENTS_NAMED = 3
_BYTES = ("B", "kB", "MB", "GB")
_LEAST_YARDSTICK = 0.25
"""Of the bytes sent."""
_MOST_UNGROUPED = 12
_GROUPS = 4
"""As many as replays move."""

_Steps = dict[int, float]
"""Seconds more timeout, by node."""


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
        if abs(scaled) < 0.01:
            return f"{scaled:+.3f}" if round(scaled, 3) else "0"
        return f"{scaled:+.3g}" if abs(scaled) < 1e5 else f"{scaled:+.0e}"


def _power_of_1000(amount: float) -> int:
    """That of the unit in `_BYTES` which shows this amount with two to four digits."""
    return min(int(math.log10(max(amount, 10) / 10) // 3), len(_BYTES) - 1)


def _unit(timeouts: Iterable[float | None], values: Iterable[float | None]) -> _Unit:
    typical = statistics.median([timeout for timeout in timeouts if timeout] or [0.1])
    seconds, step = (1.0, "1 s") if typical >= 10 else (1e-3, "1 ms") if typical >= 1e-3 else (1e-6, "1 us")
    largest = max((abs(value) * seconds for value in values if value), default=1.0)
    power = _power_of_1000(largest)
    return _Unit(seconds / 1000**power, f"{_BYTES[power]}/s of goodput per {step} more timeout")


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

    def __init__(self, timeouts: Numbers, goodput: float, typical_rate: float) -> None:
        """Effects are shares of `goodput`. If that is 0, they are rates in a unit that suits the other."""
        self.timeouts = timeouts
        self.show = effect_on(goodput)
        self.units = " Percentages are of today's total." * (len(timeouts) > 1)
        if goodput <= 0:  # Rates with their unit would not fit the columns.
            power = _power_of_1000(typical_rate)
            self.show = _Unit(1 / 1000**power, f"{_BYTES[power]}/s")
            self.units = f" Figures are in {_BYTES[power]}/s."

    def of(self, steps: _Steps, slopes: Numbers | None) -> str:
        changes = [None if slopes is None else slopes[node] for node in steps]
        if not steps or None in changes:
            return "-"
        return self.show(sum((one or 0.0) * step for one, step in zip(changes, steps.values(), strict=True)))


class _Column(NamedTuple):
    """One kind of derivative. `together` is by a factor on all timeouts."""

    gradient: Numbers
    low: Numbers | None
    high: Numbers | None
    local: Numbers | None
    together: Interval | None
    quarters: Mapping[tuple[int, ...], Interval] | None = None


def _column(found: Slope | LongRun | PooledSlope) -> _Column:
    return _Column(found.gradient, found.low, found.high, found.local, found.together)


def _is_grouped(roster: Roster) -> bool:
    return len(roster.nodes) > max(len(roster.shown), _MOST_UNGROUPED)


def _rows(
    timeouts: Numbers, roster: Roster, replayed: Iterable[tuple[int, ...]]
) -> Iterator[tuple[list[str], _Steps]]:
    """The first cells of each row, and how much longer it makes which timeouts. Many nodes stand in the
    groups that were `replayed`, if any, and if enough timeouts differ to tell those apart."""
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
    for nodes in (len(by_rank) == _GROUPS and [*map(list, replayed)]) or by_rank.values():
        steps = {node: known[node] / 10 for node in nodes}
        ends = (show_duration(end(known[node] for node in steps)) for end in (min, max))
        yield [f"{len(steps):,} at {' to '.join(dict.fromkeys(ends))}", "10%"], steps


def _table(lead: _Column, by_ipa: _Column | None, effects: _Effects, roster: Roster) -> Table:
    """The derivative to act on, and IPA's beside it if that is another."""
    several = len(roster.nodes) > 1
    headers = ["Nodes" if _is_grouped(roster) else "Node", "Longer\nby", "Total\ngoodput"]
    headers += ["95%\ninterval"] * bool(lead.low) + ["Total,\nby IPA"] * bool(by_ipa)
    headers += ["Own\ngoodput"] * several
    rows = []
    for cells, steps in _rows(effects.timeouts, roster, lead.quarters or ()):
        cells.append(effects.of(steps, lead.gradient))
        if lead.quarters and (sure := lead.quarters.get(tuple(steps))):
            cells.append(f"{effects.show(sure.low / 10)} to {effects.show(sure.high / 10)}")
        elif lead.low:
            low, high = effects.of(steps, lead.low), effects.of(steps, lead.high)
            cells.append("-" if low == "-" else f"{low} to {high}")
        if by_ipa:
            cells.append(effects.of(steps, by_ipa.gradient))
        rows.append(cells + [effects.of(steps, lead.local)] * several)
    if not several or lead.together is None:
        return Table(headers, rows)
    value, low, high = (effects.show(part / 10) for part in astuple(lead.together))
    footer = ["all", "10%", value, f"{low} to {high}"]
    if by_ipa:
        footer.append(effects.show(by_ipa.together.value / 10) if by_ipa.together else "")
    return Table(headers, rows, [*footer, ""])


def _about_rows(effects: _Effects, roster: Roster) -> str:
    grouped = " Nodes are grouped by timeout: --top 0 shows each, and so does --json." * _is_grouped(roster)
    return f"A shorter timeout does about the opposite.{effects.units}{grouped}"


def describe_derivatives(analysis: Analysis, roster: Roster, page: bool) -> Iterator[Block]:
    ipa, slope, timeouts = analysis.ipa, analysis.slope, analysis.parameters.timeout
    if ipa is None:
        return
    effects = _Effects(timeouts, yardstick(analysis), sum(analysis.counts.bytes) / analysis.duration)
    lasting = _column(ipa.long_run) if ipa.long_run else None
    lead = _column(slope) if slope else lasting or _Column(ipa.gradient, None, None, ipa.local, None)
    lead = lead._replace(quarters=analysis._pictures.quarters)
    beside = lasting if slope else None
    yield Heading("What a longer timeout would do" + ", by IPA" * (slope is None))
    yield _table(lead, beside, effects, roster)
    sources = " ".join(_about_sources(ipa, slope is not None, len(timeouts) > 1))
    yield Paragraph(f"{sources} {_about_rows(effects, roster)}", "aside")
    if page:
        yield Heading("Each node's derivative against its timeout")
        yield SlopeChart(
            timeouts, lead.gradient, lead.low, lead.high, lead.local, beside.gradient if beside else None
        )
    if ipa.tangent_count and page:
        yield Paragraph(_tangents(ipa, roster), "aside")


def _about_sources(ipa: Ipa, replayed: bool, several: bool) -> Iterator[str]:
    lasting = ipa.long_run
    if replayed:
        yield "From replays of the nodes over the recorded link."
    if lasting or not replayed:
        yield "IPA (perturbation analysis) follows a small change of timeout through the recorded events."
    if lasting and not lasting.holds:
        which = "figures for single nodes do" if several else "figure does"
        yield f"Its {which} not hold here: {lasting.doubt}."
        if not replayed:
            yield "Leave out --no-replay for figures that do."
    elif not lasting and not replayed:
        yield "These figures depend on where the recording ends, so they are no guide to the next."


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
    unit = _unit(analysis.parameters.timeout, (slope or ipa).gradient)
    for name, source, whole in (
        ("jacobian", "by replay", slope and slope.jacobian),
        ("ipa_jacobian", "by IPA, in this recording", ipa.jacobian),
    ):
        if whole:
            values = tuple(tuple(whole[row][column] for column in roster.shown) for row in roster.shown)
            yield Heading(f"What each timeout does to each node, {source}")
            cells = [[*map(unit, row)] for row in values]
            yield HeatMap([*map(roster.label, roster.shown)], values, cells, name)
    if ipa.jacobian:
        yield Paragraph(
            f"This is the Jacobian: a row is a node's goodput, and a column a timeout. In {unit.name}.",
            "aside",
        )


def describe_pooled(pooled: Pooled, top: int) -> Iterator[Block]:
    mean, slope = pooled.ipa.long_run or pooled.ipa, pooled.slope
    value, error = (np.array(part, np.float64) for part in (mean.gradient, mean.standard_error))
    reach = student_quantile(pooled.pooled - 1) * error
    by_ipa = _Column(mean.gradient, numbers(value - reach), numbers(value + reach), mean.local, None)
    lead = _column(slope) if slope else by_ipa
    roster = Roster(pooled.nodes, top, lambda node: abs(lead.gradient[node] or 0.0))
    effects = _Effects(pooled.timeout, pooled.goodput, abs(pooled.goodput))
    yield from () if _is_grouped(roster) else roster.key()
    yield Heading(
        f"Pooled over {plural(pooled.pooled, 'trace')}, with a mean goodput of {show_rate(pooled.goodput)}"
    )
    yield _table(lead, by_ipa if slope else None, effects, roster)
    yield from () if _is_grouped(roster) else roster.remark("with the steepest slopes")
    text = (
        f"What a longer timeout would do, by {'replay' if slope else 'IPA'}. {_about_rows(effects, roster)} "
        "More traces shrink the scatter of IPA, but not its bias."
    )
    if pooled.left_out:
        share = show_percent(pooled.left_out / (pooled.left_out + pooled.pooled))
        text += f" Left out for want of derivatives: {plural(pooled.left_out, 'trace')} ({share})."
    yield Paragraph(text, "aside")
