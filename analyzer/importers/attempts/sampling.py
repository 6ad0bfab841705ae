"""Looks for signs that a log is a sample, though it gives no sample rate."""

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import NO_PREVIOUS, RetryLinker

# Ids that count up, with gaps. They are looked for in the first rows only.
_FEWEST_IDS = 200
_MOST_IDS = 20_000
_RISING_CORRELATION = 0.999
_LEAST_GAP_SHARE = 0.25
_FEWEST_IDS_PER_ROW = 1.5
_MOST_IDS_PER_ROW = 1000  # With more, the ids are times or hashes.

_FEWEST_ORPHANS = 30

# Requests that are denser while they go unanswered, as where a logger keeps all errors and few answers.
_BLOCK_REQUESTS = 30
_NEARBY_BLOCKS = 20
_TROUBLED_SHARE = 0.7
_CALM_SHARE = 0.1
_FEWEST_TROUBLED_BLOCKS = 3
_DENSER = 3


class SamplingDetector:
    def __init__(self) -> None:
        self._id_range = 0
        """If the ids count up, how far they do from the first to the last of `_id_times`."""
        self._id_times: list[float] = []
        self._rows_in_range = 0
        self._is_denser_in_trouble = False

    def observe_ids(self, ids: pl.Series, starts: pl.Series) -> None:
        numbers = ids.head(_MOST_IDS).cast(pl.String).str.extract(r"^\D{0,12}(\d{1,9})$").cast(pl.Int64)
        rows = pl.DataFrame({"id": numbers, "start": starts.head(_MOST_IDS).to_physical()})
        if numbers.has_nulls() or len(rows := rows.group_by("id").min().sort("id")) < _FEWEST_IDS:
            return
        steps = np.diff(rows["id"].to_numpy())
        counts_up = rows.select(pl.corr("id", "start", method="spearman")).item() > _RISING_CORRELATION
        if counts_up and np.mean(steps > 1) > _LEAST_GAP_SHARE and steps.mean() < _MOST_IDS_PER_ROW:
            self._id_range = int(steps.sum())
            self._id_times = [rows["start"][0], rows["start"][-1]]

    def observe_starts(self, starts: np.ndarray) -> None:
        """Take the starts of all rows, in order. Those with the missing ids may lie elsewhere in the file."""
        if self._id_times:
            first, last = starts.searchsorted(self._id_times)
            self._rows_in_range += int(last - first)

    def observe_requests(self, window: pl.DataFrame) -> None:
        self._is_denser_in_trouble = self._is_denser_in_trouble or _is_denser_in_trouble(window)

    def sign(self, linker: RetryLinker) -> str | None:
        """Return what makes the log look like a sample, if anything does."""
        if self._id_range > _FEWEST_IDS_PER_ROW * self._rows_in_range > 0:
            return f"its ids count up, and it has only {self._rows_in_range / self._id_range:.0%} of them"
        if linker.method == "id" and linker.orphans > max(linker.linked, _FEWEST_ORPHANS):
            return "most retries lack the attempt before them"
        if self._is_denser_in_trouble:
            return "requests are several times as frequent just while they go unanswered"
        return None


def _is_denser_in_trouble(window: pl.DataFrame) -> bool:
    """Return whether requests are far denser just while they fail. Real demand would bring answers first."""
    requests = window.select("start", "timed_out", "failed").filter(window["retry_of"] == NO_PREVIOUS)
    if len(requests) <= _BLOCK_REQUESTS:
        return False
    durations = np.diff(requests["start"].to_numpy()[::_BLOCK_REQUESTS])
    unanswered = (requests["timed_out"] | requests["failed"]).to_numpy()
    lost_share = unanswered[: len(durations) * _BLOCK_REQUESTS].reshape(-1, _BLOCK_REQUESTS).mean(axis=1)
    troubled = np.flatnonzero(lost_share > _TROUBLED_SHARE)
    for spell in np.split(troubled, np.flatnonzero(np.diff(troubled) > _NEARBY_BLOCKS) + 1):
        if len(spell) < _FEWEST_TROUBLED_BLOCKS:
            continue
        nearby = slice(max(spell[0] - _NEARBY_BLOCKS, 0), spell[-1] + _NEARBY_BLOCKS)
        calm_durations = durations[nearby][lost_share[nearby] < _CALM_SHARE]
        if len(calm_durations) >= _NEARBY_BLOCKS // 2:
            usual = float(np.median(calm_durations))
            answers_are_steady = ((1 - lost_share[nearby]) * usual <= _DENSER * durations[nearby]).all()
            if answers_are_steady and _DENSER * np.median(durations[spell]) < usual:
                return True
    return False
