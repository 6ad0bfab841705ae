"""Matches answers to messages that queue at a link, and describes their senders for the flow model."""

from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import inf

from analyzer.importers.capture.names import bracketed
from analyzer.importers.capture.udp.attempts import Attempt, Matcher
from analyzer.importers.capture.udp.copies import Exchange, assign_answers
from analyzer.importers.capture.udp.datagrams import SEEN_ELSEWHERE, Datagram, Ends, host_name
from analyzer.importers.capture.udp.description import Message, Role, Transfer
from analyzer.importers.capture.udp.fast import mark_fast_resends
from analyzer.support.units import plural
from analyzer.trace.metadata import Metadata

_LONGEST_TIMER = 100.0
"""Seconds. CoAP's last timer may be 48 s by default, and KCP's 60 s."""
_LONGEST_AFTER_ANSWER = 10.0
"""An answer may be lost beyond the capture point. A copy that comes later than this is a new message."""
_REACTION = 0.02
"""Seconds. A sender may take this long to read an answer, and act on it."""
_UNTIMED = "messages of senders that await no answer"


@dataclass(slots=True)
class _Session:
    """What one end has sent to another."""

    exchanges: list[Exchange] = field(default_factory=list)
    by_id: dict[int, Exchange] = field(default_factory=dict)
    """The latest with each id."""
    covered: int = 0
    """How many of the exchanges a cumulative answer has covered."""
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

    def is_going_back(self, resend: Attempt) -> bool:
        """Whether the message before it was resent, and has just been answered."""
        previous = self.by_id.get(resend.message.id - 1)
        return bool(
            previous and len(previous.copies) > 1 and 0 <= resend.sent - previous.answered <= _REACTION
        )

    def answer(self, time: float, exchange: Exchange, answer: Message) -> None:
        if answer.stamp is not None:
            for copy in exchange.copies:
                if copy.message.stamp == answer.stamp:
                    copy.ended = min(copy.ended, time)
        elif exchange.answered == inf:
            exchange.answers.append(time)
            exchange.first_answer = answer
        elif answer.role is Role.ANSWER and answer == exchange.first_answer:
            exchange.answers.append(time)  # The same answer again shows that another copy arrived.
        self._note_answer(time, exchange)

    def _note_answer(self, time: float, exchange: Exchange) -> None:
        exchange.answered = min(exchange.answered, time)
        self.newest_answered = max(self.newest_answered, exchange.copies[0].sent)

    def answer_below(self, time: float, awaited: int) -> None:
        while self.covered < len(self.exchanges):
            exchange = self.exchanges[self.covered]
            if not 0 < (awaited - exchange.copies[0].message.id) % 2**32 < 2**31:
                break
            self.covered += 1
            if exchange.answered == inf:
                exchange.answers.append(time)
                self._note_answer(time, exchange)


class Transfers(Matcher):
    def __init__(self, protocol: Transfer) -> None:
        super().__init__()
        self._protocol = protocol
        self._sessions: dict[tuple[object, ...], _Session] = {}
        self._sighted: OrderedDict[tuple[object, Message], Datagram] = OrderedDict()

    def _key(self, ends: Ends, message: Message) -> tuple[object, ...]:
        if self._protocol.answers_any_port:
            return ends.hosts, message.session
        return ends, message.session

    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        if message.role is Role.UNREACHABLE:
            return
        if message.role not in (Role.REQUEST, Role.ONE_WAY):
            self._on_answer(time, datagram, message)
        elif self._was_seen(datagram, message):
            self.duplicates += 1
        elif message.role is Role.ONE_WAY:
            self.attempts.append(Attempt(time, datagram.ends, message))
        else:
            self._on_request(Attempt(time, datagram.ends, message))

    def _was_seen(self, datagram: Datagram, message: Message) -> bool:
        key = datagram.ip_id or datagram.ends, message  # NAT changes the ends, and keeps the IP ID.
        if (earlier := self._sighted.get(key)) and datagram.was_seen_as(earlier):
            return True
        self._sighted[key] = datagram
        self._sighted.move_to_end(key)
        while datagram.nanoseconds - next(iter(self._sighted.values())).nanoseconds > SEEN_ELSEWHERE * 1e9:
            self._sighted.popitem(last=False)
        return False

    def _on_request(self, attempt: Attempt) -> None:
        self.attempts.append(attempt)
        key = self._key(attempt.ends, attempt.message)
        if not (session := self._sessions.get(key)):
            session = self._sessions[key] = _Session()
        earlier = session.by_id.get(attempt.message.id)
        if earlier and session.is_resend(attempt.sent, attempt.message, earlier):
            attempt.follow(earlier.copies[-1])
            attempt.fast = self._protocol.goes_back and session.is_going_back(attempt)
            earlier.copies[-1].fired = inf if attempt.fast else attempt.sent
            earlier.copies.append(attempt)
            return
        session.exchanges.append(Exchange([attempt]))
        session.by_id[attempt.message.id] = session.exchanges[-1]

    def _on_answer(self, time: float, datagram: Datagram, answer: Message) -> None:
        session = self._sessions.get(self._key(datagram.ends.back(), answer))
        if answer.role is Role.ANSWERS_BELOW:
            if session:
                session.answer_below(time, answer.id)
        elif not session or not (exchange := session.by_id.get(answer.id)):
            self.unasked += 1
        elif self._was_seen(datagram, answer):
            self.duplicates += 1
        else:
            session.answer(time, exchange, answer)

    def finish(self, end: float) -> None:
        sessions = [session.exchanges for session in self._sessions.values()]
        assign_answers([exchange for exchanges in sessions for exchange in exchanges])
        if self._protocol.windowed:
            mark_fast_resends(sessions)
        timed = {exchanges[0].copies[0].ends.hosts for exchanges in sessions}
        kept = [attempt for attempt in self.attempts if attempt.ends.hosts in timed]
        self.skipped[_UNTIMED] += len(self.attempts) - len(kept)
        self.attempts = kept

    def metadata(self, attempts: Sequence[Attempt]) -> Metadata:
        protocol = self._protocol
        kinds = {
            kind: {key: value for key, value in asdict(protocol.rules[kind]).items() if value is not None}
            for kind in sorted({attempt.message.kind for attempt in attempts})
        }
        for kind, opener in _sequels(attempts).items():
            kinds[kind]["follows"] = opener
        return {
            "protocol": protocol.name.lower(),
            "timer": {"setting": protocol.setting, "adaptive": protocol.adaptive},
            "ordered_window": protocol.windowed,
            "messages": kinds,
        }

    def warnings(self, attempts: Sequence[Attempt]) -> Iterator[str]:
        pairs = {attempt.ends.hosts for attempt in attempts}
        if two_way := [
            (source, target) for source, target in pairs if source < target and (target, source) in pairs
        ]:
            one, other = map(host_name, min(two_way))
            yield (
                f"Messages go both ways, as between {one} and {other}, and the two directions do not share "
                f"a queue. Pick one, as with --flow '{bracketed(one)}:*>*'."
            )
        if unheard := pairs - {attempt.ends.hosts for attempt in attempts if attempt.ended < inf}:
            source, target = map(host_name, min(unheard))
            yield (
                f"No answer was seen between {plural(len(unheard), 'pair')} of hosts, such as {source} and "
                f"{target}. If the capture missed that direction, their losses are false."
            )
        lags = [attempt.fired - attempt.ended for attempt in attempts if attempt.fired < inf]
        if 2 * (needless := sum(lag > _REACTION for lag in lags)) > len(lags):
            yield (
                f"{needless:,} of {plural(len(lags), 'resend')} came after their answer, so the capture "
                "seems to be near the receivers, and to miss the queue. Capture at the senders."
            )


def _sequels(attempts: Sequence[Attempt]) -> dict[str, str]:
    """For each kind that mostly waits for the answer to its session's first message, that message's kind."""
    openers: dict[tuple[bytes, int], Attempt] = {}
    sent: Counter[str] = Counter()
    following: Counter[tuple[str, str]] = Counter()
    for attempt in attempts:
        if attempt.before or not attempt.message.session:
            continue
        kind = attempt.message.kind
        opener = openers.setdefault((attempt.ends.source, attempt.message.session), attempt)
        sent[kind] += 1
        if opener.message.kind != kind and _first_answer(opener) <= attempt.sent:
            following[kind, opener.message.kind] += 1
    return {kind: opener for (kind, opener), count in following.items() if 2 * count > sent[kind]}


def _first_answer(copy: Attempt | None) -> float:
    answered = inf
    while copy:
        answered = min(answered, copy.ended)
        copy = copy.after
    return answered
