"""Matches answers to queries, and links the resends that keep their query's id."""

from collections import Counter
from dataclasses import dataclass
from math import inf

from analyzer.importers.capture.dns.messages import Message, Says

LONGEST_TIMER = 31.0
"""glibc waits for at most 30 s, and other resolvers for less."""
AT_ONCE = 0.005
"""A query that is sent again within this time, as to another server, did not wait for a timer."""
_SEEN_AGAIN, _SEEN_ELSEWHERE = 0.001, 3.0
COPIES = "DNS messages that were captured twice"
_FANNED = "copies of a query that were sent at once"
_UNASKED = "DNS answers to no query in the capture"

Server = tuple[bytes, int]


@dataclass(slots=True, eq=False)
class Attempt:
    sent: float
    client: bytes
    server: Server
    question: int
    ended: float = inf
    """When its answer or error came, in time or not."""
    failed: bool = False
    partial: bool = False
    unwanted: bool = False
    """Its client had closed the socket when the answer came."""
    before: "Attempt | None" = None
    after: "Attempt | None" = None
    rank: int = 0
    """How many attempts of its request came before it."""

    def follow(self, earlier: "Attempt") -> None:
        self.before, earlier.after = earlier, self

    def answered_by(self, time: float) -> bool:
        return self.ended <= time and not self.failed


@dataclass(slots=True)
class _Socket:
    """The attempts that one answer could be for: those with the same addresses, ports and id."""

    attempts: list[Attempt]
    answers: int = 0
    last: Message | None = None


class Matcher:
    """Takes messages in time order."""

    def __init__(self, origin: int) -> None:
        self.attempts: list[Attempt] = []
        self.skipped: Counter[str] = Counter()
        self._origin = origin
        self._sockets: dict[tuple[bytes, int, bytes, int], dict[int, _Socket]] = {}
        self._asked: dict[tuple[bytes, int, int], Attempt] = {}
        self._sighted: dict[tuple[int, int], Message] = {}

    def add(self, message: Message) -> None:
        time = (message.nanoseconds - self._origin) / 1e9
        if message.says is Says.QUERY:
            self._on_query(message, time)
        elif message.says is Says.UNREACHABLE:
            self._on_unreachable(message, time)
        elif socket := self._sockets.get(_back(message), {}).get(message.id):
            self._on_answer(socket, message, time)
        else:
            self.skipped[_UNASKED] += 1

    def _on_query(self, query: Message, time: float) -> None:
        sockets = self._sockets.setdefault(_forth(query), {})
        earlier = self._asked.get((query.source, query.id, query.question))
        sighted = self._sighted.get((query.id, query.question))
        ended = earlier is not None and earlier.ended <= time
        if sighted and _is_copy(query, sighted) and not (ended and query.place == sighted.place):
            self.skipped[COPIES] += 1
            sockets.setdefault(query.id, _Socket([]))  # Behind NAT, its answer is a copy too.
            return
        self._sighted[query.id, query.question] = query
        server = query.target, query.target_port
        if earlier and not ended and time - earlier.sent <= AT_ONCE:
            self.skipped[_FANNED] += 1
            attempt = earlier
        else:
            attempt = Attempt(time, query.source, server, query.question)
            if earlier and time - earlier.sent <= LONGEST_TIMER:
                if earlier.partial and ended and time - earlier.ended > AT_ONCE:
                    earlier.ended = inf
                if not earlier.answered_by(time):
                    attempt.follow(earlier)
            self.attempts.append(attempt)
            self._asked[query.source, query.id, query.question] = attempt
        socket = sockets.get(query.id)
        if socket and socket.attempts[-1:] == [attempt]:
            return
        if socket and socket.attempts and attempt.before and socket.attempts[-1].ended == inf:
            socket.attempts.append(attempt)
        else:
            sockets[query.id] = _Socket([attempt])

    def _on_answer(self, socket: _Socket, answer: Message, time: float) -> None:
        if not socket.attempts or (socket.last and _is_copy(answer, socket.last, len(socket.attempts) > 1)):
            self.skipped[COPIES] += 1
            return
        socket.last, socket.answers = answer, socket.answers + 1
        attempt, failed = socket.attempts[-1], answer.says is Says.ERROR
        if attempt.ended == inf or (attempt.failed and not failed):
            attempt.ended, attempt.failed, attempt.partial = time, failed, answer.says is Says.PART
            attempt.server = answer.source, answer.source_port
        elif socket.answers <= len(socket.attempts):
            # The client took the first answer for its latest attempt. One more shows that it was a late one.
            late = socket.attempts[-socket.answers]
            late.ended, late.failed = attempt.ended, attempt.failed

    def _on_unreachable(self, error: Message, time: float) -> None:
        for ends, bounced_query in ((_forth(error), True), (_back(error), False)):
            sockets = self._sockets.get(ends, {})
            # A socket's error ends all that waits on it, as when A and AAAA are asked side by side.
            for number in [number for number, _ in zip(reversed(sockets), range(2), strict=False)] + [
                error.id
            ]:
                if number not in sockets or not sockets[number].attempts:
                    continue
                attempt = sockets[number].attempts[-1]
                if bounced_query and attempt.ended == inf and time - attempt.sent <= LONGEST_TIMER:
                    attempt.ended, attempt.failed = time, True
                elif not bounced_query and error.id in (number, -1) and sockets[number].answers == 1:
                    attempt.unwanted |= attempt.server == (error.source, error.source_port)


def _forth(message: Message) -> tuple[bytes, int, bytes, int]:
    return message.source, message.source_port, message.target, message.target_port


def _back(message: Message) -> tuple[bytes, int, bytes, int]:
    return message.target, message.target_port, message.source, message.source_port


def _is_copy(message: Message, earlier: Message, may_repeat: bool = False) -> bool:
    """Whether it is a second sighting: on a mirror port, on another interface, or past a router's NAT."""
    age, alike = (message.nanoseconds - earlier.nanoseconds) / 1e9, _forth(message) == _forth(earlier)
    if message.ip_id != earlier.ip_id:
        return False
    if message.place == earlier.place:
        return alike and age <= _SEEN_AGAIN and not (may_repeat and not message.ip_id)
    return age <= _SEEN_ELSEWHERE and (alike or message.ttl != earlier.ttl)
