"""Joins a packet log's `tx`, `ack` and `timeout` rows into one record for each attempt, in bounded memory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from analyzer.support.jit import borrowing_kernel, frozen, inline
from analyzer.trace.joined import Attempts as Attempts
from analyzer.trace.rows import NEED_VALUE, NO_SEQ, Event, Rows, absent, concatenate, is_absent
from analyzer.trace.stretch import Stretch

BATCH_ATTEMPTS = 2**17
PATIENCE = 120.0
"""Seconds for which an attempt waits for its ACK or timeout row, unless `MOST_WAITING` are waiting."""
MOST_WAITING = 2**21
_AHEAD = 8
"""`next_ack` looks beyond a batch's end, by one part in so many of a batch."""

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
_RARE = ("retry_of", "cause", "server", "endpoint", "weight")
"""A plain packet log has none of these columns, and no attempt that stopped. It is spared their copies."""
_BLOCK = 1024
"""Rows that are joined at a time, so that their attempts are still in the processor's cache when answered."""


class _AttemptTable(NamedTuple):
    """The attempts that wait for their answers, as a hash table with chaining. The two arrays of links are
    those of `AttemptReader`."""

    waiting: Attempts
    newest: np.ndarray
    older: np.ndarray
    problems: np.ndarray
    plain: bool


class AttemptReader:
    """Iterates over batches of attempts. Their size does not depend on how the rows were stored.

    Attempts that failed or were cancelled carried nothing. Unless `keep_stopped`, they are left out, and
    counted in `failed`.
    """

    def __init__(self, batches: Iterable[Rows], keep_stopped: bool = False) -> None:
        self._batches = batches
        self._keep_stopped = keep_stopped
        self._problems = np.zeros(len(_PROBLEMS), np.int64)
        self._jumps: list[Rows] = []
        # Attempt number i waits in slot i % capacity. Attempts of one hash are chained, newest first.
        self._waiting = NO_ATTEMPTS
        self._older = self._newest = np.empty(0, np.int64)
        self._first = self._stop = self.failed = 0
        self._plain = True
        self._order = np.empty(_BLOCK, np.uint64)

    def __iter__(self) -> Iterator[Attempts]:
        joined = self._batches.joined() if isinstance(self._batches, Stretch) else None
        for attempts in self._joining() if joined is None else _in_batches(joined):
            if not (self._keep_stopped or is_absent("value", attempts.stopped)):
                kept = np.isnan(attempts.stopped)
                self.failed += len(kept) - int(np.count_nonzero(kept))
                attempts = attempts if kept.all() else Attempts(*(column[kept] for column in attempts))
            if len(attempts.sent):
                yield Attempts(*map(frozen, attempts))

    def _joining(self) -> Iterator[Attempts]:
        for rows in self._batches:
            only_version_1 = rows.event.min() >= int(Event.TX) and rows.event.max() <= int(Event.END)
            if not only_version_1 and (jumps := rows.are(NEED_VALUE)).any():
                self._jumps.append(rows.take(jumps))
            self._reserve(int(np.count_nonzero(rows.event == int(Event.TX))))
            stops = not only_version_1 and rows.are((Event.FAIL, Event.CANCEL)).any()
            if self._plain and (stops or not all(is_absent(name, getattr(rows, name)) for name in _RARE)):
                self._plain = False
                slots = np.arange(self._first, self._stop) % len(self._older)
                for name, blank in _blanks(1).items():
                    getattr(self._waiting, name)[slots] = blank
            table = _AttemptTable(self._waiting, self._newest, self._older, self._problems, self._plain)
            self._stop = _join(Rows(*map(frozen, rows)), table, self._first, self._stop, self._order)
            while self._batch_is_settled(rows.time[-1]):
                yield self._release(BATCH_ATTEMPTS)
        while self._first < self._stop:
            yield self._release(min(BATCH_ATTEMPTS, self._stop - self._first))

    def jumps(self) -> Rows:
        """Return the `rate`, `capacity`, `demand` and `node_capacity` rows read so far."""
        self._jumps = [concatenate(self._jumps)]
        return self._jumps[0]

    def skipped(self) -> Counter[str]:
        return +Counter(dict(zip(_PROBLEMS, self._problems.tolist(), strict=True)))

    def _batch_is_settled(self, now: float) -> bool:
        """Return whether the oldest batch can go: it is all answered, or has waited long enough."""
        waiting = self._stop - self._first
        if waiting < 2 * BATCH_ATTEMPTS:
            return False
        slots = self._slots(BATCH_ATTEMPTS)
        old = now - self._waiting.sent[slots][-1] > PATIENCE
        return bool(old or waiting > MOST_WAITING or not np.isnan(self._waiting.acked[slots]).any())

    def _slots(self, count: int) -> slice:
        """Return the slots of the first `count` waiting attempts. The capacity is whole batches, so they do
        not wrap."""
        slot = self._first % len(self._older)
        return slice(slot, slot + count)

    def _release(self, count: int) -> Attempts:
        """Take the first `count` attempts out of the table, and return them."""
        _look_ahead(
            self._waiting, self._first, min(self._stop, self._first + count + BATCH_ATTEMPTS // _AHEAD)
        )
        slots = self._slots(count)
        self._first += count
        blanks = _blanks(count) if self._plain else {}
        columns = self._waiting._asdict().items()
        return Attempts(
            **blanks, **{name: column[slots].copy() for name, column in columns if name not in blanks}
        )

    def _reserve(self, more: int) -> None:
        """Grow the table if it has no room for so many more attempts."""
        needed = max(self._stop - self._first + more, 4 * BATCH_ATTEMPTS)
        if needed <= len(self._older):
            return
        capacity = 1 << (needed - 1).bit_length()
        order = np.arange(self._first, self._stop) % max(len(self._older), 1)
        grown = Attempts(*(np.empty(capacity, column.dtype) for column in NO_ATTEMPTS))
        for new, old in zip(grown, self._waiting, strict=True):
            new[: len(order)] = old[order]
        self._waiting = grown
        self._first = 0
        self._stop = len(order)
        self._newest = np.full(capacity, -1)
        self._older = np.empty(capacity, np.int64)
        _rehash(grown, self._newest, self._older, self._stop)


def _blanks(count: int) -> dict[str, np.ndarray]:
    """Return the columns that a plain log leaves empty."""
    rare = {name: absent(name, count) for name in _RARE}
    return {**rare, "stopped": absent("value", count), "cancelled": np.zeros(count, bool)}


def _in_batches(parts: Iterator[Attempts]) -> Iterator[Attempts]:
    """Yield attempts that are joined already, in the same batches as joining would give."""
    held = NO_ATTEMPTS
    enough = BATCH_ATTEMPTS + BATCH_ATTEMPTS // _AHEAD
    for part in chain(parts, [None]):
        held = held if part is None else Attempts(*map(np.concatenate, zip(held, part, strict=True)))
        while len(held.sent) >= (1 if part is None else enough):
            later = np.fmin.accumulate(np.r_[held.acked[1:enough], np.inf][::-1])[::-1]
            yield Attempts(*(column[:BATCH_ATTEMPTS] for column in held._replace(next_ack=later.copy())))
            held = Attempts(*(column[BATCH_ATTEMPTS:] for column in held))


@inline
def _hash(node: int, seq: int) -> np.int64:
    """Return a hash that gives consecutive seqs neighbouring slots, which keeps the table in the cache."""
    mixed = (((seq >> 12) & 0x3FFFFFF) ^ ((seq >> 38) & 0x3FFFFFF)) * 0x9E3779B1 + np.int64(node) * 0x85EBCA6B
    return (seq & 0xFFF) + mixed + (mixed >> 20)


@borrowing_kernel
def _rehash(waiting: Attempts, newest: np.ndarray, older: np.ndarray, count: int) -> None:
    for number in range(count):
        bucket = _hash(waiting.node[number], waiting.seq[number]) & (len(older) - 1)
        older[number] = newest[bucket]
        newest[bucket] = number


@inline
def _find(table: _AttemptTable, first: int, bucket: np.uint64, node: int, seq: int, time: float) -> int:
    """Return the number of the newest attempt of that node and seq that was sent by then, or one below
    `first`."""
    waiting = table.waiting
    match = table.newest[bucket]
    while match >= first:
        slot = _slot(table, match)
        if waiting.seq[slot] == seq and waiting.node[slot] == node and waiting.sent[slot] <= time:
            break
        match = table.older[slot]
    return int(match)


@inline
def _slot(table: _AttemptTable, number: int | np.int64) -> np.uint64:
    return np.uint64(number & (len(table.older) - 1))  # An unsigned index spares the test for a negative one.


@inline
def _send(rows: Rows, row: np.uint64, table: _AttemptTable, first: int, stop: int) -> bool:
    """Make the row attempt number `stop`, unless it repeats another. Return whether it did."""
    waiting = table.waiting
    time = rows.time[row]
    node = rows.node[row]
    seq = rows.seq[row]
    bucket = _slot(table, _hash(node, seq))
    match = _find(table, first, bucket, node, seq, time)
    if match >= first:
        repeats = waiting.sent[_slot(table, match)] == time
        table.problems[_DUPLICATE_TX if repeats else _REUSED_SEQ] += 1
        if repeats:
            return False
    slot = _slot(table, stop)
    waiting.sent[slot] = time
    waiting.node[slot] = node
    waiting.seq[slot] = seq
    waiting.size[slot] = rows.size[row]
    waiting.acked[slot] = waiting.fired[slot] = waiting.timer[slot] = np.nan
    if not table.plain:
        waiting.retry_of[slot] = rows.retry_of[row]
        waiting.cause[slot] = rows.cause[row]
        waiting.server[slot] = rows.server[row]
        waiting.endpoint[slot] = rows.endpoint[row]
        waiting.weight[slot] = rows.weight[row]
        waiting.stopped[slot] = np.nan
        waiting.cancelled[slot] = False
    table.older[slot] = table.newest[bucket]
    table.newest[bucket] = stop
    return True


@inline
def _answer(rows: Rows, row: np.uint64, table: _AttemptTable, first: int) -> None:
    """Add an `ack`, `timeout`, `fail` or `cancel` row to its attempt, or count why that cannot be."""
    event = rows.event[row]
    time = rows.time[row]
    node = rows.node[row]
    seq = rows.seq[row]
    stops = (event == Event.FAIL) | (event == Event.CANCEL)
    if not (stops or Event.TX < event < Event.END):
        return
    if event == Event.RECOVER or seq == NO_SEQ:
        table.problems[_PERIOD_MARK] += 1
        return
    match = _find(table, first, _slot(table, _hash(node, seq)), node, seq, time)
    waiting = table.waiting
    slot = _slot(table, match)
    if match < first:
        orphan = _ORPHAN_FAIL if stops else _ORPHAN_TIMEOUT
        table.problems[_ORPHAN_ACK if event == Event.ACK else orphan] += 1
    elif stops:
        waiting.stopped[slot] = time
        waiting.cancelled[slot] = event == Event.CANCEL
        if np.isnan(waiting.fired[slot]):
            waiting.timer[slot] = rows.value[row]
    elif event == Event.ACK and np.isnan(waiting.acked[slot]):
        waiting.acked[slot] = time
    elif event == Event.TIMEOUT and np.isnan(waiting.fired[slot]):
        waiting.fired[slot] = time
        waiting.timer[slot] = time - waiting.sent[slot] if np.isnan(rows.value[row]) else rows.value[row]
    else:
        table.problems[_REPEATED_ANSWER] += 1


@borrowing_kernel
def _join(rows: Rows, table: _AttemptTable, first: int, stop: int, order: np.ndarray) -> int:
    """Add the rows to the table, and return the new `stop`.

    Attempts are added ahead of their answers, so that rows of equal time may come in any order.
    """
    count = len(rows.time)
    ahead = 0
    for start in range(0, count, _BLOCK):
        end = min(start + _BLOCK, count)
        while ahead < end or (ahead < count and rows.time[ahead] == rows.time[end - 1]):
            picked = 0
            block_end = min(ahead + _BLOCK, count)
            for row in range(
                ahead, block_end
            ):  # Rows are picked without a branch, which would be mispredicted.
                order[np.uint64(picked)] = row
                picked += rows.event[np.uint64(row)] == Event.TX
            for row in order[:picked]:
                stop += _send(rows, row, table, first, stop)
            ahead = block_end
        picked = 0
        for row in range(start, end):
            order[np.uint64(picked)] = row
            picked += rows.event[np.uint64(row)] != Event.TX
        for row in order[:picked]:
            _answer(rows, row, table, first)
    return stop


@borrowing_kernel
def _look_ahead(waiting: Attempts, first: int, stop: int) -> None:
    """Set `next_ack` of the attempts from `first` up to `stop`."""
    earliest = np.inf
    for number in range(stop - 1, first - 1, -1):
        slot = number & (len(waiting.sent) - 1)
        waiting.next_ack[slot] = earliest
        if waiting.acked[slot] < earliest:
            earliest = waiting.acked[slot]
