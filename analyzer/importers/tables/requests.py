"""Parses a chunk with a row for each attempt into the columns that `AttemptCollector` takes."""

import polars as pl

from analyzer.importers.attempts.late_replies import ROUNDING_ERROR
from analyzer.importers.options import LARGEST_WEIGHT
from analyzer.importers.tables.categorical import as_text, read_names
from analyzer.importers.tables.chunk import CellError, Chunk
from analyzer.importers.tables.numbers import null_if_missing, read_amount, read_integers, refuse_too_large
from analyzer.importers.tables.outcomes import AttemptOutcomes, read_outcomes, reinterpret_timeout_column
from analyzer.importers.tables.request_times import read_start_and_latency, read_timers

WEBSOCKETS = "WebSockets, whose row is a whole connection"
LAST_ATTEMPT_NUMBER = 30_000
"""The numbers of attempts are kept in 16 bits."""
_MOST_TRIES = 1000
"""Each try that a row counts becomes a row of its own."""
_NO_IDS = (None, "-", "null", "None", "NA", "N/A")


def read_attempts(chunk: Chunk) -> tuple[pl.DataFrame, str]:
    """Return an attempt for each row that is left in the chunk, and the role that says when they ended."""
    reinterpret_timeout_column(chunk)
    if outcomes := read_outcomes(chunk):
        outcomes = _drop_rows(chunk, outcomes, outcomes.unknown, "requests with no outcome")
        outcomes = _drop_rows(chunk, outcomes, outcomes.is_websocket, WEBSOCKETS)
    if chunk.cells.is_empty():
        return pl.DataFrame(), "line"
    attempts, end_role = read_start_and_latency(chunk, outcomes.timed_out if outcomes else None)
    attempts = attempts.with_columns(client=_read_clients(chunk), line=chunk.cells["line"])
    if (timers := read_timers(chunk, attempts["client"])) is not None:
        attempts = attempts.with_columns(timer=timers)
    if outcomes:
        rare = {"cancelled": outcomes.cancelled, "ambiguity": outcomes.ambiguity, "denied": outcomes.denied}
        present = {name: column for name, column in rare.items() if column.max()}
        attempts = attempts.with_columns(timed_out=outcomes.timed_out, failed=outcomes.failed, **present)
    else:
        attempts = attempts.with_columns(timed_out=_outlasted_timer(chunk, timers), failed=False)
    attempts = _drop_impossible(chunk, attempts, end_role)
    unanswered = attempts["timed_out"] | attempts["failed"]
    if attempts["latency"].has_nulls():
        text = "is read as a request that had neither a reply nor a timeout"
        chunk.warn(attempts["latency"].is_null() & ~unanswered, end_role, text)
    if chunk.has("size"):
        attempts = attempts.with_columns(size=_read_sizes(chunk, unanswered))
    if chunk.has("sample_rate"):
        attempts = attempts.with_columns(weight=_read_weights(chunk))
    return attempts.with_columns(**_read_optional_columns(chunk)), end_role


def _drop_rows(chunk: Chunk, outcomes: AttemptOutcomes, unusable: pl.Series, reason: str) -> AttemptOutcomes:
    """Drop these rows from the chunk, and return the outcomes of the others."""
    if not unusable.any():
        return outcomes
    chunk.drop(unusable, next(filter(chunk.has, ("timed_out", "status", "grpc_status", "ok"))), reason)
    return AttemptOutcomes(*(column.filter(~unusable) for column in outcomes))


def _read_optional_columns(chunk: Chunk) -> dict[str, pl.Series]:
    """Return those that have any value. One that cannot be read is ignored, unless a flag named it."""
    columns = {
        role: chunk.cells[role].cast(pl.String) for role in ("endpoint", "method") if chunk.has_values(role)
    }
    readers = {
        "request_id": _hash_ids,
        "attempt": _read_attempt_numbers,
        "server": read_names,
        "tries": _read_tries,
    }
    for role in filter(chunk.has_values, readers):
        try:
            columns[role] = readers[role](chunk, role)
        except CellError as error:
            if not chunk.layout.columns[role].optional:
                raise
            reason = chunk.facts.decisions.setdefault(f"{role} is ignored", f"{error.place}: {error.cause}")
            chunk.notes.warn(f"{reason}, so the column is ignored")
    return columns | {
        name: chunk.cells[name] for name in ("before_last_try", "same_server") if name in chunk.cells
    }


def _read_clients(chunk: Chunk) -> pl.Series:
    if chunk.has("client"):
        return read_names(chunk, "client")
    name = chunk.layout.default_client
    return pl.repeat(name, len(chunk.cells), dtype=pl.Enum([name]), eager=True)


def _outlasted_timer(chunk: Chunk, timers: pl.Series | None) -> pl.Expr:
    """Return which attempts timed out, for a table in which no column gives the outcome."""
    if timers is None or timers.is_null().all():
        return pl.lit(False)
    chunk.facts.shows_outcomes = chunk.facts.ends_may_be_replies = True
    timer = pl.col("timer")
    return timer.is_not_null() & (pl.col("latency") >= timer - ROUNDING_ERROR).fill_null(True)


def _drop_impossible(chunk: Chunk, attempts: pl.DataFrame, end_role: str) -> pl.DataFrame:
    backwards = attempts["latency"] < 0
    if 2 * backwards.sum() > len(attempts):
        cause = "puts the end before the start, as most rows do; check the columns and units"
        chunk.refuse(backwards, end_role, cause)
    if not (backwards.any() or attempts["start"].has_nulls() or attempts["client"].has_nulls()):
        return attempts
    for role, reason, test in (
        ("start" if chunk.has("start") else end_role, "requests with no start", pl.col("start").is_null()),
        ("client", "requests with no client", pl.col("client").is_null()),
        (end_role, "requests that end before they start", (pl.col("latency") < 0).fill_null(False)),
    ):
        unusable = attempts.select(test).to_series()
        chunk.drop(unusable, role, reason)
        attempts = attempts.filter(~unusable)
    return attempts.with_columns(client=_read_clients(chunk))  # Without the names that only those rows had.


def _read_sizes(chunk: Chunk, unanswered: pl.Series) -> pl.Series:
    sizes = read_amount(chunk, "size")
    if chunk.layout.is_tool_log:  # Tools write -1 for a size that they do not know, and an error page's size.
        sizes = sizes.set((sizes < 0).fill_null(False) | unanswered, None)
    chunk.refuse(sizes < 0, "size", "is a negative size")
    refuse_too_large(chunk, "size", sizes)
    if 0 < sizes.null_count() < len(sizes) and not chunk.layout.is_tool_log:
        chunk.warn(sizes.is_null(), "size", "is given the median size of the other requests")
    return sizes


def _read_weights(chunk: Chunk) -> pl.Series:
    """Return how many requests each row stands for. Its rate is 0.1, 10%, 1/10 or 10, or none for 1."""
    text = null_if_missing(as_text(chunk, "sample_rate"))
    is_percent = text.str.ends_with("%").fill_null(False)
    digits = text.str.strip_suffix("%").str.replace(",", ".").str.replace("^1[/:]", "")
    rates = digits.cast(pl.Float64, strict=False)
    rates = (rates / 100).zip_with(is_percent, rates)
    is_valid = rates.is_between(1 / LARGEST_WEIGHT, LARGEST_WEIGHT) & ~(is_percent & (rates > 1))
    cause = "is no sample rate, which is a share above 0 such as 0.1, or one in so many, such as 10"
    chunk.refuse_ambiguous(text.is_not_null() & ~is_valid.fill_null(False), "sample_rate", cause)
    return rates.zip_with(rates >= 1, 1 / rates).fill_null(1.0)


def _hash_ids(chunk: Chunk, role: str) -> pl.Series:
    """Return an odd hash of each id, and 0 where there is none."""
    ids = chunk.cells[role]
    hashes = ids.hash() | 1
    if ids.dtype != pl.String:
        return hashes.set(ids.is_null(), 0)
    may_lack_ids = (ids.str.len_bytes().fill_null(0) <= len("null")).any()
    return hashes.set(hashes.is_in((pl.Series(_NO_IDS).hash() | 1).implode()), 0) if may_lack_ids else hashes


def _read_attempt_numbers(chunk: Chunk, role: str) -> pl.Series:
    numbers = read_integers(chunk, role)
    chunk.refuse(~numbers.is_between(0, LAST_ATTEMPT_NUMBER), role, "is not the number of an attempt")
    return numbers.cast(pl.Int16)


def _read_tries(chunk: Chunk, role: str) -> pl.Series:
    numbers = read_integers(chunk, role)
    chunk.refuse(~numbers.is_between(0, _MOST_TRIES), role, "is not a count of attempts")
    return numbers.fill_null(1)
