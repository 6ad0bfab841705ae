"""Finds clients with several timers, as for connecting and for the request.

Each timer becomes a node, unless the client's endpoints tell the timers apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.support import limits
from analyzer.support.units import show_duration
from analyzer.trace.timers import find_modes, in_modes

UNKNOWN_TIMER = -1.0
"""Stands for the length of a timer that fired, where the log does not show it."""
_MOST_TIMERS = 8
"""A client with more has a timer that adapts."""
_SEPARATION = 1.25
"""Two timers differ by this factor, and by `_NOISE`, with no timeout between them."""
_NOISE = 0.004
"""Seconds by which any timer may vary."""
_PEAK_WIDTH = 0.03
_TIGHT_SPREAD = 0.1
"""The middle half of a timer's timeouts lies within this share of its length, or within `_NOISE`."""
_LOOSE_SPREAD = 0.3
"""The same for ends that are known to be timeouts, if the peak has `_FEWEST_FOR_LOOSE`."""
_FEWEST_FOR_LOOSE = 5
# Shares of a client's timeouts: the least in one peak, in a peak of a single timeout, and in all peaks.
_LEAST_PEAK_SHARE = 0.005
_LEAST_SINGLE_SHARE = 0.1
_LEAST_COVERED_SHARE = 0.8
_EXPLAINED_SHARE = 0.9
"""Endpoints explain a client's timers if this share of its timeouts is at their endpoint's usual timer."""
_MOST_NEW_COUNTS = 2**19
_LENGTHS_OF_ADAPTIVE = 1000
"""Past `_MOST_NEW_COUNTS`, so many lengths of a client are kept, which still shows that its timer adapts."""
_MOST_EXPANDED_LENGTHS = 100_000


class CountedTimer(NamedTuple):
    length: float
    timeouts: int


def separate_timers(lengths: np.ndarray, spread: float = _TIGHT_SPREAD) -> list[CountedTimer]:
    """Return the timers that account for timeouts of these lengths, or none if they are spread out.

    Peaks that touch are one timer, which fires late on a busy host.
    """
    lengths = np.sort(lengths)
    peaks = find_modes(lengths, _PEAK_WIDTH, fewest=_LEAST_PEAK_SHARE * len(lengths), share=0)
    # Stragglers would bridge the gap between two timers.
    dense = lengths[in_modes(lengths, [peak.length for peak in peaks], _PEAK_WIDTH, reach=2)]
    gaps = np.flatnonzero(dense[1:] > np.maximum(dense[:-1] * _SEPARATION, dense[:-1] + _NOISE))
    timers = []
    for run in np.split(dense, gaps + 1) if len(dense) else ():
        low, middle, high = (float(run[round(share * (len(run) - 1))]) for share in (0.25, 0.5, 0.75))
        is_narrow = high - low <= max(
            (spread if len(run) >= _FEWEST_FOR_LOOSE else _TIGHT_SPREAD) * middle, _NOISE
        )
        if is_narrow and (len(run) > 1 or _LEAST_SINGLE_SHARE * len(lengths) <= 1):
            timers.append(CountedTimer(middle, len(run)))
    covers_most = sum(timer.timeouts for timer in timers) >= _LEAST_COVERED_SHARE * len(lengths)
    most_recur = 2 * sum(timer.timeouts for timer in timers if timer.timeouts > 1) > len(lengths)
    return timers if covers_most and most_recur and len(timers) <= _MOST_TIMERS else []


class TimerNodes(NamedTuple):
    """The nodes of one client. A request goes to the one whose timer is nearest to its first attempt's."""

    timers: list[float]
    names: list[str]
    """One is the client's own name. That node also has the requests that show no timer."""

    def nearest(self, lengths: np.ndarray) -> np.ndarray:
        """Return the index of the timer that is nearest to each length, on a logarithmic scale."""
        timers = np.array(self.timers)
        return np.sqrt(np.maximum(timers[:-1], 0) * timers[1:]).searchsorted(lengths, "right")


class TimerCensus:
    """Counts the `request_timer` of first attempts: what the table states, or else when the timer fired."""

    def __init__(self) -> None:
        self._counts: list[pl.DataFrame] = []
        self._compacted_rows = 0

    def observe(self, first_attempts: pl.DataFrame) -> None:
        timer = pl.col("request_timer")
        is_stated = pl.col("timer").is_not_null() if "timer" in first_attempts else pl.lit(False)
        length = pl.when(is_stated).then(timer).otherwise(timer.round_sig_figs(3))
        groups = first_attempts.group_by("client", "endpoint", stated=is_stated, length=length)
        self._counts.append(counts := groups.agg(count=pl.len().cast(pl.Int64)))
        if sum(map(len, self._counts)) > _MOST_NEW_COUNTS + self._compacted_rows:
            kept = self._totals("endpoint").group_by("client", "stated").head(_LENGTHS_OF_ADAPTIVE)
            self._counts = [kept.select(counts.columns)]
            self._compacted_rows = len(kept)

    def stated_by_client(self) -> dict[int, list[float]]:
        """Return the timers that the table states for each client that has only a few."""
        groups = self._totals().filter("stated").group_by("client").agg(pl.col("length").sort())
        return {client: lengths for client, lengths in groups.iter_rows() if len(lengths) <= _MOST_TIMERS}

    def stated_by_endpoint(self) -> list[tuple[int, int, float]]:
        """Return the client, the endpoint and the timer, wherever the table states one timer for the two."""
        stated = self._totals("endpoint").filter("stated", pl.col("endpoint") >= 0)
        single = stated.filter(pl.len().over("client", "endpoint") == 1)
        return single.select("client", "endpoint", "length").sort(pl.all()).rows()

    def unknown_clients(self) -> set[int]:
        """Return the clients that have a timeout of unknown length."""
        return set(self._totals().filter(length=UNKNOWN_TIMER)["client"])

    def split_clients(
        self, clients: Sequence[str], slowest_answers: dict[int, float]
    ) -> dict[int, TimerNodes]:
        """Return the nodes of each client that needs several."""
        totals = self._totals("endpoint").filter(pl.len().over("client") > 1).sort("client", "length")
        taken_names = set(clients)
        splits = {}
        for (client,), rows in totals.partition_by("client", as_dict=True).items():
            if (known := rows.filter(pl.col("length") != UNKNOWN_TIMER)).is_empty():
                continue
            timers = _distinct_timers(known)
            # The client's own name goes to the commonest timer that is long enough for its answers.
            long_enough = [
                timer for timer in timers if timer.length * _SEPARATION >= slowest_answers.get(client, 0)
            ]
            candidates = timers if rows["stated"].any() else long_enough or timers[-1:]
            main = max(candidates, key=lambda timer: timer.timeouts).length
            lengths = [timer.length for timer in timers]
            if _endpoints_explain(known, lengths):
                lengths = [main]
            if len(known) < len(rows):
                lengths.insert(0, UNKNOWN_TIMER)
            if len(lengths) > 1:
                name = clients[client]
                names = [
                    name if length == main else _node_name(name, length, taken_names) for length in lengths
                ]
                splits[client] = TimerNodes(lengths, names)
        return splits

    def _totals(self, *keys: str) -> pl.DataFrame:
        return pl.concat(self._counts).group_by("client", "stated", "length", *keys).agg(pl.sum("count"))


def _endpoints_explain(rows: pl.DataFrame, timers: list[float]) -> bool:
    """Return whether each endpoint mostly has one of the timers, and not all the same one."""
    rows = rows.with_columns(timer=TimerNodes(timers, []).nearest(rows["length"].to_numpy()))
    counts = rows.group_by("endpoint", "timer").agg(pl.sum("count"))
    usual = counts.sort("count", "timer").group_by("endpoint").last()
    return usual["timer"].n_unique() > 1 and int(usual["count"].sum()) >= _EXPLAINED_SHARE * int(
        counts["count"].sum()
    )


def _distinct_timers(rows: pl.DataFrame) -> list[CountedTimer]:
    """Return a client's timers, the shortest first. There is at least one."""
    rows = rows.group_by("stated", "length").agg(pl.sum("count")).sort("length")
    stated = rows.filter("stated")
    if 0 < len(stated) <= _MOST_TIMERS and (stated["count"] > 1).any():
        return [CountedTimer(*row) for row in stated.select("length", "count").rows()]
    counts = rows["count"].to_numpy()
    repeats = np.ceil(counts / max(counts.sum() / _MOST_EXPANDED_LENGTHS, 1)).astype(int)
    lengths = np.repeat(rows["length"].to_numpy(), repeats)
    separate = [] if len(stated) else separate_timers(lengths, _LOOSE_SPREAD)
    return separate or [CountedTimer(float(np.median(lengths)), len(lengths))]


def _node_name(client: str, timer: float, taken: set[str]) -> str:
    """Return a name that is not yet `taken`, and add it to those."""
    label = "unknown" if timer == UNKNOWN_TIMER else show_duration(timer)
    name = f"{client[: limits.NAME_LENGTH - 50]} ({label} timer)"
    while name in taken:
        name += "'"
    taken.add(name)
    return name
