"""Reads one protocol from a capture's UDP, and writes each attempt and its end as rows."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from math import inf

import numpy as np

from analyzer.importers.capture import names, protocols
from analyzer.importers.capture.decoder import Decoder, UnreadFiles
from analyzer.importers.capture.fields import taken
from analyzer.importers.capture.udp.attempts import Matcher, UdpAttempt
from analyzer.importers.capture.udp.datagrams import (
    Datagram,
    Ends,
    host_name,
    read_datagrams,
    read_unreachable,
)
from analyzer.importers.capture.udp.description import (
    LookupProtocol,
    Message,
    Role,
    TransferProtocol,
    TruncatedError,
    UdpProtocol,
)
from analyzer.importers.capture.udp.lookups import NO_ID, LookupMatcher
from analyzer.importers.capture.udp.recognition import Recogniser
from analyzer.importers.capture.udp.senders import OtherTraffic, hosts_with_unlike_timers
from analyzer.importers.capture.udp.transfers import TransferMatcher
from analyzer.support.errors import InputError
from analyzer.support.units import show_percent
from analyzer.trace.causes import Cause
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, in_batches, order_nodes, renumbering

MOST_MESSAGES = 5_000_000
_MOST_CUT = 0.01
"""The share of datagrams that may be too short to read. Each makes a false loss or hides a resend."""
_CUT = "datagrams that were cut too short to read"
_NOTICEABLE_LOAD = 0.1
"""Other traffic with this share of the senders' bytes is enough to move a prediction."""


class UdpRecording:
    """One protocol's messages in one stream of frames."""

    def __init__(
        self,
        protocol: UdpProtocol,
        unread: UnreadFiles,
        recogniser: Recogniser,
        advance: Callable[[float], None],
    ) -> None:
        self._protocol = protocol
        self._kind = protocols.kind_of(protocol)
        self._messages: list[tuple[Datagram, Message]] = []
        self._cut_lengths: list[int] = []
        """How many bytes were captured of each payload that could not be read."""
        self._other_traffic = OtherTraffic()
        self.decoder = Decoder(unread, recogniser, self._on_packets)
        for segments in self.decoder.segments(advance):
            self._other_traffic.add_segments(segments)
        self._messages.sort(key=lambda pair: pair[0].nanoseconds)
        sent = (
            datagram for datagram, message in self._messages if message.role in (Role.REQUEST, Role.ONE_WAY)
        )
        self._origin = next((datagram.nanoseconds for datagram in sent), 0)
        self._end_time = (self.decoder.latest - self._origin) / 1e9
        self._matcher = _matcher_for(protocol)
        self._messages.reverse()
        while self._messages:  # Each makes room for what the matcher keeps.
            datagram, message = self._messages.pop()
            self._matcher.add((datagram.nanoseconds - self._origin) / 1e9, datagram, message)
        self._matcher.finish(self._end_time)
        self._split_hosts = self._hosts_with_several_senders()
        self._flows: dict[UdpAttempt, str] = {}
        for attempt in self._matcher.attempts:
            self._flows[attempt] = (
                self._flows[attempt.previous] if attempt.previous else self._flow(attempt.ends)
            )

    @property
    def duplicates(self) -> int:
        return self._matcher.duplicates

    def _on_packets(self, data: np.ndarray, packets: np.ndarray) -> None:
        self._other_traffic.add_packets(data, taken(packets, packets["kind"] != self._kind))
        for datagram, payload, size in read_datagrams(data, taken(packets, packets["kind"] == self._kind)):
            try:
                self._messages += [(datagram, message) for message in self._protocol.read(payload, size)]
            except TruncatedError:
                if len(payload) < size:  # If not, it is whole but malformed.
                    self._cut_lengths.append(len(payload))
        for datagram, payload in read_unreachable(data, packets):
            try:
                number = next((message.id for message in self._protocol.read(payload, len(payload))), NO_ID)
            except TruncatedError:
                number = NO_ID
            self._messages.append((datagram, Message(Role.UNREACHABLE, number)))
        if len(self._messages) > MOST_MESSAGES:
            cause = f"more {self._protocol.name} messages than the limit of {MOST_MESSAGES:,}"
            raise InputError(
                self.decoder.name, f"{cause}; cut it with editcap, or pick another protocol with --format"
            )

    def _hosts_with_several_senders(self) -> set[bytes]:
        """Return the addresses whose sockets each have a window, or a timer, of their own."""
        attempts = self._matcher.attempts
        if not isinstance(self._protocol, TransferProtocol):
            return set()
        if self._protocol.windowed:
            return {attempt.ends.source for attempt in attempts}
        return hosts_with_unlike_timers(attempts, self._protocol)

    def _flow(self, ends: Ends) -> str:
        """Return a flow's name. The sender's port is left open, unless each of its sockets is a sender."""
        source = _end_name(ends.source, ends.source_port if ends.source in self._split_hosts else "*")
        return f"{source}>{_end_name(*ends.receiver)}"

    def flow_names(self) -> list[str]:
        """Return the names of the flows, which go by sender and first receiver."""
        return sorted(set(self._flows.values()))

    def check(self) -> None:
        """Refuse a capture that cannot give a true trace, and say what else it holds."""
        if cause := self._why_unreadable():
            others = self._other_kinds()
            if listed := protocols.by_protocol(others):
                cause += f". It {'also holds' if self.decoder.kinds[self._kind] else 'holds'} {listed}."
            raise InputError(self.decoder.name, cause + protocols.how_to_pick(others) + self._about_unread())

    def _about_unread(self) -> str:
        return self.decoder.recogniser.about_unread(self.decoder.kinds, self.decoder.kinds[self._kind])

    def _why_unreadable(self) -> str | None:
        name = self._protocol.name
        count = self.decoder.kinds[self._kind]
        attempts = self._matcher.attempts
        if len(self._cut_lengths) > _MOST_CUT * count:
            return (
                f"{len(self._cut_lengths):,} of {count:,} {name} datagrams were cut off, at "
                f"{max(self._cut_lengths):,} bytes of payload, which hides their ids; capture whole packets, "
                "with tcpdump -s 0"
            )
        if not count:
            return f"the capture holds no {name} over UDP"
        if not attempts:
            return (
                f"none of the {count:,} {name} datagrams awaits an answer, so they have no timeout; if the "
                "capture saw only one direction, capture both"
            )
        if isinstance(self._protocol, TransferProtocol) and all(attempt.ended == inf for attempt in attempts):
            return (
                f"none of the {len(attempts):,} {name} messages has an answer, so nothing shows what "
                "arrived; if the capture saw only one direction, capture both"
            )
        return None

    def trace(self, chosen: np.ndarray, group: str) -> Trace:
        """Return the trace of the `chosen` among `flow_names`."""
        name = self.decoder.name
        flows = set(np.array(self.flow_names())[chosen].tolist())
        attempts = [attempt for attempt, flow in self._flows.items() if flow in flows]
        senders = self._senders(attempts, group)
        labels = {"node": senders}
        if isinstance(self._protocol, LookupProtocol):
            labels["server"] = [_end_name(*attempt.ends.receiver) for attempt in attempts]
        if attempts[0].message.kind:
            labels["endpoint"] = [attempt.message.kind for attempt in attempts]
        distinct = {column: order_nodes(texts, name) for column, texts in labels.items()}
        numbers = {column: renumbering(texts, distinct[column])[:-1] for column, texts in labels.items()}
        rows = _rows(attempts, numbers, self._end_time)
        return Trace(
            name,
            distinct["node"],
            fluid=False,
            rows=len(rows.time),
            read=lambda: in_batches(rows),
            metadata={
                "source_format": self._protocol.name,
                **self._matcher.metadata(attempts),
                **self._blind_spots(attempts),
            },
            skipped=dict(self._skipped(unpicked=len(self._flows) - len(attempts))),
            warnings=(*self.decoder.warnings, *self._left_out(), *self._matcher.warnings(attempts)),
            origin=self._origin / 1e9,
            servers=distinct.get("server", ()),
            endpoints=distinct.get("endpoint", ()),
        )

    def _senders(self, attempts: Sequence[UdpAttempt], group: str) -> list[str]:
        """Return the node of each attempt: its host, or its flow if that host has several senders."""
        flows: dict[bytes, set[str]] = defaultdict(set)
        for attempt in attempts:
            if group != "host" and attempt.ends.source in self._split_hosts:
                flows[attempt.ends.source].add(self._flows[attempt])
        return [
            self._flows[attempt] if len(flows[attempt.ends.source]) > 1 else host_name(attempt.ends.source)
            for attempt in attempts
        ]

    def _blind_spots(self, attempts: Sequence[UdpAttempt]) -> Metadata:
        """Return a caveat for the verdict, if messages that queue at a link share it with much else."""
        other = self._other_traffic.sent_by({attempt.ends.source for attempt in attempts})
        share = other / max(other + sum(attempt.message.size for attempt in attempts), 1)
        if not isinstance(self._protocol, TransferProtocol) or share < _NOTICEABLE_LOAD:
            return {}
        caveat = (
            f"{show_percent(share)} of the senders' bytes are not {self._protocol.name}. If that traffic "
            "shares their link, it is taken to stay the same at other timeouts. Traffic that depends on the "
            "messages, as the RTP of calls does, would not."
        )
        return {"blind_spots": [caveat]}

    def _other_kinds(self) -> Counter[int]:
        kinds = self.decoder.all_kinds()
        del kinds[self._kind]
        return kinds

    def _skipped(self, unpicked: int) -> Counter[str]:
        name = self._protocol.name
        noun, nouns = (
            ("query", "queries") if isinstance(self._protocol, LookupProtocol) else ("message", "messages")
        )
        of_protocol = {
            f"{name} messages that were captured twice": self._matcher.duplicates,
            f"{name} answers to no {noun} in the capture": self._matcher.unmatched_answers,
            f"{nouns} that were not picked": unpicked,
            _CUT: len(self._cut_lengths),
        }
        others = protocols.by_reason(self._other_kinds(), f"frames that are not {name}")
        return self.decoder.skipped + others + self._matcher.skipped + Counter(of_protocol)

    def _left_out(self) -> Iterator[str]:
        others = self._other_kinds()
        if listed := protocols.by_protocol(others):
            yield (
                f"Frames that are not {self._protocol.name} were left out ({listed})."
                + protocols.how_to_pick(others)
                + self._about_unread()
            )
        if self._cut_lengths:
            yield f"Left out: {_CUT}: {len(self._cut_lengths):,}. Capture whole packets, with tcpdump -s 0."


def _matcher_for(protocol: UdpProtocol) -> Matcher:
    if isinstance(protocol, LookupProtocol):
        return LookupMatcher(protocol)
    assert isinstance(protocol, TransferProtocol)
    return TransferMatcher(protocol)


def _rows(attempts: Sequence[UdpAttempt], columns: dict[str, np.ndarray], end: float) -> Rows:
    """Return the rows in time order. `columns` has each attempt's node, and its `tx` row's other names."""
    seqs = {attempt: seq for seq, attempt in enumerate(attempts)}
    sent, fired, ended = np.array([(attempt.sent, attempt.fired, attempt.ended) for attempt in attempts]).T
    failed = np.array([attempt.failed for attempt in attempts])
    ids = {"node": columns["node"], "seq": np.arange(len(attempts))}
    sendings = make_rows(
        sent,
        np.full(len(sent), Event.TX),
        size=np.array([max(attempt.message.size, 1) for attempt in attempts]),
        retry_of=np.array([seqs[attempt.previous] if attempt.previous else NO_SEQ for attempt in attempts]),
        cause=np.array([Cause.FAST if attempt.fast else Cause.NONE for attempt in attempts]),
        **(ids | columns),
    )
    timeouts = make_rows(fired, np.full(len(sent), Event.TIMEOUT), value=fired - sent, **ids)
    answers = make_rows(ended, np.where(failed, Event.FAIL, Event.ACK), **ids)
    failed_late = failed & (fired < inf)
    rows = concatenate([sendings, timeouts.take(fired < inf), answers.take((ended < inf) & ~failed_late)])
    rows = rows.take(np.lexsort((rows.seq, rows.time)))
    return concatenate([rows, make_rows(np.array([max(end, rows.time[-1])]), np.array([Event.END]))])


@lru_cache(2**16)
def _end_name(address: bytes, port: int | str) -> str:
    return f"{names.bracketed(host_name(address))}:{port}"
