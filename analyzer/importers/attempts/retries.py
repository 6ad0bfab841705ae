"""Which attempt each retry repeats, from a request id, an attempt number, or both."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

FIRST = -1
"""In place of the attempt before, for one that repeats none."""
MOST_OPEN = 2**17
"""Attempts of earlier windows that a retry can still find: the latest that got no answer."""
_EARLY = 0.002
"""Seconds by which rounding to milliseconds may put a retry before the end of the attempt it repeats."""
_MIX = np.uint64(0x9E3779B97F4A7C16)
_NOTHING = np.empty(0, np.int64)


class Links(NamedTuple):
    before: np.ndarray
    """For each attempt, the index of the one it repeats, or `FIRST`."""
    method: str
    reused: np.ndarray = _NOTHING
    """The first attempts whose id an earlier request has."""


class Linker:
    """Links windows of attempts, which come in the order of `start`, in seconds.

    They have `seq`, `line`, `client`, `until`, `timed_out`, `failed`, `cancelled` and `own_timer`, and may
    have a hash as `request_id` and an `attempt` that counts from 0.
    """

    def __init__(self, vague_ids: bool) -> None:
        """With `vague_ids`, the column of ids may turn out to name something else than requests."""
        self._vague_ids = vague_ids
        self._open: list[pl.DataFrame] = []
        self._methods: Counter[str] = Counter()
        self.linked = 0
        self.odd: dict[str, tuple[int, int]] = {}
        """For the `attempt` and the `request_id` that could not be linked: the first line, and the count."""

    @property
    def method(self) -> str:
        """`id`, `number` or `none`. Numbers that link nothing count the retries within a row."""
        method = self._methods.most_common(1)[0][0]
        orphans = self.odd.get("attempt", (0, 0))[1]
        return "none" if not self.linked and (orphans or (method == "id" and self._vague_ids)) else method

    def link(self, window: pl.DataFrame) -> pl.DataFrame:
        """Add `retry_of`, and give each retry the `own_timer` of its request's first attempt.

        Only an attempt that had a twin in flight stays `cancelled`.
        """
        marks = [name for name in ("request_id", "attempt") if name in window.columns]
        if not marks:
            self._methods["none"] += 1
            return window.with_columns(retry_of=pl.lit(FIRST, pl.Int64), cancelled=False)
        needed = window.select(
            "seq", "client", "start", "until", "timed_out", "failed", "cancelled", "own_timer", *marks
        )
        attempts = pl.concat([*self._open, needed], rechunk=True)
        old = len(attempts) - len(window)
        links = self._links(attempts, old)
        before = links.before
        retries = np.flatnonzero(before != FIRST)
        self._methods[links.method] += 1 + len(retries)
        self.linked += len(retries)
        if "attempt" in marks:
            self._note("attempt", window, np.flatnonzero(_is_retry(window) & (before[old:] == FIRST)))
        self._note("request_id", window, links.reused[links.reused >= old] - old)
        roots = before[retries]
        while (deeper := before[roots] != FIRST).any():
            roots[deeper] = before[roots[deeper]]
        timers = attempts["own_timer"].to_numpy().copy()
        timers[retries] = timers[roots]
        retry_of = np.full(len(attempts), FIRST)
        retry_of[retries] = attempts["seq"].gather(before[retries]).to_numpy()
        running = attempts["until"] > window["start"].to_numpy()[-1]
        waiting = (attempts["timed_out"] | attempts["failed"] | running).to_numpy(writable=True)
        waiting[before[retries]] = False
        kept = np.flatnonzero(waiting)[-MOST_OPEN:]
        self._open = [attempts[kept].with_columns(own_timer=timers[kept])]
        starts, ends = attempts["start"].to_numpy()[retries], attempts["until"].to_numpy()
        hedges = retries[ends[before[retries]] > np.minimum(starts + _EARLY, ends[retries] - _EARLY)]
        twins = running.to_numpy() & (len(hedges) > 0)  # Theirs may start in the next window.
        twins[hedges] = twins[before[hedges]] = True
        return window.with_columns(
            retry_of=retry_of[old:],
            own_timer=timers[old:],
            cancelled=window["cancelled"] & pl.Series(twins[old:]),
        )

    def _links(self, attempts: pl.DataFrame, old: int) -> Links:
        numbered = "attempt" in attempts.columns
        if "request_id" in attempts.columns:
            links = _by_id(attempts, old)
            linked = int(np.count_nonzero(links.before != FIRST))
            misnamed = self._vague_ids and len(links.reused) > max(linked, len(attempts) // 10)
            if not misnamed and (not numbered or _is_retry(attempts)[old:].sum() <= 2 * linked):
                return links
        if numbered:  # Any ids are those of attempts, not of requests.
            return _by_number(attempts, old)
        return Links(np.full(len(attempts), FIRST), "none")

    def _note(self, role: str, window: pl.DataFrame, rows: np.ndarray) -> None:
        if len(rows):
            line, count = self.odd.get(role, (int(window["line"].to_numpy()[rows].min()), 0))
            self.odd[role] = line, count + len(rows)


def _is_retry(attempts: pl.DataFrame) -> np.ndarray:
    return attempts["attempt"].to_numpy() > 0


def _by_id(attempts: pl.DataFrame, old: int) -> Links:
    ids = attempts["request_id"].to_numpy()
    keys = ids + attempts["client"].to_numpy().astype(np.uint64) * _MIX
    # With the row's index in its low bits, one plain sort brings a request's attempts together, in order.
    low = np.uint64(2 ** len(ids).bit_length() - 1)
    packed = (keys & ~low) | np.arange(len(ids), dtype=np.uint64)
    packed.sort()
    pairs = np.flatnonzero((packed[1:] ^ packed[:-1]) <= low)
    earlier, later = ((packed[at] & low).astype(np.int64) for at in (pairs, pairs + 1))
    same = (keys[earlier] == keys[later]) & (ids[later] != 0) & (later >= old)
    earlier, later = earlier[same], later[same]
    before = np.full(len(ids), FIRST)
    if "attempt" in attempts.columns:
        numbers = attempts["attempt"].to_numpy()
        follows = numbers[later] > numbers[earlier]
        before[later[follows]] = earlier[follows]
        return Links(before, "id", later[numbers[later] == 0])
    from analyzer.importers.attempts.pairing import repeated_attempts  # It imports numba, which is slow.

    rows = (packed[np.union1d(pairs[same], pairs[same] + 1)] & low).astype(np.int64)
    own = attempts[rows].select("start", "until", ~(pl.col("timed_out") | pl.col("failed")), "cancelled")
    start, end, won, cancelled = (column.to_numpy(writable=True) for column in own)
    found = repeated_attempts(keys[rows].astype(np.int64), start, end, won, cancelled, np.inf)
    before[rows] = np.where((found == FIRST) | (rows < old), FIRST, rows[found])
    return Links(before, "id", later[before[later] == FIRST])


def _by_number(attempts: pl.DataFrame, old: int) -> Links:
    rows = attempts.with_row_index("row")
    ended = rows.filter(pl.col("timed_out") | pl.col("failed")).sort("until", maintain_order=True)
    earlier = ended.partition_by("client", "attempt", as_dict=True)
    before = np.full(len(attempts), FIRST)
    retries = rows.slice(old).filter(pl.col("attempt") > 0)
    for (client, number), later in retries.partition_by("client", "attempt", as_dict=True).items():
        if (candidates := earlier.get((client, number - 1))) is None:
            continue
        # Many clients retry only after a timeout, so failures are candidates only if they are needed.
        for choice in (candidates.filter("timed_out"), candidates):
            found, match = _match(choice["until"].to_numpy(), later["start"].to_numpy())
            if found.all():
                break
        before[later["row"].to_numpy()[found]] = choice["row"].to_numpy()[match]
    if rows["cancelled"].any():  # A twin that lost ends as the other is answered.
        keys = "client", "attempt", "cancelled"
        twins = retries.with_columns(pl.col("attempt") - 1, ~pl.col("cancelled")).sort("until")
        twins = (
            twins.join_asof(
                rows.sort("until"),
                on="until",
                by=keys,
                strategy="nearest",
                tolerance=_EARLY,
                check_sortedness=False,
            )
            .filter(pl.col("start_right") < pl.col("start"))
            .unique("row_right", keep="first")
        )
        before[np.isin(before, twins["row_right"].to_numpy())] = FIRST
        before[twins["row"].to_numpy()] = twins["row_right"].to_numpy()
    before[before >= np.arange(len(before))] = FIRST
    return Links(before, "number")


def _match(ends: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which starts have an end before them, and its index: in order, and with the shortest waits."""
    available = ends.searchsorted(starts + _EARLY, "right")
    lacking = np.maximum.accumulate(np.maximum(np.arange(1, len(starts) + 1) - available, 0))
    found = np.diff(lacking, prepend=0) == 0
    places = np.arange(np.count_nonzero(found))
    return found, np.minimum.accumulate((available[found] - 1 - places)[::-1])[::-1] + places
