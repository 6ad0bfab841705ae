"""Keeps a long log's batches on disk, until it is known which stretches of it matter."""

import numpy as np

from analyzer.requests.calls.log import Log
from analyzer.support.spool import Spool

_RETRIES_LAST = 600.0
"""Seconds after its opening within which a request's attempts are looked for."""
_TWINS = {"reply": "end", "opened": "start"}
"""Columns that mostly equal another. They are kept as minus infinity there, which a spool need not write."""


class SpooledLog:
    """A log whose `previous` counts from its first attempt, across its batches."""

    def __init__(self, source: str) -> None:
        self._spool = Spool(source)
        self._unanswered: list[int] = []
        self._firsts = [0]
        self._spans: list[tuple[float, float]] = []

    def add(self, batch: Log) -> None:
        columns = batch._asdict()
        for name, twin in _TWINS.items():
            columns[name] = np.where(columns[name] == columns[twin], -np.inf, columns[name])
        self._spool.append(columns)
        self._firsts.append(self._firsts[-1] + batch.count)
        self._spans.append((float(batch.opened.min()), float(batch.start[-1])))
        self._unanswered.append(int(np.count_nonzero(batch.ending)))

    def preview(self) -> Log:
        """The first batch, a middle one, the last and the most troubled. Their retries are not linked."""
        count = len(self._spool)
        numbers = sorted({0, count // 2, count - 1, int(np.argmax(self._unanswered))})
        log = Log(*map(np.concatenate, zip(*map(self._batch, numbers), strict=True)))
        return log._replace(previous=np.full(log.count, -1))

    def between(self, since: float, until: float) -> Log:
        """The attempts of the requests that were opened from `since`, and before `until`."""
        near = [
            number
            for number, (first, last) in enumerate(self._spans)
            if last >= since
            and first < until
            and (not number or self._spans[number - 1][1] < until + _RETRIES_LAST)
        ]
        pieces, places = [], []
        for number in near or [0]:
            batch = self._batch(number)
            inside = np.flatnonzero((batch.opened >= since) & (batch.opened < until))
            pieces.append([column[inside] for column in batch])
            places.append(inside + self._firsts[number])
        log = Log(*map(np.concatenate, zip(*pieces, strict=True)))
        previous = np.concatenate(places).searchsorted(log.previous)
        return log._replace(previous=np.where(log.previous >= 0, previous, -1))

    def _batch(self, number: int) -> Log:
        columns = dict(self._spool[number])
        for name, twin in _TWINS.items():
            columns[name] = np.where(columns[name] == -np.inf, columns[twin], columns[name])
        return Log(**columns)
