"""The result of `compare`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from analyzer.results.base import Interval, Report, Verdict, node_frame
from analyzer.results.prediction import Outcome

if TYPE_CHECKING:
    import polars as pl

Trend = Literal["better", "worse", "noise"]
Kind = Literal["total", "client", "endpoint", "entry", "edge"]


@dataclass(frozen=True, kw_only=True)
class Measured:
    count: int
    """Requests, or an edge's calls."""
    attempts: int
    timeouts: int
    failures: int
    success: float | None
    median: float | None
    p99: float | None


@dataclass(frozen=True, kw_only=True)
class Side(Measured):
    """One of the two logs. For a call graph, the figures are end to end."""

    file: str
    duration: float
    rate: float | None
    """Requests a second."""
    incidents: int
    skipped: dict[str, int]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Difference:
    kind: Kind
    before: Measured | None
    """None if only the later log has this name."""
    after: Measured | None
    """None if only the earlier log has it."""
    success: Trend | None
    """It is noise if the difference is small, and a rerun could differ as much. None if undecidable."""
    p99: Trend | None
    timeouts: Trend | None
    """The trend of the share of attempts that timed out."""
    failures: Trend | None
    """The trend of the share of attempts that failed."""
    predicted: Interval | None
    """The predicted share of requests answered."""


@dataclass(frozen=True, kw_only=True)
class NewSetting:
    """What AFTER ran with. What it does not show is taken to be as before."""

    timeout: float | None
    attempts: int
    old_timeout: float | None
    old_attempts: int
    source: Literal["flag", "log", "at least", "before"]
    """Where the timeout comes from. "at least" means that it never fired, though an answer took longer than
    the old one: it is then at least that answer's time."""
    others: dict[str, float]
    """retry_wait, deadline and hedge, where the log shows that they changed."""
    changed: bool
    """False also where BEFORE may have had the same settings without showing them."""


@dataclass(frozen=True, kw_only=True)
class Comparison(Report):
    before: Side
    after: Side
    settings: dict[str, NewSetting]
    """By client, endpoint or edge."""
    load: float
    """AFTER's demand divided by BEFORE's, in requests a second, or in users for a closed loop."""
    total: Difference
    differences: dict[str, Difference]
    """By client, endpoint, entry or edge."""
    predicted: Outcome | None
    """The prediction for AFTER's settings and load, made from BEFORE alone."""
    came_true: bool | None
    """Whether AFTER's share answered lies in the predicted range, and neither errors nor p99 contradict it.
    None without a prediction, or if its range is too wide to tell."""
    came_true_reason: str
    verdict: Verdict
    """How far to trust the prediction."""
    notes: tuple[str, ...]

    def to_polars(self) -> "pl.DataFrame":
        """Return a frame with a row for each client, endpoint, entry or edge."""
        columns = {
            f"{side}_{name}": [getattr(getattr(row, side), name, None) for row in self.differences.values()]
            for side in ("before", "after")
            for name in ("count", "success", "p99")
        }
        return node_frame(list(self.differences), columns, ("before_count", "after_count"))
