"""Joins a packet log's `tx`, `ack` and `timeout` rows into one record an attempt, in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from analyzer.support.jit import borrowing_kernel, frozen, inline
from analyzer.trace.joined import Attempts as Attempts
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate
from analyzer.trace.stretch import Stretch

BATCH_ATTEMPTS = 2**17
PATIENCE = 120.0
"""Seconds for which an attempt waits for its ACK or timeout row, unless `MOST_WAITING` are waiting."""
MOST_WAITING = 2**21
_AHEAD = 8
"""`next_ack` looks one in so many of a batch beyond its end."""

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
        joined = self._batches.joined() if isinstance(self._batches, Stretch) else None
        for attempts in self._joining() if joined is None else _in_batches(joined):
            kept = np.isnan(attempts.stopped) | self._keep_stopped
            self.failed += (failed := len(kept) - int(np.count_nonzero(kept)))
            if failed < len(kept):
                yield Attempts(*(frozen(one[kept] if failed else one) for one in attempts))

    def _joining(self) -> Iterator[Attempts]:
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
                yield self._release(BATCH_ATTEMPTS)
        while self._first < self._stop:
            yield self._release(min(BATCH_ATTEMPTS, self._stop - self._first))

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

    def _release(self, count: int) -> Attempts:
        _look_ahead(
            self._waiting, self._first, min(self._stop, self._first + count + BATCH_ATTEMPTS // _AHEAD)
        )
        slots = self._slots(count)
        self._first += count
        return Attempts(*(one[slots].copy() for one in self._waiting))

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


def _in_batches(parts: Iterator[Attempts]) -> Iterator[Attempts]:
    """The same batches as joining would give."""
    held, enough = NO_ATTEMPTS, BATCH_ATTEMPTS + BATCH_ATTEMPTS // _AHEAD
    for part in chain(parts, [None]):
        held = held if part is None else Attempts(*map(np.concatenate, zip(held, part, strict=True)))
        while len(held.sent) >= (1 if part is None else enough):
            later = np.fmin.accumulate(np.r_[held.acked[1:enough], np.inf][::-1])[::-1]
            yield Attempts(*(one[:BATCH_ATTEMPTS] for one in held._replace(next_ack=later.copy())))
            held = Attempts(*(one[BATCH_ATTEMPTS:] for one in held))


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
