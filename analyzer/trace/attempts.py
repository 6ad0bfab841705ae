"""Joins a packet log's `tx`, `ack` and `timeout` rows into one record an attempt, in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from analyzer.support.jit import borrowing_kernel, frozen, inline
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate

BATCH_ATTEMPTS = 2**17
PATIENCE = 120.0
"""Seconds for which an attempt waits for its ACK or timeout row, unless `MOST_WAITING` are waiting."""
MOST_WAITING = 2**21

_PROBLEMS = (
    "tx rows that repeat another exactly",
    "tx rows that reuse a seq (kept)",
    "ack rows with no earlier tx",
    "timeout rows with no earlier tx",
    "repeated ack or timeout rows",
    "timeout and recover rows without a seq",
    "fail rows with no earlier tx",
)
_DUPLICATE_TX, _REUSED_SEQ, _ORPHAN_ACK, _ORPHAN_TIMEOUT, _REPEATED_ANSWER, _PERIOD_MARK, _ORPHAN_FAIL = (
    range(len(_PROBLEMS))
)


class Attempts(NamedTuple):
    """Attempts of all nodes in the order they were sent, as read-only columns. NaN is "never"."""

    sent: np.ndarray
    node: np.ndarray
    seq: np.ndarray
    size: np.ndarray
    retry_of: np.ndarray
    cause: np.ndarray
    acked: np.ndarray
    fired: np.ndarray
    """The time of the attempt's timeout row."""
    timer: np.ndarray
    """The timer's length: that row's value, or else `fired - sent`."""
    next_ack: np.ndarray
    """The earliest ACK of any later attempt, of any node; infinite if none is known. In one
    first-come-first-served queue, an attempt that was not lost has been served by then."""
    server: np.ndarray
    """Negative if the trace does not say, as is `endpoint`."""
    endpoint: np.ndarray
    weight: np.ndarray
    """How many attempts of the whole traffic it stands for."""
    stopped: np.ndarray
    """The time of its fail or cancel row."""
    cancelled: np.ndarray
    """Whether that row was a cancel."""


_TYPES = "f8 i4 i8 f8 i8 i1 f8 f8 f8 f8 i4 i4 f8 f8 ?"
NO_ATTEMPTS = Attempts(*(frozen(np.empty(0, code)) for code in _TYPES.split()))


class AttemptReader:
    """Iterates over batches of attempts. Their size does not depend on how the rows were stored.

    Attempts that failed or were cancelled carried nothing. Unless `keep_stopped`, they are left out, and
    counted in `failed`.
    """

    def __init__(self, batches: Iterable[Rows], keep_stopped: bool = False) -> None:
        self._batches, self._keep_stopped = batches, keep_stopped
        self._problems = np.zeros(len(_PROBLEMS), np.int64)
        self._jumps: list[Rows] = []
        # Attempt number i waits in slot i % capacity. Attempts of one hash are chained, newest first.
        self._waiting = NO_ATTEMPTS
        self._older = self._newest = np.empty(0, np.int64)
        self._first = self._stop = self.failed = 0

    def __iter__(self) -> Iterator[Attempts]:
        for rows in self._batches:
            jumps = (rows.event <= int(Event.RATE)) | rows.are((Event.DEMAND, Event.NODE_CAPACITY))
            if jumps.any():
                self._jumps.append(rows.take(jumps))
            self._reserve(int(np.count_nonzero(rows.event == int(Event.TX))))
            rows = Rows(*map(frozen, rows))
            self._stop = _join(
                rows, self._waiting, self._newest, self._older, self._first, self._stop, self._problems
            )
            while self._batch_is_settled(rows.time[-1]):
                yield from self._release(BATCH_ATTEMPTS)
        while self._first < self._stop:
            yield from self._release(min(BATCH_ATTEMPTS, self._stop - self._first))

    def jumps(self) -> Rows:
        """The `rate`, `capacity`, `demand` and `node_capacity` rows read so far."""
        self._jumps = [concatenate(self._jumps)]
        return self._jumps[0]

    def skipped(self) -> Counter[str]:
        return +Counter(dict(zip(_PROBLEMS, self._problems.tolist(), strict=True)))

    def _batch_is_settled(self, now: float) -> bool:
        waiting = self._stop - self._first
        if waiting < 2 * BATCH_ATTEMPTS:
            return False
        slots = self._slots(BATCH_ATTEMPTS)
        old = now - self._waiting.sent[slots][-1] > PATIENCE
        return bool(old or waiting > MOST_WAITING or not np.isnan(self._waiting.acked[slots]).any())

    def _slots(self, count: int) -> slice:
        """The first `count` waiting attempts. The capacity is a multiple of a batch, so they do not wrap."""
        slot = self._first % len(self._older)
        return slice(slot, slot + count)

    def _release(self, count: int) -> Iterator[Attempts]:
        _look_ahead(self._waiting, self._first, min(self._stop, self._first + count + BATCH_ATTEMPTS // 8))
        slots = self._slots(count)
        self._first += count
        kept = np.isnan(self._waiting.stopped[slots]) | self._keep_stopped
        self.failed += (failed := count - int(np.count_nonzero(kept)))
        if failed < count:
            yield Attempts(
                *(frozen(one[slots][kept] if failed else one[slots].copy()) for one in self._waiting)
            )

    def _reserve(self, more: int) -> None:
        needed = max(self._stop - self._first + more, 4 * BATCH_ATTEMPTS)
        if needed <= len(self._older):
            return
        capacity = 1 << (needed - 1).bit_length()
        order = np.arange(self._first, self._stop) % max(len(self._older), 1)
        grown = Attempts(*(np.empty(capacity, column.dtype) for column in NO_ATTEMPTS))
        for new, old in zip(grown, self._waiting, strict=True):
            new[: len(order)] = old[order]
        self._waiting, self._first, self._stop = grown, 0, len(order)
        self._newest, self._older = np.full(capacity, -1), np.empty(capacity, np.int64)
        _rehash(grown, self._newest, self._older, self._stop)


@inline
def _hash(node: int, seq: int, mask: int) -> np.int64:
    """Consecutive seqs get neighbouring slots, which keeps the table in the processor's cache."""
    mixed = (((seq >> 12) & 0x3FFFFFF) ^ ((seq >> 38) & 0x3FFFFFF)) * 0x9E3779B1 + np.int64(node) * 0x85EBCA6B
    return ((seq & 0xFFF) + mixed + (mixed >> 20)) & mask


@borrowing_kernel
def _rehash(waiting: Attempts, newest: np.ndarray, older: np.ndarray, count: int) -> None:
    for number in range(count):
        bucket = _hash(waiting.node[number], waiting.seq[number], len(older) - 1)
        older[number], newest[bucket] = newest[bucket], number


@borrowing_kernel
def _join(
    rows: Rows,
    waiting: Attempts,
    newest: np.ndarray,
    older: np.ndarray,
    first: int,
    stop: int,
    problems: np.ndarray,
) -> int:
    """Add the rows' attempts, then their answers, so that rows of equal time may come in any order."""
    mask = len(older) - 1
    for answers in (False, True):
        for row in range(len(rows.time)):
            event, time, node, seq = rows.event[row], rows.time[row], rows.node[row], rows.seq[row]
            stops = (event == Event.FAIL) | (event == Event.CANCEL)
            if (event != Event.TX) != answers or not (stops or Event.TX <= event < Event.END):
                continue
            if event == Event.RECOVER or seq == NO_SEQ:
                problems[_PERIOD_MARK] += 1
                continue
            bucket = _hash(node, seq, mask)
            match = newest[bucket]
            while match >= first:
                slot = match & mask
                if waiting.seq[slot] == seq and waiting.node[slot] == node and waiting.sent[slot] <= time:
                    break
                match = older[slot]
            slot = match & mask
            if event == Event.TX:
                if match >= first and waiting.sent[slot] == time:
                    problems[_DUPLICATE_TX] += 1
                    continue
                problems[_REUSED_SEQ] += match >= first
                slot = stop & mask
                waiting.sent[slot], waiting.node[slot], waiting.seq[slot] = time, node, seq
                waiting.size[slot], waiting.retry_of[slot] = rows.size[row], rows.retry_of[row]
                waiting.cause[slot], waiting.server[slot] = rows.cause[row], rows.server[row]
                waiting.endpoint[slot], waiting.weight[slot] = rows.endpoint[row], rows.weight[row]
                waiting.stopped[slot], waiting.cancelled[slot] = np.nan, False
                waiting.acked[slot] = waiting.fired[slot] = waiting.timer[slot] = np.nan
                older[slot], newest[bucket] = newest[bucket], stop
                stop += 1
            elif match < first:
                orphan = _ORPHAN_FAIL if stops else _ORPHAN_TIMEOUT
                problems[_ORPHAN_ACK if event == Event.ACK else orphan] += 1
            elif stops:
                waiting.stopped[slot], waiting.cancelled[slot] = time, event == Event.CANCEL
            elif event == Event.ACK and np.isnan(waiting.acked[slot]):
                waiting.acked[slot] = time
            elif event == Event.TIMEOUT and np.isnan(waiting.fired[slot]):
                waiting.fired[slot] = time
                waiting.timer[slot] = (
                    time - waiting.sent[slot] if np.isnan(rows.value[row]) else rows.value[row]
                )
            else:
                problems[_REPEATED_ANSWER] += 1
    return stop


@borrowing_kernel
def _look_ahead(waiting: Attempts, first: int, stop: int) -> None:
    earliest = np.inf
    for number in range(stop - 1, first - 1, -1):
        slot = number & (len(waiting.sent) - 1)
        waiting.next_ack[slot] = earliest
        if waiting.acked[slot] < earliest:
            earliest = waiting.acked[slot]
