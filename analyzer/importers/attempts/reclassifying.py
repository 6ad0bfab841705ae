"""Corrects how attempts ended by their latencies, where the log's words are ambiguous.

Failures that peak at one latency are timeouts. A proxy's 504 that is as quick as an answer was only relayed.
"""

from collections import Counter
from functools import cached_property

import numpy as np
import polars as pl

from analyzer.importers.attempts.sorter import with_defaults
from analyzer.importers.tables.outcomes import Ambiguity
from analyzer.trace.timers import JITTER, find_modes, in_modes

_SAMPLE_ROWS = 2**18
SHORTEST_TIMER = 0.05
"""Seconds. Quick refusals peak at one latency too."""
_TIMER_OVER_MEDIAN = 3
"""A timer is also at least so many times the median answer."""
_FEWEST_MOMENTS = 3
"""A timer fires at so many separate moments at least. One reset ends a whole burst at one latency too."""
_SPREADS_PER_MOMENT = 5
"""A moment lasts so many times the interquartile range of the peak's latencies."""
_WITHIN_ANSWERS = 0.9
"""No timer fires within this share of the 99th percentile of the answers."""

_LATENCY = pl.col("latency")
_AMBIGUITY = pl.col("ambiguity")


class _ThinnedFrames:
    """Keeps all rows, or of a long log every fourth, every sixteenth and so on."""

    def __init__(self) -> None:
        self.frames: list[pl.DataFrame] = []
        self._stride = 1

    def add(self, rows: pl.DataFrame, chosen: np.ndarray) -> None:
        self.frames.append(rows[np.flatnonzero(chosen)[:: self._stride]])
        if sum(map(len, self.frames)) > _SAMPLE_ROWS:
            self.frames = [pl.concat(self.frames).gather_every(4)]
            self._stride *= 4


class Reclassifier:
    """First observes all attempts and keeps a sample of them, and then corrects them window by window."""

    def __init__(self) -> None:
        self.found_timeouts: Counter[float] = Counter()
        """How many failures became timeouts, by the latency of their peak."""
        self.relayed_504s = 0
        """How many timeouts became failures."""
        self._answers = _ThinnedFrames()
        self._unanswered = _ThinnedFrames()

    def observe(self, attempts: pl.DataFrame) -> None:
        start = pl.col("start") / (1e9 if attempts["start"].dtype.is_integer() else 1)
        rows = with_defaults(attempts, ambiguity=pl.lit(0, pl.Int8))
        rows = rows.select(
            "client", "endpoint", "latency", "timed_out", "failed", "ambiguity", start
        ).drop_nulls("latency")
        unanswered = (rows["timed_out"] | rows["failed"]).to_numpy()
        self._answers.add(rows, ~unanswered)
        self._unanswered.add(rows, unanswered)

    @cached_property
    def answers(self) -> pl.DataFrame:
        return pl.concat(self._answers.frames)

    @cached_property
    def unanswered(self) -> pl.DataFrame:
        return pl.concat(self._unanswered.frames)

    def corrected(self, window: pl.DataFrame) -> pl.DataFrame:
        """Return the window with its `timed_out` and `failed` corrected."""
        if "ambiguity" not in window:
            return window
        timed_out = window["timed_out"].to_numpy(writable=True)
        ambiguous = (
            window.select("client", "endpoint", "latency", "ambiguity")
            .with_row_index()
            .filter(_AMBIGUITY > 0)
        )
        for (client, ambiguity), rows in ambiguous.partition_by("client", "ambiguity", as_dict=True).items():
            latencies = rows["latency"].to_numpy()
            index = rows["index"].to_numpy()
            peaks = self._peaks.get((client, ambiguity == Ambiguity.PROXY_504), [])
            if ambiguity == Ambiguity.PROXY_504:
                p99 = rows.join(
                    self._answer_p99, on=["client", "endpoint"], how="left", maintain_order="left"
                )["p99"]
                is_relayed = (latencies < _WITHIN_ANSWERS * p99.to_numpy()) & ~in_modes(latencies, peaks)
                timed_out[index[is_relayed]] = False
                self.relayed_504s += int(np.count_nonzero(is_relayed))
            elif ambiguity == Ambiguity.ERROR_MESSAGE or client not in self._clients_with_timeouts:
                for peak in peaks:
                    in_peak = in_modes(latencies, [peak])
                    timed_out[index[in_peak]] = True
                    self.found_timeouts[peak] += int(np.count_nonzero(in_peak))
        unanswered = window["timed_out"] | window["failed"]
        return window.with_columns(timed_out=timed_out, failed=unanswered & pl.Series(~timed_out))

    @cached_property
    def _peaks(self) -> dict[tuple[int, bool], list[float]]:
        """The latencies at which ambiguous attempts peak, by their client and whether they are 504s."""
        medians = dict(self.answers.group_by("client").agg(_LATENCY.median()).iter_rows())
        ambiguous = self.unanswered.filter(_AMBIGUITY > 0).with_columns(
            is_504=_AMBIGUITY.eq(int(Ambiguity.PROXY_504))
        )
        found = {}
        for (client, is_504), rows in ambiguous.partition_by("client", "is_504", as_dict=True).items():
            rows = rows.filter(_LATENCY.ge(max(SHORTEST_TIMER, _TIMER_OVER_MEDIAN * medians.get(client, 0))))
            peaks = [peak.length for peak in find_modes(rows["latency"].to_numpy())]
            found[client, is_504] = [peak for peak in peaks if is_504 or _recurs(rows, peak)]
        return found

    @cached_property
    def _answer_p99(self) -> pl.DataFrame:
        return self.answers.group_by("client", "endpoint").agg(p99=_LATENCY.quantile(0.99))

    @cached_property
    def _clients_with_timeouts(self) -> set[int]:
        return set(self.unanswered.filter("timed_out")["client"].unique())


def _recurs(failures: pl.DataFrame, peak: float) -> bool:
    """Return whether the failures in a peak ended at several separate moments."""
    in_peak = failures.filter(in_modes(failures["latency"].to_numpy(), [peak]))
    moment = _SPREADS_PER_MOMENT * (_LATENCY.quantile(0.75) - _LATENCY.quantile(0.25) + JITTER)
    return in_peak.select(((pl.col("start") + _LATENCY) // moment).n_unique()).item() >= _FEWEST_MOMENTS
