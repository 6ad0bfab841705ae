"""When a timed-out attempt's timer fired, and whether a reply came after it.

Logs differ: the end of such an attempt is the moment the client gave up, or the arrival of a late reply.
"""

import numpy as np
import polars as pl

from analyzer.importers.attempts.timers import separate_timers

ROUNDING = 1e-6
"""Seconds by which the difference of two times since 1970 may be off."""
_LATENESS = 0.05
"""A client notices its timeout within this share of the timer."""
_PILE = 5
"""Giving up makes a pile at the timer: this many times more ends just above it than replies just below."""
_PLAIN_PILE = 4
"""With fewer timeouts, a pile may be chance."""
_SILENT_SHARE = 0.1
"""If this share of the timed-out requests has no end, the log leaves it empty whenever nothing came."""
_SAMPLE_ROWS = 2**18

_LATENCY, _TIMED_OUT, _TIMER = pl.col("latency"), pl.col("timed_out"), pl.col("timer")
_IN_TIME = ~_TIMED_OUT & ~pl.col("failed")
_NO_TIMER = pl.lit(None, pl.Float64)


class Endings:
    """Learns from frames with `client`, `latency`, `timed_out`, `failed` and perhaps `timer`."""

    def __init__(self) -> None:
        self._sample: list[pl.DataFrame] = []
        self._bounds: list[pl.DataFrame] = []
        self.late = False
        """Whether the end of a timed-out attempt is a reply."""

    def observe(self, attempts: pl.DataFrame) -> None:
        if attempts["timed_out"].any() and sum(map(len, self._sample)) < _SAMPLE_ROWS:
            # A limit on a whole request cuts its retries short, and an endpoint may have a timer of its own.
            number = pl.col("attempt").fill_null(0) if "attempt" in attempts else pl.lit(0, pl.Int16)
            endpoint = pl.col("endpoint") if "endpoint" in attempts else pl.lit(-1, pl.Int32)
            self._sample.append(
                attempts.select(
                    "client",
                    "latency",
                    "timed_out",
                    "failed",
                    timer=_timer(attempts),
                    number=number,
                    endpoint=endpoint,
                )
            )
        attempts = attempts.select("client", "latency", "timed_out", "failed")
        if self._bounds:  # Past the first frame, a share of the replies shows how slow they get.
            attempts = pl.concat([attempts.gather_every(16), attempts.filter("timed_out")])
        parts = attempts.select(
            "client", longest=pl.when(_IN_TIME).then(_LATENCY), shortest=pl.when(_TIMED_OUT).then(_LATENCY)
        )
        self._bounds = [_extremes([*self._bounds, parts])]

    def ends_are_replies(self) -> bool | None:
        """One program wrote the table, so all its clients vote, each by its number of timeouts.

        None if the ends pile up at the timer so plainly that they cannot be.
        """
        sample = pl.concat(self._sample)
        first = sample.filter(pl.col("number") == pl.col("number").min())
        first = first.filter(_TIMED_OUT.sum().over("client", "endpoint") >= _PLAIN_PILE)
        apart = first.with_columns(client=pl.struct("client", "endpoint").rank("dense"))
        if 4 * first["timed_out"].sum() >= sample["timed_out"].sum() > 0 and self._vote(apart) is None:
            return None
        return self._vote(sample)

    @staticmethod
    def _vote(sample: pl.DataFrame) -> bool | None:
        if sample.select(_LATENCY.filter(_TIMED_OUT).is_null().mean()).item() >= _SILENT_SHARE:
            return True
        timer = pl.coalesce(_TIMER, _LATENCY.filter(_TIMED_OUT).min().over("client"))
        excess = pl.col("excess")
        typical = excess.filter(_TIMED_OUT).median()
        clients = (
            sample.with_columns(excess=_LATENCY / timer - 1)
            .group_by("client")
            .agg(
                timeouts=_TIMED_OUT.sum(),
                ends=_LATENCY.filter(_TIMED_OUT & _TIMER.is_null()).drop_nulls(),
                typical=typical,
                just_below=(_IN_TIME & (excess < 0) & (excess > -2 * typical)).sum(),
                # Replies in time that took longer than most timeouts did show that the timer varies.
                overlap=(_IN_TIME & (excess > typical)).any(),
            )
            .filter(pl.col("timeouts") > 0)
        )
        piled = (pl.col("typical") <= _LATENESS) & (pl.col("just_below") * _PILE < pl.col("timeouts"))
        several = pl.Series(
            [len(ends) > 2 and len(separate_timers(ends.to_numpy())) > 1 for ends in clients["ends"]]
        )
        if clients.filter(piled)["timeouts"].sum() == clients["timeouts"].sum() >= _PLAIN_PILE:
            return None
        gave_up = clients.filter(piled | pl.col("overlap") | several)["timeouts"].sum()
        return 2 * gave_up < clients["timeouts"].sum()

    def resolve(self, attempts: pl.DataFrame) -> pl.DataFrame:
        """Add `fired`, the length of each timer that fired, and `guessed`, where nothing gave that length."""
        timer = _timer(attempts)
        # No timer fires after the end that the log gives its attempt.
        known = pl.when(timer - ROUNDING > _LATENCY).then(_LATENCY).otherwise(timer)
        attempts = attempts.with_columns(
            fired=pl.when(_TIMED_OUT).then(known if self.late else known.fill_null(_LATENCY))
        )
        guessed = attempts["timed_out"] & attempts["fired"].is_null()
        if guessed.any():
            estimates = pl.Series(self._estimates(), nan_to_null=True).gather(attempts["client"])
            attempts = attempts.with_columns(fired=estimates.zip_with(guessed, attempts["fired"]))
        return attempts.with_columns(guessed=guessed)

    def slowest(self) -> dict[int, float]:
        """Each client's slowest reply in time."""
        return dict(self._bounds[0].select("client", "longest").drop_nulls().iter_rows())

    def bracketed(self) -> bool:
        """Whether late replies show how long the timers can be at most."""
        return self.late and self._bounds[0]["shortest"].is_not_null().any()

    def _estimates(self) -> np.ndarray:
        """By client: between its slowest reply in time and its quickest late one."""
        bounds, longest, shortest = self._bounds[0], pl.col("longest"), pl.col("shortest")

        def between(longest: pl.Expr, shortest: pl.Expr) -> pl.Expr:
            middle = pl.min_horizontal(pl.mean_horizontal(longest, shortest), shortest)
            return pl.when(shortest.is_null()).then(longest).otherwise(middle if self.late else shortest)

        found = bounds.select(pl.coalesce(between(longest, shortest), between(longest.max(), shortest.min())))
        estimates = np.full(bounds["client"][-1] + 1, np.nan)
        estimates[bounds["client"].to_numpy()] = found.to_series().to_numpy()
        return estimates


def _timer(attempts: pl.DataFrame) -> pl.Expr:
    return _TIMER if "timer" in attempts.columns else _NO_TIMER


def _extremes(frames: list[pl.DataFrame]) -> pl.DataFrame:
    extremes = pl.col("longest").max(), pl.col("shortest").min()
    return pl.concat(frames).group_by("client").agg(extremes).sort("client")
