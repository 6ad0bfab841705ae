"""SIP (RFC 3261). A request and its responses share the top Via's branch and the CSeq."""

import re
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

_T2 = 4.0
"""Seconds past which the timer of any request but INVITE does not grow."""
_OTHER_METHODS = "BYE CANCEL INFO MESSAGE NOTIFY OPTIONS PRACK PUBLISH REFER REGISTER SUBSCRIBE UPDATE"
_RULES = {
    # A transaction is given up after 64 times T1, which is these many resends at the usual 500 ms.
    "INVITE": ResendRules(growth=2, resends=6, answers_each_copy=False),
    "ACK": ResendRules(answered=False),
    **dict.fromkeys(_OTHER_METHODS.split(), ResendRules(growth=2, cap=_T2, resends=10)),
}
_STATUS_LINE = b"SIP/2.0 "
_SCHEMES = ("sip:", "sips:", "tel:", "urn:")
_OPENINGS = (_STATUS_LINE, *(f"{method} {scheme}".encode() for method in _RULES for scheme in _SCHEMES))
_LONGEST_OPENING = max(map(len, _OPENINGS))
_FIRST_LETTERS = tuple(int.from_bytes(opening[:2]) for opening in _OPENINGS)
_VIA = re.compile(rb"(?i)\n(?:via|v)[ \t]*:((?:[^,\r\n]|\r?\n[ \t])*)[,\r\n]")
_BRANCH = re.compile(rb"(?i);\s*branch\s*=\s*([^;\s]+)")
_CALL = re.compile(rb"(?i)\n(?:call-id|i)[ \t]*:\s*(\S+)\s")
_CSEQ = re.compile(rb"(?i)\ncseq[ \t]*:\s*(\d+)\s+(\w+)\s")


def _fits(batch: DatagramBatch) -> np.ndarray:
    fits = is_among(batch.first_bytes, _FIRST_LETTERS)
    if fits.any():
        starts = batch.take(fits).payload.u8(np.arange(_LONGEST_OPENING)[:, None]).astype(np.uint8).T
        fits[fits] = [bytes(start).startswith(_OPENINGS) for start in starts]
    return fits


def _read(payload: bytes, size: int) -> Iterator[Message]:
    via, call, cseq = (header.search(payload) for header in (_VIA, _CALL, _CSEQ))
    if not (via and call and cseq):
        if len(payload) < size:
            raise TruncatedError
        return
    branch = _BRANCH.search(via[1])
    method = cseq[2].decode()
    session = hash(call[1])
    number = hash((branch and branch[1], cseq[1], method))
    if payload.startswith(_STATUS_LINE):
        status = payload[len(_STATUS_LINE) :][:3]
        final = method == "INVITE" and not status.startswith(b"1")  # It is resent until its ACK comes.
        role = Role.REPEATED_ANSWER if final else Role.ANSWER
        yield Message(role, number, content=hash(status), session=session)
    elif method in _RULES:
        role = Role.REQUEST if _RULES[method].answered else Role.ONE_WAY
        yield Message(role, number, session=session, kind=method, size=size)


SIP = TransferProtocol(
    name="SIP",
    fits=_fits,
    read=_read,
    ports=(5060,),
    distinctive=True,
    setting="T1",
    rules=_RULES,
    answers_any_port=True,
)
