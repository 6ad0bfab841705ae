"""Keeps a long log's batches on disk, until it is known which stretches of it matter."""

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.support.spool import Spool

_LONGEST_REQUEST = 600.0
"""Seconds after a request opened within which its attempts are looked for."""
_USUALLY_EQUAL = {"reply": "end", "opened": "start"}
"""Where the first column equals the second it is kept as minus infinity, which a spool need not write."""


class SpooledLog:
    """A log whose `previous` counts from its first attempt, across its batches."""

    def __init__(self, source: str) -> None:
        self._spool = Spool(source)
        # These have an entry for each batch.
        self._unanswered: list[int] = []
        self._first_index = [0]
        self._first_opened: list[float] = []
        self._last_start: list[float] = []

    def add(self, batch: Log) -> None:
        columns = batch._asdict()
        for name, other in _USUALLY_EQUAL.items():
            columns[name] = np.where(columns[name] == columns[other], -np.inf, columns[name])
        self._spool.append(columns)
        self._unanswered.append(int(np.count_nonzero(batch.ending)))
        self._first_index.append(self._first_index[-1] + batch.count)
        self._first_opened.append(float(batch.opened.min()))
        self._last_start.append(float(batch.start[-1]))

    def preview(self) -> Log:
        """Return the first batch, a middle one, the last and the most troubled. Retries are not linked."""
        count = len(self._spool)
        numbers = sorted({0, count // 2, count - 1, int(np.argmax(self._unanswered))})
        log = Log(*map(np.concatenate, zip(*map(self._batch, numbers), strict=True)))
        return log._replace(previous=np.full(log.count, -1))

    def between(self, since: float, until: float) -> Log:
        """Return the attempts of the requests that were opened from `since` until before `until`."""
        last_start = np.array(self._last_start)
        overlaps = (last_start >= since) & (np.array(self._first_opened) < until)
        overlaps[1:] &= last_start[:-1] < until + _LONGEST_REQUEST
        pieces = []
        indices = []
        for number in np.flatnonzero(overlaps).tolist() or [0]:
            batch = self._batch(number)
            inside = np.flatnonzero((batch.opened >= since) & (batch.opened < until))
            pieces.append([column[inside] for column in batch])
            indices.append(inside + self._first_index[number])
        log = Log(*map(np.concatenate, zip(*pieces, strict=True)))
        previous = np.concatenate(indices).searchsorted(log.previous)
        return log._replace(previous=np.where(log.previous >= 0, previous, -1))

    def _batch(self, number: int) -> Log:
        columns = dict(self._spool[number])
        for name, other in _USUALLY_EQUAL.items():
            columns[name] = np.where(columns[name] == -np.inf, columns[other], columns[name])
        return Log(**columns)
