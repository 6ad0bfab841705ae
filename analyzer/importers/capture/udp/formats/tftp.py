"""TFTP's transfers (RFC 1350), which run between random ports. Each block is resent until its ACK comes."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.udp.description import (
    DatagramBatch,
    Message,
    ResendRules,
    Role,
    TransferProtocol,
    TruncatedError,
)

_HEADER = 4
_DATA, _ACK = 3, 4


def _fits(batch: DatagramBatch) -> np.ndarray:
    code = batch.first_bytes
    return np.asarray(
        np.where(code == _DATA, batch.size >= _HEADER, (code == _ACK) & (batch.size == _HEADER))
    )


def _read(payload: bytes, size: int) -> Iterator[Message]:
    if len(payload) < _HEADER:
        raise TruncatedError
    block = int.from_bytes(payload[2:4])
    if payload[1] == _DATA:
        yield Message(Role.REQUEST, block, content=hash(payload), size=size - _HEADER)
    else:
        yield Message(Role.REPEATED_ANSWER, block)


TFTP = TransferProtocol(
    name="TFTP",
    fits=_fits,
    read=_read,
    setting="timeout",
    goes_back=True,
    rules={"": ResendRules(growth=1, resends=5)},  # The RFC sets none. These are atftp's.
)
