"""A sheet with one row an attempt, as trace rows."""

import numpy as np
import polars as pl
import pyarrow as pa

from analyzer.importers.tables import retries
from analyzer.importers.tables.endings import ROUNDING, resolve_endings
from analyzer.importers.tables.numbers import read_amount, refuse_wild
from analyzer.importers.tables.outcomes import read_outcomes, settle_timeout_column
from analyzer.importers.tables.sheet import Sheet
from analyzer.importers.tables.spans import after, read_spans, read_timers
from analyzer.importers.tables.words import choices_of, read_names

ONLY_CLIENT = "client"
_EVENTS = ("tx", "timeout", "ack", "fail")


def request_rows(sheet: Sheet) -> tuple[pa.Table, np.ndarray]:
    """The rows in time order, and the line of each."""
    settle_timeout_column(sheet)
    outcomes = read_outcomes(sheet)
    if outcomes is not None and outcomes["timed_out"].has_nulls():
        outcomes = _keep(sheet, outcomes, outcomes["timed_out"].is_not_null())
    requests, role = read_spans(sheet, None if outcomes is None else outcomes["timed_out"])
    requests = requests.with_columns(client=_clients(sheet), line=sheet.cells["line"])
    requests = requests.with_columns(timer=read_timers(sheet, requests["client"]))
    if outcomes is None:
        requests = requests.with_columns(timed_out=_by_timers(sheet, requests), failed=False)
    else:
        requests = requests.hstack(outcomes)
    requests = _drop_unusable(sheet, requests, role)
    silent = requests["latency"].is_null() & ~requests["timed_out"] & ~requests["failed"]
    sheet.warn(silent, role, "is read as a request that had neither a reply nor a timeout")
    _state_timers(sheet, requests)
    requests = resolve_endings(sheet, requests, role).with_columns(**retries.read_marks(sheet))
    if sheet.has("size"):
        requests = requests.with_columns(size=_sizes(sheet))
    if sheet.has("server"):
        requests = requests.with_columns(server=read_names(sheet, "server"))
    requests = _in_order(requests)
    since = requests["start"] - requests["start"][0]
    since = since if since.dtype == pl.Float64 else since.cast(pl.Int64) / 1e9
    links = retries.link(
        requests.with_columns(since=since, until=since + pl.coalesce("timer", "latency", 0.0))
    )
    retries.report(sheet, links, requests["line"])
    sheet.metadata.update(traffic="requests", retries=links.method)
    if "size" not in requests.columns or requests["size"].is_null().all():
        sheet.metadata["sized"] = False
    sheet.cells = sheet.cells.clear()
    return _as_events(requests, links.before)


def _state_timers(sheet: Sheet, requests: pl.DataFrame) -> None:
    """A client whose rows all state the same timer has that timeout."""
    timers = requests.group_by("client").agg(low=pl.col("timer").min(), high=pl.col("timer").max())
    for client, timer, _ in timers.filter(pl.col("low") == pl.col("high")).sort("client").iter_rows():
        sheet.metadata.setdefault("nodes", {}).setdefault(client, {})["timeout"] = timer


def _keep(sheet: Sheet, frame: pl.DataFrame, kept: pl.Series) -> pl.DataFrame:
    if not kept.any():
        role = next(iter(sheet.layout.columns))
        sheet.refuse(
            ~kept, role, f"is left out like every row: the table has only {' and '.join(sheet.skipped)}"
        )
    sheet.cells = sheet.cells.filter(kept)
    return frame.filter(kept)


def _clients(sheet: Sheet) -> pl.Series:
    if sheet.has("client"):
        return read_names(sheet, "client")
    return pl.repeat(ONLY_CLIENT, len(sheet.cells), dtype=pl.Enum([ONLY_CLIENT]), eager=True)


def _by_timers(sheet: Sheet, requests: pl.DataFrame) -> pl.Series:
    """Where no column gives the outcome, a request timed out if it outlasted its timer."""
    if requests["timer"].is_null().all():
        sheet.warnings.append(
            "no column says which requests timed out, so none did; if one does, name it with --column "
            "timed_out=NAME"
        )
    return requests["timer"].is_not_null() & (requests["latency"] >= requests["timer"] - ROUNDING).fill_null(
        True
    )


def _drop_unusable(sheet: Sheet, requests: pl.DataFrame, role: str) -> pl.DataFrame:
    backwards = requests["latency"] < 0
    if 2 * backwards.sum() > len(requests):
        sheet.refuse(
            backwards,
            role,
            "puts the end before the start, as most rows do; check the columns and units",
        )
    for column, reason, test in (
        ("start" if sheet.has("start") else role, "requests with no start", pl.col("start").is_null()),
        ("client", "requests with no client", pl.col("client").is_null()),
        (role, "requests that end before they start", (pl.col("latency") < 0).fill_null(False)),
    ):
        unusable = requests.select(test).to_series()
        if unusable.any():
            sheet.skip(unusable, column, reason)
            requests = _keep(sheet, requests, ~unusable)
    return requests


def _sizes(sheet: Sheet) -> pl.Series:
    sizes = read_amount(sheet, "size")
    sheet.refuse(sizes < 0, "size", "is a negative size")
    refuse_wild(sheet, "size", sizes)
    if not sizes.has_nulls() or sizes.is_null().all():
        return sizes
    sheet.warn(sizes.is_null(), "size", "is given the median size of the other requests")
    return sizes.fill_null(sizes.median())


def _in_order(requests: pl.DataFrame) -> pl.DataFrame:
    """A request's seq is its place in the order of starts, so the table's own order does not matter."""
    starts = requests["start"].to_physical()
    if not (starts.slice(1) > starts.head(-1)).all():
        keys = ("start", "client", "attempt", "latency", "timed_out", "timer", "size")
        requests = requests.sort([key for key in keys if key in requests.columns])
    return requests


def _as_events(requests: pl.DataFrame, before: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    moments = (
        requests["start"],
        after(requests["start"], requests["timer"]),
        requests["end"].set(~requests["answered"], None),
        requests["end"].fill_null(requests["start"]).set(~requests["failed"], None),
    )
    seqs = [moment.is_not_null().arg_true().to_numpy() for moment in moments]
    fired = moments[1].to_physical()
    if (overtaken := fired > moments[2].to_physical()).any():  # By rounding alone.
        fired = moments[2].to_physical().zip_with(overtaken.fill_null(False), fired)
    time = np.concatenate(
        [part.drop_nulls().to_physical().to_numpy() for part in (moments[0], fired, *moments[2:])]
    )
    order = np.argsort(time, kind="stable")
    seq = np.concatenate(seqs)[order]
    event = np.repeat(np.arange(len(_EVENTS), dtype=np.int8), [len(part) for part in seqs])[order]
    clients = requests["client"]
    columns = {
        "time": pa.array(time[order], pa.timestamp("ns") if time.dtype == np.int64 else None),
        "event": pa.DictionaryArray.from_arrays(event, _EVENTS),
        "node": pa.DictionaryArray.from_arrays(
            clients.to_physical().to_numpy().astype(np.int32)[seq], choices_of(clients)
        ),
        "seq": seq,
    }
    for name, source, owner in (("size", "size", "tx"), ("value", "timer", "timeout")):
        if source in requests.columns:
            values = requests[source].to_numpy()[seq]
            columns[name] = pa.array(values, mask=(event != _EVENTS.index(owner)) | np.isnan(values))
    if (before != retries.FIRST).any():
        columns["retry_of"] = pa.array(before[seq], mask=(event != 0) | (before[seq] == retries.FIRST))
    if "server" in requests.columns:
        servers = requests["server"].to_physical().cast(pl.Int32).fill_null(-1).to_numpy()[seq]
        columns["server"] = pa.DictionaryArray.from_arrays(
            pa.array(servers, mask=(event != 0) | (servers < 0)),
            pa.array(choices_of(requests["server"]), pa.string()),
        )
    return pa.table(columns), requests["line"].to_numpy()[seq]
