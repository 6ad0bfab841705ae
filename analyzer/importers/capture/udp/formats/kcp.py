"""KCP, as ikcp.c writes it. A datagram holds segments, and an ACK echoes the time stamp of one copy."""

import struct
from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import is_among
from analyzer.importers.capture.udp.description import (
    DatagramBatch,
    Message,
    ResendRules,
    Role,
    TransferProtocol,
    TruncatedError,
)

_SEGMENT = struct.Struct("<IB3xIIII")
"""Conversation, command, time stamp, number, the first number not yet received, and the data's length."""
_COMMANDS = _PUSH, _ACK, _ASK_WINDOW, _TELL_WINDOW = 81, 82, 83, 84


def _fits(batch: DatagramBatch) -> np.ndarray:
    command = batch.payload.u8(4)
    fits = is_among(command, _COMMANDS) & (batch.size >= _SEGMENT.size)
    if fits.any():
        candidates = batch.take(fits)
        kcp = candidates.payload
        length = kcp.little_u16(20) | kcp.little_u16(22) << 16
        following = _SEGMENT.size + length
        next_fits = (kcp.u32(following) == kcp.u32(0)) & is_among(kcp.u8(following + 4), _COMMANDS)
        more_follows = (candidates.size >= following + _SEGMENT.size) & (
            next_fits | (kcp.captured <= following + 4)
        )
        data_if_push = (length > 0) == (command[fits] == _PUSH)
        fits[fits] = (
            (kcp.captured >= _SEGMENT.size) & data_if_push & ((candidates.size == following) | more_follows)
        )
    return np.asarray(fits)


def _read(payload: bytes, size: int) -> Iterator[Message]:
    at = 0
    while at + _SEGMENT.size <= len(payload):
        session, command, stamp, number, awaited, length = _SEGMENT.unpack_from(payload, at)
        at += _SEGMENT.size + length
        if command == _PUSH and at <= size:
            yield Message(Role.REQUEST, number, content=length, session=session, stamp=stamp, size=length)
        elif command == _ACK:
            yield Message(Role.ANSWER, number, session=session, stamp=stamp)
    unseen = size - at
    only_acks_unseen = at > 0 and command == _ACK and unseen % _SEGMENT.size == 0  # `awaited` covers them.
    if at == 0 or (unseen >= _SEGMENT.size and not only_acks_unseen):
        raise TruncatedError
    yield Message(Role.ANSWERS_BELOW, awaited, session=session)


KCP = TransferProtocol(
    name="KCP",
    fits=_fits,
    read=_read,
    distinctive=True,
    setting="rx_minrto",
    rules={"": ResendRules(resends=19)},  # At 20 copies, ikcp.c calls the link dead.
    adaptive=True,
    windowed=True,
)
