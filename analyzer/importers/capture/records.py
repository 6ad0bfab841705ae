"""The records that the steps of reading a capture hand to each other."""

from typing import Any

from analyzer.support.jit import record_type

Record = Any
"""One element of a record array. Kernels change it in place."""

NONE = -1
"""No index."""

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

USUAL_TIMER = 0.18
"""Common stacks wait at least 200 ms, less a tick of their clock. A shorter timer needs more evidence."""
PROMPT = 0.002
"""A host answers an ACK within this time."""
RTT_SLACK = 1.25
"""A round trip may be this much longer than its estimate."""
LONGEST_ACK_DELAY = 0.2
"""Common receivers hold back the ACK of a lone packet for no longer."""
NEAR = 0.001
"""Two sightings of a packet within this time give the same timers and round trips."""
OUTGOING, DIRECTED, PASSING = 1, 2, 4
"""The low bits of a vantage. If the link is `DIRECTED`, it says which way a frame went, and for whom."""
LINUX, WINDOWS, OTHER_STACK = 1, 2, 3
"""What a SYN says of the system that sent it. 0 is unknown."""


FRAME = record_type(
    nanoseconds="i8",
    start="i8",  # Where its bytes lie in the chunk.
    captured="i8",
    wire="i8",  # Its length before the snap length cut it.
    link="i4",
    interface="i4",
)

PACKET = record_type(
    nanoseconds="i8",
    # Places in the chunk.
    ip="i8",  # The IP header, or NONE.
    start="i8",  # The content.
    end="i8",  # The end of what was captured.
    wire_end="i8",  # The end of what was sent.
    # The rest are as in a `SEGMENT`.
    network="i8",
    frame="i4",
    kind="i4",  # See `protocols`.
    interface="i4",
    vantage="u4",
)
"""What a frame holds, if that is not plainly TCP."""

SEGMENT = record_type(
    nanoseconds="i8",
    time="f8",  # Seconds after the origin. Set by the clock.
    source_high="i8",  # IPv4 addresses are mapped into IPv6.
    source_low="i8",
    target_high="i8",
    target_low="i8",
    network="i8",  # Stands for its VLANs and tunnels, or is 0. See `tunnels.network_name`.
    fingerprint="i8",  # A hash of what NAT, routers and offload leave alone.
    seq="u4",
    ack="u4",
    payload="i4",
    tsval="u4",  # The timestamp option's value and echo (RFC 7323).
    tsecr="u4",
    sack="(4,2)u4",
    vantage="u4",  # Differs between sightings of one packet on two interfaces or two sides of a router.
    flow="i4",  # Twice the connection's number, plus the direction. Set by the connection table.
    reaction="f4",  # Its sender's, at that moment. Set by `vantage`, as is the next.
    handshake_rtt="f4",  # Seconds since the SYN that it answers, or 0.
    timer="f4",  # For a SYN or a FIN, seconds since its sender's timer started. Set by the tracker.
    source_port="u2",
    target_port="u2",
    ip_id="u2",
    window="u2",
    interface="u2",
    tcp_flags="u1",
    sack_count="u1",
    ttl="u1",
    stack="u1",  # For a SYN.
    has_timestamps="?",
    options_cut="?",  # By the snap length.
    refuses_sack="?",  # A SYN whose options are whole and do not permit SACK.
    skips_ip_id="?",  # Its IP ID shows that its sender's last packet was not seen. Set by `vantage`.
    # Set by the tracker.
    has_new_data="?",
    acks_new_data="?",
    acks_all_data="?",
    data_in_flight="?",  # For a FIN, whether its sender had any.
)

SENDER = record_type(
    # Sequence numbers, unwrapped.
    first_byte="i8",
    forgotten_below="i8",  # The originals below it have been dropped from its queue.
    snd_una="i8",  # The oldest byte that is not acknowledged.
    snd_max="i8",  # The end of all that it has sent.
    highest_ack="i8",  # It may lie beyond the data that was seen.
    watched_from="i8",  # From here on, acknowledged bytes should have been seen.
    missed_bytes="i8",  # How many were not.
    # Times.
    armed="f8",  # When the retransmission timer last started.
    last_sent="f8",
    last_resent="f8",
    last_feedback="f8",  # The last ACK that told it anything.
    last_seen="f8",
    last_control="f8",  # Its last SYN or FIN.
    last_fin="f8",
    last_early_ack="f8",  # When an ACK last covered data that had not been seen.
    possible_probe="f8",  # When it last sent new data after a long wait for ACKs.
    newest_sacked="f8",  # When the latest original that was SACKed had been sent.
    echo_awaited_since="f8",  # When the timestamp passed that it has yet to echo.
    last_without_echo="f8",  # Its last segment that lacked that echo.
    # Seconds from the capture point to the receiver and back.
    srtt="f4",
    min_rtt="f4",
    # Seconds from the capture point to the sender and back.
    reaction="f4",
    min_reaction="f4",
    reaction_bound_sum="f4",  # Of lower bounds on `reaction`.
    reaction_bounds="i4",
    # Its queue is originals[oldest:stop], of which [head:stop] await an ACK. Its room ends at limit.
    oldest="i4",
    head="i4",
    stop="i4",
    limit="i4",
    incoming="i4",  # Its segments with payload in the batch at hand.
    last_resend="i4",
    duplicate_acks="i4",
    gaps_filled="i4",
    unexplained_resend="i4",  # One more than its resend of acknowledged data that the next echo will explain.
    strays="i4",
    ip_id_votes="i4",  # Its packets whose IP ID follows the last one's, less those whose ID does not.
    options_cut="i8",
    transmissions="i8",
    duplicates="i8",
    rows="i8",
    awaited_echo="u4",
    last_tsval="u4",  # Its latest, as far as `vantage` has read.
    tracked_tsval="u4",  # Its latest, as far as the tracker has read.
    ack_tsval="u4",  # Of the last ACK of its new data.
    ack_vantage="u4",  # Where that ACK was seen.
    last_ack="u4",  # The latest that it sent.
    window="u2",
    ack_ip_id="u2",
    first_ip_id="u2",
    next_ip_id="u2",
    bare_fins="u1",  # Counted up to two.
    stack="u1",
    opened="?",  # It sent the connection's first SYN.
    tcp_flags="u1",  # The SYN and FIN flags that it has sent.
    started="?",
    has_acks="?",
    varies_ip_id="?",
    awaits_echo="?",
    awaits_handshake="?",
    no_sack="?",
    gets_dsack="?",
    sees_hole="?",  # Its latest ACK had a SACK block.
    closed="?",
)

_TRANSMISSION = {"start": "i8", "end": "i8", "sent": "f8", "attempt": "i8", "tsval": "u4", "vantage": "u4"}

ORIGINAL = record_type(
    **_TRANSMISSION,
    sacked_to="i8",  # A SACK block from here to there has been dealt with.
    resend="i4",  # The newest resend that starts in it.
    ip_id="u2",
    acked="?",
    resent="?",
)
"""An *original*: the first transmission of a range of bytes."""

RESEND = record_type(
    **_TRANSMISSION,
    earlier_attempt="i8",
    acked="f8",  # When its first byte was acknowledged, or NaN.
    # Seconds since the timer started, since an ACK told the sender anything, and since it last sent.
    timer="f8",
    since_feedback="f8",
    since_sent="f8",
    # These four are as in its `SENDER` at that moment.
    snd_una="i8",
    snd_max="i8",
    srtt="f4",
    reaction="f4",
    flow="i4",
    earlier="i4",  # The resend that it repeats, or NONE if it repeats an original.
    older="i4",  # The next in its original's list of resends.
    earlier_tsval="u4",
    tsecr="u4",
    ack_tsval="u4",
    ip_id="u2",
    cause="i1",
    # What the sender knew.
    has_acks="?",
    after_duplicate_ack="?",
    after_sack="?",
    after_possible_probe="?",
    after_fin_probe="?",
    alone="?",  # It repeats the only packet in flight.
    already_acked="?",
    overtaken="?",  # Later data had arrived.
    # What the ACKs showed afterwards.
    ack_lost="?",  # The first ACK for it reported a duplicate, or the sender never echoed an earlier ACK.
    ack_skips_ip_id="?",
    echoes_earlier_copy="?",
    echoes_resend="?",
    acked_too_soon="?",  # For the ACK to be an answer to it.
    dsacked="?",
    old_flight_acked="?",  # The data after it was acknowledged without being resent.
)
"""Any later transmission, and the evidence on whether it was needed."""

ROW = record_type(time="f8", attempt="i8", flow="i4", payload="i4")
"""An original's `tx` row or, with no payload, the `ack` row of an original that was never resent."""

TALLY = record_type(attempts="i8", resends="i8", rows="i8", moves="i8")
"""The tracker's counters. `moves` counts the originals that were moved aside to fill gaps."""
