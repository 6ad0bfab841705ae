"""One client may have several timers, as for connecting and for the request. Each becomes a node,
unless the endpoints tell them apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.support import limits
from analyzer.support.units import show_duration
from analyzer.trace.timers import find_piles, in_piles

UNKNOWN = -1.0
"""In place of the length of a timer that fired, where the log does not show it."""
_MOST_TIMERS = 8
"""A client with more has a timer that adapts."""
_APART, _NOISE = 1.25, 0.004
"""Two timers differ by this factor, and by these seconds, with no timeout between them."""
_NEAR = 0.03
_TIGHT = 0.1
"""The middle half of a timer's timeouts lies within this share of its length, or within `_NOISE`."""
_LOOSE, _FEW = 0.3, 5
"""The same, for ends that are known to be timeouts, if the pile has at least so many."""
_LEAST_SHARE, _LONE_SHARE, _COVERED = 0.005, 0.1, 0.8
"""Of a client's timeouts: the least in a pile, the least in a pile of one, and the least in all piles."""
_EXPLAINED = 0.9
"""Endpoints explain a client's timers if this share of its timeouts is at their endpoint's usual one."""
_MOST_KEPT = 2**19


def separate_timers(lengths: np.ndarray, spread: float = _TIGHT) -> list[tuple[float, int]]:
    """The timers that account for the timeouts, each with its count. Piles that touch are one timer, which
    fires late on a busy host. There are none if the timeouts are spread out."""
    lengths = np.sort(lengths)
    found = find_piles(lengths, _NEAR, fewest=_LEAST_SHARE * len(lengths), share=0)
    # Stragglers would bridge the gap between two timers.
    dense = lengths[in_piles(lengths, [pile.length for pile in found], _NEAR, reach=2)]
    gaps = np.flatnonzero(dense[1:] > np.maximum(dense[:-1] * _APART, dense[:-1] + _NOISE))
    piles = []
    for run in np.split(dense, gaps + 1) if len(dense) else ():
        low, middle, high = (float(run[round(share * (len(run) - 1))]) for share in (0.25, 0.5, 0.75))
        width = max((spread if len(run) >= _FEW else _TIGHT) * middle, _NOISE)
        if (len(run) > 1 or _LONE_SHARE * len(lengths) <= 1) and high - low <= width:
            piles.append((middle, len(run)))
    counts = [count for _, count in piles]
    clear = sum(counts) >= _COVERED * len(lengths) and len(lengths) > len(piles) <= _MOST_TIMERS
    return piles if clear and 2 * sum(count for count in counts if count > 1) > len(lengths) else []


class Split(NamedTuple):
    """A client's nodes. A request goes to the one whose timer is nearest to its first attempt's."""

    timers: list[float]
    names: list[str]
    """One is the client's own name. That node also has the requests that show no timer."""

    def choose(self, timers: np.ndarray) -> np.ndarray:
        known = np.array(self.timers)
        return np.sqrt(np.maximum(known[:-1], 0) * known[1:]).searchsorted(timers, "right")


class Timers:
    """Gathers the `own_timer` of first attempts: what the table states, or else how long it took to fire."""

    def __init__(self) -> None:
        self._counts: list[pl.DataFrame] = []
        self._kept = 0

    def observe(self, first: pl.DataFrame) -> None:
        stated = pl.col("timer").is_not_null() if "timer" in first.columns else pl.lit(False)
        rounded = pl.when(stated).then("own_timer").otherwise(pl.col("own_timer").round_sig_figs(3))
        counts = first.group_by("client", "endpoint", stated=stated, length=rounded).agg(
            count=pl.len().cast(pl.Int64)
        )
        self._counts.append(counts)
        if (
            sum(map(len, self._counts)) > _MOST_KEPT + self._kept
        ):  # Timers that adapt: keep enough to see that.
            self._counts = [
                self._totals("endpoint").group_by("client", "stated").head(1000).select(counts.columns)
            ]
            self._kept = len(self._counts[0])

    def stated(self) -> dict[int, list[float]]:
        """The timers that the table states for each client, where they are few."""
        groups = self._totals().filter("stated").group_by("client").agg(pl.col("length").sort())
        return {client: lengths for client, lengths in groups.iter_rows() if len(lengths) <= _MOST_TIMERS}

    def stated_by_endpoint(self) -> list[tuple[int, int, float]]:
        """The client, the endpoint and the timer, where the table states one timer for the two."""
        stated = self._totals("endpoint").filter("stated", pl.col("endpoint") >= 0)
        return (
            stated.filter(pl.len().over("client", "endpoint") == 1)
            .select("client", "endpoint", "length")
            .sort(pl.all())
            .rows()
        )

    def unknown(self) -> set[int]:
        return set(self._totals().filter(pl.col("length") == UNKNOWN)["client"])

    def splits(self, clients: Sequence[str], slowest: dict[int, float]) -> dict[int, Split]:
        """`slowest` is each client's slowest reply in time: the timer that bounds replies lies above it."""
        totals = self._totals("endpoint").filter(pl.len().over("client") > 1).sort("client", "length")
        splits, taken = {}, set(clients)
        for (client,), rows in totals.partition_by("client", as_dict=True).items():
            if (known := rows.filter(pl.col("length") != UNKNOWN)).is_empty():
                continue
            timers = _distinct(known.group_by("stated", "length").agg(pl.col("count").sum()).sort("length"))
            covering = [each for each in timers if each[0] * _APART >= slowest.get(client, 0)]
            main = max(timers if rows["stated"].any() else covering or timers[-1:], key=lambda each: each[1])[
                0
            ]
            timers = [(main, 0)] if _by_endpoint(known, [length for length, _ in timers]) else timers
            lengths = [UNKNOWN] * (UNKNOWN in rows["length"]) + [length for length, _ in timers]
            if len(lengths) > 1:
                names = [
                    clients[client] if each == main else _name(clients[client], each, taken)
                    for each in lengths
                ]
                splits[client] = Split(lengths, names)
        return splits

    def _totals(self, *more: str) -> pl.DataFrame:
        return (
            pl.concat(self._counts).group_by("client", "stated", "length", *more).agg(pl.col("count").sum())
        )


def _by_endpoint(rows: pl.DataFrame, timers: list[float]) -> bool:
    """Whether each endpoint has one of the timers."""
    rows = rows.with_columns(timer=Split(timers, []).choose(rows["length"].to_numpy()))
    counts = rows.group_by("endpoint", "timer").agg(pl.col("count").sum())
    own = counts.sort("count", "timer").group_by("endpoint").last()
    return own["timer"].n_unique() > 1 and int(own["count"].sum()) >= _EXPLAINED * int(counts["count"].sum())


def _distinct(rows: pl.DataFrame) -> list[tuple[float, int]]:
    """At least one timer, with its count."""
    stated = rows.filter("stated")
    if 0 < len(stated) <= _MOST_TIMERS and (stated["count"] > 1).any():
        return stated.select("length", "count").rows()
    counts = rows["count"].to_numpy()
    lengths = np.repeat(rows["length"].to_numpy(), np.ceil(counts / max(counts.sum() / 1e5, 1)).astype(int))
    return (len(stated) == 0 and separate_timers(lengths, _LOOSE)) or [
        (float(np.median(lengths)), len(lengths))
    ]


def _name(client: str, timer: float, taken: set[str]) -> str:
    label = "unknown" if timer == UNKNOWN else show_duration(timer)
    name = f"{client[: limits.NAME_LENGTH - 50]} ({label} timer)"
    while name in taken:
        name += "'"
    taken.add(name)
    return name
