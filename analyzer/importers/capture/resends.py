"""Judges each resend once the whole capture is known, and writes the rows that follow from it.

A copy has an `ack` row only if nothing says that it was lost. So a timeout is spurious exactly when the
attempt that it names has one.
"""

import numpy as np

from analyzer.importers.capture.causes import find_causes
from analyzer.importers.capture.records import NONE
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows

_LONGEST_CHAIN = 32
"""Evidence is passed along this many copies of the same bytes. TCP gives up well before."""


def resend_rows(resends: np.ndarray, senders: np.ndarray, hosts: np.ndarray) -> Rows:
    """`tx`, `timeout` and `ack` rows in time order, with flows for nodes. `hosts` gives each flow's host."""
    cause = find_causes(resends, senders, hosts)
    timed = cause == Cause.TIMEOUT
    needless, needed = _judge(resends, senders, timed)
    cause[timed & ~needless & ~needed] = Cause.AMBIGUOUS
    repeats = cause != Cause.KEEP_ALIVE
    sent = _rows(
        resends,
        slice(None),
        Event.TX,
        "sent",
        "attempt",
        size=resends["end"] - resends["start"],
        retry_of=np.where(repeats, resends["earlier_attempt"], NO_SEQ),
        cause=cause,
    )
    fired = _rows(resends, timed, Event.TIMEOUT, "sent", "earlier_attempt", value=resends["timer"][timed])
    superseded = np.zeros(len(resends), bool)
    superseded[resends["earlier"][repeats & ~needless & (resends["earlier"] != NONE)]] = True
    arrived = repeats & ~superseded & ~np.isnan(resends["acked"])
    acked = _rows(resends, arrived, Event.ACK, "acked", "attempt")
    late = _rows(
        resends, _for_arrived_pieces(resends, repeats, timed, needless), Event.ACK, "acked", "earlier_attempt"
    )
    rows = concatenate([sent, fired, acked, late])
    return rows.take(np.argsort(rows.time, kind="stable"))


def _rows(
    resends: np.ndarray, which: np.ndarray | slice, event: Event, time: str, seq: str, **columns: np.ndarray
) -> Rows:
    times = resends[time][which]
    events = np.full(len(times), event, np.int8)
    return make_rows(times, events, node=resends["flow"][which], seq=resends[seq][which], **columns)


def _judge(resends: np.ndarray, senders: np.ndarray, timed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which resends were needless, because an earlier copy arrived, and which were needed."""
    flow, answered = resends["flow"], ~np.isnan(resends["acked"])
    lost_ack = resends["ack_lost"] & ~resends["old_echo"]
    proven = resends["already_acked"] | resends["old_echo"] | (resends["dsacked"] & ~lost_ack)
    # A receiver that reports duplicates would have reported this one by now.
    unreported = senders["hears_dsack"][flow] & ~resends["dsacked"]
    unreported &= senders["last_heard"][flow] > resends["acked"] + 2 * senders["trip"][flow]
    shown_lost = lost_ack | resends["own_echo"]
    seems_lost = resends["overtaken"] | unreported
    needless = proven | (~shown_lost & (resends["too_soon"] | (timed & resends["followed"] & ~seems_lost)))
    needed = answered & (shown_lost | seems_lost)
    later = np.flatnonzero(resends["earlier"] != NONE)
    earlier = resends["earlier"][later]
    for _ in range(_LONGEST_CHAIN):
        needless[later[needless[earlier]]] = True
        needed[earlier[needed[later] & ~needless[later]]] = True
    return needless & answered, needed & ~needless


def _for_arrived_pieces(
    resends: np.ndarray, repeats: np.ndarray, timed: np.ndarray, needless: np.ndarray
) -> np.ndarray:
    """One resend for each first transmission that arrived although it was resent.

    Parts of an offloaded segment may differ. Its timeout decides, if it had one; or else any lost part does.
    """
    first = np.flatnonzero(repeats & (resends["earlier"] == NONE) & ~resends["already_acked"])
    piece = resends["earlier_attempt"][first]
    order = np.lexsort((needless[first] & ~timed[first], ~timed[first], piece))
    deciding = first[order[np.unique(piece[order], return_index=True)[1]]]
    return deciding[needless[deciding]]
