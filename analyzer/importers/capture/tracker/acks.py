"""What an ACK tells a sender: which bytes arrived, which arrived twice, and which copy it answers."""

import numpy as np

from analyzer.importers.capture.records import FIN, NONE, SYN, Record
from analyzer.importers.capture.tracker.sequence import (
    LONGEST_LIST,
    difference,
    find_original,
    start_at,
    unwrap,
)
from analyzer.support.jit import inline

_SRTT_GAIN = 1 / 8  # RFC 6298.


@inline
def on_rtt_sample(sender: Record, rtt: float) -> None:
    if rtt <= 0:
        return
    sender.srtt += (rtt - sender.srtt) * (_SRTT_GAIN if sender.srtt else 1.0)
    sender.min_rtt = min(sender.min_rtt, rtt) if sender.min_rtt else rtt


@inline
def add_row(sender: Record, rows: np.ndarray, tally: Record, time: float, attempt: int, flow: int) -> Record:
    """Append an `ack` row, and return it. With a payload filled in, it is a `tx` row."""
    row = rows[tally.rows]
    row.time = time
    row.attempt = attempt
    row.flow = flow
    row.payload = 0
    tally.rows += 1
    sender.rows += 1
    return row


@inline
def _on_resend_acked(sender: Record, resend: Record, ack: Record, fills_hole: bool) -> None:
    resend.acked = ack.time
    resend.ack_skips_ip_id = ack.skips_ip_id
    resend.acked_too_soon = ack.time - resend.sent < sender.min_rtt / 2
    if fills_hole and ack.has_timestamps and ack.tsecr and resend.tsval:  # RFC 3522.
        echo_age = difference(resend.tsval, ack.tsecr)
        resend.echoes_earlier_copy = echo_age > 0
        resend.echoes_resend = echo_age <= 0 and resend.tsval != resend.earlier_tsval


@inline
def _acknowledge(
    sender: Record, original: Record, left: int, right: int, ack: Record, resends: np.ndarray
) -> bool:
    """Note that the bytes from `left` to `right` have arrived. Return whether that answers the original."""
    cumulative = left <= sender.snd_una
    index = original.resend
    for _ in range(LONGEST_LIST):
        if index == NONE:
            break
        resend = resends[index]
        if np.isnan(resend.acked) and max(resend.start, original.start) < right and resend.end > left:
            _on_resend_acked(sender, resend, ack, cumulative and resend.start <= left)
        index = resend.older
    if original.acked or original.end > right or max(original.start, sender.snd_una) < left:
        return False
    original.acked = True
    if original.resent:
        return False
    if not cumulative:
        sender.newest_sacked = max(sender.newest_sacked, original.sent)
    if sender.last_resent < original.sent:  # Karn's rule.
        on_rtt_sample(sender, ack.time - original.sent)
    elif cumulative and sender.last_resend != NONE:  # RFC 5682: the old flight arrives by itself.
        latest = resends[sender.last_resend]
        latest.old_flight_acked |= latest.acked < ack.time and original.sent < latest.sent
    return True


@inline
def _on_range(
    sender: Record,
    left: int,
    right: int,
    ack: Record,
    originals: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tally: Record,
) -> None:
    """Acknowledge the bytes of a cumulative ACK, or of one SACK block."""
    cumulative = left <= sender.snd_una
    index = np.int64(sender.head) if cumulative else find_original(sender, originals, left)
    while index < sender.stop and originals[index].start < right:
        original = originals[index]
        if _acknowledge(sender, original, left, right, ack, resends):
            add_row(sender, rows, tally, ack.time, original.attempt, ack.flow ^ 1)
        index += 1
        if cumulative:
            sender.missed_bytes -= max(
                min(original.end, right) - max(original.start, left, sender.watched_from), 0
            )
            sender.head += original.end <= right
        else:
            if original.sacked_to > original.end:  # Skip what an earlier block has covered.
                index = max(index, find_original(sender, originals, original.sacked_to))
            original.sacked_to = max(original.sacked_to, right)


@inline
def advance(
    sender: Record,
    acked_to: int,
    ack: Record,
    originals: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tally: Record,
) -> None:
    """Acknowledge all bytes below `acked_to`. Those that no original holds count as missed by the capture."""
    sender.missed_bytes += max(acked_to - max(sender.snd_una, sender.watched_from), 0)
    _on_range(sender, sender.snd_una, acked_to, ack, originals, resends, rows, tally)
    sender.snd_una = acked_to


@inline
def _on_dsack(
    sender: Record, left: int, right: int, time: float, originals: np.ndarray, resends: np.ndarray
) -> None:
    """RFC 2883: these bytes arrived twice. Each report accounts for one resend, the newest first."""
    sender.gets_dsack = True
    first = find_original(sender, originals, left)
    for number in range(first, min(sender.stop, first + LONGEST_LIST)):
        if originals[number].start >= right:
            break
        index = originals[number].resend
        accounted_for = left - 1
        for _ in range(LONGEST_LIST):
            if index == NONE:
                break
            resend = resends[index]
            if left <= resend.start < right and resend.start != accounted_for and not resend.dsacked:
                resend.dsacked = True
                resend.ack_lost |= resend.acked == time
                accounted_for = resend.start
            index = resend.older


@inline
def _is_duplicate_ack(sender: Record, ack: Record) -> bool:
    """Return whether an ACK of nothing new is a duplicate by RFC 5681, and no second sighting of the last."""
    if ack.payload or ack.sack_count or ack.tcp_flags & (SYN | FIN) or ack.window != sender.window:
        return False
    seen_elsewhere = sender.has_acks and ack.vantage != sender.ack_vantage
    return not (ack.ip_id == sender.ack_ip_id and (ack.ip_id != 0 or seen_elsewhere))


@inline
def _is_dsack(sender: Record, ack: Record, left: int, right: int, acked_to: int) -> bool:
    """Return whether the first SACK block reports a duplicate: it lies below the ACK, or in the second."""
    if left < acked_to:
        return True
    if ack.sack_count < 2:
        return False
    return unwrap(sender, ack.sack[1, 0]) <= left and right <= unwrap(sender, ack.sack[1, 1])


@inline
def on_ack(
    sender: Record, ack: Record, originals: np.ndarray, resends: np.ndarray, rows: np.ndarray, tally: Record
) -> None:
    acked_to = unwrap(sender, ack.ack)
    if not sender.transmissions and not (sender.has_acks and sender.tcp_flags & SYN):
        start_at(sender, acked_to)
    elif not sender.has_acks:  # Data from before the capture may be in flight.
        sender.snd_una = min(sender.snd_una, acked_to)
    if acked_to > sender.snd_max:
        sender.last_early_ack = ack.time
    sender.highest_ack = max(sender.highest_ack, acked_to)
    acked_to = min(acked_to, sender.snd_max)
    if acked_to < sender.snd_una:
        return

    advances = acked_to > sender.snd_una
    signals_loss = not advances and acked_to < sender.snd_max and _is_duplicate_ack(sender, ack)
    if advances:
        advance(sender, acked_to, ack, originals, resends, rows, tally)
        sender.armed = ack.time
        sender.duplicate_acks = 0
        sender.ack_tsval = ack.tsval
        ack.acks_new_data = True
        ack.acks_all_data = acked_to == sender.snd_max
    sender.sees_hole = False
    for block in range(ack.sack_count):
        left, right = unwrap(sender, ack.sack[block, 0]), unwrap(sender, ack.sack[block, 1])
        if block == 0 and _is_dsack(sender, ack, left, right, acked_to):
            _on_dsack(sender, left, right, ack.time, originals, resends)
        elif acked_to < left < right:
            _on_range(sender, left, min(right, sender.snd_max), ack, originals, resends, rows, tally)
            signals_loss = sender.sees_hole = True

    sender.duplicate_acks += signals_loss
    if advances or signals_loss or sender.window == 0:
        sender.last_feedback = ack.time
    if advances or not sender.has_acks:
        sender.ack_vantage = ack.vantage
    sender.has_acks = True
    sender.window = ack.window
    sender.ack_ip_id = ack.ip_id


@inline
def on_echo(sender: Record, peer: Record, segment: Record, resend: Record) -> None:
    """After a resend of acknowledged data, the sender's next echo tells whether the first ACK reached it.

    It did, if the echo lies nearer that ACK's timestamp than the peer's present one.
    """
    if segment.tsecr != resend.tsecr:
        since_ack = difference(peer.tracked_tsval, resend.ack_tsval)
        resend.echoes_earlier_copy = 2 * difference(segment.tsecr, resend.ack_tsval) <= since_ack
        resend.ack_lost = not resend.echoes_earlier_copy
        sender.unexplained_resend = 0
