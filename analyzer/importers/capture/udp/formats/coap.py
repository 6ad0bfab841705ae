"""CoAP (RFC 7252). A confirmable message is resent until an ACK or a reset with its message id comes."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import is_among
from analyzer.importers.capture.udp.description import Batch, CutError, Message, Role, Rules, Transfer

_VERSION, _HEADER, _LONGEST_TOKEN = 1, 4, 8
_CONFIRMABLE, _NON_CONFIRMABLE, _ACK, _RESET = range(4)
_EMPTY, _METHODS, _RESPONSES = [0], range(1, 8), [*range(2 << 5, 3 << 5), *range(4 << 5, 6 << 5)]
_CODES = {
    _CONFIRMABLE: [*_EMPTY, *_METHODS, *_RESPONSES],
    _NON_CONFIRMABLE: [*_METHODS, *_RESPONSES],
    _ACK: [*_EMPTY, *_RESPONSES],
    _RESET: _EMPTY,
}
_OPENINGS = tuple(
    _VERSION << 14 | kind << 12 | token << 8 | code
    for kind, codes in _CODES.items()
    for code in codes
    for token in range(_LONGEST_TOKEN + 1 if code else 1)
)


def _fits(batch: Batch) -> np.ndarray:
    first, code = batch.opening >> 8, batch.opening & 255
    whole = np.where(code == 0, batch.size == _HEADER, batch.size >= _HEADER + (first & 15))
    return np.asarray(is_among(batch.opening, _OPENINGS) & whole)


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
