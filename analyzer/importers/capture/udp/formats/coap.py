"""CoAP (RFC 7252). A confirmable message is resent until an ACK or a reset with its message id comes."""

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

_VERSION = 1
_HEADER = 4
_LONGEST_TOKEN = 8
_CONFIRMABLE, _NON_CONFIRMABLE, _ACK, _RESET = range(4)
_EMPTY = [0]
_METHODS = range(1, 8)
_RESPONSES = [*range(2 << 5, 3 << 5), *range(4 << 5, 6 << 5)]  # The classes 2, 4 and 5.
_CODES = {
    _CONFIRMABLE: [*_EMPTY, *_METHODS, *_RESPONSES],
    _NON_CONFIRMABLE: [*_METHODS, *_RESPONSES],
    _ACK: [*_EMPTY, *_RESPONSES],
    _RESET: _EMPTY,
}
_VALID_FIRST_BYTES = tuple(
    _VERSION << 14 | kind << 12 | token << 8 | code
    for kind, codes in _CODES.items()
    for code in codes
    for token in range(_LONGEST_TOKEN + 1 if code else 1)
)


def _fits(batch: DatagramBatch) -> np.ndarray:
    token_length = batch.first_bytes >> 8 & 15
    code = batch.first_bytes & 255
    whole = np.where(code == 0, batch.size == _HEADER, batch.size >= _HEADER + token_length)
    return np.asarray(is_among(batch.first_bytes, _VALID_FIRST_BYTES) & whole)


def _read(payload: bytes, size: int) -> Iterator[Message]:
    if len(payload) < _HEADER:
        raise TruncatedError
    kind = payload[0] >> 4 & 3
    number = int.from_bytes(payload[2:4])
    if kind == _CONFIRMABLE:
        yield Message(Role.REQUEST, number, content=hash(payload), kind="CON", size=size)
    elif kind == _NON_CONFIRMABLE:
        yield Message(Role.ONE_WAY, number, kind="NON", size=size)
    else:
        yield Message(Role.ANSWER, number)


COAP = TransferProtocol(
    name="CoAP",
    fits=_fits,
    read=_read,
    ports=(5683,),
    setting="ACK_TIMEOUT",
    rules={"CON": ResendRules(growth=2, spread=1.5, resends=4), "NON": ResendRules(answered=False)},
)
