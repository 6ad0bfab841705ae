"""What a report is made of. All text in a block is plain: each medium escapes it in its own way."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from analyzer.results import end_to_end
from analyzer.results.base import Matrix, Verdict
from analyzer.results.graph import Edge, Service
from analyzer.results.pictures import RequestSeries, Series
from analyzer.results.prediction import SweepPoint
from analyzer.support.plain import Numbers
from analyzer.support.units import show_rate

Tone = Literal["plain", "answer", "aside", "command", "trusted", "caution", "unsupported"]


@dataclass(frozen=True)
class View:
    """How much of an analysis to show."""

    top: int
    """The most rows of a table, or 0 for all."""
    jacobian: bool
    page: bool = False
    """Whether it is for a web page, which has room for more charts and for the audit."""


@dataclass(frozen=True)
class Title:
    text: str
    about: str


@dataclass(frozen=True)
class Heading:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Paragraph:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    """A header may hold line breaks. The first `texts` columns hold words, and the others numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[str] | None = None
    texts: int = 1


@dataclass(frozen=True)
class HeatMap:
    labels: Sequence[str]
    values: Matrix
    cells: Sequence[Sequence[str]]
    name: str = "jacobian"
    """What `plot` calls it."""


@dataclass(frozen=True)
class Diagram:
    """A call graph, for a web page."""

    edges: Mapping[str, Edge]
    services: Mapping[str, Service]
    storm_starts: str | None


@dataclass(frozen=True)
class RoundTripChart:
    """Round trips and sending rates over time, with a line at each timeout."""

    series: Series
    timeouts: Sequence[tuple[str, float]]
    labels: Mapping[int, str]
    """The label of each node whose own rate may be drawn."""
    most_points: int = 600
    counts: str | None = field(default=None, kw_only=True)
    """What the series' sending rate counts, if not bytes."""
    clock: datetime | None = field(default=None, kw_only=True)
    """The clock time of the first row. With it, the axis shows the time of day."""


@dataclass(frozen=True)
class RequestsChart:
    """Requests over time, with the start and end of each incident."""

    course: RequestSeries
    incidents: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class SweepChart:
    """Goodput, or the share of requests answered, against a factor on the timeouts."""

    points: Sequence[SweepPoint]
    tangent: tuple[float, float] | None = None
    """Today's goodput, and its IPA derivative by the factor."""
    minimum: float | None = None
    """The timeout that the factor multiplies, if there is only one, such as TCP's minimum."""
    of_success: bool = False
    """Whether it shows the share of requests answered, in place of goodput."""
    mark: str = "today"
    """What a factor of 1 stands for."""

    def curves(self) -> list[list[float]]:
        """Return the values, and the low and the high ends of their intervals."""
        outcomes = [point.predicted for point in self.points]
        if self.of_success:
            shares = [requests.success for requests in map(end_to_end.of_outcome, outcomes) if requests]
            return [[getattr(share, name) for share in shares] for name in ("value", "low", "high")]
        return [[getattr(outcome, name) for outcome in outcomes] for name in ("goodput", "low", "high")]

    def show(self, value: float) -> str:
        return f"{100 * value:.4g}%" if self.of_success else show_rate(value)


@dataclass(frozen=True)
class SlopeChart:
    """Each node's derivatives against its timeout, for a web page."""

    timeouts: Numbers
    gradient: Numbers
    low: Numbers | None
    high: Numbers | None
    local: Numbers | None
    by_ipa: Numbers | None
    """Long-run IPA's gradient, if the others come from replays."""


Chart = RoundTripChart | SweepChart | RequestsChart | SlopeChart
Block = Title | Heading | Paragraph | Bullets | Table | HeatMap | Diagram | Chart


def verdict_blocks(verdict: Verdict, if_trusted: str, subject: str = "Verdict") -> list[Block]:
    """Return the verdict with its reasons, or with the text `if_trusted` if it has none."""
    reasons = Bullets(verdict.reasons) if verdict.reasons else Paragraph(if_trusted)
    return [Heading(f"{subject}: {verdict.level}", verdict.level), reasons]


def more_rows_note(count: int, top: int) -> list[Block]:
    """Return a note on the rows that `top` leaves out of `count`, if it leaves out any."""
    text = f"And {count - top:,} more: --top 0 shows all, and so does --json."
    return [Paragraph(text, "aside")] if 0 < top < count else []


def note_blocks(notes: Sequence[str], heading: str = "Notes") -> list[Block]:
    return [Heading(heading), Bullets(notes)] if notes else []
