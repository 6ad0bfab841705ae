"""Judges each resend once the whole capture is known, and writes the rows that follow from it.

A copy has an `ack` row only if nothing says that it, or its ACK, was lost. So a timeout is spurious when the
attempt that it names gets one later.
"""

from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.causes import Causes
from analyzer.importers.capture.records import LONGEST_ACK_DELAY, NONE, PROMPT
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows

_PROMPT_TRIPS = 3
_LONGEST_CHAIN = 32
"""Evidence is passed along this many copies of the same bytes. TCP gives up well before."""


class Judged(NamedTuple):
    """For each resend."""

    needless: np.ndarray
    """Waiting would have brought the ACK."""
    needed: np.ndarray
    why: np.ndarray
    """No ACK had come: a `Cause`."""


def resend_rows(resends: np.ndarray, causes: Causes, judged: Judged) -> Rows:
    """Their `tx`, `timeout`, `wait` and `ack` rows, with flows for nodes."""
    cause, (needless, needed, why) = causes.cause.copy(), judged
    timed, lone = cause == Cause.TIMEOUT, causes.lone_probe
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
    # A `timeout` row has a cause only where the `ack` rows do not tell it.
    plain = np.isin(why, (Cause.DATA_LOST, Cause.LATE, Cause.AMBIGUOUS)) & ~resends["already_acked"]
    told = np.where(plain, Cause.NONE, why)[timed]
    fired = _rows(
        resends, timed, Event.TIMEOUT, "sent", "earlier_attempt", value=causes.timer[timed], cause=told
    )
    probed = _rows(resends, lone, Event.WAIT, "sent", "attempt", value=causes.timer[lone], cause=why[lone])
    superseded = np.zeros(len(resends), bool)
    superseded[resends["earlier"][repeats & ~needless & (resends["earlier"] != NONE)]] = True
    arrived = repeats & ~superseded & ~np.isnan(resends["acked"])
    acked = _rows(resends, arrived, Event.ACK, "acked", "attempt")
    late = _rows(
        resends, _for_arrived_pieces(resends, repeats, timed, needless), Event.ACK, "acked", "earlier_attempt"
    )
    return concatenate([sent, fired, probed, acked, late])


def waits_for_peers(resends: np.ndarray, causes: Causes, judged: Judged) -> Rows:
    """Each wait for a timer after a loss of data, as a row of the flow at the other end."""
    waited = ((causes.cause == Cause.TIMEOUT) | causes.lone_probe) & (judged.why == Cause.DATA_LOST)
    count = int(waited.sum())
    return make_rows(
        resends["sent"][waited],
        np.full(count, Event.WAIT),
        node=resends["flow"][waited] ^ 1,
        value=causes.timer[waited],
        cause=np.full(count, Cause.PEER),
    )


def _rows(
    resends: np.ndarray, which: np.ndarray | slice, event: Event, time: str, seq: str, **columns: np.ndarray
) -> Rows:
    times = resends[time][which]
    events = np.full(len(times), event, np.int8)
    return make_rows(times, events, node=resends["flow"][which], seq=resends[seq][which], **columns)


def judge(resends: np.ndarray, senders: np.ndarray, causes: Causes) -> Judged:
    flow, answered, timed = resends["flow"], ~np.isnan(resends["acked"]), causes.cause == Cause.TIMEOUT
    known, trip = resends["already_acked"], resends["trip"] + resends["reaction"]
    # The first ACK reports a duplicate, so the resend drew it. Was an earlier ACK lost, or only held back?
    drawn = resends["ack_lost"] & ~known & ~resends["too_soon"]
    drawn &= (
        resends["acked"] - resends["sent"] <= _PROMPT_TRIPS * trip + PROMPT
    )  # If later, the path stalled.
    may_delay = resends["alone"] & (resends["earlier"] == NONE) & ~resends["ack_skips_id"]
    delayed = drawn & may_delay & (causes.timer <= trip + LONGEST_ACK_DELAY)
    # An ACK that passed the capture point in time for the sender never reached it, or reached it late.
    crossed = known & (resends["quiet"] <= PROMPT + 1.25 * resends["reaction"])
    lost_ack = (drawn & ~delayed) | (known & ~crossed & resends["ack_lost"])
    proven = ~lost_ack & (crossed | delayed | resends["old_echo"] | (resends["dsacked"] & ~known))
    # A receiver that reports duplicates would have reported this one by now.
    unreported = senders["hears_dsack"][flow] & ~resends["dsacked"] & ~known
    unreported &= senders["last_heard"][flow] > resends["acked"] + 2 * senders["trip"][flow]
    shown_lost = lost_ack | resends["own_echo"]
    seems_lost = (resends["overtaken"] & ~known) | unreported
    needless = proven | (~shown_lost & (resends["too_soon"] | (timed & resends["followed"] & ~seems_lost)))
    needed = answered & (shown_lost | seems_lost)
    later = np.flatnonzero(resends["earlier"] != NONE)
    earlier = resends["earlier"][later]
    for _ in range(_LONGEST_CHAIN):
        needless[later[needless[earlier]]] = True
        needed[earlier[needed[later] & ~needless[later]]] = True
    needless, needed = needless & answered, needed & ~needless
    why = np.select(
        [needless & delayed, needless, needed & lost_ack, needed],
        [Cause.DELAYED_ACK, Cause.LATE, Cause.ACK_LOST, Cause.DATA_LOST],
        Cause.AMBIGUOUS,
    )
    return Judged(needless, needed, why)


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
