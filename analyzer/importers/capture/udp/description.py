"""What a protocol's description holds: how to recognise it, how to read a message, and its timer's rules."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.fields import PacketFields, taken

UDP_HEADER = 8


class Role(Enum):
    """Which way a message goes, and what it means for the sender's timer."""

    REQUEST = auto()
    """It is sent again until it is answered."""
    ONE_WAY = auto()
    """It takes room on the link, but awaits no answer."""
    ANSWER = auto()
    REPEATED_ANSWER = auto()
    """An answer that is resent on a timer of its own, so a second one shows no second copy of the request."""
    ANSWERS_BELOW = auto()
    """It answers all requests with a lower id, counted modulo 2³²."""
    ERROR = auto()
    UNREACHABLE = auto()
    """ICMP. Its datagram has the addresses of the packet that it quotes."""


class Message(NamedTuple):
    role: Role
    id: int
    """The same in a request, its resends and its answers."""
    content: int = 0
    """A hash that tells a resend from another request with that id, or one answer to it from another."""
    session: int = 0
    """The call or conversation within which ids count."""
    stamp: int | None = None
    """Differs between the copies of a request, and is echoed by the answer."""
    kind: str = ""
    """A key of the protocol's `rules`, and so never text from the capture."""
    size: int = 0
    """Bytes that it counts as in a packet log."""


class TruncatedError(Exception):
    """The capture kept too little of a datagram to read its messages."""


class DatagramBatch:
    """Many UDP datagrams, to be recognised at once."""

    def __init__(self, data: np.ndarray, packets: np.ndarray) -> None:
        self.data = data
        self.packets = packets
        header = PacketFields(data, packets)
        self.source_port = header.u16(0)
        self.target_port = header.u16(2)
        self.size = header.u16(4) - UDP_HEADER
        """The size of the payload as it was sent, with all its fragments."""
        self.payload = PacketFields(data, packets, skip=UDP_HEADER)
        self.first_bytes = self.payload.u16(0)
        """The payload's first two bytes, by which most protocols rule out most datagrams."""

    def take(self, which: np.ndarray) -> "DatagramBatch":
        return DatagramBatch(self.data, taken(self.packets, which))


@dataclass(frozen=True, kw_only=True)
class ResendRules:
    """How a kind of message is resent by default. Each field is a key of the metadata's `messages`."""

    answered: bool = True
    growth: float | None = None
    """The factor from each timer to the next."""
    cap: float | None = None
    """Seconds past which the timer does not grow."""
    spread: float | None = None
    """The first timer is drawn between the setting and this multiple of it."""
    resends: int | None = None
    answers_each_copy: bool | None = None


@dataclass(frozen=True, kw_only=True)
class UdpProtocol:
    name: str
    fits: Callable[[DatagramBatch], np.ndarray]
    """Returns which datagrams have a header that the protocol allows."""
    read: Callable[[bytes, int], Iterable[Message]]
    """Yields the messages in a payload, given as far as it was captured, and its size as sent."""
    ports: tuple[int, ...] = ()
    distinctive: bool = False
    """No other traffic fits. Otherwise, off its usual `ports`, an answer must be seen to match a request."""


@dataclass(frozen=True, kw_only=True)
class LookupProtocol(UdpProtocol):
    """Small requests that wait for a server. They are read as a log of requests."""

    usual_timer: float
    """Seconds, for a client whose resends do not show its own."""
    blind_spots: tuple[str, ...]
    """Sentences on what a capture of it cannot show."""
    new_ids: bool = False
    """Some clients give a resend a new id."""


@dataclass(frozen=True, kw_only=True)
class TransferProtocol(UdpProtocol):
    """Messages that queue at a link. They are read as a packet log."""

    setting: str
    """What its users call the timeout."""
    rules: Mapping[str, ResendRules]
    """By the kind of message, or under "" if there is only one."""
    adaptive: bool = False
    """The timer follows the round trips, and the setting is its floor."""
    windowed: bool = False
    """Each session has a window, counted from its oldest unanswered message, and may resend early."""
    goes_back: bool = False
    """Once a resent message is answered, those after it are sent again, with no wait for a timer."""
    answers_any_port: bool = False
    """An answer need not come back between the request's ports."""
