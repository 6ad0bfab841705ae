"""Matches answers to messages that queue at a link, and describes their senders for the flow model."""

from collections import Counter, OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import inf

from analyzer.importers.capture.names import bracketed
from analyzer.importers.capture.udp.attempts import Matcher, UdpAttempt
from analyzer.importers.capture.udp.copies import MessageCopies, assign_answers
from analyzer.importers.capture.udp.datagrams import SEEN_ELSEWHERE, Datagram, Ends, host_name
from analyzer.importers.capture.udp.description import Message, Role, TransferProtocol
from analyzer.importers.capture.udp.fast import mark_fast_resends
from analyzer.support.units import plural
from analyzer.trace.metadata import Metadata

_LONGEST_TIMER = 100.0
"""Seconds. CoAP's last timer may be 48 s by default, and KCP's 60 s."""
_LONGEST_AFTER_ANSWER = 10.0
"""An answer may be lost beyond the capture point. A copy that comes later than this is a new message."""
_REACTION = 0.02
"""Seconds. A sender may take this long to read an answer, and act on it."""
_NEVER_TIMED = "messages of senders that await no answer"


@dataclass(slots=True)
class _Session:
    """What one end has sent to another."""

    messages: list[MessageCopies] = field(default_factory=list)
    by_id: dict[int, MessageCopies] = field(default_factory=dict)
    """The latest message with each id."""
    covered: int = 0
    """How many of the messages a cumulative answer has covered."""
    newest_answered: float = -inf
    """When the latest message that has an answer was first sent."""

    def is_resend(self, time: float, message: Message, earlier: MessageCopies) -> bool:
        """Return whether it repeats the earlier message with its id. If not, the id is used again."""
        last = earlier.copies[-1]
        if message.content != last.message.content:
            return False
        if earlier.answered == inf:
            return time - last.sent <= _LONGEST_TIMER
        moved_on = self.newest_answered > earlier.answered
        return not moved_on and time - last.sent <= _LONGEST_AFTER_ANSWER

    def is_going_back(self, resend: UdpAttempt) -> bool:
        """Return whether the message before it was resent, and has just been answered."""
        previous = self.by_id.get(resend.message.id - 1)
        return bool(
            previous and len(previous.copies) > 1 and 0 <= resend.sent - previous.answered <= _REACTION
        )

    def answer(self, time: float, sent: MessageCopies, answer: Message) -> None:
        if answer.stamp is not None:
            for copy in sent.copies:
                if copy.message.stamp == answer.stamp:
                    copy.ended = min(copy.ended, time)
        elif sent.answered == inf:
            sent.answers.append(time)
            sent.first_answer = answer
        elif answer.role is Role.ANSWER and answer == sent.first_answer:
            sent.answers.append(time)  # The same answer again shows that another copy arrived.
        self._note_answer(time, sent)

    def _note_answer(self, time: float, sent: MessageCopies) -> None:
        sent.answered = min(sent.answered, time)
        self.newest_answered = max(self.newest_answered, sent.copies[0].sent)

    def answer_below(self, time: float, awaited: int) -> None:
        """Answer all messages with an id below the awaited one."""
        while self.covered < len(self.messages):
            sent = self.messages[self.covered]
            if not 0 < (awaited - sent.copies[0].message.id) % 2**32 < 2**31:
                break
            self.covered += 1
            if sent.answered == inf:
                sent.answers.append(time)
                self._note_answer(time, sent)


class TransferMatcher(Matcher):
    def __init__(self, protocol: TransferProtocol) -> None:
        super().__init__()
        self._protocol = protocol
        self._sessions: dict[tuple[object, ...], _Session] = {}
        self._sightings: OrderedDict[tuple[object, Message], Datagram] = OrderedDict()

    def _session_key(self, ends: Ends, message: Message) -> tuple[object, ...]:
        if self._protocol.answers_any_port:
            return ends.hosts, message.session
        return ends, message.session

    def add(self, time: float, datagram: Datagram, message: Message) -> None:
        if message.role is Role.UNREACHABLE:
            return
        if message.role not in (Role.REQUEST, Role.ONE_WAY):
            self._on_answer(time, datagram, message)
        elif self._is_second_sighting(datagram, message):
            self.duplicates += 1
        elif message.role is Role.ONE_WAY:
            self.attempts.append(UdpAttempt(time, datagram.ends, message))
        else:
            self._on_request(UdpAttempt(time, datagram.ends, message))

    def _is_second_sighting(self, datagram: Datagram, message: Message) -> bool:
        key = datagram.ip_id or datagram.ends, message  # NAT changes the ends, and keeps the IP ID.
        if (earlier := self._sightings.get(key)) and datagram.is_sighting_of(earlier):
            return True
        self._sightings[key] = datagram
        self._sightings.move_to_end(key)
        while datagram.nanoseconds - next(iter(self._sightings.values())).nanoseconds > SEEN_ELSEWHERE * 1e9:
            self._sightings.popitem(last=False)
        return False

    def _on_request(self, attempt: UdpAttempt) -> None:
        self.attempts.append(attempt)
        key = self._session_key(attempt.ends, attempt.message)
        if not (session := self._sessions.get(key)):
            session = self._sessions[key] = _Session()
        earlier = session.by_id.get(attempt.message.id)
        if earlier and session.is_resend(attempt.sent, attempt.message, earlier):
            attempt.follow(earlier.copies[-1])
            attempt.fast = self._protocol.goes_back and session.is_going_back(attempt)
            earlier.copies[-1].fired = inf if attempt.fast else attempt.sent
            earlier.copies.append(attempt)
            return
        session.messages.append(MessageCopies([attempt]))
        session.by_id[attempt.message.id] = session.messages[-1]

    def _on_answer(self, time: float, datagram: Datagram, answer: Message) -> None:
        session = self._sessions.get(self._session_key(datagram.ends.reversed(), answer))
        if answer.role is Role.ANSWERS_BELOW:
            if session:
                session.answer_below(time, answer.id)
        elif not session or not (sent := session.by_id.get(answer.id)):
            self.unmatched_answers += 1
        elif self._is_second_sighting(datagram, answer):
            self.duplicates += 1
        else:
            session.answer(time, sent, answer)

    def finish(self, end: float) -> None:
        sessions = [session.messages for session in self._sessions.values()]
        assign_answers([sent for messages in sessions for sent in messages])
        if self._protocol.windowed:
            mark_fast_resends(sessions)
        timed_hosts = {messages[0].copies[0].ends.hosts for messages in sessions}
        kept = [attempt for attempt in self.attempts if attempt.ends.hosts in timed_hosts]
        self.skipped[_NEVER_TIMED] += len(self.attempts) - len(kept)
        self.attempts = kept

    def metadata(self, attempts: Sequence[UdpAttempt]) -> Metadata:
        protocol = self._protocol
        kinds = {
            kind: {key: value for key, value in asdict(protocol.rules[kind]).items() if value is not None}
            for kind in sorted({attempt.message.kind for attempt in attempts})
        }
        for kind, opener in _follow_up_kinds(attempts).items():
            kinds[kind]["follows"] = opener
        return {
            "protocol": protocol.name.lower(),
            "timer": {"setting": protocol.setting, "adaptive": protocol.adaptive},
            "ordered_window": protocol.windowed,
            "messages": kinds,
        }

    def warnings(self, attempts: Sequence[UdpAttempt]) -> Iterator[str]:
        pairs = {attempt.ends.hosts for attempt in attempts}
        if two_way := [
            (source, target) for source, target in pairs if source < target and (target, source) in pairs
        ]:
            source, target = map(host_name, min(two_way))
            yield (
                f"Messages go both ways, as between {source} and {target}, and the two directions do not "
                f"share a queue. Pick one, as with --flow '{bracketed(source)}:*>*'."
            )
        if unanswered := pairs - {attempt.ends.hosts for attempt in attempts if attempt.ended < inf}:
            source, target = map(host_name, min(unanswered))
            yield (
                f"No answer was seen between {plural(len(unanswered), 'pair')} of hosts, such as {source} "
                f"and {target}. If the capture missed that direction, their losses are false."
            )
        lags = [attempt.fired - attempt.ended for attempt in attempts if attempt.fired < inf]
        after_answer = sum(lag > _REACTION for lag in lags)
        if 2 * after_answer > len(lags):
            yield (
                f"{after_answer:,} of {plural(len(lags), 'resend')} came after their answer, so the capture "
                "seems to be near the receivers, and to miss the queue. Capture at the senders."
            )


def _follow_up_kinds(attempts: Sequence[UdpAttempt]) -> dict[str, str]:
    """Return each kind that mostly awaits the answer to its session's first message, with that one's kind."""
    openers: dict[tuple[bytes, int], UdpAttempt] = {}
    sent: Counter[str] = Counter()
    following: Counter[tuple[str, str]] = Counter()
    for attempt in attempts:
        if attempt.previous or not attempt.message.session:
            continue
        kind = attempt.message.kind
        opener = openers.setdefault((attempt.ends.source, attempt.message.session), attempt)
        sent[kind] += 1
        if opener.message.kind != kind and _first_answer(opener) <= attempt.sent:
            following[kind, opener.message.kind] += 1
    return {kind: opener for (kind, opener), count in following.items() if 2 * count > sent[kind]}


def _first_answer(copy: UdpAttempt | None) -> float:
    """Return when this copy or any later one was first answered."""
    answered = inf
    while copy:
        answered = min(answered, copy.ended)
        copy = copy.next
    return answered
