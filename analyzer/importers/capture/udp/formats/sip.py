"""SIP (RFC 3261). A request and its responses share the top Via's branch and the CSeq."""

import re
from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.udp.description import Batch, CutError, Message, Role, Rules, Transfer

_T2 = 4.0
_OTHER_METHODS = "BYE CANCEL INFO MESSAGE NOTIFY OPTIONS PRACK PUBLISH REFER REGISTER SUBSCRIBE UPDATE"
_RULES = {
    # A transaction is given up after 64 times T1, which is these many resends at the usual 500 ms.
    "INVITE": Rules(growth=2, resends=6, answers_each_copy=False),
    "ACK": Rules(answered=False),
    **dict.fromkeys(_OTHER_METHODS.split(), Rules(growth=2, cap=_T2, resends=10)),
}
_STATUS_LINE = b"SIP/2.0 "
_OPENINGS = [_STATUS_LINE] + [
    f"{method} {scheme}".encode() for method in _RULES for scheme in ("sip:", "sips:", "tel:", "urn:")
]
_FIRST_WORDS = sorted({int.from_bytes(opening[:4]) for opening in _OPENINGS})
_VIA = re.compile(rb"(?i)\n(?:via|v)[ \t]*:((?:[^,\r\n]|\r?\n[ \t])*)[,\r\n]")
_BRANCH = re.compile(rb"(?i);\s*branch\s*=\s*([^;\s]+)")
_CALL = re.compile(rb"(?i)\n(?:call-id|i)[ \t]*:\s*(\S+)\s")
_CSEQ = re.compile(rb"(?i)\ncseq[ \t]*:\s*(\d+)\s+(\w+)\s")


def _fits(batch: Batch) -> np.ndarray:
    fits = np.isin(batch.payload.u32(0), _FIRST_WORDS)
    if fits.any():
        text = batch.take(fits).payload
        starts = np.stack([text.u8(at) for at in range(16)], axis=1).astype(np.uint8).view("S16")
        fits[fits] = np.char.startswith(starts, _OPENINGS).any(axis=1)
    return fits


def _read(payload: bytes, size: int) -> Iterator[Message]:
    via, call, cseq = _VIA.search(payload), _CALL.search(payload), _CSEQ.search(payload)
    if not (via and call and cseq):
        if len(payload) < size:
            raise CutError
        return
    branch, method, session = _BRANCH.search(via[1]), cseq[2].decode(), hash(call[1])
    number = hash((branch and branch[1], cseq[1], method))
    if payload.startswith(_STATUS_LINE):
        status = payload[len(_STATUS_LINE) :][:3]
        final = method == "INVITE" and not status.startswith(b"1")  # It is resent until its ACK comes.
        yield Message(Role.REPEATED_ANSWER if final else Role.ANSWER, number, hash(status), session)
    elif method in _RULES:
        role = Role.REQUEST if _RULES[method].answered else Role.ONE_WAY
        yield Message(role, number, session=session, kind=method, size=size)


SIP = Transfer(
    name="SIP",
    fits=_fits,
    read=_read,
    ports=(5060,),
    distinctive=True,
    setting="T1",
    rules=_RULES,
    answers_any_port=True,
)
