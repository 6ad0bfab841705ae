"""Splits a client span that holds several attempts, as urllib3's do. They show as several server spans."""

import numpy as np
import polars as pl

from analyzer.importers.spans.conventions import SpanOutcome
from analyzer.importers.spans.repair.table import CLOCK_SLACK, CallDraft, RepairLog, count_links
from analyzer.support.units import plural
from analyzer.trace.spans import NONE, Visibility, linked_values

_NO_WAIT_QUANTILE = 0.1
"""At this quantile of the gaps, an attempt found a free worker."""
_MOST_ESTIMATED_RETRIES = 10
"""Each costs a pass over the spans. Later ones start when their server span does."""
_SEVERAL_TIMERS = 1.5
"""A span that lasted so many times its timer held more than one attempt."""


def split(draft: CallDraft, log: RepairLog) -> None:
    visits = draft.visits
    attempts = draft.attempts
    visits_below = count_links(visits.attempt, len(attempts))
    _warn_of_unseen_retries(draft, visits_below, log)
    rows = np.flatnonzero(linked_values(visits_below, visits.attempt, 0) > 1)
    if not len(rows):
        return
    rows = rows[np.lexsort((visits.start[rows], visits.attempt[rows]))]
    client_span = visits.attempt[rows]
    tries = attempts.take(client_span)
    pairs = {
        "client_span": client_span,
        "caller": tries.service,
        "client_start": tries.start,
        "client_end": tries.end,
        "client_outcome": tries.outcome,
        "timer": draft.table.details["timer"].gather(tries.row).cast(pl.Float64).round(6),
        "callee": visits.service[rows],
        "name": draft.table.details["name"].gather(visits.row[rows]),
        "server_start": visits.start[rows],
        "server_end": visits.end[rows],
        "server_outcome": visits.outcome[rows],
    }
    are_retries, tries.start, end, tries.outcome = (
        column.to_numpy() for column in _estimate_attempts(pl.DataFrame(pairs))
    )
    tries.end = np.maximum(tries.start, end)
    # Visits that are no retries of one another are separate calls, from a span that wraps them.
    tries.shown = np.where(
        are_retries, Visibility.HIDDEN, np.maximum(tries.shown, Visibility.IMPLIED)
    ).astype(np.int8)
    is_first = np.r_[True, client_span[1:] != client_span[:-1]]
    for name in ("start", "end", "outcome", "shown"):
        getattr(attempts, name)[client_span[is_first]] = getattr(tries, name)[is_first]
    later = np.flatnonzero(~is_first)
    visits.attempt[rows[later]] = len(attempts) + np.arange(len(later))
    attempts.extend(tries.take(later))
    log.count("attempts inside one span", are_retries[later])


def _estimate_attempts(pairs: pl.DataFrame) -> pl.DataFrame:
    """Return `are_retries`, and the `start`, `end` and `outcome` of the attempt behind each server span."""
    client_start, client_end = pl.col("client_start"), pl.col("client_end")
    server_start, server_end = pl.col("server_start"), pl.col("server_end")
    next_start = pl.col("next_start")
    number = pl.col("number")
    timer = pl.col("timer")
    edge = ("caller", "callee")
    pairs = pairs.with_columns(
        number=pl.int_range(pl.len()).over("client_span"),
        next_start=server_start.shift(-1).over("client_span"),
        same_target=pl.struct("callee", "name").n_unique().over("client_span") == 1,
    )
    is_last = next_start.is_null()
    last_timed_out = is_last & (pl.col("client_outcome") == int(SpanOutcome.TIMED_OUT))
    rejected = (pl.col("server_outcome") <= int(SpanOutcome.FAILED)) & (
        server_end <= next_start + CLOCK_SLACK
    )
    # A first attempt that was answered well before the next began is not what the next repeats.
    until_next = next_start - client_start
    needs_retry = (server_end - client_start > until_next / 2) | rejected
    pairs = pairs.with_columns(are_retries=pl.col("same_target") & needs_retry.first().over("client_span"))
    # Where no message names the timer, it is the lesser of the time to the second attempt and the time that
    # a last attempt was left to run.
    by_first = until_next.filter((number == 0) & ~rejected & pl.col("are_retries")).quantile(
        _NO_WAIT_QUANTILE
    )
    by_last = (client_end - server_start).filter(last_timed_out).quantile(1 - _NO_WAIT_QUANTILE)
    pairs = pairs.with_columns(
        timer=pl.coalesce(timer.median(), pl.min_horizontal(by_first, by_last)).over(edge),
        start=pl.when(number == 0).then(client_start).otherwise(server_start),
    )
    expiry = (pl.col("start") + timer).fill_null(np.inf)
    failed = rejected & (server_end <= expiry)
    end = (
        pl.when(is_last)
        .then(client_end)
        .when(failed)
        .then(server_end)
        .otherwise(pl.min_horizontal(expiry, next_start))
    )
    previous_end = pl.col("previous_end")
    for retry in range(1, min(int(pairs["number"].to_numpy().max()), _MOST_ESTIMATED_RETRIES) + 1):
        # Between an attempt's end and the next server span lie the wait to retry, and any wait for a worker.
        wait = pl.min_horizontal(
            (server_start - previous_end).filter(number == retry).quantile(_NO_WAIT_QUANTILE),
            (client_end - timer - previous_end).filter(number == retry, last_timed_out).median(),
        ).over(edge)
        start = pl.when(last_timed_out).then(client_end - timer).otherwise(previous_end + wait)
        start = pl.max_horizontal(previous_end, pl.min_horizontal(start, server_start, client_end))
        pairs = pairs.with_columns(previous_end=end.shift())
        pairs = pairs.with_columns(start=pl.when(number == retry).then(start).otherwise("start"))
    of_earlier = pl.when(failed).then(int(SpanOutcome.FAILED)).otherwise(int(SpanOutcome.TIMED_OUT))
    outcome = pl.when(is_last).then("client_outcome").otherwise(of_earlier)
    return pairs.select(
        "are_retries",
        start=pl.when("are_retries").then("start").otherwise(server_start),
        end=pl.when("are_retries").then(end).otherwise(server_end),
        outcome=pl.when("are_retries").then(outcome).otherwise("server_outcome").cast(pl.Int8),
    )


def _warn_of_unseen_retries(draft: CallDraft, visits_below: np.ndarray, log: RepairLog) -> None:
    attempts = draft.attempts
    rows = np.flatnonzero(
        (visits_below == 0) & (attempts.outcome == SpanOutcome.TIMED_OUT) & (attempts.callee == NONE)
    )
    timer, retried_inside = draft.table.details.select("timer", "retried_inside")[attempts.row[rows]]
    outlasts_timer = pl.Series(attempts.end[rows] - attempts.start[rows]) > _SEVERAL_TIMERS * timer
    if count := int((retried_inside & outlasts_timer.fill_null(True)).sum()):
        log.notes.warn(
            f"{plural(count, 'client span')} held several attempts each, and the callee has no spans to show "
            "them. Each counts as one attempt, so that timeout looks longer than it is"
        )
