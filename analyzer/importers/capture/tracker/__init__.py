"""Follows each sender as its TCP would: what is in flight, what each ACK covers, and what is sent again.

It only records. `causes` says why each resend was made, and `resends` whether it was needed.
"""

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, NEAR, RST, SYN, Record
from analyzer.importers.capture.tracker.acks import on_ack, on_echo, on_rtt_sample
from analyzer.importers.capture.tracker.data import on_data
from analyzer.support.jit import borrowing_kernel, inline


@inline
def _on_syn_or_fin(sender: Record, segment: Record) -> None:
    """A bare FIN is a packet in flight, and sending it again restarts the timer."""
    segment.timer = segment.time - max(sender.armed, sender.last_fin)
    segment.data_in_flight = sender.snd_una < sender.snd_max
    bare_fin = segment.tcp_flags & FIN and not segment.payload
    if bare_fin and segment.time - sender.last_fin > NEAR:
        if sender.bare_fins or not segment.data_in_flight:
            sender.armed = segment.time
        sender.bare_fins = min(sender.bare_fins + 1, 2)
        sender.last_fin = segment.time


@borrowing_kernel
def track(
    segments: np.ndarray,
    senders: np.ndarray,
    originals: np.ndarray,
    resends: np.ndarray,
    rows: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Append to `resends` and `rows`. Each sender's queue needs room for all its segments with payload."""
    tally = tallies[0]
    for segment in segments:
        sender, peer = senders[segment.flow], senders[segment.flow ^ 1]
        sender.last_seen = segment.time
        sender.tracked_tsval = segment.tsval
        segment.has_new_data = segment.acks_new_data = segment.acks_all_data = False
        if segment.tcp_flags & (ACK | RST) == ACK:
            on_rtt_sample(peer, segment.handshake_rtt)
            on_ack(peer, segment, originals, resends, rows, tally)
        if segment.payload:
            on_data(sender, segment, originals, resends, rows, tally)
        if segment.tcp_flags & (SYN | FIN):
            _on_syn_or_fin(sender, segment)
        if sender.unexplained_resend and segment.has_timestamps:
            on_echo(sender, peer, segment, resends[sender.unexplained_resend - 1])
