"""CoAP (RFC 7252). A confirmable message is resent until an ACK or a reset with its message id comes."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.udp.description import Batch, CutError, Message, Role, Rules, Transfer

_HEADER, _LONGEST_TOKEN = 4, 8
_CONFIRMABLE, _NON_CONFIRMABLE, _ACK, _RESET = range(4)
_LAST_METHOD = 7
_RESPONSE_CLASSES = (2, 4, 5)


def _fits(batch: Batch) -> np.ndarray:
    first, code = batch.payload.u8(0), batch.payload.u8(1)
    version, kind, token = first >> 6, first >> 4 & 3, first & 15
    empty = (code == 0) & (token == 0) & (batch.size == _HEADER)
    request = (code > 0) & (code <= _LAST_METHOD) & (kind < _ACK)
    response = np.isin(code >> 5, _RESPONSE_CLASSES) & (kind != _RESET)
    has_token = (token <= _LONGEST_TOKEN) & (batch.size >= _HEADER + token)
    return np.asarray((version == 1) & has_token & (empty | request | response))


def _read(payload: bytes, size: int) -> Iterator[Message]:
    if len(payload) < _HEADER:
        raise CutError
    kind, number = payload[0] >> 4 & 3, int.from_bytes(payload[2:4])
    if kind == _CONFIRMABLE:
        yield Message(Role.REQUEST, number, hash(payload), kind="CON", size=size)
    elif kind == _NON_CONFIRMABLE:
        yield Message(Role.ONE_WAY, number, kind="NON", size=size)
    else:
        yield Message(Role.ANSWER, number)


COAP = Transfer(
    name="CoAP",
    fits=_fits,
    read=_read,
    ports=(5683,),
    setting="ACK_TIMEOUT",
    rules={"CON": Rules(growth=2, spread=1.5, resends=4), "NON": Rules(answered=False)},
)
