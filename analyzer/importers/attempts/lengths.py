"""What the lengths of attempts say of how they ended, where their words do not."""

from collections import Counter
from functools import cached_property

import numpy as np
import polars as pl

from analyzer.importers.tables.outcomes import Doubt
from analyzer.trace.timers import JITTER, find_piles, in_piles

_MOST_ROWS = 2**18
SHORTEST_TIMER, _BEYOND_MEDIAN = 0.05, 3
"""A timer is at least these seconds, and so many times the median answer. Quick refusals pile up too."""
_MOMENTS, _SPREADS = 3, 5
"""A timer fires at so many moments at least. A moment is so many times the spread of the pile's lengths."""
_WITHIN_ANSWERS = 0.9
"""No timer fires within this share of the time that answers take, at their 99th percentile."""

_LATENCY, _DOUBT = pl.col("latency"), pl.col("doubt")


def _recurs(failures: pl.DataFrame, pile: float) -> bool:
    """Whether a pile's attempts ended at several moments. One reset ends a whole burst at one length too."""
    members = failures.filter(in_piles(failures["latency"].to_numpy(), [pile]))
    moment = _SPREADS * (_LATENCY.quantile(0.75) - _LATENCY.quantile(0.25) + JITTER)
    return members.select(((pl.col("start") + _LATENCY) // moment).n_unique()).item() >= _MOMENTS


class _Thinned:
    """All rows, or of a long log every fourth, sixteenth and so on."""

    def __init__(self) -> None:
        self.frames: list[pl.DataFrame] = []
        self.stride = 1

    def add(self, rows: pl.DataFrame, chosen: np.ndarray) -> None:
        self.frames.append(rows[np.flatnonzero(chosen)[:: self.stride]])
        if sum(map(len, self.frames)) > _MOST_ROWS:
            self.frames, self.stride = [pl.concat(self.frames).gather_every(4)], 4 * self.stride


class Lengths:
    """A sample of the log's attempts, by `client` and `endpoint`."""

    def __init__(self) -> None:
        self._answers, self._others = _Thinned(), _Thinned()
        self.timers: Counter[float] = Counter()
        """The failures that `correct` made timeouts, by their pile."""
        self.passed_on = 0
        """The timeouts that it made failures."""

    def observe(self, attempts: pl.DataFrame) -> None:
        absent = {"endpoint": pl.lit(-1, pl.Int32), "doubt": pl.lit(0, pl.Int8)}
        rows = attempts.select(
            "client",
            "latency",
            "timed_out",
            "failed",
            start=pl.col("start") / (1e9 if attempts["start"].dtype.is_integer() else 1),
            **{name: name if name in attempts else blank for name, blank in absent.items()},
        ).drop_nulls("latency")
        answered = ~(rows["timed_out"] | rows["failed"]).to_numpy()
        self._answers.add(rows, answered)
        self._others.add(rows, ~answered)

    @cached_property
    def answers(self) -> pl.DataFrame:
        return pl.concat(self._answers.frames)

    @cached_property
    def others(self) -> pl.DataFrame:
        return pl.concat(self._others.frames)

    def correct(self, window: pl.DataFrame) -> pl.DataFrame:
        """Failures with no reply that pile up are timeouts. A 504 as quick as an answer was passed on."""
        if "doubt" not in window:
            return window
        timed_out = window["timed_out"].to_numpy(writable=True)
        doubtful = window.select("client", "endpoint", "latency", "doubt").with_row_index().filter(_DOUBT > 0)
        for (client, doubt), rows in doubtful.partition_by("client", "doubt", as_dict=True).items():
            lengths, at = rows["latency"].to_numpy(), rows["index"].to_numpy()
            piles = self._piles.get((client, doubt == Doubt.WHOSE_TIMER), [])
            if doubt == Doubt.WHOSE_TIMER:
                slow = rows.join(self._slow, on=["client", "endpoint"], how="left", maintain_order="left")[
                    "slow"
                ]
                quick = (lengths < _WITHIN_ANSWERS * slow.to_numpy()) & ~in_piles(lengths, piles)
                timed_out[at[quick]] = False
                self.passed_on += int(np.count_nonzero(quick))
            elif doubt == Doubt.MESSAGE or client not in self._with_timeouts:
                for pile in piles:
                    timed_out[at[inside := in_piles(lengths, [pile])]] = True
                    self.timers[pile] += int(np.count_nonzero(inside))
        unanswered = window["timed_out"] | window["failed"]
        return window.with_columns(timed_out=timed_out, failed=unanswered & pl.Series(~timed_out))

    @cached_property
    def _piles(self) -> dict[tuple[int, bool], list[float]]:
        medians = dict(self.answers.group_by("client").agg(_LATENCY.median()).iter_rows())
        doubtful = self.others.filter(_DOUBT > 0).with_columns(int(Doubt.WHOSE_TIMER) == _DOUBT)
        found = {}
        for (client, doubt), rows in doubtful.partition_by("client", "doubt", as_dict=True).items():
            rows = rows.filter(_LATENCY.ge(max(SHORTEST_TIMER, _BEYOND_MEDIAN * medians.get(client, 0))))
            piles = [pile.length for pile in find_piles(rows["latency"].to_numpy())]
            found[client, doubt] = [pile for pile in piles if doubt or _recurs(rows, pile)]
        return found

    @cached_property
    def _slow(self) -> pl.DataFrame:
        return self.answers.group_by("client", "endpoint").agg(slow=_LATENCY.quantile(0.99))

    @cached_property
    def _with_timeouts(self) -> set[int]:
        return set(self.others.filter("timed_out")["client"].unique())
