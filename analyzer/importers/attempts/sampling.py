"""Signs that a log is a sample, though it gives no rate."""

import numpy as np
import polars as pl

from analyzer.importers.attempts.retries import FIRST, Linker

_LEAST_IDS, _MOST_IDS = 200, 20_000
_SPARSER, _SPARSEST = 1.5, 1000
"""Ids for each row. With more than the second, they are times or hashes."""
_BLOCK, _BLOCKS_AROUND = 30, 20
"""Rates are measured over so many requests, and compared with those of so many such blocks on each side."""
_DENSER = 3


class Signs:
    def __init__(self) -> None:
        self._counted: tuple[int, float, float] | None = None
        """If the ids count up: how far they do in the first rows, and the first and last start of those."""
        self._seen = 0
        self._dense = False

    def see_ids(self, ids: pl.Series, starts: pl.Series) -> None:
        numbers = ids.head(_MOST_IDS).cast(pl.String).str.extract(r"^\D{0,12}(\d{1,9})$").cast(pl.Int64)
        rows = pl.DataFrame({"id": numbers, "start": starts.head(_MOST_IDS).to_physical()})
        if numbers.has_nulls() or len(rows := rows.group_by("id").min().sort("id")) < _LEAST_IDS:
            return
        steps = np.diff(rows["id"].to_numpy())
        rising = rows.select(pl.corr("id", "start", method="spearman")).item() > 0.999
        if rising and np.mean(steps > 1) > 0.25 and steps.mean() < _SPARSEST:
            self._counted = int(steps.sum()), rows["start"][0], rows["start"][-1]

    def see_starts(self, starts: np.ndarray) -> None:
        """Of all rows, in order. The rows with the ids between may lie elsewhere in the file."""
        if self._counted:
            self._seen += int(np.diff(starts.searchsorted(self._counted[1:]))[0])

    def see_requests(self, window: pl.DataFrame) -> None:
        self._dense = self._dense or _dense_in_trouble(window)

    def found(self, linker: Linker) -> str | None:
        if self._counted and self._counted[0] > _SPARSER * self._seen > 0:
            return f"its ids count up, and it has only {self._seen / self._counted[0]:.0%} of them"
        if linker.method == "id" and linker.odd.get("attempt", (0, 0))[1] > max(linker.linked, _BLOCK):
            return "most retries lack the attempt before them"
        return "requests are several times as frequent just while they go unanswered" if self._dense else None


def _dense_in_trouble(window: pl.DataFrame) -> bool:
    """Requests are far denser just while they fare badly. More demand would bring more answers first."""
    first = window.select("start", "timed_out", "failed").filter(window["retry_of"] == FIRST)
    if len(first) <= _BLOCK:
        return False
    blocks = (len(first) - 1) // _BLOCK
    unanswered = (first["timed_out"] | first["failed"]).to_numpy()
    troubled = unanswered[: blocks * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
    took = np.diff(first["start"].to_numpy()[::_BLOCK])
    bad = np.flatnonzero(troubled > 0.7)
    for run in np.split(bad, np.flatnonzero(np.diff(bad) > _BLOCKS_AROUND) + 1) if len(bad) else ():
        near = slice(max(run[0] - _BLOCKS_AROUND, 0), run[-1] + _BLOCKS_AROUND)
        calm = took[near][troubled[near] < 0.1]
        if len(run) >= _DENSER and len(calm) >= _BLOCKS_AROUND // 2:
            usual = float(np.median(calm))
            steady = ((1 - troubled[near]) * usual <= _DENSER * took[near]).all()
            if steady and _DENSER * np.median(took[run]) < usual:
                return True
    return False
