"""Judges whether each resend was needed, once the whole capture is known, and writes its rows.

A copy has an `ack` row only if nothing says that it, or its ACK, was lost. So a timeout is spurious when the
attempt that it names gets one later.
"""

from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.causes import ResendCauses
from analyzer.importers.capture.records import LONGEST_ACK_DELAY, NONE, PROMPT, RTT_SLACK
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows

_PROMPT_ROUND_TRIPS = 3
"""An ACK that comes later after a resend was not drawn by it: the path stalled."""
_LONGEST_CHAIN = 32
"""Evidence is passed along this many copies of the same bytes. TCP gives up well before."""


class ResendVerdicts(NamedTuple):
    """For each resend. It is neither spurious nor needed where nothing shows which."""

    spurious: np.ndarray
    """UnreadFiles would have brought the ACK."""
    needed: np.ndarray
    why_no_ack: np.ndarray
    """A `Cause`."""


def judge_resends(resends: np.ndarray, senders: np.ndarray, causes: ResendCauses) -> ResendVerdicts:
    """`docs/timer-audit.md` lists the rules."""
    flow = resends["flow"]
    acked = ~np.isnan(resends["acked"])
    acked_before = resends["already_acked"]
    rtt = resends["srtt"] + resends["reaction"]

    # The first ACK reports a duplicate, so the resend drew it. Was an earlier ACK lost, or only held back?
    acked_promptly = resends["acked"] - resends["sent"] <= _PROMPT_ROUND_TRIPS * rtt + PROMPT
    drew_ack = resends["ack_lost"] & ~acked_before & ~resends["acked_too_soon"] & acked_promptly
    may_be_delayed = resends["alone"] & (resends["earlier"] == NONE) & ~resends["ack_skips_ip_id"]
    ack_delayed = drew_ack & may_be_delayed & (causes.timer <= rtt + LONGEST_ACK_DELAY)
    # An ACK that passed the capture point in time for the sender never reached it, or reached it late.
    crossed_ack = acked_before & (resends["since_feedback"] <= PROMPT + RTT_SLACK * resends["reaction"])
    ack_lost = (drew_ack & ~ack_delayed) | (acked_before & ~crossed_ack & resends["ack_lost"])

    earlier_copy_arrived = resends["echoes_earlier_copy"] | (resends["dsacked"] & ~acked_before)
    surely_spurious = ~ack_lost & (crossed_ack | ack_delayed | earlier_copy_arrived)
    surely_lost = ack_lost | resends["echoes_resend"]
    # A receiver that reports duplicates would have reported this one by now.
    dsack_overdue = senders["last_feedback"][flow] > resends["acked"] + 2 * senders["srtt"][flow]
    no_duplicate = senders["gets_dsack"][flow] & dsack_overdue & ~resends["dsacked"]
    seems_lost = (resends["overtaken"] | no_duplicate) & ~acked_before
    by_frto = (causes.cause == Cause.TIMEOUT) & resends["old_flight_acked"] & ~seems_lost
    spurious = surely_spurious | (~surely_lost & (resends["acked_too_soon"] | by_frto))
    needed = acked & (surely_lost | seems_lost)

    # Resends after a spurious one are spurious, and those before a needed one are needed.
    later = np.flatnonzero(resends["earlier"] != NONE)
    earlier = resends["earlier"][later]
    for _ in range(min(len(later), _LONGEST_CHAIN)):
        spurious[later[spurious[earlier]]] = True
        needed[earlier[needed[later] & ~spurious[later]]] = True
    needed &= ~spurious
    spurious &= acked
    why_no_ack = np.select(
        [spurious & ack_delayed, spurious, needed & ack_lost, needed],
        [Cause.DELAYED_ACK, Cause.LATE, Cause.ACK_LOST, Cause.DATA_LOST],
        Cause.AMBIGUOUS,
    )
    return ResendVerdicts(spurious, needed, why_no_ack)


def resend_rows(resends: np.ndarray, causes: ResendCauses, verdicts: ResendVerdicts) -> Rows:
    """Return their `tx`, `timeout`, `wait` and `ack` rows, with flows for nodes."""

    def rows(which: np.ndarray | slice, event: Event, time: str, seq: str, **columns: np.ndarray) -> Rows:
        """`time` and `seq` name fields of the resends. The columns have an entry for every resend."""
        times = resends[time][which]
        columns |= {"node": resends["flow"], "seq": resends[seq]}
        chosen = {name: column[which] for name, column in columns.items()}
        return make_rows(times, np.full(len(times), event, np.int8), **chosen)

    by_timeout = causes.cause == Cause.TIMEOUT
    is_repeat = causes.cause != Cause.KEEP_ALIVE
    cause = np.where(by_timeout & ~verdicts.spurious & ~verdicts.needed, Cause.AMBIGUOUS, causes.cause)
    retry_of = np.where(is_repeat, resends["earlier_attempt"], NO_SEQ)
    size = resends["end"] - resends["start"]

    # A `timeout` row has a cause only where the `ack` rows do not tell it.
    told_by_acks = np.isin(verdicts.why_no_ack, (Cause.DATA_LOST, Cause.LATE, Cause.AMBIGUOUS))
    stated_cause = np.where(told_by_acks & ~resends["already_acked"], Cause.NONE, verdicts.why_no_ack)

    superseded = np.zeros(len(resends), bool)
    superseded[resends["earlier"][is_repeat & ~verdicts.spurious & (resends["earlier"] != NONE)]] = True
    arrived = is_repeat & ~superseded & ~np.isnan(resends["acked"])
    original_arrived = _where_originals_arrived(resends, is_repeat, by_timeout, verdicts.spurious)
    return concatenate(
        [
            rows(slice(None), Event.TX, "sent", "attempt", size=size, retry_of=retry_of, cause=cause),
            rows(
                by_timeout, Event.TIMEOUT, "sent", "earlier_attempt", value=causes.timer, cause=stated_cause
            ),
            rows(
                causes.lone_probe,
                Event.WAIT,
                "sent",
                "attempt",
                value=causes.timer,
                cause=verdicts.why_no_ack,
            ),
            rows(arrived, Event.ACK, "acked", "attempt"),
            rows(original_arrived, Event.ACK, "acked", "earlier_attempt"),
        ]
    )


def wait_rows(
    time: np.ndarray, flow: np.ndarray, length: np.ndarray, cause: Cause, **ids: np.ndarray
) -> Rows:
    """Return `wait` rows that end at these times, with flows for nodes."""
    count = len(time)
    return make_rows(
        time, np.full(count, Event.WAIT), node=flow, value=length, cause=np.full(count, cause), **ids
    )


def waits_for_peers(resends: np.ndarray, causes: ResendCauses, verdicts: ResendVerdicts) -> Rows:
    """Return each wait for a timer after a loss of data, as a row of the flow at the other end."""
    by_timer = (causes.cause == Cause.TIMEOUT) | causes.lone_probe
    waited = by_timer & (verdicts.why_no_ack == Cause.DATA_LOST)
    return wait_rows(resends["sent"][waited], resends["flow"][waited] ^ 1, causes.timer[waited], Cause.PEER)


def _where_originals_arrived(
    resends: np.ndarray, is_repeat: np.ndarray, by_timeout: np.ndarray, spurious: np.ndarray
) -> np.ndarray:
    """Return the index of one resend for each original that arrived although it was resent.

    Parts of an offloaded segment may differ. Its timeout decides, if it had one; or else any lost part does.
    """
    first = np.flatnonzero(is_repeat & (resends["earlier"] == NONE) & ~resends["already_acked"])
    original = resends["earlier_attempt"][first]
    order = np.lexsort((spurious[first] & ~by_timeout[first], ~by_timeout[first], original))
    deciding = first[order[np.unique(original[order], return_index=True)[1]]]
    return deciding[spurious[deciding]]
