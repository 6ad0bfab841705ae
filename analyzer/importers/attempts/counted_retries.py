"""Splits a row that only counts its tries, as a proxy's line for a request that it retried, into attempts.

The row gives their total time. The timer of one try is estimated from the whole log. An earlier try then
timed out if the total has room for that timer, and otherwise it failed.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.attempts.reclassifying import SHORTEST_TIMER, Reclassifier
from analyzer.importers.attempts.sorter import with_defaults
from analyzer.importers.attempts.unnamed_servers import UNNAMED
from analyzer.trace.timers import find_modes

_TIMER_TOLERANCE = 0.03
"""A timer may be off by this share."""
_BACKOFF_CAP = 10
"""Before retry n, Envoy waits at random for up to 2^(n-1) times its base, and at most this many times.
Its manual says 2^n - 1, but its source doubles, and so do recorded logs."""
_FEWEST_ROWS = 4
"""With fewer rows, their spread shows nothing."""
_QUARTILE_SPREAD = 0.45
"""The interquartile range of a sum of uniform waits, over the root of the sum of their squared caps."""
# Against the spread that the usual waits would give, less than the first shows a deadline for the whole
# request, and more than the second shows longer waits.
_NARROW_SPREAD = 0.25
_WIDE_SPREAD = 2
_NEARLY_BEST = 0.8
"""A surer estimate of the timer is preferred if it explains this share of the rows that the best does."""
_MOST_WAITING_SHARE = 0.8
"""Of the time that timeouts leave over, waits take at most this share, so that other tries get some."""


class _RowTimes(NamedTuple):
    total: np.ndarray
    tries: np.ndarray
    before_last: np.ndarray
    """The time before the last try, or NaN."""
    last_is_timed: np.ndarray
    """Whether `before_last` is known."""
    last_timed_out: np.ndarray
    """Whether the last try ran into its own timer, and not into a deadline for the whole request."""

    @staticmethod
    def of(rows: pl.DataFrame) -> "_RowTimes":
        total, tries, before_last = (
            rows[name].to_numpy() for name in ("latency", "tries", "before_last_try")
        )
        last_timed_out = (rows["timed_out"] & ~rows["hit_deadline"]).to_numpy()
        return _RowTimes(total, tries, before_last, ~np.isnan(before_last), last_timed_out)


def split_counted_retries(
    rows: pl.DataFrame, others: Reclassifier, backoff: float
) -> tuple[pl.DataFrame, list[float]]:
    """Return a row for each attempt, and the timers that were found.

    A row may have `before_last_try`, and `same_server` if all its tries went to one. `others` has a sample of
    the log's other attempts, and `backoff` is the usual base of the proxy's waits.
    """
    rows = with_defaults(rows, before_last_try=pl.lit(None, pl.Float64), same_server=pl.lit(False))
    attempts = []
    timers = set()
    for (client,), of_client in rows.partition_by("client", as_dict=True).items():
        answers = others.answers.filter(client=client)
        timeouts = others.unanswered.filter("timed_out", client=client)
        of_client, base = _fit_backoff(of_client, backoff)
        shared_timer = _estimate_timer(_RowTimes.of(of_client), answers, timeouts, base)
        for (endpoint,), of_endpoint in of_client.partition_by("endpoint", as_dict=True).items():
            timer = shared_timer
            if _FEWEST_ROWS <= len(of_endpoint) < len(of_client):
                times = _RowTimes.of(of_endpoint)
                found = _estimate_timer(
                    times, answers.filter(endpoint=endpoint), timeouts.filter(endpoint=endpoint), base
                )
                fits_better = _rows_explained(times, found, base) > _rows_explained(times, shared_timer, base)
                if fits_better or found > 2 * shared_timer:
                    timer = found
            attempts.append(_split_rows(of_endpoint, timer, base))
            timers.add(timer)
    return pl.concat(attempts).sort("start", maintain_order=True), sorted(timers - {np.inf})


def _longest_waits(retries: np.ndarray, base: float) -> np.ndarray:
    """Return the longest wait before each of these retries, which count from 1."""
    return base * np.minimum(2 ** np.minimum(retries, _BACKOFF_CAP) // 2, _BACKOFF_CAP)


def _longest_total_wait(tries: np.ndarray, base: float) -> np.ndarray:
    return _longest_waits(np.arange(tries.max(initial=1)), base).cumsum()[tries - 1]


def _fit_backoff(rows: pl.DataFrame, base: float) -> tuple[pl.DataFrame, float]:
    """Return the rows with `hit_deadline`, and the base of their waits.

    Rows whose tries all timed out differ by their waits alone. Those that a deadline ended do not differ.
    """
    hit_deadline = np.zeros(len(rows), bool)
    timed_out = rows.filter("timed_out")
    if base and len(timed_out) >= _FEWEST_ROWS:
        tries = max(timed_out["tries"].mode())
        low, middle, high = np.quantile(
            timed_out.filter(tries=tries)["latency"].to_numpy(), (0.25, 0.5, 0.75)
        )
        spread = (high - low) / (_QUARTILE_SPREAD * np.hypot.reduce(_longest_waits(np.arange(tries), base)))
        if spread < _NARROW_SPREAD:
            is_near = np.abs(rows["latency"].to_numpy() - middle) <= _NARROW_SPREAD * base
            hit_deadline = rows["timed_out"].to_numpy() & is_near
        elif spread > _WIDE_SPREAD and len(timed_out) >= 2 * _FEWEST_ROWS:
            base = min(base * spread, middle / tries / 2)
    return rows.with_columns(hit_deadline=hit_deadline), base


def _estimate_timer(times: _RowTimes, answers: pl.DataFrame, timeouts: pl.DataFrame, base: float) -> float:
    """Return the surest timer of one try that explains about as many rows as any, or else infinity."""
    total, tries, before_last, last_is_timed, last_timed_out = times
    mean_wait = _longest_total_wait(tries, base) / 2
    # The surest: timeouts whose own length the log shows.
    timed = np.r_[timeouts["latency"].to_numpy(), (total - before_last)[last_timed_out & last_is_timed]]
    candidates = _peaks(timed) or _quantile(timed, 0.5)
    # Next, rows whose tries all timed out. Their mean is the more exact, unless the timers differ.
    if len(per_try := ((total - mean_wait) / tries)[last_timed_out & ~last_is_timed]):
        candidates += [float(per_try.mean()), *_quantile(per_try, 0.5)]
    # Last, the earlier tries of the other rows, where those are too slow to be quick failures.
    quick, slow = np.quantile(answers["latency"].to_numpy(), (0.1, 0.99)) if len(answers) else (0.0, 0.0)
    earlier = (np.where(last_is_timed, before_last, total - mean_wait / 2 - quick) / (tries - 1))[
        ~last_timed_out
    ]
    long = earlier[earlier > max(slow, SHORTEST_TIMER)]
    if last_is_timed.any():  # These lengths are exact, so timeouts stand out among any number of failures.
        candidates += _peaks(long) if len(long) >= _FEWEST_ROWS else _quantile(long[long > 2 * slow], 0)
    elif 2 * len(long) > len(earlier):
        candidates += _quantile(long, 0.1)
    scores = {timer: _rows_explained(times, timer, base) for timer in candidates if timer > 0}
    best = max(scores.values(), default=0)
    return next((timer for timer, score in scores.items() if score >= _NEARLY_BEST * best > 0), np.inf)


def _peaks(lengths: np.ndarray) -> list[float]:
    return [peak.length for peak in find_modes(lengths)]


def _quantile(values: np.ndarray, share: float) -> list[float]:
    """Return a list of the quantile, which is empty if there are no values."""
    return [float(np.quantile(values, share))] if len(values) else []


def _rows_explained(times: _RowTimes, timer: float, base: float) -> int:
    """Return how many rows are made of timeouts of this length, waits, and a last try that is no longer."""
    if np.isinf(timer):
        return 0
    total, tries, before_last, last_is_timed, last_timed_out = times
    in_timeouts = (tries - 1 + (last_timed_out & ~last_is_timed)) * timer
    rest = np.where(last_is_timed, before_last, total) - in_timeouts
    most = _longest_total_wait(tries, base) + np.where(last_is_timed | last_timed_out, 0, timer)
    margin = _TIMER_TOLERANCE * in_timeouts
    return int(np.count_nonzero((rest >= -margin) & (rest <= most + 2 * margin)))


def _split_rows(rows: pl.DataFrame, timer: float, base: float) -> pl.DataFrame:
    tries = rows["tries"].to_numpy()
    row = np.repeat(np.arange(len(rows)), tries)
    first = tries.cumsum() - tries
    number = np.arange(len(row)) - first[row]
    # The draws follow from a row's own start, so that the order of the rows does not matter.
    seeds = pl.DataFrame([rows["start"].gather(row), pl.Series("number", number)])
    drawn_waits = seeds.hash_rows().to_numpy() / 2.0**64 * _longest_waits(number, base)
    waits, latency, timed_out = _share_out_time(_RowTimes.of(rows), timer, row, number, drawn_waits)
    starts = (waits + latency).cumsum() - latency
    offset = starts - starts[first][row]
    offset = np.rint(offset * 1e9).astype(np.int64) if rows["start"].dtype.is_integer() else offset.round(6)

    attempts = rows[row]
    is_earlier = pl.Series(number < tries[row] - 1)
    if "server" in attempts:
        attempts = attempts.with_columns(
            attempts["server"].set(is_earlier & ~attempts["same_server"], UNNAMED)
        )
    of_last_try = [name for name in ("size", "ambiguity", "denied") if name in attempts]
    return attempts.drop("tries", "before_last_try", "same_server", "hit_deadline").with_columns(
        *(pl.when(~is_earlier).then(pl.col(name)).alias(name) for name in of_last_try),
        start=attempts["start"] + offset,
        latency=latency.round(9),
        timed_out=pl.Series(timed_out).zip_with(is_earlier, attempts["timed_out"]),
        failed=pl.Series(~timed_out).zip_with(is_earlier, attempts["failed"]),
        request_id=attempts["line"].hash() | 1,
        attempt=(number + 1).astype(np.int16),
    )


def _share_out_time(
    times: _RowTimes, timer: float, row: np.ndarray, number: np.ndarray, drawn_waits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the wait before each attempt, its latency, and whether it is an earlier try that timed out.

    As many earlier tries time out as there is room for. The waits and the other tries share what is left.
    """
    total, tries, before_last, last_is_timed, last_timed_out = times
    last_timeout = total / tries if np.isinf(timer) else np.minimum(timer, total)
    last = np.select([last_is_timed, last_timed_out], [total - before_last, last_timeout], np.nan)
    room = total - np.nan_to_num(last)
    timeouts = np.minimum(room // ((1 - _TIMER_TOLERANCE) * timer), tries - 1)
    timeout_length = np.minimum(timer, room / np.maximum(timeouts, 1))
    left = room - timeouts * timeout_length
    untimed_tries = tries - 1 - timeouts + np.isnan(last)
    sharing = np.maximum(untimed_tries, 1)

    drawn = np.add.reduceat(drawn_waits, tries.cumsum() - tries)
    plausible_wait = np.maximum(np.minimum(drawn, _MOST_WAITING_SHARE * left), left - sharing * timer)
    total_wait = np.where(untimed_tries > 0, plausible_wait, left)
    even_shares = (number > 0) / (tries - 1)[row]
    waits = total_wait[row] * np.divide(drawn_waits, drawn[row], out=even_shares, where=drawn[row] > 0)
    untimed_length = (left - total_wait) / sharing
    timed_out = number < timeouts[row]
    last_length = np.where(np.isnan(last), untimed_length, last)
    is_last = number == tries[row] - 1
    return (
        waits,
        np.select([is_last, timed_out], [last_length[row], timeout_length[row]], untimed_length[row]),
        timed_out,
    )
