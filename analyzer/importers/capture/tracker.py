"""Follows each sender as its TCP would: what is in flight, what each ACK covers, and what is sent again.

It only records. `causes` says why each resend was made, and `resends` whether it was needed.
"""

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, NONE, PROMPT, RST, SYN, Record
from analyzer.support.jit import borrowing_kernel, inline
from analyzer.trace.causes import Cause

_GAIN = 1 / 8  # RFC 6298.
_SMALLEST_SEGMENT = 536
_FULL_WINDOW = 4
"""With more packets in flight, the ACKs come spread over the round trip."""
_ELSEWHERE_WINDOW, _SAME_ID_WINDOW, _NO_ID_WINDOW, _AT_ONCE = 3.0, 0.1, 1e-3, 2e-5
"""How soon a second sighting of a packet follows the first."""
_CLOCK_SLIP = 0.01
_STRAY_DISTANCE = 2**20
_LONGEST_LIST = 128
"""Resends looked at for one piece. It keeps the work linear, whatever the file holds."""
_FREE_MOVES, _MOVES_PER_ATTEMPT = 2**26, 256
"""Pieces moved aside to fill gaps, for the same reason. Past it, a segment is recorded but not followed."""


@inline
def _signed(difference: int | np.int64) -> int:
    """A difference of 32-bit counters that may have wrapped."""
    return int((difference + 2**31) & 0xFFFFFFFF) - 2**31


@inline
def _unwrap(sender: Record, seq: np.uint32) -> int:
    if not sender.started:
        sender.started = True
        sender.first_byte = sender.forgotten = sender.unacked = sender.high = sender.highest_ack = seq
    return sender.high + _signed(np.int64(seq) - sender.high)


@inline
def _find(sender: Record, pieces: np.ndarray, byte: int) -> int:
    """The sender's first piece that ends after `byte`."""
    low, high = np.int64(sender.oldest), np.int64(sender.stop)
    while low < high:
        middle = (low + high) // 2
        if pieces[middle].end <= byte:
            low = middle + 1
        else:
            high = middle
    return int(low)


@inline
def _note_trip(sender: Record, trip: float) -> None:
    if trip <= 0:
        return
    sender.trip += (trip - sender.trip) * (_GAIN if sender.trip else 1.0)
    sender.least_trip = min(sender.least_trip, trip) if sender.least_trip else trip


@inline
def _on_resend_covered(sender: Record, resend: Record, segment: Record, at_edge: bool) -> None:
    resend.acked, resend.ack_skips_id = segment.time, segment.skips_id
    resend.too_soon = segment.time - resend.sent < sender.least_trip / 2
    if at_edge and segment.stamped and segment.echo and resend.stamp:  # RFC 3522.
        age = _signed(np.int64(resend.stamp) - np.int64(segment.echo))
        resend.old_echo, resend.own_echo = age > 0, age <= 0 and resend.stamp != resend.earlier_stamp


@inline
def _cover(
    sender: Record, piece: Record, left: int, right: int, segment: Record, resends: np.ndarray
) -> bool:
    """The receiver holds the bytes from `left` to `right`. Tell whether that answers the piece itself."""
    number, cumulative = piece.resend, left <= sender.unacked
    for _ in range(_LONGEST_LIST):
        if number == NONE:
            break
        resend = resends[number]
        if np.isnan(resend.acked) and max(resend.start, piece.start) < right and resend.end > left:
            _on_resend_covered(sender, resend, segment, cumulative and resend.start <= left)
        number = resend.older
    if piece.acked or piece.end > right or max(piece.start, sender.unacked) < left:
        return False
    piece.acked = True
    if piece.resent:
        return False
    if not cumulative:
        sender.newest_sacked = max(sender.newest_sacked, piece.sent)
    if sender.last_resent < piece.sent:  # Karn's rule.
        _note_trip(sender, segment.time - piece.sent)
    elif cumulative and sender.last_resend != NONE:  # RFC 5682: the old flight arrives by itself.
        latest = resends[sender.last_resend]
        latest.followed |= latest.acked < segment.time and piece.sent < latest.sent
    return True


@inline
def _on_range(
    sender: Record,
    left: int,
    right: int,
    segment: Record,
    pieces: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tally: Record,
) -> None:
    """A cumulative ACK, or one SACK block."""
    cumulative = left <= sender.unacked
    number = np.int64(sender.head) if cumulative else _find(sender, pieces, left)
    while number < sender.stop and pieces[number].start < right:
        piece = pieces[number]
        if _cover(sender, piece, left, right, segment, resends):
            row = rows[tally.rows]
            row.time, row.attempt, row.flow, row.payload = segment.time, piece.attempt, segment.flow ^ 1, 0
            tally.rows, sender.rows = tally.rows + 1, sender.rows + 1
        if cumulative:
            sender.unseen -= max(min(piece.end, right) - max(piece.start, left, sender.watched), 0)
            sender.head += piece.end <= right
            number += 1
        else:
            skipped = _find(sender, pieces, piece.sacked_to) if piece.sacked_to > piece.end else 0
            piece.sacked_to, number = max(piece.sacked_to, right), max(skipped, number + 1)


@inline
def _on_dsack(
    sender: Record, left: int, right: int, time: float, pieces: np.ndarray, resends: np.ndarray
) -> None:
    """RFC 2883: these bytes arrived twice. Each report accounts for one resend, the newest first."""
    sender.hears_dsack = True
    first = _find(sender, pieces, left)
    for index in range(first, min(sender.stop, first + _LONGEST_LIST)):
        if pieces[index].start >= right:
            break
        number, claimed = pieces[index].resend, left - 1
        for _ in range(_LONGEST_LIST):
            if number == NONE:
                break
            resend = resends[number]
            if left <= resend.start < right and resend.start != claimed and not resend.dsacked:
                resend.dsacked, claimed = True, resend.start
                resend.ack_lost |= resend.acked == time
            number = resend.older


@inline
def _on_ack(
    sender: Record, segment: Record, pieces: np.ndarray, resends: np.ndarray, rows: np.ndarray, tally: Record
) -> None:
    ack, time = _unwrap(sender, segment.ack), segment.time
    if not sender.transmissions and not (sender.heard and sender.control & SYN):
        sender.unacked = sender.high = sender.highest_ack = sender.first_byte = sender.forgotten = ack
    elif not sender.heard:  # Data from before the capture may be in flight.
        sender.unacked = min(sender.unacked, ack)
    if ack > sender.high:
        sender.overacked = time
    sender.highest_ack, ack = max(sender.highest_ack, ack), min(ack, sender.high)
    if ack < sender.unacked:
        return
    advances, signals, sender.sacked = ack > sender.unacked, False, False
    if advances:
        sender.unseen += max(ack - max(sender.unacked, sender.watched), 0)  # Less the pieces that it covers.
        _on_range(sender, sender.unacked, ack, segment, pieces, resends, rows, tally)
        sender.unacked, sender.armed, sender.duplicate_acks = ack, time, 0
        segment.advances, segment.settles, sender.ack_stamp = True, ack == sender.high, segment.stamp
    elif ack < sender.high and not (segment.payload or segment.sacks or segment.control & (SYN | FIN)):
        seen_twice = segment.ip_id == sender.ack_ip_id and (
            segment.ip_id != 0 or (sender.heard and segment.vantage != sender.ack_vantage)
        )
        signals = segment.window == sender.window and not seen_twice
    for block in range(segment.sacks):
        left, right = _unwrap(sender, segment.sack[block, 0]), _unwrap(sender, segment.sack[block, 1])
        inside_second = (
            segment.sacks > 1
            and _unwrap(sender, segment.sack[1, 0]) <= left
            and right <= _unwrap(sender, segment.sack[1, 1])
        )
        if block == 0 and (left < ack or inside_second):
            _on_dsack(sender, left, right, time, pieces, resends)
        elif ack < left < right:
            _on_range(sender, left, min(right, sender.high), segment, pieces, resends, rows, tally)
            signals = sender.sacked = True
    sender.duplicate_acks += signals
    if advances or signals or sender.window == 0:
        sender.last_heard = time
    if advances or not sender.heard:
        sender.ack_vantage = segment.vantage
    sender.heard, sender.window, sender.ack_ip_id = True, segment.window, segment.ip_id


@inline
def _seen_before(sender: Record, copy: Record, segment: Record, start: int) -> bool:
    """Whether the segment is a second sighting of `copy`, or of a slice that offload cut from it."""
    age, ids = segment.time - copy.sent, (np.int64(segment.ip_id) - np.int64(copy.ip_id)) & 0xFFFF
    if segment.stamp != copy.stamp or ids > max(start - copy.start, 0) // _SMALLEST_SEGMENT:
        return False
    numbered = sender.varies_ip_id or (segment.ip_id != 0 and sender.transmissions == 1)
    if segment.vantage != copy.vantage:  # With no ID or timestamp, it may be a resend on another path.
        return bool(age <= (_ELSEWHERE_WINDOW if numbered or segment.stamped else _NO_ID_WINDOW))
    if numbered:
        return bool(age <= (_SAME_ID_WINDOW if ids == 0 else _NO_ID_WINDOW))
    return bool(age <= _AT_ONCE or (age <= _NO_ID_WINDOW and sender.last_heard < copy.sent))


@inline
def _is_keep_alive(sender: Record, segment: Record, start: int) -> bool:
    """One byte that only asks for an ACK: before the window, or into a closed one."""
    if segment.payload != 1 or not sender.heard or sender.unacked < sender.high:
        return False
    return bool(start == sender.high - 1 or (start == sender.high and sender.window == 0))


@inline
def _is_stray(sender: Record, segment: Record, start: int) -> bool:
    """Data from before the connection's first byte, or from further back than any window reaches."""
    if sender.control & SYN:
        return bool(segment.payload > 1 and start + segment.payload <= sender.first_byte)
    return bool(sender.heard and start < min(sender.unacked, sender.first_byte) - _STRAY_DISTANCE)


@inline
def _on_early_ack(
    sender: Record, segment: Record, pieces: np.ndarray, resends: np.ndarray, rows: np.ndarray, tally: Record
) -> None:
    """The data's ACK was stamped just before it, as when two queues of a card are captured."""
    segment.flow ^= 1
    sender.unseen += max(sender.high - max(sender.unacked, sender.watched), 0)
    _on_range(sender, sender.unacked, sender.high, segment, pieces, resends, rows, tally)
    sender.unacked = sender.high
    segment.flow ^= 1


@inline
def _on_control(sender: Record, segment: Record) -> None:
    """A bare FIN is a packet in flight, and sending it again restarts the timer."""
    segment.waited = segment.time - max(sender.armed, sender.last_fin)
    segment.pending = sender.unacked < sender.high
    if segment.control & FIN and not segment.payload and segment.time - sender.last_fin > _NO_ID_WINDOW:
        if sender.fins or not segment.pending:
            sender.armed = segment.time
        sender.fins, sender.last_fin = min(sender.fins + 1, 2), segment.time


@inline
def _on_echo(sender: Record, peer: Record, segment: Record, resend: Record) -> None:
    """After a resend of acknowledged data, the sender's next echo tells whether the first ACK reached it."""
    if segment.echo != resend.echo:  # It did, if the echo lies nearer that ACK's time than the present.
        since = _signed(np.int64(peer.passed_stamp) - np.int64(resend.ack_stamp))
        resend.old_echo = 2 * _signed(np.int64(segment.echo) - np.int64(resend.ack_stamp)) <= since
        resend.ack_lost, sender.doubted = not resend.old_echo, 0


@inline
def _probes_window(sender: Record, segment: Record, end: int) -> bool:
    """Data offered again to a closed window, some time after the receiver refused it."""
    closed = sender.heard and sender.window == 0 and end > sender.unacked
    return bool(closed and sender.last_sent <= sender.last_heard < segment.time - PROMPT - segment.reaction)


@inline
def _on_resend(sender: Record, resend: Record, segment: Record, earlier_sent: float) -> None:
    time, timed_by_acks = resend.sent, sender.heard and not resend.already_acked
    resend.timer = time - (max(sender.armed, earlier_sent) if timed_by_acks else earlier_sent)
    resend.quiet, resend.idle = time - sender.last_heard, time - sender.last_sent
    resend.unacked, resend.high, resend.heard = sender.unacked, sender.high, sender.heard
    resend.trip, resend.reaction = sender.trip, segment.reaction
    resend.after_duplicate_ack, resend.after_sack = sender.duplicate_acks > 0, sender.sacked
    resend.after_possible_probe = sender.possible_probe == sender.last_sent
    calm = resend.earlier == NONE and sender.last_resent < earlier_sent - 2 * sender.trip
    resend.overtaken = sender.newest_sacked > earlier_sent or (calm and resend.after_duplicate_ack)
    resend.after_fin_probe = sender.fins > 1
    resend.alone = (sender.stop - sender.head <= 1 and not sender.fins) or resend.already_acked
    if resend.start <= sender.unacked and not resend.already_acked:
        sender.armed = time
    sender.last_sent = sender.last_resent = time


@inline
def _describe(copy: Record, segment: Record, start: int, attempt: int) -> None:
    copy.start, copy.end, copy.sent, copy.attempt = start, start + segment.payload, segment.time, attempt
    copy.stamp, copy.vantage, copy.ip_id = segment.stamp, segment.vantage, segment.ip_id


@inline
def _on_old_data(
    sender: Record, segment: Record, start: int, pieces: np.ndarray, resends: np.ndarray, tally: Record
) -> bool:
    """Record a resend, unless it is a second sighting."""
    first, end = min(_find(sender, pieces, start), sender.stop - 1), start + segment.payload
    piece, earlier = pieces[first], NONE
    if _seen_before(sender, piece, segment, start):
        return False
    number = piece.resend
    for _ in range(_LONGEST_LIST):
        if number == NONE:
            break
        if resends[number].start <= start < resends[number].end:
            if _seen_before(sender, resends[number], segment, start):
                return False
            if earlier == NONE and resends[number].cause != Cause.KEEP_ALIVE.value:
                earlier = number
        number = resends[number].older
    resend = resends[tally.resends]
    _describe(resend, segment, start, tally.attempts)
    resend.flow, resend.earlier, resend.echo = segment.flow, earlier, segment.echo
    resend.older, piece.resend = piece.resend, tally.resends
    resend.earlier_attempt, resend.earlier_stamp, earlier_sent = piece.attempt, piece.stamp, piece.sent
    if earlier != NONE:
        copy = resends[earlier]
        resend.earlier_attempt, resend.earlier_stamp, earlier_sent = copy.attempt, copy.stamp, copy.sent
    resend.already_acked = piece.acked or (sender.heard and end <= sender.unacked)
    resend.acked = segment.time if resend.already_acked else np.nan
    last_byte = segment.payload == 1 and end == sender.high and piece.start < start and not sender.heard
    if last_byte or _is_keep_alive(sender, segment, start) or _probes_window(sender, segment, end):
        resend.cause = Cause.KEEP_ALIVE.value
    else:
        _on_resend(sender, resend, segment, earlier_sent)
        sender.last_resend = tally.resends
        piece.resent |= not resend.already_acked
        if resend.already_acked and segment.stamped and not sender.doubted:
            sender.doubted, resend.ack_stamp = tally.resends + 1, sender.ack_stamp
    if end > sender.high:  # New bytes were packed in with the old.
        pieces[sender.stop - 1].end = sender.high = end
        segment.fresh = True
    tally.resends += 1
    return True


@inline
def _on_new_data(sender: Record, segment: Record, start: int, pieces: np.ndarray, tally: Record) -> None:
    time, index = segment.time, int(np.int64(sender.stop))
    if start < sender.high:  # It fills a gap: it was overtaken, or a copy was lost before the capture point.
        index = _find(sender, pieces, start)
        sender.gaps_filled += 1
        sender.unseen -= max(min(start + segment.payload, sender.unacked) - max(start, sender.watched), 0)
        if tally.moves > _FREE_MOVES + _MOVES_PER_ATTEMPT * tally.attempts:
            return
        tally.moves += sender.stop - index
        for number in range(sender.stop, index, -1):
            pieces[number] = pieces[number - 1]
        sender.head = min(sender.head, index)
    piece = pieces[index]
    _describe(piece, segment, start, tally.attempts)
    piece.sacked_to, piece.resend, piece.acked, piece.resent = start, NONE, False, False
    sender.stop += 1
    if sender.unacked >= sender.high:
        sender.armed = time
    elif not sender.no_sack:
        # A probe waits two round trips, but no longer than the oldest packet's timer. In a full window, that
        # packet left a round trip before the last ACK came.
        trips = 0.5 if sender.stop - sender.head > _FULL_WINDOW else 1.5
        if time - max(sender.last_sent, sender.last_heard) > trips * sender.trip + PROMPT:
            sender.possible_probe = time
    sender.high, sender.last_sent = max(sender.high, piece.end), time


@inline
def _on_data(
    sender: Record, segment: Record, pieces: np.ndarray, resends: np.ndarray, rows: np.ndarray, tally: Record
) -> None:
    start = _unwrap(sender, segment.seq) + (segment.control & SYN != 0)
    known = False
    if start < sender.high and sender.stop > sender.oldest:
        index = _find(sender, pieces, start)
        overlaps = index < sender.stop and pieces[index].start < start + segment.payload
        known = overlaps or sender.first_byte <= start < sender.forgotten
    if known:
        if not _on_old_data(sender, segment, start, pieces, resends, tally):
            sender.duplicates += 1
            return
    elif _is_stray(sender, segment, start):
        sender.strays += 1
        return
    elif _is_keep_alive(sender, segment, start):
        resend = resends[tally.resends]
        _describe(resend, segment, start, tally.attempts)
        resend.flow, resend.earlier, resend.acked = segment.flow, NONE, np.nan
        resend.cause = Cause.KEEP_ALIVE.value
        tally.resends += 1
    else:
        _on_new_data(sender, segment, start, pieces, tally)
        row = rows[tally.rows]
        row.time, row.attempt, row.flow, row.payload = (
            segment.time,
            tally.attempts,
            segment.flow,
            segment.payload,
        )
        tally.rows, sender.rows, segment.fresh = tally.rows + 1, sender.rows + 1, True
        if sender.highest_ack >= sender.high and segment.time - sender.overacked < _CLOCK_SLIP:
            _on_early_ack(sender, segment, pieces, resends, rows, tally)
    if not sender.transmissions:
        sender.first_ip_id, sender.watched = segment.ip_id, start
    sender.varies_ip_id |= segment.ip_id != sender.first_ip_id
    sender.transmissions += 1
    tally.attempts += 1


@borrowing_kernel
def track(
    segments: np.ndarray,
    senders: np.ndarray,
    pieces: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Each sender needs room for a piece for each of its segments with payload."""
    tally = tallies[0]
    for segment in segments:
        sender, peer = senders[segment.flow], senders[segment.flow ^ 1]
        sender.last_seen, sender.passed_stamp = segment.time, segment.stamp
        segment.fresh = segment.advances = segment.settles = False
        if segment.control & (ACK | RST) == ACK:
            if segment.handshake:
                _note_trip(peer, segment.handshake)
            _on_ack(peer, segment, pieces, resends, rows, tally)
        if segment.payload:
            _on_data(sender, segment, pieces, resends, rows, tally)
        if segment.control & (SYN | FIN):
            _on_control(sender, segment)
        if sender.doubted and segment.stamped:
            _on_echo(sender, peer, segment, resends[sender.doubted - 1])
