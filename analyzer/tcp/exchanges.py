"""What other timers do to exchanges, and through them to the clients that wait for an answer."""

from typing import NamedTuple

import numpy as np

from analyzer.results.exchanges import Exchanges
from analyzer.tcp.runs import latest_before
from analyzer.trace.causes import Cause
from analyzer.trace.rows import FLOW_SHIFT, NO_SEQ, Rows

_FEWEST_TO_LOOP = 5
"""A connection with fewer exchanges is taken to have a set amount to ask."""
_STRETCHES = 20
_SLIP = 1e-6
"""Lengths are stored apart from the times, so sums of them are not exact."""


class Dialogue(NamedTuple):
    """A *part* is one flow's side of an exchange. A *round* is exchanges that a client waits for together."""

    start: np.ndarray
    """For each exchange, as are the next two."""
    length: np.ndarray
    round: np.ndarray
    part_of: np.ndarray
    """For each part, its exchange, as are the next two."""
    flow: np.ndarray
    asks: np.ndarray

    def holding(self, flow: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The part that was the flow's latest at each time, or -1."""
        return latest_before(self.flow, self.start[self.part_of] - _SLIP, flow, start)

    def past_end(self, part: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Whether each time lies after the end of a part's exchange."""
        return np.asarray(time > np.append((self.start + self.length)[self.part_of], np.inf)[part] + _SLIP)

    def round_lengths(self, length: np.ndarray) -> np.ndarray:
        """An aggregator waits for its slowest sender."""
        rounds = self.round.max(initial=-1) + 1
        start, end = np.full(rounds, np.inf), np.full(rounds, -np.inf)
        np.minimum.at(start, self.round, self.start)
        np.maximum.at(end, self.round, self.start + length)
        return end - start

    @property
    def has_rounds(self) -> bool:
        return bool(self.round.max(initial=-1) + 1 < len(self.round))

    def loops(self, flows: int) -> np.ndarray:
        return np.asarray(np.bincount(self.flow, minlength=flows) >= _FEWEST_TO_LOOP)

    def spans(self, flows: int) -> np.ndarray:
        """For each flow that loops, the seconds from its first request to its last response. Else 0."""
        first, last = np.full(flows, np.inf), np.full(flows, -np.inf)
        np.minimum.at(first, self.flow, self.start[self.part_of])
        np.maximum.at(last, self.flow, (self.start + self.length)[self.part_of])
        return np.where(self.loops(flows), last - first, 0.0)

    def pace(self, length: np.ndarray, flows: int, closure: float) -> np.ndarray:
        """The factor on each flow's exchanges a second, if they took `length`."""
        longer = (self.round_lengths(length) - self.round_lengths(self.length))[self.round[self.part_of]]
        span, more = self.spans(flows), closure * np.bincount(self.flow, longer, flows)
        return np.divide(span, np.maximum(span + more, span / 1000), out=np.ones(flows), where=span > 0)

    def noise(self) -> float:
        """By what share two runs differ in their number of exchanges: one standard deviation.

        It comes from the steps between neighbouring stretches of time, which a trend hardly moves.
        """
        if len(self.start) < _STRETCHES * _FEWEST_TO_LOOP:
            return 0.0
        counts = np.histogram(self.start, _STRETCHES)[0]
        return float(np.sqrt(np.mean(np.diff(counts) ** 2) / _STRETCHES) / counts.mean())

    def closure(self, slow: np.ndarray) -> float:
        """How much of a slow exchange's delay passes on to the next request.

        It is 1 for a client that waits for its answer. One that keeps to a clock pauses less afterwards.
        """
        order = np.lexsort((self.start[self.part_of], self.flow))
        follows = np.diff(self.flow[order]) == 0
        this, following = self.part_of[order][:-1][follows], self.part_of[order][1:][follows]
        length = self.round_lengths(self.length)[self.round[this]]
        pause = self.start[following] - self.start[this] - length
        held = np.isin(self.round[this], self.round[slow])
        if min(held.sum(), (~held).sum()) < _FEWEST_TO_LOOP:
            return 1.0
        less, delay = pause[~held].mean() - pause[held].mean(), length[held].mean() - length[~held].mean()
        rounds = (len(np.unique(self.round[this][each])) for each in (held, ~held))
        error = pause.std() * sum(1 / count for count in rounds) ** 0.5
        most = min(delay, pause[~held].mean())
        return float(np.clip(1 - less / most, 0, 1)) if most > 0 and less > 3 * error else 1.0


def dialogue(rows: Rows, flow: np.ndarray) -> Dialogue:
    """From the `wait` rows of exchanges, and the flow of each."""
    mask = (1 << FLOW_SHIFT) - 1
    # Merged captures number their exchanges alike, so the time is part of the key.
    keys = np.rec.fromarrays([rows.seq & mask, rows.time])
    _, first, part_of = np.unique(keys, return_index=True, return_inverse=True)
    number, length = keys.f0[first], rows.value[first]
    named = np.where(rows.retry_of[first] == NO_SEQ, number, rows.retry_of[first] & mask)
    if len(np.unique(number)) < len(number):
        named = np.arange(len(number))
    rounds = np.unique(named, return_inverse=True)[1]
    return Dialogue(rows.time[first] - length, length, rounds, part_of, flow, rows.cause == Cause.REQUEST)


def summary(lengths: np.ndarray, pace: float = 1.0) -> Exchanges | None:
    if not len(lengths):
        return None
    p99 = np.quantile(lengths, 0.99, method="inverted_cdf")
    return Exchanges(round(pace * len(lengths)), float(lengths.mean()), float(p99))
