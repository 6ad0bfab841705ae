"""How far each sender is from the place of capture, and what that place hides.

A sender's *reaction* is the time from a segment passing the capture point to the sender's answer passing it.
"""

from collections.abc import Iterator

import numpy as np

from analyzer.importers.capture.records import ACK, FIN, LINUX, RST, SYN, USUAL_TIMER, Record
from analyzer.support.jit import inline
from analyzer.support.units import plural, show_bytes
from analyzer.trace.causes import NEGLIGIBLE

_NEAR = 1e-3
"""A sender that can answer an ACK within this time is at the capture point."""
_OWN_QUEUE = 5e-3
"""A busy sender's packets may wait this long inside its own host."""
_STRAY_GAPS = 10
"""So many gaps may come from a start in mid-connection, or from reordering inside the sender."""
_GAIN = 1 / 8
_LARGEST_ID_GAP, _LARGEST_PACKET = 8, 1460


@inline
def _precedes(one: int, other: int) -> bool:
    """For 32-bit counters that may have wrapped."""
    return bool((np.int64(one) - np.int64(other)) & 2**31)


@inline
def _on_control(sender: Record, peer: Record, segment: Record) -> None:
    """A SYN or a FIN."""
    flags = segment.control & (SYN | FIN)
    repeated = sender.control & flags != 0
    if not repeated or segment.time - sender.last_control >= USUAL_TIMER:
        sender.control |= flags
        sender.last_control = segment.time
        sender.awaits_handshake = flags & SYN != 0 and not repeated
    sender.closed |= flags & FIN != 0
    sender.opened |= segment.control & (SYN | ACK) == SYN
    if flags & SYN and segment.stack:
        sender.stack = segment.stack
    if segment.refuses_sack:
        sender.no_sack = peer.no_sack = True


@inline
def _on_timestamps(sender: Record, peer: Record, segment: Record) -> None:
    """The reaction lies between the last segment that lacks an echo and the first that has it."""
    if sender.awaits_echo and _precedes(segment.echo, sender.awaited_echo):
        sender.last_stale = segment.time
    elif sender.awaits_echo:
        sender.awaits_echo = False
        if segment.echo == sender.awaited_echo:  # If not, the awaited one may have been lost or ignored.
            least, most = sender.last_stale - sender.echo_since, segment.time - sender.echo_since
            sender.reaction = max(least, sender.reaction - _GAIN * max(sender.reaction - most, 0.0))
            sender.least_reaction = min(sender.least_reaction, most)
            sender.lag_sum, sender.lags = sender.lag_sum + least, sender.lags + 1
    to_be_echoed = segment.stamp != sender.last_stamp and not _precedes(
        peer.last_ack, segment.seq
    )  # RFC 7323.
    if to_be_echoed and not peer.awaits_echo:
        peer.awaits_echo, peer.awaited_echo = True, segment.stamp
        peer.echo_since = peer.last_stale = segment.time
    sender.last_stamp = segment.stamp


@inline
def _on_ip_id(sender: Record, segment: Record) -> None:
    """Linux numbers each connection's packets, so a small gap is a packet that was lost on its way here."""
    gap = (np.int64(segment.ip_id) - np.int64(sender.next_ip_id)) & 0xFFFF
    linux = sender.stack == LINUX or (segment.stamped and not sender.control & SYN)
    segment.skips_id = linux and sender.id_steps > 0 and 0 < gap <= _LARGEST_ID_GAP
    sender.id_steps += 1 if gap == 0 else -1 if gap > _LARGEST_ID_GAP and sender.id_steps > 0 else 0
    offloaded = segment.payload > _LARGEST_PACKET  # It takes an ID for each of its packets.
    sender.next_ip_id = (np.int64(segment.ip_id) + (0x8000 if offloaded else 1)) & 0xFFFF


@inline
def measure(sender: Record, peer: Record, segment: Record) -> None:
    """Follow handshakes and timestamps, and fill in the segment's `reaction` and `handshake`."""
    segment.handshake = 0.0
    _on_ip_id(sender, segment)
    if segment.control & RST:
        sender.closed = peer.closed = True
    elif segment.control & ACK:
        sender.last_ack = segment.ack
        if peer.awaits_handshake:
            peer.awaits_handshake = False
            segment.handshake = sender.reaction = sender.least_reaction = segment.time - peer.last_control
        if segment.stamped and not (sender.last_stamp and _precedes(segment.stamp, sender.last_stamp)):
            _on_timestamps(sender, peer, segment)
    if segment.control & (SYN | FIN):
        _on_control(sender, peer, segment)
    segment.reaction = sender.reaction
    sender.options_cut += segment.options_cut


def _far(senders: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Which flows' senders take longer to react than their data takes to be acknowledged."""
    reaction, least_trip, trip, lag_sum, lags = (
        senders[name][flows] for name in ("least_reaction", "least_trip", "trip", "lag_sum", "lags")
    )
    slow = reaction > np.maximum(_NEAR, 2 * least_trip)
    return np.asarray(slow | (lag_sum > lags * np.maximum(_OWN_QUEUE, 2 * trip)))


def distant_hosts(
    senders: np.ndarray, resends: np.ndarray, hosts: np.ndarray, flows: np.ndarray
) -> np.ndarray:
    """The hosts that, in most of their flows, lie further from the capture point than their receivers do."""
    reaction, least_trip, lag_sum = (
        senders[name][flows] for name in ("least_reaction", "least_trip", "lag_sum")
    )
    # At the sender, a resend follows a copy that was seen. Beyond the loss, it fills a gap instead.
    resent = np.bincount(resends["flow"], minlength=len(senders))[flows]
    beyond_loss = senders["gaps_filled"][flows] > np.maximum(resent, _STRAY_GAPS)
    measured = beyond_loss | ((least_trip > 0) & ((reaction > 0) | (lag_sum > 0)))
    votes = np.where(_far(senders, flows) | beyond_loss, 1, -1)[measured]
    return np.flatnonzero(np.bincount(hosts[flows][measured], votes) > 0)


def vantage_warnings(senders: np.ndarray, flows: np.ndarray, distant: int) -> Iterator[str]:
    """`distant` is how many of the flows come from a distant host."""

    def share(count: int) -> str:
        return f"{count:,} of {plural(len(flows), 'flow')}"

    # The receivers of bulk flows say a little too, as iperf3's do. That is no reason to capture elsewhere.
    sent = (senders["high"] - senders["first_byte"])[flows]
    unsure = _far(senders, flows) | (senders["gaps_filled"][flows] > _STRAY_GAPS) | ~senders["heard"][flows]
    if distant and sent[unsure].sum() >= NEGLIGIBLE * sent.sum():
        yield (
            f"The capture was taken near the receiver of {share(distant)}, or behind a long queue. It "
            "cannot show their round trips, or segments lost on the way, so their timeouts are "
            "undercounted. Capture at the sender."
        )
    if unheard := int(np.count_nonzero(~senders["heard"][flows])):
        yield (
            f"The capture sees only one direction of {share(unheard)}. Without ACKs, their round trips and "
            "delivered bytes are unknown, and their timeouts are guessed from pauses. Capture both "
            "directions."
        )
    if cut := int(senders["options_cut"][np.union1d(flows, flows ^ 1)].sum()):
        yield (
            f"The snap length cut the TCP options of {plural(cut, 'segment')}. Timestamps and SACK tell "
            "late data from lost, so capture with -s 128 or more."
        )
    if gaps := int(senders["gaps_filled"][flows].sum()):
        yield (
            f"{plural(gaps, 'segment')} filled a gap in the sequence: overtaken on the way, or a resend "
            "whose first copy was lost before the capture point. They are not counted as retransmissions."
        )
    beyond = senders["highest_ack"][flows] - senders["high"][flows] - 1  # A FIN takes one number.
    if unseen := int(senders["unseen"][flows].clip(0).sum() + beyond.clip(0).sum()):
        yield (
            f"ACKs covered {show_bytes(unseen)} that the capture had not seen: it dropped packets, or they "
            "took another path. Byte counts are too low."
        )
