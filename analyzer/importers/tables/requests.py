"""A sheet with one row an attempt, as the columns that `AttemptLog` gathers."""

import polars as pl

from analyzer.importers.attempts.endings import ROUNDING
from analyzer.importers.options import RAREST
from analyzer.importers.tables.numbers import present, read_amount, read_integers, refuse_wild
from analyzer.importers.tables.outcomes import Outcomes, read_outcomes, settle_timeout_column
from analyzer.importers.tables.sheet import CellError, Sheet
from analyzer.importers.tables.timing import read_spans, read_timers
from analyzer.importers.tables.words import as_text, read_names

ONLY_CLIENT = "client"
WEBSOCKETS = "WebSockets, whose row is a whole connection"
_MOST_ATTEMPTS, _MOST_TRIES = 30_000, 1000


def read_attempts(sheet: Sheet) -> tuple[pl.DataFrame, str]:
    """The attempts, one for each row that is left in the sheet; and the role that says when they ended."""
    settle_timeout_column(sheet)
    outcomes = read_outcomes(sheet)
    for kind, reason in (("unknown", "requests with no outcome"), ("upgraded", WEBSOCKETS)):
        if outcomes and (unusable := getattr(outcomes, kind)).any():
            role = next(role for role in ("timed_out", "status", "grpc_status", "ok") if sheet.has(role))
            sheet.skip(unusable, role, reason)
            sheet.cells = sheet.cells.filter(~unusable)
            outcomes = Outcomes(*(column.filter(~unusable) for column in outcomes))
    if sheet.cells.is_empty():
        return pl.DataFrame(), "line"
    attempts, role = read_spans(sheet, outcomes.timed_out if outcomes else None)
    attempts = attempts.with_columns(client=_clients(sheet), line=sheet.cells["line"])
    if (timers := read_timers(sheet, attempts["client"])) is not None:
        attempts = attempts.with_columns(timer=timers)
    if outcomes:
        attempts = attempts.with_columns(timed_out=outcomes.timed_out, failed=outcomes.failed)
        rare = {"cancelled": outcomes.cancelled, "doubt": outcomes.doubt, "denied": outcomes.denied}
        attempts = attempts.with_columns(**{name: column for name, column in rare.items() if column.max()})
    else:
        attempts = attempts.with_columns(timed_out=_by_timers(sheet, timers), failed=False)
    attempts = _drop_unusable(sheet, attempts, role)
    if attempts["latency"].has_nulls():
        silent = attempts["latency"].is_null() & ~attempts["timed_out"] & ~attempts["failed"]
        sheet.warn(silent, role, "is read as a request that had neither a reply nor a timeout")
    if sheet.has("size"):
        attempts = attempts.with_columns(size=_sizes(sheet, attempts["timed_out"] | attempts["failed"]))
    for name in ("endpoint", "method"):
        if sheet.has(name) and sheet.cells[name].null_count() < len(sheet.cells):
            attempts = attempts.with_columns(sheet.cells[name].cast(pl.String))
    if sheet.has("sample_rate"):
        attempts = attempts.with_columns(weight=_weights(sheet))
    for name, read in (("request_id", _ids), ("attempt", _numbers), ("server", _servers), ("tries", _tries)):
        if sheet.has(name) and sheet.cells[name].null_count() < len(sheet.cells):
            try:
                attempts = attempts.with_columns(read(sheet).alias(name))
            except CellError as error:
                if not sheet.layout.columns[name].optional:
                    raise
                sheet.settled.setdefault(f"{name} ignored", f"{error.place}: {error.cause}")
                sheet.notes.add(f"{sheet.settled[f'{name} ignored']}, so the column is ignored")
    if "before" in sheet.cells:
        attempts = attempts.with_columns(sheet.cells["before"], sheet.cells["stays"])
    return attempts, role


def _clients(sheet: Sheet) -> pl.Series:
    if sheet.has("client"):
        return read_names(sheet, "client")
    name = sheet.layout.client or ONLY_CLIENT
    return pl.repeat(name, len(sheet.cells), dtype=pl.Enum([name]), eager=True)


def _by_timers(sheet: Sheet, timers: pl.Series | None) -> pl.Expr:
    """Where no column gives the outcome, an attempt timed out if it outlasted its timer."""
    if timers is None or timers.is_null().all():
        return pl.lit(False)
    sheet.settled["outcomes"] = sheet.settled["ends may be replies"] = True
    return pl.col("timer").is_not_null() & (pl.col("latency") >= pl.col("timer") - ROUNDING).fill_null(True)


def _drop_unusable(sheet: Sheet, attempts: pl.DataFrame, role: str) -> pl.DataFrame:
    backwards = attempts["latency"] < 0
    if 2 * backwards.sum() > len(attempts):
        cause = "puts the end before the start, as most rows do; check the columns and units"
        sheet.refuse(backwards, role, cause)
    if not (backwards.any() or attempts["start"].has_nulls() or attempts["client"].has_nulls()):
        return attempts
    for column, reason, test in (
        ("start" if sheet.has("start") else role, "requests with no start", pl.col("start").is_null()),
        ("client", "requests with no client", pl.col("client").is_null()),
        (role, "requests that end before they start", (pl.col("latency") < 0).fill_null(False)),
    ):
        unusable = attempts.select(test).to_series()
        sheet.skip(unusable, column, reason)
        sheet.cells, attempts = sheet.cells.filter(~unusable), attempts.filter(~unusable)
    return attempts.with_columns(client=_clients(sheet))  # Without the names that only those rows had.


def _sizes(sheet: Sheet, unanswered: pl.Series) -> pl.Series:
    sizes = read_amount(sheet, "size")
    if sheet.layout.tool:  # Tools write -1 for a size that they do not know, and the size of an error's page.
        sizes = sizes.set((sizes < 0).fill_null(False) | unanswered, None)
    sheet.refuse(sizes < 0, "size", "is a negative size")
    refuse_wild(sheet, "size", sizes)
    if 0 < sizes.null_count() < len(sizes) and not sheet.layout.tool:
        sheet.warn(sizes.is_null(), "size", "is given the median size of the other requests")
    return sizes


def _weights(sheet: Sheet) -> pl.Series:
    """A rate over 1 means one in so many. A row with none was not sampled."""
    text = as_text(sheet, "sample_rate")
    percent = text.str.ends_with("%").fill_null(False)
    rates = (
        present(text)
        .str.strip_suffix("%")
        .str.replace(",", ".")
        .str.replace("^1[/:]", "")
        .cast(pl.Float64, strict=False)
    )
    rates = (rates / 100).zip_with(percent, rates)
    usable = (rates.is_between(1 / RAREST, RAREST) & ~(percent & (rates > 1))).fill_null(False)
    cause = "is no sample rate, which is a share above 0 such as 0.1, or one in so many, such as 10"
    sheet.ask(present(text).is_not_null() & ~usable, "sample_rate", cause)
    return rates.zip_with(rates >= 1, 1 / rates).fill_null(1.0)


def _ids(sheet: Sheet) -> pl.Series:
    """Only a hash is kept. It is 0 where there is no id."""
    ids = sheet.cells["request_id"]
    if ids.dtype != pl.String:
        return (ids.hash() | 1).zip_with(ids.is_not_null(), pl.Series([0], dtype=pl.UInt64))
    absent = pl.Series([None, "-", "null", "None", "NA", "N/A"]).hash() | 1
    hashes = ids.hash() | 1
    blank = hashes.is_in(absent.implode()) if (ids.str.len_bytes().fill_null(0) < 5).any() else None
    return hashes if blank is None else hashes.set(blank, 0)


def _numbers(sheet: Sheet) -> pl.Series:
    numbers = read_integers(sheet, "attempt")
    sheet.refuse(~numbers.is_between(0, _MOST_ATTEMPTS), "attempt", "is not the number of an attempt")
    return numbers.cast(pl.Int16)


def _tries(sheet: Sheet) -> pl.Series:
    numbers = read_integers(sheet, "tries")
    sheet.refuse(~numbers.is_between(0, _MOST_TRIES), "tries", "is not a count of attempts")
    return numbers.fill_null(1)


def _servers(sheet: Sheet) -> pl.Series:
    return read_names(sheet, "server")
