"""Which attempt each retry repeats, from a request id, an attempt number, or both."""

from typing import NamedTuple

import numpy as np
import polars as pl

from analyzer.importers.tables.numbers import read_integers
from analyzer.importers.tables.sheet import Sheet

FIRST = -1
"""In place of the attempt before, for one that repeats none."""
_EARLY = 0.002
"""Seconds by which rounding to milliseconds may put a retry before the end of the attempt it repeats."""


class Links(NamedTuple):
    before: np.ndarray
    """For each attempt, the index of the one it repeats, or `FIRST`."""
    method: str
    """`id`, `number` or `none`."""
    orphans: np.ndarray
    """The retries whose earlier attempt is not in the log."""
    reused: np.ndarray
    """The first attempts whose id an earlier request has."""


def read_marks(sheet: Sheet) -> dict[str, pl.Series]:
    """The columns that link attempts: `request_id`, and `attempt` counted from 0."""
    marks = {"request_id": sheet.cells["request_id"]} if sheet.has("request_id") else {}
    if sheet.has("attempt"):
        numbers = read_integers(sheet, "attempt")
        sheet.refuse(numbers < 0, "attempt", "is not an attempt's number; to ignore it, --column attempt=-")
        marks["attempt"] = (numbers - int(not (numbers == 0).any())).fill_null(0)
    return {role: column for role, column in marks.items() if sheet.cells[role].is_not_null().any()}


def link(attempts: pl.DataFrame) -> Links:
    """`attempts` is in the order of `since`, and has `client`, `until`, `timed_out`, `failed` and marks."""
    nothing = np.empty(0, np.int64)
    numbered = "attempt" in attempts.columns
    if "request_id" in attempts.columns:
        links = _by_id(attempts)
        if not numbered or len(links.orphans) <= np.count_nonzero(links.before != FIRST):
            return links
    if numbered:  # Any ids are those of attempts, not of requests.
        return _by_number(attempts)
    return Links(np.full(len(attempts), FIRST), "none", nothing, nothing)


def _by_id(attempts: pl.DataFrame) -> Links:
    numbered = "attempt" in attempts.columns
    rows = attempts.with_row_index("row").filter(pl.col("request_id").is_not_null())
    rows = rows.filter(pl.col("request_id").is_duplicated())
    rows = rows.sort("client", "request_id", "since", *["attempt"] * numbered, "row")
    same = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in ("client", "request_id"))
    follows = (
        pl.col("attempt") > pl.col("attempt").shift()
        if numbered
        else (pl.col("timed_out") | pl.col("failed")).shift()
    )
    rows = rows.select("row", earlier=pl.col("row").shift(), same=same, follows=follows).filter("same")
    before = np.full(len(attempts), FIRST)
    linked = rows.filter("follows")
    before[linked["row"].to_numpy()] = linked["earlier"].to_numpy()
    retry = attempts["attempt"].to_numpy() > 0 if numbered else np.zeros(len(attempts), bool)
    reused = rows.filter(~pl.col("follows"))["row"].to_numpy()
    return Links(before, "id", np.flatnonzero(retry & (before == FIRST)), reused[~retry[reused]])


def _by_number(attempts: pl.DataFrame) -> Links:
    rows = attempts.with_row_index("row")
    ended = rows.filter(pl.col("timed_out") | pl.col("failed")).sort("until", maintain_order=True)
    earlier = ended.partition_by("client", "attempt", as_dict=True)
    before = np.full(len(attempts), FIRST)
    retries = rows.filter(pl.col("attempt") > 0)
    for (client, number), later in retries.partition_by("client", "attempt", as_dict=True).items():
        if (candidates := earlier.get((client, number - 1))) is None:
            continue
        # Many clients retry only after a timeout, so failures are candidates only if they are needed.
        for choice in (candidates.filter("timed_out"), candidates):
            found, match = _match(choice["until"].to_numpy(), later["since"].to_numpy())
            if found.all():
                break
        before[later["row"].to_numpy()[found]] = choice["row"].to_numpy()[match]
    before[before >= np.arange(len(before))] = FIRST
    orphans = np.flatnonzero((attempts["attempt"].to_numpy() > 0) & (before == FIRST))
    return Links(before, "number", orphans, orphans[:0])


def _match(ends: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which starts have an end before them, and its index: in order, and with the shortest waits."""
    available = ends.searchsorted(starts + _EARLY, "right")
    lacking = np.maximum.accumulate(np.maximum(np.arange(1, len(starts) + 1) - available, 0))
    found = np.diff(lacking, prepend=0) == 0
    places = np.arange(np.count_nonzero(found))
    return found, np.minimum.accumulate((available[found] - 1 - places)[::-1])[::-1] + places


def report(sheet: Sheet, links: Links, lines: pl.Series) -> None:
    """Count and show what could not be linked. Each such attempt is kept, as a request of its own."""
    for rows, role, kind in (
        (links.orphans, "attempt", "retries with no earlier attempt"),
        (links.reused, "request_id", "requests that repeat an id"),
    ):
        if len(rows):
            sheet.skipped[f"{kind} (kept)"] += len(rows)
            chosen = sheet.cells["line"].is_in(lines.gather(rows).implode())
            sheet.warn(chosen, role, f"is among the {kind}, which are kept as new requests")
