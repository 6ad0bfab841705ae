"""Matches answers to messages that queue at a link, and describes their senders for the flow model."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import inf
from statistics import median

from analyzer.importers.capture.udp.attempts import SEEN_TWICE, UNASKED, Attempt, Matcher
from analyzer.importers.capture.udp.copies import Exchange, assign_answers
from analyzer.importers.capture.udp.datagrams import Datagram, Ends, host_name
from analyzer.importers.capture.udp.description import UDP_HEADER, Message, Role, Transfer
from analyzer.trace.metadata import Metadata

_LONGEST_TIMER = 100.0
"""Seconds. CoAP's last timer may be 48 s by default, and KCP's 60 s."""
_LONGEST_AFTER_ANSWER = 10.0
"""An answer may be lost beyond the capture point. A copy that comes later than this is a new message."""
_IP_HEADERS = {4: 20, 16: 40}
"""By the length of an address."""
_UNTIMED = "messages of senders that await no answer"


@dataclass(slots=True)
class _Session:
    """What one end has sent to another."""

    exchanges: dict[int, Exchange] = field(default_factory=dict)
    """The latest with each id."""
    in_order: deque[Exchange] | None = None
    """Those that no cumulative answer has covered yet, if the protocol has such answers."""
    newest_answered: float = -inf
    """When the latest message that has an answer was first sent."""

    def is_resend(self, time: float, message: Message, earlier: Exchange) -> bool:
        """Whether it repeats the earlier message with its id, or the id has wrapped or is used again."""
        last = earlier.copies[-1]
        if message.content != last.message.content:
            return False
        if earlier.answered == inf:
            return time - last.sent <= _LONGEST_TIMER
        moved_on = self.newest_answered > earlier.answered
        return not moved_on and time - last.sent <= _LONGEST_AFTER_ANSWER

    def note_answer(self, time: float, exchange: Exchange) -> None:
        exchange.answered = min(exchange.answered, time)
        self.newest_answered = max(self.newest_answered, exchange.copies[0].sent)


class Transfers(Matcher):
    def __init__(self, protocol: Transfer) -> None:
        super().__init__()
        self._protocol = protocol
        self._sessions: dict[tuple[object, ...], _Session] = {}
        self._exchanges: list[Exchange] = []
        self._sighted: dict[tuple[object, Message], Datagram] = {}

    def _key(self, ends: Ends, message: Message) -> tuple[object, ...]:
        if self._protocol.answers_any_port:
            return ends.source, ends.target, message.session
        return ends, message.session

    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        if message.role is Role.UNREACHABLE:
            return
        if message.role is Role.ANSWERS_BELOW:
            if session := self._sessions.get(self._key(datagram.ends.back(), message)):
                _answer_below(time, session, message.id)
        elif self._was_seen(datagram, message):
            self.skipped[SEEN_TWICE] += 1
        elif message.role is Role.ONE_WAY:
            self.attempts.append(Attempt(time, datagram.ends, message))
        elif message.role is Role.REQUEST:
            self._on_request(Attempt(time, datagram.ends, message))
        else:
            self._on_answer(time, datagram.ends.back(), message)

    def _was_seen(self, datagram: Datagram, message: Message) -> bool:
        key = datagram.ip_id or datagram.ends, message  # NAT changes the ends, and keeps the IP ID.
        if (earlier := self._sighted.get(key)) and datagram.was_seen_as(earlier):
            return True
        self._sighted[key] = datagram
        return False

    def _on_request(self, attempt: Attempt) -> None:
        self.attempts.append(attempt)
        key = self._key(attempt.ends, attempt.message)
        if not (session := self._sessions.get(key)):
            session = self._sessions[key] = _Session(in_order=deque() if self._protocol.windowed else None)
        earlier = session.exchanges.get(attempt.message.id)
        if earlier and session.is_resend(attempt.sent, attempt.message, earlier):
            attempt.follow(earlier.copies[-1])
            earlier.copies[-1].fired = attempt.sent
            earlier.copies.append(attempt)
            return
        exchange = session.exchanges[attempt.message.id] = Exchange([attempt])
        self._exchanges.append(exchange)
        if session.in_order is not None:
            session.in_order.append(exchange)

    def _on_answer(self, time: float, ends: Ends, answer: Message) -> None:
        session = self._sessions.get(self._key(ends, answer))
        if not session or not (exchange := session.exchanges.get(answer.id)):
            self.skipped[UNASKED] += 1
            return
        if answer.stamp is not None:
            for copy in exchange.copies:
                if copy.message.stamp == answer.stamp:
                    copy.ended = min(copy.ended, time)
        elif exchange.answered == inf:
            exchange.answers.append(time)
            exchange.first_answer = answer
        elif answer.role is Role.ANSWER and answer == exchange.first_answer:
            exchange.answers.append(time)
        session.note_answer(time, exchange)

    def finish(self, end: float) -> None:
        assign_answers(self._exchanges)
        timed = {exchange.copies[0].ends[::2] for exchange in self._exchanges}
        kept = [attempt for attempt in self.attempts if attempt.ends[::2] in timed]
        self.skipped[_UNTIMED] += len(self.attempts) - len(kept)
        self.attempts = kept

    def metadata(self, attempts: Sequence[Attempt]) -> Metadata:
        protocol, first = self._protocol, attempts[0]
        kinds = {
            kind: {key: value for key, value in asdict(protocol.rules[kind]).items() if value is not None}
            for kind in sorted({attempt.message.kind for attempt in attempts})
        }
        for kind, sequel in _sequels(attempts).items():
            kinds[kind] |= sequel
        return {
            "protocol": protocol.name.lower(),
            "timer": {"setting": protocol.setting, "adaptive": protocol.adaptive},
            "header_bytes": _IP_HEADERS[len(first.ends.source)] + UDP_HEADER + first.message.header,
            "ordered_window": protocol.windowed,
            "messages": kinds,
        }

    def warnings(self, attempts: Sequence[Attempt]) -> Iterator[str]:
        pairs = {(attempt.ends.source, attempt.ends.target) for attempt in attempts}
        if two_way := sorted(pair for pair in pairs if pair[0] != pair[1] and pair[::-1] in pairs):
            one, other = map(host_name, two_way[0])
            yield (
                f"Messages go both ways, as between {one} and {other}, and the two directions do not share "
                "a queue. Pick one with --flow, as in --flow 'SENDER:*>*'."
            )


def _answer_below(time: float, session: _Session, awaited: int) -> None:
    waiting = session.in_order
    while waiting and 0 < (awaited - waiting[0].copies[0].message.id) % 2**32 < 2**31:
        exchange = waiting.popleft()
        if exchange.answered == inf:
            exchange.answers.append(time)
            session.note_answer(time, exchange)


def _sequels(attempts: Sequence[Attempt]) -> dict[str, Metadata]:
    """The kinds of message that are mostly sent once their session's first message has been answered."""
    openers: dict[tuple[bytes, int], tuple[str, float]] = {}
    answered: Counter[str] = Counter()
    sent: Counter[str] = Counter()
    delays: dict[tuple[str, str], list[float]] = defaultdict(list)
    for attempt in attempts:
        kind, session = attempt.message.kind, (attempt.ends.source, attempt.message.session)
        if attempt.before or not attempt.message.session:
            continue
        sent[kind] += 1
        if session not in openers:
            openers[session] = kind, _first_answer(attempt)
            answered[kind] += openers[session][1] < inf
        elif openers[session][0] != kind and openers[session][1] <= attempt.sent:
            delays[kind, openers[session][0]].append(attempt.sent - openers[session][1])
    return {
        kind: {"follows": opener, "delay": median(waits), "share": len(waits) / answered[opener]}
        for (kind, opener), waits in delays.items()
        if 2 * len(waits) > sent[kind]
    }


def _first_answer(copy: Attempt | None) -> float:
    answered = inf
    while copy:
        answered = min(answered, copy.ended)
        copy = copy.after
    return answered
