"""Matches answers to requests that wait for a server, as DNS's do, and finds when their timers fired."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import inf
from statistics import median

from analyzer.importers.capture.udp.attempts import Matcher, UdpAttempt
from analyzer.importers.capture.udp.datagrams import Datagram, Ends, host_name
from analyzer.importers.capture.udp.description import LookupProtocol, Message, Role
from analyzer.importers.capture.udp.new_ids import LONGEST_TIMER, link_new_ids
from analyzer.support.units import plural, show_duration
from analyzer.trace.metadata import Metadata

NO_ID = -1
"""Stands for the id of a request that ICMP quotes too briefly."""
_AT_ONCE = 0.005
"""A query that is sent again within this time, as to another server, did not wait for a timer."""
_SENT_AT_ONCE = "copies of a query that were sent at once"
_JUST_OVER = 1.01
"""A timer that no resend shows is at least this multiple of its client's slowest answer."""
_LAST_TIMEOUT = "A timeout shows only as a resend, so that of a last attempt is taken from the others."


@dataclass(slots=True)
class _PendingQuery:
    """The attempts that one answer could be for: those with the same addresses, ports and id."""

    attempts: list[UdpAttempt]
    answers: int = 0
    last_answer: Datagram | None = None


class LookupMatcher(Matcher):
    def __init__(self, protocol: LookupProtocol) -> None:
        super().__init__()
        self._protocol = protocol
        self._pending: dict[Ends, dict[int, _PendingQuery]] = {}
        self._latest_attempts: dict[tuple[bytes, int, int], UdpAttempt] = {}
        self._sightings: dict[tuple[int, int], Datagram] = {}
        self._replies = 0
        self._linked_by_timing = 0
        self._with_guessed_timer: set[UdpAttempt] = set()
        """The attempts that timed out, of clients whose timer no resend shows."""

    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        self._replies += message.role is not Role.REQUEST
        if message.role is Role.REQUEST:
            self._on_query(time, datagram, message)
        elif message.role is Role.UNREACHABLE:
            self._on_unreachable(time, datagram.ends, message.id)
        elif pending := self._pending.get(datagram.ends.reversed(), {}).get(message.id):
            self._on_answer(time, datagram, pending, failed=message.role is Role.ERROR)
        else:
            self.unmatched_answers += 1

    def _on_query(self, time: float, datagram: Datagram, query: Message) -> None:
        by_id = self._pending.setdefault(datagram.ends, {})
        earlier = self._latest_attempts.get((datagram.ends.source, query.id, query.content))
        sighted = self._sightings.get((query.id, query.content))
        ended = earlier is not None and earlier.ended <= time
        asked_anew = sighted and ended and datagram.vantage == sighted.vantage
        if sighted and datagram.is_sighting_of(sighted) and not asked_anew:
            self.duplicates += 1
            by_id.setdefault(query.id, _PendingQuery([]))  # Behind NAT, its answer is a copy too.
            return
        self._sightings[query.id, query.content] = datagram
        if earlier and not ended and time - earlier.sent <= _AT_ONCE:
            self.skipped[_SENT_AT_ONCE] += 1
            attempt = earlier
        else:
            attempt = UdpAttempt(time, datagram.ends, query)
            if earlier and time - earlier.sent <= LONGEST_TIMER:
                if earlier.answer_fragmented and ended and time - earlier.ended > _AT_ONCE:
                    earlier.ended = inf  # The rest of that answer never came.
                if not earlier.answered_by(time):
                    attempt.follow(earlier)
            self.attempts.append(attempt)
            self._latest_attempts[datagram.ends.source, query.id, query.content] = attempt
        pending = by_id.get(query.id)
        if pending and pending.attempts[-1:] == [attempt]:
            return
        if pending and pending.attempts and attempt.previous and pending.attempts[-1].ended == inf:
            pending.attempts.append(attempt)
        else:
            by_id[query.id] = _PendingQuery([attempt])

    def _on_answer(self, time: float, answer: Datagram, pending: _PendingQuery, failed: bool) -> None:
        last = pending.last_answer
        if not pending.attempts or (
            last and answer.is_sighting_of(last, may_repeat=len(pending.attempts) > 1)
        ):
            self.duplicates += 1
            return
        pending.last_answer = answer
        pending.answers += 1
        attempt = pending.attempts[-1]
        if attempt.ended == inf or (attempt.failed and not failed):
            attempt.ended = time
            attempt.failed = failed
            attempt.answer_fragmented = answer.fragmented and not failed
            attempt.ends = answer.ends.reversed()
        elif pending.answers <= len(pending.attempts):
            # The client took the first answer for its latest attempt. One more shows that it was a late one.
            late = pending.attempts[-pending.answers]
            late.ended = attempt.ended
            late.failed = attempt.failed

    def _on_unreachable(self, time: float, quoted: Ends, quoted_id: int) -> None:
        """ICMP quotes either a query that no server took, or an answer that its client no longer awaited."""
        for ends, is_query in ((quoted, True), (quoted.reversed(), False)):
            by_id = self._pending.get(ends, {})
            # A socket's error ends all that waits on it, as when A and AAAA are asked side by side.
            latest_two = islice(reversed(by_id), 2)
            for number in [*latest_two, quoted_id]:
                if number not in by_id or not by_id[number].attempts:
                    continue
                attempt = by_id[number].attempts[-1]
                if is_query and attempt.ended == inf and time - attempt.sent <= LONGEST_TIMER:
                    attempt.ended = time
                    attempt.failed = True
                elif not is_query and quoted_id in (number, NO_ID) and by_id[number].answers == 1:
                    attempt.answer_refused |= attempt.ends.receiver == ends.receiver

    def finish(self, end: float) -> None:
        if self._protocol.new_ids:
            self._linked_by_timing = link_new_ids(self.attempts)
        for attempt in self.attempts:
            attempt.rank = attempt.previous.rank + 1 if attempt.previous else 0
        timers = _ClientTimers(self.attempts, self._protocol.usual_timer)
        for attempt in self.attempts:
            if attempt.next:
                attempt.fired = attempt.next.sent if attempt.ended > attempt.next.sent else inf
            elif attempt.ended == inf or (attempt.answer_refused and attempt.ended > attempt.sent):
                timer, known = timers.guess(attempt)
                fired = min(attempt.sent + timer, attempt.ended)
                if fired <= end or attempt.answer_refused:
                    attempt.fired = fired
                    if not known:
                        self._with_guessed_timer.add(attempt)

    def _unknown_timers(self, attempts: Sequence[UdpAttempt]) -> list[str]:
        """Return the clients whose timer had to be guessed."""
        return sorted(
            {host_name(attempt.ends.source) for attempt in self._with_guessed_timer.intersection(attempts)}
        )

    def metadata(self, attempts: Sequence[UdpAttempt]) -> Metadata:
        metadata: Metadata = {
            "traffic": "requests",
            "sized": False,
            "retries": "id",
            "blind_spots": [_LAST_TIMEOUT, *self._protocol.blind_spots],
        }
        if unknown := self._unknown_timers(attempts):
            metadata["unknown_timers"] = unknown
        return metadata

    def warnings(self, attempts: Sequence[UdpAttempt]) -> Iterator[str]:
        if not self._replies:
            yield (
                f"The capture holds no {self._protocol.name} answer. If it saw only one direction, its "
                "timeouts are false."
            )
        if self._linked_by_timing:
            yield (
                f"{plural(self._linked_by_timing, 'resend')} had a new id, and could be told from a new "
                "lookup of the same name only by timing."
            )
        if unknown := self._unknown_timers(attempts):
            yield (
                f"{plural(len(unknown), 'client')} left a query unanswered but never resent one, so the "
                f"timer is not known. It is taken to be {show_duration(self._protocol.usual_timer)}, or just "
                "over the slowest answer; give it with --timeout."
            )


class _ClientTimers:
    """How long each client waits, as its resends show."""

    def __init__(self, attempts: Sequence[UdpAttempt], default: float) -> None:
        # The timers by client and rank. The rank None has them all.
        seen: dict[tuple[bytes, int | None], list[float]] = defaultdict(list)
        self._slowest: dict[bytes, float] = defaultdict(float)
        for attempt in attempts:
            client = attempt.ends.source
            if attempt.next and attempt.ended > attempt.next.sent:
                for rank in (attempt.rank, None):
                    seen[client, rank].append(attempt.next.sent - attempt.sent)
            elif attempt.ended < inf and not attempt.answer_refused:
                self._slowest[client] = max(self._slowest[client], attempt.ended - attempt.sent)
        self._usual = {key: median(lengths) for key, lengths in seen.items()}
        self._default = default

    def guess(self, last: UdpAttempt) -> tuple[float, bool]:
        """Return the timer of an attempt that no resend follows, and whether its client's resends show it."""
        client = last.ends.source
        before = last.previous
        if before and before.ended > last.sent and (client, last.rank) not in self._usual:
            return last.sent - before.sent, True
        if timer := self._usual.get((client, last.rank)) or self._usual.get((client, None)):
            return timer, True
        return max(self._default, _JUST_OVER * self._slowest[client]), False
