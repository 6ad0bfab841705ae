"""RADIUS (RFC 2865, 2866 and 5176). Ids are one byte, and a resend keeps its request's authenticator."""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import is_among
from analyzer.importers.capture.udp.description import (
    DatagramBatch,
    LookupProtocol,
    Message,
    Role,
    TruncatedError,
)

_HEADER = 20
_REQUESTS = (1, 4, 12, 40, 43)
"""Access, Accounting, Status-Server, Disconnect and CoA."""
_ANSWERS = (2, 3, 5, 11, 41, 42, 44, 45)
"""Their accepts, rejects and challenges."""


def _fits(batch: DatagramBatch) -> np.ndarray:
    whole = (batch.payload.u16(2) == batch.size) & (batch.size >= _HEADER)
    return np.asarray(whole & is_among(batch.first_bytes >> 8, _REQUESTS + _ANSWERS))


def _read(payload: bytes, size: int) -> Iterator[Message]:
    if len(payload) < _HEADER:
        raise TruncatedError
    role = Role.REQUEST if payload[0] in _REQUESTS else Role.ANSWER
    authenticator = payload[4:_HEADER]
    yield Message(role, payload[1], content=hash(authenticator))


RADIUS = LookupProtocol(
    name="RADIUS",
    fits=_fits,
    read=_read,
    ports=(1645, 1646, 1812, 1813, 3799),
    usual_timer=3.0,  # Of radclient and pam_radius.
    blind_spots=(
        "A reject or a challenge counts as an answer.",
        "A resend whose content changed, as by Acct-Delay-Time, counts as a new request.",
    ),
)
