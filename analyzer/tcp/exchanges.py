"""What other timers do to exchanges, and through them to the clients that wait for an answer."""

from typing import NamedTuple

import numpy as np

from analyzer.results.exchanges import Exchanges
from analyzer.tcp.lookup import latest_before, pick
from analyzer.trace.causes import Cause
from analyzer.trace.rows import FLOW_SHIFT, NO_SEQ, Rows

_FEWEST_TO_LOOP = 5
"""A connection with fewer exchanges is taken to have a set amount to ask."""
_TIME_BINS = 20
"""The noise in demand is measured over so many stretches of the trace."""
_ROUNDING = 1e-6
"""Seconds. Lengths are stored apart from the times, so sums of them are not exact."""
_MOST_SPEEDUP = 1000
"""It bounds the rate of a client whose exchanges would take no time at all."""
_SIGNIFICANT = 3
"""Standard errors by which a client must pause less after a slow exchange, to be taken to keep to a clock."""


class ExchangeTable(NamedTuple):
    """An *exchange* is a request and its response. A *side* is one flow's half of an exchange. A *round* is
    the exchanges that a client waits for together."""

    # For each exchange.
    start: np.ndarray
    length: np.ndarray
    round: np.ndarray
    # For each side.
    exchange: np.ndarray
    flow: np.ndarray
    is_request: np.ndarray

    @property
    def round_count(self) -> int:
        return int(self.round.max(initial=-1)) + 1

    @property
    def has_rounds(self) -> bool:
        """Whether any round has several exchanges."""
        return self.round_count < len(self.round)

    @property
    def round_of_side(self) -> np.ndarray:
        return np.asarray(self.round[self.exchange])

    @property
    def end(self) -> np.ndarray:
        return np.asarray(self.start + self.length)

    def latest_side(self, flow: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the side that each flow had begun last by each time, or `MISSING`."""
        return latest_before(self.flow, self.start[self.exchange] - _ROUNDING, flow, time)

    def has_ended(self, side: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return whether each side's exchange was over by each time."""
        return np.asarray(time > pick(self.end[self.exchange], side, np.inf) + _ROUNDING)

    def round_lengths(self, lengths: np.ndarray) -> np.ndarray:
        """Return how long each round lasts if the exchanges have these lengths: until its slowest ends."""
        start = np.full(self.round_count, np.inf)
        end = np.full(self.round_count, -np.inf)
        np.minimum.at(start, self.round, self.start)
        np.maximum.at(end, self.round, self.start + lengths)
        return end - start

    def round_delays(self, lengths: np.ndarray) -> np.ndarray:
        """Return by how much each round would last longer if the exchanges had these lengths."""
        return np.asarray(self.round_lengths(lengths) - self.round_lengths(self.length))

    def closed_loop(self, flows: int) -> np.ndarray:
        """Return which flows belong to a connection on which a client asks again and again."""
        return np.asarray(np.bincount(self.flow, minlength=flows) >= _FEWEST_TO_LOOP)

    def active_time(self, flows: int) -> np.ndarray:
        """Return the seconds from each closed loop's first request to its last response, and 0 for others."""
        first = np.full(flows, np.inf)
        last = np.full(flows, -np.inf)
        np.minimum.at(first, self.flow, self.start[self.exchange])
        np.maximum.at(last, self.flow, self.end[self.exchange])
        return np.where(self.closed_loop(flows), last - first, 0.0)

    def rate_factor(self, lengths: np.ndarray, flows: int, closed_loop_share: float) -> np.ndarray:
        """Return the factor on each flow's exchanges a second, if they had these lengths."""
        delay = np.bincount(self.flow, self.round_delays(lengths)[self.round_of_side], flows)
        before = self.active_time(flows)
        after = np.maximum(before + closed_loop_share * delay, before / _MOST_SPEEDUP)
        return np.divide(before, after, out=np.ones(flows), where=before > 0)

    def demand_noise(self) -> float:
        """Return the share by which two runs differ in their number of exchanges: one standard deviation.

        It comes from the steps between neighbouring stretches of time, which a trend hardly moves.
        """
        if len(self.start) < _TIME_BINS * _FEWEST_TO_LOOP:
            return 0.0
        counts = np.histogram(self.start, _TIME_BINS)[0]
        return float(np.sqrt(np.mean(np.diff(counts) ** 2) / _TIME_BINS) / counts.mean())

    def closed_loop_share(self, slow: np.ndarray) -> float:
        """Return how much of the delay of these `slow` exchanges passed on to the next request.

        It is 1 for a client that waits for its answer. One that keeps to a clock pauses less afterwards.
        """
        order = np.lexsort((self.start[self.exchange], self.flow))
        same_flow = np.diff(self.flow[order]) == 0
        earlier = self.exchange[order][:-1][same_flow]
        later = self.exchange[order][1:][same_flow]
        rounds = self.round[earlier]
        length = self.round_lengths(self.length)[rounds]
        pause = self.start[later] - self.start[earlier] - length
        delayed = np.isin(rounds, self.round[slow])
        if min(delayed.sum(), (~delayed).sum()) < _FEWEST_TO_LOOP:
            return 1.0
        usual_pause = pause[~delayed].mean()
        made_up = usual_pause - pause[delayed].mean()
        error = pause.std() * sum(1 / len(np.unique(rounds[group])) for group in (delayed, ~delayed)) ** 0.5
        could_make_up = min(length[delayed].mean() - length[~delayed].mean(), usual_pause)
        if could_make_up > 0 and made_up > _SIGNIFICANT * error:
            return float(np.clip(1 - made_up / could_make_up, 0, 1))
        return 1.0


def read_exchanges(sides: Rows, flow: np.ndarray) -> ExchangeTable:
    """Return the table of these `wait` rows of requests and responses, given the flow of each."""
    number_bits = (1 << FLOW_SHIFT) - 1
    # Merged captures number their exchanges alike, so the time is part of the key.
    keys = np.rec.fromarrays([sides.seq & number_bits, sides.time])
    _, first_side, exchange = np.unique(keys, return_index=True, return_inverse=True)
    rows = sides.take(first_side)
    number = rows.seq & number_bits
    round_name = np.where(rows.retry_of == NO_SEQ, number, rows.retry_of & number_bits)
    if len(np.unique(number)) < len(
        number
    ):  # In merged captures, a number does not say which round is meant.
        round_name = np.arange(len(number))
    return ExchangeTable(
        start=rows.time - rows.value,
        length=rows.value,
        round=np.unique(round_name, return_inverse=True)[1],
        exchange=exchange,
        flow=flow,
        is_request=sides.cause == Cause.REQUEST,
    )


def latency_summary(lengths: np.ndarray, rate_factor: float = 1.0) -> Exchanges | None:
    """Return the count, mean and 99th percentile of exchanges or rounds, or None if there are none."""
    if not len(lengths):
        return None
    p99 = np.quantile(lengths, 0.99, method="inverted_cdf")
    return Exchanges(count=round(rate_factor * len(lengths)), mean=float(lengths.mean()), p99=float(p99))
