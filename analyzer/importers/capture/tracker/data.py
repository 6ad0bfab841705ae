"""What a segment with payload is: new data, a resend, a keep-alive, a stray, or a second sighting."""

import numpy as np

from analyzer.importers.capture.records import NEAR, NONE, PROMPT, SYN, Record
from analyzer.importers.capture.tracker.acks import add_row, advance
from analyzer.importers.capture.tracker.sequence import LONGEST_LIST, find_original, unwrap
from analyzer.support.jit import inline
from analyzer.trace.causes import Cause

_SMALLEST_MSS = 536
_FULL_WINDOW = 4
"""With more packets in flight, the ACKs come spread over the round trip."""
# The seconds within which a second sighting of a packet follows the first.
_AT_ANOTHER_PLACE = 3.0
_WITH_SAME_IP_ID = 0.1
_AT_ONCE = 2e-5
_CLOCK_SLIP = 0.01
"""An ACK may be stamped this much before its data, as when two queues of a card are captured."""
_STRAY_DISTANCE = 2**20
"""Data from this many bytes before all that was seen is of no window that the sender still has."""
_FREE_MOVES = 2**26
_MOVES_PER_ATTEMPT = 256
"""Bounds on the originals moved aside to fill gaps. Past them, a segment is recorded but not followed."""


@inline
def _is_second_sighting(sender: Record, copy: Record, segment: Record, start: int) -> bool:
    """Return whether the segment is `copy` seen again, or a slice that offload cut from it."""
    ip_id_steps = (np.int64(segment.ip_id) - np.int64(copy.ip_id)) & 0xFFFF
    slices_before = max(start - copy.start, 0) // _SMALLEST_MSS
    if segment.tsval != copy.tsval or ip_id_steps > slices_before:
        return False
    age = segment.time - copy.sent
    has_ip_ids = sender.varies_ip_id or (segment.ip_id != 0 and sender.transmissions == 1)
    if segment.vantage != copy.vantage:  # With no ID or timestamp, it may be a resend on another path.
        return bool(age <= (_AT_ANOTHER_PLACE if has_ip_ids or segment.has_timestamps else NEAR))
    if has_ip_ids:
        return bool(age <= (_WITH_SAME_IP_ID if ip_id_steps == 0 else NEAR))
    return bool(age <= _AT_ONCE or (age <= NEAR and sender.last_feedback < copy.sent))


@inline
def _is_keep_alive(sender: Record, segment: Record, start: int) -> bool:
    """Return whether it is one byte that only asks for an ACK: before the window, or into a closed one."""
    if segment.payload != 1 or not sender.has_acks or sender.snd_una < sender.snd_max:
        return False
    return bool(start == sender.snd_max - 1 or (start == sender.snd_max and sender.window == 0))


@inline
def _is_window_probe(sender: Record, segment: Record, end: int) -> bool:
    """Return whether it offers data again to a closed window, some time after the receiver refused it."""
    window_closed = sender.has_acks and sender.window == 0 and end > sender.snd_una
    was_refused = sender.last_sent <= sender.last_feedback
    return bool(
        window_closed and was_refused and sender.last_feedback < segment.time - PROMPT - segment.reaction
    )


@inline
def _is_stray(sender: Record, segment: Record, start: int) -> bool:
    """Return whether it is from before the connection's first byte, or from behind any window."""
    if sender.tcp_flags & SYN:
        return bool(segment.payload > 1 and start + segment.payload <= sender.first_byte)
    return bool(sender.has_acks and start < min(sender.snd_una, sender.first_byte) - _STRAY_DISTANCE)


@inline
def _was_sent_before(sender: Record, segment: Record, start: int, originals: np.ndarray) -> bool:
    if start >= sender.snd_max or sender.stop <= sender.oldest:
        return False
    index = find_original(sender, originals, start)
    overlaps = index < sender.stop and originals[index].start < start + segment.payload
    return bool(overlaps or sender.first_byte <= start < sender.forgotten_below)


@inline
def _record_transmission(copy: Record, segment: Record, start: int, attempt: int) -> None:
    """Fill in what an original and a resend have in common."""
    copy.start, copy.end = start, start + segment.payload
    copy.sent = segment.time
    copy.attempt = attempt
    copy.tsval = segment.tsval
    copy.vantage = segment.vantage
    copy.ip_id = segment.ip_id


@inline
def _on_resend(sender: Record, resend: Record, segment: Record, earlier_sent: float) -> None:
    """Note what the sender knew when it made the resend, and restart its timer."""
    time = resend.sent
    timed_by_acks = sender.has_acks and not resend.already_acked
    resend.timer = time - (max(sender.armed, earlier_sent) if timed_by_acks else earlier_sent)
    resend.since_feedback = time - sender.last_feedback
    resend.since_sent = time - sender.last_sent
    resend.snd_una, resend.snd_max = sender.snd_una, sender.snd_max
    resend.has_acks = sender.has_acks
    resend.srtt = sender.srtt
    resend.reaction = segment.reaction
    resend.after_duplicate_ack = sender.duplicate_acks > 0
    resend.after_sack = sender.sees_hole
    resend.after_possible_probe = sender.possible_probe == sender.last_sent
    resend.after_fin_probe = sender.bare_fins > 1
    resend.alone = (sender.stop - sender.head <= 1 and not sender.bare_fins) or resend.already_acked
    # A duplicate ACK shows that later data arrived, unless a recent resend may have drawn it.
    no_recent_resend = resend.earlier == NONE and sender.last_resent < earlier_sent - 2 * sender.srtt
    resend.overtaken = sender.newest_sacked > earlier_sent or (
        no_recent_resend and resend.after_duplicate_ack
    )
    if resend.start <= sender.snd_una and not resend.already_acked:
        sender.armed = time
    sender.last_sent = sender.last_resent = time


@inline
def _on_old_data(
    sender: Record, segment: Record, start: int, originals: np.ndarray, resends: np.ndarray, tally: Record
) -> bool:
    """Record a resend and return True, or return False for a second sighting."""
    end = start + segment.payload
    original = originals[min(find_original(sender, originals, start), sender.stop - 1)]
    if _is_second_sighting(sender, original, segment, start):
        return False
    earlier = NONE
    index = original.resend
    for _ in range(LONGEST_LIST):
        if index == NONE:
            break
        if resends[index].start <= start < resends[index].end:
            if _is_second_sighting(sender, resends[index], segment, start):
                return False
            if earlier == NONE and resends[index].cause != Cause.KEEP_ALIVE.value:
                earlier = index
        index = resends[index].older

    resend = resends[tally.resends]
    _record_transmission(resend, segment, start, tally.attempts)
    resend.flow = segment.flow
    resend.tsecr = segment.tsecr
    resend.older = original.resend
    original.resend = tally.resends
    resend.earlier = earlier
    resend.earlier_attempt = original.attempt if earlier == NONE else resends[earlier].attempt
    resend.earlier_tsval = original.tsval if earlier == NONE else resends[earlier].tsval
    resend.already_acked = original.acked or (sender.has_acks and end <= sender.snd_una)
    resend.acked = segment.time if resend.already_acked else np.nan

    # Without ACKs, a keep-alive shows as the last byte alone.
    repeats_last_byte = segment.payload == 1 and end == sender.snd_max and original.start < start
    keep_alive = _is_keep_alive(sender, segment, start) if sender.has_acks else repeats_last_byte
    if keep_alive or _is_window_probe(sender, segment, end):
        resend.cause = Cause.KEEP_ALIVE.value
    else:
        _on_resend(sender, resend, segment, original.sent if earlier == NONE else resends[earlier].sent)
        sender.last_resend = tally.resends
        original.resent |= not resend.already_acked
        if resend.already_acked and segment.has_timestamps and not sender.unexplained_resend:
            sender.unexplained_resend = tally.resends + 1
            resend.ack_tsval = sender.ack_tsval
    if end > sender.snd_max:  # New bytes were packed in with the old.
        originals[sender.stop - 1].end = sender.snd_max = end
        segment.has_new_data = True
    tally.resends += 1
    return True


@inline
def _on_keep_alive(segment: Record, start: int, resends: np.ndarray, tally: Record) -> None:
    """Record a keep-alive whose byte no original holds."""
    resend = resends[tally.resends]
    _record_transmission(resend, segment, start, tally.attempts)
    resend.flow = segment.flow
    resend.earlier = NONE
    resend.acked = np.nan
    resend.cause = Cause.KEEP_ALIVE.value
    tally.resends += 1


@inline
def _on_new_data(sender: Record, segment: Record, start: int, originals: np.ndarray, tally: Record) -> None:
    """Put an original into the sender's queue."""
    time = segment.time
    end = start + segment.payload
    index = int(np.int64(sender.stop))
    if (
        start < sender.snd_max
    ):  # It fills a gap: it was overtaken, or a copy was lost before the capture point.
        index = find_original(sender, originals, start)
        sender.gaps_filled += 1
        sender.missed_bytes -= max(min(end, sender.snd_una) - max(start, sender.watched_from), 0)
        if tally.moves > _FREE_MOVES + _MOVES_PER_ATTEMPT * tally.attempts:
            return
        tally.moves += sender.stop - index
        for later in range(sender.stop, index, -1):
            originals[later] = originals[later - 1]
        sender.head = min(sender.head, index)
    original = originals[index]
    _record_transmission(original, segment, start, tally.attempts)
    original.sacked_to = start
    original.resend = NONE
    original.acked = original.resent = False
    sender.stop += 1
    if sender.snd_una >= sender.snd_max:
        sender.armed = time
    elif not sender.no_sack:
        # A probe waits two round trips, but no longer than the oldest packet's timer. In a full window, that
        # packet left a round trip before the last ACK came.
        round_trips = 0.5 if sender.stop - sender.head > _FULL_WINDOW else 1.5
        if time - max(sender.last_sent, sender.last_feedback) > round_trips * sender.srtt + PROMPT:
            sender.possible_probe = time
    sender.snd_max = max(sender.snd_max, end)
    sender.last_sent = time


@inline
def on_data(
    sender: Record,
    segment: Record,
    originals: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tally: Record,
) -> None:
    start = unwrap(sender, segment.seq) + (segment.tcp_flags & SYN != 0)
    if _was_sent_before(sender, segment, start, originals):
        if not _on_old_data(sender, segment, start, originals, resends, tally):
            sender.duplicates += 1
            return
    elif _is_stray(sender, segment, start):
        sender.strays += 1
        return
    elif _is_keep_alive(sender, segment, start):
        _on_keep_alive(segment, start, resends, tally)
    else:
        _on_new_data(sender, segment, start, originals, tally)
        add_row(sender, rows, tally, segment.time, tally.attempts, segment.flow).payload = segment.payload
        segment.has_new_data = True
        if sender.highest_ack >= sender.snd_max and segment.time - sender.last_early_ack < _CLOCK_SLIP:
            segment.flow ^= 1  # Its ACK has already passed, so the segment stands in for that.
            advance(sender, sender.snd_max, segment, originals, resends, rows, tally)
            segment.flow ^= 1
    if not sender.transmissions:
        sender.first_ip_id = segment.ip_id
        sender.watched_from = start
    sender.varies_ip_id |= segment.ip_id != sender.first_ip_id
    sender.transmissions += 1
    tally.attempts += 1
