"""One pass over a log of requests, in bounded memory: its totals, and the stretch that is modelled."""

from collections import Counter, deque
from collections.abc import Iterator

import numpy as np

from analyzer.common.messages import MessageTally
from analyzer.common.tally import Tally
from analyzer.requests.calls.chains import Chains
from analyzer.requests.calls.log import Ending, Log
from analyzer.requests.calls.totals import Totals
from analyzer.support.errors import InputError
from analyzer.support.jit import frozen
from analyzer.support.threads import prefetch
from analyzer.trace.attempts import AttemptReader, Attempts
from analyzer.trace.rows import Event, Rows
from analyzer.trace.stretch import Stretch

MOST_SERVERS = 64
WHOLE_ATTEMPTS = 150_000
"""A log of more attempts is modelled from one stretch of it."""
_STRETCH_ATTEMPTS, _STRETCH_LATENCIES = 30_000, 40
"""That stretch has so many attempts, or more if it needs them to last so many times the longest latency."""
_FAILURE = -1.0
_OVERDUE = 1.05
"""An answer is late if it took this many times the stated timeout. Clients notice theirs a little late."""


class Reading:
    def __init__(self, stretch: Stretch, stated: np.ndarray) -> None:
        """`stated` is each client's timeout, or NaN."""
        trace = stretch.trace
        self.stretch, self.totals, self.messages = stretch, Totals(len(trace.nodes)), MessageTally(trace)
        self.overdue = 0
        self._stated, self._skipped = stated, Counter[str]()
        self._tally: Tally | None = None
        reader, chains = AttemptReader(map(self._for_the_join, stretch)), Chains()
        recent: deque[tuple[int, Log]] = deque(maxlen=3)
        kept: list[tuple[int, Log]] = []
        worst, seen = (-1.0, 0.0), 0
        for attempts in prefetch(iter(reader)):
            for batch in self._batch(attempts, chains):
                recent.append((seen, batch))
                seen += batch.count
                middle = recent[max(len(recent) - 2, 0)][1]
                trouble = float(np.count_nonzero(middle.ending)), float(middle.latency.max())
                if trouble > worst or len(recent) == len(kept) + 1:
                    kept, worst = list(recent), max(trouble, worst)
        if not kept:
            raise InputError(trace.name, "no attempt that has an end lies in the stretch that is analysed")
        self.totals.add_unanswered(*chains.give_up())
        self.tally = self._tally or Tally(len(trace.nodes), stretch.start)
        self.unmatched_share = reader.skipped().total() / stretch.rows
        self._skipped["retries whose earlier attempt is missing (kept as requests)"] = chains.orphans
        self.skipped = reader.skipped() + self._skipped
        log = Log(*map(np.concatenate, zip(*(batch for _, batch in kept), strict=True)))
        log = log._replace(previous=log.previous - kept[0][0])
        self.whole = seen == log.count <= WHOLE_ATTEMPTS
        log = log if self.whole else _worst_stretch(log)
        self.log_start = float(log.start[0])
        self.log = log.since(self.log_start)

    def _for_the_join(self, rows: Rows) -> Rows:
        """The join carries a row's `cause` and a timer's length along, so they stand in for its server and
        for the mark of a failure."""
        server = (
            rows.server if len(self.stretch.trace.servers) <= MOST_SERVERS else np.full(len(rows.time), -1)
        )
        rows = rows._replace(cause=server.astype(np.int8))
        if not (failed := rows.event == int(Event.FAIL)).any():
            return rows
        event = np.where(failed, np.int8(Event.TIMEOUT), rows.event)
        return rows._replace(event=event, value=np.where(failed, _FAILURE, rows.value))

    def _batch(self, attempts: Attempts, chains: Chains) -> Iterator[Log]:
        attempts = self._with_stated_timeouts(attempts)
        failed, unanswered = attempts.timer == _FAILURE, ~np.isnan(attempts.fired)
        carried = _where(attempts._replace(cause=frozen(np.zeros_like(attempts.cause))), ~failed)
        if len(carried.sent):
            self._tally = self._tally or Tally(len(self._stated), self.stretch.start)
            self._tally.add(carried)
            self.messages.add(carried)
        ended = unanswered | ~np.isnan(attempts.acked)
        self._skipped["attempts with no end, among the requests"] += len(ended) - int(np.count_nonzero(ended))
        if not ended.any():
            return
        ending = (unanswered.view(np.int8) + failed.view(np.int8))[slice(None) if ended.all() else ended]
        one = _where(attempts, ended)
        end = np.where(ending == int(Ending.ANSWERED), one.acked, one.fired)
        batch = Log(one.sent, end, ending, one.acked, one.node, one.cause, *chains.link(one, end, ending))
        self.totals.add(batch)
        self.totals.add_unanswered(*chains.give_up(float(one.sent[-1])))
        yield batch

    def _with_stated_timeouts(self, attempts: Attempts) -> Attempts:
        if np.isnan(self._stated).all():
            return attempts
        timer = self._stated[attempts.node]
        late = np.isnan(attempts.fired) & (attempts.acked - attempts.sent > _OVERDUE * timer)
        self.overdue += int(np.count_nonzero(late))
        return attempts._replace(
            fired=frozen(np.where(late, attempts.sent + timer, attempts.fired)),
            timer=frozen(np.where(late, timer, attempts.timer)),
        )


def _where(attempts: Attempts, which: np.ndarray) -> Attempts:
    return attempts if which.all() else Attempts(*(frozen(column[which]) for column in attempts))


def _worst_stretch(log: Log) -> Log:
    """It puts the worst moment a third of the way in, so that a storm has time to show."""
    rate = log.count / max(log.start[-1] - log.start[0], 1e-9)
    size = int(min(max(_STRETCH_ATTEMPTS, _STRETCH_LATENCIES * log.latency.max() * rate), log.count))
    step = max(size // 16, 1)
    trouble = np.add.reduceat(
        log.ending > 0 if log.ending.any() else log.latency, np.arange(0, log.count, step), dtype=float
    )
    first = min(max(int(trouble.argmax()) * step - size // 3, 0), log.count - size)
    return log.take(slice(first, first + size))
