"""How far each sender is from the place of capture, and what that place hides.

A sender's *reaction* is the time from a segment passing the capture point to the sender's answer passing it.
"""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.fields import taken
from analyzer.importers.capture.records import ACK, FIN, LINUX, NEAR, RST, SYN, USUAL_TIMER, Record
from analyzer.importers.capture.tracker.sequence import difference
from analyzer.support.jit import inline
from analyzer.support.units import plural, show_bytes
from analyzer.trace.causes import NEGLIGIBLE

_HOST_QUEUE = 5e-3
"""A busy sender's packets may wait this long inside its own host."""
_HARMLESS_GAPS = 10
"""So many gaps may come from a start in mid-connection, or from reordering inside the sender."""
_REACTION_GAIN = 1 / 8
"""The estimate of the reaction falls as a smoothed round trip does."""
_LARGEST_IP_ID_GAP = 8
"""A larger gap is no burst of losses: the host numbers its packets in another way."""
_ETHERNET_MSS = 1460


@inline
def _on_syn_or_fin(sender: Record, peer: Record, segment: Record) -> None:
    flags = segment.tcp_flags & (SYN | FIN)
    repeated = sender.tcp_flags & flags != 0
    if not repeated or segment.time - sender.last_control >= USUAL_TIMER:
        sender.tcp_flags |= flags
        sender.last_control = segment.time
        sender.awaits_handshake = flags & SYN != 0 and not repeated
    sender.closed |= flags & FIN != 0
    sender.opened |= segment.tcp_flags & (SYN | ACK) == SYN
    if flags & SYN and segment.stack:
        sender.stack = segment.stack
    if segment.refuses_sack:
        sender.no_sack = peer.no_sack = True


@inline
def _on_timestamps(sender: Record, peer: Record, segment: Record) -> None:
    """The reaction lies between the last segment that lacks an echo and the first that has it."""
    if sender.awaits_echo and difference(segment.tsecr, sender.awaited_echo) < 0:
        sender.last_without_echo = segment.time
    elif sender.awaits_echo:
        sender.awaits_echo = False
        if segment.tsecr == sender.awaited_echo:  # If not, the awaited one may have been lost or ignored.
            at_least = sender.last_without_echo - sender.echo_awaited_since
            at_most = segment.time - sender.echo_awaited_since
            sender.reaction = max(
                at_least, sender.reaction - _REACTION_GAIN * max(sender.reaction - at_most, 0.0)
            )
            sender.min_reaction = min(sender.min_reaction, at_most)
            sender.reaction_bound_sum += at_least
            sender.reaction_bounds += 1
    will_be_echoed = segment.tsval != sender.last_tsval and difference(peer.last_ack, segment.seq) >= 0
    if will_be_echoed and not peer.awaits_echo:  # RFC 7323 echoes only what lies at the window's left edge.
        peer.awaits_echo = True
        peer.awaited_echo = segment.tsval
        peer.echo_awaited_since = peer.last_without_echo = segment.time
    sender.last_tsval = segment.tsval


@inline
def _on_ip_id(sender: Record, segment: Record) -> None:
    """Linux numbers each connection's packets, so a small gap is a packet that was lost on its way here."""
    gap = (np.int64(segment.ip_id) - np.int64(sender.next_ip_id)) & 0xFFFF
    linux = sender.stack == LINUX or (segment.has_timestamps and not sender.tcp_flags & SYN)
    segment.skips_ip_id = linux and sender.ip_id_votes > 0 and 0 < gap <= _LARGEST_IP_ID_GAP
    if gap == 0:
        sender.ip_id_votes += 1
    elif gap > _LARGEST_IP_ID_GAP and sender.ip_id_votes > 0:
        sender.ip_id_votes -= 1
    # An offloaded segment takes an ID for each of its packets, so expect one that is far from any.
    step = 0x8000 if segment.payload > _ETHERNET_MSS else 1
    sender.next_ip_id = (np.int64(segment.ip_id) + step) & 0xFFFF


@inline
def measure(sender: Record, peer: Record, segment: Record) -> None:
    """Follow handshakes and timestamps, and fill in the segment's `reaction` and `handshake_rtt`."""
    segment.handshake_rtt = 0.0
    _on_ip_id(sender, segment)
    if segment.tcp_flags & RST:
        sender.closed = peer.closed = True
    elif segment.tcp_flags & ACK:
        sender.last_ack = segment.ack
        if peer.awaits_handshake:
            peer.awaits_handshake = False
            segment.handshake_rtt = sender.reaction = sender.min_reaction = segment.time - peer.last_control
        reordered = sender.last_tsval and difference(segment.tsval, sender.last_tsval) < 0
        if segment.has_timestamps and not reordered:
            _on_timestamps(sender, peer, segment)
    if segment.tcp_flags & (SYN | FIN):
        _on_syn_or_fin(sender, peer, segment)
    segment.reaction = sender.reaction
    sender.options_cut += segment.options_cut


def _reacts_slowly(senders: np.ndarray) -> np.ndarray:
    """Return which senders take over twice as long to react as their data takes to be acknowledged."""
    by_handshake = senders["min_reaction"] > np.maximum(NEAR, 2 * senders["min_rtt"])
    slow_reaction = np.maximum(_HOST_QUEUE, 2 * senders["srtt"])
    by_timestamps = senders["reaction_bound_sum"] > senders["reaction_bounds"] * slow_reaction
    return np.asarray(by_handshake | by_timestamps)


def distant_hosts(
    senders: np.ndarray, resends: np.ndarray, hosts: np.ndarray, flows: np.ndarray
) -> np.ndarray:
    """Return the hosts that, in most of these flows, lie further from the capture than their receivers do."""
    resent = np.bincount(resends["flow"], minlength=len(senders))[flows]
    senders = taken(senders, flows)
    # At the sender, a resend follows a copy that was seen. Beyond the loss, it fills a gap instead.
    beyond_loss = senders["gaps_filled"] > np.maximum(resent, _HARMLESS_GAPS)
    has_reaction = (senders["min_reaction"] > 0) | (senders["reaction_bound_sum"] > 0)
    measured = beyond_loss | ((senders["min_rtt"] > 0) & has_reaction)
    votes = np.where(_reacts_slowly(senders) | beyond_loss, 1, -1)
    return np.flatnonzero(np.bincount(hosts[flows][measured], votes[measured]) > 0)


def vantage_warnings(senders: np.ndarray, flows: np.ndarray, distant: int) -> Iterator[str]:
    """Yield what the place of capture hides of these flows, of which so many come from a `distant` host."""
    options_cut = int(senders["options_cut"][np.union1d(flows, flows ^ 1)].sum())
    senders = taken(senders, flows)
    of_all = f"of {plural(len(flows), 'flow')}"

    # The receivers of bulk flows say a little too, as iperf3's do. That is no reason to capture elsewhere.
    sent = senders["snd_max"] - senders["first_byte"]
    poorly_seen = _reacts_slowly(senders) | (senders["gaps_filled"] > _HARMLESS_GAPS) | ~senders["has_acks"]
    if distant and sent[poorly_seen].sum() >= NEGLIGIBLE * sent.sum():
        yield (
            f"The capture was taken near the receiver of {distant:,} {of_all}, or behind a long queue. It "
            "cannot show their round trips, or segments lost on the way, so their timeouts are "
            "undercounted. Capture at the sender."
        )
    if one_way := int(np.count_nonzero(~senders["has_acks"])):
        yield (
            f"The capture sees only one direction of {one_way:,} {of_all}. Without ACKs, their round trips "
            "and delivered bytes are unknown, and their timeouts are guessed from pauses. Capture both "
            "directions."
        )
    if options_cut:
        yield (
            f"The snap length cut the TCP options of {plural(options_cut, 'segment')}. Timestamps and SACK "
            "tell late data from lost, so capture with -s 128 or more."
        )
    if gaps := int(senders["gaps_filled"].sum()):
        yield (
            f"{plural(gaps, 'segment')} filled a gap in the sequence: overtaken on the way, or a resend "
            "whose first copy was lost before the capture point. They are not counted as retransmissions."
        )
    acked_beyond = senders["highest_ack"] - senders["snd_max"] - 1  # A FIN takes one number.
    if missed := int(senders["missed_bytes"].clip(0).sum() + acked_beyond.clip(0).sum()):
        yield (
            f"ACKs covered {show_bytes(missed)} that the capture had not seen: it dropped packets, or they "
            "took another path. Byte counts are too low."
        )
