"""Attempts that share one client span, as urllib3's do. They show as several server spans below it."""

import numpy as np
import polars as pl

from analyzer.importers.spans.batch import Said
from analyzer.importers.spans.repair.table import SLACK, Draft, Repairs, tally
from analyzer.support.units import plural
from analyzer.trace.spans import NONE, Shown, of

_QUICKEST = 0.1
"""The quantile of gaps at which an attempt found a free worker."""


def split(draft: Draft, repairs: Repairs) -> None:
    visits, attempts = draft.visits, draft.attempts
    below = tally(visits.attempt, len(attempts))
    _warn_of_unseen(draft, below, repairs)
    rows = np.flatnonzero(of(below, visits.attempt, 0) > 1)
    if not len(rows):
        return
    rows = rows[np.lexsort((visits.start[rows], visits.attempt[rows]))]
    span = visits.attempt[rows]
    tries = attempts.take(span)
    timed = _timed(
        pl.DataFrame(
            {
                "span": span,
                "caller": tries.service,
                "callee": visits.service[rows],
                "name": draft.table.words["name"].gather(visits.row[rows]),
                "opened": tries.start,
                "closed": tries.end,
                "said": tries.said,
                "arrived": visits.start[rows],
                "left": visits.end[rows],
                "outcome": visits.said[rows],
                "timer": draft.table.words["timer"].gather(tries.row).cast(pl.Float64).round(6),
            }
        )
    )
    start, end, said, own = (timed[name].to_numpy() for name in ("start", "end", "said", "retried"))
    tries.start, tries.end, tries.said = start, np.maximum(start, end), said
    # Visits that are no retries of one another are calls of their own, from a span that wraps them.
    tries.shown = np.where(own, Shown.HIDDEN, np.maximum(tries.shown, Shown.IMPLIED)).astype(np.int8)
    first = np.r_[True, span[1:] != span[:-1]]
    for name in ("start", "end", "said", "shown"):
        getattr(attempts, name)[span[first]] = getattr(tries, name)[first]
    visits.attempt[rows[~first]] = len(attempts) + np.arange(np.count_nonzero(~first))
    attempts.extend(tries.take(np.flatnonzero(~first)))
    repairs.count("attempts inside one span", own & ~first)


def _timed(tries: pl.DataFrame) -> pl.DataFrame:
    """The `start`, `end` and `said` of the attempt behind each server span."""
    arrived, left, opened, closed, timer = map(pl.col, ("arrived", "left", "opened", "closed", "timer"))
    edge, number, late = ("caller", "callee"), pl.col("number"), pl.col("said") == int(Said.TIMED_OUT)
    tries = tries.with_columns(
        number=pl.int_range(pl.len()).over("span"),
        following=arrived.shift(-1).over("span"),
        alike=pl.struct("callee", "name").n_unique().over("span") == 1,
    )
    last = pl.col("following").is_null()
    refused = (pl.col("outcome") <= int(Said.FAILED)) & (left <= pl.col("following") + SLACK)
    # A first attempt that was answered well before the next began was not what the next repeats.
    gap = pl.col("following") - opened
    repeated = (left - opened > gap / 2) | refused
    tries = tries.with_columns(retried=pl.col("alike") & repeated.first().over("span"))
    # Without a message that names it, the timer is at most the time to the second attempt, and at least
    # the time that a last attempt was left to run.
    most = gap.filter((number == 0) & ~refused & pl.col("retried")).quantile(_QUICKEST)
    least = (closed - arrived).filter(last & late).quantile(1 - _QUICKEST)
    tries = tries.with_columns(timer=pl.coalesce(timer.median(), pl.min_horizontal(most, least)).over(edge))
    tries = tries.with_columns(start=pl.when(number == 0).then(opened).otherwise(arrived))
    expiry = (pl.col("start") + timer).fill_null(np.inf)
    unanswered = pl.min_horizontal(expiry, "following")
    end = pl.when(last).then(closed).when(refused & (left <= expiry)).then(left).otherwise(unanswered)
    for place in range(1, min(int(tries["number"].to_numpy().max()), 10) + 1):
        # What lies between an attempt's end and the next one's arrival is a wait to retry, or one for a
        # worker.
        tries = tries.with_columns(before=end.shift())
        wait = pl.min_horizontal(
            (arrived - pl.col("before")).filter(number == place).quantile(_QUICKEST),
            (closed - timer - pl.col("before")).filter(number == place, last, late).median(),
        ).over(edge)
        start = pl.when(last & late).then(closed - timer).otherwise(pl.col("before") + wait)
        start = pl.max_horizontal("before", pl.min_horizontal(start, arrived, closed))
        tries = tries.with_columns(start=pl.when(number == place).then(start).otherwise("start"))
    said = pl.when(last).then("said").when(refused & (left <= expiry)).then(int(Said.FAILED))
    return tries.select(
        "retried",
        start=pl.when("retried").then("start").otherwise(arrived),
        end=pl.when("retried").then(end).otherwise(left),
        said=pl.when("retried").then(said.otherwise(int(Said.TIMED_OUT))).otherwise("outcome").cast(pl.Int8),
    )


def _warn_of_unseen(draft: Draft, below: np.ndarray, repairs: Repairs) -> None:
    attempts = draft.attempts
    rows = np.flatnonzero((below == 0) & (attempts.said == Said.TIMED_OUT) & (attempts.callee == NONE))
    timer, several = draft.table.words.select("timer", "several")[attempts.row[rows]]
    longer = pl.Series(attempts.end[rows] - attempts.start[rows]) > 1.5 * timer
    if count := int((several & longer.fill_null(True)).sum()):
        repairs.notes.add(
            f"{plural(count, 'client span')} held several attempts each, and the callee has no spans to show "
            "them. Each counts as one attempt, so that timeout looks longer than it is"
        )
