"""When a timed-out attempt's timer fired, and whether a reply came after it.

Logs differ: the end of such an attempt is the moment that the client gave up, or the arrival of a late reply.
"""

import numpy as np
import polars as pl

from analyzer.importers.attempts.sorter import with_defaults
from analyzer.importers.attempts.timers import separate_timers

ROUNDING_ERROR = 1e-6
"""Seconds by which the difference of two times since 1970 may be off."""
_MOST_LATENESS = 0.05
"""A client notices its timeout within this share of the timer."""
_PEAK_RATIO = 5
"""Giving up makes a peak at the timer: this many times more ends just above it than replies just below."""
_FEWEST_IN_PEAK = 4
"""With fewer timeouts, a peak may be chance."""
_FIRST_ATTEMPTS_SHARE = 0.25
"""First attempts can settle the question alone if they have this share of the timeouts."""
_EMPTY_ENDS_SHARE = 0.1
"""If this share of the timed-out attempts has no end, the log leaves it empty whenever nothing came."""
_SAMPLE_ROWS = 2**18
_REPLY_STRIDE = 16
"""After the first frame, one reply in so many is enough to show how slow they get."""

_LATENCY = pl.col("latency")
_TIMED_OUT = pl.col("timed_out")
_TIMER = pl.col("timer")
_ANSWERED = ~_TIMED_OUT & ~pl.col("failed")
_BASIC_COLUMNS = ("client", "latency", "timed_out", "failed")


class TimeoutEnds:
    """Learns from frames with `client`, `latency`, `timed_out`, `failed` and perhaps `timer`."""

    def __init__(self) -> None:
        self.are_replies = False
        """Whether the end of a timed-out attempt is taken to be a reply."""
        self._sample: list[pl.DataFrame] = []
        self._bounds = pl.DataFrame()
        """Each client's `slowest_answer` and `quickest_timeout`."""

    def observe(self, attempts: pl.DataFrame) -> None:
        if attempts["timed_out"].any() and sum(map(len, self._sample)) < _SAMPLE_ROWS:
            rows = with_defaults(attempts, timer=pl.lit(None, pl.Float64), attempt=pl.lit(0, pl.Int16))
            self._sample.append(
                rows.select(*_BASIC_COLUMNS, "timer", "endpoint", pl.col("attempt").fill_null(0))
            )
        rows = attempts.select(_BASIC_COLUMNS)
        if len(self._bounds):
            rows = pl.concat([rows.gather_every(_REPLY_STRIDE), rows.filter("timed_out")])
        rows = rows.select(
            "client",
            slowest_answer=pl.when(_ANSWERED).then(_LATENCY),
            quickest_timeout=pl.when(_TIMED_OUT).then(_LATENCY),
        )
        by_client = (pl.concat([self._bounds, rows]) if len(self._bounds) else rows).group_by("client")
        self._bounds = by_client.agg(pl.max("slowest_answer"), pl.min("quickest_timeout")).sort("client")

    def look_like_replies(self) -> bool | None:
        """Return whether the ends look like late replies. None if they plainly peak at the timer instead."""
        sample = pl.concat(self._sample)
        # A deadline for a whole request cuts its retries short, and each endpoint may have its own timer.
        first = sample.filter(pl.col("attempt") == pl.col("attempt").min())
        first = first.filter(_TIMED_OUT.sum().over("client", "endpoint") >= _FEWEST_IN_PEAK)
        by_endpoint = first.with_columns(client=pl.struct("client", "endpoint").rank("dense"))
        are_enough = first["timed_out"].sum() >= _FIRST_ATTEMPTS_SHARE * int(sample["timed_out"].sum()) > 0
        return None if are_enough and _vote_for_replies(by_endpoint) is None else _vote_for_replies(sample)

    def with_firing_times(self, attempts: pl.DataFrame) -> pl.DataFrame:
        """Add `fired`, the length of each timer that fired, and `guessed`, where nothing gave that length."""
        timer = _TIMER if "timer" in attempts else pl.lit(None, pl.Float64)
        # No timer fires after the end that the log gives its attempt.
        stated = pl.when(timer - ROUNDING_ERROR > _LATENCY).then(_LATENCY).otherwise(timer)
        fired = stated if self.are_replies else stated.fill_null(_LATENCY)
        attempts = attempts.with_columns(fired=pl.when(_TIMED_OUT).then(fired))
        guessed = attempts["timed_out"] & attempts["fired"].is_null()
        if guessed.any():
            estimates = pl.Series(self._estimated_timers(), nan_to_null=True).gather(attempts["client"])
            attempts = attempts.with_columns(fired=estimates.zip_with(guessed, attempts["fired"]))
        return attempts.with_columns(guessed=guessed)

    def slowest_answers(self) -> dict[int, float]:
        """Return each client's slowest reply in time."""
        return dict(self._bounds.select("client", "slowest_answer").drop_nulls().iter_rows())

    def bound_timers(self) -> bool:
        """Return whether late replies show how long the timers can be at most."""
        return self.are_replies and self._bounds["quickest_timeout"].is_not_null().any()

    def _estimated_timers(self) -> np.ndarray:
        """Return for each client a length between its slowest answer and its quickest timeout."""

        def between(answer: pl.Expr, timeout: pl.Expr) -> pl.Expr:
            middle = pl.min_horizontal(pl.mean_horizontal(answer, timeout), timeout)
            return pl.when(timeout.is_null()).then(answer).otherwise(middle if self.are_replies else timeout)

        of_client = between(pl.col("slowest_answer"), pl.col("quickest_timeout"))
        of_all_clients = between(pl.max("slowest_answer"), pl.min("quickest_timeout"))
        clients = self._bounds["client"].to_numpy()
        estimates = np.full(clients[-1] + 1, np.nan)
        estimates[clients] = (
            self._bounds.select(pl.coalesce(of_client, of_all_clients)).to_series().to_numpy()
        )
        return estimates


def _vote_for_replies(sample: pl.DataFrame) -> bool | None:
    """Return what `look_like_replies` does. One program wrote the table, so each timeout has a vote."""
    if sample.select(_LATENCY.filter(_TIMED_OUT).is_null().mean()).item() >= _EMPTY_ENDS_SHARE:
        return True
    timer = pl.coalesce(_TIMER, _LATENCY.filter(_TIMED_OUT).min().over("client"))
    excess = pl.col("excess")
    typical_excess = excess.filter(_TIMED_OUT).median()
    clients = (
        sample.with_columns(excess=_LATENCY / timer - 1)
        .group_by("client")
        .agg(
            timeouts=_TIMED_OUT.sum(),
            ends=_LATENCY.filter(_TIMED_OUT & _TIMER.is_null()).drop_nulls(),
            is_prompt=typical_excess <= _MOST_LATENESS,
            just_below=(_ANSWERED & (excess < 0) & (excess > -2 * typical_excess)).sum(),
            # Replies in time that took longer than most timeouts did show that the timer varies.
            timer_varies=(_ANSWERED & (excess > typical_excess)).any(),
        )
        .filter(pl.col("timeouts") > 0)
    )
    timeouts = clients["timeouts"].sum()
    has_peak = pl.col("is_prompt") & (pl.col("just_below") * _PEAK_RATIO < pl.col("timeouts"))
    if clients.filter(has_peak)["timeouts"].sum() == timeouts >= _FEWEST_IN_PEAK:
        return None
    has_several = pl.Series(
        [len(ends) > 2 and len(separate_timers(ends.to_numpy())) > 1 for ends in clients["ends"]]
    )
    gave_up = clients.filter(has_peak | pl.col("timer_varies") | has_several)["timeouts"].sum()
    return 2 * gave_up < timeouts
