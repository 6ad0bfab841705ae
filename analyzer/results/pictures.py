"""The data behind the charts. It is not part of the JSON or the public API."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from analyzer.results.base import Interval
from analyzer.results.prediction import SweepPoint

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from datetime import datetime

    import numpy as np
    import polars as pl


@dataclass(frozen=True)
class Series:
    """Values over bins of equal width. Times count from the trace's first row."""

    start: float
    width: float
    shortest: np.ndarray
    longest: np.ndarray
    """The longest round trip of each bin, so that thinning keeps the peaks."""
    sending_rate: np.ndarray
    capacity: np.ndarray | None
    timed_out: np.ndarray
    """The share of each bin in which some node was in a timeout period."""
    node_rates: dict[int, np.ndarray]

    @property
    def time(self) -> np.ndarray:
        import numpy as np  # `import analyzer` must not wait for it.

        return self.start + self.width * (np.arange(len(self.longest)) + 0.5)

    @property
    def duration(self) -> float:
        return self.width * len(self.longest)

    @property
    def has_round_trips(self) -> bool:
        return bool((self.longest >= 0).any())


@dataclass(frozen=True)
class RequestSeries:
    """Requests by when they were first sent, in bins of equal width. Times count from the first row."""

    start: float
    width: float
    requests: np.ndarray
    unanswered: np.ndarray
    clock: datetime | None
    """The clock time of the first row."""

    @property
    def duration(self) -> float:
        return self.width * len(self.requests)


@dataclass(frozen=True)
class Pictures:
    cycles: int = 0
    whole: Series | None = None
    """The whole trace."""
    closeup: Series | None = None
    """A few cycles, where the trace has too many to tell apart."""
    sweep: tuple[SweepPoint, ...] = ()
    replay_sweep: Callable[[], tuple[SweepPoint, ...]] | None = None
    """Replays the sweep, if it was left out to save time."""
    quarters: Mapping[tuple[int, ...], Interval] | None = None
    """The slope by a factor on the timeouts of these nodes. It is more precise than their sum."""
    swept: tuple[float | None, ...] = ()
    """The timeouts that the sweep's factors multiply, if they may differ from today's."""
    events: pl.DataFrame | None = None
    course: RequestSeries | None = None
