"""Matches answers to requests that wait for a server, as DNS's do, and finds when their timers fired."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from statistics import median

from analyzer.importers.capture.udp.attempts import Attempt, Matcher
from analyzer.importers.capture.udp.datagrams import Datagram, Ends, host_name
from analyzer.importers.capture.udp.description import Lookup, Message, Role
from analyzer.importers.capture.udp.new_ids import LONGEST_TIMER, link_new_ids
from analyzer.support.units import plural, show_duration
from analyzer.trace.metadata import Metadata

NO_ID = -1
"""Of a request that ICMP quotes too briefly."""
_AT_ONCE = 0.005
"""A query that is sent again within this time, as to another server, did not wait for a timer."""
_FANNED = "copies of a query that were sent at once"
_LAST_TIMEOUT = "A timeout shows only as a resend, so that of a last attempt is taken from the others."


@dataclass(slots=True)
class _Socket:
    """The attempts that one answer could be for: those with the same addresses, ports and id."""

    attempts: list[Attempt]
    answers: int = 0
    last: Datagram | None = None


class Lookups(Matcher):
    def __init__(self, protocol: Lookup) -> None:
        super().__init__()
        self._protocol = protocol
        self._sockets: dict[Ends, dict[int, _Socket]] = {}
        self._asked: dict[tuple[bytes, int, int], Attempt] = {}
        self._sighted: dict[tuple[int, int], Datagram] = {}
        self._replies = 0
        self._by_timing = 0
        self._guessed: set[Attempt] = set()
        """Those that timed out, of clients whose timer no resend shows."""

    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        self._replies += message.role is not Role.REQUEST
        if message.role is Role.REQUEST:
            self._on_query(time, datagram, message)
        elif message.role is Role.UNREACHABLE:
            self._on_unreachable(time, datagram.ends, message.id)
        elif socket := self._sockets.get(datagram.ends.back(), {}).get(message.id):
            self._on_answer(time, datagram, socket, failed=message.role is Role.ERROR)
        else:
            self.unasked += 1

    def _on_query(self, time: float, datagram: Datagram, query: Message) -> None:
        sockets = self._sockets.setdefault(datagram.ends, {})
        earlier = self._asked.get((datagram.ends.source, query.id, query.content))
        sighted = self._sighted.get((query.id, query.content))
        ended = earlier is not None and earlier.ended <= time
        if sighted and datagram.was_seen_as(sighted) and not (ended and datagram.place == sighted.place):
            self.duplicates += 1
            sockets.setdefault(query.id, _Socket([]))  # Behind NAT, its answer is a copy too.
            return
        self._sighted[query.id, query.content] = datagram
        if earlier and not ended and time - earlier.sent <= _AT_ONCE:
            self.skipped[_FANNED] += 1
            attempt = earlier
        else:
            attempt = Attempt(time, datagram.ends, query)
            if earlier and time - earlier.sent <= LONGEST_TIMER:
                if earlier.partial and ended and time - earlier.ended > _AT_ONCE:
                    earlier.ended = inf
                if not earlier.answered_by(time):
                    attempt.follow(earlier)
            self.attempts.append(attempt)
            self._asked[datagram.ends.source, query.id, query.content] = attempt
        socket = sockets.get(query.id)
        if socket and socket.attempts[-1:] == [attempt]:
            return
        if socket and socket.attempts and attempt.before and socket.attempts[-1].ended == inf:
            socket.attempts.append(attempt)
        else:
            sockets[query.id] = _Socket([attempt])

    def _on_answer(self, time: float, answer: Datagram, socket: _Socket, failed: bool) -> None:
        if not socket.attempts or (socket.last and answer.was_seen_as(socket.last, len(socket.attempts) > 1)):
            self.duplicates += 1
            return
        socket.last = answer
        socket.answers += 1
        attempt = socket.attempts[-1]
        if attempt.ended == inf or (attempt.failed and not failed):
            attempt.ended, attempt.failed, attempt.partial = time, failed, answer.fragmented and not failed
            attempt.ends = answer.ends.back()
        elif socket.answers <= len(socket.attempts):
            # The client took the first answer for its latest attempt. One more shows that it was a late one.
            late = socket.attempts[-socket.answers]
            late.ended, late.failed = attempt.ended, attempt.failed

    def _on_unreachable(self, time: float, quoted: Ends, quoted_id: int) -> None:
        for ends, bounced_query in ((quoted, True), (quoted.back(), False)):
            sockets = self._sockets.get(ends, {})
            # A socket's error ends all that waits on it, as when A and AAAA are asked side by side.
            latest_two = [number for number, _ in zip(reversed(sockets), range(2), strict=False)]
            for number in [*latest_two, quoted_id]:
                if number not in sockets or not sockets[number].attempts:
                    continue
                attempt = sockets[number].attempts[-1]
                if bounced_query and attempt.ended == inf and time - attempt.sent <= LONGEST_TIMER:
                    attempt.ended, attempt.failed = time, True
                elif not bounced_query and quoted_id in (number, NO_ID) and sockets[number].answers == 1:
                    attempt.unwanted |= attempt.ends.receiver == ends.receiver

    def finish(self, end: float) -> None:
        if self._protocol.new_ids:
            self._by_timing = link_new_ids(self.attempts)
        for attempt in self.attempts:
            attempt.rank = attempt.before.rank + 1 if attempt.before else 0
        timers = _Timers(self.attempts, self._protocol.usual_timer)
        for attempt in self.attempts:
            if attempt.after:
                attempt.fired = attempt.after.sent if attempt.ended > attempt.after.sent else inf
            elif attempt.ended == inf or (attempt.unwanted and attempt.ended > attempt.sent):
                timer, known = timers.guess(attempt)
                fired = min(attempt.sent + timer, attempt.ended)
                if fired <= end or attempt.unwanted:
                    attempt.fired = fired
                    if not known:
                        self._guessed.add(attempt)

    def _unknown_timers(self, attempts: Sequence[Attempt]) -> list[str]:
        return sorted({host_name(attempt.ends.source) for attempt in self._guessed.intersection(attempts)})

    def metadata(self, attempts: Sequence[Attempt]) -> Metadata:
        metadata: Metadata = {
            "traffic": "requests",
            "sized": False,
            "retries": "id",
            "blind_spots": [_LAST_TIMEOUT, *self._protocol.blind_spots],
        }
        if unknown := self._unknown_timers(attempts):
            metadata["unknown_timers"] = unknown
        return metadata

    def warnings(self, attempts: Sequence[Attempt]) -> Iterator[str]:
        if not self._replies:
            yield (
                f"The capture holds no {self._protocol.name} answer. If it saw only one direction, its "
                "timeouts are false."
            )
        if self._by_timing:
            yield (
                f"{plural(self._by_timing, 'resend')} had a new id, and could be told from a new lookup of "
                "the same name only by timing."
            )
        if unknown := self._unknown_timers(attempts):
            yield (
                f"{plural(len(unknown), 'client')} left a query unanswered but never resent one, so the "
                f"timer is not known. It is taken to be {show_duration(self._protocol.usual_timer)}, or just "
                "over the slowest answer; give it with --timeout."
            )


class _Timers:
    """How long each client waits, as its resends show."""

    def __init__(self, attempts: Sequence[Attempt], default: float) -> None:
        seen: dict[tuple[bytes, int | None], list[float]] = defaultdict(list)
        self._slowest: dict[bytes, float] = defaultdict(float)
        for attempt in attempts:
            client = attempt.ends.source
            if attempt.after and attempt.ended > attempt.after.sent:
                for rank in (attempt.rank, None):
                    seen[client, rank].append(attempt.after.sent - attempt.sent)
            elif attempt.ended < inf and not attempt.unwanted:
                self._slowest[client] = max(self._slowest[client], attempt.ended - attempt.sent)
        self._usual = {key: median(lengths) for key, lengths in seen.items()}
        self._default = default

    def guess(self, last: Attempt) -> tuple[float, bool]:
        """The timer of an attempt that no resend follows, and whether its client's resends show it."""
        client, before = last.ends.source, last.before
        if before and before.ended > last.sent and (client, last.rank) not in self._usual:
            return last.sent - before.sent, True
        if timer := self._usual.get((client, last.rank)) or self._usual.get((client, None)):
            return timer, True
        return max(self._default, 1.01 * self._slowest[client]), False
