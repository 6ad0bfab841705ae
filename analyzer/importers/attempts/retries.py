"""Finds the attempt that each retry repeats, from a request id, an attempt number, or both."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

NO_PREVIOUS = -1
_MOST_OPEN_ATTEMPTS = 2**17
"""A retry can find so many attempts of earlier windows: the latest that got no answer."""
_ROUNDING = 0.002
"""Seconds by which rounding to milliseconds may put a retry before the end of the attempt that it repeats."""
_CLIENT_MULTIPLIER = np.uint64(0x9E3779B97F4A7C16)
"""Mixes the client into the hash of an id, since two clients may use one id."""
_MOST_REUSED_SHARE = 0.1
"""A vaguely named column that repeats its values more often than this does not name requests."""
_NO_ROWS = np.empty(0, np.int64)
_UNANSWERED = pl.col("timed_out") | pl.col("failed")


class _RetryLinks(NamedTuple):
    previous: np.ndarray
    """For each attempt, the index of the one that it repeats, or `NO_PREVIOUS`."""
    method: str
    reused_ids: np.ndarray = _NO_ROWS
    """The indices of the first attempts whose id an earlier request has."""


class RetryLinker:
    """Links windows of attempts, which come in the order of their `start`, in seconds.

    They have `seq`, `line`, `client`, `until` (when the client stopped waiting), `timed_out`, `failed`,
    `cancelled` and `request_timer`. They may have a hash as `request_id`, and an `attempt` from 0 up.
    """

    def __init__(self, ids_are_vague: bool) -> None:
        self.linked = 0
        self.unlinked: dict[str, tuple[int, int]] = {}
        """For `attempt` and `request_id`: the first line that fits no request, and how many do not."""
        self._ids_are_vague = ids_are_vague
        self._open_attempts: list[pl.DataFrame] = []
        self._methods: Counter[str] = Counter()

    @property
    def orphans(self) -> int:
        """How many retries had no earlier attempt."""
        return self.unlinked.get("attempt", (0, 0))[1]

    @property
    def method(self) -> str:
        """How retries were linked: `id`, `number` or `none`. Numbers that link nothing only count retries."""
        method = self._methods.most_common(1)[0][0]
        is_doubtful = self.orphans or (method == "id" and self._ids_are_vague)
        return "none" if is_doubtful and not self.linked else method

    def link(self, window: pl.DataFrame) -> pl.DataFrame:
        """Return the window with `retry_of`, and with each retry's `request_timer` that of its first attempt.

        Only an attempt that was hedged stays `cancelled`, and then it is not `timed_out`.
        """
        keys = [name for name in ("request_id", "attempt") if name in window]
        if not keys:
            self._methods["none"] += 1
            return window.with_columns(retry_of=pl.lit(NO_PREVIOUS, pl.Int64), cancelled=False)
        new = window.select(
            "seq", "client", "start", "until", "timed_out", "failed", "cancelled", "request_timer", *keys
        )
        attempts = pl.concat([*self._open_attempts, new], rechunk=True)
        first_new = len(attempts) - len(window)
        previous, method, reused_ids = self._find_links(attempts, first_new)
        retries = np.flatnonzero(previous != NO_PREVIOUS)
        repeated = previous[retries]
        self._methods[method] += 1 + len(retries)
        self.linked += len(retries)
        if "attempt" in keys:
            is_orphan = (window["attempt"].to_numpy() > 0) & (previous[first_new:] == NO_PREVIOUS)
            self._count_unlinked("attempt", window, np.flatnonzero(is_orphan))
        self._count_unlinked("request_id", window, reused_ids[reused_ids >= first_new] - first_new)

        first_attempts = repeated.copy()
        while (has_earlier := previous[first_attempts] != NO_PREVIOUS).any():
            first_attempts[has_earlier] = previous[first_attempts[has_earlier]]
        timers = attempts["request_timer"].to_numpy().copy()
        timers[retries] = timers[first_attempts]
        retry_of = np.full(len(attempts), NO_PREVIOUS)
        retry_of[retries] = attempts["seq"].to_numpy()[repeated]

        starts = attempts["start"].to_numpy()
        ends = attempts["until"].to_numpy()
        is_running = ends > starts[-1]
        is_open = (attempts["timed_out"] | attempts["failed"]).to_numpy() | is_running
        is_open[repeated] = False
        kept = np.flatnonzero(is_open)[-_MOST_OPEN_ATTEMPTS:]
        self._open_attempts = [attempts[kept].with_columns(request_timer=timers[kept])]

        hedges = retries[ends[repeated] > np.minimum(starts[retries] + _ROUNDING, ends[retries] - _ROUNDING)]
        is_hedged = is_running & (len(hedges) > 0)  # Their hedges may start in the next window.
        is_hedged[hedges] = is_hedged[previous[hedges]] = True
        cancelled = window["cancelled"].to_numpy() & is_hedged[first_new:]
        timed_out = window["timed_out"].to_numpy()
        return window.with_columns(
            retry_of=retry_of[first_new:],
            cancelled=cancelled,
            timed_out=timed_out & ~cancelled,
            request_timer=np.where(timed_out & cancelled, np.nan, timers[first_new:]),
        )

    def _find_links(self, attempts: pl.DataFrame, first_new: int) -> _RetryLinks:
        numbered_retries = (attempts["attempt"][first_new:] > 0).sum() if "attempt" in attempts else 0
        if "request_id" in attempts:
            links = _link_by_id(attempts, first_new)
            linked = int(np.count_nonzero(links.previous != NO_PREVIOUS))
            often_reused = len(links.reused_ids) > max(linked, _MOST_REUSED_SHARE * len(attempts))
            ids_name_attempts = numbered_retries > 2 * linked
            if not (self._ids_are_vague and often_reused) and not ids_name_attempts:
                return links
        if "attempt" in attempts:
            return _link_by_number(attempts, first_new)
        return _RetryLinks(np.full(len(attempts), NO_PREVIOUS), "none")

    def _count_unlinked(self, role: str, window: pl.DataFrame, rows: np.ndarray) -> None:
        if len(rows):
            line, count = self.unlinked.get(role, (int(window["line"].to_numpy()[rows].min()), 0))
            self.unlinked[role] = line, count + len(rows)


def _link_by_id(attempts: pl.DataFrame, first_new: int) -> _RetryLinks:
    ids = attempts["request_id"].to_numpy()
    keys = ids + attempts["client"].to_numpy().astype(np.uint64) * _CLIENT_MULTIPLIER
    # With the row's index in its low bits, one plain sort brings a request's attempts together, in order.
    index_bits = np.uint64(2 ** len(ids).bit_length() - 1)
    packed = np.sort((keys & ~index_bits) | np.arange(len(ids), dtype=np.uint64))

    def rows_at(places: np.ndarray) -> np.ndarray:
        return (packed[places] & index_bits).astype(np.int64)

    pairs = np.flatnonzero((packed[1:] ^ packed[:-1]) <= index_bits)
    earlier, later = rows_at(pairs), rows_at(pairs + 1)
    pairs = pairs[(keys[earlier] == keys[later]) & (ids[later] != 0) & (later >= first_new)]
    earlier, later = rows_at(pairs), rows_at(pairs + 1)
    previous = np.full(len(ids), NO_PREVIOUS)
    if "attempt" in attempts:
        numbers = attempts["attempt"].to_numpy()
        follows = numbers[later] > numbers[earlier]
        previous[later[follows]] = earlier[follows]
        return _RetryLinks(previous, "id", later[numbers[later] == 0])
    from analyzer.importers.attempts.pairing import previous_attempts  # It imports numba, which is slow.

    rows = rows_at(np.union1d(pairs, pairs + 1))
    columns = attempts[rows].select("start", "until", ~_UNANSWERED, "cancelled")
    start, end, answered, cancelled = (column.to_numpy(writable=True) for column in columns)
    found = previous_attempts(
        keys[rows].astype(np.int64), start, end, answered, cancelled, cancel_within=np.inf
    )
    previous[rows] = np.where((found == NO_PREVIOUS) | (rows < first_new), NO_PREVIOUS, rows[found])
    return _RetryLinks(previous, "id", later[previous[later] == NO_PREVIOUS])


def _link_by_number(attempts: pl.DataFrame, first_new: int) -> _RetryLinks:
    rows = attempts.with_row_index("row")
    unanswered = rows.filter(_UNANSWERED).sort("until", maintain_order=True)
    by_number = unanswered.partition_by("client", "attempt", as_dict=True)
    previous = np.full(len(attempts), NO_PREVIOUS)
    retries = rows.slice(first_new).filter(pl.col("attempt") > 0)
    for (client, number), later in retries.partition_by("client", "attempt", as_dict=True).items():
        if (earlier := by_number.get((client, number - 1))) is None:
            continue
        # Many clients retry only after a timeout, so failures are candidates only if they are needed.
        for candidates in (earlier.filter("timed_out"), earlier):
            is_matched, matches = _match_in_order(candidates["until"].to_numpy(), later["start"].to_numpy())
            if is_matched.all():
                break
        previous[later["row"].to_numpy()[is_matched]] = candidates["row"].to_numpy()[matches]
    if rows["cancelled"].any():  # Of a hedged pair, the loser is cancelled just as the other is answered.
        sought = retries.with_columns(pl.col("attempt") - 1, ~pl.col("cancelled")).sort("until")
        pairs = sought.join_asof(
            rows.sort("until"),
            on="until",
            by=["client", "attempt", "cancelled"],
            strategy="nearest",
            tolerance=_ROUNDING,
            check_sortedness=False,
        )
        pairs = pairs.filter(pl.col("start_right") < pl.col("start")).unique("row_right", keep="first")
        previous[np.isin(previous, pairs["row_right"].to_numpy())] = NO_PREVIOUS
        previous[pairs["row"].to_numpy()] = pairs["row_right"].to_numpy()
    previous[previous >= np.arange(len(previous))] = NO_PREVIOUS
    return _RetryLinks(previous, "number")


def _match_in_order(ends: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which starts get an end before them, and its index: in order, and with the shortest waits."""
    ends_before = ends.searchsorted(starts + _ROUNDING, "right")
    unmatched_so_far = np.maximum.accumulate(np.maximum(np.arange(1, len(starts) + 1) - ends_before, 0))
    is_matched = np.diff(unmatched_so_far, prepend=0) == 0
    rank = np.arange(np.count_nonzero(is_matched))
    # Each start takes the latest end that still leaves one for every later start.
    passed_over = np.minimum.accumulate((ends_before[is_matched] - 1 - rank)[::-1])[::-1]
    return is_matched, passed_over + rank
